//! Loading, from the arguments to the settings, warnings and errors.

use tempfile::TempDir;

use super::*;
use crate::config::find_setting;
use crate::config::{LogLevel, SavePoint, lossy};

fn load(args: &[&str], mut stdin: &[u8]) -> Result<Loaded, String> {
    let args: Vec<_> = args.iter().map(OsString::from).collect();
    Config::from_arguments(&args, &mut stdin).map_err(|error| error.to_string())
}

fn load_text(text: &str) -> Result<Loaded, String> {
    load(&["-"], text.as_bytes())
}

fn value(loaded: Result<Loaded, String>, name: &str) -> String {
    lossy(
        &find_setting(name.as_bytes())
            .unwrap()
            .value_in(&loaded.unwrap().config),
    )
}

/// A directory that holds these files, and its canonical path.
fn directory(files: &[(&str, &str)]) -> (TempDir, String) {
    let directory = TempDir::new().unwrap();
    for (name, text) in files {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let path = directory
        .path()
        .canonicalize()
        .unwrap()
        .display()
        .to_string();
    (directory, path)
}

#[test]
fn the_sample_file_gives_the_defaults() {
    let mut loaded = load(&["./redis.conf"], b"").unwrap();
    assert_eq!(
        loaded.config.general.config_file.take(),
        Some(Path::new("redis.conf").canonicalize().unwrap())
    );
    assert_eq!(loaded.config, Config::default());
    assert_eq!(loaded.warnings, [""; 0]);
}

#[test]
fn flags_override_standard_input_which_overrides_the_file() {
    let (_guard, root) = directory(&[("a.conf", "port 1\nhz 1\ntimeout 1")]);
    let file = format!("{root}/a.conf");
    for args in [
        [&file, "-", "--timeout", "3"],
        [&file, "--timeout", "3", "-"],
    ] {
        let config = load(&args, b"hz 2\ntimeout 2").unwrap().config;
        assert_eq!(
            (
                config.network.port.number,
                config.general.hz,
                config.network.timeout
            ),
            (1, 2, 3)
        );
    }
}

#[test]
fn flags_take_every_form_that_redis_allows() {
    let args = [
        "--port 6380",
        "--requirepass",
        "--a \"b\"",
        "--bind",
        "::1",
        "-::*",
        "--loglevel 'debug'",
    ];
    let config = load(&args, b"").unwrap().config;
    assert_eq!(config.network.port.number, 6380);
    assert_eq!(config.security.requirepass, b"--a \"b\"");
    assert_eq!(config.network.bind, ["::1", "-::*"]);
    assert_eq!(config.general.loglevel, LogLevel::Debug);
}

#[test]
fn save_lines_add_up_until_an_empty_one() {
    let config = load(&["--save", "60", "1"], b"").unwrap().config;
    assert_eq!(
        config.persistence.save,
        [SavePoint {
            seconds: 60,
            changes: 1
        }]
    );
    assert_eq!(
        value(load(&["-", "--save", "3 3"], b"save 1 1\nsave 2 2"), "save"),
        "1 1 2 2 3 3"
    );
    assert_eq!(
        value(load_text("save 1 1\nsave ''\nsave 2 2"), "save"),
        "2 2"
    );
    for args in [
        &["-", "--save", ""][..],
        &["-", "--save"],
        &["-", "--save", "--hz", "5"],
    ] {
        assert_eq!(value(load(args, b"save 1 1"), "save"), "", "{args:?}");
    }
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = "port 7000\n# café\n\nrequirepass \"sé same\"\n";
    let utf16 =
        |text: &str, to_bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to_bytes).collect();
    let marked = format!("\u{feff}{text}");
    let variants: [Vec<u8>; 9] = [
        text.into(),
        marked.as_str().into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        "\t PORT\t7000  \nRequirePass 'sé same'".into(),
        b"port 7000\n # caf\xe9's\nrequirepass \"s\xc3\xa9 same\"".into(),
    ];
    for file in variants {
        let config = load(&["-"], &file).unwrap().config;
        assert_eq!(
            (config.network.port.number, &config.security.requirepass[..]),
            (7000, "sé same".as_bytes())
        );
    }
}

#[test]
fn passwords_keep_their_exact_bytes() {
    let file = b"requirepass \xe9#\xa0\r\nprimaryauth \"\\x00 \"";
    let Loaded {
        config, warnings, ..
    } = load(&["-"], file).unwrap();
    assert_eq!(
        warnings[0],
        "standard input, line 1: 'requirepass' is not UTF-8; clients must send the same bytes"
    );
    assert_eq!(config.security.requirepass, b"\xe9#\xa0");
    assert_eq!(config.replication.masterauth, b"\0 ");
}

#[test]
fn relative_paths_start_from_the_latest_dir() {
    let (_guard, root) = directory(&[
        ("one/a.conf", "dir two\ninclude b.conf"),
        ("one/two/b.conf", "port 2"),
    ]);
    let config = load(
        &["--dir", &root, "--dir", "one", "--include", "a.conf"],
        b"",
    )
    .unwrap()
    .config;
    assert_eq!(config.general.dir, Path::new(&root).join("one/two"));
    assert_eq!(config.network.port.number, 2);
}

#[test]
fn wildcards_include_visible_files_in_order() {
    let (_guard, root) = directory(&[
        ("d/b.conf", "save 2 2"),
        ("d/a.conf", "save 1 1"),
        ("d/.a.conf", "nonsense"),
        ("d/a.txt", "nonsense"),
        ("e/a.conf", "save 3 3"),
    ]);
    let included = |pattern| {
        value(
            load(&["--dir", &root, "--save", "--include", pattern], b""),
            "save",
        )
    };
    assert_eq!(included("*/*.conf"), "1 1 2 2 3 3");
    assert_eq!(included("d/[!a].conf"), "2 2");
    assert_eq!(included("?/b.conf"), "2 2");
    assert_eq!(included("absent/*"), "");
}

#[test]
fn a_path_that_only_looks_like_a_pattern_is_read() {
    let (_guard, root) = directory(&[("[prod]/a.conf", "hz 7")]);
    let file = format!("{root}/[prod]/a.conf");
    assert_eq!(value(load(&[&file], b""), "hz"), "7");
    assert_eq!(value(load(&["--include", &file], b""), "hz"), "7");
    let absent = format!("{root}/[prod]/b.conf");
    assert_eq!(
        load(&[&absent], b"").unwrap().warnings,
        [format!("no config file matches '{absent}'")]
    );
}

#[test]
fn includes_that_cannot_be_followed_name_their_line() {
    let (_guard, root) = directory(&[
        ("a", "include b"),
        ("b", "\ninclude a"),
        ("c", "include absent"),
    ]);
    let error = |file| {
        load(&["--dir", &root, "--include", file], b"")
            .unwrap_err()
            .replace(&root, "")
    };
    assert_eq!(error("a"), "/b, line 2: 'include a': '/a' includes itself");
    assert_eq!(
        error("c"),
        "/c, line 1: 'include absent': can't open config file '/absent': No such file or directory"
    );
    for depth in 0..=MAX_INCLUDE_DEPTH + 1 {
        fs::write(format!("{root}/{depth}"), format!("include {}", depth + 1)).unwrap();
    }
    assert_eq!(
        error("0"),
        "/32, line 1: 'include 33': includes are nested more than 32 deep"
    );
}

#[test]
fn errors_give_the_place_the_text_and_the_cause() {
    for (text, error) in [
        ("port 1 2", "'port 1 2': wrong number of arguments"),
        (
            "port \"1",
            "'port \"1': Unbalanced quotes in configuration line",
        ),
        (
            "maxmemory lots",
            "'maxmemory lots': argument must be a memory value",
        ),
        (
            "prot 1",
            "'prot ...': Bad directive or wrong number of arguments (did you mean 'port'?)",
        ),
        (
            "loadmodule a.so",
            "'loadmodule ...': 'loadmodule' is refused: reddle cannot load Redis modules, and has no \
             built-in one for \"a.so\"",
        ),
    ] {
        assert_eq!(
            load_text(&format!("#\r\n\r\n{text}")).unwrap_err(),
            format!("standard input, line 3: {error}")
        );
    }
    assert_eq!(
        load(&["--hz", "1", "--port", "--bla"], b"").unwrap_err(),
        "command line, directive 2: 'port \"--bla\"': argument couldn't be parsed into an integer"
    );
}

#[test]
fn errors_never_show_a_secret() {
    for text in [
        "requirepass open sesame",
        "PrimaryAuth \"sesame",
        "requirepas sesame",
        "requirepass=sesame",
        "user default on \">sesame",
        "rename-command config sesame 2",
    ] {
        assert!(!load_text(text).unwrap_err().contains("sesame"), "{text}");
    }
    assert!(
        !load(&["--port", "--requirepass", "sesame"], b"")
            .unwrap_err()
            .contains("sesame")
    );
}

#[test]
fn users_and_renamed_commands_are_collected_with_their_places() {
    let file = b"USER ann on >\xe9\n\nrename-command KEYS ''\nuser bob";
    let security = load(&["-"], file).unwrap().config.security;
    assert_eq!(security.users[0].words, [&b"ann"[..], b"on", b">\xe9"]);
    assert_eq!(security.users[1].place, "standard input, line 4");
    assert_eq!(security.renamed_commands[0].words, [&b"KEYS"[..], b""]);
}

#[test]
fn a_flag_takes_back_what_the_file_asks_for() {
    assert_eq!(
        load(&["-", "--cluster-enabled", "no"], b"cluster-enabled yes")
            .unwrap()
            .config,
        Config::default()
    );
}

#[test]
fn each_directive_that_changes_nothing_warns_once() {
    let text = "vm-enabled no\nVM-ENABLED no\nevents-per-io-thread 2\nio-threads 2\nio-threads 4\ndisable-thp yes\nport 1";
    assert_eq!(
        load_text(text).unwrap().warnings,
        [
            "standard input, line 1: 'vm-enabled' is ignored: Redis has retired it",
            "standard input, line 3: 'events-per-io-thread' is ignored: only Valkey has it",
            "standard input, line 5: 'io-threads' has no effect: one thread does all the reading and writing",
        ]
    );
}

#[test]
fn other_servers_tuning_is_ignored_but_not_what_guards_access_or_data() {
    let text =
        "maxheap 1gb\nServer-Threads 4\nactive-replica no\nsearch-threads 9\ntls-allowlist ''";
    assert_eq!(load_text(text).unwrap().warnings.len(), 5);
    for text in [
        "tls-allowlist no",
        "active-replica yes",
        "storage-provider flash /db",
    ] {
        assert!(
            load_text(text)
                .unwrap_err()
                .contains("only KeyDB has it, and without it"),
            "{text}"
        );
    }
}

#[test]
fn a_value_that_only_another_server_takes_becomes_the_nearest_of_ours() {
    for (name, given, taken) in [
        ("io-threads", "300", "256"),
        ("maxmemory-samples", "100", "64"),
    ] {
        let loaded = load_text(&format!("{name} {given}")).unwrap();
        assert!(loaded.warnings[0].contains("nearest value"));
        assert_eq!(value(Ok(loaded), name), taken);
    }
    assert!(load_text("shutdown-on-sigterm safely").is_err());
}

#[test]
fn a_protected_cluster_bus_needs_tls() {
    let protected = "cluster-bus-port-protected-mode yes\n";
    assert!(load_text(protected).is_ok());
    assert!(load_text(&format!("{protected}cluster-enabled yes\ntls-cluster yes")).is_ok());
    let error = load_text(&format!("{protected}cluster-enabled yes")).unwrap_err();
    assert!(error.to_string().contains("without 'tls-cluster yes'"));
}
