//! The commands and ACL categories that Redis, its stock modules or Valkey have, and reddle may not.
//!
//! Their files may name these, and a rule about a command that nobody can run is harmless. Any other
//! unknown name is refused, since it may be a typo in a rule that was meant to forbid something.

use super::{Selector, User};
use crate::command::Registry;
use crate::log::Log;
use crate::text::quote;

const NAMES: &[&str] = &[
    "@bloom",
    "@cms",
    "@cuckoo",
    "@json",
    "@search",
    "@tdigest",
    "@timeseries",
    "@topk",
    "@vectorset",
    "cluster|cancelslotmigrations",
    "cluster|flushslot",
    "cluster|getslotmigrations",
    "cluster|migrateslots",
    "host:",
    "post",
    "sentinel|get-primary-addr-by-name",
    "sentinel|is-primary-down-by-addr",
    "sentinel|primaries",
    "sentinel|primary",
    "sflush",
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

/// Whether `name`, such as `sflush`, `cluster|flushslot` or `@json`, is known elsewhere but not in `registry`.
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

impl User {
    /// Logs the user's rules that are about commands which this server does not have.
    pub fn warn_of_idle_rules(&self, registry: &Registry, log: &Log) {
        let rules = self.selectors().iter().flat_map(Selector::command_rules);
        let idle: Vec<_> = rules
            .filter(|rule| is_absent(&rule[1..], registry))
            .collect();
        if !idle.is_empty() {
            log.warning(format_args!(
                "The rules {} of the user {} have no effect: reddle does not have those commands",
                quote(&idle.join(&b' ')),
                quote(self.name())
            ));
        }
    }
}
