//! FT.SPELLCHECK: for each word of a query that no document has, the words that are near to it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use super::UNKNOWN_INDEX_CAPITALISED;
use crate::command::deadline::{Deadline, TimedOut};
use crate::command::prelude::*;
use crate::command::{BAD_PART, Caller};
use crate::modules::search::analysis::{Form, for_each_near};
use crate::modules::search::arguments::{lossy, refusal};
use crate::modules::search::catalog::{Catalog, Dictionary};
use crate::modules::search::execution::{Visibility, take_dialect};
use crate::modules::search::index::{FieldMask, TermId};
use crate::modules::search::query::{self, Kind, Parameters};
use crate::modules::search::settings::Settings;
use crate::resp::Value;
use crate::text::parse_i64;

const MAX_DISTANCE: i64 = 4;

struct Checker<'a> {
    visibility: Visibility<'a>,
    distance: usize,
    /// Words to suggest beside the index's own.
    included: Vec<&'a Dictionary>,
    /// Words that need no correction.
    excluded: Vec<&'a Dictionary>,
    deadline: Deadline,
}

/// Words, each with how many documents have it. The commonest is first.
type Suggestions<'a> = Vec<(&'a [u8], usize)>;

pub fn check(call: &mut Call, caller: Caller) -> Outcome {
    if let Some(parts) = caller.scope.parts()? {
        return merge(parts, call.reply).ok_or(BAD_PART);
    }
    let (name, text) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let settings = Settings::of(call.config);
    let (mut dialect, mut distance) = (settings.search_default_dialect, 1);
    let (mut included, mut excluded) = (Vec::new(), Vec::new());
    while let Some(option) = call.args.next_keyword() {
        match &*option {
            b"DIALECT" => dialect = take_dialect(&mut call.args)?,
            b"DISTANCE" => distance = take_distance(&mut call.args)?,
            b"TERMS" => match (call.args.next_keyword().as_deref(), call.args.optional()) {
                (Some(b"INCLUDE"), Some(name)) => included.push(name),
                (Some(b"EXCLUDE"), Some(name)) => excluded.push(name),
                (_, Some(_)) => {
                    return Err(Error::Coded(
                        "bad format, exlude/include operation was not given",
                    ));
                }
                (_, None) => {
                    return Err(Error::Coded(
                        "TERM arg is given but no TERM params comes after",
                    ));
                }
            },
            _ => {
                return Err(refusal!(
                    "Unknown argument `{}`",
                    lossy(call.args.previous())
                ));
            }
        }
    }
    Catalog::open(call, |catalog, call| {
        let name = catalog
            .find(name, call)
            .ok_or(UNKNOWN_INDEX_CAPITALISED)?
            .schema
            .name
            .clone();
        let index = catalog.named(&name).expect("it was just found");
        let dictionaries = |names: &[&[u8]]| {
            let find = |name: &&[u8]| {
                (catalog.dictionaries.get(*name))
                    .ok_or_else(|| refusal!("Dict does not exist: {}", lossy(name)))
            };
            names.iter().map(find).collect::<Outcome<Vec<_>>>()
        };
        let query = query::parse(text, dialect, true, &Parameters::default(), &index.schema)?;
        index.usage.dialects[usize::from(dialect) - 1].set(true);
        let checker = Checker {
            visibility: Visibility {
                index,
                db: &call.db,
                caller,
            },
            distance,
            included: dictionaries(&included)?,
            excluded: dictionaries(&excluded)?,
            deadline: Deadline::after(settings.search_timeout),
        };
        let mut words = Vec::new();
        if let Some(query) = &query {
            query.walk(&mut |node| {
                if let Kind::Word(word, _) = &node.kind {
                    words.push((&word[..], node.fields));
                }
            });
        }
        words.retain(|(word, _)| !checker.is_known(word));
        let corrected = words
            .into_iter()
            .map(|(word, fields)| Ok((word, checker.suggestions(word, fields)?)));
        let corrected: Vec<_> = corrected.collect::<Result<_, TimedOut>>()?;
        match caller.scope.is_shard() {
            true => write_part(&corrected, index.documents.len(), call.reply),
            false => write_corrections(&corrected, index.documents.len(), call.reply),
        }
        Ok(())
    })
}

/// A shard gives its number of documents, and then each word with its suggestions and their counts.
fn write_part(corrected: &[(&[u8], Suggestions)], documents: usize, reply: &mut Reply) {
    reply.array(1 + corrected.len());
    reply.integer(documents);
    for (word, suggestions) in corrected {
        reply.array(1 + 2 * suggestions.len());
        reply.bulk(word);
        for &(suggestion, count) in suggestions {
            reply.bulk(suggestion);
            reply.integer(count);
        }
    }
}

/// A word needs correcting only if no shard has it.
fn merge(parts: &[Value], reply: &mut Reply) -> Option<()> {
    let (mut documents, mut shards) = (0, Vec::new());
    for part in parts {
        let (count, words) = part.items().split_first()?;
        documents += count.count()?;
        let entries = words.iter().filter_map(|it| it.items().split_first());
        shards.push(BTreeMap::from_iter(
            entries.map(|(word, rest)| (word.bytes(), rest)),
        ));
    }
    let mut corrected = Vec::new();
    for entry in &parts.first()?.items()[1..] {
        let word = entry.items().first()?.bytes();
        let Some(lists) = shards
            .iter()
            .map(|it| it.get(word))
            .collect::<Option<Vec<_>>>()
        else {
            continue;
        };
        let mut found = BTreeMap::new();
        for [suggestion, count] in lists.into_iter().flat_map(|it| it.as_chunks().0) {
            *found.entry(suggestion.bytes()).or_default() += count.count()?;
        }
        corrected.push((word, commonest_first(found)));
    }
    write_corrections(&corrected, documents, reply);
    Some(())
}

fn commonest_first(found: BTreeMap<&[u8], usize>) -> Suggestions<'_> {
    let mut found = Vec::from_iter(found);
    found.sort_by_key(|it| Reverse(it.1));
    found
}

fn take_distance(args: &mut Args) -> Outcome<usize> {
    let word = args.optional().ok_or(Error::Coded(
        "DISTANCE arg is given but no DISTANCE comes after",
    ))?;
    let distance = parse_i64(word).filter(|it| (1..=MAX_DISTANCE).contains(it));
    let distance = distance.map(|it| it as usize);
    distance.ok_or_else(|| {
        refusal!(
            "bad distance given, distance must be a natural number between 1 to {MAX_DISTANCE}"
        )
    })
}

impl<'a> Checker<'a> {
    /// How many of the documents that the client may see have a term, if any has it in `fields`.
    fn count(&self, term: TermId, fields: FieldMask) -> usize {
        let index = self.visibility.index;
        let (mut count, mut is_in_fields) = (0, false);
        let is_total = self.visibility.is_total();
        index
            .text
            .lexicon
            .postings(term)
            .walk(&(0..u32::MAX), |doc, found| {
                if is_total || self.visibility.shows(doc) {
                    count += 1;
                    is_in_fields = is_in_fields || found.hits().fields() & fields != 0;
                }
            });
        _ = self.deadline.spend(count);
        if is_in_fields { count } else { 0 }
    }

    fn is_known(&self, word: &[u8]) -> bool {
        let term = self.visibility.index.text.lexicon.find(word);
        term.is_some_and(|term| self.count(term, FieldMask::MAX) > 0)
            || word.is_empty()
            || self.excluded.iter().any(|it| it.contains(word))
    }

    fn suggestions(&self, word: &[u8], fields: FieldMask) -> Result<Suggestions<'a>, TimedOut> {
        let lexicon = &self.visibility.index.text.lexicon;
        let go_on = || match self.deadline.spend(64 + 16 * word.len()) {
            Ok(()) => ControlFlow::Continue(()),
            Err(TimedOut) => ControlFlow::Break(()),
        };
        let mut found = BTreeMap::new();
        for_each_near(
            word,
            self.distance,
            |start| lexicon.from(start),
            |term, is_near| {
                let text = lexicon.text(term);
                if is_near
                    && Form::of(text) == Form::Word
                    && !text.is_empty()
                    && let count @ 1.. = self.count(term, fields)
                {
                    found.insert(text, count);
                }
                go_on()
            },
        );
        for &dictionary in &self.included {
            let from = |start: &[u8]| {
                let words = dictionary.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
                words.map(|word| (&**word, &**word))
            };
            for_each_near(word, self.distance, from, |text, is_near| {
                if is_near {
                    found.entry(text).or_default();
                }
                go_on()
            });
        }
        self.deadline.spend(0)?;
        Ok(commonest_first(found))
    }
}

fn write_corrections(corrected: &[(&[u8], Suggestions)], documents: usize, reply: &mut Reply) {
    let is_resp3 = reply.is_resp3();
    if is_resp3 {
        reply.map(1);
        reply.status("results");
        reply.map(corrected.len());
    } else {
        reply.array(corrected.len());
    }
    for (word, suggestions) in corrected {
        if !is_resp3 {
            reply.array(3);
            reply.status("TERM");
        }
        reply.bulk(word);
        reply.array(suggestions.len());
        for &(suggestion, count) in suggestions {
            let share = count as f64 / documents.max(1) as f64;
            reply.map(1);
            if is_resp3 {
                reply.bulk(suggestion);
                reply.double(share);
            } else {
                reply.double(share);
                reply.bulk(suggestion);
            }
        }
    }
}
