//! A sample, and the stretches of time that samples are asked for by.

/// Milliseconds, usually since the Unix epoch. A sample's timestamp is never negative.
pub type Timestamp = i64;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub timestamp: Timestamp,
    pub value: f64,
}

impl Sample {
    pub fn new(timestamp: Timestamp, value: f64) -> Self {
        Self { timestamp, value }
    }

    /// The value at `timestamp` on the straight line through this sample and `other`.
    pub fn interpolate(self, other: Self, timestamp: Timestamp) -> f64 {
        let [earlier, later] = match self.timestamp < other.timestamp {
            true => [self, other],
            false => [other, self],
        };
        let rise = later.value - earlier.value;
        let run = (later.timestamp - earlier.timestamp) as f64;
        earlier.value + (timestamp - earlier.timestamp) as f64 * rise / run
    }
}

/// The timestamps from `from` to `to`, both included. It is empty if `from` is the later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub from: Timestamp,
    pub to: Timestamp,
}

impl Span {
    pub const ALL: Self = Self::since(0);

    pub const fn new(from: Timestamp, to: Timestamp) -> Self {
        Self { from, to }
    }

    pub const fn since(from: Timestamp) -> Self {
        Self::new(from, Timestamp::MAX)
    }

    pub fn is_empty(self) -> bool {
        self.from > self.to
    }

    pub fn contains(self, timestamp: Timestamp) -> bool {
        (self.from..=self.to).contains(&timestamp)
    }

    pub fn covers(self, other: Self) -> bool {
        self.from <= other.from && other.to <= self.to
    }

    pub fn intersect(self, other: Self) -> Self {
        Self::new(self.from.max(other.from), self.to.min(other.to))
    }

    /// The end that is met first in this direction.
    pub fn near(self, direction: Direction) -> Timestamp {
        match direction {
            Direction::Forward => self.from,
            Direction::Reverse => self.to,
        }
    }

    /// All the time that comes after the span in this direction.
    pub fn beyond(self, direction: Direction) -> Self {
        match direction {
            Direction::Forward => self.to.checked_add(1).map_or(Self::new(1, 0), Self::since),
            Direction::Reverse => Self::new(0, self.from - 1),
        }
    }

    /// The span, and all the time that comes after it in this direction.
    pub fn onwards(self, direction: Direction) -> Self {
        match direction {
            Direction::Forward => Self::since(self.from),
            Direction::Reverse => Self::new(0, self.to),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Reverse,
}

impl Direction {
    pub fn opposite(self) -> Self {
        match self {
            Self::Forward => Self::Reverse,
            Self::Reverse => Self::Forward,
        }
    }
}
