//! Counting what each slot costs, and outside a cluster, the commands that one would refuse.

use super::routing::keys_of;
use crate::engine::Engine;
use crate::engine::commands::sort_pattern_beyond_slot;
use crate::engine::error::{Error, Outcome};
use crate::engine::session::Session;
use crate::engine::table::Command;
use crate::keyspace::{SLOT_COUNT, slot_of};

#[derive(Clone, Copy, Default)]
pub struct SlotUse {
    pub ticks: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

/// How things stood when a request was admitted.
pub struct Meter {
    session: u64,
    slot: u16,
    ticks: u64,
    reply_bytes: usize,
    request_bytes: usize,
}

/// The length of a request as an array of bulk strings.
fn encoded_len(words: &[&[u8]]) -> usize {
    let header = |count: usize| count.max(1).ilog10() as usize + 4;
    header(words.len())
        + words
            .iter()
            .map(|word| header(word.len()) + word.len() + 2)
            .sum::<usize>()
}

impl Engine {
    pub(super) fn start_meter(&mut self, session: &Session, words: &[&[u8]]) {
        let Some(clustering) = self
            .cluster
            .as_mut()
            .filter(|_| self.config.cluster.cluster_slot_stats_enabled)
        else {
            return;
        };
        clustering.meter = clustering.current_slot.map(|slot| Meter {
            session: session.id,
            slot,
            ticks: self.ticker.now(),
            reply_bytes: session.reply.len(),
            request_bytes: encoded_len(words),
        });
        // So that the end of the request is seen.
        self.is_followed = true;
    }

    #[inline]
    pub(in crate::engine) fn read_meter(&mut self, session: &Session) {
        let Some(clustering) = &mut self.cluster else {
            return;
        };
        let Some(meter) = clustering
            .meter
            .take_if(|meter| meter.session == session.id)
        else {
            return;
        };
        self.stats.slots.resize(SLOT_COUNT, SlotUse::default());
        let used = &mut self.stats.slots[usize::from(meter.slot)];
        used.ticks += self.ticker.now().saturating_sub(meter.ticks);
        used.bytes_in += meter.request_bytes as u64;
        used.bytes_out += session.reply.len().saturating_sub(meter.reply_bytes) as u64;
    }

    fn is_sampled(&self) -> bool {
        let percent = self.config.cluster.cluster_compatibility_sample_ratio;
        percent != 0 && rand::random_ratio(percent, 100)
    }

    pub(super) fn sample_compatibility(&mut self, command: &Command, words: &[&[u8]]) {
        if self.is_sampled() {
            let mut slots = keys_of(command, words).map(slot_of);
            let is_incompatible = slots
                .next()
                .is_some_and(|first| slots.any(|slot| slot != first))
                || matches!(command.name, "sort" | "sort_ro")
                    && sort_pattern_beyond_slot(words).is_some();
            self.stats.cluster_incompatible_ops += u64::from(is_incompatible);
        }
    }

    /// For what needs a second database.
    pub(in crate::engine) fn refuse_in_cluster(&mut self, refusal: &'static str) -> Outcome {
        if self.cluster.is_some() {
            return Err(Error::Other(refusal));
        }
        self.stats.cluster_incompatible_ops +=
            u64::from(self.config.cluster.cluster_compatibility_sample_ratio != 0);
        Ok(())
    }
}
