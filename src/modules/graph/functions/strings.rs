//! Functions of strings. Places and lengths count characters.

use regex::{NoExpand, Regex, RegexBuilder};

use super::accepts::*;
use super::{Function, take};
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Error, Result, error};
use crate::modules::graph::value::{Types, Value};

#[rustfmt::skip]
pub const FUNCTIONS: &[Function] = &[
    Function::new("left", &[STRING, INTEGER], STRING, |it, _| left(it)),
    Function::new("right", &[STRING, INTEGER], STRING, |it, _| right(it)),
    Function::new("substring", &[STRING, INTEGER_ONLY, INTEGER_ONLY], STRING, |it, _| substring(it)).optional(1),
    Function::new("trim", &[STRING], STRING, |it, _| Ok(it[0].as_str().map(str::trim).into())),
    Function::new("ltrim", &[STRING], STRING, |it, _| Ok(it[0].as_str().map(str::trim_start).into())),
    Function::new("rtrim", &[STRING], STRING, |it, _| Ok(it[0].as_str().map(str::trim_end).into())),
    Function::new("tolower", &[STRING], STRING, |it, _| Ok(it[0].as_str().map(str::to_lowercase).into())),
    Function::new("toupper", &[STRING], STRING, |it, _| Ok(it[0].as_str().map(str::to_uppercase).into())),
    Function::new("replace", &[STRING, STRING, STRING], STRING, replace),
    Function::new("split", &[STRING, STRING], LIST, split),
    Function::new("string.join", &[LIST, STRING_ONLY], STRING, join).optional(1),
    Function::new("string.matchRegEx", &[STRING, STRING], LIST, match_regex),
    Function::new("string.replaceRegEx", &[STRING, STRING, STRING], STRING, replace_regex).optional(1),
    Function::new("randomuuid", &[], STRING, |_, _| Ok(random_uuid().into())).volatile(),
    // FalkorDB keeps one copy of each string that has passed through this. To a query it is the same string.
    Function::new("intern", &[STRING], STRING, |it, _| Ok(it[0].clone())),
];

fn count(value: &Value, name: &str) -> Result<usize> {
    let count = value.as_int().and_then(|it| it.try_into().ok());
    count.ok_or_else(|| error!("{name} must be a non-negative integer"))
}

/// The text's first `count` characters, and the rest.
fn split_after(text: &str, count: usize) -> (&str, &str) {
    text.split_at(
        text.char_indices()
            .nth(count)
            .map_or(text.len(), |(at, _)| at),
    )
}

fn left(arguments: &[Value]) -> Result<Value> {
    take!([Value::String(text), length] = arguments);
    Ok(split_after(text, count(length, "length")?).0.into())
}

fn right(arguments: &[Value]) -> Result<Value> {
    take!([Value::String(text), length] = arguments);
    Ok(split_after(
        text,
        text.chars()
            .count()
            .saturating_sub(count(length, "length")?),
    )
    .1
    .into())
}

fn substring(arguments: &[Value]) -> Result<Value> {
    take!([Value::String(text), start, length @ ..] = arguments);
    let rest = split_after(text, count(start, "start")?).1;
    let length = length
        .first()
        .map_or(Ok(usize::MAX), |it| count(it, "length"))?;
    Ok(split_after(rest, length).0.into())
}

fn replace(arguments: &[Value], environment: Environment) -> Result<Value> {
    take!([Value::String(text), Value::String(old), Value::String(new)] = arguments);
    environment
        .budget
        .afford(text.matches(old.as_str()).count().saturating_mul(new.len()))?;
    Ok(text.replace(old.as_str(), new).into())
}

fn split(arguments: &[Value], environment: Environment) -> Result<Value> {
    take!([Value::String(text), Value::String(delimiter)] = arguments);
    environment
        .budget
        .afford(text.matches(delimiter.as_str()).count() * size_of::<Value>())?;
    if delimiter.is_empty() && !text.is_empty() {
        return Ok(Value::list(text.split_inclusive(|_| true)));
    }
    Ok(Value::list(
        text.split(delimiter.as_str())
            .take(if text.is_empty() { 1 } else { usize::MAX }),
    ))
}

fn join(arguments: &[Value], environment: Environment) -> Result<Value> {
    take!([Value::List(list), delimiter @ ..] = arguments);
    let delimiter = delimiter
        .first()
        .and_then(Value::as_str)
        .unwrap_or_default();
    environment
        .budget
        .afford(list.len().saturating_mul(delimiter.len()))?;
    let parts = list.iter().map(|it| {
        it.as_str()
            .ok_or_else(|| Error::mismatch(Types::STRING, it))
    });
    Ok(parts.collect::<Result<Vec<_>>>()?.join(delimiter).into())
}

/// Lends a compiled pattern. Compiling takes far longer than a match, so the last few are kept.
pub fn regex(
    pattern: &str,
    environment: Environment,
    work: impl FnOnce(&Regex) -> Result<Value>,
) -> Result<Value> {
    const KEPT: usize = 16;
    const MAX_COMPILED_BYTES: usize = 1 << 20;
    let mut regexes = environment.request.regexes.borrow_mut();
    if !regexes.contains_key(pattern) {
        environment.budget.check()?;
        let compiled = RegexBuilder::new(pattern)
            .size_limit(MAX_COMPILED_BYTES)
            .build();
        regexes.truncate(KEPT - 1);
        regexes.insert(
            pattern.into(),
            compiled.map_err(|cause| error!("Invalid regex, err={cause}"))?,
        );
    }
    work(&regexes[pattern])
}

/// Each match as a list of its whole text and its groups.
fn match_regex(arguments: &[Value], environment: Environment) -> Result<Value> {
    let [Value::String(text), Value::String(pattern)] = arguments else {
        return Ok(Value::list([""; 0]));
    };
    regex(pattern, environment, |regex| {
        let mut held = environment.budget.hold();
        let matches = regex.captures_iter(text).map(|groups| {
            let groups = Value::list(
                groups
                    .iter()
                    .map(|group| group.map_or("", |it| it.as_str())),
            );
            held.add(groups.bytes())?;
            // Finding one match may have read all the rest of the text.
            environment.budget.spend_on(&arguments[0])?;
            environment.budget.admit(groups)
        });
        matches.collect::<Result<Vec<_>>>().map(Value::list)
    })
}

fn replace_regex(arguments: &[Value], environment: Environment) -> Result<Value> {
    take!([Value::String(text), Value::String(pattern), new @ ..] = arguments);
    take!(Some(new) = new.first().map_or(Some(""), Value::as_str));
    regex(pattern, environment, |regex| {
        let count = regex.find_iter(text).try_fold(0_usize, |count, _| {
            environment.budget.spend(8)?;
            environment
                .budget
                .spend_on(&arguments[0])
                .map(|()| count + 1)
        })?;
        environment.budget.afford(count.saturating_mul(new.len()))?;
        Ok(regex.replace_all(text, NoExpand(new)).as_ref().into())
    })
}

/// Version 4, of the usual variant.
fn random_uuid() -> String {
    let bits = rand::random::<u128>() & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62;
    let hex = format!("{bits:032x}");
    [
        &hex[..8],
        &hex[8..12],
        &hex[12..16],
        &hex[16..20],
        &hex[20..],
    ]
    .join("-")
}
