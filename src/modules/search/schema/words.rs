//! A schema as the arguments of the FT.CREATE that makes it.

use super::{Field, FieldFlags, Flags, Kind, OMISSIONS, Schema};
use crate::modules::search::shapes::Coordinates;
use crate::text::DoubleText;

#[derive(Default)]
struct Words(Vec<Vec<u8>>);

impl Words {
    fn add(&mut self, word: impl AsRef<[u8]>) -> &mut Self {
        self.0.push(word.as_ref().into());
        self
    }

    fn list(&mut self, words: impl ExactSizeIterator<Item: AsRef<[u8]>>) {
        self.add(words.len().to_string());
        self.0.extend(words.map(|word| word.as_ref().into()));
    }

    fn flags(&mut self, flags: FieldFlags) {
        self.0
            .extend(flags.iter_names().map(|(name, _)| name.into()));
    }
}

impl Schema {
    /// The words that follow the index's name. Synonyms are not among them.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut words = Words::default();
        words.add("ON").add(self.key_type.name());
        words.add("PREFIX").list(self.prefixes.iter());
        words.add("LANGUAGE").add(self.language.name());
        words
            .add("SCORE")
            .add(DoubleText::new(self.score).as_bytes());
        let operands = [
            ("FILTER", self.filter.as_ref().map(|it| &*it.text)),
            (
                "LANGUAGE_FIELD",
                self.language_field.as_ref().map(|it| it.text()),
            ),
            ("SCORE_FIELD", self.score_field.as_ref().map(|it| it.text())),
            (
                "PAYLOAD_FIELD",
                self.payload_field.as_ref().map(|it| it.text()),
            ),
        ];
        for (option, operand) in operands {
            if let Some(operand) = operand {
                words.add(option).add(operand);
            }
        }
        for (option, _) in OMISSIONS.iter().filter(|it| !self.flags.contains(it.1)) {
            words.add(option);
        }
        if self.flags.contains(Flags::MAX_TEXT_FIELDS) {
            words.add("MAXTEXTFIELDS");
        }
        if self.flags.contains(Flags::SKIPS_INITIAL_SCAN) {
            words.add("SKIPINITIALSCAN");
        }
        if let Some(millis) = self.idle_limit {
            words.add("TEMPORARY").add((millis / 1000).to_string());
        }
        if let Some(stop_words) = self.stop_words.custom() {
            words.add("STOPWORDS").list(stop_words);
        }
        words.add("SCHEMA");
        for field in &self.fields {
            field.add_to(&mut words);
        }
        words.0
    }
}

impl Field {
    fn add_to(&self, words: &mut Words) {
        words
            .add(self.path.text())
            .add("AS")
            .add(&self.name)
            .add(self.kind.name());
        match &self.kind {
            Kind::Text(options) => {
                words
                    .add("WEIGHT")
                    .add(DoubleText::new(options.weight).as_bytes());
                if options.is_phonetic {
                    words.add("PHONETIC").add("dm:en");
                }
            }
            Kind::Tag {
                separator,
                is_case_sensitive,
            } => {
                if let Some(separator) = separator {
                    words.add("SEPARATOR").add([*separator]);
                }
                if *is_case_sensitive {
                    words.add("CASESENSITIVE");
                }
            }
            Kind::Numeric | Kind::Geo => {}
            Kind::Shape(Coordinates::Flat) => _ = words.add("FLAT"),
            Kind::Shape(Coordinates::Spherical) => _ = words.add("SPHERICAL"),
            Kind::Vector(spec) => words.0.extend(spec.words().into_iter().map(Vec::from)),
        }
        let last = FieldFlags::SORTABLE | FieldFlags::UNF | FieldFlags::NOINDEX;
        words.flags(self.flags - last - FieldFlags::PHONETIC);
        words.flags(self.flags & last);
    }
}
