//! The GEO commands. A place is a member of a sorted set, and its score is the 52-bit geohash of
//! its position.

mod search;

use super::sorted_sets::add::{AddOptions, add};
use crate::collections::geohash::Point;
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::keyspace::values::SortedSet;

pub const PARTS: &[&[Command]] = &[COMMANDS, search::COMMANDS];

const COMMANDS: &[Command] = &[
    Command::data("geoadd", -5, geoadd, "write denyoom @geo")
        .key("RW update")
        .member(4)
        .docs(
            "3.2.0",
            "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Stores places in a sorted set, with their positions as scores.",
        ),
    Command::data("geopos", -2, geopos, "readonly @geo")
        .key("RO access")
        .member(2)
        .docs(
            "3.2.0",
            "key [member [member ...]]",
            "Reads the longitudes and latitudes of places.",
        ),
    Command::data("geohash", -2, geohash, "readonly @geo")
        .key("RO access")
        .member(2)
        .docs(
            "3.2.0",
            "key [member [member ...]]",
            "Reads the positions of places as standard geohashes.",
        ),
    Command::data("geodist", -4, geodist, "readonly @geo")
        .key("RO access")
        .member(2)
        .docs(
            "3.2.0",
            "key member1 member2 [M|KM|FT|MI]",
            "Measures the distance between two places.",
        ),
];

fn parse_point(args: &mut Args) -> Outcome<Point> {
    let longitude = args.next_f64()?;
    let latitude = args.next_f64()?;
    let point = Point {
        longitude,
        latitude,
    };
    if !point.is_on_map() {
        let pair = format!("{longitude:.6},{latitude:.6}");
        return Err(Error::quoting(
            "ERR invalid longitude,latitude pair {}",
            &[pair.as_bytes()],
        ));
    }
    Ok(point)
}

/// Parses a unit of distance, and returns its length in meters.
fn parse_unit(word: &[u8]) -> Outcome<f64> {
    match &*Keyword::new(word) {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::Other(
            "unsupported unit provided. please use M, KM, FT, MI",
        )),
    }
}

fn position(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    reply.double(point.longitude);
    reply.double(point.latitude);
}

/// A distance is a string with four decimals, in either protocol.
fn write_distance(reply: &mut Reply, distance: f64) {
    let ticks = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", ticks / 10_000, ticks % 10_000));
}

fn geoadd(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let mut options = AddOptions::default();
    while options.eat_common(&mut call.args) {}
    let words = call.args.remaining();
    if words == 0 || !words.is_multiple_of(3) || options.only_new && options.only_existing {
        return Err(Error::Syntax);
    }
    let mut members = Vec::with_capacity(words / 3);
    while !call.args.is_done() {
        let point = parse_point(&mut call.args)?;
        let member = call.args.next_bytes()?;
        members.push((point.score(), member));
    }
    add(call, key, &members, options)?;
    let request = call.args.all();
    let zadd = call
        .rewrite
        .command("ZADD")
        .args(&request[1..request.len() - words]);
    for (score, member) in members {
        zadd.arg(score).arg(member);
    }
    Ok(())
}

fn describe_each(call: &mut Call, write: impl Fn(&mut Reply, Option<Point>)) -> Outcome {
    let set = call.db.get(call.args.next_bytes()?)?;
    call.reply.array(call.args.remaining());
    for member in call.args.rest() {
        write(call.reply, position(set, member));
    }
    Ok(())
}

fn geopos(call: &mut Call) -> Outcome {
    describe_each(call, |reply, point| match point {
        Some(point) => write_point(reply, point),
        None => reply.null_array(),
    })
}

fn geohash(call: &mut Call) -> Outcome {
    describe_each(call, |reply, point| {
        reply.bulk_or_null(point.map(Point::geohash).as_ref().map(|hash| &hash[..]))
    })
}

fn geodist(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let from = call.args.next_bytes()?;
    let to = call.args.next_bytes()?;
    let unit = call.args.optional();
    call.args.finish()?;
    let unit = unit.map_or(Ok(1.0), parse_unit)?;
    let set = call.db.get(key)?;
    match position(set, from).zip(position(set, to)) {
        Some((from, to)) => write_distance(call.reply, from.meters_to(to) / unit),
        None => call.reply.null(),
    }
    Ok(())
}
