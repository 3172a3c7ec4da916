//! Parsing the filters of CLIENT LIST and CLIENT KILL. Both take all of Valkey's. Where Redis has a
//! filter too, its errors are Redis's.

use std::collections::BTreeSet;

use super::prelude::*;
use crate::clients::{ClientType, Filter};
use crate::command::Keyword;
use crate::engine::Engine;

pub const SYNTAX: &str = "[ID client-id [client-id ...]] [TYPE <NORMAL|MASTER|PRIMARY|SLAVE|REPLICA|PUBSUB>] \
    [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES|NO>] [MAXAGE maxage] [NAME name] \
    [IDLE seconds] [FLAGS flags] [LIB-NAME libname] [LIB-VER libver] [DB db] [CAPA capa] [IP ip] \
    [NOT-ID client-id [client-id ...]] [NOT-TYPE <NORMAL|MASTER|PRIMARY|SLAVE|REPLICA|PUBSUB>] \
    [NOT-USER username] [NOT-ADDR ip:port] [NOT-LADDR ip:port] [NOT-NAME name] [NOT-FLAGS flags] \
    [NOT-LIB-NAME libname] [NOT-LIB-VER libver] [NOT-DB db] [NOT-CAPA capa] [NOT-IP ip]";

/// The letters that a client's `flags` can have in Redis or Valkey.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTINEi";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    List,
    Kill,
}

/// Parses all the remaining arguments. Unless SKIPME says otherwise, the caller is listed but is
/// not killed.
pub fn parse<'a>(context: &mut Context<'a>, purpose: Purpose) -> Outcome<Vec<Filter<'a>>> {
    let args = &mut context.args;
    let mut filters = Vec::new();
    let mut skips_caller = purpose == Purpose::Kill;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"SKIPME" if args.eat("YES") => skips_caller = true,
            b"SKIPME" if args.eat("NO") => skips_caller = false,
            b"ID" if purpose == Purpose::List => filters.push(listed_ids(args)?),
            b"MAXAGE" => filters.push(Filter::OlderThan(seconds(args, "maxage")?)),
            b"IDLE" => filters.push(Filter::IdleFor(seconds(args, "idle")?)),
            option => filters.push(negatable(option, args, context.engine)?),
        }
    }
    if skips_caller {
        let caller = Filter::Ids([context.client.id as i64].into());
        filters.push(Filter::Not(caller.into()));
    }
    Ok(filters)
}

/// Parses one of the filters that also have a form with `NOT-`.
fn negatable<'a>(option: &[u8], args: &mut Args<'a>, engine: &Engine) -> Outcome<Filter<'a>> {
    let negated = option.strip_prefix(b"NOT-");
    let value = args.next_bytes()?;
    let only_of = |known: &[u8], kind: &[u8]| {
        if value.iter().all(|letter| known.contains(letter)) {
            return Ok(value);
        }
        let filter = negated.map_or(&b"provided"[..], |_| option);
        Err(Error::quoting(
            "ERR Unknown {} found in the {} filter: {}",
            &[kind, filter, value],
        ))
    };
    let filter = match negated.unwrap_or(option) {
        b"ID" => positive_ids(value, args)?,
        b"TYPE" => Filter::Type(client_type(value)?),
        b"ADDR" => Filter::Remote(value),
        b"LADDR" => Filter::Local(value),
        b"IP" => Filter::Ip(value),
        b"USER" if engine.users.get(value).is_some() => Filter::User(value),
        b"USER" => return Err(Error::quoting("ERR No such user '{}'", &[value])),
        b"NAME" => Filter::Name(value),
        b"LIB-NAME" => Filter::LibraryName(value),
        b"LIB-VER" => Filter::LibraryVersion(value),
        b"DB" => Filter::Db(database(option, value, engine)?),
        b"FLAGS" => Filter::Flags(only_of(FLAG_LETTERS, b"flags")?),
        b"CAPA" => Filter::Capabilities(only_of(b"r", b"capa")?),
        _ => return Err(Error::Syntax),
    };
    Ok(match negated {
        Some(_) => Filter::Not(filter.into()),
        None => filter,
    })
}

/// Takes the integers that come next.
fn integers(args: &mut Args) -> BTreeSet<i64> {
    let mut found = BTreeSet::new();
    let mut ahead = *args;
    while let Ok(number) = ahead.next_i64() {
        found.insert(number);
        *args = ahead;
    }
    found
}

/// The IDs of CLIENT LIST, which Redis lets be any integers.
fn listed_ids<'a>(args: &mut Args) -> Outcome<Filter<'a>> {
    if args.is_done() {
        return Err(Error::Syntax);
    }
    let ids = integers(args);
    // A single word after the IDs cannot be another filter.
    if ids.is_empty() || args.remaining() == 1 {
        return Err(Error::Other("Invalid client ID"));
    }
    Ok(Filter::Ids(ids))
}

fn positive_ids<'a>(first: &[u8], args: &mut Args) -> Outcome<Filter<'a>> {
    let mut ids = integers(args);
    ids.insert(integer(first).unwrap_or(0));
    if ids.first() < Some(&1) {
        return Err(Error::Other("client-id should be greater than 0"));
    }
    Ok(Filter::Ids(ids))
}

fn client_type(name: &[u8]) -> Outcome<ClientType> {
    match &*Keyword::new(name) {
        b"NORMAL" => Ok(ClientType::Normal),
        b"MASTER" | b"PRIMARY" => Ok(ClientType::Master),
        b"REPLICA" | b"SLAVE" => Ok(ClientType::Replica),
        b"PUBSUB" => Ok(ClientType::PubSub),
        _ => Err(Error::quoting("ERR Unknown client type '{}'", &[name])),
    }
}

fn seconds(args: &mut Args, option: &str) -> Outcome<i64> {
    match integer(args.next_bytes()?) {
        Ok(seconds @ 1..) => Ok(seconds),
        Ok(_) => Err(Error::failed(format_args!(
            "{option} should be greater than 0"
        ))),
        Err(_) => Err(Error::failed(format_args!(
            "{option} is not an integer or out of range"
        ))),
    }
}

fn database(option: &[u8], value: &[u8], engine: &Engine) -> Outcome<usize> {
    let option = option.escape_ascii();
    let last = engine.store.keyspace.database_count() - 1;
    match integer(value).map(usize::try_from) {
        Ok(Ok(db)) if db <= last => Ok(db),
        Ok(_) => Err(Error::failed(format_args!(
            "{option} number should be between 0 and {last}"
        ))),
        Err(_) => Err(Error::failed(format_args!(
            "{option} is not an integer or out of range"
        ))),
    }
}
