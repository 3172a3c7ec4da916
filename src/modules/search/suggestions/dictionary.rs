//! A radix trie of suggestions, by their letters in lower case.

use std::mem;

use smallvec::SmallVec;

use crate::collections::{IsSparse, relocate_slice, relocate_vec};

/// The most letters in a suggestion. This bounds the recursion over a trie.
pub const MAX_LETTERS: usize = 255;

#[derive(Clone, Default)]
pub struct Dictionary {
    pub(super) root: Node,
    next_serial: u64,
    /// The total length of the texts and payloads.
    text_bytes: usize,
}

#[derive(Clone)]
pub struct Suggestion {
    pub text: Box<[u8]>,
    /// Empty if there is none.
    pub payload: Box<[u8]>,
    pub score: f32,
    /// The order of addition, which settles ties.
    pub serial: u64,
}

#[derive(Clone, Default)]
pub struct Node {
    /// The letters between the parent and this node. Only the root has none.
    pub label: Box<[char]>,
    /// In the order of their first letters.
    pub children: Vec<Node>,
    /// The suggestions that end here, which differ only in case.
    pub suggestions: Vec<Suggestion>,
    pub summary: Summary,
}

/// The extremes among the suggestions at and below a node, by which a search rules them all out.
#[derive(Clone, Copy, Default)]
pub struct Summary {
    pub count: usize,
    pub best_score: f32,
    /// The fewest letters that a suggestion has after the node's label.
    pub fewest_letters: u8,
    pub first_serial: u64,
}

pub type Letters = SmallVec<[char; 32]>;

/// The letters of a text in lower case, one for one.
pub fn fold(text: &[u8]) -> Letters {
    let lower = |letter: char| letter.to_lowercase().next().unwrap_or(letter);
    String::from_utf8_lossy(text).chars().map(lower).collect()
}

impl Dictionary {
    pub fn len(&self) -> usize {
        self.root.summary.count
    }

    pub fn score(&self, text: &[u8]) -> Option<f32> {
        let letters = fold(text);
        let mut rest = &letters[..];
        let mut node = &self.root;
        while let Some(&first) = rest.first() {
            node = &node.children[node.place_of(first).ok()?];
            rest = rest.strip_prefix(&*node.label)?;
        }
        Some(node.suggestions.iter().find(|it| *it.text == *text)?.score)
    }

    /// Adds a suggestion or changes its score. An empty `payload` leaves the old one. Returns false,
    /// and does nothing, for a text that is empty or too long.
    pub fn set(&mut self, text: &[u8], score: f32, payload: &[u8]) -> bool {
        let letters = fold(text);
        if !(1..=MAX_LETTERS).contains(&letters.len()) {
            return false;
        }
        self.root.edit(&letters, &mut |suggestions| {
            let place = suggestions.iter().position(|it| *it.text == *text);
            let place = place.unwrap_or_else(|| {
                suggestions.reserve_exact(1);
                suggestions.push(Suggestion {
                    text: text.into(),
                    payload: Box::default(),
                    score,
                    serial: self.next_serial,
                });
                self.next_serial += 1;
                self.text_bytes += text.len();
                suggestions.len() - 1
            });
            let suggestion = &mut suggestions[place];
            suggestion.score = score;
            if !payload.is_empty() {
                self.text_bytes += payload.len();
                self.text_bytes -= mem::replace(&mut suggestion.payload, payload.into()).len();
            }
        });
        true
    }

    pub fn remove(&mut self, text: &[u8]) -> bool {
        if self.score(text).is_none() {
            return false;
        }
        self.root.edit(&fold(text), &mut |suggestions| {
            for removed in suggestions.extract_if(.., |it| *it.text == *text) {
                self.text_bytes -= removed.text.len() + removed.payload.len();
            }
        });
        true
    }

    /// All the suggestions, in the order of their addition.
    pub fn suggestions(&self) -> Vec<&Suggestion> {
        let mut all = Vec::with_capacity(self.len());
        let mut pending = vec![&self.root];
        while let Some(node) = pending.pop() {
            all.extend(&node.suggestions);
            pending.extend(&node.children);
        }
        all.sort_unstable_by_key(|it| it.serial);
        all
    }

    /// An estimate, which takes a suggestion to cost one node and a half, with labels as long as it.
    pub fn estimated_bytes(&self) -> usize {
        self.len() * (size_of::<Suggestion>() + size_of::<Node>() * 3 / 2) + 2 * self.text_bytes
    }
}

impl Node {
    pub fn place_of(&self, first: char) -> Result<usize, usize> {
        self.children
            .binary_search_by_key(&first, |child| child.label[0])
    }

    /// Calls `change` on the suggestions that end `letters` below this node. Nodes are made on the
    /// way down, and those that are left with no purpose are removed on the way up.
    fn edit(&mut self, letters: &[char], change: &mut dyn FnMut(&mut Vec<Suggestion>)) {
        match letters.first() {
            None => change(&mut self.suggestions),
            Some(&first) => {
                let place = self.place_of(first).unwrap_or_else(|place| {
                    self.children.reserve_exact(1);
                    self.children.insert(
                        place,
                        Self {
                            label: letters.into(),
                            ..Self::default()
                        },
                    );
                    place
                });
                let child = &mut self.children[place];
                let shared = child
                    .label
                    .iter()
                    .zip(letters)
                    .take_while(|(a, b)| a == b)
                    .count();
                child.split_label(shared);
                child.edit(&letters[shared..], change);
                if child.summary.count == 0 {
                    self.children.remove(place);
                } else {
                    child.absorb_only_child();
                }
            }
        }
        self.summarize();
    }

    /// Keeps `len` letters of the label, and moves all else to a child.
    fn split_label(&mut self, len: usize) {
        if len < self.label.len() {
            let mut child = mem::take(self);
            self.label = child.label[..len].into();
            child.label = child.label[len..].into();
            self.children = vec![child];
        }
    }

    fn absorb_only_child(&mut self) {
        if self.suggestions.is_empty() && self.children.len() == 1 {
            let child = self.children.remove(0);
            let label = [&*self.label, &*child.label].concat().into();
            *self = Self { label, ..child };
        }
    }

    fn summarize(&mut self) {
        let here = self.suggestions.iter().map(|it| Summary {
            count: 1,
            best_score: it.score,
            fewest_letters: 0,
            first_serial: it.serial,
        });
        let below = self.children.iter().map(|child| Summary {
            fewest_letters: child.summary.fewest_letters + child.label.len() as u8,
            ..child.summary
        });
        let merged = here.chain(below).reduce(|a, b| Summary {
            count: a.count + b.count,
            best_score: a.best_score.max(b.best_score),
            fewest_letters: a.fewest_letters.min(b.fewest_letters),
            first_serial: a.first_serial.min(b.first_serial),
        });
        self.summary = merged.unwrap_or_default();
    }

    /// Moves the allocations of the suggestion that is `nth` in the trie's order, and of the nodes
    /// in which it is the first, out of sparsely used pages.
    pub fn relocate(&mut self, mut nth: usize, is_sparse: IsSparse) {
        if nth == 0 {
            relocate_slice(&mut self.label, is_sparse);
            relocate_vec(&mut self.children, is_sparse);
            relocate_vec(&mut self.suggestions, is_sparse);
        }
        if let Some(suggestion) = self.suggestions.get_mut(nth) {
            relocate_slice(&mut suggestion.text, is_sparse);
            relocate_slice(&mut suggestion.payload, is_sparse);
            return;
        }
        nth -= self.suggestions.len();
        for child in &mut self.children {
            if nth < child.summary.count {
                return child.relocate(nth, is_sparse);
            }
            nth -= child.summary.count;
        }
    }
}
