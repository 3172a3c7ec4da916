//! Functions that turn a value into one of another type. What cannot be turned gives null.

use smol_str::ToSmolStr;

use super::accepts::*;
use super::{Function, json};
use crate::modules::graph::error::Result;
use crate::modules::graph::value::{Types, Value};

const SCALAR: Types = STRING.union(BOOLEAN).union(NUMBER);
const PRINTABLE: Types = SCALAR.union(Types::TEMPORAL).union(Types::POINT);

#[rustfmt::skip]
pub const FUNCTIONS: &[Function] = &[
    Function::new("tointeger", &[SCALAR], INTEGER, |it, _| Ok(to_integer(&it[0]))),
    Function::new("tointegerornull", &[ANY], INTEGER, |it, _| Ok(to_integer(&it[0]))),
    Function::new("toIntegerList", &[LIST], LIST, |it, _| each(it, to_integer)),
    Function::new("tofloat", &[STRING.union(NUMBER)], FLOAT, |it, _| Ok(to_float(&it[0]))),
    Function::new("tofloatornull", &[ANY], FLOAT, |it, _| Ok(to_float(&it[0]))),
    Function::new("toFloatList", &[LIST], LIST, |it, _| each(it, to_float)),
    Function::new("toBoolean", &[STRING.union(BOOLEAN).union(INTEGER)], BOOLEAN, |it, _| Ok(to_boolean(&it[0]))),
    Function::new("toBooleanOrNull", &[ANY], BOOLEAN, |it, _| Ok(to_boolean(&it[0]))),
    Function::new("toBooleanList", &[LIST], LIST, |it, _| each(it, to_boolean)),
    Function::new("tostring", &[PRINTABLE], STRING, |it, _| Ok(to_string(&it[0]))),
    Function::new("tostringornull", &[ANY], STRING, |it, _| Ok(to_string(&it[0]))),
    Function::new("toStringList", &[LIST], LIST, |it, _| each(it, to_string)),
    Function::new("tojson", &[ANY], STRING, |it, environment| json::to_json(&it[0], environment)),
    Function::new("typeof", &[ANY], STRING, |it, _| Ok(it[0].types().to_string().into())),
    Function::new("exists", &[ANY], BOOLEAN, |it, _| Ok((!it[0].is_null()).into())),
    Function::new("coalesce", &[ANY], ANY, |it, _| Ok(it.iter().find(|it| !it.is_null()).into())).variadic(),
];

fn each(arguments: &[Value], convert: fn(&Value) -> Value) -> Result<Value> {
    Ok(arguments[0]
        .as_list()
        .map(|list| Value::list(list.iter().map(convert)))
        .into())
}

fn to_integer(value: &Value) -> Value {
    match value {
        Value::Int(_) => value.clone(),
        Value::Bool(truth) => Value::Int((*truth).into()),
        Value::Float(number) => (i64::MIN as f64..i64::MAX as f64)
            .contains(number)
            .then_some(*number as i64)
            .into(),
        Value::String(text) => text
            .trim()
            .parse()
            .map_or_else(|_| to_integer(&to_float(value)), Value::Int),
        _ => Value::Null,
    }
}

fn to_float(value: &Value) -> Value {
    match value {
        Value::String(text) => text.trim().parse::<f64>().ok().into(),
        _ => value.as_float().into(),
    }
}

fn to_boolean(value: &Value) -> Value {
    match value {
        Value::Bool(_) => value.clone(),
        Value::Int(number) => (*number != 0).into(),
        Value::String(text) => text.to_ascii_lowercase().parse::<bool>().ok().into(),
        _ => Value::Null,
    }
}

fn to_string(value: &Value) -> Value {
    match value {
        Value::Null | Value::String(_) => value.clone(),
        _ if PRINTABLE.contains(value.types()) => Value::String(value.to_smolstr()),
        _ => Value::Null,
    }
}
