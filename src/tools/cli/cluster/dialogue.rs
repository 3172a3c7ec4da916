//! Telling the user what is going on, and asking for decisions.

use std::fmt::Display;
use std::io::{self, IsTerminal};

use super::{ClusterFlags, Error, Result};
use crate::tools::cli::client::{Failure, print};

/// On a terminal, a line's beginning chooses its colour.
const COLOURS: [(&str, &str); 5] = [
    (">>>", "1"),
    ("[OK]", "32;1"),
    ("[WARNING]", "33;1"),
    ("***", "33;1"),
    ("[ERR]", "31;1"),
];

/// Prints a line.
pub fn say(line: impl Display) -> Result {
    let line = line.to_string();
    let colour = COLOURS.iter().find(|(start, _)| line.starts_with(start));
    let text = match colour {
        Some((_, colour)) if io::stdout().is_terminal() => format!("\x1b[{colour}m{line}\x1b[0m\n"),
        _ => line + "\n",
    };
    Ok(print(text)?)
}

pub fn ask(question: &str) -> Result<String> {
    print(question)?;
    let mut answer = String::new();
    match io::stdin().read_line(&mut answer).map_err(Failure::Lost)? {
        0 => Err(Error::NoAnswer),
        _ => Ok(answer.trim().to_owned()),
    }
}

/// Asks until `accept` takes the answer.
pub fn ask_until<T>(question: &str, accept: impl Fn(&str) -> Result<T>) -> Result<T> {
    loop {
        match accept(&ask(question)?) {
            Ok(accepted) => return Ok(accepted),
            Err(objection) => say(objection)?,
        }
    }
}

/// Fails unless the user answers `yes`, or has agreed to everything beforehand.
pub fn confirm(question: &str, flags: &ClusterFlags) -> Result {
    let has_agreed = flags.accepts_all
        || std::env::var_os("REDISCLI_CLUSTER_YES").is_some_and(|value| value == "1");
    if has_agreed || ask(question)? == "yes" {
        return Ok(());
    }
    say("*** Aborted. Nothing more was changed.")?;
    Err(Error::Reported)
}
