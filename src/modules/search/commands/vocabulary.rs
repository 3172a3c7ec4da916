//! Tags, synonyms and dictionaries.

use super::{UNKNOWN_INDEX, UNKNOWN_INDEX_CAPITALISED};
use crate::command::prelude::*;
use crate::command::{Caller, write_union};
use crate::modules::search::catalog::{Catalog, Dictionary};
use crate::modules::search::execution::Visibility;

pub fn tag_values(call: &mut Call, caller: Caller) -> Outcome {
    if let Some(parts) = caller.scope.parts()? {
        return write_union(parts, call.reply);
    }
    let (name, field) = (call.args.next_bytes()?, call.args.next_bytes()?);
    Catalog::open(call, |catalog, call| {
        let index = &*catalog.find(name, call).ok_or(UNKNOWN_INDEX_CAPITALISED)?;
        let (_, field) = index.field(field).ok_or(Error::Coded("No such field"))?;
        let lexicon = &field.tags().ok_or(Error::Coded("Not a tag field"))?.lexicon;
        let visibility = Visibility {
            index,
            db: &call.db,
            caller,
        };
        let is_total = visibility.is_total();
        let is_shown = |tag| {
            is_total
                || lexicon
                    .postings(tag)
                    .docs()
                    .any(|doc| visibility.shows(doc))
        };
        let tags = Vec::from_iter(lexicon.from(b"").filter(|it| is_shown(it.0)));
        call.reply.set(tags.len());
        for (_, tag) in tags {
            call.reply.bulk(tag);
        }
        Ok(())
    })
}

pub fn update_synonyms(call: &mut Call) -> Outcome {
    let (name, group) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let scans = !call.args.eat("SKIPINITIALSCAN");
    Catalog::open(call, |catalog, call| {
        let schema = &mut catalog.find(name, call).ok_or(UNKNOWN_INDEX)?.schema;
        for word in call.args.rest() {
            schema.synonyms.add(group, word);
        }
        if scans {
            let name = schema.name.clone();
            catalog.rescan(&name, call);
        }
        call.db.count_change();
        call.reply.ok();
        Ok(())
    })
}

pub fn dump_synonyms(call: &mut Call) -> Outcome {
    let name = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| {
        let words = catalog
            .find(name, call)
            .ok_or(UNKNOWN_INDEX)?
            .schema
            .synonyms
            .iter();
        call.reply.map(words.len());
        for (word, groups) in words {
            call.reply.bulk(word);
            call.reply.bulks(groups.iter().map(|it| &**it));
        }
        Ok(())
    })
}

/// Changes a dictionary by `change`, which says of each word whether it made a difference.
fn change_words(call: &mut Call, change: fn(&mut Dictionary, &[u8]) -> bool) -> Outcome {
    let name = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| {
        let words = catalog.dictionaries.entry(name.into()).or_default();
        let changed = call
            .args
            .rest()
            .iter()
            .filter(|word| change(words, word))
            .count();
        if words.is_empty() {
            catalog.dictionaries.remove(name);
        }
        if changed > 0 {
            call.db.count_change();
        }
        call.reply.integer(changed);
        Ok(())
    })
}

pub fn add_words(call: &mut Call) -> Outcome {
    change_words(call, |words, word| {
        !word.is_empty() && words.insert(word.into())
    })
}

pub fn remove_words(call: &mut Call) -> Outcome {
    change_words(call, |words, word| words.remove(word))
}

pub fn dump_words(call: &mut Call) -> Outcome {
    let name = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| {
        let words = catalog.dictionaries.get(name);
        let words = words.ok_or(Error::Coded("could not open dict key"))?;
        call.reply.set(words.len());
        for word in words {
            call.reply.bulk(&**word);
        }
        Ok(())
    })
}
