//! The items of a list, and IN.

use std::collections::HashSet;
use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering};

use super::Value;
use crate::modules::graph::Hasher;

/// A shorter list is always searched in turn.
const LEAST_HASHED: usize = 32;
/// Hashing a list costs about as much as this many searches in turn.
const SEARCHES_BEFORE_HASHING: u8 = 8;

#[derive(Debug)]
pub struct List {
    items: Vec<Value>,
    searches: AtomicU8,
    /// The items once more, if this is something like the list in `WHERE n.id IN $ids`.
    #[expect(
        clippy::box_collection,
        reason = "few lists have one, and all would pay for its size"
    )]
    hashed: OnceLock<Box<HashSet<Value, Hasher>>>,
}

impl Deref for List {
    type Target = [Value];

    #[inline]
    fn deref(&self) -> &[Value] {
        &self.items
    }
}

impl List {
    #[inline]
    pub(super) fn new(items: Vec<Value>) -> Self {
        Self {
            items,
            searches: AtomicU8::new(0),
            hashed: OnceLock::new(),
        }
    }

    /// `sought IN list`, where `None` is null.
    pub fn has(&self, sought: &Value) -> Option<bool> {
        // For such a value, being equal is the same as being equivalent.
        let is_plain = sought.depth() == 0 && sought.equals(sought) == Some(true);
        if is_plain && let Some(hashed) = self.hashed() {
            return Some(hashed.contains(sought))
                .filter(|&found| found || !hashed.contains(&Value::Null));
        }
        let mut outcome = Some(false);
        for item in &self.items {
            match sought.equals(item) {
                Some(true) => return Some(true),
                Some(false) => {}
                None => outcome = None,
            }
        }
        outcome
    }

    fn hashed(&self) -> Option<&HashSet<Value, Hasher>> {
        let count = |searches: u8| (searches < SEARCHES_BEFORE_HASHING).then_some(searches + 1);
        let is_worth_it = self.len() >= LEAST_HASHED
            && self
                .searches
                .try_update(Ordering::Relaxed, Ordering::Relaxed, count)
                .is_err();
        is_worth_it.then(|| {
            &**self
                .hashed
                .get_or_init(|| Box::new(self.iter().cloned().collect()))
        })
    }
}

#[test]
fn a_list_gives_the_same_answers_once_it_is_hashed() {
    for (last, otherwise) in [(Value::Float(f64::NAN), Some(false)), (Value::Null, None)] {
        let list = List::new((0..40).map(Value::Int).chain([last]).collect());
        for _ in 0..=SEARCHES_BEFORE_HASHING {
            let sought = [
                Value::Float(7.0),
                Value::Int(40),
                Value::Float(f64::NAN),
                Value::Null,
            ];
            assert_eq!(
                sought.map(|it| list.has(&it)),
                [Some(true), otherwise, otherwise, None]
            );
        }
        assert!(list.hashed.get().is_some());
    }
}
