//! The threads that wait for the disk, so that the loop need not.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};

use super::Locator;
use crate::os::worker::Worker;

/// A thread starts only when all before it are busy.
const READERS: usize = 16;

/// Makes the loop take a turn.
pub type Waker = Arc<dyn Fn() + Send + Sync>;

/// The outcome of a job.
pub enum Done {
    Reads(Vec<(Locator, io::Result<Vec<u8>>)>),
    /// The locator is that of a whole chunk.
    Write(Locator, io::Result<()>),
}

struct Reader {
    worker: Worker,
    queued: Arc<AtomicUsize>,
}

pub struct Helpers {
    readers: Vec<Reader>,
    writer: Worker,
    sender: Sender<Done>,
    receiver: Receiver<Done>,
    /// How many outcomes have yet to be taken.
    outstanding: usize,
    pub waker: Option<Waker>,
}

impl Default for Helpers {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel();
        let reader = |_| Reader {
            worker: Worker::new("tier-reader"),
            queued: Arc::default(),
        };
        Self {
            readers: (0..READERS).map(reader).collect(),
            writer: Worker::new("tier-writer"),
            sender,
            receiver,
            outstanding: 0,
            waker: None,
        }
    }
}

impl Helpers {
    pub fn read(&mut self, job: impl FnOnce() -> Done + Send + 'static) {
        let report = self.expect_outcome();
        let reader = (self.readers.iter_mut()).min_by_key(|reader| reader.queued.load(Relaxed));
        let reader = reader.expect("there are readers");
        let queued = Arc::clone(&reader.queued);
        queued.fetch_add(1, Relaxed);
        reader.worker.run(move || {
            let done = job();
            queued.fetch_sub(1, Relaxed);
            report(done);
        });
    }

    pub fn write(&mut self, job: impl FnOnce() -> Done + Send + 'static) {
        let report = self.expect_outcome();
        self.writer.run(move || report(job()));
    }

    /// Runs a job that has no outcome, after the writes that are queued.
    pub fn tidy(&mut self, job: impl FnOnce() + Send + 'static) {
        self.writer.run(job);
    }

    /// Returns what a thread calls with the outcome of its job.
    fn expect_outcome(&mut self) -> impl FnOnce(Done) + use<> {
        self.outstanding += 1;
        let (sender, waker) = (self.sender.clone(), self.waker.clone());
        move |done| {
            _ = sender.send(done);
            if let Some(wake) = waker {
                wake();
            }
        }
    }

    #[inline]
    pub fn take_done(&mut self) -> Option<Done> {
        let remaining = self.outstanding.checked_sub(1)?;
        let done = self.receiver.try_recv().ok()?;
        self.outstanding = remaining;
        Some(done)
    }

    /// Waits for the next outcome. Returns `None` at once if no job is under way.
    pub fn await_done(&mut self) -> Option<Done> {
        self.outstanding = self.outstanding.checked_sub(1)?;
        self.receiver.recv().ok()
    }
}
