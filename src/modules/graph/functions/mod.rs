//! What an expression can call. Each file has a table of its functions, with their code below it.
//!
//! Arguments are checked against a function's row before its code is run. So where that code finds
//! that they are not of the shape that it needs, one of them is null, and so is the result.

mod aggregates;
mod conversions;
mod entities;
mod json;
mod lists;
mod numbers;
mod operators;
mod spatial;
mod strings;
mod temporal;

pub use self::aggregates::{Accumulator, Aggregator};
pub use self::entities::properties;
pub use self::lists::Range;
pub use self::operators::{arithmetic, component};
pub use self::spatial::{check_dimensions, cosine_distance, euclidean_distance};
use super::environment::Environment;
use super::error::{Error, Result, fail};
use super::syntax::Operator;
use super::value::{Types, Value};

/// The types that the tables use. All but those that end in `_ONLY` allow null.
mod accepts {
    use super::Types;

    pub const ANY: Types = Types::ANY;
    pub const BOOLEAN: Types = Types::BOOLEAN.or_null();
    pub const INTEGER: Types = Types::INTEGER.or_null();
    pub const FLOAT: Types = Types::FLOAT.or_null();
    pub const NUMBER: Types = Types::NUMBER.or_null();
    pub const STRING: Types = Types::STRING.or_null();
    pub const LIST: Types = Types::LIST.or_null();
    pub const MAP: Types = Types::MAP.or_null();
    pub const NODE: Types = Types::NODE.or_null();
    pub const EDGE: Types = Types::EDGE.or_null();
    pub const PATH: Types = Types::PATH.or_null();
    pub const BOOLEAN_ONLY: Types = Types::BOOLEAN;
    pub const INTEGER_ONLY: Types = Types::INTEGER;
    pub const STRING_ONLY: Types = Types::STRING;
}

#[derive(Clone, Copy)]
pub struct Signature {
    pub parameters: &'static [Types],
    required: usize,
    /// Whether the last parameter may be repeated.
    pub is_variadic: bool,
    pub returns: Types,
}

impl Signature {
    const fn new(parameters: &'static [Types], returns: Types) -> Self {
        Self {
            parameters,
            required: parameters.len(),
            is_variadic: false,
            returns,
        }
    }

    pub fn check_count(self, name: &str, count: usize) -> Result {
        if count < self.required {
            fail!(
                "Received {count} arguments to function '{name}', expected at least {}",
                self.required
            );
        }
        if count > self.parameters.len() && !self.is_variadic {
            fail!(
                "Received {count} arguments to function '{name}', expected at most {}",
                self.parameters.len()
            );
        }
        Ok(())
    }

    #[inline]
    pub fn types(self, nth: usize) -> Types {
        self.parameters[nth.min(self.parameters.len() - 1)]
    }

    #[inline]
    fn check_types(self, arguments: &[Value]) -> Result {
        let mut arguments = arguments.iter().enumerate();
        match arguments.find(|(nth, argument)| !self.types(*nth).contains(argument.types())) {
            Some((nth, argument)) => Err(Error::mismatch(self.types(nth), argument)),
            None => Ok(()),
        }
    }
}

type Code = fn(&[Value], Environment) -> Result<Value>;

pub struct Function {
    pub name: &'static str,
    pub signature: Signature,
    /// Whether two calls with the same arguments may differ.
    pub is_volatile: bool,
    code: Code,
}

impl Function {
    const fn new(
        name: &'static str,
        parameters: &'static [Types],
        returns: Types,
        code: Code,
    ) -> Self {
        Self {
            name,
            signature: Signature::new(parameters, returns),
            is_volatile: false,
            code,
        }
    }

    /// The last `count` arguments may be left out.
    const fn optional(mut self, count: usize) -> Self {
        self.signature.required -= count;
        self
    }

    const fn variadic(mut self) -> Self {
        self.signature.is_variadic = true;
        self
    }

    const fn volatile(mut self) -> Self {
        self.is_volatile = true;
        self
    }

    /// Those that can be called by name.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        let tables = [
            numbers::FUNCTIONS,
            strings::FUNCTIONS,
            conversions::FUNCTIONS,
            lists::FUNCTIONS,
            entities::FUNCTIONS,
            spatial::FUNCTIONS,
            temporal::FUNCTIONS,
        ];
        tables.into_iter().flatten()
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|function| function.name.eq_ignore_ascii_case(name))
    }

    pub fn of(operator: Operator) -> &'static Self {
        operators::function(operator)
    }

    #[inline]
    pub fn call(&self, arguments: &[Value], environment: Environment) -> Result<Value> {
        self.signature.check_types(arguments)?;
        arguments
            .iter()
            .try_for_each(|argument| environment.budget.spend_on(argument))?;
        environment
            .budget
            .admit((self.code)(arguments, environment)?)
    }
}

/// Takes the arguments apart, and returns null from the function if they do not fit the pattern.
macro_rules! take {
    ($pattern:pat = $arguments:expr) => {
        let $pattern = $arguments else {
            return Ok(Value::Null);
        };
    };
}

use take;
