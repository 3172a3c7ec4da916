//! Active defragmentation of a document, a few of its texts at a time.
//!
//! The cursor is the path to the next text, as one number. Its lowest digit is the position among
//! the root's children, in the base of their count, and the rest is the cursor within that child.
//! An edit between two steps may make the walk skip or repeat some texts, which does no harm.

use super::node::Node;
use super::text::Text;
use crate::collections::{IsSparse, relocate_slice};

const TEXTS_PER_STEP: usize = 16;

/// Visits the few texts at `cursor`. Returns the cursor of the next few, or 0 after the last.
pub fn relocate(document: &mut Node, mut cursor: usize, is_sparse: IsSparse) -> usize {
    for _ in 0..TEXTS_PER_STEP {
        cursor = relocate_one(document, cursor, is_sparse);
        if cursor == 0 {
            break;
        }
    }
    cursor
}

fn relocate_one(node: &mut Node, cursor: usize, is_sparse: IsSparse) -> usize {
    let count = match node {
        Node::Text(Text::Heap(bytes)) => {
            relocate_slice(bytes, is_sparse);
            0
        }
        Node::Text(Text::Inline(..)) => 0,
        Node::Array(array) => array.runs().len(),
        Node::Object(object) => object.len(),
    };
    if count == 0 {
        return 0;
    }
    let (position, inner) = (cursor % count, cursor / count);
    let child = match node {
        Node::Array(array) => array.run_mut(position),
        Node::Object(object) => object.get_index_mut(position).map(|(_, member)| member),
        Node::Text(_) => None,
    };
    let inner = child.map_or(0, |child| relocate_one(child, inner, is_sparse));
    // A path too long for the cursor is cut short, and the rest of that child stays where it is.
    let within_child = (inner.checked_mul(count)).and_then(|it| it.checked_add(position));
    within_child
        .filter(|_| inner > 0)
        .unwrap_or((position + 1) % count)
}

#[test]
fn a_walk_moves_each_text_once_and_changes_none() {
    let long = format!("\"{}\"", "x".repeat(1500));
    let array = format!("[{}]", vec![long.as_str(); 25].join(","));
    let text = format!(r#"{{"a":{array},"b":1,"c":{{"d":{array},"e":{long}}}}}"#);
    let mut document = Node::new(text.as_bytes());
    let mut moved = 0;
    let mut cursor = 0;
    loop {
        cursor = relocate(&mut document, cursor, &mut |_| {
            moved += 1;
            true
        });
        if cursor == 0 {
            break;
        }
    }
    assert_eq!(moved, 51);
    assert_eq!(*document.value().text(), *text.as_bytes());
}
