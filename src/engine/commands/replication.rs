//! The commands that replicas send, and those that change a server's role or wait for its replicas.

use std::time::Duration;

use super::prelude::*;
use crate::clients::{ReplyMode, Role};
use crate::command::Keyword;
use crate::commands::blocking::timeout_in_millis;
use crate::config::Primary;
use crate::os::net::Endpoints;
use crate::replication::{AckWait, FailoverRequest, LinkStatus, NO_AOF};
use crate::replication::{Greeting, Id};
use crate::store::{Awaited, Wait};

const SYNCING: &str = "admin noscript no_async_loading no_multi";

pub const COMMANDS: &[Command] = &[
    Command::server(
        "replicaof",
        3,
        replicaof,
        "admin noscript stale no_async_loading",
    )
    .docs(
        "5.0.0",
        "<host port|NO ONE>",
        "Makes the server a replica of another, or a master.",
    ),
    Command::server(
        "slaveof",
        3,
        replicaof,
        "admin noscript stale no_async_loading deprecated",
    )
    .docs("1.0.0", "<host port|NO ONE>", "Does what REPLICAOF does."),
    Command::server(
        "role",
        1,
        role,
        "noscript loading stale fast @admin @dangerous",
    )
    .docs(
        "2.8.12",
        "",
        "Tells the server's role, and how far its stream has come.",
    ),
    Command::server("failover", -1, failover, "admin noscript stale").docs(
        "6.2.0",
        "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
        "Exchanges roles with a replica, once that has every write.",
    ),
    Command::server("sync", 1, |context| sync(context, None), SYNCING).docs(
        "1.0.0",
        "",
        "Asks for a snapshot and then the stream of changes.",
    ),
    Command::server("psync", -3, psync, SYNCING).docs(
        "2.8.0",
        "replicationid offset",
        "Asks for the stream from an offset, or failing that as SYNC does.",
    ),
    Command::server(
        "replconf",
        -1,
        replconf,
        "admin noscript loading stale allow_busy from_master",
    )
    .docs(
        "3.0.0",
        "",
        "Carries a replica's options and acknowledgements.",
    ),
];

pub const WAITS: &[Command] = &[
    Command::server("wait", 3, wait, "blocking @connection")
        .tips(ON_ALL_SHARDS)
        .docs(
            "3.0.0",
            "numreplicas timeout",
            "Waits for replicas to have the connection's writes, and counts those that do.",
        ),
    Command::server("waitaof", 4, waitaof, "blocking @connection")
        .tips(ON_ALL_SHARDS)
        .docs(
            "7.2.0",
            "numlocal numreplicas timeout",
            "Waits for the connection's writes to be synced to the AOF, here and on replicas.",
        ),
];

const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:agg_min";

fn next_address(args: &mut Args) -> Outcome<Primary> {
    let host = String::from_utf8_lossy(args.next_bytes()?).into_owned();
    let port = args
        .next_in(0..=u16::MAX.into())
        .or_error("Invalid master port")? as u16;
    // The host is shown in INFO and written to the config file, so it must not break a line there.
    if host.is_empty() || !host.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Error::Other("Invalid master host"));
    }
    Ok(Primary { host, port })
}

fn replicaof(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    if engine.cluster.is_some() {
        return Err(Error::Other("REPLICAOF not allowed in cluster mode."));
    }
    if engine.replication.failover.is_under_way() {
        return Err(Error::Other("REPLICAOF not allowed while failing over."));
    }
    let is_no_one =
        args.all()[1].eq_ignore_ascii_case(b"no") && args.all()[2].eq_ignore_ascii_case(b"one");
    let master = if is_no_one {
        None
    } else {
        Some(next_address(args)?)
    };
    if master == engine.config.replication.replicaof {
        client.reply.status(if is_no_one {
            "OK"
        } else {
            "OK Already connected to specified master"
        });
        return Ok(());
    }
    if client.role == Role::Replica {
        return Err(Error::Other(
            "Command is not valid when client is a replica.",
        ));
    }
    let change = master.as_ref().map_or("MASTER MODE".into(), |master| {
        format!("REPLICAOF {}:{}", master.host, master.port)
    });
    engine.set_master(master, *host);
    engine.log.notice(format_args!(
        "{change} enabled (user request from 'id={} addr={}')",
        client.id,
        client.endpoints.remote()
    ));
    client.reply.ok();
    Ok(())
}

fn role(Context { client, engine, .. }: &mut Context) -> Outcome {
    let reply = &mut client.reply;
    let offset = engine.replication.offset(&engine.store.journal);
    if let Some(master_link) = &engine.replication.master_link
        && let Some(master) = &engine.config.replication.replicaof
    {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&master.host);
        reply.integer(master.port);
        reply.bulk(master_link.status.name());
        reply.integer(if master_link.status == LinkStatus::Connected {
            offset as i64
        } else {
            -1
        });
        return Ok(());
    }
    let online = engine
        .replication
        .replicas
        .iter()
        .filter(|replica| replica.is_online());
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    reply.array(online.clone().count());
    for replica in online {
        let Primary { host, port } = replica.address();
        reply.bulks([
            host,
            port.to_string(),
            replica.acked_offset.unwrap_or(0).to_string(),
        ]);
    }
    Ok(())
}

fn failover(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    if engine.cluster.is_some() {
        return Err(Error::Other(
            "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if args.remaining() == 1 && args.eat("ABORT") {
        if !engine.replication.failover.is_under_way() {
            return Err(Error::Other("No failover in progress."));
        }
        engine.abort_failover("Failover manually aborted", *host);
        client.reply.ok();
        return Ok(());
    }
    let mut failover = FailoverRequest {
        target: None,
        deadline: None,
        is_forced: false,
    };
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"TIMEOUT" if failover.deadline.is_none() => match args.next_i64()? {
                millis @ 1.. => {
                    failover.deadline =
                        Some(host.wires().now() + Duration::from_millis(millis as u64))
                }
                _ => return Err(Error::Other("FAILOVER timeout must be greater than 0")),
            },
            b"TO" if failover.target.is_none() && args.remaining() >= 2 => {
                let name = String::from_utf8_lossy(args.next_bytes()?).into();
                let port = args.next_i64()?;
                failover.target = Some(Primary {
                    host: name,
                    port: port.try_into().unwrap_or(0),
                });
            }
            b"FORCE" if !failover.is_forced => failover.is_forced = true,
            _ => return Err(Error::Syntax),
        }
    }
    let replicas = &engine.replication.replicas;
    let target = failover
        .target
        .as_ref()
        .map(|target| replicas.iter().find(|replica| replica.address() == *target));
    let refusal = match target {
        _ if engine.replication.failover.is_under_way() => "FAILOVER already in progress.",
        _ if engine.replication.is_replica() => "FAILOVER is not valid when server is a replica.",
        _ if replicas.is_empty() => "FAILOVER requires connected replicas.",
        _ if failover.is_forced && (target.is_none() || failover.deadline.is_none()) => {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "FAILOVER target replica is not online.",
        _ => {
            engine.replication.failover.begin(failover, &engine.log);
            client.reply.ok();
            return Ok(());
        }
    };
    Err(Error::Other(refusal))
}

fn psync(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    let id = Id::parse(args.next_bytes()?);
    let next = args.next_i64().inspect_err(|_| {
        engine.log.notice(format_args!(
            "Replica {} asks for synchronization but with a wrong offset",
            client.endpoints.remote()
        ));
    })?;
    if args.eat("FAILOVER") {
        if !engine.replication.is_replica() {
            return Err(Error::Other("PSYNC FAILOVER can't be sent to a master."));
        }
        if id != Some(engine.replication.history.id()) {
            return Err(Error::Other("PSYNC FAILOVER replid must match my replid."));
        }
        engine.set_master(None, *host);
        engine.log.notice("MASTER MODE enabled (failover request)");
    }
    // The request names the first byte that is wanted, counting from one.
    sync(context, Some((id, (next as u64).wrapping_sub(1))))
}

/// SYNC and PSYNC, which turn the client into a replica. `resume_from` is the replication ID and
/// offset that PSYNC asks to resume from. If the backlog allows, that is a partial resync, and
/// otherwise a full one. The answer comes later, from the replication code, so this writes no
/// reply.
fn sync(context: &mut Context, resume_from: Option<(Option<Id>, u64)>) -> Outcome {
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    if client.role != Role::Normal {
        return Ok(());
    }
    if engine.replication.failover.is_under_way() {
        return Err(Error::Coded("NOMASTERLINK Can't SYNC while failing over"));
    }
    if engine.replication.is_link_down() {
        return Err(Error::Coded(
            "NOMASTERLINK Can't SYNC while not connected with my master",
        ));
    }
    let mut greeting = engine
        .replication
        .greetings
        .get(&client.handle)
        .cloned()
        .unwrap_or_default();
    if (greeting.omits_keys || greeting.omits_libraries) && !greeting.takes_marks {
        return Err(Error::Other("Filtered replica requires EOF capability"));
    }
    greeting.is_legacy = resume_from.is_none();
    if greeting.address.is_empty() {
        greeting.address = match client.endpoints {
            Endpoints::Tcp { remote, .. } => remote.ip().to_canonical().to_string(),
            Endpoints::Unix(_) => "127.0.0.1".into(),
        };
    }
    let name = format!("{}:{}", greeting.address, greeting.port);
    engine
        .log
        .notice(format_args!("Replica {name} asks for synchronization"));
    engine.leave_modes(client);
    client.role = Role::Replica;
    client.reply_mode = ReplyMode::Forbidden;
    engine.replication.extend_history(&mut engine.store.journal);
    let replication = &mut engine.replication;
    let stats = &mut engine.stats.replication;
    let now = host.wires().now();
    let resumption = resume_from.map(|(id, offset)| {
        replication
            .history
            .check_resumption(id, offset)
            .map(|()| offset)
    });
    match resumption {
        Some(Ok(offset)) => {
            stats.partial_syncs += 1;
            replication
                .replicas
                .resume(client.handle, greeting, &replication.history, offset, now);
            let missing = replication.history.offset() - offset;
            engine.log.notice(format_args!(
                "Partial resynchronization request from {name} accepted. Sending {missing} \
                 bytes of backlog."
            ));
            return Ok(());
        }
        Some(Err(cause)) if args.all()[1] != b"?" => {
            stats.refused_partial_syncs += 1;
            engine.log.notice(format_args!(
                "Partial resynchronization not accepted: {cause}"
            ));
        }
        _ => {}
    }
    stats.full_syncs += 1;
    replication.history.keep();
    let replicas = &mut replication.replicas;
    let joins_snapshot = replicas.sync_fully(client.handle, greeting, &replication.history, now);
    if joins_snapshot {
        engine.persistence.snapshots.reserve_readers(1);
    }
    Ok(())
}

/// ACK and GETACK travel on a replication link, and so get no reply. The other options describe a
/// replica ahead of its PSYNC.
fn replconf(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    let (pairs, []) = args.rest().as_chunks() else {
        return Err(Error::Syntax);
    };
    let replication = &mut engine.replication;
    let offset = |word| {
        integer(word)
            .ok()
            .and_then(|offset| u64::try_from(offset).ok())
    };
    for (nth, &[option, value]) in pairs.iter().enumerate() {
        match &*Keyword::new(option) {
            b"ACK" => {
                let synced = pairs
                    .get(nth + 1)
                    .filter(|[name, _]| name.eq_ignore_ascii_case(b"fack"));
                if let Some(replica) = replication.replicas.get_mut(client.handle)
                    && let Some(applied) = offset(value)
                {
                    let synced = synced.and_then(|[_, value]| offset(value));
                    replica.acknowledge(applied, synced, host.wires().now());
                }
                return Ok(());
            }
            b"GETACK" => {
                if let Some(master_link) = &mut replication.master_link {
                    master_link.owes_ack = true;
                }
                return Ok(());
            }
            _ => note_option(
                replication.greetings.entry(client.handle).or_default(),
                option,
                value,
            )?,
        }
    }
    client.reply.ok();
    Ok(())
}

fn note_option(greeting: &mut Greeting, option: &[u8], value: &[u8]) -> Outcome {
    match &*Keyword::new(option) {
        b"LISTENING-PORT" => {
            greeting.port = integer(value)?.try_into().map_err(|_| Error::NotInteger)?
        }
        // INFO shows the address in a list that is separated by commas.
        b"IP-ADDRESS"
            if value.len() < 256
                && value
                    .iter()
                    .all(|&byte| byte.is_ascii_graphic() && byte != b',') =>
        {
            greeting.address = String::from_utf8_lossy(value).into();
        }
        b"IP-ADDRESS" => {
            return Err(Error::Other(
                "REPLCONF ip-address provided by replica instance is not an address",
            ));
        }
        b"CAPA" => {
            greeting.takes_marks |= value.eq_ignore_ascii_case(b"eof");
            greeting.takes_ids |= value.eq_ignore_ascii_case(b"psync2");
        }
        // A Valkey master picks the RDB version by this. Here the setting `rdb-version` decides.
        b"VERSION" => {}
        b"RDB-ONLY" => match integer(value)? {
            flag @ 0..=1 => greeting.wants_only_snapshot = flag == 1,
            _ => return Err(Error::OutOfRange(0, 1)),
        },
        b"RDB-FILTER-ONLY" => {
            let wants_functions = value.eq_ignore_ascii_case(b"functions");
            if !wants_functions && !value.is_empty() {
                return Err(Error::quoting(
                    "ERR Unsupported rdb-filter-only option: {}",
                    &[value],
                ));
            }
            greeting.omits_keys = true;
            greeting.omits_libraries = !wants_functions;
        }
        _ => {
            return Err(Error::quoting(
                "ERR Unrecognized REPLCONF option: {}",
                &[option],
            ));
        }
    }
    Ok(())
}

fn wait(context: &mut Context) -> Outcome {
    if context.engine.replication.is_replica() {
        return Err(Error::Other(
            "WAIT cannot be used with replica instances. Please also note that since Redis \
             4.0 if a replica is configured to be writable (which is not the default) writes \
             to replicas are just local and are not propagated.",
        ));
    }
    let replicas = context.args.next_i64()?;
    wait_for(context, replicas, None)
}

fn waitaof(context: &mut Context) -> Outcome {
    let is_local = context.args.next_in(0..=1)? == 1;
    let replicas = context
        .args
        .next_in(0..=i64::MAX)
        .or_error("value is out of range, must be positive")?;
    if context.engine.replication.is_replica() {
        return Err(Error::Other(
            "WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    wait_for(context, replicas, Some(is_local))
}

/// Answers at once if enough replicas have confirmed the client's writes, or if it cannot block.
/// Otherwise it blocks on no keys, and replication ends the wait. `local` is `None` for WAIT, and
/// for WAITAOF says whether the local AOF must be fsynced too.
fn wait_for(context: &mut Context, replicas: i64, local: Option<bool>) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let timeout = timeout_in_millis(args.next_bytes()?, engine.store.keyspace.now())?;
    if local == Some(true) && !engine.config.persistence.appendonly {
        return Err(NO_AOF);
    }
    // A site's writes enter the journal only as their turn ends, and not request by request.
    if engine.is_site_master() {
        client.written = engine.end_of_site_journal();
    }
    let wait = AckWait {
        written: client.written,
        replicas,
        local,
    };
    let confirmations = engine.confirmations(wait);
    if engine.in_transaction || client.role != Role::Normal || confirmations.are_enough() {
        confirmations.write(&mut client.reply);
        return Ok(());
    }
    engine.replication.acks.add(client.handle, wait);
    Err(Wait::new(&[], Awaited::AnyChange, timeout).into())
}
