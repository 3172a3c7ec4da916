//! Functions of numbers.

use std::f64::consts::{E, PI};

use super::Function;
use super::accepts::*;
use crate::modules::graph::error::{Error, Result};
use crate::modules::graph::value::Value;

#[rustfmt::skip]
pub const FUNCTIONS: &[Function] = &[
    Function::new("abs", &[NUMBER], NUMBER, |it, _| abs(it)),
    Function::new("ceil", &[NUMBER], NUMBER, |it, _| rounded(it, f64::ceil)),
    Function::new("floor", &[NUMBER], NUMBER, |it, _| rounded(it, f64::floor)),
    Function::new("round", &[NUMBER], NUMBER, |it, _| rounded(it, f64::round)),
    Function::new("sign", &[NUMBER], INTEGER, |it, _| Ok(it[0].as_float().map(|x| i64::from(x > 0.0) - i64::from(x < 0.0)).into())),
    Function::new("rand", &[], FLOAT, |_, _| Ok(Value::Float(rand::random()))).volatile(),
    Function::new("e", &[], FLOAT, |_, _| Ok(E.into())),
    Function::new("pi", &[], FLOAT, |_, _| Ok(PI.into())),
    Function::new("sqrt", &[NUMBER], FLOAT, |it, _| unary(it, f64::sqrt)),
    Function::new("pow", &[NUMBER, NUMBER], FLOAT, |it, _| binary(it, f64::powf)),
    Function::new("exp", &[NUMBER], FLOAT, |it, _| unary(it, f64::exp)),
    Function::new("log", &[NUMBER], FLOAT, |it, _| unary(it, f64::ln)),
    Function::new("log10", &[NUMBER], FLOAT, |it, _| unary(it, f64::log10)),
    Function::new("sin", &[NUMBER], FLOAT, |it, _| unary(it, f64::sin)),
    Function::new("cos", &[NUMBER], FLOAT, |it, _| unary(it, f64::cos)),
    Function::new("tan", &[NUMBER], FLOAT, |it, _| unary(it, f64::tan)),
    Function::new("cot", &[NUMBER], FLOAT, |it, _| unary(it, |x| x.cos() / x.sin())),
    Function::new("asin", &[NUMBER], FLOAT, |it, _| unary(it, f64::asin)),
    Function::new("acos", &[NUMBER], FLOAT, |it, _| unary(it, f64::acos)),
    Function::new("atan", &[NUMBER], FLOAT, |it, _| unary(it, f64::atan)),
    Function::new("atan2", &[NUMBER, NUMBER], FLOAT, |it, _| binary(it, f64::atan2)),
    Function::new("degrees", &[NUMBER], FLOAT, |it, _| unary(it, f64::to_degrees)),
    Function::new("radians", &[NUMBER], FLOAT, |it, _| unary(it, f64::to_radians)),
    Function::new("haversin", &[NUMBER], FLOAT, |it, _| unary(it, |x| (1.0 - x.cos()) / 2.0)),
];

fn unary(arguments: &[Value], function: fn(f64) -> f64) -> Result<Value> {
    Ok(arguments[0].as_float().map(function).into())
}

fn binary(arguments: &[Value], function: fn(f64, f64) -> f64) -> Result<Value> {
    Ok(arguments[0]
        .as_float()
        .zip(arguments[1].as_float())
        .map(|(a, b)| function(a, b))
        .into())
}

/// An integer stays as it is.
fn rounded(arguments: &[Value], round: fn(f64) -> f64) -> Result<Value> {
    arguments[0]
        .as_int()
        .map_or_else(|| unary(arguments, round), |it| Ok(it.into()))
}

fn abs(arguments: &[Value]) -> Result<Value> {
    match arguments[0] {
        Value::Int(number) => number.checked_abs().map(Value::Int).ok_or(Error::Overflow),
        _ => unary(arguments, f64::abs),
    }
}
