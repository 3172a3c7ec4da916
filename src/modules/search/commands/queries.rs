//! The commands that run or explain a query.

use super::no_such_index;
use crate::command::Caller;
use crate::command::prelude::*;
use crate::modules::search::aggregate;
use crate::modules::search::catalog::Catalog;
use crate::modules::search::execution::{Profile, Request};
use crate::modules::search::results;
use crate::modules::search::settings::Settings;

pub fn search(call: &mut Call, caller: Caller) -> Outcome {
    let name = call.args.next_bytes()?;
    results::search(name, call.args, None, call, caller)
}

pub fn aggregate(call: &mut Call, caller: Caller) -> Outcome {
    let name = call.args.next_bytes()?;
    aggregate::aggregate(name, call.args, None, call, caller)
}

pub fn profile(call: &mut Call, caller: Caller) -> Outcome {
    let name = call.args.next_bytes()?;
    let run = match call.args.next_keyword().as_deref() {
        Some(b"SEARCH") => results::search,
        Some(b"AGGREGATE") => aggregate::aggregate,
        _ => return Err(Error::Coded("No `SEARCH` or `AGGREGATE` provided")),
    };
    let profile = Profile::new(call.args.eat("LIMITED"));
    if !call.args.eat("QUERY") {
        return Err(Error::Coded("The QUERY keyword is expected"));
    }
    run(name, call.args, Some(profile), call, caller)
}

/// The options that only shape a reply are skipped, so that any query can be explained as it stands.
fn explanation(call: &mut Call) -> Outcome<String> {
    let name = call.args.next_bytes()?;
    let mut request = Request::new(call.args.next_bytes()?, Settings::of(call.config));
    while let Some(option) = call.args.next_keyword() {
        request.take_option(&option, &mut call.args)?;
    }
    Catalog::open(call, |catalog, call| {
        let index = catalog
            .find(name, call)
            .ok_or_else(|| no_such_index(name))?;
        let query = request.parse(index)?;
        Ok(query.map_or("<empty>\n".into(), |query| query.explain(index)))
    })
}

pub fn explain(call: &mut Call) -> Outcome {
    let text = explanation(call)?;
    call.reply.bulk(text);
    Ok(())
}

pub fn explain_in_lines(call: &mut Call) -> Outcome {
    let text = explanation(call)?;
    call.reply.array(text.split('\n').count());
    for line in text.split('\n') {
        call.reply.status(line);
    }
    Ok(())
}
