//! Settings for seeing into a slow, stalled or crashed server.

use crate::config::setting::group;
use crate::config::syntax::*;
use crate::text::parse_f64;

group! {
    /// What the server records about itself.
    pub struct Insight in config.insight {
        /// The port on which `/metrics` and `/health` are served over HTTP, at each `bind` address. 0 is off.
        metrics_port: u16 = 0, PORT;
        /// Microseconds from which a command enters SLOWLOG. -1 turns SLOWLOG off.
        slowlog_log_slower_than: i64 = 10_000, integer(-1..=LONG_MAX),
            valkey_alias("commandlog-execution-slower-than");
        /// How many commands SLOWLOG remembers.
        slowlog_max_len: usize = 128, integer(0..=LONG_MAX),
            valkey_alias("commandlog-slow-execution-max-len");
        /// How many words of a command SLOWLOG and COMMANDLOG keep.
        slowlog_entry_max_argc: usize = 32, integer(2..=INT_MAX);
        /// How many bytes of each word they keep.
        slowlog_entry_max_string_len: usize = 128, integer(1..=LONG_MAX);
        /// Bytes from which a request enters COMMANDLOG. -1 is off, and spares each request the measuring.
        commandlog_request_larger_than: i64 = -1, integer(-1..=LONG_MAX), hidden;
        /// How many large requests COMMANDLOG remembers.
        commandlog_large_request_max_len: usize = 128, integer(0..=LONG_MAX), hidden;
        /// Bytes from which a reply enters COMMANDLOG. -1 is off, and spares each request the measuring.
        commandlog_reply_larger_than: i64 = -1, integer(-1..=LONG_MAX), hidden;
        /// How many large replies COMMANDLOG remembers.
        commandlog_large_reply_max_len: usize = 128, integer(0..=LONG_MAX), hidden;
        /// Whether INFO has histograms of the memory that keys take.
        key_memory_histograms: bool = false, YesNo,
            no_effect("a key's memory is measured only by MEMORY USAGE");
        /// Milliseconds from which LATENCY records a delay. 0 turns it off.
        latency_monitor_threshold: u64 = 0, integer(0..=LONG_MAX);
        /// Whether each command keeps a histogram of its running times.
        latency_tracking: bool = true, YesNo;
        /// The percentiles of each command's running time that `INFO latencystats` gives.
        latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], Percentiles;
        /// Milliseconds of stall after which the server logs where it is. 0 means never.
        watchdog_period: u64 = 0, integer(0..=INT_MAX), hidden;
        /// Whether a crash writes a report to the log.
        crash_log_enabled: bool = true, YesNo;
        /// Whether a crash report includes a memory test.
        crash_memcheck_enabled: bool = true, YesNo,
            no_effect("a report never tests memory; `reddle --test-memory` does");
        /// Whether a crash ends in a plain exit rather than an abort, for tests.
        use_exit_on_panic: bool = false, YesNo, hidden;
    }
}

struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<f64>) -> Result<Vec<f64>, Invalid> {
        let parse_percentile = |word| match parse_f64(word) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile),
            Some(_) => Err(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"
                    .into(),
            ),
            None => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        words(text).into_iter().map(parse_percentile).collect()
    }

    fn print(&self, percentiles: &Vec<f64>) -> Vec<u8> {
        join_words(percentiles.iter().map(|percentile| {
            format!("{percentile:.6}")
                .trim_end_matches('0')
                .trim_end_matches('.')
                .to_owned()
        }))
    }

    fn write(&self, percentiles: &Vec<f64>) -> Vec<u8> {
        join_words(percentiles)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "numbers from 0 to 100".into()
    }
}
