//! Standing in for an installed Redis.

use std::fs;
use std::process::Command;

use super::{cli, output, run};
use crate::support::process::{REDDLE, scratch_folder};
use crate::support::{Link, Process};

fn reddle(arguments: &[&str]) -> String {
    output(Command::new(REDDLE).args(arguments), "")
}

#[test]
fn links_give_it_the_names_of_redis_and_valkey() {
    let folder = scratch_folder();
    let path = folder.path().to_str().unwrap();
    assert_eq!(reddle(&["link", path]).lines().count(), 10);
    assert_eq!(reddle(&["link", path]), "");
    for vendor in ["redis", "valkey"] {
        let named = |role| Command::new(format!("{path}/{vendor}-{role}"));
        let server = Process::launch(|| named("server"), &[], scratch_folder());
        assert_eq!(
            output(
                named("cli").args(["-p", &server.port.to_string(), "SAVE"]),
                ""
            ),
            "OK\n"
        );
        assert!(
            output(named("check-rdb").arg(server.path("dump.rdb")), "").contains("RDB looks OK")
        );
        assert!(output(named("check-aof").arg("--help"), "").contains("--fix"));
        for role in ["server", "sentinel"] {
            assert_eq!(output(named(role).arg("--version"), ""), reddle(&["-v"]));
        }
    }
}

#[test]
fn links_replace_nothing() {
    let folder = scratch_folder();
    fs::write(folder.path().join("redis-cli"), "the real one").unwrap();
    let (code, _, errors) = run(Command::new(REDDLE).arg("link").arg(folder.path()), b"");
    assert!(code == 1 && errors.contains("redis-cli"), "{errors}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn versions_read_as_those_of_redis() {
    let version = &Process::reddle(&[]).connect().info()["redis_version"];
    let own = concat!("(reddle ", env!("CARGO_PKG_VERSION"), ")\n");
    let line = reddle(&["--version"]);
    assert!(
        line.starts_with(&format!("Redis server v={version} sha=")) && line.ends_with(own),
        "{line}"
    );
    assert_eq!(
        reddle(&["cli", "--version"]),
        format!("redis-cli {version} {own}")
    );
}

#[test]
fn completions_know_the_settings_and_the_tools() {
    for shell in ["bash", "zsh", "fish"] {
        let script = reddle(&["completions", shell]);
        assert!(
            ["maxmemory-policy", "check-aof", "quoted-json"]
                .iter()
                .all(|word| script.contains(word))
        );
    }
}

#[test]
fn the_usual_compose_lines_start_it() {
    for (flags, setting, value) in [
        (
            &["--save", "60", "1", "--loglevel", "warning"][..],
            "save",
            "60 1",
        ),
        (&["--save", ""], "save", ""),
        (
            &["--appendonly", "yes", "--requirepass", "x"],
            "appendonly",
            "yes",
        ),
        (
            &["--maxmemory", "256mb", "--maxmemory-policy", "allkeys-lru"],
            "maxmemory",
            "268435456",
        ),
        (&["--save 20 1", "--protected-mode no"], "save", "20 1"),
    ] {
        // At level `warning` nothing is logged on being ready, so the console waits for the socket instead.
        let folder = scratch_folder();
        let mut server = Command::new(REDDLE)
            .args(flags)
            .args(["--port", "0", "--unixsocket", "socket", "--logfile", "log"])
            .current_dir(folder.path())
            .spawn()
            .unwrap();
        let ask = |command: &str| {
            run(
                cli(1, &format!("-s socket {command}"))
                    .env("REDISCLI_AUTH", "x")
                    .current_dir(folder.path()),
                b"",
            )
            .1
        };
        crate::support::process::eventually("it answers", || ask("PING") == "PONG\n");
        let answer = ask(&format!("CONFIG GET {setting}"));
        ask("SHUTDOWN");
        assert!(server.wait().unwrap().success());
        assert_eq!(answer, format!("{setting}\n{value}\n"));
    }
}

#[test]
fn the_package_holds_the_sources_and_little_else() {
    let listing = ["package", "--list", "--allow-dirty", "--offline", "--quiet"];
    let (code, files, errors) = run(
        Command::new(env!("CARGO"))
            .args(listing)
            .current_dir(env!("CARGO_MANIFEST_DIR")),
        b"",
    );
    assert_eq!(code, 0, "{errors}");
    let is_expected = |file: &&str| {
        ["src/", "examples/", "Cargo.", ".cargo_vcs"]
            .iter()
            .any(|start| file.starts_with(start))
    };
    assert_eq!(
        files
            .lines()
            .filter(|file| !is_expected(file))
            .collect::<Vec<_>>(),
        [
            "LICENSE",
            "README.md",
            "build.rs",
            "redis.conf",
            "sentinel.conf"
        ]
    );
    assert!(files.contains("Cargo.lock\n") && files.contains("src/main.rs\n"));
}
