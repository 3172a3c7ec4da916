//! The transcripts, on an engine with no sockets and a clock that the test moves.

use std::collections::HashSet;

use crate::support::contents::{assert_same, contents};
use crate::support::transcript::transcripts;
use crate::support::{Link, Value};
use reddle::internals::{Rig, split_args};

const SETTINGS: &[&str] = &["--enable-debug-command", "yes"];

#[test]
fn every_reply_is_as_written() {
    let differences: Vec<_> = transcripts()
        .iter()
        .flat_map(|transcript| transcript.differences(&mut Rig::new(SETTINGS)))
        .collect();
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
}

#[test]
fn every_command_is_in_one() {
    // Their replies are this server's own, or there is none. The server's tests cover them.
    const ELSEWHERE: &[&str] = &[
        "shutdown",
        "quit",
        "clock",
        "checkpoint",
        "cluster|shardcall",
        "module",
        "site",
        "himport|help",
        "memory|stats",
        "memory|doctor",
        "memory|malloc-stats",
    ];
    let rig = Rig::new(&[]);
    let registry = rig.registry();
    let mut seen = HashSet::new();
    for request in transcripts()
        .iter()
        .flat_map(|transcript| transcript.requests())
    {
        let words = split_args(request.as_bytes()).unwrap();
        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
        seen.extend(registry.find(&words).map(|id| registry[id].full_name()));
    }
    let rows = registry
        .rows()
        .iter()
        .filter(|row| row.subcommand_ids().is_empty());
    let rows = rows.filter(|row| !ELSEWHERE.contains(&row.container.unwrap_or(row.command).name));
    let missing: Vec<_> = rows
        .map(|row| row.full_name())
        .filter(|name| !seen.contains(name) && !ELSEWHERE.contains(&name.as_str()))
        .collect();
    assert_eq!(missing, [""; 0]);
}

/// A copy is fed the journal after every step. Its clock is left behind, so it would show a relative
/// deadline or an expiry that the journal failed to spell out.
#[test]
fn the_journal_repeats_every_write() {
    for transcript in crate::support::transcript::of_a_master() {
        let live = Rig::new(SETTINGS);
        let copy = Rig::new(SETTINGS);
        let mut mirrored = Mirrored {
            live,
            copy,
            selected: "0".into(),
        };
        mirrored.live.start_journal();
        mirrored.live.advance(std::time::Duration::from_millis(7));
        transcript.differences(&mut mirrored);
    }
}

#[test]
fn an_expiry_found_by_a_write_is_journalled_with_it() {
    let mut rig = Rig::new(SETTINGS);
    rig.ask("DEBUG SET-ACTIVE-EXPIRE 0");
    rig.ask("SET a 5 PX 10");
    rig.start_journal();
    rig.wait(std::time::Duration::from_millis(11));
    assert_eq!(rig.ask("INCR a"), "1");
    let expected: [&[&str]; 5] = [
        &["MULTI"],
        &["SELECT", "0"],
        &["DEL", "a"],
        &["INCR", "a"],
        &["EXEC"],
    ];
    assert_eq!(
        rig.take_journal(),
        expected.map(crate::support::encode).concat()
    );
}

/// Redis 8.10 refuses these weights, so no transcript can show that programs may still rely on them.
#[test]
fn sort_takes_a_weight_that_is_empty_cut_short_or_beyond_the_range_of_a_double() {
    let mut rig = Rig::new(&[]);
    rig.ask(r#"RPUSH weights 1e400 "1\x00x" "" -1 1e-400"#);
    assert_eq!(
        rig.ask("SORT weights"),
        r#"["-1", "", "1e-400", "1\x00x", "1e400"]"#
    );
}

struct Mirrored {
    live: Rig,
    copy: Rig,
    selected: String,
}

impl Mirrored {
    fn catch_up(&mut self) {
        self.copy.ask(&format!("SELECT {}", self.selected));
        let journal = self.live.take_journal();
        let mut unread = &journal[..];
        while !unread.is_empty() {
            let command = Value::read(&mut unread).unwrap();
            let words: Vec<_> = command.items().iter().map(Value::bytes).collect();
            if let [b"SELECT", _] = words[..] {
                self.selected = command.items()[1].text();
            }
            let reply = match words[..] {
                [b"MULTI" | b"EXEC"] => continue,
                // Only a replay may choose an idempotent message's entry ID. A client takes two steps.
                [
                    add @ b"XADD",
                    key,
                    b"IDMP",
                    producer,
                    message,
                    ref rest @ ..,
                ] => {
                    let id = self.copy.call(&[&[add, key], rest].concat());
                    self.copy
                        .call(&[b"XIDMPRECORD", key, producer, message, id.bytes()])
                }
                _ => self.copy.call(&words),
            };
            assert!(!reply.is_error(), "{command}");
        }
    }

    fn compare(&mut self, context: &str) {
        let live = self.live.as_new_client(contents);
        self.catch_up();
        assert_same(&live, &contents(&mut self.copy), context);
    }
}

impl Link for Mirrored {
    fn exchange(&mut self, requests: &[u8], count: usize) -> Vec<Value> {
        let replies = self.live.exchange(requests, count);
        self.compare(&String::from_utf8_lossy(requests).replace("\r\n", " "));
        replies
    }

    fn wait(&mut self, time: std::time::Duration) {
        self.live.ask("DEBUG SET-ACTIVE-EXPIRE 1");
        self.live.wait(time);
        self.compare("after a wait");
    }
}
