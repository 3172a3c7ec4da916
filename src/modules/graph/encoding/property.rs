//! An entity's properties: their count, and for each its key, its type's bit and its value.

use super::stream::{Reader, Writer, read_text, write_text};
use super::{Checked, require};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};
use crate::modules::graph::store::{Names, Record, RecordBuilder};
use crate::modules::graph::value::{
    Duration, MAX_NESTING, Moment, MomentKind, Point, Types, Value,
};

/// Set beside the bit of a string that FalkorDB keeps only once.
const INTERNED: u64 = 1 << 19;

pub fn write_record(out: &mut Writer, record: &Record) {
    out.unsigned(record.entries().count() as u64);
    for (key, value) in record.entries() {
        out.unsigned(key.into());
        write_value(out, &value.unpack());
    }
}

fn write_value(out: &mut Writer, value: &Value) {
    out.unsigned(value.types().bits().into());
    match value {
        Value::Bool(truth) => out.signed((*truth).into()),
        Value::Int(number) => out.signed(*number),
        Value::Float(number) => out.double(*number),
        Value::String(text) => write_text(out, text.as_bytes()),
        Value::List(list) => {
            out.unsigned(list.len() as u64);
            list.iter().for_each(|item| write_value(out, item));
        }
        Value::Point(point) => {
            out.double(point.latitude.into());
            out.double(point.longitude.into());
        }
        // Its length in 32 bits, and its components.
        Value::Vector(vector) => {
            let words = [vector.len() as u32]
                .into_iter()
                .chain(vector.iter().map(|it| it.to_bits()));
            out.bytes(&Vec::from_iter(words.flat_map(u32::to_le_bytes)));
        }
        Value::Moment(moment) => out.signed(moment.timestamp()),
        Value::Duration(duration) => out.signed(duration.timestamp()),
        Value::Null | Value::Map(_) | Value::Node(_) | Value::Edge(_) | Value::Path(_) => {
            unreachable!("a record has none of these")
        }
    }
}

pub fn read_record(
    input: &mut Reader,
    keys: &Names,
    builder: &mut RecordBuilder,
) -> Checked<Record> {
    for _ in 0..input.unsigned()? {
        let key = keys
            .checked(input.unsigned()?)
            .ok_or(BadEncoding("a graph has a property without a name"))?;
        builder
            .push(key, &read_value(input, MAX_NESTING)?)
            .expect("every type that is read can be stored");
    }
    Ok(builder.finish())
}

/// Lists may be nested `depth` deep.
fn read_value(input: &mut Reader, depth: usize) -> Checked<Value> {
    const OUT_OF_RANGE: BadEncoding =
        BadEncoding("a graph has a date or a duration that is out of range");
    let moment = |kind, seconds| Moment::from_timestamp(kind, seconds).ok_or(OUT_OF_RANGE);
    let bits = (input.unsigned()? & !INTERNED).try_into().ok();
    Ok(
        match bits.and_then(Types::from_bits).unwrap_or(Types::empty()) {
            Types::BOOLEAN => Value::Bool(input.signed()? != 0),
            Types::INTEGER => Value::Int(input.signed()?),
            Types::FLOAT => Value::Float(input.double()?),
            Types::STRING => read_text(input)?.into(),
            Types::LIST => {
                require(depth > 0, "a graph has lists that are nested too deep")?;
                Value::list(
                    (0..input.unsigned()?)
                        .map(|_| read_value(input, depth - 1))
                        .collect::<Checked<Vec<_>>>()?,
                )
            }
            Types::POINT => Value::Point(Point {
                latitude: input.double()? as f32,
                longitude: input.double()? as f32,
            }),
            Types::VECTORF32 => match input.bytes()?.as_chunks() {
                ([len, components @ ..], [])
                    if u32::from_le_bytes(*len) as usize == components.len() =>
                {
                    Value::Vector(components.iter().copied().map(f32::from_le_bytes).collect())
                }
                _ => return Err(BadEncoding("a graph has a vector of the wrong length")),
            },
            Types::DATE => moment(MomentKind::Date, input.signed()?)?.into(),
            Types::TIME => moment(MomentKind::Time, input.signed()?)?.into(),
            Types::DATETIME => moment(MomentKind::DateTime, input.signed()?)?.into(),
            Types::DURATION => Duration::from_timestamp(input.signed()?)
                .ok_or(OUT_OF_RANGE)?
                .into(),
            _ => return Err(BadEncoding("a graph has a property of an unknown type")),
        },
    )
}
