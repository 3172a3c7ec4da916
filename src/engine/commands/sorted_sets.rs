//! sorted_sets.

use super::prelude::*;

pub const PARTS: &[&[Command]] = &[];
