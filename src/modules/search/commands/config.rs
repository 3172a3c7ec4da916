//! FT.CONFIG: the module's settings, by the names that they have among the arguments of `loadmodule`.

use crate::command::prelude::*;
use crate::config::{Config, Mutability, Setting};
use crate::modules::search::arguments::{MISSING, UNCONVERTIBLE};
use crate::modules::search::settings::{GROUP, UNLIMITED};
use crate::text::{glob_match_nocase, parse_i64};

fn options() -> impl Iterator<Item = (&'static str, &'static Setting)> {
    let settings = GROUP.settings.iter();
    settings.flat_map(|setting| setting.module_arguments().map(move |name| (name, setting)))
}

pub fn config(words: &[&[u8]], config: &mut Config, reply: &mut Reply) -> Outcome {
    let mut args = Args::new(words, None);
    let (action, name) = (args.next_keyword(), args.next_bytes()?);
    match action.as_deref() {
        Some(b"GET") => get(name, false, config, reply),
        Some(b"HELP") => get(name, true, config, reply),
        Some(b"SET") => set(name, &mut args, config, reply)?,
        _ => reply.status("No such configuration action"),
    }
    Ok(())
}

fn get(pattern: &[u8], is_help: bool, config: &Config, reply: &mut Reply) {
    let found = Vec::from_iter(options().filter(|it| glob_match_nocase(pattern, it.0.as_bytes())));
    let is_resp3 = reply.is_resp3();
    if is_resp3 {
        reply.map(found.len())
    } else {
        reply.array(found.len())
    }
    for (name, setting) in found {
        if !is_resp3 {
            reply.array(if is_help { 5 } else { 2 });
        }
        reply.status(name);
        if is_help {
            if is_resp3 {
                reply.map(2);
            }
            reply.status("Description");
            reply.status(&format!("The setting {}", setting.name));
            reply.status("Value");
        }
        match &setting.value_in(config)[..] {
            b"yes" => reply.bulk("true"),
            b"no" => reply.bulk("false"),
            value if name.ends_with("RESULTS") && parse_i64(value) == Some(UNLIMITED as i64) => {
                reply.bulk("unlimited")
            }
            value => reply.bulk(value),
        }
    }
}

fn set(name: &[u8], args: &mut Args, config: &mut Config, reply: &mut Reply) -> Outcome {
    let found = options().find(|it| name.eq_ignore_ascii_case(it.0.as_bytes()));
    let (name, setting) = found.ok_or(Error::Coded("Invalid option"))?;
    if setting.mutability != Mutability::Mutable {
        return Err(Error::Coded("Not modifiable at runtime"));
    }
    let value = args.optional().ok_or(Error::Coded(MISSING))?;
    let changed = config.with_changes(&[(setting.name.as_bytes(), value)], false);
    *config = changed.map_err(|_| {
        Error::Coded(match (name, parse_i64(value)) {
            ("ON_TIMEOUT", _) => "Invalid ON_TIMEOUT value",
            ("DEFAULT_SCORER", _) => "Invalid default scorer value",
            (_, None) => UNCONVERTIBLE,
            ("DEFAULT_DIALECT", Some(1..)) => "Default dialect version cannot be higher than 4",
            ("MINSTEMLEN", Some(1..)) => "Minimum stem length cannot be lower than 2",
            _ => "Value is outside acceptable bounds",
        })
    })?;
    reply.status(if args.is_done() { "OK" } else { "EXCESSARGS" });
    Ok(())
}
