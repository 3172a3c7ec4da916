//! Transcripts: requests with their replies, in `tests/transcripts` and in each module's folder. One line is one step.
//!
//! ```text
//! GET a -> "1"               the reply, exactly
//! KEYS * ~> ["a", "b"]       the reply, once sorted
//! TIME *> ["*", "*"]         the reply matches a glob, in which only `*` and `?` are special
//! @wait 50                   milliseconds pass
//! @oracle valkey             the whole file follows Valkey instead of Redis
//! @unchecked                 the rest of the file is newer than its oracle, which is not asked
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reddle::internals::{MODULE_FOLDERS, glob_match};

use super::{Link, Peer};

const OF_A_MODULE: &str = "transcript.txt";

pub struct Transcript {
    pub path: PathBuf,
    text: String,
}

/// The server's own transcripts, and those of the modules that this build has.
pub fn transcripts() -> Vec<Transcript> {
    let paths_in = |folder| {
        let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder));
        entries
            .expect("a folder")
            .map(|entry| entry.expect("an entry").path())
    };
    let read = |path| Transcript {
        text: fs::read_to_string(&path).expect("a text file"),
        path,
    };
    let mut all: Vec<_> = paths_in("tests/transcripts").map(read).collect();
    assert!(!all.is_empty());
    let is_built = |folder: &PathBuf| MODULE_FOLDERS.iter().any(|name| folder.ends_with(name));
    let modules = paths_in("src/modules").filter(is_built);
    all.extend(modules.map(|folder| read(folder.join(OF_A_MODULE))));
    all
}

/// Those after each of whose steps the contents can be read and compared: all but the one that changes the role.
pub fn of_a_master() -> Vec<Transcript> {
    transcripts()
        .into_iter()
        .filter(|transcript| !transcript.path.ends_with("replication.txt"))
        .collect()
}

/// A step's request, arrow and expected reply. The last two may be empty.
fn split(line: &str) -> (&str, &str, &str) {
    let padded = format!("{line} ");
    match [" -> ", " ~> ", " *> "]
        .iter()
        .filter_map(|arrow| padded.find(arrow))
        .min()
    {
        Some(at) => (&line[..at], &line[at + 1..at + 3], line[at + 3..].trim()),
        None => (line, "", ""),
    }
}

fn is_step(line: &str) -> bool {
    !line.is_empty() && !line.starts_with(['#', '@'])
}

impl Transcript {
    pub fn oracle(&self) -> Peer {
        if self.text.lines().any(|line| line == "@oracle valkey") {
            Peer::Valkey91
        } else {
            Peer::Redis810
        }
    }

    /// Drops the steps that the oracle is not asked.
    pub fn keep_checked(&mut self) {
        let end = self.text.find("\n@unchecked\n");
        self.text.truncate(end.unwrap_or(usize::MAX));
    }

    /// For a module's transcript, the name of the module's folder.
    pub fn module(&self) -> Option<&str> {
        let folder = self.path.parent()?.file_name()?.to_str();
        folder.filter(|_| self.path.ends_with(OF_A_MODULE))
    }

    pub fn requests(&self) -> impl Iterator<Item = &str> {
        self.text
            .lines()
            .filter(|line| is_step(line))
            .map(|line| split(line).0)
    }

    /// The transcript with `link`'s replies in place of those that differ.
    fn play(&self, link: &mut impl Link) -> Vec<String> {
        let mut play_line = |line: &str| {
            wait_of(line).inspect(|&time| link.wait(time));
            if !is_step(line) {
                return line.to_owned();
            }
            let (request, arrow, expected) = split(line);
            let reply = link.ask(request);
            let pattern = expected.replace('\\', r"\\").replace('[', r"\[");
            match arrow {
                "*>" if glob_match(pattern.as_bytes(), reply.to_string().as_bytes()) => {
                    line.to_owned()
                }
                "~>" => format!("{request} ~> {}", reply.sorted(1)),
                _ => format!("{request} -> {reply}"),
            }
        };
        self.text.lines().map(&mut play_line).collect()
    }

    /// Describes each step that `link` answers differently.
    pub fn differences(&self, link: &mut impl Link) -> Vec<String> {
        let lines = self
            .text
            .lines()
            .zip(self.play(link))
            .enumerate()
            .filter(|(_, (wanted, got))| wanted != got);
        lines
            .map(|(index, (wanted, got))| {
                format!(
                    "{}:{}\n  want {wanted}\n   got {got}",
                    self.path.display(),
                    index + 1
                )
            })
            .collect()
    }

    /// Writes `link`'s replies into the steps that have none yet.
    pub fn record(&mut self, link: &mut impl Link) {
        let lines = self.text.lines().zip(self.play(link));
        self.text =
            lines.map(|(old, new)| if split(old).2.is_empty() { new } else { old.into() } + "\n").collect();
        fs::write(&self.path, &self.text).expect("the transcript is writable");
    }
}

fn wait_of(line: &str) -> Option<Duration> {
    line.strip_prefix("@wait ")
        .map(|millis| Duration::from_millis(millis.parse().expect("milliseconds")))
}
