//! Non-blocking reads and writes on a connection, with or without TLS.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use rustls::SupportedCipherSuite;

use crate::os::net::Stream;

/// How long a client has to complete its TLS handshake. rustls buffers at most 64 KB for it
/// meanwhile.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// The most that one call reads from the socket to decrypt.
const RECEIVE_BYTES: usize = 32 * 1024;
/// The most encrypted output that may wait for room in the socket.
const SEND_BYTES: usize = 128 * 1024;

/// The most plaintext that one TLS record holds.
const RECORD_BYTES: usize = 16 * 1024;
const KEY_WORN_OUT: &str = "TLS 1.2 with AES-GCM may send only 2^24 records, and this connection has \
    sent them. Use TLS 1.3, or a ChaCha20 cipher";

/// Whether one more write could take a TLS 1.2 key past the records that it is safe for. rustls would
/// then close the connection without a word. TLS 1.3 changes keys instead.
fn is_key_worn_out(suite: Option<SupportedCipherSuite>, records_sent: u64) -> bool {
    const MARGIN: u64 = 2 * (SEND_BYTES / RECORD_BYTES) as u64;
    match suite {
        Some(SupportedCipherSuite::Tls12(suite)) => {
            records_sent + MARGIN > suite.common.confidentiality_limit
        }
        _ => false,
    }
}

/// The result of one read or write.
#[derive(Clone, Copy)]
pub struct Moved {
    pub bytes: usize,
    /// The socket is drained or full, and an event will come when that changes. If this is `false`,
    /// no event may come, so the caller must try again by itself.
    pub must_wait: bool,
}

pub struct Transport {
    stream: Stream,
    tls: Option<Box<Encryption>>,
}

impl Transport {
    pub fn plain(stream: Stream) -> Self {
        Self { stream, tls: None }
    }

    /// The handshake is carried out by the calls that receive and send.
    pub fn encrypted(stream: Stream, session: impl Into<rustls::Connection>) -> Self {
        let mut session = session.into();
        session.set_buffer_limit(Some(SEND_BYTES));
        let tls = Encryption {
            session,
            began: Instant::now(),
            surplus: Vec::new(),
            has_ended: false,
            is_certificate_taken: false,
            records_sent: 0,
        };
        Self {
            stream,
            tls: Some(Box::new(tls)),
        }
    }

    /// Whether this uses TLS. If so, a receive should be followed by a send: it may have produced
    /// handshake output, or completed the handshake that was holding up other output.
    #[inline]
    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    /// When the TLS handshake began, if it is still going on.
    pub fn handshaking_since(&self) -> Option<Instant> {
        self.tls
            .as_ref()
            .filter(|tls| tls.session.is_handshaking())
            .map(|tls| tls.began)
    }

    /// The peer's verified certificate. It is given only once, when the handshake has just ended.
    #[inline]
    pub fn take_peer_certificate(&mut self) -> Option<&[u8]> {
        let tls = self.tls.as_mut()?;
        if tls.is_certificate_taken || tls.session.is_handshaking() {
            return None;
        }
        tls.is_certificate_taken = true;
        Some(tls.session.peer_certificates()?.first()?)
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    /// Closes this process's descriptor without a TLS `close_notify`, because a forked child
    /// carries on with the connection.
    pub fn leave_to_child(mut self) {
        self.tls = None;
    }

    /// Appends up to `limit` bytes to `buffer`, which must have the capacity for them. Returns
    /// `None` at the end of input.
    ///
    /// A short read reports `must_wait` even if the peer has closed. So a caller that has seen a
    /// close event must keep reading until it gets `None`.
    #[inline]
    pub fn receive(&mut self, buffer: &mut Vec<u8>, limit: usize) -> io::Result<Option<Moved>> {
        match &mut self.tls {
            None => receive_plain(&self.stream, buffer, limit),
            Some(tls) => tls.receive(&self.stream, buffer, limit),
        }
    }

    /// Writes as much of `slices` as it can. After `must_wait`, TLS may still hold some of the
    /// accepted bytes, so call this again when the socket is writable, with no slices if there are
    /// no more.
    #[inline]
    pub fn send(&mut self, slices: &[IoSlice]) -> io::Result<Moved> {
        match &mut self.tls {
            None if slices.is_empty() => Ok(Moved {
                bytes: 0,
                must_wait: false,
            }),
            None => moved(
                self.stream.send(slices),
                slices.iter().map(|slice| slice.len()).sum(),
            ),
            Some(tls) => tls.send(&self.stream, slices),
        }
    }
}

/// Interprets a system call's result. A short read or write is taken to mean that the next would
/// block, which saves making that call.
#[inline]
fn moved(outcome: io::Result<usize>, wanted: usize) -> io::Result<Moved> {
    match outcome {
        Ok(bytes) => Ok(Moved {
            bytes,
            must_wait: bytes < wanted,
        }),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Moved {
            bytes: 0,
            must_wait: true,
        }),
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(Moved {
            bytes: 0,
            must_wait: false,
        }),
        Err(error) => Err(error),
    }
}

#[inline]
fn receive_plain(stream: &Stream, buffer: &mut Vec<u8>, limit: usize) -> io::Result<Option<Moved>> {
    match stream.receive(buffer, limit) {
        Ok(0) => Ok(None),
        outcome => moved(outcome, limit).map(Some),
    }
}

impl AsRawFd for Transport {
    fn as_raw_fd(&self) -> RawFd {
        self.stream.as_raw_fd()
    }
}

/// Sends TLS's `close_notify`, or the alert that explains a failure, if the socket has room.
impl Drop for Transport {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.session.send_close_notify();
            _ = tls.flush(&self.stream);
        }
    }
}

struct Encryption {
    session: rustls::Connection,
    began: Instant,
    /// Plaintext that exceeded the caller's limit. It is moved out of rustls, which therefore never
    /// holds more than part of one record.
    surplus: Vec<u8>,
    /// The peer has sent `close_notify`.
    has_ended: bool,
    is_certificate_taken: bool,
    records_sent: u64,
}

impl Encryption {
    #[inline(never)]
    fn receive(
        &mut self,
        stream: &Stream,
        buffer: &mut Vec<u8>,
        limit: usize,
    ) -> io::Result<Option<Moved>> {
        if !self.surplus.is_empty() {
            let rest = self.surplus.split_off(limit.min(self.surplus.len()));
            let taken = std::mem::replace(&mut self.surplus, rest);
            buffer.extend_from_slice(&taken);
            return Ok(Some(Moved {
                bytes: taken.len(),
                must_wait: false,
            }));
        }
        let mut records = Vec::with_capacity(RECEIVE_BYTES);
        let read = if self.has_ended {
            None
        } else {
            receive_plain(stream, &mut records, RECEIVE_BYTES)?
        };
        let Some(read) = read else {
            // Many clients close without `close_notify`. That is harmless, because a truncated
            // request is never run.
            return if self.session.is_handshaking() {
                Err(ErrorKind::UnexpectedEof.into())
            } else {
                Ok(None)
            };
        };
        let start = buffer.len();
        let mut unread = &records[..];
        while !unread.is_empty() && !self.has_ended {
            self.session.read_tls(&mut unread)?;
            self.has_ended = self
                .session
                .process_new_packets()
                .map_err(io::Error::other)?
                .peer_has_closed();
            let mut reader = self.session.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                let len = text.len();
                let (wanted, surplus) = text.split_at(len.min(start + limit - buffer.len()));
                buffer.extend_from_slice(wanted);
                self.surplus.extend_from_slice(surplus);
                reader.consume(len);
            }
        }
        let must_wait = read.must_wait && self.surplus.is_empty() && !self.has_ended;
        Ok(Some(Moved {
            bytes: buffer.len() - start,
            must_wait,
        }))
    }

    #[inline(never)]
    fn send(&mut self, stream: &Stream, slices: &[IoSlice]) -> io::Result<Moved> {
        if !self.flush(stream)? || self.session.is_handshaking() && !slices.is_empty() {
            return Ok(Moved {
                bytes: 0,
                must_wait: true,
            });
        }
        if is_key_worn_out(self.session.negotiated_cipher_suite(), self.records_sent) {
            return Err(io::Error::other(KEY_WORN_OUT));
        }
        let bytes = self.session.writer().write_vectored(slices)?;
        self.records_sent += bytes.div_ceil(RECORD_BYTES) as u64;
        Ok(Moved {
            bytes,
            must_wait: !self.flush(stream)?,
        })
    }

    /// Writes the pending TLS records, and returns whether all of them were written.
    fn flush(&mut self, mut stream: &Stream) -> io::Result<bool> {
        while self.session.wants_write() {
            if moved(self.session.write_tls(&mut stream), 1)?.must_wait {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

#[test]
fn only_aes_gcm_in_tls_1_2_wears_out() {
    use rustls::crypto::ring::cipher_suite::*;
    let worn_out = |suite| [1 << 23, 1 << 24].map(|sent| is_key_worn_out(Some(suite), sent));
    assert_eq!(
        worn_out(TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384),
        [false, true]
    );
    assert_eq!(
        worn_out(TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256),
        [false; 2]
    );
    assert_eq!(worn_out(TLS13_AES_256_GCM_SHA384), [false; 2]);
}
