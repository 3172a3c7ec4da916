//! FT.SEARCH in a cluster. Each shard sends its best rows up to the end of the page, finished and with
//! what they are ranked by. The coordinator ranks them all, and passes the page's rows on.
//!
//! A shard cannot know which of its nearest vectors are among the cluster's nearest, so it sends all.

use std::collections::BTreeSet;

use super::best::{Hit, Order};
use super::options::Options;
use super::row::{Rows, sort_key_text};
use super::{Answer, begin, end_map};
use crate::command::Outcome;
use crate::modules::search::expression::Value;
use crate::resp::{self, Reply};
use crate::text::parse_f64;

/// How many items come before a row's own: its key, score, sort key, serial number and distance.
const RANKING_ITEMS: usize = 5;

/// A part is the rows, the number of matches, KNN's k, the warning and the profile. Any of the last
/// three may be null.
pub fn write_part(mut answer: Answer, order: &Order, rows: &Rows, reply: &mut Reply) -> Outcome {
    let (options, search) = (answer.options, answer.search);
    let nearest = search.nearest();
    let hits = answer.best(
        order,
        nearest.map_or(options.wanted(), |(k, _)| k.min(usize::MAX / 4)),
    );
    let own_items = if reply.is_resp3() {
        1
    } else {
        options.items_per_row()
    };
    reply.array(5);
    let start = reply.mark();
    let written = answer.load(&hits, rows, |hit| {
        reply.array(RANKING_ITEMS + own_items);
        reply.bulk(search.key(hit.doc));
        reply.bulk(hit.score);
        reply.bulk_or_null(sort_key_text(&hit.sort_key));
        reply.integer(hit.serial);
        reply.bulk(
            nearest
                .and_then(|(_, it)| it.of(hit.doc))
                .unwrap_or_default(),
        );
        rows.write(hit, reply)
    })?;
    reply.insert(start, |head| head.array(written));
    reply.integer(answer.total);
    match nearest {
        Some((k, _)) => reply.integer(k),
        None => reply.null(),
    }
    reply.bulk_or_null(answer.warning());
    match &answer.profile {
        Some(profile) => profile.reply(search, answer.warning(), reply),
        None => reply.null(),
    }
    Ok(())
}

struct Row<'a> {
    key: &'a [u8],
    hit: Hit,
    distance: f64,
    items: &'a [resp::Value],
}

impl<'a> Row<'a> {
    fn read(row: &'a resp::Value) -> Option<Self> {
        let ([key, score, sort_key, serial, distance], items) =
            row.items().split_first_chunk::<RANKING_ITEMS>()?;
        let sort_key = match sort_key.bytes() {
            [b'#', digits @ ..] => parse_f64(digits).unwrap_or(f64::NAN).into(),
            [b'$', text @ ..] => Value::string(text),
            _ => Value::Null,
        };
        let hit = Hit {
            doc: 0,
            score: parse_f64(score.bytes())?,
            sort_key,
            serial: serial.count()? as u64,
        };
        let distance = parse_f64(distance.bytes()).unwrap_or(f64::INFINITY);
        Some(Self {
            key: key.bytes(),
            hit,
            distance,
            items,
        })
    }
}

/// Returns `None` if a part is not as [`write_part`] writes it.
pub fn merge(
    parts: &[resp::Value],
    options: &Options,
    has_profile: bool,
    reply: &mut Reply,
) -> Option<()> {
    let (mut rows, mut total, mut nearest) = (Vec::new(), 0, None);
    let (mut warning, mut profiles) = (None, Vec::new());
    for part in parts {
        let [own_rows, matches, k, own_warning, profile] = part.items() else {
            return None;
        };
        for row in own_rows.items() {
            rows.push(Row::read(row)?);
        }
        total += matches.count()?;
        nearest = nearest.or(k.count());
        warning = warning.or(warning_of(own_warning));
        profiles.push(profile);
    }
    // A key that is being migrated may have been seen at both ends.
    let mut keys = BTreeSet::new();
    rows.retain(|row| keys.insert(row.key));
    if let Some(k) = nearest {
        rows.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        rows.truncate(k);
        total = rows.len();
    }
    rows.sort_by(|a, b| a.hit.compare(&b.hit, options.sort.map(|it| it.1)));
    rows.truncate(options.wanted());

    let page = rows.get(options.offset..).unwrap_or_default();
    begin(options, total, page.len(), has_profile, reply);
    for item in page.iter().flat_map(|row| row.items) {
        item.write(reply);
    }
    if reply.is_resp3() {
        end_map(warning, has_profile, reply);
    }
    if has_profile {
        write_profiles(&profiles, reply);
    }
    Some(())
}

/// The warning in a part, which has a null if there is none.
pub fn warning_of(item: &resp::Value) -> Option<&str> {
    str::from_utf8(item.bytes())
        .ok()
        .filter(|it| !it.is_empty())
}

pub fn write_profiles(profiles: &[&resp::Value], reply: &mut Reply) {
    reply.map(1);
    reply.status("Shards");
    reply.array(profiles.len());
    for profile in profiles {
        profile.write(reply);
    }
}
