//! The script cache: the scripts of EVAL and SCRIPT LOAD, compiled, and keyed by the SHA-1 of their
//! source.

use std::collections::BTreeMap;

use sha1::{Digest, Sha1};
use slab::Slab;

use super::shebang::{ScriptFlags, declared_flags};
use super::stack::SCRIPT_NAME;
use super::vm::{Handle, Purpose, Setup, VmCell};
use super::{Refusal, refusal};

/// How many scripts that came only through EVAL are kept. Beyond this, the least recently used is
/// evicted. Scripts from SCRIPT LOAD stay until SCRIPT FLUSH.
const MAX_EVICTABLE: usize = 500;

/// A SHA-1 digest in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sha(pub [u8; 40]);

impl Sha {
    pub fn of(bytes: &[u8]) -> Self {
        let digest = Sha1::digest(bytes);
        let mut text = [0; 40];
        for (pair, byte) in text.as_chunks_mut().0.iter_mut().zip(digest) {
            *pair = [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]);
        }
        Self(text)
    }

    /// Accepts any 40 bytes, in either case. Bytes that are not hexadecimal just name no script.
    #[inline]
    pub fn parse(word: &[u8]) -> Option<Self> {
        let mut digits: [u8; 40] = word.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }
}

#[derive(Clone, Copy)]
pub struct Script {
    pub handle: Handle,
    /// The flags of the script's `#!lua` line, or `None` if it has no such line.
    pub flags: Option<ScriptFlags>,
    /// The value of `Cache::uses` when the script was last looked up.
    last_use: u64,
}

#[derive(Default)]
pub struct Cache {
    pub vm: VmCell,
    scripts: Slab<Script>,
    /// Each script's key in `scripts`. Unlike a hash table, a tree never grows all at once.
    places: BTreeMap<Sha, usize>,
    /// For SCRIPT SHOW.
    sources: BTreeMap<Sha, Box<[u8]>>,
    source_bytes: usize,
    /// The scripts that only EVAL brought.
    evictable: Vec<(usize, Sha)>,
    /// Counts look-ups. It is the clock by which scripts are evicted.
    uses: u64,
}

impl Cache {
    /// Looks a script up without marking it as used.
    pub fn peek(&self, sha: &Sha) -> Option<&Script> {
        self.places.get(sha).map(|&place| &self.scripts[place])
    }

    pub fn source_of(&self, sha: &Sha) -> Option<&[u8]> {
        self.sources.get(sha).map(Box::as_ref)
    }

    /// Looks a script up, and marks it as the most recently used.
    #[inline]
    pub fn get(&mut self, sha: &Sha) -> Option<Script> {
        let script = &mut self.scripts[*self.places.get(sha)?];
        self.uses += 1;
        script.last_use = self.uses;
        Some(*script)
    }

    /// Compiles and caches a script, unless it is cached already. Returns whether another script
    /// was evicted to make room.
    pub fn add(
        &mut self,
        sha: Sha,
        source: &[u8],
        is_evictable: bool,
        setup: Setup,
    ) -> Result<bool, Refusal> {
        if let Some(&place) = self.places.get(&sha) {
            if !is_evictable {
                self.evictable.retain(|&(other, _)| other != place);
            }
            return Ok(false);
        }
        let (flags, code) = declared_flags(source)?;
        let compiled = self
            .vm
            .get(Purpose::Scripts, setup)
            .compile(code, SCRIPT_NAME);
        let handle = compiled
            .map_err(|cause| refusal(&[b"ERR Error compiling script (new function): ", &cause]))?;
        let evicts = is_evictable && self.evictable.len() == MAX_EVICTABLE;
        if evicts {
            self.evict();
        }
        let place = self.scripts.insert(Script {
            handle,
            flags,
            last_use: self.uses,
        });
        self.places.insert(sha, place);
        self.sources.insert(sha, source.into());
        self.source_bytes += source.len();
        if is_evictable {
            self.evictable.push((place, sha));
        }
        Ok(evicts)
    }

    fn evict(&mut self) {
        let oldest = (0..self.evictable.len())
            .min_by_key(|&nth| self.scripts[self.evictable[nth].0].last_use);
        if let Some((place, sha)) = oldest.map(|nth| self.evictable.swap_remove(nth)) {
            self.places.remove(&sha);
            self.source_bytes -= self.sources.remove(&sha).map_or(0, |source| source.len());
            self.vm.release(self.scripts.remove(place).handle);
        }
    }

    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    /// The memory that the cache holds outside the Lua state.
    pub fn overhead_bytes(&self) -> usize {
        self.scripts.capacity() * size_of::<Script>()
            + (self.places.len() + self.evictable.capacity()) * size_of::<(Sha, usize)>()
            + self.sources.len() * size_of::<(Sha, Box<[u8]>)>()
            + self.source_bytes
    }
}
