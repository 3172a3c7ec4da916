//! The options that SET, GETEX and MSETEX share.

use super::comparisons::Comparison;
use super::expiry::TimeForm;
use crate::command::prelude::*;
use crate::keyspace::NewDeadline;

/// NX, XX, or a comparison with its operand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition<'a> {
    Missing,
    Present,
    Passes(Comparison, &'a [u8]),
}

/// KEEPTTL, PERSIST, or one of EX, PX, EXAT and PXAT.
#[derive(Clone, Copy)]
pub enum Lifetime<'a> {
    Keep,
    Persist,
    /// The time is still unparsed, since a syntax error in a later option must be reported first.
    Until(TimeForm, &'a [u8]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grammar {
    Set,
    GetEx,
    MSetEx,
}

#[derive(Default)]
pub struct SetOptions<'a> {
    pub condition: Option<Condition<'a>>,
    pub lifetime: Option<Lifetime<'a>>,
    pub get: bool,
}

impl<'a> SetOptions<'a> {
    /// An option may be repeated, but not joined by one that contradicts it.
    pub fn parse(args: &mut Args<'a>, grammar: Grammar) -> Outcome<Self> {
        use Grammar::{GetEx, MSetEx, Set};
        let mut options = Self::default();
        while let Some(option) = args.next_keyword() {
            match (&*option, grammar, options.condition, options.lifetime) {
                (b"NX", Set | MSetEx, None | Some(Condition::Missing), _) => {
                    options.condition = Some(Condition::Missing)
                }
                (b"XX", Set | MSetEx, None | Some(Condition::Present), _) => {
                    options.condition = Some(Condition::Present)
                }
                (name, Set, earlier, _) if let Some(comparison) = Comparison::named(name) => {
                    if earlier.is_some_and(
                        |earlier| !matches!(earlier, Condition::Passes(same, _) if same == comparison),
                    ) {
                        return Err(Error::Syntax);
                    }
                    options.condition = Some(Condition::Passes(comparison, args.next_bytes()?));
                }
                (b"GET", Set, ..) => options.get = true,
                (b"KEEPTTL", Set | MSetEx, _, None | Some(Lifetime::Keep)) => {
                    options.lifetime = Some(Lifetime::Keep)
                }
                (b"PERSIST", GetEx, _, None | Some(Lifetime::Persist)) => {
                    options.lifetime = Some(Lifetime::Persist)
                }
                (name, _, _, earlier) => {
                    let form = TimeForm::named(name).ok_or(Error::Syntax)?;
                    if earlier.is_some_and(
                        |earlier| !matches!(earlier, Lifetime::Until(same, _) if same == form),
                    ) {
                        return Err(Error::Syntax);
                    }
                    options.lifetime = Some(Lifetime::Until(form, args.next_bytes()?));
                }
            }
        }
        Ok(options)
    }

    /// What becomes of the key's TTL. `otherwise` applies if no option speaks of it.
    #[inline]
    pub fn deadline(&self, call: &Call, otherwise: NewDeadline) -> Outcome<NewDeadline> {
        Ok(match self.lifetime {
            None => otherwise,
            Some(Lifetime::Keep) => NewDeadline::Keep,
            Some(Lifetime::Persist) => NewDeadline::None,
            Some(Lifetime::Until(form, time)) => {
                NewDeadline::At(form.positive_deadline(time, call)?)
            }
        })
    }
}
