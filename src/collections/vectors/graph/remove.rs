//! Removing a node, and mending the hole that it leaves.

use std::cmp::Reverse;

use foldhash::{HashSet, HashSetExt};

use super::Graph;
use crate::collections::vectors::store::Store;
use crate::collections::vectors::{Neighbour, Slot};

/// How many of a removed node's neighbours are considered together, which bounds the cost of a big `m`.
const MENDED_TOGETHER: usize = 64;

impl Graph {
    /// Removes a node, and gives its slot to the last one. `store` must not have done so yet.
    pub(in crate::collections::vectors) fn swap_remove(&mut self, store: &Store, node: Slot) {
        let (level, last) = (self.level(node), self.len() as Slot - 1);
        let changes_top = level.max(self.level(last)) == self.top_level();
        for level in (0..=level).rev() {
            let orphans = self.links(node, level).to_vec();
            for &orphan in &orphans {
                self.unlink(node, orphan, level);
            }
            for orphans in orphans.chunks(MENDED_TOGETHER) {
                self.rejoin(store, orphans, level);
                self.replenish(store, orphans, level);
            }
            if level > 0 {
                self.remove_upper_row(node, level);
            }
        }
        if node != last {
            self.renumber(last, node);
        }
        self.layers[0].swap_remove(node);
        self.layers.retain(|layer| layer.len() > 0);
        if changes_top {
            self.entry = self.lowest_in_top_layer();
        }
    }

    /// Gives the nodes that have lost a link, and are left with few, another to the nearest of their
    /// fellows. So nodes keep about as many links as they had.
    fn replenish(&mut self, store: &Store, orphans: &[Slot], level: usize) {
        let mut replenished = Vec::new();
        for &orphan in orphans {
            let links = self.links(orphan, level);
            if replenished.contains(&orphan) || links.len() >= self.capacity(level) * 3 / 4 {
                continue;
            }
            let strangers = orphans
                .iter()
                .filter(|&&it| it != orphan && !links.contains(&it));
            if let Some(nearest) = self.nearest_with_room(store, orphan, strangers, level) {
                self.link(orphan, nearest.slot, level);
                replenished.push(nearest.slot);
            }
        }
    }

    /// Links the groups of orphans that only the removed node may have held together.
    fn rejoin(&mut self, store: &Store, orphans: &[Slot], level: usize) {
        let mut groups = self.groups(orphans, level);
        // Those with the most room go first, so that there is room for the others to link to.
        groups.sort_by_cached_key(|group| {
            Reverse(group.iter().map(|&it| self.room(it, level)).sum::<usize>())
        });
        let mut groups = groups.into_iter();
        let mut joined = groups.next().unwrap_or_default();
        for group in groups {
            let with_room = group.iter().filter(|&&it| self.room(it, level) > 0);
            let bridges = with_room.filter_map(|&from| {
                Some((
                    from,
                    self.nearest_with_room(store, from, joined.iter(), level)?,
                ))
            });
            if let Some((from, to)) = bridges.min_by(|a, b| a.1.order(&b.1)) {
                self.link(from, to.slot, level);
            }
            joined.extend(group);
        }
    }

    /// Sorts nodes into groups, within which each is at most two links from another.
    fn groups(&self, nodes: &[Slot], level: usize) -> Vec<Vec<Slot>> {
        let reach = |node| self.links(node, level).iter().copied().chain([node]);
        let mut rest = nodes.to_vec();
        let mut groups = Vec::new();
        let mut reached = HashSet::with_capacity(nodes.len() * nodes.len());
        while let Some(first) = rest.pop() {
            let mut group = vec![first];
            reached.clear();
            reached.extend(reach(first));
            while let Some(at) =
                (rest.iter()).position(|&it| reach(it).any(|it| reached.contains(&it)))
            {
                reached.extend(reach(rest[at]));
                group.push(rest.swap_remove(at));
            }
            groups.push(group);
        }
        groups
    }

    fn nearest_with_room<'a>(
        &self,
        store: &Store,
        node: Slot,
        others: impl Iterator<Item = &'a Slot>,
        level: usize,
    ) -> Option<Neighbour> {
        let others: Vec<_> = others
            .copied()
            .filter(|&it| self.room(it, level) > 0)
            .collect();
        let others = store.neighbours(store.rows.row(node), &others);
        others.into_iter().min_by(Neighbour::order)
    }

    fn remove_upper_row(&mut self, node: Slot, level: usize) {
        let (row, layer) = (self.row(node, level), &self.layers[level]);
        let moved = layer.node(layer.len() as u32 - 1);
        let below_moved = self.row(moved, level - 1);
        self.layers[level - 1].set_row_above(below_moved, row);
        self.layers[level].swap_remove(row);
    }

    /// Makes all that refers to the node `old` call it `new`.
    fn renumber(&mut self, old: Slot, new: Slot) {
        for level in 0..=self.level(old) {
            let row = self.row(old, level);
            self.layers[level].set_node(row, new);
            for neighbour in self.links(old, level).to_vec() {
                let row = self.row(neighbour, level);
                self.layers[level].redirect_link(row, old, new);
            }
        }
    }

    fn lowest_in_top_layer(&self) -> Slot {
        let [_, .., top] = &self.layers[..] else {
            return 0;
        };
        let nodes = (0..top.len() as u32).map(|row| top.node(row));
        nodes.min().expect("no layer is empty")
    }
}
