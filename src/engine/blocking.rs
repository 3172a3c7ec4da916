//! Blocking clients and waking them: when a key is ready, at a timeout, or at the end of a pause.
//!
//! A blocking command has no second half. When one of its keys may have something for it, its
//! request simply runs again, and either answers or blocks once more.

use std::mem;
use std::time::Duration;

use super::{Engine, Host};
use crate::acl::Place;
use crate::clients::{Client, ClientHandle, State};
use crate::command::{CommandId, Flags, Origin, Outcome, OwnedRequest};
use crate::keyspace::{Entry, Millis};
use crate::sites::Ledger;
use crate::store::{Mailboxes, Wait};

impl Engine {
    pub(super) fn block(
        &mut self,
        client: &mut Client,
        id: CommandId,
        words: &[&[u8]],
        mut wait: Wait,
    ) {
        client.state = State::Blocked;
        // A request that has run again and still found nothing keeps its place and its timeout.
        if self.store.waiters.of(client.handle).is_some() {
            return self.store.waiters.set_retry(client.handle, wait.retry_at);
        }
        let kept = words.len() - wait.last_words.len();
        let mut request = OwnedRequest::new(id, &words[..kept]);
        request.words.append(&mut wait.last_words);
        client.blocked_request = Some(Box::new(request));
        self.store.block(client.handle, client.db, wait);
    }

    /// Serves the waiters of every key that is ready, first come first served. One waiter may make
    /// another's key ready, as BLMOVE does.
    pub(super) fn wake_waiters(&mut self, host: &mut dyn Host) {
        while !self.must_stand_still()
            && !self.shutdown.is_stopping
            && self.scripts.busy.is_none()
            && let Some((db, key)) = self.store.waiters.next_ready()
        {
            self.wake_waiters_of(db, &key, host);
        }
    }

    fn wake_waiters_of(&mut self, db: usize, key: &[u8], host: &mut dyn Host) {
        let mut last_ticket = 0;
        loop {
            // Each waiter may take the last of the value, which ends the line for those behind it.
            let kind = self.store.keyspace.db(db).peek(key).map(Entry::kind);
            let Some((ticket, handle)) =
                self.store.waiters.next_in_line(db, key, kind, last_ticket)
            else {
                return;
            };
            last_ticket = ticket;
            self.answer_blocked(handle, |engine, client| engine.retry(client, host));
        }
    }

    pub(super) fn retry(&mut self, client: &mut Client, host: &mut dyn Host) {
        let request = client.blocked_request.take();
        let request = request.expect("a waiter has a blocked request");
        let flags = self.registry[request.id].command.flags;
        if flags.contains(Flags::WRITE)
            && let Err(error) = self.check_writable()
        {
            self.stats.commands[request.id.index()].rejected += 1;
            self.fail(client, &error);
        } else {
            let ticks = &mut self.clock.ticks();
            self.execute_deferred(
                Origin::Client,
                client,
                &request,
                Place::TopLevel,
                host,
                ticks,
            );
        }
        self.end_journal_unit(client);
        if client.state == State::Blocked {
            client.blocked_request = Some(request);
        } else {
            self.store.waiters.remove(client.handle);
        }
    }

    /// Has `answer` write the reply that a blocked client is waiting for, under the client's reply
    /// mode and output limit. `answer` may also block the client again.
    pub(super) fn answer_blocked(
        &mut self,
        handle: ClientHandle,
        answer: impl FnOnce(&mut Self, &mut Client),
    ) {
        self.unblock(handle, |engine, client| {
            let mark = client.reply.mark();
            let limit = client.cap_output(&engine.config.network.client_output_buffer_limit);
            answer(engine, client);
            client.apply_reply_mode(mark);
            engine.limit_output(client, limit);
            engine.spend_caching_choice(client);
        });
    }

    /// Gives a client that is still blocked a turn for `work`. The server then goes on with the input
    /// that has gathered behind the blocked request.
    pub(super) fn unblock(
        &mut self,
        handle: ClientHandle,
        work: impl FnOnce(&mut Self, &mut Client),
    ) {
        if self.clients.peek(handle).map(|client| client.state) != Some(State::Blocked) {
            return;
        }
        self.with_client(handle, |engine, client| {
            engine.catch_up_with_clock();
            client.state = State::Open;
            work(engine, client);
            let has_more = client.state == State::Open && client.activity.unparsed_bytes > 0;
            client.has_unrun_input = has_more || client.awaited_debugger().is_some();
            client.activity.active_at = engine.clock.real_now();
        });
    }

    /// Ends a client's wait for keys or acknowledgements: with `Ok` as a timeout does, or else with
    /// the error. Returns whether the client was in such a wait.
    pub(super) fn end_wait(&mut self, handle: ClientHandle, outcome: Outcome) -> bool {
        if self.store.waiters.remove(handle).is_none() {
            return false;
        }
        let ack_wait = self.replication.acks.forget(handle);
        let ledger = Ledger::of(&self.store.keyspace);
        let site_count = (self.sites.as_mut()).and_then(|it| it.state.end_wait(handle, ledger));
        self.answer_blocked(handle, |engine, client| {
            let request = mem::take(&mut client.blocked_request);
            let request = request.expect("a waiter has a blocked request");
            engine.stats.commands[request.id.index()].count_late(outcome.is_err());
            client.activity.commands += 1;
            match (outcome, ack_wait, site_count) {
                (Ok(()), Some(wait), _) => engine.confirmations(wait).write(&mut client.reply),
                (Ok(()), _, Some(count)) => client.reply.integer(count),
                (Ok(()), None, None) => client.reply.null_array(),
                (Err(error), ..) => engine.fail(client, &error),
            }
        });
        true
    }

    /// Times out every wait whose timeout is before `moment`.
    pub(super) fn end_waits_before(&mut self, moment: Millis) {
        while let Some((timeout, handle)) = self.store.waiters.first_timeout()
            && timeout < moment
        {
            self.end_wait(handle, Ok(()));
        }
    }

    /// Ends the waits and the pause that are due, and returns the time until the next will be.
    pub(super) fn wake_on_time(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let waiters = &self.store.waiters;
        let is_idle = waiters.next_wake().is_none()
            && !waiters.has_ready()
            && self.pause.until().is_none()
            && self.pause.held_count() == 0;
        // Once the server is stopping, its last snapshot is written, and no write may follow that.
        if is_idle || self.shutdown.is_stopping {
            return None;
        }
        self.read_clock();
        let now = self.store.keyspace.now();
        if (self.pause.until()).is_some_and(|until| until <= self.clock.real_now()) {
            self.pause.lift();
        }
        self.store.waiters.signal_retries(now);
        self.wake_waiters(host);
        self.end_waits_before(now);
        if !self.is_paused() {
            self.serve_held_requests(host);
        }

        let until_unpause = self.pause.until().map(|until| {
            Duration::from_millis(until.saturating_sub(self.clock.real_now()).max(0) as u64)
        });
        let until_timeout = (self.store.waiters.next_wake())
            .and_then(|moment| self.clock.sleep_between(now, moment));
        until_timeout.into_iter().chain(until_unpause).min()
    }

    fn serve_held_requests(&mut self, host: &mut dyn Host) {
        for (id, request) in self.pause.take_held() {
            if let Some(address) = self.clients.address_of(id)
                && !self.shutdown.is_stopping
            {
                self.unblock(address.handle, |engine, client| {
                    engine.serve_alone(client, Some(request.id), &request.borrowed(), host);
                });
            }
        }
    }
}
