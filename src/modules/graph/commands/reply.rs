//! A query's reply: its columns, its rows and its statistics. RESP3 has the same shapes as RESP2.

use std::fmt::{Display, Write};
use std::time::Duration;

use smol_str::ToSmolStr;

use crate::modules::graph::budget::{Budget, Held};
use crate::modules::graph::error::Result;
use crate::modules::graph::plan::Column;
use crate::modules::graph::store::{Entity, Graph, Id, NameId, Namespace, Statistics};
use crate::modules::graph::value::{MomentKind, Value, significant};
use crate::resp::{Mark, Reply};

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// For people: names are spelt out, and a list or a map is one string.
    Verbose,
    /// For client libraries: each value has the code of its type before it, and names are numbers.
    Compact,
}

/// The columns and the rows of a reply that is being written.
pub struct Results<'a> {
    columns: &'a [Column],
    form: Form,
    reply: &'a mut Reply,
    first_row: Mark,
    len: usize,
    budget: &'a Budget,
    held: Held<'a>,
}

impl<'a> Results<'a> {
    pub fn start(
        columns: &'a [Column],
        form: Form,
        budget: &'a Budget,
        reply: &'a mut Reply,
    ) -> Self {
        /// The one kind of column that is left in the protocol.
        const SCALAR: u8 = 1;
        reply.array(columns.len());
        for (name, _) in columns {
            if form == Form::Compact {
                reply.array(2);
                reply.integer(SCALAR);
            }
            reply.bulk(name.as_bytes());
        }
        Self {
            columns,
            form,
            first_row: reply.mark(),
            reply,
            len: 0,
            budget,
            held: budget.hold(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, graph: &Graph, row: &[Value]) -> Result {
        self.reply.array(self.columns.len());
        for (_, slot) in self.columns {
            self.cell(graph, &row[*slot])?;
        }
        self.len += 1;
        Ok(())
    }

    pub fn finish(self) {
        self.reply
            .insert(self.first_row, |reply| reply.array(self.len));
    }

    fn cell(&mut self, graph: &Graph, value: &Value) -> Result {
        if self.form == Form::Compact {
            self.reply.array(2);
        }
        self.value(graph, value)
    }

    /// In the compact form, this is two items.
    fn value(&mut self, graph: &Graph, value: &Value) -> Result {
        self.budget.spend(1)?;
        self.budget.spend_on(value)?;
        if self.form == Form::Compact {
            self.reply.integer(type_code(value));
        }
        match (value, self.form) {
            (Value::Null, _) => self.reply.null(),
            (Value::Int(number), _) => self.reply.integer(*number),
            (Value::Float(number), _) => self.text(significant(*number)),
            (Value::String(text), _) => self.reply.bulk(text.as_bytes()),
            (Value::Node(id), _) => self.node(graph, *id)?,
            (Value::Edge(id), _) => self.edge(graph, *id)?,
            (Value::Point(point), Form::Verbose) => {
                self.text(format_args!(
                    "point({{latitude:{:.6}, longitude:{:.6}}})",
                    point.latitude, point.longitude
                ));
            }
            (Value::Bool(_), _) | (_, Form::Verbose) => self.text(value),
            (Value::List(list), _) => {
                self.reply.array(list.len());
                list.iter().try_for_each(|item| self.cell(graph, item))?;
            }
            (Value::Map(map), _) => {
                self.reply.array(2 * map.len());
                for (key, value) in map.iter() {
                    self.reply.bulk(key.as_bytes());
                    self.cell(graph, value)?;
                }
            }
            (Value::Path(path), _) => {
                self.reply.array(2);
                self.cell(
                    graph,
                    &Value::list(path.nodes.iter().copied().map(Value::Node)),
                )?;
                self.cell(
                    graph,
                    &Value::list(path.edges.iter().copied().map(Value::Edge)),
                )?;
            }
            (Value::Point(point), _) => {
                self.reply.array(2);
                self.text(significant(point.latitude.into()));
                self.text(significant(point.longitude.into()));
            }
            (Value::Vector(vector), _) => {
                self.reply.array(vector.len());
                vector
                    .iter()
                    .for_each(|&component| self.reply.double(component.into()));
            }
            (Value::Moment(moment), _) => self.reply.integer(moment.timestamp()),
            (Value::Duration(duration), _) => self.reply.integer(duration.timestamp()),
        }
        self.held.set(self.reply.len_since(self.first_row))
    }

    fn text(&mut self, value: impl Display) {
        self.reply.bulk(value.to_smolstr().as_bytes());
    }

    /// Starts one part of a node or an edge, which in the verbose form is a pair with its name.
    fn part(&mut self, name: &str) -> &mut Reply {
        if self.form == Form::Verbose {
            self.reply.array(2);
            self.reply.bulk(name);
        }
        self.reply
    }

    fn name(&mut self, graph: &Graph, namespace: Namespace, id: NameId) {
        match self.form {
            Form::Verbose => self.reply.bulk(graph[namespace].name(id).as_bytes()),
            Form::Compact => self.reply.integer(id),
        }
    }

    fn node(&mut self, graph: &Graph, id: Id) -> Result {
        let labels = graph.nodes.labels(id);
        self.reply.array(3);
        self.part("id").integer(id);
        self.part("labels").array(labels.len());
        for &label in labels {
            self.name(graph, Namespace::Labels, label);
        }
        self.properties(graph, Entity::Node, id)
    }

    fn edge(&mut self, graph: &Graph, id: Id) -> Result {
        self.reply.array(5);
        self.part("id").integer(id);
        self.part("type");
        self.name(graph, Namespace::Types, graph.edge_type(id));
        self.part("src_node").integer(graph.ends(id).source);
        self.part("dest_node").integer(graph.ends(id).target);
        self.properties(graph, Entity::Edge, id)
    }

    fn properties(&mut self, graph: &Graph, entity: Entity, id: Id) -> Result {
        let record = graph[entity].record(id);
        self.part("properties").array(record.entries().count());
        for (key, value) in record.entries() {
            self.reply
                .array(if self.form == Form::Compact { 3 } else { 2 });
            self.name(graph, Namespace::Keys, key);
            self.value(graph, &value.unpack())?;
        }
        Ok(())
    }
}

fn type_code(value: &Value) -> u8 {
    match value {
        Value::Null => 1,
        Value::String(_) => 2,
        Value::Int(_) => 3,
        Value::Bool(_) => 4,
        Value::Float(_) => 5,
        Value::List(_) => 6,
        Value::Edge(_) => 7,
        Value::Node(_) => 8,
        Value::Path(_) => 9,
        Value::Map(_) => 10,
        Value::Point(_) => 11,
        Value::Vector(_) => 12,
        Value::Moment(moment) => match moment.kind() {
            MomentKind::DateTime => 13,
            MomentKind::Date => 14,
            MomentKind::Time => 15,
        },
        Value::Duration(_) => 16,
    }
}

pub fn write_statistics(
    statistics: &Statistics,
    is_cached: bool,
    time: Duration,
    reply: &mut Reply,
) {
    let counts = [
        ("Labels added", statistics.labels_added),
        ("Labels removed", statistics.labels_removed),
        ("Nodes created", statistics.nodes_created),
        ("Properties set", statistics.properties_set),
        ("Properties removed", statistics.properties_removed),
        ("Relationships created", statistics.edges_created),
        ("Nodes deleted", statistics.nodes_deleted),
        ("Relationships deleted", statistics.edges_deleted),
        ("Indices created", statistics.indexes_created),
        ("Indices deleted", statistics.indexes_deleted),
    ];
    let counts = counts.iter().filter(|(_, count)| *count > 0);
    reply.array(counts.clone().count() + 2);
    for (name, count) in counts {
        reply.bulk(format!("{name}: {count}"));
    }
    reply.bulk(if is_cached {
        "Cached execution: 1"
    } else {
        "Cached execution: 0"
    });
    let mut line = String::with_capacity(64);
    _ = write!(
        line,
        "Query internal execution time: {}.{:06} milliseconds",
        time.as_millis(),
        time.subsec_nanos() % 1_000_000
    );
    reply.bulk(line);
}
