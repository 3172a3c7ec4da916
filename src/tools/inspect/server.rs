//! Scanning the keys of a running server, with commands that count as no use of a key.

use super::survey::{Key, Survey};
use crate::resp::Value;
use crate::tools::cli::client::Step;
use crate::tools::cli::format::printable;
use crate::tools::cli::keys::Scan;
use crate::tools::cli::remote::{Pipeline, Remote, count_in};
use crate::tools::cli::target::Target;
use crate::tools::progress::ProgressBar;

/// Small enough that a page's requests do not hold up the server's other clients for long.
const KEYS_PER_SCAN: u64 = 250;
/// How many of a big value's elements the server measures.
const SAMPLES: &[u8] = b"64";

pub fn read(target: &Target, survey: &mut Survey) -> Step {
    let mut remote = Remote::open(&Target {
        db: 0,
        ..target.clone()
    })?;
    remote.allow_replica_reads()?;
    let info = remote.require(&["INFO", "keyspace"])?;
    let info = String::from_utf8_lossy(info.bytes());
    let mut databases: Vec<_> = info.lines().filter_map(database_and_keys).collect();
    databases.retain(|&(db, _)| survey.covers(db));
    let total = databases
        .iter()
        .map(|&(_, keys)| keys)
        .fold(0, u64::saturating_add);
    let mut bar = ProgressBar::on_terminal(total);
    for (db, _) in databases {
        remote.require(&["SELECT", &db.to_string()])?;
        let mut scan = Scan::new(b"*".into(), KEYS_PER_SCAN);
        while let Some(names) = scan.next_page(&mut remote)? {
            add_page(&mut remote, db, &names, survey)?;
            if let Some(bar) = &mut bar {
                bar.show(survey.tree.root.total.keys);
            }
        }
    }
    Ok(())
}

/// Reads a line of INFO such as `db0:keys=5,expires=1`.
fn database_and_keys(line: &str) -> Option<(usize, u64)> {
    let (db, figures) = line.strip_prefix("db")?.split_once(":keys=")?;
    Some((db.parse().ok()?, figures.split(',').next()?.parse().ok()?))
}

fn add_page(remote: &mut Remote, db: usize, names: &[Vec<u8>], survey: &mut Survey) -> Step {
    let mut pipeline = Pipeline::default();
    for name in names {
        pipeline.push(&[b"TYPE", &name[..]]);
        pipeline.push(&[b"MEMORY", &b"USAGE"[..], name, b"SAMPLES", SAMPLES]);
        pipeline.push(&[b"PTTL", &name[..]]);
    }
    let replies = remote.require_all(&pipeline)?;
    let (replies_by_key, _) = replies.as_chunks();
    for (name, [type_name, usage, ttl]) in names.iter().zip(replies_by_key) {
        // The key has gone since it was listed.
        if *usage == Value::Null {
            continue;
        }
        survey.add(&Key {
            db,
            name,
            type_name: &printable(type_name.bytes()),
            usage: count_in(usage),
            has_deadline: *ttl != Value::Integer(-1),
        });
    }
    Ok(())
}
