//! The commands that read.

use indexmap::IndexSet;
use smallvec::SmallVec;

use super::reply::{BAD_FORMAT, Format, NEEDS_RESP3, bracketed};
use super::request::{
    Document, MAX_GROWTH_BYTES, NO_KEY, next_index, next_path, no_path, not_json, operand,
    required, unexpected, utf8,
};
use crate::command::prelude::*;
use crate::keyspace::Db;
use crate::modules::json::node::Node;
use crate::modules::json::path::{Budget, Item, PathText, Reading};
use crate::modules::json::text::{Layout, quote, unescape};
use crate::modules::json::value::{Kind, Value, close};
use crate::resp::Reply;

/// Reads the document that the next word names.
fn next_root<'a>(args: &mut Args, db: &'a mut Db) -> Outcome<Option<Value<'a>>> {
    let document = db.get::<Document>(args.next_bytes()?).map_err(not_json)?;
    Ok(document.map(|it| it.value()))
}

/// Pays for reading each of `matches` in full. The first is free, so that a document of any size can
/// be read.
fn pay_for(matches: &[Item], budget: &mut Budget) -> Outcome {
    for item in matches.iter().skip(1) {
        budget.read(item.value())?;
    }
    Ok(())
}

/// Appends what `path` matches as JSON: an array of all the matches, or only the first. Returns
/// whether it wrote anything.
fn write_matches(
    path: &Reading,
    root: Value,
    only_first: bool,
    budget: &mut Budget,
    out: &mut Vec<u8>,
) -> Outcome<bool> {
    let matches = path.read(root, budget)?;
    if only_first && matches!(path, Reading::Path(_)) {
        return Ok(matches.first().map(|it| it.value().write(out)).is_some());
    }
    pay_for(&matches, budget)?;
    out.push(b'[');
    for item in &matches {
        item.value().write(out);
        out.push(b',');
    }
    close(out, b']');
    Ok(true)
}

pub fn get(call: &mut Call) -> Outcome {
    let mut key = call.args;
    let args = &mut call.args;
    args.next_bytes()?;
    let mut layout = Layout::default();
    let mut format = Format::String;
    let mut paths = SmallVec::<[PathText; 2]>::new();
    while !args.is_done() {
        if args.eat("INDENT") {
            layout.indent = required(args)?;
        } else if args.eat("NEWLINE") {
            layout.newline = required(args)?;
        } else if args.eat("SPACE") {
            layout.space = required(args)?;
        } else if args.eat("FORMAT") {
            if !call.reply.is_resp3() && paths.is_empty() {
                return Err(NEEDS_RESP3);
            }
            format = Format::next(args)?;
            if format == Format::Strings {
                return Err(BAD_FORMAT);
            }
        } else if !args.eat("NOESCAPE") {
            paths.push(next_path(args)?);
        }
    }
    if paths.is_empty() {
        paths.push(PathText::DEFAULT);
    }
    let Some(root) = next_root(&mut key, &mut call.db)? else {
        call.reply.null();
        return Ok(());
    };
    if format != Format::String && call.reply.is_resp3() {
        return expand(call.reply, root, &paths, format);
    }
    let text = match paths[..] {
        [PathText(".")] => root.text(),
        [path] => one_path(root, path)?.into(),
        _ => several_paths(root, &paths)?.into(),
    };
    if layout == Layout::default() {
        call.reply.bulk(&*text);
    } else {
        let laid_out = layout.apply(&text, text.len() + MAX_GROWTH_BYTES);
        call.reply
            .bulk(laid_out.ok_or(Error::Other("the reply would be too long"))?);
    }
    Ok(())
}

fn one_path(root: Value, path: PathText) -> Outcome<Vec<u8>> {
    let mut out = Vec::with_capacity(1024);
    let mut budget = Budget::REQUEST;
    if !write_matches(
        &path.compile_reading()?,
        root,
        path.is_legacy(),
        &mut budget,
        &mut out,
    )? {
        return Err(no_path(&path.modern(), ""));
    }
    Ok(out)
}

/// An object with a member for each distinct path. As in RedisJSON, a malformed path is left out.
fn several_paths(root: Value, paths: &[PathText]) -> Outcome<Vec<u8>> {
    let are_legacy = paths.iter().all(|it| it.is_legacy());
    let mut budget = Budget::REQUEST;
    let mut out = vec![b'{'];
    let mut first_len = None;
    for name in paths.iter().map(|it| it.0).collect::<IndexSet<_>>() {
        let Ok(path) = PathText(name).compile_reading() else {
            continue;
        };
        quote(name.as_bytes(), &mut out);
        out.push(b':');
        if !write_matches(&path, root, are_legacy, &mut budget, &mut out)? {
            return Err(no_path(name, ""));
        }
        out.push(b',');
        if out.len() > *first_len.get_or_insert(out.len()) + MAX_GROWTH_BYTES {
            return Err(Error::Other("the reply would be too long"));
        }
    }
    close(&mut out, b'}');
    Ok(out)
}

fn expand(reply: &mut Reply, root: Value, paths: &[PathText], format: Format) -> Outcome {
    let mut budget = Budget::REQUEST;
    reply.array(paths.len());
    for (nth, path) in paths.iter().enumerate() {
        let path = path.compile_reading()?;
        let matches = path.read(root, &mut budget)?;
        pay_for(&matches, &mut budget)?;
        if let (1.., Some(first)) = (nth, matches.first()) {
            budget.read(first.value())?;
        }
        reply.array(matches.len());
        for item in &matches {
            format.write(reply, item.value());
        }
    }
    Ok(())
}

pub fn mget(call: &mut Call) -> Outcome {
    let keys = call.args.take(call.args.remaining() - 1)?;
    let text = next_path(&mut call.args)?;
    let path = text.compile_reading().ok();
    let mut out = Vec::new();
    call.reply.array(keys.len());
    for key in keys {
        let mut budget = Budget::REQUEST;
        out.clear();
        let is_found = match (call.db.get::<Document>(key), &path) {
            (Ok(Some(document)), Some(path)) => write_matches(
                path,
                document.value(),
                text.is_legacy(),
                &mut budget,
                &mut out,
            )?,
            _ => false,
        };
        call.reply.bulk_or_null(is_found.then_some(&out));
    }
    Ok(())
}

/// A command that describes each value that its path matches.
struct Query<'a> {
    root: Value<'a>,
    path: PathText<'a>,
    /// The kind of value that the command is about, unless it takes any.
    kind: Option<Kind>,
    /// Whether describing a value reads all of it.
    reads_all: bool,
}

/// Why a legacy path has no reply.
enum Miss {
    NoMatch,
    /// The first match is of another type, which this names.
    Found(&'static str),
}

impl<'a> Query<'a> {
    fn new(root: Value<'a>, path: PathText<'a>, kind: Option<Kind>) -> Self {
        Self {
            root,
            path,
            kind,
            reads_all: true,
        }
    }

    /// For a command that does not look into big arrays and objects.
    fn shallow(self) -> Self {
        Self {
            reads_all: false,
            ..self
        }
    }

    /// Writes the reply, unless it returns a [`Miss`].
    fn answer(
        self,
        reply: &mut Reply,
        describe: impl Fn(&mut Reply, Value),
    ) -> Outcome<Option<Miss>> {
        let mut budget = Budget::REQUEST;
        let path = self.path.compile()?;
        let matches = path.select(self.root, &mut budget)?;
        let fits = |value: Value| self.kind.is_none_or(|kind| kind == value.kind());
        if self.path.is_legacy() {
            match matches.first() {
                None => return Ok(Some(Miss::NoMatch)),
                Some(&value) if !fits(value) => return Ok(Some(Miss::Found(value.type_name()))),
                Some(&value) => describe(reply, value),
            }
            return Ok(None);
        }
        reply.array(matches.len());
        for (nth, &value) in matches.iter().enumerate() {
            if !fits(value) {
                reply.null();
                continue;
            }
            if nth > 0 && (self.reads_all || matches!(value, Value::Text(_))) {
                budget.read(value)?;
            }
            describe(reply, value);
        }
        Ok(None)
    }
}

/// Reads the arguments `key [path]`.
fn root_and_path<'a, 'w: 'a>(
    args: &mut Args<'w>,
    db: &'a mut Db,
) -> Outcome<(Option<Value<'a>>, PathText<'w>)> {
    let root = next_root(args, db)?;
    Ok((root, next_path(args)?))
}

fn null(reply: &mut Reply) -> Outcome {
    reply.null();
    Ok(())
}

fn write_len(reply: &mut Reply, value: Value) {
    reply.integer(value.len());
}

/// Whether `path` is a legacy path that does not compile, which some commands answer with a null.
fn is_bad_legacy(path: PathText) -> bool {
    path.is_legacy() && path.compile_reading().is_err()
}

pub fn resp(call: &mut Call) -> Outcome {
    let (Some(root), path) = root_and_path(&mut call.args, &mut call.db)? else {
        return null(call.reply);
    };
    let mut budget = Budget::REQUEST;
    let reading = path.compile_reading()?;
    let matches = reading.read(root, &mut budget)?;
    if path.is_legacy() && matches!(reading, Reading::Path(_)) {
        let first = matches.first().ok_or_else(|| no_path(&path.modern(), ""))?;
        bracketed(call.reply, first.value());
        return Ok(());
    }
    pay_for(&matches, &mut budget)?;
    call.reply.array(matches.len());
    for item in &matches {
        bracketed(call.reply, item.value());
    }
    Ok(())
}

pub fn type_names(call: &mut Call) -> Outcome {
    let (root, path) = root_and_path(&mut call.args, &mut call.db)?;
    if call.reply.is_resp3() {
        call.reply.array(1);
    }
    let Some(root) = root.filter(|_| !is_bad_legacy(path)) else {
        return null(call.reply);
    };
    let query = Query::new(root, path, None).shallow();
    match query.answer(call.reply, |reply, it| reply.bulk(it.type_name()))? {
        None => Ok(()),
        Some(_) => null(call.reply),
    }
}

/// The reply of most commands for a missing key.
fn no_document(reply: &mut Reply, path: PathText) -> Outcome {
    if path.is_legacy() {
        null(reply)
    } else {
        Err(NO_KEY)
    }
}

pub fn strlen(call: &mut Call) -> Outcome {
    let (root, path) = root_and_path(&mut call.args, &mut call.db)?;
    let Some(root) = root else {
        return no_document(call.reply, path);
    };
    match Query::new(root, path, Some(Kind::String)).answer(call.reply, write_len)? {
        None => Ok(()),
        Some(Miss::NoMatch) => Err(no_path(&path.modern(), "")),
        Some(Miss::Found(name)) => Err(unexpected("string", name.as_bytes())),
    }
}

pub fn arrlen(call: &mut Call) -> Outcome {
    let (root, path) = root_and_path(&mut call.args, &mut call.db)?;
    let Some(root) = root else {
        return no_document(call.reply, path);
    };
    let query = Query::new(root, path, Some(Kind::Array)).shallow();
    match query.answer(call.reply, write_len)? {
        None => Ok(()),
        Some(Miss::NoMatch) => Err(no_path(path.0, "")),
        Some(Miss::Found(_)) => Err(no_path(path.0, " or not an array")),
    }
}

pub fn objlen(call: &mut Call) -> Outcome {
    let (root, path) = root_and_path(&mut call.args, &mut call.db)?;
    let root = match root.filter(|_| !is_bad_legacy(path)) {
        Some(root) => root,
        None if path.is_legacy() => return null(call.reply),
        None => return Err(no_path(path.0, " or not an object")),
    };
    let query = Query::new(root, path, Some(Kind::Object)).shallow();
    match query.answer(call.reply, write_len)? {
        None => Ok(()),
        Some(Miss::NoMatch) => null(call.reply),
        Some(Miss::Found(name)) => Err(unexpected("object", name.as_bytes())),
    }
}

pub fn objkeys(call: &mut Call) -> Outcome {
    let (root, path) = root_and_path(&mut call.args, &mut call.db)?;
    let Some(root) = root.filter(|_| !is_bad_legacy(path)) else {
        return no_document(call.reply, path);
    };
    let write_names = |reply: &mut Reply, object: Value| {
        reply.array(object.len());
        for (name, _) in object.members() {
            reply.bulk(&*unescape(name));
        }
    };
    match Query::new(root, path, Some(Kind::Object)).answer(call.reply, write_names)? {
        None => Ok(()),
        Some(Miss::NoMatch) => null(call.reply),
        Some(Miss::Found(_)) => Err(no_path(&path.modern(), " or not an object")),
    }
}

pub fn arrindex(call: &mut Call) -> Outcome {
    let mut key = call.args;
    let args = &mut call.args;
    args.next_bytes()?;
    let path = next_path(args)?;
    let wanted = utf8(args.next_bytes()?)?;
    let start = next_index(args)?;
    let stop = next_index(args)?;
    if !args.is_done() {
        return Err(args.wrong_arity());
    }
    let wanted = Node::new(&operand(wanted)?.text);
    let root = next_root(&mut key, &mut call.db)?.ok_or_else(|| no_path(path.0, ""))?;
    let write_index = |reply: &mut Reply, array: Value| {
        let len = array.len() as i64;
        let start = if start < 0 {
            len + start
        } else {
            start.min(len - 1)
        }
        .max(0);
        let stop = if stop <= 0 { len + stop } else { stop };
        let mut elements = (start..stop).zip(array.elements_from(start as usize));
        let found = elements.find(|(_, element)| element.equals(wanted.value()));
        reply.integer(found.map_or(-1, |(index, _)| index));
    };
    match Query::new(root, path, Some(Kind::Array)).answer(call.reply, write_index)? {
        None => Ok(()),
        Some(Miss::NoMatch) => Err(no_path(&path.modern(), "")),
        Some(Miss::Found(name)) => Err(unexpected("array", name.as_bytes())),
    }
}

pub fn memory(call: &mut Call) -> Outcome {
    let (root, path) = root_and_path(&mut call.args, &mut call.db)?;
    let Some(root) = root else {
        if path.is_legacy() {
            call.reply.integer(0);
        } else {
            call.reply.array(0);
        }
        return Ok(());
    };
    let write_size = |reply: &mut Reply, value: Value| reply.integer(value.memory_bytes());
    match Query::new(root, path, None).answer(call.reply, write_size)? {
        None => Ok(()),
        Some(_) => Err(no_path(&path.modern(), "")),
    }
}
