//! Taking a command's arguments, with the real module's errors, which have no code.

use crate::command::{Args, Error, Outcome};
use crate::text::{parse_f64, parse_i64};

pub const MISSING: &str = "Expected an argument, but none provided";
pub const UNCONVERTIBLE: &str = "Could not convert argument to expected type";
pub const OUT_OF_BOUNDS: &str = "Value is outside acceptable bounds";

/// An error whose whole text is formatted. Users' bytes go in through [`lossy`].
macro_rules! refusal {
    ($($text:tt)*) => {
        $crate::command::Error::Quoting(format!($($text)*).into())
    };
}

pub(super) use refusal;

pub fn lossy(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

pub fn bad_arguments(option: &str, cause: &str) -> Error {
    refusal!("Bad arguments for {option}: {cause}")
}

/// The operands of an option, whose name the errors give.
pub trait Operands<'a> {
    fn operand(&mut self, option: &str) -> Outcome<&'a [u8]>;
    fn integer_operand(&mut self, option: &str) -> Outcome<i64>;
    fn count_operand(&mut self, option: &str) -> Outcome<usize>;
    fn positive_operand(&mut self, option: &str) -> Outcome<usize>;
    fn float_operand(&mut self, option: &str) -> Outcome<f64>;
    /// A count, and then that many words.
    fn list_operand(&mut self, option: &str) -> Outcome<&'a [&'a [u8]]>;
}

impl<'a> Operands<'a> for Args<'a> {
    fn operand(&mut self, option: &str) -> Outcome<&'a [u8]> {
        self.optional()
            .ok_or_else(|| bad_arguments(option, MISSING))
    }

    fn integer_operand(&mut self, option: &str) -> Outcome<i64> {
        parse_i64(self.operand(option)?).ok_or_else(|| bad_arguments(option, UNCONVERTIBLE))
    }

    fn count_operand(&mut self, option: &str) -> Outcome<usize> {
        let count = self.integer_operand(option)?.try_into();
        count.map_err(|_| bad_arguments(option, OUT_OF_BOUNDS))
    }

    fn positive_operand(&mut self, option: &str) -> Outcome<usize> {
        let count = Some(self.count_operand(option)?).filter(|&count| count > 0);
        count.ok_or_else(|| bad_arguments(option, OUT_OF_BOUNDS))
    }

    fn float_operand(&mut self, option: &str) -> Outcome<f64> {
        parse_f64(self.operand(option)?).ok_or_else(|| bad_arguments(option, UNCONVERTIBLE))
    }

    fn list_operand(&mut self, option: &str) -> Outcome<&'a [&'a [u8]]> {
        let count = self.count_operand(option)?;
        self.take(count).map_err(|_| bad_arguments(option, MISSING))
    }
}
