//! The transcripts on their oracle, which proves their expectations.

use crate::support::transcript::transcripts;
use crate::support::{Peer, debugger};

/// With `RECORD=1`, steps that have no reply yet first get the oracle's.
#[test]
#[ignore = "needs the peers"]
fn the_oracle_answers_as_written() {
    let mut differences = Vec::new();
    for mut transcript in transcripts() {
        let oracle = transcript.oracle();
        let start = || oracle.start(&["--enable-debug-command", "yes"]);
        if std::env::var_os("RECORD").is_some() {
            transcript.record(&mut start().connect());
        }
        differences.extend(transcript.differences(&mut start().connect()));
    }
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
}

#[test]
#[ignore = "needs the peers"]
fn the_oracles_script_debugger_answers_as_written() {
    debugger::check_both_modes(&Peer::Redis82.start(&[]));
}
