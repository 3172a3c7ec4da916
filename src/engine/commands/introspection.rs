//! COMMAND and HELP, which describe the command table to clients.

use super::prelude::*;
use crate::command::Keyword;
use crate::command::syntax::{self, Argument, Shape};
use crate::command::{Extent, Flags, KeyFlags, Registry, Row, Start};
use crate::text::glob_match_nocase;

const ANY_TIME: &str = "loading stale @connection";

pub const COMMANDS: &[Command] = &[Command::server("command", -1, info, ANY_TIME)
    .subcommands(COMMAND)
    .tips(UNORDERED)
    .docs("2.8.13", "", "Describes every command.")];

const COMMAND: &[Command] = &[
    Command::server("count", 2, count, ANY_TIME).docs("2.8.13", "", "Counts the commands."),
    Command::server("list", -2, list, ANY_TIME)
        .tips(UNORDERED)
        .docs(
            "7.0.0",
            "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
            "Names the commands.",
        ),
    Command::server("info", -2, info, ANY_TIME)
        .tips(UNORDERED)
        .docs(
            "2.8.13",
            "[command-name [command-name ...]]",
            "Gives commands' arity, flags and keys.",
        ),
    Command::server("docs", -2, docs, ANY_TIME)
        .tips(UNORDERED)
        .docs(
            "7.0.0",
            "[command-name [command-name ...]]",
            "Gives commands' summaries and arguments.",
        ),
    Command::server("getkeys", -3, |context| getkeys(context, false), ANY_TIME).docs(
        "2.8.13",
        "command [arg [arg ...]]",
        "Picks out the keys of a request.",
    ),
    Command::server(
        "getkeysandflags",
        -3,
        |context| getkeys(context, true),
        ANY_TIME,
    )
    .docs(
        "7.0.0",
        "command [arg [arg ...]]",
        "Picks out the keys of a request, and what it does to each.",
    ),
    Command::help("5.0.0", ANY_TIME),
];

/// Answers the HELP subcommand of the container that `words` start with.
pub fn help(registry: &Registry, words: &[&[u8]], reply: &mut Reply) -> Outcome {
    let id = registry
        .find_by_any_name(&words[..1])
        .ok_or(Error::Syntax)?;
    let container = &registry[id];
    let commands = registry
        .subcommands(container)
        .iter()
        .map(|row| row.command);
    let entries = commands.map(|command| (command.name, command.syntax, command.summary));
    write_help(reply, container.command.name, entries);
    Ok(())
}

/// The error for extra arguments to a subcommand whose arity gives only a minimum.
pub fn too_many_arguments(args: &Args) -> Error {
    let name = args.all()[0].to_ascii_uppercase();
    let subcommand = args.all()[1];
    Error::quoting(
        "ERR unknown subcommand or wrong number of arguments for '{}'. Try {} HELP.",
        &[subcommand, &name],
    )
}

/// Writes a HELP reply. Each of `entries` is a subcommand's name, syntax and summary.
pub fn write_help<'a>(
    reply: &mut Reply,
    name: &str,
    entries: impl ExactSizeIterator<Item = (&'a str, &'a str, &'a str)>,
) {
    reply.array(1 + 2 * entries.len());
    reply.status(&format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        name.to_uppercase()
    ));
    for (name, syntax, summary) in entries {
        reply.status(format!("{} {syntax}", name.to_uppercase()).trim_end());
        reply.status(&format!("    {summary}"));
    }
}

fn count(context: &mut Context) -> Outcome {
    context
        .client
        .reply
        .integer(context.engine.registry.commands().count());
    Ok(())
}

fn list(context: &mut Context) -> Outcome {
    let mut rows: Vec<_> = context.engine.registry.rows().iter().collect();
    while context.args.eat("FILTERBY") {
        let filter = Keyword::new(context.args.next_bytes()?);
        let value = context.args.next_bytes()?;
        let is_category = |name: &String| name.as_bytes().eq_ignore_ascii_case(value);
        match &*filter {
            b"MODULE" => rows.retain(|row| {
                row.module
                    .is_some_and(|(module, _)| module.name.as_bytes() == value)
            }),
            b"ACLCAT" => rows.retain(|row| row.categories().iter().any(is_category)),
            b"PATTERN" => rows.retain(|row| glob_match_nocase(value, row.full_name().as_bytes())),
            _ => return Err(Error::Syntax),
        }
    }
    context.args.finish()?;
    context
        .client
        .reply
        .bulks(rows.into_iter().map(Row::full_name));
    Ok(())
}

/// The row of each of `names`, with `None` for an unknown one. No names at all mean every command.
fn named<'a>(registry: &'a Registry, names: &[&[u8]]) -> Vec<Option<&'a Row>> {
    match names {
        [] => registry.commands().map(Some).collect(),
        _ => names
            .iter()
            .map(|name| registry.find_by_full_name(name).map(|id| &registry[id]))
            .collect(),
    }
}

fn info(context: &mut Context) -> Outcome {
    let registry = &context.engine.registry;
    let reply = &mut context.client.reply;
    let rows = named(registry, context.args.rest());
    reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => write_info(reply, registry, row),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_names(reply: &mut Reply, names: &[impl AsRef<str>]) {
    reply.set(names.len());
    for name in names {
        reply.status(name.as_ref());
    }
}

fn write_info(reply: &mut Reply, registry: &Registry, row: &Row) {
    let command = row.command;
    let (fixed_keys, has_other_keys) = command.fixed_keys();
    reply.array(10);
    reply.bulk(row.full_name());
    reply.integer(command.arity);
    let mut flags = command.flags;
    flags.set(Flags::MOVABLEKEYS, has_other_keys);
    flags.set(Flags::MODULE, row.module.is_some());
    write_names(reply, &flags.names());
    for number in fixed_keys {
        reply.integer(number);
    }
    let categories = row.categories().into_iter().map(|name| format!("@{name}"));
    write_names(reply, &categories.collect::<Vec<_>>());
    reply.set(command.tips.split_whitespace().count());
    for tip in command.tips.split_whitespace() {
        reply.bulk(tip);
    }
    reply.set(command.key_specs().count());
    for keys in command.key_specs() {
        write_key_spec(reply, keys);
    }
    match registry.subcommands(row) {
        [] => reply.set(0),
        rows => reply.array(rows.len()),
    }
    for row in registry.subcommands(row) {
        write_info(reply, registry, row);
    }
}

fn write_key_spec(reply: &mut Reply, keys: &Keys) {
    let begin = |reply: &mut Reply, part: &str, kind: &str, fields: usize| {
        reply.field(part).map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(fields);
    };
    reply.map(3);
    write_names(reply.field("flags"), &keys.flags.names());
    match keys.start {
        Start::Index(index) => {
            begin(reply, "begin_search", "index", 1);
            reply.field("index").integer(index);
        }
        Start::Keyword(keyword, from) => {
            begin(reply, "begin_search", "keyword", 2);
            reply.field("keyword").bulk(keyword);
            reply.field("startfrom").integer(from);
        }
        Start::Unknown => begin(reply, "begin_search", "unknown", 0),
    }
    match keys.extent {
        Extent::Range { last, step, limit } => {
            begin(reply, "find_keys", "range", 3);
            reply.field("lastkey").integer(last);
            reply.field("keystep").integer(step);
            reply.field("limit").integer(limit);
        }
        Extent::Counted { step } => {
            begin(reply, "find_keys", "keynum", 3);
            reply.field("keynumidx").integer(0);
            reply.field("firstkey").integer(1);
            reply.field("keystep").integer(step);
        }
        Extent::Unknown => begin(reply, "find_keys", "unknown", 0),
    }
}

fn docs(context: &mut Context) -> Outcome {
    let registry = &context.engine.registry;
    let rows: Vec<_> = named(registry, context.args.rest())
        .into_iter()
        .flatten()
        .collect();
    write_docs(&mut context.client.reply, registry, &rows);
    Ok(())
}

fn write_docs(reply: &mut Reply, registry: &Registry, rows: &[&Row]) {
    reply.map(rows.len());
    for row in rows {
        let command = row.command;
        let subcommands = Vec::from_iter(registry.subcommands(row));
        let arguments = syntax::parse(command.syntax);
        let deprecated = command.flags.contains(Flags::DEPRECATED);
        reply.bulk(row.full_name());
        let optional_fields = [
            row.module.is_some(),
            deprecated,
            !arguments.is_empty(),
            !subcommands.is_empty(),
        ];
        reply.map(3 + count_true(optional_fields));
        reply.field("summary").bulk(command.summary);
        reply.field("since").bulk(command.since);
        if let Some((module, _)) = row.module {
            reply.field("group").bulk("module");
            reply.field("module").bulk(module.name);
        } else {
            reply.field("group").bulk(row.group);
        }
        if deprecated {
            write_names(reply.field("doc_flags"), &["deprecated"]);
        }
        if !arguments.is_empty() {
            write_arguments(reply, &arguments);
        }
        if !subcommands.is_empty() {
            write_docs(reply.field("subcommands"), registry, &subcommands);
        }
    }
}

fn write_arguments(reply: &mut Reply, arguments: &[Argument]) {
    reply.field("arguments").array(arguments.len());
    for argument in arguments {
        let flags = [
            ("optional", argument.optional),
            ("multiple", argument.multiple),
            ("multiple_token", argument.multiple_token),
        ];
        let flags: Vec<_> = flags
            .into_iter()
            .filter_map(|(name, is_set)| is_set.then_some(name))
            .collect();
        reply.map(3 + count_true([argument.token.is_some(), !flags.is_empty()]));
        reply.field("name").bulk(argument.name());
        reply.field("type").bulk(argument.kind());
        if let Some(token) = argument.token {
            reply.field("token").bulk(token);
        }
        if !flags.is_empty() {
            write_names(reply.field("flags"), &flags);
        }
        match &argument.shape {
            Shape::Block(parts) | Shape::OneOf(parts) => write_arguments(reply, parts),
            Shape::Token | Shape::Value(_) => reply.field("display_text").bulk(argument.name()),
        }
    }
}

fn count_true<const N: usize>(conditions: [bool; N]) -> usize {
    conditions.into_iter().map(usize::from).sum()
}

fn getkeys(context: &mut Context, with_flags: bool) -> Outcome {
    let words = context.args.rest();
    let registry = &context.engine.registry;
    let reply = &mut context.client.reply;
    let id = registry
        .find(words)
        .ok_or(Error::Other("Invalid command specified"))?;
    let command = registry[id].command;
    if command
        .key_specs()
        .all(|keys| keys.flags.contains(KeyFlags::NOT_KEY))
    {
        return Err(Error::Other("The command has no key arguments"));
    }
    if !command.accepts(words.len()) {
        return Err(Error::Other(
            "Invalid number of arguments specified for command",
        ));
    }
    let keys = command.find_keys(words).unwrap_or_default();
    if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::Other("Invalid arguments specified for command"));
    }
    reply.array(keys.len());
    for (index, flags) in keys {
        if with_flags {
            reply.array(2);
            reply.bulk(words[index]);
            write_names(reply, &flags.names());
        } else {
            reply.bulk(words[index]);
        }
    }
    Ok(())
}
