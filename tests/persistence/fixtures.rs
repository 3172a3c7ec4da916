//! Files that released versions wrote, which every later one must open. They are never changed: a
//! new format gets a new folder, which `NEW_FIXTURE=name cargo test fixtures` writes.

use std::fs;
use std::path::Path;

use reddle::internals::{Rig, SimulatedDisk};

use super::{fill, read, start, write};
use crate::support::Link;
use crate::support::contents::{assert_same, contents};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// Each kind of file: the settings that write it, what finishes it, and its names.
const KINDS: &[(&str, &str, &[&str])] = &[
    ("--dbfilename 12.rdb", "SAVE", &["12.rdb"]),
    ("--dbfilename 80.rdb --rdb-version 80", "SAVE", &["80.rdb"]),
    (
        "--appendonly yes --appenddirname log --appendfilename a --aof-checksum yes --aof-timestamp-enabled yes",
        "PING",
        &["log/a.manifest", "log/a.1.base.rdb", "log/a.1.incr.aof"],
    ),
    (
        "--appendonly yes --appenddirname rewritten --appendfilename a --aof-use-rdb-preamble no",
        "BGREWRITEAOF",
        &[
            "rewritten/a.manifest",
            "rewritten/a.2.base.aof",
            "rewritten/a.2.incr.aof",
        ],
    ),
];

fn write_fixture(folder: &Path) {
    for (settings, finish, names) in KINDS {
        let disk = SimulatedDisk::default();
        let mut rig = start(&disk, &settings.split(' ').collect::<Vec<_>>());
        fill(&mut rig);
        rig.ask(finish);
        rig.cron();
        for name in *names {
            fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
            fs::write(folder.join(name), read(&disk, name)).unwrap();
        }
    }
}

#[test]
fn files_of_every_release_open_whole() {
    if let Some(name) = std::env::var_os("NEW_FIXTURE") {
        write_fixture(&Path::new(FOLDER).join(name));
    }
    let mut expected = Rig::new(&[]);
    fill(&mut expected);
    let releases: Vec<_> = fs::read_dir(FOLDER)
        .unwrap()
        .map(|folder| folder.unwrap().path())
        .collect();
    assert!(!releases.is_empty());
    for release in releases {
        for (settings, _, names) in KINDS {
            let disk = SimulatedDisk::default();
            names
                .iter()
                .for_each(|name| write(&disk, name, &fs::read(release.join(name)).unwrap()));
            let mut rig = start(&disk, &settings.split(' ').collect::<Vec<_>>());
            assert_same(
                &contents(&mut expected),
                &contents(&mut rig),
                &format!("{}: {settings}", release.display()),
            );
        }
    }
}
