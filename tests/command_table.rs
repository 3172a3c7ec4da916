//! Checks that walk the command table, so that a command is covered by being in it.

use std::collections::HashMap;

use crate::support::contents::{assert_same, contents};
use crate::support::transcript::transcripts;
use crate::support::{Link, Value};
use reddle::internals::{Flags, Rig, Row, split_args};

fn words_of(row: &Row) -> Vec<&'static str> {
    row.container
        .into_iter()
        .chain([row.command])
        .map(|command| command.name)
        .collect()
}

#[test]
fn a_wrong_number_of_arguments_is_refused_by_name() {
    let table = Rig::new(&[]);
    let mut rig = Rig::new(&[]);
    for row in table.registry().rows() {
        let name = words_of(row);
        let arity = row.command.arity;
        let too_few = Some(arity.unsigned_abs() as usize - 1).filter(|&count| count >= name.len());
        // A container takes a further word for the name of a subcommand.
        let too_many = (arity > 0 && row.subcommand_ids().is_empty()).then(|| arity as usize + 1);
        for count in too_few.into_iter().chain(too_many) {
            let request: Vec<_> = name
                .iter()
                .copied()
                .chain(std::iter::repeat("1"))
                .take(count)
                .collect();
            let expected = format!(
                " wrong number of arguments for '{}' command",
                row.full_name()
            );
            let reply = rig.call(&request);
            assert!(
                reply.is_error() && reply.to_string().ends_with(&expected),
                "{reply}"
            );
        }
    }
}

#[test]
fn before_auth_only_four_commands_do_anything() {
    let table = Rig::new(&[]);
    let mut allowed = Vec::new();
    for row in table
        .registry()
        .rows()
        .iter()
        .filter(|row| row.subcommand_ids().is_empty())
    {
        let mut request = words_of(row);
        request.resize(
            request.len().max(row.command.arity.unsigned_abs() as usize),
            "1",
        );
        let mut rig = Rig::new(&["--requirepass", "sesame", "--enable-debug-command", "yes"]);
        if !rig
            .call(&request)
            .to_string()
            .ends_with("NOAUTH Authentication required.")
        {
            allowed.push(row.full_name());
        }
    }
    allowed.sort();
    assert_eq!(allowed, ["auth", "hello", "quit", "reset"]);
}

/// Each command that is for one type gets the well-formed requests of the transcripts, with every
/// key holding another type. It must say so for some of them, and change nothing when it does. A read
/// may instead answer all of them as if the keys were missing, as MGET does.
#[test]
fn a_key_of_the_wrong_type_is_refused_and_left_alone() {
    const ABOUT_ANY_TYPE: [&str; 6] = [
        "generic",
        "transactions",
        "scripting",
        "pubsub",
        "server",
        "cluster",
    ];
    const OVERWRITING: [&str; 7] = [
        "set", "setnx", "setex", "psetex", "mset", "msetnx", "msetex",
    ];
    // As in the real modules, these refuse such a key as if it were missing, or as if it held their own type.
    const IN_OTHER_WORDS: [&str; 7] = [
        "ft.add",
        "ft.safeadd",
        "cf.del",
        "cf.compact",
        "cms.initbydim",
        "cms.initbyprob",
        "topk.reserve",
    ];
    let table = Rig::new(&[]);
    let registry = table.registry();
    let all = transcripts();
    let is_typed = |row: &&Row| {
        !ABOUT_ANY_TYPE.contains(&row.group) && row.command.key_specs().next().is_some()
    };
    let mut unproven: Vec<_> = registry
        .rows()
        .iter()
        .filter(is_typed)
        .map(Row::full_name)
        .collect();
    unproven.retain(|name| !OVERWRITING.contains(&name.as_str()));
    // These need an index, and search's transcript has them on a key of another type.
    unproven.retain(|name| !["ft.del", "ft.get", "ft.mget"].contains(&name.as_str()));

    let mut sees_no_value = HashMap::new();
    for request in all.iter().flat_map(|transcript| transcript.requests()) {
        let words = split_args(request.as_bytes()).unwrap();
        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
        let row = registry.find(&words).map(|id| &registry[id]);
        let Some(row) = row.filter(|row| is_typed(row) && row.command.accepts(words.len())) else {
            continue;
        };
        let mut rig = Rig::new(&[]);
        let is_read = row.command.flags.contains(Flags::READONLY)
            && !row.command.flags.contains(Flags::BLOCKING);
        let if_missing = is_read.then(|| rig.call(&words));
        for (index, _) in row.command.find_keys(&words).unwrap_or_default() {
            rig.call(&[
                if row.group == "list" {
                    b"SADD" as &[u8]
                } else {
                    b"RPUSH"
                },
                words[index],
                b"x",
            ]);
        }
        let before = contents(&mut rig);
        let reply = rig.call(&words);
        *sees_no_value.entry(row.full_name()).or_insert(true) &=
            !reply.is_error() && if_missing.as_ref() == Some(&reply);
        // TS.MADD has a reply for each of its keys.
        let reply = match reply {
            Value::Items(_, mut replies) if replies.iter().all(Value::is_error) => replies.pop(),
            reply => Some(reply),
        };
        if let Some(Value::Line('-', error)) = reply {
            assert_same(&before, &contents(&mut rig), request);
            if [
                "WRONGTYPE",
                "wrong Redis type",
                "must contain string values",
                "should be of string type",
                "not a TSDB key",
                "TSDB: key already exists",
            ]
            .iter()
            .any(|words| error.contains(words))
                || IN_OTHER_WORDS.contains(&row.command.name)
            {
                unproven.retain(|name| *name != row.full_name());
            }
        }
    }
    unproven.retain(|name| sees_no_value.get(name) != Some(&true));
    assert_eq!(unproven, [""; 0]);
}

#[test]
fn every_row_is_documented_in_a_syntax_that_parses() {
    let mut rig = Rig::new(&[]);
    for row in rig.registry().rows() {
        let command = row.command;
        let name = row.full_name();
        assert!(
            command.summary.ends_with('.') && !command.since.is_empty(),
            "{name}"
        );
        let count = |marks: &[char]| command.syntax.matches(marks).count();
        assert_eq!(count(&['[', '<']), count(&[']', '>']), "{name}");
    }
    assert_eq!(
        rig.ask("COMMAND DOCS").items().len() as i64,
        2 * rig.ask("COMMAND COUNT").integer()
    );
}

/// The manual describes the default build.
#[test]
#[cfg(feature = "default")]
fn the_command_reference_is_current() {
    use std::fmt::Write;

    const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
    let rig = Rig::new(&[]);
    let mut page = String::from(
        "# Commands\n\nGenerated from the command table by `UPDATE_DOCS=1 cargo test`. `[a]` is optional and `<a|b>` is a \
         choice.\n[Compatibility](compatibility.md) lists where behaviour differs from Redis.\n",
    );
    let mut group = "";
    for row in rig.registry().commands() {
        if std::mem::replace(&mut group, row.group) != group {
            write!(
                page,
                "\n## {group}\n\n| Command | What it does |\n|---|---|\n"
            )
            .unwrap();
        }
        for row in [row].into_iter().chain(rig.registry().subcommands(row)) {
            let usage = format!(
                "{} {}",
                words_of(row).join(" ").to_uppercase(),
                row.command.syntax.replace('|', r"\|")
            );
            let note = if row.command.flags.contains(Flags::DEPRECATED) {
                " Deprecated."
            } else {
                ""
            };
            writeln!(
                page,
                "| `{}` | {}{note} |",
                usage.trim_end(),
                row.command.summary
            )
            .unwrap();
        }
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PATH, &page).unwrap();
    }
    assert!(
        std::fs::read_to_string(PATH).is_ok_and(|written| written == page),
        "run UPDATE_DOCS=1 cargo test"
    );
}
