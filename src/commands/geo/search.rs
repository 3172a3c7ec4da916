//! Finding the places in a circle, a box or, as in Valkey, a polygon.

use super::{parse_point, parse_unit, position, write_distance, write_point};
use crate::collections::geohash::{Area, Point, ScoreRuns, Shape};
use crate::collections::packed::Element;
use crate::collections::polygon::Polygon;
use crate::collections::scored_set::Direction;
use crate::command::prelude::*;
use crate::command::{Extent, FoundKey, KeyFlags, Keyword, Start};
use crate::commands::sorted_sets::bounds::{Bounds, Cut};
use crate::keyspace::values::{SortedSet, Value};

pub const COMMANDS: &[Command] = &[
    Command::data(
        "geosearch",
        -7,
        |call| search(call, Grammar::Search),
        "readonly @geo",
    )
    .key("RO access")
    .docs(
        "6.2.0",
        "key <<FROMMEMBER member|FROMLONLAT longitude latitude> \
         <BYRADIUS radius <M|KM|FT|MI>|BYBOX width height <M|KM|FT|MI>>|\
         BYPOLYGON count longitude latitude [longitude latitude ...]> \
         [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "Lists the places in a circle, a box or a polygon.",
    ),
    Command::data(
        "geosearchstore",
        -8,
        |call| search(call, Grammar::SearchStore),
        "write denyoom @geo",
    )
    .key("OW update")
    .keys(Keys::at(2, "RO access"))
    .docs(
        "6.2.0",
        "destination source <<FROMMEMBER member|FROMLONLAT longitude latitude> \
         <BYRADIUS radius <M|KM|FT|MI>|BYBOX width height <M|KM|FT|MI>>|\
         BYPOLYGON count longitude latitude [longitude latitude ...]> \
         [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
        "Stores what GEOSEARCH would list, scored by position or by distance.",
    ),
    Command::data(
        "georadius",
        -6,
        |call| search(call, Grammar::Radius { may_store: true }),
        "write denyoom deprecated @geo",
    )
    .key("RO access")
    .keys(stored_at("STORE", 6))
    .keys(stored_at("STOREDIST", 6))
    .key_finder(|words| Some(radius_keys(words, 6)))
    .docs(
        "3.2.0",
        "key longitude latitude radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
        "Lists or stores the places around a position.",
    ),
    Command::data(
        "georadius_ro",
        -6,
        |call| search(call, Grammar::Radius { may_store: false }),
        "readonly deprecated @geo",
    )
    .key("RO access")
    .docs(
        "3.2.10",
        "key longitude latitude radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC|DESC]",
        "GEORADIUS that cannot store, and so runs on replicas.",
    ),
    Command::data(
        "georadiusbymember",
        -5,
        |call| search(call, Grammar::RadiusByMember { may_store: true }),
        "write denyoom deprecated @geo",
    )
    .key("RO access")
    .keys(stored_at("STORE", 5))
    .keys(stored_at("STOREDIST", 5))
    .key_finder(|words| Some(radius_keys(words, 5)))
    .docs(
        "3.2.0",
        "key member radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
        "Lists or stores the places around one of them.",
    ),
    Command::data(
        "georadiusbymember_ro",
        -5,
        |call| search(call, Grammar::RadiusByMember { may_store: false }),
        "readonly deprecated @geo",
    )
    .key("RO access")
    .docs(
        "3.2.10",
        "key member radius <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count \
         [ANY]] [ASC|DESC]",
        "GEORADIUSBYMEMBER that cannot store, and so runs on replicas.",
    ),
];

const fn stored_at(keyword: &'static str, from: i32) -> Keys {
    Keys::new(
        Start::Keyword(keyword, from),
        Extent::Range {
            last: 0,
            step: 1,
            limit: 0,
        },
        "OW update incomplete",
    )
}

/// The source, and every key that follows STORE or STOREDIST among the options, which start at
/// `from`. The option may be repeated, and then the last one counts.
fn radius_keys(words: &[&[u8]], from: usize) -> Vec<FoundKey> {
    let mut found = vec![(1, KeyFlags::RO | KeyFlags::ACCESS)];
    let mut options = from..words.len() - 1;
    while let Some(index) = options.next() {
        if matches!(&*Keyword::new(words[index]), b"STORE" | b"STOREDIST") {
            found.push((index + 1, KeyFlags::OW | KeyFlags::UPDATE));
            options.next();
        }
    }
    found
}

/// Which command's syntax a search is written in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Grammar {
    /// GEORADIUS, whose center and radius come first, without keywords.
    Radius {
        may_store: bool,
    },
    /// GEORADIUSBYMEMBER, which is the same with a member as the center.
    RadiusByMember {
        may_store: bool,
    },

    Search,
    SearchStore,
}

/// The parsed arguments of any of the search commands.
#[derive(Default)]
struct Query<'a> {
    center: Option<Point>,
    is_from_member: bool,
    shape: Option<Shape>,
    /// The area of BYPOLYGON, which excludes `shape`. Distances are measured from its center.
    polygon: Option<Polygon>,
    meters_per_unit: f64,
    order: Option<Direction>,
    count: Option<usize>,
    takes_any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

struct Found<'a> {
    member: Element<'a>,
    score: f64,
    meters: f64,
}

impl<'a> Query<'a> {
    fn parse(&mut self, args: &mut Args<'a>, grammar: Grammar, set: Option<&SortedSet>) -> Outcome {
        let is_search = matches!(grammar, Grammar::Search | Grammar::SearchStore);
        let may_store = match grammar {
            Grammar::Radius { may_store } | Grammar::RadiusByMember { may_store } => may_store,
            Grammar::Search | Grammar::SearchStore => false,
        };
        let by_member = matches!(grammar, Grammar::RadiusByMember { .. });
        if by_member && set.is_none() {
            // With no key to find the member in, Redis does not read the radius either.
            args.take(3)?;
        } else if !is_search {
            self.parse_center(args, by_member, set)?;
            self.parse_circle(args)?;
        }
        while let Some(option) = args.next_keyword() {
            let takes = |words| is_search && self.polygon.is_none() && args.remaining() >= words;
            match &*option {
                b"WITHDIST" => self.with_distance = true,
                b"WITHHASH" => self.with_hash = true,
                b"WITHCOORD" => self.with_point = true,
                b"ANY" => self.takes_any = true,
                b"ASC" => self.order = Some(Direction::Ascending),
                b"DESC" => self.order = Some(Direction::Descending),
                b"COUNT" => match usize::try_from(args.next_i64()?) {
                    Ok(count @ 1..) => self.count = Some(count),
                    _ => return Err(Error::Other("COUNT must be > 0")),
                },
                b"STORE" | b"STOREDIST" if may_store => {
                    self.destination = Some(args.next_bytes()?);
                    self.stores_distance = *option != *b"STORE";
                }
                b"STOREDIST" if grammar == Grammar::SearchStore => self.stores_distance = true,
                b"FROMMEMBER" if takes(1) && (self.center.is_none() || self.is_from_member) => {
                    self.parse_center(args, true, set)?;
                }
                b"FROMLONLAT" if takes(2) && !self.is_from_member => {
                    self.parse_center(args, false, set)?
                }
                b"BYRADIUS" if takes(2) && !matches!(self.shape, Some(Shape::Box { .. })) => {
                    self.parse_circle(args)?
                }
                b"BYBOX" if takes(3) && !matches!(self.shape, Some(Shape::Circle { .. })) => {
                    self.parse_box(args)?
                }
                b"BYPOLYGON"
                    if takes(2)
                        && self.shape.is_none()
                        && self.center.is_none()
                        && !self.is_from_member =>
                {
                    self.parse_polygon(args)?
                }
                _ => return Err(Error::Syntax),
            }
        }
        self.check(args.all()[0], is_search)
    }

    fn parse_center(
        &mut self,
        args: &mut Args,
        is_member: bool,
        set: Option<&SortedSet>,
    ) -> Outcome {
        self.is_from_member = is_member;
        self.center = if is_member {
            position(set, args.next_bytes()?)
        } else {
            Some(parse_point(args)?)
        };
        if self.center.is_none() && set.is_some() {
            return Err(Error::Other("could not decode requested zset member"));
        }
        Ok(())
    }

    fn parse_circle(&mut self, args: &mut Args) -> Outcome {
        let radius = args.next_f64().or_error("need numeric radius")?;
        if radius < 0.0 {
            return Err(Error::Other("radius cannot be negative"));
        }
        self.meters_per_unit = parse_unit(args.next_bytes()?)?;
        self.shape = Some(Shape::Circle {
            radius: radius * self.meters_per_unit,
        });
        Ok(())
    }

    fn parse_box(&mut self, args: &mut Args) -> Outcome {
        let width = args.next_f64().or_error("need numeric width")?;
        let height = args.next_f64().or_error("need numeric height")?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::Other("height or width cannot be negative"));
        }
        self.meters_per_unit = parse_unit(args.next_bytes()?)?;
        self.shape = Some(Shape::Box {
            width: width * self.meters_per_unit,
            height: height * self.meters_per_unit,
        });
        Ok(())
    }

    fn parse_polygon(&mut self, args: &mut Args) -> Outcome {
        let count = args.next_i32().or_error("invalid number of vertices")?;
        if !(3..=args.remaining() as i64 / 2).contains(&count) {
            return Err(Error::Other(
                "GEOSEARCH BYPOLYGON must have at least 3 vertices",
            ));
        }
        let polygon = Polygon(
            (0..count)
                .map(|_| parse_point(args))
                .collect::<Outcome<_>>()?,
        );
        self.center = Some(polygon.center());
        self.polygon = Some(polygon);
        self.meters_per_unit = 1.0;
        Ok(())
    }

    fn check(&self, command: &[u8], is_search: bool) -> Outcome {
        if self.destination.is_some() && self.details() > 0 {
            let store = if is_search {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            };
            let template = "ERR {} is not compatible with WITHDIST, WITHHASH and WITHCOORD options";
            Err(Error::quoting(template, &[store.as_bytes()]))
        } else if is_search && self.center.is_none() && !self.is_from_member {
            Err(Error::quoting(
                "ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {}",
                &[command],
            ))
        } else if is_search && self.shape.is_none() && self.polygon.is_none() {
            Err(Error::quoting(
                "ERR exactly one of BYRADIUS and BYBOX can be specified for {}",
                &[command],
            ))
        } else if self.takes_any && self.count.is_none() {
            Err(Error::Other("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    /// How many of WITHDIST, WITHHASH and WITHCOORD were given.
    fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point]
            .into_iter()
            .map(usize::from)
            .sum()
    }

    fn run<'s>(&self, set: Option<&'s SortedSet>) -> Vec<Found<'s>> {
        match (set, self.center, self.shape, &self.polygon) {
            (Some(set), Some(center), Some(shape), _) => {
                let area = Area { center, shape };
                self.find(set, area.covering_scores(), |point| {
                    area.distance_within(point)
                })
            }
            (Some(set), Some(center), _, Some(polygon)) => {
                let distance_within =
                    |point| polygon.contains(point).then(|| center.meters_to(point));
                self.find(set, polygon.covering_scores(), distance_within)
            }
            _ => Vec::new(),
        }
    }

    /// Reads the members whose scores lie in `runs`, the geohash cells that cover the area, and
    /// keeps those that are really inside it. COUNT without ANY keeps the nearest, unless DESC is
    /// given.
    fn find<'s>(
        &self,
        set: &'s SortedSet,
        runs: ScoreRuns,
        distance_within: impl Fn(Point) -> Option<f64>,
    ) -> Vec<Found<'s>> {
        let count = self.count.unwrap_or(usize::MAX);
        let candidates = runs.into_iter().flat_map(|scores| {
            let bounds = Bounds::Scores([scores.start, scores.end].map(Cut::before));
            set.range(bounds.ranks(set), Direction::Ascending)
        });
        let inside = candidates.filter_map(|(member, score)| {
            Some(Found {
                member,
                score,
                meters: distance_within(Point::from_score(score))?,
            })
        });
        let mut found: Vec<_> = inside
            .take(if self.takes_any { count } else { usize::MAX })
            .collect();

        let wants_nearest = self.count.is_some() && !self.takes_any;
        if let Some(order) = self.order.or(wants_nearest.then_some(Direction::Ascending)) {
            let compare = |left: &Found, right: &Found| match order {
                Direction::Ascending => left.meters.total_cmp(&right.meters),
                Direction::Descending => right.meters.total_cmp(&left.meters),
            };
            if count < found.len() {
                found.select_nth_unstable_by(count, compare);
                found.truncate(count);
            }
            found.sort_by(compare);
        }
        found
    }

    fn write(&self, reply: &mut Reply, place: &Found) {
        if self.details() > 0 {
            reply.array(1 + self.details());
        }
        reply.bulk(place.member);
        if self.with_distance {
            write_distance(reply, place.meters / self.meters_per_unit);
        }
        if self.with_hash {
            reply.integer(place.score as i64);
        }
        if self.with_point {
            write_point(reply, Point::from_score(place.score));
        }
    }
}

fn search(call: &mut Call, grammar: Grammar) -> Outcome {
    let mut query = Query::default();
    if grammar == Grammar::SearchStore {
        query.destination = Some(call.args.next_bytes()?);
    }
    let set = call.db.get::<SortedSet>(call.args.next_bytes()?)?;
    query.parse(&mut call.args, grammar, set)?;
    let found = query.run(set);
    let Some(destination) = query.destination else {
        call.reply.array(found.len());
        for place in &found {
            query.write(call.reply, place);
        }
        return Ok(());
    };

    let score = |place: &Found| {
        if query.stores_distance {
            place.meters / query.meters_per_unit
        } else {
            place.score
        }
    };
    let members = found
        .iter()
        .map(|place| (place.member, score(place)))
        .collect();
    let result = SortedSet::from_members(destination, members, &call.config.encodings);
    let count = found.len();
    let event = if grammar == Grammar::SearchStore {
        Event::GeoSearchStore
    } else {
        Event::GeoRadiusStore
    };
    // Unlike the other commands that store, these count a change for every member.
    if count == 0 {
        call.db.delete(destination);
    } else {
        call.db.put(result.into_entry()).changed_by(count, event);
    }
    call.reply.integer(count);
    Ok(())
}
