//! The commands that list an element's or a vector's neighbours.

use super::Stored;
use super::words::{dimension_mismatch, input_mismatch, number_in, parse_breadth, parse_vector};
use crate::collections::vectors::Neighbour;
use crate::command::prelude::*;
use crate::modules::vectorset::filter::{BadFilter, Expression, MAX_DEPTH, MAX_TOKENS};
use crate::modules::vectorset::search::{Search, score};
use crate::modules::vectorset::set::VectorSet;
use crate::text::parse_f64;

/// What is given with each element's name.
#[derive(Clone, Copy, Default)]
struct Details {
    scores: bool,
    attributes: bool,
}

pub fn vsim(call: &mut Call) -> Outcome {
    let Some(set) = call.db.get::<Stored>(call.args.next_bytes()?)? else {
        call.reply.array(0);
        return Ok(());
    };
    let vector = parse_target(&mut call.args, set)?;
    let (search, details) = parse_options(&mut call.args)?;
    write_neighbours(call.reply, set, &search.run(set, &vector), details);
    Ok(())
}

pub fn vlinks(call: &mut Call) -> Outcome {
    let (key, name) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let details = Details {
        scores: call.args.eat("WITHSCORES"),
        attributes: false,
    };
    call.args.finish().map_err(|_| call.args.wrong_arity())?;
    let set = call.db.get::<Stored>(key)?;
    let Some((set, slot)) = set.and_then(|set| Some((set, set.find(name)?))) else {
        call.reply.null();
        return Ok(());
    };
    let levels = 0..set.graph().level(slot) + 1;
    call.reply.array(levels.len());
    for level in levels.rev() {
        let links = set.graph().links(slot, level);
        let neighbours = set.vectors.measure(set.vectors.row(slot), links);
        write_neighbours(call.reply, set, &neighbours, details);
    }
    Ok(())
}

/// Reads what to search for, and gives it in the set's dimensions. A client may have projected it.
fn parse_target(args: &mut Args, set: &VectorSet) -> Outcome<Vec<f32>> {
    if args.eat("ELE") {
        let slot = set.find(args.next_bytes()?);
        return Ok(set.vector(slot.ok_or(Error::Other("element not found in set"))?));
    }
    let vector = parse_vector(args)?;
    match &set.projection {
        Some(projection) if vector.len() == projection.inputs() => Ok(projection.apply(&vector)),
        _ if vector.len() == set.dimensions() => Ok(vector),
        Some(projection) => Err(input_mismatch(vector.len(), projection.inputs())),
        None => Err(dimension_mismatch(vector.len(), set.dimensions())),
    }
}

fn parse_options<'a>(args: &mut Args<'a>) -> Outcome<(Search<'a>, Details)> {
    let (mut search, mut details) = (Search::default(), Details::default());
    let positive = |word, error| number_in(word, 1..=usize::MAX).ok_or(Error::Other(error));
    while let Some(option) = args.next_keyword() {
        match (&*option, args.remaining()) {
            (b"WITHSCORES", _) => details.scores = true,
            (b"WITHATTRIBS", _) => details.attributes = true,
            (b"TRUTH", _) => search.is_exact = true,
            (b"NOTHREAD", _) => {}
            (b"COUNT", 1..) => search.count = positive(args.next_bytes()?, "invalid COUNT")?,
            (b"EF", 1..) => search.breadth = parse_breadth(args.next_bytes()?)?,
            (b"EPSILON", 1..) => {
                let epsilon = parse_f64(args.next_bytes()?).filter(|&it| it > 0.0);
                search.epsilon = epsilon.ok_or(Error::Other("invalid EPSILON"))?;
            }
            (b"FILTER", 1..) => search.filter = Some(parse_filter(args.next_bytes()?)?),
            (b"FILTER-EF", 1..) => {
                search.filter_steps = Some(positive(args.next_bytes()?, "invalid FILTER-EF")?);
            }
            _ => return Err(Error::Other("syntax error in VSIM command")),
        }
    }
    Ok((search, details))
}

fn parse_filter(text: &[u8]) -> Outcome<Expression<'_>> {
    Expression::parse(text).map_err(|error| match error {
        BadFilter::Syntax { offset } => Error::quoting(
            "ERR syntax error in FILTER expression near: {}",
            &[&text[offset..]],
        ),
        BadFilter::TooLong => {
            Error::failed(format_args!("FILTER has more than {MAX_TOKENS} tokens"))
        }
        BadFilter::TooDeep => {
            Error::failed(format_args!("FILTER nests more than {MAX_DEPTH} deep"))
        }
    })
}

/// With details, RESP3 gets a map from names, and RESP2 one flat array.
fn write_neighbours(
    reply: &mut Reply,
    set: &VectorSet,
    neighbours: &[Neighbour],
    details: Details,
) {
    let detail_count = usize::from(details.scores) + usize::from(details.attributes);
    let is_map = reply.is_resp3() && detail_count > 0;
    if is_map {
        reply.map(neighbours.len());
    } else {
        reply.array(neighbours.len() * (1 + detail_count));
    }
    for neighbour in neighbours {
        reply.bulk(set.name(neighbour.slot));
        if is_map && detail_count > 1 {
            reply.array(detail_count);
        }
        if details.scores {
            reply.double(score(neighbour));
        }
        if details.attributes {
            reply.bulk_or_null(set.attributes(neighbour.slot));
        }
    }
}
