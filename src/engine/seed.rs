//! `seed-file`: filling an empty server at its start from a file of commands, one a line.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::own_client::{CommandError, OwnClient};
use super::{Engine, Host};
use crate::command::Flags;
use crate::config::decode_lines;
use crate::text::{UnbalancedQuotes, is_space, quote, split_args};

#[derive(Debug, thiserror::Error)]
pub enum SeedError {
    #[error("Can't read the seed file {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("Can't seed from {}, line {number}: {cause}", path.display())]
    Line {
        path: PathBuf,
        number: usize,
        cause: BadLine,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum BadLine {
    #[error(transparent)]
    Quotes(#[from] UnbalancedQuotes),
    #[error("a comment needs a line of its own. If the '#' is an argument, put it in quotes")]
    Comment,
    /// A seed runs only on an empty server, so what such a command does would be gone after a restart.
    #[error("'{0}' administers the server, and a seed may only write data")]
    Administrative(String),
    /// The reply may repeat the user's text, so it is quoted as the log requires.
    #[error("the reply was {}", quote(.0.trim_ascii_end()))]
    Failed(Vec<u8>),
    #[error("the command would wait, and no other client could end the wait")]
    Blocked,
    #[error("this MULTI has no EXEC")]
    OpenTransaction,
}

/// Runs the seed file, if there is one and the server has no data. Returns whether it did.
pub fn seed(engine: &mut Engine, host: &mut dyn Host) -> Result<bool, SeedError> {
    let Some(file) = &engine.config.persistence.seed_file else {
        return Ok(false);
    };
    let path = engine.config.path(file);
    let shown = path.display();
    if let Some(reason) = reason_to_skip(engine) {
        let log = &engine.log;
        log.notice(format_args!("The seed file {shown} is not run: {reason}"));
        return Ok(false);
    }
    let text = read(engine, &path).map_err(|cause| SeedError::Unreadable {
        path: path.clone(),
        cause,
    })?;
    run_lines(&text, OwnClient::open(engine), host).map_err(|(number, cause)| SeedError::Line {
        path: path.clone(),
        number,
        cause,
    })?;
    let keys: usize = engine.store.keyspace.summaries().map(|db| db.keys).sum();
    let log = &engine.log;
    log.notice(format_args!("DB seeded from {shown}: {keys} keys"));
    Ok(true)
}

fn reason_to_skip(engine: &Engine) -> Option<&'static str> {
    if engine.replication.is_replica() {
        Some("a replica gets its data from its master")
    } else if !engine.store.is_empty() || engine.store.keyspace.has_aux() {
        Some("the server has data already")
    } else {
        None
    }
}

fn read(engine: &Engine, path: &Path) -> io::Result<Vec<u8>> {
    let (mut file, _) = engine.persistence.disk().read(path)?;
    let mut text = Vec::new();
    file.read_to_end(&mut text)?;
    Ok(text)
}

/// Stops at the first bad line, and gives its number.
fn run_lines(
    text: &[u8],
    mut client: OwnClient,
    host: &mut dyn Host,
) -> Result<(), (usize, BadLine)> {
    let mut multi_line = None;
    for (number, line) in (1..).zip(decode_lines(text)) {
        run_line(line.trim_ascii(), &mut client, host).map_err(|cause| (number, cause))?;
        multi_line = client
            .is_in_transaction()
            .then(|| multi_line.unwrap_or(number));
    }
    multi_line.map_or(Ok(()), |number| Err((number, BadLine::OpenTransaction)))
}

fn run_line(line: &[u8], client: &mut OwnClient, host: &mut dyn Host) -> Result<(), BadLine> {
    if line.is_empty() || line.starts_with(b"#") {
        return Ok(());
    }
    if has_bare_hash(line) {
        return Err(BadLine::Comment);
    }
    let words = split_args(line)?;
    let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
    let registry = &client.engine.registry;
    if let Some(id) = registry.find_by_any_name(&words)
        && registry[id].command.flags.contains(Flags::ADMIN)
    {
        return Err(BadLine::Administrative(registry[id].full_name()));
    }
    client.run(&words, host).map_err(|error| match error {
        CommandError::Reply(text) => BadLine::Failed(text),
        CommandError::Blocked => BadLine::Blocked,
    })
}

/// Whether a `#` stands as a word of its own, outside quotes. In `RPUSH jobs a # the first`, that was
/// surely meant to start a comment, whose words would silently become items of the list.
fn has_bare_hash(line: &[u8]) -> bool {
    memchr::memchr_iter(b'#', line).any(|at| {
        let (before, after) = (&line[..at], &line[at + 1..]);
        let is_alone = before.last().is_some_and(|&byte| is_space(byte))
            && after.first().is_none_or(|&byte| is_space(byte));
        is_alone && split_args(before).is_ok()
    })
}
