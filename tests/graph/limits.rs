//! Queries that are too deep, too slow or too big. These need a real process, for the size of its stack.

use reddle::internals::Rig;

use super::{assert_fails, query, rows};
use crate::support::{Link, Process};

#[test]
fn nesting_is_refused_past_its_limit_and_works_below_it() {
    let server = Process::reddle(&[]);
    let client = &mut server.connect();
    rows(client, "CREATE (n)-[:R]->(n)");
    for (before, core, after) in [
        ("(", "1", ")"),
        ("[", "1", "]"),
        ("{a: ", "1", "}"),
        ("({a: ", "1", "})"),
        ("NOT ", "true", ""),
        ("- ", "n.x", ""),
        ("abs(", "1", ")"),
        ("", "n", ".x"),
        ("", "n", " IS NULL"),
        ("CASE WHEN true THEN ", "1", " END"),
        ("[x IN [1] | ", "1", "]"),
        ("[(n)-->(n) | ", "1", "]"),
        ("EXISTS { RETURN ", "1", " }"),
    ] {
        let nested = |depth| {
            format!(
                "MATCH (n) RETURN {}{core}{}",
                before.repeat(depth),
                after.repeat(depth)
            )
        };
        rows(client, &nested(45));
        assert_fails(client, &nested(20_000), "nested more than 100 deep");
    }
    assert_fails(
        client,
        &"CALL { ".repeat(20_000),
        "nested more than 100 deep",
    );
    assert_fails(
        client,
        &"FOREACH (x IN [] | ".repeat(20_000),
        "nested more than 100 deep",
    );
    assert_fails(
        client,
        &format!("CYPHER a={} RETURN 1", "[".repeat(20_000)),
        "nested at most 100 deep",
    );
    assert_fails(
        client,
        "RETURN reduce(a = [], x IN range(1, 200) | [a])",
        "nested at most 100 deep",
    );
}

#[test]
fn a_long_query_works_until_its_steps_would_fill_the_stack() {
    let server = Process::reddle(&[]);
    let client = &mut server.connect();
    rows(client, "CREATE (n)-[:R]->(n)");
    assert_eq!(
        rows(client, &format!("RETURN 0{}", " + 1".repeat(20_000))),
        "[[20000]]"
    );
    assert_eq!(
        rows(
            client,
            &format!(
                "MATCH (n) WHERE {} true RETURN 1",
                "n.x = 1 OR ".repeat(20_000)
            )
        ),
        "[[1]]"
    );
    rows(client, &"MERGE (:A) ".repeat(3000));
    for clause in [
        "MATCH (n)-[*]->(n) ",
        "WITH n ORDER BY n ",
        "OPTIONAL MATCH (n)-->() ",
        "WITH n, count(*) AS c ",
    ] {
        let chain = |count| format!("MATCH (n)-->() {}RETURN 1", clause.repeat(count));
        assert_eq!(rows(client, &chain(490)), "[[1]]");
        assert!(!client.call(&["GRAPH.PROFILE", "g", &chain(490)]).is_error());
        assert_fails(client, &chain(1001), "more than 1000 steps");
    }
}

#[test]
fn a_query_that_runs_out_of_time_names_the_setting_and_changes_nothing() {
    let mut rig = Rig::new(&[]);
    rows(&mut rig, "UNWIND range(1, 3000) AS k CREATE (:A {k: k})");
    rows(
        &mut rig,
        "MATCH (a:A), (b:A) WHERE id(a) < 20 AND id(b) < 20 CREATE (a)-[:R]->(b)",
    );
    let before = rig.ask("DUMP g");
    rig.ask("CONFIG SET graph-time-limit 20");
    rig.ask("GRAPH.SLOWLOG g RESET");
    for endless in [
        "MATCH (a), (b), (c) RETURN count(*)",
        "MATCH (a) SET a.k = 0 WITH a MATCH (b), (c) RETURN count(*)",
        "MATCH ()-[*]->() RETURN count(*)",
        "UNWIND range(1, 1000000000000) AS k RETURN max(k)",
        "WITH range(1, 9999) AS l RETURN reduce(t = 0, a IN l | t + size([b IN l WHERE -b IN l]))",
        "MATCH (a:A {k: 1}) CALL algo.SSpaths({sourceNode: a, pathCount: 1000000000}) YIELD path RETURN 1",
    ] {
        assert_fails(
            &mut rig,
            endless,
            "Query timed out: it took more than the 20 ms of graph-time-limit",
        );
    }
    assert_eq!(rig.ask("DUMP g"), before);
    assert_eq!(rig.ask("GRAPH.SLOWLOG g").items().len(), 6);
}

/// Each query takes too few steps for a look at the clock, unless a regular expression's own work counts.
#[test]
fn regular_expressions_count_against_the_time_limit() {
    let mut rig = Rig::new(&[]);
    rig.ask("CONFIG SET graph-time-limit 20");
    // Every `a` is a match, but only once all the text after it has been searched for an `x`.
    let text = format!(
        "WITH '{}' + reduce(s = 'b', k IN range(1, 21) | s + s) AS text",
        "a".repeat(200)
    );
    for slow in [
        &format!("{text} RETURN size(string.matchRegEx(text, 'a.*x|a'))"),
        &format!("{text} RETURN size(string.replaceRegEx(text, 'a.*x|a|b+', ''))"),
        r"UNWIND range(1, 200) AS k RETURN max('a' =~ ('\\w{15}' + k))",
    ] {
        assert_fails(&mut rig, slow, "Query timed out");
    }
}

#[test]
fn a_query_that_runs_out_of_memory_names_the_setting_and_changes_nothing() {
    let mut rig = Rig::new(&[]);
    rows(&mut rig, "UNWIND range(1, 3000) AS k CREATE (:A {k: k})");
    let before = rig.ask("DUMP g");
    rig.ask("CONFIG SET graph-memory-limit 2mb");
    for greedy in [
        "MATCH (a), (b), (c) RETURN a, b, c",
        "MATCH (a), (b), (c) RETURN 1 ORDER BY c.k",
        "MATCH (a), (b), (c) RETURN size(collect(c))",
        "MATCH (a), (b), (c) WITH DISTINCT a, b, c RETURN count(*)",
        "MATCH (a), (b), (c) CREATE ()",
        "MATCH (a) FOREACH (k IN range(1, 9999) | CREATE (a)-[:R]->())",
        "RETURN size(range(1, 1000000000000))",
        "RETURN size(reduce(s = 'x', k IN range(1, 60) | s + s))",
        "RETURN size(reduce(l = [1], k IN range(1, 60) | [l, l]))",
        "WITH reduce(s = 'x', k IN range(1, 18) | s + s) AS s RETURN replace(s, 'x', s)",
    ] {
        assert_fails(
            &mut rig,
            greedy,
            "it needs more than the 2097152 bytes of graph-memory-limit",
        );
    }
    assert_eq!(rig.ask("DUMP g"), before);
}

#[test]
#[cfg(target_os = "linux")]
fn a_concatenation_past_the_memory_limit_is_refused_before_it_is_built() {
    const LIMIT: usize = 64 << 20;
    let server = Process::reddle(&["--graph-memory-limit", &LIMIT.to_string()]);
    let before = server.peak_bytes();
    assert_fails(
        &mut server.connect(),
        "RETURN size(reduce(s = 'x', k IN range(1, 60) | s + s))",
        "graph-memory-limit",
    );
    let growth = server.peak_bytes() - before;
    assert!(growth < 2 * LIMIT, "{growth}");
}

#[test]
fn a_parameter_is_never_cypher() {
    let mut rig = Rig::new(&[]);
    let injected =
        r#"CYPHER text="') DELETE n // \" RETURN 1" CREATE (n {text: $text}) RETURN n.text"#;
    assert_eq!(
        rows(&mut rig, injected).items()[0].items()[0].text(),
        r#"') DELETE n // " RETURN 1"#
    );
    for header in ["x=rand()", "x=[1+1]", "x={a: $y} y=1", "x=(1)"] {
        assert_fails(
            &mut rig,
            &format!("CYPHER {header} RETURN $x"),
            "Failed to parse query parameter 'x'",
        );
    }
}

#[test]
fn a_syntax_error_says_where_and_a_pasted_query_works() {
    let mut rig = Rig::new(&[]);
    assert_fails(
        &mut rig,
        "MATCH (é)\r\n  RETURN é.",
        "expected a property name line: 2, column: 12",
    );
    assert_eq!(
        rows(
            &mut rig,
            "\u{feff}// a comment\r\nreturn\u{a0}1 /* and another */;\r\n"
        ),
        "[[1]]"
    );
    assert!(
        rig.call(&[&b"GRAPH.QUERY"[..], b"g", b"RETURN '\xe9'"])
            .to_string()
            .contains("offset 8 is not UTF-8")
    );
    assert!(query(&mut rig, "RETURN `a\r\n+OK`").is_error());
    assert_eq!(rig.ask("PING"), "PONG");
}
