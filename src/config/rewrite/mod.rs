//! CONFIG REWRITE: the least change to the config file after which it loads to the settings in
//! force.
//!
//! Rather than reason about includes and repeated directives, the rewrite edits the text, loads the
//! result as a restart would, and compares that with the settings in force. The file is replaced
//! only once the two agree.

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

/// The lines that replace all those of a directive that is not a setting, such as `user`.
pub struct Lines {
    pub directive: &'static str,
    /// For each line, the words after the directive. They are quoted as need be.
    pub lines: Vec<Vec<Vec<u8>>>,
}

/// Which settings are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Only the settings whose value differs from the one that the file gives.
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
    /// Rewrites the config file. `others` are the directives that subsystems keep themselves.
    pub fn rewrite(&self, others: &[Lines], scope: Scope) -> Result<(), RewriteError> {
        let path = self
            .general
            .config_file
            .as_deref()
            .ok_or(RewriteError::NoFile)?;
        // The config file may be named by a wildcard. Writing a file of that literal name would not
        // help, since the other files that match would be read after it and overrule it.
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
                // `sentinel` lines are many settings under one name. People write a comment above
                // each, so each keeps its place.
                "sentinel" => page.replace_each(directive, lines),
                _ => page.replace(&[directive], lines),
            }
        }
        let load = |page: &Page| self.reloaded_from(path, &page.to_bytes());

        let on_file = load(&page).ok();
        for setting in self.rewritable() {
            let names: Vec<_> = setting.names().collect();
            let is_stale = match &on_file {
                // `dir` is always written, as an absolute path, so that it does not matter where
                // the server is next started.
                _ if scope == Scope::All || setting.name == "dir" => true,
                Some(on_file) => self.differs(on_file, setting),
                None => page.mentions(&names) || self.differs(&self.defaults(), setting),
            };
            if is_stale {
                page.replace(&names, self.lines_of(setting));
            }
        }

        // An included file may still override a value, or add to it. Included files are never
        // edited, so such a setting moves to the end of the file, where it overrules them.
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
        // A Sentinel is exempt, because one that cannot save its state stops voting.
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

/// Finds a user that an included file defines, which makes a rewrite impossible. Unlike a setting,
/// a user cannot be overruled: a second line for it stops the next start, and one that was deleted
/// would come back.
fn included_user<'a>(on_file: &'a Config, others: &[Lines]) -> Option<&'a Directive> {
    let ours = &others.iter().find(|lines| lines.directive == "user")?.lines;
    let mut unseen: HashSet<_> = ours.iter().collect();
    // The default user gets no line while `requirepass` implies it, and cannot be deleted.
    let has_default = ours.iter().any(|words| words[0] == b"default");
    let mut users = on_file.security.users.iter();
    users.find(|user| !unseen.remove(&user.words) && (has_default || user.words[0] != b"default"))
}
