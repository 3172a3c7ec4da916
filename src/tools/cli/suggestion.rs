//! "Did you mean" for a misspelt command, subcommand or setting.
//!
//! The server's reply is printed as it came. The suggestion follows on standard error, and only if
//! that is a terminal, so that no script sees it.

use std::io::{self, IsTerminal};

use super::catalog::Catalog;
use super::client::Client;
use super::format::printable;
use crate::modules;
use crate::resp::Value;
use crate::text::nearest_name;
use crate::tools::print_error;

/// Which word of a request the server did not know.
#[derive(Clone, Copy)]
pub enum Mistake {
    Command,
    Subcommand,
    Setting,
}

impl Mistake {
    /// `keywords` are the request's words, in lower case.
    pub fn shown_by(keywords: &[&str], reply: &Value) -> Option<Self> {
        match (keywords, reply) {
            (_, Value::Error(text)) if text.starts_with(b"ERR unknown command") => {
                Some(Self::Command)
            }
            (_, Value::Error(text)) if text.starts_with(b"ERR unknown subcommand") => {
                Some(Self::Subcommand)
            }
            (["config", "set", ..], Value::Error(text))
                if text.starts_with(b"ERR Unknown option") =>
            {
                Some(Self::Setting)
            }
            (["config", "get", ..], Value::Aggregate(_, found)) if found.is_empty() => {
                Some(Self::Setting)
            }
            _ => None,
        }
    }
}

/// Makes a suggestion if the reply to the request with these `keywords` showed a mistake.
pub fn suggest_correction(client: &mut Client, keywords: &[&str]) {
    if let Some(mistake) = client.take_mistake()
        && io::stderr().is_terminal()
        && let Some(meant) = correction(mistake, client, keywords)
    {
        print_error(format_args!("Did you mean '{meant}'?"));
    }
}

fn correction(mistake: Mistake, client: &mut Client, keywords: &[&str]) -> Option<String> {
    match (mistake, keywords) {
        (Mistake::Command, [typed, ..]) => {
            let meant = nearest_other(typed, Catalog::of(client).commands())?;
            Some(meant.to_uppercase())
        }
        (Mistake::Subcommand, [command, typed, ..]) => {
            let meant = nearest_other(typed, Catalog::of(client).subcommands_of(command))?;
            Some(format!("{command} {meant}").to_uppercase())
        }
        (Mistake::Setting, [_, action, arguments @ ..]) => {
            let reply = client.is_free().then(|| client.ask(&ALL_SETTINGS).ok());
            let names = setting_names(reply.flatten());
            let words_per_setting = if *action == "set" { 2 } else { 1 };
            let mut typed = arguments.iter().step_by(words_per_setting);
            typed.find_map(|typed| nearest_other(typed, names.iter().map(String::as_str)))
        }
        _ => None,
    }
}

/// The nearest name, unless it is the very one that was typed.
fn nearest_other<'n>(typed: &str, names: impl Iterator<Item = &'n str>) -> Option<String> {
    let nearest = nearest_name(typed.as_bytes(), names)?;
    (nearest != typed).then(|| nearest.to_owned())
}

pub const ALL_SETTINGS: [&str; 3] = ["CONFIG", "GET", "*"];

/// The names in a server's reply to [`ALL_SETTINGS`], or those of our own settings if it has none.
pub fn setting_names(reply: Option<Value>) -> Vec<String> {
    match reply.filter(|reply| !reply.items().is_empty()) {
        Some(reply) => reply
            .pairs()
            .map(|(name, _)| printable(name.bytes()))
            .collect(),
        None => {
            let config = modules::default_config();
            let shown = config.settings().filter(|setting| !setting.hidden);
            shown.map(|setting| setting.name.to_owned()).collect()
        }
    }
}
