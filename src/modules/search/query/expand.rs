//! Turns each typed word into a union of the word and the terms that are derived from it.

use super::{Kind, Node, Text, Wording};
use crate::command::{Error, Outcome};
use crate::modules::search::analysis::{Form, Language, sound_of};
use crate::modules::search::schema::Schema;

pub struct Expander<'a> {
    pub schema: &'a Schema,
    pub language: Language,
    /// The one form to derive, if the query's EXPANDER names one.
    pub only: Option<Form>,
}

impl Expander<'_> {
    pub fn expand(&self, node: &mut Node) -> Outcome {
        match &node.kind {
            Kind::Tags(..) => {}
            Kind::Word(word, Wording::Typed) if !word.is_empty() => {
                let terms = self.derived_terms(word, node)?;
                if !terms.is_empty() {
                    let typed = std::mem::replace(node, Kind::All.into());
                    let fields = typed.fields;
                    let derived = terms
                        .into_iter()
                        .map(|it| Kind::Word(it, Wording::Expanded).into());
                    *node = Kind::Or([typed].into_iter().chain(derived).collect()).into();
                    node.restrict_to(fields);
                }
            }
            _ => {
                for child in node.children_mut() {
                    self.expand(child)?;
                }
            }
        }
        Ok(())
    }

    fn derived_terms(&self, word: &[u8], node: &Node) -> Outcome<Vec<Text>> {
        let wants = |form| self.only.is_none_or(|only| only == form);
        let mut terms = Vec::new();
        if wants(Form::Synonym) {
            let groups = self.schema.synonyms.groups_of(word).iter();
            terms.extend(groups.map(|group| Form::Synonym.term(group)));
        }
        let mut fields = self.schema.text_fields();
        let has_sounds = fields.any(|(_, it)| it.is_phonetic && node.fields >> it.number & 1 == 1);
        if node.is_phonetic.is_some() && !has_sounds {
            return Err(Error::Coded("field does not support phonetics"));
        }
        if wants(Form::Sound) && node.is_phonetic.unwrap_or(has_sounds) {
            terms.extend(sound_of(word).map(|sound| Form::Sound.term(sound.as_bytes())));
        }
        if wants(Form::Stem) {
            // A word that is its own stem is indexed only as itself.
            let stem = self.language.stem(word);
            terms.push(Form::Stem.term(stem.as_deref().unwrap_or(word)));
            terms.extend(stem);
        }
        Ok(terms)
    }
}
