//! A monitored instance: a master, a replica or another Sentinel.

use super::Millis;
use super::address::Address;
use super::election::Opinion;
use super::failover::Reconfiguring;
use super::link::{Link, RequestKind};
use super::report::{Report, Role};

pub(super) struct Node {
    pub address: Address,
    /// A Sentinel's id, or the run id that a server last reported.
    pub id: String,
    /// The connection for commands.
    pub commands: Link,
    /// The connection that is subscribed to the hello channel. It is never opened to another
    /// Sentinel.
    pub hellos: Link,
    pub pings: PingState,
    pub sent: Sent,
    pub report: Report,
    /// When the last INFO reply arrived, and its text.
    pub info: Option<(Millis, Vec<u8>)>,
    pub role_since: Millis,
    /// When the server's role or master last changed, or we last told it to change them.
    pub config_changed_at: Millis,
    /// During a failover, this replica's progress in switching to the new master.
    pub reconfiguring: Option<Reconfiguring>,
    /// For a Sentinel, its last answer about the master.
    pub opinion: Opinion,
    /// For a Sentinel, when its last hello message arrived.
    pub last_hello_at: Millis,
}

/// How an instance has been answering PING.
#[derive(Default)]
pub(super) struct PingState {
    /// When the oldest PING that has had no good answer was sent.
    pub waiting_since: Option<Millis>,
    pub replied_at: Millis,
    /// When it last replied PONG, LOADING or MASTERDOWN, all of which show that it is alive.
    pub valid_reply_at: Millis,
    /// Since when the instance has been subjectively down (SDOWN).
    pub sdown_since: Option<Millis>,
    /// The last tick at which the instance was SDOWN.
    pub was_down_at: Option<Millis>,
    /// When a master was seen to have restarted, if it has not replied PONG since.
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
            pings: PingState {
                waiting_since: Some(now),
                replied_at: now,
                valid_reply_at: now,
                ..PingState::default()
            },
            sent: Sent::default(),
            report: Report::blank(role),
            info: None,
            role_since: now,
            config_changed_at: now,
            reconfiguring: None,
            opinion: Opinion::default(),
            last_hello_at: now,
        }
    }

    pub fn peer(address: Address, id: &str, now: Millis) -> Self {
        Self {
            id: id.into(),
            ..Self::new(address, Role::Master, now)
        }
    }

    pub fn is_down(&self) -> bool {
        self.pings.sdown_since.is_some()
    }

    pub fn is_subscribed(&self) -> bool {
        self.hellos.is_up() && !self.hellos.awaits(RequestKind::Subscription)
    }

    pub fn reported_at(&self) -> Option<Millis> {
        self.info.as_ref().map(|(at, _)| *at)
    }

    /// Makes an INFO request due at the next tick.
    pub fn request_info_soon(&mut self) {
        self.sent.info = None;
    }

    /// How long the instance has gone without a valid reply to a PING, or without a connection.
    pub fn silence(&self, now: Millis) -> Millis {
        let unreachable_since = (!self.commands.is_up()).then_some(self.pings.valid_reply_at);
        self.pings
            .waiting_since
            .or(unreachable_since)
            .map_or(0, |since| now - since)
    }

    /// Drops both connections so that the next tick dials again, as a change of credentials
    /// requires.
    pub fn reconnect(&mut self) {
        self.commands = Link::default();
        self.hellos = Link::default();
    }
}
