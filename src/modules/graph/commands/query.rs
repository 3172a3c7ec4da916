//! The commands that run or explain a query.

use super::reply::{Form, Results, write_statistics};
use super::{Missing, OF_FALKORDB, text, with_graph};
use crate::command::prelude::*;
use crate::modules::graph::environment::Request;
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::execution::{Profile, Run, Stop};
use crate::modules::graph::plan::{self, Plan};
use crate::modules::graph::settings::Settings;
use crate::modules::graph::store::{Committed, Transaction};
use crate::modules::graph::stored::Stored;
use crate::modules::graph::syntax::split_parameters;
use crate::text::parse_u64;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    ReadWrite,
    ReadOnly,
    Profile,
}

impl Mode {
    fn command(self) -> &'static str {
        match self {
            Self::ReadWrite => "GRAPH.QUERY",
            Self::ReadOnly => "GRAPH.RO_QUERY",
            Self::Profile => "GRAPH.PROFILE",
        }
    }
}

struct Query<'a> {
    mode: Mode,
    source: &'a str,
    form: Form,
    /// In milliseconds, or 0.
    timeout: u64,
    /// The graph's version as the client knows it, if it wants that checked.
    version: Option<u64>,
    request: Request<'a>,
    keeps_effects: bool,
}

pub fn query(call: &mut Call, mode: Mode) -> Outcome {
    // Our own masters send only effects.
    if call.origin.is_replay() {
        return Err(OF_FALKORDB);
    }
    let args = &mut call.args;
    let key = args.next_bytes()?;
    let mut query = Query {
        mode,
        source: text(args.next_bytes()?)?,
        form: Form::Verbose,
        timeout: 0,
        version: None,
        request: Request::new(Settings::of(call.config), call.db.now()),
        keeps_effects: call.rewrite.is_wanted(),
    };
    while let Some(option) = args.next_keyword() {
        let mut number = |otherwise| {
            args.optional()
                .and_then(parse_u64)
                .ok_or(Error::Coded(otherwise))
        };
        match &*option {
            b"--COMPACT" => query.form = Form::Compact,
            b"TIMEOUT" => query.timeout = number("Failed to parse query timeout value")?,
            b"VERSION" => query.version = Some(number("Failed to parse graph version value")?),
            // FalkorDB ignores any other word, and some clients send one.
            _ => {}
        }
    }
    let missing = if mode == Mode::ReadOnly {
        Missing::Refuse
    } else {
        Missing::Create
    };
    with_graph((&mut call.db, call.rewrite), key, missing, |stored| {
        query.answer(stored, call.reply)
    })
}

impl Query<'_> {
    fn answer(&self, stored: &mut Stored, reply: &mut Reply) -> Result<Committed> {
        let Stored {
            graph,
            plans,
            slow_log,
            ..
        } = stored;
        if self
            .version
            .is_some_and(|known| known != u64::from(graph.version()))
        {
            reply.array(2);
            reply.error(b"version mismatch");
            reply.integer(graph.version());
            return Ok(Committed::default());
        }
        let settings = self.request.settings;
        let mut budget = settings.budget(self.timeout, true)?;
        let (parameters, start) = split_parameters(self.source, &budget)?;
        let (header, body) = self.source.split_at(start);
        let (plan, is_cached) = plans.plan(body, graph, settings, &budget)?;
        match (plan.writes, self.mode) {
            (true, Mode::ReadOnly) => {
                fail!("graph.RO_QUERY is to be executed only on read-only queries")
            }
            (true, _) => {}
            (false, _) => budget.set_time_limit(settings.time_limit(self.timeout, false)?),
        }

        let mut run = Run::new(&plan, &parameters, &self.request, &budget)?;
        let mut transaction = Transaction::new(graph, &budget, self.keeps_effects);
        let outcome = match self.mode {
            Mode::Profile => profile(&mut run, &plan, &mut transaction, reply),
            _ => self.write_rows(&run, &plan, &mut transaction, reply),
        };
        let outcome = outcome.and_then(|()| transaction.check_constraints());
        let time = budget.elapsed();
        slow_log.note(time, self.request.now, self.mode.command(), body, header);
        outcome?;
        if self.mode != Mode::Profile {
            write_statistics(&transaction.statistics, is_cached, time, reply);
        }
        Ok(transaction.commit())
    }

    /// Writes all of the reply but its statistics.
    fn write_rows(
        &self,
        run: &Run,
        plan: &Plan,
        transaction: &mut Transaction,
        reply: &mut Reply,
    ) -> Result {
        let Some(columns) = &plan.columns else {
            reply.array(1);
            return run.execute(transaction, &mut |_, _| Ok(()));
        };
        let most =
            usize::try_from(self.request.settings.graph_resultset_size).unwrap_or(usize::MAX);
        reply.array(3);
        let mut results = Results::start(columns, self.form, transaction.budget(), reply);
        run.execute(transaction, &mut |graph, row| match results.len() < most {
            true => Ok(results.push(graph, row)?),
            false => Err(Stop::Enough),
        })?;
        results.finish();
        Ok(())
    }
}

fn profile(run: &mut Run, plan: &Plan, transaction: &mut Transaction, reply: &mut Reply) -> Result {
    run.profile = Some(Profile::new());
    run.execute(transaction, &mut |_, _| Ok(()))?;
    let profile = run.profile.take().expect("it was just set");
    reply.bulks(plan::explain(plan, &|operator| profile.remark(operator))?);
    Ok(())
}

pub fn explain(call: &mut Call) -> Outcome {
    let (key, source) = (call.args.next_bytes()?, text(call.args.next_bytes()?)?);
    let settings = Settings::of(call.config);
    with_graph(
        (&mut call.db, call.rewrite),
        key,
        Missing::Refuse,
        |Stored { graph, plans, .. }| {
            let budget = settings.budget(0, false)?;
            let (_, start) = split_parameters(source, &budget)?;
            let (plan, _) = plans.plan(&source[start..], graph, settings, &budget)?;
            call.reply.bulks(plan::explain(&plan, &|_| String::new())?);
            Ok(Committed::default())
        },
    )
}
