//! The map that configures an algorithm.

use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::store::{Direction, Graph, Lanes, NameId, Namespace};
use crate::modules::graph::value::{Map, Value};

pub struct Options<'a> {
    map: Option<&'a Map>,
    graph: &'a Graph,
}

impl<'a> Options<'a> {
    /// No argument and null are both an empty map. Any key but the `known` ones is refused.
    pub fn new(arguments: &'a [Value], known: &[&str], graph: &'a Graph) -> Result<Self> {
        let map: Option<&Map> = match arguments {
            [] | [Value::Null] => None,
            [Value::Map(map)] => Some(map),
            _ => fail!("The configuration must be a map"),
        };
        let mut keys = map.iter().flat_map(|map| map.keys());
        if let Some(key) = keys.find(|key| !known.iter().any(|it| it.eq_ignore_ascii_case(key))) {
            fail!(
                "The configuration contains unknown key '{key}'. It may have {}",
                known.join(", ")
            );
        }
        Ok(Self { map, graph })
    }

    /// `read` gives `None` unless the option is as `expected`.
    pub fn get<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let found = self
            .map
            .into_iter()
            .flatten()
            .find(|(key, _)| key.eq_ignore_ascii_case(name));
        found
            .map(|(_, value)| read(value).ok_or_else(|| error!("{name} must be {expected}")))
            .transpose()
    }

    pub fn count(&self, name: &str) -> Result<Option<usize>> {
        self.get(name, "integer", Value::as_int)?;
        self.get(name, "a non-negative integer", |it| {
            it.as_int()?.try_into().ok()
        })
    }

    /// Those of the listed names that the graph has. `None` if none are listed.
    pub fn names(&self, name: &str, namespace: Namespace) -> Result<Option<Vec<NameId>>> {
        let names = self.get(name, "array of strings", Value::as_strings)?;
        Ok(names
            .filter(|it| !it.is_empty())
            .map(|names| known_names(&names, namespace, self.graph)))
    }

    pub fn lanes(&self, name: &str, direction: Direction) -> Result<Lanes> {
        Ok(lanes(self.names(name, Namespace::Types)?, direction))
    }
}

pub fn known_names(names: &[&str], namespace: Namespace, graph: &Graph) -> Vec<NameId> {
    let mut ids = Vec::from_iter(names.iter().filter_map(|name| graph[namespace].find(name)));
    ids.sort_unstable();
    ids.dedup();
    ids
}

/// `None` is any type.
pub fn lanes(types: Option<Vec<NameId>>, direction: Direction) -> Lanes {
    types.map_or(Lanes::of_any_type(direction), |types| {
        Lanes::of_types(direction, types.into_iter())
    })
}
