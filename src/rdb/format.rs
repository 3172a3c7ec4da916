//! The constants of the RDB format: versions, type bytes, opcodes and length encodings.

use crc_fast::{CrcAlgorithm, Digest};

/// The version that replaced ziplists with listpacks.
pub const LISTPACKS: u16 = 10;
/// The version that added listpacks for sets, and the third encoding of streams.
pub const SET_LISTPACKS: u16 = 11;
/// The version that added deadlines for hash fields. It is the oldest that `rdb-version auto` writes.
pub const FIELD_DEADLINES: u16 = 12;
/// The version that added what streams remember of idempotent messages.
pub const IDEMPOTENT_IDS: u16 = 13;
/// The version that added arrays, and the entries of streams that XNACK has released.
pub const ARRAYS: u16 = 14;
/// The version that added hash templates.
pub const TEMPLATES: u16 = 15;
/// The newest RDB version of Redis that can be read and written.
pub const LATEST_REDIS: u16 = 15;
/// The first RDB version of Valkey's own. Its type bytes agree with Redis's up to 21, and differ
/// after.
pub const VALKEY: u16 = 80;

/// The version that a file or a payload states, and the known one by whose rules it is read.
#[derive(Clone, Copy)]
pub struct Version {
    pub stated: u16,
    pub read_as: u16,
}

impl Version {
    /// A version newer than any known is read as the newest known one of the same server. Both
    /// servers only ever add types and opcodes, so that is right up to the first new one.
    pub fn new(stated: u16, is_valkeys: bool) -> Self {
        let read_as = match is_valkeys {
            true => VALKEY,
            false => stated.min(LATEST_REDIS),
        };
        Self { stated, read_as }
    }

    pub fn is_known(self) -> bool {
        self.stated == self.read_as
    }
}

/// A new RDB checksum: CRC-64 with the Jones polynomial. The AOF's checksums use CRC-64/XZ instead.
pub fn checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

/// The type byte that precedes a key and says how its value is encoded. `EARLY` marks an encoding
/// that only pre-release versions of Redis wrote.
pub mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const MODULE_EARLY: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    /// A hash with field deadlines. Valkey and the release candidates of Redis 7.4 both use this
    /// byte, with different layouts.
    pub const HASH_TIMED_22: u8 = 22;
    pub const HASH_TIMED_LISTPACK_EARLY: u8 = 23;
    pub const HASH_TIMED: u8 = 24;
    pub const HASH_TIMED_LISTPACK: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;

    /// A templated hash with its names, as in a payload, and its values in a listpack.
    pub const HASH_TEMPLATE_LISTPACK: u8 = 29;
    /// A templated hash that refers to a template earlier in the file.
    pub const HASH_TEMPLATE_LISTPACK_REF: u8 = 30;
    /// The same two, with the values one by one.
    pub const HASH_TEMPLATE_ARRAY: u8 = 31;
    pub const HASH_TEMPLATE_ARRAY_REF: u8 = 32;
}

/// The first byte of every item that is not a key with its value.
pub mod opcode {
    pub const TEMPLATE: u8 = 242;
    /// In Redis's files: what modules have attached to the key that follows.
    pub const KEY_METADATA: u8 = 243;
    /// In Valkey's files: a slot migration that was under way.
    pub const SLOT_IMPORT: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const LIBRARY: u8 = 245;
    pub const FUNCTION_EARLY: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZES: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The markers in the first byte of a length or a string. A byte below 0x40 is itself the length.
pub mod length {
    pub const BITS_14: u8 = 0x40;
    pub const BITS_32: u8 = 0x80;
    pub const BITS_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const COMPRESSED: u8 = 0xc3;
}

/// What a node of a quicklist holds: one plain item, or a listpack of them.
pub mod node {
    pub const PLAIN: u64 = 1;
    pub const PACKED: u64 = 2;
}

#[test]
fn the_checksum_is_redis_own() {
    let mut digest = checksum();
    digest.update(b"123456789");
    assert_eq!(digest.finalize(), 0xe9c6_d914_c4b8_d9ca);
}
