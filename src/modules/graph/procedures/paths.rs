//! Breadth-first search, and the lightest paths from a node.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::ops::Add;

use super::options::{Options, known_names, lanes};
use super::{Cells, Procedure, invalid_arguments};
use crate::modules::graph::IndexMap;
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::store::{Direction, Id, Lanes, NameId, Namespace};
use crate::modules::graph::value::{Path, Value};

const OUTPUTS: &[&str] = &["path", "pathWeight", "pathCost"];

#[rustfmt::skip]
pub const PROCEDURES: &[Procedure] = &[
    Procedure::reading("algo.BFS", 3..=3, &["nodes", "edges"], breadth_first),
    Procedure::reading("algo.SPpaths", 1..=1, OUTPUTS, |it, environment| Search::new(it, true, environment)?.run()),
    Procedure::reading("algo.SSpaths", 1..=1, OUTPUTS, |it, environment| Search::new(it, false, environment)?.run()),
];

/// One row of the nodes that can be reached, and of the edge by which each first was. A negative depth
/// is no limit.
fn breadth_first(
    arguments: &[Value],
    Environment { graph, budget, .. }: Environment,
) -> Result<Cells> {
    let (source, max_depth, edge_type) = match arguments {
        [Value::Null, ..] => return Ok(Cells::new()),
        [
            Value::Node(source),
            Value::Int(depth),
            edge_type @ (Value::Null | Value::String(_)),
        ] => (*source, *depth, edge_type.as_str()),
        _ => {
            return Err(invalid_arguments(
                "algo.BFS",
                "a node, a depth and a relationship type or null",
            ));
        }
    };
    let lanes = lanes(
        edge_type.map(|it| known_names(&[it], Namespace::Types, graph)),
        Direction::Outgoing,
    );
    // Each node with its depth and its edge.
    let mut reached = IndexMap::from_iter([(source, (0, 0))]);
    let mut next = 0;
    while let Some((&node, &(depth, _))) = reached
        .get_index(next)
        .filter(|(_, (depth, _))| max_depth < 0 || *depth < max_depth)
    {
        for link in graph.links(node, &lanes) {
            budget.spend(1)?;
            reached.entry(link.other).or_insert((depth + 1, link.edge));
        }
        next += 1;
    }
    let found = &reached[1..];
    let lists = [
        Value::list(found.keys().copied().map(Value::Node)),
        Value::list(found.values().map(|it| Value::Edge(it.1))),
    ];
    Ok(if found.is_empty() {
        Cells::new()
    } else {
        lists.into()
    })
}

/// Paths are ranked by their weight, then by their cost, and then by their length.
#[derive(Clone, Copy, Default, PartialEq)]
struct Measure([f64; 3]);

const WEIGHT: usize = 0;
const COST: usize = 1;
const LENGTH: usize = 2;

impl Add for Measure {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self([WEIGHT, COST, LENGTH].map(|part| self.0[part] + other.0[part]))
    }
}

impl Eq for Measure {}

impl Ord for Measure {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0
            .partial_cmp(&other.0)
            .expect("no part is negative or NaN")
    }
}

impl PartialOrd for Measure {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// For each node that leads to the target, how far that is at best, and by which edge.
type Remainders = IndexMap<Id, (Measure, Id)>;

/// A path from the source that visits no node twice, as its last hop and the path before that.
#[derive(Clone, Copy)]
struct Prefix {
    before: usize,
    edge: Id,
    node: Id,
    measure: Measure,
}

struct Search<'a> {
    environment: Environment<'a>,
    source: Id,
    target: Option<Id>,
    lanes: Lanes,
    /// The properties that have the weight and the cost. An edge without a number there counts 1.
    keys: [Option<NameId>; 2],
    max_cost: Option<f64>,
    max_length: Option<f64>,
    /// With 0, all the paths of the least weight are wanted.
    count: usize,
}

impl<'a> Search<'a> {
    fn new(arguments: &[Value], has_target: bool, environment: Environment<'a>) -> Result<Self> {
        const KNOWN: [&str; 9] = [
            "targetNode",
            "sourceNode",
            "relTypes",
            "relDirection",
            "maxLen",
            "weightProp",
            "costProp",
            "maxCost",
            "pathCount",
        ];
        let options = Options::new(
            arguments,
            &KNOWN[usize::from(!has_target)..],
            environment.graph,
        )?;
        let (subject, verb) = if has_target {
            ("sourceNode and targetNode", "are")
        } else {
            ("sourceNode", "is")
        };
        let (source, target) = match (
            options.get("sourceNode", "", Some)?,
            options.get("targetNode", "", Some)?,
        ) {
            (Some(&Value::Node(source)), Some(&Value::Node(target))) => (source, Some(target)),
            (Some(&Value::Node(source)), None) if !has_target => (source, None),
            (Some(_), target) if target.is_some() == has_target => {
                fail!("{subject} must be of type Node")
            }
            _ => fail!("{subject} {verb} required"),
        };
        let direction = match options
            .get("relDirection", "", Some)?
            .map(|it| it.to_string().to_lowercase())
            .as_deref()
        {
            None | Some("outgoing") => Direction::Outgoing,
            Some("incoming") => Direction::Incoming,
            Some("both") => Direction::Both,
            Some(_) => fail!("relDirection values must be 'incoming', 'outgoing' or 'both'"),
        };
        let key = |name| {
            Ok::<_, super::Error>(
                options
                    .get(name, "string", Value::as_str)?
                    .and_then(|it| environment.graph[Namespace::Keys].find(it)),
            )
        };
        Ok(Self {
            environment,
            source,
            target,
            lanes: options.lanes("relTypes", direction)?,
            keys: [key("weightProp")?, key("costProp")?],
            max_cost: options.get("maxCost", "numeric", Value::as_float)?,
            max_length: options.count("maxLen")?.map(|it| it as f64),
            count: options.count("pathCount")?.unwrap_or(1),
        })
    }

    fn measure(&self, edge: Id) -> Result<Measure> {
        self.environment.budget.spend(4)?;
        let [weight, cost] = self.keys.map(|key| {
            key.and_then(|key| self.environment.graph.edges.property(edge, key).as_float())
                .unwrap_or(1.0)
        });
        if !(weight >= 0.0 && cost >= 0.0) {
            fail!("Relationship {edge} has a weight or a cost that is negative, or not a number");
        }
        Ok(Measure([weight, cost, 1.0]))
    }

    /// Dijkstra's search, backwards from `target`, by as much of the measure as `rank` keeps. It ends
    /// early once it has come to `until`.
    fn remainders(
        &self,
        target: Id,
        until: Option<Id>,
        rank: impl Fn(Measure) -> Measure,
    ) -> Result<Remainders> {
        let lanes = self.lanes.reversed();
        let mut settled = Remainders::default();
        let mut queue = BinaryHeap::from([Reverse((Measure::default(), target, 0))]);
        while let Some(Reverse((measure, node, edge))) = queue.pop() {
            if settled.contains_key(&node) {
                continue;
            }
            settled.insert(node, (measure, edge));
            if Some(node) == until {
                break;
            }
            for link in self
                .environment
                .graph
                .links(node, &lanes)
                .filter(|link| !settled.contains_key(&link.other))
            {
                queue.push(Reverse((
                    measure + rank(self.measure(link.edge)?),
                    link.other,
                    link.edge,
                )));
            }
        }
        Ok(settled)
    }

    fn run(&self) -> Result<Cells> {
        let paths = match self.target {
            Some(target) if target == self.source => Vec::new(),
            Some(target)
                if self.count == 1 && self.max_cost.is_none() && self.max_length.is_none() =>
            {
                Vec::from_iter(self.lightest(target)?)
            }
            _ => self.enumerate()?,
        };
        Ok(paths
            .into_iter()
            .flat_map(|(path, Measure([weight, cost, _]))| {
                [path.into(), weight.into(), cost.into()]
            })
            .collect())
    }

    fn lightest(&self, target: Id) -> Result<Option<(Path, Measure)>> {
        let remainders = self.remainders(target, Some(self.source), |it| it)?;
        Ok(remainders.get(&self.source).map(|&(measure, _)| {
            let (mut path, mut node) = (
                Path {
                    nodes: vec![self.source],
                    edges: Vec::new(),
                },
                self.source,
            );
            while node != target {
                node = self
                    .environment
                    .graph
                    .ends(*path.edges.push_mut(remainders[&node].1))
                    .opposite(node);
                path.nodes.push(node);
            }
            (path, measure)
        }))
    }

    /// Extends whichever path could still become the lightest, so that whole paths come in order.
    fn enumerate(&self) -> Result<Vec<(Path, Measure)>> {
        let Environment { graph, budget, .. } = self.environment;
        let towards = |rank: &dyn Fn(Measure) -> Measure| {
            self.target
                .map(|target| self.remainders(target, None, rank))
                .transpose()
        };
        let only = |part: usize| move |measure: Measure| Measure([measure.0[part], 0.0, 0.0]);
        let best = towards(&|it| it)?;
        let limits = [(COST, self.max_cost), (LENGTH, self.max_length)]
            .into_iter()
            .filter_map(|(part, most)| Some((part, most?)));
        let limits = limits
            .map(|(part, most)| Ok((part, most, towards(&only(part))?)))
            .collect::<Result<Vec<_>>>()?;
        let rest = |remainders: &Option<Remainders>, node| {
            remainders
                .as_ref()
                .map_or(Some(Measure::default()), |it| Some(it.get(&node)?.0))
        };

        let mut prefixes = vec![Prefix {
            before: 0,
            edge: 0,
            node: self.source,
            measure: Measure::default(),
        }];
        // Among equals the newest goes first, which leads to the target and not to ever more ties.
        let mut queue = BinaryHeap::from([(Reverse(Measure::default()), 0)]);
        let (mut found, mut held) = (Vec::<(Path, Measure)>::new(), budget.hold());
        while let Some((Reverse(outlook), place)) = queue.pop() {
            let is_heavier = found
                .first()
                .is_some_and(|it| outlook.0[WEIGHT] > it.1.0[WEIGHT]);
            if if self.count == 0 {
                is_heavier
            } else {
                found.len() == self.count
            } {
                break;
            }
            let (Prefix { node, measure, .. }, path) = (prefixes[place], path_of(&prefixes, place));
            let is_at_target = self.target == Some(node);
            for link in graph
                .links(node, &self.lanes)
                .filter(|link| !is_at_target && !path.nodes.contains(&link.other))
            {
                budget.spend(path.nodes.len())?;
                let measure = measure + self.measure(link.edge)?;
                let can_fit = limits.iter().all(|(part, most, least)| {
                    rest(least, link.other).is_some_and(|it| measure.0[*part] + it.0[0] <= *most)
                });
                if let Some(rest) = rest(&best, link.other).filter(|_| can_fit) {
                    held.add(2 * size_of::<Prefix>())?;
                    queue.push((Reverse(measure + rest), prefixes.len()));
                    prefixes.push(Prefix {
                        before: place,
                        edge: link.edge,
                        node: link.other,
                        measure,
                    });
                }
            }
            if is_at_target || self.target.is_none() && place > 0 {
                held.add(2 * size_of_val(&*path.nodes))?;
                found.push((path, measure));
            }
        }
        Ok(found)
    }
}

fn path_of(prefixes: &[Prefix], place: usize) -> Path {
    let mut places = Vec::from_iter(std::iter::successors(Some(place), |&it| {
        (it > 0).then(|| prefixes[it].before)
    }));
    places.reverse();
    Path {
        nodes: places.iter().map(|&it| prefixes[it].node).collect(),
        edges: places[1..].iter().map(|&it| prefixes[it].edge).collect(),
    }
}
