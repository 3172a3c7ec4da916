//! What the handler of a data command is given.

use super::Args;
use crate::config::Config;
use crate::keyspace::Db;
use crate::resp::{MAX_BULK_BYTES, Reply};
use crate::store::Rewrite;

/// A data command's whole world: its arguments, one database and its reply.
///
/// If the handler returns an error, whatever it has written to the reply is taken back.
pub struct Call<'a> {
    pub args: Args<'a>,
    pub db: Db<'a>,
    pub reply: &'a mut Reply,
    pub config: &'a Config,
    /// The commands that the AOF and replicas get in place of this one. A handler writes here if
    /// its request would do something else on a replay, as SPOP or a relative TTL would.
    pub rewrite: &'a mut Rewrite,
    pub origin: Origin,
}

impl Call<'_> {
    /// How long this command may make a string.
    #[inline]
    pub fn max_string_bytes(&self) -> usize {
        self.origin.max_string_bytes(self.config)
    }
}

/// Where a command comes from. The origin decides how the command is admitted, whether it may
/// block, who is told of its error, and whether it is journalled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// A Lua script or function that a client called.
    Script,
    /// The replication stream, or a script in it.
    Master,
    /// The AOF as it is loaded, or a script in it.
    Aof,
}

impl Origin {
    /// Whether the command has already run once, on the master or before a restart.
    ///
    /// A replayed command must do just what it did then. So no key expires under it, and it is not
    /// held to this server's limits, which may be lower than the ones that it was accepted under.
    #[inline]
    pub fn is_replay(self) -> bool {
        matches!(self, Self::Master | Self::Aof)
    }

    /// The origin of the commands that a script from this origin calls.
    #[inline]
    pub fn within_script(self) -> Self {
        if self.is_replay() { self } else { Self::Script }
    }

    /// The value of `proto-max-bulk-len` that applies.
    #[inline]
    pub fn max_bulk_bytes(self, config: &Config) -> usize {
        if self.is_replay() {
            MAX_BULK_BYTES
        } else {
            config.network.proto_max_bulk_len
        }
    }

    /// The greatest length that a command may give a string. BITFIELD can go up to eight bytes past
    /// this, so those are left free: a string longer than `MAX_BULK_BYTES` could not be loaded
    /// again.
    #[inline]
    pub fn max_string_bytes(self, config: &Config) -> usize {
        let loadable = MAX_BULK_BYTES - size_of::<u64>();
        self.max_bulk_bytes(config).min(loadable)
    }
}
