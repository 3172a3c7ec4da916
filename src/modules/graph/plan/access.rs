//! Where a match starts: by ID, in an index or with a scan, whichever is expected to find the least.

use super::pattern::{Condition, Pattern};
use super::planner::Planner;
use super::{Access, Expr, Probe, Scan, Slot, Symbol, Test};
use crate::modules::graph::index::{EVERY_LABEL, RangeIndex};
use crate::modules::graph::store::Entity;
use crate::modules::graph::syntax::Connective;
use crate::modules::graph::value::Value;
use crate::text::Comparison;

/// The share of the entities that is taken to pass a condition of which nothing more is known.
const SELECTIVITY: f64 = 0.25;

/// A way to start, with the places of the conditions that it uses.
struct Start {
    rows: f64,
    entity: Entity,
    slot: Slot,
    label: Option<Symbol>,
    access: Access,
    conditions: Vec<usize>,
}

impl Planner<'_> {
    /// Chooses a node or an edge that is not known yet, and how to find it.
    pub fn start(&self, pattern: &mut Pattern, is_product: bool) -> Option<Scan> {
        let nodes = pattern
            .nodes
            .iter()
            .filter(|node| !pattern.is_known(node.slot));
        let nodes = nodes.flat_map(|node| self.starts_at_node(pattern, node.slot, &node.labels));
        let edges = pattern
            .edges
            .iter()
            .filter_map(|edge| match (&edge.types[..], &edge.walk) {
                (&[edge_type], None) => self.by_index(pattern, Entity::Edge, edge.slot, edge_type),
                _ => None,
            });
        let edges = edges.chain(
            pattern
                .edges
                .iter()
                .filter(|it| it.walk.is_none())
                .filter_map(|it| self.by_id(pattern, Entity::Edge, it.slot, None)),
        );
        let edges = edges.filter(|start| !pattern.is_known(start.slot));
        let Start {
            entity,
            slot,
            label,
            access,
            conditions,
            ..
        } = nodes
            .chain(edges)
            .min_by(|a, b| a.rows.total_cmp(&b.rows))?;

        pattern.learn(slot);
        if entity == Entity::Node {
            pattern.node(slot).labels.retain(|&it| Some(it) != label);
        }
        let mut checks = Vec::from_iter(
            conditions
                .iter()
                .rev()
                .map(|&place| pattern.conditions.remove(place).expr),
        );
        checks.reverse();
        Some(Scan {
            entity,
            slot,
            label,
            access,
            check: Expr::all(checks),
            is_product,
        })
    }

    fn count(&self, entity: Entity, label: Option<Symbol>) -> f64 {
        let label = label.map_or(Some(EVERY_LABEL), |label| self.name_id(label));
        label.map_or(0, |label| self.graph[entity].members(label).len()) as f64
    }

    /// Among those that are expected to find as much, the first is taken.
    fn starts_at_node(&self, pattern: &Pattern, slot: Slot, labels: &[Symbol]) -> Vec<Start> {
        let entity = Entity::Node;
        let count = |label| self.count(entity, label);
        let label = labels
            .iter()
            .copied()
            .min_by(|&a, &b| count(Some(a)).total_cmp(&count(Some(b))));
        let mut starts = Vec::from_iter(self.by_id(pattern, entity, slot, label));
        starts.extend(
            labels
                .iter()
                .filter_map(|&label| self.by_index(pattern, entity, slot, label)),
        );
        if !starts.is_empty() {
            return starts;
        }
        // A scan reads all of its label, so it must never look as cheap as a look-up.
        let unlabelled = f64::from(u8::from(label.is_none()));
        let passing = usable(pattern, slot).fold(count(label) + 1.0 + unlabelled, |rows, _| {
            rows * SELECTIVITY
        });
        let mut scan = Start {
            rows: passing + 2.0,
            entity,
            slot,
            label,
            access: Access::All,
            conditions: Vec::new(),
        };
        for (place, condition) in usable(pattern, slot) {
            if let Some(Probe::Key(key, Test::Compare(Comparison::Equal, value))) =
                probe(&condition.expr, slot, &|_| true)
                && mentions(condition, slot) == 1
            {
                (scan.access, scan.conditions) = (Access::Lookup(key, value), vec![place]);
                break;
            }
        }
        vec![scan]
    }

    fn by_id(
        &self,
        pattern: &Pattern,
        entity: Entity,
        slot: Slot,
        label: Option<Symbol>,
    ) -> Option<Start> {
        let is_id = |expr: &Expr| {
            expr.as_call_of("id")
                .is_some_and(|it| it[0].is_slot(slot))
                .then_some(())
        };
        let once = usable(pattern, slot).filter(|it| mentions(it.1, slot) == 1);
        let tests = once.filter_map(|(place, condition)| match test(&condition.expr, is_id)? {
            ((), test @ (Test::Compare(..) | Test::In(_))) => Some((place, test)),
            _ => None,
        });
        let (conditions, tests): (Vec<_>, Vec<_>) = tests.unzip();
        let rows = tests
            .iter()
            .map(|test| rows_passing(test, self.count(entity, label), 1.0))
            .reduce(f64::min)?;
        Some(Start {
            rows,
            entity,
            slot,
            label,
            access: Access::Ids(tests),
            conditions,
        })
    }

    fn by_index(
        &self,
        pattern: &Pattern,
        entity: Entity,
        slot: Slot,
        label: Symbol,
    ) -> Option<Start> {
        let index_of =
            |key| self.graph[entity].range_index(self.name_id(label)?, self.name_id(key)?);
        let probes = usable(pattern, slot).filter_map(|(place, condition)| {
            let probe = probe(&condition.expr, slot, &|key| index_of(key).is_some())?;
            // In `n.a = n.b` the value to look for is not known beforehand.
            (probe.keys() == mentions(condition, slot)).then_some((place, probe))
        });
        let (conditions, probes): (Vec<_>, Vec<_>) = probes.unzip();
        let probe = Some(Probe::All(probes)).filter(|_| !conditions.is_empty())?;
        let rows = self.rows_of(&probe, entity, &index_of);
        Some(Start {
            rows,
            entity,
            slot,
            label: Some(label),
            access: Access::Index(probe),
            conditions,
        })
    }

    fn rows_of<'g>(
        &self,
        probe: &Probe,
        entity: Entity,
        index_of: &impl Fn(Symbol) -> Option<&'g RangeIndex>,
    ) -> f64 {
        let rows_of = |probe| self.rows_of(probe, entity, index_of);
        match probe {
            Probe::Key(key, test) => index_of(*key).map_or(0.0, |index| {
                rows_passing(
                    test,
                    index.len() as f64,
                    index.typical_share(self.graph[entity].records()),
                )
            }),
            Probe::All(probes) => probes.iter().map(rows_of).fold(f64::INFINITY, f64::min),
            Probe::Any(probes) => probes.iter().map(rows_of).sum(),
        }
    }
}

/// How many of `total` entities are expected to pass a test, if `share` of them have any one value.
fn rows_passing(test: &Test, total: f64, share: f64) -> f64 {
    const TYPICAL_LIST_LEN: f64 = 10.0;
    match test {
        Test::Compare(Comparison::Equal, _) | Test::HasItem(_) => share,
        Test::In(Expr::Constant(Value::List(list))) => total.min(share * list.len() as f64),
        Test::In(_) => total.min(share * TYPICAL_LIST_LEN),
        _ => total * SELECTIVITY + 1.0,
    }
}

/// The conditions that wait only for `slot`, with their places.
fn usable(pattern: &Pattern, slot: Slot) -> impl Iterator<Item = (usize, &Condition)> {
    pattern
        .conditions
        .iter()
        .enumerate()
        .filter(move |(_, condition)| {
            let needs = &condition.needs;
            !condition.is_volatile
                && needs.contains(&slot)
                && needs.iter().all(|&it| it == slot || pattern.is_known(it))
        })
}

fn mentions(condition: &Condition, slot: Slot) -> usize {
    condition.needs.iter().filter(|&&it| it == slot).count()
}

impl Probe {
    /// How often the condition behind this mentions the entity in order to name a key.
    fn keys(&self) -> usize {
        match self {
            Self::Key(..) => 1,
            Self::All(probes) | Self::Any(probes) => probes.iter().map(Self::keys).sum(),
        }
    }
}

/// What to ask the indexes of the entity in `slot`, so as to find all that passes a condition.
fn probe(condition: &Expr, slot: Slot, is_indexed: &impl Fn(Symbol) -> bool) -> Option<Probe> {
    let key_of = |expr: &Expr| match *expr {
        Expr::Property(ref owner, key) if owner.is_slot(slot) && is_indexed(key) => Some(key),
        _ => None,
    };
    let all_of = |operands: &[Expr]| {
        operands
            .iter()
            .map(|it| probe(it, slot, is_indexed))
            .collect::<Option<_>>()
    };
    match condition {
        Expr::Logic(Connective::And, operands) => all_of(operands).map(Probe::All),
        Expr::Logic(Connective::Or, operands) => all_of(operands).map(Probe::Any),
        _ => {
            let near = || nearness(condition, key_of);
            test(condition, key_of)
                .or_else(near)
                .map(|(key, test)| Probe::Key(key, test))
        }
    }
}

/// A condition as a test of whichever operand `subject` accepts.
fn test<T>(condition: &Expr, subject: impl Fn(&Expr) -> Option<T>) -> Option<(T, Test)> {
    if let Some([item, list]) = condition.as_call_of("in") {
        let has_item = || Some((subject(list)?, Test::HasItem(item.clone())));
        return subject(item)
            .map(|it| (it, Test::In(list.clone())))
            .or_else(has_item);
    }
    if let Some([text, prefix]) = condition.as_call_of("starts with") {
        return Some((subject(text)?, Test::StartsWith(prefix.clone())));
    }
    let Expr::Comparison(first, rest) = condition else {
        return None;
    };
    // Any link of a chain such as `1 < n.x < 5` must hold.
    let mut left = &**first;
    for (comparison, right) in rest.iter().take_while(|it| it.0 != Comparison::NotEqual) {
        if let Some(found) = subject(left) {
            return Some((found, Test::Compare(*comparison, right.clone())));
        }
        if let Some(found) = subject(right) {
            return Some((found, Test::Compare(comparison.flipped(), left.clone())));
        }
        left = right;
    }
    None
}

/// `distance(n.place, centre) < metres`, with the operands either way round.
fn nearness(condition: &Expr, key_of: impl Fn(&Expr) -> Option<Symbol>) -> Option<(Symbol, Test)> {
    let key_and_centre = |expr: &Expr| match expr.as_call_of("distance")? {
        [a, b] => key_of(a)
            .map(|key| (key, b.clone()))
            .or_else(|| Some((key_of(b)?, a.clone()))),
        _ => None,
    };
    match test(condition, key_and_centre)? {
        ((key, centre), Test::Compare(Comparison::Less | Comparison::LessOrEqual, metres)) => {
            Some((key, Test::Near { centre, metres }))
        }
        _ => None,
    }
}
