//! LOAD CSV, and the files of FalkorDB that cannot be taken.

use std::fs;
use std::process::Command;

use reddle::internals::Rig;

use super::{assert_fails, rows};
use crate::support::encode;
use crate::support::process::{REDDLE, scratch_folder};

#[test]
fn a_csv_file_as_a_spreadsheet_saves_it_reads_like_a_clean_one() {
    let folder = scratch_folder();
    let mut rig = Rig::new(&["--graph-import-folder", folder.path().to_str().unwrap()]);
    for text in [
        "name;note\nZoë;\"a;\"\"b\"\nBo;\n",
        "\u{feff}name;note\r\n\"Zoë\";\"a;\"\"b\"\r\n\r\nBo;",
    ] {
        fs::write(folder.path().join("people.csv"), text).unwrap();
        let load = "LOAD CSV WITH HEADERS FROM 'file:///people.csv' AS row FIELDTERMINATOR ';'";
        assert_eq!(
            rows(&mut rig, &format!("{load} RETURN size(row.name), row.note")),
            r#"[[3, "a;\"b"], [2, nil]]"#
        );
    }
    for (bytes, cause) in [
        (&b"a,b\n1,2\n3\n"[..], "line: 3"),
        (b"a\n\xe9\n", "invalid utf-8"),
    ] {
        fs::write(folder.path().join("bad.csv"), bytes).unwrap();
        assert_fails(
            &mut rig,
            "LOAD CSV FROM 'file://bad.csv' AS row CREATE ()",
            cause,
        );
    }
    assert_eq!(rows(&mut rig, "MATCH (n) RETURN n"), "[]");
}

#[test]
fn load_csv_reads_only_below_its_folder() {
    let outer = scratch_folder();
    let (folder, secret) = (
        outer.path().join("import"),
        outer.path().join("import-secret.csv"),
    );
    fs::create_dir(&folder).unwrap();
    fs::write(&secret, "a\n").unwrap();
    std::os::unix::fs::symlink(&secret, folder.join("link.csv")).unwrap();
    let mut rig = Rig::new(&["--graph-import-folder", folder.to_str().unwrap()]);
    for name in [
        "../import-secret.csv",
        secret.to_str().unwrap(),
        "link.csv",
        "",
        "missing.csv",
    ] {
        assert_fails(
            &mut rig,
            &format!("LOAD CSV FROM 'file://{name}' AS row RETURN row"),
            "below graph-import-folder",
        );
    }
}

#[test]
fn an_aof_of_falkordb_stops_the_start() {
    for command in [
        ["GRAPH.QUERY", "g", "CREATE ({r: rand()})"],
        ["GRAPH.EFFECT", "g", "\x01\x02"],
    ] {
        let folder = scratch_folder();
        fs::write(folder.path().join("appendonly.aof"), encode(&command)).unwrap();
        let flags = [
            "--port",
            "0",
            "--unixsocket",
            "socket",
            "--appendonly",
            "yes",
        ];
        let output = Command::new(REDDLE)
            .args(flags)
            .current_dir(folder.path())
            .output()
            .unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            !output.status.success()
                && said.contains("cannot follow a FalkorDB master or replay its AOF"),
            "{said}"
        );
    }
}
