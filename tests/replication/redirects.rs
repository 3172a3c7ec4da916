//! CLIENT CAPA REDIRECT: a replica sends the clients that ask for it to its master.

use crate::support::process::eventually;
use crate::support::{Link, Process};

#[test]
fn a_replica_redirects_only_the_clients_that_can_follow() {
    let master = Process::reddle(&[]);
    let replica = Process::reddle(&[]);
    let redirect = format!("-REDIRECT 127.0.0.1:{}", master.port);
    let mut plain = replica.connect();
    let mut client = replica.connect();
    client.ask("CLIENT CAPA redirect");
    assert_eq!(client.ask("SET a 1"), "OK");

    client.send(b"BLPOP list 0\r\n");
    eventually("it blocks", || plain.figure("blocked_clients") == 1);
    plain.ask(&format!("REPLICAOF 127.0.0.1 {}", master.port));
    assert_eq!(client.reply().to_string(), redirect);

    for request in [
        "SET a 1",
        "GET a",
        "DBSIZE",
        r##"EVAL "#!lua\nreturn 1" 0"##,
    ] {
        assert_eq!(client.ask(request).to_string(), redirect, "{request}");
    }
    assert_eq!(client.ask("PING"), "PONG");
    assert!(plain.ask("SET a 1").to_string().starts_with("-READONLY"));
    assert!(!plain.ask("GET a").is_error());

    assert_eq!(client.ask("READONLY"), "OK");
    assert!(!client.ask("GET a").is_error());
    assert_eq!(client.ask("SET a 1").to_string(), redirect);

    // A transaction that was queued on a master is redirected as a whole.
    plain.ask("REPLICAOF NO ONE");
    client.exchange(b"READWRITE\r\nMULTI\r\nGET a\r\n", 3);
    plain.ask(&format!("REPLICAOF 127.0.0.1 {}", master.port));
    assert_eq!(client.ask("EXEC").to_string(), redirect);
    assert_eq!(client.ask("PING"), "PONG");
}
