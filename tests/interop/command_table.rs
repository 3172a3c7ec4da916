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
    let redis = Peer::Redis810.start(&[]);
    let valkey = Peer::Valkey91.start(&[]);
    let mut ours = Rig::new(&[]);
    let mut redis = redis.connect();
    let mut valkey = valkey.connect();
    // These are our own, and the oracles run without modules.
    let own = [
        "checkpoint",
        "clock",
        "cluster|shardcall",
        "himport|help",
        "site",
    ];
    let in_no_oracle =
        |name: &String| own.iter().any(|it| name.starts_with(it)) || name.contains('.');
    let names = ours.ask("COMMAND LIST");
    // The oracle's rows for vector sets have no ACL categories, and say that every command writes.
    let of_vectors = ours.ask("COMMAND LIST FILTERBY MODULE vectorset");
    let names = names
        .items()
        .iter()
        .filter(|name| !of_vectors.items().contains(name));
    let names = names.map(Value::text);
    let mut differences = Vec::new();
    for name in names.filter(|name| !in_no_oracle(name)) {
        let theirs = match name.as_str() {
            // Valkey's NO ONE is one word more than Redis's arity allows.
            "cluster|replicate" => row_of(&mut valkey, &name),
            _ => row_of(&mut redis, &name).or_else(|| row_of(&mut valkey, &name)),
        };
        let own = row_of(&mut ours, &name);
        if own != theirs {
            differences.push(format!("ours:   {own:?}\ntheirs: {theirs:?}\n"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.concat());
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
    let oracle = Peer::Redis810.start(&[]);
    let mut ours = Rig::new(&[]);
    let mut oracle = oracle.connect();
    let names = oracle.ask("COMMAND LIST");
    let names: Vec<_> = names.items().iter().map(Value::text).collect();
    assert!(names.iter().filter(|name| !name.contains('|')).count() > 280);
    let mut missing = Vec::new();
    for name in names {
        if row_of(&mut ours, &name).is_none() {
            missing.push(name.clone());
        }
        let request = ["COMMAND", "DOCS", &name];
        let options = &keywords(&oracle.call(&request)) - &keywords(&ours.call(&request));
        missing.extend(options.iter().map(|option| format!("{name} {option}")));
    }
    assert_eq!(missing, [""; 0]);
}

#[test]
#[ignore = "needs the peers"]
fn our_commands_have_valkeys_options_too() {
    let valkey = Peer::Valkey91.start(&[]);
    let mut valkey = valkey.connect();
    let mut ours = Rig::new(&[]);
    let names: Vec<_> = (ours.ask("COMMAND LIST").items().iter())
        .map(Value::text)
        .collect();
    let is_container = |name: &str| names.iter().any(|it| it.starts_with(&format!("{name}|")));
    for name in names.iter().filter(|name| !is_container(name)) {
        let request = ["COMMAND", "DOCS", name];
        let missing = &keywords(&valkey.call(&request)) - &keywords(&ours.call(&request));
        assert!(missing.is_empty(), "{name}: {missing:?}");
    }
}

#[test]
#[ignore = "needs the peers"]
fn every_setting_of_the_oracle_is_known_with_its_default() {
    let oracle = Peer::Redis810.start(&[]);
    let mut ours = Rig::new(&["--loglevel", "notice"]);
    let theirs = oracle.connect().ask("CONFIG GET *");
    assert!(theirs.items().len() > 2 * 205);
    let mut differences = Vec::new();
    for pair in theirs.items().chunks(2) {
        let answer = ours.call(&["CONFIG", "GET", &pair[0].text()]);
        let is_the_tests_own = ["port", "bind", "dir"].contains(&pair[0].text().as_str());
        let compared = if is_the_tests_own { 1 } else { 2 };
        if answer.items().get(..compared) != pair.get(..compared) {
            differences.push(format!("{answer} instead of {pair:?}"));
        }
    }
    assert_eq!(differences, [""; 0]);
}
