//! What transcripts cannot show of streams: exact times, and changes that stay out of the journal.

use std::time::Duration;

use crate::support::Link;
use reddle::internals::Rig;

#[test]
fn automatic_ids_never_fall_behind_the_last() {
    let mut rig = Rig::new(&[]);
    assert_eq!(rig.ask("XADD s * a 1"), r#""1800000000000-0""#);
    assert_eq!(rig.ask("XADD s * a 1"), r#""1800000000000-1""#);
    rig.ask("XSETID s 1900000000000-18446744073709551615");
    assert_eq!(rig.ask("XADD s * a 1"), r#""1900000000001-0""#);
}

#[test]
fn reading_history_is_a_delivery_but_not_a_write() {
    let mut rig = Rig::new(&[]);
    for request in [
        "XADD s 1 a 1",
        "XADD s 2 a 2",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g c STREAMS s >",
    ] {
        rig.ask(request);
    }
    rig.start_journal();
    rig.wait(Duration::from_millis(30));
    assert_eq!(
        rig.ask("XREADGROUP GROUP g c STREAMS s 1"),
        r#"[["s", [["2-0", ["a", "2"]]]]]"#
    );
    assert_eq!(
        rig.ask("XPENDING s g - + 9"),
        r#"[["1-0", "c", 30, 1], ["2-0", "c", 0, 2]]"#
    );
    assert_eq!(rig.take_journal(), b"");
}

/// A reload drops deleted entries, so even a copy with the same settings has its blocks end elsewhere.
#[test]
fn a_trim_that_spares_pending_entries_replays_alike_whatever_the_blocks() {
    for trim in [
        "XTRIM s MAXLEN 5 ACKED",
        "XTRIM s MAXLEN 7 ACKED",
        "XADD s ACKED MAXLEN 8 9 a 1",
    ] {
        for sizes in [["3", "100"], ["100", "3"], ["2", "3"]] {
            let [mut live, mut copy] =
                sizes.map(|size| Rig::new(&["--stream-node-max-entries", size]));
            live.start_journal();
            (1..=8).for_each(|id| _ = live.ask(&format!("XADD s {id} a 1")));
            for request in [
                "XGROUP CREATE s g 0",
                "XREADGROUP GROUP g c STREAMS s >",
                "XACK s g 4 5 6 7 8",
                trim,
            ] {
                live.ask(request);
            }
            copy.feed(&live.take_journal(), &mut Vec::new());
            assert_eq!(
                copy.ask("XRANGE s - +"),
                live.ask("XRANGE s - +"),
                "{trim} in blocks of {sizes:?}"
            );
        }
    }
}
