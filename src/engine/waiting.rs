//! Putting sessions to sleep and waking them: for keys, for timeouts, and for the end of a pause.

use std::time::Duration;

use super::access::Place;
use super::args::Args;
use super::error::{Error, Outcome};
use super::session::{Session, Slot, State, Stored};
use super::table::{Categories, Command, Flags};
use super::{Engine, Host};
use crate::keyspace::Millis;
use crate::keyspace::values::Kind;

/// CLIENT PAUSE, and the requests that it holds back.
#[derive(Default)]
pub struct Pause {
    until: Option<Millis>,
    holds_reads: bool,
    /// Writes are held while the server steps down, whatever clients say.
    is_forced: bool,
    held: Vec<(u64, Stored)>,
}

impl Pause {
    pub fn is_on(&self) -> bool {
        self.until.is_some() || self.is_forced
    }

    pub fn is_forced(&self) -> bool {
        self.is_forced
    }

    pub fn force(&mut self, on: bool) {
        self.is_forced = on;
    }

    pub fn held_count(&self) -> usize {
        self.held.len()
    }

    /// A second pause can only lengthen and widen the first.
    pub fn extend(&mut self, until: Millis, holds_reads: bool) {
        self.until = self.until.max(Some(until));
        self.holds_reads |= holds_reads;
    }

    /// What was held runs at the end of the turn.
    pub fn lift(&mut self) {
        self.until = None;
        self.holds_reads = false;
    }

    pub fn holds(&self, flags: Flags) -> bool {
        self.is_on() && (self.holds_reads || flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE))
    }

    pub fn hold(&mut self, session: &mut Session, request: Stored) {
        session.state = State::Waiting;
        self.held.push((session.id, request));
    }

    pub fn forget(&mut self, id: u64) {
        self.held.retain(|(other, _)| *other != id);
    }
}

/// A group's reader is told when its stream goes. Anyone else waits for the next one.
pub fn wakes_on_deletion(command: &Command) -> bool {
    command.name == "xreadgroup"
}

fn awaited_kind(command: &Command) -> Kind {
    match command.categories {
        categories if categories.contains(Categories::LIST) => Kind::List,
        categories if categories.contains(Categories::SORTEDSET) => Kind::SortedSet,
        _ => Kind::Stream,
    }
}

impl Engine {
    /// Runs the waiters of every key that has changed, first come first served. One may feed another.
    pub(super) fn wake_waiters(&mut self, host: &mut dyn Host) {
        while !self.pause.is_on()
            && !self.stopping
            && self.loading.started.is_none()
            && self.scripts.busy().is_none()
            && let Some((db, key)) = self.followers.waiters.next_ready()
        {
            let mut served = 0;
            let had_data = self.keyspace.db(db).peek(&key).is_some();
            while let Some((ticket, slot)) = self.followers.waiters.next_in_line(db, &key, served) {
                served = ticket;
                let Some(request) = self
                    .followers
                    .waiters
                    .of(slot)
                    .map(|waiter| &waiter.request)
                else {
                    continue;
                };
                let command = self.registry[request.id].command;
                let kind = self.keyspace.db(db).peek(&key).map(|entry| entry.kind());
                if kind == Some(awaited_kind(command)) || wakes_on_deletion(command) {
                    self.retry(slot, request.clone(), host);
                } else if kind.is_none() && had_data {
                    // Those ahead have taken all, and the rest of the line need not be looked at.
                    break;
                }
            }
        }
    }

    fn retry(&mut self, slot: Slot, request: Stored, host: &mut dyn Host) {
        self.answer_waiter(slot, |engine, session| {
            let is_write = engine.registry[request.id]
                .command
                .flags
                .contains(Flags::WRITE);
            match is_write.then(|| engine.check_writable(session)) {
                Some(Err(error)) => {
                    engine.stats.commands[request.id.index()].rejected += 1;
                    engine.fail(session, &error);
                }
                _ => engine.execute_stored(
                    session,
                    &request,
                    Place::TopLevel,
                    host,
                    &mut engine.ticker.now(),
                ),
            }
            engine.end_unit(session);
            if session.state != State::Waiting {
                engine.followers.waiters.remove(slot);
            }
        });
    }

    /// Ends a request that waited for keys, unless `work` has it wait again.
    pub(super) fn answer_waiter(&mut self, slot: Slot, work: impl FnOnce(&mut Self, &mut Session)) {
        self.with_woken(slot, |engine, session| {
            let mark = session.reply.mark();
            let limit = session.cap_output(&engine.config.network.client_output_buffer_limit);
            work(engine, session);
            session.apply_reply_mode(mark);
            engine.limit_output(session, limit);
            engine.spend_caching_choice(session);
        });
    }

    /// Has a session that is still waiting answer its request in `work`, and then go on with its input.
    fn with_woken(&mut self, slot: Slot, work: impl FnOnce(&mut Self, &mut Session)) {
        let is_waiting = self
            .sessions
            .get(slot)
            .is_some_and(|session| session.state == State::Waiting);
        let Some(mut session) = is_waiting.then(|| self.sessions.check_out(slot)).flatten() else {
            return;
        };
        let changes_before = self.keyspace.change_count();
        session.state = State::Open;
        let was_unnoticed = self.keyspace.set_unnoticed(session.leaves_no_trace);
        work(self, &mut session);
        self.keyspace.set_unnoticed(was_unnoticed);
        session.has_unrun_input = session.state == State::Open
            && session.activity.unparsed_bytes > 0
            || session.awaited_debugger().is_some();
        session.activity.active_at = self.clock.real_now();
        self.finish_with(session, changes_before);
    }

    /// Ends a wait for keys as a timeout does, or with an error. Says whether there was one.
    pub(super) fn end_wait(&mut self, slot: Slot, outcome: Outcome) -> bool {
        let Some(waiter) = self.followers.waiters.remove(slot) else {
            return false;
        };
        let acks = self.replication.acks.forget(slot);
        self.answer_waiter(slot, |engine, session| {
            engine.stats.commands[waiter.request.id.index()].count_late(outcome.is_err());
            session.activity.commands += 1;
            match (outcome, acks) {
                (Ok(()), Some(wait)) => engine.write_acks(wait, &mut session.reply),
                (Ok(()), None) => session.reply.null_array(),
                (Err(error), _) => engine.fail(session, &error),
            }
        });
        true
    }

    /// Ends the waits and the pause that are due, and says when the next will be.
    pub(super) fn wake_on_time(&mut self, host: &mut dyn Host) -> Option<Duration> {
        // The final snapshot is written, so no write may follow.
        if self.stopping {
            return None;
        }
        let next = |engine: &Self| {
            engine
                .followers
                .waiters
                .first_timeout()
                .map(|(at, _)| at.saturating_add(1))
        };
        if next(self).is_none()
            && !self.pause.is_on()
            && self.pause.held.is_empty()
            && !self.is_followed
        {
            return None;
        }
        self.read_clock();
        let now = self.keyspace.now();
        if self
            .pause
            .until
            .is_some_and(|until| until <= self.clock.real_now())
        {
            self.pause.lift();
            self.refresh_gate();
        }
        self.wake_waiters(host);
        while let Some((_, slot)) = self
            .followers
            .waiters
            .first_timeout()
            .filter(|&(at, _)| at < now)
        {
            self.end_wait(slot, Ok(()));
        }
        for (id, request) in if self.pause.is_on() {
            Vec::new()
        } else {
            std::mem::take(&mut self.pause.held)
        } {
            let Some(address) = self.sessions.address_of(id).filter(|_| !self.stopping) else {
                continue;
            };
            self.with_woken(address.slot, |engine, session| {
                engine.serve(
                    session,
                    Some(request.id),
                    Args::new(&request.borrowed(), None),
                    host,
                    &mut engine.ticker.now(),
                );
            });
        }
        let pause_left = self
            .pause
            .until
            .map(|at| at.saturating_sub(self.clock.real_now()).max(0) as u64);
        let until_timeout = next(self).and_then(|at| self.clock.sleep_between(now, at));
        until_timeout
            .into_iter()
            .chain(pause_left.map(Duration::from_millis))
            .min()
    }
}

pub const UNBLOCKED: Error = Error::Coded("UNBLOCKED client unblocked via CLIENT UNBLOCK");
