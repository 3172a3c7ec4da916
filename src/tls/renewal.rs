//! `tls-auto-reload-interval`: noticing that the certificate and key files have been replaced.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant, SystemTime};

use crate::config::Config;

/// A file's inode and the time of its last change, or `None` if it cannot be looked at.
type Version = Option<(u64, SystemTime)>;

/// The state of the files when they were last read.
pub struct Renewal {
    versions: Vec<Version>,
    looked_at: Instant,
}

impl Renewal {
    /// To be made before the files are read, so that a change in between is not missed.
    pub fn of_present_files(config: &Config) -> Self {
        let settings = &config.tls;
        let paths = [
            &settings.tls_cert_file,
            &settings.tls_key_file,
            &settings.tls_client_cert_file,
            &settings.tls_client_key_file,
            &settings.tls_ca_cert_file,
            &settings.tls_ca_cert_dir,
        ];
        let versions = paths.into_iter().flatten().map(|path| {
            let about = fs::metadata(config.path(path)).ok()?;
            Some((about.ino(), about.modified().ok()?))
        });
        Self {
            versions: versions.collect(),
            looked_at: Instant::now(),
        }
    }

    /// Looks at the files if that is due, and returns whether they have changed since the last look.
    pub fn is_due(&mut self, now: Instant, config: &Config) -> bool {
        let interval = Duration::from_secs(config.tls.tls_auto_reload_interval);
        if interval.is_zero() || now < self.looked_at + interval {
            return false;
        }
        let earlier = std::mem::replace(self, Self::of_present_files(config));
        earlier.versions != self.versions
    }
}
