//! Dropping a stream's oldest entries, by XTRIM or as part of XADD.

use super::{ids, references_named};
use crate::collections::stream::{
    Entries, Precision, References, StreamData, StreamId, Threshold, Trimmed,
};
use crate::command::prelude::*;
use crate::config::Config;
use crate::keyspace::values::Stream;
use crate::store::Rewrite;

pub const COMMANDS: &[Command] = &[Command::data("xtrim", -4, xtrim, "write @stream")
    .key("RW delete")
    .tips("nondeterministic_output")
    .docs(
        "5.0.0",
        "key <MAXLEN|MINID> [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]",
        "Deletes a stream's oldest entries.",
    )];

/// The options of a trim, as they are read.
#[derive(Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<u64>,
    references: Option<References>,
}

impl TrimOptions {
    /// Parses the option that `keyword` starts. Returns false if it is not a trimming option.
    pub fn accept(&mut self, keyword: &[u8], args: &mut Args) -> Outcome<bool> {
        match keyword {
            b"MAXLEN" | b"MINID" if !args.is_done() => {
                if self.threshold.is_some() {
                    return Err(Error::Other(
                        "syntax error, MAXLEN and MINID options at the same time are not \
                         compatible",
                    ));
                }
                self.is_approximate = args.remaining() > 1 && !args.eat("=") && args.eat("~");
                self.threshold = Some(match keyword {
                    b"MAXLEN" => {
                        Threshold::MaxLen(next_unsigned(args, "The MAXLEN argument must be >= 0.")?)
                    }
                    _ => Threshold::MinId(ids::exact(args.next_bytes()?)?),
                });
            }
            b"LIMIT" if !args.is_done() => {
                self.limit = Some(next_unsigned(args, "The LIMIT argument must be >= 0.")?)
            }
            _ if self.references.is_some() => return Ok(false),
            _ => {
                self.references = references_named(keyword);
                return Ok(self.references.is_some());
            }
        }
        Ok(true)
    }

    /// The trim that the options ask for, if they ask for one.
    #[inline]
    pub fn finish(&self, call: &Call) -> Outcome<Option<Trim>> {
        let precision = match (self.is_approximate, self.limit) {
            (false, None) => Precision::Exact,
            // Redis propagates an approximate trim as an exact one, but leaves its LIMIT in.
            (false, _) if call.db.is_replaying() => Precision::Exact,
            (false, Some(1..)) if self.threshold.is_none() => {
                return Err(Error::Other(
                    "syntax error, LIMIT cannot be used without specifying a trimming strategy",
                ));
            }
            (false, Some(_)) => {
                return Err(Error::Other(
                    "syntax error, LIMIT cannot be used without the special ~ option",
                ));
            }
            (true, Some(0)) => Precision::WholeBlocks(u64::MAX),
            (true, limit) => {
                Precision::WholeBlocks(limit.unwrap_or_else(|| default_limit(call.config)))
            }
        };
        let references = self.references.unwrap_or_default();
        Ok(self.threshold.map(|threshold| Trim {
            threshold,
            precision,
            references,
        }))
    }
}

pub fn next_unsigned(args: &mut Args, if_negative: &'static str) -> Outcome<u64> {
    u64::try_from(args.next_i64()?).map_err(|_| Error::Other(if_negative))
}

/// The LIMIT of a `~` trim that gives none: the entries of a hundred blocks, up to a million.
fn default_limit(config: &Config) -> u64 {
    match config.encodings.stream_node_max_entries as u64 {
        0 => 10_000,
        entries => entries.saturating_mul(100).min(1_000_000),
    }
}

#[derive(Clone, Copy)]
pub struct Trim {
    threshold: Threshold,
    precision: Precision,
    references: References,
}

impl Trim {
    /// Trims the stream, and returns how many entries were deleted. It also appends to `command`,
    /// the XADD or XTRIM for the journal, the options of an exact trim that has the same effect.
    pub fn apply(self, stream: &mut StreamData, command: &mut Rewrite) -> u64 {
        let trimmed = stream.trim(self.threshold, self.precision, self.references);
        match self.threshold_reached(&stream.entries, trimmed) {
            Threshold::MaxLen(len) => command.args(["MAXLEN", "="]).arg(len),
            Threshold::MinId(id) => command.args(["MINID", "="]).arg(id),
        };
        command.args(match self.references {
            References::Keep => None,
            References::Delete => Some("DELREF"),
            References::Respect => Some("ACKED"),
        });
        trimmed.count
    }

    /// The threshold at which an exact trim deletes the same entries as this one did. A `~` trim
    /// stops at the end of a block, and a replica's blocks may end elsewhere.
    fn threshold_reached(self, left: &Entries, trimmed: Trimmed) -> Threshold {
        match (self.threshold, self.precision) {
            (Threshold::MinId(_), Precision::Exact) => self.threshold,
            (_, Precision::Exact) if self.references != References::Respect => self.threshold,
            // ACKED spares some entries, so neither the length nor the first entry that is left
            // tells where the trim stopped. The journal gets the ID that it reached.
            _ if self.references == References::Respect => {
                let reached = trimmed.last_released.next();
                reached.map_or(self.threshold, Threshold::MinId)
            }
            (Threshold::MaxLen(_), _) => Threshold::MaxLen(left.len()),
            (Threshold::MinId(_), _) if left.is_empty() => Threshold::MinId(StreamId::MAX),
            (Threshold::MinId(_), _) => Threshold::MinId(left.first_id()),
        }
    }
}

fn xtrim(call: &mut Call) -> Outcome {
    const NO_THRESHOLD: Error =
        Error::Other("syntax error, XTRIM must be called with a trimming strategy");
    let key = call.args.next_bytes()?;
    let mut options = TrimOptions::default();
    while let Some(keyword) = call.args.next_keyword() {
        if !options.accept(&keyword, &mut call.args)? {
            return Err(Error::Syntax);
        }
    }
    if options.threshold.is_none() && options.limit == Some(0) {
        return Err(NO_THRESHOLD);
    }
    let trim = options.finish(call)?.ok_or(NO_THRESHOLD)?;
    let mut trimmed = 0;
    if let Some(mut stream) = call.db.edit::<Stream>(key)? {
        let command = call.rewrite.command("XTRIM").arg(key);
        trimmed = trim.apply(&mut stream, command);
        stream.changed_by(trimmed as usize, Event::XTrim);
    }
    call.reply.integer(trimmed);
    Ok(())
}
