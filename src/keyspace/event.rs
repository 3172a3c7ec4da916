//! The things that can happen to a key, under the names that keyspace notifications give them.

use crate::config::KeyspaceEvents as Classes;

macro_rules! events {
    ($($class:ident: $($event:ident $name:literal),+;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event {
            $($($event,)+)+
        }

        impl Event {
            pub fn name(self) -> &'static str {
                match self {
                    $($(Self::$event => $name,)+)+
                }
            }

            #[inline]
            pub fn class(self) -> Classes {
                match self {
                    $($(Self::$event)|+ => Classes::$class,)+
                }
            }
        }
    };
}

events! {
    GENERIC: Del "del", Expire "expire", Persist "persist", RenameFrom "rename_from", RenameTo "rename_to",
        MoveFrom "move_from", MoveTo "move_to", CopyTo "copy_to";
    STRING: Set "set", SetRange "setrange", Append "append", IncrBy "incrby", IncrByFloat "incrbyfloat";
    EXPIRED: Expired "expired";
    KEY_MISS: KeyMiss "keymiss";
    NEW_KEY: New "new";
    OVERWRITTEN: Overwritten "overwritten";
    TYPE_CHANGED: TypeChanged "type_changed";
}
