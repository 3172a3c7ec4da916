//! Hashes of one shape share their field names, which only their memory may show.

use reddle::internals::Rig;

use crate::support::{Link, Value};

fn with_sessions(count: usize) -> Rig {
    let mut rig = Rig::new(&["--enable-debug-command", "yes"]);
    for nth in 0..count {
        let request = format!("HSET s:{nth} username u{nth} last_seen {nth} country pt");
        assert_eq!(rig.ask(&request), "3");
    }
    rig
}

fn templates_and_keys(rig: &mut Rig) -> [u64; 2] {
    ["hash_templates", "hash_template_keys"].map(|name| rig.figure(name))
}

#[test]
fn a_common_shape_gets_a_template_and_keeps_its_order_and_encoding() {
    let mut rig = with_sessions(100);
    assert_eq!(templates_and_keys(&mut rig), [1, 93]);
    let [plain, templated] =
        ["s:1", "s:99"].map(|key| rig.call(&["MEMORY", "USAGE", key]).integer());
    assert!(templated < plain, "{templated} {plain}");
    assert_eq!(rig.ask("OBJECT ENCODING s:99"), r#""listpack""#);
    let wanted = r#"["username", "u99", "last_seen", "99", "country", "pt"]"#;
    assert_eq!(rig.ask("HGETALL s:99"), wanted);

    // The payload is that of a plain hash, and a load shares the names again.
    rig.ask("HSET s:1 username u99 last_seen 99");
    assert_eq!(rig.ask("DUMP s:1"), rig.ask("DUMP s:99"));
    assert_eq!(rig.ask("DEBUG RELOAD"), "OK");
    assert!(rig.figure("hash_template_keys") >= 93);
    assert_eq!(rig.ask("HGETALL s:99"), wanted);
}

#[test]
fn hashes_that_gain_the_same_field_share_a_new_template_and_unused_ones_are_freed() {
    let mut rig = with_sessions(100);
    for nth in 0..100 {
        assert_eq!(rig.ask(&format!("HSET s:{nth} plan free")), "1");
    }
    rig.cron();
    assert_eq!(templates_and_keys(&mut rig), [1, 86]);
    assert_eq!(
        rig.ask("HKEYS s:99"),
        r#"["username", "last_seen", "country", "plan"]"#
    );
    rig.ask("FLUSHALL SYNC");
    rig.cron();
    assert_eq!(templates_and_keys(&mut rig), [0, 0]);
}

#[test]
fn a_repeated_name_or_a_long_value_gets_no_template() {
    let mut rig = with_sessions(20);
    for nth in 0..20 {
        let request = format!("HSET twice:{nth} some_long_name 1 some_long_name 2");
        assert_eq!(rig.ask(&request), "1");
        assert_eq!(rig.ask(&format!("HVALS twice:{nth}")), r#"["2"]"#);
    }
    let long = "x".repeat(65);
    rig.ask(&format!("HSET long username {long} last_seen 1 country pt"));
    rig.ask(&format!("HSET s:19 username {long}"));
    for key in ["long", "s:19"] {
        assert_eq!(rig.call(&["OBJECT", "ENCODING", key]), r#""hashtable""#);
    }
}

#[test]
fn declared_templates_are_kept_by_version_15_and_are_plain_hashes_before_it() {
    for (version, stated, encodings) in [
        ("15", 15, ["template-listpack", "template-array"]),
        ("auto", 12, ["listpack", "hashtable"]),
        ("80", 80, ["listpack", "hashtable"]),
    ] {
        let mut rig = Rig::new(&["--enable-debug-command", "yes", "--rdb-version", version]);
        rig.ask("HIMPORT PREPARE row name 7");
        rig.ask("HIMPORT SET short row a 1");
        rig.ask(&format!("HIMPORT SET long row {} 2", "x".repeat(300)));
        for (key, encoding) in ["short", "long"].into_iter().zip(encodings) {
            let fields = rig.call(&["HGETALL", key]).sorted(2);
            let payload = rig.call(&["DUMP", key]);
            assert_eq!(payload.bytes()[payload.bytes().len() - 10], stated);
            rig.call(&[&b"RESTORE"[..], b"copy", b"0", payload.bytes(), b"REPLACE"]);
            assert_eq!(rig.ask("DEBUG RELOAD"), "OK");
            for key in [key, "copy"] {
                assert_eq!(rig.call(&["HGETALL", key]).sorted(2), fields);
                assert_eq!(
                    rig.call(&["OBJECT", "ENCODING", key]),
                    Value::Bulk(encoding.into())
                );
            }
        }
    }
}

#[test]
fn a_damaged_template_is_refused() {
    let mut rig = Rig::new(&[]);
    let mut restore = |body: &[u8]| {
        let payload = [body, b"\x0f\0", &[0; 8]].concat();
        rig.call(&[&b"RESTORE"[..], b"k", b"0", &payload, b"REPLACE"])
    };
    assert_eq!(restore(b"\x1f\x01\x02\x01a\x01b\x01x\x01y"), "OK");
    for body in [
        &b"\x1f\x01\x02\x01b\x01a\x01x\x01y"[..],
        b"\x1f\x01\x02\x01a\x01a\x01x\x01y",
        b"\x1f\x01\x02\x01a\x01b\x01x",
        b"\x1f\x01\x00",
        b"\x1f\x02\x01\x01a\x01x",
        b"\x1f\x01\x80\xff\xff\xff\xff",
        b"\x1d\x01\x01\x01a\x09\x09\0\0\0\x01\0\0\x01\xff",
        b"\x20\x00\x01x",
    ] {
        assert!(
            restore(body).to_string().contains("Bad data format"),
            "{body:?}"
        );
    }
}
