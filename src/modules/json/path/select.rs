//! Finds the values that a path matches.

use std::cmp::Ordering;

use regex::bytes::{Regex, RegexBuilder};
use smallvec::SmallVec;

use super::{Comparison, Filter, Operand, Path, Selector};
use crate::modules::json::MAX_DEPTH;
use crate::modules::json::text::Text;
use crate::modules::json::value::{Kind, Step, Value};

/// How many bytes of text can be scanned for the price of one step.
const BYTES_PER_STEP: usize = 32;
/// The price of compiling a regular expression.
const STEPS_PER_REGEX: usize = 20_000;
/// The most memory that a compiled regular expression may take. A bigger one matches nothing.
const MAX_REGEX_BYTES: usize = 1 << 20;
/// How many compiled regular expressions a search keeps.
const MAX_REGEXES: usize = 16;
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
    fn spend(&mut self, steps: usize) -> Result<(), TooMuchWork> {
        self.steps = self.steps.checked_sub(steps).ok_or(TooMuchWork)?;
        Ok(())
    }

    /// Pays for reading all of `value`.
    pub fn read(&mut self, value: Value) -> Result<(), TooMuchWork> {
        self.spend(1 + value.memory_bytes() / BYTES_PER_STEP)
    }

    /// Pays for finding a child of `value`, which takes a scan only if that is text.
    #[inline]
    fn open(&mut self, value: Value) -> Result<(), TooMuchWork> {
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

type Done<T = ()> = Result<T, TooMuchWork>;
type Visitor<'v, 'a, 'b> = &'v mut dyn FnMut(&mut Search<'a, 'b>, Value<'a>) -> Done;

struct Search<'a, 'b> {
    root: Value<'a>,
    budget: &'b mut Budget,
    /// The steps that led to the value being looked at.
    trail: SmallVec<[Step<&'a [u8]>; 8]>,
    recursion: usize,
    /// The patterns met so far. One that is not valid has no regular expression.
    regexes: Vec<(Vec<u8>, Option<Regex>)>,
}

impl<'a, 'b> Search<'a, 'b> {
    fn new(root: Value<'a>, budget: &'b mut Budget) -> Self {
        Self {
            root,
            budget,
            trail: SmallVec::new(),
            recursion: 0,
            regexes: Vec::new(),
        }
    }

    /// Visits what `selectors` match, starting from `value`.
    fn walk(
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

    fn passes(&mut self, filter: &'a Filter, current: Value<'a>) -> Done<bool> {
        self.budget.spend(1)?;
        match filter {
            Filter::Any(parts) | Filter::All(parts) => {
                let decisive = matches!(filter, Filter::Any(_));
                for part in parts {
                    if self.passes(part, current)? == decisive {
                        return Ok(decisive);
                    }
                }
                Ok(!decisive)
            }
            Filter::Exists(operand) => Ok(self.evaluate(operand, current)?.is_some()),
            Filter::Compare(left, comparison, right) => {
                match (
                    self.evaluate(left, current)?,
                    self.evaluate(right, current)?,
                ) {
                    (Some(left), Some(right)) => self.compare(left, *comparison, right),
                    _ => Ok(matches!(comparison, Comparison::NotEqual)),
                }
            }
        }
    }

    /// An operand's value. A path has one only if it matches exactly once.
    fn evaluate(&mut self, operand: &'a Operand, current: Value<'a>) -> Done<Option<Value<'a>>> {
        let (path, start) = match operand {
            Operand::Literal(text) => return Ok(Some(Value::Text(text))),
            Operand::Relative(path) => (path, current),
            Operand::Absolute(path) => (path, self.root),
        };
        // `@.name` is by far the commonest operand, and needs no search.
        if let [Selector::Name(name @ Text::Inline(..))] = &path.selectors[..] {
            self.budget.open(start)?;
            return Ok(start.member(name));
        }
        let mut last = None;
        let mut count = 0;
        self.walk(&path.selectors, start, &mut |search, value| {
            last = Some(value);
            count += 1;
            search.budget.spend(1)
        })?;
        Ok(last.filter(|_| count == 1))
    }

    fn compare(&mut self, left: Value, comparison: Comparison, right: Value) -> Done<bool> {
        if left.kind() != right.kind() {
            return Ok(matches!(comparison, Comparison::NotEqual));
        }
        self.budget.read(left)?;
        self.budget.read(right)?;
        let is_equal = || match order(left, right) {
            Some(order) => order.is_eq(),
            None => left.equals(right),
        };
        Ok(match comparison {
            Comparison::Equal => is_equal(),
            Comparison::NotEqual => !is_equal(),
            Comparison::Less => order(left, right).is_some_and(Ordering::is_lt),
            Comparison::LessOrEqual => order(left, right).is_some_and(Ordering::is_le),
            Comparison::Greater => order(left, right).is_some_and(Ordering::is_gt),
            Comparison::GreaterOrEqual => order(left, right).is_some_and(Ordering::is_ge),
            Comparison::Matches => match (left.string(), right.string()) {
                (Some(subject), Some(pattern)) => self.is_match(&subject, &pattern)?,
                _ => false,
            },
        })
    }

    fn is_match(&mut self, subject: &[u8], pattern: &[u8]) -> Done<bool> {
        // At worst, matching takes time in proportion to the product of the two lengths.
        self.budget
            .spend(subject.len() * pattern.len() / BYTES_PER_STEP)?;
        let matches = |regex: &Option<Regex>| regex.as_ref().is_some_and(|it| it.is_match(subject));
        if let Some((_, regex)) = self.regexes.iter().find(|(known, _)| known == pattern) {
            return Ok(matches(regex));
        }
        self.budget.spend(STEPS_PER_REGEX + pattern.len() * 16)?;
        let mut builder = RegexBuilder::new(&String::from_utf8_lossy(pattern));
        let regex = builder.size_limit(MAX_REGEX_BYTES).build().ok();
        let is_match = matches(&regex);
        self.regexes.truncate(MAX_REGEXES - 1);
        self.regexes.push((pattern.into(), regex));
        Ok(is_match)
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

/// The order of two scalars of the same kind. Arrays and objects have none.
fn order(left: Value, right: Value) -> Option<Ordering> {
    match left.kind() {
        Kind::Null => Some(Ordering::Equal),
        Kind::Boolean => Some(left.is_true().cmp(&right.is_true())),
        Kind::Number => left.number()?.compare(right.number()?),
        Kind::String => Some(left.string()?.cmp(&right.string()?)),
        Kind::Array | Kind::Object => None,
    }
}
