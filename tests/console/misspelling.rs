//! "Did you mean" on the command line.

use std::process::Command;

use super::{assert_has, cli, output, run};
use crate::support::Process;
use crate::support::process::{REDDLE, scratch_folder};

#[test]
fn a_misspelt_tool_flag_or_setting_gets_a_suggestion() {
    let folder = scratch_folder();
    for (arguments, suggestion) in [
        ("inspetc dump.rdb", "Did you mean 'reddle inspect'?"),
        ("chek-rdb", "Did you mean 'reddle check-rdb'?"),
        ("--verison", "Did you mean 'reddle --version'?"),
        ("--maxmemroy 1mb", "did you mean 'maxmemory'?"),
        ("cli --bigkey", "'--bigkeys'"),
        ("cli --cluster chekc", "'check'"),
        (
            "cli --cluster fix 127.0.0.1:1 --cluster-yse",
            "'--cluster-yes'",
        ),
        ("inspect dump.rdb --jsno", "'--json'"),
    ] {
        let mut command = Command::new(REDDLE);
        command
            .args(arguments.split(' '))
            .current_dir(folder.path());
        let (code, _, errors) = run(&mut command, b"");
        assert_ne!(code, 0, "{arguments}");
        assert_has(&errors, &[suggestion]);
    }
}

#[test]
fn a_script_gets_the_servers_error_and_nothing_else() {
    let server = Process::reddle(&[]);
    assert_eq!(
        output(&mut cli(server.port, "gte a"), ""),
        "ERR unknown command 'gte', with args beginning with: 'a' \n\n"
    );
}
