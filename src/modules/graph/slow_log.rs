//! A graph's slowest queries, for GRAPH.SLOWLOG.

use std::time::Duration;

use crate::keyspace::Millis;

const THRESHOLD: Duration = Duration::from_millis(10);
const MAX_ENTRIES: usize = 10;
const MAX_TEXT_BYTES: usize = 2048;

#[derive(Default)]
pub struct SlowLog {
    pub entries: Vec<SlowQuery>,
}

pub struct SlowQuery {
    pub at: Millis,
    pub command: &'static str,
    pub query: String,
    /// Empty if it had none.
    pub parameters: String,
    pub time: Duration,
}

impl SlowLog {
    /// A query is listed once, with its slowest run.
    #[inline]
    pub fn note(
        &mut self,
        time: Duration,
        at: Millis,
        command: &'static str,
        query: &str,
        parameters: &str,
    ) {
        if time < THRESHOLD {
            return;
        }
        let new = SlowQuery {
            at,
            command,
            query: shortened(query),
            parameters: shortened(parameters),
            time,
        };
        let same = self
            .entries
            .iter()
            .position(|it| it.command == command && it.query == new.query);
        let fastest = (0..self.entries.len()).min_by_key(|&place| self.entries[place].time);
        match same.or(fastest.filter(|_| self.entries.len() == MAX_ENTRIES)) {
            Some(place) if self.entries[place].time < time => self.entries[place] = new,
            Some(_) => {}
            None => self.entries.push(new),
        }
    }
}

fn shortened(text: &str) -> String {
    let (kept, rest) = text.split_at(text.floor_char_boundary(MAX_TEXT_BYTES));
    [kept, if rest.is_empty() { "" } else { "..." }].concat()
}
