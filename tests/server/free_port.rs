//! `port auto` and `port-file`.

use std::fs;
use std::process::Command;

use crate::support::process::{REDDLE, free_port, scratch_folder};
use crate::support::{Client, Link, Process};

#[test]
fn the_chosen_port_is_told_everywhere_and_auto_is_kept() {
    let folder = scratch_folder();
    fs::write(folder.path().join("redis.conf"), "port-file port\n").unwrap();
    fs::write(folder.path().join("port"), "stale").unwrap();
    let command = || {
        let mut command = Command::new(REDDLE);
        command.arg("redis.conf");
        command
    };
    let addresses = if cfg!(target_os = "linux") {
        "127.0.0.1 127.0.0.2"
    } else {
        "127.0.0.1"
    };
    let mut server = Process::launch(command, &["--port", "auto", "--bind", addresses], folder);
    let read = |server: &Process, name| fs::read_to_string(server.path(name)).unwrap();
    let port: u16 = read(&server, "port")
        .strip_suffix('\n')
        .unwrap()
        .parse()
        .unwrap();
    let mut clients: Vec<_> = addresses
        .split(' ')
        .map(|host| Client::connect((host, port)).unwrap())
        .collect();
    let client = clients.last_mut().unwrap();
    assert_eq!(
        client.ask("CONFIG GET port").items()[1].text(),
        port.to_string()
    );
    assert_eq!(client.figure("tcp_port"), u64::from(port));
    assert!(client.info()["listener0"].ends_with(&format!(",port={port}")));
    assert_eq!(client.ask("CONFIG REWRITE").text(), "OK");
    assert!(read(&server, "redis.conf").contains("\nport auto\n"));

    let next = free_port();
    assert_eq!(client.ask(&format!("CONFIG SET port {next}")).text(), "OK");
    assert_eq!(read(&server, "port"), format!("{next}\n"));
    client.send(b"SHUTDOWN\r\n");
    assert!(server.exit_status().success() && !server.path("port").exists());
}

#[test]
fn a_port_file_that_cannot_be_written_stops_the_server() {
    for path in ["no/such", "."] {
        let failure = Process::try_launch(
            || Command::new(REDDLE),
            &["--port-file", path],
            scratch_folder(),
        );
        assert!(failure.err().unwrap().contains("Failed to write port-file"));
    }
}
