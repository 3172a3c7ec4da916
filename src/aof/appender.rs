//! Adds batches of commands to the newest increment, and syncs them.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};

use super::{TIMESTAMP, seal};
use crate::config::Persistence;
use crate::os::disk::File;
use crate::os::worker::Worker;

const KEPT_BUFFER_BYTES: usize = 1 << 20;

pub struct Appender {
    file: Arc<dyn File>,
    written_len: u64,
    /// How much is known to be on the disk.
    synced_len: u64,
    /// A sync on the helper thread, and how much it covers.
    syncing: Option<(Receiver<io::Result<()>>, u64)>,
    /// How much was written under a policy that leaves syncing to the kernel.
    entrusted_len: u64,
    unwritten: Vec<u8>,
    last_timestamp: i64,
    in_checksummed_run: bool,
}

impl Appender {
    /// `file` already holds `len` bytes.
    pub fn new(file: Arc<dyn File>, len: u64) -> Self {
        let unwritten = Vec::new();
        Self {
            file,
            written_len: len,
            synced_len: len,
            syncing: None,
            entrusted_len: 0,
            unwritten,
            last_timestamp: 0,
            in_checksummed_run: false,
        }
    }

    pub fn written_len(&self) -> u64 {
        self.written_len
    }

    pub fn unwritten_len(&self) -> usize {
        self.unwritten.len()
    }

    /// Whether all that was added is on the disk.
    pub fn is_clean(&self) -> bool {
        self.unwritten.is_empty() && self.synced_len == self.written_len
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    /// Takes whole commands, to be written next.
    pub fn add(&mut self, commands: &[u8], unix_seconds: i64, settings: &Persistence) {
        let bytes = &mut self.unwritten;
        if !std::mem::replace(&mut self.in_checksummed_run, settings.aof_checksum)
            && settings.aof_checksum
        {
            seal(bytes, bytes.len());
        }
        let start = bytes.len();
        if settings.aof_timestamp_enabled && unix_seconds > self.last_timestamp {
            self.last_timestamp = unix_seconds;
            _ = write!(bytes, "{TIMESTAMP}{unix_seconds}\r\n");
        }
        bytes.extend_from_slice(commands);
        if settings.aof_checksum {
            seal(bytes, start);
        }
    }

    /// After a failure the bytes are kept for another try, and the file ends with a whole batch if it can.
    pub fn write(&mut self) -> io::Result<()> {
        let mut count = 0;
        let mut outcome = Ok(());
        while count < self.unwritten.len() && outcome.is_ok() {
            match self.file.write(&self.unwritten[count..]) {
                Ok(0) => outcome = Err(ErrorKind::WriteZero.into()),
                Ok(more) => count += more,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => outcome = Err(error),
            }
        }
        if outcome.is_ok() || count > 0 && self.file.truncate(self.written_len).is_err() {
            self.written_len += count as u64;
            self.unwritten.drain(..count);
            self.unwritten.shrink_to(KEPT_BUFFER_BYTES);
        }
        outcome
    }

    pub fn sync(&mut self) -> io::Result<()> {
        // A failure is reported to only one of two syncs that overlap, so the first is heard out.
        if let Some((outcome, len)) = self.syncing.take() {
            outcome.recv().map_err(io::Error::other)??;
            self.synced_len = len;
        }
        if self.synced_len < self.written_len {
            self.file.sync()?;
            self.synced_len = self.written_len;
        }
        Ok(())
    }

    /// Does nothing if all is synced, or a sync is under way.
    pub fn start_sync(&mut self, worker: &mut Worker) {
        if self.syncing.is_none() && self.synced_len < self.written_len {
            let file = Arc::clone(&self.file);
            let (sender, outcome) = mpsc::channel();
            worker.run(move || _ = sender.send(file.sync()));
            self.syncing = Some((outcome, self.written_len));
        }
    }

    /// Takes note of a started sync that has ended, and fails if it did.
    pub fn poll_sync(&mut self) -> io::Result<()> {
        let Some((outcome, len)) = self.syncing.take() else {
            return Ok(());
        };
        match outcome.try_recv() {
            Err(TryRecvError::Empty) => self.syncing = Some((outcome, len)),
            ended => {
                ended.map_err(io::Error::other)??;
                self.synced_len = len;
            }
        }
        Ok(())
    }

    /// Notes that no sync is due for what has been written.
    pub fn entrust_to_kernel(&mut self) {
        self.entrusted_len = self.written_len;
    }

    /// Cuts off what a failed sync may have left as holes, so that the file still loads. What was entrusted to the
    /// kernel stays, since it may be hours of writes, and most of it reached the disk long ago.
    pub fn abandon(self) {
        _ = self.file.truncate(self.synced_len.max(self.entrusted_len));
    }
}
