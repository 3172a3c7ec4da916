use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::time::Duration;

use reddle::internals::{Flags, KeyFlags, Rig, quote, split_args};

use crate::support::process::{REDDLE, scratch_folder};
use crate::support::transcript::transcripts;
use crate::support::{Link, Process, encode};

fn allow_only(rig: &mut Rig, keys: &BTreeSet<&[u8]>) {
    let literal = |key: &&[u8]| -> Vec<u8> {
        let escaped = key.iter().flat_map(|&byte| {
            if byte.is_ascii_graphic() {
                vec![b'\\', byte]
            } else {
                vec![b'?']
            }
        });
        b"~".iter().copied().chain(escaped).collect()
    };
    let words = "ACL SETUSER u reset on nopass +@all allchannels"
        .split(' ')
        .map(Vec::from)
        .chain(keys.iter().map(literal));
    assert_eq!(rig.call(&words.collect::<Vec<_>>()), "OK");
}

/// Each request of the transcripts is refused if any one of its keys is out of bounds. Allowed just those, it must
/// not look at a key named by another of its words: all those have expired, so a look would remove one.
#[test]
fn no_command_touches_a_key_outside_its_users_patterns() {
    // As in Redis, patterns do not bind the commands that are about a whole database.
    const WHOLE_DATABASE: [&str; 6] =
        ["scan", "keys", "randomkey", "flushdb", "flushall", "swapdb"];
    const MAKERS: [&str; 6] = [
        "SET {} 1",
        "RPUSH {} 1",
        "SADD {} 1",
        "HSET {} 1 1",
        "GEOADD {} 13.4 38.1 1",
        "XADD {} 1 1 1",
    ];
    let table = Rig::new(&[]);
    let all = transcripts();
    let mut shapes = BTreeSet::new();
    let mut unproven: BTreeSet<_> = table
        .registry()
        .rows()
        .iter()
        .filter(|row| {
            row.command
                .key_specs()
                .any(|keys| !keys.flags.contains(KeyFlags::NOT_KEY))
        })
        .map(|row| row.full_name())
        .collect();

    for request in all.iter().flat_map(|transcript| transcript.requests()) {
        let words = split_args(request.as_bytes()).unwrap();
        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
        let Some(row) = table
            .registry()
            .find(&words)
            .map(|id| &table.registry()[id])
        else {
            continue;
        };
        let is_about_data = row.command.flags.intersects(Flags::READONLY | Flags::WRITE)
            || row.command.key_specs().count() > 0;
        let options = words
            .iter()
            .filter(|word| word.iter().all(u8::is_ascii_uppercase))
            .map(|word| word.to_vec());
        if !is_about_data
            || !row.command.accepts(words.len())
            || WHOLE_DATABASE.contains(&row.command.name)
            || !shapes.insert((row.full_name(), options.collect::<Vec<_>>(), words.len()))
        {
            continue;
        }
        let found = row.command.find_keys(&words).unwrap_or_default();
        let keys: BTreeSet<_> = found
            .iter()
            .filter(|key| !key.1.contains(KeyFlags::NOT_KEY))
            .map(|key| words[key.0])
            .collect();
        let mut rig = Rig::new(&["--enable-debug-command", "yes"]);
        rig.ask("DEBUG SET-ACTIVE-EXPIRE 0");
        let as_user = |rig: &mut Rig| {
            rig.as_new_client(|rig| {
                rig.ask("AUTH u any");
                // Inside a transaction, nothing blocks.
                let queued = [encode(&["MULTI"]), encode(&words), encode(&["EXEC"])].concat();
                rig.exchange(&queued, 3).remove(1).to_string()
            })
        };
        for key in &keys {
            allow_only(&mut rig, &(&keys - &BTreeSet::from([*key])));
            assert!(
                as_user(&mut rig).ends_with("NOPERM No permissions to access a key"),
                "{request}"
            );
            unproven.remove(&row.full_name());
        }
        allow_only(&mut rig, &keys);
        for maker in MAKERS {
            rig.ask("FLUSHALL");
            words
                .iter()
                .filter(|word| !keys.contains(*word))
                .for_each(|word| _ = rig.call(&[b"PSETEX", *word, b"1", b"v"]));
            keys.iter()
                .for_each(|key| _ = rig.ask(&maker.replace("{}", &quote(key))));
            rig.wait(Duration::from_millis(2));
            assert!(!as_user(&mut rig).contains("NOPERM"), "{request}");
            assert!(
                rig.ask("INFO stats").text().contains("\nexpired_keys:0\r"),
                "{request}"
            );
        }
    }
    assert_eq!(unproven, BTreeSet::new());
}

#[test]
fn losing_a_right_reaches_clients_that_wait_or_listen() {
    let server = Process::reddle(&["--user", "u", "on", "nopass", "+@all", "~*", "&a", "&b"]);
    let [mut admin, mut waiter, mut on_a, mut on_b] = [(); 4].map(|()| server.connect());
    for client in [&mut waiter, &mut on_a, &mut on_b] {
        assert_eq!(client.ask("AUTH u any"), "OK");
    }
    on_a.ask("SUBSCRIBE a");
    on_b.ask("SUBSCRIBE b");
    waiter.send(b"BLPOP list 0\r\n");
    crate::support::process::eventually("it waits", || admin.figure("blocked_clients") == 1);
    admin.ask("ACL SETUSER u resetkeys resetchannels &b");
    admin.ask("RPUSH list item");
    assert!(waiter.reply().to_string().contains("NOPERM"));
    assert_eq!(
        (admin.ask("LLEN list").integer(), on_a.read_until_closed()),
        (1, String::new())
    );
    assert_eq!(admin.ask("PUBLISH b hello"), "1");
    admin.ask("ACL DELUSER u");
    assert_eq!(waiter.read_until_closed(), "");
}

#[test]
fn the_acl_file_is_read_however_it_was_saved_and_wholly_or_not_at_all() {
    let folder = scratch_folder();
    let path = folder.path().join("users.acl");
    let text = "\u{feff}# Staff\r\n\r\nUSER\tann on >pässword ~a:* +@read (+set ~b)  \ruser default on nopass ~* &* +@all";
    fs::write(
        &path,
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .unwrap();
    let server = Process::launch(|| Command::new(REDDLE), &["--aclfile", "users.acl"], folder);
    let mut client = server.connect();
    assert_eq!(server.connect().ask("AUTH ann pässword"), "OK");

    // Whatever SETUSER takes must read back as it is.
    for rules in [
        r#""~\"quoted\xff" %R~* %W~* "&'""#,
        "+select|0 (~a( &b) ()",
        "~) (~#)",
        "%R~* %W~* ~b",
    ] {
        assert_eq!(client.ask(&format!("ACL SETUSER odd reset {rules}")), "OK");
        let before = client.ask("ACL LIST");
        assert_eq!(
            [client.ask("ACL SAVE"), client.ask("ACL LOAD")],
            ["OK", "OK"]
        );
        assert_eq!(client.ask("ACL LIST"), before);
    }
    for rule in [r#""+get|a b""#, r#""~a\nuser""#, r#""(~a) +get)""#] {
        assert!(
            client
                .ask(&format!("ACL SETUSER odd reset {rule}"))
                .is_error(),
            "{rule}"
        );
    }

    fs::write(
        &path,
        "user new on nopass\nuser bad +nonsense\nuser worse on hunter2\n",
    )
    .unwrap();
    let error = client.ask("ACL LOAD").to_string();
    assert!(
        error.contains("users.acl:2: Error in applying operation")
            && error.contains("users.acl:3: Syntax error"),
        "{error}"
    );
    assert!(!error.contains("hunter2"));
    assert_eq!(client.ask("ACL USERS"), r#"["ann", "default", "odd"]"#);
}

#[test]
fn faulty_users_and_renamings_stop_the_start() {
    for (flags, cause) in [
        ("--user a --user a", "Duplicate user 'a'"),
        ("--user a +nonsense", "Unknown command or category"),
        ("--aclfile missing.acl", "missing.acl"),
        ("--aclfile missing.acl --user a", "not in both"),
        ("--rename-command nonsense x", "No such command"),
        ("--rename-command get set", "already exists"),
    ] {
        let flags: Vec<_> = flags.split(' ').collect();
        let log = Process::try_launch(|| Command::new(REDDLE), &flags, scratch_folder())
            .err()
            .expect(cause);
        assert!(log.contains(cause), "{log}");
    }
}

#[test]
fn a_renamed_command_has_its_new_name_everywhere_but_in_acl_rules() {
    let renamings = [
        ["set", "put"],
        ["config", "c"],
        ["flushall", ""],
        ["get", "flushall"],
    ];
    let mut rig = Rig::new(
        &renamings
            .map(|[old, new]| ["--rename-command", old, new])
            .concat(),
    );
    rig.start_journal();
    assert!(
        rig.ask("SET k v")
            .to_string()
            .contains("unknown command 'SET'")
    );
    assert!(rig.ask("CONFIG GET hz").is_error());
    assert_eq!(
        [
            rig.ask("PUT k v"),
            rig.ask("FLUSHALL k"),
            rig.ask("c get hz")
        ],
        ["OK", r#""v""#, r#"["hz", "10"]"#]
    );
    assert_eq!(
        rig.take_journal(),
        [encode(&["SELECT", "0"]), encode(&["put", "k", "v"])].concat()
    );
    rig.ask("ACL SETUSER default -set");
    assert!(rig.ask("PUT k v").to_string().contains("NOPERM"));
}

#[test]
fn the_journal_has_a_renamed_commands_new_name_unless_that_is_ambiguous() {
    let renamings = [
        ["set", "put"],
        ["del", "erase"],
        ["incr", "up"],
        ["decr", "incr"],
    ];
    let mut rig = Rig::new(
        renamings
            .map(|[old, new]| ["--rename-command", old, new])
            .as_flattened(),
    );
    rig.start_journal();
    for request in ["PUT a 1", "PUT b 1 PX 1", "UP a", "INCR a"] {
        assert!(!rig.ask(request).is_error());
    }
    rig.advance(std::time::Duration::from_secs(1));
    let journal = rig.take_journal();
    let mut unread = &journal[..];
    let commands = std::iter::from_fn(|| crate::support::Value::read(&mut unread).ok());
    let names: Vec<_> = commands.map(|command| command.items()[0].text()).collect();
    assert_eq!(names, ["SELECT", "put", "put", "up", "decr", "erase"]);
}
