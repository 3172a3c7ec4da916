//! A slab: a block of cells of one size. It is aligned to its own length, so rounding a cell's
//! address down gives the slab's header.
//!
//! Free cells form linked lists, in which each holds the offset of the next, or 0 at the end. One
//! list belongs to the heap's thread, and needs no synchronisation. Other threads push the cells
//! that they free on a second, atomic list. The thread that makes that list non-empty also pushes
//! the slab on the heap's [`Inbox`], from which the heap's thread later merges the two lists.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};

use super::{CELL_TAG, STEP_BYTES};

pub const SLAB_BYTES: usize = 32 * 1024;
const LAYOUT: Layout = match Layout::from_size_align(SLAB_BYTES, SLAB_BYTES) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};
/// The offset of the first cell. The sizes of the header and of cells are multiples of four, so
/// every cell's address carries the tag.
const FIRST_CELL: usize = size_of::<Slab>() + CELL_TAG;

const _: () = {
    assert!(FIRST_CELL % STEP_BYTES == CELL_TAG);
    // A free cell holds the offset of the next one as a `u16`.
    assert!(SLAB_BYTES <= 1 << u16::BITS && size_of::<u16>() <= STEP_BYTES);
};

pub struct Slab {
    inbox: &'static Inbox,
    cell_bytes: u16,
    /// How many cells fit in the slab.
    room: u16,
    used: Cell<u16>,
    /// The offset of the first cell on the heap thread's free list, or 0.
    free: Cell<u16>,
    /// The slab's index in its class's list of partly used slabs, while it is on that list.
    pub place: Cell<usize>,
    /// A [`Chain`] of the cells that other threads have freed. They count as used until the heap's
    /// thread receives them.
    sent_back: AtomicU64,
    next_posted: AtomicPtr<Slab>,
}

/// A list of free cells, as offsets, packed so that it fits in one atomic word.
#[derive(Clone, Copy)]
struct Chain {
    first: u16,
    last: u16,
    len: u16,
}

impl Chain {
    fn from_bits(bits: u64) -> Self {
        Self {
            first: bits as u16,
            last: (bits >> 16) as u16,
            len: (bits >> 32) as u16,
        }
    }

    fn to_bits(self) -> u64 {
        u64::from(self.first) | u64::from(self.last) << 16 | u64::from(self.len) << 32
    }
}

#[inline]
fn offset_of(cell: NonNull<u8>) -> u16 {
    (cell.addr().get() % SLAB_BYTES) as u16
}

impl Slab {
    pub fn allocate(cell_bytes: usize, inbox: &'static Inbox) -> NonNull<Self> {
        let header = Self {
            inbox,
            cell_bytes: cell_bytes as u16,
            room: ((SLAB_BYTES - FIRST_CELL) / cell_bytes) as u16,
            used: Cell::new(0),
            free: Cell::new(0),
            place: Cell::new(0),
            sent_back: AtomicU64::new(0),
            next_posted: AtomicPtr::default(),
        };
        // SAFETY: the layout is not empty, and has the room and the alignment for a header.
        unsafe {
            let start = NonNull::new(alloc::alloc(LAYOUT))
                .unwrap_or_else(|| alloc::handle_alloc_error(LAYOUT));
            start.cast().write(header);
            start.cast()
        }
    }

    /// # Safety
    /// None of the slab's cells is in use, and the slab is not used again.
    pub unsafe fn release(slab: NonNull<Self>) {
        // SAFETY: it was allocated with this layout.
        unsafe { alloc::dealloc(slab.as_ptr().cast(), LAYOUT) }
    }

    /// # Safety
    /// `cell` is a live cell.
    #[inline]
    pub unsafe fn around(cell: NonNull<u8>) -> NonNull<Self> {
        // SAFETY: that is where the allocation starts.
        unsafe { cell.sub(offset_of(cell).into()).cast() }
    }

    #[inline]
    pub fn belongs_to(&self, inbox: &Inbox) -> bool {
        ptr::eq(self.inbox, inbox)
    }

    #[inline]
    pub fn cell_bytes(&self) -> usize {
        self.cell_bytes.into()
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.room.into()
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used.get().into()
    }

    /// # Safety
    /// The slab is live, and this is its heap's thread.
    #[inline]
    pub unsafe fn take(address: NonNull<Self>) -> Option<NonNull<u8>> {
        // SAFETY: a listed cell holds a link. With none listed, the used cells are exactly the first ones,
        // and the pages after them stay untouched until they are needed.
        unsafe {
            let slab = address.as_ref();
            let cell = match slab.free.get() {
                0 if slab.used() == slab.room() => return None,
                0 => address
                    .cast::<u8>()
                    .add(FIRST_CELL + slab.used() * slab.cell_bytes()),
                offset => {
                    let cell = address.cast::<u8>().add(offset.into());
                    slab.free.set(cell.cast().read_unaligned());
                    cell
                }
            };
            slab.used.set(slab.used.get() + 1);
            Some(cell)
        }
    }

    /// Frees a cell on the heap's own thread.
    ///
    /// # Safety
    /// `cell` belongs to this slab and is not used again, and this is the heap's thread.
    #[inline]
    pub unsafe fn put_back(&self, cell: NonNull<u8>) {
        // SAFETY: a cell has room for a link.
        unsafe {
            cell.cast()
                .write_unaligned(self.free.replace(offset_of(cell)))
        };
        self.used.set(self.used.get() - 1);
    }

    /// Frees a cell from any other thread.
    ///
    /// # Safety
    /// `cell` belongs to the slab at `address`, and is not used again.
    pub unsafe fn send_back(address: NonNull<Self>, cell: NonNull<u8>) {
        // SAFETY: the slab cannot be released until the heap's thread receives the chain, and that
        // happens only after the slab is posted. A thread that extends a chain does not touch the
        // slab after its update. A thread that starts a chain does not touch the slab after posting
        // it.
        unsafe {
            let Self {
                sent_back, inbox, ..
            } = address.as_ref();
            let first = offset_of(cell);
            let add = |bits| {
                let old = Chain::from_bits(bits);
                cell.cast().write_unaligned(old.first);
                Chain {
                    first,
                    last: if old.len == 0 { first } else { old.last },
                    len: old.len + 1,
                }
                .to_bits()
            };
            if sent_back.update(AcqRel, Relaxed, add) == 0 {
                let link = |next| {
                    address.as_ref().next_posted.store(next, Relaxed);
                    address.as_ptr()
                };
                inbox.0.update(Release, Relaxed, link);
            }
        }
    }
}

/// A lock-free stack of the slabs in which other threads have freed cells.
#[derive(Default)]
pub struct Inbox(AtomicPtr<Slab>);

impl Inbox {
    /// Pops one slab, and moves the cells that other threads freed to its own free list. Returns
    /// the slab and the number of those cells.
    ///
    /// # Safety
    /// This is the heap's thread.
    pub unsafe fn receive(&self) -> Option<(NonNull<Slab>, usize)> {
        // SAFETY: a posted slab is live. Only this thread pops, so the top cannot go and come back meanwhile.
        unsafe {
            let pop = |top: *mut Slab| Some(top.as_ref()?.next_posted.load(Relaxed));
            let address = NonNull::new(self.0.try_update(Acquire, Acquire, pop).ok()?)?;
            let slab = address.as_ref();
            let chain = Chain::from_bits(slab.sent_back.swap(0, AcqRel));
            address
                .byte_add(chain.last.into())
                .cast()
                .write_unaligned(slab.free.replace(chain.first));
            slab.used.set(slab.used.get() - chain.len);
            Some((address, chain.len.into()))
        }
    }
}
