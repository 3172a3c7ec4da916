//! The languages, each of which has its own way to stem a word.

use snowball_stemmers_rs::{Algorithm, Stemmer};

/// A language's place in this list is its number in a snapshot.
const LANGUAGES: &[(&str, Option<Algorithm>)] = &[
    ("english", Some(Algorithm::English)),
    ("arabic", Some(Algorithm::Arabic)),
    ("basque", Some(Algorithm::Basque)),
    ("catalan", Some(Algorithm::Catalan)),
    ("chinese", None),
    ("danish", Some(Algorithm::Danish)),
    ("dutch", Some(Algorithm::DutchPorter)),
    ("finnish", Some(Algorithm::Finnish)),
    ("french", Some(Algorithm::French)),
    ("german", Some(Algorithm::German)),
    ("greek", Some(Algorithm::Greek)),
    ("hindi", Some(Algorithm::Hindi)),
    ("hungarian", Some(Algorithm::Hungarian)),
    ("italian", Some(Algorithm::Italian)),
    ("indonesian", Some(Algorithm::Indonesian)),
    ("irish", Some(Algorithm::Irish)),
    ("lithuanian", Some(Algorithm::Lithuanian)),
    ("nepali", Some(Algorithm::Nepali)),
    ("norwegian", Some(Algorithm::Norwegian)),
    ("portuguese", Some(Algorithm::Portuguese)),
    ("romanian", Some(Algorithm::Romanian)),
    ("russian", Some(Algorithm::Russian)),
    ("spanish", Some(Algorithm::Spanish)),
    ("swedish", Some(Algorithm::Swedish)),
    ("tamil", Some(Algorithm::Tamil)),
    ("turkish", Some(Algorithm::Turkish)),
    ("armenian", Some(Algorithm::Armenian)),
    ("serbian", Some(Algorithm::Serbian)),
    ("yiddish", Some(Algorithm::Yiddish)),
];

/// English by default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Language(u8);

impl Language {
    pub const NO_SEGMENTATION: &str = "Chinese word segmentation is not supported. Put spaces between the words, and leave LANGUAGE out";

    pub fn named(name: &[u8]) -> Option<Self> {
        let is_it = |(known, _): &(&str, _)| name.eq_ignore_ascii_case(known.as_bytes());
        Some(Self(LANGUAGES.iter().position(is_it)? as u8))
    }

    pub fn numbered(number: u64) -> Option<Self> {
        (number < LANGUAGES.len() as u64).then_some(Self(number as u8))
    }

    pub fn number(self) -> u64 {
        self.0.into()
    }

    pub fn name(self) -> &'static str {
        LANGUAGES[usize::from(self.0)].0
    }

    /// Whether the language is written without spaces, which takes a dictionary to cut into words.
    pub fn needs_segmentation(self) -> bool {
        LANGUAGES[usize::from(self.0)].1.is_none()
    }

    /// The stem of a word in lower case, unless that is the word itself.
    pub fn stem(self, word: &[u8]) -> Option<Vec<u8>> {
        /// No language has longer words, and some stemmers take quadratic time.
        const MAX_WORD_BYTES: usize = 256;
        let word = str::from_utf8(word)
            .ok()
            .filter(|it| it.len() <= MAX_WORD_BYTES)?;
        let stem = Stemmer::create(LANGUAGES[usize::from(self.0)].1?).stem(word);
        (stem != word).then(|| stem.into_owned().into_bytes())
    }
}
