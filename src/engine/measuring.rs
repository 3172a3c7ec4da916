//! Showing calls to the command logs, the latency monitor and HOTKEYS.
//!
//! The request path makes one test for all of these: whether a call took `noted_ticks`. Usually only
//! a slow call does. While something needs to see every call, that threshold is zero.

use std::time::Duration;

use super::Engine;
use crate::clients::Client;
use crate::command::{CommandId, Flags, Origin};
use crate::monitoring::{self, Cost, LogKind};
use crate::resp::{Mark, request_len};

impl Engine {
    /// Sets the thresholds from the settings, the state of HOTKEYS and the rate of ticks.
    pub(super) fn set_measuring_thresholds(&mut self) {
        if let Some(hot_keys) = &mut self.hot_keys {
            hot_keys.stop_if_due(self.clock.real_now());
        }
        let sees_all = self.hot_keys.as_ref().is_some_and(|it| it.is_active())
            || self.config.insight.commandlog_request_larger_than >= 0
            || self.config.insight.commandlog_reply_larger_than >= 0;
        self.slow_ticks = monitoring::slow_command_ticks(&self.config, &self.clock);
        self.noted_ticks = if sees_all { 0 } else { self.slow_ticks };
    }

    /// Looks at a call that took `ticks`, and whose reply starts at `mark`.
    #[cold]
    pub(super) fn note_call(
        &mut self,
        origin: Origin,
        client: &Client,
        id: CommandId,
        words: &[&[u8]],
        ticks: u64,
        mark: Mark,
    ) {
        if ticks >= self.slow_ticks {
            self.note_slow_call(client, id, words, ticks);
        }
        let command = self.registry[id].command;
        let request_bytes = request_len(words) as u64;
        let reply_bytes = client.reply.len_since(mark) as u64;
        if !command.flags.contains(Flags::SKIP_SLOWLOG) {
            for (kind, bytes) in [
                (LogKind::LargeRequest, request_bytes),
                (LogKind::LargeReply, reply_bytes),
            ] {
                self.command_logs
                    .record(kind, bytes, client, words, &self.config, &self.clock);
            }
        }
        // What a script calls is charged to the keys that the script declares.
        if let Some(hot_keys) = &mut self.hot_keys
            && origin != Origin::Script
        {
            let bytes = request_bytes + reply_bytes;
            hot_keys.record(command, words, Cost { ticks, bytes }, &self.clock);
        }
    }

    fn note_slow_call(&mut self, client: &Client, id: CommandId, words: &[&[u8]], ticks: u64) {
        self.catch_up_with_clock();
        let flags = self.registry[id].command.flags;
        let micros = (ticks as f64 * self.clock.micros_per_tick()) as u64;
        let logs = &mut self.command_logs;
        if !flags.contains(Flags::SKIP_SLOWLOG)
            && logs.record(
                LogKind::Slow,
                micros,
                client,
                words,
                &self.config,
                &self.clock,
            )
        {
            self.stats
                .slow_calls
                .entry(id.index())
                .or_default()
                .add(micros);
        }
        let is_fast = flags.contains(Flags::FAST);
        let event = if is_fast { "fast-command" } else { "command" };
        self.latency
            .record(event, Duration::from_micros(micros), &self.clock);
    }
}
