//! The source of the script being debugged: its lines, numbered from 1, its breakpoints and its
//! current line.

use std::collections::BTreeSet;
use std::ops::Range;

pub struct Listing {
    source: Vec<u8>,
    /// The offset at which each line starts, followed by the offset at which one more line would.
    starts: Vec<usize>,
    pub breakpoints: BTreeSet<usize>,
    pub current: usize,
}

impl Listing {
    pub fn new(source: &[u8]) -> Self {
        let source = source.trim_ascii_end().to_vec();
        let breaks = memchr::memchr_iter(b'\n', &source).chain([source.len()]);
        let starts = [0].into_iter().chain(breaks.map(|at| at + 1)).collect();
        Self {
            source,
            starts,
            breakpoints: BTreeSet::new(),
            current: 0,
        }
    }

    pub fn numbers(&self) -> Range<usize> {
        1..self.starts.len()
    }

    /// The numbers of the existing lines within `context` lines of line `number`.
    pub fn around(&self, number: usize, context: usize) -> Range<usize> {
        let end = number.saturating_add(context).saturating_add(1);
        number.saturating_sub(context).max(1)..end.min(self.starts.len())
    }

    /// Formats a line for the user, with its number, `->` if it is current and `#` if it has a
    /// breakpoint.
    pub fn line(&self, number: usize) -> Vec<u8> {
        let text = match self.numbers().contains(&number) {
            true => &self.source[self.starts[number - 1]..self.starts[number] - 1],
            false => b"<out of range source code line>",
        };
        let arrow = if number == self.current { "->" } else { "  " };
        let mark = if self.breakpoints.contains(&number) {
            '#'
        } else {
            ' '
        };
        [
            format!("{arrow}{mark}{number:<3} ").as_bytes(),
            text.strip_suffix(b"\r").unwrap_or(text),
        ]
        .concat()
    }
}
