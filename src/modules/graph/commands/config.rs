//! GRAPH.CONFIG: the module's settings, by the names that they have among the arguments of `loadmodule`.

use crate::command::prelude::*;
use crate::config::{Config, Mutability, Setting};
use crate::modules::graph::settings::{GROUP, Settings};
use crate::text::parse_i64;

type Named = (&'static str, &'static Setting);

fn all() -> impl Iterator<Item = Named> {
    GROUP
        .settings
        .iter()
        .flat_map(|setting| setting.module_arguments().map(move |name| (name, setting)))
}

fn named(name: &[u8]) -> Outcome<Named> {
    let found = all().find(|it| name.eq_ignore_ascii_case(it.0.as_bytes()));
    found.ok_or(Error::Coded("Unknown configuration field"))
}

pub fn config(words: &[&[u8]], config: &mut Config, reply: &mut Reply) -> Outcome {
    let mut args = Args::new(words, None);
    match (args.next_keyword().as_deref(), args.rest()) {
        (Some(b"GET"), [b"*"]) => {
            reply.array(all().count());
            all().for_each(|setting| write_pair(setting, config, reply));
        }
        (Some(b"GET"), [name]) => write_pair(named(name)?, config, reply),
        (Some(b"SET"), pairs) if pairs.len().is_multiple_of(2) => {
            *config = pairs.chunks(2).try_fold(config.clone(), |config, pair| {
                set(&config, pair[0], pair[1])
            })?;
            reply.ok();
        }
        (Some(b"GET" | b"SET"), _) => return Err(args.wrong_arity()),
        _ => return Err(Error::Coded("Unknown subcommand for GRAPH.CONFIG")),
    }
    Ok(())
}

fn write_pair((name, setting): Named, config: &Config, reply: &mut Reply) {
    reply.array(2);
    reply.bulk(name);
    let value = setting.value_in(config);
    match (&value[..], parse_i64(&value)) {
        (b"yes" | b"no", _) => reply.integer(u8::from(value == b"yes")),
        (_, Some(number)) => reply.integer(number),
        _ => reply.bulk(&value[..]),
    }
}

fn set(config: &Config, name: &[u8], value: &[u8]) -> Outcome<Config> {
    let (name, setting) = named(name)?;
    if setting.mutability != Mutability::Mutable {
        return Err(Error::Coded(
            "This configuration parameter cannot be set at run-time",
        ));
    }
    let changed = config.with_changes(&[(setting.name.as_bytes(), value)], false);
    let changed = changed.map_err(|_| {
        Error::quoting(
            "Failed to set config value {} to {}",
            &[name.as_bytes(), value],
        )
    })?;
    let &Settings {
        graph_timeout_default: default,
        graph_timeout_max: max,
        ..
    } = Settings::of(&changed);
    let is_inverted = max > 0 && default > max;
    Err(Error::Coded(match name {
        "TIMEOUT" if default > 0 || max > 0 => {
            "The TIMEOUT configuration parameter is deprecated. Please set TIMEOUT_MAX and TIMEOUT_DEFAULT instead"
        }
        "TIMEOUT_DEFAULT" if is_inverted => {
            "TIMEOUT_DEFAULT configuration parameter cannot be set to a value higher than TIMEOUT_MAX"
        }
        "TIMEOUT_MAX" if is_inverted => {
            "TIMEOUT_MAX configuration parameter cannot be set to a value lower than TIMEOUT_DEFAULT"
        }
        _ => return Ok(changed),
    }))
}
