//! A pipeline in a cluster.
//!
//! Each shard runs the stages up to the first that needs all the rows, which is a GROUPBY, a SORTBY or
//! a LIMIT. It runs that one too, as far as it can, and sends the rows that are left. The coordinator
//! completes that stage with the rows of all the shards, and runs the rest. It has no documents, so
//! each row brings along what the later stages would load for it.

use std::mem;
use std::ops::Range;

use super::group::Phase;
use super::layout::{Layout, Load};
use super::pipeline::Stage;
use super::row::{Row, RowSource, Slot};
use crate::command::deadline::Deadline;
use crate::modules::search::expression::Value;
use crate::resp::{self, Reply};

/// Which of a pipeline's stages the shards run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Split {
    AsLateAsPossible,
    /// None, since only the coordinator can tell which documents match, as with KNN.
    AtTheSource,
}

impl Layout {
    /// The place of the first stage that needs all the rows.
    fn barrier(&self) -> Option<usize> {
        let needs_all =
            |it: &Stage| matches!(it, Stage::Group(_) | Stage::Sort(_) | Stage::Page(_));
        self.stages.iter().position(needs_all)
    }

    /// Keeps a shard's stages. Returns the loads of the others.
    pub fn keep_for_shard(&mut self, split: Split) -> Range<usize> {
        let kept = match (split, self.barrier()) {
            (Split::AtTheSource, _) => 0,
            (_, Some(barrier)) => barrier + 1,
            (_, None) => return 0..0,
        };
        self.only_counts = false;
        let first_load = self.stages.drain(kept..).find_map(|stage| match stage {
            Stage::Load(loads) => Some(loads.start),
            _ => None,
        });
        match self.stages.last_mut() {
            Some(Stage::Group(grouper)) => grouper.phase = Phase::Partial,
            Some(Stage::Page(pager)) => {
                pager.to_give = pager.to_give.saturating_add(mem::take(&mut pager.to_skip));
            }
            _ => {}
        }
        first_load.map_or(0..0, |first| first..self.loads.len())
    }

    pub fn keep_for_coordinator(&mut self, split: Split) {
        if split == Split::AsLateAsPossible {
            self.stages
                .drain(..self.barrier().unwrap_or(self.stages.len()));
            if let Some(Stage::Group(grouper)) = self.stages.first_mut() {
                grouper.phase = Phase::Merging;
            }
        }
    }
}

/// A row as a shard sends it.
pub struct SentRow {
    pub row: Row,
    /// What the coordinator's stages would load.
    loaded: Row,
}

impl SentRow {
    /// Takes from the `source` what the `loads` give for this row, and writes it with the row.
    pub fn write(row: &Row, loads: Range<usize>, source: &mut impl RowSource, reply: &mut Reply) {
        let mut loaded = Row::default();
        if !loads.is_empty() {
            loaded.start(row.origin);
            source.load(loads, &mut loaded);
        }
        reply.array(2);
        write_row(row, reply);
        write_row(&loaded, reply);
    }

    pub fn read(sent: &resp::Value) -> Option<Self> {
        let [row, loaded] = sent.items() else {
            return None;
        };
        Some(Self {
            row: read_row(row)?,
            loaded: read_row(loaded)?,
        })
    }
}

/// A row is a list of its named fields, and then the value or a null for each slot.
fn write_row(row: &Row, reply: &mut Reply) {
    reply.array(1 + row.slots().len());
    reply.array(2 * row.fields().len());
    for (name, value) in row.fields() {
        name.send(reply);
        value.send(reply);
    }
    for slot in row.slots() {
        match slot {
            Some(value) => value.send(reply),
            None => reply.null(),
        }
    }
}

fn read_row(sent: &resp::Value) -> Option<Row> {
    let (fields, slots) = sent.items().split_first()?;
    let mut row = Row::default();
    for (name, value) in fields.pairs() {
        row.add_field(Value::receive(name)?, Value::receive(value)?);
    }
    for (slot, value) in slots.iter().enumerate() {
        if *value != resp::Value::Null {
            row.set(slot, Some(Value::receive(value)?));
        }
    }
    Some(row)
}

/// Where the coordinator finds what a [`Load`] asks for.
enum Copy {
    Loaded(Slot),
    /// From one of the row's first slots to another slot.
    Given(Slot, Slot),
    Fields,
}

/// The rows of all the shards, as the source of the coordinator's stages.
pub struct Gathered {
    rows: Vec<SentRow>,
    next: usize,
    copies: Vec<Copy>,
    row_cost: usize,
}

impl Gathered {
    pub fn new(rows: Vec<SentRow>, layout: &Layout) -> Self {
        let copies = layout.loads.iter().map(|load| match *load {
            Load::Stored(_, slot) | Load::Sortable(_, slot) | Load::MatchedTerms(slot) => {
                Copy::Loaded(slot)
            }
            Load::Given(from, to) => Copy::Given(from, to),
            Load::All => Copy::Fields,
        });
        Self {
            rows,
            next: 0,
            copies: copies.collect(),
            row_cost: layout.row_cost,
        }
    }

    pub fn open<'a>(&'a mut self, deadline: &'a Deadline) -> impl RowSource + 'a {
        (self, deadline)
    }
}

impl RowSource for (&mut Gathered, &Deadline) {
    fn next(&mut self, row: &mut Row) -> bool {
        let Gathered { rows, next, .. } = self.0;
        let Some(sent) = rows.get(*next) else {
            return false;
        };
        row.clone_from(&sent.row);
        row.origin = Some(*next);
        *next += 1;
        true
    }

    fn load(&mut self, loads: Range<usize>, row: &mut Row) {
        let sent = &self.0.rows[row.origin.expect("nothing is loaded after a GROUPBY")];
        for copy in &self.0.copies[loads] {
            match *copy {
                Copy::Loaded(slot) => row.set(slot, sent.loaded.get(slot).cloned()),
                Copy::Given(from, to) => row.set(to, sent.row.get(from).cloned()),
                Copy::Fields => {
                    for (name, value) in sent.loaded.fields() {
                        row.add_field(name.clone(), value.clone());
                    }
                }
            }
        }
    }

    /// The shards have sent only what the user may read.
    fn is_readable(&self, _: &Row) -> bool {
        true
    }

    fn is_late(&mut self) -> bool {
        self.1.spend(self.0.row_cost).is_err()
    }
}
