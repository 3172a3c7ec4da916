//! Making a series, and changing its options.

use super::super::index::LabelIndex;
use super::super::labels::Labels;
use super::super::rule::Rule;
use super::super::series::{DuplicatePolicy, Encoding, Ignore, Options, Series};
use super::super::settings::{DefaultRule, Settings};
use super::edit;
use super::words::{self, Words};
use crate::command::prelude::*;
use crate::config::syntax::Choice;
use crate::keyspace::slot_of;
use crate::keyspace::values::Boxed;
use crate::store::Rewrite;

/// The options that a request gives.
pub struct Given {
    labels: Option<Labels>,
    retention: Option<i64>,
    chunk_size: Option<usize>,
    encoding: Option<Encoding>,
    duplicate_policy: Option<DuplicatePolicy>,
    ignore: Option<Ignore>,
}

impl Given {
    /// Takes the rest of the request. The fields are parsed in the order in which the real module
    /// finds fault with them.
    pub fn parse(args: &mut Args) -> Outcome<Self> {
        let words = args.rest();
        let option = |keyword| words::after(words, keyword);
        Ok(Self {
            labels: option("LABELS").map(parse_labels).transpose()?,
            retention: option("RETENTION").map(parse_retention).transpose()?,
            chunk_size: option("CHUNK_SIZE").map(parse_chunk_size).transpose()?,
            encoding: match option("ENCODING") {
                Some([]) => return Err(args.wrong_arity()),
                Some([word, ..]) => Some(
                    words::choice(word).ok_or(Error::Other("TSDB: unknown ENCODING parameter"))?,
                ),
                None => option("UNCOMPRESSED").map(|_| Encoding::Uncompressed),
            },
            duplicate_policy: option("DUPLICATE_POLICY").map(parse_policy).transpose()?,
            ignore: option("IGNORE").map(parse_ignore).transpose()?,
        })
    }

    fn over(&self, options: Options) -> Options {
        Options {
            retention: self.retention.unwrap_or(options.retention),
            chunk_size: self.chunk_size.unwrap_or(options.chunk_size),
            encoding: self.encoding.unwrap_or(options.encoding),
            duplicate_policy: self.duplicate_policy.or(options.duplicate_policy),
            ignore: self.ignore.unwrap_or(options.ignore),
        }
    }

    fn into_series(self, key: &[u8], settings: &Settings) -> Series {
        let options = self.over(settings.default_options());
        Series::new(key, options, self.labels.unwrap_or_default())
    }
}

fn parse_labels(words: Words) -> Outcome<Labels> {
    let labels = words
        .as_chunks()
        .0
        .iter()
        .map(|&[name, value]| (name, value));
    match labels.clone().all(Labels::is_valid) {
        true => Ok(labels.collect()),
        false => Err(Error::Other("TSDB: Couldn't parse LABELS")),
    }
}

fn parse_retention(words: Words) -> Outcome<i64> {
    const TEXT: &str = "TSDB: Couldn't parse RETENTION";
    match words::integer_at(words, 0) {
        Some(retention @ 0..) => Ok(retention),
        Some(_) => Err(Error::Coded(TEXT)),
        None => Err(Error::Other(TEXT)),
    }
}

fn parse_chunk_size(words: Words) -> Outcome<usize> {
    match words::integer_at(words, 0) {
        Some(bytes) if Options::is_chunk_size(bytes) => Ok(bytes as usize),
        Some(_) => Err(Error::Other(
            "TSDB: CHUNK_SIZE value must be a multiple of 8 in the range [48 .. 1048576]",
        )),
        None => Err(Error::Other("TSDB: Couldn't parse CHUNK_SIZE")),
    }
}

pub fn parse_policy(words: Words) -> Outcome<DuplicatePolicy> {
    let word = (words.first()).ok_or(Error::Other("TSDB: Couldn't parse DUPLICATE_POLICY"))?;
    words::choice(word).ok_or(Error::Other("TSDB: Unknown DUPLICATE_POLICY"))
}

fn parse_ignore(words: Words) -> Outcome<Ignore> {
    let limits = words::integer_at(words, 0).zip(words::float_at(words, 1));
    let (max_time_diff, max_value_diff) =
        limits.ok_or(Error::Other("TSDB: Couldn't parse IGNORE"))?;
    if max_time_diff < 0 || max_value_diff < 0.0 {
        return Err(Error::Other("TSDB: IGNORE arguments cannot be negative"));
    }
    Ok(Ignore {
        max_time_diff,
        max_value_diff,
    })
}

pub fn create(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let given = Given::parse(&mut call.args)?;
    if call.db.find_entry(key).is_some() {
        return Err(Error::Other("TSDB: key already exists"));
    }
    let series = given.into_series(key, Settings::of(call.config));
    store(call, series, Event::Module(&"ts.create"));
    call.reply.ok();
    Ok(())
}

/// Makes the series that a write has found missing, with the compactions of `ts-compaction-policy`.
pub fn create_for_write(call: &mut Call, key: &[u8], given: Given) {
    let settings = Settings::of(call.config);
    let mut source = given.into_series(key, settings);
    for default in &settings.ts_compaction_policy {
        let key = default.key_for(key);
        // A key in another slot could be neither reached by clients nor migrated with its source.
        let is_astray =
            call.config.cluster.cluster_enabled && slot_of(&key) != slot_of(&source.name);
        if !is_astray && call.db.find_entry(&key).is_none() {
            let destination = compaction_of(&source, &key, default, settings);
            let rule = Rule::new(destination.name.clone(), default.aggregator, default.grid);
            source.rules.push(rule);
            store(call, destination, Event::Unannounced);
        }
    }
    source.rules.shrink_to_fit();
    store(call, source, Event::Unannounced);
}

fn compaction_of(source: &Series, key: &[u8], rule: &DefaultRule, settings: &Settings) -> Series {
    let aggregator = rule.aggregator.upper_case();
    let duration = rule.grid.duration.to_string();
    let own_labels = [
        (&b"aggregation"[..], aggregator.as_bytes()),
        (b"time_bucket", duration.as_bytes()),
    ];
    let options = Options {
        retention: rule.retention,
        encoding: settings.ts_encoding,
        ignore: Ignore::default(),
        ..settings.default_options()
    };
    let labels = source.labels.iter().chain(own_labels).collect();
    Series {
        source: Some(source.name.clone()),
        ..Series::new(key, options, labels)
    }
}

fn store(call: &mut Call, series: Series, event: Event) {
    if call.rewrite.is_wanted() {
        journal(call.rewrite, &series);
    }
    let key = series.name.clone();
    call.db.put(Boxed::entry(&key, series)).changed(event);
}

/// Spells out a new series, so that a replay makes the same one under any settings.
fn journal(rewrite: &mut Rewrite, series: &Series) {
    let options = series.options;
    rewrite.command("TS.CREATE").arg(&*series.name);
    rewrite.arg("RETENTION").arg(options.retention);
    rewrite.arg("CHUNK_SIZE").arg(options.chunk_size);
    rewrite.arg("ENCODING").arg(options.encoding.word());
    rewrite.arg("IGNORE").arg(options.ignore.max_time_diff);
    rewrite.arg(options.ignore.max_value_diff);
    if let Some(policy) = options.duplicate_policy {
        rewrite.arg("DUPLICATE_POLICY").arg(policy.word());
    }
    rewrite.arg("LABELS");
    for (name, value) in series.labels.iter() {
        rewrite.arg(name).arg(value);
    }
    for rule in &series.rules {
        rewrite.command("TS.CREATERULE").arg(&*series.name);
        rewrite.arg(&*rule.destination);
        rewrite.arg("AGGREGATION").arg(rule.aggregator().word());
        rewrite.arg(rule.grid.duration).arg(rule.grid.alignment);
    }
}

pub fn alter(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let given = Given::parse(&mut call.args)?;
    let mut edit = edit(&mut call.db, key)?;
    let (series, state) = edit.with_module_state();
    let old = series.options;
    series.set_options(Options {
        encoding: old.encoding,
        ..given.over(old)
    });
    if let Some(labels) = given.labels {
        let index = state.get_or_default::<LabelIndex>();
        index.remove(series);
        series.labels = labels;
        index.insert(series);
    }
    edit.changed(Event::Module(&"ts.alter"));
    call.reply.ok();
    Ok(())
}
