//! The order in which a pattern is matched.
//!
//! The match starts where the fewest nodes are expected, and spreads along the edges from the nodes that
//! are known. Each condition is tested as soon as all that it refers to is known.

use std::mem;

use super::pattern::{Edge, Pattern, is_node};
use super::planner::Planner;
use super::{Ends, Expand, Expr, Slot, Step, Symbol};
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::store::Direction;
use crate::modules::graph::syntax::{self, PathPattern};
use crate::modules::graph::value::Types;

/// The edges that have been matched, with their types.
type Matched = Vec<(Slot, Vec<Symbol>)>;

impl<'a> Planner<'a> {
    pub fn match_clause(
        &mut self,
        steps: &mut Vec<Step>,
        paths: &'a [PathPattern],
        filters: impl Iterator<Item = &'a syntax::Expr>,
        is_optional: bool,
    ) -> Result {
        if !is_optional {
            return self.match_paths(steps, paths, filters, false).map(drop);
        }
        let (mut inner, len) = (Vec::new(), self.scope.len());
        self.match_paths(&mut inner, paths, filters, false)?;
        let slots = Vec::from_iter(self.scope.values().skip(len).copied());
        for &slot in &slots {
            self.slots[slot].types |= Types::NULL;
        }
        self.push(steps, Step::Optional(inner, slots))
    }

    /// Returns the value of the last path, as [`pattern`](Self::pattern) does.
    pub fn match_paths(
        &mut self,
        steps: &mut Vec<Step>,
        paths: &'a [PathPattern],
        filters: impl Iterator<Item = &'a syntax::Expr>,
        lists_all: bool,
    ) -> Result<Expr> {
        let (mut pattern, value) = self.pattern(paths, filters, lists_all)?;
        // A variable from before may be null, which matches nothing.
        let doubtful = pattern.nodes.iter().filter(|node| {
            let is_lone = pattern
                .edges
                .iter()
                .all(|edge| edge.left != node.slot && edge.right != node.slot);
            is_lone && self.slots[node.slot].types != Types::NODE
        });
        let checks = doubtful.map(|node| is_node(node.slot)).collect();
        self.filter(steps, Expr::all(checks))?;

        let (mut matched, mut has_scanned) = (Matched::new(), false);
        loop {
            self.settle(steps, &mut pattern)?;
            let work = (pattern.nodes.len() + pattern.edges.len())
                * (1 + pattern.conditions.len() + pattern.unknown.len());
            self.budget.spend(work)?;
            let step = if let Some(edge) = next_edge(&mut pattern) {
                follow(edge, &mut pattern, &mut matched)
            } else if let Some(scan) =
                self.start(&mut pattern, mem::replace(&mut has_scanned, true))
            {
                Step::Scan(scan.into())
            } else if pattern.edges.is_empty() {
                break;
            } else {
                fail!(
                    "Unable to resolve filtered alias: a relationship of variable length is filtered by what only it can match"
                );
            };
            self.push(steps, step)?;
        }
        let rest = pattern.conditions.into_iter().map(|it| it.expr);
        self.filter(steps, Expr::all(rest.collect()))?;
        Ok(value)
    }

    /// Builds the paths and tests the conditions whose parts are all known.
    fn settle(&mut self, steps: &mut Vec<Step>, pattern: &mut Pattern) -> Result {
        let Pattern {
            nodes,
            paths,
            conditions,
            unknown,
            ..
        } = pattern;
        let is_whole = |(_, path): &mut (Slot, Expr)| matches!(path, Expr::Path(first, edges) if !edges.iter().chain([&*first]).any(|it| unknown.contains(it)));
        let whole = Vec::from_iter(paths.extract_if(.., is_whole));
        unknown.retain(|slot| whole.iter().all(|it| it.0 != *slot));
        if !whole.is_empty() {
            self.push(steps, Step::Project(whole))?;
        }
        let labelled = nodes
            .iter_mut()
            .filter(|node| !node.labels.is_empty() && !unknown.contains(&node.slot));
        let labels = labelled
            .map(|node| Expr::HasLabel(Expr::Slot(node.slot).into(), mem::take(&mut node.labels)));
        let ready = conditions.extract_if(.., |it| {
            !it.is_for_each_match() && !it.needs.iter().any(|it| unknown.contains(it))
        });
        self.filter(
            steps,
            Expr::all(labels.chain(ready.map(|it| it.expr)).collect()),
        )
    }
}

/// Takes the edge that is best followed next, if any can be.
fn next_edge(pattern: &mut Pattern) -> Option<Edge> {
    let ranked = pattern
        .edges
        .iter()
        .enumerate()
        .filter_map(|(place, edge)| Some((cost(edge, pattern)?, place)));
    let (_, place) = ranked.min()?;
    Some(pattern.edges.remove(place))
}

/// Ranks an edge by how many rows it is likely to give. `None` if it cannot be followed yet.
fn cost(edge: &Edge, pattern: &Pattern) -> Option<u8> {
    if pattern.is_known(edge.slot) {
        return Some(0);
    }
    let (has_left, has_right) = (pattern.is_known(edge.left), pattern.is_known(edge.right));
    let far = if has_left { edge.right } else { edge.left };
    let is_filtered = pattern
        .conditions
        .iter()
        .any(|it| it.needs.contains(&far) || it.needs.contains(&edge.slot));
    let cost = match (has_left, has_right) {
        (false, false) => return None,
        (true, true) => 1,
        _ if is_filtered => 2,
        _ => 3,
    };
    let Some(walk) = &edge.walk else {
        return Some(cost);
    };
    let looks_back = edge.needs.contains(&(walk.hop + 1));
    let can_start = if walk.shortest.is_some() {
        has_left && has_right
    } else {
        has_left || !looks_back
    };
    (can_start && pattern.are_known(&edge.needs)).then_some(cost + 3)
}

fn follow(edge: Edge, pattern: &mut Pattern, matched: &mut Matched) -> Step {
    let Edge {
        slot,
        left,
        right,
        direction,
        types,
        mut walk,
        is_once,
        ..
    } = edge;
    // No edge may be matched twice in one MATCH, which only those that can share a type could be.
    let may_coincide = |a: &[Symbol], b: &[Symbol]| {
        a.is_empty() || b.is_empty() || a.iter().any(|it| b.contains(it))
    };
    let mut rivals = Vec::new();
    if !is_once {
        rivals.extend(
            matched
                .iter()
                .filter(|it| may_coincide(&it.1, &types))
                .map(|it| it.0),
        );
        matched.push((slot, types.clone()));
    }
    let step = if pattern.is_known(slot) {
        let nodes = if direction == Direction::Incoming {
            [right, left]
        } else {
            [left, right]
        };
        let nodes = nodes.map(|node| {
            let is_known = pattern.is_known(node);
            pattern.learn(node);
            (node, is_known)
        });
        Step::Ends(Ends {
            edge: slot,
            types,
            nodes,
            is_directed: direction != Direction::Both,
            rivals,
        })
    } else {
        let is_reversed = !pattern.is_known(left);
        let (from, to, direction) = if is_reversed {
            (right, left, direction.reversed())
        } else {
            (left, right, direction)
        };
        if let Some(walk) = &mut walk {
            walk.is_reversed = is_reversed;
            walk.is_listed |= pattern
                .edges
                .iter()
                .any(|later| may_coincide(&later.types, &types));
        }
        let (is_into, labels) = (
            pattern.is_known(to),
            mem::take(&mut pattern.node(to).labels),
        );
        pattern.learn(to);
        Step::Expand(Box::new(Expand {
            from,
            edge: slot,
            to,
            is_into,
            direction,
            types,
            labels,
            rivals,
            is_once,
            walk,
        }))
    };
    pattern.learn(slot);
    step
}
