//! The payloads of DUMP and RESTORE, which are `type | value | version | checksum`, and those of
//! FUNCTION DUMP and FUNCTION RESTORE, which end with the same footer.

use super::format::{checksum, is_known, opcode};
use super::input::Input;
use super::output::Output;
use super::read_value::ValueReader;
use super::write_value;
use super::writer::{WriteError, kind_of};
use crate::config::{Config, Persistence};
use crate::keyspace::Entry;
use crate::keyspace::values::ModuleType;

/// Why RESTORE refused a payload.
#[derive(Debug, thiserror::Error)]
pub enum BadPayload {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Value,
}

/// Makes the payload that DUMP gives for `entry`.
pub fn dump(entry: &Entry, settings: &Persistence) -> Result<Vec<u8>, WriteError> {
    let mut payload = Vec::new();
    let mut out = Output::new(&mut payload, settings);
    let kind = kind_of(entry, out.version)?;
    out.byte(kind);
    write_value::write(&mut out, entry, kind);
    out.bytes(&out.version.to_le_bytes());
    out.finish(true)?;
    Ok(payload)
}

/// Checks a payload's version and checksum. Returns the bytes before that footer, and the version.
fn open(payload: &[u8]) -> Result<(&[u8], u16), BadPayload> {
    let (summed, stated) = payload.split_last_chunk().ok_or(BadPayload::Footer)?;
    let (body, version) = summed.split_last_chunk().ok_or(BadPayload::Footer)?;
    let version = u16::from_le_bytes(*version);
    let mut digest = checksum();
    digest.update(summed);
    if !is_known(version) || digest.finalize() != u64::from_le_bytes(*stated) {
        return Err(BadPayload::Footer);
    }
    Ok((body, version))
}

/// Makes the payload that FUNCTION DUMP gives for the libraries with these sources.
pub fn dump_libraries(sources: &[&[u8]], settings: &Persistence) -> Result<Vec<u8>, WriteError> {
    let mut payload = Vec::new();
    let mut out = Output::new(&mut payload, settings);
    for source in sources {
        out.byte(opcode::LIBRARY);
        out.string(source);
    }
    out.bytes(&out.version.to_le_bytes());
    out.finish(true)?;
    Ok(payload)
}

/// Reads the libraries' sources from a payload of FUNCTION DUMP. Returns `None` if it is invalid.
pub fn restore_libraries(payload: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (body, _) = open(payload).ok()?;
    let mut input = Input::new(body, body.len() as u64);
    let mut sources = Vec::new();
    while input.remaining() > 0 {
        if input.byte().ok()? != opcode::LIBRARY {
            return None;
        }
        sources.push(input.owned_string().ok()?);
    }
    Some(sources)
}

/// Reads a payload of DUMP into an entry for `key`. An empty collection is refused.
pub fn restore(
    key: &[u8],
    payload: &[u8],
    config: &Config,
    module_types: &[ModuleType],
) -> Result<Entry, BadPayload> {
    let (body, version) = open(payload)?;
    let (&kind, value) = body.split_first().ok_or(BadPayload::Value)?;
    let input = Input::new(value, value.len() as u64);
    let mut reader = ValueReader::new(input, version, config, module_types);
    match reader.read(kind, key, None) {
        Ok(entry) if !entry.is_empty_collection() => Ok(entry),
        _ => Err(BadPayload::Value),
    }
}

/// Whether a DUMP payload is undamaged, whether or not this server can read its value.
pub fn has_right_checksum(payload: &[u8]) -> bool {
    payload.split_last_chunk().is_some_and(|(body, &stated)| {
        let mut digest = checksum();
        digest.update(body);
        digest.finalize() == u64::from_le_bytes(stated)
    })
}
