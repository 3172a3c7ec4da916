//! The arguments of the commands that take `FIELDS numfields ...`. Options may stand on either side
//! of the fields.

use crate::command::prelude::*;
use crate::commands::expiry::{Conditions, TimeForm};
use crate::keyspace::values::hash::LAST_FIELD_DEADLINE;
use crate::keyspace::{Millis, NewDeadline};

type Words<'a> = &'a [&'a [u8]];

/// The fields of a command that has no options.
pub fn field_names<'a>(args: &mut Args<'a>) -> Outcome<Words<'a>> {
    if !args.eat("FIELDS") {
        return Err(Error::Other(
            "Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    let count = args
        .next_in(1..=i64::MAX)
        .or_error("Number of fields must be a positive integer")?;
    if count != args.remaining() as i64 {
        return Err(Error::Other(
            "The `numfields` parameter must match the number of arguments",
        ));
    }
    Ok(args.rest())
}

pub fn next_deadline(args: &mut Args, form: TimeForm, now: Millis) -> Outcome<Millis> {
    let time = args.next_i64()?;
    if time < 0 {
        return Err(Error::Other("invalid expire time, must be >= 0"));
    }
    let deadline = form
        .deadline(time, now)
        .filter(|&deadline| deadline <= LAST_FIELD_DEADLINE);
    // A stored deadline of zero means no TTL. A replay stores even deadlines that have passed, so
    // zero must become one.
    deadline
        .map(|deadline| deadline.max(1))
        .ok_or_else(|| Error::InvalidExpireTime(args.name()))
}

/// Takes the rest of a request, and returns the words of its fields.
///
/// `count_words` takes `numfields`, and says how many words that makes. `accept` is given every
/// other option, takes its operands, and returns whether it knows the option.
fn fields_among_options<'a>(
    args: &mut Args<'a>,
    count_words: impl Fn(&mut Args) -> Outcome<usize>,
    mut accept: impl FnMut(&[u8], &mut Args<'a>) -> Outcome<bool>,
) -> Outcome<Words<'a>> {
    let mut fields = None;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"FIELDS" if fields.is_some() => {
                return Err(Error::Other("FIELDS keyword specified multiple times"));
            }
            b"FIELDS" => {
                let count = count_words(args)?;
                fields = Some(
                    args.take(count)
                        .or(Err(Error::Other("wrong number of arguments")))?,
                );
            }
            option if accept(option, args)? => {}
            _ => {
                return Err(Error::quoting(
                    "ERR unknown argument: {}",
                    &[args.previous()],
                ));
            }
        }
    }
    fields.ok_or(Error::Other("missing FIELDS argument"))
}

/// The `numfields` of HGETEX and HSETEX.
fn next_field_count(args: &mut Args) -> Outcome<usize> {
    if args.is_done() {
        return Err(args.wrong_arity());
    }
    let count = args
        .next_in(1..=i32::MAX.into())
        .or_error("invalid number of fields")?;
    Ok(count as usize)
}

/// The operand of EX, PX, EXAT or PXAT.
fn next_lifetime(args: &mut Args, form: TimeForm, now: Millis) -> Outcome<NewDeadline> {
    if args.is_done() {
        return Err(Error::Other("missing expire time"));
    }
    next_deadline(args, form, now).map(NewDeadline::At)
}

/// What follows the time in HEXPIRE and its like.
pub struct ExpireOptions<'a> {
    pub names: Words<'a>,
    pub conditions: Conditions,
    /// The word NX, XX, GT or LT, if there is one.
    pub condition: Option<&'a [u8]>,
}

impl<'a> ExpireOptions<'a> {
    pub fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let count_words = |args: &mut Args| {
            if args.remaining() < 2 {
                return Err(Error::Other(
                    "FIELDS requires at least numfields and one field argument",
                ));
            }
            let count = args
                .next_in(1..=i32::MAX.into())
                .or_error("Parameter `numFields` should be greater than 0")?;
            Ok(count as usize)
        };
        let mut conditions = Conditions::default();
        let mut condition = None::<&[u8]>;
        let mut is_contradictory = false;
        let names = fields_among_options(args, count_words, |option, args| {
            let earlier = condition.replace(args.previous());
            is_contradictory |= earlier.is_some_and(|word| !word.eq_ignore_ascii_case(option));
            Ok(conditions.add(option))
        })?;
        if is_contradictory {
            return Err(Error::Other("Multiple condition flags specified"));
        }
        Ok(Self {
            names,
            conditions,
            condition,
        })
    }
}

/// What follows the key in HGETEX.
pub struct GetOptions<'a> {
    pub names: Words<'a>,
    pub deadline: NewDeadline,
}

impl<'a> GetOptions<'a> {
    pub fn parse(args: &mut Args<'a>, now: Millis) -> Outcome<Self> {
        let mut deadline = None;
        let names = fields_among_options(args, next_field_count, |option, args| {
            match (option, TimeForm::named(option)) {
                (b"PERSIST", _) | (_, Some(_)) if deadline.is_some() => {
                    return Err(Error::Other(
                        "Only one of EX, PX, EXAT, PXAT or PERSIST arguments can be specified",
                    ));
                }
                (b"PERSIST", _) => deadline = Some(NewDeadline::None),
                (_, Some(form)) => deadline = Some(next_lifetime(args, form, now)?),
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        Ok(Self {
            names,
            deadline: deadline.unwrap_or(NewDeadline::Keep),
        })
    }
}

/// What follows the key in HSETEX.
pub struct SetOptions<'a> {
    pub pairs: Words<'a>,
    pub deadline: NewDeadline,
    /// Valkey's XX or NX.
    pub key_must_exist: Option<bool>,
    /// FXX or FNX.
    pub fields_must_exist: Option<bool>,
}

impl<'a> SetOptions<'a> {
    pub fn parse(args: &mut Args<'a>, now: Millis) -> Outcome<Self> {
        let mut deadline = None;
        let mut key_must_exist = None;
        let mut fields_must_exist = None;
        let count_words = |args: &mut Args| Ok(2 * next_field_count(args)?);
        let pairs = fields_among_options(args, count_words, |option, args| {
            match (option, TimeForm::named(option)) {
                (b"NX" | b"XX", _) if key_must_exist == Some(option == b"NX") => {
                    return Err(Error::Syntax);
                }
                (b"NX" | b"XX", _) => key_must_exist = Some(option == b"XX"),
                (b"FNX" | b"FXX", _) if fields_must_exist.is_some() => {
                    return Err(Error::Other(
                        "Only one of FXX or FNX arguments can be specified",
                    ));
                }
                (b"FNX" | b"FXX", _) => fields_must_exist = Some(option == b"FXX"),
                (b"KEEPTTL", _) | (_, Some(_)) if deadline.is_some() => {
                    return Err(Error::Other(
                        "Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified",
                    ));
                }
                (b"KEEPTTL", _) => deadline = Some(NewDeadline::Keep),
                (_, Some(form)) => deadline = Some(next_lifetime(args, form, now)?),
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        Ok(Self {
            pairs,
            deadline: deadline.unwrap_or(NewDeadline::None),
            key_must_exist,
            fields_must_exist,
        })
    }
}
