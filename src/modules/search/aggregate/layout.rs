//! Checks a plan against an index's schema, and turns the names of its properties into slots.

use std::mem;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::group::Grouper;
use super::pipeline::{Bound, Pager, Stage};
use super::plan::{Arrange, Name, Plan, Reduce, Step};
use super::row::Slot;
use super::sort::Sorter;
use crate::command::prelude::*;
use crate::modules::search::arguments::refusal;
use crate::modules::search::expression::{Expression, MATCHED_TERMS};
use crate::modules::search::schema::Schema;

/// How many rows a SORTBY keeps if it has no MAX or LIMIT.
const DEFAULT_SORTED_ROWS: usize = 10;
/// Bounds the work for one row.
const MAX_PROPERTIES: usize = 4096;
/// About what it costs to load or compute a value, where reading a posting costs 1.
const STEPS_OF_A_VALUE: usize = 8;

/// Something to read from a row's document.
pub enum Load {
    /// A field of the schema, a hash's field, a JSON path or `__key`, as the key has it.
    Stored(Name, Slot),
    /// The index's own copy of a SORTABLE field.
    Sortable(Name, Slot),
    /// One of the properties that the source gives, under another name.
    Given(Slot, Slot),
    MatchedTerms(Slot),
    All,
}

/// A plan that is ready to run.
#[derive(Default)]
pub struct Layout {
    pub stages: Vec<Stage>,
    pub loads: Vec<Load>,
    /// The properties of the rows as they leave the last stage, in the order of their slots.
    pub properties: Properties,
    /// The work that a row may take, in the steps that a deadline counts.
    pub row_cost: usize,
    pub only_counts: bool,
}

pub type Properties = IndexMap<Name, Property, RandomState>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Property {
    Shown,
    /// Read from a SORTABLE field, and so perhaps in lower case. A LOAD replaces it.
    Normalized,
    /// Shown as `LOAD *` has read it, so that sorting by a number does not round it.
    Verbatim,
    Hidden,
}

impl Layout {
    /// `given` names the properties that the source puts in the first slots of each row.
    pub fn new<'n>(
        plan: Plan,
        given: impl Iterator<Item = (&'n [u8], Property)>,
        schema: &Schema,
    ) -> Outcome<Self> {
        let layout = Self {
            only_counts: plan.only_counts,
            ..Self::default()
        };
        let mut builder = Builder {
            layout,
            schema: Some(schema),
            given: 0,
            loads_all: false,
        };
        for (name, property) in given {
            builder.add_new(name, property)?;
            builder.given += 1;
        }
        for step in plan.steps {
            builder.step(step)?;
        }
        builder.layout.row_cost += STEPS_OF_A_VALUE * (2 + builder.layout.stages.len());
        Ok(builder.layout)
    }

    /// How many of the loads come before any sorting, and so go through the matches in order.
    pub fn loads_of_every_row(&self) -> usize {
        let unsorted = self
            .stages
            .iter()
            .take_while(|it| !matches!(it, Stage::Sort(_)));
        unsorted.fold(0, |count, stage| match stage {
            Stage::Load(loads) => loads.end,
            _ => count,
        })
    }

    pub fn needs_terms(&self) -> bool {
        self.loads
            .iter()
            .any(|load| matches!(load, Load::MatchedTerms(_)))
    }
}

struct Builder<'a> {
    layout: Layout,
    /// `None` after a GROUPBY, when rows are no longer documents.
    schema: Option<&'a Schema>,
    /// How many properties the source gives.
    given: usize,
    loads_all: bool,
}

impl Builder<'_> {
    fn step(&mut self, step: Step) -> Outcome {
        let stage = match step {
            Step::Load(_) | Step::LoadAll if self.schema.is_none() => {
                return Err(Error::Coded(
                    "LOAD cannot be applied after projectors or reducers",
                ));
            }
            Step::Load(fields) => return self.load_fields(fields),
            Step::LoadAll => {
                if !mem::replace(&mut self.loads_all, true) {
                    self.load(Load::All);
                }
                return Ok(());
            }
            Step::Apply(expression, name) => {
                let expression = self.bind(expression)?;
                Stage::Apply(expression, self.add(&name, Property::Shown)?)
            }
            Step::Filter(expression) => Stage::Filter(self.bind(expression)?),
            Step::Group(keys, reducers) => self.group(&keys, reducers)?,
            Step::Arrange(arrange) if self.layout.only_counts && arrange.count.is_none() => {
                return Ok(());
            }
            Step::Arrange(arrange) => return self.arrange(arrange),
        };
        self.layout.stages.push(stage);
        Ok(())
    }

    fn add(&mut self, name: &[u8], property: Property) -> Outcome<Slot> {
        if self.layout.properties.len() == MAX_PROPERTIES {
            return Err(refusal!("A row has at most {MAX_PROPERTIES} properties"));
        }
        self.layout.row_cost += STEPS_OF_A_VALUE;
        Ok(self.layout.properties.insert_full(name.into(), property).0)
    }

    fn add_new(&mut self, name: &[u8], property: Property) -> Outcome<Slot> {
        if self.layout.properties.contains_key(name) {
            return Err(Error::quoting(
                "Property `{}` specified more than once",
                &[name],
            ));
        }
        self.add(name, property)
    }

    /// Loads that follow each other share a stage, and so one look-up of the key.
    fn load(&mut self, load: Load) {
        let Layout { stages, loads, .. } = &mut self.layout;
        loads.push(load);
        match stages.last_mut() {
            Some(Stage::Load(range)) => range.end += 1,
            _ => stages.push(Stage::Load(loads.len() - 1..loads.len())),
        }
    }

    fn load_fields(&mut self, fields: Vec<(Name, Name)>) -> Outcome {
        for (path, name) in fields {
            if self.layout.properties.get(&name) != Some(&Property::Shown) {
                let given = self
                    .layout
                    .properties
                    .get_index_of(&path)
                    .filter(|&it| it < self.given);
                let slot = self.add(&name, Property::Shown)?;
                self.load(given.map_or(Load::Stored(path, slot), |given| Load::Given(given, slot)));
            }
        }
        Ok(())
    }

    /// The slot of a property that a step reads. A field of the schema is loaded for it if that is
    /// SORTABLE, or if the step `loads_any` field. `error` has a `{}` for the name.
    fn find(&mut self, name: &[u8], loads_any: bool, error: &str) -> Outcome<Slot> {
        if let Some(slot) = self.layout.properties.get_index_of(name) {
            return Ok(slot);
        }
        let slot = self.layout.properties.len();
        let field = self.schema.and_then(|it| it.field(name));
        let stored = || Load::Stored(name.into(), slot);
        let (load, property) = match field.map(|it| it.1.is_sortable()) {
            _ if name == MATCHED_TERMS => (Load::MatchedTerms(slot), Property::Hidden),
            Some(_) if self.loads_all => (stored(), Property::Verbatim),
            Some(true) => (Load::Sortable(name.into(), slot), Property::Normalized),
            Some(false) if loads_any => (stored(), Property::Shown),
            _ => return Err(Error::quoting(error, &[name])),
        };
        self.load(load);
        self.add(name, property)
    }

    fn bind(&mut self, expression: Expression) -> Outcome<Bound> {
        let find = |name: &Name| self.find(name, false, "Property `{}` not loaded nor in pipeline");
        let slots = expression
            .properties()
            .iter()
            .map(find)
            .collect::<Outcome<_>>()?;
        self.layout.row_cost += expression.text_len();
        Ok(Bound { expression, slots })
    }

    fn group(&mut self, keys: &[Name], reducers: Vec<Reduce>) -> Outcome<Stage> {
        let find_key = |name: &Name| self.find(name, true, "No such property `{}`");
        let mut grouper = Grouper::new(keys.iter().map(find_key).collect::<Outcome<_>>()?);
        for reduce in &reducers {
            let error = "Property `{}` not present in document or pipeline";
            let inputs = reduce
                .inputs
                .iter()
                .map(|name| self.find(name, true, error));
            grouper.add_reducer(
                reduce.reducer.clone(),
                &inputs.collect::<Outcome<Vec<_>>>()?,
            );
        }
        self.schema = None;
        self.layout.properties.clear();
        for name in keys.iter().chain(reducers.iter().map(|it| &it.name)) {
            self.add_new(name, Property::Shown)?;
        }
        Ok(Stage::Group(grouper.into()))
    }

    fn arrange(
        &mut self,
        Arrange {
            order,
            offset,
            mut count,
        }: Arrange,
    ) -> Outcome {
        if let Some(order) = order {
            let mut keys = Vec::new();
            for (name, is_descending) in order {
                let slot = self.find(&name, true, "Property `{}` not loaded nor in schema")?;
                keys.push((slot, is_descending));
            }
            let kept = offset.saturating_add(count.take().unwrap_or(DEFAULT_SORTED_ROWS));
            self.layout
                .stages
                .push(Stage::Sort(Sorter::new(keys, kept).into()));
        }
        if offset > 0 || count.is_some() {
            let pager = Pager {
                to_skip: offset,
                to_give: count.unwrap_or(usize::MAX),
            };
            self.layout.stages.push(Stage::Page(pager));
        }
        Ok(())
    }
}
