//! Sets of types, for what a function accepts and for what an expression may give.

use std::fmt;

use bitflags::bitflags;

use super::{MomentKind, Value};

bitflags! {
    /// These have the bits that a snapshot gives them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Types: u32 {
        const MAP = 1;
        const NODE = 1 << 1;
        const EDGE = 1 << 2;
        const LIST = 1 << 3;
        const PATH = 1 << 4;
        const DATETIME = 1 << 5;
        const DATE = 1 << 7;
        const TIME = 1 << 8;
        const DURATION = 1 << 10;
        const STRING = 1 << 11;
        const BOOLEAN = 1 << 12;
        const INTEGER = 1 << 13;
        const FLOAT = 1 << 14;
        const NULL = 1 << 15;
        const POINT = 1 << 17;
        const VECTORF32 = 1 << 18;
    }
}

impl Types {
    pub const ANY: Self = Self::all();
    pub const NUMBER: Self = Self::INTEGER.union(Self::FLOAT);
    pub const ENTITY: Self = Self::NODE.union(Self::EDGE);
    pub const TEMPORAL: Self = Self::DATETIME
        .union(Self::DATE)
        .union(Self::TIME)
        .union(Self::DURATION);
    /// What may stand before a dot.
    pub const WITH_PROPERTIES: Self = Self::MAP
        .union(Self::ENTITY)
        .union(Self::TEMPORAL)
        .union(Self::POINT)
        .or_null();

    pub const fn or_null(self) -> Self {
        self.union(Self::NULL)
    }
}

/// As in `Integer, Float, or Null`.
impl fmt::Display for Types {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let count = self.iter().count();
        for (nth, (name, _)) in self.iter_names().enumerate() {
            let separator = match nth {
                0 => "",
                1 if count == 2 => " or ",
                _ if nth + 1 == count => ", or ",
                _ => ", ",
            };
            write!(out, "{separator}{}{}", &name[..1], name[1..].to_lowercase())?;
        }
        Ok(())
    }
}

impl Value {
    /// The value's one type.
    #[inline]
    pub fn types(&self) -> Types {
        match self {
            Self::Null => Types::NULL,
            Self::Bool(_) => Types::BOOLEAN,
            Self::Int(_) => Types::INTEGER,
            Self::Float(_) => Types::FLOAT,
            Self::String(_) => Types::STRING,
            Self::List(_) => Types::LIST,
            Self::Map(_) => Types::MAP,
            Self::Node(_) => Types::NODE,
            Self::Edge(_) => Types::EDGE,
            Self::Path(_) => Types::PATH,
            Self::Point(_) => Types::POINT,
            Self::Vector(_) => Types::VECTORF32,
            Self::Duration(_) => Types::DURATION,
            Self::Moment(moment) => match moment.kind() {
                MomentKind::Date => Types::DATE,
                MomentKind::Time => Types::TIME,
                MomentKind::DateTime => Types::DATETIME,
            },
        }
    }
}
