//! A big array, as runs of its elements' text.
//!
//! An element costs only its text and a comma. An index is found by a binary search for its run, and
//! an edit rewrites only that run.

use std::ops::Range;
use std::slice;

use super::node::Node;
use super::text::{Items, Text};
use super::value::{Value, close};

/// The longest run that can have several elements.
const MAX_RUN_BYTES: usize = 1024;

#[derive(Clone)]
pub struct Array {
    runs: Vec<Run>,
}

#[derive(Clone)]
struct Run {
    /// The index after that of the run's last element.
    end: usize,
    /// One element of any size, or the text of several with commas between them.
    elements: Node,
}

impl Run {
    /// The run's elements, unless it holds one that is too big to share a run.
    #[inline]
    fn items(&self) -> Option<Items<'_>> {
        match &self.elements {
            Node::Text(text) if text.len() <= MAX_RUN_BYTES => Some(Items(text)),
            _ => None,
        }
    }
}

impl Array {
    pub fn new(items: Items) -> Self {
        let mut runs = cut_into_runs(items, 0);
        runs.shrink_to_fit();
        Self { runs }
    }

    pub fn len(&self) -> usize {
        self.start_of(self.runs.len())
    }

    /// The position of the run that has the element at `index`.
    fn run_with(&self, index: usize) -> usize {
        self.runs.partition_point(|run| run.end <= index)
    }

    /// The index of the first element of the run at `position`.
    fn start_of(&self, position: usize) -> usize {
        self.runs[..position].last().map_or(0, |run| run.end)
    }

    pub fn elements_from(&self, start: usize) -> Elements<'_> {
        let position = self.run_with(start);
        let mut elements = Elements {
            items: Items::default(),
            runs: self.runs[position..].iter(),
        };
        elements.pass_over(start - self.start_of(position));
        elements
    }

    /// Calls `change` on the element at `index`, if there is one.
    pub fn edit(&mut self, index: usize, change: impl FnOnce(&mut Node)) {
        let position = self.run_with(index);
        let offset = index - self.start_of(position);
        let Some(run) = self.runs.get_mut(position) else {
            return;
        };
        let Some(text) = run.items().and_then(|mut items| items.nth(offset)) else {
            return change(&mut run.elements);
        };
        let mut element = Node::new(text);
        change(&mut element);
        self.splice(index..index + 1, &[&element.value().text()]);
    }

    /// Replaces the elements in `range` with others, given as canonical text.
    pub fn splice(&mut self, range: Range<usize>, new: &[&[u8]]) {
        // The runs on both sides of the range are rewritten too, so that short runs join up again.
        let mut first = self.run_with(range.start.saturating_sub(1));
        let mut last = self.run_with(range.end);
        let is_big = |position: usize| self.runs[position].items().is_none();
        if range.start > 0 && is_big(first) {
            first += 1;
        }
        if last < self.runs.len() && !is_big(last) {
            last += 1;
        }
        let start = self.start_of(first);
        let old_end = self.start_of(last);
        let kept = |range: Range<usize>| self.elements_from(range.start).take(range.len());
        let added = new.iter().map(|text| Value::Text(text));
        let mut text = Vec::with_capacity(2 * MAX_RUN_BYTES);
        for element in kept(start..range.start)
            .chain(added)
            .chain(kept(range.end..old_end))
        {
            element.write(&mut text);
            text.push(b',');
        }
        text.pop();
        if new.len() != range.len() {
            for run in &mut self.runs[last..] {
                run.end = run.end + new.len() - range.len();
            }
        }
        self.runs
            .splice(first..last, cut_into_runs(Items(&text), start));
        if self.runs.len() < self.runs.capacity() / 4 {
            self.runs.shrink_to_fit();
        }
    }

    /// The runs, as pieces of the array's text.
    pub fn runs(&self) -> impl ExactSizeIterator<Item = &Node> {
        self.runs.iter().map(|run| &run.elements)
    }

    pub fn run_mut(&mut self, position: usize) -> Option<&mut Node> {
        Some(&mut self.runs.get_mut(position)?.elements)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(b'[');
        for run in self.runs() {
            run.value().write(out);
            out.push(b',');
        }
        close(out, b']');
    }

    pub fn heap_bytes(&self) -> usize {
        self.runs.capacity() * size_of::<Run>() + self.runs().map(Node::owned_bytes).sum::<usize>()
    }
}

/// Cuts elements into runs. The first element is to have the index `start`.
fn cut_into_runs(mut items: Items, start: usize) -> Vec<Run> {
    // Runs are of about equal length. Were the first ones filled, each further insertion into one
    // of those would split off a tiny run.
    let goal = items.0.len() / items.0.len().div_ceil(MAX_RUN_BYTES).max(1);
    let mut runs = Vec::new();
    let mut end = start;
    let mut rest = items.0;
    // The length of the run that is being gathered at the start of `rest`, with a comma after it.
    let mut len = 0;
    loop {
        let next = items.next();
        if len > 0 && next.is_none_or(|it| len > goal || len + it.len() > MAX_RUN_BYTES) {
            let text = &rest[..len - 1];
            let elements = if text.len() > MAX_RUN_BYTES {
                Node::new(text)
            } else {
                Node::Text(Text::new(text))
            };
            runs.push(Run { end, elements });
            rest = rest.get(len..).unwrap_or_default();
            len = 0;
        }
        let Some(item) = next else {
            return runs;
        };
        len += item.len() + 1;
        end += 1;
    }
}

/// The elements of an array, whether it is text or an [`Array`].
#[derive(Default)]
pub struct Elements<'a> {
    items: Items<'a>,
    runs: slice::Iter<'a, Run>,
}

impl<'a> Elements<'a> {
    #[inline]
    pub fn of_text(items: &'a [u8], start: usize) -> Self {
        let mut elements = Self {
            items: Items(items),
            ..Self::default()
        };
        elements.pass_over(start);
        elements
    }

    #[inline]
    fn pass_over(&mut self, count: usize) {
        if count > 0 {
            self.nth(count - 1);
        }
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Value<'a>;

    #[inline]
    fn next(&mut self) -> Option<Value<'a>> {
        if self.items.0.is_empty() {
            let run = self.runs.next()?;
            match run.items() {
                Some(items) => self.items = items,
                None => return Some(run.elements.value()),
            }
        }
        self.items.next().map(Value::Text)
    }
}
