//! A row of the command table. Dispatch, prefetching, ACLs, cluster routing, COMMAND, HELP and the
//! manual all derive from the rows, so nothing else needs to know a command by its name.
//!
//! Rows are built at compile time, so a misspelt flag does not compile.

use std::convert::Infallible;
use std::ops::Range;

use super::flags::parse_traits;
use super::{Call, Caller, Categories, Databases, Flags, KeyFinder, KeyPattern, Keys, Outcome};
use crate::config::Config;
use crate::resp::Reply;

/// A group of commands, as COMMAND DOCS names it, and its rows, file by file.
pub type Family<S = Infallible> = (&'static str, &'static [&'static [Command<S>]]);

/// A command's description, together with the code that runs it.
///
/// `S` is the type of a handler that needs the whole server. Only the engine has such a type, so a
/// table below the engine cannot hold such a handler.
pub struct Command<S: 'static = Infallible> {
    pub spec: Spec,
    pub handler: Handler<S>,
    pub subcommands: &'static [Command<S>],
}

#[derive(Clone, Copy)]
pub enum Handler<S> {
    /// The command needs only its arguments and one database.
    Data(fn(&mut Call) -> Outcome),
    /// A data command that also needs to know of the client.
    ForCaller(fn(&mut Call, Caller) -> Outcome),
    /// The command reads or changes a module's settings. It is given all of its words.
    Settings(fn(&[&[u8]], &mut Config, &mut Reply) -> Outcome),
    /// The command is about the connection or the server, or spans databases.
    Server(S),
    /// The HELP subcommand of a container, which is answered from the table.
    Help,
    /// No row has this. A site puts it in place of the handler of each command that has a rule there.
    AtSite,
}

/// All that is known of a command without running it.
pub struct Spec {
    pub name: &'static str,
    /// The number of words, name included. A negative number is a minimum.
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    /// Hints for cluster clients, separated by spaces.
    pub tips: &'static str,
    /// The version of Redis, or failing that of Valkey, that brought the command.
    pub since: &'static str,
    /// The arguments, in the notation that [`syntax`](super::syntax) reads.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub channels: Channels,
    pub databases: Databases,
    /// How the first argument names a script, if the command runs one.
    pub script: Option<ScriptBy>,
    /// The index of a word that is usually a member of the first key's collection, or `usize::MAX`.
    pub(super) member: usize,
    pub(super) keys: [Option<Keys>; 3],
    pub(super) key_finder: Option<KeyFinder>,
    pub(super) pattern_finder: Option<PatternFinder>,
}

type PatternFinder = for<'a> fn(&[&'a [u8]]) -> Vec<KeyPattern<'a>>;

/// Which arguments are Pub/Sub channels that the user needs permission for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    None,
    First,
    All,
    /// Every argument is a glob of channels.
    Patterns,
}

impl Channels {
    /// The indexes of the channels in a request of `len` words.
    pub fn indexes(self, len: usize) -> Range<usize> {
        match self {
            Self::None => 0..0,
            Self::First => 1..2,
            Self::All | Self::Patterns => 1..len,
        }
    }
}

/// How the first argument of EVAL, EVALSHA or FCALL identifies the code to run.
#[derive(Clone, Copy)]
pub enum ScriptBy {
    Source,
    Digest,
    FunctionName,
}

impl Spec {
    /// Whether a request may have this many words.
    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let words = words as i64;
        let arity = i64::from(self.arity);
        words == arity || arity < 0 && words >= -arity
    }
}

impl<S: Copy> Command<S> {
    /// `traits` lists flags and `@` categories as COMMAND INFO spells them. Categories that follow
    /// from a flag, such as `@write` and `@slow`, are left out.
    pub const fn new(name: &'static str, arity: i32, handler: Handler<S>, traits: &str) -> Self {
        let (flags, categories) = parse_traits(traits);
        let spec = Spec {
            name,
            arity,
            flags,
            categories,
            tips: "",
            since: "",
            syntax: "",
            summary: "",
            channels: Channels::None,
            databases: Databases::None,
            script: None,
            member: usize::MAX,
            keys: [None; 3],
            key_finder: None,
            pattern_finder: None,
        };
        Self {
            spec,
            handler,
            subcommands: &[],
        }
    }

    pub const fn data(
        name: &'static str,
        arity: i32,
        handler: fn(&mut Call) -> Outcome,
        traits: &str,
    ) -> Self {
        Self::new(name, arity, Handler::Data(handler), traits)
    }

    pub const fn for_caller(
        name: &'static str,
        arity: i32,
        handler: fn(&mut Call, Caller) -> Outcome,
        traits: &str,
    ) -> Self {
        Self::new(name, arity, Handler::ForCaller(handler), traits)
    }

    /// A command without keys that answers for a whole cluster, as [`Scope`](super::Scope) explains.
    pub const fn scattered(
        name: &'static str,
        arity: i32,
        handler: fn(&mut Call, Caller) -> Outcome,
        traits: &str,
    ) -> Self {
        Self::for_caller(name, arity, handler, traits)
            .flag(Flags::SCATTERED.union(Flags::FROM_PEER))
    }

    /// A name such as OBJECT, which does nothing without one of its subcommands.
    pub const fn container(name: &'static str, subcommands: &'static [Self]) -> Self {
        Self::data(name, -2, |call| Err(call.args.wrong_arity()), "").subcommands(subcommands)
    }

    /// The HELP subcommand of a container.
    pub const fn help(since: &'static str, traits: &str) -> Self {
        Self::new("help", 2, Handler::Help, traits).docs(since, "", "Lists these subcommands.")
    }

    pub const fn subcommands(mut self, subcommands: &'static [Self]) -> Self {
        self.subcommands = subcommands;
        self
    }

    /// Declares that the first argument is a key.
    pub const fn key(self, flags: &str) -> Self {
        self.keys(Keys::at(1, flags))
    }

    /// Adds a key specification.
    pub const fn keys(mut self, keys: Keys) -> Self {
        let mut free = 0;
        while self.spec.keys[free].is_some() {
            free += 1;
        }
        self.spec.keys[free] = Some(keys);
        self
    }

    /// For a command whose keys, or what it does to them, depend on its options.
    pub const fn key_finder(mut self, finder: KeyFinder) -> Self {
        self.spec.key_finder = Some(finder);
        self
    }

    /// For a command that reads keys whose names it makes from patterns, as SORT does.
    pub const fn pattern_finder(mut self, finder: PatternFinder) -> Self {
        self.spec.pattern_finder = Some(finder);
        self
    }

    /// Declares that the word at `index` is usually a member that the command looks up, and so is
    /// worth prefetching.
    pub const fn member(mut self, index: usize) -> Self {
        self.spec.member = index;
        self
    }

    pub const fn channels(mut self, channels: Channels) -> Self {
        self.spec.channels = channels;
        self
    }

    pub const fn databases(mut self, databases: Databases) -> Self {
        self.spec.databases = databases;
        self
    }

    pub const fn runs_script(mut self, by: ScriptBy) -> Self {
        self.spec.script = Some(by);
        self.spec.flags = self.spec.flags.union(Flags::RUNS_SCRIPT);
        self
    }

    /// Adds a flag to a row that shares its other traits with its neighbours.
    pub const fn flag(mut self, flag: Flags) -> Self {
        self.spec.flags = self.spec.flags.union(flag);
        self
    }

    pub const fn tips(mut self, tips: &'static str) -> Self {
        self.spec.tips = tips;
        self
    }

    pub const fn docs(
        mut self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        self.spec.since = since;
        self.spec.syntax = syntax;
        self.spec.summary = summary;
        self
    }
}
