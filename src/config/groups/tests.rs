//! Each syntax, through a setting that uses it. The expectations are Redis's.

use crate::config::{Config, KeyspaceEvents, find_setting, lossy};

/// The value that CONFIG GET gives afterwards, or why the text was not taken.
fn assign(name: &str, text: &str) -> Result<String, String> {
    let setting = find_setting(name.as_bytes()).unwrap();
    let mut config = Config::default();
    setting.assign(&mut config, text.as_bytes())?;
    Ok(lossy(&setting.value_in(&config)))
}

#[test]
fn values_are_normalised() {
    for (name, text, normalised) in [
        ("protected-mode", "NO", "no"),
        ("loglevel", "Debug", "debug"),
        ("oom-score-adj", "relative", "yes"),
        ("hz", "0", "1"),
        ("hz", "1000", "500"),
        ("maxmemory", "2GB", "2147483648"),
        ("repl-backlog-size", "1", "16384"),
        ("maxmemory-clients", "10%", "10%"),
        ("maxmemory-clients", "0%", "0"),
        ("unixsocketperm", "0700", "700"),
        ("bind", "", ""),
        ("save", "+1 02 3 0", "1 2 3 0"),
        ("replicaof", "NO ONE", ""),
        ("replicaof", "primary 7000", "primary 7000"),
        ("shutdown-on-sigint", "now force nosave", "nosave now force"),
        ("shutdown-on-sigint", "default now", "now"),
        ("shutdown-on-sigint", "failover safe", "safe failover"),
        ("repl-diskless-load", "flush-before-load", "flushdb"),
        ("cluster-slot-stats-enabled", "net cpu", "cpu net"),
        ("cluster-slot-stats-enabled", "net mem cpu", "yes"),
        ("notify-keyspace-events", "Eg$lshzxetdamnocK", "AKEm"),
        (
            "notify-keyspace-events",
            "ocnmdtexzhsl$KE",
            "$lshzxetdnocKEm",
        ),
        (
            "latency-tracking-info-percentiles",
            "1.50 0 100 99.1234567",
            "1.5 0 100 99.123457",
        ),
        ("proc-title-template", "{{ {port}", "{{ {port}"),
        (
            "client-output-buffer-limit",
            "REPLICA 1mb 1k 3 pubsub 1 2 3",
            "normal 0 0 0 slave 1048576 1000 3 pubsub 1 2 3",
        ),
    ] {
        assert_eq!(
            assign(name, text).as_deref(),
            Ok(normalised),
            "{name} {text}"
        );
    }
}

#[test]
fn bad_values_say_what_is_wrong() {
    for (name, text, cause) in [
        ("protected-mode", "true", "argument must be 'yes' or 'no'"),
        (
            "appendfsync",
            "often",
            "argument(s) must be one of the following: everysec, always, no",
        ),
        ("port", "+1", "argument couldn't be parsed into an integer"),
        (
            "port",
            "-1",
            "argument must be between 0 and 65535 inclusive",
        ),
        (
            "maxclients",
            "-1",
            "argument must be between 1 and 4294967295 inclusive",
        ),
        (
            "preload-file",
            "rdb:dump.rdb",
            "argument must be in the format '[aof|rdb]:[filename]'",
        ),
        (
            "backupdirname",
            "a/b",
            "backupdirname can't be a path, just a dirname",
        ),
        (
            "cluster-announce-client-ipv4",
            "::1",
            "Invalid IPv4 address",
        ),
        ("maxmemory", "1.5gb", "argument must be a memory value"),
        (
            "proto-max-bulk-len",
            "1m",
            "argument must be between 1048576 and 9223372036854775807 inclusive",
        ),
        (
            "maxmemory-clients",
            "101%",
            "percentage argument must be less or equal to 100",
        ),
        (
            "maxmemory-clients",
            "-1%",
            "argument must be a memory or percent value",
        ),
        (
            "unixsocketperm",
            "999",
            "argument couldn't be parsed as an octal number",
        ),
        ("save", "1 2 3", "Invalid save parameters"),
        ("save", "0 1", "Invalid save parameters"),
        ("dir", "/dev/null", "Not a directory"),
        ("dir", "no such place", "No such file or directory"),
        (
            "dbfilename",
            "../dump.rdb",
            "dbfilename can't be a path, just a filename",
        ),
        ("replicaof", "primary 70000", "Invalid master port"),
        ("replicaof", "", "wrong number of arguments"),
        ("oom-score-adj-values", "1 2", "wrong number of arguments"),
        (
            "shutdown-on-sigint",
            "save nosave",
            "shutdown options SAVE and NOSAVE can't be used simultaneously",
        ),
        (
            "notify-keyspace-events",
            "q",
            "Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.",
        ),
        (
            "proc-title-template",
            "{x}",
            "template format is invalid or contains unknown variables",
        ),
        (
            "client-output-buffer-limit",
            "normal 1",
            "Wrong number of arguments in buffer limit configuration.",
        ),
    ] {
        assert_eq!(assign(name, text), Err(cause.to_owned()), "{name} {text}");
    }
}

#[test]
fn event_classes_that_are_not_printed_are_still_on() {
    let config = Config::default()
        .with_changes(&[(b"notify-keyspace-events", b"An")], false)
        .unwrap();
    assert_eq!(
        config.notifications.notify_keyspace_events,
        KeyspaceEvents::COMMON | KeyspaceEvents::NEW_KEY
    );
}
