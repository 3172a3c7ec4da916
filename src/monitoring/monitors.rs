//! The clients that have sent MONITOR, and the line that each command becomes for them.

use std::fmt::Write;

use super::secrets::redacted;
use crate::clients::{Client, ClientHandle, Clients};
use crate::clock::Clock;
use crate::command::{Flags, Spec};
use crate::os::net::Endpoints;
use crate::store::{Mailboxes, Push};
use crate::text::quote;

/// Who a command is shown as coming from.
#[derive(Clone, Copy)]
pub enum Sender<'a> {
    Client(&'a Client),
    /// A script that this client is running.
    ScriptOf(&'a Client),
}

#[derive(Default)]
pub struct Monitors(Vec<ClientHandle>);

impl Monitors {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, client: ClientHandle) {
        self.0.push(client);
    }

    pub fn remove(&mut self, client: ClientHandle) {
        self.0.retain(|&monitor| monitor != client);
    }

    /// Shows a command to every monitor, unless it is one that administers the server.
    pub fn show(
        &self,
        sender: Sender,
        command: &Spec,
        words: &[&[u8]],
        clock: &Clock,
        clients: &mut Clients,
    ) {
        if command.flags.contains(Flags::ADMIN) {
            return;
        }
        let (db, address) = match sender {
            Sender::Client(client) => (client.db, shown_address(&client.endpoints)),
            Sender::ScriptOf(client) => (client.db, "lua".into()),
        };
        let micros = clock.real_micros();
        let seconds = micros / 1_000_000;
        let mut line = format!("{seconds}.{:06} [{db} {address}]", micros % 1_000_000);
        for word in redacted(words) {
            _ = write!(line, " {}", quote(word));
        }
        let push = Push::status(&line);
        for &monitor in &self.0 {
            clients.push(monitor, &push);
        }
    }
}

fn shown_address(endpoints: &Endpoints) -> String {
    match endpoints {
        Endpoints::Unix(path) => format!("unix:{}", path.display()).replace(char::is_control, " "),
        Endpoints::Tcp { .. } => endpoints.remote(),
    }
}
