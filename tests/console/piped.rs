//! The console in scripts.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Stdio;

use super::{Ran, cli, output, run};
use crate::support::process::{free_port, scratch_folder};
use crate::support::{Link, Process, Value, encode};

#[test]
fn each_style_prints_a_nested_reply() {
    let server = Process::reddle(&[]);
    fs::write(
        server.path("s.lua"),
        "return {KEYS[1], {7, ARGV[1]}, false}",
    )
    .unwrap();
    for (style, expected) in [
        ("", "k\n7\né\n\n"),
        ("-d ; -D !", "k;7;é;!"),
        (
            "--no-raw",
            "1) \"k\"\n2) 1) (integer) 7\n   2) \"\\xc3\\xa9\"\n3) (nil)\n",
        ),
        ("--csv", "\"k\",7,\"\\xc3\\xa9\",NULL\n"),
        ("--csv --json", "[\"k\",[7,\"é\"],null]\n"),
        ("--quoted-json", "[\"k\",[7,\"\\\\xc3\\\\xa9\"],null]\n"),
    ] {
        let command = &mut cli(server.port, &format!("{style} --eval s.lua k , é"));
        assert_eq!(
            output(command.current_dir(server.folder.path()), ""),
            expected
        );
    }
}

#[test]
fn commands_come_from_arguments_and_standard_input() {
    let server = Process::reddle(&[]);
    let say = |flags: &str, input: &str| output(&mut cli(server.port, flags), input);
    assert_eq!(say("-n 2 -x SET a", "x\ny"), "OK\n");
    assert_eq!(say("-n 2 -X it APPEND a it", "z"), "4\n");
    assert_eq!(say("-r 2 -i 0.01 INCRBY n -1", ""), "-1\n-2\n");
    assert_eq!(
        say("", "2 incr n\n\nget 'n\nselect 2\nstrlen a\nquit\nping\n"),
        "-1\n0\nInvalid argument(s)\nOK\n4\n"
    );
    assert_eq!(
        say("--pipe", &"INCR p\r\n".repeat(50_000)).lines().last(),
        Some("errors: 0, replies: 50000")
    );
    assert_eq!(say("--scan --pattern p* --count 1", ""), "p\n");
    assert_eq!(say("--latency -i 0.05 --csv", "").split(',').count(), 4);
}

#[test]
fn a_byte_order_mark_is_skipped_except_in_a_value() {
    let server = Process::reddle(&[]);
    let say = |flags, input| {
        output(
            cli(server.port, flags).current_dir(server.folder.path()),
            input,
        )
    };
    assert_eq!(say("", "\u{feff}INCR n\r\nINCR n"), "1\n2\n");
    assert!(say("--pipe", "\u{feff}INCR n\r\nINCR n").ends_with("errors: 0, replies: 2\n"));
    fs::write(server.path("s.lua"), "\u{feff}return 7\r\n").unwrap();
    assert_eq!(say("--eval s.lua", ""), "7\n");
    assert_eq!(say("-x ECHO", "\u{feff}a"), "\u{feff}a\n");
}

#[test]
fn the_rest_of_a_lost_transaction_does_not_run() {
    let server = Process::reddle(&[]);
    let mut child = cli(server.port, "")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    input.write_all(b"MULTI\n").unwrap();
    assert_eq!(lines.next().unwrap(), "OK");
    assert_eq!(server.connect().ask("CLIENT KILL TYPE normal").integer(), 1);
    input
        .write_all(b"INCR n\nINCR n\nEXEC\nINCRBY n 10\n")
        .unwrap();
    drop(input);
    assert_eq!(lines.collect::<Vec<_>>(), ["10"]);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_server_that_hangs_up_on_a_request_is_quoted() {
    let server = Process::reddle(&["--proto-max-bulk-len", "1mb"]);
    let value = vec![b'x'; 32 << 20];
    for (flags, input) in [("--pipe", &encode(&[&value])), ("-x SET a", &value)] {
        let (code, _, errors) = run(&mut cli(server.port, flags), input);
        assert!(
            code == 1 && errors.contains("invalid bulk length"),
            "{flags}: {errors}"
        );
    }
}

#[test]
fn complaints_that_nobody_reads_stop_nothing() {
    let server = Process::reddle(&[]);
    let (_, unread) = std::io::pipe().unwrap();
    let output = cli(server.port, "-a wrong PING")
        .stderr(unread)
        .output()
        .unwrap();
    assert_eq!(
        (output.status.code(), &*output.stdout),
        (Some(0), &b"PONG\n"[..])
    );
}

#[test]
fn failures_show_in_the_exit_code() {
    let server = Process::reddle(&[]);
    let failure = |port, flags, input: &str| {
        let (code, _, errors) = run(&mut cli(port, flags), input.as_bytes());
        assert_eq!(code, 1, "{flags}");
        errors
    };
    assert!(output(&mut cli(server.port, "GET"), "").starts_with("ERR wrong number"));
    assert!(failure(server.port, "-e GET", "").starts_with("ERR wrong number"));
    assert!(failure(server.port, "--pipe", "GET\r\n").starts_with("ERR wrong number"));
    assert!(failure(server.port, "--nonsense", "").contains("--nonsense"));
    assert_eq!(
        failure(server.port, "-n 99 SET a b", ""),
        "SELECT 99 failed: ERR DB index is out of range\n"
    );
    assert_eq!(
        server.connect().ask("GET a"),
        server.connect().ask("GET missing")
    );
    assert!(
        failure(1, "-s /nonexistent/socket PING", "")
            .starts_with("Could not connect to Redis at /nonexistent")
    );
    assert_eq!(output(&mut cli(server.port, "SHUTDOWN"), ""), "");
}

#[test]
fn a_password_comes_from_a_flag_a_url_the_environment_or_a_question() {
    let server = Process::reddle(&[
        "--requirepass",
        "p@ss",
        "--user",
        "ann",
        "on",
        ">x",
        "+@all",
    ]);
    let me = |flags: &str| cli(server.port, &format!("{flags} ACL WHOAMI"));
    assert!(
        run(&mut me("-a p@ss"), b"")
            .2
            .starts_with("Warning: Using a password")
    );
    assert_eq!(
        output(&mut me("--no-auth-warning --user ann --pass x"), ""),
        "ann\n"
    );
    assert_eq!(
        output(
            &mut me("--no-auth-warning -u redis://:p%40ss@127.0.0.1/1"),
            ""
        ),
        "default\n"
    );
    assert_eq!(output(me("").env("REDISCLI_AUTH", "p@ss"), ""), "default\n");
    assert_eq!(output(&mut me("--askpass"), "p@ss\n"), "default\n");
    assert!(
        run(&mut cli(server.port, "-n 3"), b"auth p@ss\nclient info\n")
            .1
            .contains(" db=3 ")
    );
}

#[test]
fn tls_checks_the_authority_but_not_the_name() {
    let folder = scratch_folder();
    let port = free_port();
    for name in ["own", "other"] {
        let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        fs::write(folder.path().join(format!("{name}.crt")), made.cert.pem()).unwrap();
        fs::write(
            folder.path().join(format!("{name}.key")),
            made.signing_key.serialize_pem(),
        )
        .unwrap();
    }
    let flags = format!(
        "--tls-port {port} --tls-cert-file own.crt --tls-key-file own.key --tls-ca-cert-file own.crt"
    );
    let flags: Vec<_> = flags.split(' ').collect();
    let server = Process::launch(|| std::process::Command::new(super::REDDLE), &flags, folder);
    let dial = |flags: &str, input: &str| {
        run(
            cli(port, &format!("--tls {flags}")).current_dir(server.folder.path()),
            input.as_bytes(),
        )
    };
    let own = "--cert own.crt --key own.key";
    let long = "x".repeat(1 << 20);
    assert!(
        dial(
            &format!("{own} --cacert own.crt --sni elsewhere -x ECHO"),
            &long
        )
        .1 == long + "\n"
    );
    assert!(
        dial(&format!("{own} --cacert other.crt PING"), "")
            .2
            .contains("invalid peer certificate")
    );
    assert_eq!(dial(&format!("{own} --insecure PING"), "").1, "PONG\n");
    assert_eq!(dial("--cacert own.crt PING", "").0, 1);
}

#[test]
fn stat_prints_lines_until_nobody_reads_them() {
    let server = Process::reddle(&[]);
    server.connect().ask("MSET a 1 b 2");
    let mut child = cli(server.port, "--stat -i 0.01")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .nth(3)
        .unwrap()
        .unwrap();
    assert!(line.starts_with("2  ") && line.contains("(+1)"), "{line}");
    assert_eq!(child.wait().unwrap().code(), Some(141));
}

/// Runs PING against a server that gives this answer and hangs up.
fn answered_with(answer: &[u8], flags: &str) -> Ran {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut socket, _) = listener.accept().unwrap();
            Value::read(&mut BufReader::new(&socket)).unwrap();
            _ = socket.write_all(answer);
        });
        run(
            &mut cli(
                listener.local_addr().unwrap().port(),
                &format!("{flags} PING"),
            ),
            b"",
        )
    })
}

#[test]
fn a_broken_reply_is_an_error() {
    let deep = "*1\r\n".repeat(10_000);
    let annotated = "|0\r\n".repeat(10_000);
    let huge = ["$", "*", "%", "|"].map(|marker| format!("{marker}{}\r\n", i64::MAX));
    let others = [
        "",
        "?\r\n",
        "$-2\r\n",
        "=1\r\na\r\n",
        ":x\r\n",
        ",\x1b\r\n",
        "$1\r\nabc",
        "+a\n",
        &deep,
        &annotated,
    ];
    for answer in huge.iter().map(String::as_str).chain(others) {
        let (code, output, errors) = answered_with(answer.as_bytes(), "");
        assert!(
            code == 1 && output.is_empty() && errors.starts_with("Error: "),
            "{answer:.20}: {errors}"
        );
    }
}

#[test]
fn a_reply_cannot_drive_the_terminal() {
    let answer = ">2\r\n+invalidate\r\n*1\r\n+\x1b\r\n*4\r\n+\x1b[2J\r\n-\u{9b}\r\n=7\r\ntxt:a\r\x07\r\n|1\r\n+a\r\n+b\r\n(12\r\n";
    let shown = "-> invalidate: '\\x1b'\n1) \\x1b[2J\n2) (error) \\xc2\\x9b\n3) a\\x0d\\x07\n4) (big number) 12\n";
    assert_eq!(
        answered_with(answer.as_bytes(), "--no-raw --show-pushes yes").1,
        shown
    );
}
