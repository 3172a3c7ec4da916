//! Our rows and settings beside the oracle's.

use reddle::internals::Rig;

use crate::support::{Link, Peer, Value};

/// COMMAND INFO without subcommands, which are compared one by one, or the prose in key specifications.
fn row_of(link: &mut impl Link, name: &str) -> Option<Vec<Value>> {
    let Value::Items(_, mut row) = link.call(&["COMMAND", "INFO", name]).items()[0].clone() else {
        return None;
    };
    row.pop();
    let without_notes = |spec: &Value| Value::Items('%', spec.items()[spec.items().len() - 6..].to_vec());
    row[8] = Value::Items('~', row[8].items().iter().map(without_notes).collect());
    Some(row)
}

#[test]
#[ignore = "needs the peers"]
fn arity_flags_keys_and_categories_are_the_oracles() {
    let (redis, valkey) = (Peer::Redis82.start(&[]), Peer::Valkey91.start(&[]));
    let (mut ours, mut redis, mut valkey) = (Rig::new(&[]), redis.connect(), valkey.connect());
    // CLOCK is our own.
    for name in
        ours.ask("COMMAND LIST").items().iter().map(Value::text).filter(|name| !name.starts_with("clock"))
    {
        let theirs = row_of(&mut redis, &name).or_else(|| row_of(&mut valkey, &name));
        assert_eq!(row_of(&mut ours, &name), theirs);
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
