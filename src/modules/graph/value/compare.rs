//! The four ways in which openCypher relates two values.
//!
//! | Relation | Used by | Null and NaN |
//! |---|---|---|
//! | Equality | `=`, `IN` | Null gives null, and NaN equals nothing |
//! | Comparability | `<` | Null and different types give null, and NaN gives false |
//! | Equivalence, which is Rust's `==` here | DISTINCT, grouping | Each is equivalent to itself |
//! | Orderability | ORDER BY, `min`, `max` | NaN comes after the numbers, and null last |

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use super::{Map, Types, Value};
use crate::text::Comparison;

impl Value {
    /// `None` is null.
    #[inline]
    pub fn satisfies(&self, comparison: Comparison, other: &Self) -> Option<bool> {
        match comparison {
            Comparison::Equal => self.equals(other),
            Comparison::NotEqual => self.equals(other).map(|it| !it),
            _ => Some(comparison.holds(self.compare(other)?)),
        }
    }

    /// `None` is null.
    pub fn equals(&self, other: &Self) -> Option<bool> {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => Some(a == b),
            (Self::String(a), Self::String(b)) => Some(a == b),
            (Self::Null, _) | (_, Self::Null) => None,
            (Self::Float(number), _) if number.is_nan() => Some(false),
            (Self::List(a), Self::List(b)) if a.len() == b.len() => {
                all(a.iter().zip(b.iter()).map(|(a, b)| a.equals(b)))
            }
            (Self::Map(a), Self::Map(b)) if a.len() == b.len() => all(a
                .iter()
                .map(|(key, a)| b.get(key).map_or(Some(false), |b| a.equals(b)))),
            _ => Some(self.order(other).is_eq()),
        }
    }

    /// The outer `None` is null, and the inner one comes from NaN.
    fn compare(&self, other: &Self) -> Option<Option<Ordering>> {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => Some(Some(a.cmp(b))),
            _ if self.is_null() || self.rank() != other.rank() => None,
            (Self::Float(number), _) | (_, Self::Float(number)) if number.is_nan() => Some(None),
            (Self::List(a), Self::List(b)) => {
                let mut items = a.iter().zip(b.iter()).map(|(a, b)| a.compare(b));
                let decisive = items.find(|it| *it != Some(Some(Ordering::Equal)));
                decisive.unwrap_or(Some(Some(a.len().cmp(&b.len()))))
            }
            _ => Some(Some(self.order(other))),
        }
    }

    pub fn order(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::String(a), Self::String(b)) => a.cmp(b),
            (Self::Float(a), Self::Float(b)) => order_floats(*a, *b),
            (Self::Int(a), Self::Float(b)) => order_mixed(*a, *b),
            (Self::Float(a), Self::Int(b)) => order_mixed(*b, *a).reverse(),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Node(a), Self::Node(b)) | (Self::Edge(a), Self::Edge(b)) => a.cmp(b),
            (Self::List(a), Self::List(b)) => order_sequences(a, b, Self::order),
            (Self::Map(a), Self::Map(b)) => order_maps(a, b),
            (Self::Path(a), Self::Path(b)) => a.cmp(b),
            (Self::Point(a), Self::Point(b)) => order_sequences(
                &[a.longitude, a.latitude],
                &[b.longitude, b.latitude],
                order_singles,
            ),
            (Self::Vector(a), Self::Vector(b)) => order_sequences(a, b, order_singles),
            (Self::Moment(a), Self::Moment(b)) if a.kind() == b.kind() => {
                a.timestamp().cmp(&b.timestamp())
            }
            (Self::Duration(a), Self::Duration(b)) => a.timestamp().cmp(&b.timestamp()),
            _ => self.rank().cmp(&other.rank()),
        }
    }

    /// Where the value's type comes among the others.
    fn rank(&self) -> u32 {
        match self {
            Self::Float(_) => Types::INTEGER.bits(),
            // openCypher has no points or vectors. They go between the paths and the dates.
            Self::Point(_) => Types::PATH.bits() + 1,
            Self::Vector(_) => Types::PATH.bits() + 2,
            _ => self.types().bits(),
        }
    }
}

/// AND, in the logic of three values.
fn all(truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut outcome = Some(true);
    for truth in truths {
        match truth {
            Some(true) => {}
            Some(false) => return truth,
            None => outcome = None,
        }
    }
    outcome
}

fn order_floats(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b)
        .unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

fn order_singles(a: &f32, b: &f32) -> Ordering {
    order_floats((*a).into(), (*b).into())
}

/// Exact, although a float cannot hold every integer.
fn order_mixed(a: i64, b: f64) -> Ordering {
    order_floats(a as f64, b).then_with(|| i128::from(a).cmp(&(b as i128)))
}

fn order_sequences<T>(a: &[T], b: &[T], order: impl Fn(&T, &T) -> Ordering) -> Ordering {
    let decisive = a
        .iter()
        .zip(b)
        .map(|(a, b)| order(a, b))
        .find(|it| it.is_ne());
    decisive.unwrap_or(a.len().cmp(&b.len()))
}

/// By size, then by the sorted keys, and then by their values.
fn order_maps(a: &Map, b: &Map) -> Ordering {
    a.len().cmp(&b.len()).then_with(|| {
        let (a, b) = (sorted(a), sorted(b));
        let by_keys = order_sequences(&a, &b, |a, b| a.0.cmp(b.0));
        by_keys.then_with(|| order_sequences(&a, &b, |a, b| a.1.order(b.1)))
    })
}

fn sorted(map: &Map) -> Vec<(&str, &Value)> {
    let mut entries = Vec::from_iter(map.iter().map(|(key, value)| (key.as_str(), value)));
    entries.sort_unstable_by_key(|entry| entry.0);
    entries
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Node(a), Self::Node(b)) => a == b,
            _ => self.order(other).is_eq(),
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(0),
            Self::Bool(truth) => truth.hash(state),
            Self::Int(number) => number.hash(state),
            Self::Float(number) => hash_float(*number, state),
            Self::String(text) => text.hash(state),
            Self::List(list) => list.hash(state),
            Self::Map(map) => sorted(map).hash(state),
            Self::Node(id) | Self::Edge(id) => id.hash(state),
            Self::Path(path) => path.hash(state),
            Self::Point(point) => {
                hash_float(point.latitude.into(), state);
                hash_float(point.longitude.into(), state);
            }
            Self::Vector(vector) => {
                for &component in vector.iter() {
                    hash_float(component.into(), state);
                }
            }
            Self::Moment(moment) => moment.timestamp().hash(state),
            Self::Duration(duration) => duration.timestamp().hash(state),
        }
    }
}

/// A whole number hashes as the integer that it equals, and every NaN as zero.
fn hash_float(number: f64, state: &mut impl Hasher) {
    if number.fract() == 0.0 || number.is_nan() {
        (number as i64).hash(state);
    } else {
        number.to_bits().hash(state);
    }
}

#[cfg(test)]
mod tests {
    use std::hash::BuildHasher;

    use super::*;

    fn samples() -> Vec<Value> {
        let big = 1_i64 << 53;
        let integers = [0, 1, -1, big, big + 1, i64::MAX, i64::MIN].map(Value::Int);
        let floats = [
            0.0,
            -0.0,
            1.0,
            0.5,
            big as f64,
            i64::MAX as f64,
            f64::NAN,
            -f64::NAN,
            f64::INFINITY,
        ];
        let mut all = vec![
            Value::Null,
            true.into(),
            "".into(),
            Value::Node(1),
            Value::Edge(1),
        ];
        all.extend(integers.into_iter().chain(floats.map(Value::Float)));
        for item in all.clone() {
            all.push(Value::list([&item]));
            all.push(Value::map([("a", item.clone()), ("b", Value::Null)]));
            all.push(Value::map([("b", Value::Null), ("a", item)]));
        }
        all
    }

    #[test]
    fn the_order_is_total_and_equivalent_values_hash_alike() {
        let mut all = samples();
        all.sort_by(Value::order);
        let hasher = foldhash::fast::RandomState::default();
        for (nth, a) in all.iter().enumerate() {
            for b in &all[nth..] {
                assert!(
                    a.order(b).is_le() && a.order(b) == b.order(a).reverse(),
                    "{a} {b}"
                );
                assert!(
                    a != b || hasher.hash_one(a) == hasher.hash_one(b),
                    "{a} {b}"
                );
                assert!(a.equals(b) != Some(true) || a == b, "{a} {b}");
            }
        }
    }
}
