//! What the JSON module's transcript cannot show: big documents, limits, encodings and Redis 8's additions.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use reddle::internals::Rig;

use crate::support::Link;
use crate::support::manual::run_example;

const TYPE_ID: u64 = 0x45e2_5238_df91_2c00;

fn with(document: &str) -> Rig {
    let mut rig = Rig::new(&["--enable-debug-command", "yes"]);
    assert_eq!(rig.call(&["JSON.SET", "k", "$", document]), "OK");
    rig
}

fn get(rig: &mut Rig, path: &str) -> String {
    rig.call(&["JSON.GET", "k", path]).text()
}

fn nested(depth: usize) -> String {
    format!("{}1{}", r#"{"a":"#.repeat(depth), "}".repeat(depth))
}

#[test]
fn the_manuals_example_runs() {
    run_example(include_str!("../docs/json.md"));
}

/// The elements' sizes lie on both sides of those at which the storage changes its shape.
#[test]
fn a_big_array_follows_a_plain_model() {
    let mut random = SmallRng::seed_from_u64(1);
    let mut rig = with(r#"{"a":[]}"#);
    let mut model: Vec<String> = Vec::new();
    for round in 0..1500 {
        let len = [0, 0, 3, 3, 10, 10, 40, 250, 510, 1030][random.random_range(0..10)];
        let element = match round % 3 {
            0 => format!(r#""{}""#, ",]".repeat(len)),
            1 => format!("[{}{round}]", "7,".repeat(len)),
            _ => round.to_string(),
        };
        let index = random.random_range(0..=model.len());
        let at = index.to_string();
        let path = format!("$.a[{index}]");
        match random.random_range(0..100) {
            choice if choice < 50 || index == model.len() => {
                rig.call(&["JSON.ARRINSERT", "k", "$.a", &at, &element]);
                model.insert(index, element);
            }
            50..65 => {
                assert_eq!(
                    rig.call(&["JSON.ARRPOP", "k", ".a", &at]).text(),
                    model.remove(index)
                );
            }
            65..80 => {
                rig.call(&["JSON.SET", "k", &path, &element]);
                model[index] = element;
            }
            80..98 => {
                rig.call(&["JSON.ARRAPPEND", "k", &path, &element]);
                if let Some(open) = model[index].strip_suffix(']') {
                    model[index] = format!("{open},{element}]");
                }
                assert_eq!(get(&mut rig, &path), format!("[{}]", model[index]));
            }
            _ => {
                let start = index / 8;
                rig.call(&["JSON.ARRTRIM", "k", "$.a", &start.to_string(), &at]);
                model = model[start..=index].to_vec();
            }
        }
        assert_eq!(rig.ask("JSON.ARRLEN k .a").integer(), model.len() as i64);
        assert!(
            get(&mut rig, ".a") == format!("[{}]", model.join(",")),
            "round {round}"
        );
    }
}

#[test]
fn a_document_takes_little_more_memory_than_its_text() {
    let row = r#"{"sku":"teapot","price":12.5,"count":3}"#;
    for rows in [14, 5000] {
        let text = format!("[{}]", vec![row; rows].join(","));
        let usage = with(&text).ask("MEMORY USAGE k").integer() as usize;
        assert!(
            (text.len()..text.len() * 21 / 20 + 128).contains(&usage),
            "{usage}"
        );
    }
}

#[test]
fn nesting_is_limited_and_the_deepest_document_reloads() {
    let mut rig = with(&nested(127));
    assert!(rig.call(&["JSON.SET", "k", "$", &nested(128)]).is_error());
    let path = |depth: usize| format!("${}", ".a".repeat(depth));
    for depth in [127, 254, 381] {
        assert_eq!(
            rig.call(&["JSON.SET", "k", &path(depth), &nested(127)]),
            "OK"
        );
    }
    for command in ["JSON.SET", "JSON.MSET", "JSON.MERGE"] {
        let reply = rig.call(&[command, "k", &path(508), &nested(5)]);
        assert_eq!(reply, "-ERR the document would be nested too deeply");
    }
    assert_eq!(rig.call(&["JSON.SET", "k", &path(508), &nested(4)]), "OK");
    assert_eq!(rig.ask("DEBUG RELOAD"), "OK");
    assert_eq!(get(&mut rig, "."), nested(512));
    assert_eq!(get(&mut rig, "$..[?(@.a==1)]"), r#"[{"a":1}]"#);
    for opening in ["(", "!", "-", "abs(", "@[?"] {
        let reply = rig.call(&["JSON.GET", "k", &format!("$[?{}", opening.repeat(5000))]);
        assert_eq!(
            reply,
            "-ERR the path's filters are nested more than 64 deep"
        );
    }
}

#[test]
fn a_path_that_takes_too_much_work_is_refused() {
    let mut rig = with(&nested(127));
    for command in ["JSON.GET", "JSON.DEL"] {
        let reply = rig.call(&[command, "k", "$..*..*..*..*..*..*..*..*"]);
        assert_eq!(reply, "-ERR the path takes too much work");
    }
    assert_eq!(get(&mut rig, "."), nested(127));
}

#[test]
fn a_write_cannot_multiply_its_value_without_bound() {
    let mut rig = with(&format!("[{}0]", "0,".repeat(9999)));
    let long = format!(r#""{}""#, "x".repeat(100_000));
    let reply = rig.call(&["JSON.SET", "k", "$[*]", &long]);
    assert_eq!(reply, "-ERR the document would grow too much");
    assert_eq!(get(&mut rig, "$[0]"), "[0]");
}

#[test]
fn a_write_that_fails_at_one_match_changes_none() {
    let document = r#"{"a":[1,1e308],"b":[]}"#;
    let mut rig = with(document);
    for request in [
        "JSON.NUMMULTBY k $.a[*] 10",
        "JSON.ARRINSERT k $.* 1 0",
        "JSON.MSET k $.a 1 k $.b {",
        "JSON.MSET k $.a 1 missing $.b 1",
        "JSON.SET k $.a '1 2'",
    ] {
        assert!(rig.ask(request).is_error(), "{request}");
        assert_eq!(get(&mut rig, "."), document);
    }
}

#[test]
fn overlapping_matches_are_each_edited() {
    let mut rig = with(r#"{"a":[[1],[2]],"b":1,"c":2}"#);
    assert_eq!(
        rig.ask("JSON.ARRINSERT k $..* 0 0"),
        "[3, nil, nil, 2, 2, nil, nil]"
    );
    assert_eq!(rig.ask("JSON.DEL k $.a[1,1]"), "1");
    assert_eq!(rig.ask("JSON.DEL k $[?(@==2)]"), "1");
    assert_eq!(get(&mut rig, "."), r#"{"a":[0,[0,2]],"b":1}"#);
}

#[test]
fn fpha_rounds_arrays_of_floats() {
    let mut rig = Rig::new(&[]);
    for (precision, pi) in [
        ("BF16", "3.14"),
        ("FP16", "3.14"),
        ("FP32", "3.1415927"),
        ("fp64", "3.14159265358"),
    ] {
        let value = r#"[[3.14159265358,-0.1,2],[257],[0.123456789,"x"]]"#;
        assert_eq!(
            rig.call(&["JSON.SET", "k", "$", value, "FPHA", precision]),
            "OK"
        );
        assert_eq!(
            get(&mut rig, "."),
            format!(r#"[[{pi},-0.1,2.0],[257],[0.123456789,"x"]]"#)
        );
    }
    assert_eq!(
        rig.ask("JSON.SET k $ [65519.0,1e-9,2049.0] FPHA FP16"),
        "OK"
    );
    assert_eq!(
        rig.ask("JSON.SET k $ [65520.0] FPHA FP16"),
        "-ERR value out of range for FP16"
    );
    assert_eq!(
        rig.ask("JSON.SET k $ [1.0] FPHA FP8"),
        "-ERR invalid FPHA type"
    );
    assert_eq!(get(&mut rig, "."), "[65500.0,0.0,2048.0]");
}

#[test]
fn expressions_filter_and_compute() {
    let mut rig =
        with(r#"{"n":[4,-1.5,10],"s":["é1","ab",""],"m":[[1,2],[2,9],[]],"o":{"p":3,"q":5}}"#);
    for (path, expected) in [
        ("$.n[?!(@ > 0)]", "[-1.5]"),
        ("$.n[?(@ + 1) * 2 == 10 || @ % 5 == 0]", "[4,10]"),
        ("$.n[?-@ == abs(floor(@)) - 0.5]", "[-1.5]"),
        ("$.n[?@ in [4.0, 10] && @ nin [10]]", "[4]"),
        ("$.m[?@ == [1, 2]]", "[[1,2]]"),
        ("$.m[?@ subsetof [2,9]]", "[[2,9],[]]"),
        ("$.m[?@ anyof [1]]", "[[1,2]]"),
        ("$.m[?@ noneof [2]]", "[[]]"),
        ("$.s[?@ size 2]", r#"["é1","ab"]"#),
        ("$.s[?@ empty true]", r#"[""]"#),
        (r#"$.s[?@ =~ "(?i)É\\d"]"#, r#"["é1"]"#),
        ("$.s[?match(@, 'a') || search(@, '1')]", r#"["é1"]"#),
        ("$.o.p / 2", "[1.5]"),
        ("$.o.p / 0", "[]"),
        ("-$.o.q", "[-5]"),
        ("o.p * 2", "[6]"),
        ("count($.m[*][*])", "[4]"),
        ("$.o.*.stddev()", "[1.0]"),
        ("$.n.max() - $.n.index(-2)", "[11.5]"),
        ("concat($.o.keys().last(), '!')", r#"["q!"]"#),
        ("$.n.append($.o.*)", "[4,-1.5,10,[3,5]]"),
        ("$.n.unknown()", "[]"),
    ] {
        assert_eq!(get(&mut rig, path), expected, "{path}");
    }
    assert!(rig.ask("JSON.DEL k $.n.first()").is_error());
}

/// Restores `k` from the fields of a version of the type, and gives it as JSON.
fn restored(version: u64, fields: &[u8]) -> Option<String> {
    let mut payload = [
        b"\x07\x81",
        &(TYPE_ID + version).to_be_bytes()[..],
        fields,
        b"\0\x09\0",
    ]
    .concat();
    payload.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    let mut rig = Rig::new(&[]);
    let reply = rig.call(&[&b"RESTORE"[..], b"k", b"0", &payload]);
    (!reply.is_error()).then(|| get(&mut rig, "."))
}

fn string_field(bytes: &[u8]) -> Vec<u8> {
    [
        &[5, 0x40 | (bytes.len() >> 8) as u8, bytes.len() as u8],
        bytes,
    ]
    .concat()
}

#[test]
fn every_encoding_loads_and_damage_is_refused() {
    let tagged = b"\x02\x20\x02\x01\x02\x40\x80\x05\x01a\x02\x40\x40\x02\x03\x02\x08\x02\x07\x02\x10\x05\x011\x02\x01";
    assert_eq!(restored(0, tagged).unwrap(), r#"{"a":[7,true,null]}"#);
    assert_eq!(
        restored(2, b"\x05\x03[1]\x02\x01\x05\x01i\x05\x01p").unwrap(),
        "[1]"
    );
    assert_eq!(restored(3, b"\x05\x04[ 1]").unwrap(), "[1]");
    let cbor = b"\xa2\x61a\x85\x18\x64\x21\xf9\x3e\x00\xf5\xf6\x61\"\x83\
        \xd8\x48\x42\xff\x02\xd8\x54\x42\x66\x2e\xda\x00\x01\x00\x00\x42\x20\x40";
    let expected = r#"{"a":[100,-2,1.5,true,null],"\"":[[-1,2],[0.1],[2.5]]}"#;
    assert_eq!(restored(4, &string_field(cbor)).unwrap(), expected);
    for len in 0..cbor.len() {
        assert_eq!(restored(4, &string_field(&cbor[..len])), None);
    }
    for bad in [
        &b"\xa1\x01\x01"[..],
        b"\x61\xff",
        b"\xf9\x7c\x00",
        b"\x9b\xff\xff\xff\xff\xff\xff\xff\xff",
        &[0x81; 9999],
    ] {
        assert_eq!(restored(4, &string_field(bad)), None);
    }
    assert_eq!(restored(3, b"\x05\x02[1"), None);
    assert_eq!(restored(1, b"\x05\x011"), None);
    assert_eq!(restored(5, b"\x05\x011"), None);
}
