//! CONFIG REWRITE: the least change to the config file after which it loads to the settings in force.

mod page;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::path::Path;
use std::{fs, io};

use self::page::{Page, line};
use super::load::wildcard;
use super::syntax::{os_reason, words};
use super::{Config, Directive, LoadError, Setting};
use crate::os::replace::replace_file;

/// What takes the place of every line of a directive that is not a setting, such as `user`.
pub struct Lines {
    pub directive: &'static str,
    /// For each line, the words after the directive. They are quoted as need be.
    pub lines: Vec<Vec<Vec<u8>>>,
}

/// Which settings are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Those to which the file gives another value.
    Changed,
    All,
}

/// Why the file was left as it was. It displays as the reply does after `ERR `, and holds no secret.
#[derive(Debug, thiserror::Error)]
pub enum RewriteError {
    #[error("The server is running without a config file")]
    NoFile,
    #[error("Rewriting config file: {}", os_reason(.0))]
    Io(#[from] io::Error),
    #[error("Rewriting config file: it would not load: {0}")]
    Unloadable(#[from] LoadError),
    #[error("Rewriting config file: '{0}' would not keep its value")]
    Unfaithful(&'static str),
    #[error(
        "Rewriting config file: {0}: a user in an included file cannot be rewritten. Use an aclfile"
    )]
    IncludedUser(String),
}

impl Config {
    pub fn rewrite(&self, others: &[Lines], scope: Scope) -> Result<(), RewriteError> {
        let path = self
            .general
            .config_file
            .as_deref()
            .ok_or(RewriteError::NoFile)?;
        // A file with the pattern for its name would be read first, and overruled by the others.
        if wildcard::expand(Path::new("/"), path)
            .iter()
            .any(|file| file != path)
        {
            return Err(
                io::Error::other("its name is a pattern that stands for other files").into(),
            );
        }
        let old = match fs::metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Ok(about) if !about.is_file() => {
                return Err(io::Error::other("it is not a regular file").into());
            }
            _ => fs::read(path)?,
        };
        let mut page = Page::new(&old, self);
        for Lines { directive, lines } in others {
            let lines = lines.iter().map(|words| line(directive, words)).collect();
            match *directive {
                // These are many settings under one name, and people write a comment above each.
                "sentinel" => page.replace_each(directive, lines),
                _ => page.replace(&[directive], lines),
            }
        }
        let load = |page: &Page| self.reloaded_from(path, &page.to_bytes());

        let on_file = load(&page).ok();
        for setting in self.rewritable() {
            let names: Vec<_> = setting.names().collect();
            let is_stale = match &on_file {
                // Made absolute, so that it does not matter where the server is next started.
                _ if scope == Scope::All || setting.name == "dir" => true,
                Some(on_file) => self.differs(on_file, setting),
                None => page.mentions(&names) || self.differs(&self.defaults(), setting),
            };
            if is_stale {
                page.replace(&names, self.lines_of(setting));
            }
        }

        // An included file may have the last word, or add to a value. It is never edited, only overruled.
        let on_file = load(&page)?;
        for setting in self
            .rewritable()
            .filter(|setting| self.differs(&on_file, setting))
        {
            page.replace(&setting.names().collect::<Vec<_>>(), Vec::new());
            page.append(setting.cumulative.then(|| line(setting.name, &[b""])));
            page.append(self.lines_of(setting));
        }
        let on_file = load(&page)?;
        // A Sentinel that cannot save stops voting, which is worse.
        if let Some(user) = included_user(&on_file, others).filter(|_| !self.is_sentinel()) {
            return Err(RewriteError::IncludedUser(user.place.clone()));
        }
        match self
            .rewritable()
            .find(|setting| self.differs(&on_file, setting))
        {
            Some(setting) => Err(RewriteError::Unfaithful(setting.name)),
            None => Ok(replace_file(path, &page.to_bytes())?),
        }
    }

    /// All settings but those that still hold a secret from the environment.
    fn rewritable(&self) -> impl Iterator<Item = &'static Setting> {
        let secrets = &self.security.secrets_from_environment;
        self.settings()
            .filter(|setting| !secrets.contains(&(setting.name, setting.value_in(self))))
    }

    fn differs(&self, other: &Config, setting: &Setting) -> bool {
        setting.written_in(self) != setting.written_in(other)
    }

    fn lines_of(&self, setting: &Setting) -> Vec<Vec<u8>> {
        let value = setting.written_in(self);
        match setting.words_per_line().filter(|_| !value.is_empty()) {
            Some(count) => words(&value)
                .chunks(count)
                .map(|words| line(setting.name, words))
                .collect(),
            None => vec![line(setting.name, &[value])],
        }
    }
}

/// A user cannot be overruled: a second line for one stops the next start, and a deleted one would come back.
fn included_user<'a>(on_file: &'a Config, others: &[Lines]) -> Option<&'a Directive> {
    let ours = &others.iter().find(|lines| lines.directive == "user")?.lines;
    let mut unseen: HashSet<_> = ours.iter().collect();
    // The default user gets no line while `requirepass` implies it, and cannot be deleted.
    let has_default = ours.iter().any(|words| words[0] == b"default");
    let mut users = on_file.security.users.iter();
    users.find(|user| !unseen.remove(&user.words) && (has_default || user.words[0] != b"default"))
}
