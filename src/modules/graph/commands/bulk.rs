//! GRAPH.BULK, which FalkorDB's bulk loader sends.
//!
//! Each batch is of one set of labels or of one type. It starts with their names, joined by colons, then
//! has the number of its properties in 32 bits and their names, and then its rows. An edge's row starts
//! with the IDs of its ends in 64 bits each. A value is a tag and its bytes. Numbers are little-endian,
//! and a text ends in a zero byte.

use super::{Missing, text, write};
use crate::command::prelude::*;
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::store::{Ends, Entity, Id, Namespace, RecordBuilder, Transaction};
use crate::modules::graph::value::{MAX_NESTING, Value};
use crate::text::parse_u64;

pub fn bulk(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let begins = call.args.eat("BEGIN");
    if begins && call.db.find_entry(key).is_some() {
        return Err(Error::quoting(
            "Graph with name '{}' cannot be created, as key '{}' already exists.",
            &[key, key],
        ));
    }
    let mut count = |what| {
        call.args
            .optional()
            .and_then(parse_u64)
            .ok_or_else(|| error!("Error parsing {what} count."))
    };
    let (nodes, edges, labels, types) = (
        count("node")?,
        count("relation")?,
        count("label")?,
        count("relation type")?,
    );
    let batches = call.args.rest();
    let split = batches
        .split_at_checked(labels as usize)
        .filter(|(_, rest)| rest.len() as u64 == types);
    let (of_nodes, of_edges) = split.ok_or(Error::Coded(
        "Bulk insert format error, token count mismatch",
    ))?;

    write(
        call,
        key,
        if begins {
            Missing::Create
        } else {
            Missing::Refuse
        },
        |transaction| {
            for (entity, batches, count) in [
                (Entity::Node, of_nodes, nodes),
                (Entity::Edge, of_edges, edges),
            ] {
                let mut left = count;
                for batch in batches {
                    Batch(batch).insert(entity, &mut left, transaction)?;
                }
                if left > 0 {
                    fail!("Bulk insert format error: {left} of the {count} rows are missing");
                }
            }
            Ok(())
        },
    )?;
    call.reply
        .bulk(format!("{nodes} nodes created, {edges} edges created"));
    Ok(())
}

struct Batch<'a>(&'a [u8]);

impl<'a> Batch<'a> {
    /// `left` counts down the rows that were announced.
    fn insert(&mut self, entity: Entity, left: &mut u64, transaction: &mut Transaction) -> Result {
        let names = self.text()?;
        let names = names.splitn(
            if entity == Entity::Node {
                usize::MAX
            } else {
                1
            },
            ':',
        );
        let labels = names
            .map(|name| transaction.name(entity.namespace(), name))
            .collect::<Result<Vec<_>>>()?;
        let keys = (0..u32::from_le_bytes(self.array()?))
            .map(|_| transaction.name(Namespace::Keys, self.text()?));
        let keys = keys.collect::<Result<Vec<_>>>()?;
        if entity == Entity::Node && keys.is_empty() && !self.0.is_empty() {
            fail!("Bulk insert format error: a batch without properties has bytes left over");
        }
        let mut builder = RecordBuilder::default();
        while !self.0.is_empty() {
            *left = left.checked_sub(1).ok_or_else(|| {
                error!("Bulk insert format error: there are more rows than were announced")
            })?;
            let ends = (entity == Entity::Edge).then(|| self.ends()).transpose()?;
            for &key in &keys {
                match self.value(MAX_NESTING)? {
                    Value::Null => {}
                    value => builder.push(key, &value)?,
                }
            }
            match ends {
                Some(ends) => transaction.create_edge(labels[0], ends, builder.finish())?,
                None => transaction.create_node(&labels, builder.finish())?,
            };
        }
        Ok(())
    }

    fn ends(&mut self) -> Result<Ends> {
        let mut id = || {
            self.array()
                .map(|it| u64::from_le_bytes(it).try_into().unwrap_or(Id::MAX))
        };
        Ok(Ends {
            source: id()?,
            target: id()?,
        })
    }

    /// Lists may be nested `depth` deep.
    fn value(&mut self, depth: usize) -> Result<Value> {
        Ok(match self.array()? {
            [0] => Value::Null,
            [1] => Value::Bool(self.array()? != [0]),
            [2] => Value::Float(f64::from_le_bytes(self.array()?)),
            [3] => self.text()?.into(),
            [4] => Value::Int(i64::from_le_bytes(self.array()?)),
            [5] if depth == 0 => fail!("Lists and maps may be nested at most {MAX_NESTING} deep"),
            [5] => Value::list(
                (0..u64::from_le_bytes(self.array()?))
                    .map(|_| self.value(depth - 1))
                    .collect::<Result<Vec<_>>>()?,
            ),
            [tag] => fail!("Bulk insert format error: there is no type {tag}"),
        })
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0
            .split_off(..len)
            .ok_or_else(|| error!("Bulk insert format error: a batch is cut short"))
    }

    fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN]> {
        Ok(self.take(LEN)?.try_into().expect("it has that length"))
    }

    fn text(&mut self) -> Result<&'a str> {
        let len = memchr::memchr(0, self.0).unwrap_or(self.0.len());
        text(&self.take(len + 1)?[..len])
    }
}
