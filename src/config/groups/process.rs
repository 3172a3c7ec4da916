//! Settings for how the process sits in the operating system.

use std::path::PathBuf;

use crate::config::setting::group;
use crate::config::syntax::*;
use crate::config::{Config, lossy};
use crate::os::kernel::OomScore;

group! {
    /// Supervision, the process title, CPU placement and the kernel's memory policies.
    pub struct Process in config.process {
        /// Whether the server detaches from its terminal.
        daemonize: bool = false, YesNo, immutable;
        /// The service manager to tell when the server is ready.
        supervised: Supervisor = Supervisor::No, OneOf, immutable;
        /// Whether the server changes its title in `ps`.
        set_proc_title: bool = true, YesNo, immutable;
        /// The title that `ps` shows, with variables in braces.
        proc_title_template: Vec<u8> = DEFAULT_TITLE.into(), Checked(Text, title_template);
        /// Whether transparent huge pages are turned off, where the system forces them on every allocation.
        disable_thp: bool = true, YesNo, immutable;
        /// Whether and how `oom-score-adj-values` is handed to the kernel.
        oom_score_adj: OomAdjustment = OomAdjustment::No, OneOf;
        /// How readily the kernel should kill a master, a replica and a forked child.
        oom_score_adj_values: [i32; 3] = [0, 200, 800], OomScores;
        /// The CPUs of the main thread, such as `0-3,6`.
        server_cpulist: Vec<u8> = vec![], Text, alias("server_cpulist"), immutable;
        /// The CPUs of the helper threads.
        bio_cpulist: Vec<u8> = vec![], Text, alias("bio_cpulist"), immutable;
        /// The CPUs of the child that writes a snapshot.
        bgsave_cpulist: Vec<u8> = vec![], Text, alias("bgsave_cpulist"), immutable;
        /// The CPUs of the child that rewrites the append-only file.
        aof_rewrite_cpulist: Vec<u8> = vec![], Text, alias("aof_rewrite_cpulist"), immutable;
    }
    and {
        /// The server has the process to itself, and is not embedded in another program. Only then
        /// do the settings of this group apply.
        is_servers_own: bool,
        /// The server does not try to raise the process's limit on file descriptors.
        keeps_descriptor_limit: bool,
        /// The service manager that was detected at start-up, if any.
        supervised_by: Option<&'static str>,
    }
}

impl Process {
    pub fn oom_score_of_child(&self) -> OomScore {
        self.oom_score(self.oom_score_adj_values[2])
    }

    fn oom_score(&self, value: i32) -> OomScore {
        match self.oom_score_adj {
            OomAdjustment::No => OomScore::Original,
            OomAdjustment::Relative => OomScore::Relative(value),
            OomAdjustment::Absolute => OomScore::Absolute(value),
        }
    }
}

impl Config {
    /// The OOM score for the server's present role.
    pub fn oom_score(&self) -> OomScore {
        let [master, replica, _] = self.process.oom_score_adj_values;
        let is_replica = self.replication.replicaof.is_some();
        self.process
            .oom_score(if is_replica { replica } else { master })
    }

    /// `proc-title-template`, filled in.
    pub fn process_title(&self, title: &[u8]) -> Vec<u8> {
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| path.display().to_string());
        let port = self.network.port.number;
        let tls_port = self.tls.tls_port;
        let socket = path(&self.network.unixsocket).unwrap_or_default();
        let address = match self.main_port() {
            0 => format!("unixsocket:{socket}"),
            port => format!(
                "{}:{port}",
                self.network.bind.first().map_or("*", String::as_str)
            ),
        };
        let mode = match self.cluster.cluster_enabled {
            true => "[cluster]",
            false if self.is_sentinel() => "[sentinel]",
            false => "",
        };
        let values = [
            lossy(title),
            address,
            mode.into(),
            path(&self.general.config_file).unwrap_or("-".into()),
            port.to_string(),
            tls_port.to_string(),
            socket,
            "{".into(),
        ];
        fill_title(&self.process.proc_title_template, &values)
            .unwrap_or_default()
            .trim_ascii()
            .to_vec()
    }
}

choices! {
    /// The service manager that started the server.
    pub enum Supervisor {
        Upstart = "upstart",
        Systemd = "systemd",
        /// Whichever the environment points to.
        Auto = "auto",
        No = "no",
    }
}

choices! {
    /// How the out-of-memory scores are applied.
    pub enum OomAdjustment {
        No = "no",
        /// Added to the score that the process started with.
        Relative = "yes" | "relative",
        Absolute = "absolute",
    }
}

const DEFAULT_TITLE: &str = "{title} {listen-addr} {server-mode}";

/// The variables of a title, and the escape for a plain brace.
const TITLE_PLACEHOLDERS: [&str; 8] = [
    "{title}",
    "{listen-addr}",
    "{server-mode}",
    "{config-file}",
    "{port}",
    "{tls-port}",
    "{unixsocket}",
    "{{",
];

/// Fills in a template from `values`, which are in the order of [`TITLE_PLACEHOLDERS`]. Returns
/// `None` if the template has an unknown variable.
fn fill_title(template: &[u8], values: &[String; 8]) -> Option<Vec<u8>> {
    let mut title = Vec::new();
    let mut rest = template;
    while let Some(brace) = rest.iter().position(|&byte| byte == b'{') {
        let nth = TITLE_PLACEHOLDERS
            .iter()
            .position(|known| rest[brace..].starts_with(known.as_bytes()))?;
        title.extend([&rest[..brace], values[nth].as_bytes()].concat());
        rest = &rest[brace + TITLE_PLACEHOLDERS[nth].len()..];
    }
    Some([&title, rest].concat())
}

fn title_template(template: &[u8]) -> Result<(), Invalid> {
    require(
        fill_title(template, &Default::default()).is_some() && !template.trim_ascii().is_empty(),
        "template format is invalid or contains unknown variables",
    )
}

struct OomScores;

impl Syntax<[i32; 3]> for OomScores {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &[i32; 3]) -> Result<[i32; 3], Invalid> {
        let [master, replica, child] = words(text)[..] else {
            return Err(WRONG_ARGUMENT_COUNT.into());
        };
        let score = |word| {
            parse_word(word)
                .filter(|score| (-2000..=2000).contains(score))
                .ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")
        };
        Ok([score(master)?, score(replica)?, score(child)?])
    }

    fn print(&self, scores: &[i32; 3]) -> Vec<u8> {
        join_words(scores)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "three of -2000 to 2000".into()
    }
}
