//! Functions of lists.

use std::slice;

use super::accepts::*;
use super::{Function, Signature, take};
use crate::modules::graph::IndexSet;
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::value::Value;

#[rustfmt::skip]
pub const FUNCTIONS: &[Function] = &[
    Function::new("range", Range::PARAMETERS, LIST, range).optional(1),
    Function::new("size", &[LIST.union(STRING)], INTEGER, |it, _| Ok(size(&it[0]).into())),
    Function::new("isempty", &[MAP.union(LIST).union(STRING)], BOOLEAN, |it, _| Ok(size(&it[0]).map(|it| it == 0).into())),
    Function::new("head", &[LIST], ANY, |it, _| Ok(it[0].as_list().and_then(<[_]>::first).into())),
    Function::new("last", &[LIST], ANY, |it, _| Ok(it[0].as_list().and_then(<[_]>::last).into())),
    Function::new("tail", &[LIST], LIST, |it, _| Ok(it[0].as_list().map(|it| Value::list(it.iter().skip(1))).into())),
    Function::new("reverse", &[LIST.union(STRING)], LIST.union(STRING), |it, _| Ok(reverse(&it[0]))),
    Function::new("list.dedup", &[LIST], LIST, |it, _| Ok(it[0].as_list().map(|it| Value::list(IndexSet::from_iter(it))).into())),
    Function::new("list.sort", &[LIST, BOOLEAN_ONLY], LIST, |it, _| sort(it)).optional(1),
    Function::new("list.remove", &[LIST, INTEGER_ONLY, INTEGER_ONLY], LIST, |it, _| remove(it)).optional(1),
    Function::new("list.insert", &[LIST, INTEGER_ONLY, ANY, BOOLEAN_ONLY], LIST, |it, _| insert_one(it)).optional(1),
    Function::new("list.insertListElements", &[LIST, LIST, INTEGER_ONLY, BOOLEAN_ONLY], LIST, |it, _| insert_all(it)).optional(1),
];

/// The numbers of `range(start, end, step)`, which has its end.
pub struct Range {
    start: i64,
    step: i64,
    len: usize,
}

impl Range {
    const PARAMETERS: &[super::Types] = &[INTEGER_ONLY; 3];

    pub fn of(arguments: &[Value]) -> Result<Self> {
        Signature::new(Self::PARAMETERS, LIST).check_types(arguments)?;
        let [start, end, step] =
            [0, 1, 2].map(|nth| arguments.get(nth).and_then(Value::as_int).unwrap_or(1));
        if step == 0 {
            fail!("ArgumentError: step argument to range() can't be 0");
        }
        let distance = (i128::from(end) - i128::from(start)) * i128::from(step.signum());
        let len = if distance < 0 {
            0
        } else {
            distance / i128::from(step).abs() + 1
        };
        Ok(Self {
            start,
            step,
            len: len.try_into().unwrap_or(usize::MAX),
        })
    }

    pub fn numbers(self) -> impl Iterator<Item = i64> {
        (0..self.len).map(move |nth| self.start.wrapping_add(self.step.wrapping_mul(nth as i64)))
    }
}

fn range(arguments: &[Value], environment: Environment) -> Result<Value> {
    /// This holds even where a query's memory has no limit.
    const MAX_LEN: usize = u32::MAX as usize;
    let range = Range::of(arguments)?;
    environment
        .budget
        .afford(range.len.saturating_mul(size_of::<Value>()))?;
    if range.len > MAX_LEN {
        fail!("ArgumentError: a range can have at most {MAX_LEN} numbers");
    }
    Ok(Value::list(range.numbers()))
}

fn size(value: &Value) -> Option<usize> {
    match value {
        Value::List(list) => Some(list.len()),
        Value::Map(map) => Some(map.len()),
        _ => Some(value.as_str()?.chars().count()),
    }
}

fn reverse(value: &Value) -> Value {
    match value {
        Value::List(list) => Value::list(list.iter().rev()),
        _ => value
            .as_str()
            .map(|text| String::from_iter(text.chars().rev()))
            .into(),
    }
}

/// An optional argument that is true unless it is given.
fn is_on(flag: &[Value]) -> bool {
    !matches!(flag, [Value::Bool(false)])
}

fn sort(arguments: &[Value]) -> Result<Value> {
    take!([Value::List(list), ascending @ ..] = arguments);
    let mut items = list.to_vec();
    items.sort_by(|a, b| {
        if is_on(ascending) {
            a.order(b)
        } else {
            b.order(a)
        }
    });
    Ok(Value::list(items))
}

/// One of `places` places, where a negative index counts from the end.
fn place(index: i64, places: usize) -> Option<usize> {
    let index = if index < 0 {
        index + places as i64
    } else {
        index
    };
    usize::try_from(index).ok().filter(|&it| it < places)
}

fn remove(arguments: &[Value]) -> Result<Value> {
    take!([Value::List(list), Value::Int(index), count @ ..] = arguments);
    let count = count.first().and_then(Value::as_int).unwrap_or(1).max(0) as usize;
    let (before, rest) = list.split_at(place(*index, list.len()).unwrap_or(list.len()));
    Ok(Value::list(before.iter().chain(rest.iter().skip(count))))
}

fn insert_one(arguments: &[Value]) -> Result<Value> {
    take!([Value::List(list), Value::Int(index), item, duplicates @ ..] = arguments);
    let items = if item.is_null() {
        &[]
    } else {
        slice::from_ref(item)
    };
    Ok(inserted(list, *index, items, is_on(duplicates)))
}

fn insert_all(arguments: &[Value]) -> Result<Value> {
    take!([Value::List(list), items, Value::Int(index), duplicates @ ..] = arguments);
    Ok(inserted(
        list,
        *index,
        items.as_list().unwrap_or_default(),
        is_on(duplicates),
    ))
}

/// An index that is out of range inserts nothing.
fn inserted(list: &[Value], index: i64, items: &[Value], allows_duplicates: bool) -> Value {
    let Some(place) = place(index, list.len() + 1) else {
        return Value::list(list);
    };
    let mut present = (!allows_duplicates).then(|| IndexSet::from_iter(list));
    let items = items
        .iter()
        .filter(|&item| present.as_mut().is_none_or(|present| present.insert(item)));
    Value::list(list[..place].iter().chain(items).chain(&list[place..]))
}
