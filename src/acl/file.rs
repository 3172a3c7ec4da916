//! Where users are kept: as `user` lines of the config file, or in the file that `aclfile` names.

use std::fmt::Write;
use std::io;
use std::path::{Path, PathBuf};

use super::{BadRule, Grammar, Users};
use crate::command::Registry;
use crate::config::{Config, Lines, decode_lines};
use crate::log::Log;
use crate::os::disk::Disk;

#[derive(Debug, thiserror::Error)]
pub enum UsersError {
    #[error("{place}: {fault}")]
    ConfigLine { place: String, fault: BadRule },
    #[error("{place}: users can be defined here or in the 'aclfile', but not in both")]
    TwoSources { place: String },
    #[error("Error loading ACLs, opening file '{}': {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error(
        "{}WARNING: ACL errors detected, no change to the previously active ACL rules was performed",
        list_faults(path, faults)
    )]
    FileLines {
        path: PathBuf,
        /// Each fault, after the number of its line.
        faults: Vec<(usize, BadRule)>,
    },
}

fn list_faults(path: &Path, faults: &[(usize, BadRule)]) -> String {
    let mut text = String::new();
    for (line, fault) in faults {
        _ = write!(text, "{}:{line}: {fault}. ", path.display());
    }
    text
}

impl Users {
    /// Reads the users from wherever the settings keep them.
    pub fn load(registry: &Registry, config: &Config, disk: &dyn Disk) -> Result<Self, UsersError> {
        let settings = &config.security;
        let grammar = Grammar::new(registry, config);
        let mut users = Self::default();
        for line in &settings.users {
            let words: Vec<_> = line.words.iter().map(Vec::as_slice).collect();
            if let Err(fault) = users.declare(words[0], &words[1..], grammar) {
                let place = line.place.to_string();
                return Err(UsersError::ConfigLine { place, fault });
            }
        }
        if let Some(file) = &settings.aclfile {
            if let Some(line) = settings.users.first() {
                let place = line.place.to_string();
                return Err(UsersError::TwoSources { place });
            }
            users = Self::load_file(config.path(file), grammar, disk)?;
        }
        users.complete(&settings.requirepass);
        Ok(users)
    }

    fn load_file(path: PathBuf, grammar: Grammar, disk: &dyn Disk) -> Result<Self, UsersError> {
        let mut bytes = Vec::new();
        let opened = disk.read(&path);
        if let Err(cause) = opened.and_then(|(mut file, _)| file.read_to_end(&mut bytes)) {
            return Err(UsersError::Unreadable { path, cause });
        }
        Self::read(&decode_lines(&bytes), grammar)
            .map_err(|faults| UsersError::FileLines { path, faults })
    }

    pub fn warn_of_idle_rules(&self, registry: &Registry, log: &Log) {
        for user in self.iter() {
            user.warn_of_idle_rules(registry, log);
        }
    }

    /// The `user` lines that CONFIG REWRITE writes. There are none if an ACL file keeps the users.
    pub fn config_lines(&self, config: &Config) -> Lines {
        let mut lines = Vec::new();
        if config.security.aclfile.is_none() {
            let users = self.unlike_implied(&config.security.requirepass);
            lines.extend(users.map(|user| user.describe().split_off(1)));
        }
        Lines {
            directive: "user",
            lines,
        }
    }
}
