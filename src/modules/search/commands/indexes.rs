//! Creating, changing, naming and dropping indexes.

use super::{UNKNOWN_INDEX, UNKNOWN_INDEX_CAPITALISED};
use crate::command::prelude::*;
use crate::command::{BAD_PART, Caller, Scope};
use crate::modules::search::catalog::Catalog;
use crate::modules::search::index::Index;
use crate::modules::search::schema::{Flags, Schema, parse_fields};
use crate::resp::Value;

/// Whether it is an error if what a command adds is there already. A real master sends its replicas
/// the commands for which it is not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Absence {
    Required,
    Hoped,
}

/// When dropping an index keeps its documents' keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeping {
    UnlessDd,
    IfAsked,
}

/// Makes a change, or replies for a cluster whose shards have each tried to. A shard that had no
/// need of the change does not fail it, so a command that missed a shard can simply be sent again.
pub fn on_every_shard(
    call: &mut Call,
    caller: Caller,
    change: fn(&mut Call, Caller) -> Outcome,
) -> Outcome {
    const NEEDLESS: [&[u8]; 5] = [
        b"Index already exists",
        b"Unknown Index name",
        b"Duplicate field in schema",
        b"Alias already exists",
        b"Alias does not exist",
    ];
    let Scope::Gathered(parts) = caller.scope else {
        return change(call, caller);
    };
    let weight = |part: &&Value| match part {
        Value::Error(text) if NEEDLESS.iter().any(|it| text.starts_with(it)) => 0,
        Value::Error(_) => 2,
        _ => 1,
    };
    match parts.iter().max_by_key(weight).ok_or(BAD_PART)? {
        Value::Error(text) => return Err(Error::Quoting(text.clone())),
        reply => reply.write(call.reply),
    }
    Ok(())
}

fn done(call: &mut Call) -> Outcome {
    call.db.count_change();
    call.reply.ok();
    Ok(())
}

/// Replies to a command that has found nothing to do.
fn needless(call: &mut Call, is_refused: bool, error: Error) -> Outcome {
    if is_refused {
        return Err(error);
    }
    call.reply.ok();
    Ok(())
}

pub fn create(call: &mut Call, absence: Absence) -> Outcome {
    let name = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| {
        if catalog.named(name).is_some() {
            return needless(
                call,
                absence == Absence::Required,
                Error::Coded("Index already exists"),
            );
        }
        let schema = Schema::parse(name, &mut call.args)?;
        let scans = !schema.flags.contains(Flags::SKIPS_INITIAL_SCAN);
        catalog.add(Index::new(schema, call.db.now()), &mut call.db);
        if scans {
            catalog.rescan(name, call);
        }
        done(call)
    })
}

pub fn alter(call: &mut Call, absence: Absence) -> Outcome {
    let name = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| {
        let index = catalog.find(name, call).ok_or(UNKNOWN_INDEX)?;
        let scans = !call.args.eat("SKIPINITIALSCAN");
        if !call.args.eat("SCHEMA") {
            return Err(Error::Coded("ALTER must be followed by SCHEMA"));
        }
        if !call.args.eat("ADD") {
            return Err(Error::Coded("Unknown action passed to ALTER SCHEMA"));
        }
        if call.args.is_done() {
            return Err(Error::Coded("No fields provided"));
        }
        let fields = parse_fields(&mut call.args, &index.schema.name, index.schema.key_type)?;
        if absence == Absence::Hoped && index.schema.field(&fields[0].name).is_some() {
            call.reply.ok();
            return Ok(());
        }
        index.add_fields(fields)?;
        if scans {
            let name = index.schema.name.clone();
            catalog.rescan(&name, call);
        }
        done(call)
    })
}

pub fn drop(call: &mut Call, caller: Caller, keeping: Keeping, must_exist: bool) -> Outcome {
    let name = call.args.next_bytes()?;
    let option = call.args.next_keyword();
    if !call.args.is_done() {
        return Err(call.args.wrong_arity());
    }
    Catalog::open(call, |catalog, call| {
        let Some(index) = catalog.find(name, call) else {
            return needless(call, must_exist, UNKNOWN_INDEX_CAPITALISED);
        };
        let deletes = match (keeping, option.as_deref()) {
            (_, Some(b"_FORCEKEEPDOCS")) | (Keeping::IfAsked, Some(b"KEEPDOCS")) => false,
            (Keeping::IfAsked, _) | (_, Some(b"DD")) => true,
            _ => index.schema.idle_limit.is_some(),
        };
        let keys = || {
            index
                .documents
                .all()
                .filter(|_| deletes)
                .map(|doc| index.documents.key(doc))
        };
        if !keys().all(caller.may_write) {
            return Err(Error::Coded(
                "NOPERM No permissions to delete all of the index's keys",
            ));
        }
        // A replica's index may have fewer keys so far, or more, so it is told which ones to delete.
        for key in keys() {
            if call.db.delete(key) {
                call.rewrite.command("DEL").arg(key);
            }
        }
        let name = index.schema.name.clone();
        call.rewrite
            .command("FT._DROPINDEXIFX")
            .arg(&*name)
            .arg("_FORCEKEEPDOCS");
        catalog.remove(&name, &mut call.db);
        done(call)
    })
}

pub fn list(call: &mut Call) -> Outcome {
    Catalog::open(call, |catalog, call| {
        call.reply.set(catalog.indexes().len());
        for index in catalog.indexes() {
            call.reply.single_line(b'+', &index.schema.name);
        }
        Ok(())
    })
}

/// Points an alias at an index. `absence` is `None` if that may replace where it pointed before.
fn point_alias(call: &mut Call, absence: Option<Absence>) -> Outcome {
    let (alias, name) = (call.args.next_bytes()?, call.args.next_bytes()?);
    Catalog::open(call, |catalog, call| {
        (catalog.named(name)).ok_or(Error::Coded(
            "Unknown index name (or name is an alias itself)",
        ))?;
        if absence.is_some() && catalog.aliases.contains_key(alias) {
            return needless(
                call,
                absence == Some(Absence::Required),
                Error::Coded("Alias already exists"),
            );
        }
        catalog.aliases.insert(alias.into(), name.into());
        done(call)
    })
}

pub fn add_alias(call: &mut Call, absence: Absence) -> Outcome {
    point_alias(call, Some(absence))
}

pub fn update_alias(call: &mut Call) -> Outcome {
    point_alias(call, None)
}

pub fn remove_alias(call: &mut Call, must_exist: bool) -> Outcome {
    let alias = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| match catalog.aliases.remove(alias) {
        Some(_) => done(call),
        None => needless(call, must_exist, Error::Coded("Alias does not exist")),
    })
}
