//! Paging through a database with SCAN.

use crate::resp::Value;
use crate::text::parse_u64;
use crate::tools::cli::client::{Failure, Step};
use crate::tools::cli::format::printable;
use crate::tools::cli::remote::Remote;

pub struct Scan {
    /// `None` once the last page has been given.
    cursor: Option<u64>,
    pattern: Vec<u8>,
    count: String,
}

impl Scan {
    pub fn new(pattern: Vec<u8>, count: u64) -> Self {
        Self {
            cursor: Some(0),
            pattern,
            count: count.to_string(),
        }
    }

    pub fn starting_at(self, cursor: u64) -> Self {
        Self {
            cursor: Some(cursor),
            ..self
        }
    }

    /// Where the next page starts, if there is one.
    pub fn cursor(&self) -> Option<u64> {
        self.cursor
    }

    /// The next keys, which may be none, or `None` at the end.
    pub fn next_page(&mut self, remote: &mut Remote) -> Step<Option<Vec<Vec<u8>>>> {
        let Some(cursor) = self.cursor else {
            return Ok(None);
        };
        let reply = remote.ask(&[
            b"SCAN",
            cursor.to_string().as_bytes(),
            b"MATCH",
            &self.pattern,
            b"COUNT",
            self.count.as_bytes(),
        ])?;
        if let Value::Error(error) = reply {
            return Err(Failure::Refused(format!(
                "SCAN error: {}",
                printable(error)
            )));
        }
        let [next, keys] = reply.items() else {
            return Err(Failure::UnexpectedReply("SCAN"));
        };
        let next = parse_u64(next.bytes()).ok_or(Failure::UnexpectedReply("SCAN"))?;
        self.cursor = (next != 0).then_some(next);
        Ok(Some(
            keys.items()
                .iter()
                .map(|key| key.bytes().to_vec())
                .collect(),
        ))
    }
}
