//! What transcripts cannot show of streams: exact times, and changes that stay out of the journal.

use std::time::Duration;

use crate::support::process::eventually;
use crate::support::{Link, Process};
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

#[test]
fn an_approximate_trim_after_a_reload_cuts_elsewhere_but_never_too_much() {
    let mut rig = Rig::new(&["--stream-node-max-entries", "4"]);
    (1..=3).for_each(|id| _ = rig.ask(&format!("XADD kept {id} a 1")));
    rig.ask("XDEL kept 2");
    let payload = rig.ask("DUMP kept");
    rig.call(&[&b"RESTORE"[..], b"loaded", b"0", payload.bytes()]);
    // The deleted entry takes a place only in `kept`, whose first block ends at 4. That of `loaded` ends at 5.
    for (key, left) in [("kept", 4), ("loaded", 3)] {
        (4..=8).for_each(|id| _ = rig.ask(&format!("XADD {key} {id} a 1")));
        rig.ask(&format!("XTRIM {key} MAXLEN ~ 3"));
        assert_eq!(rig.ask(&format!("XLEN {key}")).integer(), left, "{key}");
    }
}

/// A reload drops deleted entries, so even a copy with the same settings has its blocks end elsewhere.
#[test]
fn a_trim_that_spares_pending_entries_replays_alike_whatever_the_blocks() {
    for trim in [
        "XTRIM s MAXLEN 5 ACKED",
        "XTRIM s MAXLEN 7 ACKED",
        "XADD s ACKED MAXLEN 8 9 a 1",
        "XTRIM s MAXLEN ~ 5 ACKED",
        "XTRIM s MINID ~ 8 LIMIT 3 ACKED",
        "XTRIM s MINID ~ 8 LIMIT 3 DELREF",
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

#[test]
fn an_idempotent_id_is_forgotten_on_time_and_without_a_write() {
    let mut rig = Rig::new(&["--stream-idmp-duration", "2"]);
    let first = rig.ask("XADD s IDMP p m * a 1");
    assert!(rig.ask("INFO keyspace").text().contains("subexpiry=0"));
    rig.start_journal();
    rig.wait(Duration::from_millis(2000));
    assert_eq!(rig.ask("XADD s IDMP p m * a 1"), first);
    rig.wait(Duration::from_millis(1));
    let report = rig.ask("XINFO STREAM s").to_string();
    assert!(
        report.contains(r#""pids-tracked", 0, "iids-tracked", 0"#),
        "{report}"
    );
    assert_eq!(rig.take_journal(), b"");
    assert_ne!(rig.ask("XADD s IDMP p m * a 1"), first);
}

#[test]
fn a_blocked_claim_wakes_when_an_entry_grows_idle_or_is_released() {
    let server = Process::reddle(&[]);
    let [mut owner, mut claimer] = [(); 2].map(|()| server.connect());
    owner.exchange(
        b"XADD s 1 a 1\r\nXGROUP CREATE s g 0\r\nXREADGROUP GROUP g ann STREAMS s >\r\n",
        3,
    );
    let reply = claimer.ask("XREADGROUP GROUP g bob BLOCK 0 CLAIM 200 STREAMS s >");
    let entry = reply.items()[0].items()[1].items()[0].items();
    assert!(
        entry[0] == r#""1-0""# && entry[2].integer() >= 200,
        "{reply}"
    );

    for release in ["XNACK s g FAIL IDS 1 1", "XCLAIM s g ann 0 1 IDLE 9000000"] {
        claimer.send(b"XREADGROUP GROUP g bob BLOCK 0 CLAIM 9000000 STREAMS s >\r\n");
        eventually("the claimer blocks", || {
            owner.figure("blocked_clients") == 1
        });
        owner.ask(release);
        assert!(claimer.reply().to_string().contains("1-0"));
    }
}
