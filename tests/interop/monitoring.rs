//! The tools that operators watch a server with: the exporter, promtool, and redis-cli's reports.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::process::{Command, Stdio};

use crate::support::process::{Companion, eventually, free_port, installed_by};
use crate::support::{Link, Peer, Process, http};

fn with_some_use(server: Process) -> Process {
    let mut client = server.connect();
    for request in [
        "SET text value EX 1000",
        "GET text",
        "RPUSH list a b c",
        "INCR list",
        "EVAL return 0",
        "SAVE",
    ] {
        client.ask(request);
    }
    server
}

fn exported(server: &Process) -> String {
    let port = free_port();
    let log = server.path("exporter.log");
    let exporter = Command::new(installed_by("prometheus").join("prometheus-redis-exporter"))
        .args([
            "-redis-only-metrics",
            "-redis.addr",
            &format!("127.0.0.1:{}", server.port),
        ])
        .args(["-web.listen-address", &format!("127.0.0.1:{port}")])
        .stderr(File::create(&log).unwrap())
        .spawn();
    let _exporter = Companion(exporter.unwrap());
    eventually("the exporter listens", || {
        http::get(port, "/health").is_ok()
    });
    let (status, page) = http::get(port, "/metrics").unwrap();
    let log = fs::read_to_string(log).unwrap();
    assert!(status == 200 && !log.contains("level=error"), "{log}");
    assert!(
        page.contains("\nredis_up 1\n")
            && page.contains("\nredis_exporter_last_scrape_error{err=\"\"} 0\n")
    );
    page
}

/// Each metric's name and type.
fn names(page: &str) -> BTreeSet<String> {
    page.lines()
        .filter_map(|line| line.strip_prefix("# TYPE "))
        .map(Into::into)
        .collect()
}

#[test]
#[ignore = "needs the peers and Debian's exporter"]
fn the_exporter_gets_nine_in_ten_of_the_oracles_metrics() {
    let [ours, theirs] = [Process::reddle(&[]), Peer::Redis82.start(&[])]
        .map(|server| names(&exported(&with_some_use(server))));
    let missing: Vec<_> = theirs.difference(&ours).collect();
    println!(
        "{} of {} are missing: {missing:#?}",
        missing.len(),
        theirs.len()
    );
    assert!(theirs.len() > 100 && missing.len() * 10 <= theirs.len());
}

#[test]
#[ignore = "needs Debian's prometheus and exporter"]
fn our_own_page_is_well_formed_and_has_the_exporters_names() {
    let port = free_port();
    let server = with_some_use(Process::reddle(&[
        "--metrics-port",
        &port.to_string(),
        "--appendonly",
        "yes",
    ]));
    let page = http::get(port, "/metrics").unwrap().1;
    let path = server.path("metrics");
    let ours = names(&page);
    let exporters = names(&exported(&server));
    assert!(
        ours.len() > 80 && ours.is_subset(&exporters),
        "{:?}",
        ours.difference(&exporters)
    );

    fs::write(&path, page).unwrap();
    let mut promtool = Command::new(installed_by("prometheus").join("promtool"));
    let output = promtool
        .args(["check", "metrics"])
        .stdin(File::open(path).unwrap())
        .output()
        .unwrap();
    // Status 3 is for advice, and the advice may only be on the names, which are the exporter's.
    let remarks = String::from_utf8_lossy(&output.stderr);
    let is_on_a_name =
        |remark: &str| remark.contains("suffix") || remark.contains("metric names should");
    assert!(
        matches!(output.status.code(), Some(0 | 3)) && remarks.lines().all(is_on_a_name),
        "{remarks}"
    );
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_makes_its_reports_as_a_named_user() {
    Peer::Redis82.binary();
    let server = with_some_use(Process::reddle(&["--maxmemory-policy", "allkeys-lfu"]));
    let mut client = server.connect();
    client.ask("ACL SETUSER ada on >sesame ~* +@all");
    client.ask("ACL SETUSER default off");
    for (flags, expected) in [
        ("acl whoami", "ada"),
        ("--scan --pattern l*", "list"),
        ("--bigkeys", "1 lists with 3 items"),
        ("--memkeys", "Biggest string found"),
        ("--hotkeys", "hot key found with counter"),
        ("--stat -i 0.01", "\n2          "),
    ] {
        let (_cli, output) = redis_cli(&server, flags);
        eventually(&format!("{flags} prints {expected}"), || {
            output().contains(expected)
        });
    }
    let (mut cli, output) = redis_cli(&server, "--latency -i 0.2");
    assert!(cli.0.wait().unwrap().success());
    let figures: Vec<f64> = output()
        .split_whitespace()
        .map(|figure| figure.parse().unwrap())
        .collect();
    assert!(matches!(figures[..], [least, most, _, samples] if least <= most && samples >= 1.0));
    assert_eq!(
        client.figure("total_error_replies"),
        1,
        "only the workload's own INCR failed"
    );
}

/// Gives the program, and a way to read what it has printed so far.
fn redis_cli(server: &Process, flags: &str) -> (Companion, impl Fn() -> String) {
    let path = server.path("redis-cli.out");
    let cli = Command::new("stdbuf")
        .args([
            "-oL",
            "redis-cli",
            "--user",
            "ada",
            "--pass",
            "sesame",
            "--no-auth-warning",
        ])
        .args(["-p", &server.port.to_string()])
        .args(flags.split(' '))
        .stdin(Stdio::null())
        .stdout(File::create(&path).unwrap())
        .spawn();
    (Companion(cli.unwrap()), move || {
        fs::read_to_string(&path).unwrap()
    })
}
