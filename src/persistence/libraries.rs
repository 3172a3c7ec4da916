//! The source of function libraries. It is not run, only carried from the files read to those written.

use std::collections::BTreeMap;

/// By name.
#[derive(Default)]
pub struct Libraries(BTreeMap<Vec<u8>, Vec<u8>>);

impl Libraries {
    /// The name is in the first line, as in `#!lua name=mylib`.
    pub fn insert(&mut self, source: Vec<u8>) {
        let first_line = source.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let words = crate::text::split_args(first_line).unwrap_or_default();
        let name = words
            .iter()
            .find_map(|word| word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")));
        self.0.insert(name.map_or(&source[..], |(_, name)| name).to_vec(), source);
    }

    pub fn remove(&mut self, name: &[u8]) {
        self.0.remove(name);
    }

    pub fn sources(&self) -> Vec<&[u8]> {
        self.0.values().map(Vec::as_slice).collect()
    }
}
