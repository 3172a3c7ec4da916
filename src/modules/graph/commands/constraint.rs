//! GRAPH.CONSTRAINT.

use super::{Missing, text, write};
use crate::command::prelude::*;
use crate::modules::graph::IndexSet;
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::store::{Constraint, Entity, Namespace, Rule, Transaction};
use crate::text::parse_u64;

struct Request<'a> {
    rule: Rule,
    entity: Entity,
    label: &'a str,
    keys: IndexSet<&'a str>,
}

pub fn constraint(call: &mut Call) -> Outcome {
    let creates = match call.args.next_keyword().as_deref() {
        Some(b"CREATE") => true,
        Some(b"DROP") => false,
        _ => return Err(Error::Coded("Invalid constraint operation")),
    };
    let key = call.args.next_bytes()?;
    let request = Request::parse(&mut call.args)?;
    if creates {
        write(call, key, Missing::Create, |transaction| {
            request.create(transaction)
        })?;
        // FalkorDB checks the data in the background, and clients then ask `db.constraints()`.
        call.reply.status("PENDING");
    } else {
        write(call, key, Missing::Create, |transaction| {
            request.drop(transaction)
        })?;
        call.reply.ok();
    }
    Ok(())
}

fn name<'a>(word: &'a [u8], what: &str) -> Result<&'a str> {
    let name = text(word)?;
    if name.is_empty() || name.starts_with(|it: char| it.is_ascii_digit()) {
        fail!("{what} name {name} is invalid");
    }
    Ok(name)
}

impl<'a> Request<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let rule = Rule::BOTH.into_iter().find(|it| args.eat(it.keyword()));
        let rule = rule.ok_or(Error::Coded("Invalid constraint type"))?;
        let entity = Entity::BOTH.into_iter().find(|it| args.eat(it.keyword()));
        let entity = entity.ok_or(Error::Coded("Invalid constraint entity type"))?;
        let label = name(args.next_bytes()?, "Label")?;
        if !args.eat("PROPERTIES") {
            fail!("Missing PROPERTIES argument");
        }
        let Some(count @ 1..=255) = parse_u64(args.next_bytes()?) else {
            fail!("Number of properties must be an integer between 1 and 255");
        };
        if args.remaining() as u64 != count {
            fail!("Number of properties doesn't match property count");
        }
        let keys = args
            .rest()
            .iter()
            .map(|word| name(word, "Property"))
            .collect::<Result<IndexSet<_>>>()?;
        if keys.len() as u64 != count {
            fail!("Properties cannot contain duplicates");
        }
        Ok(Self {
            rule,
            entity,
            label,
            keys,
        })
    }

    /// The constraint that is asked for, and its label's others, and whether the label has this one too.
    fn resolve(
        &self,
        transaction: &mut Transaction,
    ) -> Result<(Constraint, Vec<Constraint>, Option<Constraint>)> {
        let label = transaction.name(self.entity.namespace(), self.label)?;
        let keys = self
            .keys
            .iter()
            .map(|key| transaction.name(Namespace::Keys, key))
            .collect::<Result<_>>()?;
        let asked = Constraint {
            rule: self.rule,
            label,
            keys,
            is_enforced: true,
        };
        let all = transaction.graph()[self.entity]
            .constraints
            .iter()
            .filter(|it| it.label == label);
        let (mut same, others): (Vec<_>, _) = all.cloned().partition(|it| it.is_same(&asked));
        Ok((asked, others, same.pop()))
    }

    fn create(&self, transaction: &mut Transaction) -> Result {
        let (mut constraint, mut all, existing) = self.resolve(transaction)?;
        let entities = &transaction.graph()[self.entity];
        if existing.is_some_and(|it| it.is_enforced) {
            fail!("Constraint already exists");
        }
        if constraint.lacks_index(entities) {
            fail!("missing supporting exact-match index");
        }
        let label = constraint.label;
        for id in entities.members(label) {
            if !constraint.holds_for(entities, id, transaction.budget())? {
                constraint.is_enforced = false;
                break;
            }
        }
        all.push(constraint);
        transaction.define_constraints(self.entity, label, all)
    }

    fn drop(&self, transaction: &mut Transaction) -> Result {
        let (constraint, others, existing) = self.resolve(transaction)?;
        existing.ok_or_else(|| error!("Unable to drop constraint, no such constraint."))?;
        transaction.define_constraints(self.entity, constraint.label, others)
    }
}
