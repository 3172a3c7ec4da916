//! The labels of a series, and the filters that select series by them.

use memchr::memmem;

use crate::collections::{IsSparse, relocate_slice};

/// Pairs of a name and a value, in the order that they were given. A name may occur more than once.
///
/// They are held in one allocation, each string after its length.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Labels(Box<[u8]>);

pub type Label<'a> = (&'a [u8], &'a [u8]);

impl Labels {
    /// Whether a filter could name this label. Brackets and commas would read as a list.
    pub fn is_valid((name, value): Label) -> bool {
        !name.is_empty() && !value.is_empty() && !value.iter().any(|byte| b"(),".contains(byte))
    }

    pub fn iter(&self) -> impl Iterator<Item = Label<'_>> + Clone {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || Some((take_string(&mut rest)?, take_string(&mut rest)?)))
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.iter().find(|label| label.0 == name).map(|it| it.1)
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.len()
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        relocate_slice(&mut self.0, is_sparse);
    }
}

impl<'a> FromIterator<Label<'a>> for Labels {
    fn from_iter<I: IntoIterator<Item = Label<'a>>>(labels: I) -> Self {
        let mut bytes = Vec::new();
        for string in labels.into_iter().flat_map(|(name, value)| [name, value]) {
            let len = u32::try_from(string.len()).expect("a string is under 4 GB");
            bytes.extend(len.to_le_bytes());
            bytes.extend(string);
        }
        Self(bytes.into())
    }
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    bytes.split_off(..u32::from_le_bytes(*len) as usize)
}

/// One expression of a filter, such as `room=(hall,attic)`.
#[derive(Debug, PartialEq)]
pub struct Matcher<'a> {
    pub name: &'a [u8],
    /// The values that count, in order, or `None` if any does.
    values: Option<Vec<&'a [u8]>>,
    /// A series matches if it has no such label.
    is_negated: bool,
}

impl<'a> Matcher<'a> {
    /// Parses `name=value`, `name=(value,...)` or `name=`, or one of those with `!=`.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let is_unequal = memmem::find(text, b"!=").is_some();
        if !is_unequal && !text.contains(&b'=') {
            return None;
        }
        let is_operator = |byte: &u8| *byte == b'=' || is_unequal && *byte == b'!';
        let mut parts = text.split(is_operator).filter(|part| !part.is_empty());
        let name = parts.next()?;
        let mut values = match parts.next() {
            None => None,
            Some(b"()") => Some(Vec::new()),
            Some([b'(', list @ .., b')']) => Some(list.split(|&byte| byte == b',').collect()),
            Some([b'(', ..]) => return None,
            Some(value) => Some(vec![value]),
        };
        if let Some(values) = &mut values {
            values.sort_unstable();
            values.dedup();
            if values.contains(&&b""[..]) {
                return None;
            }
        }
        // `name=` asks for series without the label, and `name!=` for those with it.
        let is_negated = is_unequal == values.is_some();
        Some(Self {
            name,
            values,
            is_negated,
        })
    }

    /// The values of which a matching series has one, if the matcher is of that kind. Only such a
    /// matcher can be answered from the index.
    pub fn wanted_values(&self) -> Option<&[&'a [u8]]> {
        self.values.as_deref().filter(|_| !self.is_negated)
    }

    pub fn matches(&self, labels: &Labels) -> bool {
        let counts =
            |value| (self.values.as_ref()).is_none_or(|it| it.binary_search(&value).is_ok());
        let has_label = (labels.iter()).any(|(name, value)| name == self.name && counts(value));
        has_label != self.is_negated
    }
}
