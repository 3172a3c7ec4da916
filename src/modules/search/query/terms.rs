//! The parts of a query that name terms: words, phrases, affixes, fuzzy words, patterns and tags.

use super::lexer::{Core, Symbol, Token};
use super::parser::Parser;
use super::{Kind, Node, Text, Wording};
use crate::command::Outcome;
use crate::modules::search::analysis::{lower_case, unescaped, words};
use crate::text::parse_f64;

const MAX_EDITS: usize = 3;

/// A typed word as the index has it.
fn term(typed: &[u8]) -> Text {
    lower_case(&unescaped(typed)).into()
}

fn word(text: Text, wording: Wording) -> Node {
    Kind::Word(text, wording).into()
}

impl Parser<'_> {
    /// Reads one thing to find in the TEXT fields. A stop word gives `None`.
    pub fn text(&mut self) -> Outcome<Option<Node>> {
        if self.is_stop_word(self.token) {
            return self.take().map(|_| None);
        }
        let token = self.token;
        Ok(Some(match token.symbol {
            Symbol::Word | Symbol::Number if self.is_first_dialect => {
                let mut words = self.run_of_words(false)?;
                match words.len() {
                    1 => words.remove(0),
                    _ => Kind::And(words).into(),
                }
            }
            Symbol::Word => word(term(self.take()?.text), Wording::Typed),
            Symbol::Number => word(term(self.take()?.text), Wording::Verbatim),
            Symbol::Parameter if !self.is_first_dialect => match self.plain_word()? {
                number if parse_f64(&number).is_some() => word(number, Wording::Verbatim),
                text => word(text, Wording::Typed),
            },
            Symbol::Mark(b'"') if self.is_first_dialect => self.first_dialect_phrase()?,
            Symbol::Quoted => {
                self.take()?;
                let terms = words(token.text).map(|span| term(&token.text[span]));
                Kind::Phrase(terms.map(|it| word(it, Wording::Verbatim)).collect()).into()
            }
            Symbol::Mark(b'%') => self.fuzzy()?,
            Symbol::Affix(affix, core) if core == Core::Text || !self.is_first_dialect => {
                self.take()?;
                let text = match core {
                    Core::Text => term(token.text),
                    Core::Parameter => term(self.value_of(token.text)?),
                };
                Kind::Affix(text, affix).into()
            }
            Symbol::Pattern => Kind::Pattern(lower_case(&self.pattern()?).into()).into(),
            _ => return Err(self.unexpected()),
        }))
    }

    /// Reads a word, a number or a parameter, in lower case.
    fn plain_word(&mut self) -> Outcome<Text> {
        match self.token.symbol {
            Symbol::Word | Symbol::Number => Ok(term(self.take()?.text)),
            _ if self.is_at_parameter() => {
                let name = self.take()?.text;
                Ok(term(self.value_of(name)?))
            }
            _ => Err(self.unexpected()),
        }
    }

    /// In dialect 1, plain words that follow each other are one operand. Outside quotes, a stop word
    /// ends the run, and so does a number after the second word.
    fn run_of_words(&mut self, is_quoted: bool) -> Outcome<Vec<Node>> {
        let mut words = Vec::new();
        loop {
            let is_taken = match self.token.symbol {
                _ if self.is_stop_word(self.token) => is_quoted && words.len() >= 2,
                Symbol::Word => true,
                Symbol::Number => is_quoted || words.len() < 2,
                _ => false,
            };
            if !is_taken {
                return Ok(words);
            }
            let token = self.take()?;
            if !self.is_stop_word(token) {
                let wording = if is_quoted {
                    Wording::Verbatim
                } else {
                    Wording::Typed
                };
                words.push(word(term(token.text), wording));
            }
        }
    }

    fn first_dialect_phrase(&mut self) -> Outcome<Node> {
        self.take()?;
        let mut words = self.run_of_words(true)?;
        if words.is_empty() {
            return Err(self.unexpected());
        }
        self.expect_mark(b'"')?;
        Ok(match words.len() {
            1 => words.remove(0),
            _ => Kind::Phrase(words).into(),
        })
    }

    fn fuzzy(&mut self) -> Outcome<Node> {
        let mut edits = 0;
        while edits < MAX_EDITS && self.eat(b'%')? {
            edits += 1;
        }
        let text = self.plain_word()?;
        for _ in 0..edits {
            self.expect_mark(b'%')?;
        }
        Ok(Kind::Fuzzy(text, edits).into())
    }

    /// Reads `w'pattern'`, or `w'$name'`.
    fn pattern(&mut self) -> Outcome<Text> {
        Ok(match self.take()?.text {
            [b'$', name @ ..] => self.value_of(name)?.into(),
            pattern => pattern.into(),
        })
    }

    /// Reads what follows a `{`. The tags keep their case and their backslashes.
    pub fn tags(&mut self, field: Text) -> Outcome<Node> {
        let is_tag = |token: Token| {
            matches!(
                token.symbol,
                Symbol::Word | Symbol::Number | Symbol::Affix(..)
            )
        };
        let mut tags = vec![self.tag()?];
        loop {
            // Dialect 1 takes any number of closing braces, and even more tags after them.
            while self.is_first_dialect && self.eat(b'}')? {}
            if !self.is_at(b'|') || self.is_first_dialect && !is_tag(self.second()) {
                break;
            }
            self.take()?;
            tags.push(self.tag()?);
        }
        if !self.is_first_dialect {
            self.expect_mark(b'}')?;
        }
        Ok(Kind::Tags(field, tags).into())
    }

    fn tag(&mut self) -> Outcome<Node> {
        let token = self.token;
        match token.symbol {
            Symbol::Quoted => return Ok(word(self.take()?.text.into(), Wording::Typed)),
            Symbol::Pattern => return Ok(Kind::Pattern(self.pattern()?).into()),
            Symbol::Affix(affix, core) if core == Core::Text || !self.is_first_dialect => {
                self.take()?;
                let text = match core {
                    Core::Text => unescaped(token.text),
                    Core::Parameter => self.value_of(token.text)?.into(),
                };
                return Ok(Kind::Affix(text, affix).into());
            }
            _ => {}
        }
        // Several words are one tag, with a space between each two.
        let mut words = Vec::new();
        loop {
            words.push(match self.token.symbol {
                Symbol::Word | Symbol::Number => word(self.take()?.text.into(), Wording::Typed),
                _ if self.is_at_parameter() => {
                    let name = self.take()?.text;
                    word(self.value_of(name)?.into(), Wording::Parameter)
                }
                _ => break,
            });
        }
        match words.len() {
            0 => Err(self.unexpected()),
            1 => Ok(words.remove(0)),
            _ => Ok(Kind::And(words).into()),
        }
    }
}
