//! What the engine knows of one client.

use smallvec::SmallVec;

use super::access::Login;
use super::cluster::Asking;
use super::replication::Written;
use super::scripts::Debugging;
use super::table::CommandId;
use crate::config::{OutputLimit, OutputLimits};
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::resp::{Mark, Progress, Reply};

/// As in Redis, so little output is always allowed, whatever the limit.
pub(super) const MIN_OUTPUT_LIMIT_BYTES: usize = 16 * 1024;

/// A session's place among the open ones. It is reused after a close, which its `id` never is.
pub type Slot = usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Open,
    /// Its request waits for a key or for a pause to end, and so does the input behind it.
    Waiting,
    /// Reads no more, and closes when its replies are sent.
    Draining,
    /// Closes without sending the rest.
    Dropped,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Client,
    Monitor,
    /// The other end is this server's replica, or its master.
    Replica,
    Master,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// CLIENT REPLY SKIP is running, and the command after it is the one to go unanswered.
    SkipNext,
    Skipping,
    /// The connection carries a replication stream, which a reply would corrupt.
    Forbidden,
}

/// What a client has said about itself.
#[derive(Default)]
pub struct Labels {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
}

#[derive(Default)]
pub struct Activity {
    pub opened_at: Millis,
    pub active_at: Millis,
    pub last_command: Option<CommandId>,
    pub commands: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// The most replies that have waited at once.
    pub peak_output_bytes: usize,
    /// Input that is running, or is not yet a whole request.
    pub unparsed_bytes: usize,
}

/// A request that is run later, copied out of the input.
#[derive(Clone)]
pub struct Stored {
    pub id: CommandId,
    pub words: Vec<Vec<u8>>,
}

impl Stored {
    pub fn new(id: CommandId, words: &[&[u8]]) -> Self {
        Self {
            id,
            words: words.iter().map(|word| word.to_vec()).collect(),
        }
    }

    pub fn borrowed(&self) -> SmallVec<[&[u8]; 8]> {
        self.words.iter().map(Vec::as_slice).collect()
    }
}

#[derive(Default)]
pub struct Transaction {
    pub requests: Vec<Stored>,
    /// Their memory, which counts towards the limit on input.
    pub bytes: usize,
    /// A request was refused, so none will run.
    pub is_spoilt: bool,
}

impl Transaction {
    pub fn queue(&mut self, id: CommandId, words: &[&[u8]]) {
        self.bytes += size_of::<Stored>()
            + words
                .iter()
                .map(|word| size_of::<Vec<u8>>() + word.len())
                .sum::<usize>();
        self.requests.push(Stored::new(id, words));
    }
}

pub struct Session {
    pub id: u64,
    pub slot: Slot,
    pub descriptor: i32,
    pub endpoints: Endpoints,
    pub labels: Labels,
    pub activity: Activity,
    pub state: State,
    pub role: Role,
    pub login: Login,
    pub is_subscribed: bool,
    pub transaction: Option<Transaction>,
    pub debugging: Option<Box<Debugging>>,
    /// It has stopped waiting, and no read may come to run what it had already sent.
    pub has_unrun_input: bool,
    /// The last write left some of its replies behind.
    pub awaits_room: bool,
    /// How many of its flushes are still being freed. Until none is, nothing is sent.
    pub unfinished_flushes: u32,
    /// CLIENT NO-EVICT and NO-TOUCH.
    pub is_spared: bool,
    pub leaves_no_trace: bool,
    /// ASKING and READONLY.
    pub asking: Asking,
    pub accepts_replica: bool,
    /// Its part of the sum that `maxmemory-clients` limits.
    pub counted_bytes: usize,
    pub written: Written,
    pub db: usize,
    pub progress: Progress,
    pub reply: Reply,
    pub reply_mode: ReplyMode,
    over_soft_limit_since: Option<Millis>,
}

impl Session {
    pub(super) fn new(
        id: u64,
        slot: Slot,
        descriptor: i32,
        endpoints: Endpoints,
        now: Millis,
    ) -> Self {
        Self {
            id,
            slot,
            descriptor,
            endpoints,
            labels: Labels::default(),
            activity: Activity {
                opened_at: now,
                active_at: now,
                ..Activity::default()
            },
            state: State::Open,
            role: Role::Client,
            login: Login::EXEMPT,
            is_subscribed: false,
            transaction: None,
            debugging: None,
            has_unrun_input: false,
            awaits_room: false,
            unfinished_flushes: 0,
            is_spared: false,
            leaves_no_trace: false,
            asking: Asking::No,
            accepts_replica: false,
            counted_bytes: 0,
            written: Written::default(),
            db: 0,
            progress: Progress::default(),
            reply: Reply::default(),
            reply_mode: ReplyMode::On,
            over_soft_limit_since: None,
        }
    }

    /// One that no connection has, to replay commands in.
    pub(super) fn detached(now: Millis) -> Self {
        Self::new(0, Slot::MAX, -1, Endpoints::Unix("".into()), now)
    }

    #[inline]
    pub(super) fn is_detached(&self) -> bool {
        self.slot == Slot::MAX
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::Waiting)
    }

    /// Takes back the reply that starts at `mark` if it is unwanted. A skip lasts while its request waits.
    #[inline(always)]
    pub(super) fn apply_reply_mode(&mut self, mark: Mark) {
        if self.reply_mode != ReplyMode::On {
            self.reply.truncate(mark);
            self.reply_mode = match self.reply_mode {
                ReplyMode::SkipNext => ReplyMode::Skipping,
                ReplyMode::Skipping if self.state != State::Waiting => ReplyMode::On,
                mode => mode,
            };
        }
    }

    #[inline]
    pub(super) fn output_limit(&self, limits: &OutputLimits) -> OutputLimit {
        match self.role {
            // What a replica has yet to get is mostly in the backlog, and is counted there.
            Role::Replica => OutputLimit::default(),
            _ if self.is_subscribed => limits.pubsub,
            _ => limits.normal,
        }
    }

    /// Bounds the reply to one request, and gives the limit that must be checked once it is written.
    #[inline(always)]
    pub(super) fn cap_output(&mut self, limits: &OutputLimits) -> OutputLimit {
        let limit = self.output_limit(limits);
        if limit.hard_bytes != 0 {
            self.reply
                .set_ceiling(Some(limit.hard_bytes.max(MIN_OUTPUT_LIMIT_BYTES)));
        }
        limit
    }

    /// Whether more replies are waiting than `limit` allows, at once or for too long.
    #[inline]
    pub(super) fn exceeds(&mut self, limit: OutputLimit, now: Millis) -> bool {
        self.exceeds_with(self.reply.len(), limit, now)
    }

    #[inline]
    pub(super) fn exceeds_with(
        &mut self,
        waiting_bytes: usize,
        limit: OutputLimit,
        now: Millis,
    ) -> bool {
        let reaches = |bytes| bytes != 0 && waiting_bytes >= MIN_OUTPUT_LIMIT_BYTES.max(bytes);
        if reaches(limit.hard_bytes) {
            return true;
        }
        self.over_soft_limit_since =
            reaches(limit.soft_bytes).then(|| self.over_soft_limit_since.unwrap_or(now));
        self.over_soft_limit_since
            .is_some_and(|since| (now - since).max(0) as u64 / 1000 > limit.soft_seconds)
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.activity.unparsed_bytes
            + self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
            // A buffer from the pool may have room that another session made.
            + self.reply.heap_bytes().min(2 * self.reply.len())
    }
}
