//! The values of Cypher. Any of them is cheap to clone.

mod compare;
mod list;
mod print;
pub mod temporal;
mod types;

use std::ops::Deref;
use std::sync::Arc;

use smol_str::SmolStr;

use self::list::List;
pub use self::print::significant;
pub use self::temporal::{Duration, Moment, MomentKind};
pub use self::types::Types;
use super::IndexMap;
use super::store::{Entity, Id};

/// How deep lists and maps may be nested. Whatever goes over a value does so by recursion.
pub const MAX_NESTING: usize = 100;

pub type Map = IndexMap<SmolStr, Value>;

#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    String(SmolStr),
    List(Arc<Nested<List>>),
    Map(Arc<Nested<Map>>),
    Node(Id),
    Edge(Id),
    Path(Arc<Path>),
    Point(Point),
    Vector(Arc<[f32]>),
    Moment(Moment),
    Duration(Duration),
}

/// A list or a map, with what it takes to go over it. Its parts may be shared, so a value that fits
/// in a few lines of memory can still be too big to print.
#[derive(Debug)]
pub struct Nested<T> {
    items: T,
    bytes: usize,
    depth: usize,
}

impl<T> Deref for Nested<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.items
    }
}

/// The size and the depth of a collection of these values.
fn measure<'a>(values: impl Iterator<Item = &'a Value>) -> (usize, usize) {
    let (mut bytes, mut depth) = (0_usize, 0);
    for value in values {
        bytes = bytes
            .saturating_add(size_of::<Value>())
            .saturating_add(value.bytes());
        depth = depth.max(value.depth());
    }
    (bytes, depth + 1)
}

/// Edge `n` joins the nodes `n` and `n + 1`, in either direction.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    pub nodes: Vec<Id>,
    pub edges: Vec<Id>,
}

impl Path {
    /// The nodes and the edges in turn.
    pub fn items(&self) -> impl Iterator<Item = Value> {
        let hops = self.edges.iter().zip(&self.nodes[1..]);
        let rest = hops.flat_map(|(&edge, &node)| [Value::Edge(edge), Value::Node(node)]);
        [Value::Node(self.nodes[0])].into_iter().chain(rest)
    }
}

/// A place on the Earth, in degrees.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub latitude: f32,
    pub longitude: f32,
}

impl Point {
    pub const EARTH_RADIUS: f64 = 6_378_140.0;

    /// The metres along a great circle.
    pub fn distance(self, other: Self) -> f64 {
        let radians = |degrees: f32| f64::from(degrees).to_radians();
        let haversine = |a, b| ((radians(a) - radians(b)) / 2.0).sin().powi(2);
        let narrowing = radians(self.latitude).cos() * radians(other.latitude).cos();
        let chord = haversine(self.latitude, other.latitude)
            + narrowing * haversine(self.longitude, other.longitude);
        let metres = 2.0 * Self::EARTH_RADIUS * chord.sqrt().min(1.0).asin();
        f64::from(metres as f32)
    }
}

impl Value {
    pub fn list(items: impl IntoIterator<Item: Into<Value>>) -> Self {
        let items = Vec::from_iter(items.into_iter().map(Into::into));
        let (bytes, depth) = measure(items.iter());
        Self::List(Arc::new(Nested {
            items: List::new(items),
            bytes,
            depth,
        }))
    }

    pub fn map(entries: impl IntoIterator<Item = (impl Into<SmolStr>, Value)>) -> Self {
        let entries = entries.into_iter().map(|(key, value)| (key.into(), value));
        Map::from_iter(entries).into()
    }

    /// The bytes that the value would own if it shared nothing.
    #[inline]
    pub fn bytes(&self) -> usize {
        match self {
            Self::String(text) => text.len(),
            Self::List(list) => list.bytes,
            Self::Map(map) => map.bytes,
            Self::Path(path) => 2 * size_of_val(&*path.nodes),
            Self::Vector(vector) => size_of_val(&**vector),
            _ => 0,
        }
    }

    #[inline]
    pub fn depth(&self) -> usize {
        match self {
            Self::List(list) => list.depth,
            Self::Map(map) => map.depth,
            _ => 0,
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    #[inline]
    pub fn as_float(&self) -> Option<f64> {
        match *self {
            Self::Int(number) => Some(number as f64),
            Self::Float(number) => Some(number),
            _ => None,
        }
    }

    pub fn as_int(&self) -> Option<i64> {
        match *self {
            Self::Int(number) => Some(number),
            _ => None,
        }
    }

    pub fn as_bool(&self) -> Option<bool> {
        match *self {
            Self::Bool(truth) => Some(truth),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_list(&self) -> Option<&[Value]> {
        match self {
            Self::List(list) => Some(list),
            _ => None,
        }
    }

    /// The items of a list that has only strings.
    pub fn as_strings(&self) -> Option<Vec<&str>> {
        self.as_list()?.iter().map(Self::as_str).collect()
    }

    #[inline]
    pub fn as_entity(&self) -> Option<(Entity, Id)> {
        match *self {
            Self::Node(id) => Some((Entity::Node, id)),
            Self::Edge(id) => Some((Entity::Edge, id)),
            _ => None,
        }
    }

    /// Becomes an entity. A row's slot mostly holds the one before it, and only its number then changes.
    #[inline]
    pub fn set_entity(&mut self, entity: Entity, id: Id) {
        match (entity, self) {
            (Entity::Node, Self::Node(old)) | (Entity::Edge, Self::Edge(old)) => *old = id,
            (_, other) => *other = Self::entity(entity, id),
        }
    }

    #[inline]
    pub fn entity(entity: Entity, id: Id) -> Self {
        match entity {
            Entity::Node => Self::Node(id),
            Entity::Edge => Self::Edge(id),
        }
    }
}

macro_rules! values_from {
    ($($source:ty => |$it:ident| $value:expr,)*) => {$(
        impl From<$source> for Value {
            #[inline]
            fn from($it: $source) -> Self {
                $value
            }
        }
    )*};
}

values_from! {
    bool => |truth| Self::Bool(truth),
    i64 => |number| Self::Int(number),
    usize => |count| Self::Int(count as i64),
    f64 => |number| Self::Float(number),
    &str => |text| Self::String(text.into()),
    String => |text| Self::String(text.into()),
    &SmolStr => |text| Self::String(text.clone()),
    &Value => |value| value.clone(),
    Path => |path| Self::Path(Arc::new(path)),
    Moment => |moment| Self::Moment(moment),
    Duration => |duration| Self::Duration(duration),
}

impl From<Map> for Value {
    fn from(items: Map) -> Self {
        let (bytes, depth) = measure(items.values());
        let key_bytes = items
            .keys()
            .map(|key| size_of::<SmolStr>() + key.len())
            .sum();
        let bytes = bytes.saturating_add(key_bytes);
        Self::Map(Arc::new(Nested {
            items,
            bytes,
            depth,
        }))
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    #[inline]
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
