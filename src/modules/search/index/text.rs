//! The TEXT fields of an index, which share one lexicon.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;

use foldhash::quality::RandomState;
use smallvec::SmallVec;

use super::column::Column;
use super::hits::{self, Hit};
use super::lexicon::{Lexicon, TermId};
use super::postings::Posting;
use crate::collections::varint;
use crate::modules::search::DocId;
use crate::modules::search::analysis::{self, Analyzer, Form, Language, TextOptions};

/// The values of one TEXT field of a document.
pub struct Passage<'a, T> {
    pub options: &'a TextOptions,
    pub values: &'a [T],
}

/// What the scorers know of a document's text. Both figures are weighted by field.
#[derive(Clone, Copy, Default)]
pub struct Lengths {
    pub words: u32,
    pub max_frequency: u32,
}

#[derive(Default)]
pub struct TextIndex {
    pub lexicon: Lexicon,
    docs: Column<Indexed>,
    /// A bit for each term that is known to be its own stem in the index's language. Stemming costs
    /// several times the rest of indexing a word.
    own_stems: Vec<u64>,
    hasher: RandomState,
    outline_bytes: usize,
    /// Kept from one document to the next, to spare allocations.
    hits: Vec<(TermId, Hit)>,
}

#[derive(Default)]
struct Indexed {
    /// A hash of the text, by which a write that leaves it alone costs next to nothing.
    fingerprint: u64,
    /// Varints: the length of the next part, which has the number and the last position of each field
    /// with words. Then the steps between the document's terms, by which its postings are removed.
    outline: Box<[u8]>,
}

impl Indexed {
    /// The ends of the fields, and the terms.
    fn parts(&self) -> (&[u8], &[u8]) {
        let mut rest = &self.outline[..];
        let len = varint::read(&mut rest) as usize;
        rest.split_at(len)
    }
}

/// Words that are looked up together, so that their cache misses overlap.
#[derive(Default)]
struct Batch<'a> {
    text: SmallVec<[u8; 1024]>,
    /// Where each word lies in `text`, with its field and its position.
    words: SmallVec<[(Range<usize>, &'a TextOptions, u32); Batch::LEN]>,
}

impl<'a> Batch<'a> {
    const LEN: usize = 64;

    #[inline]
    fn push(&mut self, word: &[u8], field: &'a TextOptions, position: u32) {
        let start = self.text.len();
        self.text.extend_from_slice(word);
        self.words.push((start..self.text.len(), field, position));
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], &TextOptions, u32)> {
        let words = self.words.iter().cloned();
        words.map(|(span, field, position)| (&self.text[span], field, position))
    }
}

impl TextIndex {
    /// The memory that is kept for the documents, apart from the lexicon.
    pub fn document_bytes(&self) -> usize {
        self.docs.heap_bytes() + self.outline_bytes
    }

    /// Indexes a document's text in place of any that it had. Returns `None` if that is the same.
    pub fn set<T: AsRef<[u8]>>(
        &mut self,
        doc: DocId,
        passages: &[Passage<T>],
        language: Language,
        analyzer: &Analyzer,
    ) -> Option<Lengths> {
        let mut hasher = self.hasher.build_hasher();
        (language, analyzer.synonyms.revision()).hash(&mut hasher);
        for passage in passages {
            for value in passage.values {
                (passage.options.number, value.as_ref()).hash(&mut hasher);
            }
        }
        let fingerprint = hasher.finish();
        if self
            .docs
            .get(doc)
            .is_some_and(|it| it.fingerprint == fingerprint)
        {
            return None;
        }
        self.remove(doc);
        let words = self.gather_hits(passages, language, analyzer);
        if self.hits.is_empty() {
            return Some(Lengths::default());
        }
        let mut outline = self.field_ends();
        let max_frequency = self.post_hits(doc, &mut outline);
        let outline = Box::<[u8]>::from(&outline[..]);
        self.outline_bytes += outline.len();
        self.docs.insert(
            doc,
            Indexed {
                fingerprint,
                outline,
            },
        );
        Some(Lengths {
            words,
            max_frequency,
        })
    }

    /// Fills `self.hits`, and returns the weighted number of words.
    fn gather_hits<T: AsRef<[u8]>>(
        &mut self,
        passages: &[Passage<T>],
        language: Language,
        analyzer: &Analyzer,
    ) -> u32 {
        let (mut position, mut words) = (0u32, 0u32);
        let mut buffer = Vec::new();
        let mut batch = Batch::default();
        for Passage { options, values } in passages {
            let weight = options.hit_weight(Form::Word);
            for (nth, value) in values.iter().enumerate() {
                if nth > 0 {
                    position = position.saturating_add(analyzer.multi_text_slop.saturating_sub(1));
                }
                let value = value.as_ref();
                let empty = (value.is_empty() && options.indexes_empty).then_some(0..0);
                for span in analysis::words(value).chain(empty) {
                    let word = analysis::normalized(&value[span], &mut buffer);
                    if word.is_empty() != value.is_empty() || analyzer.stop_words.contains(word) {
                        continue;
                    }
                    position = position.saturating_add(1);
                    words = words.saturating_add(weight);
                    batch.push(
                        word,
                        options,
                        if analyzer.keeps_positions {
                            position
                        } else {
                            0
                        },
                    );
                    if batch.words.len() == Batch::LEN {
                        self.add_hits(&std::mem::take(&mut batch), language, analyzer);
                    }
                }
            }
        }
        self.add_hits(&batch, language, analyzer);
        words
    }

    /// Adds a hit for each word, and for each term that is derived from it.
    fn add_hits(&mut self, batch: &Batch, language: Language, analyzer: &Analyzer) {
        for (word, ..) in batch.iter() {
            self.lexicon.prefetch(word);
        }
        let is_usual = language == analyzer.language;
        let mut derived = Vec::new();
        for (word, options, position) in batch.iter() {
            let hit = |form| Hit {
                field: options.number,
                position,
                weight: options.hit_weight(form),
            };
            let term = self.lexicon.intern(word);
            self.hits.push((term, hit(Form::Word)));
            let stems = analyzer.stems(word, options) && !(is_usual && self.is_own_stem(term));
            let stem = stems.then(|| language.stem(word)).flatten();
            if stems && is_usual && stem.is_none() {
                self.note_own_stem(term, true);
            }
            analyzer.derive(
                word,
                stem.as_deref(),
                options,
                &mut derived,
                |form, text| {
                    self.hits.push((self.lexicon.intern(text), hit(form)));
                },
            );
        }
    }

    /// The start of a document's outline, from `self.hits` in the order of their positions.
    fn field_ends(&self) -> Vec<u8> {
        let mut ends = Vec::with_capacity(2 * self.hits.len());
        for hits in self.hits.chunk_by(|a, b| a.1.field == b.1.field) {
            let (_, last) = hits[hits.len() - 1];
            varint::write(last.field, &mut ends);
            varint::write(last.position, &mut ends);
        }
        let len = ends.len();
        varint::write(len as u64, &mut ends);
        ends.rotate_left(len);
        ends
    }

    /// The number of the field that has the word at `position`.
    pub fn field_at(&self, doc: DocId, position: u32) -> Option<u8> {
        let (mut ends, _) = self.docs.get(doc)?.parts();
        while !ends.is_empty() {
            let field = varint::read(&mut ends) as u8;
            if varint::read(&mut ends) >= position.into() {
                return Some(field);
            }
        }
        None
    }

    /// Turns `self.hits` into postings, and adds their terms to `outline`. Returns the highest frequency.
    fn post_hits(&mut self, doc: DocId, outline: &mut Vec<u8>) -> u32 {
        const KEPT_HITS: usize = 1024;
        (self.hits)
            .sort_unstable_by_key(|(term, hit)| u64::from(*term) << 32 | u64::from(hit.position));
        let by_term = self.hits.chunk_by(|a, b| a.0 == b.0);
        let terms = by_term.clone().map(|hits| hits[0].0);
        self.lexicon
            .prefetch_ends(terms.clone().take(2 * Batch::LEN));
        varint::write_steps(terms, outline);
        let mut max_frequency = 0;
        let record = &mut Vec::new();
        for group in by_term {
            let hits = group.iter().map(|(_, hit)| *hit);
            let frequency = hits
                .clone()
                .map(|hit| hit.weight)
                .fold(0, u32::saturating_add);
            max_frequency = max_frequency.max(frequency);
            let code = hits::encode(hits, record);
            self.lexicon.post(group[0].0, Posting { doc, code, record });
        }
        self.hits.clear();
        self.hits.shrink_to(KEPT_HITS);
        max_frequency
    }

    pub fn remove(&mut self, doc: DocId) {
        let Some(indexed) = self.docs.remove(doc) else {
            return;
        };
        self.outline_bytes -= indexed.outline.len();
        for term in varint::read_steps(indexed.parts().1) {
            if self.lexicon.unpost(term, doc) {
                self.note_own_stem(term, false);
            }
        }
    }

    #[inline]
    fn is_own_stem(&self, term: TermId) -> bool {
        let word = self.own_stems.get(term as usize / 64);
        word.is_some_and(|word| word >> (term % 64) & 1 == 1)
    }

    fn note_own_stem(&mut self, term: TermId, is_own: bool) {
        if self.is_own_stem(term) != is_own {
            let at = term as usize / 64;
            self.own_stems.resize(self.own_stems.len().max(at + 1), 0);
            self.own_stems[at] ^= 1 << (term % 64);
        }
    }
}
