//! Access control as the engine applies it: who a session is, and whether it may run a request.

use std::sync::Arc;

use super::Engine;
use super::commands::{describe_clients, sort_option_with_pattern};
use super::error::{Error, Outcome};
use super::session::{Session, State};
use super::table::{Categories, CommandId, Flags, KeyFlags, Registry};
use crate::acl::{
    Access, Catalog, DEFAULT_USER, Denied, Grammar, Listed, Need, Reason, User, Users,
};
use crate::config::{Config, DefaultChannels, decode_lines};
use crate::os::disk::Disk;
use crate::pubsub::Topic;

/// Who a session is.
#[derive(Clone)]
pub struct Login {
    /// `None` for a log or a master, whose commands were allowed where they first ran.
    user: Option<Arc<User>>,
    is_authenticated: bool,
    is_unrestricted: bool,
}

impl Login {
    pub const EXEMPT: Self = Self {
        user: None,
        is_authenticated: true,
        is_unrestricted: true,
    };

    fn new(user: &Arc<User>, is_authenticated: bool) -> Self {
        Self {
            is_unrestricted: is_authenticated && user.is_unrestricted(),
            user: Some(Arc::clone(user)),
            is_authenticated,
        }
    }

    /// That of a new connection.
    pub fn implicit(users: &Users) -> Self {
        Self::new(users.default_user(), users.default_user().is_open())
    }

    /// Whether nothing about a request needs checking.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    pub fn user_name(&self) -> &[u8] {
        self.user
            .as_ref()
            .map_or(b"(superuser)", |user| user.name())
    }
}

/// Where a request is about to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    TopLevel,
    Queue,
    Exec,
    Script,
}

/// What a user may not do, and the command, key or channel at fault.
pub struct Refusal {
    reason: Reason,
    object: Vec<u8>,
}

impl Refusal {
    /// Keys and channels are named only `in_full`, since an error may travel further than the request did.
    pub fn text(&self, user: &[u8], in_full: bool) -> Vec<u8> {
        let kind = self.reason.name().as_bytes();
        let verb: &[u8] = if self.reason == Reason::Command {
            b"run"
        } else {
            b"access"
        };
        if in_full || self.reason == Reason::Command {
            [
                b"User ",
                user,
                b" has no permissions to ",
                verb,
                b" the '",
                &self.object,
                b"' ",
                kind,
            ]
            .concat()
        } else {
            [b"No permissions to access a ", kind].concat()
        }
    }
}

impl Catalog for Registry {
    fn command(&self, name: &[u8]) -> Option<Listed> {
        let id = self.find_by_full_name(name)?;
        Some(Listed {
            id: id.index(),
            subcommands: self[id].subcommand_ids(),
            is_subcommand: self[id].container.is_some(),
        })
    }

    fn in_category(&self, name: &[u8]) -> Option<Vec<usize>> {
        let category = Categories::from_name(&str::from_utf8(name).ok()?.to_uppercase())?;
        Some(
            (0..self.rows().len())
                .filter(|&id| self.rows()[id].command.categories.contains(category))
                .collect(),
        )
    }
}

pub fn grammar<'a>(registry: &'a Registry, config: &Config) -> Grammar<'a> {
    Grammar {
        catalog: registry,
        opens_channels: config.security.acl_pubsub_default == DefaultChannels::All,
    }
}

/// The users of the config file's lines, or of the ACL file.
pub fn read_users(registry: &Registry, config: &Config, disk: &dyn Disk) -> Result<Users, String> {
    let settings = &config.security;
    let grammar = grammar(registry, config);
    let mut users = Users::default();
    for line in &settings.users {
        let words: Vec<_> = line.words.iter().map(Vec::as_slice).collect();
        users
            .declare(words[0], &words[1..], grammar)
            .map_err(|fault| format!("{}: {fault}", line.place))?;
    }
    if let Some(path) = settings.aclfile.as_deref().map(|path| config.path(path)) {
        if let Some(line) = settings.users.first() {
            return Err(format!(
                "{}: users can be defined here or in the 'aclfile', but not in both",
                line.place
            ));
        }
        let shown = path.display();
        let mut bytes = Vec::new();
        let read = disk
            .read(&path)
            .and_then(|(mut file, _)| file.read_to_end(&mut bytes));
        read.map_err(|error| format!("Error loading ACLs, opening file '{shown}': {error}"))?;
        users = Users::read(&decode_lines(&bytes), grammar).map_err(|faults| {
            let faults: String =
                faults.iter().map(|(line, fault)| format!("{shown}:{line}: {fault}. ")).collect();
            faults
                + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
        })?;
    }
    users.complete(&settings.requirepass);
    Ok(users)
}

impl Engine {
    #[inline]
    pub(super) fn must_authenticate(&self, session: &Session) -> bool {
        !session.login.is_authenticated && !self.users.default_user().is_open()
    }

    pub(super) fn log_in(
        &mut self,
        session: &mut Session,
        words: &[&[u8]],
        name: &[u8],
        password: &[u8],
    ) -> Outcome {
        let Some(user) = self.users.log_in(name, password) else {
            let context = if self.in_transaction {
                "multi"
            } else {
                "toplevel"
            };
            self.record_denial(
                session,
                Denied {
                    reason: Reason::Auth,
                    context,
                    object: words[0].into(),
                    user: name.into(),
                },
            );
            return Err(Error::WrongPassword);
        };
        session.login = Login::new(user, true);
        Ok(())
    }

    pub(super) fn refusal_for(
        &self,
        user: &User,
        id: CommandId,
        words: &[&[u8]],
    ) -> Option<Refusal> {
        let (reason, index) = self
            .with_need(user, id, words, |need| user.check(need))
            .err()?;
        let object = if reason == Reason::Command {
            self.registry[id].full_name().into()
        } else {
            words[index].into()
        };
        Some(Refusal { reason, object })
    }

    pub(super) fn may_run(&self, session: &Session, id: CommandId, words: &[&[u8]]) -> bool {
        session
            .login
            .user
            .as_ref()
            .is_none_or(|user| self.refusal_for(user, id, words).is_none())
    }

    fn with_need<R>(
        &self,
        user: &User,
        id: CommandId,
        words: &[&[u8]],
        judge: impl FnOnce(&Need) -> R,
    ) -> R {
        let command = self.registry[id].command;
        let is_whole = command.accepts(words.len());
        let found = (is_whole && user.limits_keys())
            .then(|| command.find_keys(words))
            .flatten()
            .unwrap_or_default();
        let keys = found
            .into_iter()
            .filter(|(_, flags)| !flags.contains(KeyFlags::NOT_KEY))
            .map(|(index, flags)| {
                let mut access = Access::empty();
                access.set(Access::READ, flags.contains(KeyFlags::ACCESS));
                access.set(
                    Access::WRITE,
                    flags.intersects(KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE),
                );
                (index, access)
            });
        let channels = match command.name {
            _ if !is_whole || !command.flags.contains(Flags::PUBSUB) => 0..0,
            "publish" | "spublish" => 1..2,
            "subscribe" | "psubscribe" | "ssubscribe" => 1..words.len(),
            _ => 0..0,
        };
        judge(&Need {
            words,
            command: (!command.flags.contains(Flags::NO_AUTH)).then_some(id.index()),
            keys: &keys.collect::<smallvec::SmallVec<[_; 8]>>(),
            channels,
            channels_are_patterns: command.name == "psubscribe",
        })
    }

    /// Checks a request of the right arity against the session's user, and logs a refusal.
    pub(super) fn authorize(
        &mut self,
        session: &Session,
        id: CommandId,
        words: &[&[u8]],
        place: Place,
    ) -> Outcome {
        let Some(user) = session
            .login
            .user
            .as_ref()
            .filter(|_| !session.login.is_unrestricted)
        else {
            return Ok(());
        };
        let Some(refusal) = self.refusal_for(user, id, words) else {
            let is_sort =
                place != Place::Queue && self.registry[id].command.name.starts_with("sort");
            return match is_sort.then(|| sort_option_with_pattern(words)).flatten() {
                Some(option)
                    if !self.with_need(user, id, words, |need| user.may_read_anything(need)) =>
                {
                    Err(Error::quoting(
                        "ERR {} option of SORT denied due to insufficient ACL permissions.",
                        &[option],
                    ))
                }
                _ => Ok(()),
            };
        };
        let (context, error) = match (place, refusal.text(user.name(), false)) {
            (Place::TopLevel, text) => ("toplevel", Error::quoting("NOPERM {}", &[&text])),
            (Place::Queue, text) => ("multi", Error::quoting("NOPERM {}", &[&text])),
            (Place::Script, text) => (
                "lua",
                Error::quoting("ERR ACL failure in script: {}", &[&text]),
            ),
            (Place::Exec, _) => ("multi", changed_since_queued(refusal.reason)),
        };
        self.record_denial(
            session,
            Denied {
                reason: refusal.reason,
                context,
                object: refusal.object,
                user: user.name().into(),
            },
        );
        Err(error)
    }

    fn record_denial(&mut self, session: &Session, denied: Denied) {
        self.stats.denials[denied.reason as usize] += 1;
        let client = describe_clients(self, [session])
            .trim_end_matches('\n')
            .into();
        self.denials.record(
            denied,
            client,
            self.clock.real_now(),
            self.config.security.acllog_max_len,
        );
    }

    /// Follows a change to the users. A session ends if its user is gone, or may no longer hear what it listens to.
    pub(super) fn refresh_logins(&mut self, running: &mut Session) {
        let users = &self.users;
        let pubsub = &self.followers.pubsub;
        let may_stay = |session: &mut Session| {
            let Some(old) = &session.login.user else {
                return true;
            };
            let Some(user) = users.get(old.name()) else {
                return false;
            };
            if Arc::ptr_eq(old, user) {
                return true;
            }
            session.login = Login::new(user, session.login.is_authenticated);
            Topic::ALL.into_iter().all(|topic| {
                pubsub
                    .names_of(session.slot, topic)
                    .iter()
                    .all(|name| user.may_use_channel(name, topic == Topic::Pattern))
            })
        };
        let nobody = Login::new(&User::powerless(DEFAULT_USER).into(), false);
        if !may_stay(running) {
            // The rest of its transaction is refused.
            running.state = State::Draining;
            running.login = nobody;
        }
        for slot in 0..self.sessions.slots() {
            if self
                .sessions
                .get(slot)
                .is_some_and(|session| !may_stay(session))
            {
                self.sessions.end(slot, State::Dropped);
            }
        }
    }
}

fn changed_since_queued(reason: Reason) -> Error {
    let action: &[u8] = match reason {
        Reason::Key => b"touch the specified keys",
        Reason::Channel => b"access one of the channels used as arguments",
        Reason::Auth | Reason::Command => b"execute the command or subcommand",
    };
    Error::quoting(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command \
         is no longer allowed for the following reason: no permission to {}",
        &[action],
    )
}
