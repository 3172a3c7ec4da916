//! Tests values against a filter, and evaluates the expressions in it.

use std::cmp::Ordering;

use super::functions::{Function, Operator};
use super::select::{Budget, Done, Search};
use super::{Path, Selector};
use crate::modules::json::node::Node;
use crate::modules::json::number::Number;
use crate::modules::json::text::Text;
use crate::modules::json::value::{Kind, Value};
use crate::text::Comparison;

pub enum Filter {
    Any(Vec<Filter>),
    All(Vec<Filter>),
    Not(Box<Filter>),
    Exists(Expression),
    Relate(Expression, Relation, Expression),
    /// `@.name < 1` and the like. This commonest of tests needs no walk, and reads its number once.
    CompareMember(Text, Comparison, Number),
}

impl Filter {
    pub fn relate(left: Expression, relation: Relation, right: Expression) -> Self {
        if let (Expression::Relative(path), Expression::Literal(literal)) = (&left, &right)
            && let [Selector::Name(name @ Text::Inline(..))] = &path.selectors[..]
            && let Some(number) = literal.value().number()
            && let Relation::Compare(comparison) = relation
        {
            return Self::CompareMember(name.clone(), comparison, number);
        }
        Self::Relate(left, relation, right)
    }
}

/// The parser hands an expression up through many calls, so its big parts are boxed.
pub enum Expression {
    Literal(Node),
    /// A path from `@`.
    Relative(Box<Path>),
    /// A path from `$`.
    Absolute(Box<Path>),
    /// A first operand, and the operations on it from left to right.
    Arithmetic(Box<Expression>, Vec<(Operator, Expression)>),
    /// An unknown function has no value.
    Call(Option<Function>, Vec<Expression>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Relation {
    Compare(Comparison),
    Matches,
    In,
    NotIn,
    SubsetOf,
    AnyOf,
    NoneOf,
    Size,
    Empty,
}

#[derive(Clone)]
pub enum Item<'a> {
    /// A part of the document, or of the path.
    Stored(Value<'a>),
    Computed(Node),
}

impl Item<'_> {
    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Stored(value) => *value,
            Self::Computed(node) => node.value(),
        }
    }
}

/// What an expression evaluates to.
pub enum Operand<'a> {
    Nothing,
    One(Item<'a>),
    /// The matches of a path that has several, or the results of a function such as `keys`.
    List(Vec<Item<'a>>),
}

impl<'a> Operand<'a> {
    /// Only a single value can be compared, or computed with.
    #[inline]
    pub fn single(&self) -> Option<Value<'_>> {
        match self {
            Self::One(item) => Some(item.value()),
            _ => None,
        }
    }

    pub fn items(&self) -> &[Item<'a>] {
        match self {
            Self::Nothing => &[],
            Self::One(item) => std::slice::from_ref(item),
            Self::List(items) => items,
        }
    }

    pub fn into_items(self) -> Vec<Item<'a>> {
        match self {
            Self::Nothing => Vec::new(),
            Self::One(item) => vec![item],
            Self::List(items) => items,
        }
    }

    pub fn computed(text: &[u8]) -> Self {
        Self::One(Item::Computed(Node::new(text)))
    }

    pub fn number(number: Option<Number>) -> Self {
        number.map_or(Self::Nothing, |it| Self::computed(&it.text()))
    }

    fn push(&mut self, item: Item<'a>) {
        match self {
            Self::Nothing => *self = Self::One(item),
            Self::One(first) => *self = Self::List(vec![first.clone(), item]),
            Self::List(items) => items.push(item),
        }
    }
}

impl<'a> Search<'a, '_> {
    pub(super) fn passes(&mut self, filter: &'a Filter, current: Value<'a>) -> Done<bool> {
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
            Filter::Not(filter) => Ok(!self.passes(filter, current)?),
            Filter::Exists(expression) => {
                let operand = self.evaluate(expression, current)?;
                Ok(match expression {
                    Expression::Call(Some(Function::Match | Function::Search), _) => {
                        operand.single().is_some_and(Value::is_true)
                    }
                    _ => operand.single().is_some(),
                })
            }
            Filter::CompareMember(name, comparison, right) => {
                self.budget.open(current)?;
                self.budget.spend(2)?;
                let left = current.member(name).and_then(Value::number);
                Ok(comparison.holds(left.and_then(|it| it.compare(*right))))
            }
            Filter::Relate(left, relation, right) => {
                let left = self.evaluate(left, current)?;
                let right = self.evaluate(right, current)?;
                match (left.single(), right.single()) {
                    (Some(left), Some(right)) => self.are_related(left, *relation, right),
                    _ => Ok(matches!(
                        relation,
                        Relation::Compare(Comparison::NotEqual) | Relation::NotIn
                    )),
                }
            }
        }
    }

    pub(super) fn evaluate(
        &mut self,
        expression: &'a Expression,
        current: Value<'a>,
    ) -> Done<Operand<'a>> {
        match expression {
            Expression::Literal(node) => Ok(Operand::One(Item::Stored(node.value()))),
            Expression::Relative(path) => self.follow(path, current),
            Expression::Absolute(path) => self.follow(path, self.root),
            Expression::Arithmetic(first, operations) => {
                let mut number = self.number(first, current)?;
                for (operator, right) in operations {
                    let operands = number.zip(self.number(right, current)?);
                    number = operands.and_then(|(left, right)| operator.apply(left, right));
                }
                Ok(Operand::number(number))
            }
            Expression::Call(None, _) => Ok(Operand::Nothing),
            Expression::Call(Some(function), arguments) => {
                let mut operands = Vec::new();
                for argument in arguments {
                    let operand = self.evaluate(argument, current)?;
                    self.budget.spend(4)?;
                    for item in operand.items() {
                        self.budget.decode(item.value())?;
                    }
                    operands.push(operand);
                }
                function.call(&operands, &mut self.regexes, self.budget)
            }
        }
    }

    fn number(&mut self, expression: &'a Expression, current: Value<'a>) -> Done<Option<Number>> {
        self.budget.spend(2)?;
        Ok(self
            .evaluate(expression, current)?
            .single()
            .and_then(Value::number))
    }

    fn follow(&mut self, path: &'a Path, start: Value<'a>) -> Done<Operand<'a>> {
        // `@.name` is by far the commonest path here, and needs no walk.
        if let [Selector::Name(name @ Text::Inline(..))] = &path.selectors[..] {
            self.budget.open(start)?;
            let member = start.member(name).map(Item::Stored);
            return Ok(member.map_or(Operand::Nothing, Operand::One));
        }
        let mut found = Operand::Nothing;
        self.walk(&path.selectors, start, &mut |search, value| {
            found.push(Item::Stored(value));
            search.budget.spend(2)
        })?;
        Ok(found)
    }

    fn are_related(&mut self, left: Value, relation: Relation, right: Value) -> Done<bool> {
        let is_array = |value: Value| value.kind() == Kind::Array;
        let budget = &mut *self.budget;
        Ok(match relation {
            Relation::Compare(Comparison::Equal) => are_equal(left, right, budget)?,
            Relation::Compare(Comparison::NotEqual) => !are_equal(left, right, budget)?,
            Relation::Compare(comparison) => comparison.holds(order(left, right, budget)?),
            Relation::Matches => self.regexes.is_match(left, right, false, budget)?,
            Relation::In => contains(right, left, budget)?,
            Relation::NotIn => !contains(right, left, budget)?,
            Relation::SubsetOf | Relation::AnyOf | Relation::NoneOf => {
                if !is_array(left) || !is_array(right) {
                    return Ok(false);
                }
                let decisive = relation != Relation::SubsetOf;
                for element in left.elements_from(0) {
                    if contains(right, element, budget)? == decisive {
                        return Ok(relation == Relation::AnyOf);
                    }
                }
                relation != Relation::AnyOf
            }
            Relation::Size => {
                budget.read(left)?;
                let sizes = length(left).zip(right.number());
                sizes.is_some_and(|(size, wanted)| size as f64 == wanted.as_f64())
            }
            Relation::Empty => {
                budget.read(left)?;
                right.kind() == Kind::Boolean
                    && length(left).is_some_and(|it| (it == 0) == right.is_true())
            }
        })
    }
}

/// The number of a string's characters, or of a container's children.
pub fn length(value: Value) -> Option<usize> {
    match value.string() {
        Some(string) => Some(String::from_utf8_lossy(&string).chars().count()),
        None => value.is_container().then(|| value.len()),
    }
}

/// The order of two scalars of the same kind. Other values have none.
fn order(left: Value, right: Value, budget: &mut Budget) -> Done<Option<Ordering>> {
    if let (Some(left), Some(right)) = (left.number(), right.number()) {
        budget.spend(2)?;
        return Ok(left.compare(right));
    }
    if left.kind() != right.kind() {
        return Ok(None);
    }
    budget.read(left)?;
    budget.read(right)?;
    Ok(match left.kind() {
        Kind::Null => Some(Ordering::Equal),
        Kind::Boolean => Some(left.is_true().cmp(&right.is_true())),
        Kind::String => Some(left.string().cmp(&right.string())),
        Kind::Number | Kind::Array | Kind::Object => None,
    })
}

fn are_equal(left: Value, right: Value, budget: &mut Budget) -> Done<bool> {
    if left.is_container() && left.kind() == right.kind() {
        budget.decode(left)?;
        budget.decode(right)?;
        return Ok(left.equals(right));
    }
    Ok(order(left, right, budget)?.is_some_and(Ordering::is_eq))
}

fn contains(array: Value, wanted: Value, budget: &mut Budget) -> Done<bool> {
    budget.open(array)?;
    for element in array.elements_from(0) {
        budget.spend(1)?;
        if are_equal(element, wanted, budget)? {
            return Ok(true);
        }
    }
    Ok(false)
}
