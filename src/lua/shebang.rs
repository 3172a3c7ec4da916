//! The first line of a script or library, such as `#!lua flags=no-writes`.

use bitflags::bitflags;

use super::{Refusal, refusal};
use crate::text::split_args;

bitflags! {
    /// What a script declares about itself.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const FLAG_NAMES: [&str; 5] = [
    "no-writes",
    "allow-oom",
    "allow-stale",
    "no-cluster",
    "allow-cross-slot-keys",
];

impl ScriptFlags {
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        FLAG_NAMES
            .iter()
            .position(|known| known.as_bytes() == name)
            .map(|bit| Self::from_bits_retain(1 << bit))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.iter()
            .map(|flag| FLAG_NAMES[flag.bits().trailing_zeros() as usize])
    }
}

/// Splits off the first line. The rest starts with that line's newline, so that line numbers in
/// errors stay right.
fn split_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}

/// Splits a script into the flags of its shebang, if it has one, and its code.
pub fn declared_flags(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), Refusal> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = split_line(source).ok_or("ERR Invalid script shebang")?;
    let words = split_args(line).unwrap_or_default();
    let (engine, options) = words
        .split_first()
        .ok_or("ERR Invalid engine in script shebang")?;
    if engine != b"#!lua" {
        return Err(refusal(&[
            b"ERR Unexpected engine in script shebang: ",
            engine,
        ]));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let names = option
            .strip_prefix(b"flags=")
            .ok_or_else(|| refusal(&[b"ERR Unknown lua shebang option: ", option]))?;
        for name in names
            .split(|&byte| byte == b',')
            .filter(|_| !names.is_empty())
        {
            flags |= ScriptFlags::named(name)
                .ok_or_else(|| refusal(&[b"ERR Unexpected flag in script shebang: ", name]))?;
        }
    }
    Ok((Some(flags), code))
}

fn name_in(option: &[u8]) -> Option<&[u8]> {
    option
        .split_at_checked("name=".len())
        .filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
        .map(|(_, name)| name)
}

/// Splits a library's source into the name that its shebang declares, and its code.
pub fn library_header(source: &[u8]) -> Result<(Vec<u8>, &[u8]), Refusal> {
    const INVALID: &str = "ERR Invalid library metadata";
    if !source.starts_with(b"#!") {
        return Err("ERR Missing library metadata".into());
    }
    let (line, code) = split_line(source).ok_or(INVALID)?;
    let words = split_args(line).unwrap_or_default();
    let mut name = None;
    let (engine, options) = words.split_first().ok_or(INVALID)?;
    for option in options {
        let given = name_in(option)
            .ok_or_else(|| refusal(&[b"ERR Invalid metadata value given: ", option]))?;
        if name.replace(given).is_some() {
            return Err(
                "ERR Invalid metadata value, name argument was given multiple times".into(),
            );
        }
    }
    let name = name.ok_or("ERR Library name was not given")?;
    check_name(name)?;
    if !engine.eq_ignore_ascii_case(b"#!lua") {
        return Err(refusal(&[
            b"ERR Engine '",
            &engine["#!".len()..],
            b"' not found",
        ]));
    }
    Ok((name.to_vec(), code))
}

/// The key under which a library is stored even if its shebang is invalid: the declared name if
/// there is one, and otherwise the whole source.
pub fn library_key(source: &[u8]) -> Vec<u8> {
    let words = split_args(split_line(source).map_or(source, |(line, _)| line)).unwrap_or_default();
    words
        .iter()
        .find_map(|word| name_in(word))
        .unwrap_or(source)
        .to_vec()
}

/// Checks the name of a library or a function. The error speaks of libraries in both cases, as
/// Redis's does.
pub fn check_name(name: &[u8]) -> Result<(), &'static str> {
    if name.is_empty()
        || !name
            .iter()
            .all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
    {
        return Err(
            "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one \
                    character long",
        );
    }
    Ok(())
}
