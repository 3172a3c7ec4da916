//! `--rdb` and `--functions-rdb`: fetching a snapshot, as a replica does.

use std::fs::{self, File};
use std::io::{self, BufRead, Read, Write};
use std::path::Path;

use super::client::{Failure, Step};
use super::connection::cause;
use super::format::printable;
use super::remote::Remote;
use super::target::Target;
use crate::text::parse_u64;
use crate::tools::progress::ProgressBar;
use crate::tools::{folder_of, print_error};

const MARKER_BYTES: usize = 40;
const MAX_HEADER_BYTES: u64 = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Contents {
    Everything,
    Functions,
}

/// How the server tells where the snapshot ends.
enum Framing {
    Length(u64),
    /// A server that streams the snapshot as it makes it does not know the length. It repeats
    /// these random bytes at the end.
    Marker(Vec<u8>),
}

/// Saves the server's snapshot at `path`, where `-` is standard output.
pub fn fetch(target: &Target, contents: Contents, path: &Path) -> Step {
    let mut remote = Remote::open(target)?;
    let mut transfer = |sink: &mut dyn Write| download(&mut remote, contents, sink, path);
    if path == "-" {
        let out = &mut io::stdout().lock();
        return transfer(out).and_then(|()| out.flush().map_err(Failure::Output));
    }
    replace_file(path, transfer).map_err(|failure| match failure {
        Failure::Output(error) => Failure::Refused(format!(
            "Error writing '{}': {}",
            path.display(),
            cause(&error)
        )),
        other => other,
    })
}

/// Has `fill` write a file beside `path`, and renames that only once it is whole, so that a failed
/// transfer does not destroy an earlier backup. A device or a pipe is written to directly.
fn replace_file(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Step) -> Step {
    let replaced = fs::metadata(path).ok();
    if replaced.as_ref().is_some_and(|about| !about.is_file()) {
        return fill(&mut File::create(path).map_err(Failure::Output)?);
    }
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let temporary = folder_of(&path).join(format!("temp-sync-{:016x}.rdb", rand::random::<u64>()));
    let mut file = File::create_new(&temporary).map_err(Failure::Output)?;
    let fill_and_rename = || {
        if let Some(about) = replaced {
            file.set_permissions(about.permissions())
                .map_err(Failure::Output)?;
        }
        fill(&mut file)?;
        file.sync_all().map_err(Failure::Output)?;
        fs::rename(&temporary, &path).map_err(Failure::Output)
    };
    fill_and_rename().inspect_err(|_| _ = fs::remove_file(&temporary))
}

fn download(remote: &mut Remote, contents: Contents, sink: &mut dyn Write, path: &Path) -> Step {
    let mut announce = |option: &str, value: &str| {
        print_error(format_args!("sending REPLCONF {option} {value}"));
        remote.ask(&["REPLCONF", option, value])
    };
    // An old server refuses these two, and still sends a snapshot.
    announce("capa", "eof")?;
    announce("rdb-only", "1")?;
    if contents == Contents::Functions {
        let reply = announce("rdb-filter-only", "functions")?;
        if reply.is_error() {
            let error = printable(reply.bytes());
            return Err(Failure::Refused(format!(
                "Failed requesting functions only RDB from server: {error}"
            )));
        }
    }
    let source = &mut remote.connection;
    source.send(&["SYNC"])?;
    let shown = path.display();
    match read_framing(source)? {
        Framing::Length(len) => {
            print_error(format_args!(
                "SYNC sent to master, writing {len} bytes to '{shown}'"
            ));
            copy_exactly(source, len, sink)?;
            print_error("Transfer finished with success.");
        }
        Framing::Marker(marker) => {
            print_error(format_args!(
                "SYNC sent to master, writing bytes of bulk transfer until EOF marker to '{shown}'"
            ));
            let len = copy_until(source, &marker, sink)?;
            print_error(format_args!(
                "Transfer finished with success after {len} bytes"
            ));
        }
    }
    Ok(())
}

fn read_framing(source: &mut impl BufRead) -> Step<Framing> {
    loop {
        let mut line = Vec::new();
        source.take(MAX_HEADER_BYTES).read_until(b'\n', &mut line)?;
        let framing = match line.trim_ascii_end() {
            // The server sends empty lines to show that it is alive while it makes the snapshot.
            [] if !line.is_empty() => continue,
            [b'-', error @ ..] => {
                let error = printable(error);
                return Err(Failure::Refused(format!(
                    "SYNC with master failed: {error}"
                )));
            }
            [b'$', b'E', b'O', b'F', b':', marker @ ..] if marker.len() == MARKER_BYTES => {
                Some(Framing::Marker(marker.into()))
            }
            [b'$', digits @ ..] => parse_u64(digits).map(Framing::Length),
            _ => None,
        };
        return framing.ok_or(Failure::UnexpectedReply("SYNC"));
    }
}

fn next_chunk(source: &mut impl BufRead) -> io::Result<&[u8]> {
    match source.fill_buf()? {
        [] => Err(io::ErrorKind::UnexpectedEof.into()),
        chunk => Ok(chunk),
    }
}

fn copy_exactly(source: &mut impl BufRead, len: u64, sink: &mut dyn Write) -> Step {
    let mut bar = ProgressBar::on_terminal(len);
    let mut rest = source.take(len);
    while rest.limit() > 0 {
        let chunk = next_chunk(&mut rest)?;
        sink.write_all(chunk).map_err(Failure::Output)?;
        let count = chunk.len();
        rest.consume(count);
        if let Some(bar) = &mut bar {
            bar.show(len - rest.limit());
        }
    }
    Ok(())
}

/// Copies all that comes before `marker`, and returns its length.
fn copy_until(source: &mut impl BufRead, marker: &[u8], sink: &mut dyn Write) -> Step<usize> {
    let mut unwritten = Vec::new();
    let mut written = 0;
    loop {
        let chunk = next_chunk(source)?;
        unwritten.extend_from_slice(chunk);
        let count = chunk.len();
        source.consume(count);
        let end = memchr::memmem::find(&unwritten, marker);
        // The last bytes are held back, since they may be the start of the marker.
        let certain = end.unwrap_or(unwritten.len().saturating_sub(marker.len()));
        sink.write_all(&unwritten[..certain])
            .map_err(Failure::Output)?;
        unwritten.drain(..certain);
        written += certain;
        if end.is_some() {
            return Ok(written);
        }
    }
}

#[test]
fn the_marker_is_found_however_the_stream_is_split() {
    let stream = b"snapshot <en and more<end>";
    for chunk_bytes in 1..=stream.len() {
        let mut source = io::BufReader::with_capacity(chunk_bytes, &stream[..]);
        let mut copy = Vec::new();
        assert_eq!(copy_until(&mut source, b"<end>", &mut copy).unwrap(), 21);
        assert_eq!(copy, b"snapshot <en and more");
    }
    assert!(copy_until(&mut &stream[..24], b"<end>", &mut Vec::new()).is_err());
}
