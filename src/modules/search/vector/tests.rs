//! Definitions against RediSearch's replies and bytes, and searches against a plain model.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::command::{Args, Outcome};
use crate::modules::saved::{Field, Saved};
use crate::modules::search::DocId;

fn parse(line: &str) -> Outcome<VectorSpec> {
    let line = format!("VECTOR {line}");
    let words: Vec<_> = line.split_whitespace().map(str::as_bytes).collect();
    VectorSpec::parse(&mut Args::new(&words, None))
}

fn spec(algorithm: &str, element: &str, dimensions: usize, metric: &str) -> VectorSpec {
    let attributes = format!("TYPE {element} DIM {dimensions} DISTANCE_METRIC {metric}");
    parse(&format!("{algorithm} 6 {attributes}")).unwrap()
}

fn blob(spec: &VectorSpec, numbers: &[f64]) -> Vec<u8> {
    spec.blob_from_numbers(numbers.iter().copied()).unwrap()
}

#[test]
fn a_bad_definition_gets_redisearchs_error() {
    for (line, ending) in [
        ("", "algorithm: Expected an argument, but none provided"),
        (
            "FLAT -2",
            "number of parameters: Value is outside acceptable bounds",
        ),
        ("FLAT 2 M 4", "Bad arguments for algorithm FLAT: M"),
        ("FLAT 4 DIM 2", "Expected 4 parameters but got 2"),
        (
            "FLAT 2 DIM 2",
            "cannot create FLAT index without specifying TYPE argument",
        ),
        ("HNSW 2 TYPE INT32", "HNSW index type: Unknown argument"),
        (
            "HNSW 2 DIM 1.5",
            "HNSW index dim: Could not convert argument to expected type",
        ),
        (
            "HNSW 2 M 5000",
            "HNSW index m: Value is outside acceptable bounds",
        ),
        (
            "SVS-VAMANA 6 TYPE INT8 DIM 2 DISTANCE_METRIC IP",
            "Expected: FLOAT16, FLOAT32",
        ),
    ] {
        let error = parse(line).unwrap_err().to_string();
        assert!(error.ends_with(ending), "{line}: {error}");
    }
}

#[test]
fn a_definition_is_saved_as_redisearch_saves_it() {
    let hnsw =
        "HNSW 12 TYPE FLOAT16 DIM 5 DISTANCE_METRIC COSINE M 7 EF_CONSTRUCTION 33 EF_RUNTIME 44";
    let flat = "FLAT 6 TYPE BFLOAT16 DIM 5 DISTANCE_METRIC IP";
    let vamana = "SVS-VAMANA 8 TYPE FLOAT32 DIM 8 DISTANCE_METRIC L2 COMPRESSION LeanVec4x8";
    let saved = |line, version| {
        let (spec, mut saved) = (parse(line).unwrap(), Saved::default());
        spec.save(&mut saved, version);
        let mut input = saved.clone();
        assert_eq!(VectorSpec::load(&mut input, version).unwrap(), spec);
        assert!(input.0.is_empty());
        saved
    };
    let fields = [10, 2, 1, 0, 3, 5, 2, 0, 1024, 7, 33, 44];
    assert_eq!(saved(hnsw, 23).0, fields.map(Field::Unsigned));
    let fields = [10, 0, 2, 5, 1, 0, 1024, 1024];
    assert_eq!(saved(flat, 23).0, fields.map(Field::Unsigned));
    for line in [hnsw, flat, vamana] {
        saved(line, 25);
    }
    for index in [1, 2, 4, 5, 6, 9] {
        let mut damaged = saved(hnsw, 23).with(index, Field::Unsigned(1 << 20));
        assert!(VectorSpec::load(&mut damaged, 23).is_err(), "{index}");
    }
}

#[test]
fn a_vector_that_does_not_fit_is_refused() {
    let halves = spec("HNSW", "FLOAT16", 2, "L2");
    let refusal = |spec: &VectorSpec, it: [f64; 2]| spec.blob_from_numbers(it.into_iter()).err();
    assert_eq!(refusal(&halves, [1.0, 1e9]), Some(BadVector::Component(1)));
    let bytes = spec("HNSW", "UINT8", 2, "L2");
    assert_eq!(refusal(&bytes, [-1.0, 3.0]), Some(BadVector::Component(0)));
    assert_eq!(halves.check(&[0, 0, 0, 0x7e]), Err(BadVector::Component(1)));
    assert!(halves.check(&[0; 3]).is_err() && halves.check_query(&[0; 5]).is_err());
}

#[test]
fn options_are_checked_against_the_index_and_each_other() {
    let hnsw = spec("HNSW", "FLOAT32", 2, "L2");
    let mut options = QueryOptions::default();
    let mut set = |name: &str, value: &str| {
        let result = options.set(&hnsw, name.as_bytes(), value.as_bytes(), false, true);
        result.map_or_else(|error| error.to_string(), |()| "OK".into())
    };
    assert!(set("ef_runtime", "0").ends_with("Invalid value was given"));
    assert_eq!(set("ef_runtime", "5"), "OK");
    assert!(set("EF_RUNTIME", "6").ends_with("specified twice"));
    assert!(set("EPSILON", "1").ends_with("for a non-range query"));
    assert!(set("SEARCH_WINDOW_SIZE", "1").ends_with("Invalid option"));
    assert!(set("HYBRID_POLICY", "adhoc_bf").ends_with("irrelevant for 'ADHOC_BF' policy"));
}

#[test]
fn every_type_and_metric_measures_alike() {
    let padded = |start: [f64; 2]| [&start[..], &[0.0; 33]].concat();
    for (element, _) in spec::ELEMENTS {
        for (metric, expected) in [("L2", 18.0), ("IP", -3.0), ("COSINE", 0.2)] {
            let spec = spec("HNSW", element, 35, metric);
            let mut index = VectorIndex::new(&spec);
            index.set(7, &[&blob(&spec, &padded([3.0, 4.0]))]);
            let query = blob(&spec, &padded([0.0, 1.0]));
            let found = index.nearest(
                &query,
                usize::MAX,
                &Default::default(),
                Among::All,
                &mut || false,
            );
            let [(7, distance)] = found[..] else {
                panic!("{found:?}");
            };
            assert!(
                (distance - expected).abs() < 0.01,
                "{element} {metric} {distance}"
            );
        }
    }
}

#[test]
fn searches_agree_with_a_model_as_documents_come_and_go() {
    let hnsw = "HNSW 10 TYPE FLOAT64 DIM 2 DISTANCE_METRIC L2 M 4 EF_CONSTRUCTION 24";
    for spec in [spec("FLAT", "FLOAT64", 2, "L2"), parse(hnsw).unwrap()] {
        let mut rng = SmallRng::seed_from_u64(1);
        let (mut index, mut model) = (VectorIndex::new(&spec), BTreeMap::new());
        for _ in 0..1500 {
            let doc: DocId = rng.random_range(0..600);
            let points: Vec<[f64; 2]> = (0..rng.random_range(0..4)).map(|_| rng.random()).collect();
            let blobs: Vec<_> = points.iter().map(|it| blob(&spec, it)).collect();
            index.set(doc, &blobs.iter().map(Vec::as_slice).collect::<Vec<_>>());
            assert_eq!(index.contains(doc), !points.is_empty());
            model.insert(doc, points);
        }
        model.retain(|_, points| !points.is_empty());
        assert_eq!(index.len(), model.len());

        let mut options = QueryOptions::default();
        options.ef_runtime = Some(40);
        let few: Vec<_> = (0..700).step_by(50).collect();
        let most: Vec<_> = (0..700).filter(|doc| doc % 9 != 0).collect();
        for _ in 0..10 {
            let [x, y]: [f64; 2] = rng.random();
            let query = blob(&spec, &[x, y]);
            let distance = |&[a, b]: &[f64; 2]| (x - a) * (x - a) + (y - b) * (y - b);
            let least = |points: &[_]| points.iter().map(distance).fold(f64::MAX, f64::min);
            let mut truth: Vec<_> = model.iter().map(|(&doc, it)| (doc, least(it))).collect();
            truth.sort_by(|a, b| a.1.total_cmp(&b.1));

            let check = |among, includes: &dyn Fn(DocId) -> bool| {
                let eligible = truth.iter().filter(|it| includes(it.0));
                let found = index.nearest(&query, 12, &options, among, &mut || false);
                assert_eq!(found, eligible.take(12).copied().collect::<Vec<_>>());
            };
            check(Among::All, &|_| true);
            check(Among::AllBut(&|doc| doc % 2 == 0), &|doc| doc % 2 == 1);
            check(Among::Only(&few), &|doc| few.contains(&doc));
            check(Among::Only(&most), &|doc| most.contains(&doc));
            for count in [5, 200] {
                let found = index.within(&query, truth[count - 1].1, &options, &mut || false);
                assert_eq!(found, truth[..count]);
            }
        }
    }
}

#[test]
fn a_late_search_stops() {
    let spec = spec("FLAT", "FLOAT32", 1, "L2");
    let mut index = VectorIndex::new(&spec);
    for doc in 0..10_000 {
        index.set(doc, &[&blob(&spec, &[doc.into()])]);
    }
    let found = index.within(
        &[0; 4],
        f64::INFINITY,
        &QueryOptions::default(),
        &mut || true,
    );
    assert!(found.len() < 5000);
}
