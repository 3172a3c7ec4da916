//! The ledger: all that a site knows of its data besides the values themselves.
//!
//! It is kept as a module state of database 0, so that it is saved, loaded, staged and flushed together
//! with the keys. It changes only by *events*, which also go to the AOF and to replicas:
//!
//! | Event | Made by |
//! |---|---|
//! | An effect | The commands of one turn of the loop, here or at another site |
//! | A new [`Status`], with the keys that it changes | A merge, a change of members, or effects settling |

mod applying;
mod backlog;
mod merging;
mod record;
mod records;
mod saving;
mod shelf;
mod writing;

use std::collections::BTreeSet;
use std::mem;

use bytes::Bytes;

pub use self::applying::{Aftermath, Message};
pub use self::backlog::Backlog;
use self::records::Records;
pub use self::saving::AUX_TYPE;
use self::writing::Batch;
pub use self::writing::Draft;
use super::codec::{Codec, Malformed, codec};
use super::crdt::{Knowledge, SiteId, Stamp, Unmergeable, Vector, Writer};
use super::definitions::Definitions;
use super::values::Layout;
use crate::config::Config;
use crate::keyspace::Keyspace;

/// A database's number, or [`DEFINITIONS`].
pub type Space = usize;

/// The space whose keys are function libraries and index definitions.
pub const DEFINITIONS: Space = u32::MAX as Space;

/// The first byte of an event. Effects have the same tag on a link, and so are passed on as they are.
pub mod tag {
    pub const EFFECT: u8 = b'e';
    pub const STATUS: u8 = b't';
    /// A whole ledger, in an AOF whose base is made of commands.
    pub const SAVED: u8 = b'l';
}

/// Why an event or a snapshot was not taken.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("an effect came ahead of one that it depends on")]
    OutOfOrder,
    #[error("it has a database {0}. Raise 'databases'")]
    NoSuchDb(Space),
    #[error(transparent)]
    Unmergeable(#[from] Unmergeable),
}

/// The keys, as the ledger is lent them.
pub struct Data<'a> {
    pub keyspace: &'a mut Keyspace,
    pub config: &'a Config,
}

impl Data<'_> {
    fn check(&self, space: Space) -> Result<(), Rejection> {
        match space < self.keyspace.database_count() || space == DEFINITIONS {
            true => Ok(()),
            false => Err(Rejection::NoSuchDb(space)),
        }
    }
}

/// The part of the ledger that is not about any one key.
#[derive(Clone, Default, PartialEq)]
pub struct Status {
    pub site: SiteId,
    pub knows: Knowledge,
    /// The sites that an effect must reach before it settles, this one included.
    pub members: BTreeSet<SiteId>,
    /// The sites that SITE FORGET has named.
    pub retired: BTreeSet<SiteId>,
    /// Whether [`Ledger::repair`] has work to do, and the effect that it last added.
    pub needs_repair: bool,
    pub last_repair: Stamp,
}
codec!(struct Status { site, knows, members, retired, needs_repair, last_repair });

#[derive(Default)]
pub struct Ledger {
    status: Status,
    records: Records,
    backlog: Backlog,
    /// `None` on a replica, and after a load.
    writer: Option<Writer>,
    /// What peers had when this writer first met them. That may have settled without its confirmation.
    inherited: Vector,
    batch: Option<Batch>,
    /// The events that the journal has yet to get.
    events: Vec<Bytes>,
    aftermath: Aftermath,
}

impl Ledger {
    /// The keyspace's ledger, if its data is a site's.
    pub fn of(keyspace: &Keyspace) -> Option<&Self> {
        keyspace.module_states().next()?.get()
    }

    pub fn status(&self) -> &Status {
        &self.status
    }

    pub fn applied(&self) -> &Vector {
        &self.status.knows.applied
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    pub fn writer(&self) -> Option<Writer> {
        self.writer
    }

    /// How many keys have a record that waits for other sites, and how many have one for good.
    pub fn record_counts(&self) -> [usize; 2] {
        self.records.counts()
    }

    /// A key's layout, and whether it has parts that the keyspace does not show.
    pub fn look_up(&self, space: Space, key: &[u8]) -> (&Layout, bool) {
        let record = self.records.get(space, key);
        record.map_or((Layout::EMPTY, false), |it| (&it.layout, it.has_hidden))
    }

    /// The function libraries and index definitions that the server should have.
    pub fn definitions(&self) -> Definitions {
        self.records.definitions()
    }

    /// Starts writing as a master. If the ledger is new and the server `has_keys`, those count as one
    /// effect that has settled already, which other sites can get only by a merge.
    pub fn begin(&mut self, writer: Writer, has_keys: bool, micros: u64) {
        let mut status = self.status.clone();
        if status.members.is_empty() && has_keys {
            let stamp = status.knows.applied.next_stamp(writer, micros);
            status.knows.applied.add(stamp);
            status.knows.settled.add(stamp);
        }
        status.site = writer.site;
        status.members.insert(writer.site);
        status.knows.end_stall();
        self.change_status(status);
        self.writer = Some(writer);
    }

    /// Stops writing, since the server is becoming a replica. The batch must have been sealed.
    pub fn end(&mut self) {
        self.writer = None;
    }

    /// Notes what a peer had when this writer first met it.
    pub fn inherit(&mut self, applied: &Vector) {
        if !self.inherited.includes(applied) {
            self.inherited.add_all(applied);
            self.set_stalled(false);
        }
    }

    /// Begins or ends a stall, during which new versions leave no tombstones.
    pub fn set_stalled(&mut self, is_stalled: bool) {
        if is_stalled == self.status.knows.before_stall().is_some() {
            return;
        }
        self.seal();
        let mut status = self.status.clone();
        match is_stalled {
            true => status.knows.begin_stall(&self.inherited),
            false => status.knows.end_stall(),
        }
        self.change_status(status);
    }

    /// Adds members and retires others. A retired site never becomes a member again.
    pub fn enrol(&mut self, members: &BTreeSet<SiteId>, retired: &BTreeSet<SiteId>) {
        let mut status = self.status.clone();
        status.retired.extend(retired);
        status.members.extend(members);
        (status.members).retain(|id| *id == status.site || !status.retired.contains(id));
        self.change_status(status);
    }

    /// Notes that every member has these effects, and that all which were made without seeing them
    /// have arrived. Their stamps can then go.
    pub fn settle(&mut self, confirmed: &Vector) {
        let mut status = self.status.clone();
        status.knows.settle(confirmed);
        // A command that changed nothing can leave a record to sweep, with no effect to settle.
        if status.knows.settled == status.knows.applied {
            self.records.schedule_sweep();
        }
        self.change_status(status);
    }

    /// Makes the other sites merge with this one, if it has taken writes from a site that was behind.
    ///
    /// Such a write replaces whatever has settled, and sites differ for a moment in what that is. So
    /// this adds an effect that is in no backlog. Peers can get it only with a snapshot, which shows
    /// them what was removed here.
    pub fn repair(&mut self, micros: u64) {
        let Some(writer) = self.writer.filter(|_| self.status.needs_repair) else {
            return;
        };
        self.seal();
        let mut status = self.status.clone();
        status.last_repair = self.applied().next_stamp(writer, micros);
        status.knows.applied.add(status.last_repair);
        status.needs_repair = false;
        self.change_status(status);
    }

    fn change_status(&mut self, mut status: Status) {
        if status != self.status {
            self.seal();
            status.knows.applied.add_all(self.applied());
            let mut event = vec![tag::STATUS];
            status.put(&mut event);
            self.events.push(event.into());
            self.install_status(status);
        }
    }

    fn install_status(&mut self, status: Status) {
        let is_new = |&stamp: &Stamp| !self.status.knows.applied.covers(stamp);
        for stamp in status.knows.applied.iter().filter(is_new) {
            self.backlog.leave_out(stamp);
        }
        self.backlog.drop_settled(&status.knows.settled);
        self.records.schedule_sweep();
        self.status = status;
    }

    pub fn limit_backlog(&mut self, max_bytes: usize) {
        self.backlog.limit(max_bytes);
    }

    /// Ends the open batch, and hands over the events for the journal.
    pub fn take_events(&mut self) -> Vec<Bytes> {
        self.seal();
        mem::take(&mut self.events)
    }

    pub fn take_aftermath(&mut self) -> Aftermath {
        mem::take(&mut self.aftermath)
    }

    /// Repeats an event from the AOF or from the master.
    pub fn replay(&mut self, event: Bytes, data: &mut Data) -> Result<(), Rejection> {
        match event.split_first() {
            Some((&tag::EFFECT, _)) => _ = self.apply_effect(&event, data)?,
            Some((&tag::STATUS, body)) => {
                self.apply_status(body, data)?;
                self.sweep(usize::MAX, 0, data.keyspace);
            }
            Some((&tag::SAVED, body)) => *self = Self::load(body)?,
            _ => return Err(Malformed("it has an unknown tag").into()),
        }
        self.limit_backlog(data.config.sites.site_backlog_size);
        Ok(())
    }
}
