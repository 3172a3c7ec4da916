//! Line editing, with hints and completion.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::history::MemHistory;
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Context, Helper};

use super::catalog::Catalog;
use super::client::Client;
use super::completion::complete;
use super::history::{self, HistoryFile};
use super::target::Target;

pub struct Editor {
    lines: rustyline::Editor<Assistant, MemHistory>,
    file: Option<HistoryFile>,
    /// The remaining lines of a multi-line paste, which rustyline returns all at once.
    pasted: VecDeque<String>,
}

impl Editor {
    pub fn new() -> io::Result<Self> {
        let config = Config::builder().completion_type(CompletionType::List);
        let config = config
            .max_history_size(history::MAX_LINES)
            .map_err(io::Error::other)?
            .build();
        let history = MemHistory::with_config(&config);
        let mut lines =
            rustyline::Editor::with_history(config, history).map_err(io::Error::other)?;
        let (file, earlier) = HistoryFile::open().unzip();
        for line in earlier.into_iter().flatten() {
            _ = lines.add_history_entry(line);
        }
        Ok(Self {
            lines,
            file,
            pasted: VecDeque::new(),
        })
    }

    pub fn learn(&mut self, client: &mut Client) {
        self.lines.set_helper(Some(Assistant {
            catalog: Catalog::of(client),
            target: client.target().clone(),
        }));
    }

    /// Has keys and settings completed from the server and the database that `client` is on now.
    pub fn follow(&mut self, client: &Client) {
        if let Some(assistant) = self.lines.helper_mut() {
            assistant.target = client.target().clone();
        }
    }

    pub fn has_pasted_lines(&self) -> bool {
        !self.pasted.is_empty()
    }

    /// Reads the next line. Returns `None` after Ctrl-C or Ctrl-D.
    pub fn read(&mut self, prompt: &str) -> io::Result<Option<String>> {
        if self.pasted.is_empty() {
            match self.lines.readline(prompt) {
                Err(ReadlineError::Eof | ReadlineError::Interrupted) => return Ok(None),
                other => self
                    .pasted
                    .extend(other.map_err(io::Error::other)?.lines().map(str::to_owned)),
            }
        }
        let line = self.pasted.pop_front().unwrap_or_default();
        if history::may_keep(&line)
            && self.lines.add_history_entry(&line).unwrap_or(false)
            && let Some(file) = &mut self.file
        {
            file.append(&line);
        }
        Ok(Some(line))
    }
}

/// What the line editor asks for hints and completions.
struct Assistant {
    catalog: Catalog,
    target: Target,
}

/// A hint that shows a command's remaining arguments. Unlike a plain string hint, the right arrow
/// does not insert it.
pub struct Syntax(String);

impl Hint for Syntax {
    fn display(&self) -> &str {
        &self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Assistant {
    type Hint = Syntax;

    fn hint(&self, line: &str, cursor: usize, _: &Context) -> Option<Syntax> {
        self.catalog
            .hint_after(line)
            .filter(|_| cursor == line.len())
            .map(Syntax)
    }
}

impl Completer for Assistant {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(complete(&line[..cursor], &self.catalog, &self.target))
    }
}

impl Highlighter for Assistant {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        format!("\x1b[90m{hint}\x1b[0m").into()
    }
}

impl Validator for Assistant {}
impl Helper for Assistant {}
