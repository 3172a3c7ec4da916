//! Writes of every kind, which any version of Redis since 7.0 can take. A seed decides them.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

/// `{k}` is one of a few keys, `{n}` a small number and `{v}` a value of any length.
pub const WRITES: &[&str] = &[
    "SET s:{k} {v}",
    "SET s:{k} {v} PX {n}0",
    "SET s:{k} {v} EX 100{n}",
    "APPEND s:{k} {v}",
    "INCRBYFLOAT n:{k} 0.{n}",
    "INCR i:{k}",
    "PEXPIRE i:{k} {n}",
    "GETEX s:{k} PERSIST",
    "DEL s:{k} l:{k}",
    "RENAME s:{k} s:{k}",
    "MOVE s:{k} {k}",
    "RPUSH l:{k} {v} {n}",
    "LMOVE l:{k} l:{k} LEFT RIGHT",
    "HSET h:{k} {n} {v}",
    "HINCRBY c:{k} {k} {n}",
    "SADD t:{k} {n} {v}",
    "SUNIONSTORE t:{k} t:{k} t:{k}",
    "ZINCRBY z:{k} {n}.5 {n}",
    "ZPOPMIN z:{k}",
    "XADD x:{k} MAXLEN 20 * f {v}",
    "PFADD p:{k} {v}",
    "SETBIT b:{k} {n} 1",
    "PUBLISH channel {v}",
    "SELECT {k}",
    "EVAL \"redis.call('incr', KEYS[1]) return redis.call('sadd', KEYS[2], ARGV[1])\" 2 e:{k} t:{k} {n}",
];

/// An inline request, chosen from the usual ones and `more`.
pub fn random_write(rng: &mut StdRng, more: &[&str]) -> String {
    let templates = [WRITES, more].concat();
    fill(templates.choose(rng).expect("a template"), rng)
}

/// Makes an inline request of a template. Other braces than those of its three blanks stay.
pub fn fill(template: &str, rng: &mut StdRng) -> String {
    let mut parts = template.split('{');
    let mut request = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        request += &match part.split_at_checked(2) {
            Some(("k}", rest)) => format!("{}{rest}", rng.random_range(0..3)),
            Some(("n}", rest)) => format!("{}{rest}", rng.random_range(1..100)),
            Some(("v}", rest)) => {
                let digit = rng.random_range(0..10).to_string();
                digit.repeat(rng.random_range(1..80)) + rest
            }
            _ => format!("{{{part}"),
        };
    }
    request + "\r\n"
}
