//! `import-mode`, under which a tool copies another server into this one.

use std::time::Duration;

use reddle::internals::Rig;

use crate::support::{Link, Process};

#[test]
fn during_an_import_only_its_source_sees_expired_keys_and_none_is_removed() {
    let mut rig = Rig::new(&["--import-mode", "yes"]);
    rig.ask("SET old 1 PX 10");
    rig.wait(Duration::from_secs(1));
    assert_eq!(rig.ask("EXISTS old"), "0");
    assert_eq!(rig.ask("DBSIZE"), "1");
    assert_eq!(rig.info()["expired_stale_perc"], "100.00");

    let replies = rig.exchange(b"CLIENT IMPORT-SOURCE ON\r\nINCR old\r\n", 2);
    assert_eq!(replies[1], "2");
    assert_eq!(rig.ask("SET past 1 PXAT 1"), "OK");
    assert_eq!(rig.ask("EXISTS old past"), "2");
    assert_eq!(rig.as_new_client(|rig| rig.ask("EXISTS old past")), "0");
    assert!(rig.ask("CLIENT INFO").text().contains(" flags=I "));

    rig.ask("CONFIG SET import-mode no");
    rig.wait(Duration::from_millis(1));
    assert_eq!(rig.ask("DBSIZE"), "0");
    assert_eq!(rig.figure("expired_keys_active"), 2);
}

#[test]
fn an_import_is_refused_room_rather_than_evicting() {
    let server = Process::reddle(&["--import-mode", "yes", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.connect();
    client.ask("SET a 1");
    client.ask("CONFIG SET maxmemory 1");
    assert!(client.ask("SET b 1").to_string().starts_with("-OOM"));
    assert_eq!(client.ask("DBSIZE"), "1");
}
