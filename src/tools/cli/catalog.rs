//! The command documentation behind the console's help, hints and completion. It comes from the
//! server's COMMAND DOCS, or from our own command table if the server gives none.

use std::collections::{BTreeMap, BTreeSet};

use super::client::Client;
use super::format::printable;
use super::own_docs::own_docs;
use super::syntax::{Argument, Expected};
use super::{borrowed, keywords};
use crate::resp::Value;
use crate::text::split_args;

const OVERVIEW: &str = "\
help COMMAND       describes a command
help @GROUP        describes a group of commands
N COMMAND ...      runs a command N times
connect HOST PORT  moves to another server
clear              clears the screen
quit               leaves
Tab completes a word, and Ctrl-R searches the history.
";
const OWN_COMMANDS: [&str; 5] = ["clear", "connect", "exit", "help", "quit"];

/// The documentation of each command, keyed by its name in lower case, such as `get` or
/// `client list`.
pub struct Catalog(BTreeMap<String, Entry>);

struct Entry {
    arguments: Vec<Argument>,
    summary: String,
    since: String,
    group: String,
}

impl Catalog {
    pub fn of(client: &mut Client) -> Self {
        let docs = client
            .is_free()
            .then(|| client.ask(&["COMMAND", "DOCS"]).ok())
            .flatten();
        Self::new(
            docs.filter(|docs| !docs.items().is_empty())
                .or_else(own_docs),
        )
    }

    fn new(docs: Option<Value>) -> Self {
        let mut catalog = Self(BTreeMap::new());
        catalog.add_docs(&docs.unwrap_or(Value::Null));
        catalog
    }

    fn add_docs(&mut self, commands: &Value) {
        for (name, docs) in commands.pairs() {
            let [summary, since, group] =
                ["summary", "since", "group"].map(|name| printable(docs.field(name).bytes()));
            let entry = Entry {
                arguments: Argument::all_in(docs),
                summary,
                since,
                group,
            };
            self.0.insert(
                printable(name.bytes()).to_lowercase().replace('|', " "),
                entry,
            );
            self.add_docs(docs.field("subcommands"));
        }
    }

    fn groups(&self) -> Vec<String> {
        let groups: BTreeSet<_> = self
            .0
            .values()
            .map(|entry| format!("@{}", entry.group))
            .collect();
        groups.into_iter().collect()
    }

    pub fn help(&self, topic: &str) -> String {
        if topic.is_empty() {
            return format!("{OVERVIEW}Groups: {}\n", self.groups().join(" "));
        }
        let matching = self.0.iter().filter(|(name, entry)| {
            topic.strip_prefix('@') == Some(&entry.group)
                || *name == topic
                || name.starts_with(&format!("{topic} "))
        });
        let pages = matching.map(
            |(
                name,
                Entry {
                    arguments,
                    summary,
                    since,
                    group,
                },
            )| {
                let syntax = Expected::after(arguments, &[])
                    .map(|all| all.to_string())
                    .unwrap_or_default();
                let usage = format!("{} {syntax}", name.to_uppercase());
                format!(
                    "\n  {}\n  summary: {summary}\n  since: {since}\n  group: {group}\n",
                    usage.trim_end()
                )
            },
        );
        match pages.collect::<String>() {
            pages if pages.is_empty() => format!("No help for '{}'\n", printable(topic)),
            pages => pages + "\n",
        }
    }

    fn expected(&self, words: &[&str]) -> Option<Expected> {
        let named = |length| {
            Some((
                self.0.get(&words.get(..length)?.join(" "))?,
                &words[length..],
            ))
        };
        let (entry, typed) = named(2).or_else(|| named(1))?;
        Expected::after(&entry.arguments, typed)
    }

    /// Whether a key may follow these words, which are in lower case.
    pub fn takes_key(&self, words: &[&str]) -> bool {
        self.expected(words).is_some_and(|rest| rest.takes_key())
    }

    /// The names of the commands, with the console's own.
    pub fn commands(&self) -> impl Iterator<Item = &str> {
        let names = self.0.keys().map(String::as_str);
        names.filter(|name| !name.contains(' ')).chain(OWN_COMMANDS)
    }

    pub fn subcommands_of(&self, command: &str) -> impl Iterator<Item = &str> {
        let names = self.0.keys();
        names.filter_map(move |name| name.strip_prefix(command)?.strip_prefix(' '))
    }

    pub fn hint_after(&self, line: &str) -> Option<String> {
        let rest = self.expected(&borrowed(&command_in(line)?))?.to_string();
        (!rest.is_empty()).then(|| {
            if line.ends_with(' ') {
                rest
            } else {
                format!(" {rest}")
            }
        })
    }

    /// The words that may follow `before` and begin with `start`, in the case of `start`.
    pub fn completions(&self, before: &str, start: &str) -> Vec<String> {
        let Some(words) = command_in(before) else {
            return vec![];
        };
        let (mut candidates, words) = match &*borrowed(&words) {
            [] => (OWN_COMMANDS.map(str::to_owned).into(), String::new()),
            ["help"] => (self.groups(), String::new()),
            ["help", topic @ ..] => (vec![], topic.join(" ") + " "),
            words => (
                self.expected(words)
                    .map(|rest| rest.tokens())
                    .unwrap_or_default(),
                words.join(" ") + " ",
            ),
        };
        let names = self.0.keys().filter_map(|name| name.strip_prefix(&words));
        candidates.extend(names.filter(|name| !name.contains(' ')).map(str::to_owned));
        let in_case = if start.contains(char::is_lowercase) {
            str::to_lowercase
        } else {
            str::to_uppercase
        };
        let fitting = candidates
            .iter()
            .map(|word| in_case(word))
            .filter(|word| word.starts_with(&in_case(start)));
        fitting.collect::<BTreeSet<_>>().into_iter().collect()
    }
}

/// The line's words in lower case, without a leading repeat count.
pub fn command_in(line: &str) -> Option<Vec<String>> {
    let mut words = keywords(&split_args(line.as_bytes()).ok()?);
    if words
        .first()
        .is_some_and(|first| first.parse::<u64>().is_ok())
    {
        words.remove(0);
    }
    Some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_typed_leaves_the_hint() {
        let catalog = Catalog::new(own_docs());
        for (line, hint) in [
            ("get", Some(" key")),
            ("3 GET ", Some("key")),
            ("get a", None),
            ("get a b", None),
            ("expire nx ", Some("seconds [NX|XX|GT|LT]")),
            (
                "zrange k 0 1 withscores limit 0 ",
                Some("count [BYSCORE|BYLEX] [REV]"),
            ),
            (
                "zadd k ch 1 a 2 ",
                Some("member [score member [score member ...]]"),
            ),
            ("object encoding ", Some("key")),
        ] {
            assert_eq!(catalog.hint_after(line).as_deref(), hint, "{line}");
        }
    }

    #[test]
    fn the_places_of_keys_are_known() {
        let catalog = Catalog::new(own_docs());
        for (line, takes_key) in [
            ("get", true),
            ("get a", false),
            ("del a b", true),
            ("mset a", false),
            ("mset a 1", true),
            ("rename a", true),
            ("object encoding", true),
            ("echo", false),
        ] {
            let words: Vec<_> = line.split(' ').collect();
            assert_eq!(catalog.takes_key(&words), takes_key, "{line}");
        }
    }

    #[test]
    fn commands_subcommands_options_and_groups_are_completed() {
        let catalog = Catalog::new(own_docs());
        assert_eq!(catalog.completions("", "hgeta"), ["hgetall"]);
        assert_eq!(catalog.completions("client ", "SETN"), ["SETNAME"]);
        assert_eq!(catalog.completions("set k v ", "ex"), ["ex", "exat"]);
        assert_eq!(catalog.completions("help ", "@ha"), ["@hash"]);
    }
}
