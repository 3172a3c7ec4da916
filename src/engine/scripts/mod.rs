//! Running scripts and functions: what they may do, and what other clients see while one is slow.

mod admission;
mod debugging;
mod run;

use std::time::Duration;

use super::Engine;
use super::error::{Error, Outcome};
use crate::config::ShutdownFlags;
use crate::keyspace::Freeing;
use crate::lua::{Cache, Setup};
use crate::resp::Reply;

pub use self::debugging::{DebugMode, Debugging};
pub use self::run::{Program, run};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Script,
    Function,
}

impl Kind {
    pub fn busy_error(self) -> Error {
        Error::Coded(match self {
            Self::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

/// A script that has run for so long that other clients are being answered.
pub struct Busy {
    pub kind: Kind,
    pub name: Vec<u8>,
    pub request: Vec<Vec<u8>>,
    pub elapsed: Duration,
    has_written: bool,
    /// It is part of a transaction, which may have written before it.
    is_nested: bool,
    is_killed: bool,
}

#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    /// Lets scripts call commands such as DEBUG and CLIENT. Only DEBUG sets it.
    pub allows_noscript: bool,
    busy: Option<Busy>,
    is_running: bool,
    /// This is the forked copy of a server, in which a script is debugged.
    is_in_copy: bool,
    /// Takes the replies of scripts' commands. It is kept for its capacity.
    spare_reply: Reply,
    postponed_shutdown: Option<ShutdownFlags>,
}

impl Scripts {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.is_running
    }

    #[inline]
    pub fn busy(&self) -> Option<&Busy> {
        self.busy.as_ref()
    }

    pub fn kill(&mut self, kind: Kind) -> Outcome {
        let busy = self
            .busy
            .as_mut()
            .ok_or(Error::Coded("NOTBUSY No scripts in execution right now."))?;
        if busy.has_written {
            return Err(Error::Coded(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either \
                 wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ));
        }
        if busy.kind != kind {
            return Err(busy.kind.busy_error());
        }
        busy.is_killed = true;
        Ok(())
    }
}

impl Engine {
    /// Compiles libraries that a data file holds.
    pub(super) fn adopt_libraries(&mut self, sources: Vec<Vec<u8>>) {
        self.libraries.adopt(
            sources,
            Setup {
                config: &self.config,
                log: &self.log,
            },
        );
    }

    /// Frees a Lua state with its scripts or functions. The state counts as one object more.
    pub(super) fn discard_lua(
        &mut self,
        lua: impl Send + 'static,
        programs: usize,
        bytes: usize,
        freeing: Freeing,
    ) {
        if programs > Freeing::BACKGROUND_ALLOCATIONS {
            self.keyspace
                .reclaimer_mut()
                .discard(lua, programs + 1, bytes, freeing);
        }
    }

    pub(super) fn reconfigure_scripts(&mut self) {
        self.scripts.cache.vm.set_log(&self.log);
        self.libraries.vm.set_log(&self.log);
    }

    /// A snapshot must not hold half of a script's writes, so a signal waits for the script's end.
    pub(super) fn postpones_shutdown(&mut self, flags: ShutdownFlags) -> bool {
        let is_midway = self
            .scripts
            .busy()
            .is_some_and(|busy| busy.has_written || busy.is_nested);
        if !is_midway || flags.contains(ShutdownFlags::NOSAVE) {
            return false;
        }
        self.log
            .warning("The shutdown waits for a script that has written. SHUTDOWN NOSAVE does not.");
        self.scripts.postponed_shutdown = Some(flags);
        true
    }

    pub(super) fn resume_shutdown(&mut self) {
        if let Some(flags) = self.scripts.postponed_shutdown.take() {
            self.shut_down(flags, &|| false);
        }
    }

    /// The figures for INFO's section on memory. Lua's own memory is part of `used_memory` too.
    pub(super) fn script_figures(&self) -> [(&'static str, usize); 10] {
        let cache = &self.scripts.cache;
        let libraries = &self.libraries;
        let eval_vm = cache.vm.used_bytes();
        let functions_vm = libraries.vm.used_bytes();
        let scripts = cache.overhead_bytes();
        let functions = libraries.overhead_bytes();
        [
            ("used_memory_lua", eval_vm),
            ("used_memory_vm_eval", eval_vm),
            ("used_memory_scripts_eval", scripts),
            ("number_of_cached_scripts", cache.len()),
            ("number_of_functions", libraries.function_count()),
            ("number_of_libraries", libraries.iter().len()),
            ("used_memory_vm_functions", functions_vm),
            ("used_memory_vm_total", eval_vm + functions_vm),
            ("used_memory_functions", functions),
            ("used_memory_scripts", scripts + functions),
        ]
    }
}
