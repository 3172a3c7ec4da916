//! The two shapes that everything in RESP is written from: a header and a bulk string.

use crate::text::DoubleText;

/// Appends a type marker, a length and a line end.
#[inline(always)]
pub fn write_header(out: &mut Vec<u8>, marker: u8, len: usize) {
    match len {
        0..10 => out.extend_from_slice(&[marker, b'0' + len as u8, b'\r', b'\n']),
        10..100 => {
            let tens = len as u8 / 10;
            let ones = len as u8 % 10;
            out.extend_from_slice(&[marker, b'0' + tens, b'0' + ones, b'\r', b'\n']);
        }
        _ => write_long_header(out, marker, len),
    }
}

#[inline(never)]
fn write_long_header(out: &mut Vec<u8>, marker: u8, len: usize) {
    write_line(out, marker, itoa::Buffer::new().format(len).as_bytes());
}

#[inline]
pub(super) fn write_line(out: &mut Vec<u8>, marker: u8, text: &[u8]) {
    out.push(marker);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

pub fn write_command(out: &mut Vec<u8>, words: &[&[u8]]) {
    write_header(out, b'*', words.len());
    for word in words {
        word.write_bulk(out);
    }
}

/// Anything that can be sent as a bulk string.
pub trait Word {
    fn write_bulk(&self, out: &mut Vec<u8>);
}

impl Word for [u8] {
    #[inline(always)]
    fn write_bulk(&self, out: &mut Vec<u8>) {
        match self.len() {
            len @ 0..100 => write_header(out, b'$', len),
            len => begin_long_bulk(out, len),
        }
        out.extend_from_slice(self);
        out.extend_from_slice(b"\r\n");
    }
}

/// Appends one bulk string that is made of several pieces.
#[inline]
pub fn write_joined_bulk(out: &mut Vec<u8>, pieces: &[&[u8]]) {
    match pieces.iter().map(|piece| piece.len()).sum() {
        len @ 0..100 => write_header(out, b'$', len),
        len => begin_long_bulk(out, len),
    }
    for piece in pieces {
        out.extend_from_slice(piece);
    }
    out.extend_from_slice(b"\r\n");
}

/// Makes room for `len` bytes, and for a few words after them. A buffer that a huge string had filled
/// exactly would be doubled and copied for the next line.
#[inline]
pub fn make_room(out: &mut Vec<u8>, len: usize) {
    const TRAILING_BYTES: usize = 256;
    out.reserve(len + TRAILING_BYTES);
}

/// Appends the header of a bulk string, and makes room for its `len` bytes.
#[inline(never)]
fn begin_long_bulk(out: &mut Vec<u8>, len: usize) {
    make_room(out, len);
    write_line(out, b'$', itoa::Buffer::new().format(len).as_bytes());
}

impl<W: Word + ?Sized> Word for &W {
    #[inline(always)]
    fn write_bulk(&self, out: &mut Vec<u8>) {
        (**self).write_bulk(out);
    }
}

impl Word for f64 {
    fn write_bulk(&self, out: &mut Vec<u8>) {
        DoubleText::new(*self).as_bytes().write_bulk(out);
    }
}

macro_rules! words {
    ($($kind:ty),* => |$value:ident| $bytes:expr) => {$(
        impl Word for $kind {
            #[inline]
            fn write_bulk(&self, out: &mut Vec<u8>) {
                let $value = self;
                <[u8]>::write_bulk($bytes, out);
            }
        }
    )*};
}

words!(Vec<u8> => |bytes| bytes);
words!(str, String => |text| text.as_bytes());
words!(i64, u64, usize => |number| itoa::Buffer::new().format(*number).as_bytes());

#[test]
fn a_huge_word_does_not_double_the_buffer() {
    let mut out = Vec::new();
    write_command(&mut out, &[b"SET", b"key", &[0; 1 << 20], b"PXAT", b"1"]);
    assert!(out.capacity() < out.len() + 1024);
}

/// The length of a request as an array of bulk strings.
pub fn request_len(words: &[&[u8]]) -> usize {
    let header = |count: usize| "*\r\n".len() + count.max(1).ilog10() as usize + 1;
    let bulk = |word: &&[u8]| header(word.len()) + word.len() + "\r\n".len();
    header(words.len()) + words.iter().map(bulk).sum::<usize>()
}
