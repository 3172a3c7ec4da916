//! Client-side caching: CLIENT TRACKING, CACHING, GETREDIR and TRACKINGINFO. Their rows are in
//! `client`.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::prelude::*;
use crate::store::{Mailboxes, Tracker, TrackingMode};

pub fn tracking(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let switch = args.next_keyword();
    let mut new = Tracker::default();
    let mut prefixes = Vec::new();
    let mut broadcast = false;
    let mut opt_in = false;
    let mut opt_out = false;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"REDIRECT" if new.redirect.is_some() && !args.is_done() => {
                return Err(Error::Other(
                    "A client can only redirect to a single other client",
                ));
            }
            b"REDIRECT" => {
                let id = u64::try_from(args.next_i64()?)
                    .ok()
                    .filter(|&id| engine.clients.address_of(id).is_some());
                new.redirect = Some(id.ok_or(Error::Other(
                    "The client ID you want redirect to does not exist",
                ))?);
            }
            b"PREFIX" => prefixes.push(args.next_bytes()?),
            b"BCAST" => broadcast = true,
            b"OPTIN" => opt_in = true,
            b"OPTOUT" => opt_out = true,
            b"NOLOOP" => new.no_loop = true,
            _ => return Err(Error::Syntax),
        }
    }
    let tracking = &mut engine.store.tracking;
    match switch.as_deref() {
        Some(b"OFF") => tracking.remove(client.id),
        Some(b"ON") if !broadcast && !prefixes.is_empty() => {
            return Err(Error::Other(
                "PREFIX option requires BCAST mode to be enabled",
            ));
        }
        Some(b"ON") => {
            let old = tracking.of(client.id);
            new.mode = choose_mode(old.map(|old| old.mode), broadcast, opt_in, opt_out)?;
            check_overlaps(&prefixes, old.map_or(&BTreeSet::new(), |old| &old.prefixes))?;
            new.prefixes
                .extend(prefixes.iter().map(|prefix| prefix.to_vec()));
            if broadcast && prefixes.is_empty() {
                // The empty prefix matches every key.
                new.prefixes.insert(Vec::new());
            }
            engine.store.track(client.id, new);
        }
        _ => return Err(Error::Syntax),
    }
    client.reply.ok();
    Ok(())
}

/// The mode that the options ask for. `old` is the client's mode, if it is tracking already.
fn choose_mode(
    old: Option<TrackingMode>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
) -> Outcome<TrackingMode> {
    if old.is_some_and(|old| (old == TrackingMode::Broadcast) != broadcast) {
        return Err(Error::Other(
            "You can't switch BCAST mode on/off before disabling tracking for this client, \
             and then re-enabling it with a different mode.",
        ));
    }
    if broadcast && (opt_in || opt_out) {
        return Err(Error::Other(
            "OPTIN and OPTOUT are not compatible with BCAST",
        ));
    }
    if opt_in && opt_out {
        return Err(Error::Other(
            "You can't specify both OPTIN mode and OPTOUT mode",
        ));
    }
    if opt_in && old == Some(TrackingMode::OptOut) || opt_out && old == Some(TrackingMode::OptIn) {
        return Err(Error::Other(
            "You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, \
             and then re-enabling it with a different mode.",
        ));
    }
    Ok(if broadcast {
        TrackingMode::Broadcast
    } else if opt_in {
        TrackingMode::OptIn
    } else if opt_out {
        TrackingMode::OptOut
    } else {
        TrackingMode::Reads
    })
}

/// Refuses a prefix that starts with another of the client's, since a key under both would be
/// reported twice. In sorted order, prefixes that overlap are neighbours.
fn check_overlaps(new: &[&[u8]], old: &BTreeSet<Vec<u8>>) -> Outcome {
    let check = |prefix: &[u8], kind: &str, other: &[u8]| {
        if !other.starts_with(prefix) && !prefix.starts_with(other) {
            return Ok(());
        }
        let template = "ERR Prefix '{}' overlaps with {} prefix '{}'. \
            Prefixes for a single client must not overlap.";
        Err(Error::quoting(template, &[prefix, kind.as_bytes(), other]))
    };
    for &prefix in new {
        let before = old
            .range::<[u8], _>((Unbounded, Excluded(prefix)))
            .next_back();
        let after = old.range::<[u8], _>((Included(prefix), Unbounded)).next();
        // The first may be the empty prefix, which BCAST by itself adds without this check.
        for other in [old.first(), before, after].into_iter().flatten() {
            check(prefix, "an existing", other)?;
        }
    }
    let mut order: Vec<_> = (0..new.len()).collect();
    order.sort_by_key(|&nth| new[nth]);
    for pair in order.windows(2) {
        let earlier = new[pair[0].min(pair[1])];
        let later = new[pair[0].max(pair[1])];
        check(earlier, "another provided", later)?;
    }
    Ok(())
}

pub fn caching(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let tracker = engine.store.tracking.of_mut(client.id).ok_or(Error::Other(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN \
         or OPTOUT mode enabled",
    ))?;
    match (args.next_keyword().as_deref(), tracker.mode) {
        (Some(b"YES"), TrackingMode::OptIn) | (Some(b"NO"), TrackingMode::OptOut) => {
            tracker.has_opted = true
        }
        (Some(b"YES"), _) => {
            return Err(Error::Other(
                "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            ));
        }
        (Some(b"NO"), _) => {
            return Err(Error::Other(
                "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            ));
        }
        _ => return Err(Error::Syntax),
    }
    client.reply.ok();
    Ok(())
}

pub fn getredir(Context { client, engine, .. }: &mut Context) -> Outcome {
    client
        .reply
        .integer(Tracker::redirect_code(engine.store.tracking.of(client.id)));
    Ok(())
}

fn flag_names(tracker: &Tracker) -> Vec<&'static str> {
    let is_opt_in = tracker.mode == TrackingMode::OptIn;
    let is_opt_out = tracker.mode == TrackingMode::OptOut;
    let flags = [
        ("on", true),
        ("bcast", tracker.mode == TrackingMode::Broadcast),
        ("optin", is_opt_in),
        ("caching-yes", is_opt_in && tracker.has_opted),
        ("optout", is_opt_out),
        ("caching-no", is_opt_out && tracker.has_opted),
        ("noloop", tracker.no_loop),
        ("broken_redirect", tracker.redirect_is_broken),
    ];
    flags
        .into_iter()
        .filter_map(|(name, is_set)| is_set.then_some(name))
        .collect()
}

pub fn trackinginfo(Context { client, engine, .. }: &mut Context) -> Outcome {
    let tracker = engine.store.tracking.of(client.id);
    let flags = tracker.map_or(vec!["off"], flag_names);
    let reply = &mut client.reply;
    reply.map(3);
    reply.field("flags").set(flags.len());
    for flag in flags {
        reply.bulk(flag);
    }
    reply
        .field("redirect")
        .integer(Tracker::redirect_code(tracker));
    reply
        .field("prefixes")
        .bulks(tracker.map_or(&BTreeSet::new(), |tracker| &tracker.prefixes));
    Ok(())
}
