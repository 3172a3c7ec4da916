//! Functions of points and of vectors.

use super::accepts::*;
use super::{Function, take};
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::value::{Point, Types, Value};

const POINT: Types = Types::POINT.or_null();
const VECTOR: Types = Types::VECTORF32.or_null();

#[rustfmt::skip]
pub const FUNCTIONS: &[Function] = &[
    Function::new("point", &[MAP], POINT, |it, _| point(it)),
    Function::new("distance", &[POINT, POINT], FLOAT, |it, _| distance(it)),
    Function::new("vecf32", &[LIST], VECTOR, |it, _| vector(it)),
    Function::new("vec.euclideanDistance", &[VECTOR, VECTOR], FLOAT, |it, _| between(it, euclidean_distance)),
    Function::new("vec.cosineDistance", &[VECTOR, VECTOR], FLOAT, |it, _| between(it, cosine_distance)),
];

fn point(arguments: &[Value]) -> Result<Value> {
    take!([Value::Map(map)] = arguments);
    if map.len() != 2 {
        fail!("A point map should have 2 elements, latitude and longitude");
    }
    let degrees = |name: &str, most: f64| -> Result<f32> {
        let given = map
            .get(name)
            .ok_or_else(|| error!("Did not find '{name}' value in point map"))?;
        match given.as_float() {
            Some(degrees) if degrees.abs() <= most => Ok(degrees as f32),
            Some(_) => fail!("{name} should be within the -{most} to {most} range"),
            None => {
                fail!("'latitude' and 'longitude' values in point map were not both valid numerics")
            }
        }
    };
    Ok(Value::Point(Point {
        latitude: degrees("latitude", 90.0)?,
        longitude: degrees("longitude", 180.0)?,
    }))
}

fn distance(arguments: &[Value]) -> Result<Value> {
    take!([Value::Point(a), Value::Point(b)] = arguments);
    Ok(a.distance(*b).into())
}

fn vector(arguments: &[Value]) -> Result<Value> {
    take!([Value::List(list)] = arguments);
    let components = list
        .iter()
        .map(|it| Some(it.as_float()? as f32))
        .collect::<Option<_>>();
    components
        .map(Value::Vector)
        .ok_or_else(|| error!("vectorf32 expects an array of numbers"))
}

fn between(arguments: &[Value], distance: fn(&[f32], &[f32]) -> f64) -> Result<Value> {
    take!([Value::Vector(a), Value::Vector(b)] = arguments);
    check_dimensions(a.len(), b.len())?;
    Ok(distance(a, b).into())
}

pub fn check_dimensions(expected: usize, found: usize) -> Result {
    if found != expected {
        fail!("Vector dimension mismatch, expected {expected} but got {found}");
    }
    Ok(())
}

fn sum(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    a.iter().zip(b).fold(0.0, |sum, (&a, &b)| sum + term(a, b))
}

pub fn euclidean_distance(a: &[f32], b: &[f32]) -> f64 {
    sum(a, b, |a, b| (a - b) * (a - b)).sqrt().into()
}

pub fn cosine_distance(a: &[f32], b: &[f32]) -> f64 {
    let dot = |a, b| sum(a, b, |a, b| a * b);
    (1.0 - dot(a, b) / (dot(a, a).sqrt() * dot(b, b).sqrt())).into()
}
