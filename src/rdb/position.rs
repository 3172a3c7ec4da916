//! The place in the replication stream that a snapshot records in its auxiliary fields, so that a
//! server that loads it can resume replication.

use std::fmt;

use crate::text::{hex, parse_i64};

/// The name of one history of the replication stream: forty hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationId([u8; 40]);

impl ReplicationId {
    pub const NONE: Self = Self([b'0'; 40]);

    pub fn random() -> Self {
        Self::parse(hex(&rand::random::<[u8; 20]>()).as_bytes()).expect("20 bytes are 40 digits")
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        if !text.iter().all(u8::is_ascii_alphanumeric) {
            return None;
        }
        text.to_ascii_lowercase().try_into().ok().map(Self)
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}

/// A replication ID and an offset in its stream, as a snapshot records them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: ReplicationId,
    pub offset: u64,
    /// The database that the stream has selected at that offset.
    pub db: usize,
}

impl Position {
    const FIELDS: [&str; 3] = ["repl-id", "repl-offset", "repl-stream-db"];

    pub fn to_fields(self) -> [(&'static str, String); 3] {
        let [id, offset, db] = Self::FIELDS;
        [
            (id, self.id.to_string()),
            (offset, self.offset.to_string()),
            (db, self.db.to_string()),
        ]
    }

    pub fn is_field(name: &[u8]) -> bool {
        Self::FIELDS.iter().any(|field| field.as_bytes() == name)
    }

    pub fn from_fields(fields: &[(Vec<u8>, Vec<u8>)]) -> Option<Self> {
        let [id, offset, db] = Self::FIELDS.map(|wanted| {
            fields
                .iter()
                .find(|(name, _)| name == wanted.as_bytes())
                .map(|(_, value)| &value[..])
        });
        Some(Self {
            id: ReplicationId::parse(id?)?,
            offset: parse_i64(offset?)?.try_into().ok()?,
            db: parse_i64(db?)?.try_into().ok()?,
        })
    }
}
