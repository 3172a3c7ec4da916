//! The server as a library.

use std::fs;
use std::time::Duration;

use reddle::Embedded;

use crate::support::process::{eventually, scratch_folder};
use crate::support::{Client, Link, manual};

fn connect(server: &Embedded) -> Client {
    Client::connect(("127.0.0.1", server.port())).unwrap()
}

#[test]
fn the_manuals_fixture_is_the_one_that_runs() {
    assert_eq!(manual::fixture("rust"), include_str!("manual_fixture.rs"));
}

#[test]
fn the_url_logs_in_and_the_clock_needs_no_login() {
    let server =
        Embedded::with_settings(&[("requirepass", "a b@/\"%"), ("user", "ada on nopass +ping")])
            .unwrap();
    let mut db = redis::Client::open(server.url())
        .unwrap()
        .get_connection()
        .unwrap();
    assert_eq!(
        redis::cmd("ACL")
            .arg("USERS")
            .query::<Vec<String>>(&mut db)
            .unwrap(),
        ["ada", "default"]
    );
    server.freeze_clock().unwrap();
    let mut time = || redis::cmd("TIME").query::<(u64, u64)>(&mut db).unwrap();
    let (seconds, micros) = time();
    server.advance_clock(Duration::from_secs(5)).unwrap();
    assert!(
        server
            .advance_clock(Duration::MAX)
            .unwrap_err()
            .to_string()
            .contains("9999")
    );
    assert_eq!(time(), (seconds + 5, micros));
    server.resume_clock().unwrap();
    eventually("the clock runs", || time() > (seconds + 5, micros));
}

#[test]
fn a_bad_setting_or_bad_data_is_an_error() {
    let error = Embedded::with_settings(&[("hz", "5"), ("maxmemroy", "1")])
        .unwrap_err()
        .to_string();
    assert!(
        error.starts_with("setting 2: ") && error.contains("'maxmemory'"),
        "{error}"
    );
    let folder = scratch_folder();
    fs::write(folder.path().join("dump.rdb"), "nonsense").unwrap();
    let error = Embedded::with_settings(&[("dir", folder.path().to_str().unwrap())])
        .unwrap_err()
        .to_string();
    assert!(error.contains("dump.rdb"), "{error}");
}

#[test]
fn files_last_only_in_a_folder_that_was_named() {
    let folder = scratch_folder();
    for visits in 1..=2 {
        let server =
            Embedded::with_settings(&[("dir", folder.path().to_str().unwrap()), ("save", "60 1")])
                .unwrap();
        assert_eq!(connect(&server).ask("INCR visits").integer(), visits);
    }
    let server = Embedded::with_settings(&[("appendonly", "yes")]).unwrap();
    let scratch = connect(&server).ask("CONFIG GET dir").items()[1].text();
    assert!(fs::exists(format!("{scratch}/appendonlydir")).unwrap());
    drop(server);
    assert!(!fs::exists(scratch).unwrap());
}

#[test]
fn neither_an_endless_script_nor_a_shutdown_makes_it_hang() {
    let server = Embedded::with_settings(&[("busy-reply-threshold", "1")]).unwrap();
    server.freeze_clock().unwrap();
    let mut stuck = connect(&server);
    let mut other = connect(&server);
    stuck.send(b"EVAL \"while true do end\" 0\r\n");
    eventually("the script is busy", || other.ask("GET a").is_error());
    assert!(
        server
            .resume_clock()
            .unwrap_err()
            .to_string()
            .contains("script")
    );
    drop(server);

    let server = Embedded::start().unwrap();
    let mut client = connect(&server);
    client.send(b"SHUTDOWN\r\n");
    client.read_until_closed();
    assert_eq!(
        server.freeze_clock().unwrap_err().to_string(),
        "the server has stopped"
    );
}

#[test]
fn one_replicates_another_by_name_whatever_its_clock_does() {
    let master = Embedded::with_settings(&[("repl-diskless-sync-delay", "0")]).unwrap();
    master.freeze_clock().unwrap();
    connect(&master).ask("SET a 1 EX 3600");
    let replica =
        Embedded::with_settings(&[("replicaof", &format!("localhost {}", master.port()))]).unwrap();
    let mut client = connect(&replica);
    eventually("the key arrives", || client.info().contains_key("db0"));
    master.advance_clock(Duration::from_secs(3600)).unwrap();
    eventually("its expiry arrives", || !client.info().contains_key("db0"));
    assert_eq!(connect(&master).figure("sync_full"), 1);
}

#[test]
fn checkpoints_need_no_setting_and_reach_watchers_and_the_aof() {
    let folder = scratch_folder();
    let settings = [
        ("dir", folder.path().to_str().unwrap()),
        ("appendonly", "yes"),
    ];
    let server = Embedded::with_settings(&settings).unwrap();
    let mut client = connect(&server);
    client.ask("SET a 1 EX 3600");
    server.save_checkpoint("seeded").unwrap();
    server.advance_clock(Duration::from_secs(3600)).unwrap();
    client.ask("WATCH a");
    server.reset_clock().unwrap();
    server.restore_checkpoint("seeded").unwrap();
    let replies = client.exchange(b"MULTI\r\nDEL a\r\nEXEC\r\n", 3);
    assert_eq!(replies[2], "nil-array");
    assert!(client.ask("CHECKPOINT LIST").is_error());

    client.ask("CLIENT PAUSE 600000 WRITE");
    let error = server.restore_checkpoint("seeded").unwrap_err();
    assert_eq!(error.to_string(), "the command would have to wait");
    client.ask("CLIENT UNPAUSE");
    server.drop_checkpoint("seeded").unwrap();
    let error = server.restore_checkpoint("seeded").unwrap_err();
    assert_eq!(error.to_string(), "ERR no such checkpoint");
    drop(server);
    let server = Embedded::with_settings(&settings).unwrap();
    assert_eq!(connect(&server).ask("GET a"), r#""1""#);
}
