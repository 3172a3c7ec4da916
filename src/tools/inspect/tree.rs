//! The tree of key prefixes, in bounded memory.
//!
//! Some IDs, such as users' names, look like any other word. They show only by their number: a
//! prefix gets hundreds of children that each hold next to nothing. Such children are merged into
//! one wildcard child. That also bounds the tree, and no key is ever dropped from the sums.

use std::cmp::Reverse;
use std::ops::AddAssign;

use foldhash::HashMap;

use super::pattern::{Separators, WILDCARD, fold_ids};

/// What follows this many parts of a name is one wildcard.
const MAX_DEPTH: usize = 8;
/// While keys are being added, a prefix with more children than this has its rare ones merged.
const MAX_CHILDREN: usize = 512;
/// The same at the end, when it is certain which children are rare.
const MAX_FINAL_CHILDREN: usize = 64;
/// A child is rare if it has less than one part in this many of its parent's keys and bytes.
const RARE_IN_PARENT: u64 = 50;
/// A tree with more nodes than this has those merged that are rare in the whole of it.
const MAX_NODES: usize = 50_000;
const RARE_IN_TREE: u64 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Weight {
    pub keys: u64,
    pub bytes: u64,
}

impl AddAssign for Weight {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

impl Weight {
    fn is_under_one_in(self, parts: u64, whole: Self) -> bool {
        self.keys <= whole.keys / parts && self.bytes <= whole.bytes / parts
    }
}

/// The keys that match a prefix or a whole pattern.
#[derive(Default)]
pub struct Node {
    pub total: Weight,
    pub without_deadline: Weight,
    /// By the type's index.
    pub types: Vec<Weight>,
    /// The separator that ends this node's label. A node without one stands for whole names, and
    /// has no children.
    separator: Option<char>,
    /// By their labels. A label is one folded part of a name, with its separator.
    children: HashMap<Box<str>, Node>,
    has_overflowed: bool,
}

/// A node as a report shows it.
pub struct Branch<'t> {
    /// The labels from the root down to the node.
    pub pattern: String,
    pub node: &'t Node,
}

pub struct Tree {
    pub root: Node,
    separators: Separators,
    /// The label that is being looked up. The buffer is kept to be reused.
    label: String,
    /// How many nodes have been made since they were last counted.
    new_nodes: usize,
}

impl Tree {
    pub fn new(separators: Separators) -> Self {
        Self {
            root: Node::default(),
            separators,
            label: String::new(),
            new_nodes: 0,
        }
    }

    pub fn add(&mut self, mut name: &[u8], weight: Weight, type_index: usize, has_deadline: bool) {
        let mut node = &mut self.root;
        node.add(weight, type_index, has_deadline);
        for depth in 0..=MAX_DEPTH {
            let (part, rest) = match depth {
                MAX_DEPTH => (&[WILDCARD as u8][..], None),
                _ => self.separators.split(name),
            };
            let separator = rest.map(|(separator, _)| separator);
            self.label.clear();
            fold_ids(part, &mut self.label);
            self.label.extend(separator);
            if !node.children.contains_key(&*self.label) {
                node.make_room();
                node.children
                    .insert(self.label.as_str().into(), Node::ending_in(separator));
                self.new_nodes += 1;
            }
            node = node
                .children
                .get_mut(&*self.label)
                .expect("it was just added");
            node.add(weight, type_index, has_deadline);
            match rest {
                Some((_, rest)) => name = rest,
                None => break,
            }
        }
        if self.new_nodes > MAX_NODES {
            self.new_nodes = 0;
            if self.root.node_count() > MAX_NODES {
                self.root.compact(self.root.total);
            }
        }
    }

    /// Must be called once all the keys have been added.
    pub fn finish(&mut self) {
        self.root.finish();
    }
}

impl Node {
    fn ending_in(separator: Option<char>) -> Self {
        Self {
            separator,
            ..Self::default()
        }
    }

    fn add(&mut self, weight: Weight, type_index: usize, has_deadline: bool) {
        self.total += weight;
        if !has_deadline {
            self.without_deadline += weight;
        }
        self.add_type(type_index, weight);
    }

    fn add_type(&mut self, index: usize, weight: Weight) {
        if self.types.len() <= index {
            self.types.resize(index + 1, Weight::default());
        }
        self.types[index] += weight;
    }

    fn node_count(&self) -> usize {
        1 + self.children.values().map(Self::node_count).sum::<usize>()
    }

    fn make_room(&mut self) {
        if self.children.len() >= MAX_CHILDREN {
            self.has_overflowed = true;
            self.merge_children_under(RARE_IN_PARENT, self.total);
        }
    }

    fn compact(&mut self, whole: Weight) {
        self.merge_children_under(RARE_IN_TREE, whole);
        for child in self.children.values_mut() {
            child.compact(whole);
        }
    }

    fn finish(&mut self) {
        if self.has_overflowed || self.children.len() > MAX_FINAL_CHILDREN {
            self.merge_children_under(RARE_IN_PARENT, self.total);
        }
        self.children.values_mut().for_each(Self::finish);
    }

    /// Merges the children that are no more than one in `parts` of `whole` into wildcard children,
    /// one for each separator.
    fn merge_children_under(&mut self, parts: u64, whole: Weight) {
        let rare = self
            .children
            .extract_if(|_, child| child.total.is_under_one_in(parts, whole));
        let rare: Vec<_> = rare.map(|(_, child)| child).collect();
        let mut label = String::new();
        for child in rare {
            label.clear();
            label.push(WILDCARD);
            label.extend(child.separator);
            self.adopt(&label, child);
        }
    }

    fn adopt(&mut self, label: &str, child: Self) {
        match self.children.get_mut(label) {
            Some(namesake) => namesake.absorb(child),
            None => _ = self.children.insert(label.into(), child),
        }
    }

    fn absorb(&mut self, other: Self) {
        self.total += other.total;
        self.without_deadline += other.without_deadline;
        self.has_overflowed |= other.has_overflowed;
        for (index, weight) in other.types.into_iter().enumerate() {
            self.add_type(index, weight);
        }
        for (label, child) in other.children {
            self.adopt(&label, child);
        }
        self.make_room();
    }

    pub fn is_prefix(&self) -> bool {
        self.separator.is_some()
    }

    /// The children of the node whose pattern is `prefix`, the biggest first. A child that has only
    /// one child itself is skipped in favour of that one, since both have the same keys.
    pub fn branches(&self, prefix: &str) -> Vec<Branch<'_>> {
        let mut branches = Vec::new();
        for (label, mut node) in &self.children {
            let mut pattern = format!("{prefix}{label}");
            while node.children.len() == 1
                && let Some((label, only)) = node.children.iter().next()
            {
                pattern.push_str(label);
                node = only;
            }
            branches.push(Branch { pattern, node });
        }
        branches.sort_by_cached_key(|branch| {
            (Reverse(branch.node.total.bytes), branch.pattern.clone())
        });
        branches
    }

    /// The indexes of the types that occur here, with their weights, the biggest first.
    pub fn types_by_size(&self) -> Vec<(usize, Weight)> {
        let mut types: Vec<_> = self.types.iter().copied().enumerate().collect();
        types.retain(|(_, weight)| weight.keys > 0);
        types.sort_by_key(|(_, weight)| Reverse(weight.bytes));
        types
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree_of(names: impl Iterator<Item = String>) -> Tree {
        let mut tree = Tree::new(Separators::parse(":").unwrap());
        for name in names {
            tree.add(name.as_bytes(), Weight { keys: 1, bytes: 10 }, 0, false);
        }
        tree
    }

    /// A number as a word that nothing marks as an ID.
    fn word(number: usize) -> String {
        let digits = number.to_string();
        digits
            .bytes()
            .map(|digit| char::from(digit - b'0' + b'k'))
            .collect()
    }

    fn leaves(node: &Node, prefix: &str) -> Vec<(String, u64)> {
        let below = |Branch { pattern, node }: Branch| match node.is_prefix() {
            true => leaves(node, &pattern),
            false => vec![(pattern, node.total.keys)],
        };
        node.branches(prefix).into_iter().flat_map(below).collect()
    }

    #[test]
    fn many_rare_names_become_a_wildcard_and_a_common_one_stays() {
        let names = (0..3000).map(|number| match number % 3 {
            0 => format!("user:admin:log:{number}"),
            _ => format!("user:{}:cart", word(number)),
        });
        let mut tree = tree_of(names);
        tree.finish();
        let expected = [
            ("user:*:cart".into(), 2000),
            ("user:admin:log:*".into(), 1000),
        ];
        assert_eq!(leaves(&tree.root, ""), expected);
    }

    #[test]
    fn the_tree_stays_bounded_and_loses_no_key() {
        const KEYS: usize = 40_000;
        let name = |number: usize| {
            format!(
                "{}:{}:a:b:c:d:e:f:g:h:i",
                word(number % 199),
                word(number % 211)
            )
        };
        let tree = tree_of((0..KEYS).map(name));
        assert!(tree.root.node_count() <= 2 * MAX_NODES + MAX_DEPTH);
        let counted: u64 = leaves(&tree.root, "").iter().map(|(_, keys)| keys).sum();
        assert_eq!(counted, KEYS as u64);
    }
}
