//! The filter by itself. `transcript.txt` holds the commands, with RedisBloom's replies.

use std::collections::VecDeque;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::commands::COMMANDS;
use super::filter::{Filter, Full, Growth, Shape};
use crate::command::{Args, Call, Handler, Origin, Outcome};
use crate::config::{Config, LoadError, Loaded};
use crate::keyspace::values::{BadEncoding, Decoder, ModuleValue};
use crate::modules::bloom::chunks::{self, Chunked};
use crate::modules::bloom::settings::bloom_shape;
use crate::modules::bloom::size::Allowance;
use crate::modules::bloom::testing::item;
use crate::modules::{default_config, types};
use crate::resp::{Reply, write_command};
use crate::store::Store;

fn filter(capacity: u64, error_rate: f64, growth: Growth) -> Filter {
    let shape = Shape {
        capacity,
        error_rate,
        growth,
    };
    Filter::new(shape, Allowance::UNLIMITED).unwrap()
}

#[test]
fn a_grown_filter_forgets_nothing_and_keeps_its_error_rate() {
    let mut filter = filter(1000, 0.01, Growth::By(2));
    for number in 0..20_000 {
        filter.insert(&item(number)).unwrap();
    }
    assert_eq!(filter.layers().len(), 5);
    assert!((0..20_000).all(|number| filter.contains(&item(number))));
    let false_positives = (20_000..70_000).filter(|&number| filter.contains(&item(number)));
    assert!((300..550).contains(&false_positives.count()));
}

#[test]
fn growth_ends_with_an_error_once_the_rate_cannot_be_halved() {
    let mut filter = filter(1, 1e-320, Growth::By(1));
    let outcome = (0..100).try_for_each(|number| filter.insert(&item(number)).map(drop));
    assert_eq!(outcome, Err(Full::CannotGrow));
    assert!(filter.contains(&item(0)));
}

#[test]
fn a_filter_that_could_not_be_saved_is_not_made() {
    for capacity in [1 << 35, u64::MAX] {
        let shape = Shape {
            capacity,
            error_rate: 0.01,
            growth: Growth::Never,
        };
        assert!(Filter::new(shape, Allowance::UNLIMITED).is_err());
    }
}

#[test]
fn a_big_filter_travels_in_several_chunks() {
    let mut original = filter(13_000_000, 0.01, Growth::By(2));
    for number in 0..100 {
        original.insert(&item(number)).unwrap();
    }
    let (mut cursor, header) = chunks::dump(&original, chunks::START).unwrap();
    let mut copy = Filter::decode_header(&header, Allowance(1 << 26)).unwrap();
    let mut count = 0;
    while let Some((next, chunk)) = chunks::dump(&original, cursor) {
        chunks::load(&mut copy, next, &chunk).unwrap();
        cursor = next;
        count += 1;
    }
    assert_eq!(count, 2);
    assert!(copy.layers()[0].bytes == original.layers()[0].bytes);
}

#[test]
fn a_damaged_header_is_refused_or_makes_a_filter_that_works() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut original = filter(4, 0.1, Growth::By(2));
    for number in 0..10 {
        original.insert(&item(number)).unwrap();
    }
    let mut refused = 0;
    for _ in 0..3000 {
        let mut header = original.encode_header();
        let place = rng.random_range(0..header.len());
        header[place] = rng.random();
        let Some(mut copy) = Filter::decode_header(&header, Allowance(1 << 26)) else {
            refused += 1;
            continue;
        };
        if copy.insert(b"new").is_ok() {
            assert!(copy.contains(b"new"));
        }
        assert!(Filter::decode_header(&copy.encode_header(), Allowance::UNLIMITED).is_some());
    }
    assert!((1000..2900).contains(&refused), "{refused}");
}

#[test]
fn a_filter_with_a_forged_count_can_be_loaded_after_an_add() {
    let forged = |items: u64| {
        let mut header = filter(1, 0.1, Growth::By(1)).encode_header();
        for (place, number) in [(0, items), (36, items), (64, u64::MAX)] {
            header[place..][..8].copy_from_slice(&number.to_le_bytes());
        }
        Filter::decode_header(&header, Allowance::UNLIMITED)
    };
    assert!(forged(65).is_none());
    let mut filter = forged(64).unwrap();
    assert_eq!(filter.insert(b"a"), Err(Full::CannotGrow));
    assert!(Filter::decode_header(&filter.encode_header(), Allowance::UNLIMITED).is_some());
}

#[test]
fn a_header_that_asks_for_too_much_is_refused() {
    let mut header = filter(1, 0.1, Growth::By(1)).encode_header();
    assert!(Filter::decode_header(&header, Allowance(8)).is_some());
    assert!(Filter::decode_header(&header, Allowance(7)).is_none());
    let layer = header.split_off(20);
    for (count, is_taken) in [(1100_u32, true), (1101, false)] {
        header[8..12].copy_from_slice(&count.to_le_bytes());
        let whole = [header.clone(), layer.repeat(count as usize)].concat();
        assert_eq!(
            Filter::decode_header(&whole, Allowance::UNLIMITED).is_some(),
            is_taken
        );
    }
}

/// The numbers of a saved filter, whose bits are `byte_count` clear bytes.
struct Saved {
    numbers: VecDeque<f64>,
    byte_count: usize,
}

impl Decoder for Saved {
    fn unsigned(&mut self) -> Result<u64, BadEncoding> {
        self.double().map(|number| number as u64)
    }

    fn double(&mut self) -> Result<f64, BadEncoding> {
        self.numbers.pop_front().ok_or(BadEncoding("it is short"))
    }

    fn bytes(&mut self) -> Result<Vec<u8>, BadEncoding> {
        Ok(vec![0; self.byte_count])
    }
}

#[test]
fn older_encodings_load_and_grow() {
    let layer = [100.0, 0.01, 7.0, 9.585];
    let versions: [(u16, &[f64], &[f64], usize); 3] = [
        (0, &[0.0, 1.0], &[0.0], 120),
        (1, &[0.0, 1.0], &[1024.0, 10.0, 0.0], 128),
        (3, &[0.0, 1.0, 5.0], &[958.0, 0.0, 0.0], 120),
    ];
    for (version, start, end, byte_count) in versions {
        let numbers = [start, &layer, end].concat().into();
        let mut saved = Saved {
            numbers,
            byte_count,
        };
        let mut filter = Filter::load(&mut saved, version).unwrap();
        assert!(saved.numbers.is_empty());
        for number in 0..200 {
            filter.insert(&item(number)).unwrap();
        }
        assert_eq!(filter.layers().len(), 2);
        assert!((0..200).all(|number| filter.contains(&item(number))));
    }
}

fn configured(file: &str) -> Result<Loaded, LoadError> {
    default_config().read_surroundings(&["-".into()], &mut file.as_bytes(), &[])
}

#[test]
fn the_arguments_of_loadmodule_become_settings() {
    let file = "loadmodule /lib/redisbloom.so error_rate 0.5 COLOUR 8 INITIAL_SIZE 7";
    let Loaded { config, warnings } = configured(file).unwrap();
    let shape = bloom_shape(&config);
    assert_eq!((shape.capacity, shape.error_rate), (7, 0.5));
    assert!(matches!(&warnings[..], [only] if only.contains("COLOUR")));
    for arguments in ["ERROR_RATE 2", "INITIAL_SIZE 0"] {
        assert!(configured(&format!("loadmodule redisbloom.so {arguments}")).is_err());
    }
}

/// Runs a request's handler, and journals it as the engine would.
fn run(store: &mut Store, config: &Config, origin: Origin, request: &str) -> Outcome {
    let words: Vec<_> = request.split(' ').map(str::as_bytes).collect();
    let command = COMMANDS
        .iter()
        .find(|it| it.spec.name.as_bytes() == words[0]);
    let Handler::Data(handler) = command.unwrap().handler else {
        unreachable!()
    };
    handler(&mut Call {
        args: Args::new(&words, None),
        db: store.keyspace.db(0),
        reply: &mut Reply::default(),
        config,
        rewrite: &mut store.journal.rewrite,
        origin,
    })?;
    store.journal.add_command(0, &words, true);
    Ok(())
}

#[test]
fn a_filter_that_the_settings_shaped_is_journalled_with_its_shape() {
    let config = configured("bf-initial-size 7\nbf-expansion-factor 0")
        .unwrap()
        .config;
    let cases = [
        (
            "bf.add k a",
            "BF.INSERT k CAPACITY 7 ERROR 0.01 NONSCALING ITEMS a",
        ),
        ("bf.reserve k 0.5 9", "BF.RESERVE k 0.5 9 NONSCALING"),
    ];
    for (request, expected) in cases {
        let mut store = Store::new(&config, types());
        store.switch_journal(true, false);
        run(&mut store, &config, Origin::Client, request).unwrap();
        let mut encoded = Vec::new();
        let expected: Vec<_> = expected.split(' ').map(str::as_bytes).collect();
        write_command(&mut encoded, &expected);
        assert!(
            store.journal.aof.drain(|it| it.ends_with(&encoded)),
            "{request}"
        );
    }
}

#[test]
fn an_add_to_a_full_filter_fails_only_for_a_client() {
    let config = default_config();
    let mut store = Store::new(&config, types());
    let mut run = |origin, request| run(&mut store, &config, origin, request).is_ok();
    assert!(run(
        Origin::Client,
        "bf.insert k CAPACITY 1 NONSCALING ITEMS a"
    ));
    let outcomes = [Origin::Client, Origin::Master, Origin::Aof].map(|it| run(it, "bf.add k b"));
    assert_eq!(outcomes, [false, true, true]);
}
