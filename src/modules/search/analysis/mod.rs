//! How text becomes terms, in documents and in queries alike.
//!
//! A text is cut into words, which are put in lower case. Stop words are dropped. Each other word is
//! a term, and may bring *derived* terms with it, at the same position: its stem, its sound and its
//! groups of synonyms. A query for a word also asks for these, which is how it finds other words.

mod fuzzy;
mod language;
mod stop_words;
mod synonyms;
mod words;

use rphonetic::DoubleMetaphone;

pub use self::fuzzy::for_each_near;
pub use self::language::Language;
pub use self::stop_words::StopWords;
pub use self::synonyms::Synonyms;
pub use self::words::{is_separator, lower_case, normalized, unescaped, words};

/// What a term stands for. A derived term starts with a mark of its form.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Word,
    Stem,
    Sound,
    Synonym,
}

impl Form {
    pub fn of(term: &[u8]) -> Self {
        match term.first() {
            Some(b'+') => Self::Stem,
            Some(b'<') => Self::Sound,
            Some(b'~') => Self::Synonym,
            _ => Self::Word,
        }
    }

    pub fn mark(self) -> &'static [u8] {
        match self {
            Self::Word => b"",
            Self::Stem => b"+",
            Self::Sound => b"<",
            Self::Synonym => b"~",
        }
    }

    pub fn term(self, text: &[u8]) -> Vec<u8> {
        [self.mark(), text].concat()
    }
}

/// The options of one TEXT field.
#[derive(Clone)]
pub struct TextOptions {
    /// Its place among the TEXT fields that can be searched.
    pub number: u8,
    pub weight: f64,
    pub is_stemmed: bool,
    pub is_phonetic: bool,
    pub indexes_empty: bool,
}

impl TextOptions {
    /// What one occurrence of a term in this field adds to the term's frequency.
    #[inline]
    pub fn hit_weight(&self, form: Form) -> u32 {
        const STEM_SHARE: f64 = 0.2;
        let share = if form == Form::Stem { STEM_SHARE } else { 1.0 };
        ((self.weight * share) as u32).max(1)
    }
}

/// All that decides an index's terms, apart from the options of each field.
pub struct Analyzer<'a> {
    pub language: Language,
    pub stop_words: &'a StopWords,
    pub synonyms: &'a Synonyms,
    pub keeps_positions: bool,
    pub min_stem_len: usize,
    pub min_phonetic_len: usize,
    /// How many positions lie between two values of one field, so that no phrase spans them.
    pub multi_text_slop: u32,
}

impl Analyzer<'_> {
    #[inline]
    pub fn stems(&self, word: &[u8], field: &TextOptions) -> bool {
        field.is_stemmed && word.len() >= self.min_stem_len
    }

    /// Visits the terms that are derived from `word`, whose `stem` the caller has worked out.
    #[inline]
    pub fn derive(
        &self,
        word: &[u8],
        stem: Option<&[u8]>,
        field: &TextOptions,
        buffer: &mut Vec<u8>,
        mut visit: impl FnMut(Form, &[u8]),
    ) {
        let mut add = |form: Form, text: &[u8]| {
            buffer.clear();
            buffer.extend_from_slice(form.mark());
            buffer.extend_from_slice(text);
            visit(form, buffer);
        };
        if let Some(stem) = stem {
            add(Form::Stem, stem);
        }
        for group in self.synonyms.groups_of(word) {
            add(Form::Synonym, group);
        }
        if field.is_phonetic
            && word.len() >= self.min_phonetic_len
            && let Some(sound) = sound_of(word)
        {
            add(Form::Sound, sound.as_bytes());
        }
    }
}

/// The primary Double Metaphone code of a word, which goes by its ASCII letters.
pub fn sound_of(word: &[u8]) -> Option<String> {
    let ascii = word.iter().filter(|it| it.is_ascii_graphic());
    let ascii: String = ascii.map(|&byte| char::from(byte)).collect();
    let sound = DoubleMetaphone::default()
        .double_metaphone(&ascii)
        .primary();
    Some(sound).filter(|it| !it.is_empty())
}
