//! The things that can happen to a key, under the names that keyspace notifications give them.

use crate::config::KeyspaceEvents as Classes;

macro_rules! events {
    ($($class:ident: $($event:ident $name:literal),+;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event {
            $($($event,)+)+
            /// An event that a module names, as in `Event::Module(&"json.set")`. The second
            /// reference keeps an event small enough to pass in registers.
            Module(&'static &'static str),
        }

        impl Event {
            pub fn name(self) -> &'static str {
                match self {
                    $($(Self::$event => $name,)+)+
                    Self::Module(name) => name,
                }
            }

            /// The class of `notify-keyspace-events` that the event belongs to.
            #[inline]
            pub fn class(self) -> Classes {
                match self {
                    $($(Self::$event)|+ => Classes::$class,)+
                    Self::Module(_) => Classes::MODULE,
                }
            }
        }
    };
}

events! {
    GENERIC: Del "del", Expire "expire", Persist "persist", RenameFrom "rename_from", RenameTo "rename_to",
        MoveFrom "move_from", MoveTo "move_to", CopyTo "copy_to", Restore "restore";
    LIST: LPush "lpush", RPush "rpush", LPop "lpop", RPop "rpop", LInsert "linsert", LSet "lset", LRem "lrem",
        LTrim "ltrim", SortStore "sortstore";
    HASH: HSet "hset", HDel "hdel", HIncrBy "hincrby", HIncrByFloat "hincrbyfloat", HExpire "hexpire",
        HPersist "hpersist", HExpired "hexpired";
    SET: SAdd "sadd", SRem "srem", SPop "spop", SInterStore "sinterstore", SUnionStore "sunionstore",
        SDiffStore "sdiffstore";
    SORTED_SET: ZAdd "zadd", ZIncr "zincr", ZRem "zrem", ZPopMin "zpopmin", ZPopMax "zpopmax",
        ZRemRangeByRank "zremrangebyrank", ZRemRangeByScore "zremrangebyscore", ZRemRangeByLex "zremrangebylex",
        ZRangeStore "zrangestore", ZInterStore "zinterstore", ZUnionStore "zunionstore", ZDiffStore "zdiffstore",
        GeoRadiusStore "georadiusstore", GeoSearchStore "geosearchstore";
    STREAM: XAdd "xadd", XDel "xdel", XTrim "xtrim", XSetId "xsetid", XGroupCreate "xgroup-create",
        XGroupSetId "xgroup-setid", XGroupDestroy "xgroup-destroy", XGroupCreateConsumer "xgroup-createconsumer",
        XGroupDelConsumer "xgroup-delconsumer", Claimable "";
    STRING: Set "set", SetRange "setrange", Append "append", IncrBy "incrby", IncrByFloat "incrbyfloat",
        SetBit "setbit", PfAdd "pfadd";
    ARRAY: ArSet "arset", ArMSet "armset", ArInsert "arinsert", ArRing "arring", ArSeek "arseek",
        ArDel "ardel", ArDelRange "ardelrange";
    MODULE: Unannounced "";
    EXPIRED: Expired "expired";
    EVICTED: Evicted "evicted";
    KEY_MISS: KeyMiss "keymiss";
    NEW_KEY: New "new";
    OVERWRITTEN: Overwritten "overwritten";
    TYPE_CHANGED: TypeChanged "type_changed";
}

impl Event {
    /// Whether there is a keyspace notification for the event. Some modules' writes have none, though
    /// WATCH and client-side caches must still hear of them. `Claimable` says that a stream's
    /// pending entries can be claimed sooner than before, which only blocked clients need to know.
    pub fn is_announced(self) -> bool {
        !matches!(self, Self::Unannounced | Self::Claimable)
    }

    /// Whether the event was caused by expiry or eviction, rather than by a command.
    pub fn is_expiry(self) -> bool {
        matches!(self, Self::Expired | Self::HExpired | Self::Evicted)
    }
}
