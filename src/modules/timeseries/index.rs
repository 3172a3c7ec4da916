//! A database's index from labels to the series that have them.

use std::collections::{BTreeMap, BTreeSet};

use super::labels::Matcher;
use super::series::{Name, Series};
use crate::keyspace::Db;
use crate::keyspace::values::{Boxed, View};

/// The series that have each value of one label.
type Postings = BTreeMap<Box<[u8]>, BTreeSet<Name>>;

/// A series is in the index for exactly as long as it is in the database's table. That includes one
/// whose deadline has passed, so what the index gives must be looked up with [`visible`].
#[derive(Default)]
pub struct LabelIndex {
    by_label: BTreeMap<Box<[u8]>, Postings>,
}

impl LabelIndex {
    pub fn insert(&mut self, series: &Series) {
        for (name, value) in series.labels.iter() {
            let postings = self.by_label.entry(name.into()).or_default();
            let names = postings.entry(value.into()).or_default();
            names.insert(series.name.clone());
        }
    }

    pub fn remove(&mut self, series: &Series) {
        for (name, value) in series.labels.iter() {
            // A series that has the same label twice is gone from it the second time.
            let Some(postings) = self.by_label.get_mut(name) else {
                continue;
            };
            if let Some(names) = postings.get_mut(value)
                && names.remove(&series.name)
                && names.is_empty()
            {
                postings.remove(value);
            }
            if postings.is_empty() {
                self.by_label.remove(name);
            }
        }
    }

    /// Each label's name, with the series that have it.
    pub fn names(&self) -> impl Iterator<Item = (&[u8], impl Iterator<Item = &Name>)> {
        (self.by_label.iter()).map(|(name, postings)| (&name[..], postings.values().flatten()))
    }

    /// Each value of a label, with the series that have it.
    pub fn values(&self, name: &[u8]) -> impl Iterator<Item = (&[u8], &BTreeSet<Name>)> {
        let postings = self.by_label.get(name).into_iter().flatten();
        postings.map(|(value, names)| (&value[..], names))
    }

    /// The series that have the wanted values of whichever matcher has the fewest, in order.
    fn candidates(&self, filter: &[Matcher]) -> Vec<&Name> {
        let sets_for = |matcher: &Matcher| -> Option<Vec<&BTreeSet<Name>>> {
            let postings = self.by_label.get(matcher.name);
            let values = matcher.wanted_values()?.iter();
            Some(values.filter_map(|&value| postings?.get(value)).collect())
        };
        let fewest = (filter.iter().filter_map(sets_for))
            .min_by_key(|sets| sets.iter().map(|set| set.len()).sum::<usize>());
        let mut names: Vec<_> = fewest.into_iter().flatten().flatten().collect();
        names.sort();
        names.dedup();
        names
    }
}

/// The series at `key`, unless it has expired, or is in a slot that this node does not yet or no longer
/// serves.
pub fn visible<'d>(db: &'d Db, key: &[u8]) -> Option<&'d Series> {
    let entry = db.peek(key).filter(|_| !db.is_hidden(key))?;
    Some(Boxed::<Series>::view(entry).ok()?)
}

/// The series that meet all of `filter`, in the order of their keys. At least one of the matchers must
/// have [wanted values](Matcher::wanted_values).
pub fn select<'d>(db: &'d Db, filter: &[Matcher]) -> Vec<&'d Series> {
    let Some(index) = db.module_state().get::<LabelIndex>() else {
        return Vec::new();
    };
    (index.candidates(filter).into_iter())
        .filter_map(|name| visible(db, name))
        .filter(|series| filter.iter().all(|it| it.matches(&series.labels)))
        .collect()
}
