//! One term of a query, and finding the terms that an affix, a pattern or a fuzzy word stands for.

use std::ops::{ControlFlow, Range};

use memchr::memmem;

use crate::command::deadline::Deadline;
use crate::modules::search::DocId;
use crate::modules::search::analysis::{Form, for_each_near};
use crate::modules::search::index::{CODED_FIELDS, FieldMask, Hits, Lexicon, Postings, TermId};
use crate::modules::search::query::{ALL_FIELDS, Affix};

pub struct Term<'a> {
    pub text: &'a [u8],
    pub postings: &'a Postings,
    pub fields: FieldMask,
    pub role: Role,
}

pub enum Role {
    Tag,
    /// With what one hit in each of the first fields weighs, unless frequencies are not kept.
    Text(Option<[u32; CODED_FIELDS]>),
}

impl<'a> Term<'a> {
    pub fn is_text(&self) -> bool {
        matches!(self.role, Role::Text(_))
    }

    #[inline]
    pub fn frequency(&self, hits: Hits) -> u32 {
        match &self.role {
            Role::Text(Some(weights)) => hits.frequency(weights),
            _ => 1,
        }
    }

    pub fn collect(&self, window: &Range<DocId>) -> Vec<DocId> {
        let mut docs = Vec::with_capacity(self.postings.len().min(window.len()));
        match self.fields {
            ALL_FIELDS => self.postings.collect(window, &mut docs),
            fields => self.postings.walk(window, |doc, found| {
                if found.hits().fields() & fields != 0 {
                    docs.push(doc);
                }
            }),
        }
        docs
    }

    pub fn mark(&self, docs: &[DocId], marks: &mut [bool]) {
        match self.fields {
            ALL_FIELDS => self.postings.join(docs, |at, _| marks[at] = true),
            _ => self.for_each_in(docs, |at, _| marks[at] = true),
        }
    }

    /// Visits the term's hits in each of `docs` that it matches, with that document's index.
    #[inline]
    pub fn for_each_in(&self, docs: &[DocId], mut visit: impl FnMut(usize, Hits<'a>)) {
        self.postings.join(docs, |at, found| {
            let hits = found.hits();
            if self.fields == ALL_FIELDS || hits.fields() & self.fields != 0 {
                visit(at, hits);
            }
        });
    }

    pub fn has(&self, doc: DocId) -> bool {
        let mut has = [false];
        self.mark(&[doc], &mut has);
        has[0]
    }
}

/// A way to name many terms at once.
#[derive(Clone, Copy)]
pub enum Family<'q> {
    Affix(&'q [u8], Affix),
    Pattern(&'q [u8]),
    Fuzzy(&'q [u8], usize),
}

/// Trying a term costs about this many of a deadline's steps.
const STEPS_PER_TERM: usize = 16;

impl Family<'_> {
    /// The first `limit` of the family's terms, in the order of their bytes. The search ends early
    /// if the deadline passes.
    pub fn members(
        self,
        lexicon: &Lexicon,
        is_text: bool,
        limit: usize,
        deadline: &Deadline,
    ) -> Vec<TermId> {
        // The terms for sounds and groups of synonyms are not spelt like words.
        let is_spelt = |term: &[u8]| !is_text || matches!(Form::of(term), Form::Word | Form::Stem);
        let is_timely = |term: &[u8]| deadline.spend(STEPS_PER_TERM + term.len()).is_ok();
        let starting = |prefix: &[u8], holds: &dyn Fn(&[u8]) -> bool| {
            let terms = lexicon
                .from(prefix)
                .take_while(|(_, it)| it.starts_with(prefix) && is_timely(it));
            Vec::from_iter(terms.filter(|(_, it)| holds(it)).map(|it| it.0).take(limit))
        };
        let anywhere = |holds: &dyn Fn(&[u8]) -> bool| {
            let mut found = Vec::new();
            for (term, text) in lexicon.unordered().take_while(|(_, it)| is_timely(it)) {
                if holds(text) && (!is_text || Form::of(text) == Form::Word) {
                    found.push((text, term));
                }
                if found.len() > limit.saturating_mul(2) {
                    found.select_nth_unstable(limit);
                    found.truncate(limit);
                }
            }
            found.sort_unstable();
            Vec::from_iter(found.into_iter().map(|it| it.1).take(limit))
        };
        match self {
            Self::Affix(prefix, Affix::Prefix) => starting(prefix, &|_| true),
            Self::Affix(suffix, Affix::Suffix) => anywhere(&|term| term.ends_with(suffix)),
            Self::Affix(infix, Affix::Infix) => {
                let finder = memmem::Finder::new(infix);
                anywhere(&|term| finder.find(term).is_some())
            }
            Self::Pattern(pattern) => {
                let holds = |term: &[u8]| {
                    deadline.spend(term.len() * pattern.len()).is_ok() && fits(pattern, term)
                };
                match pattern.split(|it| b"*?\\".contains(it)).next() {
                    Some(prefix @ [_, ..]) => starting(prefix, &holds),
                    _ => anywhere(&holds),
                }
            }
            Self::Fuzzy(word, edits) => {
                let mut found = Vec::new();
                for_each_near(
                    word,
                    edits,
                    |start| lexicon.from(start),
                    |term, is_near| {
                        let text = lexicon.text(term);
                        if is_near && is_spelt(text) {
                            found.push(term);
                        }
                        match found.len() < limit
                            && deadline.spend(STEPS_PER_TERM * (4 + word.len())).is_ok()
                        {
                            true => ControlFlow::Continue(()),
                            false => ControlFlow::Break(()),
                        }
                    },
                );
                found
            }
        }
    }
}

/// Whether a pattern matches all of a term. `?` is one character and `*` any number, unless a
/// backslash comes before it. Only the last star is ever tried again, so the time is at most the
/// product of the two lengths.
fn fits(mut pattern: &[u8], mut term: &[u8]) -> bool {
    fn after_first(text: &[u8]) -> &[u8] {
        let continuing = text[1..].iter().take_while(|&&it| it & 0xc0 == 0x80);
        &text[1 + continuing.count()..]
    }
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        (pattern, term) = match (pattern, term, retry) {
            ([], [], _) => return true,
            ([b'*', rest @ ..], ..) => *retry.insert((rest, term)),
            ([b'?', rest @ ..], [_, ..], _) => (rest, after_first(term)),
            ([b'\\', wanted, rest @ ..], [byte, more @ ..], _) if wanted == byte => (rest, more),
            ([wanted, rest @ ..], [byte, more @ ..], _)
                if wanted == byte && (*wanted != b'\\' || rest.is_empty()) =>
            {
                (rest, more)
            }
            (.., Some((rest, skipped @ [_, ..]))) => *retry.insert((rest, after_first(skipped))),
            _ => return false,
        };
    }
}
