//! The stock `redis-cli` and `redis-benchmark` against reddle.

mod console;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::process::{REDDLE, free_port, scratch_folder};
use crate::support::{Link, Peer, Process, encode};

/// Runs a tool, which must succeed without a word on standard error, and returns its output.
fn run(tool: &str, server: &Process, flags: &str, input: Vec<u8>) -> String {
    Peer::Redis82.binary();
    let mut child = Command::new(tool)
        .args(["-p", &server.port.to_string()])
        .args(flags.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let feeder = std::thread::spawn(move || stdin.write_all(&input));
    let output = child.wait_with_output().unwrap();
    feeder.join().unwrap().unwrap();
    assert_eq!(
        (
            output.status.code(),
            &*String::from_utf8_lossy(&output.stderr)
        ),
        (Some(0), "")
    );
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs the peers"]
fn redis_benchmark_runs_its_default_set_without_a_warning() {
    let server = Process::reddle(&[]);
    for pipeline in [1, 16] {
        let output = run(
            "redis-benchmark",
            &server,
            &format!("-n 500 -P {pipeline} --csv"),
            vec![],
        );
        for test in [
            "PING_INLINE",
            "SET",
            "LPOP",
            "SPOP",
            "HSET",
            "ZPOPMIN",
            "LRANGE_600",
            "MSET",
        ] {
            assert!(output.contains(&format!("\n\"{test}")), "{output}");
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn redis_cli_pipes_in_a_million_keys() {
    let server = Process::reddle(&[]);
    let requests = (0..1_000_000)
        .flat_map(|number| encode(&["SET", &format!("key:{number}"), "value"]))
        .collect();
    assert!(run("redis-cli", &server, "--pipe", requests).contains("errors: 0, replies: 1000000"));
    assert_eq!(server.connect().ask("DBSIZE"), "1000000");
}

#[test]
#[ignore = "needs the peers"]
fn redis_cli_builds_its_help_from_our_table() {
    let help = run(
        "redis-cli",
        &Process::reddle(&[]),
        "--no-raw",
        b"help msetex\n".to_vec(),
    );
    let syntax = "numkeys key value [key value ...] [NX|XX] [EX seconds|PX milliseconds|";
    assert!(help.contains(syntax), "{help}");
}

/// Makes certificates the way that guides to Redis do: RSA, with no host names, and of version 1 where
/// OpenSSL still defaults to that. The server's key is encrypted.
fn make_certificates(folder: &Path) {
    for arguments in [
        "req -x509 -newkey rsa:2048 -nodes -keyout ca.key -subj /CN=authority -out ca.crt",
        "req -newkey rsa:2048 -passout pass:sesame -keyout server.key -subj /CN=server -out server.csr",
        "req -newkey rsa:2048 -nodes -keyout client.key -subj /CN=client -out client.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -set_serial 1 -out server.crt",
        "x509 -req -in client.csr -CA ca.crt -CAkey ca.key -set_serial 2 -out client.crt",
    ] {
        let output = Command::new("openssl")
            .args(arguments.split(' '))
            .current_dir(folder)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

#[test]
#[ignore = "needs the peers"]
fn the_tools_work_over_tls_with_and_without_a_certificate() {
    let folder = scratch_folder();
    let port = free_port();
    make_certificates(folder.path());
    let settings = format!(
        "--tls-port {port} --tls-cert-file server.crt --tls-key-file server.key --tls-key-file-pass sesame \
         --tls-ca-cert-file ca.crt"
    );
    let server = Process::launch(
        || Command::new(REDDLE),
        &settings.split(' ').collect::<Vec<_>>(),
        folder,
    );
    let [authority, certificate, key] =
        ["ca.crt", "client.crt", "client.key"].map(|name| server.path(name).display().to_string());
    let anonymous = format!("-p {port} --tls --cacert {authority}");
    let mutual = format!("{anonymous} --cert {certificate} --key {key}");

    for version in ["TLSv1.2", "TLSv1.3"] {
        assert_eq!(
            server
                .connect()
                .call(&["CONFIG", "SET", "tls-protocols", version]),
            "OK"
        );
        assert_eq!(
            run(
                "redis-cli",
                &server,
                &format!("{mutual} -x SET a"),
                vec![b'x'; 3 << 20]
            ),
            "OK\n"
        );
        assert_eq!(
            run("redis-cli", &server, &format!("{mutual} GET a"), vec![]).len(),
            (3 << 20) + 1
        );
    }
    run(
        "redis-benchmark",
        &server,
        &format!("{mutual} -c 10 -n 1600 -P 16 -t incr --csv"),
        vec![],
    );
    assert!(
        server
            .connect()
            .ask("GET counter:__rand_int__")
            .text()
            .parse::<u32>()
            .unwrap()
            >= 1600
    );

    let refused = Command::new("redis-cli")
        .args(anonymous.split(' '))
        .arg("PING")
        .output()
        .unwrap();
    assert!(!refused.status.success() && server.log().contains("peer sent no certificates"));
    server.connect().ask("CONFIG SET tls-auth-clients no");
    assert_eq!(
        run("redis-cli", &server, &format!("{anonymous} PING"), vec![]),
        "PONG\n"
    );
}
