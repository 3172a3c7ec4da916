//! HIGHLIGHT and SUMMARIZE. A field's text is cut into words again, so the index keeps nothing for them.

use std::cmp::Reverse;
use std::ops::Range;

use super::options::Options;
use crate::command::{Args, Error, Outcome};
use crate::modules::search::aggregate::MAX_BYTES;
use crate::modules::search::analysis::{self, Analyzer, Language, TextOptions, is_separator};
use crate::modules::search::index::Index;
use crate::modules::search::schema::Schema;
use crate::modules::search::source::Source;
use crate::text::parse_i64;

/// Matches that are no more words apart than this are shown in one fragment.
const FRAGMENT_GAP: usize = 8;

#[derive(Default)]
pub struct Excerpting<'a> {
    highlights: Vec<ForFields<'a, Highlight<'a>>>,
    summaries: Vec<ForFields<'a, Summary<'a>>>,
}

/// With no fields listed, it is for all.
type ForFields<'a, T> = (&'a [&'a [u8]], T);

struct Highlight<'a> {
    open: &'a [u8],
    close: &'a [u8],
}

struct Summary<'a> {
    fragments: usize,
    /// How many words a fragment has, with those around its matches.
    words: usize,
    separator: &'a [u8],
}

fn take_count(args: &mut Args) -> Option<usize> {
    parse_i64(args.optional()?)?.try_into().ok()
}

fn take_fields<'a>(args: &mut Args<'a>) -> Option<&'a [&'a [u8]]> {
    let count = if args.eat("FIELDS") {
        take_count(args)?
    } else {
        0
    };
    args.take(count).ok()
}

fn for_field<'s, T>(all: &'s [ForFields<T>], name: &[u8]) -> Option<&'s T> {
    let applies = |(fields, _): &&ForFields<T>| fields.is_empty() || fields.contains(&name);
    all.iter().rfind(applies).map(|it| &it.1)
}

impl<'a> Excerpting<'a> {
    pub fn is_wanted(&self) -> bool {
        !self.highlights.is_empty() || !self.summaries.is_empty()
    }

    pub fn check_fields(&self, schema: &Schema) -> Outcome {
        let highlighted = self.highlights.iter().flat_map(|it| it.0);
        let mut named = highlighted.chain(self.summaries.iter().flat_map(|it| it.0));
        match named.find(|name| schema.field(name).is_none()) {
            Some(name) => Err(Error::quoting("No such property `{}`", &[name])),
            None => Ok(()),
        }
    }

    pub fn take_highlight(&mut self, args: &mut Args<'a>) -> Option<()> {
        let fields = take_fields(args)?;
        let (open, close) = match args.eat("TAGS") {
            true => (args.optional()?, args.optional()?),
            false => (&b"<b>"[..], &b"</b>"[..]),
        };
        self.highlights.push((fields, Highlight { open, close }));
        Some(())
    }

    pub fn take_summary(&mut self, args: &mut Args<'a>) -> Option<()> {
        let fields = take_fields(args)?;
        let mut summary = Summary {
            fragments: 3,
            words: 20,
            separator: b"... ",
        };
        loop {
            if args.eat("FRAGS") {
                summary.fragments = take_count(args)?;
            } else if args.eat("LEN") {
                summary.words = take_count(args)?;
            } else if args.eat("SEPARATOR") {
                summary.separator = args.optional()?;
            } else {
                self.summaries.push((fields, summary));
                return Some(());
            }
        }
    }
}

/// Makes the excerpts of one document.
pub struct Excerpter<'a> {
    excerpting: &'a Excerpting<'a>,
    index: &'a Index,
    analyzer: Analyzer<'a>,
    language: Language,
    /// The terms that the document has matched by, each with its rarity.
    terms: Vec<(&'a [u8], f64)>,
}

struct Word {
    span: Range<usize>,
    /// Which of the matched terms it has, if any.
    term: Option<usize>,
}

impl<'a> Excerpter<'a> {
    pub fn new(
        options: &'a Options<'a>,
        index: &'a Index,
        source: Source,
        terms: Vec<(&'a [u8], f64)>,
    ) -> Self {
        Self {
            excerpting: &options.excerpting,
            index,
            analyzer: index.schema.analyzer(options.request.settings),
            language: index.language_of(source),
            terms,
        }
    }

    /// What to show in place of a field's text, if it is not to be shown as it is. It is left unfinished
    /// once it is too long for a reply.
    pub fn excerpt(&self, name: &[u8], text: &[u8]) -> Option<Vec<u8>> {
        let field = self.index.schema.field(name)?.1.searchable_text()?;
        let highlight = for_field(&self.excerpting.highlights, name);
        let summary = for_field(&self.excerpting.summaries, name);
        highlight.map(drop).or(summary.map(drop))?;
        let words = self.words(text, field);
        let mut out = Vec::with_capacity(text.len());
        let Some(summary) = summary else {
            mark_up(text, 0..text.len(), &words, highlight, &mut out);
            return Some(out);
        };
        let fragments = self.fragments(&words, summary);
        if fragments.is_empty() {
            let end = words
                .get(summary.words)
                .map_or(text.len(), |it| it.span.start);
            return Some(text[..end].trim_ascii_end().into());
        }
        for fragment in fragments {
            let words = &words[fragment];
            let (start, end) = (words[0].span.start, words[words.len() - 1].span.end);
            // Punctuation that closes the last word stays with it.
            let closing = text[end..]
                .iter()
                .take_while(|&&it| is_separator(it) && it.is_ascii_graphic());
            mark_up(
                text,
                start..end + closing.count(),
                words,
                highlight,
                &mut out,
            );
            out.extend_from_slice(summary.separator);
            if out.len() > MAX_BYTES {
                break;
            }
        }
        Some(out)
    }

    fn words(&self, text: &[u8], field: &TextOptions) -> Vec<Word> {
        let (mut word, mut derived) = (Vec::new(), Vec::new());
        let place_of = |term: &[u8]| self.terms.iter().position(|it| it.0 == term);
        let words = analysis::words(text).map(|span| {
            let word = analysis::normalized(&text[span.clone()], &mut word);
            let mut term = place_of(word);
            if term.is_none() && !self.analyzer.stop_words.contains(word) {
                let stem = self
                    .analyzer
                    .stems(word, field)
                    .then(|| self.language.stem(word));
                self.analyzer.derive(
                    word,
                    stem.flatten().as_deref(),
                    field,
                    &mut derived,
                    |_, text| {
                        term = term.or(place_of(text));
                    },
                );
            }
            Word { span, term }
        });
        words.collect()
    }

    /// The runs of words to show, in their order. The best are those with the most rare terms.
    fn fragments(&self, words: &[Word], summary: &Summary) -> Vec<Range<usize>> {
        let matches = Vec::from_iter((0..words.len()).filter(|&at| words[at].term.is_some()));
        let mut groups = Vec::from_iter(matches.chunk_by(|a, b| b - a <= FRAGMENT_GAP));
        groups.sort_by_cached_key(|group| {
            let has = |&(nth, _): &(usize, _)| group.iter().any(|&at| words[at].term == Some(nth));
            let rarities = self
                .terms
                .iter()
                .enumerate()
                .filter(has)
                .map(|(_, term)| term.1);
            Reverse(rarities.sum::<f64>() as u64)
        });
        groups.truncate(summary.fragments);
        groups.sort_unstable_by_key(|group| group[0]);
        let mut shown = 0;
        let fragments = groups.iter().enumerate().map(|(nth, group)| {
            let (start, end) = (group[0], group[group.len() - 1] + 1);
            let context = summary.words.saturating_sub(end - start) / 2;
            let limit = groups.get(nth + 1).map_or(words.len(), |next| next[0]);
            let start = start.saturating_sub(context).max(shown);
            shown = (end + context).min(limit);
            start..shown
        });
        fragments.collect()
    }
}

/// Copies a part of `text`, with the matches among its `words` between the tags of `highlight`.
fn mark_up(
    text: &[u8],
    part: Range<usize>,
    words: &[Word],
    highlight: Option<&Highlight>,
    out: &mut Vec<u8>,
) {
    let mut copied = part.start;
    if let Some(Highlight { open, close }) = highlight {
        for Word { span, .. } in words.iter().filter(|it| it.term.is_some()) {
            for piece in [&text[copied..span.start], open, &text[span.clone()], close] {
                out.extend_from_slice(piece);
            }
            copied = span.end;
            if out.len() > MAX_BYTES {
                break;
            }
        }
    }
    out.extend_from_slice(&text[copied..part.end]);
}
