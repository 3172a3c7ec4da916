//! Running a command that answers for a whole cluster: as its coordinator, and as one of its shards.

use super::{Engine, Host};
use crate::clients::{Client, Role, ShardCall};
use crate::command::{Args, Call, Caller, CommandId, Error, Flags, Origin, Outcome, Scope};
use crate::resp::{Protocol, Reply, Value};
use crate::store::{Awaited, Wait};

type Handler = fn(&mut Call, Caller) -> Outcome;

impl Engine {
    #[inline]
    pub(super) fn is_scattered(&self, id: CommandId, origin: Origin, client: &Client) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| {
            self.registry[id].command.flags.contains(Flags::SCATTERED)
                && !origin.is_replay()
                && (client.role == Role::Peer
                    || cluster.scatter.ready.is_some()
                    || !cluster.state.is_only_shard())
        })
    }

    #[inline(never)]
    pub(super) fn call_scattered(
        &mut self,
        handler: Handler,
        origin: Origin,
        client: &mut Client,
        words: &[&[u8]],
        host: &mut dyn Host,
    ) -> Outcome {
        if client.role == Role::Peer {
            return self.answer_coordinator(handler, client, words);
        }
        let cluster = self.cluster.as_mut().expect("only a cluster scatters");
        if let Some(parts) = cluster.scatter.ready.take() {
            return self.call_for_caller(
                handler,
                origin,
                client,
                Args::new(words, None),
                Scope::Gathered(&parts),
            );
        }
        if origin != Origin::Client || self.in_transaction {
            return Err(Error::Other(
                "this command asks every shard of the cluster, which a transaction or a script cannot wait for",
            ));
        }
        let call = ShardCall::new(client.login.user(), client.reply.is_resp3());
        let asker = (client.handle, &call);
        if (cluster.scatter).begin(asker, words, &cluster.state, &self.config, host.wires())? {
            let part = self.own_part(handler, client, words);
            let cluster = self.cluster.as_mut().expect("only a cluster scatters");
            cluster.scatter.add_own_part(&part, &cluster.state);
        }
        Err(Wait::new(&[], Awaited::AnyChange, None).into())
    }

    /// Runs the handler for this shard, and takes what it has written, or its error, out of the reply.
    fn own_part(&mut self, handler: Handler, client: &mut Client, words: &[&[u8]]) -> Vec<u8> {
        let mut part = Reply::default();
        part.protocol = match &client.shard_call {
            Some(call) if call.is_resp3 => Protocol::Resp3,
            _ => client.reply.protocol,
        };
        std::mem::swap(&mut client.reply, &mut part);
        let outcome = self.call_for_caller(
            handler,
            Origin::Client,
            client,
            Args::new(words, None),
            Scope::Shard,
        );
        std::mem::swap(&mut client.reply, &mut part);
        if let Err(error) = outcome {
            part.clear();
            part.error(&error.text());
        }
        part.contiguous().into()
    }

    fn answer_coordinator(
        &mut self,
        handler: Handler,
        client: &mut Client,
        words: &[&[u8]],
    ) -> Outcome {
        if client.shard_call.is_none() {
            return Err(Error::Coded(
                "TRYAGAIN The shards do not agree yet on which has which slots",
            ));
        }
        let part = self.own_part(handler, client, words);
        client.shard_call = None;
        client.reply.bulk(part);
        Ok(())
    }

    /// Answers the clients whose commands have all their parts, or never will.
    pub(super) fn tend_scattered(&mut self, host: &mut dyn Host) {
        let is_occupied = self.is_occupied();
        let Some(cluster) = self
            .cluster
            .as_mut()
            .filter(|it| !is_occupied && !it.scatter.is_idle())
        else {
            return;
        };
        for (handle, parts) in cluster.scatter.receive(&self.config, host.wires()) {
            // The client may have left or been unblocked, and another may be waiting in its place.
            let request = self
                .clients
                .peek(handle)
                .and_then(|it| it.blocked_request.as_ref());
            if !request.is_some_and(|it| {
                self.registry[it.id]
                    .command
                    .flags
                    .contains(Flags::SCATTERED)
            }) {
                continue;
            }
            match parts {
                Err(error) => _ = self.end_wait(handle, Err(error)),
                Ok(parts) => {
                    self.set_gathered(Some(parts));
                    self.answer_blocked(handle, |engine, client| engine.retry(client, host));
                    // They are still there if the command was refused this time.
                    self.set_gathered(None);
                }
            }
        }
    }

    fn set_gathered(&mut self, parts: Option<Vec<Value>>) {
        if let Some(cluster) = &mut self.cluster {
            cluster.scatter.ready = parts;
        }
    }
}
