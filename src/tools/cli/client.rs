//! The console's client, which outlives any one connection.
//!
//! After a reconnection or a cluster redirection, it restores the login, the database and the
//! protocol. A transaction or a WATCH cannot be restored, so the client refuses the commands that
//! depended on one, instead of running them without it.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::connection::{Connection, cause};
use super::format::{Printer, Style, printable};
use super::suggestion::Mistake;
use super::target::{Address, Target};
use super::{Cli, borrowed, keywords};
use crate::resp::Value;
use crate::tools::{Outcome, print_error};

const MAX_REDIRECTIONS: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("Could not connect to Redis at {0}: {cause}", cause = cause(.1))]
    Unreachable(String, io::Error),
    #[error("Error: {}", cause(.0))]
    Lost(#[from] io::Error),
    #[error("{0}")]
    Refused(String),
    /// The server answered a request of the console's own with this error.
    #[error("Error: {0}")]
    ErrorReply(String),
    #[error("Error: Unexpected reply to {0}")]
    UnexpectedReply(&'static str),
    #[error("Cannot write the output: {0}")]
    Output(io::Error),
    /// The failure has been printed already, and only the exit status remains to be set.
    #[error("Failed")]
    Reported,
}

pub type Step<T = ()> = Result<T, Failure>;

/// Where commands come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Arguments,
    Lines,
    Keyboard,
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Resp2,
    Resp3,
    /// RESP3 if the server has it, and otherwise RESP2. The JSON styles use this, since maps suit
    /// them but are not essential.
    Resp3IfOffered,
}

/// The state that is lost with the connection, and that is not restored.
#[derive(Default)]
struct Transient {
    /// While a transaction is open, the database that will be selected once it has run.
    transaction: Option<u32>,
    /// Whether keys are watched for a transaction that is yet to open.
    is_watching: bool,
    /// The number of channel and pattern subscriptions, and the number of shard subscriptions, as
    /// the server last reported them.
    subscriptions: [i64; 2],
}

pub struct Client {
    target: Target,
    protocol: Protocol,
    connection: Option<Connection>,
    state: Transient,
    /// Set when a connection was lost inside MULTI. Commands are refused up to the next EXEC,
    /// DISCARD or RESET.
    has_lost_transaction: bool,
    /// Set when a connection was lost after WATCH. The next MULTI is refused, since it would run
    /// unguarded.
    has_lost_watch: bool,
    printer: Printer,
    source: Source,
    interrupted: Arc<AtomicBool>,
    follows_redirections: bool,
    fails_on_error: bool,
    interval: Duration,
    mistake: Option<Mistake>,
}

pub fn print(text: impl AsRef<[u8]>) -> Step {
    let mut out = io::stdout().lock();
    out.write_all(text.as_ref())
        .and_then(|()| out.flush())
        .map_err(Failure::Output)
}

impl Client {
    pub fn new(cli: &Cli) -> Outcome<Self> {
        let printer = cli.printer();
        let protocol = match printer.style {
            _ if cli.resp3 => Protocol::Resp3,
            Style::Json | Style::QuotedJson if !cli.resp2 => Protocol::Resp3IfOffered,
            _ => Protocol::Resp2,
        };
        Ok(Self {
            target: Target::new(cli)?,
            protocol,
            connection: None,
            state: Transient::default(),
            has_lost_transaction: false,
            has_lost_watch: false,
            printer,
            source: Source::Arguments,
            interrupted: Arc::default(),
            follows_redirections: cli.follows_redirections,
            fails_on_error: cli.fail_on_error,
            interval: cli.interval,
            mistake: None,
        })
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    /// The kind of mistake that the latest reply pointed to, if this has not been asked since.
    pub fn take_mistake(&mut self) -> Option<Mistake> {
        self.mistake.take()
    }

    pub fn style(&self) -> Style {
        self.printer.style
    }

    pub fn take_commands_from(&mut self, source: Source, interrupted: Arc<AtomicBool>) {
        self.source = source;
        self.interrupted = interrupted;
    }

    /// Whether Ctrl-C was pressed since the last call.
    pub fn take_interrupt(&self) -> bool {
        self.interrupted.swap(false, Ordering::Relaxed)
    }

    pub fn prompt(&self) -> String {
        if self.connection.is_none() {
            return "not connected> ".into();
        }
        let vendor = if matches!(self.target.address, Address::Unix(_)) {
            "redis "
        } else {
            ""
        };
        let db = if self.target.db == 0 {
            String::new()
        } else {
            format!("[{}]", self.target.db)
        };
        let state = match self.state.transaction {
            Some(_) => "(TX)",
            None if self.is_subscribed() => "(subscribed mode)",
            None => "",
        };
        format!("{vendor}{}{db}{state}> ", self.target.address)
    }

    /// Whether the console can send a request of its own: it is connected, and neither in a
    /// transaction nor subscribed.
    pub fn is_free(&self) -> bool {
        self.connection.is_some() && self.state.transaction.is_none() && !self.is_subscribed()
    }

    fn is_subscribed(&self) -> bool {
        self.state.subscriptions != [0; 2]
    }

    pub fn disconnect(&mut self) {
        self.has_lost_watch |= self.state.is_watching;
        self.connection = None;
        self.state = Transient::default();
    }

    pub fn move_to(&mut self, host: String, port: u16) -> Step {
        self.disconnect();
        self.target.address = Address::Tcp { host, port };
        self.connection().map(drop)
    }

    /// Returns the connection, and opens one first if there is none.
    pub fn connection(&mut self) -> Step<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        Ok(self.connection.insert(connection))
    }

    fn connect(&self) -> Step<Connection> {
        let target = &self.target;
        let mut connection = Connection::open(target, Arc::clone(&self.interrupted))
            .map_err(|error| Failure::Unreachable(target.address.to_string(), error))?;
        // A failed AUTH is only reported, since a server without a password refuses one but serves
        // us all the same.
        if let Some(login) = target.login()
            && let Some(error) = refusal(&mut connection, &login)?
        {
            print_error(format_args!("AUTH failed: {error}"));
        }
        self.restore(&mut connection)?;
        connection.set_idle_timeout(Duration::ZERO);
        Ok(connection)
    }

    /// Selects the database and the protocol. If the server wants a password first, this runs again
    /// after the user's AUTH.
    fn restore(&self, connection: &mut Connection) -> Step {
        let db = self.target.db.to_string();
        let hello = self.protocol != Protocol::Resp2;
        let steps = [
            (db != "0", ["SELECT", &db], true),
            (hello, ["HELLO", "3"], self.protocol == Protocol::Resp3),
        ];
        for (_, words, is_essential) in steps.into_iter().filter(|(is_needed, ..)| *is_needed) {
            let Some(error) = refusal(connection, &words)? else {
                continue;
            };
            let message = format!("{} failed: {error}", words.join(" "));
            if is_essential && !error.starts_with("NOAUTH") {
                return Err(Failure::Refused(message));
            }
            print_error(message);
        }
        Ok(())
    }

    /// Sends a request of the console's own, and returns the reply without printing it.
    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Step<Value> {
        let sent = self.connection()?.send(words);
        let reply = sent
            .map_err(Failure::from)
            .and_then(|()| self.answer(false));
        if reply.is_err() {
            self.disconnect();
        }
        reply
    }

    /// Runs a user's command `times` times, and prints the replies. A negative count repeats it for
    /// ever.
    pub fn run(&mut self, words: &[Vec<u8>], times: i64) -> Step {
        let name = words[0].to_ascii_lowercase();
        let ends_transaction = matches!(&*name, b"exec" | b"discard" | b"reset");
        if self.has_lost_transaction {
            self.has_lost_transaction = !ends_transaction;
            return Err(Failure::Refused(
                "Error: Not run, since its transaction was lost".into(),
            ));
        }
        let leaves_one_open =
            name == b"multi" || self.state.transaction.is_some() && !ends_transaction;
        let outcome = self.repeat(words, times);
        if outcome.is_err() {
            self.has_lost_transaction = leaves_one_open;
        }
        outcome
    }

    /// Stops refusing the commands of a lost transaction. This is for an interactive user, who has
    /// seen the error before typing the next command.
    pub fn forget_lost_transaction(&mut self) {
        self.has_lost_transaction = false;
    }

    fn repeat(&mut self, words: &[Vec<u8>], mut times: i64) -> Step {
        while times != 0 {
            match self.catch_up().and_then(|()| self.run_once(words)) {
                Err(Failure::Lost(error)) => {
                    self.disconnect();
                    let has_left = matches!(
                        error.kind(),
                        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset
                    );
                    let was_told_to = words[0].eq_ignore_ascii_case(b"shutdown");
                    return if has_left && was_told_to {
                        Ok(())
                    } else {
                        Err(error.into())
                    };
                }
                other => other?,
            }
            if times > 0 {
                times -= 1;
            }
            if times != 0 {
                self.pause();
            }
        }
        Ok(())
    }

    fn pause(&self) {
        let mut left = self.interval;
        while !left.is_zero() && !self.interrupted.load(Ordering::Relaxed) {
            let slice = left.min(Duration::from_millis(100));
            std::thread::sleep(slice);
            left -= slice;
        }
    }

    /// Prints the messages that arrived while the console was idle, and detects a closed connection
    /// before a command is sent on it. That matters because a command is never sent twice, since it
    /// may have run.
    fn catch_up(&mut self) -> Step {
        while let Some(connection) = &mut self.connection {
            match connection.has_input() {
                Ok(false) => break,
                Ok(true)
                    if self.protocol == Protocol::Resp2 && self.state.subscriptions == [0; 2] =>
                {
                    break;
                }
                Ok(true) => {
                    let reply = connection.reply()?;
                    self.show_push(&reply)?;
                }
                // On a new connection the command would run at once instead of being queued.
                Err(error)
                    if self.state.transaction.is_some()
                        || self.interrupted.load(Ordering::Relaxed) =>
                {
                    return Err(error.into());
                }
                Err(_) => self.disconnect(),
            }
        }
        Ok(())
    }

    fn run_once(&mut self, words: &[Vec<u8>]) -> Step {
        let keywords = keywords(words);
        let keywords = &*borrowed(&keywords);
        if keywords == ["multi"] && std::mem::take(&mut self.has_lost_watch) {
            return Err(Failure::Refused(
                "Error: Not run, since WATCH was lost with its connection".into(),
            ));
        }
        let reply =
            self.ask_following_redirections(words, is_about_subscriptions(keywords[0].as_bytes()))?;
        if reply.is_error() && self.fails_on_error && self.source == Source::Arguments {
            return Err(Failure::Refused(printable(reply.bytes())));
        }
        let confirms =
            is_about_subscriptions(keywords[0].as_bytes()) && self.count_subscriptions(&reply);
        if confirms && self.is_subscribed() && self.style() == Style::Formatted {
            print(match self.source {
                Source::Keyboard => {
                    "Reading messages... (press Ctrl-C to quit or Enter to type a command)\n"
                }
                _ => "Reading messages... (press Ctrl-C to quit)\n",
            })?;
        }
        let is_queued = self.state.transaction.is_some();
        print(match gives_a_page(keywords) && !is_queued {
            true => self.printer.render_page(&reply),
            false => self.printer.render(&reply),
        })?;
        self.mistake = Mistake::shown_by(keywords, &reply);
        self.note(keywords, words, &reply)?;
        // The server confirms each named channel with a reply of its own.
        let more_confirmations = if confirms {
            words.len().saturating_sub(2)
        } else {
            0
        };
        for _ in 0..more_confirmations {
            let reply = self.answer(true)?;
            self.show_push(&reply)?;
        }
        if keywords == ["monitor"] && !reply.is_error() {
            loop {
                let line = self.connection()?.reply()?;
                print(self.printer.render(&line))?;
            }
        }
        self.follow_messages()
    }

    /// Sends a command and returns its reply. With `-c`, it follows MOVED and ASK redirections.
    fn ask_following_redirections(
        &mut self,
        words: &[Vec<u8>],
        wants_confirmation: bool,
    ) -> Step<Value> {
        for _ in 0..=MAX_REDIRECTIONS {
            self.connection()?.send(words)?;
            let reply = self.answer(wants_confirmation)?;
            // A redirection inside a transaction is not followed, since the command would run
            // outside the transaction.
            let may_move = self.follows_redirections && self.state.transaction.is_none();
            let Some(Redirection {
                is_temporary,
                slot,
                mut host,
                port,
            }) = Redirection::of(&reply).filter(|_| may_move)
            else {
                return Ok(reply);
            };
            if let ("", Address::Tcp { host: current, .. }) = (&*host, &self.target.address) {
                host.clone_from(current);
            }
            if self.source != Source::Arguments {
                print(format!(
                    "-> Redirected to slot [{slot}] located at {}:{port}\n",
                    printable(&host)
                ))?;
            }
            self.move_to(host, port)?;
            if is_temporary {
                self.ask(&["ASKING"])?;
            }
        }
        Err(Failure::Refused("Error: Too many redirections".into()))
    }

    /// Returns the next reply to a request. Pub/Sub messages and other pushes that come first are
    /// printed.
    fn answer(&mut self, wants_confirmation: bool) -> Step<Value> {
        loop {
            let reply = self.connection()?.reply()?;
            let kind = reply.items().first().map_or(&[][..], Value::bytes);
            // RESP2 has no push type, but on a subscribed connection no reply looks like a message
            // either.
            let may_be_bare = self.protocol == Protocol::Resp2 && self.is_subscribed();
            let is_push = match is_about_subscriptions(kind) {
                true => !wants_confirmation && (reply.is_push() || may_be_bare),
                false => reply.is_push() || may_be_bare && kind.ends_with(b"message"),
            };
            if !is_push {
                return Ok(reply);
            }
            self.show_push(&reply)?;
        }
    }

    fn show_push(&mut self, reply: &Value) -> Step {
        let is_wanted = self.is_subscribed() || self.printer.shows_pushes || !reply.is_push();
        if self.count_subscriptions(reply) || is_wanted {
            print(self.printer.render(reply))
        } else {
            Ok(())
        }
    }

    /// If the reply confirms a subscription or an unsubscription, records the new count and returns
    /// true.
    fn count_subscriptions(&mut self, reply: &Value) -> bool {
        match reply.items() {
            [kind, _, Value::Integer(count)] if is_about_subscriptions(kind.bytes()) => {
                let is_sharded = matches!(kind.bytes(), b"ssubscribe" | b"sunsubscribe");
                self.state.subscriptions[usize::from(is_sharded)] = *count;
                true
            }
            _ => false,
        }
    }

    fn follow_messages(&mut self) -> Step {
        while self.is_subscribed() {
            if self.source == Source::Keyboard && !self.connection()?.has_input_before_typing()? {
                break;
            }
            let message = self.connection()?.reply()?;
            self.show_push(&message)?;
        }
        Ok(())
    }

    /// Tracks how a command changed the connection's state, for the prompt and for restoring the
    /// state after a reconnection.
    fn note(&mut self, keywords: &[&str], words: &[Vec<u8>], reply: &Value) -> Step {
        match keywords {
            ["exec"] => {
                let ran = matches!(reply, Value::Aggregate(..));
                let selected = self.state.transaction.take();
                if ran && let Some(db) = selected {
                    self.target.db = db;
                }
            }
            _ if reply.is_error() => {}
            ["watch", ..] => self.state.is_watching = true,
            ["unwatch"] => {
                self.state.is_watching = false;
                self.has_lost_watch = false;
            }
            ["multi"] => {
                self.state.transaction = Some(self.target.db);
                self.state.is_watching = false;
            }
            ["discard"] => self.state.transaction = None,
            ["select", db] => {
                let selected = self
                    .state
                    .transaction
                    .as_mut()
                    .unwrap_or(&mut self.target.db);
                *selected = db.parse().unwrap_or(*selected);
            }
            ["reset"] => {
                self.state = Transient::default();
                self.protocol = Protocol::Resp2;
                self.has_lost_watch = false;
                self.target.db = 0;
                self.target.user = None;
                self.target.password = None;
            }
            ["quit"] => self.disconnect(),
            _ if self.state.transaction.is_some() => {}
            ["auth", _] => self.logged_in(None, &words[1])?,
            ["auth", _, _] => self.logged_in(Some(&words[1]), &words[2])?,
            ["hello", version, options @ ..] => {
                self.protocol = if *version == "3" {
                    Protocol::Resp3
                } else {
                    Protocol::Resp2
                };
                if let ["auth", _, _, ..] | ["setname", _, "auth", _, _] = options {
                    let user = if options[0] == "auth" { 3 } else { 5 };
                    self.logged_in(Some(&words[user]), &words[user + 1])?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn logged_in(&mut self, user: Option<&[u8]>, password: &[u8]) -> Step {
        self.target.user = user.map(Vec::from);
        self.target.password = Some(password.into());
        if let Some(mut connection) = self.connection.take() {
            self.restore(&mut connection)?;
            self.connection = Some(connection);
        }
        Ok(())
    }
}

/// Sends a request, and returns the error if the server answers with one.
fn refusal(connection: &mut Connection, words: &[impl AsRef<[u8]>]) -> io::Result<Option<String>> {
    connection.send(words)?;
    loop {
        let reply = connection.reply()?;
        if !reply.is_push() {
            return Ok(reply.is_error().then(|| printable(reply.bytes())));
        }
    }
}

/// Whether `name` is one of the SUBSCRIBE or UNSUBSCRIBE commands. The same names start their
/// confirmations.
fn is_about_subscriptions(name: &[u8]) -> bool {
    matches!(
        name.strip_suffix(b"subscribe"),
        Some(b"" | b"p" | b"s" | b"un" | b"pun" | b"sun")
    )
}

fn gives_a_page(keywords: &[&str]) -> bool {
    matches!(
        keywords,
        ["info" | "lolwut", ..]
            | ["client", "list" | "info", ..]
            | ["cluster", "nodes" | "info"]
            | ["debug", "htstats" | "htstats-key" | "client-eviction", ..]
            | ["latency", "graph" | "doctor", ..]
            | ["memory", "malloc-stats" | "doctor", ..]
    )
}

struct Redirection {
    is_temporary: bool,
    slot: u16,
    /// Empty if the target is on the same host as the current server.
    host: String,
    port: u16,
}

impl Redirection {
    fn of(reply: &Value) -> Option<Self> {
        let Value::Error(text) = reply else {
            return None;
        };
        let words: Vec<_> = str::from_utf8(text).ok()?.split(' ').collect();
        let [kind @ ("MOVED" | "ASK"), slot, address] = words[..] else {
            return None;
        };
        let (host, port) = address.rsplit_once(':')?;
        Some(Self {
            is_temporary: kind == "ASK",
            slot: slot.parse().ok()?,
            host: host.into(),
            port: port.parse().ok()?,
        })
    }
}
