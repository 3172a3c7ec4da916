//! Packed sequences against a vector of strings, and against bytes that Redis and Valkey wrote.

use proptest::collection::vec;
use proptest::prelude::*;

use super::listpack::InvalidListpack;
use super::*;
use crate::collections::buffer::Scribbling;

/// Strings that reach every encoding, and often repeat.
pub fn string() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        4 => vec(b'/'..b'2', 0..4),
        4 => (any::<i64>(), 0..64u32).prop_map(|(value, shift)| (value >> shift).to_string().into_bytes()),
        2 => (b'a'..b'c', 60..130usize).prop_map(|(byte, len)| vec![byte; len]),
        1 => (4094..4098usize).prop_map(|len| vec![0xff; len]),
    ]
}

fn elements(strings: &[Vec<u8>]) -> Vec<Element<'_>> {
    strings.iter().map(|string| Element::new(string)).collect()
}

fn packed(elements: &[Element]) -> Packed<Vec<u8>> {
    let mut packed = Packed::default();
    packed.push(elements);
    packed
}

fn listpack(count: u16, body: &[u8]) -> Vec<u8> {
    [
        &(body.len() as u32 + 7).to_le_bytes()[..],
        &count.to_le_bytes(),
        body,
        &[0xff],
    ]
    .concat()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_vector(steps in vec((0..40usize, 0..3usize, vec(string(), 0..4), string()), 0..40)) {
        let mut packed = Packed::new(Scribbling::default());
        let mut model = Vec::new();
        for (index, count, strings, sought) in &steps {
            let span = model.len().min(*index)..model.len().min(index + count);
            packed.splice(packed.position(*index), *count, &elements(strings));
            model.splice(span, elements(strings));

            let view = packed.view();
            prop_assert_eq!((view.len(), view.is_empty()), (model.len(), model.is_empty()));
            prop_assert!(view.iter().eq(model.iter().copied()));
            prop_assert!(view.iter().rev().eq(model.iter().rev().copied()));
            prop_assert_eq!(view.listpack_bytes(), 7 + model.iter().copied().map(encoded_len).sum::<usize>());
            prop_assert_eq!(&*Element::new(sought).text(), &sought[..]);
            for sought in model.get(*index).copied().into_iter().chain([Element::new(sought)]) {
                for stride in 1..=3 {
                    let found = (0..model.len()).step_by(stride).find(|&index| model[index] == sought);
                    prop_assert_eq!(view.find(sought, stride), found.map(|index| view.position(index)));
                }
            }
        }

        let is_text = |element: Element| matches!(element, Element::Bytes(_));
        let kept: Vec<_> = model.chunks(2).filter(|group| is_text(group[0])).collect();
        let removed = packed.retain(2, |mut group| is_text(group.next().unwrap()));
        prop_assert_eq!((removed, packed.len()), (model.len().div_ceil(2) - kept.len(), kept.concat().len()));
        prop_assert!(packed.view().iter().eq(kept.concat()));
    }

    #[test]
    fn damaged_listpacks_are_refused_or_made_canonical(
        strings in vec(string(), 0..5),
        damage in vec(any::<(prop::sample::Index, u8)>(), 20),
    ) {
        let original = packed(&elements(&strings));
        let mut bytes = Vec::new();
        original.write_listpack(&mut bytes);
        prop_assert_eq!(Packed::from_listpack(&bytes)?.into_storage(), original.into_storage());
        for (index, byte) in damage {
            let mut damaged = bytes.clone();
            *index.get_mut(&mut damaged) = byte;
            if let Ok(loaded) = Packed::from_listpack(&damaged) {
                let rebuilt = packed(&loaded.view().iter().collect::<Vec<_>>());
                prop_assert_eq!(loaded.as_bytes(), rebuilt.as_bytes());
            }
        }
    }
}

#[test]
fn writes_the_bytes_that_redis_writes() {
    let integers = [
        0, 127, 128, -1, 4095, -4096, 4096, -32769, 8388608, 2147483648,
    ]
    .map(Element::Int);
    let mut sequence = packed(&integers);
    sequence.append(
        packed(&[&b""[..], b"ab", b"007"].map(Element::new))
            .view()
            .iter(),
    );
    let mut bytes = Vec::new();
    sequence.write_listpack(&mut bytes);
    let body = b"\x00\x01\x7f\x01\xc0\x80\x02\xdf\xff\x02\xcf\xff\x02\xd0\x00\x02\xf1\x00\x10\x03\xf2\xff\x7f\xff\x04\
                 \xf3\x00\x00\x80\x00\x05\xf4\x00\x00\x00\x80\x00\x00\x00\x00\x09\x80\x01\x82ab\x03\x83007\x04";
    assert_eq!(bytes, listpack(13, body));
}

#[test]
fn reads_and_writes_both_vendors_trailers() {
    let cases: [(usize, &[u8], &[u8]); 5] = [
        (125, b"x\x7f\xff", b"x\x7f\xff"),
        (16_377, b"x\x7f\xfe\xff", b"x\x7f\xfe\xff"),
        (16_378, b"x\x00\xff\xff\xff", b"x\x7f\xff\xff"),
        (16_379, b"x\x01\x80\x80\xff", b"x\x01\x80\x80\xff"),
        (2_097_146, b"x\x00\xff\xff\xff\xff", b"x\x7f\xff\xff\xff"),
    ];
    for (len, redis_ending, valkey_ending) in cases {
        let string = vec![b'x'; len];
        let sequence = packed(&[Element::new(&string)]);
        assert_eq!(
            sequence.view().iter().next_back(),
            Some(Element::Bytes(&string))
        );
        let mut redis = Vec::new();
        let mut valkey = Vec::new();
        sequence.write_listpack(&mut redis);
        sequence.write_valkey_listpack(&mut valkey);
        for (bytes, ending) in [(redis, redis_ending), (valkey, valkey_ending)] {
            assert!(bytes.ends_with(ending));
            assert_eq!(
                Packed::from_listpack(&bytes).unwrap().as_bytes(),
                sequence.as_bytes()
            );
        }
    }
}

#[test]
fn loosely_encoded_elements_can_be_found() {
    let body = b"\x83-12\x04\xf1\x05\x00\x03\x81k\x02\xe0\x01v\x03";
    let loaded = Packed::from_listpack(&listpack(u16::MAX, body)).unwrap();
    let expected = [
        Element::Int(-12),
        Element::Int(5),
        Element::Bytes(b"k"),
        Element::Bytes(b"v"),
    ];
    assert_eq!(loaded.as_bytes(), packed(&expected).as_bytes());
    assert_eq!(loaded.view().value_of(expected[0]), Some(expected[1]));
    assert!(
        loaded
            .view()
            .pairs()
            .rev()
            .eq([(expected[2], expected[3]), (expected[0], expected[1])])
    );
}

#[test]
fn refuses_false_counts_lengths_and_trailers() {
    for (count, body) in [
        (2, &b"\x01\x01"[..]),
        (1, b"\x01\x02"),
        (1, b"\xf0\xff\xff\xff\xffa"),
        (1, b"\xff\x01"),
    ] {
        assert_eq!(
            Packed::from_listpack(&listpack(count, body)).err(),
            Some(InvalidListpack)
        );
    }
}

#[test]
fn counts_past_the_header() {
    let mut sequence = packed(&vec![Element::Int(1); 65_540]);
    assert_eq!(sequence.len(), 65_540);
    sequence.remove(Position::START, 10);
    assert_eq!((sequence.len(), sequence.stored_count()), (65_530, 65_530));
}
