//! SORT: ordering a list, set or sorted set by its items, or by keys named after them.

use std::cmp::Ordering;
use std::ops::Range;

use memchr::{memchr, memmem};

use super::hashes::live_fields;
use crate::collections::block_list::End;
use crate::collections::packed::{Element, Packed};
use crate::collections::scored_set::Direction;
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::command::{Extent, FoundKey, KeyFlags, KeyPattern, Origin, Start};
use crate::keyspace::values::{List, Str, Typed, Value};
use crate::keyspace::{Db, Entry};
use crate::text::parse_f64;

pub const COMMANDS: &[Command] = &[
    Command::data(
        "sort",
        -2,
        |call| sort(call, true),
        "write denyoom @set @sortedset @list @dangerous",
    )
    .key("RO access")
    .keys(Keys::new(Start::Unknown, Extent::Unknown, "RO access"))
    .keys(Keys::new(Start::Unknown, Extent::Unknown, "OW update"))
    .key_finder(sort_keys)
    .pattern_finder(key_patterns)
    .docs(
        "1.0.0",
        "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] \
         [ALPHA] [STORE destination]",
        "Sorts a list, set or sorted set, and gives or stores the result.",
    ),
    Command::data(
        "sort_ro",
        -2,
        |call| sort(call, false),
        "readonly @set @sortedset @list @dangerous",
    )
    .key("RO access")
    .keys(Keys::new(Start::Unknown, Extent::Unknown, "RO access"))
    .key_finder(|_| Some(vec![SOURCE]))
    .pattern_finder(key_patterns)
    .docs(
        "7.0.0",
        "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] \
         [ALPHA]",
        "Sorts a list, set or sorted set.",
    ),
];

const SOURCE: FoundKey = (1, KeyFlags::RO.union(KeyFlags::ACCESS));

/// Finds each BY, GET and STORE of a request, and gives it with the index of its argument.
fn options_with_argument(words: &[&[u8]]) -> impl Iterator<Item = (Keyword, usize)> {
    let mut at = 2;
    std::iter::from_fn(move || {
        loop {
            let option = Keyword::new(words.get(at).filter(|_| at + 1 < words.len())?);
            at += if &*option == b"LIMIT" { 3 } else { 1 };
            if matches!(&*option, b"BY" | b"GET" | b"STORE") {
                at += 1;
                return Some((option, at - 1));
            }
        }
    })
}

fn sort_keys(words: &[&[u8]]) -> Option<Vec<FoundKey>> {
    let destination = options_with_argument(words)
        .filter(|(option, _)| &**option == b"STORE")
        .last();
    let mut keys = vec![SOURCE];
    if let Some((_, at)) = destination {
        keys.push((at, KeyFlags::OW | KeyFlags::UPDATE));
    }
    Some(keys)
}

/// The patterns of BY and GET, through which SORT reads keys that the request does not name.
fn key_patterns<'a>(words: &[&'a [u8]]) -> Vec<KeyPattern<'a>> {
    let patterns = options_with_argument(words).filter_map(|(option, at)| {
        let pattern = words[at];
        let option = match &*option {
            b"BY" if pattern.contains(&b'*') => "BY",
            b"GET" => "GET",
            _ => return None,
        };
        Some(KeyPattern { option, pattern })
    });
    patterns.collect()
}

/// A pattern of BY or GET, which maps an item to a value: to the item itself for `#`, to a string
/// for `prefix*suffix`, or to a hash field for `prefix*suffix->field`.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    Itself,
    /// The pattern has no `*`. As BY, it turns sorting off, and as GET, it gives nulls.
    Nothing,
    Key {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn new(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else {
            return if text == b"#" {
                Self::Itself
            } else {
                Self::Nothing
            };
        };
        let rest = &text[star + 1..];
        let arrow = memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
        Self::Key {
            prefix: &text[..star],
            suffix: &rest[..arrow.unwrap_or(rest.len())],
            field: arrow.map(|arrow| &rest[arrow + 2..]),
        }
    }

    /// Calls `read` with the value that `item` maps to. Gives `None` if that key is missing or has
    /// the wrong type.
    fn follow<R>(self, item: Element, db: &mut Db, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        match self {
            Self::Itself => Some(read(&item.text())),
            Self::Nothing => None,
            Self::Key {
                prefix,
                suffix,
                field,
            } => {
                let key = [prefix, &item.text(), suffix].concat();
                let Some(field) = field else {
                    return Some(read(db.get::<Str>(&key).ok()??.bytes()));
                };
                let field_named = live_fields(db, &key, &[field]).ok()?;
                let value = field_named(field)?.value;
                Some(read(&value.text()))
            }
        }
    }
}

struct Options<'a> {
    by: Pattern<'a>,
    get: Vec<Pattern<'a>>,
    offset: i64,
    count: i64,
    descending: bool,
    as_text: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>, may_store: bool) -> Outcome<Self> {
        let mut options = Self {
            by: Pattern::Itself,
            get: Vec::new(),
            offset: 0,
            count: -1,
            descending: false,
            as_text: false,
            destination: None,
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"ASC" | b"DESC" => options.descending = &*option == b"DESC",
                b"ALPHA" => options.as_text = true,
                b"LIMIT" if args.remaining() >= 2 => {
                    options.offset = args.next_i64()?;
                    options.count = args.next_i64()?;
                }
                b"STORE" if may_store => options.destination = Some(args.next_bytes()?),
                b"GET" => options.get.push(Pattern::new(args.next_bytes()?)),
                // Once any BY has turned sorting off, it stays off.
                b"BY" => match (Pattern::new(args.next_bytes()?), options.by) {
                    (by @ Pattern::Key { .. }, Pattern::Itself | Pattern::Key { .. }) => {
                        options.by = by
                    }
                    _ => options.by = Pattern::Nothing,
                },
                _ => return Err(Error::Syntax),
            }
        }
        if options.get.is_empty() {
            options.get.push(Pattern::Itself);
        }
        Ok(options)
    }

    /// The positions that LIMIT selects among `len` sorted items.
    fn window(&self, len: usize) -> Range<usize> {
        let start = (self.offset.max(0) as usize).min(len);
        start..usize::try_from(self.count).map_or(len, |count| (start + count).min(len))
    }
}

fn sort(call: &mut Call, may_store: bool) -> Outcome {
    let key = call.args.next_bytes()?;
    let mut options = Options::parse(&mut call.args, may_store)?;
    if call.config.cluster.cluster_enabled
        && let Some(stray) = key_patterns(call.args.all())
            .iter()
            .find(|pattern| pattern.may_leave_slot_of(key))
    {
        return Err(Error::quoting(
            "ERR {} option of SORT denied in Cluster mode when keys formed by the pattern may \
             be in different slots.",
            &[stray.option.as_bytes()],
        ));
    }
    let source = call.db.get_entry(key).map(Entry::typed);
    if matches!(source, Some(Typed::Set(_)))
        && matches!(options.by, Pattern::Nothing)
        && (options.destination.is_some() || call.origin != Origin::Client)
    {
        // A set's order differs from server to server. A result that is stored, or that a script
        // sees, must not, so it is sorted after all.
        options.by = Pattern::Itself;
        options.as_text = true;
    }

    // The items are copied out, since following a pattern may expire keys.
    let copied = source
        .map(|source| copy_items(source, &options))
        .transpose()?
        .unwrap_or_default();
    let items: Vec<_> = copied.view().iter().collect();
    let window = options.window(items.len());
    let items = match options.by {
        Pattern::Nothing => items,
        by if options.as_text => {
            let weighed = items
                .iter()
                .map(|&item| (by.follow(item, &mut call.db, <[u8]>::to_vec), item));
            sorted(weighed.collect(), window, options.descending, Ord::cmp)
        }
        by => {
            let weighed = items
                .iter()
                .map(|&item| Ok((weight(item, by, &mut call.db)?, item)));
            sorted(
                weighed.collect::<Outcome<_>>()?,
                window,
                options.descending,
                f64::total_cmp,
            )
        }
    };

    let results = items
        .iter()
        .flat_map(|&item| options.get.iter().map(move |pattern| (item, pattern)));
    let Some(destination) = options.destination else {
        call.reply.array(items.len() * options.get.len());
        for (item, pattern) in results {
            let written = pattern.follow(item, &mut call.db, |value| call.reply.bulk(value));
            if written.is_none() {
                call.reply.null();
            }
        }
        return Ok(());
    };
    let mut list = List::empty(destination);
    let limits = List::limits(call.config);
    for (item, pattern) in results {
        let mut push = |value: &[u8]| list.push(End::Back, &[value], limits);
        if pattern.follow(item, &mut call.db, &mut push).is_none() {
            push(b"");
        }
    }
    if call.db.has_met_unreadable() {
        return Err(Error::WrongType);
    }
    call.reply.integer(list.len());
    call.db.store(list, Event::SortStore);
    Ok(())
}

/// Copies the source's items into a listpack. If sorting is off, only those that LIMIT selects are
/// copied, so that a page of a long list is cheap.
fn copy_items(source: Typed, options: &Options) -> Outcome<Packed<Vec<u8>>> {
    let is_unsorted = matches!(options.by, Pattern::Nothing);
    let (direction, from) = match is_unsorted && options.descending {
        true => (Direction::Descending, End::Back),
        false => (Direction::Ascending, End::Front),
    };
    let window = |len| {
        if is_unsorted {
            options.window(len)
        } else {
            0..len
        }
    };
    let indexes = |len| direction.window(0..len, window(len).start, window(len).len());
    let mut copied = Packed::new(Vec::new());
    let mut copy = |item: Element| copied.push(&[item]);
    match source {
        Typed::List(list) => list.for_each(indexes(list.len()), from, copy),
        Typed::SortedSet(set) => set
            .range(indexes(set.len()), direction)
            .for_each(|(member, _)| copy(member)),
        Typed::Set(set) => set
            .iter()
            .take(window(set.len()).end)
            .skip(window(set.len()).start)
            .for_each(copy),
        _ => return Err(Error::WrongType),
    }
    Ok(copied)
}

/// The number that an item is sorted by, which is zero for a missing or empty value. Unlike a
/// sorted set's score, a weight ends at a zero byte, and may round to zero or infinity.
fn weight(item: Element, by: Pattern, db: &mut Db) -> Outcome<f64> {
    let parse = |text: &[u8]| match &text[..memchr(0, text).unwrap_or(text.len())] {
        b"" => Some(0.0),
        text => str::from_utf8(text)
            .ok()?
            .parse()
            .ok()
            .filter(|number: &f64| !number.is_nan())
            .or_else(|| parse_f64(text)),
    };
    let number = match (item, by) {
        (Element::Int(number), Pattern::Itself) => Some(number as f64),
        _ => by.follow(item, db, parse).unwrap_or(Some(0.0)),
    };
    // Adding zero makes a negative zero tie with a positive one.
    number.map(|number| number + 0.0).ok_or(Error::Other(
        "One or more scores can't be converted into double",
    ))
}

/// Sorts the items by weight and returns those at the positions in `window`. Ties are broken by the
/// items themselves, so that a replay gives the same order.
fn sorted<W>(
    mut weighed: Vec<(W, Element)>,
    window: Range<usize>,
    descending: bool,
    by_weight: impl Fn(&W, &W) -> Ordering,
) -> Vec<Element> {
    let compare = |a: &(W, Element), b: &(W, Element)| {
        let order = by_weight(&a.0, &b.0).then_with(|| a.1.text().cmp(&b.1.text()));
        if descending { order.reverse() } else { order }
    };
    if window.end < weighed.len() {
        weighed.select_nth_unstable_by(window.end, compare);
        weighed.truncate(window.end);
    }
    weighed.sort_unstable_by(compare);
    weighed
        .drain(window.start..)
        .map(|(_, item)| item)
        .collect()
}
