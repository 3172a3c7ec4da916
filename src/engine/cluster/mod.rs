//! Cluster mode, as the engine runs it.

use super::Engine;

pub struct Clustering;

impl Engine {
    pub(super) fn start_cluster(&mut self) -> Result<(), String> {
        Ok(())
    }
}
