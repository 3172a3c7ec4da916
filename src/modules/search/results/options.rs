//! The arguments of FT.SEARCH.

use super::excerpt::Excerpting;
use crate::command::{Args, Error, Outcome};
use crate::modules::search::arguments::{Operands, lossy, refusal};
use crate::modules::search::execution::Request;
use crate::modules::search::query::{Bounds, Circle, Kind};
use crate::modules::search::settings::Settings;
use crate::text::parse_i64;

pub struct Options<'a> {
    pub request: Request<'a>,
    pub offset: usize,
    pub count: usize,
    /// The field to sort by, and whether that is in descending order.
    pub sort: Option<(&'a [u8], bool)>,
    pub with_content: bool,
    pub with_scores: bool,
    pub with_payloads: bool,
    pub with_sort_keys: bool,
    pub explains_scores: bool,
    /// What RETURN lists: each field or path, and its name in the reply.
    pub returned: Option<Vec<(&'a [u8], &'a [u8])>>,
    pub excerpting: Excerpting<'a>,
}

impl<'a> Options<'a> {
    /// `args` start at the query.
    pub fn parse(args: &mut Args<'a>, settings: &'a Settings) -> Outcome<Self> {
        const DEFAULT_COUNT: usize = 10;
        let words = args.remaining();
        let mut options = Self {
            request: Request::new(args.next_bytes()?, settings),
            offset: 0,
            count: DEFAULT_COUNT.min(settings.search_max_search_results),
            sort: None,
            with_content: true,
            with_scores: false,
            with_payloads: false,
            with_sort_keys: false,
            explains_scores: false,
            returned: None,
            excerpting: Excerpting::default(),
        };
        while let Some(option) = args.next_keyword() {
            if !options.take(&option, args)? && !options.request.take_option(&option, args)? {
                let (word, position) = (lossy(args.previous()), words - args.remaining() - 1);
                return Err(refusal!(
                    "Unknown argument `{word}` at position {position} for <main>"
                ));
            }
        }
        if options.explains_scores && !options.with_scores {
            return Err(Error::Coded(
                "EXPLAINSCORE must be accompanied with WITHSCORES",
            ));
        }
        Ok(options)
    }

    /// How many of the best matches it takes to fill the page.
    pub fn wanted(&self) -> usize {
        if self.count == 0 {
            0
        } else {
            self.offset + self.count
        }
    }

    /// How many items a row has in RESP2, or entries in RESP3 without the last.
    pub fn items_per_row(&self) -> usize {
        let parts = [
            self.with_scores,
            self.with_payloads,
            self.with_sort_keys,
            self.with_content,
        ];
        1 + parts.into_iter().filter(|&it| it).count()
    }

    fn take(&mut self, option: &[u8], args: &mut Args<'a>) -> Outcome<bool> {
        match option {
            b"NOCONTENT" => self.with_content = false,
            b"WITHSCORES" => self.with_scores = true,
            b"WITHPAYLOADS" => self.with_payloads = true,
            b"WITHSORTKEYS" => self.with_sort_keys = true,
            b"EXPLAINSCORE" => self.explains_scores = true,
            b"LIMIT" => self.take_limit(args)?,
            b"SORTBY" => self.take_sort(args)?,
            b"RETURN" => self.take_returned(args.list_operand("RETURN")?)?,
            b"SUMMARIZE" => (self.excerpting.take_summary(args))
                .ok_or(Error::Coded("Bad arguments for SUMMARIZE"))?,
            b"HIGHLIGHT" => (self.excerpting.take_highlight(args))
                .ok_or(Error::Coded("Bad arguments for HIGHLIGHT"))?,
            b"FILTER" => {
                let Ok(&[field, min, max]) = args.take(3) else {
                    return Err(Error::Coded("FILTER requires 3 arguments"));
                };
                self.request
                    .filters
                    .push(Kind::Range(field.into(), Bounds::parse(min, max)?));
            }
            b"GEOFILTER" => self.request.filters.push(take_circle(args)?),
            b"ADDSCORES" => return Err(Error::Coded("ADDSCORES is not supported on FT.SEARCH")),
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn take_limit(&mut self, args: &mut Args) -> Outcome {
        let Ok(&[offset, count]) = args.take(2) else {
            return Err(Error::Coded("LIMIT requires two arguments"));
        };
        let number = |word| usize::try_from(parse_i64(word)?).ok();
        let numbers = number(offset).zip(number(count));
        let (offset, count) = numbers.ok_or(Error::Coded("LIMIT needs two numeric arguments"))?;
        let max = self.request.settings.search_max_search_results;
        if count > max {
            return Err(refusal!("LIMIT exceeds maximum of {max}"));
        }
        if offset > max {
            return Err(refusal!("OFFSET exceeds maximum of {max}"));
        }
        (self.offset, self.count) = (offset, count.min(max - offset));
        Ok(())
    }

    fn take_sort(&mut self, args: &mut Args<'a>) -> Outcome {
        if self.sort.is_some() {
            return Err(Error::Coded("Multiple SORTBY steps are not allowed"));
        }
        let field = args
            .optional()
            .ok_or(Error::Coded("Bad SORTBY arguments"))?;
        self.sort = Some((field, !args.eat("ASC") && args.eat("DESC")));
        match args.eat("MAX") {
            true => Err(Error::Coded("SORTBY MAX is not supported by FT.SEARCH")),
            false => Ok(()),
        }
    }

    fn take_returned(&mut self, mut words: &[&'a [u8]]) -> Outcome {
        let is_as = |word: &[u8]| word.eq_ignore_ascii_case(b"AS");
        self.with_content &= !words.is_empty();
        let returned = self.returned.get_or_insert_default();
        while let Some(&path) = words.split_off_first() {
            let name = match *words {
                [word] if is_as(word) => {
                    return Err(Error::Coded(
                        "RETURN path AS name - must be accompanied with NAME",
                    ));
                }
                [word, name, ..] if is_as(word) && is_as(name) => {
                    return Err(Error::Coded("Alias for RETURN cannot be `AS`"));
                }
                [word, name, ..] if is_as(word) => {
                    words = &words[2..];
                    name
                }
                _ => path,
            };
            returned.push((path, name));
        }
        Ok(())
    }
}

fn take_circle(args: &mut Args) -> Outcome<Kind> {
    if args.remaining() < 5 {
        return Err(Error::Coded("GEOFILTER requires 5 arguments"));
    }
    let field = args.next_bytes()?;
    let numbers = [
        args.float_operand("<lon>")?,
        args.float_operand("<lat>")?,
        args.float_operand("<radius>")?,
    ];
    let unit = args.next_bytes()?;
    Circle::unit(unit).ok_or_else(|| refusal!("Unknown distance unit {}", lossy(unit)))?;
    Ok(Kind::Circle(field.into(), Circle::new(numbers, unit)?))
}
