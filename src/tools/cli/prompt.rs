//! Runs commands line by line, from the keyboard or a pipe, and handles the few that the console
//! answers itself.

use std::io::{self, BufRead, IsTerminal};
use std::ops::ControlFlow;
use std::sync::Arc;

use super::catalog::Catalog;
use super::client::{Client, Failure, Source, Step, print};
use super::editor::Editor;
use super::suggestion::suggest_correction;
use super::{borrowed, keywords, without_bom};
use crate::text::{parse_i64, split_args};
use crate::tools::{CatchSignals, print_error};

pub fn run(client: &mut Client, catch: CatchSignals) -> Step {
    if io::stdin().is_terminal() {
        client.take_commands_from(Source::Keyboard, catch(&[signal_hook::consts::SIGINT])?);
        return converse(client);
    }
    client.take_commands_from(Source::Lines, Arc::default());
    for line in io::stdin().lock().split(b'\n') {
        if run_line(client, without_bom(&line?))?.is_break() {
            break;
        }
    }
    Ok(())
}

fn converse(client: &mut Client) -> Step {
    let mut editor = Editor::new()?;
    let connected = client.connection().map(drop);
    report(client, connected)?;
    editor.learn(client);
    loop {
        if !editor.has_pasted_lines() {
            client.forget_lost_transaction();
        }
        editor.follow(client);
        let Some(line) = editor.read(&client.prompt())? else {
            return Ok(());
        };
        client.take_interrupt();
        if run_line(client, line.as_bytes())?.is_break() {
            return Ok(());
        }
        // After either command, the server's own COMMAND DOCS may have become available.
        let name = line
            .split_whitespace()
            .next()
            .unwrap_or_default()
            .to_lowercase();
        if matches!(&*name, "auth" | "connect") {
            editor.learn(client);
        }
    }
}

fn run_line(client: &mut Client, line: &[u8]) -> Step<ControlFlow<()>> {
    let Ok(words) = split_args(line) else {
        return print("Invalid argument(s)\n").map(ControlFlow::Continue);
    };
    let (times, words) = match words.first().and_then(|first| parse_i64(first)) {
        Some(times) if words.len() > 1 => (times, &words[1..]),
        _ => (1, &words[..]),
    };
    let outcome = match *borrowed(&keywords(words)) {
        [] => Ok(()),
        _ if times <= 0 => print("Invalid redis-cli repeat command option value.\n"),
        ["quit" | "exit", ..] => return Ok(ControlFlow::Break(())),
        ["clear"] => print("\x1b[H\x1b[2J"),
        ["connect", _, port] => match port.parse() {
            Ok(port) => client.move_to(String::from_utf8_lossy(&words[1]).into(), port),
            Err(_) => Err(Failure::Refused("Invalid port".into())),
        },
        _ => run_command(client, words, times),
    };
    report(client, outcome).map(ControlFlow::Continue)
}

/// Runs one command, or shows help. `words` must not be empty.
pub fn run_command(client: &mut Client, words: &[Vec<u8>], times: i64) -> Step {
    match &*borrowed(&keywords(words)) {
        ["help" | "?", topic @ ..] => {
            _ = client.connection();
            print(Catalog::of(client).help(&topic.join(" ")))
        }
        keywords => {
            client.run(words, times)?;
            suggest_correction(client, keywords);
            Ok(())
        }
    }
}

/// Prints a command's failure and carries on. Only a failure to write the output ends the console.
fn report(client: &mut Client, outcome: Step) -> Step {
    match outcome {
        Err(Failure::Output(_)) => return outcome,
        // Ctrl-C abandoned a reply and closed its connection, so the console reconnects.
        Err(Failure::Lost(_)) if client.take_interrupt() => {
            print("\n")?;
            _ = client.connection();
        }
        Err(failure) => print_error(failure),
        Ok(()) => {}
    }
    Ok(())
}
