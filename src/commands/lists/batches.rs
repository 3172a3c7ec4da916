//! LMOVEM and BLMOVEM, which move several items between lists in one step.

use super::ends::{popped, pushed};
use crate::collections::block_list::End::{self, Back, Front};
use crate::command::prelude::*;
use crate::commands::blocking::{PopEnd, timeout_in_seconds};
use crate::commands::ranges::next_count;
use crate::keyspace::values::{Kind, List};
use crate::store::{Awaited, Wait};

pub const COMMANDS: &[Command] = &[
    Command::data("lmovem", -5, lmovem, "write denyoom @list")
        .key("RW access delete")
        .keys(Keys::at(2, "RW insert"))
        .docs(
            "8.10.0",
            "source destination <LEFT|RIGHT> <LEFT|RIGHT> [<COUNT count|EXACTLY exactly> <OBO|BULK>]",
            "Moves several items from an end of one list to an end of another.",
        ),
    Command::data("blmovem", -6, blmovem, "write denyoom blocking @list")
        .key("RW access delete")
        .keys(Keys::at(2, "RW insert"))
        .docs(
            "8.10.0",
            "source destination <LEFT|RIGHT> <LEFT|RIGHT> timeout \
             [<COUNT count|EXACTLY exactly> <OBO|BULK>]",
            "Moves several items between lists, or waits until there are enough.",
        ),
];

struct Batch<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
    least: usize,
    most: usize,
    /// BULK: the items keep their order. With OBO, each is pushed as soon as it is popped.
    keeps_order: bool,
}

impl<'a> Batch<'a> {
    /// Reads the keys and the ends, which by themselves ask for one item.
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        Ok(Self {
            source: args.next_bytes()?,
            destination: args.next_bytes()?,
            from: End::parse(args)?,
            to: End::parse(args)?,
            least: 1,
            most: 1,
            keeps_order: true,
        })
    }

    fn parse_amount(&mut self, args: &mut Args) -> Outcome {
        match args.remaining() {
            0 => return Ok(()),
            3 => {}
            _ => return Err(Error::Syntax),
        }
        let is_exact = either(args, "EXACTLY", "COUNT")?;
        self.most = next_count(args, 1, "count should be greater than 0")?;
        self.least = if is_exact { self.most } else { 1 };
        self.keeps_order = either(args, "BULK", "OBO")?;
        Ok(())
    }

    /// Moves the items and replies with them, in the order that they have in the destination.
    /// Returns false, without a reply, if the source has too few.
    fn serve(&self, call: &mut Call) -> Outcome<bool> {
        let source = call.db.find::<List>(self.source)?;
        let Some(source) = source.filter(|list| list.len() >= self.least) else {
            return Ok(false);
        };
        let (taken, kept) = self.from.split(self.most, source.len());
        // Items are listed in the order in which they are pushed.
        let first_pushed = match (self.keeps_order, self.to) {
            (false, _) => self.from,
            (true, Back) => Front,
            (true, Front) => Back,
        };
        let mut copies = Vec::with_capacity(taken.len());
        source.for_each(taken, first_pushed, |item| {
            copies.push(item.text().to_vec())
        });
        let mut items: Vec<_> = copies.iter().map(Vec::as_slice).collect();

        let limits = List::limits(call.config);
        // The destination is opened first, so one of the wrong type leaves the source as it was.
        let mut list = call.db.edit_or_create::<List>(self.destination)?;
        if self.source == self.destination {
            list.trim(kept, limits);
            list.announce(popped(self.from));
            list.push(self.to, &items, limits);
            list.changed_by(items.len(), pushed(self.to));
        } else {
            list.push(self.to, &items, limits);
            list.changed_by(items.len(), pushed(self.to));
            drop(list);
            list = call.db.edit_or_create::<List>(self.source)?;
            list.trim(kept, limits);
            list.announce(popped(self.from));
        }

        let keys_and_ends = &call.args.all()[1..5];
        if items.len() == 1 {
            call.rewrite.command("LMOVE").args(keys_and_ends);
        } else {
            let order = if self.keeps_order { "BULK" } else { "OBO" };
            let command = call.rewrite.command("LMOVEM").args(keys_and_ends);
            command.arg("EXACTLY").arg(items.len()).arg(order);
        }
        if self.to == Front {
            items.reverse();
        }
        call.reply.bulks(items);
        Ok(true)
    }
}

/// Takes one of two keywords, and returns whether it was the first.
fn either(args: &mut Args, first: &str, second: &str) -> Outcome<bool> {
    Ok(super::next_side(args, first, second)? == Front)
}

fn lmovem(call: &mut Call) -> Outcome {
    let mut batch = Batch::parse(&mut call.args)?;
    batch.parse_amount(&mut call.args)?;
    if !batch.serve(call)? {
        call.reply.null_array();
    }
    Ok(())
}

fn blmovem(call: &mut Call) -> Outcome {
    let mut batch = Batch::parse(&mut call.args)?;
    let timeout = timeout_in_seconds(call.args.next_bytes()?, call.db.now())?;
    batch.parse_amount(&mut call.args)?;
    if batch.serve(call)? {
        Ok(())
    } else {
        Err(Wait::new(&[batch.source], Awaited::Value(Kind::List), timeout).into())
    }
}
