//! Finding nodes or edges by their label, their IDs or an index.

use std::cmp::Ordering;
use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::reader::Reader;
use super::{Flow, Row, Sink};
use crate::modules::graph::error::{Error, Result};
use crate::modules::graph::index::{EVERY_LABEL, RangeIndex, Selection};
use crate::modules::graph::plan::{Access, Expr, Probe, Scan, Test};
use crate::modules::graph::store::{Entities, Id, NameId};
use crate::modules::graph::value::{Types, Value};
use crate::text::Comparison;

/// Stretches of indexes. An entity may be in several.
type Selections<'a> = SmallVec<[Selection<'a>; 1]>;

impl Reader<'_> {
    pub fn scan(&self, scan: &Scan, row: &mut Row, sink: Sink) -> Flow {
        let entities = &self.graph[scan.entity];
        let Some(label) = scan.label.map_or(Some(EVERY_LABEL), |label| self.id(label)) else {
            return Ok(());
        };
        let members = entities.members(label);
        let mut give = |row: &mut Row, id| {
            row[scan.slot].set_entity(scan.entity, id);
            match &scan.check {
                Some(check) if !self.holds(check, row)? => Ok(()),
                _ => sink(row),
            }
        };
        let selections = match &scan.access {
            Access::All => None,
            Access::Ids(tests) => {
                let (range, listed) = self.ids(tests, row)?;
                return match listed {
                    Some(mut ids) => {
                        ids.retain(|id| range.contains(id) && members.contains(*id));
                        self.prefetching(scan.slot, ids.into_iter(), Id::clone, |id| give(row, id))
                    }
                    None => self.prefetching(scan.slot, members.range(range), Id::clone, |id| {
                        give(row, id)
                    }),
                };
            }
            Access::Index(probe) => Some(self.select(probe, entities, label, row)?),
            Access::Lookup(key, value) => {
                let Some(key) = self.id(*key) else {
                    return Ok(());
                };
                let index = entities.scratch_index(label, key, self.budget)?;
                index
                    .map(|index| {
                        self.evaluate(value, row)
                            .map(|value| equal_to(index, &value, entities))
                    })
                    .transpose()?
            }
        };
        match selections.as_deref() {
            None => self.prefetching(scan.slot, members.iter(), Id::clone, |id| give(row, id)),
            Some([one]) => self.prefetching(scan.slot, one.ids(), Id::clone, |id| give(row, id)),
            Some(several) => {
                let count = several.iter().map(Selection::len).sum::<usize>();
                self.budget.spend(count)?;
                self.budget.afford(count * size_of::<Id>())?;
                let ids = several.iter().flat_map(Selection::ids).collect();
                self.prefetching(scan.slot, sorted(ids).into_iter(), Id::clone, |id| {
                    give(row, id)
                })
            }
        }
    }

    /// The range in which the IDs lie, and the only ones that will do if a test lists them.
    fn ids(&self, tests: &[Test], row: &mut Row) -> Result<(Range<Id>, Option<Vec<Id>>)> {
        let (mut low, mut high, mut listed) = (0.0_f64, f64::from(Id::MAX), None);
        for test in tests {
            match test {
                Test::Compare(comparison, bound) => {
                    let Some(bound) = self
                        .evaluate(bound, row)?
                        .as_float()
                        .filter(|it| !it.is_nan())
                    else {
                        return Ok((0..0, None));
                    };
                    if !matches!(comparison, Comparison::Less | Comparison::LessOrEqual) {
                        low = low.max(bound.floor());
                    }
                    if !matches!(comparison, Comparison::Greater | Comparison::GreaterOrEqual) {
                        high = high.min(bound.floor() + 1.0);
                    }
                }
                Test::In(list) => {
                    let list = self.list(list, row)?;
                    let numbers = list
                        .as_list()
                        .unwrap_or_default()
                        .iter()
                        .filter_map(Value::as_float);
                    listed = Some(sorted(
                        numbers
                            .filter(|&it| f64::from(it as Id) == it)
                            .map(|it| it as Id)
                            .collect(),
                    ));
                }
                _ => unreachable!("an ID is a number"),
            }
        }
        Ok((low as Id..high.max(low) as Id, listed))
    }

    /// The right side of IN.
    fn list(&self, list: &Expr, row: &mut Row) -> Result<Value> {
        match self.evaluate(list, row)? {
            list @ (Value::List(_) | Value::Null) => self.budget.admit(list),
            other => Err(Error::mismatch(Types::LIST.or_null(), &other)),
        }
    }

    fn select<'e>(
        &self,
        probe: &Probe,
        entities: &'e Entities,
        label: NameId,
        row: &mut Row,
    ) -> Result<Selections<'e>> {
        let mut select = |probe| self.select(probe, entities, label, row);
        match probe {
            Probe::Key(key, test) => {
                let index = self
                    .id(*key)
                    .and_then(|key| entities.range_index(label, key));
                self.pass(
                    test,
                    index.expect("a plan does not outlast its indexes"),
                    entities,
                    row,
                )
            }
            Probe::Any(probes) => probes.iter().try_fold(Selections::new(), |mut all, probe| {
                all.extend(select(probe)?);
                Ok(all)
            }),
            Probe::All(probes) => probes[1..]
                .iter()
                .try_fold(select(&probes[0])?, |best, probe| {
                    Ok(narrowest(best, select(probe)?))
                }),
        }
    }

    fn pass<'e>(
        &self,
        test: &Test,
        index: &'e RangeIndex,
        entities: &Entities,
        row: &mut Row,
    ) -> Result<Selections<'e>> {
        let records = entities.records();
        Ok(match test {
            Test::Compare(comparison, value) => {
                let side = match comparison {
                    Comparison::Less | Comparison::LessOrEqual => Ordering::Less,
                    Comparison::Greater | Comparison::GreaterOrEqual => Ordering::Greater,
                    _ => Ordering::Equal,
                };
                match self.evaluate(value, row)? {
                    Value::Null => Selections::new(),
                    value => smallvec![index.around(&value, side, records)],
                }
            }
            Test::In(list) => {
                let list = self.list(list, row)?;
                list.as_list()
                    .unwrap_or_default()
                    .iter()
                    .flat_map(|it| equal_to(index, it, entities))
                    .collect()
            }
            Test::StartsWith(prefix) => self
                .evaluate(prefix, row)?
                .as_str()
                .map(|it| index.starting_with(it, records))
                .into_iter()
                .collect(),
            Test::HasItem(item) => smallvec![index.with_item(&self.evaluate(item, row)?)],
            Test::Near { centre, metres } => match (
                self.evaluate(centre, row)?,
                self.evaluate(metres, row)?.as_float(),
            ) {
                (Value::Point(centre), Some(metres)) => smallvec![index.near(centre, metres)],
                _ => Selections::new(),
            },
        })
    }
}

fn equal_to<'e>(index: &'e RangeIndex, value: &Value, entities: &Entities) -> Selections<'e> {
    (!value.is_null())
        .then(|| index.equal_to(value, entities.records()))
        .into_iter()
        .collect()
}

/// Something that has all the entities that are in both.
fn narrowest<'e>(a: Selections<'e>, b: Selections<'e>) -> Selections<'e> {
    if let ([a], [b]) = (&a[..], &b[..])
        && let Some(both) = a.intersection(b)
    {
        return smallvec![both];
    }
    std::cmp::min_by_key(a, b, |selections| {
        selections.iter().map(Selection::len).sum::<usize>()
    })
}

fn sorted(mut ids: Vec<Id>) -> Vec<Id> {
    ids.sort_unstable();
    ids.dedup();
    ids
}
