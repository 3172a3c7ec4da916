//! Runs the commands, variables and probes that the files in `deploy/` hold. Only ports and folders differ.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::process::{REDDLE, free_port, scratch_folder};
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
        format!("{DEPLOY}:{}", Path::new(REDDLE).parent().unwrap().display()),
    );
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
fn the_health_checks_pass_only_while_the_server_runs() {
    let (server, _) = compose();
    let port = server.port.to_string();
    let mut checks = [
        quoted(&after("Dockerfile", "HEALTHCHECK")[0]),
        quoted(&after("compose.yaml", "test:")[0]).split_off(1),
    ];
    checks
        .iter_mut()
        .for_each(|words| drop(words.splice(2..2, ["-p".into(), port.clone()])));
    let outcomes = || {
        checks
            .each_ref()
            .map(|words| in_image(words).output().unwrap().status.success())
    };
    assert_eq!(outcomes(), [true; 2]);
    drop(server);
    assert_eq!(outcomes(), [false; 2]);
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
