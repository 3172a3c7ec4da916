//! The subcommands of FT.DEBUG that mean something for our structures. Where the real module gives a
//! document's ID, these give its serial number, which rises in the same way.

use super::UNKNOWN_INDEX;
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::modules::search::DocId;
use crate::modules::search::analysis::Form;
use crate::modules::search::arguments::{lossy, refusal};
use crate::modules::search::catalog::Catalog;
use crate::modules::search::index::{FieldIndex, Index};

pub fn debug(call: &mut Call) -> Outcome {
    let subcommand = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| {
        let subcommand = match &*Keyword::new(subcommand) {
            // No job runs on another thread.
            b"GC_WAIT_FOR_JOBS" => {
                call.reply.status("DONE");
                return Ok(());
            }
            b"TTL" => return time_to_live(catalog, call),
            b"GC_FORCEINVOKE" | b"GC_FORCEBGINVOKE" => purge,
            b"DUMP_TERMS" => dump_terms,
            b"DUMP_INVIDX" => dump_postings,
            b"DUMP_TAGIDX" => dump_tags,
            b"DUMP_NUMIDX" => dump_numbers,
            b"DOCIDTOID" => serial_of_key,
            b"IDTODOCID" => key_of_serial,
            _ => return Err(refusal!("ERR unknown subcommand '{}'", lossy(subcommand))),
        };
        let name = call.args.next_bytes()?;
        subcommand(catalog.find(name, call).ok_or(UNKNOWN_INDEX)?, call)
    })
}

/// The seconds that a temporary index has left. Asking does not count as a use of it.
fn time_to_live(catalog: &Catalog, call: &mut Call) -> Outcome {
    let index = catalog
        .named(call.args.next_bytes()?)
        .ok_or(UNKNOWN_INDEX)?;
    let expiry = index
        .expiry()
        .ok_or(Error::Coded("Index is not temporary"))?;
    call.reply.integer((expiry - call.db.now()).max(0) / 1000);
    Ok(())
}

fn purge(index: &mut Index, call: &mut Call) -> Outcome {
    while index.purge_one() {}
    call.reply.status("DONE");
    Ok(())
}

fn dump_terms(index: &mut Index, call: &mut Call) -> Outcome {
    let terms = index.text.lexicon.from(b"").map(|it| it.1);
    let is_spelt =
        |term: &&[u8]| !term.is_empty() && matches!(Form::of(term), Form::Word | Form::Stem);
    call.reply.bulks(Vec::from_iter(terms.filter(is_spelt)));
    Ok(())
}

fn write_serials(index: &Index, docs: impl Iterator<Item = DocId>, reply: &mut Reply) {
    let mut serials = Vec::from_iter(docs.filter_map(|doc| Some(index.documents.get(doc)?.serial)));
    serials.sort_unstable();
    serials.dedup();
    reply.array(serials.len());
    for serial in serials {
        reply.integer(serial);
    }
}

fn dump_postings(index: &mut Index, call: &mut Call) -> Outcome {
    let lexicon = &index.text.lexicon;
    let term = lexicon.find(call.args.next_bytes()?);
    let term = term.ok_or(Error::Coded("Can not find the inverted index"))?;
    write_serials(index, lexicon.postings(term).docs(), call.reply);
    Ok(())
}

fn next_field<'i, T>(
    index: &'i Index,
    args: &mut Args,
    of: fn(&FieldIndex) -> Option<&T>,
) -> Outcome<&'i T> {
    let found = index
        .field(args.next_bytes()?)
        .and_then(|(_, field)| of(field));
    found.ok_or(Error::Coded("Could not find given field in index spec"))
}

fn dump_tags(index: &mut Index, call: &mut Call) -> Outcome {
    let lexicon = &next_field(index, &mut call.args, FieldIndex::tags)?.lexicon;
    call.reply.array(lexicon.len());
    for (term, tag) in lexicon.from(b"") {
        call.reply.array(2);
        call.reply.bulk(tag);
        write_serials(index, lexicon.postings(term).docs(), call.reply);
    }
    Ok(())
}

/// The real module has a list for each of its ranges. All our numbers are in one.
fn dump_numbers(index: &mut Index, call: &mut Call) -> Outcome {
    let numbers = next_field(index, &mut call.args, FieldIndex::numbers)?;
    call.reply.array(1);
    write_serials(index, numbers.docs_at(0..numbers.len()), call.reply);
    Ok(())
}

fn serial_of_key(index: &mut Index, call: &mut Call) -> Outcome {
    let document = index
        .documents
        .find(call.args.next_bytes()?)
        .and_then(|doc| index.documents.get(doc));
    call.reply.integer(document.map_or(0, |it| it.serial));
    Ok(())
}

fn key_of_serial(index: &mut Index, call: &mut Call) -> Outcome {
    let (serial, documents) = (call.args.next_i64()?, &index.documents);
    let is_it = |&doc: &DocId| {
        documents
            .get(doc)
            .is_some_and(|it| it.serial as i64 == serial)
    };
    let doc = documents
        .all()
        .find(is_it)
        .ok_or(Error::Coded("document was removed"))?;
    call.reply.bulk(documents.key(doc));
    Ok(())
}
