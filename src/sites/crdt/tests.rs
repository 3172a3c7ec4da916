//! Sites that are nothing but cells, under random writes, deliveries and merges.

use rand::prelude::*;

use super::*;
use crate::sites::codec::Blob;

#[derive(Clone)]
struct Effect {
    stamp: Stamp,
    seen: Vector,
    ops: Vec<Op>,
}

#[derive(Clone, Default)]
struct Site {
    cells: Cells,
    knows: Knowledge,
}

impl Site {
    fn can_apply(&self, effect: &Effect) -> bool {
        !self.knows.applied.covers(effect.stamp) && self.knows.applied.includes(&effect.seen)
    }

    fn apply(&mut self, effect: &Effect) {
        let author = Author {
            stamp: effect.stamp,
            seen: &effect.seen,
            knows: &self.knows,
        };
        for op in &effect.ops {
            self.cells.apply(op.clone(), &author);
        }
        self.knows.applied.add(effect.stamp);
    }

    fn merge(&mut self, other: &Self) {
        self.cells = self.cells.merged(&self.knows, &other.cells, &other.knows);
        self.knows.applied.add_all(&other.knows.applied);
    }

    fn write(&mut self, site: SiteId, part: &Part, rng: &mut StdRng) -> Effect {
        let writer = Writer { site, run: 1 };
        let stamp = (self.knows.applied).next_stamp(writer, rng.random_range(0..50));
        let mut value = || match part {
            Part::Score(_) => score_value(rng.random_range(-9.0..9.0)),
            Part::Deadline => deadline_value(rng.random_range(0..9)),
            _ => Blob::from_slice(
                ["1", "-7", "0.1", "2.5e3", "x"]
                    .choose(rng)
                    .unwrap()
                    .as_bytes(),
            ),
        };
        let amount = Amount::between(part, None, &value()).filter(|_| !part.is_deadline());
        let cell = self.cells.get(part).cloned().unwrap_or_default();
        let run = amount.and_then(|amount| cell.next_run(amount, stamp));
        let op = match (value(), rng.random_range(0..8), run) {
            (_, 0, _) => Op::Clear,
            (_, 1, _) => Op::Remove(part.clone()),
            (_, 4.., Some(run)) => Op::Count(part.clone(), run),
            (value, ..) => Op::Write(part.clone(), value),
        };
        let mut ops = self.cells.uncounts(&op, stamp);
        ops.push(op);
        let seen = self.knows.applied.clone();
        let effect = Effect { stamp, seen, ops };
        self.apply(&effect);
        effect
    }

    fn catch_up(&mut self, effects: &[Effect], rng: &mut StdRng) {
        while let Some(next) = effects.iter().filter(|it| self.can_apply(it)).choose(rng) {
            self.apply(next);
        }
    }
}

#[test]
fn any_order_of_effects_and_merges_gives_one_result_which_settling_keeps() {
    let name = || b"a"[..].into();
    let families = [
        vec![Part::Text, Part::Deadline],
        vec![Part::Score(name())],
        vec![Part::Text, Part::Field(name()), Part::Member(name())],
    ];
    for seed in 0..300 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let parts = &families[seed as usize % families.len()];
        let mut sites = vec![Site::default(); 3];
        let mut effects = Vec::new();
        for _ in 0..25 {
            let [at, other] = [(); 2].map(|()| rng.random_range(0..sites.len()));
            match rng.random_range(0..5) {
                0 => {
                    let other = sites[other].clone();
                    sites[at].merge(&other);
                }
                1 => sites[at].catch_up(&effects[..effects.len() * 2 / 3], rng),
                _ => {
                    effects.push(sites[at].write(at as SiteId + 1, parts.choose(rng).unwrap(), rng))
                }
            }
        }
        let mut by_effects = Site::default();
        by_effects.catch_up(&effects, rng);
        let wanted = by_effects.cells.visible();
        let mut by_merges = Site::default();
        for site in &mut sites {
            by_merges.merge(site);
            site.catch_up(&effects, rng);
            assert_eq!(site.cells.visible(), wanted, "seed {seed}");
        }
        assert_eq!(by_merges.cells.visible(), wanted, "seed {seed}");

        let values = |cells: &Cells| {
            let values = parts.iter().map(|part| cells.value(part));
            values.collect::<Vec<_>>()
        };
        let before = values(&by_merges.cells);
        by_merges.cells.settle(&by_merges.knows.applied);
        assert_eq!(values(&by_merges.cells), before, "seed {seed}");
        assert!(by_merges.cells.iter().all(|(_, cell)| cell.is_settled()));
    }
}

#[test]
fn a_new_position_lies_between_its_neighbours() {
    let rng = &mut StdRng::seed_from_u64(1);
    let mut positions = Vec::<Position>::new();
    for time in 1..3000 {
        // Half of the items go into the same few gaps, which uses those up.
        let bound = if time % 2 == 0 { 3 } else { usize::MAX };
        let index = rng.random_range(0..=positions.len().min(bound));
        let below = index.checked_sub(1).map(|below| &positions[below]);
        let writer = Writer::default();
        let position = Position::between(below, positions.get(index), Stamp { time, writer });
        positions.insert(index, position);
    }
    assert!(positions.is_sorted_by(|left, right| left < right));
}

#[test]
fn a_merge_keeps_a_stamp_that_only_one_side_has_dropped() {
    let write = |site, time, value: &[u8]| Effect {
        stamp: Stamp {
            time,
            writer: Writer { site, run: 1 },
        },
        seen: Vector::default(),
        ops: vec![Op::Write(Part::Text, value.into())],
    };
    let [mut settled, mut unsettled] = [(); 2].map(|()| Site::default());
    settled.apply(&write(1, 9, b"later"));
    settled.knows.settled = settled.knows.applied.clone();
    settled.cells.settle(&settled.knows.settled);
    unsettled.apply(&write(1, 9, b"later"));
    unsettled.apply(&write(2, 5, b"earlier"));
    let cell = unsettled.cells.get(&Part::Text).unwrap();
    assert!(cell.has_late_write(&settled.knows));
    assert!(!cell.has_late_write(&unsettled.knows));
    settled.merge(&unsettled);
    assert_eq!(settled.cells, unsettled.cells);
}

#[test]
fn a_merge_does_not_bring_back_a_removed_rival_of_a_settled_write() {
    let effect = |site, time, op| Effect {
        stamp: Stamp {
            time,
            writer: Writer { site, run: 1 },
        },
        seen: Vector::default(),
        ops: vec![op],
    };
    let write = |site, time, value: &[u8]| effect(site, time, Op::Write(Part::Text, value.into()));
    let mut lagging = Site::default();
    lagging.apply(&write(1, 9, b"removed"));
    let mut removal = effect(3, 10, Op::Clear);
    removal.seen = lagging.knows.applied.clone();
    lagging.apply(&write(2, 5, b"kept"));

    let mut settled = lagging.clone();
    settled.apply(&removal);
    settled.knows.settled = lagging.knows.applied.clone();
    settled.cells.settle(&settled.knows.settled);
    lagging.merge(&settled);
    assert_eq!(lagging.cells.value(&Part::Text).unwrap()[..], *b"kept");
}
