//! One ACL user: its passwords, and the selectors that say what it may do.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::{Access, BadRule, Fault, Grammar, Need, Reason, Selector};
use crate::text::hex;

/// SHA-256, in lower-case hexadecimal.
pub type Hash = [u8; 64];

pub fn hash(password: &[u8]) -> Hash {
    hex(&Sha256::digest(password))
        .into_bytes()
        .try_into()
        .expect("32 bytes are 64 digits")
}

#[derive(Clone)]
pub struct User {
    name: Vec<u8>,
    is_enabled: bool,
    takes_any_password: bool,
    /// `skip-sanitize-payload`. It is stored only to be shown, because every RESTORE payload is
    /// checked whoever sends it.
    skips_sanitizing: bool,
    passwords: Vec<Hash>,
    /// The first is the root selector, made of the rules outside parentheses. A request is allowed
    /// if any one selector allows its command and all its keys and channels.
    selectors: Vec<Selector>,
}

impl User {
    pub(super) fn new(name: &[u8], grammar: Grammar) -> Self {
        Self {
            selectors: vec![Selector::new(grammar)],
            ..Self::powerless(name)
        }
    }

    pub fn powerless(name: &[u8]) -> Self {
        Self {
            is_enabled: false,
            takes_any_password: false,
            selectors: vec![Selector::default()],
            ..Self::unrestricted(name)
        }
    }

    pub(super) fn unrestricted(name: &[u8]) -> Self {
        Self {
            name: name.into(),
            is_enabled: true,
            takes_any_password: true,
            skips_sanitizing: false,
            passwords: Vec::new(),
            selectors: vec![Selector::unrestricted()],
        }
    }

    /// Makes `password` the user's only password. An empty one means `nopass`.
    pub(super) fn require(&mut self, password: &[u8]) {
        self.takes_any_password = password.is_empty();
        self.passwords.clear();
        if !password.is_empty() {
            self.passwords.push(hash(password));
        }
    }

    pub(super) fn apply_all(&mut self, rules: &[&[u8]], grammar: Grammar) -> Result<(), BadRule> {
        let mut rules = rules.iter();
        while let Some(&first) = rules.next() {
            // A selector in parentheses may have been split into several words, which are rejoined.
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let part = rules.next().ok_or_else(|| BadRule {
                    rule: first.into(),
                    fault: Fault::Unmatched,
                })?;
                rule.extend([b" ", *part].concat());
            }
            self.apply(&rule, grammar)
                .map_err(|fault| BadRule { rule, fault })?;
        }
        Ok(())
    }

    fn apply(&mut self, rule: &[u8], grammar: Grammar) -> Result<(), Fault> {
        match (rule, &*rule.to_ascii_lowercase()) {
            ([], _) => {}
            (_, b"on") => self.is_enabled = true,
            (_, b"off") => self.is_enabled = false,
            (_, b"sanitize-payload") => self.skips_sanitizing = false,
            (_, b"skip-sanitize-payload") => self.skips_sanitizing = true,
            (_, b"nopass") => {
                self.takes_any_password = true;
                self.passwords.clear();
            }
            (_, b"resetpass") => {
                self.takes_any_password = false;
                self.passwords.clear();
            }
            (_, b"clearselectors") => self.selectors.truncate(1),
            (_, b"reset") => *self = Self::new(&self.name, grammar),
            ([b'>', password @ ..], _) => self.add_password(hash(password)),
            ([b'#', digits @ ..], _) => self.add_password(parse_hash(digits)?),
            ([b'<', password @ ..], _) => self.remove_password(hash(password))?,
            ([b'!', digits @ ..], _) => self.remove_password(parse_hash(digits)?)?,
            ([b'(', rules @ .., b')'], _) => {
                let mut selector = Selector::new(grammar);
                for rule in rules
                    .split(u8::is_ascii_whitespace)
                    .filter(|rule| !rule.is_empty())
                {
                    // Read back from a saved file, such a rule would close its selector early.
                    if rule.ends_with(b")") {
                        return Err(Fault::Syntax);
                    }
                    selector.apply(rule, grammar.registry)?;
                }
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, grammar.registry)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        self.takes_any_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), Fault> {
        let place = self
            .passwords
            .iter()
            .position(|known| *known == hash)
            .ok_or(Fault::NoSuchPassword)?;
        self.passwords.remove(place);
        Ok(())
    }

    pub(super) fn accepts(&self, given: &Hash) -> bool {
        // Every hash is compared, in constant time, so that timing reveals nothing about a match.
        let mut is_known = Choice::from(0);
        for known in &self.passwords {
            is_known |= known.ct_eq(given);
        }
        self.is_enabled && (self.takes_any_password || is_known.into())
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    /// Whether a client can be this user without authenticating.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.takes_any_password
    }

    pub fn is_unrestricted(&self) -> bool {
        self.selectors.iter().any(Selector::is_unrestricted)
    }

    /// Whether any selector restricts keys. If none does, a check need not find a request's keys.
    pub fn limits_keys(&self) -> bool {
        !self.selectors.iter().all(Selector::has_all_keys)
    }

    pub fn limits_databases(&self) -> bool {
        !self.selectors.iter().all(Selector::has_all_databases)
    }

    /// Checks a request against each selector. If all refuse, returns the refusal that got
    /// furthest: its reason, and the index of the argument that was refused.
    pub fn check(&self, need: &Need) -> Result<(), (Reason, usize)> {
        let mut closest = (Reason::Database, 0);
        for selector in &self.selectors {
            let Err(refusal) = selector.check(need) else {
                return Ok(());
            };
            closest = closest.max(refusal);
        }
        Err(closest)
    }

    pub fn may_read(&self, key: &[u8]) -> bool {
        self.selectors
            .iter()
            .any(|selector| selector.allows_key(key, Access::READ))
    }

    pub fn may_read_all(&self) -> bool {
        self.selectors.iter().any(Selector::reads_any_key)
    }

    pub fn may_write(&self, key: &[u8]) -> bool {
        self.selectors
            .iter()
            .any(|selector| selector.allows_key(key, Access::WRITE))
    }

    /// The globs of the keys that the user may read, and of those that it may write.
    pub fn key_globs(&self) -> [Vec<Vec<u8>>; 2] {
        let of = |access| {
            self.selectors
                .iter()
                .flat_map(|it| it.key_globs(access))
                .collect()
        };
        [Access::READ, Access::WRITE].map(of)
    }

    pub fn may_use_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.selectors
            .iter()
            .any(|selector| selector.allows_channel(name, is_pattern))
    }

    /// Whether a single selector allows the request and also reading every key, which SORT needs
    /// for its BY and GET patterns.
    pub fn may_read_anything(&self, need: &Need) -> bool {
        self.selectors
            .iter()
            .any(|selector| selector.reads_any_key() && selector.check(need).is_ok())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let switch = if self.is_enabled { "on" } else { "off" };
        let sanitizing = if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        };
        let mut flags = vec![switch];
        if self.takes_any_password {
            flags.push("nopass");
        }
        flags.push(sanitizing);
        flags
    }

    pub fn password_hashes(&self) -> &[Hash] {
        &self.passwords
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The words of the ACL LIST line that recreates this user, starting with `user`.
    pub fn describe(&self) -> Vec<Vec<u8>> {
        let mut words = vec![b"user".into(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.passwords.iter().map(|hash| [b"#", &hash[..]].concat()));
        words.extend(self.selectors[0].rules());
        for selector in &self.selectors[1..] {
            let rules = selector.rules().join(&b' ');
            words.push([b"(", &*rules, b")"].concat());
        }
        words
    }
}

fn parse_hash(digits: &[u8]) -> Result<Hash, Fault> {
    let is_hex = digits
        .iter()
        .all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    digits
        .try_into()
        .ok()
        .filter(|_| is_hex)
        .ok_or(Fault::BadHash)
}
