//! The console on a pseudo-terminal.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{Winsize, tcsetwinsize};

use super::cli;
use crate::support::{Link, Process};

struct Terminal {
    child: Child,
    keyboard: File,
    screen: Receiver<String>,
    unread: String,
    /// Outlives the console. When the last copy of this end closes, Linux may fail a read of the
    /// other end before the final output has reached it.
    _consoles_end: File,
}

impl Terminal {
    fn open(server: &Process, flags: &str) -> Self {
        Self::with_input(server, flags, None)
    }

    fn with_input(server: &Process, flags: &str, input: Option<File>) -> Self {
        let ours = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        pty::grantpt(&ours)
            .and_then(|()| pty::unlockpt(&ours))
            .unwrap();
        let name = pty::ptsname(&ours, []).unwrap();
        let mode = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let theirs = File::from(rustix::fs::open(name, mode, Mode::empty()).unwrap());
        tcsetwinsize(
            &theirs,
            Winsize {
                ws_row: 50,
                ws_col: 200,
                ws_xpixel: 0,
                ws_ypixel: 0,
            },
        )
        .unwrap();
        let end = || Stdio::from(theirs.try_clone().unwrap());
        let child = cli(server.port, flags)
            .env("TERM", "xterm")
            .env("REDISCLI_HISTFILE", server.path("history"))
            .stdin(input.map_or_else(end, Stdio::from))
            .stdout(end())
            .stderr(end())
            .spawn()
            .unwrap();
        let keyboard = File::from(ours);
        let (sender, screen) = channel();
        let mut shown = keyboard.try_clone().unwrap();
        let mut chunk = [0; 4096];
        std::thread::spawn(move || {
            while let Ok(count @ 1..) = shown.read(&mut chunk) {
                _ = sender.send(String::from_utf8_lossy(&chunk[..count]).into_owned());
            }
        });
        Self {
            child,
            keyboard,
            screen,
            unread: String::new(),
            _consoles_end: theirs,
        }
    }

    #[track_caller]
    fn sees(&mut self, text: &str) -> &mut Self {
        while !self.unread.contains(text) {
            let Ok(more) = self.screen.recv_timeout(Duration::from_secs(30)) else {
                panic!("no {text:?} in {:?}", self.unread);
            };
            self.unread += &more;
        }
        self.unread = self.unread.split_once(text).unwrap().1.into();
        self
    }

    fn types(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self
    }

    /// Waits for the prompt, enters a line, and waits for the answer.
    #[track_caller]
    fn asks(&mut self, prompt: &str, line: &str, answer: &str) -> &mut Self {
        self.sees(prompt)
            .types(line)
            .types("\r")
            .sees("\r\n")
            .sees(answer)
    }

    /// The terminal is not the console's controlling one, so the key itself would raise no signal.
    fn interrupts(&mut self) -> &mut Self {
        // SAFETY: `kill` takes no pointers, and the child has not been waited for, so the id is its own.
        let status = unsafe { libc::kill(self.child.id() as libc::pid_t, libc::SIGINT) };
        assert_eq!(status, 0);
        self
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[test]
fn the_prompt_shows_the_database_and_the_transaction() {
    let server = Process::reddle(&[]);
    let mut terminal = Terminal::open(&server, "");
    terminal
        .asks(&format!("127.0.0.1:{}> ", server.port), "select 2", "OK")
        .asks("[2]> ", "multi", "OK")
        .asks("[2](TX)> ", "select 3", "QUEUED")
        .asks("[2](TX)> ", "exec", "1) OK")
        .asks("[3]> ", "2 incr n", "(integer) 1\r\n(integer) 2")
        .asks("[3]> ", "help get", "GET key\r\n  summary: ")
        .asks("[3]> ", "clear", "\x1b[2J")
        .asks("[3]> ", "quit", "");
    assert!(terminal.child.wait().unwrap().success());
}

#[test]
fn hints_and_completion_work_with_and_without_the_servers_docs() {
    for flags in [&[][..], &["--requirepass", "x"]] {
        let server = Process::reddle(flags);
        Terminal::open(&server, "")
            .sees("> ")
            .types("hgeta\t")
            .sees("\x1b[90m key\x1b[0m");
    }
}

#[test]
fn keys_and_settings_are_completed_from_the_current_database() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    for request in [
        "SET user:zero 0",
        "SELECT 2",
        "SET user:ann first",
        "SET \"two words\" second",
        "SET a[1]b third",
    ] {
        client.ask(request);
    }
    Terminal::open(&server, "")
        .asks("> ", "select 2", "OK")
        .asks("[2]> ", "get us\t", "\"first\"")
        .asks("[2]> ", "get tw\t", "\"second\"")
        .asks("[2]> ", "get \"two w\t", "\"second\"")
        .asks("[2]> ", "config get maxmemory-pol\t", "\"noeviction\"")
        .asks("[2]> ", "multi", "OK")
        .asks("(TX)> ", "get a[\t", "QUEUED")
        .asks("(TX)> ", "exec", "1) \"third\"");
}

#[test]
fn a_misspelt_word_gets_a_suggestion_after_the_servers_error() {
    let server = Process::reddle(&[]);
    Terminal::open(&server, "")
        .asks("> ", "gte a", "(error) ERR unknown command 'gte'")
        .sees("Did you mean 'GET'?")
        .asks("> ", "client lsit", "Did you mean 'CLIENT LIST'?")
        .asks(
            "> ",
            "config set hz 10 maxmemroy 1mb",
            "Did you mean 'maxmemory'?",
        )
        .asks("> ", "config get apendonly", "Did you mean 'appendonly'?");
}

#[test]
fn an_interrupted_walk_still_reports_what_it_saw() {
    let server = Process::reddle(&[]);
    super::fill(&server, (0..20_000).map(|n| format!("SET key{n} v")));
    Terminal::open(&server, "--bigkeys --count 1 -i 0.5")
        .sees("found so far")
        .interrupts()
        .sees("-------- summary -------")
        .sees("%] Sampled ");
}

#[test]
fn history_is_private_lasts_and_holds_no_secret() {
    let server = Process::reddle(&[]);
    fs::write(server.path("history"), "ping").unwrap();
    Terminal::open(&server, "")
        .asks("> ", "echo kept", "\"kept\"")
        .asks("> ", "auth sesame", "(error)")
        .asks("> ", "config set masterauth sesame", "OK");
    assert_eq!(
        fs::read_to_string(server.path("history")).unwrap(),
        "ping\necho kept\n"
    );
    assert_eq!(
        fs::metadata(server.path("history"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    Terminal::open(&server, "").asks("> ", "\x1b[A", "\"kept\"");
}

#[test]
fn a_new_connection_keeps_the_login_database_and_protocol_but_no_transaction() {
    let server = Process::reddle(&["--user", "ann", "on", ">x", "+@all", "~*"]);
    let mut terminal = Terminal::open(&server, "");
    let mut other = server.connect();
    terminal
        .asks("> ", "auth ann x", "OK")
        .asks("> ", "hello 3", "proto")
        .asks("> ", "select 4", "OK");
    assert_eq!(other.ask("CLIENT KILL USER ann").integer(), 1);
    terminal
        .asks("> ", "client info", " db=4 ")
        .sees(" user=ann ")
        .sees(" resp=3")
        .asks("> ", "multi", "OK");
    assert_eq!(other.ask("CLIENT KILL USER ann").integer(), 1);
    terminal
        .asks("(TX)> ", "set a 1", "Server closed")
        .asks("not connected> ", "get a", "(nil)");
    let elsewhere = Process::reddle(&[]);
    terminal.asks(
        "> ",
        &format!("connect 127.0.0.1 {}", elsewhere.port),
        &format!(":{}[4]> ", elsewhere.port),
    );
}

#[test]
fn messages_are_followed_until_a_key_or_ctrl_c() {
    let server = Process::reddle(&[]);
    for protocol in ["-2", "-3"] {
        let mut terminal = Terminal::open(&server, protocol);
        let mut other = server.connect();
        terminal.asks("> ", "subscribe a b", "3) (integer) 2");
        other.ask("PUBLISH b news");
        terminal.sees("3) \"news\"").types("\n").asks(
            "(subscribed mode)> ",
            "unsubscribe",
            "(integer) 0",
        );
        terminal.asks("> ", "monitor", "OK");
        other.ask("ECHO watched");
        terminal
            .sees("\"ECHO\" \"watched\"")
            .interrupts()
            .asks("> ", "ping", "PONG");
    }
}

#[test]
fn pushes_are_shown() {
    let server = Process::reddle(&[]);
    let mut terminal = Terminal::open(&server, "-3");
    terminal
        .asks("> ", "client tracking on", "OK")
        .asks("> ", "get a", "(nil)");
    server.connect().ask("SET a 1");
    terminal.asks("> ", "ping", "-> invalidate: 'a'\r\nPONG");
}

#[test]
fn a_pipe_shows_its_progress() {
    let server = Process::reddle(&[]);
    fs::write(server.path("input"), "PING\r\n").unwrap();
    Terminal::with_input(&server, "--pipe", File::open(server.path("input")).ok())
        .sees("sent 6B, replies: ")
        .sees("errors: 0, replies: 1");
}

#[test]
fn each_line_runs_when_pasted_or_typed_ahead() {
    let server = Process::reddle(&[]);
    let mut terminal = Terminal::open(&server, "");
    terminal.asks("> ", "\x1b[200~incr n\nincr n\x1b[201~", "(integer) 2");
    terminal.asks("> ", "incr n\rincr n", "(integer) 4");
}

#[test]
fn the_rest_of_a_pasted_transaction_does_not_run_once_it_is_lost() {
    let server = Process::reddle(&[]);
    let mut terminal = Terminal::open(&server, "");
    let mut other = server.connect();
    terminal.asks("> ", "multi", "OK");
    assert_eq!(other.ask("CLIENT KILL TYPE normal").integer(), 1);
    terminal
        .asks("(TX)> ", "\x1b[200~incr n\nincr n\x1b[201~", "Not run")
        .asks("> ", "get n", "(nil)");
}

#[test]
fn a_transaction_does_not_run_without_the_watch_that_was_set_for_it() {
    let server = Process::reddle(&[]);
    let mut terminal = Terminal::open(&server, "");
    let mut other = server.connect();
    let transaction = "\x1b[200~multi\nincr n\nexec\x1b[201~";
    terminal.asks("> ", "watch n", "OK");
    assert_eq!(other.ask("CLIENT KILL TYPE normal").integer(), 1);
    terminal
        .asks("> ", transaction, "WATCH was lost")
        .asks("> ", "get n", "(nil)");
    terminal.asks("> ", "watch n", "OK");
    assert_eq!(other.ask("CLIENT KILL TYPE normal").integer(), 1);
    terminal
        .asks("> ", "unwatch", "OK")
        .asks("> ", transaction, "1) (integer) 1");
}
