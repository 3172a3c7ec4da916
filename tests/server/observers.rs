//! A change to a whole database reaches WATCH, client-side caches and blocked clients, however it
//! comes about.

use super::waiting::waiter;
use crate::support::process::eventually;
use crate::support::{Client, Link, Process};

/// Three clients that have an interest in database 0.
struct Observers {
    watches_old: Client,
    watches_missing: Client,
    caches: Client,
}

impl Observers {
    /// The server must have the key `old`, and never get the key `missing`.
    fn of(server: &Process) -> Self {
        let [mut watches_old, mut watches_missing, mut caches] = [(); 3].map(|()| server.connect());
        assert_eq!(watches_old.ask("WATCH old"), "OK");
        assert_eq!(watches_missing.ask("WATCH missing"), "OK");
        caches.ask("HELLO 3");
        assert_eq!(caches.ask("CLIENT TRACKING ON"), "OK");
        assert_eq!(caches.ask("GET old"), r#""1""#);
        Self {
            watches_old,
            watches_missing,
            caches,
        }
    }

    fn assert_told(mut self, how: &str) {
        let is_aborted = |client: &mut Client| {
            let replies = client.exchange(b"MULTI\r\nPING\r\nEXEC\r\n", 3);
            replies[2] != "[PONG]"
        };
        assert!(is_aborted(&mut self.watches_old), "{how}");
        assert!(!is_aborted(&mut self.watches_missing), "{how}");
        let push = self.caches.reply();
        assert_eq!(push.items()[0], r#""invalidate""#, "{how}");
    }
}

#[test]
fn a_flush_a_swap_a_reload_and_a_restore_are_observed() {
    let server = Process::reddle(&[
        "--enable-debug-command",
        "yes",
        "--enable-clock-command",
        "yes",
        "--appendonly",
        "yes",
    ]);
    let mut client = server.connect();
    assert_eq!(client.ask("CHECKPOINT SAVE empty"), "OK");
    for how in [
        "FLUSHDB",
        "FLUSHALL ASYNC",
        "SWAPDB 0 1",
        "DEBUG RELOAD",
        "DEBUG RELOAD NOFLUSH MERGE",
        "DEBUG LOADAOF",
        "CHECKPOINT RESTORE empty",
    ] {
        assert_eq!(client.ask("SET old 1"), "OK");
        let observers = Observers::of(&server);
        assert_eq!(client.ask(how), "OK");
        observers.assert_told(how);
    }
}

#[test]
fn a_full_sync_is_observed() {
    let master = Process::reddle(&["--repl-diskless-sync-delay", "0"]);
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let silent_port = silent.local_addr().unwrap().port();
    assert_eq!(master.connect().ask("XADD jobs 1-1 a b"), r#""1-1""#);
    for mode in ["disabled", "swapdb"] {
        let replica = Process::reddle(&["--repl-diskless-load", mode]);
        let mut client = replica.connect();
        assert_eq!(client.ask("SET old 1"), "OK");
        let observers = Observers::of(&replica);
        // Clients that are blocked when the role changes are sent away, so this one blocks after.
        assert_eq!(
            client.ask(&format!("REPLICAOF 127.0.0.1 {silent_port}")),
            "OK"
        );
        let mut reader = waiter(&replica, &mut client, "XREAD BLOCK 0 STREAMS jobs 0");
        client.ask(&format!("REPLICAOF 127.0.0.1 {}", master.port));
        eventually("it has synced", || {
            client.info()["master_link_status"] == "up"
        });
        assert!(reader.reply().to_string().contains("1-1"), "{mode}");
        observers.assert_told(mode);
    }
}

#[test]
fn a_key_that_is_swapped_in_already_expired_is_no_change() {
    let server = Process::reddle(&["--enable-debug-command", "yes"]);
    let mut client = server.connect();
    client.exchange(
        b"DEBUG SET-ACTIVE-EXPIRE 0\r\nSELECT 1\r\nSET key 1 PX 1\r\n",
        3,
    );
    client.wait(std::time::Duration::from_millis(5));
    let requests = b"SELECT 0\r\nWATCH key\r\nSWAPDB 0 1\r\nGET key\r\nMULTI\r\nPING\r\nEXEC\r\n";
    assert_eq!(client.exchange(requests, 7)[6], "[PONG]");
}
