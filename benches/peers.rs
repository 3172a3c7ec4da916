//! reddle beside Redis and Valkey, on the same work in one run: `cargo bench --bench peers [ROW ...]`.
//!
//! It needs Linux and two idle cores. The servers share one core and `redis-benchmark` has the other.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::time::Duration;

use support::measure::{
    TURNS, chosen, load, nanos_per_turn, print_heading, print_row, resident_bytes, start_all,
};
use support::process::eventually;
use support::{Link, Process, encode};

const MILLION: usize = 1_000_000;
const SET: &str = "SET {key} {value}";
const CLUSTER: &str = "--cluster-enabled yes --cluster-port {free}";
const LIMITER: &str = "local n=redis.call('INCR',KEYS[1]) if n==1 then redis.call('PEXPIRE',KEYS[1],ARGV[1]) end return n";
const CALL_LIMITER: &str = "EVALSHA f41a5c7873f0aec41d73ed06551261bdd296c7c3 1 {key} 600000";

struct Speed {
    name: &'static str,
    command: &'static str,
    /// Run beforehand, twice for each key.
    fill: Option<&'static str>,
    keys: usize,
    pipeline: usize,
    requests: usize,
    flags: &'static str,
}

const fn speed(name: &'static str, command: &'static str, fill: Option<&'static str>) -> Speed {
    Speed {
        name,
        command,
        fill,
        keys: MILLION,
        pipeline: 16,
        requests: 1_600_000,
        flags: "",
    }
}

const SPEED: &[Speed] = &[
    Speed {
        pipeline: 1,
        requests: 200_000,
        ..speed("get-p1", "GET {key}", Some(SET))
    },
    Speed {
        pipeline: 1,
        requests: 200_000,
        ..speed("set-p1", SET, Some(SET))
    },
    speed("get", "GET {key}", Some(SET)),
    speed("set", SET, None),
    Speed {
        pipeline: 64,
        requests: 3_200_000,
        ..speed("get-p64", "GET {key}", Some(SET))
    },
    Speed {
        pipeline: 64,
        requests: 3_200_000,
        ..speed("set-p64", SET, None)
    },
    speed("set-ex", "SET {key} {value} EX 1000", None),
    Speed {
        keys: 10_000,
        pipeline: 4,
        requests: 100_000,
        ..speed("get-16k", "GET {key}", Some("SET {key} {16k}"))
    },
    Speed {
        requests: 320_000,
        ..speed(
            "mget-10",
            "MGET {key} {key} {key} {key} {key} {key} {key} {key} {key} {key}",
            Some(SET),
        )
    },
    Speed {
        flags: "--appendonly yes --auto-aof-rewrite-percentage 0",
        ..speed("set-aof", SET, None)
    },
    speed("incr", "INCR {key}", None),
    speed("lpush", "LPUSH l {value}", None),
    speed("rpop", "RPOP l", Some("LPUSH l {value}")),
    Speed {
        keys: 1000,
        pipeline: 4,
        requests: 100_000,
        ..speed("lrange-100", "LRANGE l 0 99", Some("LPUSH l {value}"))
    },
    speed("sadd", "SADD s {key}", None),
    speed("hset", "HSET h {key} {value}", None),
    Speed {
        keys: 200_000,
        requests: 640_000,
        ..speed(
            "hgetall",
            "HGETALL {key}",
            Some("HSET {key} a 1 b {value} c 3 d {value}"),
        )
    },
    Speed {
        keys: 500_000,
        requests: 640_000,
        ..speed("zadd", "ZADD z __rand_int__ {key}", None)
    },
    Speed {
        keys: 300_000,
        requests: 640_000,
        ..speed("zrank", "ZRANK z {key}", Some("ZADD z __rand_int__ {key}"))
    },
    Speed {
        requests: 960_000,
        ..speed("xadd", "XADD x * f {value}", None)
    },
    Speed {
        requests: 480_000,
        ..speed("evalsha", CALL_LIMITER, None)
    },
    Speed {
        flags: CLUSTER,
        ..speed("cluster-get", "GET {key}", Some(SET))
    },
    Speed {
        flags: CLUSTER,
        ..speed("cluster-set", SET, None)
    },
    Speed {
        flags: CLUSTER,
        pipeline: 64,
        requests: 3_200_000,
        ..speed("cluster-get-p64", "GET {key}", Some(SET))
    },
    Speed {
        flags: CLUSTER,
        pipeline: 64,
        requests: 3_200_000,
        ..speed("cluster-set-p64", SET, None)
    },
];

/// Names are 12 to 27 bytes and values 8 to 38, so that no allocator is lucky with its size classes.
const MEMORY: &[(&str, &str)] = &[
    ("string", "SET {name} {value}"),
    ("string-ttl", "SET {name} {value} EX {seconds}"),
    ("counter", "INCRBY {name} {number}"),
    (
        "small-hash",
        "HSET {name} name {value} visits {number} plan free",
    ),
    (
        "session",
        "HSET {name} user_id {number} email {value} created_at {number} last_seen_at {number} \
         role member locale en-GB page_views {score}",
    ),
    ("big-hash", "HSET h {name} {value}"),
    ("big-set", "SADD s {name}"),
    ("big-zset", "ZADD z {score} {name}"),
    ("big-list", "RPUSH l {name}"),
    ("stream", "XADD x * user {name} n {number}"),
];

fn own_all_slots(server: &Process) {
    let mut client = server.connect();
    assert_eq!(client.ask("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    eventually("the cluster is up", || {
        client
            .ask("CLUSTER INFO")
            .text()
            .contains("cluster_state:ok")
    });
}

fn nanos_per_request(row: &Speed) -> [f64; 3] {
    let servers = start_all(row.flags);
    for server in &servers {
        assert!(
            !server
                .connect()
                .call(&["SCRIPT", "LOAD", LIMITER])
                .is_error()
        );
        if row.flags == CLUSTER {
            own_all_slots(server);
        }
    }
    if let Some(fill) = row.fill {
        servers
            .iter()
            .for_each(|server| load(server, fill, 2 * row.keys, 100, row.keys));
    }
    let requests = row.requests / TURNS;
    nanos_per_turn(servers.each_ref(), |nth| {
        load(&servers[nth], row.command, requests, row.pipeline, row.keys)
    })
    .map(|nanos| nanos / requests as f64)
}

/// The mean over three sizes, so that no table is caught only at its best or its worst fill.
fn bytes_per_item(template: &str) -> [f64; 3] {
    const SIZES: [usize; 3] = [625_000, 800_000, MILLION];
    let request = |n: usize| {
        let line = template
            .replace(
                "{name}",
                &format!("key:{:0width$}", n * 7919 % 10_000_000, width = 8 + n % 16),
            )
            .replace("{value}", &"v".repeat(8 + n % 31))
            .replace("{seconds}", &(1000 + n % 5000).to_string())
            .replace("{score}", &(n * 7919 % 100_003).to_string())
            .replace("{number}", &(100_000 + n).to_string());
        encode(&line.split(' ').collect::<Vec<_>>())
    };
    start_all("").map(|server| {
        let mut client = server.connect();
        let empty = resident_bytes(&server);
        let mut done = 0;
        let each = SIZES.map(|size| {
            for start in (std::mem::replace(&mut done, size)..size).step_by(1000) {
                let replies = client.exchange(
                    &(start..start + 1000).flat_map(request).collect::<Vec<_>>(),
                    1000,
                );
                assert!(!replies.iter().any(support::Value::is_error));
            }
            client.wait(Duration::from_millis(500));
            (resident_bytes(&server) - empty) / size as f64
        });
        each.iter().sum::<f64>() / SIZES.len() as f64
    })
}

fn main() {
    print_heading("CPU ns per request");
    for row in SPEED.iter().filter(|row| chosen(row.name)) {
        print_row(row.name, nanos_per_request(row));
    }
    print_heading("Bytes per item");
    for (name, template) in MEMORY.iter().filter(|(name, _)| chosen(name)) {
        print_row(name, bytes_per_item(template));
    }
}
