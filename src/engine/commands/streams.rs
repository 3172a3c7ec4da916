//! streams.

use super::prelude::*;

pub const PARTS: &[&[Command]] = &[];
