//! Writes the RDB format's lengths and strings, and keeps their checksum.

use std::io::{self, Write};

use crc_fast::Digest;

use super::format::{VALKEY, checksum, length};
use crate::collections::lzf::Compressor;
use crate::collections::packed::{Element, Packed};
use crate::config::Persistence;
use crate::text::parse_i64;

/// Buffers start with this much room, so that DUMP of a small value does not have to grow them.
pub(super) const USUAL_PAYLOAD_BYTES: usize = 512;
const WRITE_BYTES: usize = 256 * 1024;
/// A string no longer than this seldom shrinks enough to pay for trying.
const INCOMPRESSIBLE_BYTES: usize = 20;

/// A buffered writer whose methods return no errors. The sink's first error is kept for
/// [`check`](Self::check), which spares the code for each value from handling any.
pub struct Output<'a> {
    sink: &'a mut dyn Write,
    pub version: u16,
    buffer: Vec<u8>,
    digest: Digest,
    error: Option<io::Error>,
    compresses: bool,
    compressor: Option<Compressor>,
    /// Scratch buffers, which are kept to be reused.
    compressed: Vec<u8>,
    blob: Vec<u8>,
    packed: Vec<u8>,
}

impl<'a> Output<'a> {
    /// Writes the version that `rdb-version` names or, if that is `auto`, the `lowest` one that holds
    /// the data.
    pub fn new(
        sink: &'a mut dyn Write,
        settings: &Persistence,
        lowest: impl FnOnce() -> u16,
    ) -> Self {
        Self {
            sink,
            version: settings.rdb_version.number().unwrap_or_else(lowest),
            buffer: Vec::with_capacity(USUAL_PAYLOAD_BYTES),
            digest: checksum(),
            error: None,
            compresses: settings.rdbcompression,
            compressor: None,
            compressed: Vec::new(),
            blob: Vec::new(),
            packed: Vec::new(),
        }
    }

    /// Returns the sink's first error since the last check, if there was one.
    #[inline]
    pub fn check(&mut self) -> io::Result<()> {
        self.error.take().map_or(Ok(()), Err)
    }

    /// Writes the checksum of all that was written, or zero in its place, and flushes the buffer.
    pub fn finish(mut self, with_checksum: bool) -> io::Result<()> {
        self.flush(&[]);
        let sum = if with_checksum {
            self.digest.finalize()
        } else {
            0
        };
        self.flush(&sum.to_le_bytes());
        self.check()
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() > WRITE_BYTES {
            self.flush(bytes);
        } else {
            self.buffer.extend_from_slice(bytes);
        }
    }

    /// Sends the buffer and then `more`, which is not copied if it is long.
    #[cold]
    fn flush(&mut self, more: &[u8]) {
        let more = if more.len() < WRITE_BYTES {
            self.buffer.extend_from_slice(more);
            &[]
        } else {
            more
        };
        for bytes in [&self.buffer[..], more] {
            self.digest.update(bytes);
            if self.error.is_none() {
                self.error = self.sink.write_all(bytes).err();
            }
        }
        self.buffer.clear();
    }

    pub fn millis(&mut self, millis: i64) {
        self.bytes(&millis.to_le_bytes());
    }

    #[inline]
    pub fn length(&mut self, len: impl TryInto<u64>) {
        match len.try_into().unwrap_or(u64::MAX) {
            len @ ..0x40 => self.byte(len as u8),
            len @ ..0x4000 => self.bytes(&[length::BITS_14 | (len >> 8) as u8, len as u8]),
            len @ ..0x1_0000_0000 => self.marked(length::BITS_32, &(len as u32).to_be_bytes()),
            len => self.marked(length::BITS_64, &len.to_be_bytes()),
        }
    }

    fn marked(&mut self, marker: u8, bytes: &[u8]) {
        self.byte(marker);
        self.bytes(bytes);
    }

    /// Writes a string in its shortest encoding: as an integer, compressed with LZF, or plain.
    #[inline]
    pub fn string(&mut self, string: &[u8]) {
        const LONGEST_I32: usize = 11;
        if string.len() <= LONGEST_I32
            && let Some(number) = parse_i64(string).and_then(|number| i32::try_from(number).ok())
        {
            let bytes = number.to_le_bytes();
            return match number {
                -0x80..0x80 => self.marked(length::INT_8, &bytes[..1]),
                -0x8000..0x8000 => self.marked(length::INT_16, &bytes[..2]),
                _ => self.marked(length::INT_32, &bytes),
            };
        }
        if string.len() > INCOMPRESSIBLE_BYTES && self.compresses && self.compressed_string(string)
        {
            return;
        }
        self.length(string.len());
        self.bytes(string);
    }

    /// Writes `string` compressed, if that makes it shorter. Returns whether it was written.
    fn compressed_string(&mut self, string: &[u8]) -> bool {
        const FRAMING_BYTES: usize = 4;
        let mut scratch = std::mem::take(&mut self.compressed);
        let compressed = self
            .compressor
            .get_or_insert_with(Compressor::default)
            .compress(string, &mut scratch);
        let compressed =
            compressed.filter(|compressed| compressed.len() + FRAMING_BYTES <= string.len());
        let is_shorter = compressed.is_some();
        if let Some(compressed) = compressed {
            self.byte(length::COMPRESSED);
            self.length(compressed.len());
            self.length(string.len());
            self.bytes(compressed);
        }
        self.compressed = scratch;
        is_shorter
    }

    #[inline]
    pub fn element(&mut self, element: Element) {
        self.string(&element.text());
    }

    /// Writes, as one string, the bytes that `fill` appends to a scratch buffer.
    pub fn blob(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        let mut blob = std::mem::take(&mut self.blob);
        blob.clear();
        fill(&mut blob);
        self.string(&blob);
        self.blob = blob;
    }

    /// Writes `elements` as one listpack.
    pub fn listpack_of<'e>(&mut self, elements: impl Iterator<Item = Element<'e>>) {
        let mut scratch = std::mem::take(&mut self.packed);
        scratch.clear();
        scratch.reserve(USUAL_PAYLOAD_BYTES);
        Packed::new(&mut scratch).extend(elements);
        self.listpack(Packed::new(&scratch));
        self.packed = scratch;
    }

    pub fn listpack(&mut self, packed: Packed<&[u8]>) {
        match self.version {
            VALKEY => self.blob(|blob| packed.write_valkey_listpack(blob)),
            _ => self.blob(|blob| packed.write_listpack(blob)),
        }
    }
}
