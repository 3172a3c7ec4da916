//! Function libraries and index definitions, which belong to no key.
//!
//! Each is replicated whole, as a string would be, so of two changes to one the later wins. A change is
//! found by listing all of them before and after a command, and is applied by making the server's list
//! agree with the ledger's.

use std::collections::BTreeMap;

use super::codec::{Blob, Codec, Name, codec};
use super::crdt::Part;
use super::ledger::{AUX_TYPE, DEFINITIONS, Ledger};
use crate::lua::Setup;
use crate::resp::Word;
use crate::store::Store;

/// Each definition's encoded [`Subject`], with its source or the encoded commands that make it.
pub type Definitions = BTreeMap<Name, Blob>;

/// The words of a command.
pub type Words = Vec<Name>;

/// What a definition is of. All but libraries belong to a database.
enum Subject {
    Library(Name),
    /// An index with its synonyms.
    Index(usize, Name),
    Alias(usize, Name),
    /// A word of a dictionary.
    Word(usize, Name, Name),
}
codec!(enum Subject {
    0 => Library(name),
    1 => Index(db, name),
    2 => Alias(db, name),
    3 => Word(db, dictionary, word),
});

impl Subject {
    /// What one of the commands that rebuild the search module's data is about.
    fn of(db: usize, command: &[Name]) -> Option<Self> {
        let [verb, name, rest @ ..] = command else {
            return None;
        };
        Some(match (&**verb, rest) {
            (b"FT._CREATEIFNX" | b"FT.SYNUPDATE", _) => Self::Index(db, name.clone()),
            (b"FT.ALIASUPDATE", _) => Self::Alias(db, name.clone()),
            (b"FT.DICTADD", [word]) => Self::Word(db, name.clone(), word.clone()),
            _ => return None,
        })
    }

    /// The database and the command that remove it. A library is removed without a command.
    fn removal(&self) -> Option<(usize, Words)> {
        let words = |words: &[&[u8]]| words.iter().map(|&word| word.into()).collect();
        Some(match self {
            Self::Library(_) => return None,
            Self::Index(db, name) => (*db, words(&[b"FT._DROPINDEXIFX", name])),
            Self::Alias(db, name) => (*db, words(&[b"FT._ALIASDELIFX", name])),
            Self::Word(db, name, word) => (*db, words(&[b"FT.DICTDEL", name, word])),
        })
    }
}

fn bytes_of(word: &dyn Word) -> Name {
    let mut bulk = Vec::new();
    word.write_bulk(&mut bulk);
    let start = memchr::memchr(b'\n', &bulk).expect("a bulk string has a header") + 1;
    bulk[start..bulk.len() - "\r\n".len()].into()
}

/// The definitions that the server has.
pub fn list(store: &Store) -> Definitions {
    let mut commands = BTreeMap::<Name, Vec<Words>>::new();
    let types = store.keyspace.aux_types().iter();
    for aux_type in types.filter(|it| it.name.as_str() != AUX_TYPE.name.as_str()) {
        for (db, state) in store.keyspace.module_states().enumerate() {
            (aux_type.rewrite)(state, &mut |words| {
                let mut command: Words = words.iter().copied().map(bytes_of).collect();
                // In a file, synonyms come ahead of the keys. Here the keys are there, and need a scan.
                if *command[0] == *b"FT.SYNUPDATE" {
                    command.remove(3);
                }
                if let Some(subject) = Subject::of(db, &command) {
                    let key = subject.encode().into();
                    commands.entry(key).or_default().push(command);
                }
            });
        }
    }
    let of_search = commands.into_iter().map(|(key, mut commands)| {
        // An index is created first. Its synonyms follow in no order of their own.
        commands[1..].sort();
        (key, commands.encode().into())
    });
    let libraries = store.libraries.iter().map(|(name, library)| {
        let key = Subject::Library(name[..].into()).encode();
        (key.into(), Blob::from_slice(&library.source))
    });
    of_search.chain(libraries).collect()
}

/// The keys that differ between two lists, each with its value in the second.
fn differences<'a>(
    old: &'a Definitions,
    new: &'a Definitions,
) -> impl Iterator<Item = (&'a Name, Option<&'a Blob>)> {
    let gone = old.keys().filter(|&key| !new.contains_key(key));
    let changed = new.iter().filter(|&(key, new)| old.get(key) != Some(new));
    (gone.map(|key| (key, None))).chain(changed.map(|(key, value)| (key, Some(value))))
}

/// Records a local change of the definitions from `old` to `new`.
pub fn record(ledger: &mut Ledger, old: &Definitions, new: &Definitions, micros: u64) {
    for (key, value) in differences(old, new) {
        ledger.write((DEFINITIONS, key), false, micros, |draft| {
            draft.set(Part::Text, true, value.cloned());
        });
    }
}

/// Gives the server the libraries that are `wanted`. Returns the commands that do the same for the other
/// definitions, each after its database. Replacing an index drops its aliases, so a second call may find
/// more to do.
pub fn restore(wanted: &Definitions, store: &mut Store, setup: Setup) -> Vec<(usize, Words)> {
    let mut commands = Vec::new();
    let mut sources = Vec::new();
    for (key, value) in differences(&list(store), wanted) {
        let Ok(subject) = Subject::decode(key) else {
            continue;
        };
        if let Subject::Library(name) = &subject {
            store.libraries.remove(name);
            sources.extend(value.map(|source| source.to_vec()));
        }
        let databases = store.keyspace.database_count();
        if let Some((db, removal)) = subject.removal().filter(|(db, _)| *db < databases) {
            commands.push((db, removal));
            // A peer gets to run only the commands that make this definition.
            let is_about =
                |words: &Words| Subject::of(db, words).is_some_and(|it| it.encode() == **key);
            let makers = value.and_then(|value| Vec::<Words>::decode(value).ok());
            commands.extend(
                makers
                    .into_iter()
                    .flatten()
                    .filter(is_about)
                    .map(|it| (db, it)),
            );
        }
    }
    if !sources.is_empty() {
        store.libraries.adopt(sources, setup);
    }
    commands
}
