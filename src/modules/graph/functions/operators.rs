//! Arithmetic, and the operators that work like functions.

use super::accepts::*;
use super::strings::regex;
use super::{Function, take};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Error, Result, error, fail};
use crate::modules::graph::syntax::{Arithmetic, Operator};
use crate::modules::graph::value::{Map, Types, Value};

const SUBSCRIPTED: Types = MAP.union(Types::ENTITY).union(LIST);

#[rustfmt::skip]
pub fn function(operator: Operator) -> &'static Function {
    match operator {
        Operator::Not => const { &Function::new("not", &[BOOLEAN], BOOLEAN, |it, _| Ok(it[0].as_bool().map(|it| !it).into())) },
        Operator::Negate => const { &Function::new("negate", &[NUMBER], NUMBER, negate) },
        Operator::IsNull => const { &Function::new("is null", &[ANY], BOOLEAN, |it, _| Ok(it[0].is_null().into())) },
        Operator::IsNotNull => const { &Function::new("is not null", &[ANY], BOOLEAN, |it, _| Ok((!it[0].is_null()).into())) },
        Operator::In => const { &Function::new("in", &[ANY, LIST], BOOLEAN, is_in) },
        Operator::StartsWith => const { &Function::new("starts with", &[ANY, ANY], BOOLEAN, |it, _| relate(it, |a, b| a.starts_with(b))) },
        Operator::EndsWith => const { &Function::new("ends with", &[ANY, ANY], BOOLEAN, |it, _| relate(it, |a, b| a.ends_with(b))) },
        Operator::Contains => const { &Function::new("contains", &[ANY, ANY], BOOLEAN, |it, _| relate(it, |a, b| a.contains(b))) },
        Operator::Matches => const { &Function::new("matches", &[ANY, STRING], BOOLEAN, matches) },
        Operator::Subscript => const { &Function::new("subscript", &[SUBSCRIPTED, ANY], ANY, subscript) },
        Operator::Slice => const { &Function::new("slice", &[LIST, INTEGER, INTEGER], LIST, slice) },
    }
}

fn negate(arguments: &[Value], _: Environment) -> Result<Value> {
    match arguments[0] {
        Value::Int(number) => number.checked_neg().map(Value::Int).ok_or(Error::Overflow),
        Value::Float(number) => Ok(Value::Float(-number)),
        _ => Ok(Value::Null),
    }
}

fn is_in(arguments: &[Value], _: Environment) -> Result<Value> {
    take!([sought, Value::List(list)] = arguments);
    Ok(list.has(sought).into())
}

/// Anything but two strings gives null.
fn relate(arguments: &[Value], holds: fn(&str, &str) -> bool) -> Result<Value> {
    take!([Value::String(text), Value::String(part)] = arguments);
    Ok(holds(text, part).into())
}

/// The whole text must match.
fn matches(arguments: &[Value], environment: Environment) -> Result<Value> {
    take!([Value::String(text), Value::String(pattern)] = arguments);
    regex(&format!("^(?:{pattern})$"), environment, |regex| {
        Ok(regex.is_match(text).into())
    })
}

fn subscript(arguments: &[Value], environment: Environment) -> Result<Value> {
    match arguments {
        [Value::Null, _] | [_, Value::Null] => Ok(Value::Null),
        [Value::List(list), Value::Int(index)] => {
            let index = if *index < 0 {
                index + list.len() as i64
            } else {
                *index
            };
            Ok(usize::try_from(index)
                .ok()
                .and_then(|index| list.get(index))
                .into())
        }
        [Value::List(_), other] => Err(Error::mismatch(Types::INTEGER, other)),
        [Value::Map(map), Value::String(key)] => Ok(map.get(key).into()),
        [owner, Value::String(key)] => Ok(owner
            .as_entity()
            .map(|(entity, id)| environment.graph.property(entity, id, key))
            .into()),
        _ => Err(Error::mismatch(Types::STRING, &arguments[1])),
    }
}

fn slice(arguments: &[Value], _: Environment) -> Result<Value> {
    take!([Value::List(list), Value::Int(start), Value::Int(end)] = arguments);
    let len = list.len() as i64;
    let [start, end] = [*start, *end]
        .map(|index| if index < 0 { index + len } else { index }.clamp(0, len) as usize);
    Ok(Value::list(list.get(start..end).unwrap_or_default()))
}

/// `owner.name`, for an owner that is neither a map nor an entity.
pub fn component(owner: &Value, name: &str) -> Result<Value> {
    let unknown = || {
        error!(
            "unknown {} component {name}",
            owner.types().to_string().to_lowercase()
        )
    };
    match owner {
        Value::Null => Ok(Value::Null),
        Value::Point(point) if name.eq_ignore_ascii_case("latitude") => {
            Ok(f64::from(point.latitude).into())
        }
        Value::Point(point) if name.eq_ignore_ascii_case("longitude") => {
            Ok(f64::from(point.longitude).into())
        }
        Value::Point(_) => Ok(Value::Null),
        Value::Moment(moment) => moment.component(name).map(Value::Int).ok_or_else(unknown),
        Value::Duration(duration) => duration.component(name).map(Value::Int).ok_or_else(unknown),
        _ => Err(Error::mismatch(Types::WITH_PROPERTIES, owner)),
    }
}

#[inline]
pub fn arithmetic(operator: Arithmetic, a: &Value, b: &Value, budget: &Budget) -> Result<Value> {
    if let (&Value::Int(a), &Value::Int(b)) = (a, b) {
        return on_integers(operator, a, b);
    }
    match (a.as_float().zip(b.as_float()), operator) {
        (Some((a, b)), _) => Ok(Value::Float(on_floats(operator, a, b))),
        (None, Arithmetic::Add) => add(a, b, budget),
        (None, Arithmetic::Subtract) => subtract(a, b),
        (None, _) => check([(a, NUMBER), (b, NUMBER)]).map(|()| Value::Null),
    }
}

#[inline]
fn on_integers(operator: Arithmetic, a: i64, b: i64) -> Result<Value> {
    let result = match operator {
        Arithmetic::Add => a.checked_add(b),
        Arithmetic::Subtract => a.checked_sub(b),
        Arithmetic::Multiply => a.checked_mul(b),
        Arithmetic::Divide | Arithmetic::Modulo if b == 0 => return Err(Error::DivisionByZero),
        Arithmetic::Divide => a.checked_div(b),
        Arithmetic::Modulo => Some(a.wrapping_rem(b)),
        Arithmetic::Power => return Ok(Value::Float(on_floats(operator, a as f64, b as f64))),
    };
    result.map(Value::Int).ok_or(Error::Overflow)
}

#[inline]
fn on_floats(operator: Arithmetic, a: f64, b: f64) -> f64 {
    match operator {
        Arithmetic::Add => a + b,
        Arithmetic::Subtract => a - b,
        Arithmetic::Multiply => a * b,
        Arithmetic::Divide => a / b,
        Arithmetic::Modulo => a % b,
        Arithmetic::Power => a.powf(b),
    }
}

fn check(operands: [(&Value, Types); 2]) -> Result {
    let misfit = operands
        .into_iter()
        .find(|(value, types)| !types.contains(value.types()));
    misfit.map_or(Ok(()), |(value, types)| Err(Error::mismatch(types, value)))
}

fn in_range(result: Option<impl Into<Value>>) -> Result<Value> {
    result
        .map(Into::into)
        .ok_or_else(|| error!("The date or duration is out of range"))
}

fn add(a: &Value, b: &Value, budget: &Budget) -> Result<Value> {
    const ADDED: Types = MAP
        .union(LIST)
        .union(Types::TEMPORAL)
        .union(STRING)
        .union(BOOLEAN)
        .union(NUMBER);
    fn items(value: &Value) -> &[Value] {
        value.as_list().unwrap_or(std::slice::from_ref(value))
    }
    budget.admit(match (a, b) {
        (Value::Null, _) | (_, Value::Null) => Value::Null,
        (Value::List(_), _) | (_, Value::List(_)) => {
            budget.afford(size_of_val(items(a)) + size_of_val(items(b)))?;
            Value::list(items(a).iter().chain(items(b)))
        }
        (Value::Map(a), Value::Map(b)) => Map::from_iter(
            a.iter()
                .chain(b.iter())
                .map(|(key, value)| (key.clone(), value.clone())),
        )
        .into(),
        (Value::Map(_), _) | (_, Value::Map(_)) => fail!("Cannot merge a map with a non-map value"),
        (Value::String(_), _) | (_, Value::String(_)) => {
            check([(a, ADDED), (b, ADDED)])?;
            budget.afford(a.bytes() + b.bytes())?;
            Value::String(smol_str::format_smolstr!("{a}{b}"))
        }
        (Value::Duration(a), Value::Duration(b)) => in_range(a.plus(*b))?,
        (Value::Moment(moment), Value::Duration(duration))
        | (Value::Duration(duration), Value::Moment(moment)) => in_range(moment.plus(*duration))?,
        (Value::Moment(_) | Value::Duration(_), other) => {
            return Err(Error::mismatch(Types::DURATION.or_null(), other));
        }
        _ => check([(a, ADDED), (b, ADDED)])
            .and(check([(a, NUMBER), (b, NUMBER)]))
            .map(|()| Value::Null)?,
    })
}

fn subtract(a: &Value, b: &Value) -> Result<Value> {
    check([(a, Types::TEMPORAL | NUMBER), (b, Types::DURATION | NUMBER)])?;
    match (a, b) {
        (Value::Null, _) | (_, Value::Null) => Ok(Value::Null),
        (Value::Moment(moment), Value::Duration(duration)) => {
            in_range(duration.negated().and_then(|it| moment.plus(it)))
        }
        (Value::Duration(a), Value::Duration(b)) => in_range(b.negated().and_then(|it| a.plus(it))),
        (Value::Moment(_) | Value::Duration(_), _) => {
            Err(Error::mismatch(Types::DURATION.or_null(), b))
        }
        _ => Err(Error::mismatch(NUMBER, b)),
    }
}
