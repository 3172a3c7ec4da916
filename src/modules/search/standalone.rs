//! A full-text index of things that are not keys. Its owner numbers them, and hands in their texts.

use super::analysis::Language;
use super::execution::{Corpus, Request, Scorer, Search};
use super::index::{Document, Index, Passage};
use super::schema::Schema;
use super::settings::Settings;
use crate::command::deadline::Deadline;
use crate::command::{Args, Outcome};

pub struct TextField<'a> {
    pub name: &'a str,
    pub weight: f64,
    pub is_stemmed: bool,
    /// A matcher such as `dm:en`.
    pub phonetic: Option<&'a str>,
}

pub struct Standalone {
    index: Index,
    /// Always the defaults, so that a replica finds the same terms as its master.
    settings: Settings,
}

impl Standalone {
    pub fn has_language(name: &str) -> bool {
        Language::named(name.as_bytes()).is_some_and(|it| !it.needs_segmentation())
    }

    /// Without `stop_words`, the usual English ones apply.
    pub fn new<'a>(
        language: &str,
        stop_words: Option<&[impl AsRef<str>]>,
        fields: impl Iterator<Item = TextField<'a>>,
    ) -> Outcome<Self> {
        let mut words = vec!["LANGUAGE".to_owned(), language.into()];
        if let Some(stop_words) = stop_words {
            words.extend(["STOPWORDS".into(), stop_words.len().to_string()]);
            words.extend(stop_words.iter().map(|word| word.as_ref().into()));
        }
        words.push("SCHEMA".into());
        for field in fields {
            words.extend([field.name.into(), "TEXT".into()]);
            words.extend((!field.is_stemmed).then(|| "NOSTEM".into()));
            if let Some(matcher) = field.phonetic {
                words.extend(["PHONETIC".into(), matcher.into()]);
            }
            // This comes last, so that a field named like an option is not taken for one.
            words.extend(["WEIGHT".into(), field.weight.to_string()]);
        }
        // The first word of a command is its name, which is skipped.
        let words = Vec::from_iter(
            [""].into_iter()
                .chain(words.iter().map(String::as_str))
                .map(str::as_bytes),
        );
        let schema = Schema::parse(b"", &mut Args::new(&words, None))?;
        Ok(Self {
            index: Index::new(schema, 0),
            settings: Settings::default(),
        })
    }

    /// Adds a thing that is not in the index. It has a text or none for each field, in their order.
    pub fn insert(&mut self, id: u32, texts: &[Option<&str>]) {
        if texts.iter().all(Option::is_none) {
            return;
        }
        let Index {
            schema,
            documents,
            text,
            ..
        } = &mut self.index;
        let fields = schema.text_fields().zip(texts);
        let passages = Vec::from_iter(fields.map(|((_, options), text)| Passage {
            options,
            values: text.as_slice(),
        }));
        let doc = documents.add(&id.to_le_bytes());
        let lengths = text.set(
            doc,
            &passages,
            schema.language,
            &schema.analyzer(&self.settings),
        );
        let document = Document {
            score: 1.0,
            lengths: lengths.unwrap_or_default(),
            ..Document::default()
        };
        documents.update(doc, document, None);
    }

    pub fn remove(&mut self, id: u32) {
        if let Some(doc) = self.index.documents.find(&id.to_le_bytes()) {
            self.index.documents.retire(doc);
            self.index.purge_one();
        }
    }

    /// The things that match a query, with their TF-IDF scores. With 0 `millis` there is no time limit.
    pub fn search(&self, query: &str, millis: u64) -> Outcome<Vec<(u32, f64)>> {
        let mut request = Request::new(query.as_bytes(), &self.settings);
        request.scorer = Scorer::TfIdf;
        let query = request.parse(&self.index)?;
        let deadline = Deadline::after(millis);
        let search = Search::new(
            query.as_ref(),
            &request,
            Corpus::Standalone(&self.index),
            &deadline,
        )?;
        let id_of =
            |doc| u32::from_le_bytes(search.key(doc).try_into().expect("a key is a number"));
        let mut found = Vec::new();
        search.run(true, |docs, scores| {
            found.extend(docs.iter().copied().map(id_of).zip(scores.iter().copied()));
            Ok(())
        })?;
        Ok(found)
    }

    pub fn len(&self) -> usize {
        self.index.documents.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.index.sizes().total()
    }
}
