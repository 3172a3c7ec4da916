//! A reply, read from RESP2 or RESP3 and printed on one line.

use std::fmt;
use std::io::{self, BufRead};

use reddle::internals::quote;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Integer(i64),
    Bulk(Vec<u8>),
    Nil,
    NilArray,
    /// A status, error, double, boolean or big number, with its marker.
    Line(char, String),
    Verbatim(Vec<u8>),
    /// An array, set, push or (flattened) map, with its marker.
    Items(char, Vec<Value>),
}

impl Value {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let [marker, text @ .., b'\r', b'\n'] = &line[..] else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let marker = char::from(*marker);
        let text = String::from_utf8_lossy(text);
        let number = || text.parse::<i64>().map_err(io::Error::other);
        Ok(match marker {
            ':' => Self::Integer(number()?),
            '_' => Self::Nil,
            '$' if text == "-1" => Self::Nil,
            '*' if text == "-1" => Self::NilArray,
            '$' | '=' => {
                let mut bytes = vec![0; number()? as usize + 2];
                input.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(bytes.len() - 2), b"\r\n");
                if marker == '$' {
                    Self::Bulk(bytes)
                } else {
                    Self::Verbatim(bytes)
                }
            }
            '*' | '~' | '>' | '%' => {
                let count = number()? * if marker == '%' { 2 } else { 1 };
                Self::Items(
                    marker,
                    (0..count)
                        .map(|_| Self::read(input))
                        .collect::<io::Result<_>>()?,
                )
            }
            _ => Self::Line(marker, text.into_owned()),
        })
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line('-', _))
    }

    pub fn integer(&self) -> i64 {
        let Self::Integer(number) = self else {
            panic!("not an integer: {self}")
        };
        *number
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bulk(bytes) | Self::Verbatim(bytes) => bytes,
            Self::Line('+', text) => text.as_bytes(),
            _ => panic!("not a string: {self}"),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    pub fn items(&self) -> &[Self] {
        let Self::Items(_, items) = self else {
            panic!("not a collection: {self}")
        };
        items
    }

    /// Sorts a collection in groups of `width` items. A map's groups are its pairs.
    pub fn sorted(self, width: usize) -> Self {
        let Self::Items(marker, items) = self else {
            return self;
        };
        let mut groups: Vec<_> = items
            .chunks(if marker == '%' { 2 } else { width })
            .collect();
        groups.sort();
        Self::Items(marker, groups.concat())
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Integer(number) => write!(f, "{number}"),
            Self::Bulk(bytes) => f.write_str(&quote(bytes)),
            Self::Verbatim(bytes) => write!(f, "={}", quote(bytes)),
            Self::Nil => f.write_str("nil"),
            Self::NilArray => f.write_str("nil-array"),
            Self::Line('+', text) => f.write_str(text),
            Self::Line(marker, text) => write!(f, "{marker}{}", text.trim_end()),
            Self::Items('%', items) => {
                let pairs: Vec<_> = items
                    .chunks(2)
                    .map(|pair| format!("{}: {}", pair[0], pair[1]))
                    .collect();
                write!(f, "{{{}}}", pairs.join(", "))
            }
            Self::Items(marker, items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(
                    f,
                    "{}[{}]",
                    marker.to_string().replace('*', ""),
                    items.join(", ")
                )
            }
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, printed: &&str) -> bool {
        self.to_string().as_str() == *printed
    }
}
