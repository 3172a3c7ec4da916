//! Lists, and the arguments that their commands share.

mod batches;
mod ends;
mod items;

use crate::collections::block_list::End::{self, Back, Front};
use crate::command::prelude::*;

pub const PARTS: &[&[Command]] = &[ends::COMMANDS, batches::COMMANDS, items::COMMANDS];

/// One of two keywords, of which the first stands for the front.
fn next_side(args: &mut Args, front: &str, back: &str) -> Outcome<End> {
    if args.eat(front) {
        Ok(Front)
    } else if args.eat(back) {
        Ok(Back)
    } else {
        Err(Error::Syntax)
    }
}
