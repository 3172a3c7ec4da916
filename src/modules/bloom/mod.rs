//! Five sketches, with the commands, the hashing and the encodings of RedisBloom.
//!
//! A sketch answers one question about a stream of items, nearly rightly, in far less memory than the
//! items would take.
//!
//! | Folder | Commands | Question |
//! |---|---|---|
//! | `bloom_filter` | `BF.*` | Was this item added? |
//! | `cuckoo_filter` | `CF.*` | The same, where items can also be deleted |
//! | `count_min` | `CMS.*` | How often was it added? |
//! | `top_k` | `TOPK.*` | Which items were added most often? |
//! | `t_digest` | `TDIGEST.*` | How are the added numbers distributed? |

mod bloom_filter;
mod chunks;
mod count_min;
mod cuckoo_filter;
mod grid;
mod handlers;
mod settings;
mod size;
mod t_digest;
#[cfg(test)]
mod testing;
mod top_k;

use self::count_min::CountMin;
use self::t_digest::TDigest;
use self::top_k::TopK;
use crate::command::Module;
use crate::keyspace::Keyspace;
use crate::keyspace::values::ModuleType;

const NAME: &str = "bf";

pub const MODULE: Module = Module {
    families: &[
        bloom_filter::FAMILY,
        cuckoo_filter::FAMILY,
        count_min::FAMILY,
        top_k::FAMILY,
        t_digest::FAMILY,
    ],
    types: &[
        ModuleType::of::<bloom_filter::Filter>(),
        ModuleType::of::<cuckoo_filter::Filter>(),
        ModuleType::of::<CountMin>(),
        ModuleType::of::<TopK>(),
        ModuleType::of::<TDigest>(),
    ],
    settings: Some(&settings::GROUP),
    info: Some(info),
    ..Module::new(NAME, 81000)
};

fn info(keys: &Keyspace) -> Vec<(&'static str, String)> {
    let counts = [
        ("filters", keys.count_of::<bloom_filter::Filter>()),
        ("cuckoo_filters", keys.count_of::<cuckoo_filter::Filter>()),
        ("count_min_sketches", keys.count_of::<CountMin>()),
        ("top_k_sketches", keys.count_of::<TopK>()),
        ("t_digests", keys.count_of::<TDigest>()),
    ];
    counts.map(|(name, count)| (name, count.to_string())).into()
}
