use std::sync::atomic::AtomicPtr;
use std::sync::{Mutex, mpsc};
use std::thread;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// An allocation that is filled with one byte, and checks on drop that it still is.
struct Filled(NonNull<u8>, usize, u8);

// SAFETY: it owns its allocation.
unsafe impl Send for Filled {}

impl Filled {
    fn new(len: usize, byte: u8) -> Self {
        let start = allocate(len);
        // SAFETY: that is the room it has.
        unsafe { start.write_bytes(byte, capacity(len)) };
        Self(start, len, byte)
    }

    fn shrink(&mut self, len: usize) {
        // SAFETY: it was allocated with this length.
        self.0 = unsafe { resize(self.0, self.1, len) };
        self.1 = len;
    }

    fn is_sparse(&self) -> bool {
        // SAFETY: it is live, and the tests ask only of cells.
        unsafe { is_sparse(self.0) }
    }
}

impl Drop for Filled {
    fn drop(&mut self) {
        // SAFETY: it was allocated with this length, and filled.
        unsafe {
            let bytes = std::slice::from_raw_parts(self.0.as_ptr(), self.1);
            assert!(bytes == vec![self.2; self.1]);
            free(self.0, self.1);
        }
    }
}

fn slabs() -> usize {
    HEAP.get().unwrap().slabs.get()
}

fn on_a_heap(test: fn()) {
    // A heap is never freed. Keeping it reachable tells leak checkers that this is intended.
    static HEAPS: Mutex<Vec<AtomicPtr<Heap>>> = Mutex::new(Vec::new());
    let thread = thread::spawn(move || {
        claim_thread();
        let heap = ptr::from_ref(HEAP.get().unwrap()).cast_mut();
        HEAPS.lock().unwrap().push(AtomicPtr::new(heap));
        test();
    });
    thread.join().unwrap();
}

#[test]
fn sizes_are_fine_for_cells_and_jemallocs_beyond() {
    let sizes = [0, 1, 5, 64, 65, 128, 129, 257, 512, 513, 4097];
    assert_eq!(
        sizes.map(capacity),
        [4, 4, 8, 64, 68, 128, 136, 272, 512, 640, 5120]
    );
    assert!(
        !is_cell(Filled::new(20, 1).0.as_ptr()),
        "this thread has no heap"
    );
}

#[test]
fn cells_that_either_thread_frees_are_used_again_and_never_overlap() {
    on_a_heap(|| {
        const SIZES: [usize; 5] = [1, 37, 512, 513, 900];
        const MOST_LIVE: usize = if cfg!(miri) { 250 } else { 6000 };
        const PHASE_STEPS: usize = if cfg!(miri) { 300 } else { 30_000 };
        let mut rng = SmallRng::seed_from_u64(1);
        let mut live = Vec::<Filled>::new();
        let (sender, garbage) = mpsc::sync_channel::<Filled>(1000);
        let helper =
            thread::spawn(move || (garbage.into_iter().for_each(drop), correction_bytes()).1);
        for step in 0..10 * PHASE_STEPS {
            let wanted = if (step / PHASE_STEPS).is_multiple_of(2) {
                MOST_LIVE
            } else {
                10
            };
            if live.len() < wanted {
                live.push(Filled::new(SIZES[rng.random_range(0..5)], rng.random()));
                continue;
            }
            let mut victim = live.swap_remove(rng.random_range(0..live.len()));
            victim.shrink(victim.1.min(SIZES[rng.random_range(0..5)]));
            if rng.random() {
                sender.send(victim).unwrap();
            }
            assert!(slabs() < 100);
        }
        drop((live, sender));
        let by_helper = helper.join().unwrap();
        collect(usize::MAX);
        assert_eq!(slabs(), 3, "the current one of each size");
        assert_eq!(
            (spare_bytes(), correction_bytes() + by_helper),
            (3 * SLAB_BYTES, -3 * SLAB_BYTES as isize)
        );
    });
}

#[test]
fn moving_the_sparse_cells_empties_their_slabs() {
    on_a_heap(|| {
        let mut live: Vec<_> = (0..100_000).map(|_| Filled::new(32, 7)).collect();
        assert!(!live.iter().any(Filled::is_sparse));
        let mut rng = SmallRng::seed_from_u64(1);
        live.retain(|_| rng.random_ratio(1, 10));
        assert!(slabs() > 90);
        for _ in 0..10 {
            live.iter_mut()
                .filter(|cell| cell.is_sparse())
                .for_each(|cell| cell.shrink(32));
        }
        assert!(slabs() <= 12, "{}", slabs());
    });
}

#[test]
fn one_pass_compacts_slabs_that_are_all_equally_sparse() {
    on_a_heap(|| {
        // A slab holds 63 of these cells. Each keeps seven, but the last has only one.
        let all: Vec<_> = (0..63 * 90 + 1).map(|_| Filled::new(512, 7)).collect();
        let mut live: Vec<_> = all.into_iter().step_by(9).collect();
        assert_eq!(slabs(), 91);
        for cell in live.iter_mut().filter(|cell| cell.is_sparse()) {
            cell.shrink(512);
        }
        assert!(slabs() <= 13, "{}", slabs());
    });
}
