//! Telling the outside where the server listens, and how it is doing.

use std::io;
use std::net::SocketAddr;

use super::Network;
use crate::config::Config;
use crate::engine::Engine;
use crate::server::listeners::Kind;
use crate::server::metrics;

impl Network {
    /// The first address of [`Config::main_port`].
    pub fn main_address(&self) -> Option<SocketAddr> {
        [Kind::Tcp, Kind::Tls]
            .into_iter()
            .find_map(|kind| self.listeners.of(kind).first()?.address().ok())
    }

    pub fn write_port_file(&mut self, config: &Config) -> io::Result<()> {
        self.port_file
            .iter_mut()
            .try_for_each(|file| file.write(config))
    }

    #[cold]
    pub(super) fn serve_metrics(&mut self, engine: &mut Engine) {
        let page = if self.metrics.receive(&self.events) {
            metrics::page(engine, self)
        } else {
            String::new()
        };
        self.metrics.answer(&page, engine.health(), &self.events);
    }

    /// Does what other threads have asked for.
    pub fn obey(&self, engine: &mut Engine) {
        self.stopper.obey(engine);
        self.inbox.iter().for_each(|inbox| inbox.obey(engine));
    }
}
