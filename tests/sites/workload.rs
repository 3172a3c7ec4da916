//! Random writes that conflict, and writes whose outcome is known whatever the faults.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use crate::support::{Link, Value};

/// Requests for one type. `K` is one of two keys, `M` a name, `N` a small number, `F` a fraction, and `T` a
/// deadline that no test reaches.
pub struct Kind {
    pub name: &'static str,
    requests: &'static str,
}

pub const KINDS: &[Kind] = &[
    Kind {
        name: "string",
        requests: "SET K M; SET K N; SET K M EXAT T; SET K M KEEPTTL; APPEND K M; GETDEL K; MSET K M K M; \
                   SETRANGE K N M; GETEX K PERSIST",
    },
    Kind {
        name: "counter",
        requests: "INCR K; INCRBY K N; DECRBY K N; INCR K; INCRBYFLOAT K F; SET K N",
    },
    Kind {
        name: "hash",
        requests: "HSET K M N; HSET K M M M N; HDEL K M; HINCRBY K M N; HINCRBYFLOAT K M F; HSETNX K M N; \
                   HEXPIREAT K T FIELDS 1 M; HPERSIST K FIELDS 1 M; HGETDEL K FIELDS 1 M",
    },
    Kind {
        name: "set",
        requests: "SADD K M; SADD K M M; SREM K M; SMOVE K K M; SUNIONSTORE K K K; SREM K M M",
    },
    Kind {
        name: "sorted set",
        requests: "ZADD K N M; ZADD K GT N M F M; ZINCRBY K F M; ZINCRBY K N M; ZREM K M; ZPOPMIN K; \
                   ZREMRANGEBYSCORE K N 5; ZMPOP 2 K K MAX",
    },
    Kind {
        name: "list",
        requests: "LPUSH K M M; RPUSH K M M M; LPOP K; RPOP K 2; LINSERT K BEFORE M M; LSET K N M; LREM K -1 M; \
                   LTRIM K 1 6; LMOVE K K LEFT RIGHT; LMOVEM K K RIGHT LEFT COUNT 2 BULK",
    },
    Kind {
        name: "stream",
        requests: "XADD K * M N; XADD K * M N; XADD K MAXLEN 5 * M N; XADD K N M N; XGROUP CREATE K g 0 MKSTREAM; \
                   XGROUP CREATE K h $; XREADGROUP GROUP g M COUNT 2 STREAMS K >; XGROUP DESTROY K h; \
                   XREADGROUP GROUP h M NOACK STREAMS K >; XAUTOCLAIM K g M 0 0 COUNT 1; XACK K g N N; XDEL K N; \
                   XGROUP DELCONSUMER K g M; XTRIM K MAXLEN 3 DELREF; XGROUP SETID K h 0",
    },
    Kind {
        name: "HyperLogLog",
        requests: "PFADD K M; PFADD K N M; PFMERGE K K; PFCOUNT K",
    },
    #[cfg(feature = "json")]
    Kind {
        name: "JSON",
        requests: r#"JSON.SET K $ '{"a":[1,2],"b":{"c":3}}'; JSON.SET K $ '{"b":[],"a":[]}' NX; JSON.SET K $.M N;
                     JSON.SET K $.M '[{}]'; JSON.SET K $.b.M F; JSON.ARRAPPEND K $.* N; JSON.ARRINSERT K $.a 0 N;
                     JSON.ARRPOP K $.a; JSON.DEL K $..M; JSON.NUMINCRBY K $..* N; JSON.CLEAR K $.M"#,
    },
];

const FOR_ANY_TYPE: &str = "DEL K; EXPIREAT K T; PERSIST K; RENAME K K; COPY K K REPLACE";

pub fn random_write(kind: &Kind, rng: &mut StdRng) -> String {
    let requests = if rng.random_ratio(1, 7) {
        FOR_ANY_TYPE
    } else {
        kind.requests
    };
    let request = requests.split(';').choose(rng).expect("there are requests");
    let mut fill = |word: &str| match word {
        "K" => format!("'{}{}'", kind.name, rng.random_range(0..2)),
        "N" => rng.random_range(1..6).to_string(),
        "F" => rng.random_range(-9.0..9.0_f64).to_string(),
        "T" => rng
            .random_range(4_000_000_000..4_000_000_009_u64)
            .to_string(),
        _ if word == "M" || word.ends_with(".M") => {
            word.replace('M', ["a", "b", "c"].choose(rng).unwrap())
        }
        _ => word.into(),
    };
    let words: Vec<_> = request.split_whitespace().map(&mut fill).collect();
    words.join(" ")
}

/// What the sites must hold in the end, given the writes that they have acknowledged.
#[derive(Default)]
pub struct Model {
    writes: u64,
    totals: BTreeMap<String, i64>,
    /// Each of these was written once, as a key, a member, an item and an entry, and not deleted since.
    tokens: BTreeSet<String>,
}

impl Model {
    /// How many tokens there may be, which bounds the data of a long run.
    const MAX_TOKENS: usize = 200;

    pub fn write(&mut self, link: &mut impl Link, rng: &mut StdRng) {
        self.writes += 1;
        let kind = KINDS.choose(rng).expect("there are kinds");
        match rng.random_range(0..20) {
            0..3 => {
                let (name, amount) = (
                    format!("total{}", rng.random_range(0..2)),
                    rng.random_range(-9..99),
                );
                let request =
                    format!("INCRBY {name} {amount}\r\nHINCRBY totals {name} {amount}\r\n");
                assert!(
                    !link
                        .exchange(request.as_bytes(), 2)
                        .iter()
                        .any(Value::is_error)
                );
                *self.totals.entry(name).or_default() += amount;
            }
            3..5 if self.tokens.len() < Self::MAX_TOKENS => self.add_token(link),
            3..7 => self.remove_token(link, rng),
            7 => _ = link.ask(&random_write(kind, rng).replace(kind.name, "mixed")),
            8 => {
                _ = link.ask(&format!(
                    "PEXPIRE '{}0' {}",
                    kind.name,
                    rng.random_range(1..900)
                ))
            }
            9 => {
                _ = link.ask(&format!(
                    "HPEXPIRE hash1 {} FIELDS 1 a",
                    rng.random_range(1..900)
                ))
            }
            _ => _ = link.ask(&random_write(kind, rng)),
        }
    }

    fn add_token(&mut self, link: &mut impl Link) {
        let token = format!("token{}", self.writes);
        let script = "local id = redis.call('XADD', 'entries', '*', 'token', ARGV[1]) \
                      redis.call('SET', ARGV[1], id) redis.call('SADD', 'members', ARGV[1]) \
                      return redis.call('RPUSH', 'items', ARGV[1])";
        assert!(link.ask(&format!("EVAL \"{script}\" 0 {token}")).integer() > 0);
        self.tokens.insert(token);
    }

    /// A site that has a token's key must have the rest of it too, since one script wrote it all.
    fn remove_token(&mut self, link: &mut impl Link, rng: &mut StdRng) {
        let Some(token) = self.tokens.iter().choose(rng).cloned() else {
            return;
        };
        let script = "local id = redis.call('GETDEL', ARGV[1]) \
                      return id and redis.call('XDEL', 'entries', id) + redis.call('SREM', 'members', ARGV[1]) \
                      + redis.call('LREM', 'items', 0, ARGV[1])";
        let removed = link.ask(&format!("EVAL \"{script}\" 0 {token}"));
        if removed != "nil" {
            assert_eq!(removed, "3", "{token}");
            self.tokens.remove(&token);
        }
    }

    /// The keys that may need a record for good: counters, lists, documents and streams with late entries.
    pub fn most_lasting_keys(&self) -> usize {
        let of_the_model = self.totals.len() + ["totals", "items"].len();
        of_the_model
            + 2 * [
                "counter",
                "hash",
                "sorted set",
                "list",
                "stream",
                "JSON",
                "mixed",
            ]
            .len()
    }

    #[track_caller]
    pub fn check(&self, link: &mut impl Link) {
        for (name, total) in &self.totals {
            for request in [format!("GET {name}"), format!("HGET totals {name}")] {
                assert_eq!(link.ask(&request).text(), total.to_string(), "{request}");
            }
        }
        let token_of = |item: &Value| match item {
            Value::Items(_, entry) => entry[1].items()[1].text(),
            _ => item.text(),
        };
        for request in [
            "KEYS token*",
            "SMEMBERS members",
            "LRANGE items 0 -1",
            "XRANGE entries - +",
        ] {
            let mut found: Vec<_> = link.ask(request).items().iter().map(token_of).collect();
            found.sort();
            assert_eq!(found, Vec::from_iter(self.tokens.clone()), "{request}");
        }
    }
}
