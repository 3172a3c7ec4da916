//! The server's contacts other than clients: its address, the port file, metrics, and requests from
//! other threads.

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
        match &mut self.port_file {
            Some(file) => file.write(config),
            None => Ok(()),
        }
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

    /// Carries out requests from other threads: to stop, and from an embedding program.
    pub fn handle_thread_requests(&self, engine: &mut Engine) {
        self.stopper.handle_thread_requests(engine);
        if let Some(inbox) = &self.inbox {
            inbox.handle_thread_requests(engine);
        }
    }
}
