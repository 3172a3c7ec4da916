//! What the search module's transcript cannot show of aggregation: random pipelines, cursors under
//! writes and permissions, limits, and FT.HYBRID.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::prelude::*;
use reddle::internals::Rig;

use super::run;
use crate::support::manual::run_example;
use crate::support::{Link, Value};

/// An index `i` of the keys `k0`, `k1` and so on, each with its number in `n`.
fn numbered(count: usize) -> Rig {
    let mut rig = Rig::new(&["--search-timeout", "0"]);
    run(&mut rig, "FT.CREATE i SCHEMA n NUMERIC");
    for number in 0..count {
        run(&mut rig, &format!("HSET k{number} n {number}"));
    }
    rig
}

/// The values of each row, joined by colons, with spaces between the rows.
fn values(rows: &[Value]) -> String {
    let row = |row: &Value| {
        let values: Vec<_> = row.items().chunks(2).map(|pair| pair[1].text()).collect();
        values.join(":")
    };
    rows.iter().map(row).collect::<Vec<_>>().join(" ")
}

/// A page's values, and its cursor.
fn page(rig: &mut Rig, request: &str) -> (String, i64) {
    let reply = rig.ask(request);
    (
        values(&reply.items()[0].items()[1..]),
        reply.items()[1].integer(),
    )
}

#[test]
fn the_manuals_example_runs() {
    run_example(include_str!("../../docs/aggregation.md"));
}

#[test]
fn pipelines_agree_with_a_plain_model() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut rig = Rig::new(&["--search-timeout", "0"]);
    run(&mut rig, "FT.CREATE i SCHEMA g TAG n NUMERIC SORTABLE");
    let mut model = BTreeMap::new();
    for _ in 0..300 {
        let key = rng.random_range(0..60);
        if rng.random_bool(0.2) {
            model.remove(&key);
            run(&mut rig, &format!("DEL k{key}"));
        } else {
            let (group, number) = (rng.random_range(0..9), rng.random_range(-20..20));
            model.insert(key, (group, number));
            run(&mut rig, &format!("HSET k{key} g {group} n {number}"));
        }
        let (floor, offset, count) = (
            rng.random_range(-20..10),
            rng.random_range(0..3),
            rng.random_range(1..9),
        );
        let mut groups = BTreeMap::<i32, Vec<i32>>::new();
        for &(group, number) in model.values().filter(|it| it.1 > floor) {
            groups.entry(group).or_default().push(2 * number);
        }
        let mut groups = Vec::from_iter(groups);
        groups.sort_by_key(|(_, numbers)| -numbers.iter().sum::<i32>());
        let expected = groups
            .iter_mut()
            .skip(offset)
            .take(count)
            .map(|(group, numbers)| {
                numbers.sort_unstable();
                let (sum, median) = (
                    numbers.iter().sum::<i32>(),
                    numbers[(numbers.len() - 1) / 2],
                );
                format!("{group}:{sum}:{}:{median}:{}", numbers[0], numbers.len())
            });
        let mut request = format!(
            "FT.AGGREGATE i * FILTER @n>{floor} APPLY 2*@n AS d GROUPBY 1 @g REDUCE SUM 1 @d AS sum \
             REDUCE MIN 1 @d REDUCE QUANTILE 2 @d 0.5 REDUCE COUNT 0 SORTBY 3 @sum DESC @g \
             LIMIT {offset} {count} WITHCURSOR COUNT 3"
        );
        let mut pages = Vec::new();
        loop {
            let (rows, cursor) = page(&mut rig, &request);
            pages.push(rows);
            if cursor == 0 {
                break;
            }
            request = format!("FT.CURSOR READ i {cursor}");
        }
        assert_eq!(
            pages.join(" ").trim(),
            expected.collect::<Vec<_>>().join(" ")
        );
    }
}

#[test]
fn a_cursor_skips_what_has_gone_and_never_shows_its_successor() {
    for steps in ["", "SORTBY 1 @n"] {
        let mut rig = numbered(5);
        let (rows, cursor) = page(
            &mut rig,
            &format!("FT.AGGREGATE i \"@n:[0 9]\" {steps} LOAD 1 n WITHCURSOR COUNT 1"),
        );
        assert_eq!(rows, "0");
        run(
            &mut rig,
            "DEL k1; FT.INFO i; HSET other n 77; HSET k2 n 88; PEXPIRE k3 5",
        );
        rig.advance(Duration::from_millis(10));
        assert_eq!(
            page(&mut rig, &format!("FT.CURSOR READ i {cursor} COUNT 9")),
            ("4".into(), 0)
        );
    }
}

#[test]
fn a_cursor_belongs_to_its_user_and_follows_their_permissions() {
    for steps in ["", "SORTBY 1 @n"] {
        let mut rig = numbered(4);
        run(
            &mut rig,
            "ACL SETUSER u on nopass ~k[123] +@all; AUTH u any",
        );
        let (rows, cursor) = page(
            &mut rig,
            &format!("FT.AGGREGATE i * LOAD 1 n {steps} WITHCURSOR COUNT 1"),
        );
        assert_eq!(rows, "1");
        let read = format!("FT.CURSOR READ i {cursor} COUNT 9");
        assert_eq!(rig.as_new_client(|rig| rig.ask(&read)), "-Cursor not found");
        run(&mut rig, "ACL SETUSER u resetkeys ~k3");
        assert_eq!(page(&mut rig, &read), ("3".into(), 0));
    }
}

#[test]
fn cursors_are_limited_in_number_and_end_when_idle_or_orphaned() {
    const OPEN: &str = "FT.AGGREGATE i * WITHCURSOR COUNT 1 MAXIDLE 100";
    let mut rig = numbered(3);
    run(&mut rig, "CONFIG SET search-index-cursor-limit 1");
    let (_, idle) = page(&mut rig, OPEN);
    assert_eq!(rig.ask(OPEN), "-Too many cursors allocated for index");
    rig.advance(Duration::from_millis(100));
    assert_eq!(
        rig.ask(&format!("FT.CURSOR READ i {idle}")),
        "-Cursor not found"
    );
    let (_, orphan) = page(&mut rig, OPEN);
    run(&mut rig, "FT.DROPINDEX i; FT.CREATE i SCHEMA t TEXT");
    assert_eq!(
        rig.ask(&format!("FT.CURSOR READ i {orphan}")),
        "-The index was dropped while the cursor was idle"
    );
}

#[test]
fn a_pipeline_that_would_grow_without_bound_is_refused() {
    let mut rig = numbered(1);
    let ask = |rig: &mut Rig, steps: &str| rig.ask(&format!("FT.AGGREGATE i * {steps}"));
    assert_eq!(ask(&mut rig, &"FILTER 1 ".repeat(256)), "[1, []]");
    assert_eq!(
        ask(&mut rig, &"FILTER 1 ".repeat(257)),
        "-A pipeline has at most 256 steps"
    );
    let items = "x,".repeat(200);
    let steps = format!("APPLY \"split('{items}')\" AS a APPLY @a AS b GROUPBY 2 @a @b");
    assert_eq!(
        ask(&mut rig, &steps),
        "-A row belongs to more than 16384 groups"
    );

    // The copies share their bytes here, and would not in a reply.
    rig.call(&["HSET", "k0", "s", &"x".repeat(4 << 20)]);
    let copies: String = (0..130).map(|nth| format!("APPLY @s AS s{nth} ")).collect();
    assert_eq!(
        ask(&mut rig, &format!("LOAD 1 s {copies}")),
        "-The query needs more than 512 MB of memory"
    );
}

#[test]
fn a_hybrid_query_fuses_both_rankings() {
    let mut rig = Rig::new(&["--search-timeout", "0"]);
    run(
        &mut rig,
        "FT.CREATE i SCHEMA t TEXT g TAG v VECTOR FLAT 6 TYPE UINT8 DIM 1 DISTANCE_METRIC L2; \
         HSET a t \"tea tea\" g x v D; HSET b t \"tea cake\" g y v B; HSET c t cake g x v A",
    );
    let mut ask = |clauses: &str| {
        let reply = rig.ask(&format!("FT.HYBRID i SEARCH tea {clauses} PARAMS 2 q A"));
        if reply.is_error() {
            return reply.to_string();
        }
        format!(
            "{} of {}",
            values(reply.items()[3].items()),
            reply.items()[1]
        )
    };
    for (clauses, expected) in [
        (
            "VSIM @v $q COMBINE RRF 2 CONSTANT 0",
            "1.33333333333:a 1:b 1:c of 3",
        ),
        (
            "VSIM @v $q COMBINE RRF 4 CONSTANT 1 WINDOW 1",
            "0.5:a 0.5:c of 2",
        ),
        (
            "VSIM @v $q KNN 2 K 2 COMBINE LINEAR 4 ALPHA 0 BETA 2 LIMIT 0 2",
            "2:c 1:b of 3",
        ),
        (
            "VSIM @v $q RANGE 2 RADIUS 9 FILTER @g:{x} YIELD_SCORE_AS s LOAD 1 @__key",
            "0.1:a 1:c b of 3",
        ),
        (
            "VSIM @v $q FILTER 1 @g:{y} POLICY ADHOC LOAD 1 @g GROUPBY 1 @g REDUCE COUNT 0 SORTBY 1 g",
            "x:1 y:1 of 2",
        ),
        (
            "VSIM @v $q COMBINE RRF 2 CONSTANT 0 LOAD 3 @__score AS s FILTER @s>1",
            "1.33333333333 of 1",
        ),
        ("VSIM @t $q", "-Expected a VECTOR field `t`"),
        ("VSIM @v $other", "-No such parameter `other`"),
        (
            "VSIM @v $q COMBINE RRF 2 ALPHA 1",
            "-Unknown argument `ALPHA` in COMBINE",
        ),
    ] {
        assert_eq!(ask(clauses), expected, "{clauses}");
    }
}
