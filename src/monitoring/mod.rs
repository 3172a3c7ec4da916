//! What the server notes about its own running: the counters behind INFO, the command logs, the latency
//! monitor, the hot keys, and the feed of MONITOR.

mod command_logs;
mod heavy_hitters;
mod histogram;
mod hot_keys;
mod latency;
mod monitors;
mod secrets;
mod stats;

pub use self::command_logs::{CommandLogs, LogKind};
pub use self::hot_keys::{Cost, HotKeys, HotKeysOptions};
pub use self::latency::{LatencyMonitor, Series};
pub use self::monitors::{Monitors, Sender};
pub use self::stats::{DefragStats, SlotStats, SlowCalls, Stats};
use crate::clock::Clock;
use crate::config::Config;

/// After a command that takes this long, the clock is read again. A whole batch of quicker ones
/// leaves it less than a millisecond behind.
const CLOCK_WORTHY_MICROS: u64 = 25;

/// A command that takes fewer ticks than this interests neither the slow log nor the latency monitor,
/// and is no reason to read the clock again.
pub fn slow_command_ticks(config: &Config, clock: &Clock) -> u64 {
    let settings = &config.insight;
    // A negative setting turns the slow log off, and zero the latency monitor.
    let mut micros = u64::try_from(settings.slowlog_log_slower_than).unwrap_or(u64::MAX);
    if settings.latency_monitor_threshold != 0 {
        micros = micros.min(settings.latency_monitor_threshold.saturating_mul(1000));
    }
    micros = micros.min(CLOCK_WORTHY_MICROS);
    // The rate of ticks is an estimate. Erring low only means that a few more commands are looked at.
    (0.9 * micros as f64 / clock.micros_per_tick()) as u64
}
