//! Runs commands line by line, from the keyboard or a pipe, and handles the few that the console
//! answers itself.

use std::io::{self, BufRead, IsTerminal};
use std::ops::ControlFlow;
use std::sync::Arc;

use super::catalog::Catalog;
use super::editor::Editor;
use super::session::{Failure, Session, Source, Step, print};
use super::{borrowed, keywords, without_mark};
use crate::text::{parse_i64, split_args};
use crate::tools::{CatchSignals, complain};

pub fn run(session: &mut Session, catch: CatchSignals) -> Step {
    if io::stdin().is_terminal() {
        session.take_commands_from(Source::Keyboard, catch(&[signal_hook::consts::SIGINT])?);
        return converse(session);
    }
    session.take_commands_from(Source::Lines, Arc::default());
    for line in io::stdin().lock().split(b'\n') {
        if run_line(session, without_mark(&line?))?.is_break() {
            break;
        }
    }
    Ok(())
}

fn converse(session: &mut Session) -> Step {
    let mut editor = Editor::new()?;
    let connected = session.link().map(drop);
    report(session, connected)?;
    editor.learn(Catalog::of(session));
    loop {
        if !editor.has_pasted_lines() {
            session.forget_lost_transaction();
        }
        let Some(line) = editor.read(&session.prompt())? else {
            return Ok(());
        };
        session.take_interrupt();
        if run_line(session, line.as_bytes())?.is_break() {
            return Ok(());
        }
        // After either command, the server's own COMMAND DOCS may have become available.
        let name = line
            .split_whitespace()
            .next()
            .unwrap_or_default()
            .to_lowercase();
        if matches!(&*name, "auth" | "connect") {
            editor.learn(Catalog::of(session));
        }
    }
}

fn run_line(session: &mut Session, line: &[u8]) -> Step<ControlFlow<()>> {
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
            Ok(port) => session.move_to(String::from_utf8_lossy(&words[1]).into(), port),
            Err(_) => Err(Failure::Refused("Invalid port".into())),
        },
        _ => run_command(session, words, times),
    };
    report(session, outcome).map(ControlFlow::Continue)
}

/// Runs one command, or shows help. `words` must not be empty.
pub fn run_command(session: &mut Session, words: &[Vec<u8>], times: i64) -> Step {
    match &*borrowed(&keywords(words)) {
        ["help" | "?", topic @ ..] => {
            _ = session.link();
            print(Catalog::of(session).help(&topic.join(" ")))
        }
        _ => session.run(words, times),
    }
}

/// Prints a command's failure and carries on. Only a failure to write the output ends the console.
fn report(session: &mut Session, outcome: Step) -> Step {
    match outcome {
        Err(Failure::Output(_)) => return outcome,
        // Ctrl-C abandoned a reply and closed its connection, so the console reconnects.
        Err(Failure::Lost(_)) if session.take_interrupt() => {
            print("\n")?;
            _ = session.link();
        }
        Err(failure) => complain(failure),
        Ok(()) => {}
    }
    Ok(())
}
