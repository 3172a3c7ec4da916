//! The functions of strings. They count bytes, and know the case of ASCII letters only.

use memchr::memmem;
use smallvec::SmallVec;

use super::functions::{Arguments, Computed};
use super::{ExpressionError, Value};

/// `format` alone makes strings longer than its arguments, and nested calls would double them.
pub const MAX_FORMATTED_BYTES: usize = 1 << 20;
/// `split` drops the parts after these.
const MAX_PARTS: usize = 1024;

type Buffer = SmallVec<[u8; 64]>;

pub fn upper(arguments: Arguments) -> Computed {
    change_case(arguments, <[u8]>::make_ascii_uppercase)
}

pub fn lower(arguments: Arguments) -> Computed {
    change_case(arguments, <[u8]>::make_ascii_lowercase)
}

fn change_case(arguments: Arguments, change: fn(&mut [u8])) -> Computed {
    let Some(text) = arguments.only()?.as_bytes() else {
        return Ok(Value::Null);
    };
    let mut text = Buffer::from_slice(text);
    change(&mut text);
    Ok(Value::string(&text))
}

pub fn strlen(arguments: Arguments) -> Computed {
    let [text] = arguments.strings()?;
    Ok((text.len() as f64).into())
}

/// A negative offset counts from the end, and a negative count leaves that many bytes off the end.
pub fn substr(arguments: Arguments) -> Computed {
    let [text, _, _] = arguments.exactly()?;
    let offset = arguments.number(1)? as isize;
    let count = arguments.number(2)? as isize;
    let not_string = ExpressionError::Other("Invalid type for substr. Expected string");
    let text = text.as_bytes().ok_or(not_string)?;
    let place = |index: isize, len: usize| match usize::try_from(index) {
        Ok(index) => Some(index.min(len)),
        Err(_) => len.checked_add_signed(index),
    };
    let rest = &text[place(offset, text.len()).unwrap_or(text.len())..];
    Ok(Value::string(
        &rest[..place(count, rest.len()).unwrap_or(0)],
    ))
}

pub fn startswith(arguments: Arguments) -> Computed {
    let [text, prefix] = arguments.strings()?;
    Ok(text.starts_with(prefix).into())
}

/// How many times the second string occurs in the first. Occurrences may overlap.
pub fn contains(arguments: Arguments) -> Computed {
    let [text, part] = arguments.strings()?;
    Ok((count_occurrences(text, part) as f64).into())
}

pub fn count_occurrences(text: &[u8], part: &[u8]) -> usize {
    if part.is_empty() {
        return text.len() + 1;
    }
    let finder = memmem::Finder::new(part);
    let Some(mut at) = finder.find(text) else {
        return 0;
    };
    let mut count = 1;
    while let Some(skipped) = finder.find(&text[at + 1..]) {
        let step = skipped + 1;
        at += step;
        count += 1;
        // Occurrences that overlap by half or more repeat with the shortest period of `part`.
        // Comparing only that much for each keeps the time linear.
        if step <= part.len() / 2 {
            let period = &part[part.len() - step..];
            while text[at + part.len()..].starts_with(period) {
                at += step;
                count += 1;
            }
        }
    }
    count
}

/// Replaces each `%s` with the next argument, and `%%` with `%`.
pub fn format(arguments: Arguments) -> Computed {
    let fail = |text| Err(ExpressionError::Other(text));
    let [_, values @ ..] = arguments.values else {
        return fail("Need at least one argument for format");
    };
    let mut values = values.iter();
    let mut template = arguments.string(0)?.iter();
    let mut text = Buffer::new();
    while let Some(&byte) = template.next() {
        if byte != b'%' {
            text.push(byte);
            continue;
        }
        match template.next() {
            None => return fail("Bad format string!"),
            Some(b'%') => text.push(b'%'),
            Some(specifier) => match (specifier, values.next()) {
                (_, None) => return fail("Not enough arguments for format"),
                (b's', Some(value)) if value.is_null() => text.extend_from_slice(b"(null)"),
                (b's', Some(value)) => text.extend_from_slice(&value.to_bytes()),
                _ => return fail("Unknown format specifier passed"),
            },
        }
        if text.len() > MAX_FORMATTED_BYTES {
            return Err(ExpressionError::ResultTooLong);
        }
    }
    Ok(Value::string(&text))
}

/// Cuts at any of the separators, strips each part of any of the third argument's bytes, and drops
/// the empty parts.
pub fn split(arguments: Arguments) -> Computed {
    let count = arguments.values.len();
    if !(1..=3).contains(&count) {
        return Err(ExpressionError::ArgumentCount("split"));
    }
    let text = arguments.string(0)?;
    let separators = ByteSet::of(if count > 1 {
        arguments.string(1)?
    } else {
        b","
    });
    let padding = ByteSet::of(if count > 2 {
        arguments.string(2)?
    } else {
        b" "
    });
    let parts = text.split(|&byte| separators.has(byte)).filter_map(|part| {
        let first = part.iter().position(|&byte| !padding.has(byte))?;
        let last = part.iter().rposition(|&byte| !padding.has(byte))?;
        Some(Value::string(&part[first..=last]))
    });
    Ok(Value::Array(parts.take(MAX_PARTS).collect()))
}

struct ByteSet([bool; 256]);

impl ByteSet {
    fn of(bytes: &[u8]) -> Self {
        let mut set = [false; 256];
        for &byte in bytes {
            set[usize::from(byte)] = true;
        }
        Self(set)
    }

    fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }
}
