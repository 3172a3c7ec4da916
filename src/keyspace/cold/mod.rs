//! Cold values: those that are in the [`Tier`], while their keys stay in memory.
//!
//! A cold key's entry is a *stub*. It has the key, the deadline and the access stamp as any entry does,
//! and in place of the value, its type, its size and the locator of its record. A stub can be counted,
//! listed, renamed, expired and deleted as it is. A look-up that needs the value *warms* the entry.
//!
//! | File | Job |
//! |---|---|
//! | `stub` | The payload of a cold entry |
//! | `codec` | Turning a value into the body of a record, and back |
//! | `warming` | Bringing values back, and deciding which of them stay |
//! | `spilling` | Choosing the values that go to disk |
//! | `compaction` | Moving records out of segments that are mostly garbage |

mod codec;
mod compaction;
mod spilling;
mod stub;
mod warming;

use std::cell::Cell;
use std::mem;
use std::os::fd::RawFd;

pub use self::codec::Payloads;
use self::compaction::Compactor;
pub use self::spilling::Spilled;
use self::spilling::Spiller;
pub use self::stub::Stub;
use self::warming::{Doorkeeper, Loan};
use super::database::Database;
use super::{Entry, Keyspace, Shared};
use crate::collections::table::{KeyHash, Position};
use crate::config::{Config, RdbVersion};
use crate::text::quote;
use crate::tier::{ReadError, Tier};

/// A cold value could not be brought back. Its key stays as it is, so a later read may succeed.
#[derive(Debug, thiserror::Error)]
#[error("the value of the key {} cannot be read from the tier: {cause}", quote(.key))]
pub struct Unreadable {
    key: Vec<u8>,
    cause: ReadError,
}

/// All that the keyspace has only if there is a tier.
pub(super) struct ColdValues {
    tier: Tier,
    payloads: Payloads,
    /// The settings by which values are rebuilt.
    config: Config,
    loans: Vec<Loan>,
    doorkeeper: Doorkeeper,
    /// The first value that could not be read since this was last taken.
    unreadable: Cell<Option<Box<Unreadable>>>,
    spiller: Spiller,
    compactor: Compactor,
}

impl ColdValues {
    pub fn configure(&mut self, config: &Config) {
        self.config = config.clone();
        // A payload in the tier must hold any value, and the tier compresses it.
        self.config.persistence.rdb_version = RdbVersion::Auto;
        self.config.persistence.rdbcompression = false;
        self.tier.configure(config);
        self.doorkeeper.resize_for(config.memory.maxmemory);
        self.spiller.forget_census();
    }
}

/// A place in a sweep through the buckets of all the databases.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Hand {
    db: usize,
    bucket: usize,
}

impl Hand {
    /// Shows `visit` the entries of one bucket, and moves on. After the last bucket of the last
    /// database, the hand is the default one again.
    #[inline]
    fn sweep(&mut self, databases: &[Database], mut visit: impl FnMut(&Entry, &Database)) {
        let database = &databases[self.db];
        self.bucket = (database.table).sweep(self.bucket, |entry| visit(entry, database));
        if self.bucket == 0 {
            self.db = (self.db + 1) % databases.len();
        }
    }
}

/// A key that a sweep has met. It is known by its hash, since it may be gone when its turn comes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Sighting {
    db: usize,
    hash: KeyHash,
}

impl Sighting {
    fn find(self, databases: &[Database], accept: impl FnMut(&Entry) -> bool) -> Option<Position> {
        databases[self.db].table.find_where(self.hash, accept)
    }
}

impl Shared {
    fn cold(&mut self) -> &mut ColdValues {
        self.cold.as_mut().expect("only a tier makes values cold")
    }

    #[inline]
    pub(super) fn take_unreadable(&mut self) -> Option<Box<Unreadable>> {
        self.cold.as_mut()?.unreadable.take()
    }

    /// Called for each entry that enters a database from elsewhere, as by RENAME or MOVE.
    #[inline]
    pub(super) fn retain_record(&mut self, entry: &Entry, database: &mut Database) {
        if let Some(stub) = entry.stub() {
            (self.cold().tier).retain(stub.locator(), &mut database.holdings);
        }
    }

    /// Called for each entry that leaves a database.
    #[inline]
    pub(super) fn release_record(&mut self, entry: &Entry, database: &mut Database) {
        if let Some(stub) = entry.stub() {
            (self.cold().tier).release(stub.locator(), &mut database.holdings);
        }
    }

    /// Called for a database that is about to be dropped whole.
    pub(super) fn release_records(&mut self, database: &mut Database) {
        if let Some(cold) = &mut self.cold {
            cold.tier.release_all(mem::take(&mut database.holdings));
            cold.spiller.forget_census();
        }
    }
}

impl Keyspace {
    pub fn attach_tier(&mut self, tier: Tier, payloads: Payloads, config: &Config) {
        let mut cold = ColdValues {
            tier,
            payloads,
            config: Config::default(),
            loans: Vec::new(),
            doorkeeper: Doorkeeper::default(),
            unreadable: Cell::new(None),
            spiller: Spiller::default(),
            compactor: Compactor::default(),
        };
        cold.configure(config);
        self.shared.cold = Some(Box::new(cold));
    }

    #[inline]
    pub fn tier(&self) -> Option<&Tier> {
        self.shared.cold.as_ref().map(|cold| &cold.tier)
    }

    #[inline]
    pub fn tier_mut(&mut self) -> Option<&mut Tier> {
        self.shared.cold.as_mut().map(|cold| &mut cold.tier)
    }

    /// What a forked child must keep open in order to read every value.
    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.tier().into_iter().flat_map(Tier::descriptors)
    }

    /// The first cold value that could not be read since the last call. The look-up that needed it
    /// has reported a value of the wrong type, which is not what the client should hear.
    #[inline]
    pub fn take_unreadable(&mut self) -> Option<Box<Unreadable>> {
        self.shared.take_unreadable()
    }
}
