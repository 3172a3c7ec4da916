//! One directive with its origin, and how error messages show it without revealing secrets.

use std::path::PathBuf;

use super::LoadError;
use crate::config::{Setting, find_setting, lossy, settings};
use crate::text::quote;

#[derive(Clone)]
pub(super) enum Source {
    File(PathBuf),
    Stdin,
    CommandLine,
    Variable(String),
    /// The program that embeds the server.
    Program,
}

#[derive(Clone)]
pub(super) struct Line {
    pub(super) source: Source,
    pub(super) number: usize,
    pub(super) text: Vec<u8>,
}

impl Line {
    pub(super) fn of_setting(source: Source, number: usize, name: &str, value: &[u8]) -> Self {
        Self {
            source,
            number,
            text: format!("{name} {}", quote(value)).into_bytes(),
        }
    }

    pub(super) fn is_from_environment(&self) -> bool {
        matches!(self.source, Source::Variable(_))
    }

    /// Where the line came from, in the words that messages use.
    pub(super) fn place(&self) -> String {
        match &self.source {
            Source::File(path) => format!("{}, line {}", path.display(), self.number),
            Source::Stdin => format!("standard input, line {}", self.number),
            Source::CommandLine => format!("command line, directive {}", self.number),
            Source::Variable(name) => name.clone(),
            Source::Program => format!("setting {}", self.number),
        }
    }

    pub(super) fn error(&self, cause: impl ToString) -> LoadError {
        LoadError::Directive {
            place: self.place(),
            text: self.without_secrets(),
            cause: cause.to_string(),
        }
    }

    /// The text, cut off where a secret might begin.
    fn without_secrets(&self) -> String {
        let text = lossy(&self.text);
        let lowercase = text.to_ascii_lowercase();

        // A name that is not a setting may be a misspelt `requirepass`, or `user` with a password,
        // so everything after it is hidden.
        let name = lowercase
            .split(|c: char| c.is_whitespace() || "=:".contains(c))
            .next()
            .unwrap_or_default();
        let is_known =
            name == "include" || find_setting(name.trim_matches('"').as_bytes()).is_some();
        let after_unknown_name = (!is_known).then_some(name.len());

        // A flag that lacks its value swallows the next flag, so a secret can turn up on any line.
        let secret_names = settings()
            .filter(|setting| setting.secret)
            .flat_map(Setting::names);
        let after_secret_names =
            secret_names.filter_map(|name| Some(lowercase.find(name)? + name.len()));

        match after_secret_names.chain(after_unknown_name).min() {
            Some(end) if end < text.len() => format!("{} ...", &text[..end]),
            _ => text,
        }
    }
}
