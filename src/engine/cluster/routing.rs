//! Finding a request's slot, and sending its client elsewhere if this node does not serve that.

use smallvec::SmallVec;

use crate::cluster::{Access, Detour};
use crate::engine::Engine;
use crate::engine::error::{Error, Outcome};
use crate::engine::session::{Role, Session};
use crate::engine::table::{Command, CommandId, Extent, Flags, Start};
use crate::keyspace::slot_of;
use crate::lua::ScriptFlags;

/// ASKING counts for one request, or for one transaction.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Asking {
    #[default]
    No,
    Next,
    Now,
}

/// Where a command's keys are, for the commands whose keys can be found at a glance.
#[derive(Clone, Copy)]
pub enum Shape {
    Keyless,
    OneKey,
    /// Every nth word from the first argument on.
    EveryNth(u8),
    Other,
}

impl Shape {
    pub fn of(command: &Command) -> Self {
        match command
            .key_specs()
            .map(|keys| (keys.start, keys.extent))
            .collect::<Vec<_>>()[..]
        {
            [] if command.name != "exec" => Self::Keyless,
            [(Start::Index(1), Extent::Range { last: 0, .. })] => Self::OneKey,
            [
                (
                    Start::Index(1),
                    Extent::Range {
                        last: -1,
                        step,
                        limit: 0,
                    },
                ),
            ] => Self::EveryNth(step as u8),
            _ => Self::Other,
        }
    }
}

pub(super) type KeyList<'a> = SmallVec<[&'a [u8]; 8]>;

pub(super) fn keys_of<'a>(command: &Command, words: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
    command
        .find_keys(words)
        .into_iter()
        .flatten()
        .map(|(index, _)| words[index])
}

impl Engine {
    /// Every command is gated in a cluster. The other causes are kept for [`Self::is_plainly_local`].
    pub(in crate::engine) fn gate_for_cluster(&mut self) {
        let settings = &self.config.cluster;
        if let Some(clustering) = &mut self.cluster {
            clustering.gated = if settings.cluster_slot_stats_enabled {
                Flags::ANY
            } else {
                self.gated
            };
        }
        if self.cluster.is_some() || settings.cluster_compatibility_sample_ratio != 0 {
            self.gated |= Flags::ANY;
        }
    }

    /// Whether only its slot could keep a request from running, and does not.
    #[inline]
    pub(in crate::engine) fn is_plainly_local(
        &self,
        session: &Session,
        id: CommandId,
        words: &[&[u8]],
    ) -> bool {
        let Some(clustering) = &self.cluster else {
            return false;
        };
        let command = self.registry[id].command;
        if command.flags.intersects(clustering.gated)
            || !command.accepts(words.len())
            || session.asking != Asking::No
        {
            return false;
        }
        match (clustering.shapes[id.index()], words) {
            (Shape::OneKey, [_, key, ..]) => clustering.state.serves_plainly(slot_of(key)),
            (Shape::Keyless, _) => true,
            (Shape::EveryNth(step), [_, keys @ ..]) => {
                let mut slots = keys.iter().step_by(step.into()).map(|key| slot_of(key));
                slots.next().is_some_and(|first| {
                    clustering.state.serves_plainly(first) && slots.all(|slot| slot == first)
                })
            }
            _ => false,
        }
    }

    /// `flags` are those of the request, or for EXEC of all that it would run.
    pub(in crate::engine) fn route(
        &mut self,
        session: &Session,
        id: CommandId,
        flags: Flags,
        words: &[&[u8]],
    ) -> Outcome {
        let command = self.registry[id].command;
        let Some(clustering) = &self.cluster else {
            self.sample_compatibility(command, words);
            return Ok(());
        };
        let mut keys = KeyList::new();
        let mut access = access_of(session, command, flags);
        match (clustering.shapes[id.index()], &session.transaction) {
            (Shape::Keyless, _) => return Ok(()),
            (Shape::OneKey, _) => keys.extend(words.get(1).copied()),
            (_, Some(transaction)) if command.name == "exec" => {
                access.is_pubsub = true;
                for request in &transaction.requests {
                    let command = self.registry[request.id].command;
                    let before = keys.len();
                    keys.extend(keys_of(command, &request.borrowed()));
                    access.is_pubsub &=
                        keys.len() == before || command.flags.contains(Flags::PUBSUB);
                }
            }
            _ => keys.extend(keys_of(command, words)),
        }
        let slot = self
            .locate(&mut keys, access)
            .map_err(|detour| self.redirection(session, detour))?;
        // Otherwise it is another client's, and about to be refused.
        if let Some(clustering) = self.cluster.as_mut().filter(|_| !self.scripts.is_running()) {
            clustering.current_slot = slot;
            self.start_meter(session, words);
        }
        Ok(())
    }

    /// The keys' slot, if they are served here.
    fn locate(&mut self, keys: &mut KeyList, access: Access) -> Result<Option<u16>, Detour> {
        let (Some(clustering), Some(first)) = (&self.cluster, keys.first()) else {
            return Ok(None);
        };
        let slot = slot_of(first);
        if clustering.state.slots().owner(slot).is_some()
            && keys[1..].iter().any(|key| slot_of(key) != slot)
        {
            return Err(Detour::CrossSlot);
        }
        let census = || {
            keys.sort_unstable();
            keys.dedup();
            let db = self.keyspace.db(0);
            let present = keys.iter().filter(|key| db.peek(key).is_some()).count();
            (present, keys.len() - present)
        };
        clustering
            .state
            .route(slot, access, census)
            .map(|()| Some(slot))
    }

    #[cold]
    fn redirection(&self, session: &Session, detour: Detour) -> Error {
        let explained = self
            .cluster
            .iter()
            .map(|clustering| clustering.state.explain(detour, self.is_encrypted(session)));
        Error::Redirection(explained.collect())
    }

    /// A script cannot follow a redirection, so it is told only that it has strayed.
    pub(in crate::engine) fn route_from_script(
        &mut self,
        session: &Session,
        script: Option<ScriptFlags>,
        command: &Command,
        words: &[&[u8]],
    ) -> Outcome {
        if session.role == Role::Master || self.loading.started.is_some() && !self.loading.is_async
        {
            return Ok(());
        }
        let located = self.locate(
            &mut keys_of(command, words).collect(),
            access_of(session, command, command.flags),
        );
        let slot = located.map_err(|detour| match detour {
            Detour::DownForWrites => {
                Error::Other("Script attempted to execute a write command while the cluster is down and readonly")
            }
            Detour::Down => Error::Other("Script attempted to execute a command while the cluster is down"),
            Detour::CrossSlot => Error::quoting(
                "ERR Command '{}' in script attempted to access keys that don't hash to the same slot",
                &[command.name.as_bytes()],
            ),
            Detour::TryAgain => Error::quoting(
                "ERR Unable to execute multiple keys command '{}' in script because undeclared keys were accessed \
                 during rehashing of slot",
                &[command.name.as_bytes()],
            ),
            Detour::Unserved => Error::Other("Script attempted to access a slot not served"),
            Detour::Moved(..) | Detour::Ask(..) => Error::Other("Script attempted to access a non local key in a cluster node"),
        })?;
        let keeps_to_one =
            script.is_some_and(|flags| !flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS));
        if let (Some(clustering), Some(slot), true) = (&mut self.cluster, slot, keeps_to_one)
            && *clustering.current_slot.get_or_insert(slot) != slot
        {
            return Err(Error::Other(
                "Script attempted to access keys that do not hash to the same slot",
            ));
        }
        Ok(())
    }

    /// Ends the waits for keys that can no longer come here.
    pub(super) fn redirect_waiters(&mut self) {
        for waiter in self.followers.waiters.slots() {
            let Some(request) = self
                .followers
                .waiters
                .of(waiter)
                .map(|waiter| &waiter.request)
            else {
                continue;
            };
            let (Some(clustering), command) = (&self.cluster, self.registry[request.id].command)
            else {
                return;
            };
            let Some(slot) = keys_of(command, &request.borrowed()).next().map(slot_of) else {
                continue;
            };
            let Some(session) = self.sessions.peek(waiter) else {
                continue;
            };
            // It may wait on through a migration, at either end.
            let access = Access {
                is_asking: true,
                ..access_of(session, command, command.flags)
            };
            if let Err(detour) = clustering.state.route(slot, access, || (1, 0)) {
                let error = self.redirection(session, detour);
                self.end_wait(waiter, Err(error));
            }
        }
    }
}

fn access_of(session: &Session, command: &Command, flags: Flags) -> Access {
    Access {
        writes: flags.contains(Flags::WRITE),
        is_pubsub: flags.contains(Flags::PUBSUB),
        moves_keys: command.name == "migrate",
        is_asking: session.asking != Asking::No || flags.contains(Flags::ASKING),
        accepts_replica: session.accepts_replica,
    }
}

impl Session {
    /// Comes ahead of each request.
    #[inline]
    pub(in crate::engine) fn spend_asking(&mut self) {
        self.asking = match self.asking {
            Asking::Next => Asking::Now,
            Asking::Now if self.transaction.is_some() => Asking::Now,
            _ => Asking::No,
        };
    }

    /// For a request that is held, and will be admitted again.
    pub(in crate::engine) fn refund_asking(&mut self) {
        if self.asking == Asking::Now {
            self.asking = Asking::Next;
        }
    }
}
