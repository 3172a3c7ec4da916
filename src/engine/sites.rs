//! The engine's part in being a site of an active-active group.
//!
//! At a site, each write command's handler is replaced by [`Handler::AtSite`], which runs the real one
//! under the command's rule. So reads never learn of sites, and a server that is no site pays nothing.
//!
//! The journal of a site holds no ordinary writes. It gets the ledger's events, each as a SITE APPLY.

use std::mem;
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;

use super::batch::Batch;
use super::{Engine, Handler, Host};
use crate::clients::{Client, Written};
use crate::collections::table::PREFETCH_WINDOW;
use crate::command::{Args, CommandId, Error, Flags, Origin, Outcome};
use crate::config::{AppendFsync, Config, EvictionPolicy};
use crate::keyspace::Keyspace;
use crate::lua::Setup;
use crate::sites::rules::{self, Capture, IntentOf, Invocation, Ran, Rule};
use crate::sites::{Aftermath, Data, Durability, Ledger, Message, Side, Sites, definitions};
use crate::store::Topic;
use crate::text::quote;

/// How many batches of expired keys a turn removes.
const EXPIRY_BATCHES: usize = 16;
/// An event goes into the journal as arguments of at most this size.
const EVENT_CHUNK_BYTES: usize = 256 << 20;

pub(super) struct SiteMode {
    pub state: Sites,
    /// By the command's ID: its rule, and the handler that [`Handler::AtSite`] stands in for.
    commands: Box<[(Option<Rule>, Handler)]>,
}

/// Lends the ledger together with the keyspace that it lives in. A missing one is made.
fn lend_ledger<R>(
    keyspace: &mut Keyspace,
    work: impl FnOnce(&mut Ledger, &mut Keyspace) -> R,
) -> R {
    let mut ledger = keyspace.db(0).take_module_state::<Ledger>();
    let result = work(&mut ledger, keyspace);
    keyspace.db(0).put_back_module_state(ledger);
    result
}

/// Becoming a site.
impl Engine {
    /// Puts the rules in front of the handlers, if `site-id` is set.
    pub(super) fn follow_site_id(&mut self) {
        if self.config.sites.site_id == 0 || self.sites.is_some() {
            return;
        }
        let rows = self.registry.rows().iter().zip(&mut self.handlers);
        let commands = rows.map(|(row, handler)| match rules::rule_of(row) {
            Some(rule) => (Some(rule), mem::replace(handler, Handler::AtSite)),
            None => (None, *handler),
        });
        self.sites = Some(Box::new(SiteMode {
            state: Sites::new(rand::random()),
            commands: commands.collect(),
        }));
    }

    /// Whether this server makes effects: it is a site, and no replica.
    #[inline]
    pub(super) fn is_site_master(&self) -> bool {
        self.sites.is_some() && !self.replication.is_replica()
    }

    /// Whether this is a site's master that has had its first turn since its data was loaded.
    #[inline]
    fn is_writing_effects(&self) -> bool {
        self.is_site_master()
            && Ledger::of(&self.store.keyspace).is_some_and(|ledger| ledger.writer().is_some())
    }

    /// Has a promoted replica of a site carry on as that site, although `config` has no `site-id`.
    pub(super) fn inherit_site_id(&mut self, config: &mut Config) {
        let ledger = Ledger::of(&self.store.keyspace).filter(|_| self.sites.is_none());
        let Some(site) = ledger.map(|ledger| ledger.status().site) else {
            return;
        };
        if self.cluster.is_some() || self.store.keyspace.tier().is_some() {
            self.drop_foreign_ledger();
            return;
        }
        (self.log).notice(format_args!("Carrying on as site {site}, without eviction"));
        config.sites.site_id = site;
        config.memory.maxmemory_policy = EvictionPolicy::NoEviction;
    }

    /// Makes a site's data an ordinary data set, if a master without `site-id` has loaded it. Returns
    /// whether it did. The ledger would not follow this server's writes.
    pub(super) fn drop_foreign_ledger(&mut self) -> bool {
        let is_foreign = self.sites.is_none() && !self.replication.is_replica();
        let Some(ledger) = Ledger::of(&self.store.keyspace).filter(|_| is_foreign) else {
            return false;
        };
        self.log.warning(format_args!(
            "The data is that of site {}, but 'site-id' is not set. It becomes an ordinary data set, \
             which cannot rejoin the other sites",
            ledger.status().site
        ));
        self.store.keyspace.db(0).take_module_state::<Ledger>();
        true
    }

    /// Called as a site's master is about to become a replica.
    pub(super) fn stop_being_site_master(&mut self, host: &mut dyn Host) {
        self.journal_site_events();
        if let Some(sites) = &mut self.sites {
            sites.state.disconnect(&mut self.clients, host.wires());
        }
        if self.is_writing_effects() {
            lend_ledger(&mut self.store.keyspace, |ledger, _| ledger.end());
            self.store.keyspace.set_stream_tag(None);
        }
    }

    fn stamp_time(&self) -> u64 {
        self.clock.micros().max(0) as u64
    }

    /// Lends a master's ledger, once it has a writer and has heard of every key that has expired.
    fn with_ledger<R>(&mut self, work: impl FnOnce(&mut Ledger, &mut Self) -> R) -> R {
        let mut ledger = self.store.keyspace.db(0).take_module_state::<Ledger>();
        if ledger.writer().is_none() {
            self.begin_writing(&mut ledger);
        }
        for expiry in self.store.journal.take_expiries() {
            rules::record_expiry(
                &expiry,
                &mut ledger,
                &self.store.keyspace,
                self.stamp_time(),
            );
        }
        let result = work(&mut ledger, self);
        self.store.keyspace.db(0).put_back_module_state(ledger);
        result
    }

    #[cold]
    fn begin_writing(&mut self, ledger: &mut Ledger) {
        let sites = self.sites.as_mut().expect("only a site writes effects");
        let writer = sites.state.new_writer(self.config.sites.site_id);
        let is_new = ledger.status().members.is_empty();
        let has_keys = self.store.keyspace.summaries().any(|db| db.keys > 0);
        ledger.begin(writer, has_keys, self.stamp_time());
        if is_new {
            let existing = definitions::list(&self.store);
            definitions::record(ledger, &Default::default(), &existing, self.stamp_time());
        }
        self.store
            .keyspace
            .set_stream_tag(Some(writer.stream_tag()));
    }

    /// Lends the links all that they need.
    pub(super) fn with_sites<R>(
        &mut self,
        host: &mut dyn Host,
        work: impl FnOnce(&mut Sites, &mut Side) -> R,
    ) -> R {
        self.with_ledger(|ledger, engine| {
            let mut side = Side {
                ledger,
                micros: engine.stamp_time(),
                keyspace: &mut engine.store.keyspace,
                clients: &mut engine.clients,
                wires: host.wires(),
                config: &engine.config,
                log: &engine.log,
            };
            let sites = engine.sites.as_mut().expect("only a site has links");
            work(&mut sites.state, &mut side)
        })
    }
}

/// Running commands.
impl Engine {
    /// Loads the records of the keys that a batch writes to.
    #[inline(never)]
    pub(super) fn prefetch_records(&self, db: usize, batch: &Batch) {
        let written = batch.iter().filter_map(|(request, words)| {
            let row = &self.registry[request.command?];
            row.key_to_prefetch(words)
                .filter(|_| row.command.flags.contains(Flags::WRITE))
        });
        let keys: SmallVec<[_; PREFETCH_WINDOW]> = written.collect();
        if let Some(ledger) = Ledger::of(&self.store.keyspace).filter(|_| keys.len() > 1) {
            ledger.prefetch(db, keys.iter().copied());
        }
    }

    /// The handler that a command would have on a server that is no site.
    pub(super) fn own_handler(&self, id: CommandId) -> Handler {
        match &self.sites {
            Some(sites) => sites.commands[id.index()].1,
            None => self.handlers[id.index()],
        }
    }

    #[inline(never)]
    fn call_own_handler(
        &mut self,
        origin: Origin,
        client: &mut Client,
        id: CommandId,
        words: &[&[u8]],
        host: &mut dyn Host,
    ) -> Outcome {
        let mut args = Args::new(words, None);
        if self.registry[id].container.is_some() {
            args.optional();
        }
        self.call_handler(self.own_handler(id), origin, client, id, args, host)
    }

    /// Runs a command under its rule.
    #[inline(never)]
    pub(super) fn call_at_site(
        &mut self,
        origin: Origin,
        client: &mut Client,
        id: CommandId,
        words: &[&[u8]],
        host: &mut dyn Host,
    ) -> Outcome {
        let rule = self.sites.as_ref().and_then(|it| it.commands[id.index()].0);
        let is_replica = self.replication.is_replica();
        let db = client.db;
        let mut run = |engine: &mut Self| engine.call_own_handler(origin, client, id, words, host);
        match rule.expect("the command has a rule") {
            _ if origin.is_replay() => run(self),
            Rule::Message { .. } | Rule::Transaction if is_replica => run(self),
            _ if is_replica => Err(self.refusal_at_site(id, "this server is a replica")),
            Rule::Refused(reason) => Err(self.refusal_at_site(id, reason)),
            Rule::Transaction => {
                // A script that turns busy has the writes from before it saved and answered.
                if !self.in_transaction {
                    self.journal_site_events();
                }
                run(self)
            }
            Rule::Message { .. } if !rules::reaches_other_sites(words[1]) => run(self),
            Rule::Message { is_sharded } => {
                run(self)?;
                let message = Message {
                    is_sharded,
                    channel: words[1].into(),
                    text: words[2].into(),
                };
                self.with_ledger(|ledger, engine| ledger.publish(message, engine.stamp_time()));
                Ok(())
            }
            Rule::Definitions(reason_against) => {
                if let Some(reason) = reason_against(words) {
                    return Err(self.refusal_at_site(id, reason));
                }
                let old = self.with_ledger(|_, engine| definitions::list(&engine.store));
                let outcome = run(self);
                self.store.journal.rewrite.clear();
                let new = definitions::list(&self.store);
                self.with_ledger(|ledger, engine| {
                    definitions::record(ledger, &old, &new, engine.stamp_time());
                });
                outcome
            }
            Rule::Keys(intent_of) => {
                let command = self.registry[id].command;
                self.run_recorded(intent_of, Invocation { command, words, db }, run)
            }
        }
    }

    /// Has `run` run a command that writes to keys, and records what it did to them.
    fn run_recorded(
        &mut self,
        intent_of: IntentOf,
        invocation: Invocation,
        run: impl FnOnce(&mut Self) -> Outcome,
    ) -> Outcome {
        rules::remove_expired(invocation, &mut self.store.keyspace);
        self.store.publish_changes(None, &mut self.clients);
        let micros = self.stamp_time();
        let mut capture = Capture::default();
        self.with_ledger(|ledger, engine| {
            let keyspace = &mut engine.store.keyspace;
            capture.begin(intent_of, invocation, ledger, keyspace, micros);
        });
        let changes_before = self.store.keyspace.change_count();
        let outcome = run(self);
        let ran = Ran {
            has_succeeded: outcome.is_ok(),
            has_changed: self.store.keyspace.change_count() != changes_before,
            rewrite: &self.store.journal.rewrite,
            micros,
        };
        let config = &self.config;
        lend_ledger(&mut self.store.keyspace, |ledger, keyspace| {
            capture.finish(&ran, ledger, &mut Data { keyspace, config });
        });
        self.store.journal.rewrite.clear();
        outcome
    }

    fn refusal_at_site(&self, id: CommandId, reason: &str) -> Error {
        let name = self.registry[id].full_name();
        Error::failed(format_args!("'{name}' is refused at a site: {reason}"))
    }

    /// Ends the open effect, and gives the journal the ledger's events. Not for use in a transaction.
    pub(super) fn journal_site_events(&mut self) {
        if !self.is_writing_effects() {
            return;
        }
        for event in self.with_ledger(|ledger, _| ledger.take_events()) {
            let mut words: Vec<&[u8]> = vec![b"SITE", b"APPLY"];
            words.extend(event.chunks(EVENT_CHUNK_BYTES));
            self.store.journal.add_command(0, &words, true);
            self.store.journal.end_unwrapped();
        }
    }

    /// Where the journal ends, once it has all of this site's writes.
    pub(super) fn end_of_site_journal(&mut self) -> Written {
        if !self.in_transaction {
            self.journal_site_events();
        }
        let journal = &self.store.journal;
        Written {
            batch: self.persistence.aof.batches() + u64::from(journal.aof.len() > 0),
            offset: self.replication.offset(journal),
        }
    }

    /// Repeats an event from the AOF or from the master.
    pub(super) fn replay_site_event(&mut self, event: Bytes, host: &mut dyn Host) -> Outcome {
        if self.store.keyspace.tier().is_some() {
            return Err(Error::Other("a site's data cannot be kept with 'tier-dir'"));
        }
        let config = &self.config;
        let aftermath = lend_ledger(&mut self.store.keyspace, |ledger, keyspace| {
            let outcome = ledger.replay(event, &mut Data { keyspace, config });
            outcome.map(|()| ledger.take_aftermath())
        });
        self.finish_effects(aftermath.map_err(Error::failed)?, host);
        self.store.keyspace.changes().count(1);
        Ok(())
    }

    /// Does the part of applying effects that is not about keys.
    fn finish_effects(&mut self, aftermath: Aftermath, host: &mut dyn Host) {
        if aftermath.has_new_definitions {
            // The second round restores the aliases of the indexes that the first replaced.
            for _ in 0..2 {
                self.restore_definitions(host);
            }
        }
        for message in aftermath.messages {
            let topic = match message.is_sharded {
                true => Topic::ShardChannel,
                false => Topic::Channel,
            };
            (self.store.pubsub).publish(topic, &message.channel, &message.text, &mut self.clients);
        }
    }

    fn restore_definitions(&mut self, host: &mut dyn Host) {
        let wanted = Ledger::of(&self.store.keyspace).map(Ledger::definitions);
        let setup = Setup {
            config: &self.config,
            log: &self.log,
        };
        let client = &mut Client::fake();
        for (db, words) in definitions::restore(&wanted.unwrap_or_default(), &mut self.store, setup)
        {
            let words: Vec<&[u8]> = words.iter().map(|word| &**word).collect();
            let id = self.registry.find_by_any_name(&words);
            let Some(id) = id.filter(|&id| self.registry[id].command.accepts(words.len())) else {
                continue;
            };
            client.db = db;
            if let Err(error) = self.call_own_handler(Origin::Master, client, id, &words, host) {
                self.log.warning(format_args!(
                    "A definition from another site failed in '{}': {}",
                    self.registry[id].full_name(),
                    quote(&error.text())
                ));
            }
            self.store.journal.rewrite.clear();
        }
    }
}

/// The turn of the loop.
impl Engine {
    /// Applies what peers have sent, and removes what has expired everywhere. Returns the time until
    /// there is more of that to do, if that is at once.
    #[inline]
    pub(super) fn receive_from_sites(&mut self, host: &mut dyn Host) -> Option<Duration> {
        if !self.is_site_master() {
            return None;
        }
        let is_held = self.must_stand_still() || self.persistence.aof.failure().is_some();
        if is_held || self.shutdown.is_stopping {
            return None;
        }
        self.read_clock();
        let (is_sweeping, aftermath) = self.with_sites(host, |sites, side| {
            (sites.receive(side), side.ledger.take_aftermath())
        });
        self.store.publish_changes(None, &mut self.clients);
        self.finish_effects(aftermath, host);
        let is_expiring = self.expire_at_site();
        (is_sweeping || is_expiring).then_some(Duration::ZERO)
    }

    /// Returns whether more keys are due.
    fn expire_at_site(&mut self) -> bool {
        let sites = self
            .sites
            .as_ref()
            .filter(|_| !self.chores.is_expiry_paused);
        let store = &mut self.store;
        let now = store.keyspace.now();
        let time = sites.map_or(0, |sites| sites.state.expiry_time()).min(now);
        let is_due = |keyspace: &Keyspace| keyspace.next_expiry().is_some_and(|at| at <= time);
        for _ in 0..EXPIRY_BATCHES {
            if !is_due(&store.keyspace) {
                return false;
            }
            store.keyspace.set_time(time);
            store.expire_batch(&mut self.clients);
            store.keyspace.set_time(now);
        }
        true
    }

    /// Called once the turn's effects are in the AOF. Returns the time until the next turn is due.
    #[inline]
    pub(super) fn send_to_sites(&mut self, host: &mut dyn Host) -> Option<Duration> {
        if !self.is_writing_effects() || self.shutdown.is_stopping {
            return None;
        }
        let written = self.end_of_site_journal();
        let aof = &self.persistence.aof;
        let is_synced = aof.is_on() && self.config.persistence.appendfsync != AppendFsync::No;
        let synced_batches = if is_synced {
            aof.synced_batches()
        } else {
            Some(u64::MAX)
        };
        let replicas = self.replication.replicas.iter().filter(|it| it.is_online());
        let acked_offset = replicas.map(|it| it.acked_offset.unwrap_or(0)).min();
        let is_durable = |it: Written| {
            Some(it.batch) <= synced_batches && acked_offset.is_none_or(|at| it.offset <= at)
        };
        let durability = Durability {
            written,
            is_durable: &is_durable,
        };
        let (until_due, ended) = self.with_sites(host, |sites, side| {
            let until_due = sites.send(durability, side);
            (until_due, sites.ended_waits(side.ledger))
        });
        for handle in ended {
            self.end_wait(handle, Ok(()));
        }
        Some(until_due)
    }
}
