//! lists.

use super::prelude::*;

pub const PARTS: &[&[Command]] = &[];
