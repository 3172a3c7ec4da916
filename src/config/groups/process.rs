//! Settings for how the process sits in the operating system.

use crate::config::setting::group;
use crate::config::syntax::*;

group! {
    /// Supervision, the process title, CPU placement and the kernel's memory policies.
    pub struct Process in config.process {
        /// Whether the server detaches from its terminal.
        daemonize: bool = false, YesNo, immutable, pending;
        /// The service manager to tell when the server is ready.
        supervised: Supervisor = Supervisor::No, OneOf, immutable, pending;
        /// Whether the server changes its title in `ps`.
        set_proc_title: bool = true, YesNo, immutable, pending;
        /// That title, with variables in braces.
        proc_title_template: Vec<u8> = DEFAULT_TITLE.into(), Checked(Text, title_template), pending;
        /// Whether transparent huge pages, which make forks costly, are turned off.
        disable_thp: bool = true, YesNo, immutable, pending;
        /// Whether and how `oom-score-adj-values` is handed to the kernel.
        oom_score_adj: OomAdjustment = OomAdjustment::No, OneOf, pending;
        /// How readily the kernel should kill a primary, a replica and a forked child.
        oom_score_adj_values: [i32; 3] = [0, 200, 800], OomScores, pending;
        /// The CPUs of the main thread, such as `0-3,6`.
        server_cpulist: Vec<u8> = vec![], Text, alias("server_cpulist"), immutable, pending;
        /// The CPUs of the helper threads.
        bio_cpulist: Vec<u8> = vec![], Text, alias("bio_cpulist"), immutable, pending;
        /// The CPUs of the child that writes a snapshot.
        bgsave_cpulist: Vec<u8> = vec![], Text, alias("bgsave_cpulist"), immutable, pending;
        /// The CPUs of the child that rewrites the append-only file.
        aof_rewrite_cpulist: Vec<u8> = vec![], Text, alias("aof_rewrite_cpulist"), immutable, pending;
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

fn title_template(template: &[u8]) -> Result<(), Invalid> {
    const INVALID: &str = "template format is invalid or contains unknown variables";
    let mut rest = template;
    while let Some(brace) = rest.iter().position(|&byte| byte == b'{') {
        let mut placeholders = TITLE_PLACEHOLDERS.iter();
        rest = placeholders.find_map(|known| rest[brace..].strip_prefix(known.as_bytes())).ok_or(INVALID)?;
    }
    require(!template.trim_ascii().is_empty(), INVALID)
}

struct OomScores;

impl Syntax<[i32; 3]> for OomScores {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &[i32; 3]) -> Result<[i32; 3], Invalid> {
        let [primary, replica, child] = words(text)[..] else {
            return Err(WRONG_ARGUMENT_COUNT.into());
        };
        let score = |word| {
            parse_word(word)
                .filter(|score| (-2000..=2000).contains(score))
                .ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")
        };
        Ok([score(primary)?, score(replica)?, score(child)?])
    }

    fn print(&self, scores: &[i32; 3]) -> Vec<u8> {
        join_words(scores)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "three of -2000 to 2000".into()
    }
}
