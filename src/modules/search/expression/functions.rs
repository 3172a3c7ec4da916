//! The table of functions, and those that are about neither strings nor dates.

use chrono::{Datelike, NaiveDate};

use super::{ExpressionError, Value, dates, parse_number, strings};
use crate::collections::geohash::Point;

pub type Computed = Result<Value, ExpressionError>;

#[derive(Debug)]
pub struct Function {
    pub name: &'static str,
    body: Body,
}

#[derive(Debug)]
enum Body {
    /// Of one number. Anything else gives NaN.
    Math(fn(f64) -> f64),
    /// Of a Unix time, which is rounded down to a multiple of these seconds.
    Truncate(i64),
    /// Of the date of a Unix time.
    Calendar(fn(NaiveDate) -> i64),
    General(fn(Arguments) -> Computed),
}

const FUNCTIONS: &[Function] = &[
    Function::new("abs", Body::Math(f64::abs)),
    Function::new("ceil", Body::Math(f64::ceil)),
    Function::new("floor", Body::Math(f64::floor)),
    Function::new("exp", Body::Math(f64::exp)),
    Function::new("log", Body::Math(f64::ln)),
    Function::new("log2", Body::Math(f64::log2)),
    Function::new("sqrt", Body::Math(f64::sqrt)),
    Function::new("minute", Body::Truncate(60)),
    Function::new("hour", Body::Truncate(60 * 60)),
    Function::new("day", Body::Truncate(dates::SECONDS_IN_A_DAY)),
    Function::new("month", Body::Calendar(dates::start_of_month)),
    Function::new("year", Body::Calendar(|date| date.year().into())),
    Function::new("monthofyear", Body::Calendar(|date| date.month0().into())),
    Function::new("dayofyear", Body::Calendar(|date| date.ordinal0().into())),
    Function::new("dayofmonth", Body::Calendar(|date| date.day().into())),
    Function::new("dayofweek", Body::Calendar(dates::days_since_sunday)),
    Function::new("timefmt", Body::General(dates::timefmt)),
    Function::new("parsetime", Body::General(dates::parsetime)),
    Function::new("upper", Body::General(strings::upper)),
    Function::new("lower", Body::General(strings::lower)),
    Function::new("strlen", Body::General(strings::strlen)),
    Function::new("substr", Body::General(strings::substr)),
    Function::new("startswith", Body::General(strings::startswith)),
    Function::new("contains", Body::General(strings::contains)),
    Function::new("format", Body::General(strings::format)),
    Function::new("split", Body::General(strings::split)),
    Function::new("to_str", Body::General(to_str)),
    Function::new("to_number", Body::General(to_number)),
    Function::new("exists", Body::General(exists)),
    Function::new("case", Body::General(case)),
    Function::new("geodistance", Body::General(geodistance)),
    Function::new("matched_terms", Body::General(matched_terms)),
];

impl Function {
    const fn new(name: &'static str, body: Body) -> Self {
        Self { name, body }
    }

    pub fn named(name: &[u8]) -> Option<&'static Self> {
        FUNCTIONS
            .iter()
            .find(|it| name.eq_ignore_ascii_case(it.name.as_bytes()))
    }

    pub fn call(&self, values: &[Value]) -> Computed {
        // RediSearch's errors know two functions by other names.
        let function = match self.name {
            "abs" => "fabs",
            "timefmt" => "time",
            name => name,
        };
        let arguments = Arguments { function, values };
        let time = || Ok(dates::unix_time(arguments.only()?));
        let whole = |number: Option<i64>| number.map_or(Value::Null, |it| (it as f64).into());
        match self.body {
            Body::Math(compute) => match values {
                [value] => Ok(value.to_number().map_or(f64::NAN, compute).into()),
                _ => Err(ExpressionError::ArgumentCount(function)),
            },
            Body::Truncate(unit) => time().map(|time| whole(time.map(|it| it - it % unit))),
            Body::Calendar(part) => time().map(|time| whole(time.and_then(dates::date).map(part))),
            Body::General(compute) => compute(arguments),
        }
    }
}

/// The values that a function was called with.
#[derive(Clone, Copy)]
pub struct Arguments<'a> {
    function: &'static str,
    pub values: &'a [Value],
}

impl<'a> Arguments<'a> {
    pub fn wrong_arity(self) -> ExpressionError {
        ExpressionError::Arity(self.function)
    }

    pub fn exactly<const N: usize>(self) -> Result<&'a [Value; N], ExpressionError> {
        self.values.as_array().ok_or_else(|| self.wrong_arity())
    }

    pub fn only(self) -> Result<&'a Value, ExpressionError> {
        self.exactly().map(|[value]| value)
    }

    /// The arguments of a function that takes just `N` strings.
    pub fn strings<const N: usize>(self) -> Result<[&'a [u8]; N], ExpressionError> {
        self.exactly::<N>()?;
        let mut strings = [&[][..]; N];
        for (index, string) in strings.iter_mut().enumerate() {
            *string = self.string(index)?;
        }
        Ok(strings)
    }

    pub fn string(self, index: usize) -> Result<&'a [u8], ExpressionError> {
        let error = || self.wrong_type(index, "VALIDATE_ARG__STRING(v, 0)");
        self.values[index].as_bytes().ok_or_else(error)
    }

    /// An argument that must be a number, and not a string that reads as one.
    pub fn number(self, index: usize) -> Result<f64, ExpressionError> {
        match self.values[index].plain() {
            Value::Number(number) => Ok(*number),
            _ => Err(self.wrong_type(index, "VALIDATE_ARG__TYPE(v, RSValue_Number)")),
        }
    }

    pub fn wrong_type(self, index: usize, test: &'static str) -> ExpressionError {
        // The numbers by which RediSearch's error names the types.
        let found = match self.values[index].plain() {
            Value::Number(_) => 1,
            Value::String(_) => 3,
            Value::Null => 4,
            Value::Array(_) => 6,
            Value::Map(_) | Value::Matches(_) => 10,
        };
        ExpressionError::WrongType {
            found,
            index,
            function: self.function,
            test,
        }
    }
}

fn to_str(arguments: Arguments) -> Computed {
    Ok(Value::String(arguments.only()?.to_bytes()))
}

fn to_number(arguments: Arguments) -> Computed {
    let value = arguments.only()?;
    let error = || ExpressionError::NotConvertible(value.quoted());
    value.to_number().map(Value::Number).ok_or_else(error)
}

/// Whatever has a value exists. The evaluator itself answers for a bare property.
fn exists(arguments: Arguments) -> Computed {
    arguments.only().map(|_| true.into())
}

/// The evaluator itself answers a call with the right number of arguments.
fn case(arguments: Arguments) -> Computed {
    Err(arguments.wrong_arity())
}

/// The parser puts the terms before the client's own argument, which is how many to give at most.
fn matched_terms(arguments: Arguments) -> Computed {
    const MAX_TERMS: usize = 100;
    let [Value::Array(terms), rest @ ..] = arguments.values else {
        return Ok(Value::Null);
    };
    let wanted = match rest.first().and_then(Value::to_number) {
        Some(count @ 1.0..) => MAX_TERMS.min(count as usize),
        _ => MAX_TERMS,
    };
    Ok(Value::Array(terms.iter().take(wanted).cloned().collect()))
}

/// The meters between two places, to the centimeter.
fn geodistance(arguments: Arguments) -> Computed {
    let mut rest = arguments.values;
    if !(2..=4).contains(&rest.len()) {
        return Err(arguments.wrong_arity());
    }
    let meters = match (take_point(&mut rest)?, take_point(&mut rest)?) {
        (Some(from), Some(to)) => (from.meters_to(to) * 100.0).round() / 100.0,
        _ => f64::NAN,
    };
    Ok(meters.into())
}

/// Takes a longitude and a latitude, which are two numbers or one string.
fn take_point(values: &mut &[Value]) -> Result<Option<Point>, ExpressionError> {
    let Some(first) = values.split_off_first() else {
        return Ok(None);
    };
    let pair = match (first.to_number(), first.as_bytes()) {
        (Some(longitude), _) => {
            let latitude = values.split_off_first().and_then(Value::to_number);
            latitude.map(|latitude| (longitude, latitude))
        }
        (None, Some(text)) => {
            Some(parse_pair(text).ok_or(ExpressionError::Other("Invalid geo string"))?)
        }
        (None, None) => None,
    };
    Ok(pair.map(|(longitude, latitude)| Point {
        longitude,
        latitude,
    }))
}

fn parse_pair(text: &[u8]) -> Option<(f64, f64)> {
    let separator = memchr::memchr2(b',', b' ', text)?;
    parse_number(&text[..separator]).zip(parse_number(&text[separator + 1..]))
}
