//! Starting, listening and stopping.

use std::fs;
use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use crate::support::process::{REDDLE, free_port, scratch_folder};
use crate::support::{Client, Link, Process, Value};

/// What a server prints as it refuses to start.
fn refusal(arguments: &[&str], input: &str) -> String {
    let folder = scratch_folder();
    fs::write(
        folder.path().join("bad.conf"),
        "# A comment\nport 0\ntimeout soon\n",
    )
    .unwrap();
    let mut command = Command::new(REDDLE);
    command
        .args(arguments)
        .current_dir(folder.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    assert!(
        parts.iter().all(|part| text.contains(part)),
        "{parts:?} are not all in: {text}"
    );
}

#[test]
fn a_bad_setting_is_named_with_its_file_line_and_cause() {
    assert_mentions(
        &refusal(&["bad.conf"], ""),
        &["bad.conf", "line 3", "timeout soon", "integer"],
    );
    assert_mentions(
        &refusal(&["-"], "port 0\ndatabases 0\n"),
        &["line 2", "databases 0"],
    );
    assert_mentions(
        &refusal(&["--port", "0", "--logfile", "no/such/folder"], ""),
        &["log file"],
    );
    assert_mentions(&refusal(&["--port", "0"], ""), &["not listen anywhere"]);
}

#[test]
fn a_promise_that_cannot_be_kept_is_refused_by_name() {
    assert_mentions(
        &refusal(&["--port", "0", "--loadmodule", "search.so"], ""),
        &["loadmodule"],
    );
}

#[test]
fn a_port_in_use_is_refused() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    assert_mentions(
        &refusal(&["--bind", "127.0.0.1", "--port", &port], ""),
        &[&port, "in use"],
    );
}

#[test]
fn a_missing_address_stops_the_server_unless_it_is_optional() {
    // Binding sends nothing. This address is reserved for documentation, so no interface has it.
    assert_mentions(
        &refusal(
            &["--bind", "192.0.2.1", "--port", &free_port().to_string()],
            "",
        ),
        &["192.0.2.1"],
    );
    let server = Process::reddle(&["--bind", "-192.0.2.1", "127.0.0.1", "-::1"]);
    assert_eq!(server.connect().ask("PING"), "PONG");
    if TcpListener::bind("[::1]:0").is_ok() {
        let info = Client::connect(("::1", server.port))
            .unwrap()
            .ask("CLIENT INFO")
            .text();
        assert_mentions(&info, &[" addr=[::1]:"]);
    }
}

#[test]
fn signals_and_shutdown_exit_cleanly_and_remove_their_files() {
    for signal in [Some(libc::SIGTERM), Some(libc::SIGINT), None] {
        let mut server = Process::reddle(&["--unixsocket", "s.sock", "--pidfile", "s.pid"]);
        let mut client = server.connect();
        assert_eq!(
            client.ask("MODULE LIST").items().len(),
            reddle::internals::MODULE_FOLDERS.len()
        );
        assert_mentions(
            &client.ask("MODULE LOAD search.so").to_string(),
            &["cannot load Redis modules"],
        );
        assert_eq!(
            fs::read_to_string(server.path("s.pid")).unwrap(),
            format!("{}\n", server.id())
        );
        match signal {
            Some(signal) => server.signal(signal),
            None => client.send(b"ECHO last\r\nSHUTDOWN NOSAVE\r\nECHO never\r\n"),
        }
        assert_eq!(
            client.read_until_closed(),
            if signal.is_none() {
                "$4\r\nlast\r\n"
            } else {
                ""
            }
        );
        assert!(server.exit_status().success());
        assert_mentions(&server.log(), &["ready to exit"]);
        assert!(!server.path("s.sock").exists() && !server.path("s.pid").exists());
    }
}

#[test]
fn a_unix_socket_serves_and_is_not_taken_from_a_live_server() {
    let server = Process::reddle(&["--unixsocket", "s.sock", "--unixsocketperm", "700"]);
    let path = server.path("s.sock");
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o700
    );
    assert_mentions(
        &refusal(&["--port", "0", "--unixsocket", path.to_str().unwrap()], ""),
        &["s.sock", "in use"],
    );
    let mut socket = UnixStream::connect(&path).unwrap();
    socket.write_all(b"CLIENT INFO\r\n").unwrap();
    assert_mentions(
        &Value::read(&mut BufReader::new(socket)).unwrap().text(),
        &["s.sock:0", "flags=U"],
    );
}

#[test]
fn the_port_can_be_changed_and_stays_if_the_new_one_is_taken() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    assert!(
        client
            .ask(&format!(
                "CONFIG SET port {}",
                taken.local_addr().unwrap().port()
            ))
            .is_error()
    );
    assert_eq!(server.connect().figure("tcp_port"), u64::from(server.port));
    let port = (0..20)
        .map(|_| free_port())
        .find(|port| client.ask(&format!("CONFIG SET port {port}")) == "OK")
        .unwrap();
    assert_eq!(
        Client::connect(("127.0.0.1", port))
            .unwrap()
            .figure("tcp_port"),
        u64::from(port)
    );
}

#[test]
fn the_log_keeps_a_clients_text_on_one_line() {
    let server = Process::reddle(&["--enable-debug-command", "local"]);
    assert_eq!(server.connect().ask(r#"DEBUG LOG "one\ntwo""#), "OK");
    let log = server.log();
    let line = log.lines().last().unwrap();
    assert!(
        line.starts_with(&format!("{}:M ", server.id())) && line.ends_with(" # DEBUG LOG: one two"),
        "{line}"
    );
}
