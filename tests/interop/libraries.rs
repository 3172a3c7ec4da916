//! Real job queues with real workers, and the libraries that are built on search and graphs. The programs are in `tests/clients`.

use std::process::{Command, Stdio};

use crate::support::{Link, Process};

/// `{}` in `interpreter` stands for the folder that the libraries are installed in.
fn run(interpreter: &str, program: &str) {
    let root = env!("CARGO_MANIFEST_DIR");
    let install = Command::new(format!("{root}/scripts/clients"))
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(install.status.success(), "scripts/clients failed");
    let folder = str::from_utf8(&install.stdout).unwrap().trim();
    let server = Process::reddle(&[]);
    let status = Command::new(interpreter.replace("{}", folder))
        .args(program.split(' '))
        .current_dir(format!("{root}/tests/clients"))
        .env(
            "PORT",
            server.connect().ask("CONFIG GET port").items()[1].text(),
        )
        .env("NODE_PATH", format!("{folder}/node_modules"))
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .status();
    assert!(status.unwrap().success(), "{program} failed");
}

#[test]
#[ignore = "needs npm"]
fn bullmq_does_every_job_once() {
    run("node", "bullmq_jobs.cjs");
}

#[test]
#[ignore = "needs PyPI"]
fn celery_does_every_job_once() {
    run("{}/venv/bin/python", "celery_jobs.py");
}

#[cfg(feature = "search")]
#[test]
#[ignore = "needs PyPI"]
fn the_quick_starts_of_the_libraries_for_search_run() {
    run("{}/venv-om0/bin/python", "quick_starts.py redis_om_0");
    for library in ["redis_om_1", "redisvl", "langchain_redis", "langgraph"] {
        run("{}/venv/bin/python", &format!("quick_starts.py {library}"));
    }
}

#[cfg(feature = "graph")]
#[test]
#[ignore = "needs PyPI"]
fn the_client_and_the_bulk_loader_of_falkordb_work() {
    run("{}/venv-graph/bin/python", "falkordb_graph.py");
}
