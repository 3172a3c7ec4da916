//! The `TDIGEST.*` commands.

use std::cell::LazyCell;

use smallvec::SmallVec;

use super::centroid::Centroid;
use super::digest::{Overflow, TDigest};
use crate::command::prelude::*;
use crate::keyspace::Db;
use crate::keyspace::values::{Boxed, ModuleValue, View};
use crate::modules::bloom::handlers::{
    DONT_CACHE, READ, READS, READS_FAST, UPDATED, WRITES, WRITES_FAST, store, words_after,
    write_figures,
};
use crate::text::{parse_f64, parse_i64};

const fn query(name: &'static str, arity: i32, handler: fn(&mut Call) -> Outcome) -> Command {
    Command::data(name, arity, handler, READS_FAST).key(READ)
}

pub const COMMANDS: &[Command] = &[
    Command::data("tdigest.create", -2, create, WRITES_FAST)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key [COMPRESSION compression]",
            "Makes an empty t-digest.",
        ),
    Command::data("tdigest.add", -3, add, WRITES)
        .key(UPDATED)
        .docs("8.0.0", "key value [value ...]", "Adds observations."),
    Command::data("tdigest.reset", 2, reset, WRITES_FAST)
        .key(UPDATED)
        .docs("8.0.0", "key", "Empties a t-digest."),
    Command::data("tdigest.merge", -4, merge, WRITES)
        .key(UPDATED)
        .keys(Keys::counted(2, 1, READ))
        .docs(
            "8.0.0",
            "destination numkeys source [source ...] [COMPRESSION compression] [OVERRIDE]",
            "Adds the observations of t-digests to another, or puts them in its place.",
        ),
    query("tdigest.min", 2, |call| extreme(call, |digest| digest.min)).docs(
        "8.0.0",
        "key",
        "Gives the least observation.",
    ),
    query("tdigest.max", 2, |call| extreme(call, |digest| digest.max)).docs(
        "8.0.0",
        "key",
        "Gives the greatest observation.",
    ),
    query("tdigest.quantile", -3, quantile).docs(
        "8.0.0",
        "key quantile [quantile ...]",
        "Estimates the values below which these fractions of the observations lie.",
    ),
    query("tdigest.cdf", -3, cdf).docs(
        "8.0.0",
        "key value [value ...]",
        "Estimates the fractions of the observations that lie below values.",
    ),
    query("tdigest.rank", -3, |call| rank(call, Order::Ascending)).docs(
        "8.0.0",
        "key value [value ...]",
        "Estimates how many observations lie below values.",
    ),
    query("tdigest.revrank", -3, |call| rank(call, Order::Descending)).docs(
        "8.0.0",
        "key value [value ...]",
        "Estimates how many observations lie above values.",
    ),
    query("tdigest.byrank", -3, |call| by_rank(call, Order::Ascending)).docs(
        "8.0.0",
        "key rank [rank ...]",
        "Estimates the values at ranks, where 0 is the least.",
    ),
    query("tdigest.byrevrank", -3, |call| {
        by_rank(call, Order::Descending)
    })
    .docs(
        "8.0.0",
        "key rank [rank ...]",
        "Estimates the values at ranks, where 0 is the greatest.",
    ),
    Command::data("tdigest.trimmed_mean", 4, trimmed_mean, READS)
        .key(READ)
        .docs(
            "8.0.0",
            "key low_cut_quantile high_cut_quantile",
            "Estimates the mean of the observations between two quantiles.",
        ),
    query("tdigest.info", 2, info)
        .tips(DONT_CACHE)
        .docs("8.0.0", "key", "Describes a t-digest."),
];

const USUAL_COMPRESSION: u32 = 100;
/// Such a digest can grow to 96 MB.
const MAX_COMPRESSION: u64 = 1_000_000;
/// A short request can name one big digest any number of times.
const MAX_MERGE_COST: usize = 1 << 26;

const NOT_FOUND: Error = Error::Other("T-Digest: key does not exist");
const WRONG_KEYWORD: Error = Error::Other("T-Digest: wrong keyword");
const BAD_COMPRESSION: Error = Error::Other("T-Digest: error parsing compression parameter");

impl From<Overflow> for Error {
    fn from(Overflow: Overflow) -> Self {
        Self::Other("T-Digest: overflow detected")
    }
}

#[derive(Clone, Copy)]
enum Order {
    Ascending,
    Descending,
}

/// The operands of a request. All are parsed before any is used.
type Operands<T> = SmallVec<[T; 8]>;

fn parse_rest<T>(args: &mut Args, parse: impl Fn(&[u8]) -> Outcome<T>) -> Outcome<Operands<T>> {
    args.rest().iter().map(|word| parse(word)).collect()
}

fn number(word: &[u8], complaint: &'static str) -> Outcome<f64> {
    parse_f64(word).ok_or(Error::Other(complaint))
}

/// Takes the key, and finds its digest.
fn digest_at<'a>(db: &'a mut Db, args: &mut Args) -> Outcome<&'a TDigest> {
    Ok(db
        .get::<Boxed<TDigest>>(args.next_bytes()?)?
        .ok_or(NOT_FOUND)?)
}

fn parse_compression(word: &[u8]) -> Outcome<u64> {
    match parse_i64(word).ok_or(BAD_COMPRESSION)? {
        compression @ 1.. => Ok(compression as u64),
        _ => Err(Error::Other(
            "T-Digest: compression parameter needs to be a positive integer",
        )),
    }
}

/// A replay may have any compression that can be saved, since a digest takes memory only as it fills.
fn allowed(compression: u64, call: &Call) -> Option<u32> {
    let is_allowed = compression <= MAX_COMPRESSION || call.origin.is_replay();
    compression.try_into().ok().filter(|_| is_allowed)
}

fn create(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let options = call.args.rest();
    if !matches!(options.len(), 0 | 2) {
        return Err(call.args.wrong_arity());
    }
    if call.db.find::<Boxed<TDigest>>(key)?.is_some() {
        return Err(Error::Other("T-Digest: key already exists"));
    }
    let compression = match words_after("COMPRESSION", options) {
        None if options.is_empty() => USUAL_COMPRESSION,
        None => return Err(WRONG_KEYWORD),
        Some([]) => return Err(BAD_COMPRESSION),
        Some([word, ..]) => allowed(parse_compression(word)?, call).ok_or_else(|| {
            let cause = format!("the compression may be at most {MAX_COMPRESSION}");
            Error::failed(format_args!("T-Digest: allocation failed: {cause}"))
        })?,
    };
    store(call, key, TDigest::new(compression));
    call.reply.ok();
    Ok(())
}

fn add(call: &mut Call) -> Outcome {
    let digest = call.db.edit::<Boxed<TDigest>>(call.args.next_bytes()?)?;
    let mut digest = digest.ok_or(NOT_FOUND)?;
    let observations = parse_rest(&mut call.args, |word| {
        match number(word, "T-Digest: error parsing val parameter")? {
            value if value.is_finite() => Ok(Centroid::single(value)),
            _ => Err(Error::Other(
                "T-Digest: val parameter needs to be a finite number",
            )),
        }
    })?;
    digest.extend(&observations)?;
    digest.changed(Event::Unannounced);
    call.reply.ok();
    Ok(())
}

fn reset(call: &mut Call) -> Outcome {
    let digest = call.db.edit::<Boxed<TDigest>>(call.args.next_bytes()?)?;
    let mut digest = digest.ok_or(NOT_FOUND)?;
    **digest = TDigest::new(digest.compression);
    digest.changed(Event::Unannounced);
    call.reply.ok();
    Ok(())
}

/// What TDIGEST.MERGE is asked, after its destination.
struct Merge<'a> {
    sources: &'a [&'a [u8]],
    compression: Option<u64>,
    /// The destination's own observations are dropped.
    overrides: bool,
}

impl<'a> Merge<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let count @ 1.. = args
            .next_i64()
            .or_error("T-Digest: error parsing numkeys")?
        else {
            return Err(Error::Other(
                "T-Digest: numkeys needs to be a positive integer",
            ));
        };
        let sources = args.take(count as usize).map_err(|_| args.wrong_arity())?;
        let options = args.rest();
        let compression = match words_after("COMPRESSION", options) {
            None => None,
            Some([]) => return Err(args.wrong_arity()),
            Some([word, ..]) => Some(parse_compression(word)?),
        };
        let overrides = words_after("OVERRIDE", options).is_some();
        if !options.is_empty() && compression.is_none() && !overrides {
            return Err(WRONG_KEYWORD);
        }
        Ok(Self {
            sources,
            compression,
            overrides,
        })
    }
}

/// The result is a new value, so the destination loses its deadline.
fn merge(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let exists = call.db.find::<Boxed<TDigest>>(key)?.is_some();
    let request = Merge::parse(&mut call.args)?;
    // A look-up counts as a use of the key. Only peeks can then be held together.
    for source in request.sources {
        call.db.get_entry(source);
    }
    let keeps_own = exists && !request.overrides;
    let mut parts: Vec<&TDigest> = Vec::new();
    for name in keeps_own.then_some(&key).into_iter().chain(request.sources) {
        parts.push(Boxed::<TDigest>::view(
            call.db.peek(name).ok_or(NOT_FOUND)?,
        )?);
    }
    let compression = match request.compression {
        Some(asked) => allowed(asked, call).ok_or(Error::Other(
            "T-Digest: allocation of destination digest failed",
        ))?,
        None if keeps_own => parts[0].compression,
        None => parts.iter().map(|part| part.compression).fold(1, u32::max),
    };
    let mut merged = TDigest::new(compression);
    if merged.cost_of_absorbing(&parts) > MAX_MERGE_COST && !call.origin.is_replay() {
        return Err(Error::Other(
            "T-Digest: too many centroids to merge at once",
        ));
    }
    for part in parts {
        merged.absorb(part)?;
    }
    store(call, key, merged);
    call.reply.ok();
    Ok(())
}

fn extreme(call: &mut Call, pick: fn(&TDigest) -> f64) -> Outcome {
    let digest = digest_at(&mut call.db, &mut call.args)?;
    call.reply.double(match digest.observations() {
        0 => f64::NAN,
        _ => pick(digest),
    });
    Ok(())
}

fn quantile(call: &mut Call) -> Outcome {
    let digest = digest_at(&mut call.db, &mut call.args)?;
    let fractions = parse_rest(&mut call.args, |word| {
        match number(word, "T-Digest: error parsing quantile")? {
            fraction @ 0.0..=1.0 => Ok(fraction),
            _ => Err(Error::Other("T-Digest: quantile should be in [0,1]")),
        }
    })?;
    let distribution = digest.distribution();
    call.reply.array(fractions.len());
    for fraction in fractions {
        call.reply.double(distribution.quantile(fraction));
    }
    Ok(())
}

fn cdf(call: &mut Call) -> Outcome {
    let digest = digest_at(&mut call.db, &mut call.args)?;
    let values = parse_rest(&mut call.args, |word| {
        number(word, "T-Digest: error parsing cdf")
    })?;
    let distribution = digest.distribution();
    call.reply.array(values.len());
    for value in values {
        call.reply.double(distribution.cdf(value));
    }
    Ok(())
}

fn rank(call: &mut Call, order: Order) -> Outcome {
    const NO_OBSERVATIONS: f64 = -2.0;
    const BEFORE_FIRST: f64 = -1.0;
    let digest = digest_at(&mut call.db, &mut call.args)?;
    let values = parse_rest(&mut call.args, |word| {
        number(word, "T-Digest: error parsing value")
    })?;
    let total = digest.observations() as f64;
    // Only a value within the observations' range needs the buffer to be compressed.
    let distribution = LazyCell::new(|| digest.distribution());
    let below = |value| distribution.cdf(value) * total;
    call.reply.array(values.len());
    for value in values {
        // From either end, half an observation is rounded down.
        let rank = match order {
            _ if total == 0.0 => NO_OBSERVATIONS,
            Order::Ascending if value < digest.min => BEFORE_FIRST,
            Order::Ascending if value > digest.max => total,
            Order::Ascending => (below(value) - 0.5).ceil(),
            Order::Descending if value > digest.max => BEFORE_FIRST,
            Order::Descending if value < digest.min => total,
            Order::Descending => total - below(value).round(),
        };
        call.reply.integer(rank as i64);
    }
    Ok(())
}

fn by_rank(call: &mut Call, order: Order) -> Outcome {
    let digest = digest_at(&mut call.db, &mut call.args)?;
    let ranks = parse_rest(&mut call.args, |word| {
        let rank = parse_i64(word).ok_or(Error::Other("T-Digest: error parsing rank"))?;
        u64::try_from(rank).or(Err(Error::Other("T-Digest: rank needs to be non negative")))
    })?;
    let total = digest.observations();
    let distribution = LazyCell::new(|| digest.distribution());
    let value_at = |rank: u64| distribution.quantile(rank as f64 / total as f64);
    call.reply.array(ranks.len());
    for rank in ranks {
        call.reply.double(match order {
            _ if total == 0 => f64::NAN,
            Order::Ascending if rank == 0 => digest.min,
            Order::Ascending if rank >= total => f64::INFINITY,
            Order::Ascending => value_at(rank),
            Order::Descending if rank == 0 => digest.max,
            Order::Descending if rank >= total => f64::NEG_INFINITY,
            Order::Descending => value_at(total - 1 - rank),
        });
    }
    Ok(())
}

fn trimmed_mean(call: &mut Call) -> Outcome {
    let args = &mut call.args;
    let digest = digest_at(&mut call.db, args)?;
    let low = args
        .next_f64()
        .or_error("T-Digest: error parsing low_cut_percentile")?;
    let high = args
        .next_f64()
        .or_error("T-Digest: error parsing high_cut_percentile")?;
    if !matches!((low, high), (0.0..=1.0, 0.0..=1.0)) {
        return Err(Error::Other(
            "T-Digest: low_cut_percentile and high_cut_percentile should be in [0,1]",
        ));
    }
    if low >= high {
        return Err(Error::Other(
            "T-Digest: low_cut_percentile should be lower than high_cut_percentile",
        ));
    }
    call.reply
        .double(digest.distribution().trimmed_mean(low, high));
    Ok(())
}

fn info(call: &mut Call) -> Outcome {
    let digest = digest_at(&mut call.db, &mut call.args)?;
    let centroids = digest.centroids();
    let bytes = size_of::<TDigest>() + digest.heap_bytes(0);
    let figures = [
        ("Compression", digest.compression.into()),
        ("Capacity", digest.capacity() as u64),
        ("Merged nodes", centroids.merged as u64),
        (
            "Unmerged nodes",
            (centroids.list.len() - centroids.merged) as u64,
        ),
        ("Merged weight", centroids.merged_weight),
        ("Unmerged weight", centroids.unmerged_weight),
        ("Observations", digest.observations()),
        ("Total compressions", centroids.compressions),
        ("Memory usage", bytes as u64),
    ];
    call.reply.map(figures.len());
    write_figures(call.reply, &figures);
    Ok(())
}
