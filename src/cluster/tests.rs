//! The two formats: packets and `nodes.conf`.

use proptest::prelude::*;

use super::Cluster;
use super::node::{Address, Flags, Id, Ip};
use super::packet::*;
use crate::config::{Config, LogLevel};
use crate::keyspace::SlotSet;

fn id(letter: u8) -> Id {
    Id::parse(&[letter; 40]).unwrap()
}

fn samples() -> (Header, Vec<Body<'static>>) {
    let address = Address {
        ip: Ip::parse(b"::1").unwrap(),
        port: 7000,
        other_port: 7443,
        bus_port: 17000,
    };
    let slots: SlotSet = [0, 9, 16_383].into_iter().collect();
    let entry = GossipEntry {
        id: id(b'c'),
        pinged_at_seconds: 1,
        answered_at_seconds: 2,
        address,
        flags: Flags::FAIL,
    };
    let gossip = Gossip {
        entries: vec![entry; 2],
        hostname: "eight.ch",
        nodename: "n",
        forgotten: vec![(id(b'd'), 60)],
        shard: Some(id(b'e')),
        secret: Some(id(b'5')),
    };
    let bodies = vec![
        Body::Heartbeat(Heartbeat::Meet, gossip),
        Body::Heartbeat(Heartbeat::Pong, Gossip::default()),
        Body::Fail(id(b'f')),
        Body::Publish {
            is_sharded: true,
            channel: b"news",
            message: b"",
        },
        Body::Update {
            owner: id(b'1'),
            epoch: 9,
            slots: slots.clone().into(),
        },
        Body::VoteRequest,
        Body::Vote,
        Body::PauseRequest,
        Body::Other(77),
    ];
    let header = Header {
        sender: id(b'a'),
        master: Some(id(b'b')),
        address,
        flags: Flags::REPLICA,
        current_epoch: 3,
        epoch: 2,
        offset: 1,
        slots,
        is_down: true,
        message_flags: MessageFlags::PAUSED,
    };
    (header, bodies)
}

#[test]
fn every_packet_reads_back_once_it_is_whole() {
    let (header, bodies) = samples();
    for body in bodies {
        let bytes = encode(&header, &body);
        assert!((0..bytes.len()).all(|len| frame(&bytes[..len], MAX_PLAIN_BYTES) == Ok(None)));
        assert_eq!(
            decode(frame(&bytes, MAX_PLAIN_BYTES).unwrap().unwrap()),
            Ok((header.clone(), body))
        );
    }
}

#[test]
fn a_node_with_both_roles_is_refused() {
    let bytes = encode(
        &Header {
            flags: Flags::ROLE,
            ..samples().0
        },
        &Body::Vote,
    );
    assert_eq!(decode(&bytes), Err(Malformed::Field("flags")));
}

#[test]
fn the_header_has_its_fields_where_redis_has_them() {
    let bytes = encode(&samples().0, &Body::Vote);
    assert_eq!(bytes[..16], *b"RCmb\0\0\x08\xd0\0\x01\x1b\x58\0\x06\0\0");
    assert_eq!(
        (bytes[40], bytes[80], bytes[81], bytes[2127], bytes[2128]),
        (b'a', 1, 2, 128, b'b')
    );
    assert_eq!(bytes[2246..], *b"\x1d\x13\x42\x68\0\x02\x01\x01\0\0");
}

#[test]
fn a_length_is_refused_before_its_bytes_come() {
    assert_eq!(frame(b"GET ", usize::MAX), Err(Malformed::Signature));
    assert_eq!(
        frame(b"RCmb\0\0\0\x10\0\x01\0\0\0\0", usize::MAX),
        Err(Malformed::Length(16))
    );
    assert_eq!(
        frame(b"RCmb\x10\0\0\0\0\x01\0\0\0\0", usize::MAX),
        Err(Malformed::Length(1 << 28))
    );
    assert_eq!(
        frame(b"RCmb\x10\0\0\0\0\x01\0\0\0\x04", usize::MAX),
        Ok(None)
    );
    assert_eq!(
        frame(b"RCmb\x10\0\0\0\0\x01\0\0\0\x04", 1 << 27),
        Err(Malformed::Length(1 << 28))
    );
}

const FILE: &str = "\
A 10.0.0.1:7000@17000,one.test,nodename=one,tls-port=0,shard-id=E myself,master - 0 0 4 connected 0-99 101 [5->-B] [200-<-B]
B ::1:7001@17001,,tls-port=7443,shard-id=F master,fail - 0 0 5 disconnected 200-16383
C 10.0.0.3:7002@17002,,tls-port=0,shard-id=E slave,nofailover A 0 0 4 disconnected
vars currentEpoch 7 lastVoteEpoch 6
";

/// Expands each capital letter that stands alone in `text` into a 40-character id.
fn with_ids(text: &str) -> String {
    let spell = |word: &str| match word.as_bytes() {
        [letter @ b'A'..=b'F'] | [letter @ b'A'..=b'F', b' ' | b']'] => {
            id(letter + 32).to_string() + &word[1..]
        }
        _ => word.into(),
    };
    text.split_inclusive([' ', '=', '-', ']', '\n'])
        .map(spell)
        .collect()
}

fn load(text: &[u8]) -> Result<Cluster, String> {
    let mut config = Config::default();
    config.general.loglevel = LogLevel::Nothing;
    config.network.port.number = 7000;
    config.cluster.cluster_announce_hostname = b"one.test".into();
    config.cluster.cluster_announce_human_nodename = b"one".into();
    Cluster::new(&config, text, 0).map_err(|error| error.to_string())
}

#[test]
fn the_file_is_written_as_it_was_read() {
    assert_eq!(
        load(with_ids(FILE).as_bytes()).unwrap().to_file(),
        with_ids(FILE)
    );
}

#[test]
fn a_damaged_file_is_refused_with_its_line() {
    for (good, bad, cause) in [
        ("200-16383", "200-16384", r#"line 2: "16384" is not a slot"#),
        (
            "master,fail",
            "master,fial",
            r#"line 2: "fial" is not a flag"#,
        ),
        ("7002@", "70020@", r#"line 3: "70020" is not a port"#),
        (
            "0 0 4 disconnected",
            "0",
            "line 3: a node needs eight fields",
        ),
        (
            "master,fail",
            "myself",
            "line 2: a second node is marked 'myself'",
        ),
        (
            "myself,",
            "",
            "line 4: the file ends, and no node is marked 'myself'",
        ),
        ("Epoch 6", "Epoch six", r#"line 4: "six" is not an epoch"#),
    ] {
        assert_eq!(
            load(with_ids(&FILE.replace(good, bad)).as_bytes())
                .err()
                .as_deref(),
            Some(cause)
        );
    }
}

#[test]
fn a_file_that_is_odd_but_readable_is_put_right() {
    let epochs = "vars currentEpoch 7 lastVoteEpoch 6\n";
    for (good, odd) in [
        ("200-16383", "99 200-16383 7-6"),
        ("200-16383", "200-16383 [5-<-A]"),
        ("0 0 4 disconnected", "0 0 4 disconnected 100 [5->-B]"),
        ("myself,master", "MYSELF"),
        (
            "vars",
            "vars currentEpoch -6 currentEpoch 18446744073709551610",
        ),
        ("master,fail -", "primary,fail A"),
        ("slave,nofailover", "master,replica,nofailover"),
        ("vars", "B :0 master - 0 0 9 connected\n\0\0\nVARS"),
        (" lastVoteEpoch", "\nvars lastVoteEpoch"),
    ] {
        let cluster = load(with_ids(&FILE.replace(good, odd)).as_bytes()).unwrap();
        assert_eq!(cluster.to_file(), with_ids(FILE), "{odd}");
    }
    let without_epochs = load(with_ids(&FILE.replace(epochs, "")).as_bytes()).unwrap();
    assert!(
        without_epochs
            .to_file()
            .ends_with("vars currentEpoch 5 lastVoteEpoch 5\n")
    );
    let orphan = load(with_ids("A :0@0 myself,slave D 0 0 0 connected").as_bytes()).unwrap();
    assert!(orphan.to_file().contains("master,noaddr"));
}

proptest! {
    #[test]
    fn a_damaged_packet_is_refused_or_could_have_been_sent(which in 0..9usize, from_end in 1..520usize, at in 0..16usize, bytes: [u8; 2]) {
        let (header, bodies) = samples();
        let mut packet = encode(&header, &bodies[which]);
        let len = packet.len();
        packet[len - from_end] = bytes[0];
        packet[at] ^= bytes[1] & bytes[0] & 7;
        if let Ok(Some(Ok((header, body)))) = frame(&packet, MAX_PLAIN_BYTES).map(|whole| whole.map(decode)) {
            let again = encode(&header, &body);
            prop_assert_eq!(decode(&again), Ok((header, body)));
        }
    }
}

#[test]
fn a_file_with_any_byte_missing_is_refused_or_can_be_saved_and_read() {
    let whole = with_ids(FILE).into_bytes();
    for at in 0..whole.len() {
        match load(&[&whole[..at], &whole[at + 1..]].concat()) {
            Ok(cluster) => assert!(
                load(cluster.to_file().as_bytes()).is_ok(),
                "without byte {at}"
            ),
            Err(cause) => assert!(cause.starts_with("line "), "{cause}"),
        }
    }
}
