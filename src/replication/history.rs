//! Which replication stream this server's data comes from, and how far along that stream it is.

use super::Id;
use super::backlog::Backlog;

pub struct History {
    id: Id,
    offset: u64,
    /// The history that this one branched from, and the offset up to which the two are the same.
    parent: Option<(Id, u64)>,
    /// While there is none, changes are not counted, and so the id and offset say nothing about the data.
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
    /// That of data which was taken from a stream at this place.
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

    #[inline]
    pub fn is_kept(&self) -> bool {
        self.backlog.is_some()
    }

    /// Starts counting changes, under a new id, unless it already does.
    pub fn keep(&mut self) {
        if !self.is_kept() {
            *self = Self::at(Id::random(), self.offset);
        }
    }

    /// Stops counting, or disowns data that has changed behind the stream's back. Nobody can resume from it.
    pub fn abandon(&mut self) {
        *self = Self {
            offset: self.offset,
            ..Self::default()
        };
    }

    /// Goes on under another id. Those who followed the old one as far as here can still resume.
    pub fn branch(&mut self, id: Id) {
        self.parent = Some((std::mem::replace(&mut self.id, id), self.offset));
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

    /// The offset after which the stream is still held.
    pub fn held_after(&self) -> Option<u64> {
        self.backlog.as_ref().map(Backlog::start)
    }

    /// Whether a replica that has `offset` bytes of the history `id` can be sent just the rest.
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

    /// The stream after `offset`, which must be held.
    pub fn after(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        self.backlog
            .iter()
            .flat_map(move |backlog| backlog.after_offset(offset))
    }

    /// Keeps at least the last `size` bytes, and all after `needed_after`.
    pub fn trim(&mut self, size: usize, needed_after: Option<u64>) {
        if let Some(backlog) = &mut self.backlog {
            backlog.forget_until(
                self.offset
                    .saturating_sub(size as u64)
                    .min(needed_after.unwrap_or(u64::MAX)),
            );
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::heap_bytes)
    }
}

#[test]
fn a_branch_serves_its_parents_followers_only_up_to_the_fork() {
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
