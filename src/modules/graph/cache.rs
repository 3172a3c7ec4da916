//! The queries that a graph has run last, with their plans.

use std::sync::Arc;

use super::IndexMap;
use super::budget::Budget;
use super::error::Result;
use super::plan::{Plan, plan};
use super::settings::{Settings, UnnamedEdges};
use super::store::Graph;
use super::syntax::{Query, parse};

/// A longer query has its data in its text, and will not come again.
const MAX_QUERY_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct PlanCache {
    by_text: IndexMap<Box<str>, Cached>,
    uses: u64,
}

struct Cached {
    query: Query,
    plan: Arc<Plan>,
    basis: Basis,
    last_use: u64,
}

/// What a plan was made for. When that changes, the query is planned again.
#[derive(PartialEq)]
struct Basis {
    /// The sizes only count as they double, so that a plan for an empty graph does not stay.
    magnitudes: [Option<u32>; 2],
    index_changes: [u64; 2],
    unnamed_edges: UnnamedEdges,
}

impl Basis {
    fn of(graph: &Graph, settings: &Settings) -> Self {
        let both = [&graph.nodes, &graph.edges];
        Self {
            magnitudes: both.map(|it| it.limit().checked_ilog2()),
            index_changes: both.map(|it| it.index_changes()),
            unnamed_edges: settings.graph_unnamed_edges,
        }
    }
}

impl PlanCache {
    /// Returns the plan, and whether the query was in the cache.
    pub fn plan(
        &mut self,
        text: &str,
        graph: &Graph,
        settings: &Settings,
        budget: &Budget,
    ) -> Result<(Arc<Plan>, bool)> {
        self.uses += 1;
        let basis = Basis::of(graph, settings);
        if let Some(cached) = self.by_text.get_mut(text) {
            if cached.basis != basis {
                cached.plan = plan(&cached.query, graph, settings, budget)?.into();
                cached.basis = basis;
            }
            cached.last_use = self.uses;
            return Ok((cached.plan.clone(), true));
        }
        let query = parse(text, budget)?;
        let plan = Arc::new(plan(&query, graph, settings, budget)?);
        if text.len() <= MAX_QUERY_BYTES {
            if self.by_text.len() >= settings.graph_cache_size {
                let oldest =
                    (0..self.by_text.len()).min_by_key(|&place| self.by_text[place].last_use);
                self.by_text
                    .swap_remove_index(oldest.expect("the cache has room for one"));
            }
            self.by_text.insert(
                text.into(),
                Cached {
                    query,
                    plan: plan.clone(),
                    basis,
                    last_use: self.uses,
                },
            );
        }
        Ok((plan, false))
    }
}
