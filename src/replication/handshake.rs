//! The replica's side of the replication handshake, as a state machine without I/O.
//!
//! The replica sends PING, AUTH, its REPLCONF options and PSYNC. The master answers either
//! `+CONTINUE`, after which the command stream follows at once, or `+FULLRESYNC` and a snapshot.
//! The snapshot is preceded by its length, or in a diskless sync, enclosed by a random EOF mark.

use memchr::{memchr, memmem};

use super::{Id, MARK_LEN};
use crate::resp::write_command;
use crate::text::parse_i64;

const MAX_LINE_BYTES: usize = 4096;
/// Valkey sends its newer snapshots only to a replica that claims a version able to read them.
const VALKEY_VERSION: &[u8] = b"9.0.0";

/// What a replica tells its master during the handshake.
pub struct Introduction {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    pub address: Vec<u8>,
    pub port: u16,
    /// The replication id and offset of the replica's data, if it can ask for a partial resync.
    pub resume: Option<(Id, u64)>,
    /// Sends `PSYNC ... FAILOVER`, by which a master running FAILOVER tells its replica to take
    /// over.
    pub is_failover: bool,
}

/// Why the handshake failed. The text is logged.
#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("{problem}: '{reply}'")]
    BadReply {
        problem: &'static str,
        reply: String,
    },
    #[error("The master sent a line that is too long")]
    LineTooLong,
}

/// Progress that the caller must act on.
#[derive(Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// The master accepted a partial resync, perhaps under a new replication id. The handshake is
    /// over.
    Resumed(Option<Id>),
    /// The master will send a snapshot that corresponds to this replication id and offset.
    FullSync(Id, u64),
    /// The snapshot starts. Its length is unknown in a diskless sync.
    SnapshotBegins(Option<u64>),
    SnapshotPart(&'a [u8]),
    /// The snapshot is complete, and the handshake is over.
    SnapshotEnds,
}

/// What the master is expected to send next.
enum Awaited {
    Pong,
    AuthReply,
    /// This many replies to REPLCONF. Errors are ignored, since a master may not know an option.
    Options(usize),
    PsyncReply,
    Snapshot,
    /// This many more bytes of the snapshot.
    Bytes(u64),
    /// More of the snapshot, up to this EOF mark.
    Mark(Vec<u8>),
}

pub struct Handshake {
    introduction: Introduction,
    awaited: Awaited,
    outbox: Vec<u8>,
}

impl Handshake {
    pub fn new(introduction: Introduction) -> Self {
        let mut handshake = Self {
            introduction,
            awaited: Awaited::Pong,
            outbox: Vec::new(),
        };
        write_command(&mut handshake.outbox, &[b"PING"]);
        handshake
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.outbox)
    }

    /// Whether the master has agreed to send a snapshot.
    pub fn is_transferring(&self) -> bool {
        matches!(
            self.awaited,
            Awaited::Snapshot | Awaited::Bytes(_) | Awaited::Mark(_)
        )
    }

    /// Consumes `input` up to the next [`Step`]. `None` means that more input is needed. After an
    /// error the caller must close the link.
    pub fn advance<'a>(
        &mut self,
        input: &mut &'a [u8],
    ) -> Result<Option<Step<'a>>, HandshakeError> {
        let part_len = loop {
            match &mut self.awaited {
                Awaited::Bytes(0) => return Ok(Some(Step::SnapshotEnds)),
                Awaited::Bytes(left) => {
                    let len = (*left).min(input.len() as u64);
                    *left -= len;
                    break len as usize;
                }
                Awaited::Mark(mark) if input.starts_with(mark) => {
                    *input = &input[MARK_LEN..];
                    return Ok(Some(Step::SnapshotEnds));
                }
                // The last bytes may be the start of the mark, so they stay in `input`.
                Awaited::Mark(mark) => {
                    break memmem::find(input, mark)
                        .unwrap_or(input.len().saturating_sub(MARK_LEN - 1));
                }
                _ => {}
            }
            let Some(line) = take_line(input)? else {
                return Ok(None);
            };
            // A master sends empty lines as keepalives while it prepares the snapshot.
            if !line.is_empty()
                && let Some(step) = self.answer(line)?
            {
                return Ok(Some(step));
            }
        };
        Ok(input
            .split_off(..part_len)
            .filter(|part| !part.is_empty())
            .map(Step::SnapshotPart))
    }

    fn answer(&mut self, line: &[u8]) -> Result<Option<Step<'static>>, HandshakeError> {
        let refusal = |problem| {
            let reply = String::from_utf8_lossy(line).into();
            Err(HandshakeError::BadReply { problem, reply })
        };
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        match (&self.awaited, &words[..]) {
            (Awaited::Pong, [[b'+', ..] | b"-NOAUTH" | b"-NOPERM", ..]) => self.authenticate(),
            (Awaited::Pong, _) => return refusal("Error reply to PING from master"),
            (Awaited::AuthReply, [[b'+', ..], ..]) => self.send_options(),
            (Awaited::AuthReply, _) => return refusal("Unable to AUTH to MASTER"),
            (Awaited::Options(1), _) => self.send_psync(),
            (&Awaited::Options(left), _) => self.awaited = Awaited::Options(left - 1),
            (Awaited::PsyncReply, [b"+CONTINUE", id @ ..])
                if self.introduction.resume.is_some() =>
            {
                return Ok(Some(Step::Resumed(id.first().and_then(|id| Id::parse(id)))));
            }
            (Awaited::PsyncReply, [b"+FULLRESYNC", id, offset, ..]) => {
                let Some((id, offset)) = Id::parse(id).zip(parse_count(offset)) else {
                    return refusal("Master replied with wrong +FULLRESYNC syntax");
                };
                self.awaited = Awaited::Snapshot;
                return Ok(Some(Step::FullSync(id, offset)));
            }
            (Awaited::PsyncReply, _) => return refusal("Master is currently unable to PSYNC"),
            (_, [[b'$', b'E', b'O', b'F', b':', mark @ ..]]) if mark.len() == MARK_LEN => {
                self.awaited = Awaited::Mark(mark.into());
                return Ok(Some(Step::SnapshotBegins(None)));
            }
            _ => {
                let Some(len) = line.strip_prefix(b"$").and_then(parse_count) else {
                    return refusal("MASTER aborted replication");
                };
                self.awaited = Awaited::Bytes(len);
                return Ok(Some(Step::SnapshotBegins(Some(len))));
            }
        }
        Ok(None)
    }

    fn authenticate(&mut self) {
        match (&self.introduction.user[..], &self.introduction.password[..]) {
            (_, []) => return self.send_options(),
            ([], password) => write_command(&mut self.outbox, &[b"AUTH", password]),
            (user, password) => write_command(&mut self.outbox, &[b"AUTH", user, password]),
        }
        self.awaited = Awaited::AuthReply;
    }

    fn send_options(&mut self) {
        let port = self.introduction.port.to_string();
        let address = &self.introduction.address[..];
        let mut options: Vec<Vec<&[u8]>> = vec![
            vec![b"REPLCONF", b"listening-port", port.as_bytes()],
            vec![b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"],
            vec![b"REPLCONF", b"version", VALKEY_VERSION],
        ];
        if !address.is_empty() {
            options.push(vec![b"REPLCONF", b"ip-address", address]);
        }
        for option in &options {
            write_command(&mut self.outbox, option);
        }
        self.awaited = Awaited::Options(options.len());
    }

    /// Sends PSYNC. Its offset is that of the first byte wanted, which is one more than the
    /// replica's own.
    fn send_psync(&mut self) {
        let (id, next) = match self.introduction.resume {
            Some((id, offset)) => (id.to_string(), (offset + 1).to_string()),
            None => ("?".into(), "-1".into()),
        };
        let mut words = vec![b"PSYNC", id.as_bytes(), next.as_bytes()];
        if self.introduction.is_failover {
            words.push(b"FAILOVER");
        }
        write_command(&mut self.outbox, &words);
        self.awaited = Awaited::PsyncReply;
    }
}

fn parse_count(digits: &[u8]) -> Option<u64> {
    parse_i64(digits)?.try_into().ok()
}

fn take_line<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, HandshakeError> {
    match memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 1)]) {
        Some(end) => Ok(input.split_off(..=end).map(<[u8]>::trim_ascii_end)),
        None if input.len() > MAX_LINE_BYTES => Err(HandshakeError::LineTooLong),
        None => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789012345678901234567890123456789";

    /// Feeds `replies` in pieces of `size` bytes. Returns what the replica sent, the snapshot, and
    /// the input left over for the command stream.
    fn converse(replies: &str, size: usize) -> Result<[String; 3], String> {
        let user = b"u".into();
        let password = b"p".into();
        let address = Vec::new();
        let resume = Id::parse(ID.as_bytes()).map(|id| (id, 41));
        let mut handshake = Handshake::new(Introduction {
            user,
            password,
            address,
            port: 7,
            resume,
            is_failover: false,
        });
        let mut pieces = replies.as_bytes().chunks(size);
        let mut held = Vec::new();
        let mut snapshot = Vec::new();
        loop {
            let mut unread = &held[..];
            match handshake
                .advance(&mut unread)
                .map_err(|error| error.to_string())?
            {
                Some(Step::SnapshotEnds | Step::Resumed(_)) => {
                    let rest = [unread, &pieces.flatten().copied().collect::<Vec<_>>()].concat();
                    return Ok([handshake.take_output(), snapshot, rest]
                        .map(|bytes| String::from_utf8(bytes).unwrap()));
                }
                Some(Step::SnapshotPart(part)) => snapshot.extend(part),
                Some(_) => {}
                None => {
                    held = [unread, pieces.next().ok_or("it wants more")?].concat();
                    continue;
                }
            }
            held = unread.to_vec();
        }
    }

    #[test]
    fn every_kind_of_sync_survives_every_split() {
        let greeting = "-NOAUTH log in\r\n+OK\r\n+OK\r\n+OK\r\n-ERR no such option\r\n\n";
        for (verdict, snapshot) in [
            ("+CONTINUE\r\n".into(), ""),
            (
                format!("+FULLRESYNC {ID} 9\r\n\n\n$6\r\n\nREDIS"),
                "\nREDIS",
            ),
            (
                format!("+FULLRESYNC {ID} 9\r\n$EOF:{ID}\r\nREDIS 012{ID}"),
                "REDIS 012",
            ),
        ] {
            let replies = format!("{greeting}{verdict}*1\r\n");
            for size in 1..=replies.len() {
                let [sent, received, rest] = converse(&replies, size).unwrap();
                assert_eq!((&*received, &*rest), (snapshot, "*1\r\n"));
                assert!(
                    sent.contains("AUTH\r\n$1\r\nu\r\n$1\r\np")
                        && sent.ends_with(&format!("{ID}\r\n$2\r\n42\r\n"))
                );
            }
        }
    }

    #[test]
    fn a_refusal_ends_it_with_the_masters_words() {
        let greeted = "+PONG\r\n+OK\r\n+OK\r\n+OK\r\n+OK\r\n";
        for (replies, cause) in [
            (
                "-DENIED protected\r\n".into(),
                "PING from master: '-DENIED protected'",
            ),
            (
                "+PONG\r\n-WRONGPASS no\r\n".into(),
                "AUTH to MASTER: '-WRONGPASS no'",
            ),
            (
                format!("{greeted}-LOADING wait\r\n"),
                "PSYNC: '-LOADING wait'",
            ),
            (
                format!("{greeted}+FULLRESYNC short 1\r\n"),
                "syntax: '+FULLRESYNC short 1'",
            ),
            (
                format!("{greeted}+FULLRESYNC {ID} 1\r\n$-1\r\n"),
                "replication: '$-1'",
            ),
            ("+".repeat(5000), "too long"),
            ("+".repeat(MAX_LINE_BYTES + 1) + "\n", "too long"),
        ] {
            assert!(
                converse(&replies, 100).unwrap_err().ends_with(cause),
                "{cause}"
            );
        }
    }
}
