//! The commands, and what all of those that write have in common.

mod bulk;
mod config;
mod constraint;
mod keys;
mod query;
mod reply;

use self::query::Mode;
use super::budget::Budget;
use super::error::{Result, fail};
use super::settings::Settings;
use super::store::{Committed, Transaction, replay};
use super::stored::Stored;
use crate::command::Handler;
use crate::command::prelude::*;
use crate::keyspace::Db;
use crate::keyspace::values::Boxed;
use crate::store::Rewrite;

const WRITES: &str = "write denyoom noscript";
const QUERY: &str = "graph query [TIMEOUT milliseconds] [--compact] [version version]";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::data("graph.query", -3, |call| query::query(call, Mode::ReadWrite), WRITES)
        .key("RW access update")
        .docs("1.0.0", QUERY, "Runs a Cypher query, and makes the graph if there is none."),
    Command::data("graph.ro_query", -3, |call| query::query(call, Mode::ReadOnly), "readonly noscript")
        .key("RO access")
        .docs("2.2.8", QUERY, "Runs a Cypher query that only reads."),
    Command::data("graph.explain", -3, query::explain, "readonly noscript")
        .key("RO access")
        .docs("2.0.0", "graph query", "Shows a query's plan without running it."),
    Command::data("graph.profile", -3, |call| query::query(call, Mode::Profile), WRITES)
        .key("RW access update")
        .docs("2.0.0", "graph query [TIMEOUT milliseconds]", "Runs a query, and shows the rows and the time of each step of its plan."),
    Command::data("graph.constraint", -8, constraint::constraint, WRITES)
        .keys(Keys::at(2, "RW access update"))
        .docs("2.12.0", "<CREATE|DROP> graph <UNIQUE|MANDATORY> <NODE label|RELATIONSHIP type> PROPERTIES count property [property ...]", "Adds or removes a constraint."),
    Command::data("graph.bulk", -6, bulk::bulk, WRITES)
        .key("RW access update")
        .docs("1.0.0", "graph [BEGIN] nodes edges labels types [batch [batch ...]]", "Adds the nodes and edges that the bulk loader has packed."),
    Command::data("graph.copy", 3, keys::copy, WRITES)
        .key("RO access")
        .keys(Keys::at(2, "OW insert"))
        .docs("4.0.0", "source destination", "Copies a graph to a new key."),
    Command::data("graph.delete", 2, keys::delete, "write noscript")
        .key("RM delete")
        .docs("1.0.0", "graph", "Deletes a graph."),
    Command::scattered("graph.list", 1, keys::list, "readonly noscript")
        .tips(UNORDERED)
        .docs("2.4.3", "", "Lists the graphs."),
    Command::data("graph.memory", -3, keys::memory, "readonly noscript")
        .keys(Keys::at(2, "RO"))
        .docs("4.10.0", "USAGE graph [SAMPLES count]", "Gives the megabytes that each part of a graph takes."),
    Command::data("graph.slowlog", -2, keys::slow_log, "readonly noscript")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs("2.0.12", "graph [RESET]", "Lists a graph's ten slowest queries, or forgets them."),
    Command::new("graph.config", -3, Handler::Settings(config::config), "noscript @admin @dangerous")
        .docs("2.2.11", "<GET name|SET name value [name value ...]>", "Reads or changes settings, by their names in `loadmodule`."),
    Command::data("graph._apply", -3, apply, WRITES)
        .key("RW access update")
        .docs("4.22.1", "graph effects [effects ...]", "Repeats the changes of a write. Replicas and the AOF get this."),
    Command::data("graph.effect", -2, |_| Err(OF_FALKORDB), "write noscript")
        .docs("2.12.0", "graph effects", "Is refused. A FalkorDB master sends this."),
    Command::data("graph.udf", -2, |_| Err(Error::Other("functions in JavaScript are not supported")), "write noscript")
        .docs("4.16.0", "subcommand [argument ...]", "Is refused, as there are no functions in JavaScript."),
];

const NO_GRAPH: Error = Error::Other("Invalid graph operation on empty key");
const OF_FALKORDB: Error = Error::Other(
    "reddle cannot follow a FalkorDB master or replay its AOF. Load a snapshot that FalkorDB has saved instead",
);

const CHANGED: Event = Event::Module(&"graph.modified");

/// What a write does if its key is missing.
#[derive(Clone, Copy, PartialEq)]
enum Missing {
    Create,
    Refuse,
}

/// Lends a graph to `work`, which returns what it has committed, and journals that. A new graph is kept
/// only if the work succeeds.
fn with_graph(
    (db, rewrite): (&mut Db, &mut Rewrite),
    key: &[u8],
    missing: Missing,
    work: impl FnOnce(&mut Stored) -> Result<Committed>,
) -> Outcome {
    /// A longer argument could not be read again.
    const EFFECTS_PER_WORD: usize = 64 << 20;
    let effects = if let Some(mut stored) = db.edit::<Boxed<Stored>>(key)? {
        let Committed { changes, effects } = work(whole(&mut stored)?)?;
        if changes == 0 {
            return Ok(());
        }
        stored.changed_by(changes, CHANGED);
        effects
    } else if missing == Missing::Create {
        let mut stored = Stored::default();
        let Committed { changes, effects } = work(&mut stored)?;
        db.put(Boxed::entry(key, stored))
            .changed_by(changes.max(1), CHANGED);
        effects
    } else {
        return Err(NO_GRAPH);
    };
    let mut words = effects.chunks(EFFECTS_PER_WORD);
    rewrite
        .command("GRAPH._APPLY")
        .arg(key)
        .arg(words.next().unwrap_or_default())
        .args(words);
    Ok(())
}

fn whole(stored: &mut Stored) -> Result<&mut Stored> {
    if stored.fragment.is_some() {
        fail!("ERR the key holds only a part of a graph, whose other keys were not loaded with it");
    }
    Ok(stored)
}

/// Runs a write that is not a query, as one transaction.
fn write(
    call: &mut Call,
    key: &[u8],
    missing: Missing,
    work: impl FnOnce(&mut Transaction) -> Result,
) -> Outcome {
    let (is_replay, keeps_effects) = (call.origin.is_replay(), call.rewrite.is_wanted());
    let budget = if is_replay {
        Budget::unlimited()
    } else {
        Settings::of(call.config).budget(0, true)?
    };
    with_graph((&mut call.db, call.rewrite), key, missing, |stored| {
        let mut transaction = Transaction::new(&mut stored.graph, &budget, keeps_effects);
        work(&mut transaction)?;
        if !is_replay {
            transaction.check_constraints()?;
        }
        Ok(transaction.commit())
    })
}

fn apply(call: &mut Call) -> Outcome {
    let (key, effects) = (call.args.next_bytes()?, call.args.rest().concat());
    write(call, key, Missing::Create, |transaction| {
        replay(&effects, transaction)
    })?;
    call.reply.ok();
    Ok(())
}

fn text(word: &[u8]) -> Result<&str> {
    match str::from_utf8(word) {
        Ok(text) => Ok(text),
        Err(cause) => fail!(
            "Invalid UTF8 string: the byte at offset {} is not UTF-8",
            cause.valid_up_to()
        ),
    }
}
