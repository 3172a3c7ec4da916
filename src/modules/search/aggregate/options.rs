//! The arguments of FT.AGGREGATE.

use super::plan::{Plan, unknown_argument};
use crate::command::prelude::*;
use crate::modules::search::arguments::{Operands, lossy, refusal};
use crate::modules::search::execution::Request;
use crate::modules::search::settings::Settings;

const DEFAULT_PAGE_ROWS: usize = 1000;

pub struct Options<'a> {
    pub request: Request<'a>,
    pub plan: Plan,
    pub adds_scores: bool,
    pub paging: Option<Paging>,
}

/// What follows WITHCURSOR.
#[derive(Clone, Copy)]
pub struct Paging {
    pub rows: usize,
    pub max_idle: u64,
}

impl<'a> Options<'a> {
    /// `args` start at the query.
    pub fn parse(args: &mut Args<'a>, settings: &'a Settings) -> Outcome<Self> {
        let words = args.remaining();
        let query = args
            .optional()
            .ok_or(Error::Coded("No query string provided"))?;
        let mut options = Self {
            request: Request::new(query, settings),
            plan: Plan::default(),
            adds_scores: false,
            paging: None,
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"ADDSCORES" => options.adds_scores = true,
                b"NOCONTENT" => options.plan.only_counts = true,
                b"WITHCURSOR" => options.paging = Some(Paging::parse(args, settings)?),
                name @ (b"RETURN" | b"SUMMARIZE" | b"HIGHLIGHT") => {
                    return Err(refusal!("{} is not supported on FT.AGGREGATE", lossy(name)));
                }
                name if options.plan.take_step(
                    name,
                    args,
                    settings.search_max_aggregate_results,
                )? => {}
                name if options.request.take_option(name, args)? => {}
                _ => {
                    return Err(unknown_argument(
                        args.previous(),
                        words - args.remaining() - 1,
                        b"<main>",
                    ));
                }
            }
        }
        Ok(options)
    }
}

impl Paging {
    fn parse(args: &mut Args, settings: &Settings) -> Outcome<Self> {
        let mut paging = Self {
            rows: DEFAULT_PAGE_ROWS,
            max_idle: settings.search_cursor_max_idle,
        };
        loop {
            if args.eat("COUNT") {
                paging.rows = args.positive_operand("COUNT")?;
            } else if args.eat("MAXIDLE") {
                paging.max_idle = settings
                    .search_cursor_max_idle
                    .min(args.positive_operand("MAXIDLE")? as u64);
            } else {
                return Ok(paging);
            }
        }
    }
}
