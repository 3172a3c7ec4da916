//! FT.INFO, and the module's section of INFO. A figure that means nothing for our structures is left out.

use super::{UNKNOWN_INDEX, totals};
use crate::command::Caller;
use crate::command::prelude::*;
use crate::keyspace::Keyspace;
use crate::modules::search::analysis::Language;
use crate::modules::search::catalog::Catalog;
use crate::modules::search::index::{Failures, Index, Structure};
use crate::modules::search::schema::{Field, FieldFlags, Flags, Kind, OMISSIONS, Schema};
use crate::modules::search::settings::MAX_DIALECT;
use crate::modules::search::settings::Settings;
use crate::modules::search::shapes::Coordinates;
use crate::modules::search::vector::InfoValue;

const DIALECTS: [&str; MAX_DIALECT as usize] = ["dialect_1", "dialect_2", "dialect_3", "dialect_4"];

/// A part of the reply.
enum Item<'a> {
    Name(&'a [u8]),
    Bytes(&'a [u8]),
    Integer(u64),
    Double(f64),
    List(Vec<Item<'a>>),
    Map(Entries<'a>),
    /// A field's entries and its flags, which RESP2 has in one list.
    Flagged(Entries<'a>, Vec<&'static str>),
}

type Entries<'a> = Vec<(&'static str, Item<'a>)>;

fn name(text: &str) -> Item<'_> {
    Item::Name(text.as_bytes())
}

fn count(number: usize) -> Item<'static> {
    Item::Integer(number as u64)
}

fn megabytes(bytes: usize) -> Item<'static> {
    Item::Double(bytes as f64 / f64::from(1 << 20))
}

impl Item<'_> {
    fn write(&self, reply: &mut Reply) {
        let write_entries = |entries: &Entries, reply: &mut Reply| {
            for (name, item) in entries {
                reply.status(name);
                item.write(reply);
            }
        };
        match self {
            Self::Name(text) => reply.single_line(b'+', text),
            Self::Bytes(bytes) => reply.bulk(bytes),
            Self::Integer(number) => reply.integer(*number),
            Self::Double(number) => reply.double(*number),
            Self::List(items) => {
                reply.array(items.len());
                items.iter().for_each(|item| item.write(reply));
            }
            Self::Map(entries) => {
                reply.map(entries.len());
                write_entries(entries, reply);
            }
            Self::Flagged(entries, flags) => {
                match reply.is_resp3() {
                    true => reply.map(entries.len() + 1),
                    false => reply.array(2 * entries.len() + flags.len()),
                }
                write_entries(entries, reply);
                if reply.is_resp3() {
                    reply.status("flags");
                    reply.array(flags.len());
                }
                flags.iter().for_each(|flag| reply.status(flag));
            }
        }
    }
}

pub fn info(call: &mut Call, caller: Caller) -> Outcome {
    if let Some(parts) = caller.scope.parts()? {
        totals::write(&Vec::from_iter(parts), b"", call.reply);
        return Ok(());
    }
    let wanted = call.args.next_bytes()?;
    Catalog::open(call, |catalog, call| {
        let found = catalog
            .find(wanted, call)
            .ok_or(UNKNOWN_INDEX)?
            .schema
            .name
            .clone();
        let index = catalog.named(&found).ok_or(UNKNOWN_INDEX)?;
        let schema = &index.schema;
        let mut entries = vec![
            ("index_name", Item::Name(&schema.name)),
            ("index_options", options(schema)),
            ("index_definition", definition(schema)),
            (
                "attributes",
                Item::List(schema.fields().iter().map(attribute).collect()),
            ),
        ];
        entries.extend(figures(index, call.db.len()));
        if let Some(words) = schema.stop_words.custom() {
            entries.push((
                "stopwords_list",
                Item::List(words.map(Item::Bytes).collect()),
            ));
        }
        let uses = index
            .usage
            .dialects
            .iter()
            .map(|it| Item::Integer(it.get().into()));
        let statistics = schema
            .fields()
            .iter()
            .zip(&index.fields)
            .map(|(field, it)| {
                let mut entries = identity(field);
                entries.push(("Index Errors", errors(&it.failures, caller)));
                Item::Map(entries)
            });
        let cursors = vec![
            ("global_idle", count(catalog.cursors.len())),
            ("global_total", count(catalog.cursors.len())),
            (
                "index_capacity",
                count(Settings::of(call.config).search_index_cursor_limit),
            ),
            ("index_total", count(catalog.cursors.count_of(&found))),
        ];
        entries.extend([
            ("cursor_stats", Item::Map(cursors)),
            (
                "dialect_stats",
                Item::Map(DIALECTS.into_iter().zip(uses).collect()),
            ),
            ("Index Errors", errors(&index.failures, caller)),
            ("field statistics", Item::List(statistics.collect())),
        ]);
        Item::Map(entries).write(call.reply);
        Ok(())
    })
}

fn options(schema: &Schema) -> Item<'static> {
    let omitted = OMISSIONS
        .into_iter()
        .filter(|it| !schema.flags.contains(it.1));
    let wide = schema
        .flags
        .contains(Flags::MAX_TEXT_FIELDS)
        .then_some("MAXTEXTFIELDS");
    Item::List(omitted.map(|it| it.0).chain(wide).map(name).collect())
}

fn definition(schema: &Schema) -> Item<'_> {
    let prefixes = schema.prefixes.iter().map(|it| Item::Name(it));
    let language = (schema.language != Language::default()).then(|| name(schema.language.name()));
    let entries = [
        ("key_type", Some(name(schema.key_type.name()))),
        ("prefixes", Some(Item::List(prefixes.collect()))),
        (
            "filter",
            schema.filter.as_ref().map(|it| Item::Name(&it.text)),
        ),
        ("default_language", language),
        (
            "language_field",
            schema
                .language_field
                .as_ref()
                .map(|it| Item::Name(it.text())),
        ),
        ("default_score", Some(Item::Double(schema.score))),
        (
            "score_field",
            schema.score_field.as_ref().map(|it| Item::Name(it.text())),
        ),
        (
            "payload_field",
            schema
                .payload_field
                .as_ref()
                .map(|it| Item::Name(it.text())),
        ),
    ];
    Item::Map(
        entries
            .into_iter()
            .filter_map(|(name, item)| Some((name, item?)))
            .collect(),
    )
}

fn identity(field: &Field) -> Entries<'_> {
    vec![
        ("identifier", Item::Name(field.path.text())),
        ("attribute", Item::Name(&field.name)),
    ]
}

fn attribute(field: &Field) -> Item<'_> {
    let mut entries = identity(field);
    let mut flags = Vec::new();
    entries.push(("type", name(field.kind.name())));
    match &field.kind {
        Kind::Text(options) => entries.push(("WEIGHT", Item::Double(options.weight))),
        Kind::Tag {
            separator,
            is_case_sensitive,
        } => {
            entries.push(("SEPARATOR", Item::Name(separator.as_slice())));
            flags.extend(is_case_sensitive.then_some("CASESENSITIVE"));
        }
        Kind::Numeric | Kind::Geo => {}
        Kind::Shape(Coordinates::Flat) => entries.push(("coord_system", name("FLAT"))),
        Kind::Shape(Coordinates::Spherical) => entries.push(("coord_system", name("SPHERICAL"))),
        Kind::Vector(spec) => {
            entries.extend(spec.info().into_iter().map(|(key, value)| match value {
                InfoValue::Text(text) => (key, name(text)),
                InfoValue::Integer(number) => (key, count(number)),
            }))
        }
    }
    flags.extend(
        (field.flags - FieldFlags::PHONETIC)
            .iter_names()
            .map(|it| it.0),
    );
    Item::Flagged(entries, flags)
}

fn figures(index: &Index, keys: usize) -> Entries<'static> {
    let (sizes, documents) = (index.sizes(), &index.documents);
    let of_fields = index.fields.iter().map(|field| match &field.structure {
        Structure::Text => 0,
        Structure::Tags(tags) => tags.lexicon.posting_count(),
        Structure::Numbers(numbers) => numbers.len(),
        Structure::Shapes(shapes) => shapes.len(),
        Structure::Vectors(vectors) => vectors.len(),
    });
    let records = index.text.lexicon.posting_count() + of_fields.sum::<usize>();
    let share_scanned = index.scan.map_or(1.0, |scan| {
        (scan.keys_seen as f64 / keys.max(1) as f64).min(0.99)
    });
    vec![
        ("num_docs", count(documents.len())),
        ("max_doc_id", Item::Integer(documents.last_serial())),
        ("num_terms", count(index.text.lexicon.len())),
        ("num_records", count(records)),
        ("inverted_sz_mb", megabytes(sizes.postings)),
        ("vector_index_sz_mb", megabytes(sizes.vectors)),
        ("doc_table_size_mb", megabytes(sizes.documents)),
        ("sortable_values_size_mb", megabytes(sizes.sort_values)),
        ("key_table_size_mb", megabytes(sizes.keys)),
        ("tag_overhead_sz_mb", megabytes(sizes.tags)),
        ("text_overhead_sz_mb", megabytes(sizes.text)),
        ("total_index_memory_sz_mb", megabytes(sizes.total())),
        ("geoshapes_sz_mb", megabytes(sizes.shapes)),
        (
            "records_per_doc_avg",
            Item::Double(records as f64 / documents.len() as f64),
        ),
        (
            "bytes_per_record_avg",
            Item::Double(sizes.postings as f64 / records as f64),
        ),
        (
            "hash_indexing_failures",
            Item::Integer(index.failures.count),
        ),
        (
            "total_indexing_time",
            Item::Double(index.indexing_time.as_micros() as f64 / 1000.0),
        ),
        ("indexing", Item::Integer(index.scan.is_some().into())),
        ("percent_indexed", Item::Double(share_scanned)),
        ("number_of_uses", Item::Integer(index.usage.count.get())),
        (
            "cleaning",
            Item::Integer((documents.retired_count() > 0).into()),
        ),
    ]
}

/// The last error quotes its key's content, so it is shown only to those who may read that.
fn errors<'a>(failures: &'a Failures, caller: Caller) -> Item<'a> {
    let last = failures
        .last
        .as_ref()
        .filter(|(_, key)| (caller.may_read)(key));
    let (cause, key) = last.map_or(("N/A", &b"N/A"[..]), |(cause, key)| (cause, key));
    Item::Map(vec![
        ("indexing failures", Item::Integer(failures.count)),
        ("last indexing error", name(cause)),
        ("last indexing error key", Item::Bytes(key)),
    ])
}

pub fn server_info(keyspace: &Keyspace) -> Vec<(&'static str, String)> {
    let catalogs = keyspace
        .module_states()
        .filter_map(|it| it.get::<Catalog>());
    let indexes = Vec::from_iter(catalogs.flat_map(Catalog::indexes));
    let sum = |of: &dyn Fn(&Index) -> usize| indexes.iter().map(|it| of(it)).sum::<usize>();
    let mut figures = vec![
        ("number_of_indexes", indexes.len()),
        (
            "number_of_active_indexes_indexing",
            sum(&|it| it.scan.is_some().into()),
        ),
        ("total_num_docs_in_indexes", sum(&|it| it.documents.len())),
        ("used_memory_indexes", sum(&|it| it.sizes().total())),
        (
            "errors_indexing_failures",
            sum(&|it| it.failures.count as usize),
        ),
    ];
    for (nth, name) in DIALECTS.into_iter().enumerate() {
        figures.push((name, sum(&|it| it.usage.dialects[nth].get().into()).min(1)));
    }
    figures
        .into_iter()
        .map(|(name, figure)| (name, figure.to_string()))
        .collect()
}
