//! Real servers, each on a free loopback port and in a scratch folder.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::Client;

pub const REDDLE: &str = env!("CARGO_BIN_EXE_reddle");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Redis810,
    Redis88,
    Redis82,
    Valkey91,
    Redis70,
}

impl Peer {
    pub fn name(self) -> &'static str {
        match self {
            Self::Redis810 => "redis-8.10",
            Self::Redis88 => "redis-8.8",
            Self::Redis82 => "redis-8.2",
            Self::Valkey91 => "valkey-9.1",
            Self::Redis70 => "redis-7.0",
        }
    }

    /// Installs the peers if they are missing, and fails if it cannot.
    pub fn binary(self) -> PathBuf {
        static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| installed_by("peers"));
        FOLDER.join(self.name())
    }

    pub fn start(self, flags: &[&str]) -> Process {
        Process::launch(|| Command::new(self.binary()), flags, scratch_folder())
    }
}

pub fn scratch_folder() -> Arc<TempDir> {
    Arc::new(TempDir::new().expect("a scratch folder"))
}

/// The ports are given in turn, and lie below those that the system hands out. So no other test takes one before it
/// is used, though another program may.
pub fn free_port() -> u16 {
    const PORTS: Range<u16> = 25_000..32_000;
    static NEXT: LazyLock<AtomicUsize> =
        LazyLock::new(|| rand::random_range(0..PORTS.len()).into());
    let mut turns = PORTS.map(|_| PORTS.start + (NEXT.fetch_add(1, Relaxed) % PORTS.len()) as u16);
    turns.find(|&port| is_free(port)).expect("a free port")
}

/// The probe does not listen, or its copy in a process that another test is starting would hold the port.
pub fn is_free(port: u16) -> bool {
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket");
    probe.set_reuse_address(true).expect("a common option");
    probe
        .bind(&SocketAddr::from(([127, 0, 0, 1], port)).into())
        .is_ok()
}

/// Waits for something that must come about.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < Duration::from_secs(60),
            "gave up waiting until {what}"
        );
        std::thread::sleep(Duration::from_micros(200).max(started.elapsed() / 100));
    }
}

/// A running server, killed on drop.
pub struct Process {
    child: Child,
    pub port: u16,
    pub folder: Arc<TempDir>,
}

impl Process {
    pub fn reddle(flags: &[&str]) -> Self {
        Self::launch(|| Command::new(REDDLE), flags, scratch_folder())
    }

    /// The most resident memory that it has had.
    #[cfg(target_os = "linux")]
    pub fn peak_bytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let mut words = status.split_whitespace();
        words.find(|&word| word == "VmHWM:");
        words.next().unwrap().parse::<usize>().unwrap() << 10
    }

    pub fn launch(command: impl Fn() -> Command, flags: &[&str], folder: Arc<TempDir>) -> Self {
        Self::try_launch(command, flags, folder)
            .unwrap_or_else(|log| panic!("the server did not start:\n{log}"))
    }

    /// Fails with the log of a server that exits instead of getting ready.
    pub fn try_launch(
        command: impl Fn() -> Command,
        flags: &[&str],
        folder: Arc<TempDir>,
    ) -> Result<Self, String> {
        loop {
            let port = free_port();
            let log = File::create(log_path(folder.path(), port)).expect("a log file");
            let child = command()
                .args([
                    "--port",
                    &port.to_string(),
                    "--bind",
                    "127.0.0.1",
                    "--save",
                    "",
                ])
                .args(flags)
                .current_dir(folder.path())
                .stderr(log.try_clone().expect("a second handle"))
                .stdout(log)
                .spawn()
                .expect("the server's binary runs");
            let mut process = Self {
                child,
                port,
                folder: Arc::clone(&folder),
            };
            let mut status = None;
            eventually("the server starts or exits", || {
                status = process.child.try_wait().expect("a child");
                status.is_some() || process.log().contains("Ready to accept connections")
            });
            match status {
                None => return Ok(process),
                Some(_)
                    if process
                        .log()
                        .contains(&format!("Failed listening on port {port} "))
                        && !flags.contains(&"--bind") =>
                {
                    fs::remove_file(log_path(folder.path(), port)).expect("a log file");
                }
                Some(status) => {
                    assert_eq!(status.code(), Some(1), "{}", process.log());
                    return Err(process.log());
                }
            }
        }
    }

    pub fn connect(&self) -> Client {
        Client::connect(("127.0.0.1", self.port)).expect("the server accepts")
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(
            &fs::read(log_path(self.folder.path(), self.port)).expect("a log file"),
        )
        .into_owned()
    }

    pub fn signal(&self, signal: libc::c_int) {
        // SAFETY: `kill` takes no pointers, and the child has not been waited for, so the id is its own.
        assert_eq!(unsafe { libc::kill(self.id() as libc::pid_t, signal) }, 0);
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        eventually("the server exits", || {
            self.child.try_wait().expect("a child").is_some()
        });
        self.child.wait().expect("a child")
    }
}

fn log_path(folder: &Path, port: u16) -> PathBuf {
    folder.join(format!("output-{port}.log"))
}

impl Drop for Process {
    fn drop(&mut self) {
        if let (true, Ok(Some(status))) = (std::thread::panicking(), self.child.try_wait()) {
            let log = fs::read(log_path(self.folder.path(), self.port)).unwrap_or_default();
            let ending = String::from_utf8_lossy(&log[log.len().saturating_sub(8000)..]);
            eprintln!("A server had ended ({status}):\n{ending}");
        }
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Runs one of the installers in `scripts/`, and gives the folder that it prints.
pub fn installed_by(script: &str) -> PathBuf {
    let path = format!("{}/scripts/{script}", env!("CARGO_MANIFEST_DIR"));
    let output = Command::new(path)
        .stderr(Stdio::inherit())
        .output()
        .expect("the script runs");
    assert!(output.status.success(), "scripts/{script} failed");
    String::from_utf8_lossy(&output.stdout).trim().into()
}

/// Another program, killed on drop.
pub struct Companion(pub Child);

impl Drop for Companion {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
