//! Finds the best completions of a prefix.
//!
//! The search is best-first. A subtree waits in the queue under the highest rank that any of its
//! suggestions could have, so most subtrees are never opened.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use smallvec::SmallVec;

use super::dictionary::{Dictionary, Letters, Node, Suggestion, fold};

/// What a suggestion scores, in place of its own score, if it is the whole prefix in lower case.
pub const EXACT_SCORE: f32 = i32::MAX as f32;

/// The completions of a prefix with their ranks, best first.
pub struct Completions<'a> {
    letters: Letters,
    prefix_bytes: usize,
    max_typos: u8,
    queue: BinaryHeap<Candidate<'a>>,
}

struct Candidate<'a> {
    rank: f32,
    serial: u64,
    kind: Kind<'a>,
}

enum Kind<'a> {
    Suggestion(&'a Suggestion),
    Subtree(&'a Node, Path),
}

/// What is known of the letters from the root to a node.
#[derive(Clone, Copy)]
struct Path {
    len: usize,
    /// The least edit distance between the prefix and any beginning of those letters.
    typos: u8,
}

/// The edit distance between a path and each beginning of the prefix, the empty one first.
type Distances = SmallVec<[u8; 32]>;

/// A score falls with each typo, and with the difference in length. As in RediSearch, a suggestion
/// is measured in letters and a prefix in bytes.
pub fn rank(score: f32, typos: u8, length_difference: usize) -> f32 {
    let score = (f64::from(score) * (-2.0 * f64::from(typos)).exp()) as f32;
    (f64::from(score) / (1.0 + length_difference as f64).sqrt()) as f32
}

impl<'a> Completions<'a> {
    pub fn new(dictionary: &'a Dictionary, prefix: &[u8], max_typos: u8) -> Self {
        let mut this = Self {
            letters: fold(prefix),
            prefix_bytes: prefix.len(),
            max_typos,
            queue: BinaryHeap::new(),
        };
        let distances: Distances = (0..=u8::MAX).take(this.letters.len() + 1).collect();
        let path = Path {
            len: 0,
            typos: distances[distances.len() - 1],
        };
        this.descend(&dictionary.root, path, distances);
        this
    }

    /// Follows every path that could still come closer to the prefix, and queues what matches.
    fn descend(&mut self, node: &'a Node, mut path: Path, mut distances: Distances) {
        for &letter in &node.label {
            self.extend(&mut distances, letter);
            path.typos = path.typos.min(distances[distances.len() - 1]);
        }
        path.len += node.label.len();
        let closest = *distances
            .iter()
            .min()
            .expect("there is the empty beginning");
        if closest >= path.typos.min(self.max_typos + 1) {
            if path.typos <= self.max_typos {
                self.open(node, path);
            }
            return;
        }
        if path.typos <= self.max_typos {
            self.queue_suggestions(node, path);
        }
        for child in &node.children {
            if self.max_typos > 0 || child.label[0] == self.letters[path.len] {
                self.descend(child, path, distances.clone());
            }
        }
    }

    /// Computes the next row of Levenshtein's table.
    fn extend(&self, distances: &mut Distances, letter: char) {
        let mut diagonal = distances[0];
        distances[0] = diagonal.saturating_add(1);
        for (index, &wanted) in self.letters.iter().enumerate() {
            let replaced = diagonal.saturating_add((wanted != letter).into());
            diagonal = distances[index + 1];
            distances[index + 1] = replaced.min(diagonal.min(distances[index]).saturating_add(1));
        }
    }

    fn queue_suggestions(&mut self, node: &'a Node, path: Path) {
        for suggestion in &node.suggestions {
            let is_exact = path.len == self.letters.len()
                && String::from_utf8_lossy(&suggestion.text)
                    .chars()
                    .eq(self.letters.iter().copied());
            let score = if is_exact {
                EXACT_SCORE
            } else {
                suggestion.score
            };
            self.queue.push(Candidate {
                rank: rank(score, path.typos, path.len.abs_diff(self.prefix_bytes)),
                serial: suggestion.serial,
                kind: Kind::Suggestion(suggestion),
            });
        }
    }

    fn open(&mut self, node: &'a Node, path: Path) {
        self.queue_suggestions(node, path);
        for child in &node.children {
            let len = path.len + child.label.len();
            let shortest = len + usize::from(child.summary.fewest_letters);
            // A negative score rises towards 0 as suggestions get longer.
            let score = child.summary.best_score.max(0.0);
            self.queue.push(Candidate {
                rank: rank(
                    score,
                    path.typos,
                    shortest.saturating_sub(self.prefix_bytes),
                ),
                serial: child.summary.first_serial,
                kind: Kind::Subtree(child, Path { len, ..path }),
            });
        }
    }

    #[cfg(test)]
    pub fn queued(&self) -> usize {
        self.queue.len()
    }
}

impl<'a> Iterator for Completions<'a> {
    type Item = (&'a Suggestion, f32);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let best = self.queue.pop()?;
            match best.kind {
                Kind::Suggestion(suggestion) => return Some((suggestion, best.rank)),
                Kind::Subtree(node, path) => self.open(node, path),
            }
        }
    }
}

impl Ord for Candidate<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rank
            .total_cmp(&other.rank)
            .then(other.serial.cmp(&self.serial))
    }
}

impl PartialOrd for Candidate<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Candidate<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Candidate<'_> {}
