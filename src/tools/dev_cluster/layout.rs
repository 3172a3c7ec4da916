//! The shape of a local cluster, and the file that remembers it.

use std::fmt;
use std::fs;
use std::io::ErrorKind;
use std::ops::{Range, RangeInclusive};
use std::path::Path;

use crate::os::replace::replace_file;
use crate::tools::Outcome;

const FILE: &str = "dev-cluster";
const FORMED: &str = "formed";
const SLOTS: usize = 16_384;
const MAX_NODES: usize = 100;
/// The highest client port. A node's cluster bus listens 10,000 ports higher.
const MAX_PORT: usize = 55_535;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    pub port: u16,
    pub masters: u16,
    pub replicas: u16,
}

impl Layout {
    pub const DEFAULT: Self = Self {
        port: 7000,
        masters: 3,
        replicas: 1,
    };

    pub fn checked(self) -> Outcome<Self> {
        let nodes = usize::from(self.masters) * (1 + usize::from(self.replicas));
        if !(1..=MAX_NODES).contains(&nodes) {
            return Err(format!(
                "A local cluster has 1 to {MAX_NODES} nodes, and this would have {nodes}"
            )
            .into());
        }
        if self.port == 0 || usize::from(self.port) + nodes - 1 > MAX_PORT {
            return Err(format!(
                "The ports must lie from 1 to {MAX_PORT}, as each bus is 10000 higher"
            )
            .into());
        }
        Ok(self)
    }

    /// The ports of all nodes, with the masters first.
    pub fn ports(self) -> Range<u16> {
        self.port..self.port + self.masters * (1 + self.replicas)
    }

    pub fn slots_of(self, master: usize) -> RangeInclusive<usize> {
        let start = |nth: usize| (nth * SLOTS).div_ceil(self.masters.into());
        start(master)..=start(master + 1) - 1
    }

    /// Reads the layout of the cluster in `folder`, and whether it was fully formed. Returns `None`
    /// if the directory is missing or empty.
    pub fn recall(folder: &Path) -> Outcome<Option<(Self, bool)>> {
        let path = folder.join(FILE);
        match fs::read_to_string(&path) {
            Ok(text) => Self::parse(&text)
                .map(Some)
                .ok_or_else(|| format!("{} is damaged", path.display()).into()),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(format!("{}: {error}", path.display()).into())
            }
            Err(_) if fs::read_dir(folder).is_ok_and(|mut files| files.next().is_some()) => {
                Err(format!(
                    "{} is not empty, and holds no cluster of this tool",
                    folder.display()
                )
                .into())
            }
            Err(_) => Ok(None),
        }
    }

    fn parse(text: &str) -> Option<(Self, bool)> {
        let words: Vec<_> = text.split_whitespace().collect();
        let [
            "--port",
            port,
            "--masters",
            masters,
            "--replicas",
            replicas,
            ref rest @ ..,
        ] = words[..]
        else {
            return None;
        };
        let layout = Self {
            port: port.parse().ok()?,
            masters: masters.parse().ok()?,
            replicas: replicas.parse().ok()?,
        };
        matches!(rest, [] | [FORMED]).then_some((layout, !rest.is_empty()))
    }

    pub fn record(self, folder: &Path, is_formed: bool) -> Outcome<()> {
        let text = if is_formed {
            format!("{self}\n{FORMED}\n")
        } else {
            format!("{self}\n")
        };
        fs::create_dir_all(folder)
            .and_then(|()| replace_file(&folder.join(FILE), text.as_bytes()))
            .map_err(|error| format!("Cannot write to {}: {error}", folder.display()).into())
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "--port {} --masters {} --replicas {}",
            self.port, self.masters, self.replicas
        )
    }
}
