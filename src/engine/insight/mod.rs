//! What the server notes about its own running: slow commands, delays, and every command for MONITOR.

pub mod histogram;
pub mod latency;
pub mod secrets;
pub mod slowlog;

use std::fmt::Write;
use std::time::{Duration, Instant};

use self::latency::Delays;
use self::slowlog::SlowLog;
use super::Engine;
use super::session::{Session, Slot};
use super::sessions::Push;
use super::table::{CommandId, Flags};
use crate::os::net::Endpoints;
use crate::text::quote;

#[derive(Default)]
pub struct Insight {
    pub slowlog: SlowLog,
    pub delays: Delays,
    pub monitors: Vec<Slot>,
    /// A command that takes fewer interests neither the slow log nor the record of delays.
    pub(super) slow_ticks: u64,
}

impl Engine {
    /// Follows the settings, and the ticker's rate as it becomes better known.
    pub(super) fn refresh_slow_ticks(&mut self) {
        let settings = &self.config.insight;
        let for_slowlog = u64::try_from(settings.slowlog_log_slower_than).ok();
        let for_delays = Some(settings.latency_monitor_threshold.saturating_mul(1000))
            .filter(|&micros| micros > 0);
        let micros = for_slowlog
            .into_iter()
            .chain(for_delays)
            .min()
            .unwrap_or(u64::MAX);
        // Erring low only means a closer look.
        self.insight.slow_ticks = (0.9 * micros as f64 / self.ticker.micros_per_tick()) as u64;
    }

    #[cold]
    pub(super) fn note_slow(
        &mut self,
        session: &Session,
        id: CommandId,
        words: &[&[u8]],
        ticks: u64,
    ) {
        let flags = self.registry[id].command.flags;
        let settings = &self.config.insight;
        let micros = (ticks as f64 * self.ticker.micros_per_tick()) as u64;
        if !flags.contains(Flags::SKIP_SLOWLOG)
            && (0..=micros as i64).contains(&settings.slowlog_log_slower_than)
        {
            let client = (session.endpoints.remote(), session.labels.name.clone());
            let at = self.clock.real_now() / 1000;
            self.insight.slowlog.record(
                &secrets::hidden(words),
                at,
                micros,
                client,
                settings.slowlog_max_len,
            );
        }
        let event = if flags.contains(Flags::FAST) {
            "fast-command"
        } else {
            "command"
        };
        self.note_delay(event, Duration::from_micros(micros));
    }

    pub(super) fn note_delay(&mut self, event: &'static str, delay: Duration) {
        let millis = delay.as_millis() as u64;
        if (1..=millis).contains(&self.config.insight.latency_monitor_threshold) {
            self.insight
                .delays
                .record(event, self.clock.real_now() / 1000, millis);
        }
    }

    /// Runs `work` as one of the events that LATENCY tells of.
    #[inline]
    pub(super) fn timed<R>(&mut self, event: &'static str, work: impl FnOnce(&mut Self) -> R) -> R {
        let started = (self.config.insight.latency_monitor_threshold != 0).then(Instant::now);
        let result = work(self);
        started.inspect(|started| self.note_delay(event, started.elapsed()));
        result
    }

    /// `client` is `None` for a script. Commands that administer the server are never shown.
    #[inline]
    pub(super) fn show_to_monitors(
        &mut self,
        client: Option<&Endpoints>,
        db: usize,
        id: CommandId,
        words: &[&[u8]],
    ) {
        if self.insight.monitors.is_empty()
            || self.registry[id].command.flags.contains(Flags::ADMIN)
        {
            return;
        }
        let micros = self.clock.real_micros();
        let mut line = String::new();
        let client = match client {
            None => "lua".into(),
            Some(Endpoints::Unix(path)) => {
                format!(
                    "unix:{}",
                    path.display().to_string().replace(char::is_control, " ")
                )
            }
            Some(endpoints) => endpoints.remote(),
        };
        _ = write!(
            line,
            "{}.{:06} [{db} {client}]",
            micros / 1_000_000,
            micros % 1_000_000
        );
        secrets::hidden(words)
            .into_iter()
            .for_each(|word| _ = write!(line, " {}", quote(word)));
        let push = Push::status(&line);
        self.insight
            .monitors
            .iter()
            .for_each(|&slot| self.sessions.push(slot, &push));
    }
}
