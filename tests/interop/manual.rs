//! What a new user does: connects with a stock library.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::Process;
use crate::support::process::{REDDLE, installed_by};

fn python() -> PathBuf {
    installed_by("clients").join("venv/bin/python")
}

/// Runs with the libraries and `reddle` within reach, and gives what was printed.
fn run(command: &mut Command) -> String {
    let path = format!(
        "{}:{}",
        Path::new(REDDLE).parent().unwrap().display(),
        env::var("PATH").unwrap()
    );
    command
        .env("PATH", path)
        .env("NODE_PATH", installed_by("clients").join("node_modules"));
    let output = command
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    printed
}

#[test]
#[ignore = "needs npm and PyPI"]
fn redis_py_ioredis_and_node_redis_work_with_their_defaults() {
    for (interpreter, program) in [
        (python(), "redis_py_defaults.py"),
        ("node".into(), "ioredis_defaults.cjs"),
        ("node".into(), "node_redis_defaults.cjs"),
    ] {
        let server = Process::reddle(&[]);
        let program = format!("{}/tests/clients/{program}", env!("CARGO_MANIFEST_DIR"));
        assert_eq!(
            run(Command::new(interpreter)
                .arg(program)
                .env("PORT", server.port.to_string())),
            "done\n"
        );
    }
}
