//! `/metrics` and `/health`.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::http::{get, send};
use crate::support::process::{eventually, free_port};
use crate::support::{Link, Process};

fn start(flags: &[&str]) -> (Process, u16) {
    let port = free_port();
    (
        Process::reddle(&[&["--metrics-port", &port.to_string()], flags].concat()),
        port,
    )
}

#[test]
fn the_page_has_figures_and_no_data_or_secret() {
    let (server, port) = start(&[
        "--requirepass",
        "private1",
        "--rename-command",
        "get",
        "private2",
    ]);
    let mut client = server.connect();
    client.ask("AUTH private1");
    client.ask("SET private3 private4");
    client.ask("private2 private3");
    client.ask(r#"EVAL "return redis.error_reply('private5 x')" 0"#);
    let (status, page) = get(port, "/metrics?x=1").unwrap();
    for line in [
        r#"redis_db_keys{db="db0"} 1"#,
        r#"redis_commands_total{cmd="set"} 1"#,
        "redis_connected_clients 1",
    ] {
        assert!(page.lines().any(|found| found == line), "{line} in {page}");
    }
    assert!(status == 200 && !page.contains("private"), "{page}");
    assert_eq!(get(port, "/health").unwrap(), (200, "ready\n".into()));
}

#[test]
fn requests_are_bounded_in_kind_size_number_and_time() {
    let (_server, port) = start(&[]);
    let connect = || TcpStream::connect(("127.0.0.1", port)).unwrap();
    let mut idle: Vec<_> = (0..40).map(|_| connect()).collect();
    for (request, status) in [
        (&b"GET / HTTP/1.1\r\n\r\n"[..], 404),
        (b"HEAD /metrics HTTP/1.1\n\n", 200),
        (b"POST /metrics HTTP/1.1\r\n\r\n", 405),
        (b"\xff\r\n\r\n", 400),
        (&[b'x'; 9000], 431),
    ] {
        assert_eq!(send(port, request).unwrap().0, status);
    }
    let mut slow = connect();
    b"GET /health HTTP/1.1\r\n\r\n"
        .chunks(1)
        .for_each(|byte| slow.write_all(byte).unwrap());
    assert!(
        std::io::read_to_string(slow)
            .unwrap()
            .ends_with("\r\n\r\nready\n")
    );
    idle.iter_mut()
        .for_each(|socket| assert_eq!(socket.read(&mut [0]).unwrap(), 0));
}

#[test]
fn it_answers_during_a_script_and_a_load() {
    let (server, port) = start(&[
        "--busy-reply-threshold",
        "1",
        "--enable-debug-command",
        "yes",
    ]);
    let mut client = server.connect();
    let mut other = server.connect();
    let becomes = |status, body: &str| {
        eventually(body, || {
            get(port, "/health").unwrap() == (status, body.into())
        })
    };
    client.send(b"EVAL \"while true do end\" 0\r\n");
    becomes(503, "busy\n");
    assert!(
        get(port, "/metrics")
            .unwrap()
            .1
            .contains("\nredis_connected_clients 2\n")
    );
    other.ask("SCRIPT KILL");
    client.reply();

    client.ask(r#"EVAL "for key = 1, 5000 do redis.call('set', key, string.rep(key, 30)) end" 0"#);
    let slow = "CONFIG SET key-load-delay 2000 loading-process-events-interval-bytes 1024";
    assert_eq!(client.ask(slow).text(), "OK");
    client.send(b"DEBUG RELOAD\r\n");
    becomes(503, "loading\n");
    assert!(
        get(port, "/metrics")
            .unwrap()
            .1
            .contains("\nredis_loading_dump_file 1\n")
    );
    other.ask("CONFIG SET key-load-delay 0");
    becomes(200, "ready\n");
}

#[cfg(target_os = "linux")]
#[test]
fn it_follows_its_setting_and_bind() {
    let ((server, port), is_open) = (start(&[]), |host, port| {
        TcpStream::connect((host, port)).is_ok()
    });
    let mut client = server.connect();
    let refusal = client.ask(&format!("CONFIG SET metrics-port {}", server.port));
    assert!(refusal.to_string().contains("'metrics-port'"), "{refusal}");
    assert!(is_open("127.0.0.1", port) && !is_open("127.0.0.2", port));
    client.ask("CONFIG SET bind 127.0.0.2");
    assert!(!is_open("127.0.0.1", port) && is_open("127.0.0.2", port));
    client.ask("CONFIG SET metrics-port 0");
    assert!(!is_open("127.0.0.2", port));
}
