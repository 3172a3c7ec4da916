//! Who made a write and when, and version vectors, which say what a site has seen.

use crate::sites::codec::{Codec, Malformed, codec};

/// The setting `site-id`.
pub type SiteId = u16;

/// One run of one server as a site's master.
///
/// A server becomes a new writer whenever it starts, reloads or is promoted. It cannot know whether
/// its site once got further than its own data, as it has after a restore from a backup. Under a new
/// name, it can never give a second write a stamp that a peer has already seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Writer {
    pub site: SiteId,
    /// Drawn at random.
    pub run: u64,
}
codec!(struct Writer { site, run });

impl Writer {
    /// The low 32 bits of the stream IDs that this writer generates. They start with the site's ID,
    /// which has ten bits, so no two sites generate the same ID.
    pub fn stream_tag(self) -> u32 {
        const RUN_BITS: u32 = 22;
        u32::from(self.site) << RUN_BITS | self.run as u32 & ((1 << RUN_BITS) - 1)
    }
}

/// The name of an effect. Of two writes that did not see each other, the greater stamp is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// A hybrid clock: Unix microseconds, but above that of every effect which the writer had seen.
    pub time: u64,
    pub writer: Writer,
}
codec!(struct Stamp { time, writer });

impl Stamp {
    /// Stands for a stamp that was dropped, since every site had its write. Every vector covers it.
    pub const SETTLED: Self = Self {
        time: 0,
        writer: Writer { site: 0, run: 0 },
    };

    pub fn is_settled(self) -> bool {
        self.time == 0
    }
}

/// A set of effects: for each writer, all of its effects up to some time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vector(Vec<Stamp>);

impl Vector {
    fn find(&self, writer: Writer) -> Result<usize, usize> {
        self.0.binary_search_by_key(&writer, |stamp| stamp.writer)
    }

    /// The time of the writer's last effect in the set, or 0 if there is none.
    pub fn time_of(&self, writer: Writer) -> u64 {
        self.find(writer).map_or(0, |index| self.0[index].time)
    }

    pub fn covers(&self, stamp: Stamp) -> bool {
        stamp.is_settled() || stamp.time <= self.time_of(stamp.writer)
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.iter().all(|stamp| self.covers(stamp))
    }

    /// Adds an effect, and the earlier ones of its writer.
    pub fn add(&mut self, stamp: Stamp) {
        match self.find(stamp.writer) {
            _ if stamp.is_settled() => {}
            Ok(index) => self.0[index] = self.0[index].max(stamp),
            Err(index) => self.0.insert(index, stamp),
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        for stamp in other.iter() {
            self.add(stamp);
        }
    }

    /// Keeps only the effects that `other` has too.
    pub fn intersect(&mut self, other: &Self) {
        self.0.retain_mut(|stamp| {
            stamp.time = stamp.time.min(other.time_of(stamp.writer));
            !stamp.is_settled()
        });
    }

    /// The last effect of each writer.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Stamp> {
        self.0.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The stamp for a new effect of a writer that has seen this set, when its clock reads `micros`.
    pub fn next_stamp(&self, writer: Writer, micros: u64) -> Stamp {
        let latest = self.iter().map(|stamp| stamp.time).max().unwrap_or(0);
        let time = micros.max(latest.saturating_add(1));
        Stamp { time, writer }
    }
}

impl Codec for Vector {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let stamps = Vec::<Stamp>::take(input)?;
        match stamps.is_sorted_by(|left, right| left.writer < right.writer) {
            true => Ok(Self(stamps)),
            false => Err(Malformed("a version vector is out of order")),
        }
    }
}
