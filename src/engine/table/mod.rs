//! The command table's rows. Dispatch, prefetching, COMMAND, HELP and the docs all derive from them.
//!
//! Rows are built at compile time, so a misspelt flag does not compile.

mod flags;
mod keys;
mod name;
mod registry;
pub mod syntax;

pub use self::flags::{Categories, Flags, KeyFlags};
pub use self::keys::{Extent, FoundKey, KeyFinder, Keys, Start};
pub use self::registry::{CommandId, Registry, Row};
use super::call::{Call, Context};
use super::error::Outcome;

/// A group of commands, as COMMAND DOCS names it, and its rows, file by file.
pub type Family = (&'static str, &'static [&'static [Command]]);

#[derive(Clone, Copy)]
pub enum Handler {
    Data(fn(&mut Call) -> Outcome),
    Server(fn(&mut Context) -> Outcome),
}

pub struct Command {
    pub name: &'static str,
    /// The number of words, name included. A negative one is a minimum.
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    pub handler: Handler,
    pub subcommands: &'static [Command],
    /// Hints for cluster clients, separated by spaces.
    pub tips: &'static str,
    pub since: &'static str,
    /// The arguments, in the notation that [`syntax`] reads.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The word that names a member of the first key's collection, or past any request's end.
    member: usize,
    keys: [Option<Keys>; 3],
    key_finder: Option<KeyFinder>,
}

impl Command {
    /// `traits` lists flags and `@` categories as COMMAND INFO spells them. Categories that follow
    /// from a flag, such as `@write` and `@slow`, are left out.
    const fn new(name: &'static str, arity: i32, handler: Handler, traits: &str) -> Self {
        let (flags, categories) = flags::parse_traits(traits);
        Self {
            name,
            arity,
            flags,
            categories,
            handler,
            subcommands: &[],
            tips: "",
            since: "",
            syntax: "",
            summary: "",
            member: usize::MAX,
            keys: [None; 3],
            key_finder: None,
        }
    }

    pub(super) const fn data(
        name: &'static str,
        arity: i32,
        handler: fn(&mut Call) -> Outcome,
        traits: &str,
    ) -> Self {
        Self::new(name, arity, Handler::Data(handler), traits)
    }

    pub(super) const fn server(
        name: &'static str,
        arity: i32,
        handler: fn(&mut Context) -> Outcome,
        traits: &str,
    ) -> Self {
        Self::new(name, arity, Handler::Server(handler), traits)
    }

    /// A name that does nothing without one of its subcommands.
    pub(super) const fn container(name: &'static str, subcommands: &'static [Command]) -> Self {
        Self::server(name, -2, |context| Err(context.args.wrong_arity()), "")
            .subcommands(subcommands)
    }

    pub(super) const fn subcommands(mut self, subcommands: &'static [Command]) -> Self {
        self.subcommands = subcommands;
        self
    }

    /// The first argument is a key.
    pub(super) const fn key(self, flags: &str) -> Self {
        self.keys(Keys::at(1, flags))
    }

    /// Adds a run of keys.
    pub(super) const fn keys(mut self, keys: Keys) -> Self {
        let mut free = 0;
        while self.keys[free].is_some() {
            free += 1;
        }
        self.keys[free] = Some(keys);
        self
    }

    /// For a command whose keys, or what it does to them, depend on its options.
    pub(super) const fn key_finder(mut self, finder: KeyFinder) -> Self {
        self.key_finder = Some(finder);
        self
    }

    /// The word at `index` is usually a member that the command looks up, and worth prefetching.
    pub(super) const fn member(mut self, index: usize) -> Self {
        self.member = index;
        self
    }

    pub(super) const fn tips(mut self, tips: &'static str) -> Self {
        self.tips = tips;
        self
    }

    /// `since` is the version of Redis, or failing that of Valkey, that brought the command.
    pub(super) const fn docs(
        mut self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        self.since = since;
        self.syntax = syntax;
        self.summary = summary;
        self
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let words = words as i64;
        let arity = i64::from(self.arity);
        words == arity || arity < 0 && words >= -arity
    }
}
