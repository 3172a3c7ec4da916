//! Keeps the last snapshot from before a flush, which the next save would otherwise replace.
//!
//! There is at most one such file, beside the snapshot. Only a snapshot with keys takes its place,
//! so a second flush in a row does not destroy what the first one kept.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::{Dataset, Resources};
use crate::os::disk::Disk;
use crate::rdb;

const EXTENSION: &str = "before-flush";

/// Keeps the file `snapshot`, which is about to be replaced, under another name. A failure is only
/// logged: the save must go on, or a restart would bring the flushed keys back unasked.
pub(super) fn keep(snapshot: &Path, resources: &mut Resources, data: Dataset) {
    let disk = &*resources.disk;
    if !may_have_keys(disk, snapshot, data) {
        return;
    }
    let kept = snapshot.with_added_extension(EXTENSION);
    // Holding the old file open moves the slow freeing of its blocks to the closing thread.
    let replaced = disk.read(&kept);
    let shown = kept.display();
    match link_over(disk, snapshot, &kept) {
        Ok(()) => data.log.notice(format_args!(
            "The last snapshot from before the flush is kept as {shown}"
        )),
        Err(cause) => data.log.warning(format_args!(
            "The last snapshot from before the flush cannot be kept as {shown}: {cause}"
        )),
    }
    resources.closer.run(|| drop(replaced));
}

/// A hard link takes no time, and leaves the snapshot in place until the new one replaces it. On a
/// file system that has no hard links, the snapshot is renamed.
fn link_over(disk: &dyn Disk, from: &Path, to: &Path) -> io::Result<()> {
    match disk.remove(to) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => disk.link(from, to).or_else(|_| disk.rename(from, to)),
    }
}

/// Whether a snapshot selects any database, as it does ahead of its first key. One that cannot be
/// parsed may have keys too.
fn may_have_keys(disk: &dyn Disk, path: &Path, data: Dataset) -> bool {
    let Ok((file, len @ 1..)) = disk.read(path) else {
        return false;
    };
    let types = data.keyspace.module_types();
    let Ok(mut reader) = rdb::Reader::new(file, len, data.config, types) else {
        return true;
    };
    loop {
        match reader.next_item() {
            Ok(None) => return false,
            Ok(Some(rdb::Item::Select(_) | rdb::Item::Entry(..))) | Err(_) => return true,
            Ok(Some(_)) => {}
        }
    }
}
