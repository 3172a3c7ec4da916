//! One set of permissions: commands, keys and channels.

use std::iter;

use super::{Fault, Grammar, Reason, is_one_word};
use crate::command::Registry;
use crate::text::glob_match;

bitflags::bitflags! {
    /// What is done to a key. Asking only whether it exists, or how big it is, takes either permission.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Access: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

/// What a request needs permission for. Keys and channels are indexes of its words.
pub struct Need<'a> {
    pub words: &'a [&'a [u8]],
    /// `None` for a command that anyone may run.
    pub command: Option<usize>,
    pub keys: &'a [(usize, Access)],
    pub channels: std::ops::Range<usize>,
    pub channels_are_patterns: bool,
}

#[derive(Clone, Default)]
pub struct Selector {
    /// Whether the command rules start from `+@all`.
    starts_from_all: bool,
    /// By command: whether it differs from that start.
    exceptions: Vec<bool>,
    /// Commands that are allowed with one first argument, such as `select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// The rules since that start, in lower case, without those that a later one undoes.
    command_rules: Vec<Vec<u8>>,
    has_all_keys: bool,
    keys: Vec<(Vec<u8>, Access)>,
    has_all_channels: bool,
    channels: Vec<Vec<u8>>,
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
            (_, b"allkeys" | b"~*") => (self.has_all_keys, self.keys) = (true, Vec::new()),
            (_, b"resetkeys") => (self.has_all_keys, self.keys) = (false, Vec::new()),
            (_, b"allchannels" | b"&*") => {
                (self.has_all_channels, self.channels) = (true, Vec::new())
            }
            (_, b"resetchannels") => (self.has_all_channels, self.channels) = (false, Vec::new()),
            (_, b"allcommands" | b"+@all") => self.restart_commands(true),
            (_, b"nocommands" | b"-@all") => self.restart_commands(false),
            ([b'~' | b'%', ..], _) if self.has_all_keys => return Err(Fault::AfterAllKeys),
            ([b'~', pattern @ ..], _) => self.add_keys(pattern, Access::all()),
            ([b'%', rest @ ..], _) => {
                let (letters, pattern) = split_at(rest, rest.iter().position(|&byte| byte == b'~'));
                let access = letters
                    .iter()
                    .map(|letter| match letter.to_ascii_uppercase() {
                        b'R' => Some(Access::READ),
                        b'W' => Some(Access::WRITE),
                        _ => None,
                    });
                let access = access
                    .collect::<Option<Access>>()
                    .filter(|access| !access.is_empty());
                self.add_keys(pattern.unwrap_or_default(), access.ok_or(Fault::Syntax)?);
            }
            ([b'&', ..], _) if self.has_all_channels => return Err(Fault::AfterAllChannels),
            ([b'&', pattern @ ..], _) if self.channels.iter().any(|known| known == pattern) => {}
            ([b'&', pattern @ ..], _) => self.channels.push(pattern.into()),
            (_, [sign @ (b'+' | b'-'), name @ ..]) => {
                self.switch_named(name, *sign == b'+', registry)?;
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

    fn restart_commands(&mut self, from_all: bool) {
        self.starts_from_all = from_all;
        (self.exceptions, self.first_arguments, self.command_rules) = Default::default();
    }

    fn switch_named(
        &mut self,
        name: &[u8],
        allowed: bool,
        registry: &Registry,
    ) -> Result<(), Fault> {
        if let Some(category) = name.strip_prefix(b"@") {
            let ids = registry.in_category(category).ok_or(Fault::UnknownName)?;
            ids.into_iter().for_each(|id| self.switch(id, allowed));
        } else if let Some(id) = registry.find_by_full_name(name) {
            for index in iter::once(id.index()).chain(registry[id].subcommand_ids()) {
                self.switch(index, allowed);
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

    fn switch(&mut self, id: usize, allowed: bool) {
        self.exceptions
            .resize(self.exceptions.len().max(id + 1), false);
        self.exceptions[id] = allowed != self.starts_from_all;
        self.first_arguments.retain(|(other, _)| *other != id);
    }

    fn add_keys(&mut self, pattern: &[u8], access: Access) {
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known)) => *known |= access,
            None => self.keys.push((pattern.into(), access)),
        }
        // Written out, this is `~*`, which no other pattern may follow.
        if self.keys.contains(&(b"*".into(), Access::all())) {
            self.has_all_keys = true;
            self.keys = Vec::new();
        }
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.starts_from_all
            && !self.exceptions.contains(&true)
            && self.has_all_keys
            && self.has_all_channels
    }

    pub(super) fn has_all_keys(&self) -> bool {
        self.has_all_keys
    }

    pub(super) fn reads_any_key(&self) -> bool {
        self.has_all_keys
            || self
                .keys
                .iter()
                .any(|(pattern, access)| pattern == b"*" && access.contains(Access::READ))
    }

    pub(super) fn check(&self, need: &Need) -> Result<(), (Reason, usize)> {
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
        self.starts_from_all != (self.exceptions.get(id) == Some(&true))
            || self
                .first_arguments
                .iter()
                .any(|(other, argument)| *other == id && is_first(argument))
    }

    fn allows_key(&self, key: &[u8], wanted: Access) -> bool {
        self.has_all_keys
            || self
                .keys
                .iter()
                .any(|(pattern, access)| access.contains(wanted) && glob_match(pattern, key))
    }

    /// A pattern may be subscribed to only if a rule has that very pattern.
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
        self.has_all_keys
            .then(|| b"~*".into())
            .into_iter()
            .chain(self.keys.iter().map(rule))
            .collect()
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let rules = self
            .channels
            .iter()
            .map(|pattern| [b"&", &pattern[..]].concat());
        self.has_all_channels
            .then(|| b"&*".into())
            .into_iter()
            .chain(rules)
            .collect()
    }

    /// All of them, meaning the same whatever `acl-pubsub-default` is.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = Vec::from_iter((!self.has_all_channels).then(|| b"resetchannels".into()));
        [
            self.key_rules(),
            reset,
            self.channel_rules(),
            self.command_rules(),
        ]
        .concat()
    }
}

/// What is before a separator, and after it if there is one.
fn split_at(text: &[u8], separator: Option<usize>) -> (&[u8], Option<&[u8]>) {
    separator.map_or((text, None), |at| (&text[..at], Some(&text[at + 1..])))
}
