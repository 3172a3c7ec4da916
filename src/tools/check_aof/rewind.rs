//! Taking an AOF back to an earlier moment, which is never done without a copy of the file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::{Part, truncate};
use crate::aof::Item;
use crate::os::disk::{Disk, RealDisk};
use crate::tools::{Outcome, folder_of, open};

/// What the files that have been read so far tell of the moments that the AOF can go back to.
#[derive(Default)]
pub struct History {
    has_timestamps: bool,
    is_cut: bool,
    last_flush: Option<Flush>,
}

struct Flush {
    name: &'static str,
    path: PathBuf,
    is_in_last_file: bool,
    /// Where the command starts, or its transaction if it is in one.
    offset: u64,
    later_commands: u64,
}

impl History {
    pub fn note(&mut self, item: &Item, offset: u64, part: &Part) {
        let Item::Command(words) = item else {
            self.has_timestamps = true;
            return;
        };
        let is_command = |name: &&str| words[0].eq_ignore_ascii_case(name.as_bytes());
        if let Some(name) = ["FLUSHALL", "FLUSHDB"].into_iter().find(is_command) {
            self.last_flush = Some(Flush {
                name,
                path: part.path.into(),
                is_in_last_file: part.is_last,
                offset,
                later_commands: 0,
            });
        } else if let Some(flush) = &mut self.last_flush
            && !is_command(&"SELECT")
        {
            flush.later_commands += 1;
        }
    }

    /// Cuts a file at `offset`, where the first writes after `time` begin. Returns whether it did.
    pub fn cut_at_time(
        &mut self,
        part: &Part,
        time: i64,
        offset: u64,
        has_earlier_data: bool,
        out: &mut dyn Write,
    ) -> Outcome<bool> {
        let shown = part.path.display();
        if part.is_first && !has_earlier_data {
            writeln!(
                out,
                "AOF {shown} has nothing before timestamp {time}, aborting..."
            )?;
            return Ok(false);
        }
        if !part.is_last {
            writeln!(
                out,
                "Failed to truncate AOF {shown} to timestamp {time} because it is not the last file"
            )?;
            return Ok(false);
        }
        cut_keeping_copy(part.path, offset, out)?;
        self.is_cut = true;
        writeln!(
            out,
            "Successfully truncated AOF {shown} to timestamp {time}"
        )?;
        Ok(true)
    }

    /// Says why nothing was cut, if so. Returns whether the AOF is known to end no later than `time`.
    pub fn confirm_time(&self, time: i64, out: &mut dyn Write) -> Outcome<bool> {
        if self.is_cut {
            return Ok(true);
        }
        let reason = match self.has_timestamps {
            true => format!("no timestamp is later than {time}"),
            false => "it has no timestamps. A server writes them only under \
                      'aof-timestamp-enabled yes'"
                .into(),
        };
        writeln!(out, "The AOF was not truncated: {reason}")?;
        Ok(self.has_timestamps)
    }

    /// Cuts off the last flush and all that follows it. Returns whether it did.
    pub fn cut_before_flush(&self, out: &mut dyn Write) -> Outcome<bool> {
        let Some(flush) = &self.last_flush else {
            writeln!(
                out,
                "The AOF was not truncated: it has no FLUSHALL or FLUSHDB. A rewrite drops a flush \
                 along with the data before it"
            )?;
            return Ok(false);
        };
        let name = flush.name;
        let shown = flush.path.display();
        if !flush.is_in_last_file {
            writeln!(
                out,
                "Failed to truncate AOF {shown} before its {name} because it is not the last file"
            )?;
            return Ok(false);
        }
        cut_keeping_copy(&flush.path, flush.offset, out)?;
        writeln!(
            out,
            "Successfully truncated AOF {shown} before the {name} at offset {}. Later commands \
             that were cut off with it: {}",
            flush.offset, flush.later_commands
        )?;
        Ok(true)
    }
}

fn cut_keeping_copy(path: &Path, len: u64, out: &mut dyn Write) -> Outcome<()> {
    let shown = path.display();
    let copy = copy_aside(open(path)?.0, path)
        .map_err(|cause| format!("Cannot keep a copy of {shown}, so it was not cut: {cause}"))?;
    writeln!(out, "Kept a copy of {shown} as {}", copy.display())?;
    truncate(path, len)
}

/// Copies the file at `path` to a new name beside it, durably, and returns that name.
fn copy_aside(mut source: File, path: &Path) -> io::Result<PathBuf> {
    let (mut sink, copy) = create_beside(path)?;
    let mut fill = || {
        sink.set_permissions(source.metadata()?.permissions())?;
        io::copy(&mut source, &mut sink)?;
        sink.sync_all()?;
        RealDisk.sync_folder(folder_of(path))
    };
    fill().inspect_err(|_| _ = fs::remove_file(&copy))?;
    Ok(copy)
}

/// Copies are numbered, since an earlier one holds commands that a later one lacks.
fn create_beside(path: &Path) -> io::Result<(File, PathBuf)> {
    let mut options = File::options();
    options.write(true).create_new(true).mode(0o600);
    let mut number = 1;
    loop {
        let copy = path.with_added_extension(format!("before-cut-{number}"));
        match options.open(&copy) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => number += 1,
            opened => return Ok((opened?, copy)),
        }
    }
}
