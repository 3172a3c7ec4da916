//! The attributes of a part of a query, as in `(red fox)=>{$weight: 2; $slop: 1}`.

use super::lexer::Symbol;
use super::parser::Parser;
use super::{Kind, Node};
use crate::command::{Keyword, Outcome};
use crate::modules::search::analysis::unescaped;
use crate::modules::search::arguments::{lossy, refusal};
use crate::text::{parse_f64, parse_i64};

impl Parser<'_> {
    /// Reads from `=>` to `}`. There is no `node` if the attributes follow a stop word.
    pub fn attributes(&mut self, mut node: Option<&mut Node>) -> Outcome {
        self.take()?;
        self.expect_mark(b'{')?;
        loop {
            if self.token.symbol == Symbol::Parameter {
                let name = self.take()?.text;
                self.expect_mark(b':')?;
                let value = self.word_or_parameter()?;
                if let Some(node) = &mut node {
                    node.set_attribute(name, value)?;
                }
            }
            if !self.eat(b';')? {
                return self.expect_mark(b'}');
            }
        }
    }
}

impl Node {
    fn set_attribute(&mut self, name: &[u8], value: &[u8]) -> Outcome {
        let invalid = || refusal!("Invalid value ({}) for `{}`", lossy(value), lossy(name));
        let switch = || match &*Keyword::new(value) {
            b"TRUE" | b"1" => Ok(true),
            b"FALSE" | b"0" => Ok(false),
            _ => Err(invalid()),
        };
        match (&*Keyword::new(name), &mut self.kind) {
            (b"WEIGHT", _) => {
                self.weight = parse_f64(value)
                    .filter(|it| *it >= 0.0)
                    .ok_or_else(invalid)?
            }
            (b"SLOP", _) => {
                let slop = parse_i64(value)
                    .filter(|it| *it >= -1)
                    .ok_or_else(invalid)?;
                self.slop = u32::try_from(slop).ok();
            }
            (b"INORDER", _) => self.is_in_order = Some(switch()?),
            (b"PHONETIC", _) => self.is_phonetic = Some(switch()?),
            (b"YIELD_DISTANCE_AS", Kind::Vector(query)) => {
                if let Some(earlier) = query.alias.replace(unescaped(value)) {
                    let (earlier, later) = (lossy(&earlier), lossy(value));
                    return Err(refusal!(
                        "Distance field was specified twice for vector query: {earlier} and {later}"
                    ));
                }
            }
            (
                b"EF_RUNTIME"
                | b"EPSILON"
                | b"HYBRID_POLICY"
                | b"BATCH_SIZE"
                | b"SEARCH_WINDOW_SIZE"
                | b"USE_SEARCH_HISTORY"
                | b"SEARCH_BUFFER_CAPACITY",
                Kind::Vector(query),
            ) => query.options.push((name.into(), value.into())),
            // Every shard is always asked for all k.
            (b"SHARD_K_RATIO", Kind::Vector(_)) => {
                parse_f64(value)
                    .filter(|it| *it > 0.0 && *it <= 1.0)
                    .ok_or_else(invalid)?;
            }
            _ => return Err(refusal!("Invalid attribute {}", lossy(name))),
        }
        Ok(())
    }
}
