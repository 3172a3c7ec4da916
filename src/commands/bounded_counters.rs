//! INCREX, which adds to a number within bounds and sets its deadline in the same step.

use super::expiry::TimeForm;
use super::set_options::{Lifetime, SetOptions};
use crate::command::prelude::*;
use crate::keyspace::NewDeadline;
use crate::keyspace::values::Str;
use crate::text::{LongDouble, parse_i64};

pub const COMMANDS: &[Command] = &[Command::data(
    "increx",
    -2,
    increx,
    "write denyoom fast @string",
)
.key("RW access update")
.docs(
    "8.8.0",
    "key [BYFLOAT float|BYINT integer] [SATURATE] [LBOUND lowerbound] [UBOUND upperbound] \
         [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] \
         [ENX]",
    "Adds to a number within bounds, and can change its deadline.",
)];

/// The two kinds of number that INCREX counts in.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: Event;
    /// How an error ends that says that an argument is not such a number.
    const INVALID: &'static str;

    /// The bounds that apply where the request gives none.
    fn limits() -> (Self, Self);

    fn parse(text: &[u8]) -> Option<Self>;

    /// The number that a key holds.
    fn stored(text: &[u8]) -> Outcome<Self>;

    /// The sum, unless it is beyond the type's limits.
    fn plus(self, step: Self) -> Option<Self>;

    /// The increment that leads from `old` to this number.
    fn minus(self, old: Self) -> Outcome<Self>;

    fn store(self, string: &mut Str);

    fn write(self, reply: &mut Reply);
}

impl Number for i64 {
    const ZERO: Self = 0;
    const EVENT: Event = Event::IncrBy;
    const INVALID: &'static str = "is not an integer or out of range";

    fn limits() -> (Self, Self) {
        (Self::MIN, Self::MAX)
    }

    fn parse(text: &[u8]) -> Option<Self> {
        parse_i64(text)
    }

    fn stored(text: &[u8]) -> Outcome<Self> {
        integer(text)
    }

    fn plus(self, step: Self) -> Option<Self> {
        self.checked_add(step)
    }

    fn minus(self, old: Self) -> Outcome<Self> {
        self.checked_sub(old)
            .ok_or(Error::Other("applied increment would overflow"))
    }

    fn store(self, string: &mut Str) {
        string.set(itoa::Buffer::new().format(self).as_bytes());
    }

    fn write(self, reply: &mut Reply) {
        reply.integer(self);
    }
}

impl Number for LongDouble {
    const ZERO: Self = Self::ZERO;
    const EVENT: Event = Event::IncrByFloat;
    const INVALID: &'static str = "is not a valid float";

    fn limits() -> (Self, Self) {
        (-Self::largest(), Self::largest())
    }

    fn parse(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn stored(text: &[u8]) -> Outcome<Self> {
        let number = Self::parse(text).ok_or(Error::NotFloat)?;
        if number.is_finite() {
            Ok(number)
        } else {
            Err(Error::Other("value cannot be Infinity"))
        }
    }

    fn plus(self, step: Self) -> Option<Self> {
        self.checked_add(step)
    }

    fn minus(self, old: Self) -> Outcome<Self> {
        self.checked_add(-old)
            .ok_or(Error::Other("applied increment would be Infinity"))
    }

    fn store(self, string: &mut Str) {
        string.set_decimal(&self.to_text());
    }

    fn write(self, reply: &mut Reply) {
        // The digits are written as they are, since a double could not hold them all.
        if reply.is_resp3() {
            reply.single_line(b',', &self.to_text());
        } else {
            reply.bulk(self.to_text());
        }
    }
}

fn argument<N: Number>(name: &str, word: &[u8]) -> Outcome<N> {
    N::parse(word).ok_or_else(|| Error::failed(format_args!("{name} {}", N::INVALID)))
}

#[derive(Clone, Copy)]
enum Step {
    Integer(i64),
    Float(LongDouble),
}

#[derive(Default)]
struct Options<'a> {
    step: Option<Step>,
    /// The bounds are still unparsed, since a later option may say what kind of number they are.
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    lifetime: Option<Lifetime<'a>>,
    /// ENX: a key that has a deadline keeps it.
    spares_deadline: bool,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(option) = args.next_keyword() {
            match (&*option, options.lifetime) {
                (b"BYINT", _) if options.step.is_none() => {
                    options.step = Some(Step::Integer(argument("Increment", args.next_bytes()?)?));
                }
                (b"BYFLOAT", _) if options.step.is_none() => {
                    let step: LongDouble = argument("Increment", args.next_bytes()?)?;
                    if !step.is_finite() {
                        return Err(Error::Other("BYFLOAT increment cannot be Infinity"));
                    }
                    options.step = Some(Step::Float(step));
                }
                (b"LBOUND", _) if options.lower.is_none() => {
                    options.lower = Some(args.next_bytes()?)
                }
                (b"UBOUND", _) if options.upper.is_none() => {
                    options.upper = Some(args.next_bytes()?)
                }
                (b"SATURATE", _) if !options.saturates => options.saturates = true,
                (b"ENX", None | Some(Lifetime::Until(..))) if !options.spares_deadline => {
                    options.spares_deadline = true
                }
                (b"PERSIST", None) if !options.spares_deadline => {
                    options.lifetime = Some(Lifetime::Persist)
                }
                (name, None) => {
                    let form = TimeForm::named(name).ok_or(Error::Syntax)?;
                    options.lifetime = Some(Lifetime::Until(form, args.next_bytes()?));
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    fn bounds<N: Number>(&self) -> Outcome<(N, N)> {
        let (least, most) = N::limits();
        let lower = self
            .lower
            .map_or(Ok(least), |word| argument("LBOUND", word))?;
        let upper = self
            .upper
            .map_or(Ok(most), |word| argument("UBOUND", word))?;
        if lower > upper {
            return Err(Error::Other("LBOUND can't be greater than UBOUND"));
        }
        Ok((lower, upper))
    }

    fn deadline(&self, call: &Call) -> Outcome<NewDeadline> {
        if self.spares_deadline && self.lifetime.is_none() {
            return Err(Error::Other("ENX flag requires an expiration"));
        }
        let options = SetOptions {
            lifetime: self.lifetime,
            ..SetOptions::default()
        };
        options.deadline(call, NewDeadline::Keep)
    }
}

fn increx(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let options = Options::parse(&mut call.args)?;
    match options.step.unwrap_or(Step::Integer(1)) {
        Step::Integer(step) => increment(call, key, step, &options),
        Step::Float(step) => increment(call, key, step, &options),
    }
}

fn increment<N: Number>(call: &mut Call, key: &[u8], step: N, options: &Options) -> Outcome {
    let (lower, upper) = options.bounds::<N>()?;
    let mut deadline = options.deadline(call)?;
    let string = call.db.find::<Str>(key)?;
    let old = string.map_or(Ok(N::ZERO), |string| N::stored(string.bytes()))?;
    let bounded = match old.plus(step) {
        Some(sum) if sum < lower => Err(lower),
        Some(sum) if sum > upper => Err(upper),
        Some(sum) => Ok(sum),
        None if step < N::ZERO => Err(lower),
        None => Err(upper),
    };
    let new = match bounded {
        Ok(sum) => Some(sum),
        Err(bound) => options.saturates.then_some(bound),
    };
    call.reply.array(2);
    let result = new.unwrap_or(old);
    result.write(call.reply);
    result.minus(old)?.write(call.reply);
    let Some(new) = new else {
        return Ok(());
    };

    let had_deadline = call
        .db
        .peek(key)
        .is_some_and(|entry| entry.deadline().is_some());
    if options.spares_deadline && had_deadline {
        deadline = NewDeadline::Keep;
    }
    if matches!(deadline, NewDeadline::At(at) if call.db.is_past(at)) {
        call.db.delete(key);
        call.rewrite.command("DEL").arg(key);
        return Ok(());
    }
    let mut string = call.db.edit_or_create::<Str>(key)?;
    new.store(&mut string);
    string.changed(N::EVENT);
    let set = call.rewrite.command("SET").arg(key).arg(string.bytes());
    match deadline {
        NewDeadline::Keep => _ = set.arg("KEEPTTL"),
        NewDeadline::At(at) => {
            set.arg("PXAT").arg(at);
            string.set_deadline(Some(at));
            string.announce(Event::Expire);
        }
        NewDeadline::None if had_deadline => {
            string.set_deadline(None);
            string.announce(Event::Persist);
        }
        NewDeadline::None => {}
    }
    Ok(())
}
