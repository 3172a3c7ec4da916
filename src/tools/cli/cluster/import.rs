//! `import`: moves or copies the keys of a standalone server into a cluster.

use std::os::unix::ffi::OsStringExt;

use super::check::{Detail, require_sound};
use super::dialogue::say;
use super::migrate::migrate_request;
use super::node::{blame, target_at};
use super::{Cluster, Context, Endpoint, Error, Result};
use crate::keyspace::slot_of;
use crate::tools::cli::client::{Failure, print};
use crate::tools::cli::format::printable;
use crate::tools::cli::keys::Scan;
use crate::tools::cli::remote::{Remote, count_in};
use crate::tools::cli::target::ask_for_password;

const KEYS_PER_SCAN: u64 = 1000;

pub fn run(mut cluster: Cluster, context: &Context) -> Result {
    let from = context.flags.from.as_deref().ok_or(Error::NoImportSource)?;
    let from = Endpoint::from_operand(from)?;
    say(format_args!(
        ">>> Importing data from {from} to cluster {}",
        cluster.nodes[0].endpoint
    ))?;
    require_sound(&mut cluster, Detail::EveryNode, context)?;
    let mut source = connect_to_source(&from, context)?;
    let keys = count_in(&blame(&from, source.require(&["DBSIZE"]))?);
    say(format_args!("*** Importing {keys} keys from DB 0"))?;

    let options: &[_] = if context.flags.copies { &["COPY"] } else { &[] };
    let mut scan = Scan::new(b"*".into(), KEYS_PER_SCAN);
    while let Some(keys) = scan.next_page(&mut source)? {
        for key in keys {
            let owner = *cluster
                .owners_of(slot_of(&key))
                .first()
                .ok_or(Error::NoMaster)?;
            let to = &cluster.nodes[owner].endpoint;
            print(format!("Migrating {} to {to}: ", printable(&key)))?;
            blame(
                &from,
                source.require(&migrate_request(to, options, [&key[..]], context)),
            )?;
            say("OK")?;
        }
    }
    Ok(())
}

fn connect_to_source(from: &Endpoint, context: &Context) -> Result<Remote> {
    let flags = context.flags;
    let mut target = target_at(from, &context.access);
    target.user = flags.from_user.clone().map(OsStringExt::into_vec);
    target.password = match flags.asks_from_password {
        true => Some(ask_for_password().map_err(Failure::Lost)?),
        false => flags.from_password.clone().map(OsStringExt::into_vec),
    };
    let mut source = Remote::open(&target)?;
    let info = blame(from, source.require(&["INFO", "cluster"]))?;
    if String::from_utf8_lossy(info.bytes()).contains("cluster_enabled:1") {
        return Err(Error::SourceIsClustered);
    }
    Ok(source)
}
