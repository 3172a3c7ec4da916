//! A helper thread for jobs that would stall the event loop, such as an fsync or freeing a big
//! value.

use std::sync::OnceLock;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use super::fork::is_in_child;
use super::memory::Account;

type Job = Box<dyn FnOnce() + Send>;

static PREPARE: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// Makes every worker thread in the process call `prepare` when it starts. This is process-wide
/// state, so only the binary may set it, never an embedded server.
pub fn prepare_threads_with(prepare: impl Fn() + Send + Sync + 'static) {
    PREPARE.get_or_init(|| Box::new(prepare));
}

/// A background thread that runs jobs in order. The thread starts with the first job, and dropping
/// the worker waits for all jobs to finish.
pub struct Worker {
    name: &'static str,
    running: Option<(Sender<Job>, JoinHandle<()>)>,
}

impl Worker {
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            running: None,
        }
    }

    /// Queues a job. If no thread can be started, or this is a forked child, which has no worker
    /// thread, the job runs at once on the calling thread.
    pub fn run(&mut self, job: impl FnOnce() + Send + 'static) {
        if is_in_child() {
            return job();
        }
        if self.running.is_none() {
            let (sender, jobs) = mpsc::channel::<Job>();
            let thread = thread::Builder::new().name(self.name.into());
            let mut account = Account::of_this_thread();
            let work = move || {
                if let Some(prepare) = PREPARE.get() {
                    prepare();
                }
                for job in jobs {
                    job();
                    account.settle();
                }
            };
            self.running = thread.spawn(work).ok().map(|thread| (sender, thread));
        }
        match &self.running {
            Some((sender, _)) => sender
                .send(Box::new(job))
                .unwrap_or_else(|unsent| unsent.0()),
            None => job(),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.running.take() {
            drop(sender);
            // A job that panicked has already been reported by the panic hook.
            _ = thread.join();
        }
    }
}
