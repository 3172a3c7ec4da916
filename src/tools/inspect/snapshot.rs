//! Streaming the keys of a snapshot.

use std::path::Path;

use crate::keyspace::{Entry, Templates};
use crate::modules;
use crate::rdb::{Item, Reader};
use crate::tools::progress::ProgressBar;
use crate::tools::{Outcome, open};

/// Hands each key to `take` with its database, in the form that it would have in a server with the
/// default settings. Returns whether more bytes follow the snapshot, as commands do in an old AOF.
pub fn read(path: &Path, mut take: impl FnMut(usize, Entry)) -> Outcome<bool> {
    let (file, len) = open(path)?;
    let config = modules::default_config();
    let types = modules::types();
    let mut reader = Reader::new(file, len, &config, &types)?;
    let mut templates = Templates::default();
    let mut bar = ProgressBar::on_terminal(len);
    let mut db = 0;
    while let Some(item) = reader.next_item()? {
        match item {
            Item::Select(selected) => db = selected,
            Item::Entry(mut entry, _) if !entry.is_empty_collection() => {
                templates.admit_entry(&mut entry);
                take(db, entry);
            }
            _ => {}
        }
        if let Some(bar) = &mut bar {
            bar.show(reader.offset());
        }
    }
    Ok(reader.offset() < len)
}
