//! Sentinel mode, as the engine runs it.

use std::time::Duration;

use super::table::Registry;
use super::{Engine, Host, commands};
use crate::config::Config;

pub struct Sentry;

pub fn registry_for(_: &Config) -> Registry {
    Registry::new(commands::FAMILIES)
}

impl Engine {
    pub(super) fn start_sentinel(&mut self) -> Result<(), String> {
        Ok(())
    }

    pub(super) fn tend_sentinel(&mut self, _: &mut dyn Host) -> Option<Duration> {
        None
    }
}
