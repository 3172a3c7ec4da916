//! Clocks: the wall clock, the calendar, and a counter cheap enough to read for every command.

use std::time::{Duration, Instant, SystemTime};

pub fn unix_micros() -> i64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |elapsed| elapsed.as_micros() as i64)
}

/// The present local time, and its milliseconds.
fn local_time() -> (libc::tm, i64) {
    let millis = unix_micros() / 1000;
    // SAFETY: all zeroes are a valid `tm`, and `localtime_r` writes only through its second pointer.
    let time = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(millis / 1000), &mut time);
        time
    };
    (time, millis % 1000)
}

fn time_of_day(time: &libc::tm, millis: i64) -> String {
    format!(
        "{:02}:{:02}:{:02}.{millis:03}",
        time.tm_hour, time.tm_min, time.tm_sec
    )
}

/// Local time as Redis's log has it, such as `21 Dec 2026 13:24:21.042`.
pub fn log_timestamp() -> String {
    const MONTHS: [&str; 12] = [
        "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
    ];
    let (time, millis) = local_time();
    let day = time.tm_mday;
    let month = MONTHS[time.tm_mon as usize];
    let year = 1900 + time.tm_year;
    format!("{day:02} {month} {year} {}", time_of_day(&time, millis))
}

/// Local time with its offset from UTC, such as `2026-12-21T13:24:21.042+01:00`.
pub fn iso_8601_timestamp() -> String {
    let (time, millis) = local_time();
    let date = format!(
        "{}-{:02}-{:02}",
        1900 + time.tm_year,
        1 + time.tm_mon,
        time.tm_mday
    );
    let sign = if time.tm_gmtoff < 0 { '-' } else { '+' };
    let minutes = time.tm_gmtoff.abs() / 60;
    let offset = format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60);
    format!("{date}T{}{offset}", time_of_day(&time, millis))
}

/// A cheap monotonic counter for timing commands: the time-stamp counter on x86-64, and nanoseconds
/// elsewhere. Its rate is worked out only when a figure is reported, from the time since the start,
/// so start-up spends nothing on calibration.
pub struct Ticker {
    started: Instant,
    started_ticks: u64,
}

impl Ticker {
    /// What counts the ticks, in the words of INFO's `monotonic_clock`.
    pub const SOURCE: &str = if cfg!(target_arch = "x86_64") {
        "X86 TSC"
    } else {
        "POSIX clock_gettime"
    };

    pub fn start() -> Self {
        let mut ticker = Self {
            started: Instant::now(),
            started_ticks: 0,
        };
        ticker.started_ticks = ticker.now();
        ticker
    }

    #[inline]
    pub fn now(&self) -> u64 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has this instruction, and it touches no memory.
        return unsafe { std::arch::x86_64::_rdtsc() };
        #[cfg(not(target_arch = "x86_64"))]
        return self.started.elapsed().as_nanos() as u64;
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn micros_per_tick(&self) -> f64 {
        self.uptime().as_secs_f64() * 1e6
            / self.now().saturating_sub(self.started_ticks).max(1) as f64
    }
}
