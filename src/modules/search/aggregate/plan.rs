//! The steps of a request, as the client wrote them. Nothing here knows of an index, so a plan can
//! be cut in two and its parts run in different places.

use super::reducer::Reducer;
use crate::command::prelude::*;
use crate::modules::search::arguments::{Operands, lossy, refusal};
use crate::modules::search::expression::Expression;
use crate::modules::search::settings::UNLIMITED;

/// Each step pulls its rows by calling the one before, so this bounds the recursion.
const MAX_STEPS: usize = 256;
const MAX_SORT_KEYS: usize = 8;

pub type Name = Box<[u8]>;

#[derive(Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// Set by a LIMIT of 0 rows, which asks only for their number.
    pub only_counts: bool,
    /// Whether SORTBY takes a property without its `@`.
    pub sorts_by_bare_names: bool,
}

pub enum Step {
    /// Fields or paths, each with the name that it is to have.
    Load(Vec<(Name, Name)>),
    LoadAll,
    Apply(Expression, Name),
    Filter(Expression),
    Group(Vec<Name>, Vec<Reduce>),
    Arrange(Arrange),
}

pub struct Reduce {
    pub reducer: Reducer,
    /// The properties that it reads.
    pub inputs: Vec<Name>,
    pub name: Name,
}

/// SORTBY and LIMIT. All of them between two GROUPBYs make one step, at the place of the first.
#[derive(Default)]
pub struct Arrange {
    /// Properties, and whether each is descending. `None` without a SORTBY.
    pub order: Option<Vec<(Name, bool)>>,
    pub offset: usize,
    pub count: Option<usize>,
}

impl Plan {
    /// Takes the operands of the step that `keyword` starts. Returns false if it starts none.
    pub fn take_step(&mut self, keyword: &[u8], args: &mut Args, max_rows: usize) -> Outcome<bool> {
        match keyword {
            b"LOAD" => self.steps.push(load(args)?),
            b"APPLY" => self.steps.push(apply(args)?),
            b"FILTER" => {
                let expression = Expression::parse(args.operand("APPLY/FILTER")?)?;
                self.steps.push(Step::Filter(expression));
            }
            b"GROUPBY" => self.steps.push(group(args)?),
            b"SORTBY" => self.sort_by(args)?,
            b"LIMIT" => self.limit(args, max_rows)?,
            _ => return Ok(false),
        }
        if self.steps.len() > MAX_STEPS {
            return Err(refusal!("A pipeline has at most {MAX_STEPS} steps"));
        }
        Ok(true)
    }

    /// The sorting and paging of the rows as they are now, which is added if there is none.
    pub fn arrangement(&mut self) -> &mut Arrange {
        let is_barrier = |step: &Step| matches!(step, Step::Arrange(_) | Step::Group(..));
        let last = self.steps.iter().rposition(is_barrier);
        let place = last.filter(|&at| matches!(self.steps[at], Step::Arrange(_)));
        let place = place.unwrap_or_else(|| {
            self.steps.push(Step::Arrange(Arrange::default()));
            self.steps.len() - 1
        });
        match &mut self.steps[place] {
            Step::Arrange(arrange) => arrange,
            _ => unreachable!("the step was just found or added"),
        }
    }

    fn limit(&mut self, args: &mut Args, max_rows: usize) -> Outcome {
        if args.remaining() < 2 {
            return Err(Error::Coded("LIMIT requires two arguments"));
        }
        let mut number = || {
            let number = args.next_i64().ok().and_then(|it| usize::try_from(it).ok());
            number.ok_or(Error::Coded("LIMIT needs two numeric arguments"))
        };
        let (offset, count) = (number()?, number()?);
        for (name, number) in [("LIMIT", count), ("OFFSET", offset)] {
            if number.min(UNLIMITED) > max_rows {
                return Err(refusal!("{name} exceeds maximum of {max_rows}"));
            }
        }
        self.only_counts |= count == 0;
        let arrange = self.arrangement();
        (arrange.offset, arrange.count) = (offset, (count > 0).then_some(count));
        Ok(())
    }

    fn sort_by(&mut self, args: &mut Args) -> Outcome {
        let order = sort_keys(args.list_operand("SORTBY")?, self.sorts_by_bare_names)?;
        let arrange = self.arrangement();
        if arrange.order.is_some() {
            let text =
                "Multiple SORTBY steps are not allowed. Sort multiple fields in a single step";
            return Err(Error::Coded(text));
        }
        arrange.order = Some(order);
        if args.eat("MAX") {
            arrange.count = Some(args.count_operand("MAX")?).filter(|&count| count > 0);
        }
        Ok(())
    }
}

/// Reads `@property [ASC | DESC] ...`. With `takes_bare_names`, the `@` may be left out.
fn sort_keys(words: &[&[u8]], takes_bare_names: bool) -> Outcome<Vec<(Name, bool)>> {
    let mut keys: Vec<(Name, bool)> = Vec::new();
    for &word in words {
        let is_descending = word.eq_ignore_ascii_case(b"DESC");
        if is_descending || word.eq_ignore_ascii_case(b"ASC") {
            if let Some(last) = keys.last_mut() {
                last.1 = is_descending;
            }
        } else if !takes_bare_names && !word.starts_with(b"@") {
            return Err(Error::quoting(
                "MISSING ASC or DESC after sort field ({})",
                &[word],
            ));
        } else if keys.len() == MAX_SORT_KEYS {
            return Err(Error::Coded("Cannot sort by more than 8 fields"));
        } else {
            keys.push((property(word), false));
        }
    }
    Ok(keys)
}

/// A property's name, without the `@` that it may have.
pub fn property(word: &[u8]) -> Name {
    word.strip_prefix(b"@").unwrap_or(word).into()
}

pub fn unknown_argument(word: &[u8], position: usize, owner: &[u8]) -> Error {
    let position = position.to_string();
    Error::quoting(
        "Unknown argument `{}` at position {} for {}",
        &[word, position.as_bytes(), owner],
    )
}

fn load(args: &mut Args) -> Outcome<Step> {
    if args.eat("*") {
        return Ok(Step::LoadAll);
    }
    let mut words = args.list_operand("LOAD")?;
    let mut fields = Vec::new();
    while let Some(path) = words.split_off_first() {
        let mut name = property(path);
        if words
            .first()
            .is_some_and(|word| word.eq_ignore_ascii_case(b"AS"))
        {
            let no_name = Error::Coded("LOAD path AS name - must be accompanied with NAME");
            name = (*words.get(1).ok_or(no_name)?).into();
            words = &words[2..];
        }
        fields.push((property(path), name));
    }
    Ok(Step::Load(fields))
}

fn apply(args: &mut Args) -> Outcome<Step> {
    let text = args.operand("APPLY/FILTER")?;
    let mut name = text;
    if args.eat("AS") {
        name = args.optional().ok_or(Error::Coded("AS needs argument"))?;
    }
    Ok(Step::Apply(Expression::parse(text)?, name.into()))
}

fn group(args: &mut Args) -> Outcome<Step> {
    let words = args.list_operand("GROUPBY")?;
    if let Some(word) = words.iter().find(|word| !word.starts_with(b"@")) {
        let text = "Bad arguments for GROUPBY: Unknown property `{}`. Did you mean `@{}`?";
        return Err(Error::quoting(text, &[word, word]));
    }
    let mut reducers = Vec::new();
    while args.eat("REDUCE") {
        reducers.push(reduce(args)?);
    }
    Ok(Step::Group(
        words.iter().map(|word| property(word)).collect(),
        reducers,
    ))
}

fn reduce(args: &mut Args) -> Outcome<Reduce> {
    let function = args.operand("REDUCE")?;
    let words = args.list_operand(&lossy(function))?;
    let name = if args.eat("AS") {
        args.operand("AS")?.into()
    } else {
        let operands: Vec<_> = words.iter().map(|word| property(word)).collect();
        let name = [b"__generated_alias", function, &operands.join(&b',')].concat();
        name.to_ascii_lowercase().into()
    };
    let (reducer, inputs) = Reducer::parse(function, words)?;
    Ok(Reduce {
        reducer,
        inputs,
        name,
    })
}
