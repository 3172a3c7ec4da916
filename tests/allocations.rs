//! Tests that need a global allocator other than jemalloc. This one counts the allocations of a real
//! server's thread, to show that the hot path makes none.

pub mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;

use reddle::{Embedded, Server};
use support::process::free_port;
use support::{Client, Link, encode};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

thread_local!(static IS_SERVER: Cell<bool> = const { Cell::new(false) });

struct Counting;

// SAFETY: all the work is left to the system's allocator. Growing goes through `alloc` too.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(IS_SERVER.get().into(), SeqCst);
        // SAFETY: as the caller promised.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as the caller promised.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_steady_get_and_an_overwrite_of_the_same_size_allocate_nothing() {
    let (started, start) = mpsc::channel();
    let thread = std::thread::spawn(move || {
        IS_SERVER.set(true);
        let on_port = |port: u16| {
            [
                "--port",
                &port.to_string(),
                "--bind",
                "127.0.0.1",
                "--save",
                "",
                "--hz",
                "1",
                "--loglevel",
                "nothing",
            ]
            .map(Into::into)
        };
        let (mut server, port) = (0..20)
            .map(|_| free_port())
            .find_map(|port| Some((Server::from_arguments(&on_port(port)).ok()?, port)))
            .unwrap();
        started.send((port, server.stopper())).unwrap();
        server.run().unwrap();
    });
    let (port, stopper) = start.recv().unwrap();
    let mut client = Client::connect(("127.0.0.1", port)).unwrap();

    // The cron allocates a little by itself, so the quietest of a few rounds counts.
    let mut least_allocations = |requests: &[&[&str]], depth: usize| {
        let pipeline = requests
            .iter()
            .flat_map(|request| encode(request))
            .collect::<Vec<_>>()
            .repeat(depth);
        let round = |_| {
            let before = ALLOCATIONS.load(SeqCst);
            for _ in 0..20 {
                assert!(
                    client
                        .exchange(&pipeline, requests.len() * depth)
                        .iter()
                        .all(|reply| !reply.is_error())
                );
            }
            ALLOCATIONS.load(SeqCst) - before
        };
        (0..5).map(round).min().unwrap()
    };
    for (len, depth) in [(16, 1), (16, 100), (1000, 4), (20_000, 1)] {
        let value = "v".repeat(len);
        assert_eq!(
            least_allocations(&[&["SET", "key", &value]], depth),
            0,
            "SET of {len} bytes"
        );
        assert_eq!(
            least_allocations(&[&["GET", "key"], &["GET", "missing"]], depth),
            0,
            "GET of {len} bytes"
        );
    }
    assert!(
        least_allocations(&[&["DEL", "key"], &["SET", "key", "value"]], 1) >= 20,
        "the count sees a new key"
    );

    stopper.stop();
    thread.join().unwrap();
}

#[test]
fn eviction_works_without_the_allocators_figures() {
    let server =
        Embedded::with_settings(&[("maxmemory", "1mb"), ("maxmemory-policy", "allkeys-lru")])
            .unwrap();
    let mut client = Client::connect(("127.0.0.1", server.port())).unwrap();
    let value = "x".repeat(1000);
    assert!(!client.info().contains_key("used_memory"));
    (0..4000)
        .for_each(|key| assert_eq!(client.call(&["SET", &key.to_string(), &value]).text(), "OK"));
    let kept = client.ask("DBSIZE").integer() as u64;
    assert!((700..1100).contains(&kept), "{kept}");
    assert_eq!(client.figure("evicted_keys"), 4000 - kept);
}
