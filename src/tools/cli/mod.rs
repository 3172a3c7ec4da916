//! `reddle cli`: a console with the flags and the output of redis-cli.

mod catalog;
pub(super) mod client;
mod cluster;
mod completion;
pub(super) mod connection;
mod editor;
pub(super) mod format;
mod history;
pub(super) mod keys;
mod latency;
mod options;
mod own_docs;
mod pipe;
mod prompt;
pub(super) mod remote;
mod snapshot;
mod spectrum;
mod suggestion;
mod syntax;
pub(super) mod target;
mod watch;

use std::ffi::OsString;
use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use self::client::{Client, Failure, Step, print};
pub use self::options::Cli;
use self::snapshot::Contents;
use super::{CatchSignals, Outcome, REDDLE_VERSION};
use crate::resp::REDIS_VERSION;
use crate::text::split_args;

type Words = Vec<Vec<u8>>;

impl Cli {
    /// `words` are those that `self` was parsed from.
    pub(super) fn run(&self, words: &[OsString], catch: CatchSignals) -> Outcome {
        if self.version {
            print(format!("redis-cli {REDIS_VERSION} ({REDDLE_VERSION})\n"))?;
            return Ok(ExitCode::SUCCESS);
        }
        if self.cluster.subcommand.is_some() {
            return cluster::run(&Self::with_flags_anywhere(words)?);
        }
        let client = &mut Client::new(self)?;
        let outcome = if self.latency || self.latency_history {
            latency::round_trips(client, self)
        } else if self.latency_dist {
            spectrum::run(client, self)
        } else if let Some(duration) = self.intrinsic_latency {
            latency::intrinsic(duration)
        } else if let Some(path) = &self.rdb {
            snapshot::fetch(client.target(), Contents::Everything, path)
        } else if let Some(path) = &self.functions_rdb {
            snapshot::fetch(client.target(), Contents::Functions, path)
        } else if let Some(mode) = keys::Mode::chosen_by(self) {
            keys::run(mode, client, self, catch)
        } else if self.stat {
            watch::stat(client, self)
        } else if self.pipe {
            pipe::run(client, self.pipe_timeout)
        } else if self.command.is_empty() && self.eval.is_none() {
            prompt::run(client, catch)
        } else {
            prompt::run_command(client, &self.request()?, self.repeat)
        };
        match outcome {
            Ok(()) => Ok(ExitCode::SUCCESS),
            // The reader of our output, such as `head`, has exited. 141 is the status that shells
            // report for death by SIGPIPE.
            Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
                Ok(141.into())
            }
            Err(Failure::Reported) => Ok(ExitCode::FAILURE),
            Err(failure) => Err(failure.into()),
        }
    }

    /// Builds the command to run from the arguments, the `--eval` script and standard input.
    fn request(&self) -> Outcome<Words> {
        let mut words: Words = self
            .command
            .iter()
            .map(|word| self.unquoted(word.as_bytes()))
            .collect::<Outcome<_>>()?;
        if self.last_from_stdin {
            words.push(all_of_stdin()?);
        } else if let Some(tag) = &self.tag_from_stdin {
            let tagged = words.iter_mut().find(|word| *word == tag.as_bytes());
            *tagged.ok_or("Using -X option but stdin tag not match.")? = all_of_stdin()?;
        }
        let Some(path) = &self.eval else {
            return Ok(words);
        };
        let script = fs::read(path).map_err(|error| {
            format!(
                "Can't open file '{}': {}",
                path.display(),
                connection::cause(&error)
            )
        })?;
        let keys = words
            .iter()
            .position(|word| word == b",")
            .unwrap_or(words.len());
        if keys < words.len() {
            words.remove(keys);
        }
        Ok([
            b"EVAL".to_vec(),
            without_bom(&script).into(),
            keys.to_string().into(),
        ]
        .into_iter()
        .chain(words)
        .collect())
    }

    fn unquoted(&self, word: &[u8]) -> Outcome<Vec<u8>> {
        if !self.quoted_input {
            return Ok(word.to_vec());
        }
        Ok(unquote(word)?)
    }
}

/// Reads the quotes and escapes of a single word.
fn unquote(word: &[u8]) -> Step<Vec<u8>> {
    match split_args(word).as_deref() {
        Ok([only]) => Ok(only.clone()),
        _ => Err(Failure::Refused("Invalid quoted string".into())),
    }
}

/// Strips the byte-order mark that some editors put at the start of a file.
fn without_bom(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

fn all_of_stdin() -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The words in lower case, for recognising a command. Long words are truncated.
fn keywords(words: &[Vec<u8>]) -> Vec<String> {
    words
        .iter()
        .map(|word| String::from_utf8_lossy(&word[..word.len().min(64)]).to_lowercase())
        .collect()
}

/// Borrows the words as `&str`, so that they can be matched against slice patterns.
fn borrowed(words: &[String]) -> Vec<&str> {
    words.iter().map(String::as_str).collect()
}
