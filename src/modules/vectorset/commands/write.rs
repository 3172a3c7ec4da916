//! The commands that change a vector set. As in Redis, none has a keyspace event.

use super::Stored;
use super::words::{
    BAD_VECTOR, dimension_mismatch, input_mismatch, number_in, parse_breadth, parse_vector,
};
use crate::command::prelude::*;
use crate::modules::vectorset::embedding::{MAX_DIMENSIONS, Quantization};
use crate::modules::vectorset::projection::Projection;
use crate::modules::vectorset::set::{DEFAULT_M, M_RANGE, VectorSet};

/// The arguments of VADD.
struct Addition<'a> {
    /// The dimensions to project the vector to.
    reduce: Option<usize>,
    vector: Vec<f32>,
    name: &'a [u8],
    quantization: Quantization,
    m: usize,
    breadth: usize,
    attributes: Option<&'a [u8]>,
    /// Where the request has the option CAS, which asks Redis to search on another thread.
    cas_positions: Vec<usize>,
}

impl<'a> Addition<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let mut reduce = None;
        if args.eat("REDUCE") {
            reduce = Some(number_in(args.next_bytes()?, 1..=MAX_DIMENSIONS).ok_or(BAD_VECTOR)?);
        }
        let vector = parse_vector(args)?;
        if reduce.is_some_and(|it| it > vector.len()) {
            return Err(BAD_VECTOR);
        }
        let mut addition = Self {
            reduce,
            vector,
            name: args.optional().ok_or_else(|| args.wrong_arity())?,
            quantization: Quantization::Int8,
            m: DEFAULT_M,
            breadth: 200,
            attributes: None,
            cas_positions: Vec::new(),
        };
        while let Some(option) = args.next_keyword() {
            match (&*option, args.remaining()) {
                (b"CAS", after) => addition.cas_positions.push(args.all().len() - 1 - after),
                (b"NOQUANT", _) => addition.quantization = Quantization::None,
                (b"Q8", _) => addition.quantization = Quantization::Int8,
                (b"BIN", _) => addition.quantization = Quantization::Binary,
                (b"EF", 1..) => addition.breadth = parse_breadth(args.next_bytes()?)?,
                (b"M", 1..) => {
                    addition.m =
                        number_in(args.next_bytes()?, M_RANGE).ok_or(Error::Other("invalid M"))?;
                }
                (b"SETATTR", 1..) => addition.attributes = args.optional(),
                _ => return Err(Error::Other("invalid option after element")),
            }
        }
        Ok(addition)
    }

    fn new_set(&self) -> Outcome<VectorSet> {
        const TOO_BIG: Error = Error::Other("the projection matrix would be too big");
        let inputs = self.vector.len();
        let projection = self
            .reduce
            .map(|outputs| Projection::new(inputs, outputs).ok_or(TOO_BIG));
        let dimensions = self.reduce.unwrap_or(inputs);
        Ok(VectorSet::new(
            self.quantization,
            dimensions,
            self.m,
            projection.transpose()?,
        ))
    }

    /// Every addition must repeat the options that the set was made with.
    fn check_against(&self, set: &VectorSet) -> Outcome {
        if self.quantization != set.quantization {
            return Err(Error::Other(
                "asked quantization mismatch with existing vector set",
            ));
        }
        if self.m != set.graph().m() {
            return Err(Error::Other(
                "asked M value mismatch with existing vector set",
            ));
        }
        let (given, stored) = (self.vector.len(), set.dimensions());
        match set.projection.as_ref().map(Projection::inputs) {
            None if given != stored => Err(dimension_mismatch(given, stored)),
            None if self.reduce.is_some() => Err(Error::Other(
                "cannot add projection to existing set without projection",
            )),
            Some(_) if self.reduce != Some(stored) => Err(dimension_mismatch(given, stored)),
            Some(inputs) if given != inputs => Err(input_mismatch(given, inputs)),
            _ => Ok(()),
        }
    }

    /// Returns whether the element is new.
    fn apply(self, set: &mut VectorSet) -> bool {
        let vector = match &set.projection {
            Some(projection) => projection.apply(&self.vector),
            None => self.vector,
        };
        set.add(self.name, &vector, self.attributes, self.breadth)
    }
}

pub fn vadd(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let addition = Addition::parse(&mut call.args)?;
    if !addition.cas_positions.is_empty() {
        journal_without(call, &addition.cas_positions);
    }
    if let Some(mut set) = call.db.edit::<Stored>(key)? {
        addition.check_against(&set)?;
        call.reply.boolean(addition.apply(&mut set));
        set.changed(Event::Unannounced);
        return Ok(());
    }
    let mut set = addition.new_set()?;
    call.reply.boolean(addition.apply(&mut set));
    call.db
        .put(Stored::entry(key, set))
        .changed(Event::Unannounced);
    Ok(())
}

/// Leaves some words out of the journalled VADD. Redis 8.10 aborts on an AOF that has CAS.
fn journal_without(call: &mut Call, positions: &[usize]) {
    let rewrite = call.rewrite.command("VADD");
    for (position, &word) in call.args.all().iter().enumerate().skip(1) {
        if positions.binary_search(&position).is_err() {
            rewrite.arg(word);
        }
    }
}

pub fn vrem(call: &mut Call) -> Outcome {
    let (key, name) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let mut len_before = None;
    if let Some(mut set) = call.db.edit::<Stored>(key)?
        && let Some(slot) = set.find(name)
    {
        len_before = Some(set.len());
        set.remove(slot);
        set.changed(Event::Unannounced);
    }
    if len_before == Some(1) {
        call.db.delete_as(key, Event::Unannounced);
    }
    call.reply.boolean(len_before.is_some());
    Ok(())
}

pub fn vsetattr(call: &mut Call) -> Outcome {
    let (key, name) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let mut set = call.db.edit::<Stored>(key)?;
    let slot = set.as_ref().and_then(|set| set.find(name));
    if let Some((set, slot)) = set.as_mut().zip(slot) {
        set.set_attributes(slot, call.args.next_bytes()?);
        set.changed(Event::Unannounced);
    }
    call.reply.boolean(slot.is_some());
    Ok(())
}
