//! The AOF's manifest: which files make up the AOF, and in what order.
//!
//! Each line has the form `file NAME seq NUMBER type b|i|h`, for a base, an increment or history.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use crate::text::{parse_u64, quote, split_args};

const MAX_LINE_BYTES: usize = 1024;

/// One file of the AOF. Bases and increments are numbered separately.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: OsString,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    /// Files that a rewrite replaced, and that are yet to be deleted. The newest is first.
    pub history: Vec<Part>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadManifest {
    line: usize,
    cause: &'static str,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, BadManifest> {
        if text.is_empty() {
            return Err(BadManifest {
                line: 1,
                cause: "Found an empty AOF manifest",
            });
        }
        let mut manifest = Self::default();
        let lines = (1..).zip(text.split_inclusive(|&byte| byte == b'\n'));
        for (line, text) in lines.filter(|(_, text)| !text.starts_with(b"#")) {
            manifest
                .add_line(text)
                .map_err(|cause| BadManifest { line, cause })?;
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const MALFORMED: &str = "Invalid AOF manifest file format";
        if line.len() > MAX_LINE_BYTES {
            return Err("The AOF manifest file contains too long line");
        }
        let words = split_args(line).map_err(|_| MALFORMED)?;
        let (pairs, []) = words.as_chunks() else {
            return Err(MALFORMED);
        };
        // Keys are looked up by name, so that those which later versions of Redis add are ignored.
        let value = |key: &[u8]| {
            pairs
                .iter()
                .find(|[name, _]| name.eq_ignore_ascii_case(key))
                .map(|[_, value]| value)
                .ok_or(MALFORMED)
        };
        let name = value(b"file")?;
        let kind = value(b"type")?;
        let sequence = parse_u64(value(b"seq")?)
            .filter(|sequence| (1..1 << 63).contains(sequence))
            .ok_or(MALFORMED)?;
        if name.contains(&b'/') {
            return Err("File can't be a path, just a filename");
        }
        let part = Part {
            name: OsString::from_vec(name.clone()),
            sequence,
        };
        // As in Redis, the first letter decides, so `incr` is `i`.
        match kind.first() {
            Some(b'b') if self.base.is_some() => {
                return Err("Found duplicate base file information");
            }
            Some(b'b') => self.base = Some(part),
            Some(b'i')
                if self
                    .increments
                    .last()
                    .is_some_and(|last| last.sequence >= sequence) =>
            {
                return Err("Found a non-monotonic sequence number");
            }
            Some(b'i') => self.increments.push(part),
            Some(b'h') => self.history.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    pub fn to_text(&self) -> String {
        let kinds = [
            (self.base.as_slice(), 'b'),
            (&self.history, 'h'),
            (&self.increments, 'i'),
        ];
        let line = |part: &Part, kind| {
            let quoted = quote(part.name.as_bytes());
            let is_plain = quoted.len() == part.name.len() + 2 && !quoted.contains([' ', '\'']);
            let name = if is_plain {
                quoted.trim_matches('"')
            } else {
                &quoted
            };
            format!("file {name} seq {} type {kind}\n", part.sequence)
        };
        kinds
            .into_iter()
            .flat_map(|(parts, kind)| parts.iter().map(move |part| line(part, kind)))
            .collect()
    }

    /// The files to replay, in order.
    pub fn parts(&self) -> impl DoubleEndedIterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    /// Whether the base or an increment has the same name as `file`.
    pub fn uses(&self, file: &Part) -> bool {
        self.parts().any(|part| part.name == file.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_back_what_it_writes_and_skips_what_it_does_not_know() {
        let text = "file \"a b\\n.rdb\" seq 2 type b\nfile old seq 1 type h\nfile a.3.incr.aof seq 3 type i\n";
        let with_extras = format!(
            "# A comment\n{}",
            text.replace("type i", "type incr startoffset 0")
        );
        assert_eq!(
            Manifest::parse(with_extras.as_bytes()).unwrap().to_text(),
            text
        );
    }

    #[test]
    fn a_bad_line_is_named() {
        for (line, cause) in [
            (
                "file b seq 1 type i",
                "Found a non-monotonic sequence number",
            ),
            (
                "file ../b seq 2 type i",
                "File can't be a path, just a filename",
            ),
            ("file b seq 2 type x", "Unknown AOF file type"),
            ("file b seq 0 type i", "Invalid AOF manifest file format"),
            ("file b type i", "Invalid AOF manifest file format"),
        ] {
            let text = format!("file a seq 1 type i\n{line}\n");
            assert_eq!(
                Manifest::parse(text.as_bytes()),
                Err(BadManifest { line: 2, cause })
            );
        }
    }
}
