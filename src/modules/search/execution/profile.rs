//! What FT.PROFILE adds to a query's reply. Each matcher is run once more by itself, so that an
//! ordinary query pays nothing for counting and timing.

use std::time::{Duration, Instant};

use super::matcher::{Kind, Listing, Matcher, Union};
use super::ranges::Test;
use super::terms::Family;
use super::{Search, for_each_window};
use crate::modules::search::arguments::lossy;
use crate::modules::search::query::Affix;
use crate::resp::{Mark, Reply};

pub struct Profile {
    /// The terms of an affix, a pattern or a fuzzy word are only counted.
    is_limited: bool,
    started: Instant,
    last_lap: Instant,
    pub parsing: Duration,
    pub planning: Duration,
    steps: Vec<Step>,
}

/// A part of a query's work: how many documents or rows it gave, and how long that took.
pub struct Step {
    pub name: &'static str,
    pub count: usize,
    pub time: Duration,
}

fn write_time(time: Duration, reply: &mut Reply) {
    reply.double(time.as_micros() as f64 / 1000.0);
}

/// A list that is written before its length is known. In RESP3 it is a map.
struct Pairs {
    start: Mark,
    items: usize,
}

impl Pairs {
    fn new(reply: &Reply) -> Self {
        Self {
            start: reply.mark(),
            items: 0,
        }
    }

    /// Writes a name, and returns the reply for its value.
    fn field<'r>(&mut self, name: &str, reply: &'r mut Reply) -> &'r mut Reply {
        self.items += 2;
        reply.status(name);
        reply
    }

    /// Writes a name whose value is a list of `len`. RESP2 has its items in line.
    fn list(&mut self, name: &str, len: usize, reply: &mut Reply) {
        self.field(name, reply);
        match reply.is_resp3() {
            true => reply.array(len),
            false => self.items = self.items - 1 + len,
        }
    }

    fn finish(self, reply: &mut Reply) {
        let is_map = reply.is_resp3();
        reply.insert(self.start, |it| {
            if is_map {
                it.map(self.items / 2)
            } else {
                it.array(self.items)
            }
        });
    }
}

impl Profile {
    pub fn new(is_limited: bool) -> Self {
        let started = Instant::now();
        Self {
            is_limited,
            started,
            last_lap: started,
            parsing: Duration::ZERO,
            planning: Duration::ZERO,
            steps: Vec::new(),
        }
    }

    /// The time since this was last called.
    pub fn lap(&mut self) -> Duration {
        let last = std::mem::replace(&mut self.last_lap, Instant::now());
        self.last_lap - last
    }

    pub fn add(&mut self, step: Step) {
        self.steps.push(step);
    }

    pub fn reply(&self, search: &Search, warning: Option<&str>, reply: &mut Reply) {
        // RESP3 has one map. RESP2 has a list for each of its entries.
        let section = |name: &str, len: usize, reply: &mut Reply| {
            if !reply.is_resp3() {
                reply.array(1 + len);
            }
            reply.status(name);
        };
        let list = |name: &str, len: usize, reply: &mut Reply| {
            section(name, len, reply);
            if reply.is_resp3() {
                reply.array(len);
            }
        };
        let times = [
            ("Total profile time", self.started.elapsed()),
            ("Parsing time", self.parsing),
            ("Pipeline creation time", self.planning),
        ];
        let sections = times.len() + 3;
        if reply.is_resp3() {
            reply.map(sections)
        } else {
            reply.array(sections)
        }
        for (name, time) in times {
            section(name, 1, reply);
            write_time(time, reply);
        }
        let warning = warning.or(reply.is_resp3().then_some("None"));
        section("Warning", warning.is_some().into(), reply);
        if let Some(warning) = warning {
            reply.status(warning);
        }
        list("Iterators profile", 1, reply);
        self.describe(search, &search.root, reply);
        list("Result processors profile", self.steps.len(), reply);
        for step in &self.steps {
            let mut pairs = Pairs::new(reply);
            pairs.field("Type", reply).status(step.name);
            write_time(step.time, pairs.field("Time", reply));
            pairs.field("Counter", reply).integer(step.count);
            pairs.finish(reply);
        }
    }

    fn describe(&self, search: &Search, matcher: &Matcher, reply: &mut Reply) {
        let (started, mut count) = (Instant::now(), 0);
        // What was counted before the deadline is still worth showing.
        _ = for_each_window(matcher, search.corpus, search.deadline, |docs| {
            count += docs.len();
            Ok(())
        });
        let mut pairs = Pairs::new(reply);
        pairs.field("Type", reply).status(name_of(matcher));
        match &matcher.kind {
            Kind::Term(term) => pairs.field("Term", reply).bulk(term.text),
            Kind::Or(_, Union::Typed) => pairs.field("Query type", reply).status("UNION"),
            Kind::Or(_, Union::Expansion(label)) => pairs.field("Query type", reply).status(label),
            _ => {}
        }
        write_time(started.elapsed(), pairs.field("Time", reply));
        pairs.field("Counter", reply).integer(count);
        let mut children = matcher.children();
        match &matcher.kind {
            Kind::Term(term) => pairs.field("Size", reply).integer(term.postings.len()),
            Kind::Or(_, Union::Expansion(_)) if self.is_limited => {
                let len = std::mem::take(&mut children).len();
                let text = format!("The number of iterators in the union is {len}");
                pairs.field("Child iterators", reply).status(&text);
            }
            Kind::And(..) | Kind::Or(..) => pairs.list("Child iterators", children.len(), reply),
            _ if children.is_empty() => {}
            _ => _ = pairs.field("Child iterator", reply),
        }
        for child in children {
            self.describe(search, child, reply);
        }
        pairs.finish(reply);
    }
}

impl Family<'_> {
    pub fn label(self) -> Box<str> {
        let (name, text) = match self {
            Self::Affix(text, Affix::Prefix) => ("PREFIX", text),
            Self::Affix(text, Affix::Suffix) => ("SUFFIX", text),
            Self::Affix(text, Affix::Infix) => ("INFIX", text),
            Self::Pattern(text) => ("WILDCARD", text),
            Self::Fuzzy(text, _) => ("FUZZY", text),
        };
        format!("{name} - {}", lossy(text)).into()
    }
}

fn name_of(matcher: &Matcher) -> &'static str {
    match &matcher.kind {
        Kind::Nothing => "EMPTY",
        Kind::All => "WILDCARD",
        Kind::Term(term) if term.is_text() => "TEXT",
        Kind::Term(_) => "TAG",
        Kind::Ranges(ranges) if matches!(ranges.test, Test::Area(_)) => "GEO",
        Kind::Ranges(_) => "NUMERIC",
        Kind::Missing(_) => "MISSING",
        Kind::Listed(_, Listing::Keys) => "ID-LIST",
        Kind::Listed(_, Listing::Shapes) => "GEO-SHAPE",
        Kind::Listed(_, Listing::Vectors) | Kind::Nearest(..) => "VECTOR",
        Kind::And(..) => "INTERSECT",
        Kind::Or(..) => "UNION",
        Kind::Not(_) => "NOT",
        Kind::Optional(_) => "OPTIONAL",
    }
}
