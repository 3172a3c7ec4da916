//! The parser, the table and dispatch, without sockets: `cargo bench --bench internals`.

#[path = "../tests/support/mod.rs"]
pub mod support;

use divan::counter::ItemsCount;
use divan::{Bencher, black_box};
use rand::RngExt;
use reddle::internals::{Keyed, Limits, Parsed, Progress, Record, Rig, Table, Words, parse};
use support::encode;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

const KEYS: usize = 1_000_000;
const BATCH: usize = 64;

fn main() {
    divan::main();
}

fn key(number: usize) -> String {
    format!("key:{number:012}")
}

fn random_keys() -> Vec<String> {
    (0..BATCH)
        .map(|_| key(rand::rng().random_range(0..KEYS)))
        .collect()
}

/// `template` once for each of `keys`, which take the place of `{}`.
fn requests(template: &str, keys: impl IntoIterator<Item = String>) -> Vec<u8> {
    keys.into_iter()
        .flat_map(|key| encode(&template.replace("{}", &key).split(' ').collect::<Vec<_>>()))
        .collect()
}

#[divan::bench(args = ["GET {}", "SET {} value EX 100"])]
fn parser(bencher: Bencher, template: &str) {
    let input = requests(template, random_keys());
    bencher.counter(ItemsCount::new(BATCH)).bench_local(|| {
        let mut rest = black_box(&input[..]);
        let mut words = Words::new();
        while let Parsed::Request(len) =
            parse(rest, Progress::default(), Limits::new(1 << 20), &mut words)
        {
            rest = &rest[len..];
            black_box(&mut words).clear();
        }
    });
}

fn filled_table(len: usize) -> Table<Record> {
    let mut table = Table::default();
    for record in (0..len).map(|number| Record::new(key(number).as_bytes(), [])) {
        table.insert(table.hash(Keyed::key(&record)), record);
    }
    table
}

#[divan::bench(args = [false, true], sample_count = 2000)]
fn table_lookup_with_prefetch(bencher: Bencher, prefetch: bool) {
    let table = filled_table(KEYS);
    bencher
        .counter(ItemsCount::new(BATCH))
        .with_inputs(random_keys)
        .bench_local_refs(|keys| {
            for window in keys.chunks(32) {
                table.prefetch(window.iter().filter(|_| prefetch).map(String::as_bytes));
                window
                    .iter()
                    .for_each(|key| _ = black_box(table.get(key.as_bytes())));
            }
        });
}

#[divan::bench(args = [1000, KEYS], sample_count = 5)]
fn table_growth(bencher: Bencher, len: usize) {
    bencher
        .counter(ItemsCount::new(len))
        .bench_local(|| filled_table(len));
}

#[divan::bench(args = ["PING {}", "GET {}", "SET {} vvvvvvvvvvvvvvvv", "SET {} vvvvvvvvvvvvvvvv EX 1000"], sample_count = 2000)]
fn dispatch(bencher: Bencher, template: &str) {
    let mut rig = Rig::new(&[]);
    let mut replies = Vec::new();
    rig.feed(
        &requests("SET {} vvvvvvvvvvvvvvvv", (0..KEYS).map(key)),
        &mut replies,
    );
    bencher
        .counter(ItemsCount::new(BATCH))
        .with_inputs(|| requests(template, random_keys()))
        .bench_local_refs(|input| {
            replies.clear();
            rig.feed(input, &mut replies);
        });
}

#[divan::bench(args = ["SET {} vvvvvvvvvvvvvvvv", "HSET {} name Ada city London born 1815"])]
fn restoring_a_checkpoint_of_10_000_keys(bencher: Bencher, template: &str) {
    let mut rig = Rig::new(&["--enable-clock-command", "yes"]);
    let mut replies = Vec::new();
    rig.feed(&requests(template, (0..10_000).map(key)), &mut replies);
    rig.feed(b"CHECKPOINT SAVE seeded\r\n", &mut replies);
    bencher.bench_local(|| rig.feed(b"CHECKPOINT RESTORE seeded\r\n", &mut replies));
}
