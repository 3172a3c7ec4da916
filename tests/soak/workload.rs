//! Writes of every type, beyond those that any Redis takes. The name of each key starts with a word and a colon.

use rand::prelude::*;
use reddle::internals::Rig;

use crate::support::Link;
use crate::support::workload::{WRITES, fill};

/// Any two servers that get these in the same order hold the same data.
pub const REPEATABLE: &[&str] = &[
    "ZADD big:{k} {n} {v}{n}",
    "ZREMRANGEBYRANK big:{k} 0 -300",
    "GEOADD places:{k} {n}.5 {k}.{n} {n}",
    "LPUSH queue:jobs {v}",
    "LTRIM queue:jobs 0 {n}",
    "RPUSH long:{k} {v} job-{n} {v} job-{n}",
    "LINSERT long:{k} BEFORE job-{n} {v}",
    "LREM long:{k} 1 job-{n}",
    "LTRIM long:{k} -3000 -1",
    "XADD log:{k} MAXLEN 250 1-* f {v} n {n}",
    "XDEL log:{k} 1-{n}",
    "XGROUP CREATE log:{k} g 0 MKSTREAM",
    "XREADGROUP GROUP g c{k} COUNT {n} NOACK STREAMS log:{k} >",
    "ARSET array:{k} {n}{n} {v}",
    "ARDEL array:{k} {n}{n}",
    "HSET doc:{n}{k} n {n} tag t{k} text 'w{n} w{k} {v}' vector 000{k}000{k}",
    "HINCRBY doc:{n}{k} n 1",
    "HDEL doc:{n}{k} tag",
    "RENAME doc:{n}{k} doc:{n}{k}",
    "COPY doc:{n}{k} doc:{n}{k} REPLACE",
    "UNLINK doc:{n}{k} json:{n}",
    "EXPIREAT doc:{n}{k} 40000000{k}0",
    r#"JSON.SET json:{n} $ '{"n":{n},"tag":"t{k}","text":"w{n} w{k} {v}","list":[1,2]}'"#,
    "JSON.NUMINCRBY json:{n} $.n {k}",
    "JSON.ARRAPPEND json:{n} $.list {n}",
    "JSON.DEL json:{n} $.tag",
    "BF.ADD bloom:{k} {n}{n}",
    "CF.ADDNX cuckoo:{k} {n}",
    "CF.DEL cuckoo:{k} {n}",
    "CMS.INITBYDIM cms:{k} 50 4",
    "CMS.INCRBY cms:{k} {n} 2",
    "TS.CREATE series:{n} RETENTION 5000 LABELS group g{k}",
    "TS.ADD series:{n} {n}{n} {n}.5 ON_DUPLICATE LAST LABELS group g{k}",
    "TS.CREATERULE series:{n} series:{n} AGGREGATION avg 100",
    "TS.ALTER series:{n} LABELS group g{k}",
    "TS.DEL series:{n} {n} {n}00",
    "RENAME series:{n} series:{n}",
    r#"VADD vectors:{k} VALUES 3 {n} {n} {k} e{n} SETATTR '{"n":{n}}'"#,
    "VREM vectors:{k} e{n}",
    "FT.SUGADD words:{k} w{n} {n}",
    "GRAPH.QUERY graph:{k} 'CREATE INDEX FOR (a:A) ON (a.n)'",
    "GRAPH.QUERY graph:{k} 'MERGE (a:A {id: {n}}) MERGE (b:A {id: {n}}) MERGE (a)-[:R]->(b) SET a.n = {k}'",
    "GRAPH.QUERY graph:{k} 'MATCH (a:A {id: {n}}) DETACH DELETE a'",
];

/// These depend on the clock, on chance or on when the data was last saved.
pub const UNREPEATABLE: &[&str] = &[
    "SET brief:{n}:{n}:{n} {v} PX {n}0",
    "HSETEX timed:{k} PX {n}0 FIELDS 1 {n}{n} {v}",
    "PEXPIRE doc:{n}{k} {n}0",
    "HPEXPIRE doc:{n}{k} {n}0 FIELDS 1 tag",
    "PEXPIRE series:{n} {n}0",
    "XTRIM log:{k} MAXLEN ~ 100",
    "XADD events:all MAXLEN 100 * f {v}",
    "SPOP t:{k}",
    "TOPK.RESERVE top:{k} 5",
    "TOPK.ADD top:{k} {n} {k}",
    "TDIGEST.CREATE digest:{k}",
    "TDIGEST.ADD digest:{k} {n} {n}.5",
];

/// With a million names of each kind, these are what fills the memory and the tier.
pub const WIDE: &[&str] = &[
    "SET w:{n}:{n}:{n} {v}{n}{v}{n}{v}{n}{v}{n}{v}{n}{v}",
    "HSET y:{n}:{n}:{n} {n} {v} {v} {v}",
    "GET w:{n}:{n}:{n}",
];

#[test]
fn every_write_of_the_soaks_can_succeed() {
    let (mut rig, rng) = (Rig::new(&[]), &mut StdRng::seed_from_u64(0));
    let templates = [REPEATABLE, UNREPEATABLE, WIDE, WRITES].concat();
    let mut failing = templates.clone();
    for _ in 0..100 {
        for template in templates.iter().filter(|it| !it.starts_with("SELECT")) {
            if !rig.ask(&fill(template, rng)).is_error() {
                failing.retain(|other| other != template);
            }
        }
    }
    assert_eq!(failing, ["SELECT {k}"]);
}
