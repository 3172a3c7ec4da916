//! What Tab offers. Commands and options come from the catalog, and keys and settings from the
//! server.
//!
//! The server is asked on a connection of its own, so that a transaction or a subscription on the
//! user's connection is not disturbed.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::borrowed;
use super::catalog::{Catalog, command_in};
use super::client::Step;
use super::format::printable;
use super::keys::Scan;
use super::remote::Remote;
use super::suggestion::{ALL_SETTINGS, setting_names};
use super::target::Target;
use crate::text::{quote, split_args};

/// How long a server may stay silent before Tab gives up on it.
const PATIENCE: Duration = Duration::from_secs(2);
/// A search for keys stops after this long or this many, since it may have to walk a whole database.
const MAX_SEARCH_TIME: Duration = Duration::from_millis(500);
const MAX_KEYS: usize = 1000;
const KEYS_PER_SCAN: u64 = 1000;

/// Returns where the last word of `line` starts, and the words that may replace it.
pub fn complete(line: &str, catalog: &Catalog, target: &Target) -> (usize, Vec<String>) {
    let start = start_of_last_word(line);
    let (before, typed) = line.split_at(start);
    let words = command_in(before).unwrap_or_default();
    let candidates = match &*borrowed(&words) {
        ["config", "get", ..] => settings(typed, target),
        ["config", "set", pairs @ ..] if pairs.len() % 2 == 0 => settings(typed, target),
        words if catalog.takes_key(words) => {
            let mut candidates = keys(typed, target).unwrap_or_default();
            candidates.extend(catalog.completions(before, typed));
            candidates
        }
        _ => catalog.completions(before, typed),
    };
    (start, candidates)
}

/// The place after the last space that is not between quotes.
fn start_of_last_word(line: &str) -> usize {
    let mut after_spaces = line.rmatch_indices(' ').map(|(space, _)| space + 1);
    let start = after_spaces.find(|&start| split_args(&line.as_bytes()[..start]).is_ok());
    start.unwrap_or(0)
}

fn connect(target: &Target) -> Step<Remote> {
    let mut remote = Remote::open(&Target {
        timeout: PATIENCE,
        ..target.clone()
    })?;
    remote.connection.set_idle_timeout(PATIENCE);
    Ok(remote)
}

fn settings(typed: &str, target: &Target) -> Vec<String> {
    let reply = connect(target).and_then(|mut remote| remote.ask(&ALL_SETTINGS));
    let typed = typed.to_lowercase();
    let mut names = setting_names(reply.ok());
    names.retain(|name| name.starts_with(&typed));
    names.sort();
    names
}

fn keys(typed: &str, target: &Target) -> Step<Vec<String>> {
    let opening_quote = typed
        .chars()
        .next()
        .filter(|first| matches!(first, '"' | '\''));
    let mut closed = typed.to_owned();
    closed.extend(opening_quote);
    let Ok(words) = split_args(closed.as_bytes()) else {
        return Ok(Vec::new());
    };
    let mut remote = connect(target)?;
    let mut scan = Scan::new(glob_for_prefix(&words.concat()), KEYS_PER_SCAN);
    let started = Instant::now();
    let mut found = BTreeSet::new();
    while found.len() < MAX_KEYS
        && started.elapsed() < MAX_SEARCH_TIME
        && let Some(page) = scan.next_page(&mut remote)?
    {
        found.extend(page);
    }
    let spelled = found.iter().map(|key| match opening_quote {
        None if !needs_quotes(key) => printable(key),
        _ => quote(key),
    });
    Ok(spelled.collect())
}

fn glob_for_prefix(prefix: &[u8]) -> Vec<u8> {
    let mut glob = Vec::new();
    for &byte in prefix {
        if b"*?[]\\".contains(&byte) {
            glob.push(b'\\');
        }
        glob.push(byte);
    }
    glob.push(b'*');
    glob
}

fn needs_quotes(key: &[u8]) -> bool {
    let is_special = |letter: char| letter.is_control() || matches!(letter, ' ' | '"' | '\'');
    !str::from_utf8(key).is_ok_and(|text| !text.is_empty() && !text.contains(is_special))
}

#[test]
fn a_space_between_quotes_starts_no_word() {
    for (line, start) in [
        ("ge", 0),
        ("get ", 4),
        ("get \"a b", 4),
        ("del 'a b' c", 10),
    ] {
        assert_eq!(start_of_last_word(line), start, "{line}");
    }
}
