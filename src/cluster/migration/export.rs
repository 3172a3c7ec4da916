//! The source's end of a migration. The destination's two connections are clients of this server.

use std::io::{self, PipeReader, Write};
use std::time::Duration;

use super::{
    End, Failure, KEEPALIVE_PERIOD, Migrations, Progress, Refusal, Side, State, Task, syncslots,
};
use crate::aof;
use crate::clients::{self, Client, ClientId, Clients};
use crate::cluster::{Flags, Id, ME};
use crate::keyspace::{Entry, Millis, SlotSet};
use crate::os::pipe;
use crate::persistence::Dataset;
use crate::rdb;
use crate::resp::write_command;
use crate::resp::write_header;
use crate::store::{Mailboxes, SlotStream};

/// How much of the snapshot may wait in its connection's buffer.
const SNAPSHOT_WINDOW_BYTES: usize = 1 << 20;
/// How soon the child's pipe is read again.
const PIPE_PERIOD: Duration = Duration::from_millis(1);

pub struct Export {
    /// The connection that takes the writes.
    stream: ClientId,
    snapshot: Option<ClientId>,
    pipe: Option<PipeReader>,
    /// How many bytes the stream has had, and how many of them the destination has run.
    offset: u64,
    acked_offset: Option<u64>,
    first_acked_at: Option<Millis>,
    heard_at: Millis,
    pinged_at: Millis,
    paused_at: Option<Millis>,
}

/// The destination's requests, which are the forms of CLUSTER SYNCSLOTS.
impl Migrations {
    /// SYNC: `client` asks for `slots` in the name of the node `destination`.
    pub fn start_export(
        &mut self,
        id: Id,
        slots: SlotSet,
        destination: &[u8],
        client: ClientId,
        side: &mut Side,
    ) -> Result<(), Refusal> {
        if side.cluster.source_of(&slots)? != ME {
            return Err(Refusal::NotOwner);
        }
        let destination = (side.cluster.named(destination).ok())
            .filter(|&it| it != ME && side.cluster.nodes[it].is(Flags::MASTER))
            .ok_or(Refusal::BadDestination)?;
        match self.active.as_deref() {
            Some((task, End::Export(_))) if task.id == id => {
                self.fail(Failure::GivenUp("it has begun again".into()), side);
            }
            Some(_) => return Err(Refusal::Busy),
            None => {}
        }
        let mut task = Task::new(id, slots, ME, destination, side.cluster);
        if let Some(nth) = self.archive.iter().position(|it| it.id == id)
            && let Some(earlier) = self.archive.remove(nth)
        {
            task.created_at = earlier.created_at;
            task.retries = earlier.retries + 1;
            task.last_error = earlier.last_error;
        }
        let now = side.now();
        task.started_at = Some(now);
        task.state = State::AwaitingSnapshotChannel;
        task.replacements = side.store.keyspace.changes().replacements();
        let export = Export {
            stream: client,
            snapshot: None,
            pipe: None,
            offset: 0,
            acked_offset: None,
            first_acked_at: None,
            heard_at: now,
            pinged_at: now,
            paused_at: None,
        };
        self.begin(task, End::Export(export), side.cluster);
        Ok(())
    }

    /// RDBCHANNEL: `client` is to be sent the snapshot of the task `id`.
    pub fn attach_snapshot_channel(&mut self, id: Id, client: ClientId) -> Result<(), Refusal> {
        match self.active.as_deref_mut() {
            Some((task, End::Export(export)))
                if task.id == id && task.state == State::AwaitingSnapshotChannel =>
            {
                export.snapshot = Some(client);
                task.state = State::AwaitingFork;
                Ok(())
            }
            _ => Err(Refusal::NoTask),
        }
    }

    /// ACK: the destination has run `offset` bytes of the stream.
    pub fn note_ack(&mut self, offset: u64, client: ClientId, side: &Side) {
        if let Some(export) = self.export_to(client) {
            export.acked_offset = Some(offset);
            export.heard_at = side.now();
            export.first_acked_at.get_or_insert(side.now());
        }
    }

    /// FAIL: the destination will not take the slots.
    pub fn note_giving_up(&mut self, cause: &[u8], client: ClientId, side: &mut Side) {
        if self.export_to(client).is_some() {
            self.fail(Failure::GivenUp(cause.escape_ascii().to_string()), side);
        }
    }

    fn export_to(&mut self, client: ClientId) -> Option<&mut Export> {
        match self.active.as_deref_mut()? {
            (_, End::Export(export)) if export.stream == client => Some(export),
            _ => None,
        }
    }
}

impl Export {
    fn clients(&self) -> impl Iterator<Item = ClientId> + use<> {
        self.snapshot.into_iter().chain([self.stream])
    }

    pub fn unsent_bytes(&self, clients: &Clients) -> usize {
        let open = self
            .clients()
            .filter_map(|id| open_client(id, clients).ok());
        open.map(|client| client.reply.len()).sum()
    }

    /// A child that is still writing the snapshot ends when it finds its pipe closed.
    pub fn disconnect(self, task: &mut Task, side: &mut Side) {
        side.store.journal.export = None;
        task.write_pause = self.paused_at.map_or(0, |at| side.now() - at);
        for id in self.clients() {
            if let Some(address) = side.clients.address_of(id) {
                side.clients.end(address.handle, clients::State::Dropped);
            }
        }
    }

    pub fn advance(&mut self, task: &mut Task, side: &mut Side) -> Result<Progress, Failure> {
        if !task.slots.is_subset_of(side.cluster.slots.of(ME)) {
            return match side.cluster.is_owner_of(task.destination, &task.slots) {
                true => Ok(Progress::Completed),
                false => Err(Failure::OwnerChanged),
            };
        }
        if let Some(paused_at) = self.paused_at {
            // A closed connection says nothing now: the destination closes it when it takes over.
            let timeout = side
                .config
                .cluster
                .cluster_slot_migration_write_pause_timeout;
            return match side.now() - paused_at > timeout {
                true => Err(Failure::Timeout("the destination to take over")),
                false => Ok(Progress::Waiting),
            };
        }
        if side.store.keyspace.changes().replacements() != task.replacements {
            return Err(Failure::DataReplaced);
        }
        if side.has_timed_out(self.heard_at) {
            return Err(Failure::Timeout("the destination"));
        }
        self.keep_alive(task, side)?;
        self.send_stream(side)?;
        match task.state {
            State::AwaitingFork if !side.persistence.has_child() => self.fork(task, side),
            State::SendingSnapshot => self.send_snapshot(task, side),
            State::SendingStream => self.hand_over_if_due(task, side),
            _ => Ok(Progress::Waiting),
        }
    }

    fn keep_alive(&mut self, task: &Task, side: &mut Side) -> Result<(), Failure> {
        if side.now() - self.pinged_at < KEEPALIVE_PERIOD {
            return Ok(());
        }
        self.pinged_at = side.now();
        if let Some(export) = &mut side.store.journal.export {
            export.commands.add_alone(&[b"PING"]);
        }
        if let Some(snapshot) = self.snapshot.filter(|_| task.state == State::AwaitingFork) {
            let handle = open_client(snapshot, side.clients)?.handle;
            side.clients.write(handle, b"\n");
            self.heard_at = side.now();
        }
        Ok(())
    }

    /// Moves the slots' latest writes from the journal to the connection.
    fn send_stream(&mut self, side: &mut Side) -> Result<(), Failure> {
        let handle = open_client(self.stream, side.clients)?.handle;
        let Some(export) = &mut side.store.journal.export else {
            return Ok(());
        };
        self.offset += export.commands.len() as u64;
        (export.commands).drain(|commands| side.clients.write(handle, commands));
        let client = side.clients.get(handle).ok_or(Failure::Disconnected)?;
        export.unsent_bytes = client.reply.len();
        let limit = side.config.network.client_output_buffer_limit.replica;
        match client.exceeds(limit, side.clock.real_now()) {
            true => Err(Failure::OutputLimit),
            false => Ok(()),
        }
    }

    /// Starts the snapshot and the stream at one instant, so that each write is in just one of them.
    fn fork(&mut self, task: &mut Task, side: &mut Side) -> Result<Progress, Failure> {
        let write = |pipe: &mut dyn Write, data: Dataset| write_snapshot(pipe, data, &task.slots);
        self.pipe = Some(side.with_persistence(|it, data| it.start_transfer(data, &write))?);
        side.store.journal.export = Some(Box::new(SlotStream::new(task.slots.clone())));
        task.state = State::SendingSnapshot;
        Ok(Progress::Due(PIPE_PERIOD))
    }

    /// A child that fails leaves out the snapshot's last command, which the destination notices.
    fn send_snapshot(&mut self, task: &mut Task, side: &mut Side) -> Result<Progress, Failure> {
        let (Some(snapshot), Some(pipe)) = (self.snapshot, &self.pipe) else {
            unreachable!("a snapshot that is being sent has a pipe and a connection");
        };
        let Ok(client) = open_client(snapshot, side.clients) else {
            // The destination may have read the last command before this node has seen the pipe end.
            self.end_snapshot(task);
            return Ok(Progress::Due(Duration::ZERO));
        };
        let handle = client.handle;
        let room = SNAPSHOT_WINDOW_BYTES.saturating_sub(client.reply.len());
        let (bytes, has_ended) = pipe::read_available(pipe, room);
        if room > 0 {
            self.heard_at = side.now();
        }
        side.clients.write(handle, &bytes);
        if has_ended {
            side.clients.end(handle, clients::State::Draining);
            self.end_snapshot(task);
        }
        Ok(Progress::Due(PIPE_PERIOD))
    }

    fn end_snapshot(&mut self, task: &mut Task) {
        self.pipe = None;
        task.state = State::SendingStream;
    }

    /// Pauses writes and ends the stream, once the destination has little of it left to run.
    fn hand_over_if_due(&mut self, task: &mut Task, side: &mut Side) -> Result<Progress, Failure> {
        let settings = &side.config.cluster;
        let max_lag = settings.cluster_slot_migration_handoff_max_lag_bytes as u64;
        let patience = settings.cluster_slot_migration_sync_buffer_drain_timeout;
        let now = side.now();
        if (self.acked_offset).is_some_and(|acked| self.offset.saturating_sub(acked) <= max_lag) {
            let handle = open_client(self.stream, side.clients)?.handle;
            side.clients.write(handle, &syncslots(&["STREAM-EOF"]));
            self.paused_at = Some(now);
            task.state = State::StreamEof;
        } else if self.first_acked_at.is_some_and(|at| now - at > patience) {
            return Err(Failure::Timeout(
                "the destination to catch up with the writes",
            ));
        }
        Ok(Progress::Waiting)
    }
}

fn open_client(id: ClientId, clients: &Clients) -> Result<&Client, Failure> {
    let client = (clients.address_of(id)).and_then(|address| clients.peek(address.handle));
    (client.filter(|client| client.is_open())).ok_or(Failure::Disconnected)
}

/// Writes the function libraries, the indexes and the keys in `slots`, as commands. This runs in the child.
fn write_snapshot(
    pipe: &mut dyn Write,
    data: Dataset,
    slots: &SlotSet,
) -> Result<(), rdb::WriteError> {
    let settings = &data.config.persistence;
    let mut start = b"+SLOTSSNAPSHOT\r\n".to_vec();
    let libraries = data.libraries.sources();
    if !libraries.is_empty() {
        let payload = rdb::dump_libraries(&libraries, settings)?;
        write_command(&mut start, &[b"FUNCTION", b"RESTORE", &payload, b"REPLACE"]);
    }
    // A new shard gets the definitions of the indexes with its first slots.
    for state in data.keyspace.module_states() {
        for aux_type in data.keyspace.aux_types() {
            (aux_type.rewrite)(state, &mut |words| {
                write_header(&mut start, b'*', words.len());
                words.iter().for_each(|word| word.write_bulk(&mut start));
            });
        }
    }
    pipe.write_all(&start)?;
    let entries = data.keyspace.entries_in_slots(slots);
    let entries = data.keyspace.with_values(entries).inspect(|_| {
        settings.pause_after_saving_key();
        (data.is_cancelled)();
    });
    let dump = |entry: &Entry| rdb::dump(entry, settings).map_err(io::Error::other);
    aof::write_entries(pipe, entries, &dump)?;
    Ok(pipe.write_all(&syncslots(&["SNAPSHOT-EOF"]))?)
}
