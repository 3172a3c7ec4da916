//! `reddle cli`: a console with the flags and the output of redis-cli.

mod catalog;
mod client;
mod connection;
mod editor;
mod format;
mod history;
mod options;
mod own_docs;
mod pipe;
mod prompt;
mod syntax;
mod target;
mod watch;

use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use self::client::{Client, Failure, print};
pub use self::options::Cli;
use super::{CatchSignals, Outcome, REDDLE_VERSION};
use crate::resp::REDIS_VERSION;
use crate::text::split_args;

type Words = Vec<Vec<u8>>;

impl Cli {
    pub(super) fn run(&self, catch: CatchSignals) -> Outcome {
        if self.version {
            print(format!("redis-cli {REDIS_VERSION} ({REDDLE_VERSION})\n"))?;
            return Ok(ExitCode::SUCCESS);
        }
        let client = &mut Client::new(self)?;
        let outcome = if self.latency || self.latency_history {
            watch::latency(client, self)
        } else if self.stat {
            watch::stat(client, self)
        } else if self.scan {
            watch::scan(client, self)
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
        let only = split_args(word)
            .ok()
            .and_then(|words| <[_; 1]>::try_from(words).ok());
        Ok(only.map(|[word]| word).ok_or("Invalid quoted string")?)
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
