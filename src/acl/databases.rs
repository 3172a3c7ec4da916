//! The databases that a selector allows: Valkey's rules `db=`, `alldbs` and `resetdbs`.

use std::collections::BTreeSet;

use super::Fault;

#[derive(Clone, Default, PartialEq, Eq)]
pub enum AllowedDatabases {
    #[default]
    All,
    Only(BTreeSet<usize>),
}

impl AllowedDatabases {
    /// Parses the list that follows `db=`. A database need not exist, since `databases` may be
    /// raised later.
    pub(super) fn parse(list: &[u8]) -> Result<Self, Fault> {
        let list = str::from_utf8(list).map_err(|_| Fault::Syntax)?;
        let parse = |word: &str| match word.parse::<i64>() {
            Ok(db @ 0..=0x7fff_ffff) => Ok(db as usize),
            Ok(_) => Err(Fault::DatabaseOutOfRange),
            Err(_) => Err(Fault::Syntax),
        };
        Ok(Self::Only(
            list.split(',').map(parse).collect::<Result<_, _>>()?,
        ))
    }

    pub(super) fn contains(&self, db: usize) -> bool {
        match self {
            Self::All => true,
            Self::Only(allowed) => allowed.contains(&db),
        }
    }

    /// The rule that allows just these databases.
    pub fn rule(&self) -> String {
        match self {
            Self::All => "alldbs".into(),
            Self::Only(allowed) if allowed.is_empty() => "resetdbs".into(),
            Self::Only(allowed) => {
                let numbers: Vec<_> = allowed.iter().map(usize::to_string).collect();
                format!("db={}", numbers.join(","))
            }
        }
    }
}
