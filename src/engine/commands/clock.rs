//! CLOCK: moving time, for tests. It is off unless `enable-clock-command` allows it.

use std::time::Duration;

use super::prelude::*;
use crate::clock::ClockChange;
use crate::command::Origin;
use crate::engine::admission::allows;

pub const COMMANDS: &[Command] = &[Command::container("clock", CLOCK).docs(
    "8.2.0",
    "",
    "Moves the clock, for tests. Only reddle has it.",
)];

/// The subcommands are refused in a transaction or a script, where time must stand still.
const ALONE: &str = "admin noscript stale no_multi";

const CLOCK: &[Command] = &[
    Command::server("advance", 3, advance, ALONE).docs(
        "8.2.0",
        "milliseconds",
        "Moves the clock forward, and ends what is then due.",
    ),
    Command::server(
        "freeze",
        2,
        |context| change(context, ClockChange::Freeze),
        ALONE,
    )
    .docs("8.2.0", "", "Stops the clock."),
    Command::server(
        "resume",
        2,
        |context| change(context, ClockChange::Resume),
        ALONE,
    )
    .docs("8.2.0", "", "Lets the clock run on from where it stands."),
    Command::server(
        "reset",
        2,
        |context| change(context, ClockChange::Reset),
        ALONE,
    )
    .docs("8.10.0", "", "Returns the clock to real time."),
    Command::help("8.2.0", "loading stale"),
];

fn advance(context: &mut Context) -> Outcome {
    let millis = u64::try_from(context.args.next_i64()?)
        .map_err(|_| Error::Other("the clock cannot go back"))?;
    change(context, ClockChange::Advance(Duration::from_millis(millis)))
}

fn change(context: &mut Context, change: ClockChange) -> Outcome {
    check_enabled(context, "CLOCK")?;
    let changed = context.engine.change_clock(change);
    changed.map_err(|error| Error::Quoting(error.to_string().into()))?;
    context.client.reply.ok();
    Ok(())
}

/// Refuses a command that is meant for tests, unless `enable-clock-command` lets the client in or
/// the command comes from the program that embeds the server.
pub fn check_enabled(context: &Context, command: &str) -> Outcome {
    let setting = context.engine.config.security.enable_clock_command;
    let is_own_client = context.client.login.user().is_none();
    if context.origin == Origin::Client && (is_own_client || allows(setting, context.client)) {
        return Ok(());
    }
    Err(Error::failed(format_args!(
        "{command} command not allowed. Start the server with enable-clock-command set to \
         \"yes\", or to \"local\" for local connections only."
    )))
}
