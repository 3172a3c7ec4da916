//! Damaged records, and a disk that is full, failing or slow.

use reddle::internals::SimulatedDisk;

use super::{await_writes, set_faults, start};
use crate::support::Link;
use crate::support::process::eventually;

#[test]
fn a_damaged_record_fails_whatever_needs_it_and_changes_nothing() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    rig.ask("MSET good 1 bad:1 precious");
    rig.ask("RPUSH ids 1");
    rig.ask("ZADD bad:2 1 precious");
    await_writes(&mut rig);
    assert_eq!(disk.damage(b"precious"), 2);
    let changes = rig.change_count();
    let requests = [
        "GET bad:1",
        "MGET good bad:1",
        "APPEND bad:1 x",
        "SET bad:1 x GET",
        "DUMP bad:1",
        "COPY bad:1 copy",
        "BITOP OR out good bad:1",
        "SORT ids BY nosort GET bad:* STORE out",
        "ZUNIONSTORE out 1 bad:2",
        "OBJECT ENCODING bad:1",
        "DEBUG DIGEST",
        r#"EVAL "return redis.call('get', 'bad:1')" 0"#,
    ];
    for request in requests {
        let reply = rig.ask(request).to_string();
        let is_named = reply.contains(r#"the value of the key "bad:"#);
        assert!(
            is_named && reply.contains("fails its checksum"),
            "{request}: {reply}"
        );
    }
    assert_eq!(rig.change_count(), changes);
    assert!(rig.ask("SAVE").is_error());
    assert_eq!(rig.ask("GET good"), r#""1""#);
    assert_eq!(rig.ask("DEL bad:1 bad:2"), "2");
    assert_eq!(rig.ask("SAVE"), "OK");
}

#[test]
fn a_read_that_failed_may_succeed_later() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    rig.ask("SET a 1");
    await_writes(&mut rig);
    set_faults(&disk, |faults| faults.reads_fail = true);
    let mut replies = Vec::new();
    rig.feed(b"GET a\r\n", &mut replies);
    eventually("the read fails", || {
        rig.feed(b"", &mut replies);
        !replies.is_empty()
    });
    let error =
        "-ERR the value of the key \"a\" cannot be read from the tier: Input/output error\r\n";
    assert_eq!(String::from_utf8(replies).unwrap(), error);
    set_faults(&disk, |_| {});
    assert_eq!(rig.ask("GET a"), r#""1""#);
}

#[test]
fn a_full_disk_loses_nothing_and_is_used_again_once_it_has_room() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    set_faults(&disk, |faults| faults.free_bytes = Some(0));
    rig.ask("SET a 1");
    eventually("the write fails", || {
        rig.info()["tier_last_write_status"] == "err"
    });
    rig.ask("SET b 2");
    assert_eq!(rig.figure("tier_keys"), 1);
    rig.ask("CONFIG SET maxmemory 1");
    let refusal = rig.ask("SET c 3").to_string();
    assert!(refusal.starts_with("-OOM") && refusal.contains("The tier cannot be written"));
    assert_eq!(rig.ask("MGET a b"), r#"["1", "2"]"#);

    rig.ask("CONFIG SET maxmemory 0");
    set_faults(&disk, |_| {});
    await_writes(&mut rig);
    assert_eq!(rig.info()["tier_last_write_status"], "ok");
    assert_eq!(rig.ask("SET c 3"), "OK");
    assert_eq!(rig.ask("MGET a b c"), r#"["1", "2", "3"]"#);
    assert_eq!(rig.figure("tier_keys"), 3);
}

#[test]
fn a_writer_that_outruns_the_disk_waits_while_readers_go_on() {
    let disk = SimulatedDisk::default();
    let mut rig = start(&disk, &[]);
    set_faults(&disk, |faults| faults.writes_stall = true);
    let noise = Vec::from_iter((0..10_000).map(|_| rand::random::<u8>()));
    for nth in 0..40 {
        rig.call(&[b"SET", format!("k{nth}").as_bytes(), &noise]);
    }
    rig.ask("CONFIG SET maxmemory 1");
    let mut replies = Vec::new();
    rig.feed(b"SET late 1\r\n", &mut replies);
    assert!(rig.is_waiting() && replies.is_empty());
    rig.as_new_client(|rig| {
        assert_eq!(rig.ask("STRLEN k0"), "10000");
        rig.ask("CONFIG SET maxmemory 0");
    });
    set_faults(&disk, |_| {});
    eventually("the writer is served", || {
        rig.feed(b"", &mut replies);
        replies == b"+OK\r\n"
    });
}
