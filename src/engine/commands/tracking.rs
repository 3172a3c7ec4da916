//! The handlers of CLIENT TRACKING and its kin.

use std::collections::BTreeSet;

use super::prelude::*;
use crate::store::{Mailboxes, Tracker, TrackingMode};

pub fn tracking(
    Context {
        args,
        client,
        engine,
        ..
    }: &mut Context,
) -> Outcome {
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
            new.mode = choose_mode(old.map(|old| old.mode), broadcast, opt_in, opt_out)
                .map_err(Error::Other)?;
            check_overlaps(&prefixes, old.map_or(&BTreeSet::new(), |old| &old.prefixes))?;
            new.prefixes
                .extend(prefixes.iter().map(|prefix| prefix.to_vec()));
            new.prefixes
                .extend((broadcast && prefixes.is_empty()).then(Vec::new));
            engine.store.track(client.id, new);
        }
        _ => return Err(Error::Syntax),
    }
    client.reply.ok();
    Ok(())
}

fn choose_mode(
    old: Option<TrackingMode>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
) -> Result<TrackingMode, &'static str> {
    match (old, broadcast, opt_in, opt_out) {
        (Some(old), ..) if (old == TrackingMode::Broadcast) != broadcast => Err(
            "You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with \
             a different mode.",
        ),
        (_, true, false, false) => Ok(TrackingMode::Broadcast),
        (_, true, ..) => Err("OPTIN and OPTOUT are not compatible with BCAST"),
        (.., true, true) => Err("You can't specify both OPTIN mode and OPTOUT mode"),
        (Some(TrackingMode::OptOut), _, true, _) | (Some(TrackingMode::OptIn), .., true) => Err(
            "You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with \
             a different mode.",
        ),
        (.., true, _) => Ok(TrackingMode::OptIn),
        (.., true) => Ok(TrackingMode::OptOut),
        _ => Ok(TrackingMode::Reads),
    }
}

fn check_overlaps(new: &[&[u8]], old: &BTreeSet<Vec<u8>>) -> Outcome {
    for (nth, prefix) in new.iter().enumerate() {
        let others = old.iter().map(|other| ("an existing", &other[..])).chain(
            new[nth + 1..]
                .iter()
                .map(|&other| ("another provided", other)),
        );
        if let Some((kind, other)) = others
            .into_iter()
            .find(|(_, other)| other.starts_with(prefix) || prefix.starts_with(other))
        {
            let template = "ERR Prefix '{}' overlaps with {} prefix '{}'. Prefixes for a single client must not overlap.";
            return Err(Error::quoting(template, &[prefix, kind.as_bytes(), other]));
        }
    }
    Ok(())
}

pub fn caching(
    Context {
        args,
        client,
        engine,
        ..
    }: &mut Context,
) -> Outcome {
    let tracker = engine.store.tracking.of_mut(client.id).ok_or(Error::Other(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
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

pub fn trackinginfo(Context { client, engine, .. }: &mut Context) -> Outcome {
    let tracker = engine.store.tracking.of(client.id);
    let flags = tracker.map_or(
        vec!["off"],
        |&Tracker {
             mode,
             has_opted,
             no_loop,
             redirect_is_broken,
             ..
         }| {
            let flags = [
                ("on", true),
                ("bcast", mode == TrackingMode::Broadcast),
                ("optin", mode == TrackingMode::OptIn),
                ("caching-yes", mode == TrackingMode::OptIn && has_opted),
                ("optout", mode == TrackingMode::OptOut),
                ("caching-no", mode == TrackingMode::OptOut && has_opted),
                ("noloop", no_loop),
                ("broken_redirect", redirect_is_broken),
            ];
            flags
                .into_iter()
                .filter_map(|(name, is_set)| is_set.then_some(name))
                .collect()
        },
    );
    let reply = &mut client.reply;
    reply.map(3);
    reply.field("flags").set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply
        .field("redirect")
        .integer(Tracker::redirect_code(tracker));
    reply
        .field("prefixes")
        .bulks(tracker.map_or(&BTreeSet::new(), |tracker| &tracker.prefixes));
    Ok(())
}
