//! Reading the series whose labels match a filter.

use std::collections::{BTreeMap, BTreeSet};

use super::super::aggregate::Aggregator;
use super::super::index::{self, LabelIndex};
use super::super::labels::{Label, Matcher};
use super::super::rows::{self, Budget};
use super::super::sample::Direction;
use super::super::series::{Name, Series};
use super::member::Member;
use super::range::{Range, pending};
use super::reply;
use super::words::{self, Words};
use crate::command::prelude::*;
use crate::command::{BAD_PART, Caller, write_union};
use crate::config::syntax::Choice;
use crate::keyspace::Db;
use crate::resp::Value;

const MAX_SELECTED_LABELS: usize = 50;

fn parse_filter<'a>(expressions: &[&'a [u8]]) -> Outcome<Vec<Matcher<'a>>> {
    let filter: Option<Vec<_>> = expressions.iter().map(|it| Matcher::parse(it)).collect();
    let filter = filter.ok_or(Error::Other("TSDB: failed parsing labels"))?;
    match filter.iter().any(|it| it.wanted_values().is_some()) {
        true => Ok(filter),
        false => Err(Error::Other("TSDB: please provide at least one matcher")),
    }
}

/// The series that match, for a command that reads their samples. The user must be allowed all.
fn select_readable(db: &mut Db, filter: &[Matcher], caller: Caller) -> Outcome<Vec<Name>> {
    let matching = index::select(db, filter).into_iter();
    let names: Vec<Name> = matching.map(|series| series.name.clone()).collect();
    if !names.iter().all(|name| (caller.may_read)(name)) {
        return Err(Error::Coded(
            "NOPERM TSDB: current user doesn't have read permission to one or more keys that \
             match the specified filter",
        ));
    }
    // Eviction must see that these keys are in use.
    for name in &names {
        db.get_entry(name);
    }
    Ok(names)
}

fn series_named<'d>(db: &'d Db, names: &[Name]) -> Vec<&'d Series> {
    (names.iter().filter_map(|name| index::visible(db, name))).collect()
}

/// Which labels a reply shows.
#[derive(Clone, Copy)]
enum Shown<'a> {
    None,
    All,
    Selected(Words<'a>),
}

impl<'a> Shown<'a> {
    fn parse(options: Words<'a>) -> Outcome<Self> {
        const ENDS_LIST: [&str; 9] = [
            "WITHLABELS",
            "AGGREGATION",
            "COUNT",
            "GROUPBY",
            "REDUCE",
            "FILTER",
            "FILTER_BY_VALUE",
            "FILTER_BY_TS",
            "EXCLUDEEMPTY",
        ];
        let shows_all = words::has(options, "WITHLABELS");
        let Some(rest) = words::after(options, "SELECTED_LABELS") else {
            return Ok(if shows_all { Self::All } else { Self::None });
        };
        let is_label = |word: &&&[u8]| !ENDS_LIST.iter().any(|it| words::is(word, it));
        let error = match rest.iter().take_while(is_label).count() {
            0 => "TSDB: SELECT_LABELS should have at least 1 parameter",
            len if len > MAX_SELECTED_LABELS => "TSDB: reached max size for SELECT_LABELS",
            _ if shows_all => "TSDB: cannot accept WITHLABELS and SELECT_LABELS together",
            len => return Ok(Self::Selected(&rest[..len])),
        };
        Err(Error::Other(error))
    }

    fn write<'l>(self, reply: &mut Reply, labels: impl Iterator<Item = Label<'l>> + Clone)
    where
        'a: 'l,
    {
        match self {
            Self::None => reply::entries(reply, 0),
            Self::All => reply::labels(reply, labels.map(|(name, value)| (name, Some(value)))),
            Self::Selected(names) => {
                let find = |wanted: &&'a [u8]| {
                    let found = (labels.clone()).find(|it| it.0.eq_ignore_ascii_case(wanted));
                    found.map_or((*wanted, None), |(name, value)| (name, Some(value)))
                };
                reply::labels(reply, names.iter().map(find));
            }
        }
    }
}

pub fn queryindex(call: &mut Call, caller: Caller) -> Outcome {
    if let Some(parts) = caller.scope.parts()? {
        return write_union(parts, call.reply);
    }
    let filter = parse_filter(call.args.rest())?;
    let matching = index::select(&call.db, &filter);
    call.reply.set(matching.len());
    for series in matching {
        call.reply.bulk(&*series.name);
    }
    Ok(())
}

pub fn querylabels(call: &mut Call, caller: Caller) -> Outcome {
    if let Some(parts) = caller.scope.parts()? {
        return write_union(parts, call.reply);
    }
    let args = &mut call.args;
    let label = if args.eat("VALUES") {
        Some(args.optional().ok_or_else(|| args.wrong_arity())?)
    } else if args.eat("LABELS") {
        None
    } else {
        return Err(Error::Other(
            "TSDB: unknown subtype, must be one of LABELS|VALUES",
        ));
    };
    let found = match (args.eat("FILTER"), args.rest()) {
        (false, []) => all_labels(&call.db, label, caller),
        (false, _) => return Err(Error::Other("TSDB: unknown argument, expected FILTER")),
        (true, []) => {
            return Err(Error::Other(
                "TSDB: FILTER given with no filter expressions",
            ));
        }
        (true, filter) => (index::select(&call.db, &parse_filter(filter)?).into_iter())
            .filter(|series| (caller.may_read)(&series.name))
            .flat_map(|series| series.labels.iter())
            .filter_map(|(name, value)| match label {
                Some(label) => (name == label).then_some(value),
                None => Some(name),
            })
            .collect(),
    };
    call.reply.set(found.len());
    for text in found {
        call.reply.bulk(text);
    }
    Ok(())
}

/// The values of `label`, or else the names of labels, of all the series that the caller may read.
fn all_labels<'d>(db: &'d Db, label: Option<&[u8]>, caller: Caller) -> BTreeSet<&'d [u8]> {
    let Some(index) = db.module_state().get::<LabelIndex>() else {
        return BTreeSet::new();
    };
    let counts = |key: &Name| (caller.may_read)(key) && index::visible(db, key).is_some();
    match label {
        Some(label) => (index.values(label))
            .filter_map(|(value, keys)| keys.iter().any(counts).then_some(value))
            .collect(),
        None => (index.names())
            .filter_map(|(name, mut keys)| keys.any(counts).then_some(name))
            .collect(),
    }
}

pub fn mget(call: &mut Call, caller: Caller) -> Outcome {
    if let Some(parts) = caller.scope.parts()? {
        return write_union(parts, call.reply);
    }
    let options = call.args.rest();
    let expressions = words::after(options, "FILTER").ok_or_else(|| call.args.wrong_arity())?;
    let shown = Shown::parse(options)?;
    let filter = parse_filter(expressions)?;
    let wants_latest = words::has(options, "LATEST");
    let names = select_readable(&mut call.db, &filter, caller)?;
    let matching = series_named(&call.db, &names);
    reply::entries(call.reply, matching.len());
    for series in matching {
        reply::entry(call.reply, &series.name, 2);
        shown.write(call.reply, series.labels.iter());
        let sample = pending(&call.db, series, wants_latest).or(series.samples.last());
        reply::sample(call.reply, sample);
    }
    Ok(())
}

/// `GROUPBY label REDUCE reducer`.
#[derive(Clone, Copy)]
struct Grouping<'a> {
    label: &'a [u8],
    reducer: Aggregator,
}

struct MultiRange<'a> {
    range: Range,
    shown: Shown<'a>,
    filter: Vec<Matcher<'a>>,
    grouping: Option<Grouping<'a>>,
    excludes_empty: bool,
}

impl<'a> MultiRange<'a> {
    fn parse(args: &mut Args<'a>, direction: Direction) -> Outcome<Self> {
        let options = &{ *args }.rest()[2..];
        let range = Range::parse(args, direction, 1)?;
        let filter_at = words::position(options, "FILTER");
        let filter_at = filter_at.ok_or(Error::Other("TSDB: missing FILTER argument"))?;
        let shown = Shown::parse(options)?;
        let excludes_empty = words::has(options, "EXCLUDEEMPTY");
        let group_at = words::position(options, "GROUPBY");
        let expressions = options.get(filter_at + 1..group_at.unwrap_or(options.len()));
        let mut expressions = expressions
            .ok_or(Error::Other(
                "TSDB: GROUPBY should always come after filter",
            ))?
            .to_vec();
        expressions.retain(|word| !words::is(word, "EXCLUDEEMPTY"));
        if expressions.is_empty() {
            return Err(Error::Other("TSDB: missing labels for filter argument"));
        }
        let filter: Vec<_> = parse_filter(&expressions)?;
        let grouping = match group_at.map(|at| &options[at + 1..]) {
            None => None,
            Some(_) if excludes_empty => {
                return Err(Error::Other(
                    "TSDB: EXCLUDEEMPTY is not allowed with GROUPBY",
                ));
            }
            Some(&[label, keyword, reducer]) if words::is(keyword, "REDUCE") => {
                let reducer = words::choice(reducer).filter(|&it| Aggregator::is_reducer(it));
                let reducer = reducer.ok_or(Error::Other("TSDB: Invalid reducer type"))?;
                Some(Grouping { label, reducer })
            }
            Some(_) => return Err(args.wrong_arity()),
        };
        if grouping.is_some() && range.aggregators(0).len() > 1 {
            return Err(Error::Other(
                "TSDB: GROUPBY is not allowed when multiple aggregators are specified",
            ));
        }
        Ok(Self {
            range,
            shown,
            filter,
            grouping,
            excludes_empty,
        })
    }

    fn write_each(&self, reply: &mut Reply, db: &Db, matching: &[&Series]) -> Outcome {
        let mut budget = Budget::default();
        let start = reply.mark();
        let mut written = 0;
        for series in matching {
            let rows = self.range.run(db, series, 0, &mut budget)?;
            if self.excludes_empty && rows.len() == 0 {
                continue;
            }
            reply::entry(reply, &series.name, if reply.is_resp3() { 3 } else { 2 });
            self.shown.write(reply, series.labels.iter());
            if reply.is_resp3() {
                let aggregators = self.range.aggregators(0).iter();
                write_list(
                    reply,
                    "aggregators",
                    aggregators.map(|it| it.word().as_bytes()),
                );
            }
            reply::rows(reply, &rows);
            written += 1;
        }
        reply.insert(start, |reply| reply::entries(reply, written));
        Ok(())
    }

    /// The rows of each series that has the label.
    fn members<'d>(
        &self,
        db: &Db,
        matching: &[&'d Series],
        label: &[u8],
    ) -> Outcome<Vec<Member<'d>>> {
        let mut budget = Budget::default();
        let mut members = Vec::new();
        for series in matching {
            if let Some(group) = series.labels.get(label) {
                let rows = self.range.run(db, series, 0, &mut budget)?;
                members.push(Member {
                    group,
                    name: &series.name,
                    rows,
                });
            }
        }
        Ok(members)
    }

    fn write_groups(&self, reply: &mut Reply, mut members: Vec<Member>, grouping: Grouping) {
        members.sort_by_key(|it| (it.group, it.name));
        members.dedup_by_key(|it| it.name);
        let mut groups = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
        for Member { group, name, rows } in members {
            groups.entry(group).or_default().extend([(name, rows)]);
        }
        let query = self.range.query;
        reply::entries(reply, groups.len());
        for (value, (sources, inputs)) in groups {
            self.describe_group(reply, grouping, value, sources);
            let rows = rows::reduce(&inputs, grouping.reducer, query.direction, query.count);
            reply::rows(reply, &rows);
        }
    }

    /// Writes a group's entry, up to its rows. RESP2 has the reducer and the members only as labels.
    fn describe_group(&self, reply: &mut Reply, by: Grouping, value: &[u8], sources: Vec<&[u8]>) {
        let reducer = by.reducer.word().as_bytes();
        let joined = sources.join(&b',');
        let labels = [
            (by.label, value),
            (b"__reducer__", reducer),
            (b"__source__", &joined),
        ];
        let labels = match self.shown {
            Shown::All if reply.is_resp3() => &labels[..1],
            _ => &labels,
        };
        let name = [by.label, b"=", value].concat();
        reply::entry(reply, &name, if reply.is_resp3() { 4 } else { 2 });
        self.shown.write(reply, labels.iter().copied());
        if reply.is_resp3() {
            write_list(reply, "reducers", [reducer].into_iter());
            write_list(reply, "sources", sources.into_iter());
        }
    }
}

/// Writes a map whose one entry is a list.
fn write_list<'a>(reply: &mut Reply, name: &str, items: impl ExactSizeIterator<Item = &'a [u8]>) {
    reply.map(1);
    reply.field(name).bulks(items);
}

pub fn mrange(call: &mut Call, caller: Caller) -> Outcome {
    range_of_matching(call, caller, Direction::Forward)
}

pub fn mrevrange(call: &mut Call, caller: Caller) -> Outcome {
    range_of_matching(call, caller, Direction::Reverse)
}

fn range_of_matching(call: &mut Call, caller: Caller, direction: Direction) -> Outcome {
    let request = MultiRange::parse(&mut call.args, direction)?;
    if let Some(parts) = caller.scope.parts()? {
        let Some(grouping) = request.grouping else {
            return write_union(parts, call.reply);
        };
        let members = parts.iter().flat_map(Value::items).map(Member::from_part);
        let members = members.collect::<Option<_>>().ok_or(BAD_PART)?;
        request.write_groups(call.reply, members, grouping);
        return Ok(());
    }
    let names = select_readable(&mut call.db, &request.filter, caller)?;
    let matching = series_named(&call.db, &names);
    let Some(grouping) = request.grouping else {
        return request.write_each(call.reply, &call.db, &matching);
    };
    let members = request.members(&call.db, &matching, grouping.label)?;
    if caller.scope.is_shard() {
        call.reply.array(members.len());
        members.iter().for_each(|it| it.write_part(call.reply));
    } else {
        request.write_groups(call.reply, members, grouping);
    }
    Ok(())
}
