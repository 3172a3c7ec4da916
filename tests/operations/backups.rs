//! BACKUP, and restoring with `preload-file`.

use std::fs;
use std::path::Path;
use std::process::Command;

use reddle::internals::{Faults, Rig, SimulatedDisk};

use crate::support::contents::{assert_same, contents};
use crate::support::process::{REDDLE, eventually};
use crate::support::{Link, Process};

fn state(link: &mut impl Link) -> String {
    link.ask("BACKUP STATUS").items()[1].text()
}

/// The value of `preload-file` that restores a sealed backup.
fn preload_of(link: &mut impl Link) -> String {
    format!("aof:{}", link.ask("BACKUP LIST").items()[2].text())
}

fn backup_files(disk: &SimulatedDisk) -> Vec<String> {
    disk.list(&std::env::current_dir().unwrap().join("backupdir"))
}

#[test]
fn a_backup_holds_the_data_as_of_the_seal_whatever_the_aof_does() {
    for (at_first, meanwhile) in [
        ("no", "PING"),
        ("no", "CONFIG SET appendonly yes"),
        ("yes", "CONFIG SET appendonly no"),
        ("yes", "BGREWRITEAOF"),
    ] {
        let disk = SimulatedDisk::default();
        let mut rig = Rig::on(&disk, &["--appendonly", at_first]).unwrap();
        for request in ["SELECT 3", "INCR n", "BACKUP START", "INCR n"] {
            assert!(!rig.ask(request).is_error());
        }
        assert_eq!(rig.figure("backup_in_progress"), 1);
        rig.cron();
        assert_eq!(state(&mut rig), "incrementing");
        assert_eq!(rig.ask("BACKUP LIST").items().len(), 1);
        for request in [
            meanwhile,
            "INCR n",
            "SET brief 1 EX 1000",
            "SELECT 1",
            "RPUSH list a",
        ] {
            assert!(!rig.ask(request).is_error());
            rig.cron();
        }
        let expected = rig.as_new_client(contents);
        assert_eq!(rig.ask("BACKUP SEAL"), "OK");
        rig.ask("FLUSHALL");

        // Only what was synced survives, and the server's own AOF gives way to the backup.
        let disk = disk.after_power_cut(0);
        let preload = preload_of(&mut rig);
        let mut restored =
            Rig::on(&disk, &["--appendonly", "yes", "--preload-file", &preload]).unwrap();
        assert_same(&expected, &contents(&mut restored), meanwhile);
        let mut restarted = Rig::on(&disk, &["--appendonly", "yes"]).unwrap();
        assert_same(&expected, &contents(&mut restarted), meanwhile);
    }
}

#[test]
fn a_seal_within_a_transaction_leaves_that_transaction_out() {
    for appendonly in ["no", "yes"] {
        let disk = SimulatedDisk::default();
        let mut rig = Rig::on(&disk, &["--appendonly", appendonly]).unwrap();
        rig.exchange(b"MULTI\r\nINCR n\r\nBACKUP START\r\nINCR n\r\nEXEC\r\n", 5);
        assert_eq!(state(&mut rig), "pending");
        rig.cron();
        rig.cron();
        rig.exchange(
            b"INCR n\r\nMULTI\r\nINCR n\r\nBACKUP SEAL\r\nINCR n\r\nEXEC\r\n",
            6,
        );
        if appendonly == "yes" {
            let mut restarted = Rig::on(&disk, &["--appendonly", "yes"]).unwrap();
            assert_eq!(restarted.ask("GET n").text(), "5");
        }
        let mut restored = Rig::on(&disk, &["--preload-file", &preload_of(&mut rig)]).unwrap();
        assert_eq!(restored.ask("GET n").text(), "3");

        // What the transaction had journalled by then does not turn up in the next backup.
        rig.exchange(b"BACKUP CLEANUP\r\nBACKUP START\r\n", 2);
        rig.cron();
        rig.ask("BACKUP SEAL");
        let mut restored = Rig::on(&disk, &["--preload-file", &preload_of(&mut rig)]).unwrap();
        assert_eq!(restored.ask("GET n").text(), "5");
    }
}

#[test]
fn a_failing_disk_fails_the_backup_and_no_write() {
    for operations in 0.. {
        let disk = SimulatedDisk::default();
        let mut rig = Rig::on(&disk, &[]).unwrap();
        rig.ask("INCR n");
        disk.set_faults(Faults {
            one_failure_after: Some(operations),
            ..Faults::default()
        });
        rig.ask("BACKUP START");
        rig.cron();
        assert_eq!(rig.ask("INCR n"), "2");
        let is_sealed = rig.ask("BACKUP SEAL") == "OK";
        let has_failed = disk.faults().one_failure_after.is_none();
        disk.set_faults(Faults::default());
        assert_eq!(rig.ask("INCR n"), "3");
        assert_eq!(is_sealed, !has_failed, "{operations}");
        if is_sealed {
            assert!(operations > 5);
            return;
        }
        assert_eq!(backup_files(&disk), [""; 0]);
        assert_eq!(rig.ask("BACKUP START"), "OK");
    }
}

#[test]
fn a_sealed_backup_stays_until_it_is_cleaned_up_or_its_time_is_over() {
    let disk = SimulatedDisk::default();
    let seal = |rig: &mut Rig| {
        assert_eq!(rig.ask("BACKUP START"), "OK");
        rig.cron();
        assert_eq!(rig.ask("BACKUP SEAL"), "OK");
    };
    let mut rig = Rig::on(&disk, &[]).unwrap();
    seal(&mut rig);
    assert!(
        rig.ask("BACKUP START")
            .to_string()
            .contains("sealed backup exists")
    );

    let server = Process::reddle(&["--backup-sealed-ttl", "1"]);
    let mut client = server.connect();
    client.ask("BACKUP START");
    eventually("the backup is sealed", || client.ask("BACKUP SEAL") == "OK");
    assert_eq!(fs::read_dir(server.path("backupdir")).unwrap().count(), 3);
    eventually("it is deleted", || state(&mut client) == "idle");
    assert_eq!(fs::read_dir(server.path("backupdir")).unwrap().count(), 0);

    let mut restarted = Rig::on(&disk, &[]).unwrap();
    assert!(
        restarted
            .ask("BACKUP START")
            .to_string()
            .contains("is not empty")
    );
    assert_eq!(restarted.ask("BACKUP CLEANUP"), "OK");
    assert_eq!(backup_files(&disk), [""; 0]);
    seal(&mut restarted);
}

#[test]
fn a_backup_keeps_out_of_the_aofs_folder_and_ends_when_the_data_is_replaced() {
    let mut rig = Rig::new(&["--appendonly", "yes", "--backupdirname", "appendonlydir"]);
    assert!(rig.ask("BACKUP START").is_error() && rig.ask("BACKUP CLEANUP").is_error());

    let mut rig = Rig::new(&["--enable-debug-command", "yes"]);
    rig.ask("BACKUP START");
    rig.ask("DEBUG RELOAD NOSAVE");
    assert_eq!(state(&mut rig), "failed");
}

#[test]
fn a_preloaded_file_must_exist_and_is_never_changed() {
    let source = Process::reddle(&[]);
    source.connect().exchange(b"SET a saved\r\nSAVE\r\n", 2);
    let cut_short = b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$6\r\nlogged\r\n*2\r\n$3\r\nDE";
    fs::write(source.path("cut.aof"), cut_short).unwrap();
    let start = |kind: &str, path: &Path| {
        let preload = format!("{kind}:{}", path.display());
        let folder = crate::support::process::scratch_folder();
        Process::try_launch(
            || Command::new(REDDLE),
            &["--preload-file", &preload],
            folder,
        )
    };
    for (kind, name, value) in [("rdb", "dump.rdb", "saved"), ("aof", "cut.aof", "logged")] {
        let server = start(kind, &source.path(name)).unwrap();
        assert_eq!(server.connect().ask("GET a").text(), value);
        let log = start(kind, &source.path("missing")).err().unwrap();
        assert!(log.contains("missing"), "{log}");
    }
    assert_eq!(fs::read(source.path("cut.aof")).unwrap(), cut_short);
}

#[test]
fn a_short_corrupt_tail_of_the_aof_is_cut_off_if_the_setting_allows() {
    let mut server = Process::reddle(&["--appendonly", "yes"]);
    server.connect().send(b"SET a 1\r\nSHUTDOWN\r\n");
    server.exit_status();
    let path = server.path("appendonlydir/appendonly.aof.1.incr.aof");
    let sound = fs::read(&path).unwrap();
    fs::write(&path, [&sound[..], b"garbage!\r\n"].concat()).unwrap();
    let start = |limit| {
        let flags = [
            "--appendonly",
            "yes",
            "--aof-load-corrupt-tail-max-size",
            limit,
        ];
        Process::try_launch(|| Command::new(REDDLE), &flags, server.folder.clone())
    };
    assert!(start("0").is_err() && start("9").is_err());
    assert_eq!(start("10").unwrap().connect().ask("GET a").text(), "1");
    assert_eq!(fs::read(&path).unwrap(), sound);
}
