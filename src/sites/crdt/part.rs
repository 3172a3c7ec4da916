//! The parts that values are split into. Writes to different parts never conflict.

use super::Position;
use crate::collections::stream::StreamId;
use crate::keyspace::Millis;
use crate::sites::codec::{Blob, Name, codec};

/// A part of a key's value. The comments say what the part's own value is, where it has one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// A string's bytes.
    Text,
    /// The key's deadline, as [`deadline_value`] writes it.
    Deadline,
    /// A hash field's value.
    Field(Name),
    FieldDeadline(Name),
    /// That a set has this member.
    Member(Name),
    /// The score of a sorted set's member, as [`score_value`] writes it.
    Score(Name),
    /// A list's item.
    Item(Position),
    /// A stream's last ID. A stream exists while it has this part, even without entries.
    LastId,
    /// The fields and values of a stream's entry.
    Entry(StreamId),
    /// The ID from which a consumer group reads on.
    Group(Name),
    /// That a group has this consumer.
    Consumer(Name, Name),
    /// That a group has read this entry.
    Read(Name, StreamId),
    /// The delivery of an entry that a group has yet to acknowledge.
    Pending(Name, StreamId),
    /// The node at this path of a JSON document.
    Node(Vec<Segment>),
    /// The DUMP payload of a value whose type has no rule. It can only be replaced or deleted.
    Dump,
}
codec!(enum Part {
    0 => Text,
    1 => Deadline,
    2 => Field(name),
    3 => FieldDeadline(name),
    4 => Member(name),
    5 => Score(name),
    6 => Item(position),
    7 => LastId,
    8 => Entry(id),
    9 => Group(name),
    10 => Consumer(group, name),
    11 => Read(group, id),
    12 => Pending(group, id),
    13 => Node(path),
    14 => Dump,
});

/// A step of a path in a JSON document.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Segment {
    /// An object's member, by its name in quotes.
    Member(Name),
    Element(Position),
}
codec!(enum Segment {
    0 => Member(name),
    1 => Element(position),
});

/// The type that a part belongs to. If sites give one key several types, the first here is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    Stream,
    Json,
    Hash,
    SortedSet,
    Set,
    List,
    String,
    Other,
}

impl Part {
    /// `None` for the key's deadline, which a value of any type can have.
    pub fn family(&self) -> Option<Family> {
        Some(match self {
            Self::Deadline => return None,
            Self::Text => Family::String,
            Self::Field(_) | Self::FieldDeadline(_) => Family::Hash,
            Self::Member(_) => Family::Set,
            Self::Score(_) => Family::SortedSet,
            Self::Item(_) => Family::List,
            Self::LastId
            | Self::Entry(_)
            | Self::Group(_)
            | Self::Consumer(..)
            | Self::Read(..)
            | Self::Pending(..) => Family::Stream,
            Self::Node(_) => Family::Json,
            Self::Dump => Family::Other,
        })
    }

    /// Whether the part is enough to make its key exist. The others need one of these to hang on.
    pub fn stands_alone(&self) -> bool {
        match self {
            Self::Node(path) => path.is_empty(),
            Self::LastId => true,
            _ => !self.is_deadline() && self.family() != Some(Family::Stream),
        }
    }

    pub fn is_deadline(&self) -> bool {
        matches!(self, Self::Deadline | Self::FieldDeadline(_))
    }
}

/// The value of a deadline that PERSIST or a plain SET has taken away. It is above every other.
pub const NEVER: [u8; 8] = [0xff; 8];

/// Later deadlines get greater bytes.
pub fn deadline_value(deadline: Millis) -> Blob {
    Blob::from_slice(&deadline.max(0).to_be_bytes())
}

pub fn deadline_of(value: &[u8]) -> Option<Millis> {
    let deadline = Millis::from_be_bytes(value.try_into().ok()?);
    (deadline >= 0).then_some(deadline)
}

/// Adding zero turns -0 into 0, as a packed sorted set does.
pub fn score_value(score: f64) -> Blob {
    Blob::from_slice(&(score + 0.0).to_be_bytes())
}

pub fn score_of(value: &[u8]) -> Option<f64> {
    let score = f64::from_be_bytes(value.try_into().ok()?);
    (!score.is_nan()).then_some(score)
}
