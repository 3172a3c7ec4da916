//! CLOCK: what follows it, and what stays on real time.

use std::time::Duration;

use reddle::internals::Rig;

use crate::support::process::eventually;
use crate::support::{Client, Link, Process};

fn frozen(flags: &[&str]) -> (Process, Client) {
    let server = Process::reddle(&[&["--enable-clock-command", "yes"], flags].concat());
    let mut client = server.connect();
    assert_eq!(client.ask("CLOCK FREEZE").text(), "OK");
    (server, client)
}

#[test]
fn it_is_refused_unless_it_is_enabled_and_makes_sense() {
    let refusal = |rig: &mut Rig, request| rig.ask(request).to_string();
    assert!(refusal(&mut Rig::new(&[]), "CLOCK FREEZE").contains("enable-clock-command"));
    let rig = &mut Rig::new(&["--enable-clock-command", "local"]);
    assert!(rig.ask("CLOCK HELP").to_string().contains("ADVANCE"));
    let before = rig.ask("TIME");
    for (request, cause) in [
        ("CLOCK ADVANCE -1", "cannot go back"),
        ("CLOCK ADVANCE 1.5", "not an integer"),
        ("CLOCK ADVANCE 253402300800000", "year 9999"),
        ("CLOCK ADVANCE 9223372036854775807", "year 9999"),
        (
            r#"EVAL "return redis.call('clock', 'freeze')" 0"#,
            "not allowed from script",
        ),
    ] {
        assert!(refusal(rig, request).contains(cause), "{request}");
    }
    assert_eq!(rig.ask("TIME"), before);
    rig.ask("MULTI");
    assert!(refusal(rig, "CLOCK FREEZE").contains("inside a transaction"));
    rig.ask("DISCARD");
    rig.ask("CONFIG SET protected-mode no");
    rig.connect_from("192.0.2.1:1");
    assert!(refusal(rig, "CLOCK FREEZE").contains("not allowed"));
}

#[test]
fn the_journal_gets_the_deletions_and_not_the_command() {
    let mut rig = Rig::new(&["--enable-clock-command", "yes"]);
    rig.start_journal();
    rig.ask("SET a 1 EX 1");
    rig.take_journal();
    rig.ask("CLOCK ADVANCE 1000");
    assert_eq!(rig.take_journal(), b"*2\r\n$3\r\nDEL\r\n$1\r\na\r\n");
}

#[test]
fn what_is_due_has_ended_when_advance_answers() {
    let (server, mut client) = frozen(&["--notify-keyspace-events", "Ex"]);
    let mut listener = server.connect();
    let mut waiter = server.connect();
    listener.ask("SUBSCRIBE __keyevent@0__:expired");
    waiter.send(b"BLPOP queue 3600\r\n");
    eventually("it waits", || client.figure("blocked_clients") == 1);
    client.ask(r#"EVAL "for key = 1, 2000 do redis.call('set', key, 1, 'ex', 3600) end" 0"#);
    client.ask("HSETEX hash EX 3600 FIELDS 1 field value");
    client.ask("CLOCK ADVANCE 3599999");
    assert_eq!(
        [
            client.ask("PTTL 1").integer(),
            client.ask("DBSIZE").integer()
        ],
        [1, 2001]
    );
    assert_eq!(client.figure("blocked_clients"), 1);

    let replies = client.exchange(b"CLOCK ADVANCE 1\r\nDBSIZE\r\nRPUSH queue late\r\n", 3);
    assert_eq!(replies[1].integer(), 0);
    (0..2000).for_each(|_| assert_eq!(listener.reply().items()[0].text(), "message"));
    assert!(!waiter.reply().to_string().contains("late"));
}

#[test]
fn time_streams_and_idle_keys_follow_it() {
    let (_server, mut client) = frozen(&[]);
    let millis = |id: String| id.strip_suffix("-0").unwrap().parse::<u64>().unwrap();
    let first = millis(client.ask("XADD stream * a 1").text());
    for request in [
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group ada STREAMS stream >",
        "SET key 1",
    ] {
        client.ask(request);
    }
    client.ask("CLOCK ADVANCE 60000");
    let time = client.ask("TIME");
    assert_eq!(client.ask(r#"EVAL "return redis.call('time')" 0"#), time);
    assert_eq!(client.ask("TIME"), time);
    assert_eq!(
        millis(client.ask("XADD stream * a 2").text()),
        first + 60_000
    );
    assert_eq!(
        client.ask("XPENDING stream group - + 1").items()[0].items()[2].integer(),
        60_000
    );
    assert_eq!(client.ask("OBJECT IDLETIME key").integer(), 60);

    client.ask("CONFIG SET maxmemory-policy allkeys-lfu");
    client.ask("SET counted 1");
    client.ask("CLOCK ADVANCE 120000");
    assert_eq!(client.ask("OBJECT FREQ counted").integer(), 3);
    client.ask("SET brief 1 PX 5");
    client.ask("CLOCK RESUME");
    eventually("the key expires", || client.figure("expired_keys") == 1);
}

#[test]
fn advancing_brings_no_timeout_save_or_end_of_a_pause() {
    let mut rig = Rig::new(&[
        "--enable-clock-command",
        "yes",
        "--timeout",
        "60",
        "--save",
        "60 1",
    ]);
    for request in [
        "SAVE",
        "SET a 1",
        "CLIENT PAUSE 60000 WRITE",
        "CLOCK ADVANCE 100000000000",
    ] {
        assert_eq!(rig.ask(request).text(), "OK");
    }
    rig.cron();
    assert!(rig.ask("CLIENT INFO").text().contains(" age=0 idle=0 "));
    assert_eq!(
        [
            rig.figure("rdb_saves"),
            rig.figure("rdb_bgsave_in_progress")
        ],
        [1, 0]
    );
    rig.feed(b"SET a 2\r\n", &mut Vec::new());
    assert!(rig.is_waiting());
}

#[test]
fn timeouts_saves_and_pauses_go_on_while_it_is_frozen() {
    let (server, mut client) = frozen(&[
        "--timeout",
        "1",
        "--save",
        "1 1",
        "--enable-debug-command",
        "yes",
    ]);
    let mut idle = server.connect();
    client.ask("CLIENT PAUSE 20");
    assert_eq!(client.ask("SET a 1 PX 1").text(), "OK");
    eventually("a save is made", || {
        client.figure("rdb_changes_since_last_save") == 0
    });
    client.ask("DEBUG RELOAD NOSAVE");
    assert_eq!(client.ask("PTTL a").integer(), 1);
    assert_eq!(idle.read_until_closed(), "");
}

#[test]
fn a_ttl_counts_from_after_a_slow_command_in_the_same_pipeline() {
    let server = Process::reddle(&[]);
    let requests =
        b"EVAL 'for i = 1, 3e6 do end' 0\r\nTIME\r\nSET lock 1 PX 100000\r\nPEXPIRETIME lock\r\n";
    let replies = server.connect().exchange(requests, 4);
    let [seconds, micros] =
        [0, 1].map(|nth| replies[1].items()[nth].text().parse::<i64>().unwrap());
    assert!(replies[3].integer() >= 1000 * seconds + micros / 1000 + 100_000 - 1);
}

#[test]
fn a_reset_returns_to_real_time_and_info_shows_the_offset() {
    let mut rig = Rig::new(&["--enable-clock-command", "yes"]);
    let state =
        |rig: &mut Rig| ["clock_offset_ms", "clock_frozen"].map(|it| rig.info()[it].clone());
    assert_eq!(state(&mut rig), ["0", "0"]);
    rig.ask("CLOCK FREEZE");
    rig.wait(Duration::from_secs(2));
    assert_eq!(state(&mut rig), ["-2000", "1"]);
    rig.ask("CLOCK ADVANCE 62000");
    rig.ask("SET a 1 EX 10");
    assert_eq!(state(&mut rig), ["60000", "1"]);

    assert_eq!(rig.ask("CLOCK RESET"), "OK");
    assert_eq!(state(&mut rig), ["0", "0"]);
    assert_eq!(rig.ask("TTL a"), "70");
    rig.ask("SET b 1 EX 1");
    rig.wait(Duration::from_secs(2));
    assert_eq!(rig.ask("DBSIZE"), "1");
}
