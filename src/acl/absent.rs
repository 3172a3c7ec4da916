//! The commands and ACL categories that Redis, its stock modules or Valkey have, and reddle may not.
//!
//! Their files may name these, and a rule about a command that nobody can run is harmless. Any other
//! unknown name is refused, since it may be a typo in a rule that was meant to forbid something.

use crate::command::Registry;

const NAMES: &[&str] = &[
    "@bloom",
    "@cms",
    "@cuckoo",
    "@json",
    "@search",
    "@tdigest",
    "@timeseries",
    "@topk",
    "client|capa",
    "client|import-source",
    "clusterscan",
    "cluster|cancelslotmigrations",
    "cluster|flushslot",
    "cluster|getslotmigrations",
    "cluster|migrateslots",
    "cluster|syncslots",
    "commandlog",
    "host:",
    "post",
    "script|show",
    "sentinel|get-primary-addr-by-name",
    "sentinel|is-primary-down-by-addr",
    "sentinel|primaries",
    "sentinel|primary",
    "stralgo",
    "vadd",
    "vcard",
    "vdim",
    "vemb",
    "vgetattr",
    "vinfo",
    "vismember",
    "vlinks",
    "vrandmember",
    "vrange",
    "vrem",
    "vsetattr",
    "vsim",
];

const PREFIXES: &[&str] = &[
    "_ft.",
    "bf.",
    "cf.",
    "cms.",
    "commandlog|",
    "ft.",
    "graph.",
    "json.",
    "rg.",
    "search.",
    "stralgo|",
    "tdigest.",
    "timeseries.",
    "topk.",
    "ts.",
];

/// Whether `name`, such as `vadd`, `client|capa` or `@json`, is known elsewhere but not in `registry`.
pub fn is_absent(name: &[u8], registry: &Registry) -> bool {
    let name = name.to_ascii_lowercase();
    let is_known_elsewhere = NAMES.iter().any(|known| known.as_bytes() == name)
        || PREFIXES
            .iter()
            .any(|start| name.starts_with(start.as_bytes()));
    if !is_known_elsewhere {
        return false;
    }
    if let Some(category) = name.strip_prefix(b"@") {
        return registry.in_category(category).is_none();
    }
    // A name under the prefix of a built-in module's commands is more likely a typo than absent.
    let family = name.split_inclusive(|&byte| byte == b'.').next();
    let is_built_in = family
        .filter(|it| it.ends_with(b"."))
        .is_some_and(|family| {
            registry.commands().any(|row| {
                row.full_name()
                    .to_ascii_lowercase()
                    .as_bytes()
                    .starts_with(family)
            })
        });
    !is_built_in && registry.find_by_full_name(&name).is_none()
}
