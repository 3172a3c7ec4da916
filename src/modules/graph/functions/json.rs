//! `toJSON`, with FalkorDB's members for nodes, edges and points.

use std::fmt::Write;

use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::Result;
use crate::modules::graph::store::{Entity, Id, Namespace};
use crate::modules::graph::value::{Value, significant};

pub fn to_json(value: &Value, environment: Environment) -> Result<Value> {
    if value.is_null() {
        return Ok(Value::Null);
    }
    let mut writer = Writer {
        out: String::new(),
        environment,
    };
    writer.value(value)?;
    Ok(writer.out.into())
}

struct Writer<'a> {
    out: String,
    environment: Environment<'a>,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value) -> Result {
        self.environment.budget.spend(1)?;
        self.environment.budget.spend_on(value)?;
        match value {
            Value::Float(number) if !number.is_finite() => self.out.push_str("null"),
            Value::Null => self.out.push_str("null"),
            Value::Float(number) => _ = write!(self.out, "{}", significant(*number)),
            Value::Bool(_) | Value::Int(_) => _ = write!(self.out, "{value}"),
            Value::String(_) | Value::Moment(_) | Value::Duration(_) => {
                self.string(&value.to_string())
            }
            Value::List(list) => self.array(list.iter().cloned())?,
            Value::Path(path) => self.array(path.items())?,
            Value::Vector(vector) => {
                self.array(vector.iter().map(|&it| Value::Float(it.into())))?
            }
            Value::Map(map) => {
                self.object(map.iter().map(|(key, value)| (key.as_str(), value.clone())))?
            }
            Value::Node(id) => {
                self.object([("type", "node".into())].into_iter().chain(self.node(*id)))?
            }
            Value::Edge(id) => self.edge(*id)?,
            Value::Point(point) => {
                let (latitude, longitude) = (point.latitude, point.longitude);
                _ = write!(
                    self.out,
                    r#"{{"crs":"wgs-84","latitude":{latitude:.6},"longitude":{longitude:.6},"height":null}}"#
                );
            }
        }
        Ok(())
    }

    fn string(&mut self, text: &str) {
        _ = write!(self.out, "{}", serde_json::Value::from(text));
    }

    fn array(&mut self, items: impl Iterator<Item = Value>) -> Result {
        self.out.push('[');
        for (nth, item) in items.enumerate() {
            self.out.push_str(if nth == 0 { "" } else { ", " });
            self.value(&item)?;
        }
        self.out.push(']');
        Ok(())
    }

    fn object<'k>(&mut self, members: impl IntoIterator<Item = (&'k str, Value)>) -> Result {
        self.out.push('{');
        for (nth, (key, value)) in members.into_iter().enumerate() {
            self.out.push_str(if nth == 0 { "" } else { ", " });
            self.string(key);
            self.out.push_str(": ");
            self.value(&value)?;
        }
        self.out.push('}');
        Ok(())
    }

    fn node(&self, id: Id) -> [(&'static str, Value); 3] {
        let graph = self.environment.graph;
        let labels = graph
            .nodes
            .labels(id)
            .iter()
            .map(|&label| graph[Namespace::Labels].name(label));
        [
            ("id", Value::Int(id.into())),
            ("labels", Value::list(labels)),
            ("properties", graph.properties(Entity::Node, id).into()),
        ]
    }

    fn edge(&mut self, id: Id) -> Result {
        let graph = self.environment.graph;
        self.object([
            ("type", "relationship".into()),
            ("id", Value::Int(id.into())),
            (
                "relationship",
                graph[Namespace::Types].name(graph.edge_type(id)).into(),
            ),
            ("properties", graph.properties(Entity::Edge, id).into()),
            ("start", Value::map(self.node(graph.ends(id).source))),
            ("end", Value::map(self.node(graph.ends(id).target))),
        ])
    }
}
