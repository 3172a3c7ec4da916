//! `shortestPath` and `allShortestPaths`, by a breadth-first search from each end.

use smallvec::SmallVec;

use super::expand::Expansion;
use super::{Flow, Row, Sink, Stop};
use crate::modules::graph::IndexMap;
use crate::modules::graph::error::Result;
use crate::modules::graph::plan::Walk;
use crate::modules::graph::store::{Id, Lanes};
use crate::modules::graph::syntax::Shortest;

/// The nodes that a search from one end has reached, level by level.
struct Side {
    /// Each node with the edges that lead to it from the level before, and the places of their nodes.
    reached: IndexMap<Id, SmallVec<[(Id, usize); 1]>>,
    /// Where the last level starts.
    frontier: usize,
}

impl Side {
    fn new(root: Id) -> Self {
        Self {
            reached: IndexMap::from_iter([(root, SmallVec::new())]),
            frontier: 0,
        }
    }

    fn frontier(&self) -> impl ExactSizeIterator<Item = &Id> {
        self.reached[self.frontier..].keys()
    }

    /// Shows `visit` the edges of each shortest way from `node` back to the root.
    fn ways_back(&self, node: Id, mut visit: impl FnMut(&[Id]) -> Flow) -> Flow {
        let mut edges = Vec::new();
        let mut branches = vec![self.reached[&node].iter()];
        if self.reached[&node].is_empty() {
            return visit(&[]);
        }
        while let Some(parents) = branches.last_mut() {
            match parents.next() {
                Some(&(edge, parent)) => {
                    edges.push(edge);
                    branches.push(self.reached[parent].iter());
                    if parent == 0 {
                        visit(&edges)?;
                    }
                }
                None => {
                    branches.pop();
                    edges.pop();
                }
            }
        }
        Ok(())
    }
}

/// Two searches that have met.
struct Meeting {
    sides: [Side; 2],
    /// Every shortest path goes through just one of these.
    nodes: Vec<Id>,
    length: usize,
}

impl Meeting {
    fn paths(&self, mut visit: impl FnMut(&[Id]) -> Flow) -> Flow {
        let [forward, backward] = &self.sides;
        self.nodes.iter().try_for_each(|&node| {
            forward.ways_back(node, |head| {
                backward.ways_back(node, |tail| {
                    visit(&Vec::from_iter(head.iter().rev().chain(tail).copied()))
                })
            })
        })
    }
}

impl Expansion<'_> {
    pub fn shortest(&self, walk: &Walk, row: &mut Row, sink: Sink) -> Flow {
        let to = self.to.expect("both ends are known");
        let wants_all = walk.shortest == Some(Shortest::All);
        // Each meeting comes with the edge that is taken before it, if any.
        let meetings = match (self.from == to, walk.length.min) {
            (true, 0) => return self.arrive(walk, &[], to, row, sink),
            (true, _) if wants_all => self.cycles(walk, row)?,
            (true, _) => Vec::new(),
            (false, _) => Vec::from_iter(
                self.search(walk, self.from, None, walk.length.max, row)?
                    .map(|it| (None, it)),
            ),
        };
        let mut is_done = false;
        let flow = meetings.iter().try_for_each(|(first, meeting)| {
            meeting.paths(|edges| {
                self.reader.budget.spend(edges.len())?;
                self.arrive(walk, &[first.as_slice(), edges].concat(), to, row, sink)?;
                is_done = !wants_all;
                if is_done { Err(Stop::Enough) } else { Ok(()) }
            })
        });
        if is_done { Ok(()) } else { flow }
    }

    /// A shortest cycle is an edge, and then a shortest way back without it.
    fn cycles(&self, walk: &Walk, row: &mut Row) -> Result<Vec<(Option<Id>, Meeting)>> {
        let mut shortest = Vec::new();
        let Some(mut max) = walk.length.max.checked_sub(1) else {
            return Ok(shortest);
        };
        for link in self.reader.graph.links(self.from, self.lanes) {
            if self.may_take(walk, link.edge, None, row)?
                && let Some(meeting) = self.search(walk, link.other, Some(link.edge), max, row)?
            {
                if meeting.length < max {
                    max = meeting.length;
                    shortest.clear();
                }
                shortest.push((Some(link.edge), meeting));
            }
        }
        Ok(shortest)
    }

    /// Widens whichever search has the smaller frontier, until the two meet.
    fn search(
        &self,
        walk: &Walk,
        from: Id,
        barred: Option<Id>,
        max: usize,
        row: &mut Row,
    ) -> Result<Option<Meeting>> {
        let lanes = [self.lanes, &self.lanes.reversed()];
        let mut sides = [from, self.to.expect("both ends are known")].map(Side::new);
        let mut held = self.reader.budget.hold();
        for length in 0..=max {
            if length > 0 {
                let nth = usize::from(sides[1].frontier().len() < sides[0].frontier().len());
                self.widen(&mut sides[nth], lanes[nth], walk, barred, row)?;
                held.set(64 * (sides[0].reached.len() + sides[1].reached.len()))?;
            }
            let (small, big) = if sides[0].frontier().len() < sides[1].frontier().len() {
                (0, 1)
            } else {
                (1, 0)
            };
            if sides[small].frontier().len() == 0 {
                break;
            }
            let nodes = Vec::from_iter(
                sides[small]
                    .frontier()
                    .copied()
                    .filter(|it| sides[big].reached.contains_key(it)),
            );
            if !nodes.is_empty() {
                return Ok(Some(Meeting {
                    sides,
                    nodes,
                    length,
                }));
            }
        }
        Ok(None)
    }

    fn widen(
        &self,
        side: &mut Side,
        lanes: &Lanes,
        walk: &Walk,
        barred: Option<Id>,
        row: &mut Row,
    ) -> Result {
        let level = side.frontier..side.reached.len();
        side.frontier = level.end;
        for parent in level {
            let (&node, _) = side.reached.get_index(parent).expect("it was reached");
            for link in self.reader.graph.links(node, lanes) {
                if self.may_take(walk, link.edge, None, row)? && Some(link.edge) != barred {
                    let entry = side.reached.entry(link.other);
                    if entry.index() >= side.frontier {
                        entry.or_default().push((link.edge, parent));
                    }
                }
            }
        }
        Ok(())
    }
}
