//! Well-formed inputs for each fuzzer to start from.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use reddle::internals::{
    Disk, Network, Rig, SimulatedDisk, SimulatedServer, Wires, address_of, split_args,
};

use super::targets::{answer_site, start, start_site};
use crate::support::transcript::transcripts;
use crate::support::{Link, encode};

type Seeds = Vec<Vec<u8>>;

/// Each makes the key `k`, and together they cover the encodings.
const VALUES: &[&str] = &[
    "SET k 12345",
    "SET k aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa EX 100",
    "RPUSH k a 1",
    "RPUSH k a 1 -300 70000 5000000000 b c d e f",
    "HSET k a 1 b 2",
    "HSET k a 1 b 2; HEXPIRE k 100 FIELDS 1 a",
    "HSET k a 1 b 2 c 3 d 4 e 5",
    "HSET k a 1 b 2 c 3 d 4 e 5; HEXPIRE k 100 FIELDS 2 a c",
    "SADD k 1 2 70000",
    "SADD k a 1",
    "SADD k a b c d e",
    "ZADD k 1 a 2.5 b",
    "ZADD k 1 a 2.5 b inf c -1 d 1 e",
    "XADD k 1 a 1; XADD k 2 a 2; XADD k 3 b 1 c 2; XADD k 4 a 1; XDEL k 2; XGROUP CREATE k g 0; XREADGROUP GROUP g c COUNT 2 STREAMS k >",
    "XADD k IDMP p m * a 1; XCFGSET k IDMP-MAXSIZE 2; XADD k IDMPAUTO p * a 2",
    "XADD k 1 a 1; XADD k 2 a 2; XGROUP CREATE k g 0; XNACK k g FAIL IDS 2 2 1 FORCE",
    "ARINSERT k a 12 1.5 abcdefgh; ARSET k 70000 far",
    "FUNCTION LOAD \"#!lua name=l\\nredis.register_function('f', function() end)\"; PFADD k a b",
];

fn texts(texts: &[&str]) -> Seeds {
    texts.iter().map(|&text| text.into()).collect()
}

fn read(disk: &SimulatedDisk, path: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    disk.read(Path::new(path))
        .unwrap()
        .0
        .read_to_end(&mut bytes)
        .unwrap();
    bytes
}

fn for_each_value(take: impl Fn(&mut Rig, &SimulatedDisk) -> Vec<u8>) -> Seeds {
    let with = |requests: &&str| {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, "").unwrap();
        rig.start_journal();
        requests
            .split(';')
            .for_each(|line| assert!(!rig.ask(line).is_error(), "{line}"));
        take(&mut rig, &disk)
    };
    VALUES.iter().map(with).collect()
}

pub fn requests() -> Seeds {
    let forms = |line: &str| {
        [
            encode(&split_args(line.as_bytes()).unwrap()),
            format!("{line}\r\n").into(),
        ]
    };
    VALUES
        .iter()
        .flat_map(|requests| requests.split(';'))
        .flat_map(forms)
        .collect()
}

pub fn commands() -> Seeds {
    let pieces = |lines: Vec<&str>| {
        lines
            .chunks(24)
            .map(|lines| lines.join("\n").into())
            .collect::<Seeds>()
    };
    transcripts()
        .iter()
        .flat_map(|transcript| pieces(transcript.requests().collect()))
        .collect()
}

pub fn snapshot() -> Seeds {
    for_each_value(|rig, disk| {
        assert_eq!(rig.ask("SAVE"), "OK");
        read(disk, "/dump.rdb")
    })
}

pub fn restore() -> Seeds {
    for_each_value(|rig, _| {
        rig.ask("DUMP k")
            .bytes()
            .split_last_chunk::<10>()
            .unwrap()
            .0
            .into()
    })
}

pub fn log() -> Seeds {
    for_each_value(|rig, _| {
        [
            b"file a.1.incr.aof seq 1 type i\n\0#TS:1\r\n",
            &rig.take_journal()[..],
        ]
        .concat()
    })
}

pub fn config() -> Seeds {
    let line = |pair: &[crate::support::Value]| format!("{} {}\n", pair[0].text(), pair[1]).into();
    let others = texts(&[
        "user u on >p ~* +@all\r\nrename-command keys ''\rsave 1 2\nvm-enabled no",
        "p\0o\0r\0t\0 \x001\0",
    ]);
    Rig::new(&[])
        .ask("CONFIG GET *")
        .items()
        .chunks(2)
        .map(line)
        .chain(others)
        .collect()
}

pub fn acl() -> Seeds {
    texts(&[
        "on >secret <secret nopass ~a:* %R~b %W~c &news +@all -@dangerous +config|get +select|0",
        "off sanitize-payload allkeys resetkeys allchannels resetchannels nocommands (~a +get) \"(&b +set)\" clearselectors",
    ])
}

pub fn glob() -> Seeds {
    texts(&["a*[^b-d\\]]?\\*\0axxez*", "*a*a*a*b\0aaaaaaaaaaaa"])
}

pub fn hyperloglog() -> Seeds {
    let of = |count: usize| {
        let mut rig = Rig::new(&[]);
        rig.call(
            &["PFADD".into(), "k".into()]
                .into_iter()
                .chain((0..count).map(|nth| nth.to_string()))
                .collect::<Vec<_>>(),
        );
        rig.ask("GET k").bytes().into()
    };
    [0, 5, 100, 5000].map(of).into()
}

pub fn decoders() -> Seeds {
    let others: [&[u8]; 2] = [
        b"(%w+)%b()[^a-c]-%f[%s]%1\0\x93\x01\xa1a\x82\xc0\xc3\xcb\0\0\0\0\0\0\0\0\xdc\0\x01\xd1\xff\0",
        b">!4bHi3c0sdx\0\x01\0\x02\0\0\0\0\x02abc\0\0\0\0\0\0\0\0\0\0\0\0\0",
    ];
    [
        texts(&["\0{\"a\":[1,-2.5e3,null,true],\"b\":\"\\u00e9\\ud83d\\ude00\\n\"}"]),
        others.map(Vec::from).into(),
    ]
    .concat()
}

/// A member of a cluster of two: its file, and what its peer sends to it after a restart.
pub fn debugger() -> Vec<Vec<u8>> {
    [
        "step\nstep\nnext\nprint\nprint nested\nprint KEYS\ntrace\ncontinue\ncontinue\n",
        "break 5 9\nbreak\nc\nprint n\ntrace\nbreak -5\nbreak 0\nlist 3 2\nwhole\nabort\n",
        "maxlen 60\nredis HSET h a b\nredis HGETALL h\neval 1 + 1\neval redis.call('GET', KEYS[1])\nhelp\n",
    ]
    .map(Vec::from)
    .into()
}

/// What a site sends a new peer that has each kind of value: as effects, and as a snapshot.
pub fn site_link() -> Seeds {
    const MORE: [&str; 3] = [
        "INCR k; INCRBYFLOAT k 0.5; PUBLISH a b",
        "ZINCRBY k 1.5 a; DEL k; ZINCRBY k 2 a",
        r#"JSON.SET k $ '{"a":[1,{}]}'; JSON.ARRAPPEND k $.a 2; FT.CREATE i SCHEMA a TEXT"#,
    ];
    let mut seeds = Vec::new();
    for requests in VALUES.iter().chain(&MORE) {
        for flags in ["", "--site-backlog-size 0"] {
            let network = &mut Network::new(0);
            let mut asking = start_site(network, 0, &SimulatedDisk::default(), "");
            let hello = answer_site(&mut asking, network, 2, b"");
            let mut site = start_site(network, 1, &SimulatedDisk::default(), flags);
            for request in requests.split(';').chain(["PUBLISH a b"]) {
                site.ask(network, format!("{request}\r\n").as_bytes());
            }
            seeds.push(site.ask(network, &hello));
        }
    }
    seeds
}

pub fn cluster() -> Seeds {
    let [ours, theirs] = ["a", "b"].map(|digit| digit.repeat(40));
    let mut network = Network::new(0);
    let file = |marks: [&str; 2]| {
        let first = address_of(0);
        let second = address_of(1);
        format!(
            "{ours} {first}:6379@16379,a.test {}master - 0 0 1 connected 0-99 [5->-{theirs}]\n\
             {theirs} {second}:6379@16379 {}master - 0 0 2 connected 100-16383\nvars currentEpoch 2 lastVoteEpoch 0\n",
            marks[0], marks[1]
        )
    };
    let disk = SimulatedDisk::default();
    disk.create(Path::new("/nodes.conf"))
        .unwrap()
        .write(
            file(["", "myself,"])
                .replace(&format!(" [5->-{theirs}]"), "")
                .as_bytes(),
        )
        .unwrap();
    let flags = [
        "--dir",
        "/",
        "--cluster-enabled",
        "yes",
        "--cluster-announce-hostname",
        "b.test",
    ];
    let mut peer = SimulatedServer::start(&mut network, 1, &disk, &flags).unwrap();
    network.at(0).listen(16_379);
    for _ in 0..4 {
        peer.turn(&mut network, true);
        peer.ask(&mut network, b"PUBLISH news hello\r\n");
        network.advance(Duration::from_millis(100));
    }
    let wire = network.at(0).accept(16_379).unwrap();
    let mut packets = Vec::new();
    network.at(0).receive(wire, &mut packets).unwrap();
    assert!(packets.starts_with(b"RCmb"));
    [file(["myself,", ""]), String::new()]
        .map(|file| [file.as_bytes(), b"\0", &packets].concat())
        .into()
}

pub fn metrics() -> Seeds {
    texts(&[
        "GET /metrics?a=b HTTP/1.1\r\nHost: a\r\n\r\n",
        "HEAD /health HTTP/1.0\n\n",
    ])
}

#[cfg(feature = "json")]
const DOCUMENT: &str =
    r#"{"a": [1, -2.50, 1e21, [true, null]], "b": {"a": "\u00e9\ud83d\ude00\n"}, "b": {"c": ""}}"#;

#[cfg(feature = "json")]
pub fn json() -> Seeds {
    let big = format!("[{}]", [DOCUMENT; 40].join(","));
    texts(&[DOCUMENT, &big, "[0.1, 70000.0]", "-0"])
}

#[cfg(feature = "json")]
pub fn json_path() -> Seeds {
    let paths = [
        "$..*",
        "a[-1][0:9:2]",
        "$['a',\"b\"][0,1]",
        "$..[?(@.c =~ '^$' || !(@ >= 1.5) && $.b)]",
        "$.a[?(@ + 1) * 2 in [4, {}]]",
        "concat($.b.keys().first(), 'x')",
    ];
    paths
        .map(|path| format!("{path}\0{DOCUMENT}").into())
        .into()
}

#[cfg(feature = "search")]
pub fn expression() -> Seeds {
    let expressions = [
        "!exists(@n) || (@n ^ 2 % 3 - -1.5e3) / 0 >= +inf",
        "split(format('%s,%%,%s', upper(@s), NULL), ',', ' ')",
        "case(contains(@s, \"1\"), substr(@s, -2, 1), matched_terms(2))",
        "month(parsetime(timefmt(1e9, '%F %T'), '%Y-%m-%d %H'))",
        "geodistance(@s, 3, to_number('4'))",
    ];
    expressions.map(|it| format!("{it}\x003 4").into()).into()
}

#[cfg(feature = "search")]
pub fn query() -> Seeds {
    let pairs = [
        "(cat|run*) -@g:{z|x y} ~\"cats running\" @n:[(1 inf]=>{$weight:2}\0Cats were running",
        "@t:(%cat% *ing w'c?t*' $p)=>{$slop:1;$inorder:true} @l:[1 2 5 km] @n>=2\0cats",
        "(ismissing(@g)|@g:{$p}|@v:[VECTOR_RANGE 9 $v])=>[KNN 2 @v $v EF_RUNTIME 3 AS d]\0x\\,",
    ];
    pairs.map(Vec::from).into()
}

#[cfg(feature = "search")]
pub fn shape() -> Seeds {
    let pairs = [
        "POINT(1 2)\0POLYGON((0 0,0 9,9 9,9 0,0 0),(3 3,6 3,6 6,3 3))",
        "POLYGON((170 0,170 9,-170 9))\0POLYGON((0 80,90 80,180 80,-90 80))",
    ];
    pairs.map(Vec::from).into()
}

#[cfg(feature = "json")]
pub fn json_payload() -> Seeds {
    let payloads: [&[u8]; 3] = [
        b"\0\x02\x20\x02\x01\x02\x40\x80\x05\x01a\x02\x08\x02\x07",
        b"\x02\x05\x03[1]\x02\0",
        b"\x04\x05\x0d\xa1\x61a\x83\x21\xf9\x3e\0\xd8\x54\x42\x66\x2e",
    ];
    payloads.map(Vec::from).into()
}

/// A rig whose key `k` holds each kind of sketch in turn, in the order of `SKETCH_TYPE_IDS`.
#[cfg(feature = "bloom")]
fn sketches() -> [Rig; 5] {
    let scripts = [
        "BF.RESERVE k 0.1 2; BF.MADD k a b c",
        "CF.INSERT k CAPACITY 4 ITEMS a b c d e",
        "CMS.INITBYDIM k 3 2; CMS.INCRBY k a 7",
        "TOPK.RESERVE k 3 2 2 0.9; TOPK.ADD k a b a",
        "TDIGEST.CREATE k COMPRESSION 5; TDIGEST.ADD k 1 2 2 3.5 4 5 6 9",
    ];
    scripts.map(|script| {
        let mut rig = Rig::new(&["--rdbcompression", "no"]);
        assert!(script.split("; ").all(|line| !rig.ask(line).is_error()));
        rig
    })
}

#[cfg(feature = "bloom")]
pub fn sketch_payload() -> Seeds {
    let seed = |(kind, mut rig): (u8, Rig)| {
        let payload = rig.ask("DUMP k");
        let (head, rest) = payload.bytes().split_first_chunk::<10>().unwrap();
        let [_, _, id @ ..] = *head;
        let version = u64::from_be_bytes(id) ^ super::targets::SKETCH_TYPE_IDS[usize::from(kind)];
        let (fields, _footer) = rest.split_last_chunk::<11>().unwrap();
        [&[kind, version.try_into().unwrap()], fields].concat()
    };
    (0..).zip(sketches()).map(seed).collect()
}

#[cfg(feature = "bloom")]
pub fn sketch_chunks() -> Seeds {
    let seed = |(family, mut rig): (&str, Rig)| {
        let [header, first] = [0, 1].map(|at| rig.ask(&format!("{family}.SCANDUMP k {at}")));
        let header = header.items()[1].bytes();
        let (cursor, chunk) = (first.items()[0].integer(), first.items()[1].bytes());
        [&[header.len() as u8], header, &[cursor as u8], chunk].concat()
    };
    ["BF", "CF"].into_iter().zip(sketches()).map(seed).collect()
}

#[cfg(feature = "timeseries")]
pub fn series_payload() -> Seeds {
    let seed = |(aggregator, encoding)| {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, "--rdbcompression no").unwrap();
        rig.ask(&format!("TS.CREATE k CHUNK_SIZE 48 {encoding} LABELS t 1"));
        rig.ask("TS.CREATE d");
        rig.ask(&format!("TS.CREATERULE k d AGGREGATION {aggregator} 10"));
        rig.ask("TS.MADD k 1 1 k 2 2.5 k 14 nan k 3000 1e300 k 3001 1e300");
        // DUMP would leave the rule out, so the value is cut from a snapshot that has only this key.
        rig.ask("DEL d");
        assert_eq!(rig.ask("SAVE"), "OK");
        let snapshot = read(&disk, "/dump.rdb");
        let id_end = snapshot.windows(3).position(|it| it == b"\x36\x0f\x10");
        snapshot[id_end.unwrap() + 3..snapshot.len() - 10].to_vec()
    };
    let encodings = ["COMPRESSED", "UNCOMPRESSED"].into_iter().cycle();
    let aggregators = ["sum", "first", "avg", "range", "std.p", "twa"].into_iter();
    aggregators.zip(encodings).map(seed).collect()
}

#[cfg(feature = "timeseries")]
pub fn series_chunk() -> Seeds {
    vec![b"\x04\x95\x19\x90\x78\x01".into()]
}

#[cfg(feature = "vectorset")]
pub fn vector_filter() -> Seeds {
    const ATTRIBUTES: &str =
        r#"{"o":{"s":"}"},"n":-1.5e1,"s":"a\n\"","a":[1,["x"],null],"t":true}"#;
    let filters = [
        "(.n - 2) ** 2 % 7 >= -1e-2 && !.t",
        r#"'a' in .s or "x" in .a and .n in [1, "b\"",]"#,
        "not (.o != null)",
    ];
    filters
        .map(|filter| format!("{filter}\0{ATTRIBUTES}").into())
        .into()
}

#[cfg(feature = "vectorset")]
pub fn vector_payload() -> Seeds {
    let seed = |(reduce, quantization)| {
        let mut rig = start(&SimulatedDisk::default(), "--rdbcompression no").unwrap();
        for (n, name) in ('a'..='j').enumerate() {
            rig.ask(&format!(
                "VADD k {reduce} VALUES 3 {n} -2 1 {name} {quantization} M 4"
            ));
        }
        rig.ask(r#"VSETATTR k a '{"n":1}'"#);
        let payload = rig.ask("DUMP k").bytes().to_vec();
        assert!(payload.starts_with(b"\x07\x81\xbd\xe7\x2d\xa2\xbb\x1e\xb4\0"));
        payload[10..payload.len() - 11].to_vec()
    };
    [("", "Q8"), ("", "BIN"), ("REDUCE 2", "NOQUANT")]
        .map(seed)
        .into()
}

#[cfg(feature = "graph")]
pub fn cypher() -> Seeds {
    let transcript = include_str!("../../src/modules/graph/transcript.txt");
    let queries = transcript.lines().filter(|line| line.contains("QUERY "));
    queries
        .filter_map(|line| Some(line.split('"').nth(1)?.into()))
        .collect()
}

#[cfg(feature = "graph")]
pub fn graph_effects() -> Seeds {
    let seeds: [&[u8]; 4] = [
        b"\0\0\x01Z\x01\0\x02\x01\x02\x04\0\x02\x03\x02\x01\x01\x04\x01\0\0\x02\0",
        b"\x03\0\0\x07\0\x01\0\x01\x02\x05a\x05\0\x01\x01\0\x02\0\0",
        b"\x06\0\x01\x01\x08english\0\0\x01\x02k\0\x1f\0\0\0\0\0\0\xf0\x3f\0\x03no\0\x02\x10\x10\x10\0",
        b"\x07\0\0\x01\0\x01\0",
    ];
    seeds.map(Vec::from).into()
}

#[cfg(feature = "graph")]
pub fn graph_bulk() -> Seeds {
    let seeds: [&[u8]; 2] = [
        b"2nA:Z\0\x01\0\0\0k\0\x03a\0\x05\x01\0\0\0\0\0\0\0\x01\x01",
        b"1eR\0\x01\0\0\0k\0\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x04\x07\0\0\0\0\0\0\0",
    ];
    seeds.map(Vec::from).into()
}

#[cfg(feature = "graph")]
pub fn graph_payload() -> Seeds {
    const QUERIES: [&str; 5] = [
        "CREATE (x), (a:A {s: 'a', l: [1.5, true], v: vecf32([1]), d: date('2020'), p: point({latitude: 1, longitude: 2})})\
         -[:R {k: 1}]->(b), (a)-[:R]->(b), (b)-[:R]->(a) DELETE x",
        "CREATE INDEX FOR (n:A) ON (n.s)",
        "CREATE FULLTEXT INDEX FOR (n:A) ON (n.s)",
        "CREATE VECTOR INDEX FOR (n:A) ON (n.v) OPTIONS {dimension: 1, similarityFunction: 'cosine'}",
        "CREATE INDEX FOR ()-[e:R]-() ON (e.k)",
    ];
    let mut rig = start(&SimulatedDisk::default(), "--rdbcompression no").unwrap();
    let seed = |query| {
        assert!(!rig.call(&["GRAPH.QUERY", "g", query]).is_error());
        let payload = rig.ask("DUMP g").bytes().to_vec();
        // The string's length takes two bytes or five.
        let start = if payload[11] == 0x80 { 16 } else { 13 };
        payload[start..payload.len() - 11].to_vec()
    };
    QUERIES.map(seed).into()
}
