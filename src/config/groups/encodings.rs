//! Settings for when a small collection outgrows its packed form.

use crate::config::setting::group;
use crate::config::syntax::*;

const COUNT: Number = integer(0..=LONG_MAX);
const SIZE: Number = size(0..=LONG_MAX);
const TEMPLATES_ARE_AUTOMATIC: &str = "small hashes of a common shape always share a template";
const ONE_SLICE_FORM: &str = "a slice always covers 64 indexes, and has one form";

/// Leaves a number that is out of range for the syntax to refuse.
fn check_slice_size(text: &[u8]) -> Result<(), Invalid> {
    let size = parse_word::<u32>(text).filter(|size| (256..=65_536).contains(size));
    require(
        size.is_none_or(u32::is_power_of_two),
        "array-slice-size must be a power of two",
    )
}

group! {
    /// The limits of the packed encodings, which save memory but are searched from end to end.
    #[derive(Debug)]
    pub struct Encodings in config.encodings {
        /// The most fields that a hash keeps as a listpack.
        hash_max_listpack_entries: usize = 512, COUNT, alias("hash-max-ziplist-entries");
        /// The longest field or value that a hash keeps in a listpack.
        hash_max_listpack_value: usize = 64, SIZE, alias("hash-max-ziplist-value");
        /// The fewest fields with which a hash that is written to gets a template.
        hash_min_template_entries: usize = 0, COUNT, no_effect(TEMPLATES_ARE_AUTOMATIC);
        /// The most fields with which a hash that is written to gets a template.
        hash_max_template_entries: usize = 0, COUNT, no_effect(TEMPLATES_ARE_AUTOMATIC);
        /// The fewest fields with which a hash that is loaded gets a template.
        hash_rdb_load_min_template_entries: usize = 0, COUNT, no_effect(TEMPLATES_ARE_AUTOMATIC);
        /// The most fields with which a hash that is loaded gets a template.
        hash_rdb_load_max_template_entries: usize = 0, COUNT, no_effect(TEMPLATES_ARE_AUTOMATIC);
        /// The fewest hashes that must share a template for it to be kept after a load.
        hash_rdb_load_template_disassembly_threshold: usize = 0, COUNT,
            no_effect(TEMPLATES_ARE_AUTOMATIC);
        /// The most items in a block of a list or, from -1 to -5, a block size of 4, 8, 16, 32 or 64 KB.
        list_max_listpack_size: i32 = -2, integer(INT_MIN..=INT_MAX), alias("list-max-ziplist-size");
        /// How many blocks at each end of a list stay uncompressed. 0 compresses none.
        list_compress_depth: usize = 0, integer(0..=INT_MAX);
        /// The most members that a set keeps as an intset.
        set_max_intset_entries: usize = 512, COUNT;
        /// The most members that a set keeps as a listpack.
        set_max_listpack_entries: usize = 128, COUNT;
        /// The longest member that a set keeps in a listpack, in bytes.
        set_max_listpack_value: usize = 64, COUNT;
        /// The most members that a sorted set keeps as a listpack.
        zset_max_listpack_entries: usize = 128, COUNT, alias("zset-max-ziplist-entries");
        /// The longest member that a sorted set keeps in a listpack.
        zset_max_listpack_value: usize = 64, SIZE, alias("zset-max-ziplist-value");
        /// The largest block of a stream. 0 is no limit.
        stream_node_max_bytes: usize = 4096, SIZE;
        /// The most entries in a block of a stream. 0 is no limit.
        stream_node_max_entries: usize = 100, integer(0..=LONG_MAX);
        /// For how many seconds a new stream remembers the ID of an idempotent message.
        stream_idmp_duration: u32 = 100, integer(1..=86_400);
        /// The most IDs of idempotent messages that a new stream remembers of each producer.
        stream_idmp_maxsize: u32 = 100, integer(1..=10_000);
        /// How many indexes a slice of an array covers.
        array_slice_size: u32 = 4096, Checked(integer(256..=65_536), check_slice_size), no_effect(ONE_SLICE_FORM);
        /// The most values that a slice of an array keeps in the sparse form.
        array_sparse_kmax: u32 = 10, integer(0..=256), no_effect(ONE_SLICE_FORM);
        /// The number of values at which a slice of an array returns to the sparse form.
        array_sparse_kmin: u32 = 5, integer(0..=256), no_effect(ONE_SLICE_FORM);
        /// The largest HyperLogLog kept in the sparse form.
        hll_sparse_max_bytes: usize = 3000, SIZE;
    }
    and {
        /// A tighter bound on the size of lists' blocks. Only DEBUG sets it.
        list_block_bytes: Option<usize>,
    }
}
