//! `call` and `set-timeout`, which send the same request to every node.

use std::io::{self, IsTerminal};

use super::dialogue::say;
use super::{Cluster, Context, Error, Result};
use crate::tools::cli::client::print;
use crate::tools::cli::format::{Printer, Style, printable};

/// Below this, ordinary delays would pass for failures.
const MIN_NODE_TIMEOUT_MILLIS: u64 = 100;

pub fn call(mut cluster: Cluster, words: &[&[u8]], context: &Context) -> Result {
    say(format_args!(">>> Calling {}", printable(words.join(&b' '))))?;
    // Replies are always bare. On a terminal their control characters are spelt out too.
    let printer = Printer {
        style: if io::stdout().is_terminal() {
            Style::Formatted
        } else {
            Style::Raw
        },
        between_items: "\n".into(),
        after_reply: "\n".into(),
        shows_pushes: false,
    };
    let flags = context.flags;
    for node in &mut cluster.nodes {
        let is_left_out = if node.own.is_master() {
            flags.only_replicas
        } else {
            flags.only_masters
        };
        if !is_left_out {
            let reply = printer.render_page(&node.ask(words)?);
            print([format!("{}: ", node.endpoint).as_bytes(), &reply, b"\n"].concat())?;
        }
    }
    Ok(())
}

pub fn set_timeout(mut cluster: Cluster, millis: &str) -> Result {
    if !millis
        .parse()
        .is_ok_and(|millis: u64| millis >= MIN_NODE_TIMEOUT_MILLIS)
    {
        return Err(Error::NodeTimeout(printable(millis)));
    }
    say(">>> Reconfiguring node timeout in every cluster node...")?;
    let mut failures = 0;
    for node in &mut cluster.nodes {
        let set = node.require(&["CONFIG", "SET", "cluster-node-timeout", millis]);
        match set.and_then(|_| node.require(&["CONFIG", "REWRITE"])) {
            Ok(_) => say(format_args!("*** New timeout set for {}", node.endpoint))?,
            Err(Error::Refused { node, reply }) => {
                failures += 1;
                say(format_args!("ERR setting node-timeout for {node}: {reply}"))?;
            }
            Err(other) => return Err(other),
        }
    }
    let successes = cluster.nodes.len() - failures;
    say(format_args!(
        ">>> New node timeout set. {successes} OK, {failures} ERR."
    ))
}
