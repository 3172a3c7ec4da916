//! "Did you mean" for a misspelt tool or flag of the binary's own.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::Tool;
use crate::modules;
use crate::text::nearest_name;

impl Tool {
    /// Adds a suggestion to a server's failure to start, if there is one to make. A misspelt tool
    /// is taken for a config file, and a misspelt `--version` for a setting, so the failure alone
    /// would not point to the mistake.
    pub fn with_suggestion(
        error: Box<dyn Error>,
        words: &[OsString],
        command_line: clap::Command,
    ) -> Box<dyn Error> {
        match words.get(1).and_then(|first| meant_by(first, command_line)) {
            Some(meant) => format!("{error}\nDid you mean 'reddle {meant}'?").into(),
            None => error,
        }
    }
}

fn meant_by(first: &OsStr, mut command_line: clap::Command) -> Option<String> {
    command_line.build();
    let word = first.as_encoded_bytes();
    if let Some(flag) = word.strip_prefix(b"--") {
        let config = modules::default_config();
        let own_flags = || command_line.get_arguments().filter_map(clap::Arg::get_long);
        let settings = config.settings().map(|setting| setting.name);
        let nearest = nearest_name(flag, settings.map(|name| name as &str).chain(own_flags()))?;
        // The config loader makes the suggestion if a setting is the nearest.
        return own_flags()
            .any(|own| own == nearest)
            .then(|| format!("--{nearest}"));
    }
    if Path::new(first).exists() {
        return None;
    }
    let tools = command_line.get_subcommands().map(clap::Command::get_name);
    nearest_name(word, tools).map(str::to_owned)
}
