//! Starting, joining and retiring sites.

use std::ffi::OsString;
use std::time::Duration;

use reddle::internals::{Rig, SimulatedDisk, load_config};

use super::group::{DURABLE, Sites};
use crate::support::Link;

const SECOND: Duration = Duration::from_secs(1);

/// The files of a server that was never a site.
fn existing_data(requests: &str) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    let mut server = Rig::on(&disk, &Vec::from_iter(DURABLE.split(' '))).unwrap();
    for request in requests.split(';') {
        assert!(!server.ask(request).is_error(), "{request}");
    }
    disk.after_power_cut(0)
}

#[test]
fn an_existing_data_set_becomes_the_first_site() {
    let library =
        r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() return 7 end)""##;
    let mut sites = Sites::apart(0, 2, DURABLE);
    let data = format!("SET n 5; RPUSH l a b c; ARSET array 3 x; SET gone v; {library}");
    sites.restart(0, existing_data(&data));
    sites.ask(1, "INCR n");
    sites.link_all();
    sites.sync();
    sites.ask(1, "LREM l 0 b; DEL gone; RENAME array other");
    sites.quiesce();
    sites.assert_everywhere("MGET n gone", r#"["6", nil]"#);
    sites.assert_everywhere("LRANGE l 0 -1", r#"["a", "c"]"#);
    sites.assert_everywhere("ARGET other 3", r#""x""#);
    sites.assert_everywhere("FCALL f 0", "7");
}

#[test]
fn two_existing_data_sets_are_not_merged() {
    let mut sites = Sites::apart(0, 2, DURABLE);
    sites.restart(0, existing_data("SET a 1"));
    sites.restart(1, existing_data("SET b 1"));
    sites.link_all();
    sites.run(SECOND);
    assert!(
        sites
            .info(0, "site_peer0")
            .contains("Start one of them empty")
    );
    sites.assert_everywhere("DBSIZE", "1");
}

#[test]
fn without_site_id_a_sites_files_are_an_ordinary_data_set() {
    let mut sites = Sites::new(2, DURABLE);
    sites.ask(0, "INCR n; SET k v");
    let (disk, flags) = (sites.backup(0), Vec::from_iter(DURABLE.split(' ')));
    let mut server = Rig::on(&disk, &flags).unwrap();
    assert_eq!(server.ask("INCR n"), "2");
    let mut server = Rig::on(&disk.after_power_cut(0), &flags).unwrap();
    assert_eq!(server.ask("MGET n k"), r#"["2", "v"]"#);
    assert_eq!(server.ask("INFO sites").text(), "# Sites\r\nsite_id:0\r\n");
}

#[test]
fn only_counters_and_lists_keep_a_record() {
    let mut sites = Sites::new(2, "");
    sites.ask(0, "SET k v EX 99; HSET h f v; SADD s a; ZADD z 1 a; XADD x * a 1; INCR n; INCR gone; RPUSH l a");
    sites.sync();
    sites.ask(1, "DEL gone");
    sites.quiesce();
    for node in sites.nodes() {
        assert_eq!(sites.info(node, "site_lasting_keys"), "2");
    }
}

#[test]
fn a_forgotten_site_holds_nothing_up_and_cannot_return() {
    let mut sites = Sites::new(3, "");
    sites.network.move_to_side(2, 1);
    sites.ask(0, "SET k v");
    sites.run(3 * SECOND);
    assert_eq!(sites.info(1, "site_unsettled_keys"), "1");
    assert_eq!(sites.ask(0, "SITE WAIT 100"), "1");
    assert_eq!(
        sites.at(0).ask("SITE FORGET 1"),
        "-ERR A site cannot forget itself"
    );
    assert_eq!(
        sites.at(0).ask("SITE FORGET 9"),
        "-ERR No site 9 is known here"
    );
    sites.ask(0, "SITE FORGET 3");
    sites.run(3 * SECOND);
    assert_eq!(sites.info(1, "site_unsettled_keys"), "0");
    assert_eq!(sites.ask(1, "SITE WAIT 0"), "1");

    sites.ask(2, "SET k late");
    sites.network.heal();
    sites.run(8 * SECOND);
    assert!(sites.info(2, "site_peer1").contains("site 3 was retired"));
    assert_eq!(sites.ask(1, "GET k"), r#""v""#);
}

#[test]
fn a_site_logs_in_with_its_own_user() {
    let mut sites = Sites::apart(0, 2, "");
    sites.ask(
        0,
        "ACL SETUSER peer on >secret +site|sync +site|ack; SET k v; CONFIG SET requirepass other",
    );
    sites.set_peers(1, [0]);
    sites.run(SECOND);
    assert!(sites.info(1, "site_peer0").contains("NOAUTH"));
    sites.ask(1, "CONFIG SET site-user peer site-password secret");
    sites.run(3 * SECOND);
    assert_eq!(sites.ask(1, "GET k"), r#""v""#);
}

#[test]
fn a_site_may_list_itself_but_not_a_server_with_other_databases() {
    let mut sites = Sites::apart(0, 2, "");
    sites.members[1]
        .flags
        .extend(["--databases".into(), "2".into()]);
    sites.restart(1, SimulatedDisk::default());
    sites.set_peers(0, [0, 1]);
    sites.run(SECOND);
    assert!(sites.info(0, "site_peer0").contains("state=self"));
    assert!(
        sites
            .info(0, "site_peer1")
            .contains("the sites have 2 and 16 databases")
    );
}

#[test]
fn settings_that_a_site_cannot_have_are_refused() {
    for (flags, cause) in [
        (
            "--cluster-enabled yes",
            "a site cannot be a node of a cluster",
        ),
        ("--maxmemory-policy allkeys-lru", "a site cannot evict"),
        ("--tier-dir /tier", "a site keeps all its values in memory"),
        ("--seed-file /seed", "would seed the others again"),
        ("--site-peers nowhere", "each peer must be host:port"),
        ("--site-peers a,b=c:1", "each peer must be host:port"),
        ("--site-peers a:1 a:1", "a peer is listed twice"),
    ] {
        let words = ["--site-id", "1"].into_iter().chain(flags.split(' '));
        let words: Vec<OsString> = words.map(Into::into).collect();
        let error = load_config(&words, &mut std::io::empty()).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
    let mut site = Rig::new(&["--site-id", "1"]);
    assert!(
        site.ask("CONFIG SET maxmemory-policy volatile-ttl")
            .is_error()
    );
    assert!(
        site.ask("SITE APPLY x")
            .to_string()
            .contains("only from a master or the AOF")
    );
}
