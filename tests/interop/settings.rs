//! Moving in from today's Redis and Valkey: their settings, the files that they write, the names in
//! their ACL rules, their INFO fields and their backups.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use reddle::internals::Rig;

use crate::support::contents::{assert_same, contents};
use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Link, Peer, Process, Value};

const ORACLES: [Peer; 2] = [Peer::Redis810, Peer::Valkey91];
const UNPROTECTED: [&str; 2] = ["--enable-protected-configs", "yes"];

/// The settings that no wildcard of CONFIG GET finds in one oracle or the other.
const HIDDEN: &str = "aof-disable-auto-gc cluster-message-gossip-perc cluster-ping-interval \
    cluster-slot-migration-max-archived-tasks cluster-slot-migration-sync-buffer-drain-timeout \
    debug-context enable-debug-assert io-threads-always-active key-load-delay \
    lazyexpire-nested-arbitrary-keys loading-process-events-interval-bytes lua-enable-deprecated-api \
    lua-enable-insecure-api min-io-threads-avoid-copy-reply min-string-size-avoid-copy-reply \
    min-string-size-avoid-copy-reply-threaded prefetch-batch-max-size rdb-key-save-delay \
    repl-rdb-channel use-exit-on-panic watchdog-period";

/// Another value of these would move a listener, lock the test out or tax the machine. Valkey, which
/// is built without TLS, crashes on `tls-cluster yes` and `tls-replication yes`.
const LEFT_AS_THEY_ARE: &str = "appendonly bind bind-source-addr dir io-threads maxclients maxmemory \
    maxmemory-clients oom-score-adj port rdma-bind rdma-port requirepass tls-cluster tls-port \
    tls-replication watchdog-period";

fn settings_of(link: &mut impl Link) -> Vec<(String, String)> {
    let all = link.ask(&format!("CONFIG GET * {HIDDEN}"));
    let pairs = all.items().chunks(2);
    pairs.map(|pair| (pair[0].text(), pair[1].text())).collect()
}

/// Values worth trying: every choice or both bounds, if the oracle's refusals name them.
fn candidates(oracle: &mut impl Link, name: &str) -> Vec<String> {
    let mut values = vec!["yes".into(), "no".into()];
    for nonsense in ["?", "-99999999999", "9223372036854775807"] {
        let refusal = oracle.call(&["CONFIG", "SET", name, nonsense]).to_string();
        if let Some((_, choices)) = refusal.split_once("following: ") {
            return choices.split(", ").map(String::from).collect();
        }
        if refusal.contains("must be between") {
            let numbers = refusal
                .split(' ')
                .filter(|word| word.parse::<i128>().is_ok());
            values = numbers.map(String::from).collect();
        }
    }
    values
}

#[test]
#[ignore = "needs the peers"]
fn every_value_that_an_oracle_takes_by_config_set_is_taken() {
    let mut refused = Vec::new();
    for peer in ORACLES {
        let server = peer.start(&UNPROTECTED);
        let mut oracle = server.connect();
        let mut ours = Rig::new(&UNPROTECTED);
        let settings = settings_of(&mut oracle);
        assert!(settings.len() > 230);
        for (name, default) in settings {
            let mut values = Vec::new();
            if !LEFT_AS_THEY_ARE.split(' ').any(|it| it == name) {
                values = candidates(&mut oracle, &name);
            }
            for value in values.iter().chain([&default]) {
                let request = ["CONFIG", "SET", &name, value];
                if oracle.call(&request) == "OK" && ours.call(&request) != "OK" {
                    refused.push(format!("{peer:?} {name} {value}"));
                }
            }
        }
    }
    assert!(refused.is_empty(), "{refused:#?}");
}

fn start_from_file(
    program: impl AsRef<std::ffi::OsStr>,
    text: &str,
    flags: &[&str],
) -> Result<Process, String> {
    let folder = scratch_folder();
    fs::write(folder.path().join("server.conf"), text).unwrap();
    let command = || {
        let mut command = Command::new(&program);
        command.arg("server.conf");
        command
    };
    Process::try_launch(command, flags, folder)
}

#[test]
#[ignore = "needs the peers"]
fn the_config_file_that_an_oracle_rewrites_with_every_setting_starts_a_server() {
    for peer in ORACLES {
        let oracle =
            start_from_file(peer.binary(), "", &["--enable-debug-command", "yes"]).unwrap();
        let mut client = oracle.connect();
        client.ask("ACL SETUSER ada on >sesame %R~a* &news +@read -keys (+set ~b*)");
        assert_eq!(client.ask("DEBUG CONFIG-REWRITE-FORCE-ALL"), "OK");
        let text = fs::read_to_string(oracle.path("server.conf")).unwrap();
        assert!(text.lines().count() > 170);
        let ours =
            start_from_file(REDDLE, &text, &[]).unwrap_or_else(|log| panic!("{peer:?}: {log}"));
        assert!(!ours.log().contains("is ignored"), "{}", ours.log());
        let mut ours = ours.connect();
        for (name, _) in settings_of(&mut client) {
            assert_eq!(
                ours.call(&["CONFIG", "GET", &name]).items().len(),
                2,
                "{name}"
            );
        }
        assert_eq!(ours.ask("AUTH ada sesame"), "OK");
    }
}

#[test]
#[ignore = "needs the peers"]
fn the_acl_file_that_an_oracle_saves_with_every_name_is_loaded_and_kept() {
    for peer in ORACLES {
        let folder = scratch_folder();
        let path = folder.path().join("users.acl");
        fs::write(&path, "").unwrap();
        let flags = ["--aclfile", path.to_str().unwrap()];
        let oracle = peer.start(&flags);
        let mut oracle = oracle.connect();
        let commands = oracle.ask("COMMAND LIST");
        let categories = oracle.ask("ACL CAT");
        let mut rules: Vec<_> = commands
            .items()
            .iter()
            .map(|name| format!("-{}", name.text()))
            .collect();
        rules.extend(
            categories
                .items()
                .iter()
                .map(|name| format!("+@{}", name.text())),
        );
        if peer == Peer::Valkey91 {
            rules.extend(["db=1,5", "resetdbs", "(db=2 +get)"].map(String::from));
        }
        for (nth, rule) in rules.iter().enumerate() {
            assert_eq!(
                oracle.call(&["ACL", "SETUSER", &format!("u{nth}"), rule]),
                "OK"
            );
        }
        assert_eq!(oracle.ask("ACL SAVE"), "OK");

        let ours = Process::reddle(&flags);
        let lines = |list: Value| -> BTreeSet<_> {
            let lines = list.items().iter().map(Value::text);
            lines
                .map(|line| line.replace(" sanitize-payload", ""))
                .collect()
        };
        assert_eq!(
            lines(ours.connect().ask("ACL LIST")),
            lines(oracle.ask("ACL LIST"))
        );
    }
}

#[test]
#[ignore = "needs the peers"]
fn info_has_every_field_of_the_oracle_on_a_master_and_on_a_replica() {
    let flags = ["--appendonly", "yes", "--repl-diskless-sync-delay", "0"];
    let fields = |start: &dyn Fn() -> Process| {
        let [master, replica] = [start(), start()];
        let mut client = replica.connect();
        client.ask(&format!("REPLICAOF 127.0.0.1 {}", master.port));
        eventually("the link is up", || {
            client.info()["master_link_status"] == "up"
        });
        let names = client
            .info()
            .into_keys()
            .chain(master.connect().info().into_keys());
        let of_commands = ["cmdstat_", "latency_percentiles_", "errorstat_"];
        let names = names.filter(|name| !of_commands.iter().any(|it| name.starts_with(it)));
        names.collect::<BTreeSet<_>>()
    };
    let theirs = fields(&|| Peer::Redis810.start(&flags));
    let ours = fields(&|| Process::reddle(&flags));
    assert_eq!(&theirs - &ours, BTreeSet::new());
}

#[test]
#[ignore = "needs the peers"]
fn a_backup_of_either_is_restored_by_the_other() {
    let redis: fn(&[&str]) -> Process = |flags| Peer::Redis810.start(flags);
    for [start_source, start_target] in [[redis, Process::reddle], [Process::reddle, redis]] {
        let source = start_source(&[]);
        let mut client = source.connect();
        client.ask("RPUSH list before");
        assert_eq!(client.ask("BACKUP START"), "OK");
        client.exchange(b"RPUSH list during\r\nSELECT 2\r\nSET a 1 EX 1000\r\n", 3);
        eventually("the backup is sealed", || client.ask("BACKUP SEAL") == "OK");
        let manifest = client.ask("BACKUP LIST").items()[2].text();
        let target = start_target(&["--preload-file", &format!("aof:{manifest}")]);
        assert_same(
            &contents(&mut source.connect()),
            &contents(&mut target.connect()),
            &manifest,
        );
    }
}
