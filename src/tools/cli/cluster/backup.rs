//! `backup`: saves each master's snapshot, and a description of the cluster, in a folder.

use std::fs;
use std::path::Path;

use serde_json::json;

use super::check::{Detail, is_sound};
use super::dialogue::say;
use super::node::{Node, target_at};
use super::{Cluster, Context, Error, Result};
use crate::tools::cli::snapshot::{self, Contents};

pub fn run(mut cluster: Cluster, folder: &Path, context: &Context) -> Result {
    let unwritable = |path: &Path, error| Error::Backup(path.display().to_string(), error);
    fs::create_dir_all(folder).map_err(|error| unwritable(folder, error))?;
    let is_sound = is_sound(&mut cluster, Detail::EveryNode, context)?;
    for node in cluster.nodes.iter().filter(|node| node.own.is_master()) {
        let endpoint = &node.endpoint;
        say(format_args!(">>> Node {endpoint} -> Saving RDB..."))?;
        let name = format!(
            "redis-node-{}-{}-{}.rdb",
            endpoint.host, endpoint.port, node.own.id
        );
        // The ID is the server's own text, and must not lead out of the folder.
        let path = folder.join(name.replace('/', "_"));
        snapshot::fetch(
            &target_at(endpoint, &context.access),
            Contents::Everything,
            &path,
        )?;
    }
    let path = folder.join("nodes.json");
    say(format_args!(
        "Saving cluster configuration to: {}",
        path.display()
    ))?;
    let nodes: serde_json::Value = cluster.nodes.iter().map(describe).collect();
    fs::write(&path, format!("{nodes:#}\n")).map_err(|error| unwritable(&path, error))?;
    if !is_sound {
        say("[WARNING] The cluster has faults, so the backup may lack keys or have some twice.")?;
    }
    say(format_args!(
        "[OK] Backup created into: {}",
        folder.display()
    ))
}

fn describe(Node { own, endpoint, .. }: &Node) -> serde_json::Value {
    let runs = own.slots.runs().map(|run| match run.into_inner() {
        (first, last) if first == last => vec![first],
        (first, last) => vec![first, last],
    });
    let flags = own
        .flags
        .iter()
        .map(String::as_str)
        .filter(|flag| *flag != "myself");
    json!({
        "name": own.id,
        "host": endpoint.host,
        "port": endpoint.port,
        "replicate": own.master,
        "slots": runs.collect::<Vec<_>>(),
        "slots_count": own.slot_count(),
        "flags": flags.collect::<Vec<_>>().join(","),
        "current_epoch": own.epoch,
    })
}
