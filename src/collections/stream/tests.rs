//! Streams against ordered maps.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

type Words = Vec<Vec<u8>>;

fn id(number: u64) -> StreamId {
    // The sequence numbers wrap, so that offsets from a block's base are negative too.
    StreamId {
        ms: number / 3,
        seq: [0, 7, u64::MAX][number as usize % 3],
    }
}

fn owned(entry: StreamEntry) -> (StreamId, Words) {
    (
        entry.id,
        entry
            .fields()
            .flat_map(|(field, value)| [field.text().to_vec(), value.text().to_vec()])
            .collect(),
    )
}

fn words() -> impl Strategy<Value = Words> {
    vec(("[a1]", "[0-9x]{0,12}"), 1..3).prop_map(|pairs| {
        pairs
            .into_iter()
            .flat_map(|(field, value)| [field.into(), value.into()])
            .collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn entries_behave_like_a_map(
        max_bytes in prop_oneof![Just(0), 1..200usize],
        max_entries in 0..5usize,
        steps in vec((0..40, 0..120u64, 0..120u64, words()), 0..160),
    ) {
        let mut stream = StreamData::default();
        let mut model = BTreeMap::new();
        let mut last = 0;
        for (action, first, second, words) in steps {
            let len = model.len() as u64;
            match action {
                0..8 => {
                    let deletion = stream.delete(id(first), References::Keep);
                    prop_assert_eq!(deletion == Deletion::Deleted, model.remove(&id(first)).is_some());
                }
                8..12 => {
                    let (threshold, excess) = match action % 2 {
                        0 => (Threshold::MaxLen(first), len.saturating_sub(first)),
                        _ => (Threshold::MinId(id(first / 4)), model.range(..id(first / 4)).count() as u64),
                    };
                    let (precision, least, most) = match action {
                        8 | 9 => (Precision::Exact, excess, excess),
                        _ => (Precision::WholeBlocks(second), 0, excess.min(second)),
                    };
                    let references = if second % 2 == 0 { References::Keep } else { References::Delete };
                    let trimmed = stream.trim(threshold, precision, references).count;
                    prop_assert!((least..=most).contains(&trimmed));
                    (0..trimmed).for_each(|_| _ = model.pop_first());
                }
                12 => {
                    last = (0..=last).rfind(|&number| model.contains_key(&id(number))).unwrap_or(0);
                    stream.entries.set_last_id(id(last));
                }
                _ => {
                    last += 1 + first % 2;
                    let borrowed: Vec<_> = words.iter().map(Vec::as_slice).collect();
                    stream.entries.push(id(last), &borrowed, BlockLimits::new(max_bytes, max_entries));
                    model.insert(id(last), words);
                }
            }
            let entries = &stream.entries;
            let ids = id(first)..=id(first + second / 4);
            let expected = || model.range(ids.clone()).map(|(&id, words)| (id, words.clone()));
            prop_assert!(entries.range(ids.clone()).map(owned).eq(expected()));
            prop_assert!(entries.range_reversed(ids.clone()).map(owned).eq(expected().rev()));
            prop_assert_eq!(entries.len(), model.len() as u64);
            prop_assert_eq!(entries.first_id(), model.keys().next().copied().unwrap_or_default());
        }
        prop_assert!(stream.entries.after(StreamId::ZERO).map(owned).eq(model));
    }

    #[test]
    fn a_trim_treats_groups_as_deleting_each_entry_would(
        groups in vec((0..50u64, vec(0..50u64, 0..10)), 0..4),
        is_acked: bool,
        end in 0..50u64,
    ) {
        let mut stream = StreamData::default();
        for number in (1..50).filter(|number| number % 7 != 0) {
            stream.entries.push(id(number), &[b"f", b"v"], BlockLimits::new(0, 5));
        }
        for (name, (last, pending)) in (0..).zip(groups) {
            let mut group = Group::new(id(last), None);
            let (owner, _) = group.enrol(b"c", 0);
            for number in pending {
                group.assign(Pending { id: id(number), owner: Some(owner), delivered_at: 0, deliveries: 1 });
            }
            stream.groups.insert([name].into(), group.into());
        }
        let references = if is_acked { References::Respect } else { References::Delete };
        let mut model = stream.clone();
        for number in (1..end).filter(|number| number % 7 != 0) {
            model.delete(id(number), references);
        }
        stream.trim(Threshold::MinId(id(end)), Precision::Exact, references);
        let ids = |stream: &StreamData| {
            let entries = stream.entries.after(StreamId::ZERO).map(|entry| entry.id);
            let lists = stream.groups.values().map(|group| group.pending().iter().copied().collect());
            (entries.collect::<Vec<_>>(), lists.collect::<Vec<Vec<_>>>())
        };
        prop_assert_eq!(ids(&stream), ids(&model));
    }

    #[test]
    fn pending_lists_behave_like_a_map(steps in vec((0..20i64, 0..80u64, 0..4u8), 0..200)) {
        let mut group = Group::new(StreamId::ZERO, None);
        let mut model = BTreeMap::new();
        let mut releases = Vec::new();
        for (action, number, name) in steps {
            let id = id(number);
            let (owner, _) = group.enrol(&[name], 0);
            let owned = model.range(id..).map(|(_, &pending)| pending).filter(|pending: &Pending| pending.owner == Some(owner));
            prop_assert!(group.owned_from(owner, id).eq(owned));
            match action {
                0 => {
                    let removed = model.extract_if(.., |_, pending| pending.owner == Some(owner)).count();
                    prop_assert_eq!(group.remove_consumer(&[name]), Some(removed));
                }
                1..6 => prop_assert_eq!(group.acknowledge(id), model.remove(&id)),
                _ => {
                    let pending = match action % 3 {
                        0 => Pending::released(id, number),
                        _ => Pending { id, owner: Some(owner), delivered_at: action, deliveries: number },
                    };
                    releases.retain(|&other| other != id);
                    releases.extend(pending.owner.is_none().then_some(id));
                    group.assign(pending);
                    model.insert(id, pending);
                }
            }
            prop_assert!(group.pending_from(StreamId::ZERO).eq(model.values().copied()));
            let mut owned: Vec<_> = model.values().copied().filter(|pending| pending.owner.is_some()).collect();
            prop_assert_eq!(group.consumers().map(|(_, consumer)| consumer.pending_count()).sum::<usize>(), owned.len());
            // The index by time is made at the first claim, which may come late.
            if number % 16 == 0 {
                owned.sort_by_key(|pending| pending.delivered_at);
                let released = releases.iter().filter_map(|id| model.get(id).copied());
                prop_assert!(group.in_claim_order().eq(released.chain(owned)));
            }
        }
    }

    #[test]
    fn producers_behave_like_queues(steps in vec((0..3u8, 0..6u8, 0..400u64, any::<bool>()), 0..100)) {
        let mut producers = Producers::new(Window { seconds: 1, max_ids: 3 });
        let mut model: BTreeMap<u8, Vec<(u8, StreamId)>> = BTreeMap::new();
        let mut now = 0;
        for (name, message, pause, expires) in steps {
            now += pause;
            let is_live = |entry: &StreamId| entry.ms + 1000 >= now;
            let queue = model.entry(name).or_default();
            let known = queue.iter().find(|(other, _)| *other == message).map(|&(_, entry)| entry);
            prop_assert_eq!(producers.find(&[name], &[message], now as i64), known.filter(is_live));
            let entry = StreamId { ms: now, seq: 0 };
            producers.record(&[name], &[message], entry);
            queue.retain(|(other, _)| *other != message);
            queue.push((message, entry));
            queue.drain(..queue.len().saturating_sub(3));
            if expires {
                producers.forget_expired(now as i64, usize::MAX);
                model.values_mut().for_each(|queue| queue.retain(|(_, entry)| is_live(entry)));
                model.retain(|_, queue| !queue.is_empty());
            }
            let held = producers.iter().map(|(name, ids)| (name[0], ids.map(|(id, entry)| (id[0], entry)).collect()));
            prop_assert_eq!(&held.collect::<BTreeMap<_, Vec<_>>>(), &model);
            prop_assert_eq!(producers.id_count(), model.values().flatten().count());
            let oldest = model.values().flatten().map(|(_, entry)| entry.ms as i64).min();
            prop_assert_eq!(producers.first_deadline(), oldest.map(|ms| ms + 1000));
        }
    }
}

#[test]
fn full_blocks_keep_no_spare_room() {
    const LEN: u64 = 20_000;
    /// Two lengths, two offsets, two bytes to say that the value is the sample, and a share of the block.
    const ENTRY_BYTES: usize = 2 + 2 + 2 + 3;
    let mut stream = StreamData::default();
    for ms in 1..=LEN {
        stream.entries.push(
            StreamId { ms, seq: 0 },
            &[b"field", b"twelve bytes"],
            BlockLimits::new(4096, 100),
        );
    }
    assert_eq!(stream.entries.block_count(), 200);
    assert!(stream.heap_bytes(0) < LEN as usize * ENTRY_BYTES);
}

#[test]
fn a_pass_comes_to_every_block_though_the_front_is_trimmed_meanwhile() {
    const LEN: u64 = 320;
    let mut entries = StreamData::default().entries;
    (1..=LEN).for_each(|ms| {
        entries.push(
            StreamId { ms, seq: 0 },
            &[b"f", b"v"],
            BlockLimits::new(0, 1),
        )
    });
    let mut from = StreamId::ZERO;
    let mut seen = 0;
    loop {
        from = entries.relocate(from, &mut |_| {
            seen += 1;
            true
        });
        if from == StreamId::ZERO {
            break;
        }
        entries.trim(
            Threshold::MinId(from),
            Precision::Exact,
            None::<fn(StreamId) -> Option<bool>>,
        );
    }
    assert_eq!(seen, LEN);
}

proptest! {
    #[test]
    fn a_block_knows_the_size_of_its_node(entries in vec((words(), 0..300usize), 1..40)) {
        let words_of = |(words, len): &(Words, usize)| {
            let mut words = words.clone();
            words[1].extend(b"long".repeat(len.saturating_sub(200)));
            words
        };
        let mut stream = Entries::default();
        for (nth, entry) in entries.iter().enumerate() {
            let words = words_of(entry);
            let words: Vec<_> = words.iter().map(|word| &word[..]).collect();
            stream.push(id(3 + nth as u64), &words, BlockLimits::new(0, 0));
        }
        let all = StreamId::ZERO..=StreamId::MAX;
        let read = stream.range_reversed(all).map(|entry| owned(entry).1);
        prop_assert!(read.eq(entries.iter().rev().map(words_of)));

        let node_bytes = stream.nodes().next().unwrap().1.listpack_bytes();
        for (max_bytes, block_count) in [(node_bytes + 3, 1), (node_bytes + 2, 2)] {
            let mut stream = stream.clone();
            stream.push(id(999), &[b"f", b"v"], BlockLimits::new(max_bytes, 0));
            prop_assert_eq!(stream.block_count(), block_count);
        }
    }
}
