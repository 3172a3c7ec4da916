//! Our rows and settings beside the oracle's.

use std::collections::BTreeSet;

use reddle::internals::Rig;

use crate::support::{Link, Peer, Value};

/// COMMAND INFO without subcommands, which are compared one by one, or the prose in key specifications.
fn row_of(link: &mut impl Link, name: &str) -> Option<Vec<Value>> {
    let Value::Items(_, mut row) = link.call(&["COMMAND", "INFO", name]).items()[0].clone() else {
        return None;
    };
    row.pop();
    let without_notes =
        |spec: &Value| Value::Items('%', spec.items()[spec.items().len() - 6..].to_vec());
    row[8] = Value::Items('~', row[8].items().iter().map(without_notes).collect());
    Some(row)
}

#[test]
#[ignore = "needs the peers"]
fn arity_flags_keys_and_categories_are_the_oracles() {
    let redis = Peer::Redis82.start(&[]);
    let valkey = Peer::Valkey91.start(&[]);
    let mut ours = Rig::new(&[]);
    let mut redis = redis.connect();
    let mut valkey = valkey.connect();
    // CLOCK is our own, and the oracles run without modules.
    let in_no_oracle = |name: &String| name.starts_with("clock") || name.contains('.');
    let names = ours.ask("COMMAND LIST");
    let names = names.items().iter().map(Value::text);
    for name in names.filter(|name| !in_no_oracle(name)) {
        let theirs = row_of(&mut redis, &name).or_else(|| row_of(&mut valkey, &name));
        assert_eq!(row_of(&mut ours, &name), theirs);
    }
}

/// The keywords among a command's arguments, as COMMAND DOCS gives them.
fn keywords(docs: &Value) -> BTreeSet<String> {
    let Value::Items(_, items) = docs else {
        return BTreeSet::new();
    };
    let own = items
        .chunks_exact(2)
        .filter(|pair| pair[0] == Value::Bulk(b"token".into()));
    let own = own
        .map(|pair| pair[1].text().to_uppercase())
        .filter(|word| !word.is_empty());
    own.chain(items.iter().flat_map(keywords)).collect()
}

#[test]
#[ignore = "needs the peers"]
fn every_command_of_the_oracle_is_here_with_every_option() {
    let oracle = Peer::Redis82.start(&[]);
    let mut ours = Rig::new(&[]);
    let mut oracle = oracle.connect();
    let [all, of_vectors] =
        ["COMMAND LIST", "COMMAND LIST FILTERBY MODULE vectorset"].map(|line| oracle.ask(line));
    let names: Vec<_> = all
        .items()
        .iter()
        .filter(|name| !of_vectors.items().contains(name))
        .map(Value::text)
        .collect();
    assert_eq!(names.iter().filter(|name| !name.contains('|')).count(), 255);
    for name in names {
        assert!(row_of(&mut ours, &name).is_some(), "{name}");
        let request = ["COMMAND", "DOCS", &name];
        let missing = &keywords(&oracle.call(&request)) - &keywords(&ours.call(&request));
        assert_eq!(missing, BTreeSet::new(), "{name}");
    }
}

#[test]
#[ignore = "needs the peers"]
fn every_setting_of_the_oracle_is_known_with_its_default() {
    let oracle = Peer::Redis82.start(&[]);
    let mut ours = Rig::new(&["--loglevel", "notice"]);
    let theirs = oracle.connect().ask("CONFIG GET *");
    assert_eq!(theirs.items().len(), 2 * 205);
    for pair in theirs.items().chunks(2) {
        let answer = ours.call(&["CONFIG", "GET", &pair[0].text()]);
        assert_eq!(answer.items()[0], pair[0]);
        if !["port", "bind", "dir"].contains(&pair[0].text().as_str()) {
            assert_eq!(answer.items(), pair);
        }
    }
}
