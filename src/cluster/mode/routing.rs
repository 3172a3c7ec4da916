//! Finding a request's hash slot, and redirecting its client if this node does not serve that slot.

use smallvec::SmallVec;

use super::ClusterMode;
use crate::clients::{Asking, Client};
use crate::clock::Clock;
use crate::cluster::{Access, RouteError};
use crate::command::{CommandId, Error, Extent, Flags, KeyFlags, Outcome, Registry, Spec, Start};
use crate::config::Config;
use crate::keyspace::{Db, slot_of};
use crate::lua::ScriptFlags;
use crate::os::net::Endpoints;

/// Where a command's keys are, in the few forms that can be routed without a search.
#[derive(Clone, Copy)]
pub enum Shape {
    Keyless,
    /// The first argument is the only key.
    OneKey,
    /// Every nth word from the first argument on is a key.
    EveryNth(u8),
    Other,
}

impl Shape {
    pub fn of(command: &Spec) -> Self {
        let specs: Vec<_> = command.key_specs().collect();
        match specs[..] {
            [] if !command.flags.contains(Flags::RUNS_QUEUE) => Self::Keyless,
            // CLUSTERSCAN's cursor is neither a key nor a shard channel.
            [keys]
                if keys.flags.contains(KeyFlags::NOT_KEY)
                    && !command.flags.contains(Flags::PUBSUB) =>
            {
                Self::Other
            }
            [keys] if matches!(keys.start, Start::Index(1)) => match keys.extent {
                Extent::Range { last: 0, .. } => Self::OneKey,
                Extent::Range {
                    last: -1,
                    step,
                    limit: 0,
                } => Self::EveryNth(step as u8),
                _ => Self::Other,
            },
            _ => Self::Other,
        }
    }
}

type KeyList<'a> = SmallVec<[&'a [u8]; 8]>;

impl ClusterMode {
    /// The fast path: whether a request's keys are all in one slot that this node serves and that is
    /// not on the move. If this is false, the request may still pass [`Router::route`].
    #[inline]
    pub fn serves_plainly(&self, id: CommandId, words: &[&[u8]]) -> bool {
        match (self.shapes[id.index()], words) {
            (Shape::OneKey, [_, key, ..]) => self.state.serves_plainly(slot_of(key)),
            (Shape::Keyless, _) => true,
            (Shape::EveryNth(step), [_, keys @ ..]) => {
                let mut slots = keys.iter().step_by(step.into()).map(|key| slot_of(key));
                slots.next().is_some_and(|first| {
                    self.state.serves_plainly(first) && slots.all(|slot| slot == first)
                })
            }
            _ => false,
        }
    }

    /// The redirection for a client that is blocked on `key`, if that key can no longer come here.
    pub fn redirect_blocked(
        &self,
        client: &Client,
        command: &Spec,
        key: &[u8],
        config: &Config,
    ) -> Option<Error> {
        // The client may wait on through a migration, at either end of it.
        let access = Access {
            is_asking: true,
            ..access_of(client, command.flags)
        };
        let route_error = self.state.route(slot_of(key), access, || (1, 0)).err()?;
        Some(self.redirection(client, route_error, config))
    }

    /// Fails with a redirection unless this node may list the keys of `slot`. While a slot migrates,
    /// its owner lists those that it still has.
    pub fn route_scan(&self, client: &Client, slot: u16, config: &Config) -> Outcome {
        let routed = self
            .state
            .route(slot, access_of(client, Flags::READONLY), || (1, 0));
        routed.map_err(|route_error| self.redirection(client, route_error, config))
    }

    #[cold]
    fn redirection(&self, client: &Client, route_error: RouteError, config: &Config) -> Error {
        Error::Redirection(
            self.state
                .explain(route_error, is_encrypted(client, config)),
        )
    }
}

/// What routing is lent.
pub struct Router<'a> {
    pub cluster: &'a mut ClusterMode,
    /// The cluster's only database. While a slot migrates, a request goes where its keys are.
    pub db: Db<'a>,
    pub registry: &'a Registry,
    pub config: &'a Config,
    pub clock: &'a Clock,
}

impl Router<'_> {
    /// Fails with a redirection unless this node serves all of a request's keys.
    ///
    /// `flags` are those of the request, or for EXEC those of all that it would run. While a script
    /// `is_busy`, the request is about to be refused, and the script keeps its slot.
    pub fn route(
        &mut self,
        client: &Client,
        id: CommandId,
        flags: Flags,
        words: &[&[u8]],
        is_busy: bool,
    ) -> Outcome {
        let command = self.registry[id].command;
        let mut keys = KeyList::new();
        let mut access = access_of(client, flags);
        match (self.cluster.shapes[id.index()], &client.transaction) {
            (Shape::Keyless, _) => return Ok(()),
            (Shape::OneKey, _) => keys.extend(words.get(1).copied()),
            (_, Some(transaction)) if command.flags.contains(Flags::RUNS_QUEUE) => {
                // A transaction counts as Pub/Sub if all its "keys" are shard channels.
                access.is_pubsub = true;
                for request in &transaction.requests {
                    let command = self.registry[request.id].command;
                    let before = keys.len();
                    keys.extend(command.keys_in(&request.borrowed()));
                    if keys.len() > before && !command.flags.contains(Flags::PUBSUB) {
                        access.is_pubsub = false;
                    }
                }
            }
            _ => keys.extend(command.keys_in(words)),
        }
        let slot = self.locate(&mut keys, access);
        let slot =
            slot.map_err(|route_error| self.cluster.redirection(client, route_error, self.config))?;
        if !is_busy {
            self.cluster.current_slot = slot;
            if self
                .config
                .cluster
                .cluster_slot_stats_enabled
                .meters_requests()
            {
                self.cluster.start_meter(client, words, self.clock);
            }
        }
        Ok(())
    }

    /// Checks a command that a script calls. A script cannot follow a redirection, so it is only
    /// told what is wrong. `script` holds the flags of its shebang line, if it has one.
    pub fn route_from_script(
        &mut self,
        client: &Client,
        script: Option<ScriptFlags>,
        command: &Spec,
        words: &[&[u8]],
    ) -> Outcome {
        let mut keys = command.keys_in(words).collect();
        let slot = self.locate(&mut keys, access_of(client, command.flags));
        let slot = slot.map_err(|route_error| script_error(route_error, command))?;
        let keeps_to_one_slot =
            script.is_some_and(|flags| !flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS));
        if let Some(slot) = slot
            && keeps_to_one_slot
            && *self.cluster.current_slot.get_or_insert(slot) != slot
        {
            return Err(Error::Other(
                "Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }

    /// Returns the slot of `keys`, if there are any and this node serves them.
    fn locate(&self, keys: &mut KeyList, access: Access) -> Result<Option<u16>, RouteError> {
        let Some(first) = keys.first() else {
            return Ok(None);
        };
        let state = &self.cluster.state;
        let slot = slot_of(first);
        if state.slots().owner(slot).is_some() && keys[1..].iter().any(|key| slot_of(key) != slot) {
            return Err(RouteError::CrossSlot);
        }
        let count_present_and_missing = || {
            keys.sort_unstable();
            keys.dedup();
            let present = keys.iter().filter_map(|key| self.db.peek(key)).count();
            (present, keys.len() - present)
        };
        state.route(slot, access, count_present_and_missing)?;
        Ok(Some(slot))
    }
}

fn script_error(route_error: RouteError, command: &Spec) -> Error {
    let template = match route_error {
        RouteError::DownForWrites => {
            "ERR Script attempted to execute a write command while the cluster is down and readonly"
        }
        RouteError::Down => "ERR Script attempted to execute a command while the cluster is down",
        RouteError::CrossSlot => {
            "ERR Command '{}' in script attempted to access keys that don't hash to the same slot"
        }
        RouteError::TryAgain => {
            "ERR Unable to execute multiple keys command '{}' in script because undeclared keys \
             were accessed during rehashing of slot"
        }
        RouteError::Unserved => "ERR Script attempted to access a slot not served",
        RouteError::Moved(..) | RouteError::Ask(..) => {
            "ERR Script attempted to access a non local key in a cluster node"
        }
    };
    let text = template.replace("{}", command.name);
    Error::Quoting(text.into())
}

fn access_of(client: &Client, flags: Flags) -> Access {
    Access {
        writes: flags.contains(Flags::WRITE),
        is_pubsub: flags.contains(Flags::PUBSUB),
        moves_keys: flags.contains(Flags::MIGRATES),
        is_asking: client.asking != Asking::No || flags.contains(Flags::ASKING),
        accepts_replica: client.accepts_replica,
    }
}

/// Whether a client is to be given other nodes' TLS ports. It gets the kind that it came by.
pub fn is_encrypted(client: &Client, config: &Config) -> bool {
    match client.endpoints {
        Endpoints::Tcp { local, .. } => local.port() == config.tls.tls_port,
        Endpoints::Unix(_) => config.tls.tls_cluster,
    }
}
