//! Runs the commands, variables and probes that the files in `deploy/` hold. Only ports and folders differ.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use crate::support::process::{REDDLE, eventually, free_port, scratch_folder};
use crate::support::{Link, Process, http};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

/// The rest of each line that begins with `start`.
fn after(file: &str, start: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("{DEPLOY}/{file}")).unwrap();
    let found: Vec<_> = text
        .lines()
        .filter_map(|line| Some(line.trim().strip_prefix(start)?.into()))
        .collect();
    assert!(!found.is_empty(), "no {start} in {file}");
    found
}

fn quoted(text: &str) -> Vec<String> {
    text.split('"').skip(1).step_by(2).map(Into::into).collect()
}

/// Each line has the rest of a name and then a value.
fn variables(lines: Vec<String>) -> Vec<(String, String)> {
    let pair = |line: &String| {
        let (name, value) = line.split_once(['=', ':', ',']).unwrap();
        (
            format!("REDDLE_{name}"),
            quoted(value).pop().unwrap_or(value.into()),
        )
    };
    lines.iter().map(pair).collect()
}

fn in_image(words: &[String]) -> Command {
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .envs(variables(after("Dockerfile", "ENV REDDLE_")));
    command.env(
        "PATH",
        format!(
            "{DEPLOY}:{}:/usr/bin:/bin",
            Path::new(REDDLE).parent().unwrap().display()
        ),
    );
    // Another user may be unable to reach the binary under test.
    command.env("SKIP_DROP_PRIVS", "1");
    command
}

/// Gives the server, and the port that stands for 9121.
fn run(arguments: &str, variables: &[(String, String)]) -> (Process, u16) {
    let folder = scratch_folder();
    let metrics = free_port();
    fs::write(folder.path().join("password"), "sesame").unwrap();
    let words = [
        quoted(&after("Dockerfile", "ENTRYPOINT")[0]),
        quoted(arguments),
    ]
    .concat();
    let command = || {
        let mut command = in_image(&words);
        for (name, value) in variables {
            command.env(
                name,
                value
                    .replace("9121", &metrics.to_string())
                    .replace("/secrets/", ""),
            );
        }
        command
    };
    let server = Process::launch(command, &[], folder);
    assert!(!server.log().contains("REDDLE_"), "{}", server.log());
    (server, metrics)
}

fn compose() -> (Process, u16) {
    run(
        &after("compose.yaml", "command:")[0],
        &variables(after("compose.yaml", "REDDLE_")),
    )
}

#[test]
fn the_image_serves_other_hosts_and_stops_on_sigterm() {
    let (mut server, _) = run(&after("Dockerfile", "CMD")[0], &[]);
    assert_eq!(
        server.connect().ask("CONFIG GET protected-mode").items()[1].text(),
        "no"
    );
    server.signal(libc::SIGTERM);
    assert!(server.exit_status().success());
}

#[test]
fn the_compose_service_has_a_log_a_limit_and_metrics() {
    let (_server, metrics) = compose();
    let page = http::get(metrics, "/metrics").unwrap().1;
    assert!(
        page.contains("\nredis_aof_enabled 1\n")
            && page.contains("\nredis_memory_max_bytes 268435456\n")
    );
}

#[test]
fn the_health_checks_find_the_port_and_pass_only_while_the_server_can_serve() {
    let password = [("REDDLE_REQUIREPASS".to_owned(), "sesame".to_owned())];
    let (server, _) = run(r#""--appendonly no""#, &password);
    let id = server.id().to_string();
    let checks = [
        quoted(&after("Dockerfile", "HEALTHCHECK")[0]),
        quoted(&after("compose.yaml", "test:")[0]).split_off(1),
    ];
    let passes = |words: &Vec<String>| {
        let mut check = in_image(words);
        check.arg(&id).envs(password.clone());
        check.env("REDDLE_PORT", free_port().to_string());
        check.output().unwrap().status.success()
    };
    assert_eq!(checks.each_ref().map(passes), [true; 2]);

    fs::create_dir(server.path("dump.rdb")).unwrap();
    let mut client = server.connect();
    client.exchange(b"AUTH sesame\r\nCONFIG SET save \"60 1\"\r\nBGSAVE\r\n", 3);
    eventually("the save fails", || client.ask("PING").is_error());
    assert_eq!(checks.each_ref().map(passes), [false; 2]);
    drop(server);
    assert_eq!(checks.each_ref().map(passes), [false; 2]);
}

#[test]
fn root_hands_the_data_files_and_the_server_to_user_999() {
    let folder = scratch_folder();
    let path = |name| folder.path().join(name);
    let owner = |name| fs::metadata(path(name)).unwrap().uid();
    for name in ["dump.rdb", "notes"] {
        fs::write(path(name), "").unwrap();
    }
    let me = owner("notes");
    // `id -u` stands in for the server.
    std::os::unix::fs::symlink("/usr/bin/id", path("reddle")).unwrap();
    let mut command = Command::new(format!("{DEPLOY}/entrypoint"));
    command.args(["./reddle", "-u"]).current_dir(folder.path());
    let expected = if me == 0 { 999 } else { me };
    assert_eq!(
        command.output().unwrap().stdout,
        format!("{expected}\n").as_bytes()
    );
    assert_eq!(
        [".", "dump.rdb", "notes"].map(owner),
        [expected, expected, me]
    );
}

#[test]
fn the_pod_has_its_password_and_passes_its_probes() {
    let file = "kubernetes.yaml";
    let (server, metrics) = run(
        &after(file, "args:")[0],
        &variables(after(file, "- { name: REDDLE_")),
    );
    assert_eq!(server.connect().ask("AUTH sesame").text(), "OK");
    assert_eq!(
        after(file, "- { name: metrics, containerPort: "),
        ["9121 }"]
    );
    for probe in after(file, "httpGet: { path: ") {
        assert_eq!(
            http::get(metrics, probe.strip_suffix(", port: metrics }").unwrap())
                .unwrap()
                .0,
            200
        );
    }
}
