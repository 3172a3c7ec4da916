//! `check-rdb`, `check-aof` and `convert`, through the real binary.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use crate::support::contents::{Contents, assert_same, contents};
use crate::support::process::{REDDLE, scratch_folder};
use crate::support::{Link, Process, encode};
use reddle::internals::split_args;
use tempfile::TempDir;

const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const BASE: &str = "appendonlydir/appendonly.aof.1.base.rdb";
const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// A scratch folder to run tools in.
struct Bench(Arc<TempDir>);

impl Bench {
    fn new() -> Self {
        Self(scratch_folder())
    }

    fn server(&self, flags: &[&str]) -> Process {
        Process::launch(|| Command::new(REDDLE), flags, Arc::clone(&self.0))
    }

    /// Leaves the files of a server that ran `requests`, and returns what it held.
    fn serve(&self, flags: &[&str], requests: &[&str]) -> Contents {
        let server = self.server(flags);
        let mut client = server.connect();
        requests
            .iter()
            .for_each(|request| assert!(!client.ask(request).is_error(), "{request}"));
        contents(&mut client)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    /// Changes the first byte of `text` in a file.
    fn damage(&self, name: &str, text: &str) {
        let mut bytes = self.read(name);
        let at = memchr::memmem::find(&bytes, text.as_bytes()).unwrap();
        bytes[at] ^= 1;
        self.write(name, bytes);
    }

    /// The exit status, and all that was printed.
    fn run_as(&self, program: &Path, arguments: &str, input: &str) -> (i32, String) {
        let mut child = Command::new(program)
            .args(arguments.split(' '))
            .current_dir(self.0.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // A tool that asks nothing may have ended already.
        _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output = child.wait_with_output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }

    #[track_caller]
    fn answer(&self, arguments: &str, input: &str, status: i32, phrases: &[&str]) -> String {
        let (found, report) = self.run_as(REDDLE.as_ref(), arguments, input);
        assert_eq!(found, status, "{report}");
        for phrase in phrases {
            assert!(report.contains(phrase), "no {phrase:?} in:\n{report}");
        }
        report
    }

    #[track_caller]
    fn expect(&self, arguments: &str, status: i32, phrases: &[&str]) -> String {
        self.answer(arguments, "", status, phrases)
    }
}

/// A file of commands and annotations.
fn log(lines: &[&str]) -> Vec<u8> {
    let entry = |line: &&str| match line.starts_with('#') {
        true => format!("{line}\r\n").into_bytes(),
        false => encode(&split_args(line.as_bytes()).unwrap()),
    };
    lines.iter().flat_map(entry).collect()
}

#[test]
fn check_rdb_reports_contents_or_damage() {
    let bench = Bench::new();
    bench.serve(
        &[],
        &["SET a precious", "SELECT 3", "SET b 2 EX 1000", "SAVE"],
    );
    let found = [
        "version 12",
        "AUX FIELD aof-base = '0'",
        "DB ID 3",
        "looks OK",
        "2 keys read",
        "1 expires",
    ];
    bench.expect("check-rdb dump.rdb", 0, &found);

    bench.write("short.rdb", &bench.read("dump.rdb")[..10]);
    bench.expect("check-rdb short.rdb", 1, &["[offset 10] Unexpected EOF"]);
    bench.damage("dump.rdb", "precious");
    bench.expect(
        "check-rdb dump.rdb",
        1,
        &["RDB ERROR DETECTED", "RDB CRC error"],
    );
    bench.expect("check-rdb absent.rdb", 1, &["Cannot open file absent.rdb"]);
}

#[test]
fn the_stock_names_choose_the_tool() {
    let bench = Bench::new();
    bench.serve(&[], &["SAVE"]);
    for vendor in ["redis", "valkey"] {
        for (tool, phrase) in [("rdb", "RDB looks OK"), ("aof", "RDB preamble is OK")] {
            let link = bench.0.path().join(format!("{vendor}-check-{tool}"));
            symlink(REDDLE, &link).unwrap();
            let (status, report) = bench.run_as(&link, "dump.rdb", "");
            assert!(status == 0 && report.contains(phrase), "{report}");
        }
    }
}

#[test]
fn a_setting_may_have_a_tools_name_as_its_value() {
    let server = Process::reddle(&["--dbfilename", "convert"]);
    assert_eq!(
        server.connect().ask("CONFIG GET dbfilename"),
        r#"["dbfilename", "convert"]"#
    );
}

#[test]
fn a_damaged_batch_is_named_and_cut_off_only_with_consent() {
    let bench = Bench::new();
    let flags = ["--appendonly", "yes", "--aof-checksum", "yes"];
    let before = bench.serve(&flags, &["SET a 1"]);
    bench.serve(&flags, &["SET b precious", "SET c 3"]);
    bench.expect(
        &format!("check-aof {MANIFEST}"),
        0,
        &["(RDB format)", "All AOF files and manifest are valid"],
    );

    bench.damage(INCREMENT, "precious");
    let damaged = bench.read(INCREMENT);
    let fix = format!("check-aof --fix {MANIFEST}");
    bench.expect(
        &format!("check-aof {MANIFEST}"),
        1,
        &["Wrong checksum of the batch", "not valid"],
    );
    for refusal in ["", "n\n"] {
        bench.answer(&fix, refusal, 1, &["Aborting"]);
    }
    assert_eq!(bench.read(INCREMENT), damaged);
    bench.answer(&fix, "y\n", 0, &["Successfully truncated AOF"]);
    assert_same(&bench.serve(&flags, &[]), &before, "after the repair");
}

#[test]
fn an_unfinished_transaction_after_a_preamble_is_cut_off_whole() {
    let bench = Bench::new();
    bench.serve(&[], &["SET a 1", "SAVE"]);
    let whole = [bench.read("dump.rdb"), log(&["SET b 2"])].concat();
    bench.write(
        "old.aof",
        [whole.clone(), log(&["MULTI", "SET c 3"])].concat(),
    );
    bench.answer(
        "check-aof --fix old.aof",
        "y\n",
        0,
        &["Old-Style", "RDB preamble is OK"],
    );
    assert_eq!(bench.read("old.aof"), whole);

    bench.write("old.aof", [log(&["SET a 1"]), b"?".into()].concat());
    bench.expect(
        "check-aof old.aof",
        1,
        &["size=28, ok_up_to=27, ok_up_to_line=8, diff=1"],
    );
}

#[test]
fn only_the_end_of_a_log_is_ever_cut() {
    let bench = Bench::new();
    let first = log(&["#TS:10", "SET a 1", "#TS:20", "MULTI"]);
    bench.write("first", &first);
    bench.write("second", log(&["SET b 2"]));
    bench.write(
        "list",
        "file first seq 1 type b\nfile second seq 1 type i\n",
    );
    bench.answer("check-aof --fix list", "y\n", 1, &["not the last file"]);
    bench.expect(
        "check-aof --truncate-to-timestamp 15 list",
        1,
        &["not the last file"],
    );
    assert_eq!(bench.read("first"), first);
}

#[test]
fn a_damaged_base_or_manifest_is_reported() {
    let bench = Bench::new();
    let fix = format!("check-aof --fix {MANIFEST}");
    bench.serve(&["--appendonly", "yes"], &[]);
    bench.damage(BASE, "ctime");
    bench.answer(&fix, "y\n", 1, &["cannot be fixed", "RDB CRC error"]);
    bench.write(MANIFEST, "file absent seq 1 type i\n");
    bench.expect(&fix, 1, &["Cannot open file appendonlydir/absent"]);
    bench.write(MANIFEST, "?\n");
    bench.expect(&fix, 1, &["line 1: Invalid AOF manifest file format"]);
}

#[test]
fn a_live_servers_log_can_be_checked_but_not_changed() {
    let bench = Bench::new();
    let _server = bench.server(&["--appendonly", "yes"]);
    bench.expect(&format!("check-aof {MANIFEST}"), 0, &["are valid"]);
    bench.expect(
        &format!("check-aof --fix {MANIFEST}"),
        1,
        &["A server is using"],
    );
    bench.expect(
        &format!("check-aof --truncate-to-timestamp 1 {INCREMENT}"),
        1,
        &["A server is using"],
    );
}

#[test]
fn a_log_goes_back_to_a_timestamp() {
    let bench = Bench::new();
    let lines = [
        "#TS:10", "SET a 1", "#TS:20", "SET b 2", "MULTI", "SET c 3", "#TS:30", "SET d 4", "EXEC",
    ];
    bench.write("old.aof", log(&lines));
    for (time, status, kept) in [(30, 0, 9), (29, 0, 4), (10, 0, 2), (9, 1, 2)] {
        bench.expect(
            &format!("check-aof --truncate-to-timestamp {time} old.aof"),
            status,
            &[],
        );
        assert_eq!(bench.read("old.aof"), log(&lines[..kept]), "at {time}");
    }
}

#[test]
fn a_log_without_timestamps_cannot_go_back_to_one() {
    let bench = Bench::new();
    bench.serve(&["--appendonly", "yes"], &["SET a 1"]);
    let cut = format!("check-aof --truncate-to-timestamp 4102444800 {MANIFEST}");
    bench.expect(&cut, 1, &["not truncated: it has no timestamps"]);
    bench.write(INCREMENT, log(&["#TS:10", "SET a 1"]));
    bench.expect(&cut, 0, &["not truncated: no timestamp is later"]);
}

#[test]
fn each_cut_before_a_flush_keeps_its_own_copy() {
    let bench = Bench::new();
    let lines = [
        "SET a FLUSHALL",
        "flushall",
        "MULTI",
        "SET b 2",
        "FLUSHDB ASYNC",
        "EXEC",
        "SELECT 1",
        "SET c 3",
    ];
    let cut = "check-aof --truncate-before-flush old.aof";
    bench.write("old.aof", log(&lines));
    bench.expect(cut, 0, &["before the FLUSHDB", "cut off with it: 1\n"]);
    bench.expect(cut, 0, &["before the FLUSHALL", "as old.aof.before-cut-2"]);
    bench.expect(cut, 1, &["has no FLUSHALL or FLUSHDB"]);
    assert_eq!(bench.read("old.aof"), log(&lines[..1]));
    assert_eq!(bench.read("old.aof.before-cut-1"), log(&lines));
    assert_eq!(bench.read("old.aof.before-cut-2"), log(&lines[..2]));
}

#[test]
fn a_flush_in_a_damaged_or_earlier_file_is_left_alone() {
    let bench = Bench::new();
    let flushed = log(&["SET a 1", "FLUSHALL"]);
    bench.write("first", &flushed);
    bench.write("second", log(&["SET b 2"]));
    bench.write(
        "list",
        "file first seq 1 type i\nfile second seq 2 type i\n",
    );
    let cut = "check-aof --truncate-before-flush list";
    bench.expect(cut, 1, &["not the last file"]);
    bench.write("second", "?");
    bench.expect(cut, 1, &["--fix"]);
    assert_eq!(bench.read("first"), flushed);
}

#[test]
fn convert_writes_each_version_that_its_help_lists() {
    let bench = Bench::new();
    bench.serve(&[], &["SET a 1", "SAVE"]);
    let help = bench.expect("convert --help", 0, &["fails the conversion"]);
    let options = help.lines().filter(|line| line.starts_with(' '));
    let first_words = options.filter_map(|it| it.split_whitespace().next());
    let versions: Vec<u8> = first_words.filter_map(|it| it.parse().ok()).collect();
    assert_eq!(versions, [9, 10, 11, 12, 13, 14, 15, 80]);
    for version in versions {
        bench.expect(
            &format!("convert dump.rdb out.rdb --rdb-version {version}"),
            0,
            &[],
        );
        bench.expect("check-rdb out.rdb", 0, &[&format!("version {version}\n")]);
    }
}

#[test]
fn a_log_cannot_go_back_to_before_its_base() {
    let bench = Bench::new();
    bench.serve(
        &["--appendonly", "yes", "--aof-timestamp-enabled", "yes"],
        &["SET a 1"],
    );
    bench.expect(
        &format!("check-aof --truncate-to-timestamp 1000 {MANIFEST}"),
        1,
        &["nothing before"],
    );
}

#[test]
fn convert_keeps_everything_through_every_version() {
    let bench = Bench::new();
    let requests = [
        "SET s v EX 1000",
        "RPUSH l a 1",
        "SADD t a b",
        "SELECT 7",
        "HSET h f v",
        "ZADD z 1.5 m",
        "SAVE",
    ];
    let original = bench.serve(&[], &requests);
    let path = bench.0.path().join("dump.rdb");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
    for version in [9, 80, 10, 11, 12] {
        let report = bench.expect(
            &format!("convert dump.rdb dump.rdb --rdb-version {version}"),
            0,
            &[],
        );
        assert_eq!(
            report,
            format!("Wrote 5 keys to dump.rdb, in RDB format version {version}\n")
        );
        let report = bench.expect(
            "check-rdb dump.rdb",
            0,
            &[&format!("version {version}\n"), "ctime"],
        );
        assert_eq!(report.matches("redis-ver").count(), 1);
        assert_same(
            &bench.serve(&[], &[]),
            &original,
            &format!("version {version}"),
        );
    }
    assert_eq!(
        fs::metadata(path).unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[test]
fn convert_keeps_a_link_and_the_owner_and_replaces_only_files() {
    let bench = Bench::new();
    bench.serve(&[], &["SAVE"]);
    let path = |name| bench.0.path().join(name);
    let owner = || {
        fs::metadata(path("dump.rdb"))
            .map(|about| (about.uid(), about.gid()))
            .unwrap()
    };
    // Only root can give a file away.
    _ = chown(path("dump.rdb"), Some(1234), Some(1234));
    let before = owner();
    symlink("dump.rdb", path("link.rdb")).unwrap();
    bench.expect("convert link.rdb link.rdb --rdb-version 9", 0, &[]);
    bench.expect("check-rdb dump.rdb", 0, &["version 9\n"]);
    assert_eq!((path("link.rdb").is_symlink(), owner()), (true, before));

    let _socket = UnixListener::bind(path("socket")).unwrap();
    bench.expect(
        "convert dump.rdb socket --rdb-version 9",
        1,
        &["not a regular file"],
    );
}

#[test]
fn convert_keeps_libraries_where_the_version_has_them() {
    let bench = Bench::new();
    bench.write(
        "appendonly.aof",
        log(&["FUNCTION LOAD \"#!lua name=kept\\n\""]),
    );
    bench.serve(&["--appendonly", "yes"], &["SAVE"]);
    bench.expect("convert dump.rdb out.rdb --rdb-version 80", 0, &[]);
    bench.expect("check-rdb out.rdb", 0, &["1 function libraries"]);
    bench.expect(
        "convert dump.rdb out.rdb --rdb-version 9",
        1,
        &["need rdb-version 10"],
    );
}

#[test]
fn a_failed_conversion_leaves_nothing_behind() {
    let bench = Bench::new();
    bench.serve(
        &[],
        &[
            "HSET timed f precious",
            "HEXPIRE timed 1000 FIELDS 1 f",
            "SAVE",
        ],
    );
    bench.write(
        "old.aof",
        [bench.read("dump.rdb"), log(&["SET a 1"])].concat(),
    );
    let file_count = || fs::read_dir(bench.0.path()).unwrap().count();
    let before = file_count();
    bench.expect(
        "convert dump.rdb out.rdb --rdb-version 11",
        1,
        &[r#"the key "timed" has fields"#],
    );
    bench.expect(
        "convert dump.rdb out.rdb --rdb-version 16",
        2,
        &["must be one of"],
    );
    bench.expect(
        "convert old.aof out.rdb --rdb-version 12",
        1,
        &["would be lost"],
    );
    bench.damage("dump.rdb", "precious");
    bench.expect(
        "convert dump.rdb out.rdb --rdb-version 12",
        1,
        &["RDB CRC error"],
    );
    assert_eq!(file_count(), before);
}
