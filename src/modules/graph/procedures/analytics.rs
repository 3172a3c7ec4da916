//! Algorithms that give every node a score or a group.

use rand::SeedableRng;
use rand::rngs::StdRng;
use roaring::RoaringBitmap;

use super::options::{Options, known_names, lanes};
use super::{Cells, Procedure, invalid_arguments};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::Result;
use crate::modules::graph::store::{Direction, Id, Lanes, NameId, Namespace};
use crate::modules::graph::value::Value;

#[rustfmt::skip]
pub const PROCEDURES: &[Procedure] = &[
    Procedure::reading("algo.pageRank", 2..=2, &["node", "score"], page_rank),
    Procedure::reading("algo.WCC", 0..=1, &["node", "componentId"], components),
    Procedure::reading("algo.labelPropagation", 0..=1, &["node", "communityId"], communities),
    Procedure::reading("algo.betweenness", 0..=1, &["node", "score"], betweenness),
];

/// Some of the nodes, numbered from 0, with their neighbours among them. Parallel edges count once.
struct Subgraph<'a> {
    nodes: Vec<Id>,
    /// Where each node's neighbours start, and then where the last one's end.
    starts: Vec<usize>,
    neighbours: Vec<u32>,
    budget: &'a Budget,
}

impl<'a> Subgraph<'a> {
    /// It has the nodes with any of the labels, or with `None` all of them.
    fn new(
        labels: Option<Vec<NameId>>,
        lanes: &Lanes,
        Environment { graph, budget, .. }: Environment<'a>,
    ) -> Result<Self> {
        let union = |labels: Vec<_>| {
            labels.into_iter().fold(RoaringBitmap::new(), |all, label| {
                all | graph.nodes.members(label)
            })
        };
        let nodes = Vec::from_iter(labels.map_or_else(|| graph.nodes.all().clone(), union));
        let mut numbers = vec![None; graph.nodes.limit() as usize];
        for (number, &node) in (0_u32..).zip(&nodes) {
            numbers[node as usize] = Some(number);
        }
        let (mut starts, mut neighbours, mut own) = (vec![0], Vec::new(), Vec::new());
        for &node in &nodes {
            own.extend(
                graph
                    .links(node, lanes)
                    .filter_map(|link| numbers[link.other as usize]),
            );
            budget.spend(1 + own.len())?;
            own.sort_unstable();
            own.dedup();
            neighbours.append(&mut own);
            starts.push(neighbours.len());
        }
        Ok(Self {
            nodes,
            starts,
            neighbours,
            budget,
        })
    }

    fn configured(
        options: &Options,
        direction: Direction,
        environment: Environment<'a>,
    ) -> Result<Self> {
        let labels = options.names("nodeLabels", Namespace::Labels)?;
        Self::new(
            labels,
            &options.lanes("relationshipTypes", direction)?,
            environment,
        )
    }

    fn len(&self) -> usize {
        self.nodes.len()
    }

    fn neighbours(&self, node: usize) -> Result<impl ExactSizeIterator<Item = usize>> {
        let own = &self.neighbours[self.starts[node]..self.starts[node + 1]];
        self.budget.spend(1 + own.len())?;
        Ok(own.iter().map(|&it| it as usize))
    }

    fn scored(&self, scores: impl IntoIterator<Item: Into<Value>>) -> Cells {
        self.nodes
            .iter()
            .zip(scores)
            .flat_map(|(&node, score)| [Value::Node(node), score.into()])
            .collect()
    }

    /// Each group is named by the ID of one of its nodes.
    fn grouped(&self, groups: Vec<usize>) -> Cells {
        self.scored(groups.into_iter().map(|group| i64::from(self.nodes[group])))
    }
}

/// A node without edges shares its rank among all.
fn page_rank(arguments: &[Value], environment: Environment) -> Result<Cells> {
    const DAMPING: f64 = 0.85;
    const TOLERANCE: f64 = 1e-6;
    const MAX_ROUNDS: usize = 100;
    let names = |argument: &Value, namespace| match argument {
        Value::Null => Ok(None),
        Value::String(name) => Ok(Some(known_names(&[name], namespace, environment.graph))),
        _ => Err(invalid_arguments(
            "algo.pageRank",
            "a label or null, and a relationship type or null",
        )),
    };
    let lanes = lanes(names(&arguments[1], Namespace::Types)?, Direction::Outgoing);
    let graph = Subgraph::new(
        names(&arguments[0], Namespace::Labels)?,
        &lanes,
        environment,
    )?;
    let mut ranks = vec![1.0 / graph.len() as f64; graph.len()];
    for _ in 0..MAX_ROUNDS {
        let (mut next, mut shared) = (vec![0.0; graph.len()], 1.0);
        for (node, rank) in ranks.iter().enumerate() {
            let neighbours = graph.neighbours(node)?;
            let share = DAMPING * rank / neighbours.len() as f64;
            for neighbour in neighbours {
                next[neighbour] += share;
                shared -= share;
            }
        }
        let mut change = 0.0;
        for (rank, next) in ranks.iter_mut().zip(next) {
            let next = next + shared / graph.len() as f64;
            change += (next - std::mem::replace(rank, next)).abs();
        }
        if change < TOLERANCE {
            break;
        }
    }
    Ok(graph.scored(ranks))
}

/// A component is named by its lowest node.
fn components(arguments: &[Value], environment: Environment) -> Result<Cells> {
    let options = Options::new(
        arguments,
        &["nodeLabels", "relationshipTypes"],
        environment.graph,
    )?;
    let graph = Subgraph::configured(&options, Direction::Both, environment)?;
    let mut components = vec![usize::MAX; graph.len()];
    for root in 0..graph.len() {
        let mut pending = vec![root];
        while let Some(node) = pending.pop() {
            if components[node] == usize::MAX {
                components[node] = root;
                pending.extend(graph.neighbours(node)?);
            }
        }
    }
    Ok(graph.grouped(components))
}

/// In each round, all nodes at once join the community that most of their neighbours are in. The lowest
/// wins a tie.
fn communities(arguments: &[Value], environment: Environment) -> Result<Cells> {
    let options = Options::new(
        arguments,
        &["nodeLabels", "relationshipTypes", "maxIterations"],
        environment.graph,
    )?;
    let rounds = options.count("maxIterations")?.unwrap_or(10);
    let graph = Subgraph::configured(&options, Direction::Both, environment)?;
    let mut communities = Vec::from_iter(0..graph.len());
    let mut votes = Vec::new();
    for _ in 0..rounds {
        let mut next = communities.clone();
        for (node, community) in next.iter_mut().enumerate() {
            votes.splice(.., graph.neighbours(node)?.map(|it| communities[it]));
            votes.sort_unstable();
            if let Some(most) = votes.chunk_by(usize::eq).rev().max_by_key(|it| it.len()) {
                *community = most[0];
            }
        }
        if std::mem::replace(&mut communities, next) == communities {
            break;
        }
    }
    Ok(graph.grouped(communities))
}

/// Brandes's algorithm, over the shortest paths from a sample of the nodes.
fn betweenness(arguments: &[Value], environment: Environment) -> Result<Cells> {
    let options = Options::new(
        arguments,
        &[
            "nodeLabels",
            "relationshipTypes",
            "samplingSize",
            "samplingSeed",
        ],
        environment.graph,
    )?;
    let size = options.count("samplingSize")?.unwrap_or(32);
    let seed = options
        .get("samplingSeed", "integer", Value::as_int)?
        .unwrap_or(0);
    let graph = Subgraph::configured(&options, Direction::Outgoing, environment)?;
    let mut sources = rand::seq::index::sample(
        &mut StdRng::seed_from_u64(seed as u64),
        graph.len(),
        size.min(graph.len()),
    )
    .into_vec();
    sources.sort_unstable();

    #[derive(Clone, Copy, Default)]
    struct Visit {
        /// From 1, since 0 is for a node that has not been reached.
        level: usize,
        paths: f64,
        dependency: f64,
    }
    let mut scores = vec![0.0; graph.len()];
    let mut visits = vec![Visit::default(); graph.len()];
    for source in sources {
        visits[source] = Visit {
            level: 1,
            paths: 1.0,
            dependency: 0.0,
        };
        let (mut order, mut next) = (vec![source], 0);
        while let Some(&node) = order.get(next) {
            next += 1;
            for neighbour in graph.neighbours(node)? {
                if visits[neighbour].level == 0 {
                    visits[neighbour].level = visits[node].level + 1;
                    order.push(neighbour);
                }
                if visits[neighbour].level == visits[node].level + 1 {
                    visits[neighbour].paths += visits[node].paths;
                }
            }
        }
        for &node in order[1..].iter().rev() {
            let Visit { level, paths, .. } = visits[node];
            let further = graph
                .neighbours(node)?
                .map(|it| visits[it])
                .filter(|it| it.level == level + 1);
            visits[node].dependency = further.fold(0.0, |sum, it| {
                sum + paths / it.paths * (1.0 + it.dependency)
            });
            scores[node] += visits[node].dependency;
        }
        for node in order {
            visits[node] = Visit::default();
        }
    }
    Ok(graph.scored(scores))
}
