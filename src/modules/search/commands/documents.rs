//! The commands of RediSearch 1 that write and read a document through its index. A document is now
//! an ordinary hash, and FT.ADD reaches replicas as the commands that write that.

use super::{UNKNOWN_INDEX, UNKNOWN_INDEX_CAPITALISED};
use crate::command::prelude::*;
use crate::keyspace::NewDeadline;
use crate::keyspace::values::Hash;
use crate::modules::search::analysis::Language;
use crate::modules::search::arguments::{Operands, lossy, refusal};
use crate::modules::search::catalog::Catalog;
use crate::modules::search::expression::ExpressionError;
use crate::modules::search::index::Index;
use crate::modules::search::schema::Filter;
use crate::modules::search::source::{KeyType, Path, Source};
use crate::text::parse_f64;

#[derive(Default)]
struct Addition<'a> {
    replaces: bool,
    is_partial: bool,
    must_exist: bool,
    language: Option<&'a [u8]>,
    payload: Option<&'a [u8]>,
    condition: Option<&'a [u8]>,
    pairs: &'a [[&'a [u8]; 2]],
}

impl<'a> Addition<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let mut addition = Self::default();
        loop {
            match &*args
                .next_keyword()
                .ok_or(Error::Coded("No field list found"))?
            {
                b"FIELDS" => break,
                b"REPLACE" => addition.replaces = true,
                b"PARTIAL" => addition.is_partial = true,
                b"NOCREATE" => addition.must_exist = true,
                // An index has only what its keys have, so the hash is always written.
                b"NOSAVE" => {}
                b"LANGUAGE" => addition.language = Some(args.operand("LANGUAGE")?),
                b"PAYLOAD" => addition.payload = Some(args.operand("PAYLOAD")?),
                b"IF" => addition.condition = Some(args.operand("IF")?),
                _ => {
                    return Err(refusal!(
                        "Unknown keyword `{}` provided",
                        lossy(args.previous())
                    ));
                }
            }
        }
        let (pairs, []) = args.rest().as_chunks() else {
            return Err(Error::Coded(
                "Fields must be specified in FIELD VALUE pairs",
            ));
        };
        if addition
            .language
            .is_some_and(|name| Language::named(name).is_none())
        {
            return Err(Error::Coded("Unsupported language"));
        }
        Ok(Self { pairs, ..addition })
    }

    /// Whether the condition allows the key to be written.
    fn is_allowed(&self, index: &Index, key: &[u8], source: Source) -> Outcome<bool> {
        let Some(condition) = self.condition else {
            return Ok(true);
        };
        let condition = Filter::parse(condition, KeyType::Hash)?;
        if let Some(path) = condition
            .paths
            .iter()
            .find(|it| index.field(it.text()).is_none())
        {
            return Err(refusal!(
                "Property `{}` not loaded nor in schema",
                lossy(path.text())
            ));
        }
        match index.holds(&condition, key, source) {
            Err(ExpressionError::Missing(_)) => Ok(false),
            holds => Ok(holds?),
        }
    }
}

pub fn add(call: &mut Call) -> Outcome {
    let (name, key, score) = (
        call.args.next_bytes()?,
        call.args.next_bytes()?,
        call.args.next_bytes()?,
    );
    let number = parse_f64(score).ok_or(Error::Coded("Could not parse document score"))?;
    if !(0.0..=1.0).contains(&number) {
        return Err(Error::Coded("Score must be between 0 and 1"));
    }
    let addition = Addition::parse(&mut call.args)?;
    Catalog::open(call, |catalog, call| {
        let index = catalog.find(name, call).ok_or(UNKNOWN_INDEX)?;
        call.db.reap_all_fields(key);
        call.db
            .find::<Hash>(key)
            .map_err(|_| Error::Coded("Invalid Redis key"))?;
        let entry = call.db.peek(key);
        match entry.and_then(|entry| Source::of(entry, &call.db, KeyType::Hash)) {
            None if addition.must_exist => return Err(Error::Coded("Document does not exist")),
            Some(_) if !addition.replaces => return Err(Error::Coded("Document already exists")),
            Some(source) if !addition.is_allowed(index, key, source)? => {
                call.reply.status("NOADD");
                return Ok(());
            }
            _ => {}
        }

        // The index gets a field for each of these, the first time that a document has one.
        let schema = &mut index.schema;
        let has_score = number != 1.0 || addition.is_partial;
        let metadata = [
            (
                &mut schema.score_field,
                "__score",
                has_score.then_some(score),
            ),
            (&mut schema.language_field, "__language", addition.language),
            (&mut schema.payload_field, "__payload", addition.payload),
        ];
        let mut pairs = addition.pairs.to_vec();
        let mut is_redefining = false;
        for (path, usual_name, value) in metadata {
            if let Some(value) = value {
                is_redefining |= path.is_none();
                let path =
                    path.get_or_insert_with(|| Path::new(usual_name.as_bytes(), KeyType::Hash));
                pairs.push([path.text(), value]);
            }
        }
        let is_deleted = !addition.is_partial && call.db.delete(key);
        let mut hash = call.db.edit_or_create::<Hash>(key)?;
        for [name, value] in &pairs {
            hash.insert(name, value, NewDeadline::None, &call.config.encodings);
        }
        hash.name_fields(Event::HSet, pairs.iter().map(|pair| pair[0]));
        hash.changed_by(pairs.len(), Event::HSet);
        // A replica must run the command itself to give its index the new field.
        if !is_redefining {
            if is_deleted {
                call.rewrite.command("DEL").arg(key);
            }
            if !pairs.is_empty() {
                call.rewrite
                    .command("HSET")
                    .arg(key)
                    .args(pairs.as_flattened());
            }
        }
        call.reply.ok();
        Ok(())
    })
}

pub fn delete(call: &mut Call) -> Outcome {
    let (name, key) = (call.args.next_bytes()?, call.args.next_bytes()?);
    if call.args.remaining() > 1 {
        return Err(call.args.wrong_arity());
    }
    Catalog::open(call, |catalog, call| {
        catalog.find(name, call).ok_or(UNKNOWN_INDEX_CAPITALISED)?;
        let existed = call.db.delete(key);
        call.rewrite.command("DEL").arg(key);
        call.reply.integer(existed);
        Ok(())
    })
}

pub fn get(call: &mut Call) -> Outcome {
    write_documents(call, false)
}

pub fn get_several(call: &mut Call) -> Outcome {
    write_documents(call, true)
}

fn write_documents(call: &mut Call, is_list: bool) -> Outcome {
    let (name, keys) = (call.args.next_bytes()?, call.args.rest());
    Catalog::open(call, |catalog, call| {
        let index = catalog.find(name, call).ok_or(UNKNOWN_INDEX_CAPITALISED)?;
        if is_list {
            call.reply.array(keys.len());
        }
        for key in keys {
            let entry = (index.documents.find(key)).and_then(|doc| index.entry(doc, &call.db));
            let source = index.source(&entry, &call.db);
            let Some(Source::Hash(hash, now)) = source else {
                call.reply.null();
                continue;
            };
            let fields = hash
                .live_fields(now)
                .filter(|it| !index.schema.is_metadata(&it.name.text()));
            call.reply
                .bulks(Vec::from_iter(fields.flat_map(|it| [it.name, it.value])));
        }
        Ok(())
    })
}
