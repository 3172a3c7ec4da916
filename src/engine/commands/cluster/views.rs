//! The subcommands that describe the cluster.

use std::collections::BTreeMap;

use super::{as_slot, cluster_of};
use crate::cluster::mode::{DISABLED, is_encrypted};
use crate::cluster::{Cluster, Flags, ME, Node, NodeIndex};
use crate::config::EndpointType;
use crate::engine::commands::prelude::*;
use crate::keyspace::slot_of;

pub fn myid(Context { client, engine, .. }: &mut Context) -> Outcome {
    client.reply.bulk(cluster_of(engine)?.me().id.as_str());
    Ok(())
}

pub fn myshardid(Context { client, engine, .. }: &mut Context) -> Outcome {
    client.reply.bulk(cluster_of(engine)?.me().shard.as_str());
    Ok(())
}

pub fn info(Context { client, engine, .. }: &mut Context) -> Outcome {
    let cluster = engine.cluster.as_ref().ok_or(DISABLED)?;
    let text = cluster.state.info() + &cluster.migrations.info();
    client.reply.verbatim(text.as_bytes());
    Ok(())
}

pub fn nodes(Context { client, engine, .. }: &mut Context) -> Outcome {
    let is_encrypted = is_encrypted(client, &engine.config);
    let lines = cluster_of(engine)?.describe_nodes(is_encrypted, |_| true);
    let text = lines.join("\n") + "\n";
    client.reply.verbatim(text.as_bytes());
    Ok(())
}

pub fn replicas(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let is_encrypted = is_encrypted(client, &engine.config);
    let cluster = cluster_of(engine)?;
    let master = cluster.named(args.next_bytes()?).map_err(Error::failed)?;
    if cluster.nodes()[master].is(Flags::REPLICA) {
        return Err(Error::Other("The specified node is not a master"));
    }
    client
        .reply
        .bulks(cluster.describe_nodes(is_encrypted, |node| node.master == Some(master)));
    Ok(())
}

pub fn count_failure_reports(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let cluster = cluster_of(engine)?;
    let member = cluster.named(args.next_bytes()?).map_err(Error::failed)?;
    client.reply.integer(cluster.count_reports(member));
    Ok(())
}

pub fn keyslot(Context { args, client, .. }: &mut Context) -> Outcome {
    client.reply.integer(slot_of(args.next_bytes()?));
    Ok(())
}

pub fn countkeysinslot(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let slot = as_slot(args.next_i64()?).ok_or(Error::Other("Invalid slot"))?;
    let keyspace = &mut engine.store.keyspace;
    client
        .reply
        .integer(match keyspace.hidden_slots().contains(slot) {
            true => 0,
            false => keyspace.db(0).count_in_slot(slot),
        });
    Ok(())
}

pub fn getkeysinslot(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let slot = as_slot(args.next_i64()?);
    let count = usize::try_from(args.next_i64()?);
    let (Some(slot), Ok(count)) = (slot, count) else {
        return Err(Error::Other("Invalid slot or number of keys"));
    };
    let db = engine.store.keyspace.db(0);
    let keys: Vec<_> = (db.keys_in_slot(slot).take(count))
        .take_while(|key| !db.is_hidden(key))
        .collect();
    client.reply.bulks(keys);
    Ok(())
}

pub fn links(context: &mut Context) -> Outcome {
    let Context {
        client,
        engine,
        host,
        ..
    } = context;
    let links = cluster_of(engine)?.link_reports(host.wires());
    let reply = &mut client.reply;
    reply.array(links.len());
    for link in links {
        reply.map(6);
        reply
            .field("direction")
            .bulk(if link.is_inbound { "from" } else { "to" });
        reply.field("node").bulk(link.peer.as_str());
        reply.field("create-time").integer(link.created_at);
        reply
            .field("events")
            .bulk(if link.unsent_bytes > 0 { "rw" } else { "r" });
        reply
            .field("send-buffer-allocated")
            .integer(link.unsent_bytes);
        reply.field("send-buffer-used").integer(link.unsent_bytes);
    }
    Ok(())
}

/// What CLUSTER SLOTS and CLUSTER SHARDS need to describe nodes to one client. Which port they give
/// depends on whether that client uses TLS.
struct View<'a> {
    cluster: &'a Cluster,
    is_encrypted: bool,
    endpoint_type: EndpointType,
    own_offset: u64,
}

impl<'a> View<'a> {
    fn of(context: &'a mut Context) -> Outcome<(Self, &'a mut Reply)> {
        let Context { client, engine, .. } = context;
        let is_encrypted = is_encrypted(client, &engine.config);
        let mode = engine.cluster.as_ref().ok_or(DISABLED)?;
        let own_offset = mode.shard_offset(&engine.replication, &engine.store, &engine.loading);
        let endpoint_type = engine.config.cluster.cluster_preferred_endpoint_type;
        let view = Self {
            cluster: cluster_of(engine)?,
            is_encrypted,
            endpoint_type,
            own_offset,
        };
        Ok((view, &mut client.reply))
    }

    fn offset_of(&self, member: NodeIndex) -> u64 {
        if member == ME {
            self.own_offset
        } else {
            self.cluster.nodes()[member].offset
        }
    }

    /// The node's `health` in CLUSTER SHARDS. A replica at offset zero has no data yet, so it is
    /// shown as loading, and CLUSTER SLOTS leaves it out.
    fn health_of(&self, member: NodeIndex) -> &'static str {
        match &self.cluster.nodes()[member] {
            node if node.is(Flags::FAIL) => "fail",
            node if node.is(Flags::REPLICA) && self.offset_of(member) == 0 => "loading",
            _ => "online",
        }
    }

    fn write_endpoint(&self, node: &Node, reply: &mut Reply) {
        reply.array(4);
        reply.bulk_or_null(
            (self.endpoint_type != EndpointType::Unknown).then(|| self.cluster.endpoint_of(node)),
        );
        reply.integer(self.cluster.port_of(node, self.is_encrypted));
        reply.bulk(node.id.as_str());
        let shows_ip = self.endpoint_type != EndpointType::Ip;
        let shows_hostname =
            self.endpoint_type != EndpointType::Hostname && !node.hostname.is_empty();
        reply.map(usize::from(shows_ip) + usize::from(shows_hostname));
        if shows_ip {
            reply.field("ip").bulk(node.address.ip.as_str());
        }
        if shows_hostname {
            reply.field("hostname").bulk(&node.hostname);
        }
    }

    fn write_details(&self, member: NodeIndex, reply: &mut Reply) {
        let node = &self.cluster.nodes()[member];
        let ports = [("port", false), ("tls-port", true)]
            .map(|(name, is_tls)| (name, self.cluster.port_of(node, is_tls)));
        let ports = ports.iter().filter(|(_, port)| *port != 0);
        reply.map(6 + ports.clone().count() + usize::from(!node.hostname.is_empty()));
        reply.field("id").bulk(node.id.as_str());
        for &(name, port) in ports {
            reply.field(name).integer(port);
        }
        reply.field("ip").bulk(node.address.ip.as_str());
        reply.field("endpoint").bulk(self.cluster.endpoint_of(node));
        if !node.hostname.is_empty() {
            reply.field("hostname").bulk(&node.hostname);
        }
        reply.field("role").bulk(if node.is(Flags::REPLICA) {
            "replica"
        } else {
            "master"
        });
        reply
            .field("replication-offset")
            .integer(self.offset_of(member));
        reply.field("health").bulk(self.health_of(member));
    }
}

pub fn slots(context: &mut Context) -> Outcome {
    let (view, reply) = View::of(context)?;
    let nodes = view.cluster.nodes();
    let runs = view.cluster.slots().runs().collect::<Vec<_>>();
    let mut replicas = BTreeMap::<_, Vec<_>>::new();
    for (member, node) in nodes.iter() {
        if view.health_of(member) == "online" {
            replicas.entry(node.master).or_default().push(node);
        }
    }
    reply.array(runs.len());
    for (run, owner) in runs {
        let replicas = replicas.get(&Some(owner)).map_or(&[][..], Vec::as_slice);
        reply.array(3 + replicas.len());
        reply.integer(*run.start());
        reply.integer(*run.end());
        view.write_endpoint(&nodes[owner], reply);
        for node in replicas {
            view.write_endpoint(node, reply);
        }
    }
    Ok(())
}

pub fn shards(context: &mut Context) -> Outcome {
    let (view, reply) = View::of(context)?;
    let runs = view.cluster.slots().runs_by_owner();
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    for (member, node) in view.cluster.nodes().iter() {
        if !node.is(Flags::HANDSHAKE) {
            shards.entry(node.shard).or_default().push(member);
        }
    }
    reply.array(shards.len());
    for mut members in shards.into_values() {
        members.sort_by_key(|member| !runs.contains_key(member));
        let runs: Vec<_> = members
            .iter()
            .filter_map(|member| runs.get(member))
            .flatten()
            .collect();
        reply.map(2);
        reply.field("slots").array(2 * runs.len());
        for run in runs {
            reply.integer(*run.start());
            reply.integer(*run.end());
        }
        reply.field("nodes").array(members.len());
        for member in members {
            view.write_details(member, reply);
        }
    }
    Ok(())
}
