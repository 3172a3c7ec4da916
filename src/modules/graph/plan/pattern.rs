//! What a MATCH asks for, in no order yet: nodes, the edges between them, and conditions.

use std::mem;

use super::planner::{MAX_STEPS, Planner};
use super::{Expr, Slot, Symbol, Walk};
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::functions::Function;
use crate::modules::graph::settings::UnnamedEdges;
use crate::modules::graph::store::{Direction, Namespace};
use crate::modules::graph::syntax::{
    self, Connective, EdgePattern, Length, Name, NodePattern, Operator, PathPattern, Shortest,
};
use crate::modules::graph::value::Types;
use crate::text::Comparison;

#[derive(Default)]
pub struct Pattern {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
    /// The named paths, each with its value.
    pub paths: Vec<(Slot, Expr)>,
    pub conditions: Vec<Condition>,
    /// The slots that the MATCH has yet to fill.
    pub unknown: Vec<Slot>,
    /// Those from here on were made for this MATCH.
    first_slot: Slot,
}

pub struct Node {
    pub slot: Slot,
    /// Those that are yet to be checked.
    pub labels: Vec<Symbol>,
}

pub struct Edge {
    pub slot: Slot,
    pub left: Slot,
    pub right: Slot,
    /// From left to right.
    pub direction: Direction,
    pub types: Vec<Symbol>,
    pub walk: Option<Walk>,
    /// What the walk's filter needs to be known.
    pub needs: Vec<Slot>,
    pub is_once: bool,
}

/// One of the conditions that are joined by AND.
pub struct Condition {
    pub expr: Expr,
    /// The pattern's own slots that it refers to, each as often as it does.
    pub needs: Vec<Slot>,
    /// Whether it may give another answer each time, and so cannot tell an index what to look for.
    pub is_volatile: bool,
}

impl Condition {
    /// One such as `rand() < 0.5` needs nothing, but is not meant to be tested only once.
    pub fn is_for_each_match(&self) -> bool {
        self.is_volatile && self.needs.is_empty()
    }
}

impl Pattern {
    pub fn is_known(&self, slot: Slot) -> bool {
        !self.unknown.contains(&slot)
    }

    pub fn are_known(&self, slots: &[Slot]) -> bool {
        slots.iter().all(|&slot| self.is_known(slot))
    }

    pub fn learn(&mut self, slot: Slot) {
        self.unknown.retain(|&it| it != slot);
    }

    pub fn node(&mut self, slot: Slot) -> &mut Node {
        self.nodes
            .iter_mut()
            .find(|node| node.slot == slot)
            .expect("the node is in the pattern")
    }
}

impl<'a> Planner<'a> {
    /// Declares the variables of `paths`. Returns the value of the last path too, which is only whole
    /// if that has a name or `lists_all` is set.
    pub fn pattern(
        &mut self,
        paths: &'a [PathPattern],
        filters: impl Iterator<Item = &'a syntax::Expr>,
        lists_all: bool,
    ) -> Result<(Pattern, Expr)> {
        if paths.iter().map(|path| 1 + path.hops.len()).sum::<usize>() > MAX_STEPS {
            fail!("The query is too complex: a pattern has more than {MAX_STEPS} nodes");
        }
        let mut pattern = Pattern {
            first_slot: self.slots.len(),
            ..Pattern::default()
        };
        // Properties are bound last, since they may refer to any variable of the pattern.
        let mut properties = Vec::new();
        let mut value = Expr::NULL;
        for path in paths {
            let first = self.add_node(&mut pattern, &path.first)?;
            properties.push((first, &path.first.properties));
            let (mut left, mut edges) = (first, Vec::new());
            check_shortest(path)?;
            for (edge, node) in &path.hops {
                let right = self.add_node(&mut pattern, node)?;
                let is_listed = lists_all || path.variable.is_some();
                let added =
                    self.add_edge(&mut pattern, edge, [left, right], path.shortest, is_listed)?;
                properties.push((
                    added.walk.as_ref().map_or(added.slot, |walk| walk.hop),
                    &edge.properties,
                ));
                properties.push((right, &node.properties));
                edges.push(added.slot);
                pattern.edges.push(added);
                left = right;
            }
            value = Expr::Path(first, edges);
            if let Some(name) = &path.variable {
                if self.scope.contains_key(name) {
                    fail!("The alias '{name}' is bound already, and can't be redeclared as a path");
                }
                let slot = self.declare(Some(name), Types::PATH)?;
                pattern.unknown.push(slot);
                pattern.paths.push((slot, value.clone()));
            }
        }
        for (slot, properties) in properties {
            self.add_properties(&mut pattern, slot, properties.as_ref())?;
        }
        let hops = pattern
            .edges
            .iter()
            .filter_map(|edge| Some((edge.slot, edge.walk.as_ref()?.hop)));
        let outer = mem::replace(&mut self.context.hops, hops.collect());
        for filter in filters {
            self.add_filter(&mut pattern, filter)?;
        }
        self.context.hops = outer;
        Ok((pattern, value))
    }

    /// The slot of a variable that exists, which must be able to hold one of `types`.
    pub fn existing(&mut self, name: Option<&Name>, types: Types) -> Result<Option<Slot>> {
        let Some((name, slot)) = name.and_then(|name| Some((name, self.find(name)?))) else {
            return Ok(None);
        };
        let found = self.slots[slot].types - Types::NULL;
        if found.is_empty() || found.intersects(types) {
            Ok(Some(slot))
        } else if Types::ENTITY.contains(found | types) {
            fail!("The alias '{name}' was specified for both a node and a relationship.")
        } else {
            fail!("The alias '{name}' is a {found}, and cannot be matched as a {types}")
        }
    }

    fn add_node(&mut self, pattern: &mut Pattern, node: &NodePattern) -> Result<Slot> {
        let slot = match self.existing(node.variable.as_ref(), Types::NODE)? {
            Some(slot) => slot,
            None => *pattern
                .unknown
                .push_mut(self.declare(node.variable.as_ref(), Types::NODE)?),
        };
        if pattern.nodes.iter().all(|it| it.slot != slot) {
            pattern.nodes.push(Node {
                slot,
                labels: Vec::new(),
            });
        }
        let labels = self.symbols(Namespace::Labels, &node.labels);
        self.slots[slot].labels.extend(&labels);
        pattern.node(slot).labels.extend(labels);
        Ok(slot)
    }

    fn add_edge(
        &mut self,
        pattern: &mut Pattern,
        edge: &EdgePattern,
        [left, right]: [Slot; 2],
        shortest: Option<Shortest>,
        is_listed: bool,
    ) -> Result<Edge> {
        let name = edge.variable.as_ref();
        let length = edge.length.or(shortest.map(|_| Length { min: 1, max: 1 }));
        let types = if length.is_some() {
            Types::LIST
        } else {
            Types::EDGE
        };
        let slot = match (self.existing(name, types)?, name) {
            (Some(slot), Some(name)) if pattern.edges.iter().any(|it| it.slot == slot) => {
                fail!("Cannot use the same relationship variable '{name}' for multiple patterns.")
            }
            (Some(slot), _) if length.is_none() => slot,
            // A list of edges that is known must be the very list that is walked.
            (Some(given), _) => {
                let slot = *pattern.unknown.push_mut(self.slot(types));
                let expr = Expr::comparison(Expr::Slot(slot), Comparison::Equal, Expr::Slot(given));
                pattern.conditions.push(Condition {
                    expr,
                    needs: vec![slot],
                    is_volatile: false,
                });
                slot
            }
            (None, _) => *pattern.unknown.push_mut(self.declare(name, types)?),
        };
        let is_listed = is_listed || name.is_some();
        let walk = length.map(|length| {
            let [hop, _before] = [(); 2].map(|()| self.slot(Types::EDGE.or_null()));
            Walk {
                length,
                shortest,
                hop,
                filter: None,
                is_listed,
                is_reversed: false,
            }
        });
        let is_plain = !is_listed && walk.is_none() && edge.properties.is_none();
        Ok(Edge {
            slot,
            left,
            right,
            direction: edge.direction,
            types: self.symbols(Namespace::Types, &edge.types),
            walk,
            needs: Vec::new(),
            is_once: is_plain && self.settings.graph_unnamed_edges == UnnamedEdges::Once,
        })
    }

    fn add_properties(
        &mut self,
        pattern: &mut Pattern,
        slot: Slot,
        properties: Option<&'a syntax::Expr>,
    ) -> Result {
        let entries = match properties {
            None => return Ok(()),
            Some(syntax::Expr::Map(entries)) => entries,
            Some(_) => fail!(
                "Encountered unhandled type in inlined properties: match each property by its name"
            ),
        };
        for (key, value) in entries {
            self.add_condition(pattern, |planner| {
                planner.used.push(slot);
                planner.slots[slot].has_properties_read = true;
                let property = Expr::Property(
                    Expr::Slot(slot).into(),
                    planner.symbol(Namespace::Keys, key),
                );
                Ok(Expr::comparison(
                    property,
                    Comparison::Equal,
                    planner.bind(value)?,
                ))
            })?;
        }
        Ok(())
    }

    fn add_filter(&mut self, pattern: &mut Pattern, filter: &'a syntax::Expr) -> Result {
        match filter {
            syntax::Expr::Logic(Connective::And, operands) => operands
                .iter()
                .try_for_each(|it| self.add_filter(pattern, it)),
            _ => self.add_condition(pattern, |planner| planner.filter_condition(filter)),
        }
    }

    pub fn filter_condition(&mut self, filter: &'a syntax::Expr) -> Result<Expr> {
        if matches!(filter, syntax::Expr::Literal(it) if !Types::BOOLEAN.or_null().contains(it.0.types()))
        {
            fail!("Expected boolean predicate.");
        }
        match filter {
            syntax::Expr::Pattern(_) => self.condition(filter),
            _ => self.bind_as(filter, Types::BOOLEAN),
        }
    }

    fn add_condition(
        &mut self,
        pattern: &mut Pattern,
        bind: impl FnOnce(&mut Self) -> Result<Expr>,
    ) -> Result {
        let (used, volatile_calls) = (self.used.len(), self.volatile_calls);
        let expr = bind(self)?;
        let mut needs = self.used[used..].to_vec();
        needs.retain(|&slot| slot >= pattern.first_slot);
        self.budget.spend(needs.len() + pattern.edges.len())?;

        // `n:Label` is as good as a label in the pattern.
        if let Expr::HasLabel(owner, labels) = &expr
            && let Some(node) = pattern
                .nodes
                .iter_mut()
                .find(|node| owner.is_slot(node.slot))
        {
            node.labels.extend(labels);
            return Ok(());
        }
        let is_about_hops = |edge: &&mut Edge| {
            edge.walk
                .as_ref()
                .is_some_and(|walk| needs.contains(&walk.hop))
        };
        let mut walks = pattern.edges.iter_mut().filter(is_about_hops);
        match (walks.next(), walks.next()) {
            (None, _) => {
                let is_volatile = self.volatile_calls > volatile_calls;
                pattern.conditions.push(Condition {
                    expr,
                    needs,
                    is_volatile,
                });
            }
            (
                Some(Edge {
                    walk: Some(walk),
                    needs: all_needs,
                    ..
                }),
                None,
            ) => {
                all_needs.extend(&needs);
                match &mut walk.filter {
                    Some(Expr::Logic(Connective::And, others)) => others.push(expr),
                    filter => {
                        *filter = Expr::all(filter.take().into_iter().chain([expr]).collect())
                    }
                }
            }
            _ => fail!(
                "A condition can refer to the properties of only one relationship of variable length"
            ),
        }
        Ok(())
    }
}

/// Holds for a value that is a node, and fails for any other but null.
pub fn is_node(slot: Slot) -> Expr {
    let labelled = Expr::Call(
        Function::named("labels").expect("there is such a function"),
        vec![Expr::Slot(slot)],
    );
    Expr::Call(Function::of(Operator::IsNotNull), vec![labelled])
}

fn check_shortest(path: &PathPattern) -> Result {
    let (Some(shortest), hops) = (path.shortest, &path.hops[..]) else {
        return Ok(());
    };
    let [(edge, _)] = hops else {
        fail!("shortestPath requires a path containing a single relationship");
    };
    match (edge.length, shortest) {
        (Some(Length { min: 2.., .. }), Shortest::One) => {
            fail!("shortestPath does not support a minimal length different from 0 or 1")
        }
        (Some(Length { min: 2.., .. }), Shortest::All) => {
            fail!("allShortestPaths(...) does not support a minimal length different from 1 or 0")
        }
        _ => Ok(()),
    }
}
