//! The state of one part: a multi-value register with observed removal, and a counter on top of it.

use smallvec::SmallVec;

use super::counter::Tally;
use super::{Amount, Knowledge, NEVER, Part, Run, Stamp, Vector, Writer};
use crate::collections::hyperloglog::{self, HyperLogLog, Union};
use crate::collections::prefetch::prefetch_slice;
use crate::sites::codec::{Blob, codec};

/// The effect that an operation is part of, and what is known where it is applied.
#[derive(Clone, Copy)]
pub struct Author<'a> {
    pub stamp: Stamp,
    /// The effects that its writer had applied before it.
    pub seen: &'a Vector,
    pub knows: &'a Knowledge,
}

impl Author<'_> {
    /// A site that has lost settled effects, as by a restore from a backup, still writes after them.
    fn has_seen(&self, stamp: Stamp) -> bool {
        stamp == self.stamp || self.seen.covers(stamp) || self.knows.settled.covers(stamp)
    }

    /// Whether removing a version with this stamp leaves a tombstone.
    fn leaves_tombstone(&self, stamp: Stamp) -> bool {
        stamp != self.stamp && (self.knows.before_stall()).is_none_or(|it| it.covers(stamp))
    }
}

/// One side of a merge.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub knows: &'a Knowledge,
    /// Whether it [is behind](Knowledge::is_behind) the other side.
    pub is_behind: bool,
    /// The tombstone of the whole key on this side.
    pub cleared: Stamp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Version {
    stamp: Stamp,
    value: Blob,
}
codec!(struct Version { stamp, value });

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cell {
    /// The writes that no later one has seen, in the order of their stamps. The losers are kept,
    /// since a removal that saw only the winner uncovers them.
    versions: SmallVec<[Version; 1]>,
    /// In the order of their writers, so that every site adds decimals in the same order.
    tallies: Vec<Tally>,
    /// A tombstone: the effect that last removed a version. Vectors show most removals, but a site that
    /// is behind has no other way to tell a removal from a write that it never had.
    removed: Stamp,
}
codec!(struct Cell { versions, tallies, removed });

impl Cell {
    /// The cell of a part whose stamps were dropped.
    pub fn settled(value: Blob) -> Self {
        let stamp = Stamp::SETTLED;
        Self {
            versions: [Version { stamp, value }].into(),
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.versions.is_empty() && self.tallies.is_empty() && self.removed.is_settled()
    }

    pub fn prefetch(&self) {
        prefetch_slice(&self.tallies);
    }

    /// Whether the part exists.
    pub fn is_live(&self) -> bool {
        !self.versions.is_empty() || self.live_runs().next().is_some()
    }

    /// Whether nothing here waits for other sites to confirm it.
    pub fn is_settled(&self) -> bool {
        self.versions.iter().all(|it| it.stamp.is_settled())
            && self.tallies.iter().all(Tally::is_live)
            && self.removed.is_settled()
    }

    /// Whether the cell says no more than its value does.
    pub fn is_plain(&self) -> bool {
        self.tallies.is_empty() && self.is_settled()
    }

    /// The stamp of the latest write that has not been removed.
    pub fn last_write(&self) -> Option<Stamp> {
        self.versions.last().map(|version| version.stamp)
    }

    /// The increments that a removal made here and now would take.
    pub fn live_runs(&self) -> impl Iterator<Item = Run> {
        let live = self.tallies.iter().filter(|tally| tally.is_live());
        live.map(|tally| tally.run)
    }

    /// The value that clients see.
    pub fn value(&self, part: &Part) -> Option<Blob> {
        let base = self.winner(part);
        let mut live = self.tallies.iter().filter(|it| it.is_live()).peekable();
        if live.peek().is_none() {
            return base;
        }
        let sum = live.try_fold(Amount::default(), |sum, it| sum.plus(it.remainder()?));
        let counted = sum.and_then(|sum| sum.added_to(part, base.as_deref()));
        // A text that is no number hides the increments. So does a sum that is not finite.
        let zero = || Amount::default().added_to(part, None);
        counted.or(base).or_else(zero)
    }

    /// Chooses among the writes that did not see each other.
    fn winner(&self, part: &Part) -> Option<Blob> {
        let values = self.versions.iter().map(|version| &version.value);
        if part.is_deadline() || *part == Part::LastId {
            return values.max().cloned();
        }
        if *part == Part::Text
            && self.versions.len() > 1
            && let Ok(union) = hyperloglog_union(values.clone())
        {
            return Some(union);
        }
        self.versions.last().map(|version| version.value.clone())
    }

    /// Removes the versions that the author had seen, and the author's own increments. Those of
    /// other writers need [`remove_run`](Self::remove_run).
    pub fn remove(&mut self, author: &Author) {
        self.versions.retain(|version| {
            let is_seen = author.has_seen(version.stamp);
            if is_seen && author.leaves_tombstone(version.stamp) {
                self.removed = author.stamp;
            }
            !is_seen
        });
        (self.tallies).retain(|tally| tally.writer() != author.stamp.writer);
    }

    pub fn write(&mut self, value: Blob, author: &Author) {
        self.remove(author);
        let stamp = author.stamp;
        self.insert(Version { stamp, value });
    }

    fn insert(&mut self, version: Version) {
        let index = (self.versions).partition_point(|other| other.stamp < version.stamp);
        self.versions.insert(index, version);
    }

    fn find_tally(&self, writer: Writer) -> Result<usize, usize> {
        self.tallies.binary_search_by_key(&writer, Tally::writer)
    }

    /// The run that results if the writer of `stamp` adds `amount`. `None` if its sum is not finite.
    pub fn next_run(&self, amount: Amount, stamp: Stamp) -> Option<Run> {
        let Some(own) = self.live_runs().find(|run| run.last.writer == stamp.writer) else {
            return Some(amount.first_run(stamp));
        };
        Some(Run {
            since: own.since,
            last: stamp,
            total: own.total.plus(amount)?,
        })
    }

    pub fn count(&mut self, run: Run) {
        match self.find_tally(run.last.writer) {
            Ok(index) => self.tallies[index].advance(run),
            Err(index) => {
                self.tallies.reserve_exact(1);
                self.tallies.insert(index, Tally::new(run));
            }
        }
    }

    pub fn remove_run(&mut self, seen: Run, by: Stamp) {
        if let Ok(index) = self.find_tally(seen.last.writer) {
            self.tallies[index].remove(seen, by);
        }
    }

    /// Drops the stamps and tombstones that `settled` makes needless. This never changes the value.
    pub fn settle(&mut self, part: &Part, settled: &Vector) {
        if settled.covers(self.removed) {
            self.removed = Stamp::SETTLED;
        }
        (self.tallies).retain(|tally| tally.emptied_by().is_none_or(|by| !settled.covers(by)));
        // One version that is not settled may yet be removed, and the stamps then decide again.
        if !self.versions.iter().all(|it| settled.covers(it.stamp)) {
            return;
        }
        if self.versions.len() > 1 {
            self.versions[0].value = self.winner(part).expect("there are versions");
            self.versions.truncate(1);
        }
        // The keyspace makes no difference between a deadline that was taken away and none.
        (self.versions).retain(|version| !part.is_deadline() || *version.value != NEVER);
        if let Some(version) = self.versions.first_mut() {
            version.stamp = Stamp::SETTLED;
        }
    }

    /// Joins two sites' copies of a cell. What one lacks although it has seen it, it has removed.
    pub fn merged(&self, here: Side, other: &Self, there: Side) -> Self {
        let mut merged = Self::default();
        let own = self
            .versions
            .iter()
            .filter(|it| other.lets_live(it.stamp, here, there));
        let theirs = other
            .versions
            .iter()
            .filter(|it| self.lets_live(it.stamp, there, here));
        for version in own.chain(theirs) {
            if merged.versions.iter().all(|it| it.stamp != version.stamp) {
                merged.insert(version.clone());
            }
        }
        // One side may still have the stamp of a write that has settled at the other. That copy is kept,
        // since a write from a site that was behind must be ranked against it alike everywhere. If it has
        // several, only the settled copy shows which of them were removed meanwhile.
        let is_old = |it: &Version| {
            [here, there]
                .iter()
                .any(|side| side.knows.settled.covers(it.stamp))
        };
        if let [first, others @ ..] = &merged.versions[..]
            && first.stamp.is_settled()
        {
            match others.iter().filter(|it| is_old(it)).count() {
                1 => _ = merged.versions.remove(0),
                _ => (merged.versions).retain(|it| it.stamp.is_settled() || !is_old(it)),
            }
        }

        for tally in &self.tallies {
            let mut tally = tally.clone();
            match other.find_tally(tally.writer()) {
                Ok(index) => tally.merge(&other.tallies[index]),
                Err(_) if there.knows.applied.covers(tally.run.last) => continue,
                Err(_) => {}
            }
            merged.tallies.push(tally);
        }
        let is_news = |tally: &&Tally| {
            self.find_tally(tally.writer()).is_err() && !here.knows.applied.covers(tally.run.last)
        };
        (merged.tallies).extend(other.tallies.iter().filter(is_news).cloned());
        merged.tallies.sort_by_key(Tally::writer);

        merged.removed = match here.knows.applied.covers(other.removed) {
            true => self.removed,
            false => other.removed,
        };
        merged
    }

    /// Whether the cell has a write that `other` lacks, beside one that it did not see and that has settled
    /// at `other`. Only a site that was behind can have made such a write.
    pub fn has_late_write(&self, other: &Knowledge) -> bool {
        let stamps = || self.versions.iter().map(|version| version.stamp);
        self.versions.len() > 1
            && stamps().any(|stamp| other.settled.covers(stamp))
            && stamps().any(|stamp| !other.applied.covers(stamp))
    }

    /// Whether a version that the `holder` has survives a merge with this cell, which is `judge`'s.
    fn lets_live(&self, stamp: Stamp, holder: Side, judge: Side) -> bool {
        let mut own = self.versions.iter().map(|version| version.stamp);
        if stamp.is_settled() && judge.is_behind {
            // The judge may never have had the version. What it has written since comes later.
            let mut writes = own.chain([self.removed, judge.cleared]);
            return writes.all(|write| holder.knows.applied.covers(write));
        }
        if !judge.knows.applied.covers(stamp) {
            return true;
        }
        // If the holder is behind, a settled version of the judge's may be a later write.
        own.any(|own| match (stamp.is_settled(), own.is_settled()) {
            (false, false) => own == stamp,
            _ if holder.is_behind => false,
            (true, _) => holder.knows.settled.covers(own),
            (false, true) => judge.knows.settled.covers(stamp),
        })
    }
}

/// Fails unless every value is a HyperLogLog.
fn hyperloglog_union<'a>(
    values: impl Iterator<Item = &'a Blob>,
) -> Result<Blob, hyperloglog::Error> {
    /// Not the setting `hll-sparse-max-bytes`, since every site must get the same bytes.
    const SPARSE_MAX_BYTES: usize = 3000;
    let mut union = Union::new();
    for value in values {
        union.include(&HyperLogLog::new(value)?)?;
    }
    let mut bytes = hyperloglog::EMPTY.to_vec();
    HyperLogLog::new(&mut bytes)?.merge_from(&union, SPARSE_MAX_BYTES)?;
    Ok(bytes.into())
}
