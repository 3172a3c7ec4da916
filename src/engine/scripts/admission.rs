//! Whether a script may start, and whether it may call a command.

use crate::engine::Engine;
use crate::engine::access::Place;
use crate::engine::error::{Error, Outcome};
use crate::engine::session::Session;
use crate::engine::table::{Categories, Command, CommandId, Flags};
use crate::lua::{ScriptFlags, Sha, declared_flags};

/// What the rules go by.
#[derive(Clone, Copy)]
pub struct Standing {
    /// `None` for a script without a shebang, which is judged command by command.
    pub flags: Option<ScriptFlags>,
    /// It was called by a command that ends in `_RO`.
    pub is_called_read_only: bool,
    pub has_written: bool,
}

impl Standing {
    #[inline]
    fn declares(self, flag: ScriptFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }

    #[inline]
    fn declares_writes(self) -> bool {
        self.flags.is_some() && !self.declares(ScriptFlags::NO_WRITES)
    }
}

impl Engine {
    #[inline]
    pub(super) fn admit_script(&self, session: &Session, script: Standing) -> Outcome {
        if script.declares(ScriptFlags::NO_CLUSTER) && self.cluster.is_some() {
            return Err(Error::Other(
                "Can not run script on cluster, 'no-cluster' flag is set.",
            ));
        }
        if script.declares_writes() {
            self.check_writable(session)?;
            if script.is_called_read_only {
                return Err(Error::Other(
                    "Can not execute a script with write flag using *_ro command.",
                ));
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn admit_from_script(
        &mut self,
        session: &Session,
        script: Standing,
        id: CommandId,
        words: &[&[u8]],
    ) -> Outcome {
        let command = self.registry[id].command;
        if !command.accepts(words.len()) {
            return Err(Error::Other(
                "Wrong number of args calling Redis command from script",
            ));
        }
        if command.flags.contains(Flags::NOSCRIPT)
            && !(self.scripts.allows_noscript && can_nest(command))
        {
            return Err(Error::Other(
                "This Redis command is not allowed from script",
            ));
        }
        if self.scripts.is_in_copy
            && (command.flags.contains(Flags::ADMIN) || command.name == "migrate")
        {
            return Err(Error::Other(
                "This command could not be rolled back, so it needs SCRIPT DEBUG SYNC",
            ));
        }
        // What ran once runs again, whatever the server's state is now. But a file must not make it connect.
        if session.is_detached() {
            return if command.name == "migrate" {
                Err(Error::Other("MIGRATE cannot be replayed"))
            } else {
                Ok(())
            };
        }
        self.authorize(session, id, words, Place::Script)?;
        let is_read_only = script.is_called_read_only || script.declares(ScriptFlags::NO_WRITES);
        if is_read_only
            && command
                .flags
                .intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        {
            return Err(Error::Other(
                "Write commands are not allowed from read-only scripts.",
            ));
        }
        if self.is_too_stale() && !command.flags.contains(Flags::STALE) {
            return Err(Error::Other(
                "Can not execute the command on a stale replica",
            ));
        }
        // A script that has begun to write is let finish.
        if command.flags.contains(Flags::WRITE) && !script.has_written {
            self.check_writable(session)?;
            let may_grow = !self.memory.is_full
                || self.config.memory.maxmemory == 0
                || script.declares(ScriptFlags::ALLOW_OOM);
            if command.flags.contains(Flags::DENYOOM) && !may_grow {
                return Err(Error::OutOfMemory);
            }
        }
        if self.cluster.is_some() {
            self.route_from_script(session, script.flags, command, words)?;
        }
        Ok(())
    }

    #[inline]
    pub(in crate::engine) fn check_writable(&self, session: &Session) -> Outcome {
        self.check_role_for_write(session)?;
        self.write_refusal.as_ref().map_or(Ok(()), |refusal| {
            Err(Error::Quoting(refusal.clone().into()))
        })
    }

    /// A request's flags. Those of one that runs a script follow from what the script declares.
    pub(in crate::engine) fn request_flags(
        &self,
        id: CommandId,
        words: &[impl AsRef<[u8]>],
    ) -> Flags {
        let command = self.registry[id].command;
        if !command.categories.contains(Categories::SCRIPTING) {
            return command.flags;
        }
        let subject = words.get(1).map_or(&[][..], AsRef::as_ref);
        let declared = match command.name {
            "eval" | "eval_ro" => declared_flags(subject).ok().and_then(|(flags, _)| flags),
            "evalsha" | "evalsha_ro" => {
                Sha::parse(subject).and_then(|sha| self.scripts.cache.peek(&sha)?.flags)
            }
            "fcall" | "fcall_ro" => self
                .libraries
                .function(subject)
                .map(|function| function.flags),
            _ => return command.flags,
        };
        let may_be_stale = declared.is_some_and(|flags| flags.contains(ScriptFlags::ALLOW_STALE));
        command.flags.difference(if may_be_stale {
            Flags::empty()
        } else {
            Flags::STALE
        }) | match declared {
            _ if command.flags.contains(Flags::READONLY) => Flags::empty(),
            Some(flags) if flags.contains(ScriptFlags::NO_WRITES) => Flags::empty(),
            Some(flags) if flags.contains(ScriptFlags::ALLOW_OOM) => Flags::WRITE,
            Some(_) => Flags::WRITE | Flags::DENYOOM,
            None => Flags::MAY_REPLICATE,
        }
    }

    /// Keeps other clients' commands out while a script is slow.
    pub(in crate::engine) fn check_busy(&self, command: &Command, words: &[&[u8]]) -> Outcome {
        let Some(busy) = self.scripts.busy() else {
            return Ok(());
        };
        let would_save = command.name == "shutdown"
            && !words
                .iter()
                .any(|word| word.eq_ignore_ascii_case(b"nosave"));
        if command.flags.contains(Flags::ALLOW_BUSY) && !would_save {
            Ok(())
        } else {
            Err(busy.kind.busy_error())
        }
    }
}

fn can_nest(command: &Command) -> bool {
    !command
        .categories
        .intersects(Categories::SCRIPTING | Categories::TRANSACTION | Categories::PUBSUB)
}
