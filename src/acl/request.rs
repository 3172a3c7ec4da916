//! Checking a request against a user's rules. What the request needs is read off its command's row.

use smallvec::SmallVec;

use super::{Access, Denied, Need, Reason, User};
use crate::command::{Channels, CommandId, Databases, Error, Flags, KeyFlags, Registry};

/// Where a request is about to run. The wording of a refusal depends on it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    TopLevel,
    /// The request is being queued after MULTI.
    Queue,
    /// The request was queued, and EXEC is now running it.
    Exec,
    Script,
}

/// What a user may not do, with the name of the command, key, channel or database at fault.
pub struct Refusal {
    reason: Reason,
    object: Vec<u8>,
}

impl Refusal {
    /// Names the user and what was refused, as ACL DRYRUN does.
    pub fn full_text(&self, user: &User) -> Vec<u8> {
        if self.reason == Reason::Database {
            return [
                b"User ",
                user.name(),
                b" has no permissions to access database ",
                &self.object,
            ]
            .concat();
        }
        let verb: &[u8] = match self.reason {
            Reason::Command => b"run",
            _ => b"access",
        };
        let kind = self.reason.name().as_bytes();
        let words = [user.name(), verb, &self.object, kind];
        let error = Error::quoting("User {} has no permissions to {} the '{}' {}", &words);
        error.text().into_owned()
    }

    /// Leaves out the name of a key or a channel, since an error may travel further than its request.
    fn discreet_text(&self, user: &User) -> Vec<u8> {
        match self.reason {
            Reason::Command => self.full_text(user),
            Reason::Database => b"No permissions to access database".into(),
            reason => format!("No permissions to access a {}", reason.name()).into(),
        }
    }

    fn error(&self, user: &User, place: Place) -> Error {
        let text = self.discreet_text(user);
        match place {
            Place::TopLevel | Place::Queue => Error::quoting("NOPERM {}", &[&text]),
            Place::Script => Error::quoting("ERR ACL failure in script: {}", &[&text]),
            Place::Exec => changed_since_queued(self.reason),
        }
    }
}

/// A request that was not authorized.
pub struct Denial {
    pub error: Error,
    /// The entry for ACL LOG, if there is to be one.
    pub entry: Option<Denied>,
}

/// A request, with the table that says what it needs.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub registry: &'a Registry,
    pub id: CommandId,
    pub words: &'a [&'a [u8]],
    /// The database that is selected when the request runs.
    pub db: usize,
    pub database_count: usize,
}

impl Request<'_> {
    /// Why `user` may not send this request, or `None` if they may.
    pub fn refusal_for(self, user: &User) -> Option<Refusal> {
        let (reason, index) = self.with_need(user, |need| user.check(need)).err()?;
        let object = match index {
            0 => self.registry[self.id].full_name().into(),
            _ => self.words[index].into(),
        };
        Some(Refusal { reason, object })
    }

    /// Checks a request of the right arity that is about to run, or to be queued.
    pub fn authorize(self, user: &User, place: Place) -> Result<(), Box<Denial>> {
        if let Some(refusal) = self.refusal_for(user) {
            let error = refusal.error(user, place);
            let entry = Some(Denied {
                reason: refusal.reason,
                context: match place {
                    Place::TopLevel => "toplevel",
                    Place::Queue | Place::Exec => "multi",
                    Place::Script => "lua",
                },
                object: refusal.object,
                user: user.name().into(),
            });
            return Err(Box::new(Denial { error, entry }));
        }
        // A pattern could name any key. As in Redis, this is an error of the command as it runs.
        let patterns = self.registry[self.id].command.key_patterns(self.words);
        if let Some(first) = patterns.first()
            && place != Place::Queue
            && !self.with_need(user, |need| user.may_read_anything(need))
        {
            let error = Error::quoting(
                "ERR {} option of SORT denied due to insufficient ACL permissions.",
                &[first.option.as_bytes()],
            );
            return Err(Box::new(Denial { error, entry: None }));
        }
        Ok(())
    }

    fn with_need<R>(self, user: &User, judge: impl FnOnce(&Need) -> R) -> R {
        let command = self.registry[self.id].command;
        let words = self.words;
        let mut keys = SmallVec::<[_; 8]>::new();
        let mut channels = 0..0;
        let mut databases = SmallVec::new();
        if user.limits_databases() {
            databases = command.databases.named_in(words, self.database_count);
            if command.uses_selected_database() {
                databases.push((0, self.db));
            }
        }
        if command.accepts(words.len()) {
            channels = command.channels.indexes(words.len());
            if user.limits_keys() {
                for (index, flags) in command.find_keys(words).unwrap_or_default() {
                    if !flags.contains(KeyFlags::NOT_KEY) {
                        keys.push((index, access_for(flags)));
                    }
                }
            }
        }
        judge(&Need {
            words,
            command: (!command.flags.contains(Flags::NO_AUTH)).then_some(self.id.index()),
            keys: &keys,
            channels,
            channels_are_patterns: command.channels == Channels::Patterns,
            databases: &databases,
            all_databases: command.databases == Databases::All,
        })
    }
}

fn access_for(flags: KeyFlags) -> Access {
    let writes = KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE;
    let mut access = Access::empty();
    access.set(Access::READ, flags.contains(KeyFlags::ACCESS));
    access.set(Access::WRITE, flags.intersects(writes));
    access
}

fn changed_since_queued(reason: Reason) -> Error {
    let action: &[u8] = match reason {
        Reason::Key => b"touch the specified keys",
        Reason::Channel => b"access one of the channels used as arguments",
        Reason::Database => b"access the database",
        Reason::Auth | Reason::Certificate | Reason::Command => {
            b"execute the command or subcommand"
        }
    };
    Error::quoting(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC \
         call. This command is no longer allowed for the following reason: no permission to {}",
        &[action],
    )
}
