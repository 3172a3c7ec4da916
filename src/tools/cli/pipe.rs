//! `--pipe`: sends standard input as it is, and counts the replies.

use std::io::{self, BufRead, ErrorKind, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::client::{Client, Failure, Step, print};
use super::format::printable;
use super::without_bom;
use crate::resp::Value;
use crate::text::{hex, human_bytes};
use crate::tools::print_error;

const BETWEEN_UPDATES: Duration = Duration::from_millis(100);

pub fn run(client: &mut Client, idle_timeout: Duration) -> Step {
    let connection = client.connection()?;
    let mut input = io::BufReader::with_capacity(64 * 1024, io::stdin());
    let mut tally = Tally::default();
    while let chunk @ [_, ..] = input.fill_buf()? {
        let length = chunk.len();
        connection.send_bytes(if tally.sent_bytes == 0 {
            without_bom(chunk)
        } else {
            chunk
        })?;
        input.consume(length);
        tally.sent_bytes += length as u64;
        while connection.has_input()? {
            tally.count(&connection.reply()?);
        }
        tally.show_progress();
    }
    // The input is not parsed, so the number of replies is unknown. An ECHO of a random word marks
    // the last one.
    let last_word = hex(&rand::random::<[u8; 10]>());
    connection.send_bytes(b"\r\n")?;
    connection.send(&["ECHO", &last_word])?;
    tally.hide_progress();
    print("All data transferred. Waiting for the last reply...\n")?;
    connection.set_idle_timeout(idle_timeout);
    loop {
        match connection.reply() {
            Ok(Value::Bulk(word)) if word == last_word.as_bytes() => {
                print("Last reply received from server.\n")?;
                break;
            }
            Ok(reply) => tally.count(&reply),
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                print_error(format_args!(
                    "No replies for {} seconds: exiting.",
                    idle_timeout.as_secs_f64()
                ));
                tally.errors += 1;
                break;
            }
            Err(error) => return Err(error.into()),
        }
    }
    print(format!(
        "errors: {}, replies: {}\n",
        tally.errors, tally.replies
    ))?;
    if tally.errors == 0 {
        Ok(())
    } else {
        Err(Failure::Reported)
    }
}

#[derive(Default)]
struct Tally {
    sent_bytes: u64,
    replies: u64,
    errors: u64,
    /// When the progress line was last drawn, or `None` if it is not on the terminal.
    shown: Option<Instant>,
}

impl Tally {
    fn count(&mut self, reply: &Value) {
        self.replies += 1;
        if reply.is_error() {
            self.errors += 1;
            self.hide_progress();
            print_error(printable(reply.bytes()));
        }
    }

    fn show_progress(&mut self) {
        if self
            .shown
            .is_none_or(|shown| shown.elapsed() >= BETWEEN_UPDATES)
            && io::stderr().is_terminal()
        {
            _ = write!(
                io::stderr(),
                "\r\x1b[Ksent {}, replies: {}, errors: {}",
                human_bytes(self.sent_bytes),
                self.replies,
                self.errors
            );
            self.shown = Some(Instant::now());
        }
    }

    fn hide_progress(&mut self) {
        if self.shown.take().is_some() {
            _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
