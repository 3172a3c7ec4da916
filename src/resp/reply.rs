//! A connection's outgoing bytes, written as typed replies in the protocol that it chose.

mod segment;

use std::collections::VecDeque;
use std::io::IoSlice;
use std::mem;
use std::num::NonZeroUsize;

use bytes::Bytes;

use self::segment::{Segment, Shared};
use super::encode::{Word, write_header, write_line};
use crate::text::DoubleText;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A position in the reply being written. It is valid until bytes are next sent.
#[derive(Clone, Copy)]
pub struct Mark(usize);

/// A client's output buffer.
///
/// Handlers write typed replies, and each method picks the RESP2 or RESP3 form. Most bytes go into
/// one buffer. Long values are instead referenced, and interleaved with the buffer by a vectored
/// write.
///
/// When a client falls far behind, its buffer is closed and queued, and later replies go into a new
/// one. So a long backlog is never moved as a whole, and is freed piece by piece as it is sent.
#[derive(Default)]
pub struct Reply {
    /// The segment that replies are written to.
    open: Segment,
    /// The segments that are sent before the open one, oldest first.
    closed: VecDeque<Segment>,
    /// The total unsent length of `closed`.
    closed_len: usize,
    /// Once the buffer is this long, bulk strings are dropped. See [`Self::set_ceiling`].
    ceiling: Option<NonZeroUsize>,
    pub protocol: Protocol,
}

impl Reply {
    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.open.buffer.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.single_line(b'+', text.as_bytes());
    }

    /// Writes an error. `text` must start with the error's code, such as `ERR`.
    pub fn error(&mut self, text: &[u8]) {
        self.single_line(b'-', text);
    }

    /// Writes a one-line reply. Line breaks become spaces, so that quoted user input cannot forge a
    /// second reply.
    pub fn single_line(&mut self, marker: u8, text: &[u8]) {
        self.open.buffer.push(marker);
        self.open.buffer.extend(text.iter().map(|&byte| {
            if matches!(byte, b'\r' | b'\n') {
                b' '
            } else {
                byte
            }
        }));
        self.open.buffer.extend_from_slice(b"\r\n");
    }

    /// Takes any integer type, and `bool` as 0 or 1.
    #[inline]
    pub fn integer(&mut self, number: impl TryInto<i64>) {
        let number = number.try_into().unwrap_or(i64::MAX);
        match usize::try_from(number) {
            Ok(number) => write_header(&mut self.open.buffer, b':', number),
            Err(_) => write_line(
                &mut self.open.buffer,
                b':',
                itoa::Buffer::new().format(number).as_bytes(),
            ),
        }
    }

    #[inline]
    pub fn bulk(&mut self, word: impl Word) {
        if !self.is_cut_short() {
            word.write_bulk(&mut self.open.buffer);
        }
    }

    #[inline]
    pub fn bulk_or_null(&mut self, word: Option<impl Word>) {
        match word {
            Some(word) => self.bulk(word),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, words: impl IntoIterator<Item: Word, IntoIter: ExactSizeIterator>) {
        let words = words.into_iter();
        self.array(words.len());
        words.for_each(|word| self.bulk(word));
    }

    /// A bulk string that is not copied.
    pub fn shared_bulk(&mut self, bytes: Bytes) {
        write_header(&mut self.open.buffer, b'$', bytes.len());
        self.share(bytes);
        self.open.buffer.extend_from_slice(b"\r\n");
    }

    /// Appends complete replies that are already encoded. Long ones are shared instead of copied.
    /// Their final CRLF is still copied, so that a [`Mark`] taken afterwards lies beyond the shared
    /// part.
    pub fn encoded(&mut self, items: &Bytes) {
        const SHARED_BYTES: usize = 16 * 1024;
        let shared_len = if items.len() < SHARED_BYTES {
            0
        } else {
            items.len() - b"\r\n".len()
        };
        self.share(items.slice(..shared_len));
        self.open.buffer.extend_from_slice(&items[shared_len..]);
    }

    /// Appends bytes as they are, such as the replication stream.
    pub fn raw(&mut self, bytes: &[u8]) {
        self.open.buffer.extend_from_slice(bytes);
    }

    /// The bytes written since `mark`, without any shared values.
    pub fn since(&self, Mark(at): Mark) -> &[u8] {
        &self.open.buffer[at..]
    }

    fn share(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.open.shared_len += bytes.len();
            self.open.shared.push_back(Shared {
                offset: self.open.buffer.len(),
                bytes,
            });
        }
    }

    /// Text for people, which a RESP3 console prints without quoting.
    pub fn verbatim(&mut self, text: &[u8]) {
        self.verbatim_as(*b"txt", text);
    }

    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(&mut self.open.buffer, b'=', "txt:".len() + text.len());
        for part in [&format[..], b":", text, b"\r\n"] {
            self.open.buffer.extend_from_slice(part);
        }
    }

    pub fn double(&mut self, number: f64) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(number),
            Protocol::Resp3 => write_line(
                &mut self.open.buffer,
                b',',
                DoubleText::new(number).as_bytes(),
            ),
        }
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(value),
            Protocol::Resp3 => {
                write_line(&mut self.open.buffer, b'#', if value { b"t" } else { b"f" })
            }
        }
    }

    pub fn big_number(&mut self, digits: &str) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.single_line(b'(', digits.as_bytes()),
        }
    }

    #[inline]
    pub fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.open.buffer.extend_from_slice(b"$-1\r\n"),
            Protocol::Resp3 => self.open.buffer.extend_from_slice(b"_\r\n"),
        }
    }

    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.open.buffer.extend_from_slice(b"*-1\r\n"),
            Protocol::Resp3 => self.null(),
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.open.buffer, b'*', len);
    }

    #[inline]
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(2 * pairs),
            Protocol::Resp3 => write_header(&mut self.open.buffer, b'%', pairs),
        }
    }

    pub fn set(&mut self, len: usize) {
        let marker = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.open.buffer, marker, len);
    }

    pub fn push(&mut self, len: usize) {
        let marker = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.open.buffer, marker, len);
    }

    /// Starts a RESP3 attribute map of `pairs` entries, which annotates the reply that follows it.
    pub fn attributes(&mut self, pairs: usize) {
        write_header(&mut self.open.buffer, b'|', pairs);
    }

    /// Writes a map's key, and returns the reply for its value.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.open.buffer.len())
    }

    /// Inserts what `write` writes at `mark`. This is for a header whose length is known only after
    /// its items are written.
    pub fn insert(&mut self, Mark(at): Mark, write: impl FnOnce(&mut Self)) {
        let end = self.open.buffer.len();
        write(self);
        let added = self.open.buffer.len() - end;
        self.open.buffer[at..].rotate_right(added);
        for shared in self
            .open
            .shared
            .iter_mut()
            .rev()
            .take_while(|shared| shared.offset > at)
        {
            shared.offset += added;
        }
    }

    /// Takes back everything written since `mark`.
    pub fn truncate(&mut self, Mark(at): Mark) {
        self.open.buffer.truncate(at);
        while let Some(shared) = self.open.shared.pop_back_if(|shared| shared.offset > at) {
            self.open.shared_len -= shared.bytes.len();
        }
    }

    /// Limits the unsent output to about `max_len` bytes, so that a short request cannot fill
    /// memory with its reply. Past the limit bulk strings are dropped, so the output is no longer
    /// valid RESP and must not be sent. The ceiling must be lifted before anything is sent.
    #[inline]
    pub fn set_ceiling(&mut self, max_len: Option<usize>) {
        // The ceiling is never below what is already written, so that trimming to it keeps earlier
        // marks valid.
        let place = max_len.map(|len| {
            let room = len.saturating_sub(self.closed_len).max(1);
            let end = self.open.sent.saturating_add(room);
            end.max(self.open.buffer.len())
        });
        self.ceiling = place.and_then(NonZeroUsize::new);
    }

    pub fn has_ceiling(&self) -> bool {
        self.ceiling.is_some()
    }

    /// Whether the output has reached the ceiling, and may be missing bulk strings.
    #[inline]
    pub fn is_cut_short(&self) -> bool {
        self.ceiling
            .is_some_and(|ceiling| self.open.buffer.len() >= ceiling.get())
    }

    pub fn trim_to_ceiling(&mut self) {
        if let Some(ceiling) = self.ceiling {
            self.truncate(Mark(ceiling.get()));
        }
    }

    /// Empties a reply that is read in place and never sent, such as that of a script's command. A
    /// large buffer is shrunk.
    #[inline]
    pub fn clear(&mut self) {
        self.truncate(Mark(0));
        self.open.shrink();
    }

    /// The whole of a reply that is never sent, as one slice. Shared values are copied in.
    #[inline]
    pub fn contiguous(&mut self) -> &[u8] {
        if !self.open.shared.is_empty() {
            let mut whole = Vec::with_capacity(self.len());
            for slice in self.slices() {
                whole.extend_from_slice(&slice);
            }
            self.truncate(Mark(0));
            self.open.buffer = whole;
        }
        &self.open.buffer
    }

    /// How many bytes are waiting to be sent.
    #[inline]
    pub fn len(&self) -> usize {
        self.closed_len + self.open.len()
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.closed.iter().chain([&self.open])
    }

    /// How many long values wait to be sent from where they are stored.
    pub fn shared_count(&self) -> usize {
        self.segments().map(|segment| segment.shared.len()).sum()
    }

    /// The length of those values, and how much of it only this reply still holds.
    pub fn shared_bytes(&self) -> (usize, usize) {
        let values = self.segments().flat_map(|segment| &segment.shared);
        let orphans = values.filter(|value| value.bytes.is_unique());
        let all = self.segments().map(|segment| segment.shared_len).sum();
        (all, orphans.map(|value| value.bytes.len()).sum())
    }

    /// How many bytes have been written since `mark`, with the shared values.
    pub fn len_since(&self, Mark(at): Mark) -> usize {
        let latest_first = self.open.shared.iter().rev();
        let shared = latest_first.take_while(|shared| shared.offset > at);
        let shared_len: usize = shared.map(|shared| shared.bytes.len()).sum();
        self.open.buffer.len().saturating_sub(at) + shared_len
    }

    pub fn heap_bytes(&self) -> usize {
        // Closed segments have no spare capacity, and only the first can be partly sent.
        let closed_bytes = self.closed_len + self.closed.front().map_or(0, |first| first.sent);
        closed_bytes + self.open.buffer.capacity() + self.open.shared_len
    }

    /// The waiting bytes, in order, as slices for one vectored write.
    pub fn slices(&self) -> impl Iterator<Item = IoSlice<'_>> {
        self.segments()
            .flat_map(Segment::slices)
            .filter(|bytes| !bytes.is_empty())
            .map(IoSlice::new)
    }

    /// Drops `count` bytes that were sent.
    pub fn advance(&mut self, mut count: usize) {
        const MAX_OPEN_BYTES: usize = 1 << 20;
        while let Some(first) = self.closed.pop_front_if(|first| first.len() <= count) {
            count -= first.len();
            self.closed_len -= first.len();
        }
        match self.closed.front_mut() {
            Some(first) => {
                first.advance(count);
                self.closed_len -= count;
            }
            None => self.open.advance(count),
        }
        if self.open.buffer.len() > MAX_OPEN_BYTES {
            self.close_segment();
        }
    }

    #[cold]
    fn close_segment(&mut self) {
        let mut segment = mem::take(&mut self.open);
        segment.shrink();
        self.closed_len += segment.len();
        self.closed.push_back(segment);
    }
}

/// A pool of reply buffers. A client borrows one only while it has output, so an idle client holds
/// none and a busy one allocates none.
#[derive(Default)]
pub struct BufferPool {
    spares: Vec<(Vec<u8>, VecDeque<Shared>)>,
    bytes: usize,
}

impl BufferPool {
    const MAX_BYTES: usize = 4 << 20;

    #[inline]
    pub fn lend(&mut self, reply: &mut Reply) {
        if reply.open.buffer.capacity() == 0
            && let Some((buffer, shared)) = self.spares.pop()
        {
            reply.open.buffer = buffer;
            reply.open.shared = shared;
            self.bytes -= reply.open.buffer.capacity();
        }
    }

    /// Takes the reply's buffer back, if all of it was sent.
    #[inline]
    pub fn reclaim(&mut self, reply: &mut Reply) {
        if !reply.open.buffer.is_empty() {
            return;
        }
        let spare = (
            mem::take(&mut reply.open.buffer),
            mem::take(&mut reply.open.shared),
        );
        if (1..Self::MAX_BYTES - self.bytes).contains(&spare.0.capacity()) {
            self.bytes += spare.0.capacity();
            self.spares.push(spare);
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Frees the least recently used eighth of the buffers, unless the pool is small. Called
    /// regularly, this drains the pool after a burst.
    pub fn trim(&mut self) {
        const KEPT_BYTES: usize = 64 << 10;
        if self.bytes > KEPT_BYTES {
            let count = self.spares.len().div_ceil(8);
            for (buffer, _) in self.spares.drain(..count) {
                self.bytes -= buffer.capacity();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn waiting(reply: &Reply) -> Vec<u8> {
        reply.slices().flat_map(|slice| slice.to_vec()).collect()
    }

    fn written(protocol: Protocol, write: impl Fn(&mut Reply)) -> String {
        let mut reply = Reply {
            protocol,
            ..Reply::default()
        };
        write(&mut reply);
        String::from_utf8(waiting(&reply))
            .unwrap()
            .replace("\r\n", "|")
    }

    #[test]
    fn a_ceiling_below_what_is_written_leaves_marks_good() {
        let mut reply = Reply::default();
        reply.bulk("already too long");
        let mark = reply.mark();
        reply.set_ceiling(Some(4));
        reply.ok();
        reply.trim_to_ceiling();
        assert!(reply.is_cut_short() && reply.since(mark).is_empty());
    }

    #[test]
    fn typed_replies_follow_the_protocol() {
        let write = |reply: &mut Reply| {
            reply.map(1);
            reply.set(120);
            reply.null();
            reply.null_array();
            reply.double(1.5);
            reply.verbatim(b"hi");
            reply.integer(-12);
        };
        assert_eq!(
            written(Protocol::Resp2, write),
            "*2|*120|$-1|*-1|$3|1.5|$2|hi|:-12|"
        );
        assert_eq!(
            written(Protocol::Resp3, write),
            "%1|~120|_|_|,1.5|=6|txt:hi|:-12|"
        );
    }

    #[test]
    fn an_error_stays_on_one_line() {
        assert_eq!(
            written(Protocol::Resp2, |reply| reply.error(b"ERR a\r\n+OK")),
            "-ERR a  +OK|"
        );
    }

    #[test]
    fn late_headers_and_truncation_keep_shared_values_in_place() {
        let text = written(Protocol::Resp2, |reply| {
            reply.shared_bulk(Bytes::from("a"));
            let start = reply.mark();
            reply.shared_bulk(Bytes::from("b"));
            reply.insert(start, |reply| reply.array(1));
            let end = reply.mark();
            reply.shared_bulk(Bytes::from("c"));
            reply.truncate(end);
        });
        assert_eq!(text, "$1|a|*1|$1|b|");
    }

    fn capacity(reply: &Reply) -> usize {
        let buffers = reply.segments().map(|segment| segment.buffer.capacity());
        buffers.sum()
    }

    #[test]
    fn a_slow_reader_costs_about_what_waits_for_it() {
        let mut reply = Reply::default();
        let mut model = Vec::new();
        let mut sent = 0;
        for turn in 0..200 {
            if turn < 50 {
                let value = vec![turn; 400_000];
                reply.bulk(&value);
                reply.shared_bulk(Bytes::from("shared"));
                value.write_bulk(&mut model);
                "shared".write_bulk(&mut model);
            }
            let mut count = 0;
            for slice in reply.slices().take(3) {
                let taken = slice.len().min(150_000 - count);
                assert!(slice[..taken] == model[sent + count..][..taken]);
                count += taken;
            }
            reply.advance(count);
            sent += count;
            assert_eq!(reply.len(), model.len() - sent);
            assert!(capacity(&reply) < reply.len() + (3 << 20));
            assert!(reply.segments().all(|it| it.buffer.len() < 2 << 20));
        }
        assert_eq!(sent, model.len());
    }

    #[test]
    fn one_huge_reply_is_freed_as_it_is_sent() {
        let mut reply = Reply::default();
        reply.bulk(vec![0; 20_000_000]);
        for _ in 0..19 {
            reply.advance(1_000_000);
            assert!(capacity(&reply) <= 2 * reply.len());
        }
    }

    #[test]
    fn closed_segments_count_towards_the_ceiling() {
        let mut reply = Reply::default();
        reply.bulk(vec![0; 2_000_000]);
        reply.advance(0);
        reply.set_ceiling(Some(2_001_000));
        assert!(!reply.is_cut_short());
        reply.bulk(vec![0; 1000]);
        assert!(reply.is_cut_short());
    }

    proptest! {
        #[test]
        fn short_writes_lose_and_repeat_nothing(
            steps in prop::collection::vec((prop::collection::vec(any::<u8>(), 0..20), any::<bool>(), 0..40usize), 0..30),
        ) {
            let mut reply = Reply::default();
            let mut model = Vec::new();
            for (value, share, sent) in steps {
                value.write_bulk(&mut model);
                if share { reply.shared_bulk(value.into()) } else { reply.bulk(value) }
                let sent = sent.min(model.len());
                reply.advance(sent);
                model.drain(..sent);
                prop_assert_eq!(waiting(&reply), &model[..]);
                prop_assert_eq!(reply.len(), model.len());
                prop_assert!(reply.slices().all(|slice| !slice.is_empty()));
            }
        }
    }
}
