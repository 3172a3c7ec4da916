//! An ACL selector: one set of permitted commands, key patterns, channel patterns and databases.

use std::iter;

use super::{AllowedDatabases, Fault, Grammar, Reason, is_absent, is_one_word};
use crate::command::Registry;
use crate::text::glob_match;

bitflags::bitflags! {
    /// The permissions on a key. A command that only asks whether a key exists, or how big it is,
    /// needs the empty set, so any matching pattern allows it.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Access: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

/// The permissions that a request needs. Its keys and channels are given as indexes into `words`.
pub struct Need<'a> {
    pub words: &'a [&'a [u8]],
    /// The command's index in the registry, or `None` for one that every user may run.
    pub command: Option<usize>,
    pub keys: &'a [(usize, Access)],
    pub channels: std::ops::Range<usize>,
    pub channels_are_patterns: bool,
    /// Each database, after the index of the word that names it, which is 0 for the selected one.
    pub databases: &'a [(usize, usize)],
    pub all_databases: bool,
}

#[derive(Clone, Default)]
pub struct Selector {
    /// Whether the command rules start from `+@all`.
    starts_from_all: bool,
    /// By command index, whether the command's permission is the opposite of `starts_from_all`.
    /// Commands beyond the end are no exception.
    exceptions: Vec<bool>,
    /// Commands that are allowed only with a certain first argument, as by `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// The command rules since the last `+@all` or `-@all`, in lower case, kept to describe the
    /// selector. A rule is dropped when a later one overrides it.
    command_rules: Vec<Vec<u8>>,
    has_all_keys: bool,
    keys: Vec<(Vec<u8>, Access)>,
    has_all_channels: bool,
    channels: Vec<Vec<u8>>,
    databases: AllowedDatabases,
}

impl Selector {
    pub(super) fn new(grammar: Grammar) -> Self {
        Self {
            has_all_channels: grammar.opens_channels,
            ..Self::default()
        }
    }

    pub(super) fn unrestricted() -> Self {
        Self {
            starts_from_all: true,
            has_all_keys: true,
            has_all_channels: true,
            ..Self::default()
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], registry: &Registry) -> Result<(), Fault> {
        let lower = rule.to_ascii_lowercase();
        match (rule, &*lower) {
            _ if !is_one_word(rule) => return Err(Fault::Syntax),
            (_, b"allkeys" | b"~*") => self.reset_keys(true),
            (_, b"resetkeys") => self.reset_keys(false),
            (_, b"allchannels" | b"&*") => self.reset_channels(true),
            (_, b"resetchannels") => self.reset_channels(false),
            (_, b"alldbs") => self.databases = AllowedDatabases::All,
            (_, b"resetdbs") => self.databases = AllowedDatabases::Only([].into()),
            (_, [b'd', b'b', b'=', list @ ..]) => self.databases = AllowedDatabases::parse(list)?,
            (_, b"allcommands" | b"+@all") => self.reset_commands(true),
            (_, b"nocommands" | b"-@all") => self.reset_commands(false),
            ([b'~' | b'%', ..], _) if self.has_all_keys => return Err(Fault::AfterAllKeys),
            ([b'~', pattern @ ..], _) => self.add_keys(pattern, Access::all()),
            ([b'%', rest @ ..], _) => {
                let (letters, pattern) = split_at(rest, rest.iter().position(|&byte| byte == b'~'));
                self.add_keys(pattern.unwrap_or_default(), parse_access(letters)?);
            }
            ([b'&', ..], _) if self.has_all_channels => return Err(Fault::AfterAllChannels),
            ([b'&', pattern @ ..], _) if self.channels.iter().any(|known| known == pattern) => {}
            ([b'&', pattern @ ..], _) => self.channels.push(pattern.into()),
            (_, [sign @ (b'+' | b'-'), name @ ..]) => {
                // A rule about an absent command is only kept, so that a saved file still has it.
                if !is_absent(name, registry) {
                    self.set_commands_named(name, *sign == b'+', registry)?;
                }
                let is_undone = |old: &[u8]| {
                    old[1..]
                        .strip_prefix(name)
                        .is_some_and(|rest| matches!(rest, [] | [b'|', ..]))
                };
                self.command_rules.retain(|old| !is_undone(old));
                self.command_rules.push(lower);
            }
            _ => return Err(Fault::Syntax),
        }
        Ok(())
    }

    fn reset_keys(&mut self, allows_all: bool) {
        self.has_all_keys = allows_all;
        self.keys.clear();
    }

    fn reset_channels(&mut self, allows_all: bool) {
        self.has_all_channels = allows_all;
        self.channels.clear();
    }

    fn reset_commands(&mut self, allows_all: bool) {
        self.starts_from_all = allows_all;
        self.exceptions.clear();
        self.first_arguments.clear();
        self.command_rules.clear();
    }

    /// Allows or denies what `name` means: a category, a command with its subcommands, or a command
    /// with one first argument.
    fn set_commands_named(
        &mut self,
        name: &[u8],
        allowed: bool,
        registry: &Registry,
    ) -> Result<(), Fault> {
        if let Some(category) = name.strip_prefix(b"@") {
            let ids = registry.in_category(category).ok_or(Fault::UnknownName)?;
            for id in ids {
                self.set_command(id, allowed);
            }
        } else if let Some(id) = registry.find_by_full_name(name) {
            for index in iter::once(id.index()).chain(registry[id].subcommand_ids()) {
                self.set_command(index, allowed);
            }
        } else {
            let (name, argument) = split_at(name, name.iter().rposition(|&byte| byte == b'|'));
            let (id, argument) = registry
                .find_by_full_name(name)
                .zip(argument)
                .filter(|_| allowed)
                .ok_or(Fault::UnknownName)?;
            let row = &registry[id];
            match argument {
                _ if row.container.is_some() => return Err(Fault::FirstArgument),
                [] => return Err(Fault::Syntax),
                _ if !row.subcommand_ids().is_empty() => return Err(Fault::UnknownName),
                _ => self.first_arguments.push((id.index(), argument.into())),
            }
        }
        Ok(())
    }

    fn set_command(&mut self, id: usize, allowed: bool) {
        if self.exceptions.len() <= id {
            self.exceptions.resize(id + 1, false);
        }
        self.exceptions[id] = allowed != self.starts_from_all;
        self.first_arguments.retain(|(other, _)| *other != id);
    }

    fn add_keys(&mut self, pattern: &[u8], access: Access) {
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known)) => *known |= access,
            None => self.keys.push((pattern.into(), access)),
        }
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.starts_from_all
            && !self.exceptions.contains(&true)
            && self.has_all_keys()
            && self.has_all_channels
            && self.has_all_databases()
    }

    pub(super) fn has_all_databases(&self) -> bool {
        self.databases == AllowedDatabases::All
    }

    pub fn database_rule(&self) -> String {
        self.databases.rule()
    }

    pub(super) fn has_all_keys(&self) -> bool {
        let is_all = |(pattern, access): &(Vec<u8>, Access)| pattern == b"*" && access.is_all();
        self.has_all_keys || self.keys.iter().any(is_all)
    }

    pub(super) fn reads_any_key(&self) -> bool {
        self.has_all_keys
            || self
                .keys
                .iter()
                .any(|(pattern, access)| pattern == b"*" && access.contains(Access::READ))
    }

    pub(super) fn check(&self, need: &Need) -> Result<(), (Reason, usize)> {
        if need.all_databases && !self.has_all_databases() {
            return Err((Reason::Database, 0));
        }
        let mut databases = need.databases.iter();
        if let Some(&(index, _)) = databases.find(|&&(_, db)| !self.databases.contains(db)) {
            return Err((Reason::Database, index));
        }
        if need
            .command
            .is_some_and(|id| !self.allows_command(id, need.words.get(1).copied()))
        {
            return Err((Reason::Command, 0));
        }
        if let Some((index, _)) = need
            .keys
            .iter()
            .find(|&&(index, access)| !self.allows_key(need.words[index], access))
        {
            return Err((Reason::Key, *index));
        }
        let mut channels = need.channels.clone();
        let refused = channels
            .find(|&index| !self.allows_channel(need.words[index], need.channels_are_patterns));
        refused.map_or(Ok(()), |index| Err((Reason::Channel, index)))
    }

    fn allows_command(&self, id: usize, first: Option<&[u8]>) -> bool {
        let is_first =
            |argument: &[u8]| first.is_some_and(|first| first.eq_ignore_ascii_case(argument));
        let is_exception = self.exceptions.get(id) == Some(&true);
        self.starts_from_all != is_exception
            || self
                .first_arguments
                .iter()
                .any(|(other, argument)| *other == id && is_first(argument))
    }

    /// The globs of the keys that may be used in this way.
    pub(super) fn key_globs(&self, wanted: Access) -> impl Iterator<Item = Vec<u8>> {
        let listed = self
            .keys
            .iter()
            .filter(move |(_, access)| access.contains(wanted));
        let all = self.has_all_keys.then(|| b"*".to_vec());
        all.into_iter().chain(listed.map(|(glob, _)| glob.clone()))
    }

    pub(super) fn allows_key(&self, key: &[u8], wanted: Access) -> bool {
        self.has_all_keys
            || self
                .keys
                .iter()
                .any(|(pattern, access)| access.contains(wanted) && glob_match(pattern, key))
    }

    /// A channel must match one of the selector's patterns. A PSUBSCRIBE pattern must equal one.
    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.has_all_channels
            || self.channels.iter().any(|pattern| {
                if is_pattern {
                    pattern == name
                } else {
                    glob_match(pattern, name)
                }
            })
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_from_all {
            b"+@all"
        } else {
            b"-@all"
        };
        iter::once(start.into())
            .chain(self.command_rules.iter().cloned())
            .collect()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, access): &(Vec<u8>, Access)| {
            let prefix = match *access {
                Access::READ => "%R~",
                Access::WRITE => "%W~",
                _ => "~",
            };
            [prefix.as_bytes(), pattern].concat()
        };
        // `%R~*` and `%W~*` together read as `~*`, after which no other pattern would load.
        if self.has_all_keys() {
            return vec![b"~*".into()];
        }
        self.keys.iter().map(rule).collect()
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        if self.has_all_channels {
            return vec![b"&*".into()];
        }
        let rule = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        self.channels.iter().map(rule).collect()
    }

    /// The rules that recreate this selector, whatever `acl-pubsub-default` is when they are read.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules = self.key_rules();
        if !self.has_all_channels {
            rules.push(b"resetchannels".into());
        }
        rules.extend(self.channel_rules());
        // Redis knows no rule about databases, and must be able to read the files that need none.
        if !self.has_all_databases() {
            rules.push(self.database_rule().into());
        }
        rules.extend(self.command_rules());
        rules
    }
}

/// Parses the `RW` of a rule such as `%RW~pattern`.
fn parse_access(letters: &[u8]) -> Result<Access, Fault> {
    let mut access = Access::empty();
    for letter in letters {
        match letter.to_ascii_uppercase() {
            b'R' => access |= Access::READ,
            b'W' => access |= Access::WRITE,
            _ => return Err(Fault::Syntax),
        }
    }
    if access.is_empty() {
        return Err(Fault::Syntax);
    }
    Ok(access)
}

/// Splits `text` around the byte at `separator`. Without a separator there is no second part.
fn split_at(text: &[u8], separator: Option<usize>) -> (&[u8], Option<&[u8]>) {
    separator.map_or((text, None), |at| (&text[..at], Some(&text[at + 1..])))
}
