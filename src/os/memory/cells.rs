//! A slab allocator for keyspace entries and collection records, with finer size classes than
//! jemalloc's.
//!
//! Entries and records need no alignment, and jemalloc's steps of 16 bytes would waste a seventh of
//! a typical one. A thread that has [claimed](claim_thread) a heap cuts allocations of up to 512
//! bytes from slabs; these are *cells*. Larger allocations, and all those of other threads, come
//! from the global allocator.
//!
//! A cell's address is one more than a multiple of four, and every other address is a multiple of
//! four. So [`free`] can tell the two kinds apart on any thread. A cell that is freed on another
//! thread is handed back to its heap without a lock, as [`slab`] describes.

mod slab;
#[cfg(test)]
mod tests;

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};

use self::slab::{Inbox, SLAB_BYTES, Slab};
use super::occupancy::Occupancy;

const MAX_CELL_BYTES: usize = 512;
/// Every size is a multiple of this, and so is every address from the global allocator.
pub const STEP_BYTES: usize = 4;
/// A cell's address is this much more than a multiple of [`STEP_BYTES`].
pub const CELL_TAG: usize = 1;

thread_local! {
    static HEAP: Cell<Option<&'static Heap>> = const { Cell::new(None) };
    /// The bytes of the cells that this thread has allocated, less those that it has freed,
    /// including cells of other threads' heaps.
    static CELL_BYTES: Cell<isize> = const { Cell::new(0) };
}

/// The size class that `bytes` is rounded up to. Cells have 16 classes for each doubling of size,
/// and larger allocations have four, as jemalloc does.
#[inline]
pub fn capacity(bytes: usize) -> usize {
    let doubling = (bytes.saturating_sub(1) | 64).ilog2();
    let step = 1 << (doubling - if bytes <= MAX_CELL_BYTES { 4 } else { 2 });
    (bytes.max(1) + step - 1) & !(step - 1)
}

#[inline]
fn layout(bytes: usize) -> Layout {
    Layout::from_size_align(capacity(bytes), STEP_BYTES).expect("lengths are 32-bit")
}

#[inline]
pub(super) fn is_cell(address: *const u8) -> bool {
    address.addr() & CELL_TAG != 0
}

/// Allocates `capacity(bytes)` bytes, uninitialised.
#[inline]
pub fn allocate(bytes: usize) -> NonNull<u8> {
    match HEAP.get().filter(|_| bytes <= MAX_CELL_BYTES) {
        Some(heap) => heap.take(capacity(bytes)),
        None => {
            let layout = layout(bytes);
            // SAFETY: the layout is not empty.
            NonNull::new(unsafe { alloc::alloc(layout) })
                .unwrap_or_else(|| alloc::handle_alloc_error(layout))
        }
    }
}

/// # Safety
/// `start` was allocated here with the capacity of `bytes`, and is not used again.
#[inline]
pub unsafe fn free(start: NonNull<u8>, bytes: usize) {
    // SAFETY: as the caller promised. A slab lives while any of its cells does.
    unsafe {
        if !is_cell(start.as_ptr()) {
            return alloc::dealloc(start.as_ptr(), layout(bytes));
        }
        let slab = Slab::around(start);
        CELL_BYTES.set(CELL_BYTES.get() - slab.as_ref().cell_bytes() as isize);
        match HEAP
            .get()
            .filter(|heap| slab.as_ref().belongs_to(heap.inbox))
        {
            Some(heap) => {
                slab.as_ref().put_back(start);
                heap.note_freed(slab, 1);
            }
            None => Slab::send_back(slab, start),
        }
    }
}

/// Moves an allocation to another size class, and keeps as many of its bytes as fit.
///
/// # Safety
/// As for [`free`], with `old_bytes`.
pub unsafe fn resize(start: NonNull<u8>, old_bytes: usize, new_bytes: usize) -> NonNull<u8> {
    // SAFETY: as the caller promised, and both allocations have room for what is copied.
    unsafe {
        if old_bytes.min(new_bytes) > MAX_CELL_BYTES {
            let moved = alloc::realloc(start.as_ptr(), layout(old_bytes), capacity(new_bytes));
            return NonNull::new(moved)
                .unwrap_or_else(|| alloc::handle_alloc_error(layout(new_bytes)));
        }
        let moved = allocate(new_bytes);
        ptr::copy_nonoverlapping(start.as_ptr(), moved.as_ptr(), old_bytes.min(new_bytes));
        free(start, old_bytes);
        moved
    }
}

/// Gives this thread a heap of cells. The heap is never freed, so this is only for a thread that
/// lives as long as the process.
pub fn claim_thread() {
    if HEAP.get().is_none() {
        let classes = std::array::from_fn(|_| Class::default());
        let inbox = Box::leak(Box::default());
        HEAP.set(Some(Box::leak(Box::new(Heap {
            classes,
            inbox,
            slabs: Cell::new(0),
        }))));
    }
}

/// Takes back the cells that other threads have freed, from at most `max_slabs` slabs. A thousand
/// slabs take under a millisecond.
pub fn collect(max_slabs: usize) {
    if let Some(heap) = HEAP.get() {
        heap.collect(max_slabs);
    }
}

/// What to add to the global allocator's count for this thread, to count cells in place of their slabs.
#[inline]
pub(super) fn correction_bytes() -> isize {
    CELL_BYTES.get() - slab_bytes() as isize
}

/// The total size of this thread's slabs.
#[inline]
pub fn slab_bytes() -> usize {
    HEAP.get().map_or(0, |heap| heap.slabs.get() * SLAB_BYTES)
}

/// The bytes of this thread's slabs that no cell uses.
pub(super) fn spare_bytes() -> usize {
    let classes = HEAP
        .get()
        .into_iter()
        .flat_map(|heap| heap.classes.iter().enumerate());
    classes
        .map(|(nth, class)| class.slabs.get() * SLAB_BYTES - class.cells.get() * nth * STEP_BYTES)
        .sum()
}

/// Whether defragmentation should move a cell, by the rule of [`Occupancy::is_sparse`].
///
/// # Safety
/// The cell is live.
pub(super) unsafe fn is_sparse(cell: NonNull<u8>) -> bool {
    // SAFETY: a slab lives while any of its cells does.
    let address = unsafe { Slab::around(cell) };
    // SAFETY: as above.
    let slab = unsafe { address.as_ref() };
    let Some(heap) = HEAP.get().filter(|heap| slab.belongs_to(heap.inbox)) else {
        return false;
    };
    let class = heap.class(slab.cell_bytes());
    let occupancy = Occupancy {
        used: class.cells.get(),
        slabs: class.slabs.get(),
        per_slab: slab.room(),
    };
    class.current.get() != Some(address) && occupancy.is_sparse(slab.room() - slab.used())
}

struct Heap {
    /// The size classes, indexed by cell size divided by [`STEP_BYTES`].
    classes: [Class; MAX_CELL_BYTES / STEP_BYTES + 1],
    inbox: &'static Inbox,
    slabs: Cell<usize>,
}

/// The slabs of one cell size. A full slab is on no list, and is found again through a cell that is
/// freed.
#[derive(Default)]
struct Class {
    /// The slab that new cells come from. It is kept even when it is empty.
    current: Cell<Option<NonNull<Slab>>>,
    /// The other slabs that have free cells. The last one was full most recently, so it is likely
    /// the fullest, and becomes current next.
    partial: RefCell<Vec<NonNull<Slab>>>,
    slabs: Cell<usize>,
    cells: Cell<usize>,
}

impl Heap {
    #[inline]
    fn class(&self, cell_bytes: usize) -> &Class {
        &self.classes[cell_bytes / STEP_BYTES]
    }

    #[inline]
    fn take(&self, cell_bytes: usize) -> NonNull<u8> {
        let class = self.class(cell_bytes);
        CELL_BYTES.set(CELL_BYTES.get() + cell_bytes as isize);
        loop {
            let current = class.current.get();
            // SAFETY: the current slab is never released, and this is its heap's thread.
            let cell = current.and_then(|slab| unsafe { Slab::take(slab) });
            if let Some(cell) = cell {
                class.cells.set(class.cells.get() + 1);
                return cell;
            }
            self.replace_current(class, cell_bytes);
        }
    }

    #[cold]
    fn replace_current(&self, class: &Class, cell_bytes: usize) {
        class.current.set(None);
        if class.partial.borrow().is_empty() {
            self.collect(64);
        }
        let slab = class.partial.borrow_mut().pop().unwrap_or_else(|| {
            class.slabs.set(class.slabs.get() + 1);
            self.slabs.set(self.slabs.get() + 1);
            Slab::allocate(cell_bytes, self.inbox)
        });
        class.current.set(Some(slab));
    }

    /// Updates the lists after `count` cells were put back into a slab: a slab that was full
    /// becomes available, and one that is now empty is released.
    ///
    /// # Safety
    /// The slab is live, and belongs to this heap.
    #[inline]
    unsafe fn note_freed(&self, address: NonNull<Slab>, count: usize) {
        // SAFETY: a heap's slabs live until it releases them, which is the last thing done with one here.
        unsafe {
            let slab = address.as_ref();
            let class = self.class(slab.cell_bytes());
            let used = slab.used();
            class.cells.set(class.cells.get() - count);
            if class.current.get() == Some(address) {
                return;
            }
            if used + count == slab.room() {
                let mut partial = class.partial.borrow_mut();
                slab.place.set(partial.len());
                partial.push(address);
            }
            if used == 0 {
                let mut partial = class.partial.borrow_mut();
                let place = slab.place.get();
                partial.swap_remove(place);
                if let Some(moved) = partial.get(place) {
                    moved.as_ref().place.set(place);
                }
                class.slabs.set(class.slabs.get() - 1);
                self.slabs.set(self.slabs.get() - 1);
                Slab::release(address);
            }
        }
    }

    fn collect(&self, max_slabs: usize) {
        for _ in 0..max_slabs {
            // SAFETY: this is the one thread that reads the inbox, and its slabs are this heap's.
            unsafe {
                let Some((slab, count)) = self.inbox.receive() else {
                    return;
                };
                self.note_freed(slab, count);
            }
        }
    }
}
