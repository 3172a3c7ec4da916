//! Reads a snapshot an item at a time.

use std::io::Read;

use super::format::{VALKEY, Version, opcode};
use super::input::{Checked, Damage, Fault, Input, Observer};
use super::module;
use super::read_value::ValueReader;
use crate::config::Config;
use crate::keyspace::values::ModuleType;
use crate::keyspace::{Aux, Entry, Usage};

/// About the fewest bytes that a key with its value takes in a file, which bounds the size hints.
const SMALLEST_KEY_BYTES: u64 = 4;

/// One thing that a snapshot holds.
pub enum Item {
    /// An auxiliary field's name and value, such as the writer's version.
    Aux(Vec<u8>, Vec<u8>),
    /// A module's auxiliary data, which belongs to no key.
    ModuleAux(Box<Aux>),
    /// The source of a library of functions.
    Library(Vec<u8>),
    /// The keys that follow belong to this database.
    Select(usize),
    /// About this many keys follow in the selected database.
    Keys(usize),
    /// A key, with its idle time or frequency if that was saved. It may be an empty collection.
    Entry(Entry, Option<Usage>),
}

/// Whether a file that starts with these bytes is a snapshot, and not commands.
pub fn is_snapshot(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

/// Reads and checks a snapshot.
pub struct Reader<'a> {
    values: ValueReader<'a>,
    version: Version,
    verifies: bool,
    key: Vec<u8>,
    /// How many more keys the size hints may announce. The file's length bounds all of them
    /// together, so that forged hints cannot make the loader reserve huge tables.
    unannounced_keys: u64,
}

impl<'a> Reader<'a> {
    /// Reads the header of a snapshot, from a `source` of `len` bytes. Values get the encodings
    /// that the limits in `config` call for.
    pub fn new(
        source: impl Read + 'a,
        len: u64,
        config: &'a Config,
        module_types: &'a [ModuleType],
    ) -> Result<Self, Fault> {
        let mut input = Input::new(source, len);
        let unannounced_keys = input.vouched_for() as u64 / SMALLEST_KEY_BYTES;
        let version = read_version(&mut input).map_err(|damage| Fault { offset: 0, damage })?;
        let values = ValueReader::new(input, version.read_as, config, module_types);
        let verifies = config.persistence.rdbchecksum;
        Ok(Self {
            values,
            version,
            verifies,
            key: Vec::new(),
            unannounced_keys,
        })
    }

    /// Has `observer` called as the reading goes on, even in the middle of a big value.
    pub fn observed_by(mut self, observer: Observer<'a>) -> Self {
        self.values.input.observer = Some(observer);
        self
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn offset(&self) -> u64 {
        self.values.input.offset()
    }

    /// The bytes that follow the snapshot, such as the commands after an AOF's RDB preamble.
    pub fn into_rest(self) -> impl Read + 'a {
        self.values.input.into_rest()
    }

    /// Reads the next item, or gives `None` at the end once the checksum has been verified. Until
    /// then, any item may turn out to be corrupt.
    #[inline]
    pub fn next_item(&mut self) -> Result<Option<Item>, Fault> {
        self.item().map_err(|damage| Fault {
            offset: self.offset(),
            damage: match damage {
                Damage::Kind(kind) if !self.version.is_known() => {
                    Damage::NewKind(kind, self.version.stated)
                }
                other => other,
            },
        })
    }

    #[inline]
    fn item(&mut self) -> Checked<Option<Item>> {
        let mut deadline = None;
        let mut usage = None;
        loop {
            let input = &mut self.values.input;
            match input.byte()? {
                kind @ ..opcode::TEMPLATE => {
                    let key = input.string(&mut self.key)?;
                    return Ok(Some(Item::Entry(
                        self.values.read(kind, key, deadline)?,
                        usage,
                    )));
                }
                opcode::DEADLINE_MILLIS => deadline = Some(input.millis()?).filter(|&at| at != -1),
                opcode::DEADLINE_SECONDS => {
                    deadline = Some(1000 * i64::from(i32::from_le_bytes(input.array()?)))
                }
                opcode::IDLE => usage = Some(Usage::IdleSeconds(input.length()?)),
                opcode::FREQUENCY => usage = Some(Usage::Frequency(input.byte()?)),
                opcode::SLOT_INFO => {
                    // Skip a slot's number, and its counts of keys and of deadlines.
                    for _ in 0..3 {
                        input.length()?;
                    }
                }
                opcode::SLOT_IMPORT if self.version.read_as == VALKEY => {
                    // Skip a slot migration's name, and both ends of each of its ranges.
                    input.string(&mut self.key)?;
                    for _ in 0..2 * input.count()? {
                        input.length()?;
                    }
                }
                opcode::TEMPLATE if self.version.read_as == VALKEY => {
                    return Err(Damage::Kind(opcode::TEMPLATE));
                }
                opcode::TEMPLATE => self.values.templates.read_definition(input)?,
                opcode::KEY_METADATA => module::skip_key_metadata(input)?,
                opcode::AUX => {
                    let (name, value) = (input.owned_string()?, input.owned_string()?);
                    if name != module::AUX_OF_DATABASE {
                        return Ok(Some(Item::Aux(name, value)));
                    }
                    let mut inner = Input::new(&value[..], value.len() as u64);
                    let db = inner.length()?.try_into().unwrap_or(usize::MAX);
                    return Ok(Some(Item::ModuleAux(
                        module::read_aux(&mut inner, db)?.into(),
                    )));
                }
                opcode::LIBRARY => return Ok(Some(Item::Library(input.owned_string()?))),
                opcode::SELECT => {
                    return Ok(Some(Item::Select(
                        input.length()?.try_into().unwrap_or(usize::MAX),
                    )));
                }
                opcode::SIZES => {
                    let keys = input.length()?.min(self.unannounced_keys);
                    let _with_deadlines = input.length()?;
                    self.unannounced_keys -= keys;
                    return Ok(Some(Item::Keys(keys as usize)));
                }
                opcode::MODULE_AUX => {
                    return Ok(Some(Item::ModuleAux(module::read_aux(input, 0)?.into())));
                }
                opcode::FUNCTION_EARLY => {
                    return Err(Damage::Format(
                        "it has functions from a release candidate of Redis 7.0",
                    ));
                }
                opcode::END => return self.verify().map(|()| None),
            }
        }
    }

    fn verify(&mut self) -> Checked<()> {
        const FIRST_WITH_CHECKSUM: u16 = 5;
        if self.version.read_as < FIRST_WITH_CHECKSUM {
            return Ok(());
        }
        let found = self.values.input.sum();
        let stated = u64::from_le_bytes(self.values.input.array()?);
        // A writer with checksums off states zero.
        if self.verifies && stated != 0 && stated != found {
            Err(Damage::Checksum { stated, found })
        } else {
            Ok(())
        }
    }
}

fn read_version(input: &mut Input) -> Checked<Version> {
    let header: [u8; 9] = input.array()?;
    let digits = header
        .strip_prefix(b"REDIS")
        .or(header.strip_prefix(b"VALKEY"))
        .ok_or(Damage::Signature)?;
    let version = str::from_utf8(digits)
        .ok()
        .and_then(|digits| digits.parse().ok())
        .ok_or(Damage::Signature)?;
    match version {
        0 => Err(Damage::Version(version)),
        _ => Ok(Version::new(version, header.starts_with(b"VALKEY"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_size_hints_together_are_bounded_by_the_file() {
        let file = [
            b"REDIS0004",
            &b"\xfb\x80\xff\xff\xff\xff\x00".repeat(100)[..],
            b"\xff",
        ]
        .concat();
        let config = Config::default();
        let mut announced = 0;
        let mut reader = Reader::new(&file[..], file.len() as u64, &config, &[]).unwrap();
        while let Some(Item::Keys(count)) = reader.next_item().unwrap() {
            announced += count;
        }
        assert_eq!(announced, file.len() / 4);
    }
}
