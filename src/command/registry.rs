//! Numbers the rows of the command table, and finds a request's row.

use std::ops::{Index, Range};

use super::key_run::KeyRun;
use super::name::{Name, Spelling};
use super::{Categories, Command, Error, Family, Handler, Module, ModuleFamily, Spec};

/// The index has 2^11 places. That is several times the number of commands, so most look-ups end at
/// their first probe.
const INDEX_BITS: u32 = 11;

/// The number of a command or a subcommand in one server's [`Registry`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CommandId(u16);

impl CommandId {
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The module that a command belongs to, and its family within that module.
pub type InModule = (&'static Module, &'static ModuleFamily);

/// A command or a subcommand as the registry holds it, with what the request path needs worked out.
pub struct Row {
    pub command: &'static Spec,
    /// For a subcommand, the command that it belongs to.
    pub container: Option<&'static Spec>,
    pub group: &'static str,
    /// The module that the command belongs to, and its family there.
    pub module: Option<InModule>,
    subcommands: Range<u16>,
    /// The index of the first key, or `usize::MAX` if the command has no key at a fixed index.
    first_key: usize,
    further_keys: Option<KeyRun>,
    name: Name,
}

impl Row {
    fn new<S>(listing: &Listing<S>, container: Option<&'static Spec>) -> Self {
        let command = listing.spec;
        let mut runs = command.key_specs().map_while(KeyRun::of);
        let first = runs.next();
        let first_key = first.map_or(usize::MAX, |run| run.start);
        let further_keys = first
            .and_then(KeyRun::without_first)
            .or_else(|| runs.next());
        Self {
            command,
            container,
            group: listing.group,
            module: listing.module,
            subcommands: 0..0,
            first_key,
            further_keys,
            name: Name::new(command.name),
        }
    }

    /// The name that INFO and ACL rules use, such as `get` or `client|list`.
    pub fn full_name(&self) -> String {
        match self.container {
            Some(container) => format!("{}|{}", container.name, self.command.name),
            None => self.command.name.into(),
        }
    }

    /// The names of the command's ACL categories, without their `@`.
    pub fn categories(&self) -> Vec<String> {
        let mut names = self.command.categories.names();
        names.extend(self.module.map(|(_, family)| family.name.into()));
        names
    }

    pub fn subcommand_ids(&self) -> Range<usize> {
        self.subcommands.start.into()..self.subcommands.end.into()
    }

    #[inline]
    pub fn key_to_prefetch<'a>(&self, words: &[&'a [u8]]) -> Option<&'a [u8]> {
        words.get(self.first_key).copied()
    }

    /// The keys after the first, for a command such as MGET or RENAME.
    #[inline]
    pub fn further_keys_to_prefetch<'a>(
        &self,
        words: &[&'a [u8]],
    ) -> Option<impl Iterator<Item = &'a [u8]>> {
        self.further_keys.as_ref()?.keys_in(words)
    }

    /// The key and the member of its collection that the command looks up.
    #[inline]
    pub fn member_to_prefetch<'a>(&self, words: &[&'a [u8]]) -> Option<(&'a [u8], &'a [u8])> {
        let member = words.get(self.command.member)?;
        Some((self.key_to_prefetch(words)?, member))
    }
}

/// A command that is to be registered. Listings from several tables have one type, whatever
/// handlers those tables could hold.
pub struct Listing<S> {
    pub group: &'static str,
    pub spec: &'static Spec,
    module: Option<InModule>,
    handler: Handler<S>,
    pub subcommands: Vec<Listing<S>>,
}

impl<S> Listing<S> {
    /// Lists the commands of `families`. `adapt` turns their kind of server handler into `S`.
    pub fn all<T: Copy>(families: &[Family<T>], adapt: fn(T) -> S) -> Vec<Self> {
        let mut listings = Vec::new();
        for &(group, files) in families {
            let commands = files.iter().copied().flatten();
            listings.extend(commands.map(|command| Self::of(command, group, None, adapt)));
        }
        listings
    }

    pub fn of_module(module: &'static Module) -> Vec<Self> {
        let mut listings = Vec::new();
        for family in module.families {
            let place = Some((module, family));
            let list = |command| Self::of(command, family.name, place, |never| match never {});
            listings.extend(family.commands.iter().map(list));
        }
        listings
    }

    fn of<T: Copy>(
        command: &'static Command<T>,
        group: &'static str,
        module: Option<InModule>,
        adapt: fn(T) -> S,
    ) -> Self {
        let handler = match command.handler {
            Handler::Data(handler) => Handler::Data(handler),
            Handler::ForCaller(handler) => Handler::ForCaller(handler),
            Handler::Settings(handler) => Handler::Settings(handler),
            Handler::Server(handler) => Handler::Server(adapt(handler)),
            Handler::Help => Handler::Help,
            Handler::AtSite => Handler::AtSite,
        };
        let subcommands = command.subcommands.iter();
        Self {
            group,
            spec: &command.spec,
            module,
            handler,
            subcommands: subcommands
                .map(|it| Self::of(it, group, module, adapt))
                .collect(),
        }
    }
}

/// The commands that one server has, under the names that `rename-command` has left them.
pub struct Registry {
    /// The commands, and after them all the subcommands.
    rows: Vec<Row>,
    /// A hash table with linear probing, from a command's name to its row. It has no subcommands.
    index: Box<[Option<CommandId>; 1 << INDEX_BITS]>,
    /// The commands that `rename-command` has taken out of the index, each with its new name. An
    /// empty name means that the command is disabled.
    renamed: Vec<(CommandId, Vec<u8>)>,
}

impl Registry {
    /// Numbers the commands. Their handlers are returned apart, indexed by [`CommandId`], so that
    /// those who only consult the registry need not know `S`.
    pub fn new<S: Copy>(commands: &[Listing<S>]) -> (Self, Box<[Handler<S>]>) {
        let mut rows = Vec::new();
        let mut handlers = Vec::new();
        for command in commands {
            rows.push(Row::new(command, None));
            handlers.push(command.handler);
        }
        for (id, command) in commands.iter().enumerate() {
            let first = rows.len() as u16;
            for subcommand in &command.subcommands {
                rows.push(Row::new(subcommand, Some(command.spec)));
                handlers.push(subcommand.handler);
            }
            rows[id].subcommands = first..rows.len() as u16;
        }
        // Probing ends at an empty place, so the index must never fill.
        assert!(commands.len() < 1 << INDEX_BITS, "the index is too small");
        let mut registry = Self {
            rows,
            index: Box::new([None; 1 << INDEX_BITS]),
            renamed: Vec::new(),
        };
        registry.fill_index();
        (registry, handlers.into())
    }

    fn fill_index(&mut self) {
        self.index.fill(None);
        let commands = self.rows.iter().take_while(|row| row.container.is_none());
        for (row, id) in commands.zip((0..).map(CommandId)) {
            if self.renamed.iter().all(|(other, _)| *other != id) {
                let mut probe = Spelling::of(row.command.name.as_bytes()).hash(INDEX_BITS);
                while self.index[probe].is_some() {
                    probe = (probe + 1) % self.index.len();
                }
                self.index[probe] = Some(id);
            }
        }
    }

    /// Applies one `rename-command` line. An empty `new` name disables the command.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let find = |name| self.find(&[name]).or_else(|| self.find_renamed(name));
        let id = find(old).ok_or("No such command in rename-command")?;
        if find(new).is_some_and(|other| other != id) {
            return Err("Target command name already exists");
        }
        self.renamed.retain(|(other, _)| *other != id);
        self.renamed.push((id, new.into()));
        self.fill_index();
        Ok(())
    }

    /// Each renamed command's own name and its new one. A new name that is another command's own is
    /// left out, since in an AOF it would be read as that other command.
    pub fn unambiguous_renamings(&self) -> Vec<(&'static str, Vec<u8>)> {
        let is_unambiguous =
            |(id, new): &&(CommandId, Vec<u8>)| self.find_by_any_name(&[new]) == Some(*id);
        let renamings = self.renamed.iter().filter(is_unambiguous);
        renamings
            .map(|(id, new)| (self[*id].command.name, new.clone()))
            .collect()
    }

    fn find_renamed(&self, name: &[u8]) -> Option<CommandId> {
        self.renamed
            .iter()
            .find(|(_, new)| !new.is_empty() && new.eq_ignore_ascii_case(name))
            .map(|(id, _)| *id)
    }

    /// Resolves a request that [`find`](Self::find) has failed on, in case it uses a command's new
    /// name. Returns the row, and the request with the command's original name put back, since
    /// handlers know only that name.
    pub fn undo_renaming<'a>(&self, words: &[&'a [u8]]) -> Option<(CommandId, Vec<&'a [u8]>)> {
        let id = self.find_renamed(words.first()?)?;
        let original_name = self[id].command.name.as_bytes();
        let row = self.descend(id, words)?;
        Some((row, [&[original_name], &words[1..]].concat()))
    }

    /// The row for a request from the AOF or a master, which may use either name of a renamed
    /// command.
    #[inline]
    pub fn find_by_any_name(&self, words: &[&[u8]]) -> Option<CommandId> {
        self.find(words).or_else(|| {
            let name = words.first()?;
            let by_old_name = self
                .renamed
                .iter()
                .map(|(id, _)| *id)
                .find(|&id| self[id].name.matches(Spelling::of(name)));
            self.descend(by_old_name.or_else(|| self.find_renamed(name))?, words)
        })
    }

    /// Commands and subcommands, in the order of their ids.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// The top-level commands that `rename-command` has not disabled.
    pub fn commands(&self) -> impl Iterator<Item = &Row> {
        let is_disabled = |id| {
            self.renamed
                .iter()
                .any(|(other, name)| other.index() == id && name.is_empty())
        };
        let commands = self.rows.iter().take_while(|row| row.container.is_none());
        commands
            .enumerate()
            .filter(move |(id, _)| !is_disabled(*id))
            .map(|(_, row)| row)
    }

    pub fn subcommands(&self, row: &Row) -> &[Row] {
        &self.rows[row.subcommands.start.into()..row.subcommands.end.into()]
    }

    /// The row for a request. A container's name alone finds the container.
    #[inline(always)]
    pub fn find(&self, words: &[&[u8]]) -> Option<CommandId> {
        let name = Spelling::of(words.first()?);
        let mut probe = name.hash(INDEX_BITS);
        loop {
            let id = self.index[probe % self.index.len()]?;
            if self[id].name.matches(name) {
                return self.descend(id, words);
            }
            probe += 1;
        }
    }

    /// Goes from a container to the subcommand that the request names. Any other command stays as
    /// it is.
    #[inline]
    fn descend(&self, id: CommandId, words: &[&[u8]]) -> Option<CommandId> {
        match words.get(1) {
            Some(name) if !self[id].subcommands.is_empty() => self.find_subcommand(&self[id], name),
            _ => Some(id),
        }
    }

    #[inline(never)]
    fn find_subcommand(&self, container: &Row, name: &[u8]) -> Option<CommandId> {
        container
            .subcommands
            .clone()
            .map(CommandId)
            .find(|&id| self[id].name.matches(Spelling::of(name)))
    }

    /// The error for a request that names no command, or no subcommand of its container.
    pub fn unknown_command(&self, words: &[&[u8]]) -> Error {
        const QUOTED_BYTES: usize = 128;
        fn clipped(word: &[u8], len: usize) -> &[u8] {
            &word[..word.len().min(len)]
        }
        let name = words[0];
        if self.find(&[name]).is_some() {
            return Error::quoting(
                "ERR unknown subcommand '{}'. Try {} HELP.",
                &[clipped(words[1], QUOTED_BYTES), &name.to_ascii_uppercase()],
            );
        }
        if words.len() == 1 {
            return Error::quoting("ERR unknown command '{}'", &[clipped(name, QUOTED_BYTES)]);
        }
        let mut quoted = Vec::new();
        for argument in &words[1..] {
            let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else {
                break;
            };
            quoted.extend([b"'", clipped(argument, room), b"' "].concat());
        }
        Error::quoting(
            "ERR unknown command '{}', with args beginning with: {}",
            &[clipped(name, QUOTED_BYTES), &quoted],
        )
    }

    /// The modules that have commands here.
    pub fn modules(&self) -> Vec<&'static Module> {
        let places = self.commands().filter_map(|row| row.module);
        let mut modules: Vec<_> = places.map(|(module, _)| module).collect();
        modules.dedup_by_key(|module| module.name);
        modules
    }

    /// The names of all ACL categories, without their `@`.
    pub fn categories(&self) -> Vec<String> {
        let mut names = Categories::all().names();
        for module in self.modules() {
            names.extend(module.families.iter().map(|family| family.name.into()));
        }
        // A family may be listed in several parts.
        names.dedup();
        names
    }

    /// The indexes of the rows in an ACL category, or `None` if there is no such category.
    pub fn in_category(&self, name: &[u8]) -> Option<Vec<usize>> {
        let name = str::from_utf8(name).ok()?;
        let own = Categories::from_name(&name.to_uppercase());
        let is_member = |row: &Row| match own {
            Some(category) => row.command.categories.contains(category),
            None => row
                .module
                .is_some_and(|(_, family)| family.name.eq_ignore_ascii_case(name)),
        };
        let members: Vec<_> = (0..self.rows.len())
            .filter(|&index| is_member(&self.rows[index]))
            .collect();
        (own.is_some() || !members.is_empty()).then_some(members)
    }

    /// The row for a name such as `get` or `client|list`.
    pub fn find_by_full_name(&self, name: &[u8]) -> Option<CommandId> {
        let words: Vec<_> = name.splitn(2, |&byte| byte == b'|').collect();
        let id = self.find_by_any_name(&words)?;
        (self[id].container.is_some() == (words.len() == 2)).then_some(id)
    }
}

impl Index<CommandId> for Registry {
    type Output = Row;

    #[inline]
    fn index(&self, id: CommandId) -> &Row {
        &self.rows[id.index()]
    }
}
