//! One server of a local cluster: its process, and a connection to it.

use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, io};

use crate::os::child::{spawn_dependent, terminate};
use crate::resp::{Value, write_command};
use crate::tools::Outcome;

pub const HOST: &str = "127.0.0.1";
const LOG: &str = "server.log";
const PORT_FILE: &str = "port";
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// The settings of every node. Shutdown is forced, since a replica otherwise refuses to stop while
/// it writes its first AOF.
const SETTINGS: &str = "--cluster-enabled yes --cluster-node-timeout 5000 --repl-diskless-sync-delay 0 \
    --shutdown-timeout 0 --shutdown-on-sigterm force --daemonize no";

pub struct Node {
    pub port: u16,
    folder: PathBuf,
    process: Child,
    connection: Option<BufReader<TcpStream>>,
}

impl Node {
    pub fn start(parent: &Path, port: u16, keeps_data: bool) -> io::Result<Self> {
        let folder = path::absolute(parent.join(port.to_string()))?;
        fs::create_dir_all(&folder)?;
        _ = fs::remove_file(folder.join(PORT_FILE));
        let log = File::options()
            .create(true)
            .append(true)
            .open(folder.join(LOG))?;
        let mut command = Command::new(env::current_exe()?);
        command
            .args([
                "--port",
                &port.to_string(),
                "--bind",
                HOST,
                "--port-file",
                PORT_FILE,
                "--save",
                "",
            ])
            .args(["--cluster-announce-ip", HOST])
            .args(["--appendonly", if keeps_data { "yes" } else { "no" }])
            .args(SETTINGS.split_whitespace())
            // `REDDLE_*` variables may name the files of another server, and flags overrule them.
            .args([
                "--pidfile",
                "",
                "--unixsocket",
                "",
                "--logfile",
                "",
                "--dir",
            ])
            .arg(&folder)
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stderr(log.try_clone()?)
            .stdout(log);
        Ok(Self {
            port,
            folder,
            process: spawn_dependent(&mut command)?,
            connection: None,
        })
    }

    /// Whether the node is listening. The port file shows that, whereas a connection could have
    /// reached some other server on the same port.
    pub fn is_ready(&self) -> bool {
        self.folder.join(PORT_FILE).exists()
    }

    /// If the node has exited, describes its exit status and the last line of its log.
    pub fn exit_report(&mut self) -> Option<String> {
        let status = self.process.try_wait().ok()??;
        let log = fs::read(self.folder.join(LOG)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        Some(format!(
            "{HOST}:{} has stopped ({status}): {}",
            self.port,
            log.lines().last().unwrap_or("")
        ))
    }

    /// Sends a command whose words are separated by spaces, and returns the text of its reply.
    pub fn ask(&mut self, line: &str) -> Outcome<String> {
        let failure = match self.exchange(line) {
            Ok(reply) if !reply.is_error() => {
                return Ok(String::from_utf8_lossy(reply.bytes()).into());
            }
            Ok(reply) => String::from_utf8_lossy(reply.bytes()).into(),
            Err(error) => error.to_string(),
        };
        Err(format!("{HOST}:{} failed at {line}: {failure}", self.port).into())
    }

    fn exchange(&mut self, line: &str) -> io::Result<Value> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            missing => {
                let socket = TcpStream::connect((HOST, self.port))?;
                socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
                missing.insert(BufReader::new(socket))
            }
        };
        let mut request = Vec::new();
        write_command(
            &mut request,
            &line.split(' ').map(str::as_bytes).collect::<Vec<_>>(),
        );
        connection.get_mut().write_all(&request)?;
        Value::read(connection)
    }

    pub fn ask_to_stop(&mut self) {
        terminate(&mut self.process);
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.ask_to_stop();
        _ = self.process.wait();
    }
}
