//! Real Sentinels and the real servers that they watch, of any make.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::process::{eventually, scratch_folder};
use crate::support::{Link, Process, Value};

pub const FILE: &str = "sentinel.conf";

/// Starts a Sentinel from the file that `folder` holds.
pub fn resume(binary: &Path, folder: Arc<TempDir>) -> Result<Process, String> {
    // A stock Sentinel never logs the line that `Process` waits for, so the shell says it.
    let is_ours = binary.ends_with("reddle");
    let command = || {
        let mut command = Command::new(if is_ours { binary } else { Path::new("sh") });
        if !is_ours {
            command
                .args(["-c", "echo Ready to accept connections; exec \"$@\"", "sh"])
                .arg(binary);
        }
        command.arg(folder.path().join(FILE));
        command
    };
    let process = Process::try_launch(command, &["--sentinel"], Arc::clone(&folder))?;
    eventually("the Sentinel is up", || {
        process.log().contains("Sentinel ID is")
    });
    Ok(process)
}

pub fn sentinel(binary: &Path, file: &str) -> Result<Process, String> {
    let folder = scratch_folder();
    fs::write(folder.path().join(FILE), file).unwrap();
    resume(binary, folder)
}

pub fn field(map: &Value, name: &str) -> String {
    map.items()
        .chunks(2)
        .find(|pair| pair[0].text() == name)
        .expect(name)[1]
        .text()
}

fn server(binary: &Path, flags: &[&str]) -> Process {
    let flags = [&["--repl-diskless-sync-delay", "0"], flags].concat();
    Process::launch(|| Command::new(binary), &flags, scratch_folder())
}

pub struct Deployment {
    /// The first starts as the master.
    pub servers: Vec<Process>,
    pub sentinels: Vec<Process>,
    first_binary: PathBuf,
}

impl Deployment {
    /// The group is called `main`. `lines` are added to each Sentinel's file.
    pub fn start(servers: &[&Path], sentinels: &[&Path], quorum: usize, lines: &str) -> Self {
        let mut processes = vec![server(servers[0], &[])];
        let port = processes[0].port.to_string();
        processes.extend(
            servers[1..]
                .iter()
                .map(|binary| server(binary, &["--replicaof", "127.0.0.1", &port])),
        );
        await_replicas(&processes[0], servers.len() - 1);
        let file = format!(
            "sentinel monitor main 127.0.0.1 {port} {quorum}\nsentinel down-after-milliseconds main 1500\n\
             sentinel failover-timeout main 5000\n{lines}"
        );
        let sentinels: Vec<_> = sentinels
            .iter()
            .map(|binary| sentinel(binary, &file).unwrap())
            .collect();
        for mut client in sentinels.iter().map(Process::connect) {
            let periods = "SENTINEL DEBUG publish-period 300 info-period 1000 tilt-period 1000";
            assert!(!client.ask(periods).is_error());
            eventually("all have met", || {
                let master = client.ask("SENTINEL MASTER main");
                [
                    ("num-slaves", servers.len()),
                    ("num-other-sentinels", sentinels.len()),
                ]
                .iter()
                .all(|(name, count)| field(&master, name) == (count - 1).to_string())
            });
        }
        Self {
            servers: processes,
            sentinels,
            first_binary: servers[0].into(),
        }
    }

    /// The server that every Sentinel names, if they agree.
    pub fn master(&self) -> Option<usize> {
        let port = |sentinel: &Process| {
            sentinel
                .connect()
                .ask("SENTINEL GET-MASTER-ADDR-BY-NAME main")
                .items()[1]
                .text()
        };
        let ports: Vec<_> = self.sentinels.iter().map(port).collect();
        self.servers
            .iter()
            .position(|server| ports.iter().all(|port| *port == server.port.to_string()))
    }

    /// Kills the master and brings it back empty. It must rejoin, and no confirmed write may be lost.
    pub fn survive_a_failover(&mut self) {
        let mut client = self.servers[0].connect();
        let replicas = self.servers.len() - 1;
        (0..100)
            .for_each(|number| assert!(!client.ask(&format!("SET key:{number} kept")).is_error()));
        assert_eq!(
            client.ask(&format!("WAIT {replicas} 0")).integer(),
            replicas as i64
        );
        self.servers[0].signal(libc::SIGKILL);
        self.servers[0].exit_status();
        eventually("all name a new master", || {
            self.master().is_some_and(|master| master != 0)
        });

        let port = self.servers[0].port;
        self.servers[0] = server(&self.first_binary, &["--port", &port.to_string()]);
        self.servers[0].port = port;
        eventually("the old master follows the new", || {
            let role = followed_by(port);
            self.master()
                .is_some_and(|master| role == Some(self.servers[master].port))
        });
        await_replicas(&self.servers[self.master().unwrap()], replicas);
        for server in &self.servers {
            eventually("every server has every write", || {
                ask(server.port, "DBSIZE") == Some(Value::Integer(100))
            });
        }
    }
}

/// A Sentinel drops the clients of a server that it reconfigures, so any request may go unanswered.
fn ask(port: u16, request: &str) -> Option<Value> {
    let mut client = crate::support::Client::connect(("127.0.0.1", port)).ok()?;
    std::io::Write::write_all(&mut client.socket, format!("{request}\r\n").as_bytes()).ok()?;
    client.try_reply().ok()
}

/// The port of the master that a server follows.
fn followed_by(port: u16) -> Option<u16> {
    let role = ask(port, "ROLE")?;
    (role.items()[0].text() == "slave").then(|| role.items()[2].integer() as u16)
}

fn await_replicas(master: &Process, count: usize) {
    eventually("the replicas are online", || {
        ask(master.port, "INFO replication")
            .is_some_and(|info| info.text().matches("state=online").count() == count)
    });
}
