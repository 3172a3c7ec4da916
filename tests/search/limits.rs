//! Input that is too big, too slow or malformed.

use reddle::internals::Rig;

use super::{found, info, run};
use crate::support::Link;

#[test]
fn a_query_that_is_too_deep_or_too_long_is_refused() {
    let mut rig = Rig::new(&[]);
    run(&mut rig, "FT.CREATE i SCHEMA t TEXT");
    for dialect in ["1", "2"] {
        for (part, cause) in [
            ("(", "nests"),
            ("-", "nests"),
            ("~(x|", "nests"),
            ("x|", "tokens"),
        ] {
            let reply = rig.call(&[
                "FT.SEARCH",
                "i",
                &(part.repeat(200_000) + "x"),
                "DIALECT",
                dialect,
            ]);
            assert!(
                reply.is_error() && reply.to_string().contains(cause),
                "{part}: {reply}"
            );
        }
    }
}

#[test]
fn a_prefix_stands_for_a_limited_number_of_terms_and_says_so() {
    let mut rig = Rig::new(&["--search-max-prefix-expansions", "2"]);
    run(
        &mut rig,
        "FT.CREATE i SCHEMA t TEXT; HSET a t xya; HSET b t xyb; HSET c t xyc",
    );
    assert_eq!(found(&mut rig, "xy*"), "a b");
    run(&mut rig, "HELLO 3");
    assert!(
        rig.ask("FT.SEARCH i xy*")
            .to_string()
            .contains("Max prefix expansions limit was reached")
    );
}

#[test]
fn a_query_that_runs_out_of_time_says_so() {
    let mut rig = Rig::new(&[]);
    run(&mut rig, "FT.CREATE i SCHEMA t TEXT; HELLO 3");
    rig.call(&[
        "EVAL",
        "for n = 1, 2000 do redis.call('HSET', n, 't', 'tea cake') end",
        "0",
    ]);
    // This reads forty million postings, which nothing does in a millisecond.
    let slow = "\"tea cake\"|".repeat(10_000) + "bun";
    for command in ["FT.SEARCH", "FT.AGGREGATE"] {
        for (policy, is_error) in [("return", false), ("fail", true)] {
            run(&mut rig, &format!("CONFIG SET search-on-timeout {policy}"));
            let reply = rig.call(&[command, "i", &slow, "TIMEOUT", "1"]);
            assert_eq!(reply.is_error(), is_error, "{command}");
            assert!(
                reply.to_string().contains("Timeout limit was reached"),
                "{command}"
            );
        }
    }
}

#[test]
fn a_parameter_is_never_parsed_as_a_query() {
    let mut rig = Rig::new(&[]);
    run(
        &mut rig,
        "FT.CREATE i SCHEMA t TEXT g TAG; HSET a t tea g x; HSET b g \"y} | @g:{x\"",
    );
    for (query, value, expected) in [
        ("$p", "bun|tea", "[0]"),
        ("$p", "te*", "[0]"),
        ("$p", "*", "[0]"),
        ("@g:{$p}", "y} | @g:{x", r#"[1, "b"]"#),
    ] {
        let words = [
            "FT.SEARCH",
            "i",
            query,
            "NOCONTENT",
            "PARAMS",
            "2",
            "p",
            value,
            "DIALECT",
            "2",
        ];
        assert_eq!(rig.call(&words), expected, "{value}");
    }
}

#[test]
fn a_bad_vector_is_a_failure_that_harms_no_index() {
    let mut rig = Rig::new(&[]);
    run(
        &mut rig,
        r#"FT.CREATE i SCHEMA v VECTOR HNSW 6 TYPE FLOAT32 DIM 1 DISTANCE_METRIC COSINE; HSET good v AAAA;
           HSET short v AAA; HSET nan v AAAA; HSET nan v "\x00\x00\xc0\x7f"; HSET infinite v "\x00\x00\x80\x7f""#,
    );
    assert_eq!(info(&mut rig, "hash_indexing_failures"), "3");
    let nearest =
        |vector| format!("FT.SEARCH i '*=>[KNN 9 @v $q]' PARAMS 2 q {vector} NOCONTENT DIALECT 2");
    assert!(rig.ask(&nearest("AAA")).is_error());
    rig.ask(&nearest(r#""\x00\x00\xc0\x7f""#));
    assert_eq!(rig.ask(&nearest("BBBB")), r#"[1, "good"]"#);
}

#[test]
fn a_short_search_cannot_fill_the_memory() {
    let mut rig = Rig::new(&[]);
    run(&mut rig, "FT.CREATE i SCHEMA t TEXT");
    rig.call(&[
        "HSET",
        "d",
        "t",
        &"aa ".repeat(20_000),
        "long",
        &"x".repeat(9 << 20),
    ]);
    let columns: String = (0..200).map(|nth| format!(" long AS a{nth}")).collect();
    let tags = format!("RETURN 1 t HIGHLIGHT TAGS {} y", "x".repeat(1 << 20));
    for options in [format!("RETURN 600{columns}"), tags] {
        let reply = rig.ask(&format!("FT.SEARCH i aa {options}"));
        assert_eq!(reply, "-The query needs more than 512 MB of memory");
    }
    let words = "aa ".repeat(20_000);
    let reply = rig.call(&[
        "FT.SEARCH",
        "i",
        &words,
        "WITHSCORES",
        "EXPLAINSCORE",
        "NOCONTENT",
        "TIMEOUT",
        "0",
    ]);
    assert_eq!(reply.items()[1], r#""d""#);
}
