//! `reddle cli` beside `redis-cli`, against real Redis.

use std::io::{Seek, Write};
use std::process::Command;

use crate::support::cluster::{Node, settle};
use crate::support::process::{REDDLE, eventually, free_port};
use crate::support::{Link, Peer, Process};

/// The exit code, standard output and standard error.
fn run(
    program: &[&str],
    server: &Process,
    flags: &str,
    input: &str,
) -> (Option<i32>, String, String) {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin
        .write_all(input.as_bytes())
        .and_then(|()| stdin.rewind())
        .unwrap();
    let output = Command::new(program[0])
        .args(&program[1..])
        .args(["-p", &server.port.to_string()])
        .args(flags.split_whitespace())
        .current_dir(server.folder.path())
        // redis-cli colours the output of --cluster by this alone.
        .env_remove("TERM")
        .stdin(stdin)
        .output()
        .unwrap();
    let text = |bytes: &[u8]| bytes.escape_ascii().to_string().replace("\\n", "\n");
    (
        output.status.code(),
        text(&output.stdout),
        text(&output.stderr),
    )
}

/// Returns what both print.
#[track_caller]
fn compare(server: &Process, flags: &str, input: &str) -> String {
    let [ours, theirs] = [&[REDDLE, "cli"][..], &["redis-cli"]].map(|program| {
        server.connect().ask("FLUSHALL");
        run(program, server, flags, input)
    });
    assert_eq!(ours, theirs, "{flags}");
    ours.1
}

/// Big numbers and attributes are left out: redis-cli 7.0 dies of them.
const EVERY_TYPE: &str = r#"
SET a "q\"\\ \n\r\t\a\b\x0c\x01\x7f\xff\xc3\xa9"
GET a
GET missing
ECHO ""
INCR a
2 DECR n
0 PING
ECHO "unbalanced
RPUSH l 1 2 3 4 5 6 7 8 9 10 11
LRANGE l 0 -1
LRANGE missing 0 -1
BLPOP missing 0.01
HSET h f v g w
HGETALL h
HGETALL missing
SMEMBERS missing
ZADD z 1.5 m 2 n
ZRANGE z 0 -1 WITHSCORES
XADD s 1-1 f v
XREAD STREAMS s 0
MULTI
LRANGE l 0 -1
INCR a
HGETALL h
EXEC
EVAL "return {1,{2,{},{3,'x'}},{ok='fine'},{map={a={1,2}}},{set={a=true}}}" 0
EVAL "return {{map={a={1}}},{map={a={}}},{map={a={{1,2}}}},{map={a={map={b={1,2}}}}},{map={[1]={map={b=1}}}}}" 0
DEBUG PROTOCOL double
DEBUG PROTOCOL null
DEBUG PROTOCOL set
DEBUG PROTOCOL map
DEBUG PROTOCOL true
DEBUG PROTOCOL false
DEBUG PROTOCOL verbatim
DEBUG PROTOCOL push
INFO cluster
LATENCY DOCTOR
"#;

#[test]
#[ignore = "needs the peers"]
fn every_type_of_reply_prints_as_in_redis_cli() {
    let server = Peer::Redis82.start(&["--enable-debug-command", "yes"]);
    for protocol in ["", "-2", "-3"] {
        for style in [
            "",
            "--raw -d ; -D !",
            "--no-raw",
            "--csv",
            "--json",
            "--quoted-json",
        ] {
            // redis-cli's quoted JSON is not JSON if a string holds a quote.
            let commands = if style == "--quoted-json" {
                &EVERY_TYPE.replace("q\\\"", "q")
            } else {
                EVERY_TYPE
            };
            let output = compare(&server, &format!("{protocol} {style}"), commands);
            assert!(output.contains("cluster_enabled:0"), "{output}");
        }
    }
    for style in ["--raw", "--no-raw", "--csv", "--json"] {
        let output = compare(
            &server,
            &format!("-3 {style} --show-pushes yes"),
            "DEBUG PROTOCOL push\nPING\n",
        );
        assert!(output.contains("server-cpu-usage"), "{output}");
    }
}

#[test]
#[ignore = "needs the peers"]
fn flags_and_exit_codes_are_those_of_redis_cli() {
    let server = Peer::Redis82.start(&[]);
    std::fs::write(server.path("s.lua"), "return {KEYS, ARGV}").unwrap();
    for (flags, input) in [
        ("-e GET", ""),
        ("-e", "GET\nPING\n"),
        ("-r 3 INCR n", ""),
        ("-x ECHO", "a\nb"),
        ("-X tag ECHO tag", "a"),
        ("--quoted-input ECHO \"\\x41\"", ""),
        ("-a unwanted PING", ""),
        ("--no-raw --eval s.lua a b , c , d", ""),
        ("--eval missing.lua", ""),
        ("--pipe", "SET a 1\r\nINCR a\r\n"),
        ("--pipe", "GET\r\n"),
        ("-s missing PING", ""),
    ] {
        compare(&server, flags, input);
    }
    server.connect().ask("MSET a 1 \"a\\tb\" 2 c 3");
    for flags in ["--scan", "--scan --no-raw --pattern a*"] {
        assert_eq!(
            run(&[REDDLE, "cli"], &server, flags, ""),
            run(&["redis-cli"], &server, flags, "")
        );
    }
}

/// A report's lines, without what differs between runs and versions of redis-cli: the order of the
/// types, and the single quotes that 7.0 puts around a key's double ones.
fn comparable(report: &str) -> Vec<String> {
    let mut lines: Vec<_> = report.lines().map(|line| line.replace("\\'", "")).collect();
    lines.sort();
    lines
}

#[test]
#[ignore = "needs the peers"]
fn the_reports_on_keys_are_those_of_redis_cli() {
    let redis = Peer::Redis82.start(&[]);
    for server in [redis, Process::reddle(&[])] {
        let mut client = server.connect();
        for n in 1..=60 {
            let padding = "x".repeat(n * 7 % 61);
            client.ask(&format!("SET \"text {n}\\xff\" {padding}"));
            for kind in ["RPUSH list", "SADD set"] {
                client.ask(&format!("{kind}{} {padding}", n % 7));
            }
            client.ask(&format!("HSET hash{} {n} {padding}", n % 7));
            client.ask(&format!("ZADD zset{} {n} {padding}", n % 7));
            client.ask(&format!("XADD stream{} * f {padding}", n % 7));
        }
        // Redis lists keys in a steady order only once its table has finished growing.
        for _ in 0..1000 {
            client.ask("EXISTS missing");
        }
        for mode in [
            "--bigkeys",
            "--memkeys",
            "--memkeys-samples 0",
            "--bigkeys --pattern l*",
        ] {
            let [ours, theirs] = [&[REDDLE, "cli"][..], &["redis-cli"]]
                .map(|program| run(program, &server, mode, ""));
            assert_eq!((ours.0, &ours.2), (theirs.0, &theirs.2), "{mode}");
            assert_eq!(comparable(&ours.1), comparable(&theirs.1), "{mode}");
            assert!(ours.1.contains("Biggest   list found"), "{}", ours.1);
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn a_cluster_of_real_redis_is_made_and_resharded() {
    let nodes = [(); 3].map(|()| Node::start(Some(Peer::Redis82), &[]));
    let addresses = nodes.each_ref().map(Node::address);
    let entry = &nodes[0].process;
    let manage = |arguments: String| {
        let (code, report, errors) = run(
            &[REDDLE, "cli"],
            entry,
            &format!("--cluster {arguments}"),
            "",
        );
        assert_eq!((code, &*errors), (Some(0), ""), "{report}");
    };
    manage(format!("create {} --cluster-yes", addresses.join(" ")));
    settle(&nodes);
    // `{06S}` is in slot 0.
    assert_eq!(nodes[0].ask("SET {06S} moved"), "OK");
    let [from, to] = [0, 1].map(|index| nodes[index].own_line().id);
    manage(format!(
        "reshard {} --cluster-from {from} --cluster-to {to} --cluster-slots 2 --cluster-yes",
        addresses[0]
    ));
    assert_eq!(nodes[1].ask("GET {06S}").text(), "moved");
    settle(&nodes);
    let check = format!("--cluster check {}", addresses[0]);
    let [ours, theirs] =
        [&[REDDLE, "cli"][..], &["redis-cli"]].map(|program| run(program, entry, &check, ""));
    assert_eq!(comparable(&ours.1), comparable(&theirs.1));
}

#[test]
#[ignore = "needs the peers"]
fn help_comes_from_the_docs_of_real_redis() {
    let (_, help, _) = run(
        &[REDDLE, "cli"],
        &Peer::Redis82.start(&[]),
        "help zmpop",
        "",
    );
    assert!(
        help.contains("ZMPOP numkeys key [key ...] MIN|MAX [COUNT count]"),
        "{help}"
    );
}

#[test]
#[ignore = "needs the peers"]
fn moved_and_ask_are_followed_in_a_real_cluster() {
    let buses = [free_port(), free_port()].map(|port| port.to_string());
    let nodes = buses
        .each_ref()
        .map(|bus| Peer::Redis82.start(&["--cluster-enabled", "yes", "--cluster-port", bus]));
    let [mut first, mut second] = nodes.each_ref().map(Process::connect);
    first.ask("CLUSTER ADDSLOTSRANGE 0 8191");
    second.ask("CLUSTER ADDSLOTSRANGE 8192 16383");
    first.ask(&format!(
        "CLUSTER MEET 127.0.0.1 {} {}",
        nodes[1].port, buses[1]
    ));
    for node in [&mut first, &mut second] {
        eventually("the cluster forms", || {
            node.ask("CLUSTER INFO").text().contains("cluster_state:ok")
        });
    }
    // `a` is in slot 15495 and `b` in 3300.
    assert!(compare(&nodes[0], "GET a", "").starts_with("MOVED 15495"));
    assert_eq!(compare(&nodes[0], "-c SET a 1", ""), "OK\n");
    assert!(compare(&nodes[0], "-c", "GET a\nGET b\n").contains("-> Redirected to slot [3300]"));

    let [from, to] = [&mut first, &mut second].map(|node| node.ask("CLUSTER MYID").text());
    assert_eq!(
        second.ask(&format!("CLUSTER SETSLOT 3300 IMPORTING {from}")),
        "OK"
    );
    assert_eq!(
        first.ask(&format!("CLUSTER SETSLOT 3300 MIGRATING {to}")),
        "OK"
    );
    assert_eq!(compare(&nodes[0], "-c SET b 1", ""), "OK\n");
    assert_eq!(second.ask("CLUSTER COUNTKEYSINSLOT 3300").integer(), 1);
}
