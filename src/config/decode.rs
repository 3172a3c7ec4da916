//! Splits a config file into lines, whichever encoding and line ends an editor saved it with.

use std::borrow::Cow;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Splits at LF, CRLF and CR. UTF-16 becomes UTF-8; any other bytes stay as they are, since a password
/// need not be text.
pub fn decode_lines(file: &[u8]) -> Vec<Vec<u8>> {
    without_utf16(file)
        .split(|&byte| byte == b'\n')
        .flat_map(|line| {
            line.strip_suffix(b"\r")
                .unwrap_or(line)
                .split(|&byte| byte == b'\r')
        })
        // Files that were concatenated have a byte-order mark at each seam, not only on the first
        // line.
        .map(|line| line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).to_vec())
        .collect()
}

/// Converts a file from UTF-16 to UTF-8, and leaves any other as it is. A config file starts with
/// an ASCII character, so a zero in its first two bytes reveals UTF-16 even without a byte-order
/// mark.
fn without_utf16(file: &[u8]) -> Cow<'_, [u8]> {
    let to_unit = match file {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return file.into(),
    };
    let units: Vec<u16> = file.as_chunks().0.iter().copied().map(to_unit).collect();
    String::from_utf16_lossy(&units).into_bytes().into()
}
