//! A master's work for its replicas: making snapshots for full syncs, and feeding each replica from
//! its snapshot and then from the backlog.
//!
//! A replica's connection is topped up as it drains. So it holds only a few megabytes however far
//! behind the replica is, and all replicas share the one copy of the stream that is in the backlog.

use std::collections::HashMap;
use std::io::{self, PipeReader, Read};
use std::mem;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use super::replicas::Phase;
use super::{History, Id, MARK_LEN, Replica, Replication, remove_sync_file};
use crate::clients::{ClientHandle, Clients, State};
use crate::config::OutputLimit;
use crate::monitoring::Stats;
use crate::os::pipe;
use crate::persistence::{Dataset, Persistence, SnapshotKind};
use crate::store::Journal;

/// As much of the stream as one write to a socket can take.
const TOP_UP_BYTES: usize = 4 << 20;
/// Reading a snapshot takes time, so a turn sends less of one.
const SNAPSHOT_TURN_BYTES: usize = 1 << 20;
const CHECK_PERIOD: Duration = Duration::from_secs(1);
const CHILD_FAILED: &str = "SYNC failed. BGSAVE child returned an error";

/// A snapshot that comes straight from a child, for a diskless sync.
struct Pipe {
    reader: PipeReader,
    mark: String,
    /// The last bytes so far. Only a child that has succeeded ends its output with the mark.
    tail: Vec<u8>,
}

/// What is left to send of a snapshot file.
type UnsentFile = io::Take<Box<dyn Read + Send>>;

/// The bytes that have come from a replica and gone to it.
#[derive(Clone, Copy)]
struct Traffic {
    bytes_in: u64,
    bytes_out: u64,
}

/// The snapshots that are being made or sent, and the master's timers.
#[derive(Default)]
pub(super) struct FullSyncs {
    pipe: Option<Pipe>,
    files: HashMap<ClientHandle, UnsentFile>,
    /// A child is writing a snapshot file for replicas.
    is_writing_file: bool,
    /// A child that was forked for replicas has yet to be collected.
    has_child: bool,
    /// Some replica has more coming than its connection has been given.
    is_backed_up: bool,
    pinged_at: Duration,
    checked_at: Duration,
    /// When there was last a replica, which is what `repl-backlog-ttl` counts from.
    had_replica_at: Option<Duration>,
    /// Each replica's traffic at the last check.
    traffic: HashMap<ClientHandle, Traffic>,
}

impl FullSyncs {
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.pipe.is_none() && !self.is_writing_file && !self.has_child
    }

    /// No event tells of a child's exit, and waiting for the cron would add to every sync.
    pub fn until_child_is_polled(&self) -> Option<Duration> {
        (self.has_child && self.pipe.is_none()).then_some(Duration::from_millis(5))
    }

    pub fn restart_backlog_ttl(&mut self, now: Duration) {
        self.had_replica_at = Some(now);
    }
}

impl Replication {
    /// Whether a replica whose socket has taken some output could at once be given more.
    #[inline]
    pub fn has_more_for_replicas(&self) -> bool {
        self.full_syncs.is_backed_up
    }
}

/// The replication state, with what it is lent to serve replicas.
pub struct MasterSide<'a> {
    pub replication: &'a mut Replication,
    pub journal: &'a mut Journal,
    pub clients: &'a mut Clients,
    pub persistence: &'a mut Persistence,
    pub stats: &'a mut Stats,
    pub data: Dataset<'a>,
}

impl MasterSide<'_> {
    /// Takes one turn, after the turn's changes have gone into the backlog. While the server
    /// `is_stepping_down`, the offset must stand still, so replicas are not pinged.
    ///
    /// Returns the descriptor of a child's pipe that it has just opened. The loop must take a turn
    /// whenever that is readable.
    pub fn serve_replicas(&mut self, is_stepping_down: bool) -> Option<RawFd> {
        self.replication.full_syncs.is_backed_up = false;
        if self.replication.replicas.is_empty() {
            self.expire_backlog();
        } else {
            self.replication.full_syncs.had_replica_at = Some(self.replication.now);
            if !is_stepping_down {
                self.ping_if_due();
            }
            self.check_replicas_if_due();
        }
        self.collect_child();
        self.collect_file();
        let new_pipe = self.start_snapshot_if_due();
        self.drain_pipe();
        self.top_up_replicas();

        let replicas = self.replication.replicas.iter();
        let needed_after = replicas.filter_map(Replica::needs_after).min();
        let size = self.data.config.replication.repl_backlog_size;
        self.replication.history.trim(size, needed_after);
        new_pipe
    }

    /// With no replicas, lets the backlog go once `repl-backlog-ttl` has passed.
    fn expire_backlog(&mut self) {
        let now = self.replication.now;
        let syncs = &mut self.replication.full_syncs;
        syncs.pinged_at = now;
        syncs.files = HashMap::new();
        syncs.traffic = HashMap::new();
        let alone_for = now - *syncs.had_replica_at.get_or_insert(now);
        let ttl = self.data.config.replication.repl_backlog_ttl;
        if self.replication.wants_journal() && ttl != 0 && alone_for.as_secs() > ttl {
            self.replication.history.abandon();
            self.data.log.notice(format_args!(
                "Replication backlog freed after {ttl} seconds without connected replicas."
            ));
        }
    }

    fn ping_if_due(&mut self) {
        let now = self.replication.now;
        let period = self.data.config.replication.repl_ping_replica_period;
        if (now - self.replication.full_syncs.pinged_at).as_secs() >= period {
            self.replication.full_syncs.pinged_at = now;
            self.journal.replicas.add_alone(&[b"ping"]);
            self.replication.extend_history(self.journal);
        }
    }

    /// Once a second, sends keepalives to the replicas that wait, and drops those that have stalled.
    fn check_replicas_if_due(&mut self) {
        let now = self.replication.now;
        let replicas = &mut self.replication.replicas;
        let syncs = &mut self.replication.full_syncs;
        if now - syncs.checked_at < CHECK_PERIOD {
            return;
        }
        syncs.checked_at = now;
        (syncs.files).retain(|&handle, _| replicas.get(handle).is_some());
        let earlier_traffic = mem::take(&mut syncs.traffic);
        for replica in replicas.iter_mut() {
            let Some(client) = self.clients.peek(replica.handle) else {
                continue;
            };
            let traffic = Traffic {
                bytes_in: client.activity.bytes_in,
                bytes_out: client.activity.bytes_out,
            };
            syncs.traffic.insert(replica.handle, traffic);
            let earlier = earlier_traffic.get(&replica.handle);
            let has_sent = earlier.is_none_or(|it| it.bytes_in != traffic.bytes_in);
            let has_taken = earlier.is_none_or(|it| it.bytes_out != traffic.bytes_out);
            // Until its first acknowledgement a replica is loading, and sends only empty lines.
            let is_loading = has_sent && replica.acked_offset.is_none();
            let is_active = match replica.phase {
                Phase::AwaitingFork | Phase::AwaitingFile => {
                    replica.outbox.push(b'\n');
                    false
                }
                Phase::Piping | Phase::SendingFile => has_taken || client.reply.len() == 0,
                Phase::AwaitingAck => is_loading || has_taken,
                Phase::Streaming => is_loading,
            };
            if is_active {
                replica.active_at = now;
            }
            if let Some(part) = replica.timed_out(now, &self.data.config.replication) {
                self.data.log.warning(format_args!(
                    "Disconnecting timedout replica ({part}): {}",
                    replica.name()
                ));
                self.clients.end(replica.handle, State::Dropped);
            }
        }
    }

    fn collect_child(&mut self) {
        let syncs = &mut self.replication.full_syncs;
        if syncs.until_child_is_polled().is_some() {
            self.persistence.collect_snapshot_child(self.data);
            syncs.has_child = self.persistence.snapshots.running_for().is_some();
        }
    }

    /// Forks a snapshot for the replicas that wait for one. Returns its pipe, if it has one.
    fn start_snapshot_if_due(&mut self) -> Option<RawFd> {
        let now = self.replication.now;
        let settings = &self.data.config.replication;
        let kind = self.replication.replicas.due_snapshot(now, settings)?;
        if self.persistence.has_child() || !self.replication.full_syncs.is_idle() {
            return None;
        }
        let target = if kind.is_piped {
            "replicas sockets"
        } else {
            "disk"
        };
        self.data.log.notice(format_args!(
            "Starting BGSAVE for SYNC with target: {target}"
        ));
        if !self.fork(kind) {
            let replicas = &mut self.replication.replicas;
            for replica in replicas.in_phase(Phase::AwaitingFork) {
                let refusal = b"-ERR BGSAVE failed, replication can't continue\r\n";
                self.clients.write(replica.handle, refusal);
                self.clients.end(replica.handle, State::Draining);
            }
            replicas.remove_in_phase(Phase::AwaitingFork);
            return None;
        }
        self.journal.replicas.forget_selection();
        let Replication {
            replicas,
            history,
            full_syncs,
            ..
        } = self.replication;
        let readers = replicas.begin_snapshot(kind, history, now, settings);
        self.persistence.snapshots.reserve_readers(readers);
        full_syncs.has_child = true;
        full_syncs.pipe.as_ref().map(|pipe| pipe.reader.as_raw_fd())
    }

    /// Returns whether the child has started. If not, the cause is in the log.
    fn fork(&mut self, kind: SnapshotKind) -> bool {
        debug_assert_eq!(self.journal.replicas.len(), 0, "the backlog is up to date");
        let data = Dataset {
            position: self.replication.position(self.journal),
            ..self.data
        };
        let syncs = &mut self.replication.full_syncs;
        if !kind.is_piped {
            syncs.is_writing_file = self.persistence.start_bgsave(data).is_ok();
            return syncs.is_writing_file;
        }
        let mark = Id::random().to_string();
        let Ok(reader) = self.persistence.start_piped_snapshot(data, kind, &mark) else {
            return false;
        };
        let tail = Vec::new();
        syncs.pipe = Some(Pipe { reader, mark, tail });
        true
    }

    /// Starts sending a snapshot file once its child has finished.
    fn collect_file(&mut self) {
        let replicas = &mut self.replication.replicas;
        let syncs = &mut self.replication.full_syncs;
        if !syncs.is_writing_file {
            return;
        }
        let Some(mut files) = self.persistence.snapshots.take_readers() else {
            let is_awaited = replicas.in_phase(Phase::AwaitingFile).next().is_some();
            if !is_awaited && self.data.config.persistence.save.is_empty() {
                self.persistence.cancel_snapshot(self.data);
            }
            return;
        };
        syncs.is_writing_file = false;
        for replica in replicas.in_phase(Phase::AwaitingFile) {
            replica.phase = Phase::SendingFile;
            replica.active_at = self.replication.now;
            let Some((file, len)) = files.pop() else {
                self.data.log.warning(CHILD_FAILED);
                syncs.files.remove(&replica.handle);
                self.clients.end(replica.handle, State::Dropped);
                continue;
            };
            replica.outbox.extend(format!("${len}\r\n").bytes());
            syncs.files.insert(replica.handle, file.take(len));
        }
        remove_sync_file(&**self.persistence.disk(), self.data.config);
    }

    /// Copies from the child's pipe to the replicas that share it. The slowest of them sets the
    /// pace, until that one times out.
    fn drain_pipe(&mut self) {
        let replicas = &mut self.replication.replicas;
        let syncs = &mut self.replication.full_syncs;
        let log = self.data.log;
        let Some(pipe) = &mut syncs.pipe else {
            return;
        };
        let fullest = (replicas.in_phase(Phase::Piping))
            .filter_map(|replica| self.clients.peek(replica.handle))
            .filter(|client| client.is_open())
            .map(|client| client.reply.len())
            .max();
        let Some(fullest) = fullest else {
            syncs.pipe = None;
            log.warning("Diskless rdb transfer, last replica dropped, killing fork child.");
            return self.persistence.snapshots.cancel_piped();
        };
        let room = SNAPSHOT_TURN_BYTES.saturating_sub(fullest);
        let (bytes, has_ended) = pipe.read(room);
        syncs.is_backed_up |= bytes.len() == room;
        let is_whole = pipe.tail == pipe.mark.as_bytes();
        if is_whole {
            let count = replicas.in_phase(Phase::Piping).count();
            log.notice(format_args!(
                "Diskless rdb transfer, done reading from pipe, {count} replicas still up."
            ));
        }
        for replica in replicas.in_phase(Phase::Piping) {
            let preface = mem::take(&mut replica.outbox);
            self.clients.write(replica.handle, &preface);
            self.clients.write(replica.handle, &bytes);
            if is_whole {
                replica.phase = Phase::AwaitingAck;
                log_synchronized(replica, self.data);
            } else if has_ended {
                log.warning(CHILD_FAILED);
                self.clients.end(replica.handle, State::Dropped);
            }
        }
        if is_whole || has_ended {
            syncs.pipe = None;
        }
    }

    /// The replicas' output limit. Below the backlog's size, a limit would drop a replica for the
    /// very bytes that it was allowed to resume from.
    fn output_limit(&self) -> OutputLimit {
        let config = self.data.config;
        let mut limit = config.network.client_output_buffer_limit.replica;
        if limit.hard_bytes != 0 {
            limit.hard_bytes = limit.hard_bytes.max(config.replication.repl_backlog_size);
        }
        limit
    }

    /// Gives each replica's connection as much as it has room for, and drops those too far behind.
    fn top_up_replicas(&mut self) {
        let limit = self.output_limit();
        let now = self.replication.now;
        let history = &self.replication.history;
        let syncs = &mut self.replication.full_syncs;
        let clients = &mut *self.clients;
        for replica in self.replication.replicas.iter_mut() {
            let handle = replica.handle;
            clients.write(handle, &mem::take(&mut replica.outbox));
            let Some(client) = clients.get(handle).filter(|client| client.is_open()) else {
                continue;
            };
            let held = client.reply.len();
            let behind = replica.needs_after().map_or(0, |it| history.offset() - it) as usize;
            // A snapshot that is still in the connection's buffer does not count towards the limit.
            let stream_held = match replica.phase {
                Phase::Streaming => held.min((replica.sent_offset - replica.first_offset) as usize),
                _ => 0,
            };
            if client.exceeds_with(behind + stream_held, limit, now.as_millis() as i64) {
                self.stats.note_output_limit(client.id, self.data.log);
                clients.end(handle, State::Dropped);
                continue;
            }
            let wants_only_snapshot = replica.greeting.wants_only_snapshot;
            match replica.phase {
                Phase::SendingFile => {
                    let Some(file) = syncs.files.get_mut(&handle) else {
                        continue;
                    };
                    let room = SNAPSHOT_TURN_BYTES.saturating_sub(held);
                    send_from_file(replica, file, room, clients, self.data);
                    syncs.is_backed_up = true;
                    if file.limit() == 0 {
                        syncs.files.remove(&handle);
                        replica.phase = Phase::Streaming;
                        replica.active_at = now;
                        log_synchronized(replica, self.data);
                    }
                }
                Phase::AwaitingAck | Phase::Streaming if wants_only_snapshot => {
                    clients.end(handle, State::Draining);
                }
                Phase::Streaming => {
                    let room = TOP_UP_BYTES.saturating_sub(held);
                    syncs.is_backed_up |= behind > room;
                    send_from_backlog(replica, history, room, clients);
                }
                _ => {}
            }
            syncs.is_backed_up |= wants_only_snapshot && replica.is_online();
        }
    }
}

impl Pipe {
    /// Reads up to `room` bytes without blocking. Also returns whether the child's output has ended.
    fn read(&mut self, room: usize) -> (Vec<u8>, bool) {
        let (bytes, has_ended) = pipe::read_available(&self.reader, room);
        (self.tail).extend(&bytes[bytes.len().saturating_sub(MARK_LEN)..]);
        self.tail.drain(..self.tail.len().saturating_sub(MARK_LEN));
        (bytes, has_ended)
    }
}

fn send_from_file(
    replica: &Replica,
    file: &mut UnsentFile,
    room: usize,
    clients: &mut Clients,
    data: Dataset,
) {
    let wanted = file.limit().min(room as u64);
    let mut bytes = Vec::with_capacity(wanted as usize);
    match file.take(wanted).read_to_end(&mut bytes) {
        Ok(len) if len as u64 == wanted => clients.write(replica.handle, &bytes),
        _ => {
            let name = replica.name();
            (data.log).warning(format_args!("Read error sending DB to replica {name}"));
            clients.end(replica.handle, State::Dropped);
        }
    }
}

fn send_from_backlog(
    replica: &mut Replica,
    history: &History,
    mut room: usize,
    clients: &mut Clients,
) {
    for block in history.after(replica.sent_offset) {
        let part = &block[..block.len().min(room)];
        clients.write(replica.handle, part);
        replica.sent_offset += part.len() as u64;
        room -= part.len();
        if room == 0 {
            break;
        }
    }
}

fn log_synchronized(replica: &Replica, data: Dataset) {
    data.log.notice(format_args!(
        "Synchronization with replica {} succeeded",
        replica.name()
    ));
}
