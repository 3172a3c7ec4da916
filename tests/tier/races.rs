//! What happens to a key while its value is on its way to the disk, or from it.

use std::time::Duration;

use reddle::internals::{Rig, SimulatedDisk};

use super::{await_writes, set_faults, start};
use crate::support::Link;
use crate::support::process::eventually;

/// An engine with the cold keys `a` and `b`, whose client waits for the disk with `requests`.
fn waiting_with(requests: &str) -> (SimulatedDisk, Rig) {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    rig.ask("SET a old PX 1000");
    rig.ask("SET b other");
    await_writes(&mut rig);
    set_faults(&disk, |faults| faults.reads_stall = true);
    let mut replies = Vec::new();
    rig.feed(requests.as_bytes(), &mut replies);
    assert!(rig.is_waiting());
    (disk, rig)
}

/// Lets the disk answer, and returns the reply that the client was waiting for.
fn reply_after_stall(disk: &SimulatedDisk, rig: &mut Rig) -> String {
    set_faults(disk, |_| {});
    let mut replies = Vec::new();
    eventually("the client is served", || {
        rig.feed(b"", &mut replies);
        !rig.is_waiting()
    });
    String::from_utf8(replies).unwrap()
}

#[test]
fn a_reader_gets_what_its_key_holds_when_the_wait_ends() {
    let races = [
        ("PING", "$3\r\nold\r\n"),
        ("DEL a", "$-1\r\n"),
        ("SET a new", "$3\r\nnew\r\n"),
        ("RENAME a c", "$-1\r\n"),
        ("RENAME b a", "$5\r\nother\r\n"),
        ("FLUSHALL", "$-1\r\n"),
        ("SWAPDB 0 1", "$-1\r\n"),
    ];
    for (request, reply) in races {
        let (disk, mut rig) = waiting_with("GET a\r\n");
        assert!(!rig.as_new_client(|rig| rig.ask(request)).is_error());
        rig.cron();
        assert!(rig.is_waiting());
        assert_eq!(reply_after_stall(&disk, &mut rig), reply, "{request}");
    }
}

#[test]
fn a_snapshot_has_the_value_whose_read_is_under_way() {
    let (disk, mut rig) = waiting_with("APPEND a !\r\n");
    // The child must be able to read. The loop has not yet taken in the client's read.
    set_faults(&disk, |_| {});
    assert!(!rig.as_new_client(|rig| rig.ask("BGSAVE")).is_error());
    assert_eq!(reply_after_stall(&disk, &mut rig), ":4\r\n");
    rig.cron();
    assert_eq!(rig.ask("DEBUG RELOAD NOSAVE"), "OK");
    assert_eq!(rig.ask("MGET a b"), r#"["old", "other"]"#);
}

#[test]
fn a_writer_may_leave_while_its_value_is_being_written() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    set_faults(&disk, |faults| faults.writes_stall = true);
    rig.as_new_client(|rig| rig.ask("SET a 1"));
    assert!(rig.figure("tier_unwritten_bytes") > 0);
    set_faults(&disk, |_| {});
    await_writes(&mut rig);
    assert_eq!(rig.ask("GET a"), r#""1""#);
}

#[test]
fn a_key_may_expire_during_the_wait() {
    let (disk, mut rig) = waiting_with("APPEND a !\r\n");
    rig.advance(Duration::from_secs(2));
    assert_eq!(reply_after_stall(&disk, &mut rig), ":1\r\n");
}

#[test]
fn a_transaction_and_a_script_wait_for_their_declared_keys() {
    let (disk, mut rig) = waiting_with("MULTI\r\nGET a\r\nGET b\r\nEXEC\r\n");
    let replies = reply_after_stall(&disk, &mut rig);
    assert_eq!(replies, "*2\r\n$3\r\nold\r\n$5\r\nother\r\n");
    assert_eq!(rig.figure("tier_reads_in_place"), 0);

    let (disk, mut rig) = waiting_with("EVAL \"return redis.call('get', KEYS[1])\" 1 a\r\n");
    assert_eq!(reply_after_stall(&disk, &mut rig), "$3\r\nold\r\n");
}

#[test]
fn a_pipelines_reads_start_together() {
    let (disk, mut rig) = waiting_with("GET a\r\nPING\r\nGET b\r\n");
    rig.connect_from("127.0.0.1:50002");
    set_faults(&disk, |_| {});
    eventually("the wait ends", || rig.figure("tier_waiting_clients") == 0);
    assert_eq!(
        rig.figure("tier_misses"),
        1,
        "only the first request has run"
    );
    assert_eq!(rig.figure("tier_reads"), 2);
}

#[test]
fn a_client_that_is_killed_while_it_waits_changes_nothing() {
    let (disk, mut rig) = waiting_with("APPEND a !\r\n");
    rig.connect_from("127.0.0.1:50002");
    assert_eq!(rig.ask("CLIENT KILL ADDR 127.0.0.1:50000"), "1");
    set_faults(&disk, |_| {});
    eventually("the wait ends", || rig.figure("tier_waiting_clients") == 0);
    assert_eq!(rig.ask("GET a"), r#""old""#);
}

#[test]
fn a_value_whose_write_is_under_way_can_be_used_and_saved() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    set_faults(&disk, |faults| faults.writes_stall = true);
    rig.ask("MSET flushed 0");
    rig.ask("FLUSHALL");
    rig.ask("MSET a 1 b 2 c 3 d 4");
    rig.ask("SET e 5 PX 10");
    rig.advance(Duration::from_secs(1));
    for request in [
        "DEL a",
        "RENAME b f",
        "INCR c",
        "SWAPDB 0 1",
        "BGSAVE",
        "SELECT 1",
    ] {
        assert!(!rig.ask(request).is_error(), "{request}");
        rig.cron();
    }
    assert!(rig.figure("tier_unwritten_bytes") > 0);
    let wanted = r#"[nil, nil, nil, "4", "4", nil, "2"]"#;
    assert_eq!(rig.ask("MGET flushed a b c d e f"), wanted);
    set_faults(&disk, |_| {});
    await_writes(&mut rig);
    assert_eq!(rig.ask("MGET flushed a b c d e f"), wanted);
    assert_eq!(rig.ask("DEBUG RELOAD NOSAVE"), "OK");
    assert_eq!(rig.ask("MGET flushed a b c d e f"), wanted);
}
