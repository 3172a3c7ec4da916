//! The server's side of Lua scripts and functions: the cache, the rules for what a script may call,
//! and the state of one that runs for too long. The interpreter itself is in `lua`.

mod rules;

use std::time::Duration;

pub use self::rules::Rights;
use crate::command::{Error, Outcome};
use crate::lua::{Cache, Libraries};
use crate::resp::Reply;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A script that EVAL or EVALSHA runs.
    Script,
    /// A library's function that FCALL runs.
    Function,
}

impl Kind {
    pub fn busy_error(self) -> Error {
        Error::Coded(match self {
            Self::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN \
                 NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN \
                 NOSAVE."
            }
        })
    }
}

/// A script that has run past `busy-reply-threshold`. Other clients are now answered while it goes
/// on, mostly with `-BUSY`.
pub struct Busy {
    pub kind: Kind,
    pub name: Vec<u8>,
    pub request: Vec<Vec<u8>>,
    /// How long the script had run when other clients were last answered.
    pub elapsed: Duration,
    pub has_written: bool,
    /// The script is part of a transaction, which may have written before it.
    pub is_in_transaction: bool,
    pub is_killed: bool,
}

#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    pub is_running: bool,
    pub busy: Option<Busy>,
    /// Scripts may call commands such as DEBUG and CLIENT. Only DEBUG sets this, for test suites.
    pub allows_noscript: bool,
    /// This process is the forked copy of a server, in which one script is being debugged.
    pub is_forked_debugger: bool,
    /// Takes the replies to a script's commands. It is kept between scripts for its capacity.
    pub spare_reply: Reply,
}

impl Scripts {
    /// Whether a busy script has left the data half changed, so that it must not be saved.
    pub fn is_midway_through_writes(&self) -> bool {
        let busy = self.busy.as_ref();
        busy.is_some_and(|busy| busy.has_written || busy.is_in_transaction)
    }

    /// Fails with `-BUSY` while a script is busy.
    pub fn check_not_busy(&self) -> Outcome {
        match &self.busy {
            Some(busy) => Err(busy.kind.busy_error()),
            None => Ok(()),
        }
    }

    /// What SCRIPT KILL and FUNCTION KILL do. The script ends when it next checks in.
    pub fn kill(&mut self, kind: Kind) -> Outcome {
        let Some(busy) = &mut self.busy else {
            return Err(Error::Coded("NOTBUSY No scripts in execution right now."));
        };
        if busy.has_written {
            return Err(Error::Coded(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. \
                 You can either wait the script termination or kill the server in a hard way using \
                 the SHUTDOWN NOSAVE command.",
            ));
        }
        if busy.kind != kind {
            return Err(busy.kind.busy_error());
        }
        busy.is_killed = true;
        Ok(())
    }

    /// The figures for INFO's section on memory. Lua's own memory is part of `used_memory` too.
    pub fn figures(&self, libraries: &Libraries) -> [(&'static str, usize); 10] {
        let eval_vm = self.cache.vm.used_bytes();
        let functions_vm = libraries.vm.used_bytes();
        let scripts = self.cache.overhead_bytes();
        let functions = libraries.overhead_bytes();
        [
            ("used_memory_lua", eval_vm),
            ("used_memory_vm_eval", eval_vm),
            ("used_memory_scripts_eval", scripts),
            ("number_of_cached_scripts", self.cache.len()),
            ("number_of_functions", libraries.function_count()),
            ("number_of_libraries", libraries.iter().len()),
            ("used_memory_vm_functions", functions_vm),
            ("used_memory_vm_total", eval_vm + functions_vm),
            ("used_memory_functions", functions),
            ("used_memory_scripts", scripts + functions),
        ]
    }
}
