use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::keyspace::values::{LongString, Str, Value};

#[derive(Clone, Debug)]
enum Change {
    Key(Vec<u8>),
    Deadline(Option<Millis>),
    Splice(Index, Index, Vec<u8>),
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        vec(any::<u8>(), 0..300).prop_map(Change::Key),
        any::<Option<Millis>>().prop_map(Change::Deadline),
        (0..1i64 << 49).prop_map(|near| Change::Deadline(Some(near))),
        (any::<Index>(), any::<Index>(), vec(any::<u8>(), 0..200))
            .prop_map(|(a, b, new)| Change::Splice(a, b, new)),
    ]
}

proptest! {
    #[test]
    fn each_part_survives_changes_to_the_others(changes in vec(change(), 0..20), stamp in 0..=0xff_ffffu32) {
        let mut key = Vec::new();
        let mut deadline = None;
        let mut payload = Vec::new();
        let mut entry = Entry::new(&key, Form::EditedString, &payload, deadline);
        entry.set_access_stamp(stamp);
        for change in changes {
            match change {
                Change::Key(new) => {
                    entry.set_key(&new);
                    key = new;
                }
                Change::Deadline(new) => {
                    entry.set_deadline(new);
                    deadline = new;
                }
                Change::Splice(a, b, new) => {
                    let a = a.index(payload.len() + 1);
                    let b = b.index(payload.len() + 1);
                    entry.payload_mut().splice(a.min(b)..a.max(b), new.len()).copy_from_slice(&new);
                    Vec::splice(&mut payload, a.min(b)..a.max(b), new);
                }
            }
            prop_assert_eq!((entry.key(), entry.deadline(), entry.payload()), (&key[..], deadline, &payload[..]));
            prop_assert_eq!((entry.form(), entry.access_stamp()), (Form::EditedString, stamp));
        }
    }
}

#[test]
fn a_large_value_has_one_owner_through_renames_and_copies() {
    let bytes = bytes::Bytes::from(b"value".to_vec());
    let mut entry = Entry::new_large(b"a", Large::String(LongString::Frozen(bytes.clone())), None);
    entry.set_key(b"b");
    entry.set_deadline(Some(5));
    let copy = entry.clone();
    drop(entry);
    assert_eq!(
        (copy.key(), copy.deadline(), Str::of(&copy).unwrap().bytes()),
        (&b"b"[..], Some(5), &b"value"[..])
    );
    assert!(!bytes.is_unique());
    drop(copy);
    assert!(bytes.is_unique());
}

#[test]
fn a_small_entry_has_six_bytes_of_header() {
    assert_eq!(
        Entry::new(&[0; 20], Form::String, &[0; 22], None).allocated_bytes(),
        48
    );
}
