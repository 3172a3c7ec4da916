//! Reading records. A caller that can wait *fetches* a record first, and reads it once it is at hand.
//! Any other reads it *in place*, which holds up the loop if the page cache lacks it.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;
use std::{io, mem};

use super::folder::SegmentFile;
use super::helpers::Done;
use super::{Locator, Tier, record};
use crate::os::disk::Attempt;

const READS_PER_JOB: usize = 32;

#[derive(Clone, Debug, thiserror::Error)]
pub enum ReadError {
    #[error("its record fails its checksum")]
    Checksum,
    #[error("its record is not one of its type")]
    Undecodable,
    #[error(transparent)]
    Io(Arc<io::Error>),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}

pub(super) enum Fetch {
    UnderWay(Instant),
    Finished {
        outcome: Result<Vec<u8>, ReadError>,
        /// A cron has gone by. The next one drops the record, as whoever asked must have gone.
        is_old: bool,
    },
}

pub(super) struct Read {
    file: Arc<SegmentFile>,
    locator: Locator,
    bytes: Vec<u8>,
}

impl Read {
    fn finish(mut self) -> (Locator, io::Result<Vec<u8>>) {
        let outcome = (self.file.written()).read_at(&mut self.bytes, self.locator.offset.into());
        (self.locator, outcome.map(|()| self.bytes))
    }
}

impl Tier {
    /// Returns whether a record is at hand. If not, it is on its way.
    pub fn fetch(&mut self, locator: Locator) -> bool {
        let segment = &mut self.segments[locator.segment()];
        if segment.unwritten(locator).is_some() {
            return true;
        }
        if let Some(fetch) = self.fetches.get(&locator) {
            return matches!(fetch, Fetch::Finished { .. });
        }
        let started = Instant::now();
        let mut bytes = vec![0; locator.len()];
        let attempt = (segment.file.written()).try_read_at(&mut bytes, locator.offset.into());
        if attempt == Attempt::Done {
            self.keep_fetched(locator, Ok(bytes), started);
            return true;
        }
        segment.jobs += 1;
        let file = Arc::clone(&segment.file);
        self.fetches.insert(locator, Fetch::UnderWay(started));
        self.started_reads.push(Read {
            file,
            locator,
            bytes,
        });
        if attempt == Attempt::Refused || self.started_reads.len() == READS_PER_JOB {
            self.hand_over_reads();
        }
        false
    }

    /// Has a helper thread finish the fetches that the kernel has started. The disk already works on
    /// them all, so one thread can wait for several, which spares a switch of threads for each.
    /// The loop must call this before it sleeps.
    pub fn hand_over_reads(&mut self) {
        if !self.started_reads.is_empty() {
            let reads = mem::take(&mut self.started_reads);
            (self.helpers).read(move || Done::Reads(reads.into_iter().map(Read::finish).collect()));
        }
    }

    pub fn is_being_fetched(&self, locator: Locator) -> bool {
        matches!(self.fetches.get(&locator), Some(Fetch::UnderWay(_)))
    }

    pub(super) fn finish_read(&mut self, locator: Locator, outcome: io::Result<Vec<u8>>) {
        self.segments[locator.segment()].jobs -= 1;
        if let Some(&Fetch::UnderWay(started)) = self.fetches.get(&locator) {
            self.keep_fetched(locator, outcome, started);
        }
    }

    fn keep_fetched(&mut self, locator: Locator, outcome: io::Result<Vec<u8>>, started: Instant) {
        self.count_read(started);
        let fetch = Fetch::Finished {
            outcome: outcome.map_err(ReadError::from),
            is_old: false,
        };
        self.fetches.insert(locator, fetch);
    }

    /// Shows `read` the body of a record.
    pub fn read<T>(&self, locator: Locator, read: impl FnOnce(&[u8]) -> T) -> Result<T, ReadError> {
        let outcome = self.stored_bytes(locator).and_then(|bytes| {
            let body = record::unpack(&bytes).ok_or(ReadError::Checksum)?;
            Ok(read(&body))
        });
        outcome.inspect_err(|_| self.count(|stats| stats.read_errors += 1))
    }

    pub(super) fn stored_bytes(&self, locator: Locator) -> Result<Cow<'_, [u8]>, ReadError> {
        let segment = &self.segments[locator.segment()];
        if let Some(bytes) = segment.unwritten(locator) {
            return Ok(bytes.into());
        }
        if let Some(Fetch::Finished { outcome, .. }) = self.fetches.get(&locator) {
            return outcome.as_deref().map(Cow::Borrowed).map_err(Clone::clone);
        }
        let started = Instant::now();
        let mut bytes = vec![0; locator.len()];
        let file = segment.file.written();
        if file.try_read_at(&mut bytes, locator.offset.into()) != Attempt::Done {
            self.count(|stats| stats.reads_in_place += 1);
            file.read_at(&mut bytes, locator.offset.into())?;
        }
        self.count_read(started);
        Ok(bytes.into())
    }

    /// Frees a fetched record that has been used.
    pub fn drop_fetched(&mut self, locator: Locator) {
        if let Some(Fetch::Finished { .. }) = self.fetches.get(&locator) {
            self.fetches.remove(&locator);
        }
    }

    pub(super) fn drop_unclaimed_fetches(&mut self) {
        const KEPT_CAPACITY: usize = 1024;
        self.fetches.retain(|_, fetch| match fetch {
            Fetch::UnderWay(_) => true,
            Fetch::Finished { is_old, .. } => !mem::replace(is_old, true),
        });
        self.fetches.shrink_to(KEPT_CAPACITY);
    }

    fn count_read(&self, started: Instant) {
        self.count(|stats| {
            stats.reads += 1;
            stats.read_time += started.elapsed();
        });
    }
}
