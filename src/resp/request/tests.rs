use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::resp::{Word, write_header};
use crate::text::quote;

type Requests = Vec<Vec<Vec<u8>>>;

/// Parses `pieces` as a connection would, one read at a time.
fn read<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    limits: Limits,
) -> (Requests, Option<ProtocolError>) {
    let mut requests = Vec::new();
    let mut buffer = Vec::new();
    let mut progress = Progress::default();
    for piece in pieces {
        buffer.extend_from_slice(piece);
        loop {
            let mut words = Words::new();
            let (len, request) =
                match parse(&buffer, std::mem::take(&mut progress), limits, &mut words) {
                    Parsed::Request(len) => (len, words.iter().map(|word| word.to_vec()).collect()),
                    Parsed::Quoted(len, words) => (len, words),
                    Parsed::Invalid(error) => return (requests, Some(error)),
                    Parsed::Incomplete(so_far) => {
                        assert!(words.is_empty());
                        progress = so_far;
                        break;
                    }
                };
            drop(words);
            requests.push(request);
            buffer.drain(..len);
        }
    }
    (requests, None)
}

fn limits() -> Limits {
    Limits::new(512 << 20)
}

fn encode(request: &[Vec<u8>], inline: bool, out: &mut Vec<u8>) {
    if inline {
        let words: Vec<_> = request.iter().map(|word| quote(word)).collect();
        out.extend_from_slice(format!("{}\r\n", words.join(" ")).as_bytes());
    } else {
        write_header(out, b'*', request.len());
        request.iter().for_each(|word| word.write_bulk(out));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn requests_survive_a_split_at_any_byte(
        requests in vec((vec(vec(any::<u8>(), 0..110), 0..3), prop::bool::weighted(0.2)), 1..4),
    ) {
        let mut input = Vec::new();
        requests.iter().for_each(|(request, inline)| encode(request, *inline, &mut input));
        let expected = (requests.into_iter().map(|(request, _)| request).collect(), None);
        prop_assert_eq!(&read(input.chunks(1), limits()), &expected);
        for at in 0..=input.len() {
            prop_assert_eq!(&read([&input[..at], &input[at..]], limits()), &expected);
        }
    }

    #[test]
    fn every_way_of_splitting_any_input_gives_one_result(
        tokens in vec(prop::sample::select(&["*1\r\n", "*2\r\n", "$1\r\n", "a\r\n", "$", "*", "1", "-", "\r", "\n", "\"", " "][..]), 1..6),
    ) {
        let input = tokens.concat().into_bytes();
        let input = &input[..input.len().min(12)];
        let whole = read([input], limits());
        for cuts in 0u32..1 << (input.len() - 1) {
            let mut ends = (0..).map(|at| cuts >> at & 1 == 1);
            let pieces = input.split_inclusive(|_| ends.next().unwrap());
            prop_assert_eq!(&read(pieces, limits()), &whole);
        }
    }
}

#[test]
fn malformed_requests_get_their_error() {
    let long = |start: &str| [start.as_bytes(), &[b'1'; MAX_LINE_BYTES + 1]].concat();
    for (input, error) in [
        (b"*x\r\n".to_vec(), ProtocolError::WordCount),
        (b"*01\r\n".to_vec(), ProtocolError::WordCount),
        (b"*2147483648\r\n".to_vec(), ProtocolError::WordCount),
        (b"*1\r\n:1\r\n".to_vec(), ProtocolError::ExpectedBulk(b':')),
        (b"*1\r\n\r\n".to_vec(), ProtocolError::ExpectedBulk(b'\r')),
        (b"*1\r\n$-1\r\n".to_vec(), ProtocolError::BulkLength),
        (b"*1\r\n$536870913\r\n".to_vec(), ProtocolError::BulkLength),
        (b"get \"a\r\n".to_vec(), ProtocolError::UnbalancedQuotes),
        (long("*"), ProtocolError::WordCountLine),
        (long("*1\r\n$"), ProtocolError::BulkLengthLine),
        (long(""), ProtocolError::InlineLine),
    ] {
        assert_eq!(read([&input[..]], limits()).1, Some(error));
    }
}

#[test]
fn limits_are_tight_before_authentication() {
    let error = |input: &[u8]| read([input], Limits::UNAUTHENTICATED).1;
    assert_eq!(error(b"*10\r\n$16384\r\n"), None);
    assert_eq!(
        error(b"*11\r\n"),
        Some(ProtocolError::UnauthenticatedWordCount)
    );
    assert_eq!(
        error(b"*1\r\n$16385\r\n"),
        Some(ProtocolError::UnauthenticatedBulkLength)
    );
}

#[test]
fn an_unfinished_bulk_says_how_much_it_needs() {
    let parsed = parse(
        b"*2\r\n$1\r\na\r\n$1000\r\n",
        Progress::default(),
        limits(),
        &mut Words::new(),
    );
    assert_eq!(
        parsed,
        Parsed::Incomplete(Progress {
            checked_bytes: 11,
            words_left: 1,
            needed_bytes: 1020
        })
    );
}
