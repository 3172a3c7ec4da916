//! What a shard is told of the client for whom it runs a part of a command. The shard's own users
//! play no role, so a user need exist only on the node that the client is connected to.

use crate::acl::User;
use crate::command::{Args, Outcome};
use crate::text::glob_match;

pub struct ShardCall {
    pub is_resp3: bool,
    /// The globs of the keys that the user may read, and of those that it may write.
    readable: Vec<Vec<u8>>,
    writable: Vec<Vec<u8>>,
}

impl ShardCall {
    pub fn new(user: Option<&User>, is_resp3: bool) -> Self {
        let [readable, writable] =
            user.map_or_else(|| [(); 2].map(|()| vec![b"*".into()]), User::key_globs);
        Self {
            is_resp3,
            readable,
            writable,
        }
    }

    /// The CLUSTER SHARDCALL for a shard that is taken to have the slots with this fingerprint.
    pub fn words(&self, fingerprint: i64) -> Vec<Vec<u8>> {
        let protocol = 2 + i64::from(self.is_resp3);
        let numbers =
            [fingerprint, protocol, self.readable.len() as i64].map(|it| it.to_string().into());
        let name = [b"CLUSTER".into(), b"SHARDCALL".into()];
        [&name[..], &numbers, &self.readable, &self.writable].concat()
    }

    /// Reads what follows the fingerprint.
    pub fn parse(args: &mut Args) -> Outcome<Self> {
        let is_resp3 = args.next_in(2..=3)? == 3;
        let count = args.next_in(0..=i64::MAX)? as usize;
        let owned = |globs: &[&[u8]]| globs.iter().map(|it| it.to_vec()).collect();
        Ok(Self {
            is_resp3,
            readable: owned(args.take(count)?),
            writable: owned(args.rest()),
        })
    }

    pub fn may_read_all(&self) -> bool {
        self.readable.iter().any(|glob| glob == b"*")
    }

    pub fn may_read(&self, key: &[u8]) -> bool {
        self.readable.iter().any(|glob| glob_match(glob, key))
    }

    pub fn may_write(&self, key: &[u8]) -> bool {
        self.writable.iter().any(|glob| glob_match(glob, key))
    }
}
