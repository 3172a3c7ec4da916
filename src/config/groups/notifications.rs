//! Settings for telling clients that keys have changed.

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// Keyspace events and client-side caching.
    pub struct Notifications in config.notifications {
        /// Which changes to keys are published, and [on which channels](operations.md#keyspace-notifications).
        notify_keyspace_events: KeyspaceEvents = KeyspaceEvents::empty(), EventLetters;
        /// The most keys tracked for clients that cache them. 0 is no limit.
        tracking_table_max_keys: usize = 1_000_000, integer(0..=LONG_MAX);
    }
}

bitflags::bitflags! {
    /// Classes of events, and the kinds of channel that carry them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyspaceEvents: u32 {
        const GENERIC = 1 << 0;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const ARRAY = 1 << 10;
        /// The classes above, which the letter `A` stands for.
        const COMMON = (1 << 11) - 1;
        const NEW_KEY = 1 << 11;
        const OVERWRITTEN = 1 << 12;
        const TYPE_CHANGED = 1 << 13;
        const KEY_MISS = 1 << 14;
        /// A channel for each key, whose messages name events.
        const KEYSPACE_CHANNELS = 1 << 15;
        /// A channel for each event, whose messages name keys.
        const KEYEVENT_CHANNELS = 1 << 16;
        /// A channel for each hash, whose messages name events and fields.
        const SUBKEYSPACE_CHANNELS = 1 << 17;
        /// A channel for each event, whose messages name hashes and fields.
        const SUBKEYEVENT_CHANNELS = 1 << 18;
        /// A channel for each field of each hash, whose messages name events.
        const SUBKEYSPACE_ITEM_CHANNELS = 1 << 19;
        /// A channel for each event of each hash, whose messages name fields.
        const SUBKEYSPACE_EVENT_CHANNELS = 1 << 20;
        /// The four kinds of channel that tell of fields.
        const SUBKEY_CHANNELS = 0b1111 << 17;
    }
}

/// The letters of `notify-keyspace-events`, in the order in which they are printed.
const LETTERS: [(u8, KeyspaceEvents); 22] = [
    (b'A', KeyspaceEvents::COMMON),
    (b'g', KeyspaceEvents::GENERIC),
    (b'$', KeyspaceEvents::STRING),
    (b'l', KeyspaceEvents::LIST),
    (b's', KeyspaceEvents::SET),
    (b'h', KeyspaceEvents::HASH),
    (b'z', KeyspaceEvents::SORTED_SET),
    (b'x', KeyspaceEvents::EXPIRED),
    (b'e', KeyspaceEvents::EVICTED),
    (b't', KeyspaceEvents::STREAM),
    (b'd', KeyspaceEvents::MODULE),
    (b'a', KeyspaceEvents::ARRAY),
    (b'n', KeyspaceEvents::NEW_KEY),
    (b'o', KeyspaceEvents::OVERWRITTEN),
    (b'c', KeyspaceEvents::TYPE_CHANGED),
    (b'K', KeyspaceEvents::KEYSPACE_CHANNELS),
    (b'E', KeyspaceEvents::KEYEVENT_CHANNELS),
    (b'm', KeyspaceEvents::KEY_MISS),
    (b'S', KeyspaceEvents::SUBKEYSPACE_CHANNELS),
    (b'T', KeyspaceEvents::SUBKEYEVENT_CHANNELS),
    (b'I', KeyspaceEvents::SUBKEYSPACE_ITEM_CHANNELS),
    (b'V', KeyspaceEvents::SUBKEYSPACE_EVENT_CHANNELS),
];

struct EventLetters;

impl Syntax<KeyspaceEvents> for EventLetters {
    fn parse(&self, text: &[u8], _: &KeyspaceEvents) -> Result<KeyspaceEvents, Invalid> {
        text.iter()
            .map(|byte| {
                LETTERS
                    .iter()
                    .find(|(letter, _)| letter == byte)
                    .map(|(_, events)| *events)
            })
            .collect::<Option<_>>()
            .ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.".into())
    }

    fn print(&self, events: &KeyspaceEvents) -> Vec<u8> {
        // `A` does not include these three classes, yet Redis omits their letters whenever it
        // prints `A`.
        const SHADOWED: KeyspaceEvents = KeyspaceEvents::NEW_KEY
            .union(KeyspaceEvents::OVERWRITTEN)
            .union(KeyspaceEvents::TYPE_CHANGED);

        let mut shown = *events;
        if shown.contains(KeyspaceEvents::COMMON) {
            shown -= SHADOWED;
        }
        self.write(&shown)
    }

    fn write(&self, events: &KeyspaceEvents) -> Vec<u8> {
        let mut unprinted = *events;
        let mut text = Vec::new();
        for (letter, class) in LETTERS {
            if unprinted.contains(class) {
                unprinted -= class;
                text.push(letter);
            }
        }
        text
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        format!(
            "letters from `{}`",
            String::from_iter(LETTERS.map(|(letter, _)| char::from(letter)))
        )
    }
}
