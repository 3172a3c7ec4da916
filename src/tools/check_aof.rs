//! `reddle check-aof`: verifies an AOF, and on request truncates it. The report is worded like that
//! of `redis-check-aof`, because scripts match on it.

mod rewind;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use self::rewind::History;
use super::{Outcome, folder_of, open};
use crate::aof::{self, Damage, Fault, Manifest};
use crate::config::Config;
use crate::modules;
use crate::os::disk::{Disk, Lock, RealDisk};
use crate::rdb;
use crate::text::parse_i64;

#[derive(clap::Args)]
pub struct CheckAof {
    /// Cut off the last file where its damage starts, after asking
    #[arg(long)]
    fix: bool,
    /// Cut off what was written after this Unix time, keeping a copy. The AOF needs `aof-timestamp-enabled yes`
    #[arg(long, value_name = "T", conflicts_with = "fix")]
    truncate_to_timestamp: Option<i64>,
    /// Cut off the last FLUSHALL or FLUSHDB and all that follows it, keeping a copy
    #[arg(long, conflicts_with_all = ["fix", "truncate_to_timestamp"])]
    truncate_before_flush: bool,
    /// A manifest, such as appendonlydir/appendonly.aof.manifest, or a single file
    file: PathBuf,
}

/// One file of the AOF.
struct Part<'a> {
    path: &'a Path,
    /// The file's name in the report.
    title: String,
    /// Whether every earlier file is empty.
    is_first: bool,
    /// Whether every later file is empty. Only such a file may be truncated.
    is_last: bool,
}

/// What reading a file found.
#[derive(Default)]
struct Findings {
    len: u64,
    fault: Option<Fault>,
    /// The offset of the first data that was written after `--truncate-to-timestamp`.
    too_late_from: Option<u64>,
    has_earlier_data: bool,
}

impl CheckAof {
    pub(super) fn run(&self, out: &mut dyn Write) -> Outcome {
        let is_manifest = self
            .file
            .extension()
            .is_some_and(|extension| extension == "manifest")
            || start_of(&self.file)?.starts_with(b"file ");
        let may_cut =
            self.fix || self.truncate_to_timestamp.is_some() || self.truncate_before_flush;
        let _lock = may_cut.then(|| self.lock()).transpose()?;
        let mut history = History::default();
        let is_valid = if is_manifest {
            writeln!(out, "Start checking Multi Part AOF")?;
            self.check_listed(&mut history, out)?
        } else {
            writeln!(out, "Start checking Old-Style AOF")?;
            let title = format!("AOF {}", self.file.display());
            let part = Part {
                path: &self.file,
                title,
                is_first: true,
                is_last: true,
            };
            self.check(&part, &mut history, out)?
        };
        let has_succeeded = match self.truncate_to_timestamp {
            _ if !is_valid => false,
            Some(time) => history.confirm_time(time, out)?,
            None if self.truncate_before_flush => history.cut_before_flush(out)?,
            None => true,
        };
        Ok(if has_succeeded {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }

    fn lock(&self) -> Outcome<Box<dyn Send>> {
        let folder = folder_of(&self.file);
        RealDisk
            .lock(folder, Lock::WholeFolder)
            .map_err(|error| match error.kind() {
                io::ErrorKind::WouldBlock => format!(
                    "A server is using the files in {}. Stop it first",
                    folder.display()
                )
                .into(),
                _ => format!("Cannot open the folder {}: {error}", folder.display()).into(),
            })
    }

    fn check_listed(&self, history: &mut History, out: &mut dyn Write) -> Outcome<bool> {
        let mut text = Vec::new();
        open(&self.file)?.0.read_to_end(&mut text)?;
        let manifest = match Manifest::parse(&text) {
            Ok(manifest) => manifest,
            Err(cause) => {
                writeln!(
                    out,
                    "The manifest {} is not valid, {cause}",
                    self.file.display()
                )?;
                return Ok(false);
            }
        };
        let paths: Vec<_> = manifest
            .parts()
            .map(|part| self.file.with_file_name(&part.name))
            .collect();
        let lens: Vec<_> = paths
            .iter()
            .map(|path| Ok(open(path)?.1))
            .collect::<Outcome<_>>()?;
        let are_empty = |lens: &[u64]| lens.iter().all(|&len| len == 0);
        let bases = usize::from(manifest.base.is_some());
        for (index, (part, path)) in manifest.parts().zip(&paths).enumerate() {
            if index < bases {
                let format = if rdb::is_snapshot(&start_of(path)?) {
                    "RDB"
                } else {
                    "RESP"
                };
                writeln!(out, "Start to check BASE AOF ({format} format).")?;
            } else if index == bases {
                writeln!(out, "Start to check INCR files.")?;
            }
            let title = format!(
                "{} AOF {}",
                if index < bases { "BASE" } else { "INCR" },
                part.name.display()
            );
            let is_first = are_empty(&lens[..index]);
            let is_last = are_empty(&lens[index + 1..]);
            let file = Part {
                path,
                title,
                is_first,
                is_last,
            };
            if !self.check(&file, history, out)? {
                return Ok(false);
            }
        }
        writeln!(out, "All AOF files and manifest are valid")?;
        Ok(true)
    }

    /// Checks one file, and truncates it if asked to. Returns whether the file is valid afterwards.
    fn check(&self, part: &Part, history: &mut History, out: &mut dyn Write) -> Outcome<bool> {
        let findings = match self
            .read(part, history, out)
            .map_err(|error| error.downcast::<rdb::Fault>())
        {
            Ok(findings) => findings,
            Err(Ok(fault)) => {
                writeln!(
                    out,
                    "{} is not valid, and its RDB preamble cannot be fixed: {fault}",
                    part.title
                )?;
                return Ok(false);
            }
            Err(Err(other)) => return Err(other),
        };
        let len = findings.len;
        let shown = part.path.display();
        let ok_up_to = findings.fault.as_ref().map_or(len, |fault| fault.offset);
        // A timestamp counts only if it comes before any damage.
        let cut = findings.too_late_from.filter(|&offset| offset < ok_up_to);
        if let Some((time, offset)) = self.truncate_to_timestamp.zip(cut) {
            return history.cut_at_time(part, time, offset, findings.has_earlier_data, out);
        }

        if let Some(Fault { offset, damage }) = &findings.fault {
            writeln!(out, "[offset {offset}] {damage}")?;
        }
        let line = line_at(part.path, ok_up_to)?;
        let lost = len - ok_up_to;
        writeln!(
            out,
            "AOF analyzed: filename={shown}, size={len}, ok_up_to={ok_up_to}, ok_up_to_line={line}, diff={lost}"
        )?;
        match (&findings.fault, self.fix) {
            (None, _) => writeln!(out, "{} is valid", part.title)?,
            (Some(_), true) => return fix(part, len, ok_up_to, out),
            (Some(_), false) => writeln!(
                out,
                "{} is not valid. Use the --fix option to try fixing it.",
                part.title
            )?,
        }
        Ok(findings.fault.is_none())
    }

    fn read(&self, part: &Part, history: &mut History, out: &mut dyn Write) -> Outcome<Findings> {
        let path = part.path;
        let (mut file, len) = open(path)?;
        let mut findings = Findings {
            len,
            ..Findings::default()
        };
        let mut offset = 0;
        let is_too_late = |time| {
            self.truncate_to_timestamp
                .is_some_and(|latest| time > latest)
        };
        if rdb::is_snapshot(&start_of(path)?) {
            let (end, made_at) = read_preamble(&file, len)?;
            offset = end;
            findings.too_late_from = made_at.is_some_and(is_too_late).then_some(0);
            findings.has_earlier_data = findings.too_late_from.is_none();
            writeln!(out, "RDB preamble is OK, proceeding with AOF tail...")?;
            file.seek(io::SeekFrom::Start(offset))?;
        }
        // A running server may be appending to the file, so reading stops at the length that the
        // report states.
        let outcome = aof::read_commands(file.take(len - offset), offset, &mut |item, offset| {
            history.note(&item, offset, part);
            match item {
                _ if findings.too_late_from.is_some() => {}
                aof::Item::Timestamp(time) if is_too_late(time) => {
                    findings.too_late_from = Some(offset)
                }
                _ => findings.has_earlier_data = true,
            }
            Ok(())
        });
        match outcome.err() {
            // A read error does not show that the file is damaged, so it must not lead to
            // truncation.
            Some(Fault {
                damage: Damage::Io(error),
                ..
            }) => Err(format!("Cannot read {}: {error}", path.display()).into()),
            fault => Ok(Findings { fault, ..findings }),
        }
    }
}

/// Reads the RDB preamble of `file`. Returns the offset at which it ends, and its `ctime` field.
fn read_preamble(file: &File, len: u64) -> Result<(u64, Option<i64>), rdb::Fault> {
    let config = Config::default();
    let mut made_at = None;
    let types = modules::types();
    let mut reader = rdb::Reader::new(file, len, &config, &types)?;
    while let Some(item) = reader.next_item()? {
        match item {
            rdb::Item::Aux(name, value) if name == b"ctime" => made_at = parse_i64(&value),
            _ => {}
        }
    }
    Ok((reader.offset(), made_at))
}

fn fix(part: &Part, len: u64, ok_up_to: u64, out: &mut dyn Write) -> Outcome<bool> {
    let shown = part.path.display();
    if !part.is_last {
        writeln!(
            out,
            "Failed to truncate AOF {shown} because it is not the last file"
        )?;
        return Ok(false);
    }
    let lost = len - ok_up_to;
    writeln!(
        out,
        "This will shrink the AOF {shown} from {len} bytes, with {lost} bytes, to {ok_up_to} bytes"
    )?;
    write!(out, "Continue? [y/N]: ")?;
    out.flush()?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !answer.starts_with(['y', 'Y']) {
        writeln!(out, "Aborting...")?;
        return Ok(false);
    }
    truncate(part.path, ok_up_to)?;
    writeln!(out, "Successfully truncated AOF {shown}")?;
    Ok(true)
}

fn truncate(path: &Path, len: u64) -> Outcome<()> {
    let outcome = RealDisk
        .append(path)
        .and_then(|file| file.truncate(len).and_then(|()| file.sync()));
    outcome.map_err(|error| format!("Failed to truncate AOF {}: {error}", path.display()).into())
}

/// The first bytes of a file, which are enough to tell an RDB file, a manifest and commands apart.
pub fn start_of(path: &Path) -> Outcome<Vec<u8>> {
    let mut start = Vec::new();
    open(path)?.0.take(9).read_to_end(&mut start)?;
    Ok(start)
}

/// The line number of `offset`, counted from 1.
fn line_at(path: &Path, offset: u64) -> io::Result<usize> {
    let mut before = BufReader::with_capacity(1 << 18, File::open(path)?.take(offset));
    let mut line = 1;
    while let bytes @ [_, ..] = before.fill_buf()? {
        let len = bytes.len();
        line += memchr::memchr_iter(b'\n', bytes).count();
        before.consume(len);
    }
    Ok(line)
}
