//! The arguments of FT.HYBRID.

use super::fusion::Method;
use crate::command::prelude::*;
use crate::modules::search::aggregate::{Name, Plan, property, unknown_argument};
use crate::modules::search::arguments::{OUT_OF_BOUNDS, Operands, bad_arguments, lossy, refusal};
use crate::modules::search::execution::Request;
use crate::modules::search::query::{Reach, Text};
use crate::modules::search::settings::Settings;

const DEFAULT_NEIGHBOURS: usize = 10;
const DEFAULT_WINDOW: usize = 20;
const DEFAULT_CONSTANT: f64 = 60.0;
const DEFAULT_WEIGHTS: [f64; 2] = [0.3, 0.7];

pub struct Options<'a> {
    /// Has the query of SEARCH.
    pub request: Request<'a>,
    pub text_alias: Option<Name>,
    pub vector: VectorClause<'a>,
    pub combination: Combination,
    pub plan: Plan,
}

/// What follows VSIM.
pub struct VectorClause<'a> {
    pub field: Name,
    /// A `$parameter`, or the vector itself.
    pub vector: &'a [u8],
    pub reach: Reach,
    /// Pairs such as EF_RUNTIME and its value.
    pub tuning: Vec<(Text, Text)>,
    pub filter: Option<&'a [u8]>,
    pub alias: Option<Name>,
}

/// What follows COMBINE.
pub struct Combination {
    pub method: Method,
    /// How many of each side's best documents are fused.
    pub window: usize,
    pub alias: Option<Name>,
}

impl<'a> Options<'a> {
    /// `args` start at SEARCH.
    pub fn parse(args: &mut Args<'a>, settings: &'a Settings) -> Outcome<Self> {
        if !args.eat("SEARCH") {
            return Err(Error::Coded("SEARCH argument is required"));
        }
        let mut request = Request::new(args.operand("SEARCH")?, settings);
        // Dialect 1 has no parameters.
        request.dialect = request.dialect.max(2);
        let mut text_alias = None;
        while !args.eat("VSIM") {
            match args.next_keyword().as_deref() {
                Some(b"SCORER") => _ = request.take_option(b"SCORER", args)?,
                Some(b"YIELD_SCORE_AS") => text_alias = Some(take_alias(args)?),
                Some(_) => return Err(unknown(args, "SEARCH")),
                None => return Err(Error::Coded("VSIM argument is required")),
            }
        }
        let vector = VectorClause::parse(args)?;
        let mut combination = Combination::default();
        let mut plan = Plan {
            sorts_by_bare_names: true,
            ..Plan::default()
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"COMBINE" => combination = Combination::parse(args)?,
                // This allows any order, and the best first is one.
                b"NOSORT" => {}
                name @ (b"PARAMS" | b"TIMEOUT" | b"FORMAT" | b"DIALECT") => {
                    _ = request.take_option(name, args)?
                }
                name @ (b"WITHCURSOR" | b"EXPLAINSCORE") => {
                    return Err(refusal!("{} is not supported on FT.HYBRID", lossy(name)));
                }
                name if plan.take_step(name, args, settings.search_max_search_results)? => {}
                _ => {
                    let position = args.all().len() - args.remaining() - 1;
                    return Err(unknown_argument(args.previous(), position, b"<main>"));
                }
            }
        }
        Ok(Self {
            request,
            text_alias,
            vector,
            combination,
            plan,
        })
    }
}

impl<'a> VectorClause<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let mut clause = Self {
            field: property(args.operand("VSIM")?),
            vector: args.operand("VSIM")?,
            reach: Reach::Nearest(DEFAULT_NEIGHBOURS),
            tuning: Vec::new(),
            filter: None,
            alias: None,
        };
        if args.eat("KNN") {
            clause.take_reach(args, "KNN", "K")?;
        } else if args.eat("RANGE") {
            clause.take_reach(args, "RANGE", "RADIUS")?;
        }
        loop {
            if clause.filter.is_none() && args.eat("FILTER") {
                clause.take_filter(args)?;
            } else if args.eat("YIELD_SCORE_AS") {
                clause.alias = Some(take_alias(args)?);
            } else {
                return Ok(clause);
            }
        }
    }

    fn take_reach(&mut self, args: &mut Args, clause: &str, required: &str) -> Outcome {
        let mut reach = None;
        for_each_option(args, clause, |name, args| {
            match (clause, name) {
                ("KNN", b"K") => reach = Some(Reach::Nearest(args.positive_operand("K")?)),
                ("RANGE", b"RADIUS") => reach = Some(Reach::Within(args.float_operand("RADIUS")?)),
                // This is about the shards of a cluster, and asks only for fewer results from each.
                ("KNN", b"SHARD_K_RATIO") => _ = args.float_operand("SHARD_K_RATIO")?,
                (_, b"YIELD_SCORE_AS") => self.alias = Some(take_alias(args)?),
                // The vector field knows which options it has.
                _ => self
                    .tuning
                    .push((args.previous().into(), args.operand(clause)?.into())),
            }
            Ok(true)
        })?;
        self.reach = reach.ok_or_else(|| refusal!("Missing required argument {required}"))?;
        Ok(())
    }

    /// Takes `[count] query [POLICY policy] [BATCH_SIZE size]`. Redis 8.4 has no count.
    fn take_filter(&mut self, args: &mut Args<'a>) -> Outcome {
        let mut ahead = *args;
        if ahead
            .next_i64()
            .is_ok_and(|count| [1, 3, 5].contains(&count))
            && !ahead.is_done()
        {
            *args = ahead;
        }
        self.filter = Some(args.operand("FILTER")?);
        loop {
            if args.eat("POLICY") {
                let policy = if args.eat("ADHOC") {
                    b"ADHOC_BF"
                } else {
                    args.operand("POLICY")?
                };
                self.tuning.push((b"HYBRID_POLICY".into(), policy.into()));
            } else if args.eat("BATCH_SIZE") {
                self.tuning
                    .push((b"BATCH_SIZE".into(), args.operand("BATCH_SIZE")?.into()));
            } else {
                return Ok(());
            }
        }
    }
}

impl Default for Combination {
    fn default() -> Self {
        Self {
            method: Method::Rrf {
                constant: DEFAULT_CONSTANT,
            },
            window: DEFAULT_WINDOW,
            alias: None,
        }
    }
}

impl Combination {
    fn parse(args: &mut Args) -> Outcome<Self> {
        let mut this = Self::default();
        if args.eat("LINEAR") {
            this.method = Method::Linear {
                weights: DEFAULT_WEIGHTS,
            };
        } else if !args.eat("RRF") {
            return Err(bad_arguments("COMBINE", "Expected RRF or LINEAR"));
        }
        // Client libraries leave the count out when there are no options.
        if { *args }.next_i64().is_ok() {
            for_each_option(args, "COMBINE", |name, args| {
                match (name, &mut this.method) {
                    (b"CONSTANT", Method::Rrf { constant }) => {
                        *constant = take_weight(args, "CONSTANT")?
                    }
                    (b"ALPHA", Method::Linear { weights }) => {
                        weights[0] = take_weight(args, "ALPHA")?
                    }
                    (b"BETA", Method::Linear { weights }) => {
                        weights[1] = take_weight(args, "BETA")?
                    }
                    (b"WINDOW", _) => this.window = args.positive_operand("WINDOW")?,
                    (b"YIELD_SCORE_AS", _) => this.alias = Some(take_alias(args)?),
                    _ => return Ok(false),
                }
                Ok(true)
            })?;
        }
        if args.eat("YIELD_SCORE_AS") {
            this.alias = Some(take_alias(args)?);
        }
        Ok(this)
    }
}

/// Takes a count and that many words, which are options. `take` is given each name, takes its
/// value, and says whether it knows the name.
fn for_each_option(
    args: &mut Args,
    clause: &str,
    mut take: impl FnMut(&[u8], &mut Args) -> Outcome<bool>,
) -> Outcome {
    let words = [&[clause.as_bytes()], args.list_operand(clause)?].concat();
    let mut options = Args::new(&words, None);
    while let Some(name) = options.next_keyword() {
        if !take(&name, &mut options)? {
            return Err(unknown(&options, clause));
        }
    }
    Ok(())
}

fn unknown(args: &Args, clause: &str) -> Error {
    refusal!("Unknown argument `{}` in {clause}", lossy(args.previous()))
}

fn take_alias(args: &mut Args) -> Outcome<Name> {
    args.operand("YIELD_SCORE_AS").map(Name::from)
}

fn take_weight(args: &mut Args, option: &str) -> Outcome<f64> {
    let weight = Some(args.float_operand(option)?).filter(|it| (0.0..f64::INFINITY).contains(it));
    weight.ok_or_else(|| bad_arguments(option, OUT_OF_BOUNDS))
}
