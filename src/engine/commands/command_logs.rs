//! SLOWLOG, and Valkey's COMMANDLOG, which also has logs of large requests and replies.

use super::introspection::too_many_arguments;
use super::prelude::*;
use crate::monitoring::LogKind;

pub const COMMANDS: &[Command] = &[
    Command::container("slowlog", SLOWLOG).docs("2.2.12", "", "Tells of slow commands."),
    Command::container("commandlog", COMMANDLOG).docs(
        "8.1.0",
        "",
        "Tells of slow commands, and of large requests and replies.",
    ),
];

const ADMIN: &str = "admin loading stale";
const GET_TIPS: &str = "request_policy:all_nodes nondeterministic_output";
const LEN_TIPS: &str = "request_policy:all_nodes response_policy:agg_sum nondeterministic_output";
const RESET_TIPS: &str = "request_policy:all_nodes response_policy:all_succeeded";
const KINDS: &str = "<SLOW|LARGE-REQUEST|LARGE-REPLY>";

const SLOWLOG: &[Command] = &[
    Command::server("get", -2, slowlog_get, ADMIN)
        .tips(GET_TIPS)
        .docs(
            "2.2.12",
            "[count]",
            "Lists the latest ten, or `count`, or for -1 all.",
        ),
    Command::server("len", 2, len, ADMIN)
        .tips(LEN_TIPS)
        .docs("2.2.12", "", "Counts them."),
    Command::server("reset", 2, reset, ADMIN)
        .tips(RESET_TIPS)
        .docs("2.2.12", "", "Forgets them."),
    Command::help("6.2.0", "loading stale"),
];

const COMMANDLOG: &[Command] = &[
    Command::server("get", 4, commandlog_get, ADMIN)
        .tips(GET_TIPS)
        .docs(
            "8.1.0",
            "count <SLOW|LARGE-REQUEST|LARGE-REPLY>",
            "Lists a log's latest `count` entries, or for -1 all.",
        ),
    Command::server("len", 3, len, ADMIN).tips(LEN_TIPS).docs(
        "8.1.0",
        KINDS,
        "Counts a log's entries.",
    ),
    Command::server("reset", 3, reset, ADMIN)
        .tips(RESET_TIPS)
        .docs("8.1.0", KINDS, "Empties a log."),
    Command::help("8.1.0", "loading stale"),
];

/// The log that the next argument names. SLOWLOG has no such argument.
fn parse_kind(args: &mut Args) -> Outcome<LogKind> {
    match args.next_keyword().as_deref() {
        None | Some(b"SLOW") => Ok(LogKind::Slow),
        Some(b"LARGE-REQUEST") => Ok(LogKind::LargeRequest),
        Some(b"LARGE-REPLY") => Ok(LogKind::LargeReply),
        Some(_) => Err(Error::Other(
            "type should be one of the following: slow, large-request, large-reply",
        )),
    }
}

fn parse_count(args: &mut Args) -> Outcome<usize> {
    let count = args.next_in(-1..=i64::MAX);
    let count = count.or_error("count should be greater than or equal to -1")?;
    Ok(count.try_into().unwrap_or(usize::MAX))
}

fn slowlog_get(context: &mut Context) -> Outcome {
    let count = match context.args.remaining() {
        0 => 10,
        1 => parse_count(&mut context.args)?,
        _ => return Err(too_many_arguments(&context.args)),
    };
    write_entries(context, LogKind::Slow, count);
    Ok(())
}

fn commandlog_get(context: &mut Context) -> Outcome {
    let count = parse_count(&mut context.args)?;
    let kind = parse_kind(&mut context.args)?;
    write_entries(context, kind, count);
    Ok(())
}

/// Redis 8.10 adds a seventh element, which would break the programs that unpack these six.
fn write_entries(context: &mut Context, kind: LogKind, count: usize) {
    let entries = context.engine.command_logs.entries(kind).take(count);
    let reply = &mut context.client.reply;
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.amount);
        reply.bulks(&entry.words);
        reply.bulk(&entry.client_address);
        reply.bulk(&entry.client_name);
    }
}

fn len(context: &mut Context) -> Outcome {
    let kind = parse_kind(&mut context.args)?;
    let entries = context.engine.command_logs.entries(kind);
    context.client.reply.integer(entries.len());
    Ok(())
}

fn reset(context: &mut Context) -> Outcome {
    let kind = parse_kind(&mut context.args)?;
    context.engine.command_logs.clear(kind);
    context.client.reply.ok();
    Ok(())
}
