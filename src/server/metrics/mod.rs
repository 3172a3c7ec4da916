//! `metrics-port`: `/metrics` and `/health` over HTTP, on the server's own loop.

mod http;
mod prometheus;
mod table;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::time::Duration;

use self::http::{Exchange, Response};
use super::Timer;
use super::listeners::{ListenError, open_tcp};
use crate::config::Config;
use crate::engine::{Engine, Health, Host};
use crate::event_loop::EventLoop;
use crate::os::net::Listener;

/// The event token that the listeners and all their connections share. They are few enough to try
/// each in turn.
pub const METRICS: usize = usize::MAX - 3;

/// A connection beyond this many replaces the oldest, so that idle connections cannot keep a health
/// probe out.
const MAX_CONNECTIONS: usize = 16;

#[derive(Default)]
pub struct Metrics {
    listeners: Vec<Listener>,
    /// The open connections, oldest first.
    exchanges: VecDeque<Exchange>,
    /// Whether the listeners and connections should be tried in this turn of the loop.
    is_due: bool,
    /// Set when accepting failed. Events are edge-triggered, so none will come for the connections
    /// still waiting, and the cron retries instead.
    is_stuck: bool,
}

impl Metrics {
    pub fn close(&mut self, events: &EventLoop<Timer>) {
        for listener in self.listeners.drain(..) {
            events.forget(&listener);
        }
    }

    pub fn listen(
        &mut self,
        config: &Config,
        events: &EventLoop<Timer>,
    ) -> Result<(), ListenError> {
        self.listeners = open_tcp("metrics", config.insight.metrics_port, config)?;
        for listener in &self.listeners {
            events.watch(listener, METRICS)?;
        }
        Ok(())
    }

    pub fn note_event(&mut self, token: usize) {
        self.is_due |= token == METRICS;
    }

    pub fn cron(&mut self) {
        self.is_due |= self.is_stuck || !self.exchanges.is_empty();
    }

    pub fn is_due(&self) -> bool {
        self.is_due
    }

    /// Accepts connections and reads their requests. Returns whether any request needs the
    /// [`page`].
    pub fn receive(&mut self, events: &EventLoop<Timer>) -> bool {
        self.is_due = false;
        self.is_stuck = false;
        self.accept(events);
        for exchange in &mut self.exchanges {
            exchange.receive();
        }
        self.exchanges
            .iter()
            .any(|exchange| exchange.path() == Some(b"/metrics"))
    }

    fn accept(&mut self, events: &EventLoop<Timer>) {
        for listener in &self.listeners {
            // At most half of the connections are replaced in one turn, so that a burst is answered
            // before it is pushed out.
            for nth in 1..=MAX_CONNECTIONS / 2 {
                let stream = match listener.accept(Duration::ZERO) {
                    Ok((stream, _)) => stream,
                    Err(error) => {
                        self.is_stuck |= error.kind() != ErrorKind::WouldBlock;
                        break;
                    }
                };
                if self.exchanges.len() == MAX_CONNECTIONS
                    && let Some(oldest) = self.exchanges.pop_front()
                {
                    events.forget(oldest.stream());
                }
                if events.watch(&stream, METRICS).is_ok() {
                    self.exchanges.push_back(Exchange::new(stream));
                }
                if nth == MAX_CONNECTIONS / 2 {
                    // Registering the listener again produces another event if more connections are
                    // waiting.
                    self.is_stuck |= events.watch_writable(listener, METRICS, false).is_err();
                }
            }
        }
    }

    /// Answers the complete requests, and closes the connections that are finished or have timed
    /// out.
    pub fn answer(&mut self, page: &str, health: Health, events: &EventLoop<Timer>) {
        self.exchanges.retain_mut(|exchange| {
            if let Some(response) = exchange.path().map(|path| route(path, page, health)) {
                exchange.respond(response);
            }
            let stays = exchange.send(|stream| events.watch_writable(stream, METRICS, true));
            if !stays {
                events.forget(exchange.stream());
            }
            stays
        });
    }
}

/// Renders the body of `/metrics`.
pub fn page(engine: &mut Engine, host: &mut dyn Host) -> String {
    let started_at = engine.clock().started_at();
    prometheus::render(&engine.full_info(host), Some(started_at))
}

fn route<'a>(path: &[u8], page: &'a str, health: Health) -> Response<'a> {
    const UNAVAILABLE: &str = "503 Service Unavailable";
    let (status, body) = match (path, health) {
        (b"/metrics", _) => ("200 OK", page),
        (b"/health", Health::Ready) => ("200 OK", "ready\n"),
        (b"/health", Health::Loading) => (UNAVAILABLE, "loading\n"),
        (b"/health", Health::Busy) => (UNAVAILABLE, "busy\n"),
        (b"/health", Health::Stopping) => (UNAVAILABLE, "stopping\n"),
        _ => ("404 Not Found", "There are /metrics and /health.\n"),
    };
    Response { status, body }
}
