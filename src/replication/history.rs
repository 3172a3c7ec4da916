//! The replication id and offset, which name the exact state of this server's data.
//!
//! Two servers with the same id and offset hold the same data. A replica that reconnects presents
//! its pair, and if the backlog still reaches back that far, is sent only the rest of the stream (a
//! partial resync). A promoted replica takes a new id but remembers the old one, so that the old
//! master's other replicas can still resync partially with it.

use super::Id;
use super::backlog::Backlog;

pub struct History {
    id: Id,
    offset: u64,
    /// Redis's `replid2`: the previous id, and the offset up to which the two streams are
    /// identical.
    parent: Option<(Id, u64)>,
    /// Without a backlog the offset does not advance, so the id and offset do not describe the
    /// data.
    backlog: Option<Backlog>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            id: Id::random(),
            offset: 0,
            parent: None,
            backlog: None,
        }
    }
}

impl History {
    /// The history of data that corresponds to `offset` in the stream `id`, with an empty backlog.
    pub fn at(id: Id, offset: u64) -> Self {
        Self {
            id,
            offset,
            parent: None,
            backlog: Some(Backlog::after(offset)),
        }
    }

    pub fn id(&self) -> Id {
        self.id
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn parent(&self) -> Option<(Id, u64)> {
        self.parent
    }

    /// Whether there is a backlog, and so whether writes must be added to the stream.
    #[inline]
    pub fn is_kept(&self) -> bool {
        self.backlog.is_some()
    }

    /// Creates a backlog under a new id, unless there is one already.
    pub fn keep(&mut self) {
        if !self.is_kept() {
            *self = Self::at(Id::random(), self.offset);
        }
    }

    /// Frees the backlog and takes a new id, so that no replica can resync partially. This is also
    /// needed when the data has changed in a way that the stream does not show.
    pub fn abandon(&mut self) {
        *self = Self {
            offset: self.offset,
            ..Self::default()
        };
    }

    /// Continues the stream under a new id. Replicas of the old id can still resync partially, if
    /// they are not ahead of the present offset.
    pub fn branch(&mut self, id: Id) {
        self.parent = Some((self.id, self.offset));
        self.id = id;
    }

    pub fn change_id(&mut self) {
        self.id = Id::random();
        self.parent = None;
    }

    pub fn append(&mut self, bytes: &[u8]) {
        if let Some(backlog) = &mut self.backlog {
            backlog.append(bytes);
            self.offset += bytes.len() as u64;
        }
    }

    /// The offset at which the backlog starts.
    pub fn held_after(&self) -> Option<u64> {
        self.backlog.as_ref().map(Backlog::start)
    }

    /// Checks whether a replica at `offset` in the stream `id` can have a partial resync. The error
    /// is the reason to log.
    pub fn check_resumption(&self, id: Option<Id>, offset: u64) -> Result<(), &'static str> {
        match self.parent {
            _ if id == Some(self.id) => {}
            Some((parent, shared)) if id == Some(parent) && offset <= shared => {}
            Some((parent, _)) if id == Some(parent) => {
                return Err("the replica has changes that this server lacks");
            }
            _ => return Err("Replication ID mismatch"),
        }
        let is_held = self
            .held_after()
            .is_some_and(|start| (start..=self.offset).contains(&offset));
        is_held
            .then_some(())
            .ok_or("the backlog does not reach that offset")
    }

    /// The stream from `offset` to its end. The backlog must reach back to `offset`.
    pub fn after(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        self.backlog
            .iter()
            .flat_map(move |backlog| backlog.after_offset(offset))
    }

    /// Trims the backlog, keeping at least the last `size` bytes, and everything after
    /// `needed_after`, which a connected replica has yet to be sent.
    pub fn trim(&mut self, size: usize, needed_after: Option<u64>) {
        if let Some(backlog) = &mut self.backlog {
            let oldest_wanted = self.offset.saturating_sub(size as u64);
            let oldest_needed = needed_after.unwrap_or(u64::MAX);
            backlog.forget_until(oldest_wanted.min(oldest_needed));
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::heap_bytes)
    }
}

#[test]
fn a_branch_serves_its_parents_replicas_only_up_to_the_fork() {
    let old = Id::random();
    let new = Id::random();
    let mut history = History::at(old, 100);
    history.append(b"shared");
    history.branch(new);
    history.append(b"own");
    let resumes = |id, offset| history.check_resumption(Some(id), offset).is_ok();
    assert_eq!(
        [99, 100, 106, 107].map(|offset| resumes(old, offset)),
        [false, true, true, false]
    );
    assert_eq!(
        [107, 109, 110].map(|offset| resumes(new, offset)),
        [true, true, false]
    );
    history.abandon();
    assert!(history.check_resumption(Some(new), 109).is_err());
}
