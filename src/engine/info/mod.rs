//! INFO. Names and formats are Redis's, and a figure that is not known is left out.

mod memory;
mod persistence;
mod replication;
mod sites;
mod stats;
mod tier;

use std::fmt::{Display, Write};
use std::path::{Path, PathBuf};

use super::Context;
use super::shutdown::Pending;
use crate::command::Module;
use crate::config::{Config, find_setting};
use crate::keyspace::values::Kind;
use crate::os::process::{self, CpuTime};
use crate::os::time::Ticker;
use crate::resp::REDIS_VERSION;
use crate::store::Store;
use crate::text::{hex, human_bytes};

/// What tells this run of the server from any other.
pub struct Identity {
    run_id: String,
    config_file: Option<PathBuf>,
}

impl Identity {
    pub fn new(config: &Config) -> Self {
        let config_file = config.general.config_file.clone();
        let run_id = hex(&rand::random::<[u8; 20]>());
        Self {
            run_id,
            config_file,
        }
    }
}

struct Section {
    title: &'static str,
    by_default: bool,
    write: fn(&mut Report, &Context),
}

impl Section {
    /// A section that INFO shows when it is given no arguments.
    const fn usual(title: &'static str, write: fn(&mut Report, &Context)) -> Self {
        Self {
            title,
            by_default: true,
            write,
        }
    }

    const fn on_request(title: &'static str, write: fn(&mut Report, &Context)) -> Self {
        Self {
            title,
            by_default: false,
            write,
        }
    }
}

const SECTIONS: &[Section] = &[
    Section::usual("Server", server),
    Section::usual("Clients", clients),
    Section::usual("Memory", memory::write),
    Section::usual("Tier", tier::write),
    Section::usual("Persistence", persistence::write),
    Section::usual("Threads", threads),
    Section::usual("Stats", stats::totals),
    Section::usual("Replication", replication::write),
    Section::usual("Sites", sites::write),
    Section::usual("CPU", cpu),
    Section::usual("Hotkeys", hot_keys),
    Section::usual("Modules", modules),
    Section::on_request("Commandstats", stats::commands),
    Section::usual("Errorstats", stats::errors),
    Section::on_request("Latencystats", stats::latencies),
    Section::usual("Cluster", cluster),
    Section::usual("Keyspace", keyspace),
    Section::usual("Keysizes", key_sizes),
];

const SENTINEL_SECTIONS: &[Section] = &[
    Section::usual("Server", server),
    Section::usual("Clients", clients),
    Section::usual("Stats", stats::totals),
    Section::usual("CPU", cpu),
    Section::usual("Sentinel", sentinel),
];

/// The sections that the arguments ask for, or the default ones.
pub fn report(context: &mut Context) -> String {
    let names = context.args.rest();
    let asked = |wanted: &str| {
        names
            .iter()
            .any(|name| name.eq_ignore_ascii_case(wanted.as_bytes()))
    };
    let all = asked("all") || asked("everything");
    let defaults = names.is_empty() || asked("default");
    context.engine.stats.note_peak_memory(&context.engine.clock);
    let mut report = Report(String::new());
    let sections = if context.engine.sentinel.is_some() {
        SENTINEL_SECTIONS
    } else {
        SECTIONS
    };
    for section in sections {
        if all || defaults && section.by_default || asked(section.title) {
            report.begin_section(section.title);
            (section.write)(&mut report, context);
        }
    }
    // As in Redis, `all` leaves the modules' own sections out.
    for module in context.engine.registry.modules() {
        if let Some(info) = module.info
            && (asked("everything") || asked("modules") || asked(module.name))
        {
            report.begin_section(module.name);
            for (name, value) in info(&context.engine.store.keyspace) {
                report.add(format_args!("{}_{name}", module.name), value);
            }
        }
    }
    report.0
}

/// The text of INFO as it is being written: a `name:value` line for each field.
struct Report(String);

impl Report {
    fn begin_section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        _ = write!(self.0, "{gap}# {title}\r\n");
    }

    fn add(&mut self, name: impl Display, value: impl Display) {
        _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn add_size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        self.add(format_args!("{name}_human"), human_bytes(bytes as u64));
    }

    fn add_setting(&mut self, name: &str, setting: &str, config: &Config) {
        if let Some(setting) = find_setting(setting.as_bytes()) {
            self.add(name, setting.value_in(config).escape_ascii());
        }
    }

    fn add_path(&mut self, name: &str, path: Option<&Path>) {
        let path = path.unwrap_or(Path::new("")).to_string_lossy();
        self.add(name, path.replace(['\r', '\n'], " "));
    }
}

fn server(report: &mut Report, Context { engine, .. }: &Context) {
    let uptime = engine.clock.uptime().as_secs();
    report.add("redis_version", REDIS_VERSION);
    // These say which build of Redis this is. They have the values of one that records none.
    report.add("redis_git_sha1", "00000000");
    report.add("redis_git_dirty", 0);
    report.add("redis_build_id", 0);
    report.add("server_name", "reddle");
    report.add("reddle_version", env!("CARGO_PKG_VERSION"));
    report.add("redis_mode", engine.config.mode_name());
    report.add("os", process::system_name());
    report.add("arch_bits", usize::BITS);
    report.add("monotonic_clock", Ticker::SOURCE);
    report.add(
        "multiplexing_api",
        if cfg!(target_os = "linux") {
            "epoll"
        } else {
            "kqueue"
        },
    );
    report.add("atomicvar_api", "rust-core");
    // This is what Redis gives when another compiler has built it.
    report.add("gcc_version", "0.0.0");
    report.add("process_id", std::process::id());
    report.add(
        "process_supervised",
        engine.config.process.supervised_by.unwrap_or("no"),
    );
    report.add("run_id", &engine.identity.run_id);
    report.add("tcp_port", engine.config.main_port());
    report.add("server_time_usec", engine.clock.micros());
    report.add("clock_offset_ms", engine.clock.offset_millis());
    report.add("clock_frozen", u8::from(engine.clock.is_frozen()));
    report.add("uptime_in_seconds", uptime);
    report.add("uptime_in_days", uptime / (24 * 3600));
    report.add("hz", engine.config.general.hz);
    report.add("configured_hz", engine.config.general.hz);
    report.add("lru_clock", engine.store.keyspace.now() / 1000 % (1 << 24));
    report.add_path("executable", std::env::current_exe().ok().as_deref());
    report.add_path("config_file", engine.identity.config_file.as_deref());
    report.add("io_threads_active", 0);
    let zone = String::from_utf8_lossy(&engine.config.network.availability_zone);
    if !zone.is_empty() {
        report.add("availability_zone", zone.replace(['\r', '\n'], " "));
    }
    if let Some(Pending { deadline, .. }) = &engine.shutdown.pending {
        report.add(
            "shutdown_in_milliseconds",
            deadline.saturating_sub(engine.replication.now).as_millis(),
        );
    }
    listeners(report, &engine.config);
}

/// As in Redis, `listener0` is always TCP, `listener1` the Unix socket and `listener2` TLS.
fn listeners(report: &mut Report, Config { network, tls, .. }: &Config) {
    let binds: String = network
        .bind
        .iter()
        .map(|address| format!(",bind={}", address.escape_debug()))
        .collect();
    let on_port = |name, port| {
        (port != 0 && !binds.is_empty()).then(|| format!("name={name}{binds},port={port}"))
    };
    let unix = network
        .unixsocket
        .as_ref()
        .map(|path| format!("name=unix,bind={}", path.display()));
    let kinds = [
        on_port("tcp", network.port.number),
        unix,
        on_port("tls", tls.tls_port),
    ];
    for (index, listener) in kinds.into_iter().enumerate() {
        if let Some(text) = listener {
            report.add(
                format_args!("listener{index}"),
                text.replace(['\r', '\n'], " "),
            );
        }
    }
}

fn clients(report: &mut Report, Context { engine, client, .. }: &Context) {
    /// A client counts as active for this long after its last request or reply.
    const ACTIVE_MILLIS: i64 = 512;
    report.add(
        "connected_clients",
        engine.clients.len() - engine.replication.replicas.iter().len(),
    );
    let bus_links = engine
        .cluster
        .as_ref()
        .map_or(0, |it| it.state.link_count());
    report.add("cluster_connections", bus_links);
    report.add("maxclients", engine.config.network.maxclients);
    let [input, output] = engine
        .stats
        .buffer_peaks
        .recent(engine.clock.uptime().as_secs());
    report.add("client_recent_max_input_buffer", input);
    report.add("client_recent_max_output_buffer", output);
    let Store {
        watches,
        waiters,
        tracking,
        pubsub,
        ..
    } = &engine.store;
    let shutdown = engine.shutdown.pending.as_ref();
    report.add(
        "blocked_clients",
        waiters.client_count()
            + engine.pause.held_count()
            + shutdown.map_or(0, |shutdown| shutdown.clients.len()),
    );
    report.add("tracking_clients", tracking.client_count());
    report.add("pubsub_clients", pubsub.subscriber_count());
    report.add("watching_clients", watches.client_count());
    report.add("clients_in_timeout_table", waiters.count_with_timeout());
    let active_since = engine.clock.real_now() - ACTIVE_MILLIS;
    let all = engine.clients.iter().chain([&**client]);
    let active = all.filter(|client| client.activity.active_at > active_since);
    report.add("active_clients", active.count());
    report.add("total_watched_keys", watches.key_count());
    report.add("total_blocking_keys", waiters.key_count());
    let on_deletion = waiters.count_keys_awaiting_any_change();
    report.add("total_blocking_keys_on_nokey", on_deletion);
}

fn sentinel(report: &mut Report, Context { engine, .. }: &Context) {
    if let Some(sentinel) = &engine.sentinel {
        for (name, value) in sentinel.state.figures() {
            report.add(name, value);
        }
    }
}

fn hot_keys(report: &mut Report, Context { engine, .. }: &Context) {
    if let Some(session) = &engine.hot_keys {
        let micros = session.own_ticks as f64 * engine.clock.micros_per_tick();
        report.add("hotkeys-tracking-active", u8::from(session.is_active()));
        report.add("hotkeys-cmd-cpu-time", micros as u64 / 1000);
    }
}

fn modules(report: &mut Report, Context { engine, .. }: &Context) {
    for Module { name, version, .. } in engine.registry.modules() {
        report.add(
            "module",
            format_args!("name={name},ver={version},api=1,filters=0,usedby=[],using=[],options=[]"),
        );
    }
}

fn cluster(report: &mut Report, Context { engine, .. }: &Context) {
    report.add("cluster_enabled", u8::from(engine.cluster.is_some()));
}

fn threads(report: &mut Report, Context { engine, .. }: &Context) {
    let clients = engine.clients.len();
    let traffic = &engine.stats.traffic;
    report.add(
        "io_thread_0",
        format_args!(
            "clients={clients},reads={},writes={}",
            traffic.reads, traffic.writes
        ),
    );
}

fn cpu(report: &mut Report, _: &Context) {
    let times = [
        ("", Some(CpuTime::of_process())),
        ("_children", Some(CpuTime::of_children())),
        ("_main_thread", CpuTime::of_thread()),
    ];
    for (suffix, time) in times {
        let Some(time) = time else {
            continue;
        };
        report.add(
            format_args!("used_cpu_sys{suffix}"),
            format_args!("{:.6}", time.system.as_secs_f64()),
        );
        report.add(
            format_args!("used_cpu_user{suffix}"),
            format_args!("{:.6}", time.user.as_secs_f64()),
        );
    }
}

fn keyspace(report: &mut Report, Context { engine, .. }: &Context) {
    for (index, db) in engine.store.keyspace.summaries().enumerate() {
        if db.keys == 0 {
            continue;
        }
        let keys = db.keys;
        let expires = db.keys_with_deadline;
        let subexpiry = db.keys_with_field_deadlines;
        report.add(
            format_args!("db{index}"),
            format_args!(
                "keys={keys},expires={expires},avg_ttl={},subexpiry={subexpiry}",
                db.mean_ttl
            ),
        );
    }
}

/// For each database and type, a histogram of the values' sizes in powers of two, such as
/// `2=7,1K=3`.
fn key_sizes(report: &mut Report, Context { engine, .. }: &Context) {
    let kinds = [
        (Kind::String, "strings_sizes"),
        (Kind::List, "lists_items"),
        (Kind::Set, "sets_items"),
        (Kind::SortedSet, "zsets_items"),
        (Kind::Hash, "hashes_items"),
    ];
    let bin = |(least, count): (usize, usize)| {
        let unit = least.max(1).ilog2() / 10;
        format!(
            "{}{}={count}",
            least >> (10 * unit),
            ["", "K", "M", "G", "T", "P", "E"][unit as usize]
        )
    };
    for index in 0..engine.store.keyspace.database_count() {
        for (kind, name) in kinds {
            let bins: Vec<_> = engine.store.keyspace.sizes(index, kind).map(bin).collect();
            if !bins.is_empty() {
                report.add(format_args!("db{index}_distrib_{name}"), bins.join(","));
            }
        }
    }
}
