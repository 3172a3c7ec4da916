//! Settings from `REDDLE_*` variables.

use std::fs;
use std::process::Command;

use crate::support::process::{REDDLE, scratch_folder};
use crate::support::{Client, Link, Process};

const FILES: [(&str, &str); 4] = [
    (
        "redis.conf",
        "hz 20\ntimeout 20\ndatabases 20\nsave 20 20\n",
    ),
    ("secret", "\u{feff}open \"sesame\"\r\n"),
    ("empty", "\n"),
    ("two", "sesame\nsesame\n"),
];

fn start(variables: &[(&str, &str)], flags: &[&str]) -> Result<Process, String> {
    let folder = scratch_folder();
    FILES
        .iter()
        .for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    let command = || {
        let mut command = Command::new(REDDLE);
        command.arg("redis.conf").envs(variables.iter().copied());
        command
    };
    Process::try_launch(command, flags, folder)
}

fn setting(client: &mut Client, name: &str) -> String {
    client.call(&["CONFIG", "GET", name]).items()[1].text()
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let variables = [
        ("REDDLE_HZ", "30"),
        ("REDDLE_TIMEOUT", "30"),
        ("REDDLE_PORT_FILE", "port"),
    ];
    let server = start(&variables, &["--hz", "40"]).unwrap();
    let values = ["hz", "timeout", "databases", "port-file"]
        .map(|name| setting(&mut server.connect(), name));
    assert_eq!(values, ["40", "30", "20", "port"]);
}

#[test]
fn a_bad_value_is_refused_by_the_variables_name() {
    for (variables, cause) in [
        (
            &[("REDDLE_MAXMEMORY_POLICY", "lru\nport 1")][..],
            "must be one of",
        ),
        (&[("REDDLE_PORT", "http://x")], "integer"),
        (
            &[("REDDLE_REQUIREPASS_FILE", "missing")],
            "can't read 'missing'",
        ),
        (&[("REDDLE_REQUIREPASS_FILE", "empty")], "is empty"),
        (&[("REDDLE_REQUIREPASS_FILE", "two")], "more than one line"),
        (&[("REDDLE_REQUIREPASS_FILE", "/dev/zero")], "longer than"),
        (
            &[
                ("REDDLE_REQUIREPASS_FILE", "secret"),
                ("REDDLE_REQUIREPASS", "sesame"),
            ],
            "Keep only one",
        ),
    ] {
        let error = start(variables, &[]).err().unwrap();
        assert!(
            error.starts_with(&format!("{}: ", variables[0].0)),
            "{error}"
        );
        assert!(
            error.contains(cause) && !error.contains("sesame"),
            "{error}"
        );
    }
}

#[test]
fn an_unknown_name_gets_a_warning_and_those_of_kubernetes_none() {
    let variables = [
        ("REDDLE_REQUIREPAS", "sesame"),
        ("REDDLE_PORT", "tcp://10.0.0.1:6379"),
        ("REDDLE_PORT_6379_TCP", "tcp://10.0.0.1:6379"),
        ("REDDLE_PORT_6379_TCP_ADDR", "10.0.0.1"),
        ("REDDLE_PORT_6379_TCP_PORT", "6379"),
        ("REDDLE_PORT_6379_TCP_PROTO", "tcp"),
        ("REDDLE_SERVICE_HOST", "10.0.0.1"),
        ("REDDLE_SERVICE_PORT", "6379"),
        ("REDDLE_SERVICE_PORT_REDIS", "6379"),
        ("REDDLE_METRICS_PORT", "tcp://10.0.0.2:9121"),
        ("REDDLE_TLS_PORT", "udp://[fd00::1]:1"),
        ("REDDLE_A_B_PORT_1_SCTP_PROTO", "sctp"),
        ("REDDLE_METRICS_SERVICE_HOST", "10.0.0.2"),
    ];
    let log = start(&variables, &[]).unwrap().log();
    let warnings: Vec<_> = log
        .lines()
        .filter(|line| line.contains("REDDLE_"))
        .collect();
    let expected =
        "REDDLE_REQUIREPAS is ignored: there is no such setting (did you mean REDDLE_REQUIREPASS?)";
    assert!(
        matches!(warnings[..], [only] if only.ends_with(expected)),
        "{log}"
    );
}

#[test]
fn a_secret_is_used_and_stays_out_of_the_config_file() {
    let variables = [
        ("REDDLE_REQUIREPASS_FILE", "secret"),
        ("REDDLE_PRIMARYAUTH", "sesame too"),
    ];
    let server = start(&variables, &["--enable-debug-command", "yes"]).unwrap();
    let mut client = server.connect();
    let file = || fs::read_to_string(server.path("redis.conf")).unwrap();
    assert_eq!(client.call(&["AUTH", "open \"sesame\""]).text(), "OK");
    for request in ["CONFIG REWRITE", "DEBUG CONFIG-REWRITE-FORCE-ALL"] {
        assert_eq!(client.ask(request).text(), "OK");
        assert!(!(file() + &server.log()).contains("sesame") && !file().contains("\nuser "));
    }
    client.ask("CONFIG SET masterauth chosen");
    client.ask("CONFIG REWRITE");
    assert!(file().contains("masterauth chosen"));
}
