//! The transcripts on their oracle, which proves their expectations.

use crate::support::transcript::transcripts;
use crate::support::{Peer, debugger};

/// With `RECORD=1`, steps that have no reply yet first get the oracle's. A module's transcript is
/// checked only if a variable such as `BLOOM_LIBRARY` has the path of the real module. Vector sets are
/// a part of the oracle.
#[test]
#[ignore = "needs the peers"]
fn the_oracle_answers_as_written() {
    let mut differences = Vec::new();
    for mut transcript in transcripts() {
        let oracle = transcript.oracle();
        let library = transcript
            .module()
            .filter(|&name| name != "vectorset")
            .map(|name| std::env::var(format!("{}_LIBRARY", name.to_uppercase())));
        let mut flags = vec!["--enable-debug-command", "yes"];
        match &library {
            None => {}
            Some(Ok(path)) => flags.extend(["--loadmodule", path]),
            Some(Err(_)) => continue,
        }
        let start = || oracle.start(&flags);
        if std::env::var_os("RECORD").is_some() {
            transcript.record(&mut start().connect());
        }
        transcript.keep_checked();
        differences.extend(transcript.differences(&mut start().connect()));
    }
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
}

#[test]
#[ignore = "needs the peers"]
fn the_oracles_script_debugger_answers_as_written() {
    debugger::check_both_modes(&Peer::Redis810.start(&[]));
}
