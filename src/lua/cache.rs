//! Compiled scripts, by the digest of their source.

use foldhash::HashMap;
use sha1::{Digest, Sha1};
use slab::Slab;

use super::shebang::{ScriptFlags, declared_flags};
use super::stack::SCRIPT_NAME;
use super::vm::{Handle, Purpose, Setup, VmCell};
use super::{Refusal, refusal};

/// How many scripts are kept that only EVAL brought. Those of SCRIPT LOAD stay until a flush.
const MAX_EVICTABLE: usize = 500;

/// A SHA-1 digest in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha(pub [u8; 40]);

impl Sha {
    pub fn of(bytes: &[u8]) -> Self {
        let digest = Sha1::digest(bytes);
        Self(std::array::from_fn(|nth| {
            b"0123456789abcdef"[usize::from(digest[nth / 2] >> (4 - nth % 2 * 4) & 15)]
        }))
    }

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
    /// `None` without a shebang.
    pub flags: Option<ScriptFlags>,
    last_use: u64,
}

#[derive(Default)]
pub struct Cache {
    pub vm: VmCell,
    scripts: Slab<Script>,
    places: HashMap<Sha, usize>,
    evictable: Vec<(usize, Sha)>,
    uses: u64,
}

impl Cache {
    pub fn peek(&self, sha: &Sha) -> Option<&Script> {
        self.places.get(sha).map(|&place| &self.scripts[place])
    }

    /// Counts as a use.
    #[inline]
    pub fn get(&mut self, sha: &Sha) -> Option<Script> {
        let script = &mut self.scripts[*self.places.get(sha)?];
        self.uses += 1;
        script.last_use = self.uses;
        Some(*script)
    }

    /// Compiles a script unless it is there. Says whether another had to go.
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
        self.evictable.extend(is_evictable.then_some((place, sha)));
        Ok(evicts)
    }

    fn evict(&mut self) {
        let oldest = (0..self.evictable.len())
            .min_by_key(|&nth| self.scripts[self.evictable[nth].0].last_use);
        if let Some((place, sha)) = oldest.map(|nth| self.evictable.swap_remove(nth)) {
            self.places.remove(&sha);
            self.vm.release(self.scripts.remove(place).handle);
        }
    }

    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    /// What it holds outside Lua. Sources are not kept.
    pub fn overhead_bytes(&self) -> usize {
        self.scripts.capacity() * size_of::<Script>()
            + (self.places.capacity() + self.evictable.capacity()) * size_of::<(Sha, usize)>()
    }
}
