//! The longest common subsequence of two strings.

use crate::command::prelude::*;
use crate::keyspace::values::Str;

pub const COMMANDS: &[Command] = &[Command::data("lcs", -3, lcs, "readonly @string")
    .keys(Keys::range(1, 1, 1, "RO access"))
    .docs(
        "7.0.0",
        "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share.",
    )];

/// A stretch that both strings have, by where it starts in each.
struct Run {
    in_first: usize,
    in_second: usize,
    len: usize,
}

fn lcs(call: &mut Call) -> Outcome {
    let strings = call.db.get_all::<Str>(call.args.take(2)?);
    let strings =
        strings.map_err(|_| Error::Other("The specified keys must contain string values"))?;
    let [first, second] = [0, 1].map(|nth| strings[nth].map_or(&[][..], Str::bytes));
    let mut only_len = false;
    let mut indexes = false;
    let mut with_lens = false;
    let mut min_len = 0;
    while let Some(option) = call.args.next_keyword() {
        match &*option {
            b"LEN" => only_len = true,
            b"IDX" => indexes = true,
            b"WITHMATCHLEN" => with_lens = true,
            b"MINMATCHLEN" => min_len = call.args.next_i64()?.max(0) as usize,
            _ => return Err(Error::Syntax),
        }
    }
    if only_len && indexes {
        return Err(Error::Other(
            "If you want both the length and indexes, please just use IDX.",
        ));
    }
    // Redis refuses strings whose table, of four bytes for each pair of prefixes, would exceed the
    // limit. The table here is far smaller, but the same bound also limits the time taken.
    let pairs = (first.len() + 1).saturating_mul(second.len() + 1);
    if pairs > call.origin.max_bulk_bytes(call.config) / 4 {
        return Err(Error::Other(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }

    let mut runs = common_runs(first, second);
    let len: usize = runs.iter().map(|run| run.len).sum();
    if only_len {
        call.reply.integer(len);
    } else if indexes {
        runs.retain(|run| run.len >= min_len);
        call.reply.map(2);
        call.reply.field("matches").array(runs.len());
        for run in &runs {
            write_run(call.reply, run, with_lens);
        }
        call.reply.field("len").integer(len);
    } else {
        let parts: Vec<_> = runs
            .iter()
            .rev()
            .map(|run| &first[run.in_first..][..run.len])
            .collect();
        call.reply.bulk(parts.concat());
    }
    Ok(())
}

fn write_run(reply: &mut Reply, run: &Run, with_len: bool) {
    reply.array(2 + usize::from(with_len));
    for start in [run.in_first, run.in_second] {
        reply.array(2);
        reply.integer(start);
        reply.integer(start + run.len - 1);
    }
    if with_len {
        reply.integer(run.len);
    }
}

/// The runs of a longest common subsequence, last first.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    // This is the usual dynamic programme over pairs of prefixes. Filling it needs only the
    // previous row of lengths. Tracing the subsequence back needs one bit for each pair: whether
    // dropping the last byte of `first` leaves a longer subsequence than dropping that of `second`.
    let mut lengths = vec![0u32; second.len()];
    let mut drop_first = vec![0u8; (first.len() * second.len()).div_ceil(8)];
    let mut pair = 0;
    for a in first {
        let mut diagonal = 0;
        let mut left = 0;
        for (b, above) in second.iter().zip(&mut lengths) {
            drop_first[pair / 8] |= u8::from(*above > left) << (pair % 8);
            left = if a == b {
                diagonal + 1
            } else {
                left.max(*above)
            };
            diagonal = std::mem::replace(above, left);
            pair += 1;
        }
    }

    let mut i = first.len();
    let mut j = second.len();
    let mut runs = Vec::new();
    while i > 0 && j > 0 {
        let len = first[..i]
            .iter()
            .rev()
            .zip(second[..j].iter().rev())
            .take_while(|(a, b)| a == b)
            .count();
        let pair = (i - 1) * second.len() + j - 1;
        if len > 0 {
            i -= len;
            j -= len;
            runs.push(Run {
                in_first: i,
                in_second: j,
                len,
            });
        } else if drop_first[pair / 8] >> (pair % 8) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
