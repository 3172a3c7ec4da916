//! A script's lines, counted from 1, with its breakpoints and the place where it stands.

use std::collections::BTreeSet;
use std::ops::Range;

pub struct Listing {
    source: Vec<u8>,
    /// Where each line starts, and then where the last ends.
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

    pub fn around(&self, number: usize, context: usize) -> Range<usize> {
        let end = number.saturating_add(context).saturating_add(1);
        number.saturating_sub(context).max(1)..end.min(self.starts.len())
    }

    /// With its number and its marks.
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
