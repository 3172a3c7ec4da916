//! A watched server: a master, a replica or another Sentinel.

use super::Millis;
use super::address::Address;
use super::election::Opinion;
use super::failover::Repointing;
use super::link::{Ask, Link};
use super::report::{Report, Role};

pub(super) struct Node {
    pub address: Address,
    /// A Sentinel's id, or the run id that a server last reported.
    pub id: String,
    pub commands: Link,
    /// Subscribed to the hello channel. A Sentinel has none.
    pub hellos: Link,
    pub pulse: Pulse,
    pub sent: Sent,
    pub report: Report,
    /// The last INFO as it came, and when.
    pub info: Option<(Millis, Vec<u8>)>,
    pub role_since: Millis,
    /// When its role or its master last changed, or we told it to change them.
    pub unsettled_at: Millis,
    pub repointing: Option<Repointing>,
    pub opinion: Opinion,
    pub greeted_at: Millis,
}

/// How it answers PING.
#[derive(Default)]
pub(super) struct Pulse {
    /// When the oldest PING that has had no good answer was sent.
    pub waiting_since: Option<Millis>,
    pub answered_at: Millis,
    pub answered_well_at: Millis,
    pub down_since: Option<Millis>,
    /// The last time at which it was held to be down.
    pub was_down_at: Option<Millis>,
    /// A master that has restarted, and has not said PONG since.
    pub rebooted_at: Option<Millis>,
    pub was_told_to_kill_script: bool,
}

/// When each kind of routine request last went out. `None` makes it due.
#[derive(Default)]
pub(super) struct Sent {
    pub ping: Option<Millis>,
    pub info: Option<Millis>,
    pub hello: Option<Millis>,
    pub question: Option<Millis>,
}

impl Node {
    pub fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            address,
            id: String::new(),
            commands: Link::default(),
            hellos: Link::default(),
            pulse: Pulse {
                waiting_since: Some(now),
                answered_at: now,
                answered_well_at: now,
                ..Pulse::default()
            },
            sent: Sent::default(),
            report: Report::blank(role),
            info: None,
            role_since: now,
            unsettled_at: now,
            repointing: None,
            opinion: Opinion::default(),
            greeted_at: now,
        }
    }

    pub fn peer(address: Address, id: &str, now: Millis) -> Self {
        Self {
            id: id.into(),
            ..Self::new(address, Role::Master, now)
        }
    }

    pub fn is_down(&self) -> bool {
        self.pulse.down_since.is_some()
    }

    pub fn is_subscribed(&self) -> bool {
        self.hellos.is_up() && !self.hellos.awaits(Ask::Subscription)
    }

    pub fn reported_at(&self) -> Option<Millis> {
        self.info.as_ref().map(|(at, _)| *at)
    }

    pub fn hurry_report(&mut self) {
        self.sent.info = None;
    }

    /// For how long it has failed to answer.
    pub fn silence(&self, now: Millis) -> Millis {
        let unreachable_since = (!self.commands.is_up()).then_some(self.pulse.answered_well_at);
        self.pulse
            .waiting_since
            .or(unreachable_since)
            .map_or(0, |since| now - since)
    }

    /// Has it dialled again at once, as after a change of credentials.
    pub fn reconnect(&mut self) {
        (self.commands, self.hellos) = Default::default();
    }
}
