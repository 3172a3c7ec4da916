//! Any node of a cluster answers as one server with all the keys would.

use reddle::internals::Rig;

use super::{found, info, run};
use crate::support::cluster::{Node, form, migration_field, settle};
use crate::support::process::eventually;
use crate::support::{Link, Value};

const CREATE: &str = "FT.CREATE i SCHEMA t TEXT g TAG n NUMERIC SORTABLE v VECTOR FLAT 6 TYPE UINT8 DIM 1 DISTANCE_METRIC L2";

/// Sends a write to each master in turn, until one has its slot.
fn write(nodes: &[Node], request: &str) {
    assert!(
        nodes[..3].iter().any(|node| !node.ask(request).is_error()),
        "{request}"
    );
}

/// A cluster, and a single server with the same data.
fn both<const N: usize>() -> ([Node; N], Rig) {
    let nodes = [(); N].map(|()| {
        Node::start(
            None,
            &[
                "--search-timeout",
                "0",
                "--cluster-require-full-coverage",
                "no",
            ],
        )
    });
    form(&nodes);
    let mut single = Rig::new(&["--search-timeout", "0"]);
    assert_eq!(nodes[1].ask(CREATE), "OK");
    run(&mut single, CREATE);
    for n in 0..26 {
        let (text, vector) = (
            ["tea", "tea cake", "cake bun"][n % 3],
            char::from(b'A' + n as u8 * 7 % 26),
        );
        let request = format!(
            "HSET k{n} t '{text}' g g{} n {n} v {vector} note n{n}",
            n % 4
        );
        write(&nodes, &request);
        run(&mut single, &request);
    }
    (nodes, single)
}

#[test]
fn queries_answer_for_all_the_shards() {
    let (nodes, mut single) = both::<4>();
    eventually("the replica has the index", || {
        nodes[3].ask("FT._LIST") == "[i]"
    });
    let reducers = "REDUCE COUNT 0 REDUCE SUM 1 @n REDUCE AVG 1 @n REDUCE MIN 1 @n REDUCE MAX 1 @n REDUCE STDDEV 1 @n \
        REDUCE QUANTILE 2 @n 0.5 REDUCE COUNT_DISTINCT 1 @t REDUCE COUNT_DISTINCTISH 1 @t REDUCE FIRST_VALUE 4 @t BY @n DESC";
    let requests = [
        "FT.SEARCH i tea SORTBY n DESC LIMIT 2 5",
        "FT.SEARCH i '@g:{g1} -bun' SORTBY n WITHSORTKEYS RETURN 1 note",
        "FT.SEARCH i cake LIMIT 0 0",
        "FT.SEARCH i 'tea=>[KNN 4 @v $q]' PARAMS 2 q A SORTBY n DIALECT 2",
        "FT.SEARCH i (",
        "FT.SPELLCHECK i 'cak tea'",
        "FT.TAGVALS i g",
        &format!("FT.AGGREGATE i * GROUPBY 1 @g {reducers} SORTBY 1 @g"),
        "FT.AGGREGATE i * GROUPBY 1 @g REDUCE COUNT 0 AS c GROUPBY 1 @c REDUCE COUNT 0 SORTBY 1 @c",
        "FT.AGGREGATE i tea FILTER '@n > 3' SORTBY 2 @n DESC LIMIT 1 3 LOAD 2 @note @__key APPLY upper(@note) AS u",
        "FT.AGGREGATE i * SORTBY 1 @n MAX 9 GROUPBY 1 @g REDUCE SUM 1 @n AS s SORTBY 1 @s",
        "FT.AGGREGATE i * LOAD * FILTER '@n % 2' SORTBY 1 @n MAX 2 WITHCOUNT",
        "FT.AGGREGATE i * LIMIT 3 7 GROUPBY 0 REDUCE COUNT 0",
        "FT.AGGREGATE i cake LIMIT 0 0",
        "FT.AGGREGATE i '*=>[KNN 5 @v $q AS d]' PARAMS 2 q A GROUPBY 0 REDUCE SUM 1 @d REDUCE SUM 1 @n DIALECT 2",
        "FT.AGGREGATE i * APPLY @none AS x",
    ];
    for protocol in ["HELLO 2", "HELLO 3"] {
        run(&mut single, protocol);
        for node in &nodes {
            let mut client = node.process.connect();
            run(&mut client, protocol);
            for request in requests {
                assert_eq!(client.ask(request), single.ask(request), "{request}");
            }
        }
    }
    let mut client = nodes[0].process.connect();
    run(&mut single, "HELLO 2");
    assert_eq!(info(&mut client, "num_docs"), "26");
    // The last item of the reply is the time that it took.
    let hybrid = "FT.HYBRID i SEARCH @n:[7] YIELD_SCORE_AS a VSIM @v $q KNN 2 K 3 YIELD_SCORE_AS b LOAD 1 @note SORTBY 1 note PARAMS 2 q A";
    assert_eq!(
        client.ask(hybrid).items()[..6],
        single.ask(hybrid).items()[..6]
    );
    let lists = "FT.AGGREGATE i * GROUPBY 0 REDUCE TOLIST 1 @g REDUCE RANDOM_SAMPLE 2 @n 20";
    let reply = client.ask(lists);
    let lengths = reply.items()[1]
        .items()
        .chunks(2)
        .map(|pair| pair[1].items().len());
    assert_eq!(Vec::from_iter(lengths), [4, 20]);
    assert!(
        client
            .ask("FT.PROFILE i AGGREGATE QUERY tea")
            .to_string()
            .contains("Shards")
    );

    let mut page = client.ask("FT.AGGREGATE i * LOAD 1 @n WITHCURSOR COUNT 10");
    let mut rows = page.items()[0].items().len() - 1;
    while page.items()[1] != "0" {
        page = client.ask(&format!("FT.CURSOR READ i {}", page.items()[1]));
        rows += page.items()[0].items().len() - 1;
    }
    assert_eq!(rows, 26);

    run(
        &mut client,
        "ACL SETUSER guest on nopass +@all ~k1 ~k2 ~k3; AUTH guest any",
    );
    assert_eq!(found(&mut client, "*"), "k1 k2 k3");
}

#[cfg(feature = "timeseries")]
#[test]
fn series_are_found_on_all_the_shards() {
    let (nodes, mut single) = both::<3>();
    for n in 0..9 {
        let request = format!(
            "TS.ADD s{n} {} {n} LABELS kind k{} all yes",
            1 + n % 2,
            n % 2
        );
        write(&nodes, &request);
        run(&mut single, &request);
    }
    for protocol in ["HELLO 2", "HELLO 3"] {
        let mut client = nodes[2].process.connect();
        run(&mut client, protocol);
        run(&mut single, protocol);
        for request in [
            "TS.QUERYINDEX kind=k1",
            "TS.MGET WITHLABELS FILTER all=yes",
            "TS.MREVRANGE - + FILTER kind=k0",
            "TS.MRANGE - + FILTER all=yes GROUPBY kind REDUCE avg",
        ] {
            assert_eq!(client.ask(request), single.ask(request), "{request}");
        }
    }
}

#[test]
fn a_shard_that_does_not_answer_is_an_error() {
    let ([first, _second, third], _) = both::<3>();
    let is_down = |reply: Value| {
        reply
            .to_string()
            .starts_with("-CLUSTERDOWN The shard of node")
    };
    third.process.signal(libc::SIGSTOP);
    assert!(is_down(first.ask("FT.SEARCH i *")));
    drop(third);
    for request in ["FT.AGGREGATE i *", "FT.ALIASADD other i"] {
        assert!(is_down(first.ask(request)), "{request}");
    }
}

#[test]
fn a_transaction_or_a_script_is_refused_rather_than_given_one_shards_part() {
    let (nodes, _) = both::<3>();
    let mut client = nodes[0].process.connect();
    run(&mut client, "MULTI; FT.SEARCH i *");
    assert!(client.ask("EXEC").items()[0].is_error());
    assert!(
        client
            .ask("EVAL \"return redis.call('FT.SEARCH', 'i', '*')\" 0")
            .is_error()
    );
}

#[test]
fn a_new_shard_gets_the_indexes_with_its_first_slots() {
    let (nodes, mut single) = both::<3>();
    let mut nodes = Vec::from(nodes);
    nodes.push(Node::start(None, &[]));
    nodes[3].meet(&nodes[0]);
    settle(&nodes);
    let mut client = nodes[3].process.connect();
    run(&mut client, "CLUSTER MIGRATION IMPORT 0 4000");
    eventually("the slots have moved", || {
        migration_field(&mut client, "state") == "completed"
    });
    settle(&nodes);
    assert!(client.ask("DBSIZE").integer() > 0);
    assert_eq!(found(&mut client, "tea"), found(&mut single, "tea"));
}
