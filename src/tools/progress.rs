//! A progress bar on standard error.

use std::io::{self, IsTerminal, Write};

const WIDTH: usize = 50;

/// A progress bar, which clears its line when it is dropped.
pub struct ProgressBar {
    total: u64,
    shown_percent: Option<u64>,
}

impl ProgressBar {
    /// Creates a bar, or returns `None` if standard error is not a terminal.
    pub fn on_terminal(total: u64) -> Option<Self> {
        io::stderr().is_terminal().then(|| Self {
            total,
            shown_percent: None,
        })
    }

    pub fn show(&mut self, done: u64) {
        let percent = (100 * done / self.total.max(1)).min(100);
        if self.shown_percent.replace(percent) != Some(percent) {
            let filled = "=".repeat(percent as usize * WIDTH / 100);
            _ = write!(io::stderr(), "\r[{filled:WIDTH$}] {percent:3}%");
        }
    }
}

impl Drop for ProgressBar {
    fn drop(&mut self) {
        _ = write!(io::stderr(), "\r\x1b[K");
    }
}
