//! How the cost of a command grows with its collection: `cargo bench --bench scaling`.
//!
//! A cost of O(1) or O(log n) shows as a ratio well under ten between the two sizes. It is above
//! one mostly because the larger collection does not fit in the processor's caches.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::time::Instant;

use reddle::internals::Rig;
use support::{Link, encode};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// A command to build a collection with, commands to run once, and then commands to time in order.
/// Those run once for each member, with `{n}` counting up from 1 and `{r}` the same numbers shuffled.
const CASES: &[(&str, &[&str], &[&str])] = &[
    (
        "RPUSH k m{n}",
        &[],
        &[
            "LINDEX k -1",
            "LRANGE k 0 4",
            "LMOVE k k LEFT RIGHT",
            "LPOP k",
        ],
    ),
    (
        "HSET k f{n} v",
        &[],
        &[
            "HGET k f{r}",
            "HRANDFIELD k 2",
            "HSCAN k {r}",
            "HEXPIRE k {r} FIELDS 1 f{n}",
            "HDEL k f{r}",
        ],
    ),
    (
        "SADD k m{n}",
        &["SADD small m1"],
        &[
            "SISMEMBER k m{r}",
            "SRANDMEMBER k 2",
            "SINTER k small",
            "SDIFF small k",
            "SPOP k",
        ],
    ),
    ("SADD k m{n}", &[], &["SPOP k 1"]),
    (
        "ZADD k {r} m{n}",
        &[],
        &[
            "ZRANK k m{r}",
            "ZRANGE k {r} {r}",
            "ZCOUNT k 0 {r}",
            "ZRANGE k 0 +inf BYSCORE LIMIT {r} 1",
            "ZINCRBY k 7 m{r}",
            "ZPOPMIN k",
        ],
    ),
    ("ZADD k {r} m{n}", &[], &["ZREMRANGEBYSCORE k {r} {r}"]),
    (
        "XADD k {n}-0 f v",
        &["XGROUP CREATE k g 0"],
        &[
            "XRANGE k {r} + COUNT 1",
            "XREADGROUP GROUP g c COUNT 1 STREAMS k >",
            "XPENDING k g {r} + 1",
            "XCLAIM k g other 0 {r}-0 JUSTID",
            "XACK k g {r}-0",
            "XDEL k {r}-0",
        ],
    ),
];

fn nanos_each(rig: &mut Rig, template: &str, members: usize) -> f64 {
    let request = |n: usize| {
        template
            .replace("{n}", &n.to_string())
            .replace("{r}", &(n * 7919 % members + 1).to_string())
    };
    let mut nanos = 0;
    let mut replies = Vec::new();
    for start in (1..=members).step_by(100) {
        let batch: Vec<_> = (start..start + 100)
            .flat_map(|n| encode(&request(n).split(' ').collect::<Vec<_>>()))
            .collect();
        replies.clear();
        let started = Instant::now();
        rig.feed(&batch, &mut replies);
        nanos += started.elapsed().as_nanos();
    }
    assert_eq!(rig.figure("total_error_replies"), 0, "{template}");
    nanos as f64 / members as f64
}

/// What other clients do, each with a name of its own, while an unrelated key is written.
const BYSTANDERS: [&str; 3] = ["BLPOP other{n} 0", "SUBSCRIBE other{n}", "WATCH other{n}"];

fn print_bystanders() {
    println!("| SET beside clients in | ns at 900 | ns at 9,000 | Ratio |\n|---|--:|--:|--:|");
    for template in BYSTANDERS {
        let [few, many] = [900, 9000].map(|clients| {
            let mut rig = Rig::new(&[]);
            for n in 0..clients {
                rig.feed(
                    format!("{}\r\n", template.replace("{n}", &n.to_string())).as_bytes(),
                    &mut Vec::new(),
                );
                rig.connect_from("127.0.0.1:50000");
            }
            nanos_each(&mut rig, "SET k {n}", 100_000)
        });
        println!(
            "| `{template}` | {few:.0} | {many:.0} | {:.1} |",
            many / few
        );
    }
    println!();
}

fn main() {
    print_bystanders();
    println!("| Command | ns at 100,000 | ns at 1,000,000 | Ratio |\n|---|--:|--:|--:|");
    for (build, setup, timed) in CASES {
        let [small, large] = [100_000, 1_000_000].map(|members| {
            let mut rig = Rig::new(&[]);
            let mut costs = vec![nanos_each(&mut rig, build, members)];
            setup.iter().for_each(|command| _ = rig.ask(command));
            costs.extend(
                timed
                    .iter()
                    .map(|template| nanos_each(&mut rig, template, members)),
            );
            costs
        });
        for (template, (small, large)) in [build]
            .into_iter()
            .chain(*timed)
            .zip(small.iter().zip(large))
        {
            println!(
                "| `{template}` | {small:.0} | {large:.0} | {:.1} |",
                large / small
            );
        }
    }
}
