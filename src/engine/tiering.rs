//! The engine's part in the tier: holding a request until its values have come from the disk, and
//! what follows a command that has used them.
//!
//! A request waits at admission, as under CLIENT PAUSE, so no handler knows of it. It waits once. What
//! it then still needs, such as a key that a script did not declare, is read in place.

use std::mem;
use std::time::Duration;

use smallvec::SmallVec;

use super::batch::Batch;
use super::{Engine, Host};
use crate::clients::{Client, ClientId, Role, State};
use crate::command::{CommandId, Error, Flags, KeyFlags, Origin, OwnedRequest};
use crate::resp::Mark;
use crate::store::Mailboxes;
use crate::tier::{Locator, Room};

/// How long the tier's background work may keep clients waiting.
const SLICE: Duration = Duration::from_micros(500);

/// The commands that may need a cold value, or room for a new one.
pub(super) const USES_VALUES: Flags = Flags::READONLY
    .union(Flags::WRITE)
    .union(Flags::RUNS_SCRIPT)
    .union(Flags::RUNS_QUEUE);

type Reads = SmallVec<[Locator; 2]>;

struct HeldRequest {
    client: ClientId,
    request: OwnedRequest,
    reads: Reads,
    /// The request may add data, and memory is over its limit until more has been spilled.
    needs_room: bool,
}

#[derive(Default)]
pub(super) struct Tiering {
    /// In the order that they came.
    held: Vec<HeldRequest>,
    /// What the log last said: whether writes fail, and how many reads have.
    is_failing: bool,
    read_errors: u64,
}

impl Tiering {
    pub fn held_count(&self) -> usize {
        self.held.len()
    }
}

impl Engine {
    /// Starts the reads that an admitted request needs. Returns whether it has to wait, for those or
    /// for room, in which case its client is now blocked.
    pub(super) fn hold_for_disk(
        &mut self,
        client: &mut Client,
        id: CommandId,
        flags: Flags,
        words: &[&[u8]],
    ) -> bool {
        if mem::take(&mut client.awaits_disk) || client.cannot_wait || client.role != Role::Normal {
            return false;
        }
        let mut reads = Reads::new();
        self.fetch_values(client.db, id, words, &mut reads);
        if let Some(transaction) = &client.transaction
            && flags.contains(Flags::RUNS_QUEUE)
        {
            for queued in &transaction.requests {
                self.fetch_values(client.db, queued.id, &queued.borrowed(), &mut reads);
            }
        }
        let needs_room = flags.contains(Flags::DENYOOM) && self.memory.is_spilling_behind();
        if reads.is_empty() && !needs_room {
            return false;
        }
        client.state = State::Blocked;
        client.awaits_disk = true;
        self.tiering.held.push(HeldRequest {
            client: client.id,
            request: OwnedRequest::new(id, words),
            reads,
            needs_room,
        });
        true
    }

    /// Starts reading the cold values of a request's keys, and adds those that take time to `reads`.
    fn fetch_values(&mut self, db: usize, id: CommandId, words: &[&[u8]], reads: &mut Reads) {
        let command = self.registry[id].command;
        let keyspace = &mut self.store.keyspace;
        let has_cold_values = keyspace.tier().is_some_and(|it| it.totals().records > 0);
        let uses_values = command.flags.intersects(USES_VALUES);
        if !has_cold_values || !uses_values || command.flags.contains(Flags::KEYS_ONLY) {
            return;
        }
        let mut db = keyspace.db(db);
        for (index, flags) in command.find_keys(words).unwrap_or_default() {
            let is_discarded = flags.intersects(KeyFlags::OW | KeyFlags::RM | KeyFlags::NOT_KEY);
            if !is_discarded || flags.contains(KeyFlags::ACCESS) {
                reads.extend(db.fetch(words[index]));
            }
        }
    }

    /// Called when a client has just been held, `consumed` bytes into its input. Starts the reads of
    /// the batch's later requests too, so that the client waits for them all together.
    #[cold]
    pub(super) fn read_ahead(&mut self, client: &Client, batch: &Batch, consumed: usize) {
        let mut held = self.tiering.held.pop().expect("the client was just held");
        for (request, words) in batch.iter().filter(|(it, _)| it.bytes_end > consumed) {
            if let Some(id) = request.command
                && self.registry[id].command.accepts(words.len())
            {
                self.fetch_values(client.db, id, words, &mut held.reads);
            }
        }
        self.tiering.held.push(held);
    }

    /// The refusal of a write for which there is no room. It says so if the tier is the cause.
    #[cold]
    pub(super) fn out_of_memory(&self) -> Error {
        let Some(tier) = self.store.keyspace.tier() else {
            return Error::OutOfMemory;
        };
        let cause = match (tier.write_failure(), tier.room()) {
            (Some(cause), _) => format!("The tier cannot be written: {cause}."),
            (None, Room::None) => "The tier has reached 'tier-max-size'.".into(),
            _ => return Error::OutOfMemory,
        };
        Error::Quoting(format!("{} {cause}", Error::OutOfMemory).into())
    }

    /// Follows each command on a server with a tier. The command's reply starts at `mark`.
    #[inline(never)]
    pub(super) fn settle_cold_values(
        &mut self,
        origin: Origin,
        client: &mut Client,
        id: CommandId,
        words: &[&[u8]],
        mark: Mark,
    ) {
        /// With `tier-spill-all`, a bigger value is left to the cron, or filling it a member at a time
        /// would take quadratic time.
        const SPILLED_AT_ONCE_BYTES: usize = 16 << 10;
        // MGET and SORT take a value that they cannot use for a missing one, and do not fail.
        if let Some(unreadable) = self.store.keyspace.take_unreadable() {
            client.reply.truncate(mark);
            self.block_or_fail(origin, client, id, words, Error::failed(unreadable));
        }
        let command = self.registry[id].command;
        (self.store.keyspace).end_loans(command.flags.contains(Flags::WRITE));
        if self.config.tier.tier_spill_all {
            for key in command.keys_in(words) {
                (self.store.keyspace).spill_key(client.db, key, SPILLED_AT_ONCE_BYTES);
            }
        }
        if origin.is_replay() {
            let request_bytes = words.iter().map(|word| word.len()).sum();
            self.eviction().spill_for_replay(request_bytes);
        }
    }

    /// Serves the requests that need wait no longer, and compacts. Returns the time until there is
    /// more to do, unless a helper thread will say so.
    pub(super) fn tend_tier(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let tier = self.store.keyspace.tier_mut()?;
        tier.wake_with(|| host.waker());
        tier.collect();
        let is_compaction_behind = self.store.keyspace.compact_tier(SLICE);
        let mut has_served = false;
        for held in self.take_servable() {
            let Some(address) = self.clients.address_of(held.client) else {
                continue;
            };
            let request = held.request;
            has_served = true;
            self.unblock(address.handle, |engine, client| {
                if !engine.shutdown.is_stopping {
                    engine.serve_alone(client, Some(request.id), &request.borrowed(), host);
                }
                client.awaits_disk = false;
            });
            // The connection was not read while it waited, and no event will repeat that it has input.
            if let Some(client) = self.clients.get(address.handle) {
                client.has_unrun_input = true;
            }
        }
        let tier = self.store.keyspace.tier_mut()?;
        tier.hand_over_reads();
        if self.config.tier.tier_spill_all {
            tier.flush();
        }
        (is_compaction_behind || has_served).then_some(Duration::ZERO)
    }

    fn take_servable(&mut self) -> Vec<HeldRequest> {
        let Some(tier) = self.store.keyspace.tier() else {
            return Vec::new();
        };
        let is_stalled = tier.room() == Room::Soon;
        let is_servable = |held: &mut HeldRequest| {
            while (held.reads.last()).is_some_and(|&read| !tier.is_being_fetched(read)) {
                held.reads.pop();
            }
            held.reads.is_empty() && !(held.needs_room && is_stalled)
        };
        self.tiering.held.extract_if(.., is_servable).collect()
    }

    pub(super) fn tier_cron(&mut self) {
        let keyspace = &mut self.store.keyspace;
        let Some(tier) = keyspace.tier_mut() else {
            return;
        };
        tier.cron();
        let was_failing =
            mem::replace(&mut self.tiering.is_failing, tier.write_failure().is_some());
        match (was_failing, tier.write_failure()) {
            (false, Some(cause)) => self.log.warning(format_args!(
                "Error writing to the tier: {cause}. Values stay in memory until that is solved"
            )),
            (true, None) => self.log.notice("The tier can be written again"),
            _ => {}
        }
        let read_errors = tier.stats().read_errors;
        let logged = mem::replace(&mut self.tiering.read_errors, read_errors);
        if read_errors > logged {
            let count = read_errors - logged;
            (self.log).warning(format_args!("{count} reads from the tier have failed"));
        }
        keyspace.recount_spillable(SLICE);
        if self.config.tier.tier_spill_all {
            keyspace.spill_any(20 * SLICE);
        }
    }
}
