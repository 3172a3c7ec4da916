//! Access control lists: users, their passwords, and the commands, keys, channels and databases
//! that they may use.

mod absent;
mod databases;
mod denials;
mod file;
mod login;
mod request;
mod selector;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::absent::is_absent;
use self::databases::AllowedDatabases;
pub use self::denials::{Denials, Denied, Reason};
pub use self::file::UsersError;
pub use self::login::{Login, Renewal};
pub use self::request::{Place, Request};
pub use self::selector::Selector;
use self::selector::{Access, Need};
pub use self::user::User;
use crate::command::Registry;
use crate::config::{Config, DefaultChannels};

pub const DEFAULT_USER: &[u8] = b"default";

/// What parsing an ACL rule depends on: the command table, and `acl-pubsub-default`.
#[derive(Clone, Copy)]
pub struct Grammar<'a> {
    pub registry: &'a Registry,
    /// Whether a new user or selector may use every channel.
    pub opens_channels: bool,
}

impl<'a> Grammar<'a> {
    pub fn new(registry: &'a Registry, config: &Config) -> Self {
        Self {
            registry,
            opens_channels: config.security.acl_pubsub_default == DefaultChannels::All,
        }
    }
}

/// Why an ACL rule or user declaration is invalid.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try \
         'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. \
         Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgument,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
    #[error("Unmatched parenthesis in acl selector")]
    Unmatched,
    #[error("Usernames can't contain spaces or null characters")]
    BadName,
    #[error("Duplicate user '{0}' found")]
    Duplicate(String),
    #[error("a line should start with the word 'user' and a name")]
    NotAUser,
}

/// An invalid rule and what is wrong with it. `rule` is empty if the fault is not in any one rule.
#[derive(Debug)]
pub struct BadRule {
    pub rule: Vec<u8>,
    pub fault: Fault,
}

impl From<Fault> for BadRule {
    fn from(fault: Fault) -> Self {
        Self {
            rule: Vec::new(),
            fault,
        }
    }
}

/// The text for the server's log. It quotes the rule only if that cannot be a mistyped password.
impl std::fmt::Display for BadRule {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.rule.first() {
            Some(b'+' | b'-' | b'~' | b'%' | b'&') => {
                write!(
                    out,
                    "Error in applying operation {}: {}",
                    crate::text::quote(&self.rule),
                    self.fault
                )
            }
            _ => self.fault.fmt(out),
        }
    }
}

/// Whether `word` has no whitespace or NUL, and so survives being saved to an ACL file and read
/// back.
fn is_one_word(word: &[u8]) -> bool {
    !word
        .iter()
        .any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

/// All users, by name. A client holds an `Arc` of its user, and a change replaces the user rather
/// than altering the client's copy.
#[derive(Default)]
pub struct Users(BTreeMap<Vec<u8>, Arc<User>>);

impl Users {
    /// Adds the user that one line of a file declares. Declaring a name twice is an error.
    pub fn declare(
        &mut self,
        name: &[u8],
        rules: &[&[u8]],
        grammar: Grammar,
    ) -> Result<(), BadRule> {
        if self.0.contains_key(name) {
            return Err(Fault::Duplicate(String::from_utf8_lossy(name).into()).into());
        }
        self.edit(name, rules, grammar)
    }

    /// Parses the lines of an ACL file. The error lists every invalid line by its number.
    pub fn read(lines: &[Vec<u8>], grammar: Grammar) -> Result<Self, Vec<(usize, BadRule)>> {
        let mut users = Self::default();
        let mut faults = Vec::new();
        for (line, number) in lines.iter().zip(1..) {
            // Redis splits a line only at spaces, so a tab may be part of a password.
            let outcome =
                (users.read_line(line, u8::is_ascii_whitespace, grammar)).or_else(|fault| {
                    users
                        .read_line(line.trim_ascii(), |&it| it == b' ', grammar)
                        .or(Err(fault))
                });
            if let Err(fault) = outcome {
                faults.push((number, fault));
            }
        }
        if faults.is_empty() {
            Ok(users)
        } else {
            Err(faults)
        }
    }

    fn read_line(
        &mut self,
        line: &[u8],
        separates: fn(&u8) -> bool,
        grammar: Grammar,
    ) -> Result<(), BadRule> {
        let mut words: Vec<_> = line.split(separates).filter(|it| !it.is_empty()).collect();
        // This is how a user whose name is empty is saved.
        if line.starts_with(b"user  ") && matches!(words[..], [_, b"on" | b"off", ..]) {
            words.insert(1, b"");
        }
        match words[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            [keyword, name, ref rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                self.declare(name, rules, grammar)
            }
            _ => Err(Fault::NotAUser.into()),
        }
    }

    /// Adds the default user unless a file declared it. That user may do anything, and needs
    /// `password` unless it is empty.
    pub fn complete(&mut self, password: &[u8]) {
        self.0.entry(DEFAULT_USER.into()).or_insert_with(|| {
            let mut user = User::unrestricted(DEFAULT_USER);
            user.require(password);
            user.into()
        });
    }

    /// ACL SETUSER: applies `rules` to a user, creating the user if need be. If any rule is
    /// invalid, nothing changes.
    pub fn edit(&mut self, name: &[u8], rules: &[&[u8]], grammar: Grammar) -> Result<(), BadRule> {
        if !is_one_word(name) {
            return Err(Fault::BadName.into());
        }
        let mut user = self
            .get(name)
            .map_or_else(|| User::new(name, grammar), |user| User::clone(user));
        user.apply_all(rules, grammar)?;
        self.0.insert(name.into(), user.into());
        Ok(())
    }

    /// Applies `requirepass`, which replaces the default user's passwords.
    pub fn require_of_default(&mut self, password: &[u8]) {
        if let Some(user) = self.0.get_mut(DEFAULT_USER) {
            Arc::make_mut(user).require(password);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.0.remove(name).is_some()
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.0.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        self.get(DEFAULT_USER)
            .expect("the default user is never removed")
    }

    /// Returns the user if it is enabled and accepts `password`. The password is hashed even for an
    /// unknown name, so that timing does not reveal which names exist.
    pub fn log_in(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        let hash = user::hash(password);
        self.get(name).filter(|user| user.accepts(&hash))
    }

    /// The users that a config file must declare: all of them, except a default user that is
    /// exactly what `requirepass password` would create.
    pub fn unlike_implied(&self, password: &[u8]) -> impl Iterator<Item = &User> {
        let mut implied = Self::default();
        implied.complete(password);
        self.iter()
            .filter(move |user| user.describe() != implied.default_user().describe())
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &User> {
        self.0.values().map(Arc::as_ref)
    }
}
