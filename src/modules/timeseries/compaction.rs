//! The links between a source series and its compactions, which are other keys.
//!
//! A source has a rule that names the destination, and the destination names its source. A link
//! counts only while both halves agree. So nothing need be done when either key is deleted, replaced,
//! expired or evicted, keys can be loaded in any order, and a forged payload cannot make a rule write
//! to a series that never agreed to it. The half that is left over is ignored, and is dropped when a
//! write next meets it.

use std::mem;

use super::rule::{Rule, Write};
use super::sample::{Sample, Span};
use super::series::{Added, DuplicatePolicy, Name, Series};
use crate::keyspace::values::{Boxed, View};
use crate::keyspace::{Db, Edit, Event};

/// The changes that a source's rules want made, each with its destination.
pub type Writes = Vec<(Name, Write)>;

fn peek<'d>(db: &'d Db, key: &[u8]) -> Option<&'d Series> {
    Some(Boxed::<Series>::view(db.peek(key)?).ok()?)
}

fn edit<'d>(db: &'d mut Db, key: &[u8]) -> Option<Edit<'d, Boxed<Series>>> {
    db.edit(key).ok()?
}

fn is_fed_by(destination: &Series, source: &[u8]) -> bool {
    destination.source.as_deref() == Some(source)
}

/// Those of a series' rules that count.
pub fn rules<'s>(db: &Db, source: &'s Series) -> impl Iterator<Item = &'s Rule> {
    let counts =
        |rule: &&Rule| peek(db, &rule.destination).is_some_and(|it| is_fed_by(it, &source.name));
    source.rules.iter().filter(counts)
}

/// The rule that writes to a series, if it is a compaction.
pub fn feeding_rule<'d>(db: &'d Db, destination: &Series) -> Option<&'d Rule> {
    let source = peek(db, destination.source.as_ref()?)?;
    (source.rules.iter()).find(|rule| rule.destination == destination.name)
}

/// Drops the halves of links that the series at `key` has left over.
///
/// Keys that have expired are removed first. A replica then gets their deletion ahead of the running
/// command, and so comes to the same result.
pub fn prune(db: &mut Db, key: &[u8]) {
    let Some(series) = peek(db, key) else { return };
    let destinations = series.rules.iter().map(|rule| &rule.destination);
    let peers: Vec<Name> = destinations.chain(&series.source).cloned().collect();
    if peers.is_empty() {
        return;
    }
    for peer in &peers {
        db.reap(peer);
    }
    let Some(series) = peek(db, key) else { return };
    let has_source = feeding_rule(db, series).is_some();
    let rules = rules(db, series).cloned().collect();
    if let Some(mut series) = edit(db, key) {
        series.source.take_if(|_| !has_source);
        series.rules = rules;
        series.rules.shrink_to_fit();
    }
}

/// Has the links of a series, which is out of the database for the moment, follow it to a new key.
pub fn rename(db: &mut Db, series: &mut Series, key: &[u8]) {
    let old = series.name.clone();
    let new = Name::from(key);
    series.rules.retain(|rule| {
        let destination = edit(db, &rule.destination).filter(|it| is_fed_by(it, &old));
        let Some(mut destination) = destination.filter(|_| rule.destination != new) else {
            return false;
        };
        destination.source = Some(new.clone());
        true
    });
    series.source.take_if(|source| {
        let Some(mut source) = edit(db, source).filter(|_| *source != new) else {
            return true;
        };
        source.rules.retain(|rule| rule.destination != new);
        let rule = source.rules.iter_mut().find(|rule| rule.destination == old);
        rule.map(|rule| rule.destination = new.clone()).is_none()
    });
}

/// Tells a series' rules of a sample that it has taken.
#[inline]
pub fn after_adding(series: &mut Series, sample: Sample, added: Added) -> Writes {
    if series.rules.is_empty() {
        return Writes::new();
    }
    consult(series, |rule, series| match added {
        Added::Appended => rule.appended(sample),
        Added::Upserted => rule.upserted(series, sample.timestamp),
        Added::Ignored(_) => None,
    })
}

/// Removes the samples in `span`. Returns how many there were, and what the rules make of that.
pub fn remove(series: &mut Series, span: Span) -> (usize, Writes) {
    let Some(last) = series.samples.last() else {
        return (0, Writes::new());
    };
    let removed = series.remove(span);
    let writes = consult(series, |rule, series| {
        rule.removed(series, span, last.timestamp)
    });
    (removed, writes)
}

fn consult<W>(series: &mut Series, mut ask: impl FnMut(&mut Rule, &Series) -> W) -> Writes
where
    W: IntoIterator<Item = Write>,
{
    let mut rules = mem::take(&mut series.rules);
    let mut writes = Writes::new();
    for rule in &mut rules {
        for write in ask(rule, series) {
            writes.push((rule.destination.clone(), write));
        }
    }
    series.rules = rules;
    writes
}

/// Makes the changes that the rules of the series at `source` want.
pub fn write(db: &mut Db, source: &[u8], writes: Writes) {
    let mut has_leftovers = false;
    for (key, write) in writes {
        let Some(mut destination) = edit(db, &key).filter(|it| is_fed_by(it, source)) else {
            has_leftovers = true;
            continue;
        };
        // The only refusal is of a bucket that is older than the destination's retention.
        let mut store = |sample| destination.store(sample, DuplicatePolicy::Last).is_ok();
        let (has_changed, event) = match write {
            Write::Close(sample) => (store(sample), Event::Module(&"ts.add:dest")),
            Write::Correct(sample) => (store(sample), Event::Unannounced),
            Write::Remove(span) => (destination.remove(span) > 0, Event::Unannounced),
        };
        if has_changed {
            destination.changed(event);
        }
    }
    if has_leftovers {
        prune(db, source);
    }
}
