//! The libraries of FUNCTION LOAD, and the functions that they register.
//!
//! A library's source is part of the dataset: it is saved and replicated. Loading it runs the
//! source once, in a restricted environment, so that it can call `redis.register_function`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::shebang::{ScriptFlags, check_name, library_header, library_key};
use super::stack::{GLOBALS, Kind, Lua, REGISTRY, native};
use super::vm::{Handle, Purpose, Setup, Vm, VmCell};
use super::{Refusal, library, refusal, sandbox};

/// How long a library's top-level code may run under FUNCTION LOAD.
const LOAD_TIME: Duration = Duration::from_millis(500);
/// The same limit for a library from a data file. It is longer, since the library was accepted once
/// and the machine may be busier now.
const RELOAD_TIME: Duration = Duration::from_secs(5);

pub struct Function {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub handle: Handle,
}

pub struct Library {
    pub source: Vec<u8>,
    /// Empty if the library came from a data file and failed to load.
    pub functions: Vec<Arc<Function>>,
}

/// What happens to existing libraries when new ones are loaded: the policies of FUNCTION RESTORE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    Append,
    Replace,
    Flush,
}

#[derive(Default)]
pub struct Libraries {
    pub vm: VmCell,
    by_name: BTreeMap<Vec<u8>, Library>,
    /// Every library's functions, keyed by their names in lower case.
    functions: HashMap<Vec<u8>, Arc<Function>>,
}

impl Libraries {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Vec<u8>, &Library)> {
        self.by_name.iter()
    }

    pub fn sources(&self) -> Vec<&[u8]> {
        self.by_name
            .values()
            .map(|library| &library.source[..])
            .collect()
    }

    #[inline]
    pub fn function(&self, name: &[u8]) -> Option<&Arc<Function>> {
        let lower: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(&lower[..])
    }

    /// Whether there is a library of the name that `source` declares.
    pub fn has_namesake(&self, source: &[u8]) -> bool {
        self.by_name.contains_key(&library_key(source))
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// The memory that libraries and functions hold outside the Lua state.
    pub fn overhead_bytes(&self) -> usize {
        let libraries = self
            .iter()
            .map(|(name, library)| size_of::<Library>() + name.len() + library.source.len());
        let functions = self.functions.values().map(|function| {
            size_of::<Function>()
                + 2 * function.name.len()
                + function.description.as_ref().map_or(0, Vec::len)
        });
        libraries.chain(functions).sum()
    }

    /// Loads all of the libraries or none, and returns their names.
    pub fn load(
        &mut self,
        sources: &[&[u8]],
        policy: Policy,
        setup: Setup,
    ) -> Result<Vec<Vec<u8>>, Refusal> {
        self.load_within(LOAD_TIME, sources, policy, setup)
    }

    /// Loads libraries from a data file, replacing any of the same names. A library that fails to
    /// load is logged and kept without functions, so that the next save does not lose its source.
    pub fn adopt(&mut self, sources: Vec<Vec<u8>>, setup: Setup) {
        for source in &sources {
            self.remove(&library_key(source));
        }
        for source in sources {
            if let Err(cause) = self.load_within(RELOAD_TIME, &[&source], Policy::Replace, setup) {
                let name = library_key(&source);
                setup.log.warning(format_args!(
                    "The function library '{:.64}' is kept, but cannot be called: {}",
                    String::from_utf8_lossy(&name),
                    String::from_utf8_lossy(&cause)
                ));
                self.remove(&name);
                self.by_name.insert(
                    name,
                    Library {
                        source,
                        functions: Vec::new(),
                    },
                );
            }
        }
    }

    /// Removes a library and its functions. Returns whether the library existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.by_name.remove(name) else {
            return false;
        };
        for function in library.functions {
            self.functions.remove(&function.name.to_ascii_lowercase());
            self.vm.release(function.handle);
        }
        true
    }

    fn load_within(
        &mut self,
        time: Duration,
        sources: &[&[u8]],
        policy: Policy,
        setup: Setup,
    ) -> Result<Vec<Vec<u8>>, Refusal> {
        if policy == Policy::Flush {
            let mut fresh = Self::default();
            let names = fresh.load_within(time, sources, Policy::Append, setup)?;
            *self = fresh;
            return Ok(names);
        }
        let mut staged = BTreeMap::new();
        let outcome = sources.iter().try_for_each(|source| {
            let (name, code) = library_header(source)?;
            let clashes = policy == Policy::Append && self.by_name.contains_key(&name);
            if clashes || staged.contains_key(&name) {
                return Err(refusal(&[b"ERR Library '", &name, b"' already exists"]));
            }
            let functions = register(self.vm.get(Purpose::Functions, setup), code, time)?;
            staged.insert(
                name,
                Library {
                    source: source.to_vec(),
                    functions,
                },
            );
            Ok(())
        });
        if let Err(cause) = outcome.and_then(|()| self.check_clashes(&staged)) {
            let functions = staged.values().flat_map(|library| &library.functions);
            for function in functions {
                self.vm.release(function.handle);
            }
            return Err(cause);
        }
        let names: Vec<_> = staged.keys().cloned().collect();
        for name in &names {
            self.remove(name);
        }
        for (name, library) in staged {
            for function in &library.functions {
                self.functions
                    .insert(function.name.to_ascii_lowercase(), Arc::clone(function));
            }
            self.by_name.insert(name, library);
        }
        Ok(names)
    }

    /// Fails if a staged function has the name of another staged function, or of an existing one
    /// whose library is not being replaced.
    fn check_clashes(&self, staged: &BTreeMap<Vec<u8>, Library>) -> Result<(), Refusal> {
        let replaced = staged
            .keys()
            .filter_map(|name| self.by_name.get(name))
            .flat_map(|old| &old.functions);
        let freed: HashSet<_> = replaced
            .map(|function| function.name.to_ascii_lowercase())
            .collect();
        let mut taken = HashSet::default();
        for function in staged.values().flat_map(|library| &library.functions) {
            let name = function.name.to_ascii_lowercase();
            let is_in_use = self.functions.contains_key(&name) && !freed.contains(&name);
            if is_in_use || !taken.insert(name) {
                return Err(refusal(&[
                    b"ERR Function ",
                    &function.name,
                    b" already exists",
                ]));
            }
        }
        Ok(())
    }
}

/// Runs a library's top-level code, and returns the functions that it registers. While it runs, the
/// only globals are a reduced `redis` table and its alias `server`.
fn register(vm: &mut Vm, code: &[u8], time: Duration) -> Result<Vec<Arc<Function>>, Refusal> {
    vm.restore_globals();
    let chunk = vm
        .compile(code, c"@user_function")
        .map_err(|cause| refusal(&[b"ERR Error compiling function: ", &cause]))?;
    vm.shared().deadline.set(Some(Instant::now() + time));
    let outcome = vm.protect(&mut |lua| {
        lua.push_metatable(GLOBALS);
        lua.push_field(REGISTRY, "loading");
        lua.set_field(1, c"__index");
        lua.get_item(REGISTRY, chunk.0);
        lua.call(0, 0);
    });
    vm.shared().deadline.set(None);
    vm.restore_globals();
    vm.release(chunk);
    let functions = vm.shared().registered.take();
    if outcome.is_err() {
        for function in &functions {
            vm.release(function.handle);
        }
    }
    vm.reset_if_needed();
    match outcome {
        Err(failure) => Err(refusal(&[
            b"ERR Error registering functions: ",
            &failure.text,
        ])),
        Ok(()) if functions.is_empty() => Err("ERR No functions registered".into()),
        Ok(()) => Ok(functions.into_iter().map(Arc::new).collect()),
    }
}

/// Builds the globals that a library sees while it loads, and stores them in the registry as
/// `loading`.
pub fn build_loading_globals(lua: Lua) {
    lua.push_table(0, 0);
    lua.push_table(0, 0);
    library::fill_redis_basics(lua);
    lua.set_natives(&[(c"register_function", native!(register_function))]);
    sandbox::forbid_missing(lua);
    sandbox::set_api(lua);
    sandbox::forbid_missing(lua);
    lua.set_field(REGISTRY, c"loading");
}

fn register_function(lua: Lua) -> i32 {
    if lua.shared().deadline.get().is_none() {
        lua.raise_reply("ERR redis.register_function can only be called on FUNCTION LOAD command");
    }
    let (name, description, flags) = match lua.top() {
        // SAFETY: the table stays on the stack, unchanged, until this function returns.
        1 => unsafe { named_arguments(lua) },
        2 => {
            // SAFETY: the argument stays on the stack until this function returns.
            let Some(name) = (unsafe { lua.bytes(1) }) else {
                lua.raise_reply("ERR first argument to redis.register_function must be a string")
            };
            if lua.kind(2) != Kind::Function {
                lua.raise_reply(
                    "ERR second argument to redis.register_function must be a function",
                );
            }
            (name, None, ScriptFlags::empty())
        }
        _ => lua.raise_reply("ERR wrong number of arguments to redis.register_function"),
    };
    check_name(name).unwrap_or_else(|cause| lua.raise_reply(cause));
    let registered = &lua.shared().registered;
    let is_taken = registered
        .borrow()
        .iter()
        .any(|function| function.name == name);
    if is_taken {
        lua.raise_reply("ERR Function already exists in the library");
    }
    let handle = Handle(lua.make_ref());
    let function = Function {
        name: name.to_vec(),
        description: description.map(<[u8]>::to_vec),
        flags,
        handle,
    };
    registered.borrow_mut().push(function);
    lua.check_in();
    0
}

/// Reads the table form of `redis.register_function`: returns the name, the description and the flags,
/// and leaves the callback on top of the stack.
///
/// # Safety
/// The table, which is the first argument, must stay on the stack unchanged while the results are used.
unsafe fn named_arguments(lua: Lua<'_>) -> (&[u8], Option<&[u8]>, ScriptFlags) {
    if lua.kind(1) != Kind::Table {
        lua.raise_reply(
            "ERR calling redis.register_function with a single argument is only applicable to Lua table \
             (representing named arguments).",
        );
    }
    let mut name = None;
    let mut description = None;
    let mut flags = ScriptFlags::empty();
    lua.push_nil();
    lua.each_pair(1, || {
        // SAFETY: the table keeps its keys and values reachable, as the caller promised.
        let (key, value) = unsafe { (lua.string(-2), lua.string(-1)) };
        let is = |name: &str| key.is_some_and(|key| key.eq_ignore_ascii_case(name.as_bytes()));
        let text = |refusal| Some(value.unwrap_or_else(|| lua.raise_reply(refusal)));
        if is("function_name") {
            name = text(
                "ERR function_name argument given to redis.register_function must be a string",
            );
        } else if is("description") {
            description =
                text("ERR description argument given to redis.register_function must be a string");
        } else if is("callback") {
            if lua.kind(-1) != Kind::Function {
                lua.raise_reply(
                    "ERR callback argument given to redis.register_function must be a function",
                );
            }
            lua.copy(-1);
            lua.replace(2);
        } else if is("flags") {
            flags = flags_on_top(lua);
        } else {
            lua.raise_reply("ERR unknown argument given to redis.register_function");
        }
    });
    let Some(name) = name else {
        lua.raise_reply("ERR redis.register_function must get a function name argument")
    };
    if lua.kind(2) == Kind::Nil {
        lua.raise_reply("ERR redis.register_function must get a callback argument");
    }
    (name, description, flags)
}

fn flags_on_top(lua: Lua) -> ScriptFlags {
    if lua.kind(-1) != Kind::Table {
        lua.raise_reply(
            "ERR flags argument to redis.register_function must be a table representing function flags",
        );
    }
    let mut flags = ScriptFlags::empty();
    for nth in 1..=lua.len(-1) as i32 {
        lua.get_item(-1, nth);
        // SAFETY: the name is not used after it is popped.
        let name = unsafe { lua.string(-1) };
        let flag = name.and_then(|name| ScriptFlags::named(&name.to_ascii_lowercase()));
        flags |= flag.unwrap_or_else(|| lua.raise_reply("ERR unknown flag given"));
        lua.pop(1);
    }
    flags
}
