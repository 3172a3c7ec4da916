//! Rebuilding a graph from saved lists of links, which are not trusted.

use std::collections::HashSet;

use super::{Graph, MAX_LEVEL};
use crate::collections::vectors::Slot;

#[derive(Debug, PartialEq, Eq)]
pub struct BadLinks;

impl Graph {
    /// Makes a graph of nodes with these `levels`. `links` fills in the list of a node in a layer, and
    /// is called for each in order. Redis lets a few nodes have more links than `m` allows, and those
    /// beyond it are dropped.
    pub fn restore(
        m: usize,
        levels: impl Iterator<Item = usize>,
        mut links: impl FnMut(&mut Vec<Slot>) -> Result<(), BadLinks>,
    ) -> Result<Self, BadLinks> {
        let mut graph = Self::new(m);
        for level in levels {
            if level > MAX_LEVEL {
                return Err(BadLinks);
            }
            graph.push(level);
        }
        let mut surplus = HashSet::new();
        let mut list = Vec::new();
        for node in 0..graph.len() as Slot {
            for level in 0..=graph.level(node) {
                list.clear();
                links(&mut list)?;
                let (kept, dropped) = list.split_at(list.len().min(graph.capacity(level)));
                let row = graph.row(node, level);
                for &other in kept {
                    graph.layers[level].add_link(row, other);
                }
                surplus.extend(dropped.iter().map(|&other| (node, other, level)));
                graph.check_list(node, level, &mut list)?;
            }
        }
        graph.keep_mutual_links(&surplus)?;
        Ok(graph)
    }

    /// A node may link only to other nodes of the layer, and to each once.
    fn check_list(&self, node: Slot, level: usize, list: &mut [Slot]) -> Result<(), BadLinks> {
        let is_in_layer =
            |it| (it as usize) < self.len() && (level == 0 || self.level(it) >= level);
        list.sort_unstable();
        let is_valid = list.iter().all(|&it| it != node && is_in_layer(it))
            && list.windows(2).all(|pair| pair[0] != pair[1]);
        is_valid.then_some(()).ok_or(BadLinks)
    }

    /// Drops the links whose way back is among the `surplus`. Any other link must have one.
    fn keep_mutual_links(
        &mut self,
        surplus: &HashSet<(Slot, Slot, usize)>,
    ) -> Result<(), BadLinks> {
        let mut one_way = Vec::new();
        for node in 0..self.len() as Slot {
            for level in 0..=self.level(node) {
                let others = self.links(node, level).iter();
                one_way.extend(others.filter(|&&it| !self.links(it, level).contains(&node)));
                for other in one_way.drain(..) {
                    if !surplus.contains(&(other, node, level)) {
                        return Err(BadLinks);
                    }
                    let row = self.row(node, level);
                    self.layers[level].remove_link(row, other);
                }
            }
        }
        Ok(())
    }
}
