//! The master's side: making snapshots for replicas, and feeding each from those and from the backlog.
//!
//! A replica's connection is topped up as it drains, so it holds a few megabytes however far behind it is.

use std::collections::HashMap;
use std::io::{self, ErrorKind, PipeReader, Read};
use std::mem;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::Replication;
use crate::config::OutputLimit;
use crate::engine::session::{Slot, State};
use crate::engine::{Engine, Host};
use crate::replication::{Id, MARK_LEN, Phase, Shipment};

/// As much as one write to a socket can take.
const TOP_UP_BYTES: usize = 4 << 20;
/// Reading a snapshot takes time, so a turn takes less of that.
const SNAPSHOT_TURN_BYTES: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);

/// A snapshot that comes straight from a child.
struct Pipe {
    reader: PipeReader,
    mark: String,
    /// The last bytes so far. Only a child that has succeeded ends with the mark.
    tail: Vec<u8>,
}

#[derive(Default)]
pub struct Shipping {
    pipe: Option<Pipe>,
    files: HashMap<Slot, io::Take<Box<dyn Read + Send>>>,
    /// A child is writing a file that was started for replicas.
    is_writing_file: bool,
    /// A child that was started for replicas has yet to be collected.
    has_child: bool,
    /// Some replica has more coming than its connection was given.
    pub is_backed_up: bool,
    pinged_at: Duration,
    reassured_at: Duration,
    /// When there was last a replica.
    accompanied_at: Option<Duration>,
    /// For each replica, how many bytes had come from it and gone to it.
    traffic: HashMap<Slot, (u64, u64)>,
}

impl Shipping {
    pub fn is_idle(&self) -> bool {
        self.pipe.is_none() && !self.is_writing_file && !self.has_child
    }

    /// Nothing tells of a child's end, and waiting for the cron would add to every sync.
    pub fn until_child_is_polled(&self) -> Option<Duration> {
        (self.has_child && self.pipe.is_none()).then_some(Duration::from_millis(5))
    }

    pub fn note_company(&mut self, now: Duration) {
        self.accompanied_at = Some(now);
    }
}

impl Engine {
    pub(super) fn serve_replicas(&mut self, host: &mut dyn Host) {
        self.replication.shipping.is_backed_up = false;
        self.keep_replicas_alive();
        if self.replication.shipping.until_child_is_polled().is_some() {
            self.with_persistence(|disk, data| disk.snapshots.collect_child(&mut disk.tools, data));
            self.replication.shipping.has_child =
                self.persistence.snapshots.running_for().is_some();
        }
        self.collect_file();
        self.start_shipment(host);
        self.drain_pipe();
        self.top_up_replicas();
        let Replication {
            history, replicas, ..
        } = &mut self.replication;
        history.trim(
            self.config.replication.repl_backlog_size,
            replicas
                .iter()
                .filter_map(|replica| replica.needs_after())
                .min(),
        );
    }

    /// Whether a write to a replica calls for another turn, to give it more.
    #[inline]
    pub(in crate::engine) fn has_more_for_replicas(&self) -> bool {
        self.replication.shipping.is_backed_up
    }

    /// Pings, timeouts, and letting the backlog go when nobody has wanted it for long.
    fn keep_replicas_alive(&mut self) {
        let is_master = !self.is_replica();
        let settings = &self.config.replication;
        let Replication {
            history,
            replicas,
            shipping,
            now,
            ..
        } = &mut self.replication;
        let now = *now;
        if replicas.is_empty() {
            shipping.pinged_at = now;
            shipping.files = HashMap::new();
            shipping.traffic = HashMap::new();
            let alone_for = now - *shipping.accompanied_at.get_or_insert(now);
            if is_master
                && history.is_kept()
                && (1..alone_for.as_secs()).contains(&settings.repl_backlog_ttl)
            {
                history.abandon();
                self.log.notice(format_args!(
                    "Replication backlog freed after {} seconds without connected replicas.",
                    settings.repl_backlog_ttl
                ));
                self.refresh_role();
            }
            return;
        }
        shipping.accompanied_at = Some(now);
        // A handover waits for the offset to stand still.
        if (now - shipping.pinged_at).as_secs() >= settings.repl_ping_replica_period
            && !self.pause.is_forced()
        {
            shipping.pinged_at = now;
            self.journal.replicas.add_alone(&[b"ping"]);
            self.journal
                .replicas
                .drain(|commands| history.append(commands));
        }
        if now - shipping.reassured_at < SECOND {
            return;
        }
        shipping.reassured_at = now;
        shipping
            .files
            .retain(|&slot, _| replicas.get(slot).is_some());
        let earlier = mem::take(&mut shipping.traffic);
        for replica in replicas.iter_mut() {
            let Some(session) = self.sessions.get(replica.slot) else {
                continue;
            };
            let traffic = (session.activity.bytes_in, session.activity.bytes_out);
            shipping.traffic.insert(replica.slot, traffic);
            let (heard, taken) = earlier
                .get(&replica.slot)
                .map_or((true, true), |old| (old.0 != traffic.0, old.1 != traffic.1));
            match replica.phase {
                Phase::AwaitingFork | Phase::AwaitingFile => replica.outbox.push(b'\n'),
                // While it loads, it sends empty lines.
                Phase::AwaitingAck | Phase::Streaming
                    if heard && replica.acked_offset.is_none() =>
                {
                    replica.stirred_at = now
                }
                Phase::AwaitingAck if taken => replica.stirred_at = now,
                Phase::Piping | Phase::SendingFile if taken || session.reply.len() == 0 => {
                    replica.stirred_at = now
                }
                _ => {}
            }
            if let Some(part) = replica.timed_out(now, settings) {
                self.log.warning(format_args!(
                    "Disconnecting timedout replica ({part}): {}",
                    replica.name()
                ));
                self.sessions.end(replica.slot, State::Dropped);
            }
        }
    }

    fn start_shipment(&mut self, host: &mut dyn Host) {
        let Replication {
            replicas,
            shipping,
            now,
            ..
        } = &self.replication;
        let Some(shipment) = replicas.due_shipment(*now, &self.config.replication) else {
            return;
        };
        if self.persistence.has_child() || !shipping.is_idle() {
            return;
        }
        let target = if shipment.is_piped {
            "replicas sockets"
        } else {
            "disk"
        };
        self.log.notice(format_args!(
            "Starting BGSAVE for SYNC with target: {target}"
        ));
        if self.fork_for(shipment, host).is_err() {
            for replica in self.replication.replicas.in_phase(Phase::AwaitingFork) {
                self.sessions.write(
                    replica.slot,
                    b"-ERR BGSAVE failed, replication can't continue\r\n",
                );
                self.sessions.end(replica.slot, State::Draining);
            }
            return self
                .replication
                .replicas
                .remove_in_phase(Phase::AwaitingFork);
        }
        self.replication.shipping.has_child = true;
        self.journal.replicas.forget_selection();
        let Replication {
            replicas,
            history,
            now,
            ..
        } = &mut self.replication;
        let takers = replicas.ship(shipment, history, *now, &self.config.replication);
        self.persistence.snapshots.promise_readers(takers);
    }

    fn fork_for(&mut self, shipment: Shipment, host: &mut dyn Host) -> Result<(), String> {
        if !shipment.is_piped {
            self.with_persistence(|disk, data| disk.snapshots.start(&mut disk.tools, data))?;
            self.replication.shipping.is_writing_file = true;
            return Ok(());
        }
        let mark = Id::random().to_string();
        let reader = self.with_persistence(|disk, data| {
            disk.snapshots
                .start_piped(&mut disk.tools, data, shipment, &mark)
        })?;
        host.wake_on(reader.as_raw_fd());
        self.replication.shipping.pipe = Some(Pipe {
            reader,
            mark,
            tail: Vec::new(),
        });
        Ok(())
    }

    fn collect_file(&mut self) {
        let Replication {
            replicas,
            shipping,
            now,
            ..
        } = &mut self.replication;
        if !shipping.is_writing_file {
            return;
        }
        let Some(mut files) = self.persistence.snapshots.take_promised() else {
            if replicas.in_phase(Phase::AwaitingFile).next().is_none()
                && self.config.persistence.save.is_empty()
            {
                self.with_persistence(|disk, data| disk.snapshots.cancel(&disk.tools, data));
            }
            return;
        };
        shipping.is_writing_file = false;
        for replica in replicas.in_phase(Phase::AwaitingFile) {
            replica.phase = Phase::SendingFile;
            replica.stirred_at = *now;
            let Some((file, len)) = files.pop() else {
                self.log
                    .warning("SYNC failed. BGSAVE child returned an error");
                shipping.files.remove(&replica.slot);
                self.sessions.end(replica.slot, State::Dropped);
                continue;
            };
            replica.outbox.extend(format!("${len}\r\n").bytes());
            shipping.files.insert(replica.slot, file.take(len));
        }
        self.remove_sync_file();
    }

    /// `rdb-del-sync-files` is for servers that are to keep nothing on disk. Open files can still be read.
    pub(super) fn remove_sync_file(&mut self) {
        let settings = &self.config.persistence;
        if settings.rdb_del_sync_files && settings.save.is_empty() && !settings.appendonly {
            _ = self
                .persistence
                .disk()
                .remove(&self.config.path(&settings.dbfilename));
        }
    }

    /// The slowest of the replicas that share a pipe sets its pace, until that one times out.
    fn drain_pipe(&mut self) {
        let Replication {
            replicas, shipping, ..
        } = &mut self.replication;
        let Some(pipe) = &mut shipping.pipe else {
            return;
        };
        let sessions = replicas
            .in_phase(Phase::Piping)
            .filter_map(|replica| self.sessions.peek(replica.slot));
        let Some(fullest) = sessions
            .filter(|session| session.is_open())
            .map(|session| session.reply.len())
            .max()
        else {
            shipping.pipe = None;
            self.log
                .warning("Diskless rdb transfer, last replica dropped, killing fork child.");
            return self.with_persistence(|disk, _| disk.snapshots.cancel_piped());
        };
        let mut bytes = Vec::new();
        let room = SNAPSHOT_TURN_BYTES.saturating_sub(fullest);
        bytes.reserve_exact(room);
        let outcome = pipe
            .reader
            .by_ref()
            .take(room as u64)
            .read_to_end(&mut bytes);
        shipping.is_backed_up |= bytes.len() == room;
        pipe.tail
            .extend(&bytes[bytes.len().saturating_sub(MARK_LEN)..]);
        pipe.tail.drain(..pipe.tail.len().saturating_sub(MARK_LEN));
        let is_whole = pipe.tail == pipe.mark.as_bytes();
        let has_failed = outcome.map_or_else(
            |error| error.kind() != ErrorKind::WouldBlock,
            |len| len < room,
        ) && !is_whole;
        if is_whole {
            let count = replicas.in_phase(Phase::Piping).count();
            self.log.notice(format_args!(
                "Diskless rdb transfer, done reading from pipe, {count} replicas still up."
            ));
        }
        for replica in replicas.in_phase(Phase::Piping) {
            self.sessions
                .write(replica.slot, &mem::take(&mut replica.outbox));
            self.sessions.write(replica.slot, &bytes);
            if has_failed {
                self.log
                    .warning("SYNC failed. BGSAVE child returned an error");
                self.sessions.end(replica.slot, State::Dropped);
            } else if is_whole {
                replica.phase = Phase::AwaitingAck;
                self.log.notice(format_args!(
                    "Synchronization with replica {} succeeded",
                    replica.name()
                ));
            }
        }
        shipping.pipe.take_if(|_| is_whole || has_failed);
    }

    fn top_up_replicas(&mut self) {
        let Replication {
            history,
            replicas,
            shipping,
            now,
            ..
        } = &mut self.replication;
        let sessions = &mut self.sessions;
        // Below the backlog's size, a limit would drop a replica for what it was allowed to resume from.
        let mut limit = self.config.network.client_output_buffer_limit.replica;
        if limit.hard_bytes != 0 {
            limit = OutputLimit {
                hard_bytes: limit
                    .hard_bytes
                    .max(self.config.replication.repl_backlog_size),
                ..limit
            };
        }
        let mut overflowed = Vec::new();
        for replica in replicas.iter_mut() {
            let slot = replica.slot;
            sessions.write(slot, &mem::take(&mut replica.outbox));
            let Some(session) = sessions.get(slot).filter(|session| session.is_open()) else {
                continue;
            };
            let held = session.reply.len();
            let stream_held = if replica.phase == Phase::Streaming {
                held
            } else {
                0
            };
            let behind = replica
                .needs_after()
                .map_or(0, |offset| (history.offset() - offset) as usize);
            if session.exceeds_with(
                behind + stream_held.min((replica.sent_offset - replica.first_offset) as usize),
                limit,
                now.as_millis() as i64,
            ) {
                overflowed.push((slot, session.id));
                continue;
            }
            match replica.phase {
                Phase::SendingFile => {
                    let Some(file) = shipping.files.get_mut(&slot) else {
                        continue;
                    };
                    let mut bytes = Vec::new();
                    let wanted = file
                        .limit()
                        .min(SNAPSHOT_TURN_BYTES.saturating_sub(held) as u64);
                    bytes.reserve_exact(wanted as usize);
                    if !file
                        .take(wanted)
                        .read_to_end(&mut bytes)
                        .is_ok_and(|len| len as u64 == wanted)
                    {
                        self.log.warning(format_args!(
                            "Read error sending DB to replica {}",
                            replica.name()
                        ));
                        sessions.end(slot, State::Dropped);
                    }
                    sessions.write(slot, &bytes);
                    shipping.is_backed_up = true;
                    if file.limit() == 0 {
                        shipping.files.remove(&slot);
                        replica.phase = Phase::Streaming;
                        replica.stirred_at = *now;
                        self.log.notice(format_args!(
                            "Synchronization with replica {} succeeded",
                            replica.name()
                        ));
                    }
                }
                Phase::AwaitingAck | Phase::Streaming if replica.greeting.wants_only_snapshot => {
                    sessions.end(slot, State::Draining)
                }
                Phase::Streaming => {
                    let mut room = TOP_UP_BYTES.saturating_sub(held);
                    shipping.is_backed_up |= behind > room;
                    for block in history.after(replica.sent_offset) {
                        let part = &block[..block.len().min(room)];
                        sessions.write(slot, part);
                        replica.sent_offset += part.len() as u64;
                        room -= part.len();
                        if room == 0 {
                            break;
                        }
                    }
                }
                _ => {}
            }
            shipping.is_backed_up |= replica.greeting.wants_only_snapshot && replica.is_online();
        }
        for (slot, id) in overflowed {
            self.note_output_limit(id);
            self.sessions.end(slot, State::Dropped);
        }
    }

    /// What the stream holds beyond the backlog's size is held for replicas that are behind.
    pub(in crate::engine) fn backlog_bytes(&self) -> usize {
        let Replication {
            history, replicas, ..
        } = &self.replication;
        history.heap_bytes().min(if replicas.is_empty() {
            usize::MAX
        } else {
            self.config.replication.repl_backlog_size
        })
    }

    /// The rest of the stream, and what waits on replicas' connections.
    pub(in crate::engine) fn replica_buffer_bytes(&self) -> usize {
        let sessions = self
            .replication
            .replicas
            .iter()
            .filter_map(|replica| self.sessions.peek(replica.slot));
        self.replication.history.heap_bytes() - self.backlog_bytes()
            + sessions
                .map(|session| session.reply.heap_bytes())
                .sum::<usize>()
    }
}
