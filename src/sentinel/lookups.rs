//! Looks up host names for Sentinel, on a helper thread.

use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex};

use super::Sentinel;
use crate::os::worker::Worker;

type Answer = (String, Option<IpAddr>);

/// Resolves `host`, blocking. The lowest address is taken, IPv4 before IPv6, so that every Sentinel
/// settles on the same one.
pub fn look_up(host: &str) -> Option<IpAddr> {
    (host, 0)
        .to_socket_addrs()
        .ok()?
        .map(|address| address.ip())
        .min()
}

pub struct Lookups {
    /// Queued lookups hold this weakly and are skipped once it is dropped, so shutdown does not
    /// wait for them.
    answers: Arc<Mutex<Vec<Answer>>>,
    worker: Worker,
}

impl Default for Lookups {
    fn default() -> Self {
        Self {
            answers: Arc::default(),
            worker: Worker::new("resolver"),
        }
    }
}

impl Lookups {
    /// Starts the lookups that are wanted, and hands over the answers that have come.
    pub fn exchange(&mut self, machine: &mut Sentinel) {
        for host in machine.take_wanted_names() {
            let answers = Arc::downgrade(&self.answers);
            self.worker.run(move || {
                let ip = (answers.strong_count() > 0)
                    .then(|| look_up(&host))
                    .flatten();
                if let Some(Ok(mut answers)) = answers.upgrade().as_deref().map(Mutex::lock) {
                    answers.push((host, ip));
                }
            });
        }
        if let Ok(mut answers) = self.answers.lock() {
            for (host, ip) in answers.drain(..) {
                machine.learn_name(&host, ip);
            }
        }
    }
}
