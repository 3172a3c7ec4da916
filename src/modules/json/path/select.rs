//! Finds the values that a path matches.

use smallvec::SmallVec;

use super::regexes::Regexes;
use super::{Path, Selector};
use crate::modules::json::MAX_DEPTH;
use crate::modules::json::text::Text;
use crate::modules::json::value::{Kind, Step, Value};

/// How many bytes of text can be scanned for the price of one step.
pub const BYTES_PER_STEP: usize = 32;
/// Enough to reach the bottom of any document, with filters on the way.
const MAX_RECURSION: usize = MAX_DEPTH + 128;

/// The steps from a document's root to one of its values.
pub type Location = SmallVec<[Step; 3]>;

#[derive(Debug)]
pub struct TooMuchWork;

/// The work that a command's paths may still do. A short path such as `$..*..*..*` could otherwise
/// keep the server busy for hours.
pub struct Budget {
    steps: usize,
}

impl Budget {
    pub const REQUEST: Self = Self { steps: 20_000_000 };
    pub const UNLIMITED: Self = Self { steps: usize::MAX };

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), TooMuchWork> {
        self.steps = self.steps.checked_sub(steps).ok_or(TooMuchWork)?;
        Ok(())
    }

    /// Pays for reading all of `value`.
    pub fn read(&mut self, value: Value) -> Result<(), TooMuchWork> {
        self.spend(1 + value.memory_bytes() / BYTES_PER_STEP)
    }

    /// Pays for taking `value` apart, which costs more than copying it.
    pub fn decode(&mut self, value: Value) -> Result<(), TooMuchWork> {
        self.spend(1 + value.memory_bytes() / 4)
    }

    /// Pays for finding a child of `value`, which takes a scan only if that is text.
    #[inline]
    pub fn open(&mut self, value: Value) -> Result<(), TooMuchWork> {
        match value {
            Value::Text(text) if value.is_container() => {
                self.spend(1 + text.len() / BYTES_PER_STEP)
            }
            Value::Array(_) => self.spend(16),
            _ => self.spend(1),
        }
    }
}

pub type Matches<'a> = SmallVec<[Value<'a>; 8]>;

impl Path {
    /// The values that match, in order. One can match several times.
    pub fn select<'a>(
        &'a self,
        root: Value<'a>,
        budget: &mut Budget,
    ) -> Result<Matches<'a>, TooMuchWork> {
        let mut matches = Matches::new();
        Search::new(root, budget).walk(&self.selectors, root, &mut |search, value| {
            matches.push(value);
            search.budget.spend(2)
        })?;
        Ok(matches)
    }

    /// Calls `found` with each match and its location, for a command that goes on to edit them.
    pub fn locate<'a>(
        &'a self,
        root: Value<'a>,
        budget: &mut Budget,
        mut found: impl FnMut(Value<'a>, Location),
    ) -> Result<(), TooMuchWork> {
        /// An edit costs far more than a step of a search.
        const STEPS_PER_EDIT: usize = 16;
        Search::new(root, budget).walk(&self.selectors, root, &mut |search, value| {
            let location = search.trail.iter().map(|step| match *step {
                Step::Name(name) => Step::Name(Text::new(name)),
                Step::Index(index) => Step::Index(index),
            });
            let location: Location = location.collect();
            let owned = |step: &Step| match step {
                Step::Name(name) => 1 + name.heap_bytes() / BYTES_PER_STEP,
                Step::Index(_) => 1,
            };
            search
                .budget
                .spend(STEPS_PER_EDIT + location.iter().map(owned).sum::<usize>())?;
            found(value, location);
            Ok(())
        })
    }
}

pub type Done<T = ()> = Result<T, TooMuchWork>;
pub type Visitor<'v, 'a, 'b> = &'v mut dyn FnMut(&mut Search<'a, 'b>, Value<'a>) -> Done;

/// The state of one walk over a document.
pub struct Search<'a, 'b> {
    pub root: Value<'a>,
    pub budget: &'b mut Budget,
    /// The steps that led to the value being looked at.
    trail: SmallVec<[Step<&'a [u8]>; 8]>,
    recursion: usize,
    pub regexes: Regexes,
}

impl<'a, 'b> Search<'a, 'b> {
    pub fn new(root: Value<'a>, budget: &'b mut Budget) -> Self {
        Self {
            root,
            budget,
            trail: SmallVec::new(),
            recursion: 0,
            regexes: Regexes::default(),
        }
    }

    /// Visits what `selectors` match, starting from `value`.
    pub(super) fn walk(
        &mut self,
        selectors: &'a [Selector],
        value: Value<'a>,
        visit: Visitor<'_, 'a, 'b>,
    ) -> Done {
        let [selector, rest @ ..] = selectors else {
            return visit(self, value);
        };
        if self.recursion == MAX_RECURSION {
            return Err(TooMuchWork);
        }
        self.recursion += 1;
        if let Selector::Descendants = selector {
            self.budget.open(value)?;
            self.walk(rest, value, visit)?;
            for (step, child) in value.children() {
                self.enter(step, child, selectors, visit)?;
            }
        } else {
            self.apply(selector, rest, value, visit)?;
        }
        self.recursion -= 1;
        Ok(())
    }

    /// Walks on with `rest` from each child of `value` that `selector` picks.
    fn apply(
        &mut self,
        selector: &'a Selector,
        rest: &'a [Selector],
        value: Value<'a>,
        visit: Visitor<'_, 'a, 'b>,
    ) -> Done {
        self.budget.open(value)?;
        match selector {
            Selector::Name(name) => {
                self.budget.spend(name.len() / BYTES_PER_STEP)?;
                if let Some(member) = value.member(name) {
                    self.enter(Step::Name(name), member, rest, visit)?;
                }
            }
            Selector::Index(index) => {
                let index = from_start(*index, value);
                if let Some(element) = value.elements_from(index).next() {
                    self.enter(Step::Index(index), element, rest, visit)?;
                }
            }
            Selector::Union(choices) => {
                for choice in choices {
                    self.apply(choice, rest, value, visit)?;
                }
            }
            Selector::Slice { start, end, step } => {
                let range = from_start(*start, value)..from_start(*end, value);
                for (index, element) in range.clone().zip(value.elements_from(range.start)) {
                    self.budget.spend(1)?;
                    if (index - range.start).is_multiple_of(*step) {
                        self.enter(Step::Index(index), element, rest, visit)?;
                    }
                }
            }
            Selector::Wildcard => {
                for (step, child) in value.children() {
                    self.enter(step, child, rest, visit)?;
                }
            }
            // A scalar has no children, so RedisJSON tests the scalar itself.
            Selector::Filter(filter) if !value.is_container() => {
                if self.passes(filter, value)? {
                    self.walk(rest, value, visit)?;
                }
            }
            Selector::Filter(filter) => {
                for (step, child) in value.children() {
                    if self.passes(filter, child)? {
                        self.enter(step, child, rest, visit)?;
                    }
                }
            }
            Selector::Descendants => unreachable!("`walk` takes these, and no union has one"),
        }
        Ok(())
    }

    #[inline]
    fn enter(
        &mut self,
        step: Step<&'a [u8]>,
        child: Value<'a>,
        selectors: &'a [Selector],
        visit: Visitor<'_, 'a, 'b>,
    ) -> Done {
        self.trail.push(step);
        self.walk(selectors, child, visit)?;
        self.trail.pop();
        Ok(())
    }
}

/// Makes an index count from the start of `array`. One that lies before the start becomes 0.
fn from_start(index: i64, array: Value) -> usize {
    match usize::try_from(index) {
        Ok(index) => index,
        Err(_) if array.kind() != Kind::Array => 0,
        Err(_) => array.len().saturating_sub(index.unsigned_abs() as usize),
    }
}
