//! A replica's side of a new link, up to where the stream of commands begins.

use memchr::{memchr, memmem};

use super::{Id, MARK_LEN};
use crate::resp::write_command;
use crate::text::parse_i64;

const MAX_LINE_BYTES: usize = 4096;
/// Valkey sends its newer snapshots only to a replica that claims a version able to read them.
const VALKEY_VERSION: &[u8] = b"9.0.0";

/// What a replica says of itself.
pub struct Introduction {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    pub address: Vec<u8>,
    pub port: u16,
    /// The history that it has, and how much of it.
    pub resume: Option<(Id, u64)>,
    /// It asks its own replica to become the master.
    pub is_failover: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// The stream goes on from where the replica was, perhaps under a new id. That ends the handshake.
    Resumed(Option<Id>),
    /// A snapshot will come, of this history at this offset.
    FullSync(Id, u64),
    /// With its length, if the master knows that.
    SnapshotBegins(Option<u64>),
    SnapshotPart(&'a [u8]),
    /// That ends the handshake.
    SnapshotEnds,
}

enum Awaited {
    Pong,
    Welcome,
    /// This many replies to REPLCONF. A master may not know an option, which is no failure.
    Options(usize),
    Verdict,
    Snapshot,
    Bytes(u64),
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

    /// Takes what it can use from the start of `input`. `None` asks for more, and an error ends the link.
    pub fn advance<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Step<'a>>, String> {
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
                // The last bytes may be the start of the mark.
                Awaited::Mark(mark) => {
                    break memmem::find(input, mark)
                        .unwrap_or(input.len().saturating_sub(MARK_LEN - 1));
                }
                _ => {}
            }
            let Some(line) = take_line(input)? else {
                return Ok(None);
            };
            // A master that is busy sends empty lines, to show that it is there.
            if let Some(step) = if line.is_empty() {
                None
            } else {
                self.answer(line)?
            } {
                return Ok(Some(step));
            }
        };
        Ok(input
            .split_off(..part_len)
            .filter(|part| !part.is_empty())
            .map(Step::SnapshotPart))
    }

    fn answer(&mut self, line: &[u8]) -> Result<Option<Step<'static>>, String> {
        let refusal = |what: &str| Err(format!("{what}: '{}'", String::from_utf8_lossy(line)));
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        match (&self.awaited, &words[..]) {
            (Awaited::Pong, [[b'+', ..] | b"-NOAUTH" | b"-NOPERM", ..]) => self.introduce(),
            (Awaited::Pong, _) => return refusal("Error reply to PING from master"),
            (Awaited::Welcome, [[b'+', ..], ..]) => self.send_options(),
            (Awaited::Welcome, _) => return refusal("Unable to AUTH to MASTER"),
            (Awaited::Options(1), _) => self.ask_for_sync(),
            (&Awaited::Options(left), _) => self.awaited = Awaited::Options(left - 1),
            (Awaited::Verdict, [b"+CONTINUE", id @ ..]) if self.introduction.resume.is_some() => {
                return Ok(Some(Step::Resumed(id.first().and_then(|id| Id::parse(id)))));
            }
            (Awaited::Verdict, [b"+FULLRESYNC", id, offset, ..]) => {
                let Some((id, offset)) = Id::parse(id).zip(parse_count(offset)) else {
                    return refusal("Master replied with wrong +FULLRESYNC syntax");
                };
                self.awaited = Awaited::Snapshot;
                return Ok(Some(Step::FullSync(id, offset)));
            }
            (Awaited::Verdict, _) => return refusal("Master is currently unable to PSYNC"),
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

    fn introduce(&mut self) {
        match (&self.introduction.user[..], &self.introduction.password[..]) {
            (_, []) => return self.send_options(),
            ([], password) => write_command(&mut self.outbox, &[b"AUTH", password]),
            (user, password) => write_command(&mut self.outbox, &[b"AUTH", user, password]),
        }
        self.awaited = Awaited::Welcome;
    }

    fn send_options(&mut self) {
        let port = self.introduction.port.to_string();
        let options: [&[&[u8]]; 4] = [
            &[b"REPLCONF", b"listening-port", port.as_bytes()],
            &[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"],
            &[b"REPLCONF", b"version", VALKEY_VERSION],
            &[b"REPLCONF", b"ip-address", &self.introduction.address],
        ];
        let count = options.len() - usize::from(self.introduction.address.is_empty());
        options[..count]
            .iter()
            .for_each(|option| write_command(&mut self.outbox, option));
        self.awaited = Awaited::Options(count);
    }

    /// The request names the first byte that is wanted, counting from one.
    fn ask_for_sync(&mut self) {
        let Introduction {
            resume,
            is_failover,
            ..
        } = self.introduction;
        let (id, next) = resume.map_or(("?".into(), "-1".into()), |(id, offset)| {
            (id.to_string(), (offset + 1).to_string())
        });
        write_command(
            &mut self.outbox,
            &[b"PSYNC", id.as_bytes(), next.as_bytes(), b"FAILOVER"]
                [..3 + usize::from(is_failover)],
        );
        self.awaited = Awaited::Verdict;
    }
}

fn parse_count(digits: &[u8]) -> Option<u64> {
    parse_i64(digits)?.try_into().ok()
}

fn take_line<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, String> {
    match memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 1)]) {
        Some(end) => Ok(input.split_off(..=end).map(<[u8]>::trim_ascii_end)),
        None if input.len() > MAX_LINE_BYTES => {
            Err("The master sent a line that is too long".into())
        }
        None => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789012345678901234567890123456789";

    /// Feeds `replies` in pieces of `size`. Gives what was sent, the snapshot, and what is left for the stream.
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
            match handshake.advance(&mut unread)? {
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
