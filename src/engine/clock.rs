//! The time that commands see.

use crate::os::time::unix_micros;

#[derive(Default)]
pub struct Clock {
    frozen_micros: Option<i64>,
}

impl Clock {
    #[inline]
    pub fn micros(&self) -> i64 {
        self.frozen_micros.unwrap_or_else(unix_micros)
    }

    /// Stops the clock until `release`, and says so, unless it stood still already.
    pub fn hold(&mut self) -> bool {
        self.frozen_micros.replace(self.micros()).is_none()
    }

    pub fn release(&mut self) {
        self.frozen_micros = None;
    }

    #[cfg(feature = "internals")]
    pub fn freeze_at(&mut self, since_epoch: std::time::Duration) {
        self.frozen_micros = Some(since_epoch.as_micros() as i64);
    }
}
