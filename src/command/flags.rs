//! The flags of commands and their keys, and ACL categories, in the order that COMMAND lists them.

use bitflags::bitflags;

bitflags! {
    /// What the server must know of a command to admit it. Those up to `ALLOW_BUSY` are Redis's
    /// command flags, under the names that COMMAND INFO gives them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u64 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const MODULE = 1 << 3;
        const ADMIN = 1 << 4;
        const PUBSUB = 1 << 5;
        const NOSCRIPT = 1 << 6;
        const BLOCKING = 1 << 7;
        const LOADING = 1 << 8;
        const STALE = 1 << 9;
        const SKIP_MONITOR = 1 << 10;
        const SKIP_SLOWLOG = 1 << 11;
        const ASKING = 1 << 12;
        const FAST = 1 << 13;
        const NO_AUTH = 1 << 14;
        const NO_MANDATORY_KEYS = 1 << 15;
        const NO_ASYNC_LOADING = 1 << 16;
        const NO_MULTI = 1 << 17;
        const MOVABLEKEYS = 1 << 18;
        const ALLOW_BUSY = 1 << 19;

        // COMMAND INFO does not show the flags from here on, except `RUNS_SCRIPT`.

        /// The command is refused unless `enable-debug-command` allows it.
        const PROTECTED = 1 << 32;
        /// A newer command does the same.
        const DEPRECATED = 1 << 33;
        /// The command is not a write, but can add to the journal, as PUBLISH does.
        const MAY_REPLICATE = 1 << 34;
        /// The command runs at once even after MULTI.
        const UNQUEUED = 1 << 35;
        /// A RESP2 client may send the command while it is subscribed.
        const SUBSCRIBED = 1 << 36;
        /// The command runs a script or a function, whose own flags then count too.
        const RUNS_SCRIPT = 1 << 37;
        /// The command is EXEC. It is admitted and routed by the flags and keys of the queued
        /// commands.
        const RUNS_QUEUE = 1 << 38;
        /// Monitoring tools probe with the command, so it fails while a failing disk stops writes.
        const HEALTH_CHECK = 1 << 39;
        /// A master may send the command, although its other flags would rule that out.
        const FROM_MASTER = 1 << 40;
        /// An AOF may hold the command, although it is neither a data command nor a write.
        const FROM_AOF = 1 << 41;
        /// The command connects to another server and moves keys there. It is never replayed.
        const MIGRATES = 1 << 42;
        /// The command does not use up the choice that CLIENT CACHING made for the next one.
        const KEEPS_CACHING = 1 << 43;
        /// The command never looks at the values of its keys, so it does not wait for cold ones.
        const KEYS_ONLY = 1 << 44;
        /// Another node of the cluster may send the command. It may send no other.
        const FROM_PEER = 1 << 50;
        /// In a cluster, the command runs on every shard.
        const SCATTERED = 1 << 51;
        /// Every command has this flag, so that one test of flags can stop them all.
        const ANY = 1 << 63;
    }

    /// The ACL categories of the core commands. A module's categories are not bits here: they are
    /// the names of its families, so there can be any number of them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const ARRAY = 1 << 8;
        const BITMAP = 1 << 9;
        const HYPERLOGLOG = 1 << 10;
        const GEO = 1 << 11;
        const STREAM = 1 << 12;
        const PUBSUB = 1 << 13;
        const ADMIN = 1 << 14;
        const FAST = 1 << 15;
        const SLOW = 1 << 16;
        const BLOCKING = 1 << 17;
        const DANGEROUS = 1 << 18;
        const CONNECTION = 1 << 19;
        const TRANSACTION = 1 << 20;
        const SCRIPTING = 1 << 21;
    }

    /// What a command does to a key. These are the flags of Redis's key specifications.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u32 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

impl Flags {
    /// The flags that COMMAND INFO shows, which are those before `PROTECTED`, and `RUNS_SCRIPT`.
    pub fn names(self) -> Vec<String> {
        let shown = Self::from_bits_retain(Self::PROTECTED.bits() - 1);
        let runs_script = self.contains(Self::RUNS_SCRIPT);
        (self & shown)
            .iter_names()
            .map(|(name, _)| name.to_lowercase())
            .chain(runs_script.then(|| "script_runner".into()))
            .collect()
    }
}

impl Categories {
    pub fn names(self) -> Vec<String> {
        self.iter_names()
            .map(|(name, _)| name.to_lowercase())
            .collect()
    }
}

impl KeyFlags {
    pub fn names(self) -> Vec<String> {
        self.iter_names()
            .map(|(name, _)| {
                if name.len() == 2 {
                    name.into()
                } else {
                    name.to_lowercase()
                }
            })
            .collect()
    }

    pub(super) const fn parse(mut words: &[u8]) -> Self {
        let mut flags = Self::empty();
        while !words.is_empty() {
            flags = flags.union(*named(next_word(&mut words)));
        }
        flags
    }
}

/// Reads a row's flags and `@` categories, such as `"readonly fast @string"`. This runs at compile
/// time, which is why it and its helpers use no iterators.
pub(super) const fn parse_traits(traits: &str) -> (Flags, Categories) {
    let mut words = traits.as_bytes();
    let mut flags = Flags::ANY;
    let mut categories = Categories::empty();
    while !words.is_empty() {
        match next_word(&mut words) {
            [b'@', name @ ..] => categories = categories.union(*named(name)),
            name => flags = flags.union(*named(name)),
        }
    }
    let implied = implied_categories(flags, categories);
    (flags, categories.union(implied))
}

/// The ACL categories that Redis derives from a command's flags.
const fn implied_categories(flags: Flags, given: Categories) -> Categories {
    let rules = [
        (flags.contains(Flags::WRITE), Categories::WRITE),
        (
            flags.contains(Flags::READONLY) && !given.contains(Categories::SCRIPTING),
            Categories::READ,
        ),
        (
            flags.contains(Flags::ADMIN),
            Categories::ADMIN.union(Categories::DANGEROUS),
        ),
        (flags.contains(Flags::PUBSUB), Categories::PUBSUB),
        (flags.contains(Flags::BLOCKING), Categories::BLOCKING),
        (flags.contains(Flags::FAST), Categories::FAST),
        (!flags.contains(Flags::FAST), Categories::SLOW),
    ];
    let mut rules = rules.as_slice();
    let mut implied = Categories::empty();
    while let [(applies, categories), rest @ ..] = rules {
        if *applies {
            implied = implied.union(*categories);
        }
        rules = rest;
    }
    implied
}

const fn next_word<'a>(words: &mut &'a [u8]) -> &'a [u8] {
    let mut len = 0;
    while len < words.len() && words[len] != b' ' {
        len += 1;
    }
    let (word, rest) = words.split_at(len);
    *words = rest.trim_ascii_start();
    word
}

const fn named<F: bitflags::Flags>(name: &[u8]) -> &'static F {
    let mut flags = F::FLAGS;
    while let [flag, rest @ ..] = flags {
        if flag.name().as_bytes().eq_ignore_ascii_case(name) {
            return flag.value();
        }
        flags = rest;
    }
    panic!("a row of the command table names an unknown flag");
}
