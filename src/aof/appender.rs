//! Appending batches of commands to the AOF's newest increment, and fsyncing them.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};

use super::{TIMESTAMP, append_checksum};
use crate::config::Persistence;
use crate::os::disk::File;
use crate::os::worker::Worker;

/// After a write, the buffer gives back any capacity beyond this.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

/// The increment that is open for appending. Commands pass through three stages: buffered by
/// [`add`](Self::add), written to the file, and fsynced.
pub struct Appender {
    file: Arc<dyn File>,
    written_len: u64,
    /// How much of the file is known to be fsynced.
    synced_len: u64,
    /// The fsync in progress on the helper thread, and the length of file that it covers.
    syncing: Option<(Receiver<io::Result<()>>, u64)>,
    /// The file's length at the last write under `appendfsync no`, which leaves syncing to the
    /// kernel.
    entrusted_len: u64,
    unwritten: Vec<u8>,
    last_timestamp: i64,
    /// Whether the previous batch ended with a checksum line.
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

    /// Whether everything that was added has been written and fsynced.
    pub fn is_clean(&self) -> bool {
        self.unwritten.is_empty() && self.synced_len == self.written_len
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    /// Buffers a batch of whole commands, with the timestamp and checksum lines that the settings
    /// ask for. A long batch is taken out of `commands` instead of being copied.
    pub fn add(&mut self, commands: &mut Vec<u8>, unix_seconds: i64, settings: &Persistence) {
        let bytes = &mut self.unwritten;
        if settings.aof_checksum && !self.in_checksummed_run {
            // An empty checksum tells the reader where the checksummed bytes begin.
            append_checksum(bytes, bytes.len());
        }
        self.in_checksummed_run = settings.aof_checksum;
        let start = bytes.len();
        if settings.aof_timestamp_enabled && unix_seconds > self.last_timestamp {
            self.last_timestamp = unix_seconds;
            _ = write!(bytes, "{TIMESTAMP}{unix_seconds}\r\n");
        }
        if commands.len() > KEPT_BUFFER_BYTES.max(bytes.len()) {
            const CHECKSUM_LINE_BYTES: usize = 64;
            commands.reserve_exact(bytes.len() + CHECKSUM_LINE_BYTES);
            commands.splice(..0, bytes.drain(..));
            std::mem::swap(bytes, commands);
        } else {
            bytes.extend_from_slice(commands);
        }
        if settings.aof_checksum {
            append_checksum(bytes, start);
        }
    }

    /// Writes the buffer to the file. After a failure, a partial write is truncated away so that
    /// the file ends with a whole batch, and the buffer is kept for a retry. If the truncation
    /// fails too, the retry continues after the bytes that were written.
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
        let stays_in_file = match outcome {
            Ok(()) => true,
            Err(_) => count > 0 && self.file.truncate(self.written_len).is_err(),
        };
        if stays_in_file {
            self.written_len += count as u64;
            self.unwritten.drain(..count);
            self.unwritten.shrink_to(KEPT_BUFFER_BYTES);
        }
        outcome
    }

    /// Fsyncs everything that has been written, blocking until that is done.
    pub fn sync(&mut self) -> io::Result<()> {
        // The kernel reports an error to only one of two overlapping fsyncs, so the background
        // one's result must be collected first.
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

    /// Starts an fsync on `worker`, unless one is running or there is nothing to sync.
    pub fn start_sync(&mut self, worker: &mut Worker) {
        if self.syncing.is_none() && self.synced_len < self.written_len {
            let file = Arc::clone(&self.file);
            let (sender, outcome) = mpsc::channel();
            worker.run(move || _ = sender.send(file.sync()));
            self.syncing = Some((outcome, self.written_len));
        }
    }

    /// Collects the result of the background fsync, if it has finished.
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

    /// Notes that what has been written so far was written under `appendfsync no`.
    pub fn entrust_to_kernel(&mut self) {
        self.entrusted_len = self.written_len;
    }

    /// Closes the file after a failed fsync. The unsynced tail may have holes, so it is cut off to
    /// keep the file loadable. What was written under `appendfsync no` is kept, because it may be
    /// hours of writes, most of which reached the disk long ago.
    pub fn abandon(self) {
        _ = self.file.truncate(self.synced_len.max(self.entrusted_len));
    }
}
