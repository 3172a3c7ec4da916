//! What a script may do, by its own flags and by the rows of the commands that it calls.

use super::Scripts;
use crate::command::{Categories, Error, Flags, Origin, Outcome, ScriptBy, Spec};
use crate::lua::{Libraries, ScriptFlags, Sha, declared_flags};

/// What a running script has declared, and how it was called.
#[derive(Clone, Copy)]
pub struct Rights {
    /// `None` for a script without a shebang line, which is judged command by command.
    pub flags: Option<ScriptFlags>,
    /// The script was called by one of the commands that end in `_RO`.
    pub is_called_read_only: bool,
}

impl Rights {
    #[inline]
    pub fn declares(self, flag: ScriptFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }

    /// Whether the script has a shebang line without `no-writes`, and so counts as a write.
    #[inline]
    pub fn declares_writes(self) -> bool {
        self.flags.is_some() && !self.declares(ScriptFlags::NO_WRITES)
    }

    #[inline]
    pub fn is_read_only(self) -> bool {
        self.is_called_read_only || self.declares(ScriptFlags::NO_WRITES)
    }
}

impl Scripts {
    /// The flags that a request is admitted by. They are those of its command, except that a command
    /// which runs a script takes on what that script declares. `subject` is the first argument.
    pub fn request_flags(&self, command: &Spec, subject: &[u8], libraries: &Libraries) -> Flags {
        let declared = match command.script {
            None => return command.flags,
            Some(ScriptBy::Source) => declared_flags(subject).ok().and_then(|(flags, _)| flags),
            Some(ScriptBy::Digest) => {
                Sha::parse(subject).and_then(|it| self.cache.peek(&it)?.flags)
            }
            Some(ScriptBy::FunctionName) => libraries.function(subject).map(|it| it.flags),
        };
        let mut flags = command.flags;
        if !declared.is_some_and(|declared| declared.contains(ScriptFlags::ALLOW_STALE)) {
            flags.remove(Flags::STALE);
        }
        if !flags.contains(Flags::READONLY) {
            flags |= match declared {
                Some(declared) if declared.contains(ScriptFlags::NO_WRITES) => Flags::empty(),
                Some(declared) if declared.contains(ScriptFlags::ALLOW_OOM) => Flags::WRITE,
                Some(_) => Flags::WRITE | Flags::DENYOOM,
                None => Flags::MAY_REPLICATE,
            };
        }
        flags
    }

    /// Whether a script from `origin` may call a command with `len` words at all, whatever the
    /// script has declared and whatever state the server is in.
    #[inline]
    pub fn check_callable(&self, command: &Spec, len: usize, origin: Origin) -> Outcome {
        let flags = command.flags;
        let refusal = if !command.accepts(len) {
            "Wrong number of args calling Redis command from script"
        } else if flags.contains(Flags::NOSCRIPT) && !(self.allows_noscript && can_nest(command)) {
            "This Redis command is not allowed from script"
        } else if self.is_forked_debugger && flags.intersects(Flags::ADMIN | Flags::MIGRATES) {
            "This command could not be rolled back, so it needs SCRIPT DEBUG SYNC"
        } else if origin.is_replay() && flags.contains(Flags::MIGRATES) {
            "MIGRATE cannot be replayed"
        } else {
            return Ok(());
        };
        Err(Error::Other(refusal))
    }
}

/// Whether a command that scripts may not normally call could at least run inside one.
fn can_nest(command: &Spec) -> bool {
    let modal = Categories::SCRIPTING | Categories::TRANSACTION | Categories::PUBSUB;
    !command.categories.intersects(modal)
}
