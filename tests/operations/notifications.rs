//! Notifications that name the fields of a hash. The messages are those that Redis 8.10 sends.

use crate::support::{Client, Link, Process, Value};

/// The channels and messages that have been published since the last call.
fn heard(listener: &mut Client) -> Vec<String> {
    listener.send(b"PING\r\n");
    let replies = std::iter::repeat_with(|| listener.reply());
    let messages = replies.take_while(|reply| reply.items()[0].text() != "pong");
    let describe = |items: &[Value]| format!("{} {}", items[2].text(), items[3].text());
    messages.map(|message| describe(message.items())).collect()
}

fn listening(letters: &str) -> (Process, Client, Client) {
    let server = Process::reddle(&[
        "--notify-keyspace-events",
        letters,
        "--enable-clock-command",
        "yes",
    ]);
    let [client, mut listener] = [(); 2].map(|()| server.connect());
    listener.ask("PSUBSCRIBE *");
    (server, client, listener)
}

#[test]
fn each_kind_of_channel_has_its_own_form() {
    let (_server, mut client, mut listener) = listening("hSTIV");
    client.ask("HSET cart apples 3 figs 1");
    let wanted = [
        "__subkeyspace@0__:cart hset|6:apples,4:figs",
        "__subkeyevent@0__:hset 4:cart|6:apples,4:figs",
        "__subkeyspaceitem@0__:cart\napples hset",
        "__subkeyspaceitem@0__:cart\nfigs hset",
        "__subkeyspaceevent@0__:hset|cart 6:apples,4:figs",
    ];
    assert_eq!(heard(&mut listener), wanted);
    for (letters, write) in [("hI", r#"HSET "a\nb" f 1"#), ("gSTIV", "HSET cart f 1")] {
        client.call(&["CONFIG", "SET", "notify-keyspace-events", letters]);
        assert_eq!(client.ask(write), "1");
        assert_eq!(heard(&mut listener), [""; 0]);
    }
}

#[test]
fn only_the_fields_that_changed_are_named() {
    let (_server, mut client, mut listener) = listening("hS");
    for (write, messages) in [
        ("HSET h a 1 b 2", "hset|1:a,1:b"),
        ("HSETNX h a 1", ""),
        ("HSETNX h c 1", "hset|1:c"),
        ("HDEL h a none a", "hdel|1:a"),
        ("HINCRBY h n 1", "hincrby|1:n"),
        ("HINCRBYFLOAT h n 1.5", "hincrbyfloat|1:n"),
        ("HEXPIRE h 100 FIELDS 3 n none c", "hexpire|1:n,1:c"),
        ("HPERSIST h FIELDS 2 n b", "hpersist|1:n"),
        ("HGETDEL h FIELDS 2 n none", "hdel|1:n"),
        ("HSETEX h PXAT 1 FIELDS 1 p 1", "hset|1:p hdel|1:p"),
        ("HSETEX h EX 900 FIELDS 1 p 1", "hset|1:p hexpire|1:p"),
        ("CLOCK ADVANCE 200000", "hexpired|1:c"),
        ("HIMPORT PREPARE row z y", ""),
        ("HIMPORT SET h row 1 2", "hset|1:y,1:z"),
    ] {
        assert!(!client.ask(write).is_error(), "{write}");
        let heard = heard(&mut listener).join(" ");
        assert_eq!(
            heard.replace("__subkeyspace@0__:h ", ""),
            messages,
            "{write}"
        );
    }
}
