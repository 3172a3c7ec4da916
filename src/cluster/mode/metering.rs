//! Counting what each slot's requests cost, for CLUSTER SLOT-STATS. And, on a standalone server,
//! spotting the requests that a cluster would refuse.

use super::ClusterMode;
use crate::clients::{Client, ClientId};
use crate::clock::Clock;
use crate::command::Spec;
use crate::keyspace::{SLOT_COUNT, slot_of};
use crate::monitoring::{SlotStats, Stats};
use crate::resp::request_len;

/// The readings that were taken when a request was admitted.
pub struct Meter {
    client: ClientId,
    slot: u16,
    ticks: u64,
    reply_bytes: usize,
    request_bytes: usize,
}

impl ClusterMode {
    pub(super) fn start_meter(&mut self, client: &Client, words: &[&[u8]], clock: &Clock) {
        self.meter = self.current_slot.map(|slot| Meter {
            client: client.id,
            slot,
            ticks: clock.ticks(),
            reply_bytes: client.reply.len(),
            request_bytes: request_len(words),
        });
    }

    /// Charges the request that `client` has just ended to its slot, if it was being metered.
    #[inline]
    pub fn read_meter(&mut self, client: &Client, clock: &Clock, stats: &mut Stats) {
        let Some(meter) = self.meter.take_if(|meter| meter.client == client.id) else {
            return;
        };
        stats.slots.resize(SLOT_COUNT, SlotStats::default());
        let slot = &mut stats.slots[usize::from(meter.slot)];
        slot.ticks += clock.ticks().saturating_sub(meter.ticks);
        slot.bytes_in += meter.request_bytes as u64;
        slot.bytes_out += client.reply.len().saturating_sub(meter.reply_bytes) as u64;
    }
}

/// Whether a request may touch keys in more than one slot.
pub fn spans_slots(command: &Spec, words: &[&[u8]]) -> bool {
    let mut keys = command.keys_in(words);
    let Some(first) = keys.next() else {
        return false;
    };
    let slot = slot_of(first);
    let patterns = command.key_patterns(words);
    keys.any(|key| slot_of(key) != slot) || patterns.iter().any(|it| it.may_leave_slot_of(first))
}
