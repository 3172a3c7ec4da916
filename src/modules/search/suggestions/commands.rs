//! The `FT.SUG*` commands.

use super::complete::Completions;
use super::dictionary::{Dictionary, MAX_LETTERS, fold};
use crate::command::prelude::*;
use crate::keyspace::values::Boxed;

pub const COMMANDS: &[Command] = &[
    Command::data("ft.sugadd", -4, sugadd, "write denyoom")
        .key("RW access update")
        .docs(
            "8.0.0",
            "key string score [INCR] [PAYLOAD payload]",
            "Adds a suggestion to a dictionary, or changes its score, and gives the dictionary's size.",
        ),
    Command::data("ft.sugget", -3, sugget, "readonly")
        .key("RO access")
        .docs(
            "8.0.0",
            "key prefix [FUZZY] [WITHSCORES] [WITHPAYLOADS] [MAX max]",
            "Gives the best suggestions that start with a prefix.",
        ),
    Command::data("ft.sugdel", 3, sugdel, "write")
        .key("RW access delete")
        .docs("8.0.0", "key string", "Removes a suggestion."),
    Command::data("ft.suglen", 2, suglen, "readonly")
        .key("RO")
        .docs("8.0.0", "key", "Counts a dictionary's suggestions."),
];

const MAX_PREFIX_LETTERS: usize = 99;
const MAX_PREFIX_BYTES: usize = 199;
/// TRIM drops the suggestions that rank this many times lower than the best.
const TRIM_FACTOR: f32 = 10.0;

const BAD_SCORE: Error = Error::Other("invalid score");

fn sugadd(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let text = call.args.next_bytes()?;
    let score = call.args.next_f64();
    let mut increments = false;
    let mut payload = &b""[..];
    while let Some(option) = call.args.next_keyword() {
        match &*option {
            b"INCR" => increments = true,
            b"PAYLOAD" => {
                let missing = "Invalid payload: Expected an argument, but none provided";
                payload = call.args.optional().ok_or(Error::Coded(missing))?;
            }
            _ => {
                return Err(Error::quoting(
                    "Unknown argument `{}`",
                    &[call.args.previous()],
                ));
            }
        }
    }
    let dictionary = call.db.find::<Boxed<Dictionary>>(key)?;
    let given = score.map_err(|_| BAD_SCORE)? as f32;
    let old = dictionary
        .filter(|_| increments)
        .and_then(|it| it.score(text));
    let score = given + old.unwrap_or(0.0);
    if score.is_nan() {
        return Err(BAD_SCORE);
    }
    // A master that is RediSearch passes on such a command, which it has ignored.
    if fold(text).len() > MAX_LETTERS && !call.origin.is_replay() {
        return Err(Error::failed(format_args!(
            "A suggestion may have at most {MAX_LETTERS} letters"
        )));
    }
    let is_new = dictionary.is_none();
    // As in RediSearch, a score of 0 is ignored.
    let add = |dictionary: &mut Dictionary| given != 0.0 && dictionary.set(text, score, payload);
    if is_new {
        let mut dictionary = Dictionary::default();
        add(&mut dictionary);
        call.reply.integer(dictionary.len());
        call.db
            .put(Boxed::entry(key, dictionary))
            .changed(Event::Unannounced);
    } else if let Some(mut dictionary) = call.db.edit::<Boxed<Dictionary>>(key)? {
        let is_changed = add(&mut dictionary);
        call.reply.integer(dictionary.len());
        dictionary.changed_by(is_changed.into(), Event::Unannounced);
    }
    Ok(())
}

#[derive(Default)]
struct Options {
    is_fuzzy: bool,
    trims: bool,
    with_scores: bool,
    with_payloads: bool,
    max: Option<usize>,
}

impl Options {
    fn parse(args: &mut Args) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"FUZZY" => options.is_fuzzy = true,
                b"TRIM" => options.trims = true,
                b"WITHSCORES" => options.with_scores = true,
                b"WITHPAYLOADS" => options.with_payloads = true,
                b"MAX" => options.max = Some(take_max(args).map_err(Error::Coded)?),
                _ => {
                    return Err(Error::quoting(
                        "Unrecognized argument: {}",
                        &[args.previous()],
                    ));
                }
            }
        }
        Ok(options)
    }
}

fn take_max(args: &mut Args) -> Result<usize, &'static str> {
    match args.next_i64() {
        Ok(max @ 1..) => Ok(max as usize),
        Ok(_) => Err("MAX: Value is outside acceptable bounds"),
        Err(Error::Syntax) => Err("MAX: Expected an argument, but none provided"),
        Err(_) => Err("MAX: Could not convert argument to expected type"),
    }
}

fn sugget(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let prefix = call.args.next_bytes()?;
    if prefix.len() > MAX_PREFIX_BYTES {
        return Err(Error::Coded("Invalid query length"));
    }
    let options = Options::parse(&mut call.args)?;
    let Some(dictionary) = call.db.get::<Boxed<Dictionary>>(key)? else {
        call.reply.null();
        return Ok(());
    };
    if fold(prefix).len() > MAX_PREFIX_LETTERS {
        return Err(Error::Coded("Invalid query"));
    }
    let completions = Completions::new(dictionary, prefix, options.is_fuzzy.into());
    let mut best: Vec<_> = completions.take(options.max.unwrap_or(5)).collect();
    if let Some(&(_, top)) = best.first().filter(|it| options.trims && it.1 > 0.0) {
        best.retain(|&(_, rank)| rank >= top / TRIM_FACTOR);
    }
    let width = 1 + usize::from(options.with_scores) + usize::from(options.with_payloads);
    call.reply.array(best.len() * width);
    for (suggestion, rank) in best {
        call.reply.bulk(&*suggestion.text);
        if options.with_scores {
            call.reply.double(rank.into());
        }
        if options.with_payloads {
            call.reply
                .bulk_or_null(Some(&*suggestion.payload).filter(|it| !it.is_empty()));
        }
    }
    Ok(())
}

fn sugdel(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let text = call.args.next_bytes()?;
    let mut removed = 0;
    if let Some(mut dictionary) = call.db.edit::<Boxed<Dictionary>>(key)? {
        removed = dictionary.remove(text).into();
        dictionary.changed_by(removed, Event::Unannounced);
    }
    call.reply.integer(removed);
    Ok(())
}

fn suglen(call: &mut Call) -> Outcome {
    let dictionary = call.db.get::<Boxed<Dictionary>>(call.args.next_bytes()?)?;
    call.reply.integer(dictionary.map_or(0, |it| it.len()));
    Ok(())
}
