//! The operators and functions of expressions. Given the wrong arguments, they have no value.

use super::filter::{Item, Operand, length};
use super::regexes::Regexes;
use super::select::{Budget, Done};
use crate::modules::json::node::Node;
use crate::modules::json::number::Number;
use crate::modules::json::text::quote;
use crate::modules::json::value::{Kind, Value, close};

#[derive(Clone, Copy)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl Operator {
    /// Two integers give an integer, unless they are divided or the result does not fit.
    pub fn apply(self, left: Number, right: Number) -> Option<Number> {
        if let (Number::Integer(left), Number::Integer(right)) = (left, right) {
            let exact = match self {
                Self::Add => left.checked_add(right),
                Self::Subtract => left.checked_sub(right),
                Self::Multiply => left.checked_mul(right),
                Self::Divide => None,
                Self::Remainder => left.checked_rem(right),
            };
            if let Some(exact) = exact {
                return Some(Number::Integer(exact));
            }
        }
        Number::float(match self {
            Self::Add => left.as_f64() + right.as_f64(),
            Self::Subtract => left.as_f64() - right.as_f64(),
            Self::Multiply => left.as_f64() * right.as_f64(),
            Self::Divide => left.as_f64() / right.as_f64(),
            Self::Remainder => left.as_f64() % right.as_f64(),
        })
    }
}

#[derive(Clone, Copy)]
pub enum Function {
    Length,
    Count,
    Value,
    Match,
    Search,
    Abs,
    Round(fn(f64) -> f64),
    Concat,
    /// Takes one number or more.
    Aggregate(fn(&[f64]) -> f64),
    First,
    Last,
    Index,
    Keys,
    Append,
}

impl Function {
    pub fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"length" => Self::Length,
            b"count" => Self::Count,
            b"value" => Self::Value,
            b"match" => Self::Match,
            b"search" => Self::Search,
            b"abs" => Self::Abs,
            b"ceiling" => Self::Round(f64::ceil),
            b"floor" => Self::Round(f64::floor),
            b"concat" => Self::Concat,
            b"min" => Self::Aggregate(|all| all.iter().copied().fold(f64::INFINITY, f64::min)),
            b"max" => Self::Aggregate(|all| all.iter().copied().fold(f64::NEG_INFINITY, f64::max)),
            b"sum" => Self::Aggregate(|all| all.iter().sum()),
            b"avg" => Self::Aggregate(mean),
            b"stddev" => Self::Aggregate(deviation),
            b"first" => Self::First,
            b"last" => Self::Last,
            b"index" => Self::Index,
            b"keys" => Self::Keys,
            b"append" => Self::Append,
            _ => return None,
        })
    }

    pub fn call<'a>(
        self,
        arguments: &[Operand<'a>],
        regexes: &mut Regexes,
        budget: &mut Budget,
    ) -> Done<Operand<'a>> {
        if let (Self::Match | Self::Search, [Operand::One(subject), Operand::One(pattern)]) =
            (self, arguments)
        {
            let whole = matches!(self, Self::Match);
            let is_match = regexes.is_match(subject.value(), pattern.value(), whole, budget)?;
            return Ok(Operand::computed(if is_match { b"true" } else { b"false" }));
        }
        Ok(self.compute(arguments).unwrap_or(Operand::Nothing))
    }

    fn compute<'a>(self, arguments: &[Operand<'a>]) -> Option<Operand<'a>> {
        let count = |count: usize| Operand::number(Some(Number::Integer(count as i64)));
        Some(match (self, arguments) {
            (Self::Length, [Operand::List(items)]) => count(items.len()),
            (Self::Length, [it]) => count(length(it.single()?)?),
            (Self::Count, [it]) => count(it.items().len()),
            (Self::Value, [Operand::One(item)]) => Operand::One(item.clone()),
            (Self::Abs, [it]) => Operand::number(match it.single()?.number()? {
                Number::Integer(integer) => Some(Number::Unsigned(integer.unsigned_abs())),
                Number::Float(float) => Number::float(float.abs()),
                unsigned => Some(unsigned),
            }),
            (Self::Round(round), [it]) => Operand::number(match it.single()?.number()? {
                Number::Float(float) if float.abs() < i64::MAX as f64 => {
                    Some(Number::Integer(round(float) as i64))
                }
                whole => Some(whole),
            }),
            (Self::Concat, [_, ..]) => {
                let strings = arguments.iter().map(|it| it.single()?.string());
                let mut text = Vec::new();
                quote(&strings.collect::<Option<Vec<_>>>()?.concat(), &mut text);
                Operand::computed(&text)
            }
            (Self::Aggregate(aggregate), [it]) => {
                let numbers = elements(it)?
                    .into_iter()
                    .map(|it| it.number().map(Number::as_f64));
                let numbers = numbers
                    .collect::<Option<Vec<_>>>()
                    .filter(|it| !it.is_empty())?;
                Operand::number(Number::float(aggregate(&numbers)))
            }
            (Self::First, [it]) => Operand::computed(&elements(it)?.first()?.text()),
            (Self::Last, [it]) => Operand::computed(&elements(it)?.last()?.text()),
            (Self::Index, [it, index]) => {
                let Number::Integer(index) = index.single()?.number()? else {
                    return None;
                };
                let all = elements(it)?;
                let index = if index < 0 {
                    index + all.len() as i64
                } else {
                    index
                };
                Operand::computed(&all.get(usize::try_from(index).ok()?)?.text())
            }
            (Self::Keys, [it]) => {
                let members = it.items().iter().flat_map(|it| it.value().members());
                let quoted = members.map(|(name, _)| Node::new(&[b"\"", name, b"\""].concat()));
                Operand::List(quoted.map(Item::Computed).collect())
            }
            (Self::Append, [it, extra @ (Operand::One(_) | Operand::List(_))]) => {
                let copy = |value: Value| Item::Computed(Node::new(&value.text()));
                let mut items = match elements(it) {
                    Some(elements) => elements.into_iter().map(copy).collect(),
                    None => it.items().to_vec(),
                };
                items.push(extra.single().map_or_else(|| array_of(extra.items()), copy));
                Operand::List(items)
            }
            _ => return None,
        })
    }
}

/// The items of a list, or the elements of a single array.
fn elements<'o>(operand: &'o Operand) -> Option<Vec<Value<'o>>> {
    if let Operand::List(items) = operand {
        return Some(items.iter().map(Item::value).collect());
    }
    let array = operand.single().filter(|it| it.kind() == Kind::Array)?;
    Some(array.elements_from(0).collect())
}

fn array_of<'a>(items: &[Item]) -> Item<'a> {
    let mut text = vec![b'['];
    for item in items {
        item.value().write(&mut text);
        text.push(b',');
    }
    close(&mut text, b']');
    Item::Computed(Node::new(&text))
}

fn mean(numbers: &[f64]) -> f64 {
    numbers.iter().sum::<f64>() / numbers.len() as f64
}

/// The standard deviation of a whole population.
fn deviation(numbers: &[f64]) -> f64 {
    let centre = mean(numbers);
    let squares: Vec<_> = numbers.iter().map(|it| (it - centre).powi(2)).collect();
    mean(&squares).sqrt()
}
