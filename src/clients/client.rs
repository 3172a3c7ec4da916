//! What the server knows of one client, apart from its socket.

use super::ShardCall;
use super::{ClientHandle, ClientId, Fieldsets};
use crate::acl::Login;
use crate::command::{CommandId, OwnedRequest};
use crate::config::{OutputLimit, OutputLimits};
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::resp::{Mark, Progress, Reply};
use crate::store::{Address, Store};

/// As in Redis, this much waiting output is always allowed, whatever the limit.
pub(super) const MIN_OUTPUT_LIMIT_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Open,
    /// The client's request waits for a key, for replicas or for a pause to end. So does the input
    /// behind that request.
    Blocked,
    /// The client runs no more commands, and is closed once its replies are sent.
    Draining,
    /// The client is closed without being sent the rest of its replies.
    Dropped,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Normal,
    Monitor,
    /// The other end is a replica of this server.
    Replica,
    /// The other end is this server's master.
    Master,
    /// The other end is a node of this cluster, which has logged in to import slots or to scatter commands.
    Peer,
}

/// What CLIENT REPLY has chosen.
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

/// The state of ASKING, which counts for the next request or the next transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asking {
    No,
    Next,
    Now,
}

/// What a client has said about itself with CLIENT SETNAME and CLIENT SETINFO.
#[derive(Default)]
pub struct Labels {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
}

/// The batches in which requests were parsed, and how many requests they had in all.
#[derive(Clone, Copy, Default)]
pub struct Pipelines {
    pub count: u64,
    pub requests: u64,
}

impl Pipelines {
    #[inline]
    pub fn add(&mut self, requests: usize) {
        self.count += 1;
        self.requests += requests as u64;
    }
}

/// The figures that CLIENT LIST shows.
#[derive(Default)]
pub struct Activity {
    pub opened_at: Millis,
    pub active_at: Millis,
    pub last_command: Option<CommandId>,
    pub commands: u64,
    pub reads: u64,
    pub pipelines: Pipelines,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// The most output that has waited at once.
    pub peak_output_bytes: usize,
    /// Input that has arrived and has not run yet.
    pub unparsed_bytes: usize,
    /// The part of `unparsed_bytes` that arrived while the client was blocked, and that its
    /// connection has yet to hand to the engine.
    pub backlog_bytes: usize,
}

/// Where a client's last write is, which is what WAIT and WAITAOF wait for.
#[derive(Clone, Copy, Default)]
pub struct Written {
    /// The number of the batch in which the write reaches the AOF.
    pub batch: u64,
    /// The replication offset just after the write.
    pub offset: u64,
}

/// The requests that have been queued since MULTI.
#[derive(Default)]
pub struct Transaction {
    pub requests: Vec<OwnedRequest>,
    /// The memory that the requests hold, which counts towards `client-query-buffer-limit`.
    pub bytes: usize,
    /// A request was refused as it came, so EXEC will run none.
    pub is_aborted: bool,
    /// The database that the last queued SELECT moves to, which later requests are authorized for.
    pub db: Option<usize>,
}

impl Transaction {
    pub fn queue(&mut self, id: CommandId, words: &[&[u8]]) {
        let word_bytes = words.iter().map(|word| size_of::<Vec<u8>>() + word.len());
        self.bytes += size_of::<OwnedRequest>() + word_bytes.sum::<usize>();
        self.requests.push(OwnedRequest::new(id, words));
    }
}

/// Where SCRIPT DEBUG runs the client's next EVAL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DebugMode {
    /// In a forked child, so that the script's changes are thrown away.
    Forked,
    /// In the server itself, which treats the script as a slow one.
    Sync,
}

pub struct Debugging {
    pub mode: DebugMode,
    /// The EVAL that waits for the server to hand the connection to the debugger.
    pub request: Option<OwnedRequest>,
}

pub struct Client {
    pub id: ClientId,
    pub handle: ClientHandle,
    pub descriptor: i32,
    pub endpoints: Endpoints,
    pub labels: Labels,
    pub activity: Activity,
    pub state: State,
    pub role: Role,
    pub login: Login,
    pub is_subscribed: bool,
    pub transaction: Option<Transaction>,
    /// The request that is blocked on keys. It runs again whenever one of them is ready.
    pub blocked_request: Option<Box<OwnedRequest>>,
    /// For another node of the cluster, whom its next command runs for.
    pub shard_call: Option<Box<ShardCall>>,
    pub debugging: Option<Box<Debugging>>,
    pub fieldsets: Option<Box<Fieldsets>>,
    /// The client has just been unblocked and has more input, which no read event will announce.
    pub has_unrun_input: bool,
    /// The client is blocked only until the tier has read its values or made room for it.
    pub awaits_disk: bool,
    /// The client's requests must be answered at once, so they read cold values in place.
    pub cannot_wait: bool,
    /// The socket took only part of the last write.
    pub awaits_room: bool,
    /// How many of the client's flushes are still being freed. It is sent nothing until none is.
    pub unfinished_flushes: u32,
    pub no_evict: bool,
    pub no_touch: bool,
    pub asking: Asking,
    /// The client has sent READONLY, so a replica may answer its reads instead of redirecting it.
    pub accepts_replica: bool,
    /// The client has sent CLIENT CAPA REDIRECT, so a replica may send it to its master.
    pub follows_redirects: bool,
    /// The client is a tool that copies another server into this one. Under `import-mode`, it sees
    /// expired keys, as a master's stream does.
    pub is_import_source: bool,
    /// The client's share of the sum that `maxmemory-clients` limits, as it was last counted.
    pub counted_bytes: usize,
    pub written: Written,
    pub db: usize,
    /// How far the parser has come in a request that has not arrived whole.
    pub progress: Progress,
    pub reply: Reply,
    pub reply_mode: ReplyMode,
    over_soft_limit_since: Option<Millis>,
}

impl Client {
    pub(super) fn new(
        id: ClientId,
        handle: ClientHandle,
        descriptor: i32,
        endpoints: Endpoints,
        now: Millis,
    ) -> Self {
        Self {
            id,
            handle,
            descriptor,
            endpoints,
            labels: Labels::default(),
            activity: Activity {
                opened_at: now,
                active_at: now,
                ..Activity::default()
            },
            state: State::Open,
            role: Role::Normal,
            login: Login::EXEMPT,
            is_subscribed: false,
            transaction: None,
            blocked_request: None,
            shard_call: None,
            debugging: None,
            fieldsets: None,
            has_unrun_input: false,
            awaits_disk: false,
            cannot_wait: false,
            awaits_room: false,
            unfinished_flushes: 0,
            no_evict: false,
            no_touch: false,
            asking: Asking::No,
            accepts_replica: false,
            follows_redirects: false,
            is_import_source: false,
            counted_bytes: 0,
            written: Written::default(),
            db: 0,
            progress: Progress::default(),
            reply: Reply::default(),
            reply_mode: ReplyMode::On,
            over_soft_limit_since: None,
        }
    }

    /// A client that has no connection and is in no list, such as the one that replays the AOF.
    pub fn fake() -> Self {
        Self::new(0, ClientHandle::MAX, -1, Endpoints::Unix("".into()), 0)
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::Blocked)
    }

    #[inline]
    pub(super) fn address(&self) -> Address {
        Address {
            handle: self.handle,
            protocol: self.reply.protocol,
            is_subscribed: self.is_subscribed,
        }
    }

    /// Whether the client is exempt from the setting `timeout`, because it is waiting for something.
    pub fn may_be_idle(&self) -> bool {
        self.is_subscribed
            || self.state == State::Blocked
            || self.unfinished_flushes > 0
            || self.role != Role::Normal
    }

    /// Called after a request that was refused. If that came after MULTI, EXEC will fail.
    pub fn abort_transaction(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            transaction.is_aborted = true;
        }
    }

    /// The kind of debugger that the client's EVAL is waiting for, if it is.
    #[inline]
    pub fn awaited_debugger(&self) -> Option<DebugMode> {
        let debugging = self.debugging.as_ref()?;
        (debugging.request.is_some() && self.state == State::Blocked).then_some(debugging.mode)
    }

    /// Called before each request, so that ASKING lasts for just one request or transaction.
    #[inline]
    pub fn spend_asking(&mut self) {
        self.asking = match self.asking {
            Asking::Next => Asking::Now,
            Asking::Now if self.transaction.is_some() => Asking::Now,
            _ => Asking::No,
        };
    }

    /// Undoes [`spend_asking`](Self::spend_asking) for a request that will be admitted again later.
    pub fn refund_asking(&mut self) {
        if self.asking == Asking::Now {
            self.asking = Asking::Next;
        }
    }

    /// Takes back the reply that starts at `mark`, if CLIENT REPLY has turned it off. A skip lasts
    /// for as long as its request is blocked.
    #[inline(always)]
    pub fn apply_reply_mode(&mut self, mark: Mark) {
        if self.reply_mode != ReplyMode::On {
            self.reply.truncate(mark);
            self.reply_mode = match self.reply_mode {
                ReplyMode::SkipNext => ReplyMode::Skipping,
                ReplyMode::Skipping if self.state != State::Blocked => ReplyMode::On,
                mode => mode,
            };
        }
    }

    #[inline]
    pub fn output_limit(&self, limits: &OutputLimits) -> OutputLimit {
        match self.role {
            // Most of what a replica has yet to get is in the backlog, so replication applies its limit.
            // A slot migration applies the same one.
            Role::Replica | Role::Peer => OutputLimit::default(),
            _ if self.is_subscribed => limits.pubsub,
            _ => limits.normal,
        }
    }

    /// Stops the next reply from growing far past the client's hard limit, and returns the limit
    /// that must be checked once that reply is written.
    #[inline(always)]
    pub fn cap_output(&mut self, limits: &OutputLimits) -> OutputLimit {
        let limit = self.output_limit(limits);
        if limit.hard_bytes != 0 {
            let ceiling = limit.hard_bytes.max(MIN_OUTPUT_LIMIT_BYTES);
            self.reply.set_ceiling(Some(ceiling));
        }
        limit
    }

    /// Whether the waiting replies are past the hard limit, or have been past the soft one too long.
    #[inline]
    pub fn exceeds(&mut self, limit: OutputLimit, now: Millis) -> bool {
        self.exceeds_with(self.reply.len(), limit, now)
    }

    /// As [`exceeds`](Self::exceeds), for a client whose output is not all in its own buffer.
    #[inline]
    pub fn exceeds_with(&mut self, waiting_bytes: usize, limit: OutputLimit, now: Millis) -> bool {
        let reaches = |bytes| bytes != 0 && waiting_bytes >= MIN_OUTPUT_LIMIT_BYTES.max(bytes);
        if reaches(limit.hard_bytes) {
            return true;
        }
        if !reaches(limit.soft_bytes) {
            self.over_soft_limit_since = None;
            return false;
        }
        let since = *self.over_soft_limit_since.get_or_insert(now);
        (now - since).max(0) as u64 / 1000 > limit.soft_seconds
    }

    pub fn queued_bytes(&self) -> usize {
        let transaction = self.transaction.as_ref();
        transaction.map_or(0, |transaction| transaction.bytes)
    }

    /// All the memory that the client costs, with the names that `store` holds for it.
    pub fn memory_bytes(&self, store: &Store) -> usize {
        // A pooled buffer may be big because of its last user, which is not this client's fault.
        let output_bytes = self.reply.heap_bytes().min(2 * self.reply.len());
        size_of::<Self>()
            + self.activity.unparsed_bytes
            + self.queued_bytes()
            + self.fieldsets.as_ref().map_or(0, |it| it.memory_bytes())
            + output_bytes
            + store.bytes_held_for(self.handle, self.id)
    }
}
