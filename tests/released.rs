//! Files that a released version wrote, which every later one must open whole.
//!
//! Each folder of `tests/releases` has such files, and beside them what that version itself answered once it had
//! opened them. They never change. To add a release:
//!
//! ```sh
//! RELEASE=name RELEASED_SERVER=path/to/reddle cargo test --test suite released:: -- --ignored
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::persistence::SAMPLE;
use crate::support::contents::contents;
use crate::support::process::{REDDLE, scratch_folder};
use crate::support::{Client, Link, Process};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");

struct Fixture {
    name: String,
    /// The first is a config file, unless it is a flag.
    arguments: String,
    /// The files to keep. The first has this text before the server starts.
    files: &'static [&'static str],
    text: &'static str,
    writes: Vec<&'static str>,
    read: fn(&mut Client) -> String,
}

fn read_data(client: &mut Client) -> String {
    let keys = contents(client).into_iter();
    keys.map(|(key, parts)| format!("{key}: {parts:?}\n"))
        .collect()
}

/// The replies to requests that are separated by `;`.
fn replies(client: &mut Client, requests: &str) -> String {
    let reply = |request: &str| format!("{request} -> {}\n", client.ask(request));
    requests.split("; ").map(reply).collect()
}

fn data_fixtures() -> Vec<Fixture> {
    const LIBRARY: &str = r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('one', function() return 1 end)""##;
    let data = |name: &str, arguments: &str, files, writes| Fixture {
        name: name.into(),
        arguments: arguments.into(),
        files,
        text: "",
        writes,
        read: read_data,
    };
    let dumps = [9, 10, 11, 12, 80].map(|version| {
        let mut writes = [SAMPLE, &[LIBRARY, "SAVE"]].concat();
        writes.retain(|write| version >= 12 || !write.contains("FIELDS"));
        writes.retain(|write| version >= 10 || *write != LIBRARY);
        let arguments = format!("--rdb-version {version}");
        data(&format!("rdb-{version}"), &arguments, &["dump.rdb"], writes)
    });
    let aof = data(
        "aof",
        "--appendonly yes --appenddirname aof --appendfilename a --aof-checksum yes --aof-timestamp-enabled yes",
        &["aof/a.manifest", "aof/a.1.base.rdb", "aof/a.1.incr.aof"],
        [SAMPLE, &[LIBRARY, "MULTI", "INCR n", "INCR n", "EXEC"]].concat(),
    );
    dumps.into_iter().chain([aof]).collect()
}

/// Where these name another server, it is on a loopback port on which nothing listens.
fn settings_fixtures() -> [Fixture; 4] {
    [
        Fixture {
            name: "config".into(),
            arguments: "redis.conf --dir /tmp".into(),
            files: &["redis.conf"],
            text: "# A comment\nmaxmemory 10mb\ntimeout 5\nuser reader on >secret ~cache:* +get\n",
            writes: vec![
                "CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lfu notify-keyspace-events KEA",
                r#"CONFIG SET masterauth "two words \"quoted\"\n" client-output-buffer-limit "pubsub 1mb 2kb 3""#,
                "CONFIG SET latency-tracking-info-percentiles '50 99.5' rdb-version 80 aof-checksum yes",
                "ACL SETUSER writer on nopass %W~jobs:* &news +@write -flushall (+get ~other)",
                "CONFIG REWRITE",
            ],
            read: |client| {
                let names = "maxmemory maxmemory-policy timeout notify-keyspace-events masterauth rdb-version \
                             aof-checksum client-output-buffer-limit latency-tracking-info-percentiles";
                let requests: String = names
                    .split(' ')
                    .map(|name| format!("CONFIG GET {name}; "))
                    .collect();
                replies(client, &(requests + "ACL LIST"))
            },
        },
        Fixture {
            name: "acl".into(),
            arguments: "--aclfile users.acl".into(),
            files: &["users.acl"],
            text: "user default on nopass ~* &* +@all\n",
            writes: vec![
                "ACL SETUSER reader on >one >two ~cache:* resetchannels +@read -keys +config|get",
                "ACL SETUSER writer off nopass %W~jobs:* &news +@write -flushall (+get ~other)",
                "ACL SAVE",
            ],
            read: |client| replies(client, "ACL LIST; AUTH reader two; GET cache:1; GET other"),
        },
        Fixture {
            name: "cluster".into(),
            arguments: "--cluster-enabled yes --cluster-port {free} --cluster-node-timeout 1000000"
                .into(),
            files: &["nodes.conf"],
            text: "1111111111111111111111111111111111111111 :0@0 myself,master - 0 0 3 connected 0-99\n\
                   2222222222222222222222222222222222222222 127.0.0.1:1@1,other.example master - 0 0 5 connected 200-16383\n\
                   3333333333333333333333333333333333333333 127.0.0.1:2@2 slave 2222222222222222222222222222222222222222 0 0 5 connected\n\
                   vars currentEpoch 7 lastVoteEpoch 6\n",
            writes: vec![
                "CLUSTER ADDSLOTS 150",
                "CLUSTER SETSLOT 5 MIGRATING 2222222222222222222222222222222222222222",
                "CLUSTER SETSLOT 300 IMPORTING 2222222222222222222222222222222222222222",
                "CLUSTER SAVECONFIG",
            ],
            read: |client| {
                let nodes = client.ask("CLUSTER NODES").text();
                // The times, the state of the link and the node's own ports differ from run to run.
                let lasting = |line: &str| {
                    let words: Vec<_> = line.split(' ').collect();
                    let address = if line.contains("myself") {
                        ""
                    } else {
                        words[1]
                    };
                    format!(
                        "{:?}\n",
                        (words[0], address, &words[2..4], words[6], &words[8..])
                    )
                };
                let mut lines: Vec<_> = nodes.lines().map(lasting).collect();
                lines.sort();
                let info = client.ask("CLUSTER INFO").text();
                let epochs = info.lines().filter(|line| line.contains("_epoch:"));
                lines
                    .into_iter()
                    .chain(epochs.map(|line| format!("{line}\n")))
                    .collect()
            },
        },
        Fixture {
            name: "sentinel".into(),
            arguments: "sentinel.conf --sentinel --dir /tmp".into(),
            files: &["sentinel.conf"],
            text: "sentinel monitor main 127.0.0.1 1 2\nsentinel known-replica main 127.0.0.1 2\n\
                   sentinel known-sentinel main 127.0.0.1 3 3333333333333333333333333333333333333333\n\
                   sentinel config-epoch main 4\nsentinel current-epoch 5\n",
            writes: vec![
                "SENTINEL SET main down-after-milliseconds 900000 parallel-syncs 3 auth-pass 'two words'",
                "SENTINEL MONITOR second 127.0.0.1 4 1",
                "SENTINEL CONFIG SET announce-hostnames yes",
                "SENTINEL FLUSHCONFIG",
            ],
            read: |client| {
                let names = "name ip port quorum config-epoch down-after-milliseconds parallel-syncs num-slaves \
                             num-other-sentinels";
                let mut lines = String::new();
                for master in ["main", "second"] {
                    let fields = client.ask(&format!("SENTINEL MASTER {master}"));
                    let pairs = fields.items().chunks(2);
                    let pairs =
                        pairs.filter(|pair| names.split(' ').any(|name| name == pair[0].text()));
                    lines.extend(pairs.map(|pair| format!("{pair:?}\n")));
                }
                lines
                    + &replies(
                        client,
                        "SENTINEL MYID; SENTINEL CONFIG GET announce-hostnames",
                    )
            },
        },
    ]
}

fn fixtures() -> impl Iterator<Item = Fixture> {
    data_fixtures().into_iter().chain(settings_fixtures())
}

impl Fixture {
    /// Starts a server in a new folder, which `prepare` fills.
    fn start(&self, binary: &Path, prepare: impl FnOnce(&Path)) -> Process {
        let folder = scratch_folder();
        prepare(folder.path());
        let arguments =
            (self.arguments).replace("{free}", &crate::support::process::free_port().to_string());
        let arguments: Vec<_> = arguments.split(' ').collect();
        let (file, flags) = arguments.split_at(usize::from(!arguments[0].starts_with("--")));
        let command = || {
            let mut command = Command::new(binary);
            command.args(file);
            command
        };
        Process::launch(command, flags, folder)
    }

    fn copy(&self, from: &Path, to: &Path) {
        for file in self.files {
            fs::create_dir_all(to.join(file).parent().unwrap()).unwrap();
            fs::copy(from.join(file), to.join(file)).unwrap();
        }
    }

    fn answers(&self, binary: &Path, files: &Path) -> String {
        let server = self.start(binary, |folder| self.copy(files, folder));
        (self.read)(&mut server.connect())
    }
}

#[test]
fn files_of_every_release_open_whole() {
    let releases: Vec<_> = fs::read_dir(FOLDER).unwrap().collect();
    assert!(!releases.is_empty());
    for release in releases.into_iter().map(|folder| folder.unwrap().path()) {
        for fixture in fixtures() {
            let files = release.join(&fixture.name);
            let wanted = fs::read_to_string(files.join("answers.txt")).unwrap();
            assert_eq!(
                fixture.answers(REDDLE.as_ref(), &files),
                wanted,
                "{}",
                files.display()
            );
        }
    }
}

#[test]
#[ignore = "writes a release's files"]
fn add_a_release() {
    let variable = |name| PathBuf::from(std::env::var_os(name).expect(name));
    let (release, binary) = (variable("RELEASE"), variable("RELEASED_SERVER"));
    for fixture in fixtures() {
        let server = fixture.start(&binary, |folder| {
            if !fixture.text.is_empty() {
                fs::write(folder.join(fixture.files[0]), fixture.text).unwrap();
            }
        });
        let mut client = server.connect();
        for write in &fixture.writes {
            let reply = client.ask(write);
            assert!(!reply.is_error(), "{write}: {reply}");
        }
        let files = Path::new(FOLDER).join(&release).join(&fixture.name);
        fixture.copy(server.folder.path(), &files);
        fs::write(files.join("answers.txt"), fixture.answers(&binary, &files)).unwrap();
    }
}
