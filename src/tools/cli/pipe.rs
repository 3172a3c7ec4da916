//! `--pipe`: sends standard input as it is, and counts the replies.

use std::io::{self, BufRead, ErrorKind, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::format::printable;
use super::session::{Failure, Session, Step, print};
use super::without_mark;
use crate::resp::Value;
use crate::text::{hex, human_bytes};
use crate::tools::complain;

const BETWEEN_UPDATES: Duration = Duration::from_millis(100);

pub fn run(session: &mut Session, patience: Duration) -> Step {
    let link = session.link()?;
    let mut input = io::BufReader::with_capacity(64 * 1024, io::stdin());
    let mut tally = Tally::default();
    while let chunk @ [_, ..] = input.fill_buf()? {
        let length = chunk.len();
        link.send_bytes(if tally.sent_bytes == 0 {
            without_mark(chunk)
        } else {
            chunk
        })?;
        input.consume(length);
        tally.sent_bytes += length as u64;
        while link.has_input()? {
            tally.count(&link.reply()?);
        }
        tally.show_progress();
    }
    // The input is not parsed, so the number of replies is unknown. An ECHO of a random word marks
    // the last one.
    let last_word = hex(&rand::random::<[u8; 10]>());
    link.send_bytes(b"\r\n")?;
    link.send(&["ECHO", &last_word])?;
    tally.hide_progress();
    print("All data transferred. Waiting for the last reply...\n")?;
    link.set_patience(patience);
    loop {
        match link.reply() {
            Ok(Value::Bulk(word)) if word == last_word.as_bytes() => {
                break print("Last reply received from server.\n")?;
            }
            Ok(reply) => tally.count(&reply),
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                complain(format_args!(
                    "No replies for {} seconds: exiting.",
                    patience.as_secs_f64()
                ));
                break tally.errors += 1;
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
            complain(printable(reply.bytes()));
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
