//! What each command does at a site.
//!
//! A write runs its ordinary handler. Its [`Rule`] says which parts of its keys to look at beforehand,
//! and what differs afterwards becomes operations. So a handler knows nothing of sites, and other sites
//! get the command's result, never the command. A write without a rule is refused.

mod capture;
mod collections;
mod lists;
mod streams;
mod unread;
mod wholes;

use smallvec::{SmallVec, smallvec};

pub use self::capture::{Capture, Invocation, Ran, record_expiry, remove_expired};
use super::codec::Name;
use super::crdt::Part;
use super::values::View;
use crate::command::{Flags, KeyFlags, Row};

/// Is asked about each of a command's keys, before the command runs.
pub type IntentOf = fn(&Request) -> Intent;

#[derive(Clone, Copy)]
pub enum Rule {
    /// The command writes to its keys.
    Keys(IntentOf),
    /// It changes function libraries or index definitions. The function may give a reason to refuse it.
    Definitions(fn(&[&[u8]]) -> Option<&'static str>),
    Message {
        is_sharded: bool,
    },
    /// It runs other commands, whose writes must reach other sites together.
    Transaction,
    /// It is refused, for this reason.
    Refused(&'static str),
}

/// A command that is about to run, and one of its keys. Its arguments are not checked yet.
pub struct Request<'a> {
    words: &'a [&'a [u8]],
    /// Which of the command's keys this is, and what the command does to it.
    nth: usize,
    flags: KeyFlags,
    view: &'a View<'a>,
}

impl<'a> Request<'a> {
    /// The words after the first one from `start` on that is `keyword`.
    fn after(&self, start: usize, keyword: &str) -> &'a [&'a [u8]] {
        let words = self.words.get(start..).unwrap_or_default();
        let found = words.iter().position(|word| is(word, keyword));
        found.map_or(&[], |index| &words[index + 1..])
    }
}

fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

/// What a command may do to one key.
#[derive(Default)]
pub struct Intent {
    parts: SmallVec<[(Part, Mode); 2]>,
    scope: Scope,
}

/// When a part counts as written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// If the command succeeds, even though the value stays the same. That lets SADD beat a removal.
    Always,
    /// If the command changes anything.
    IfChanged,
    IfDifferent,
    /// The command can only remove it.
    IfGone,
    /// Its difference is an increment.
    Counted,
}

/// What must be looked at besides the parts that are known by name beforehand.
#[derive(Default)]
enum Scope {
    #[default]
    Parts,
    /// The command replaces or deletes the whole key.
    Whole,
    /// It may delete the key by a deadline in the past.
    Deadline,
    /// It removes members that it draws at random.
    Drawn,
    List(lists::Edit),
    /// It edits the JSON document that has this text.
    Document(Option<Vec<u8>>),
    Stream(streams::Edit),
}

impl Intent {
    #[inline]
    fn of(parts: impl IntoIterator<Item = Part>, mode: Mode) -> Self {
        Self::default().and(parts, mode)
    }

    #[inline]
    fn and(mut self, parts: impl IntoIterator<Item = Part>, mode: Mode) -> Self {
        for part in parts {
            self.parts.push((part, mode));
        }
        self
    }

    fn within(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }
}

impl From<Scope> for Intent {
    fn from(scope: Scope) -> Self {
        let parts = smallvec![];
        Self { parts, scope }
    }
}

fn named<'a>(
    part: fn(Name) -> Part,
    names: impl IntoIterator<Item = &'a &'a [u8]>,
) -> impl Iterator<Item = Part> {
    names.into_iter().map(move |&name| part(name.into()))
}

fn whole(request: &Request) -> Intent {
    match request.flags.contains(KeyFlags::RO) {
        true => Intent::default(),
        false => Scope::Whole.into(),
    }
}

/// For a command that edits the string at its first key, and only reads any others.
fn text(request: &Request) -> Intent {
    Intent::of((request.nth == 0).then_some(Part::Text), Mode::IfChanged)
}

fn counter(_: &Request) -> Intent {
    Intent::of([Part::Text], Mode::Counted)
}

fn deadline(mode: Mode) -> Intent {
    Intent::of([Part::Deadline], mode).within(Scope::Deadline)
}

fn document(request: &Request) -> Intent {
    Scope::Document(super::values::json::text(request.view)).into()
}

/// `None` for a command that runs at a site just as it does anywhere else.
pub fn rule_of(row: &Row) -> Option<Rule> {
    use Rule::{Definitions, Keys, Refused};
    use {collections as of, lists as list, streams as stream};

    let flags = row.command.flags;
    Some(match &*row.full_name() {
        "set" | "setnx" | "setex" | "psetex" | "getset" | "getdel" | "mset" | "msetnx"
        | "msetex" | "del" | "unlink" | "delex" | "delifeq" | "rename" | "renamenx" | "copy"
        | "move" | "restore" | "restore-asking" | "himport|set" | "sort" | "bitop"
        | "sinterstore" | "sunionstore" | "sdiffstore" | "zinterstore" | "zunionstore"
        | "zdiffstore" | "zrangestore" | "georadius" | "georadiusbymember" | "geosearchstore" => {
            Keys(whole)
        }
        "append" | "setrange" | "setbit" | "bitfield" | "pfadd" | "pfmerge" => Keys(text),
        "incr" | "decr" | "incrby" | "decrby" | "incrbyfloat" => Keys(counter),
        "increx" => Keys(|_| deadline(Mode::IfDifferent).and([Part::Text], Mode::Counted)),
        "expire" | "pexpire" | "expireat" | "pexpireat" | "getex" => {
            Keys(|_| deadline(Mode::IfChanged))
        }
        "persist" => Keys(|_| deadline(Mode::Always)),

        "hset" | "hmset" => Keys(of::hset),
        "hsetnx" => Keys(of::hsetnx),
        "hsetex" => Keys(of::hsetex),
        "hdel" => Keys(of::hdel),
        "hincrby" | "hincrbyfloat" => Keys(of::hincrby),
        "hexpire" | "hpexpire" | "hexpireat" | "hpexpireat" | "hpersist" | "hgetex" | "hgetdel" => {
            Keys(of::listed_fields)
        }

        "sadd" => Keys(of::sadd),
        "srem" => Keys(of::srem),
        "smove" => Keys(of::smove),
        "spop" => Keys(|_| Scope::Drawn.into()),

        "zadd" => Keys(|request| of::zadd(request, 2)),
        "geoadd" => Keys(|request| of::zadd(request, 3)),
        "zincrby" => Keys(of::zincrby),
        "zrem" => Keys(of::zrem),
        "zpopmin" | "zpopmax" | "bzpopmin" | "bzpopmax" | "zmpop" | "bzmpop" => Keys(of::zpop),
        "zremrangebyrank" | "zremrangebyscore" | "zremrangebylex" => Keys(of::zremrange),

        "lpush" | "lpushx" | "lpop" | "blpop" => Keys(list::at_front),
        "rpush" | "rpushx" | "rpop" | "brpop" => Keys(list::at_back),
        "lmpop" | "blmpop" => Keys(list::lmpop),
        "lmove" | "blmove" | "lmovem" | "blmovem" | "rpoplpush" | "brpoplpush" => Keys(list::lmove),
        "lset" => Keys(list::lset),
        "linsert" => Keys(list::linsert),
        "lrem" => Keys(list::lrem),
        "ltrim" => Keys(list::ltrim),

        "xadd" => Keys(stream::xadd),
        "xtrim" => Keys(stream::xtrim),
        "xdel" | "xdelex" | "xackdel" => Keys(stream::xdel),
        "xack" => Keys(stream::xack),
        "xreadgroup" => Keys(stream::xreadgroup),
        "xclaim" | "xautoclaim" => Keys(stream::xclaim),
        "xgroup|createconsumer" => Keys(stream::create_consumer),
        "xgroup|create" | "xgroup|setid" | "xgroup|destroy" | "xgroup|delconsumer" => {
            Keys(stream::xgroup)
        }

        "json.set" | "json.mset" | "json.merge" | "json.del" | "json.forget" | "json.clear"
        | "json.toggle" | "json.numincrby" | "json.nummultby" | "json.numpowby"
        | "json.strappend" | "json.arrappend" | "json.arrinsert" | "json.arrpop"
        | "json.arrtrim" => Keys(document),

        "function|load" | "function|delete" | "function|flush" | "function|restore"
        | "ft.alter" | "ft._alterifnx" | "ft.aliasadd" | "ft._aliasaddifnx" | "ft.aliasupdate"
        | "ft.aliasdel" | "ft._aliasdelifx" | "ft.synupdate" | "ft.dictadd" | "ft.dictdel" => {
            Definitions(|_| None)
        }
        "ft.create" | "ft._createifnx" => Definitions(|words| {
            let mut options = words[2..].iter().take_while(|word| !is(word, "SCHEMA"));
            let is_temporary = options.any(|word| is(word, "TEMPORARY"));
            is_temporary.then_some("a TEMPORARY index would end by the use of one site alone")
        }),
        "ft.dropindex" | "ft._dropindexifx" => Definitions(|words| {
            let drops_keys = words[2..].iter().any(|word| is(word, "DD"));
            drops_keys.then_some(DROPS_KEYS)
        }),

        "publish" => Rule::Message { is_sharded: false },
        "spublish" => Rule::Message { is_sharded: true },
        _ if flags.intersects(Flags::RUNS_SCRIPT | Flags::RUNS_QUEUE) => Rule::Transaction,

        "flushdb" | "flushall" | "swapdb" | "checkpoint|restore" => {
            Refused("it changes a whole database, which other sites cannot merge key by key")
        }
        "ft.drop" | "ft._dropifx" => Refused(DROPS_KEYS),
        "migrate" => Refused("its keys could stay at another site as well as move"),
        "xsetid" => Refused("a stream's last ID follows the entries of every site"),
        "xcfgset" | "xidmprecord" => Refused("each site would know only its own idempotent IDs"),
        _ if flags.contains(Flags::WRITE) => {
            Refused("there is no rule to merge it with the writes of other sites")
        }
        _ => return None,
    })
}

const DROPS_KEYS: &str = "it deletes keys that it does not name. Use FT.DROPINDEX without DD";

/// Whether messages on a channel reach the other sites. Sentinels find each other on a channel of their
/// master's, and those of different sites must not.
pub fn reaches_other_sites(channel: &[u8]) -> bool {
    channel != b"__sentinel__:hello"
}
