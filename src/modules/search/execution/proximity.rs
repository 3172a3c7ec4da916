//! How near to each other a document has the words of a query.

use super::matcher::{Context, Kind, Matcher, Timely};
use crate::modules::search::DocId;
use crate::modules::search::index::intersect;

/// How many documents' positions are held at once.
const BATCH: usize = 256;

/// What a phrase, SLOP or INORDER asks of an intersection.
#[derive(Clone, Copy)]
pub struct Proximity {
    /// How many other words may stand among the intersection's own.
    pub slop: u32,
    pub is_in_order: bool,
}

/// Positions in some documents, each after its document's index. They are ascending.
type Positions = Vec<(u32, u32)>;
/// Those of one document.
type Run<'p> = &'p [(u32, u32)];

impl Matcher<'_> {
    /// Adds the positions of the words by which this matches each of `docs`.
    fn add_positions(&self, docs: &[DocId], out: &mut Positions, context: Context) -> Timely {
        let before = out.len();
        match &self.kind {
            Kind::Term(term) => term.for_each_in(docs, |at, hits| {
                let is_only_there = hits.fields() & !term.fields == 0;
                let counts = |&position: &u32| {
                    let field = || context.text.field_at(docs[at], position);
                    is_only_there || field().is_some_and(|it| term.fields >> it & 1 == 1)
                };
                out.extend(
                    hits.positions()
                        .filter(counts)
                        .map(|position| (at as u32, position)),
                );
            }),
            Kind::Not(_) => {}
            Kind::And(children, _) => {
                let matches = self.select(docs.into(), context)?;
                let mut places = Vec::new();
                intersect(&matches, docs, |_, at| places.push(at as u32));
                for child in children {
                    child.add_positions(&matches, out, context)?;
                }
                for (at, _) in &mut out[before..] {
                    *at = places[*at as usize];
                }
            }
            _ => {
                for child in self.children() {
                    child.add_positions(docs, out, context)?;
                }
            }
        }
        context.deadline.spend(docs.len() + out.len() - before)
    }
}

/// Visits each of `docs` with the positions of those of the children that have any in it.
pub fn for_each_doc(
    children: &[Matcher],
    docs: &[DocId],
    context: Context,
    mut visit: impl FnMut(usize, &mut [Run]),
) -> Timely {
    let mut lists = vec![Positions::new(); children.len()];
    for (nth, batch) in docs.chunks(BATCH).enumerate() {
        for (child, list) in children.iter().zip(&mut lists) {
            list.clear();
            child.add_positions(batch, list, context)?;
            list.sort();
        }
        let mut rests: Vec<Run> = lists
            .iter()
            .map(Vec::as_slice)
            .filter(|it| !it.is_empty())
            .collect();
        let mut runs = Vec::new();
        for at in 0..batch.len() {
            runs.clear();
            for rest in &mut rests {
                let len = rest.iter().take_while(|it| it.0 as usize == at).count();
                runs.extend(rest.split_off(..len).filter(|run| !run.is_empty()));
            }
            visit(nth * BATCH + at, &mut runs);
        }
    }
    Ok(())
}

impl Proximity {
    /// Those of `docs` in which the children's words are near enough.
    pub fn select(
        self,
        children: &[Matcher],
        docs: &[DocId],
        context: Context,
    ) -> Timely<Vec<DocId>> {
        let mut near = Vec::new();
        for_each_doc(children, docs, context, |at, runs| {
            let allowed = u64::from(self.slop) + runs.len().saturating_sub(1) as u64;
            let holds = match self.is_in_order {
                _ if runs.len() < 2 => true,
                true => has_sequence(runs, allowed),
                false => has_cluster(runs, allowed),
            };
            if holds {
                near.push(docs[at]);
            }
        })?;
        Ok(near)
    }
}

/// Whether the runs have one position each, rising, with the last at most `allowed` after the first.
fn has_sequence(runs: &mut [Run], allowed: u64) -> bool {
    let (first, later) = runs.split_first_mut().expect("there are runs");
    for &(_, start) in *first {
        let mut last = start;
        for run in later.iter_mut() {
            *run = &run[run.iter().take_while(|it| it.1 <= last).count()..];
            match run.first() {
                Some(&(_, position)) => last = position,
                None => return false,
            }
        }
        if u64::from(last - start) <= allowed {
            return true;
        }
    }
    false
}

/// Whether the runs have one position each, not all the same, within a span of `allowed`.
fn has_cluster(runs: &mut [Run], allowed: u64) -> bool {
    let mut highest = runs.iter().map(|run| run[0].1).max().unwrap_or(0);
    loop {
        let lowest = runs
            .iter_mut()
            .min_by_key(|run| run[0].1)
            .expect("there are runs");
        if (1..=allowed).contains(&u64::from(highest - lowest[0].1)) {
            return true;
        }
        *lowest = &lowest[1..];
        match lowest.first() {
            Some(&(_, position)) => highest = highest.max(position),
            None => return false,
        }
    }
}

/// How far apart the words are, for the scorers that divide by that. The runs are taken two by two,
/// and this is the root of the sum of the squares of each pair's least distance.
pub fn spread(runs: &[Run]) -> u32 {
    let squares = runs.as_chunks().0.iter().map(|&[mut left, mut right]| {
        let mut least = u32::MAX;
        while let (Some(&(_, a)), Some(&(_, b)), 2..) = (left.first(), right.first(), least) {
            least = least.min(a.abs_diff(b));
            if a < b {
                left = &left[1..]
            } else {
                right = &right[1..]
            }
        }
        f64::from(least).powi(2)
    });
    squares.sum::<f64>().sqrt() as u32
}
