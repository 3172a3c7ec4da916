//! The console's reports on keys and latency, and its snapshots.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{assert_has, cli, fill, output, run};
use crate::support::contents::{assert_same, contents};
use crate::support::process::Companion;
use crate::support::{Link, Process};

fn server_with_keys(flags: &[&str]) -> Process {
    let server = Process::reddle(flags);
    let requests = [
        "SET short v",
        "SET \"long\\n\\x1b\" 12345",
        "RPUSH list a b c",
        "HSET hash f v",
    ];
    fill(&server, requests.map(String::from));
    server
}

#[test]
fn bigkeys_and_memkeys_find_the_biggest_of_each_type() {
    let server = server_with_keys(&[]);
    let report = |flags| output(&mut cli(server.port, flags), "");
    assert_has(
        &report("--bigkeys"),
        &[
            "Sampled 4 keys in the keyspace!\nTotal key length in bytes is 19 (avg len 4.75)\n",
            "Biggest string found \"long\\n\\x1b\" has 5 bytes\n",
            "Biggest   list found \"list\" has 3 items\n",
            "2 strings with 6 bytes (50.00% of keys, avg size 3.00)\n",
            "0 zsets with 0 members (00.00% of keys, avg size 0.00)\n",
        ],
    );
    let bytes = server.connect().ask("MEMORY USAGE list").integer();
    assert_has(
        &report("--memkeys-samples 0 --pattern li*"),
        &[
            "Sampled 1 keys",
            &format!("Biggest   list found \"list\" has {bytes} bytes\n"),
        ],
    );
    assert_eq!(report("--scan --quoted-pattern \"*\\x1b\""), "long\n\x1b\n");
}

#[test]
fn keystats_ranks_the_keys_and_sums_up_each_type() {
    let server = server_with_keys(&[]);
    server.connect().ask("SETRANGE huge 4095 x");
    let report = output(&mut cli(server.port, "--keystats --top 1"), "");
    assert_has(
        &report,
        &[
            "100.00% keys scanned\nKeys sampled: 5\n",
            "K string     \"huge\"\n\n--- Top size per type ---\n",
            "string     \"huge\" has 4.00K\n",
            "K  100.0000%           5\nNote: ",
            "Total key length is 23B (4B avg)\n",
            "3 items        3.00\n",
        ],
    );
}

#[test]
fn hotkeys_needs_an_lfu_policy_and_ranks_by_its_counters() {
    let server = server_with_keys(&[]);
    let (code, _, errors) = run(&mut cli(server.port, "--hotkeys"), b"");
    assert_eq!(code, 1);
    assert_has(
        &errors,
        &["Error: ERR An LFU maxmemory policy is not selected"],
    );

    let server = server_with_keys(&[
        "--maxmemory-policy",
        "allkeys-lfu",
        "--lfu-log-factor",
        "0",
        "--lfu-decay-time",
        "0",
    ]);
    fill(&server, vec!["GET short".to_owned(); 20]);
    let report = output(&mut cli(server.port, "--hotkeys"), "");
    assert_has(
        &report,
        &["keyspace!\nhot key found with counter: 25\tkeyname: \"short\"\n"],
    );
}

#[test]
fn a_fetched_snapshot_loads_whichever_way_the_server_sends_it() {
    for (diskless, framing) in [("yes", "until EOF marker"), ("no", " bytes to '")] {
        let server = server_with_keys(&[
            "--repl-diskless-sync",
            diskless,
            "--repl-diskless-sync-delay",
            "0",
        ]);
        let mut client = server.connect();
        client.call(&[
            "FUNCTION",
            "LOAD",
            "#!lua name=lib\nredis.register_function('f', function() return 7 end)",
        ]);
        let fetch = |flag: &str| {
            let path = server.path("copy.rdb");
            let (code, _, errors) = run(cli(server.port, flag).arg(&path), b"");
            assert_eq!(code, 0, "{errors}");
            let copy = Process::reddle(&["--preload-file", &format!("rdb:{}", path.display())]);
            (copy, errors)
        };
        let (copy, errors) = fetch("--rdb");
        assert_has(&errors, &[framing, "Transfer finished with success"]);
        assert_same(
            &contents(&mut copy.connect()),
            &contents(&mut client),
            diskless,
        );

        let (copy, _) = fetch("--functions-rdb");
        assert_eq!(copy.connect().ask("DBSIZE").integer(), 0);
        assert_eq!(copy.connect().ask("FCALL f 0").integer(), 7);
        assert!(
            run(&mut cli(server.port, "--rdb -"), b"")
                .1
                .starts_with("REDIS")
        );
    }
}

#[test]
fn a_refused_snapshot_leaves_the_earlier_file_alone() {
    let server = Process::reddle(&["--requirepass", "sesame"]);
    let folder = server.path("backups");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("copy.rdb"), "earlier").unwrap();
    let (code, _, errors) = run(cli(server.port, "--rdb").arg(folder.join("copy.rdb")), b"");
    assert_eq!(code, 1);
    assert_has(&errors, &["SYNC with master failed: NOAUTH"]);
    assert_eq!(fs::read(folder.join("copy.rdb")).unwrap(), b"earlier");
    assert_eq!(fs::read_dir(folder).unwrap().count(), 1);
}

#[test]
fn the_latency_spectrum_has_a_legend_and_then_rows() {
    let server = Process::reddle(&[]);
    let mut command = cli(server.port, "--latency-dist -i 0.02");
    let mut console = Companion(command.stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(console.0.stdout.take().unwrap()).lines();
    let lines: Vec<_> = lines.take(9).map(Result::unwrap).collect();
    assert!(lines[6].starts_with("From 0 to 100%"), "{lines:?}");
    assert!(lines[8].ends_with("m?\x1b[0m"), "{lines:?}");
}

#[test]
fn intrinsic_latency_needs_no_server() {
    let unused_port = crate::support::process::free_port();
    let report = output(&mut cli(unused_port, "--intrinsic-latency 0.01"), "");
    assert_has(
        &report,
        &[
            " total runs (avg latency: ",
            "x longer than the average latency.\n",
        ],
    );
}
