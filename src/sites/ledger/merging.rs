//! Catching up by a merge, when the effects that a site lacks are in no backlog.
//!
//! A snapshot is what its site knows, and then every key with all its cells. It never replaces the
//! data. Each key is joined with the local one, and the keys that differ from before become an event.

use std::collections::HashSet;

use super::record::{Record, unfold};
use super::{DEFINITIONS, Data, Ledger, Rejection, Space, Status, tag};
use crate::keyspace::{Entry, Keyspace};
use crate::sites::codec::{Codec, Malformed, put_bytes, take_bytes};
use crate::sites::crdt::{Cells, Knowledge};
use crate::sites::values::show::Target;
use crate::sites::values::{Layout, View};

fn put_key(space: Space, key: &[u8], cells: &Cells, out: &mut Vec<u8>) {
    space.put(out);
    put_bytes(key, out);
    cells.put(out);
}

fn take_key<'a>(input: &mut &'a [u8]) -> Result<(Space, &'a [u8], Cells), Malformed> {
    Ok((Space::take(input)?, take_bytes(input)?, Cells::take(input)?))
}

impl Ledger {
    /// A copy of a key's cells, in which every part has one.
    fn unfolded(&self, space: Space, key: &[u8], entry: Option<&Entry>) -> Cells {
        let record = self.records.get(space, key);
        let mut cells = record.map(|it| it.cells.clone()).unwrap_or_default();
        let layout = record.map_or(Layout::EMPTY, |it| &it.layout);
        unfold(&mut cells, &View::new(entry, layout));
        cells.settle(&self.status.knows.settled);
        cells
    }

    /// Visits every key that has a value or a record.
    fn for_each_key(
        &self,
        keyspace: &Keyspace,
        mut visit: impl FnMut(Space, &[u8], Option<&Entry>),
    ) {
        for space in 0..keyspace.database_count() {
            for entry in keyspace.stored_entries(space) {
                visit(space, entry.key(), Some(entry));
            }
        }
        for (space, key, _) in self.records.iter() {
            if keyspace.stored(space, key).is_none() {
                visit(space, key, None);
            }
        }
    }

    /// Appends a snapshot. No batch may be open.
    pub fn snapshot(&self, keyspace: &Keyspace, out: &mut Vec<u8>) {
        debug_assert!(self.batch.is_none());
        self.status.knows.put(out);
        self.for_each_key(keyspace, |space, key, entry| {
            put_key(space, key, &self.unfolded(space, key, entry), out);
        });
    }

    /// Merges a peer's snapshot, and returns what the peer knew. Nothing changes on an error.
    pub fn merge(&mut self, mut snapshot: &[u8], data: &mut Data) -> Result<Knowledge, Rejection> {
        self.seal();
        let theirs = Knowledge::take(&mut snapshot)?;
        let own = &self.status.knows;
        if !theirs.applied.includes(&theirs.settled) {
            return Err(Malformed("more has settled than was applied").into());
        }
        if own.applied.includes(&theirs.applied) {
            return Ok(theirs);
        }
        own.check_merge(&theirs)?;
        let mut status = self.status.clone();
        status.knows.join(&theirs);
        let has_own_writes = !theirs.applied.includes(&own.applied);
        status.needs_repair |= theirs.is_behind(own) || own.is_behind(&theirs) && has_own_writes;

        let mut changed = Vec::new();
        let mut join = |space, key: &[u8], entry: Option<&Entry>, other: &Cells| {
            let mut before = self.unfolded(space, key, entry);
            for (cells, knowledge) in [(&before, &theirs), (other, own)] {
                status.needs_repair |= cells.iter().any(|(_, cell)| cell.has_late_write(knowledge));
            }
            let mut after = before.merged(own, other, &theirs);
            before.settle(&status.knows.settled);
            after.settle(&status.knows.settled);
            if after != before {
                put_key(space, key, &after, &mut changed);
            }
        };
        let mut joined = HashSet::new();
        while !snapshot.is_empty() {
            let (space, key, other) = take_key(&mut snapshot)?;
            data.check(space)?;
            join(space, key, data.keyspace.stored(space, key), &other);
            joined.insert((space, key));
        }
        self.for_each_key(data.keyspace, |space, key, entry| {
            if !joined.contains(&(space, key)) {
                join(space, key, entry, &Cells::default());
            }
        });

        let mut event = vec![tag::STATUS];
        status.put(&mut event);
        event.extend(changed);
        self.apply_status(&event[1..], data)?;
        self.events.push(event.into());
        Ok(theirs)
    }

    /// Takes on a status, and gives the keys that follow it their new cells.
    pub(super) fn apply_status(
        &mut self,
        mut body: &[u8],
        data: &mut Data,
    ) -> Result<(), Rejection> {
        let status = Status::take(&mut body)?;
        while !body.is_empty() {
            let (space, key, cells) = take_key(&mut body)?;
            data.check(space)?;
            self.replace_cells(space, key, cells, data);
        }
        self.install_status(status);
        Ok(())
    }

    fn replace_cells(&mut self, space: Space, key: &[u8], cells: Cells, data: &mut Data) {
        self.aftermath.has_new_definitions |= space == DEFINITIONS;
        let was_replaying = data.keyspace.set_replaying(true);
        self.records.edit(space, key, true, |record| {
            *record = Record::new(true);
            record.cells = cells;
            if space != DEFINITIONS {
                record.rebuild(&mut Target {
                    db: data.keyspace.db(space),
                    key,
                    config: data.config,
                });
            }
        });
        data.keyspace.set_replaying(was_replaying);
    }
}
