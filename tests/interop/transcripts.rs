//! The transcripts on their oracle, which proves their expectations.

use std::process::Command;

use crate::support::process::scratch_folder;
use crate::support::transcript::transcripts;
use crate::support::{Peer, Process, debugger};

/// With `RECORD=1`, steps that have no reply yet first get the oracle's. A module's transcript is
/// checked only if a variable such as `BLOOM_LIBRARY` has the path of the real module. Vector sets are
/// a part of the oracle, and graphs need `STACK_SERVER`.
#[test]
#[ignore = "needs the peers"]
fn the_oracle_answers_as_written() {
    let mut differences = Vec::new();
    for mut transcript in transcripts() {
        let oracle = transcript.oracle();
        let variable = |name: &str| std::env::var(name).ok();
        let (binary, library) = match transcript.module() {
            None | Some("vectorset") => (oracle.binary(), None),
            Some("graph") if let Some(stack) = variable("STACK_SERVER") => (stack.into(), None),
            Some(name) => match variable(&format!("{}_LIBRARY", name.to_uppercase())) {
                Some(path) => (oracle.binary(), Some(path)),
                None => continue,
            },
        };
        let mut flags = vec!["--enable-debug-command", "yes"];
        flags.extend(library.iter().flat_map(|path| ["--loadmodule", path]));
        let start = || Process::launch(|| Command::new(&binary), &flags, scratch_folder());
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
