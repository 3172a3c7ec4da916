//! Checks that walk the built-in modules, so that a module is covered by being built.

use reddle::internals::Rig;

use crate::support::process::eventually;
use crate::support::transcript::transcripts;
use crate::support::{Link, Process, Value, encode};

const CORE_TYPES: [&str; 7] = ["string", "list", "hash", "set", "zset", "stream", "array"];
const DEBUG: &[&str] = &["--enable-debug-command", "yes"];

fn texts(list: &Value) -> Vec<String> {
    list.items().iter().map(Value::text).collect()
}

/// The figures of search are of its indexes, which outlast their keys.
fn counts_of_keys(info: &Value) -> Vec<String> {
    let text = info.text();
    // The first line starts in another way in RESP3.
    let lines = text
        .lines()
        .skip(1)
        .filter(|line| !line.starts_with("search_"));
    lines.map(String::from).collect()
}

#[test]
fn a_module_and_its_commands_are_listed() {
    let table = Rig::new(&[]);
    let mut rig = Rig::new(&[]);
    let listed = rig.ask("MODULE LIST").to_string();
    assert!(rig.ask("HELLO").to_string().contains(&listed));
    for row in table.registry().rows() {
        let Some((module, family)) = row.module else {
            continue;
        };
        let name = module.name;
        assert!(listed.contains(&format!(r#""name", "{name}", "ver", {}"#, module.version)));
        assert!(
            rig.ask("INFO")
                .text()
                .contains(&format!("module:name={name},"))
        );
        assert!(texts(&rig.ask("ACL CAT")).contains(&family.name.into()));
        for request in [
            format!("COMMAND LIST FILTERBY MODULE {name}"),
            format!("COMMAND LIST FILTERBY ACLCAT {}", family.name),
            format!("ACL CAT {}", family.name),
        ] {
            assert!(
                texts(&rig.ask(&request)).contains(&row.full_name()),
                "{request}"
            );
        }
    }
}

#[test]
fn a_modules_value_is_a_value_like_any_other() {
    for transcript in transcripts().iter().filter(|it| it.module().is_some()) {
        let mut rig = Rig::new(DEBUG);
        let when_empty = rig.ask("INFO modules");
        transcript.differences(&mut rig);
        assert_ne!(rig.ask("INFO modules"), when_empty);
        let mut keys = texts(&rig.ask("KEYS *"));
        keys.retain(|key| !CORE_TYPES.contains(&&*rig.call(&["TYPE", key]).text()));
        assert!(!keys.is_empty());
        for key in keys {
            let payload = rig.call(&["DUMP", &key]);
            // A payload may hold its key's name, so the copies get that name in another database.
            assert_eq!(rig.call(&["COPY", &key, &key, "DB", "1"]), "1");
            rig.ask("SELECT 1");
            assert_eq!(rig.call(&["DUMP", &key]), payload);
            let restore = [
                b"RESTORE",
                key.as_bytes(),
                b"0",
                payload.bytes(),
                b"REPLACE",
            ];
            assert_eq!(rig.call(&restore), "OK");
            assert_eq!(rig.call(&["DUMP", &key]), payload);
            rig.call(&["DEL", &key]);
            rig.ask("SELECT 0");
            let usage = rig.call(&["MEMORY", "USAGE", &key]).integer();
            assert!(usage as usize > payload.bytes().len() / 2, "{key}");
        }
        let counted = counts_of_keys(&rig.ask("INFO modules"));
        assert_eq!(rig.ask("DEBUG RELOAD"), "OK");
        assert_eq!(counts_of_keys(&rig.ask("INFO modules")), counted);
        for key in texts(&rig.ask("KEYS *")) {
            rig.call(&["DEL", &key]);
        }
        assert_eq!(
            counts_of_keys(&rig.ask("INFO modules")),
            counts_of_keys(&when_empty)
        );
    }
}

/// These are the lines of the images of Redis, Redis Stack, FalkorDB and Valkey.
#[test]
fn the_stock_modules_lines_do_not_stop_the_start() {
    let libraries = [
        "/usr/local/lib/redis/modules//redisbloom.so",
        "/opt/redis-stack/lib/rejson.so",
        "/opt/redis-stack/lib/redisearch.so MAXSEARCHRESULTS 10000",
        "/opt/redis-stack/lib/redistimeseries.so",
        "/opt/redis-stack/lib/rediscompat.so",
        "/opt/redis-stack/lib/redisgears.so v8-plugin-path /opt/redis-stack/lib/plugin.so",
        "/opt/redis-stack/lib/redisgraph.so",
        "/FalkorDB/bin/src/falkordb.so THREAD_COUNT 4",
        "/usr/lib/valkey/libjson.so",
        "/usr/lib/valkey/libvalkey_bloom.so",
        "/usr/lib/valkey/libsearch.so",
    ];
    let flags = libraries
        .iter()
        .flat_map(|line| ["--loadmodule"].into_iter().chain(line.split(' ')));
    let server = Process::reddle(&flags.collect::<Vec<_>>());
    assert_eq!(server.connect().ask("PING"), "PONG");
    assert!(
        server
            .log()
            .contains("the module 'RedisCompat' is not built into this reddle")
    );
}

#[test]
fn defragmentation_moves_a_modules_values_and_changes_none() {
    const KEYS: usize = 6000;
    for transcript in transcripts().iter().filter(|it| it.module().is_some()) {
        let mut rig = Rig::new(DEBUG);
        transcript.differences(&mut rig);
        let server = Process::reddle(&[DEBUG, &["--active-defrag-ignore-bytes", "1kb"]].concat());
        let mut client = server.connect();
        let mut payloads: Vec<_> = texts(&rig.ask("KEYS *"))
            .iter()
            .map(|key| rig.call(&["DUMP", key]).bytes().to_vec())
            .collect();
        payloads.retain(|payload| payload.len() < 2000);
        let copies = KEYS / payloads.len();
        let mut doomed = vec!["DEL".to_owned()];
        for (index, payload) in payloads.iter().enumerate() {
            let mut requests = Vec::new();
            for copy in 0..copies {
                let key = format!("{index}:{copy}");
                requests.extend(encode(&[b"RESTORE", key.as_bytes(), b"0", payload]));
                doomed.extend((copy % 3 > 0).then_some(key));
            }
            assert!(!client.exchange(&requests, copies)[0].is_error());
        }
        client.call(&doomed);
        let digest = client.ask("DEBUG DIGEST");
        client.ask("CONFIG SET active-defrag-cycle-min 50 active-defrag-threshold-lower 0");
        client.ask("CONFIG SET activedefrag yes");
        // A key's own entry is one allocation, so the hits beyond those are of the values.
        eventually("values have moved", || {
            let info = client.info();
            let figure = |name: &str| info[name].parse::<usize>().unwrap();
            figure("active_defrag_hits") > figure("active_defrag_key_hits") + KEYS / 10
        });
        assert_eq!(client.ask("DEBUG DIGEST"), digest);
    }
}
