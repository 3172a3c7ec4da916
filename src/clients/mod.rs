//! The connected clients, and the list of those that the server has to write to or close.
//!
//! A client that is running a command is *checked out*: the engine holds it, and its entry here is
//! empty. The command is then free to reach all the other clients, without any shared ownership.

mod client;
mod describe;
mod fieldsets;
mod filter;
mod pause;
mod shard_call;

use std::collections::HashMap;
use std::mem;

use slab::Slab;

use self::client::MIN_OUTPUT_LIMIT_BYTES;
pub use self::client::{
    Asking, Client, DebugMode, Debugging, Pipelines, ReplyMode, Role, State, Transaction, Written,
};
pub use self::fieldsets::{Fieldset, Fieldsets};
pub use self::filter::{ClientType, Filter};
pub use self::pause::Pause;
pub use self::shard_call::ShardCall;
use crate::acl::{Login, Renewal, Users};
use crate::collections::{is_mostly_spare, release_spare_room};
use crate::config::OutputLimits;
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::resp::BufferPool;
use crate::store::{Address, Mailboxes, PubSub, Push, Topic};
pub use crate::store::{ClientHandle, ClientId};

struct Entry {
    /// `None` while the client is checked out.
    client: Option<Box<Client>>,
    id: ClientId,
    /// The client's address as of its last whole request, for use while it is checked out.
    address: Address,
    /// Messages that came while the client was checked out. They wait until its reply is whole.
    held: Vec<Push>,
    is_pending: bool,
}

#[derive(Default)]
pub struct Clients {
    entries: Slab<Entry>,
    handles_by_id: HashMap<ClientId, ClientHandle>,
    last_id: ClientId,
    /// The setting `client-output-buffer-limit`.
    pub limits: OutputLimits,
    /// The clients that were dropped because a message took them past their hard limit, and that
    /// have yet to be logged.
    pub overflowed: Vec<ClientId>,
    /// The clients that have replies to send, or are to be closed.
    pending: Vec<ClientHandle>,
    /// The clients whose writes are in the journal and not yet in the AOF.
    unconfirmed_writers: Vec<ClientHandle>,
    pub buffers: BufferPool,
    /// Some client has sent CLIENT CAPA REDIRECT. Until one does, a replica need not check reads.
    pub any_follows_redirects: bool,
}

impl Clients {
    pub fn open(&mut self, descriptor: i32, endpoints: Endpoints, now: Millis) -> &mut Client {
        self.last_id += 1;
        let id = self.last_id;
        let vacant = self.entries.vacant_entry();
        let client = Box::new(Client::new(id, vacant.key(), descriptor, endpoints, now));
        self.handles_by_id.insert(id, client.handle);
        let entry = vacant.insert(Entry {
            client: None,
            id,
            address: client.address(),
            held: Vec::new(),
            is_pending: false,
        });
        entry.client.insert(client)
    }

    pub fn id_of(&self, handle: ClientHandle) -> ClientId {
        self.entries[handle].id
    }

    pub fn close(&mut self, handle: ClientHandle) {
        let id = self.entries.remove(handle).id;
        self.handles_by_id.remove(&id);
    }

    /// Gives back the room that was needed for far more clients than there are now.
    pub fn release_spare_room(&mut self) {
        self.buffers.trim();
        release_spare_room(&mut self.handles_by_id);
        if is_mostly_spare(self.entries.len(), self.entries.capacity()) {
            self.entries.shrink_to_fit();
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// One more than the highest handle that may be in use.
    pub fn handle_limit(&self) -> usize {
        self.entries.capacity()
    }

    /// Gives `None` if there is no such client, or if it is checked out.
    #[inline]
    pub fn get(&mut self, handle: ClientHandle) -> Option<&mut Client> {
        self.entries.get_mut(handle)?.client.as_deref_mut()
    }

    pub fn peek(&self, handle: ClientHandle) -> Option<&Client> {
        self.entries.get(handle)?.client.as_deref()
    }

    /// Every client that is not checked out.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        let entries = self.entries.iter();
        entries.filter_map(|(_, entry)| entry.client.as_deref())
    }

    #[inline]
    pub fn check_out(&mut self, handle: ClientHandle) -> Option<Box<Client>> {
        let mut client = self.entries.get_mut(handle)?.client.take()?;
        self.buffers.lend(&mut client.reply);
        self.note_address(&client);
        Some(client)
    }

    #[inline]
    pub fn check_in(&mut self, mut client: Box<Client>) {
        self.deliver_held(&mut client);
        let handle = client.handle;
        self.entries[handle].client = Some(client);
        self.mark_pending(handle);
    }

    /// Called after a request of a client that is checked out, which may have changed its protocol.
    #[inline]
    pub fn note_address(&mut self, client: &Client) {
        self.entries[client.handle].address = client.address();
    }

    /// Gives a client that is checked out the messages that have come for it.
    #[inline]
    pub fn deliver_held(&mut self, client: &mut Client) {
        let held = &mut self.entries[client.handle].held;
        if !held.is_empty() {
            for push in mem::take(held) {
                push.write(&mut client.reply);
            }
        }
    }

    pub fn drop_held(&mut self, handle: ClientHandle) {
        self.entries[handle].held.clear();
    }

    /// Sends an open client bytes that are neither replies nor messages, such as a snapshot.
    pub fn write(&mut self, handle: ClientHandle, bytes: &[u8]) {
        if let Some(entry) = self.entries.get_mut(handle)
            && let Some(client) = &mut entry.client
            && client.is_open()
            && !bytes.is_empty()
        {
            self.buffers.lend(&mut client.reply);
            client.reply.raw(bytes);
            self.mark_pending(handle);
        }
    }

    /// Stops a client from running commands, and has the server close it.
    pub fn end(&mut self, handle: ClientHandle, state: State) {
        debug_assert!(matches!(state, State::Draining | State::Dropped));
        if let Some(client) = self.get(handle)
            && client.state != State::Dropped
        {
            client.state = state;
            self.mark_pending(handle);
        }
    }

    /// Has the server attend to a client at the end of this turn.
    #[inline]
    pub fn mark_pending(&mut self, handle: ClientHandle) {
        if let Some(entry) = self.entries.get_mut(handle)
            && !entry.is_pending
        {
            entry.is_pending = true;
            self.pending.push(handle);
        }
    }

    pub fn pending(&self) -> &[ClientHandle] {
        &self.pending
    }

    /// Moves the pending clients into `handles`, which must be empty. Some may have closed since.
    pub fn take_pending(&mut self, handles: &mut Vec<ClientHandle>) {
        mem::swap(&mut self.pending, handles);
        for &handle in handles.iter() {
            if let Some(entry) = self.entries.get_mut(handle) {
                entry.is_pending = false;
            }
        }
    }

    /// Notes that `count` bytes of a client's output have been sent, and returns the client's role.
    #[inline]
    pub fn sent(&mut self, handle: ClientHandle, count: usize, now: Millis) -> Option<Role> {
        let client = self.entries[handle].client.as_deref_mut()?;
        let waiting = client.reply.len();
        let activity = &mut client.activity;
        activity.peak_output_bytes = activity.peak_output_bytes.max(waiting);
        activity.bytes_out += count as u64;
        activity.active_at = now;
        client.awaits_room = count < waiting;
        client.reply.advance(count);
        self.buffers.reclaim(&mut client.reply);
        Some(client.role)
    }

    /// Notes that a client has replies to writes which the AOF does not have yet.
    #[inline]
    pub fn note_writer(&mut self, handle: ClientHandle) {
        self.unconfirmed_writers.push(handle);
    }

    /// Called after a write to the AOF. If that did not keep the promise of `appendfsync`, the writers
    /// are dropped, since an OK that is already in a buffer cannot be taken back.
    pub fn confirm_writers(&mut self, is_durable: bool) {
        while let Some(handle) = self.unconfirmed_writers.pop() {
            if !is_durable {
                self.end(handle, State::Dropped);
            }
        }
    }

    /// Called after a change to the users. A client is closed if its user is gone, or may no longer use a
    /// channel that the client is subscribed to. `running` is the client that is checked out.
    pub fn renew_logins(&mut self, running: &mut Client, users: &Users, pubsub: &PubSub) {
        if !renew_login(running, users, pubsub) {
            // It still gets its replies, and the rest of its transaction is refused.
            running.state = State::Draining;
            running.login = Login::powerless();
        }
        for handle in 0..self.handle_limit() {
            if let Some(client) = self.get(handle)
                && !renew_login(client, users, pubsub)
            {
                self.end(handle, State::Dropped);
            }
        }
    }
}

/// Returns whether the client may stay connected.
fn renew_login(client: &mut Client, users: &Users, pubsub: &PubSub) -> bool {
    match client.login.renew(users) {
        Renewal::Unchanged => true,
        Renewal::Deleted => false,
        Renewal::Changed(user) => Topic::ALL.into_iter().all(|topic| {
            let names = pubsub.names_of(client.handle, topic);
            let is_pattern = topic == Topic::Pattern;
            (names.iter()).all(|name| user.may_use_channel(name, is_pattern))
        }),
    }
}

impl Mailboxes for Clients {
    fn push(&mut self, handle: ClientHandle, push: &Push) {
        let entry = &mut self.entries[handle];
        let Some(client) = &mut entry.client else {
            return entry.held.push(push.clone());
        };
        if !client.is_open() {
            return;
        }
        self.buffers.lend(&mut client.reply);
        push.write(&mut client.reply);
        let limit = client.output_limit(&self.limits).hard_bytes;
        if limit != 0 && client.reply.len() >= limit.max(MIN_OUTPUT_LIMIT_BYTES) {
            client.state = State::Dropped;
            self.overflowed.push(client.id);
        }
        self.mark_pending(handle);
    }

    fn address_of(&self, id: ClientId) -> Option<Address> {
        let entry = &self.entries[*self.handles_by_id.get(&id)?];
        let client = entry.client.as_deref();
        Some(client.map_or(entry.address, Client::address))
    }
}
