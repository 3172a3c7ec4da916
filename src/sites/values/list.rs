//! Lists, whose items are named by the positions in their [`Layout`].

use std::collections::{BTreeMap, VecDeque};

use super::{Layout, blob};
use crate::collections::block_list::{End, Limits};
use crate::keyspace::values::List;
use crate::sites::codec::Blob;
use crate::sites::crdt::{Part, Position, Stamp};

impl Layout {
    /// Gives a list of `len` items the positions that it is taken to have while it has none.
    pub fn spell_out(&mut self, len: usize) {
        if self.positions.len() != len {
            self.positions = (0..len).map(implied).collect();
        }
    }
}

fn implied(index: usize) -> Position {
    Position::nth(index, Stamp::SETTLED)
}

pub fn read(list: &List, layout: &Layout, position: &Position) -> Option<Blob> {
    let index = match layout.positions.is_empty() {
        true => position.implied_index()?,
        false => layout.positions.binary_search(position).ok()?,
    };
    list.get(index, blob)
}

pub fn for_each(list: &List, layout: &Layout, mut visit: impl FnMut(Part, Blob)) {
    let mut positions = (layout.positions.iter().cloned()).chain((0..).map(implied));
    list.for_each(0..list.len(), End::Front, |item| {
        let position = positions.next().expect("the implied positions never end");
        visit(Part::Item(position), blob(item));
    });
}

/// Sets or removes the items at some positions. The work goes by their distance from the nearer end.
pub fn patch(
    list: &mut List,
    layout: &mut Layout,
    mut items: BTreeMap<Position, Option<Blob>>,
    limits: Limits,
) {
    layout.spell_out(list.len());
    let positions = &mut layout.positions;
    let back = match positions.get(positions.len() / 2) {
        Some(middle) => items.split_off(middle),
        None => BTreeMap::new(),
    };
    patch_end(list, positions, End::Front, items, limits);
    patch_end(list, positions, End::Back, back, limits);
}

/// Lifts items off one end as far as the innermost of `items`, and puts the new ones back.
fn patch_end(
    list: &mut List,
    positions: &mut VecDeque<Position>,
    end: End,
    mut items: BTreeMap<Position, Option<Blob>>,
    limits: Limits,
) {
    loop {
        let lifted = match end {
            End::Front => positions.pop_front_if(|it| items.range(&*it..).next().is_some()),
            End::Back => positions.pop_back_if(|it| items.range(..=&*it).next().is_some()),
        };
        let Some(position) = lifted else {
            break;
        };
        let item = list.pop(end, limits, blob);
        items.entry(position).or_insert(item);
    }
    let mut items = (items.into_iter()).filter_map(|(position, item)| Some((position, item?)));
    while let Some((position, item)) = match end {
        End::Front => items.next_back(),
        End::Back => items.next(),
    } {
        list.push(end, &[&item], limits);
        match end {
            End::Front => positions.push_front(position),
            End::Back => positions.push_back(position),
        }
    }
}
