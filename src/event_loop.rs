//! A thin layer over `mio` that waits for file events and time events. The caller decides what to
//! do about them.
//!
//! File events are edge-triggered: one comes when a descriptor becomes ready, and no other until
//! it has been drained and is ready again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

const EVENTS_PER_TURN: usize = 1024;

#[derive(Clone, Copy)]
pub struct FileEvent {
    pub token: usize,
    pub readable: bool,
    pub writable: bool,
    /// The peer has sent its last byte or the descriptor has failed, and no event will follow.
    pub closed: bool,
}

/// An event loop whose time events are values of `T`.
pub struct EventLoop<T> {
    poll: Poll,
    events: Events,
    timers: BinaryHeap<Reverse<(Instant, T)>>,
}

impl<T: Ord> EventLoop<T> {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            poll: Poll::new()?,
            events: Events::with_capacity(EVENTS_PER_TURN),
            timers: BinaryHeap::new(),
        })
    }

    /// Starts reporting when `file` is readable.
    pub fn watch(&self, file: &impl AsRawFd, token: usize) -> io::Result<()> {
        self.poll.registry().register(
            &mut SourceFd(&file.as_raw_fd()),
            Token(token),
            Interest::READABLE,
        )
    }

    /// Starts or stops also reporting when a watched file is writable.
    pub fn watch_writable(
        &self,
        file: &impl AsRawFd,
        token: usize,
        wanted: bool,
    ) -> io::Result<()> {
        let interest = if wanted {
            Interest::READABLE | Interest::WRITABLE
        } else {
            Interest::READABLE
        };
        self.poll
            .registry()
            .reregister(&mut SourceFd(&file.as_raw_fd()), Token(token), interest)
    }

    /// Stops watching a file. Closing it is not enough, since epoll keeps reporting it while a
    /// forked child has it open.
    pub fn forget(&self, file: &impl AsRawFd) {
        _ = self
            .poll
            .registry()
            .deregister(&mut SourceFd(&file.as_raw_fd()));
    }

    /// Lets another thread or a signal handler end a wait, with a file event for `token`.
    pub fn waker(&self, token: usize) -> io::Result<Waker> {
        Waker::new(self.poll.registry(), Token(token))
    }

    pub fn schedule(&mut self, at: Instant, timer: T) {
        self.timers.push(Reverse((at, timer)));
    }

    /// Sleeps until a file is ready, a timer is due or `limit` has passed, and appends the file
    /// events to `ready`.
    pub fn wait(
        &mut self,
        now: Instant,
        limit: Option<Duration>,
        ready: &mut Vec<FileEvent>,
    ) -> io::Result<()> {
        let until_timer = self
            .timers
            .peek()
            .map(|Reverse((at, _))| at.saturating_duration_since(now));
        let timeout = limit.into_iter().chain(until_timer).min();
        match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            other => other?,
        }
        ready.extend(self.events.iter().map(|event| {
            let closed = event.is_read_closed() || event.is_error();
            let readable = closed || event.is_readable();
            let writable = closed || event.is_writable();
            FileEvent {
                token: event.token().0,
                readable,
                writable,
                closed,
            }
        }));
        Ok(())
    }

    /// Takes the earliest time event that is due.
    pub fn due(&mut self, now: Instant) -> Option<T> {
        self.timers.peek().filter(|Reverse((at, _))| *at <= now)?;
        self.timers.pop().map(|Reverse((_, timer))| timer)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn timers_come_in_order_and_only_when_due() {
        let mut events = EventLoop::new().unwrap();
        let start = Instant::now();
        for (seconds, name) in [(2, "second"), (9, "later"), (1, "first")] {
            events.schedule(start + Duration::from_secs(seconds), name);
        }
        let due: Vec<_> =
            std::iter::from_fn(|| events.due(start + Duration::from_secs(5))).collect();
        assert_eq!(due, ["first", "second"]);
    }

    #[test]
    fn a_close_is_reported_with_the_last_bytes() {
        let mut events = EventLoop::<()>::new().unwrap();
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        events.watch(&ours, 7).unwrap();
        theirs.write_all(b"bye").unwrap();
        theirs.shutdown(std::net::Shutdown::Write).unwrap();
        let mut ready = Vec::new();
        events.wait(Instant::now(), None, &mut ready).unwrap();
        assert!(matches!(
            ready[..],
            [FileEvent {
                token: 7,
                readable: true,
                closed: true,
                ..
            }]
        ));
    }
}
