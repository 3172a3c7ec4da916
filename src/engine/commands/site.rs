//! SITE, which waits for other sites and retires them, and carries their links.

use super::prelude::*;
use crate::commands::blocking::timeout_in_millis;
use crate::config::MAX_SITE_ID;
use crate::sites::{SiteId, Sites};
use crate::store::{Awaited, Wait};

const SINCE: &str = "8.10.0";

pub const COMMANDS: &[Command] =
    &[Command::container("site", SITE).docs(SINCE, "", "Manages active-active replication.")];

const SITE: &[Command] = &[
    Command::server("wait", 3, wait, "noscript no_multi blocking @connection").docs(
        SINCE,
        "milliseconds",
        "Waits until the other sites have all that this one has, and counts those that do.",
    ),
    Command::server("forget", 3, forget, "admin noscript no_multi may_replicate").docs(
        SINCE,
        "id",
        "Retires a site for good.",
    ),
    Command::server("sync", 3, sync, "admin noscript no_multi stale").docs(
        SINCE,
        "hello",
        "Is how a site asks a peer for its writes.",
    ),
    Command::server(
        "ack",
        3,
        ack,
        "admin noscript no_multi loading allow_busy fast",
    )
    .docs(
        SINCE,
        "vector",
        "Is how a site tells a peer which writes it has.",
    ),
    Command::server(
        "apply",
        -3,
        apply,
        "admin noscript may_replicate from_master from_aof",
    )
    .docs(
        SINCE,
        "event [event ...]",
        "Is how a site's writes stand in its AOF, and reach its replicas.",
    ),
    Command::help(SINCE, "loading stale"),
];

const NO_SITE: Error = Error::Other("This server is no site: 'site-id' is not set");

fn require_site_master(context: &Context) -> Outcome {
    match context.engine.sites {
        None => Err(NO_SITE),
        Some(_) if context.engine.is_site_master() => Ok(()),
        Some(_) => Err(Error::Other(
            "This server is a replica. Ask its site's master",
        )),
    }
}

/// The client always blocks, and is answered at the end of the turn if no site lacks anything.
fn wait(context: &mut Context) -> Outcome {
    require_site_master(context)?;
    let engine = &mut *context.engine;
    let timeout = timeout_in_millis(context.args.next_bytes()?, engine.store.keyspace.now())?;
    // A pause holds the journal still, and no repair is made before it ends anyway.
    if !engine.is_paused() {
        engine.with_sites(context.host, |_, side| side.ledger.repair(side.micros));
    }
    engine.journal_site_events();
    let handle = context.client.handle;
    engine.with_sites(context.host, |sites, side| sites.begin_wait(handle, side));
    Err(Wait::new(&[], Awaited::AnyChange, timeout).into())
}

fn forget(context: &mut Context) -> Outcome {
    require_site_master(context)?;
    let site = context.args.next_in(1..=MAX_SITE_ID.into())? as SiteId;
    context.engine.with_sites(context.host, |_, side| {
        let status = side.ledger.status();
        if site == status.site {
            return Err(Error::Other("A site cannot forget itself"));
        }
        if !status.members.contains(&site) && !status.retired.contains(&site) {
            return Err(Error::failed(format_args!("No site {site} is known here")));
        }
        side.ledger.enrol(&[].into(), &[site].into());
        (side.log).notice(format_args!("Site {site} is retired"));
        Ok(())
    })?;
    context.client.reply.ok();
    Ok(())
}

fn sync(context: &mut Context) -> Outcome {
    let engine = &mut *context.engine;
    let (handle, theirs) = (context.client.handle, context.args.next_bytes()?);
    let hello = match engine.sites {
        None => return Err(NO_SITE),
        Some(_) if engine.is_site_master() => engine
            .with_sites(context.host, |sites, side| {
                sites.accept(handle, theirs, side)
            })
            .map_err(Error::failed)?,
        Some(_) => Sites::replica_hello(&engine.store.keyspace, &engine.config),
    };
    context.client.reply.bulk(hello);
    Ok(())
}

/// There is no reply, which would land in the middle of what the peer is being sent.
fn ack(context: &mut Context) -> Outcome {
    let sites = context.engine.sites.as_mut().ok_or(NO_SITE)?;
    let (vector, now) = (context.args.next_bytes()?, context.host.wires().now());
    let noted = sites.state.note_ack(context.client.handle, vector, now);
    noted.ok_or(Error::Other(
        "SITE ACK takes a vector, from a site that has sent SITE SYNC",
    ))
}

fn apply(context: &mut Context) -> Outcome {
    if !context.origin.is_replay() {
        return Err(Error::Other(
            "SITE APPLY can come only from a master or the AOF",
        ));
    }
    let event = context.args.rest().concat();
    context
        .engine
        .replay_site_event(event.into(), context.host)?;
    context.client.reply.ok();
    Ok(())
}
