//! The command line, turned into the lines that a config file would have.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::text::quote;

/// Flags that are complete without a value, so that another flag may follow at once.
const VALUE_OPTIONAL: [&[u8]; 2] = [b"save", b"sentinel"];

#[derive(Default)]
pub(super) struct Arguments<'a> {
    pub(super) file: Option<&'a Path>,
    pub(super) reads_stdin: bool,
    pub(super) directives: Vec<Vec<u8>>,
}

impl<'a> Arguments<'a> {
    pub(super) fn parse(mut args: &'a [OsString]) -> Self {
        let mut parsed = Self::default();
        if let [file, rest @ ..] = args
            && !file.as_bytes().starts_with(b"-")
        {
            parsed.file = Some(Path::new(file));
            args = rest;
        }
        match args {
            [dash, rest @ ..] | [rest @ .., dash] if dash == "-" => {
                parsed.reads_stdin = true;
                args = rest;
            }
            _ => {}
        }
        parsed.directives = directives(args);
        parsed
    }
}

/// Makes one line of each flag and the values that follow it. A flag is copied unquoted, so
/// `"--port 6380"` works as a single argument. Values are quoted. The argument after a bare flag is
/// a value even if it starts with `--`.
fn directives(args: &[OsString]) -> Vec<Vec<u8>> {
    let mut lines: Vec<Vec<u8>> = Vec::new();
    let mut needs_value = false;
    for arg in args.iter().map(|arg| arg.as_bytes()) {
        if let Some(flag) = arg.strip_prefix(b"--").filter(|_| !needs_value) {
            let flag = flag.trim_ascii();
            let has_value = flag.iter().any(u8::is_ascii_whitespace);
            let is_optional = VALUE_OPTIONAL
                .iter()
                .any(|name| flag.eq_ignore_ascii_case(name));
            needs_value = !has_value && !is_optional;
            lines.push(flag.to_vec());
        } else {
            needs_value = false;
            match lines.last_mut() {
                Some(line) => line.extend(format!(" {}", quote(arg)).bytes()),
                None => lines.push(quote(arg).into_bytes()),
            }
        }
    }
    lines
}
