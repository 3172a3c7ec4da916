//! Regular expressions in filters.

use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::hir::{Hir, HirKind};

use super::select::{BYTES_PER_STEP, Budget, Done};
use crate::modules::json::value::Value;

const MAX_KEPT: usize = 16;
/// The most memory that a compiled pattern may take. A bigger one matches nothing.
const MAX_BYTES: usize = 1 << 20;
const STEPS_TO_COMPILE: usize = 20_000;

struct Compiled {
    regex: Regex,
    /// The pattern's length, if its counted repeats were written out.
    full_len: usize,
}

impl Compiled {
    fn new(pattern: &str) -> Option<Self> {
        let regex = RegexBuilder::new(pattern)
            .size_limit(MAX_BYTES)
            .build()
            .ok()?;
        let mut parser = regex_syntax::ParserBuilder::new().utf8(false).build();
        let full_len = full_len(&parser.parse(pattern).ok()?);
        Some(Self { regex, full_len })
    }
}

fn full_len(pattern: &Hir) -> usize {
    let parts = pattern.kind().subs().iter().map(full_len);
    let inner = parts.fold(0, usize::saturating_add);
    match pattern.kind() {
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Repetition(it) => inner.saturating_mul(it.max.unwrap_or(it.min).max(1) as usize),
        _ => inner.max(1),
    }
}

/// The regular expressions that a search has compiled, by their patterns. A bad pattern has none.
#[derive(Default)]
pub struct Regexes(Vec<(String, Option<Compiled>)>);

impl Regexes {
    /// Whether both values are strings, and the pattern matches some of the subject, or the whole.
    pub fn is_match(
        &mut self,
        subject: Value,
        pattern: Value,
        whole: bool,
        budget: &mut Budget,
    ) -> Done<bool> {
        let (Some(subject), Some(pattern)) = (subject.string(), pattern.string()) else {
            budget.read(subject)?;
            return budget.read(pattern).map(|()| false);
        };
        let mut pattern = String::from_utf8_lossy(&pattern);
        if whole {
            pattern = format!("^(?:{pattern})$").into();
        }
        let compiled = self.compile(&pattern, budget)?;
        // At worst, matching takes time in proportion to the product of the two lengths.
        let len = compiled.map_or(0, |it| it.full_len).max(pattern.len());
        budget.spend((1 + subject.len()).saturating_mul(1 + len) / BYTES_PER_STEP)?;
        Ok(compiled.is_some_and(|it| it.regex.is_match(&subject)))
    }

    fn compile(&mut self, pattern: &str, budget: &mut Budget) -> Done<Option<&Compiled>> {
        let known = self.0.iter().position(|(known, _)| known == pattern);
        if known.is_none() {
            budget.spend(STEPS_TO_COMPILE + pattern.len() * 64)?;
            self.0.truncate(MAX_KEPT - 1);
            self.0.push((pattern.into(), Compiled::new(pattern)));
        }
        Ok(self.0[known.unwrap_or(self.0.len() - 1)].1.as_ref())
    }
}

#[test]
fn a_counted_repeat_counts_in_full() {
    assert_eq!(Compiled::new("a(b|c[de]{10}){50}f+").unwrap().full_len, 602);
}
