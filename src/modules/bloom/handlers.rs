//! What the commands of all the sketches share.

use crate::command::prelude::*;
use crate::keyspace::values::{Boxed, ModuleValue};

pub const WRITES: &str = "write denyoom";
pub const WRITES_FAST: &str = "write denyoom fast";
pub const READS: &str = "readonly";
pub const READS_FAST: &str = "readonly fast";

pub const UPDATED: &str = "RW access update";
pub const READ: &str = "RO access";

/// The tip of a read whose reply can change although the sketch's contents do not.
pub const DONT_CACHE: &str = "dont_cache";

/// Stores a new sketch. RedisBloom has no keyspace events, so none is named.
pub fn store(call: &mut Call, key: &[u8], sketch: impl ModuleValue) {
    let mut entry = call.db.put(Boxed::entry(key, sketch));
    entry.changed(Event::Unannounced);
}

/// Reads `key item...`, and answers for each item whether the filter `contains` it. As in RedisBloom,
/// a key of another type has no items, and is no error.
pub fn test_items<T: ModuleValue>(
    call: &mut Call,
    contains: impl Fn(&T, &[u8]) -> bool,
) -> Outcome {
    let key = call.args.next_bytes()?;
    let filter = call.db.get::<Boxed<T>>(key).unwrap_or_default();
    for item in call.args.rest() {
        call.reply
            .boolean(filter.is_some_and(|it| contains(it, item)));
    }
    Ok(())
}

/// The words after the first `keyword` among `words`. RedisBloom seeks most options in this way, and
/// so passes over the words that it does not know.
pub fn words_after<'w, 'a>(keyword: &str, words: &'w [&'a [u8]]) -> Option<&'w [&'a [u8]]> {
    let is_keyword = |word: &&[u8]| word.eq_ignore_ascii_case(keyword.as_bytes());
    Some(&words[words.iter().position(is_keyword)? + 1..])
}

/// Writes the entries of a map of figures, as the INFO commands give.
pub fn write_figures(reply: &mut Reply, figures: &[(&str, u64)]) {
    for &(title, figure) in figures {
        reply.status(title);
        reply.integer(figure);
    }
}
