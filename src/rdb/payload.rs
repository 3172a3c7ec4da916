//! The payloads of DUMP and RESTORE, which are `type | value | version | checksum`, and those of
//! FUNCTION DUMP and FUNCTION RESTORE, which end with the same footer.

use super::format::{FIELD_DEADLINES, VALKEY, Version, checksum, opcode};
use super::input::{Checked, Input};
use super::output::{Output, USUAL_PAYLOAD_BYTES};
use super::read_value::ValueReader;
use super::writer::{WriteError, kind_of};
use super::{module, write_value};
use crate::config::{Config, Persistence};
use crate::keyspace::values::ModuleType;
use crate::keyspace::{Entry, Payloads};

/// Why RESTORE refused a payload.
#[derive(Debug, thiserror::Error)]
pub enum BadPayload {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Value,
}

/// How the keyspace stores cold values of the types that it has no format of its own for.
pub const PAYLOADS: Payloads = Payloads {
    dump: |entry, config| dump(entry, &config.persistence).ok(),
    restore: |key, payload, config, types| restore(key, payload, true, config, types).ok(),
};

/// Makes the payload that DUMP gives for `entry`.
pub fn dump(entry: &Entry, settings: &Persistence) -> Result<Vec<u8>, WriteError> {
    let mut payload = Vec::with_capacity(USUAL_PAYLOAD_BYTES);
    let mut out = Output::new(&mut payload, settings, || {
        write_value::lowest_version(entry)
    });
    let kind = kind_of(entry, out.version)?;
    out.byte(kind);
    write_value::write(&mut out, entry, kind);
    out.bytes(&out.version.to_le_bytes());
    out.finish(true)?;
    Ok(payload)
}

/// Checks a payload's checksum. Returns the bytes before its footer, and the version there.
fn open(payload: &[u8]) -> Result<(&[u8], Version), BadPayload> {
    let (summed, stated) = payload.split_last_chunk().ok_or(BadPayload::Footer)?;
    let (body, version) = summed.split_last_chunk().ok_or(BadPayload::Footer)?;
    let version = u16::from_le_bytes(*version);
    // Redis states zero in the payloads that it makes for its replicas and its AOF.
    if u64::from_le_bytes(*stated) != 0 && !has_right_checksum(payload) {
        return Err(BadPayload::Footer);
    }
    Ok((body, Version::new(version, version >= VALKEY)))
}

/// Makes the payload that FUNCTION DUMP gives for the libraries with these sources.
pub fn dump_libraries(sources: &[&[u8]], settings: &Persistence) -> Result<Vec<u8>, WriteError> {
    let mut payload = Vec::new();
    let mut out = Output::new(&mut payload, settings, || FIELD_DEADLINES);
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
    let (body, _) = open(payload)
        .ok()
        .filter(|(_, version)| version.is_known())?;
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
///
/// So is a version that is too new, as in Redis, unless the payload `is_replayed`. A replica that
/// refused it would only drift from its master.
pub fn restore(
    key: &[u8],
    payload: &[u8],
    is_replayed: bool,
    config: &Config,
    module_types: &[ModuleType],
) -> Result<Entry, BadPayload> {
    let (body, version) = open(payload)?;
    if !version.is_known() && !is_replayed {
        return Err(BadPayload::Footer);
    }
    let input = Input::new(body, body.len() as u64);
    let mut reader = ValueReader::new(input, version.read_as, config, module_types);
    match read_value(&mut reader, key) {
        Ok(entry) if !entry.is_empty_collection() => Ok(entry),
        _ => Err(BadPayload::Value),
    }
}

fn read_value(reader: &mut ValueReader, key: &[u8]) -> Checked<Entry> {
    let mut kind = reader.input.byte()?;
    if kind == opcode::KEY_METADATA {
        module::skip_key_metadata(&mut reader.input)?;
        kind = reader.input.byte()?;
    }
    reader.read(kind, key, None)
}

/// Whether a DUMP payload is undamaged, whether or not this server can read its value.
pub fn has_right_checksum(payload: &[u8]) -> bool {
    payload.split_last_chunk().is_some_and(|(body, &stated)| {
        let mut digest = checksum();
        digest.update(body);
        digest.finalize() == u64::from_le_bytes(stated)
    })
}
