//! `reddle dev-cluster`: runs a whole cluster on this machine, for as long as the command runs.

mod layout;
mod node;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::layout::Layout;
use self::node::{HOST, Node};
use super::{CatchSignals, Outcome, print_error};
use crate::os::scratch::Scratch;

const POLL_PERIOD: Duration = Duration::from_millis(10);
/// How long running nodes get to agree with each other. Loading and replicating data have no time
/// limit.
const AGREEMENT_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct DevCluster {
    /// The first of the consecutive ports [default: 7000]
    #[arg(long)]
    port: Option<u16>,
    /// How many nodes share the slots [default: 3]
    #[arg(long)]
    masters: Option<u16>,
    /// How many replicas each master has [default: 1]
    #[arg(long)]
    replicas: Option<u16>,
    /// Keep the cluster and its data here, and resume one that is here already
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl DevCluster {
    pub(super) fn run(&self, out: &mut impl Write, catch: CatchSignals) -> Outcome {
        let stop = catch(&[SIGINT, SIGTERM, SIGHUP])?;
        let scratch = Scratch::named_at_random();
        let folder = match &self.dir {
            Some(folder) => folder,
            None => scratch.create().map(|()| scratch.path())?,
        };
        let earlier = Layout::recall(folder)?;
        let layout = self.layout(earlier.map(|(layout, _)| layout))?;
        let is_formed = earlier.is_some_and(|(_, is_formed)| is_formed);
        layout.record(folder, is_formed)?;

        let nodes = layout
            .ports()
            .map(|port| Node::start(folder, port, self.dir.is_some()));
        let mut group = Group {
            nodes: nodes.collect::<Result<_, _>>()?,
            layout,
            stop,
        };
        let mut come_up = || {
            group.wait("start", Duration::MAX, |node| Ok(node.is_ready()))?;
            if !is_formed {
                group.form()?;
                layout.record(folder, true)?;
            }
            group.wait_until_whole()?;
            group.describe(out)
        };
        match come_up() {
            Err(_) if group.is_told_to_stop() => Ok(ExitCode::SUCCESS),
            outcome => outcome.and_then(|()| group.watch()),
        }
    }

    /// The layout that the flags ask for. When a cluster is resumed, omitted flags keep their
    /// earlier values, and others must match them.
    fn layout(&self, earlier: Option<Layout>) -> Outcome<Layout> {
        let usual = earlier.unwrap_or(Layout::DEFAULT);
        let layout = Layout {
            port: self.port.unwrap_or(usual.port),
            masters: self.masters.unwrap_or(usual.masters),
            replicas: self.replicas.unwrap_or(usual.replicas),
        };
        match earlier {
            Some(earlier) if earlier != layout => {
                Err(format!("The cluster in that folder was made with {earlier}").into())
            }
            _ => layout.checked(),
        }
    }
}

struct Group {
    nodes: Vec<Node>,
    layout: Layout,
    stop: Arc<AtomicBool>,
}

impl Group {
    fn is_told_to_stop(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Waits until `holds` has been true of each node in turn. `what` completes "did not" in the
    /// error.
    fn wait(
        &mut self,
        what: &str,
        timeout: Duration,
        holds: impl Fn(&mut Node) -> Outcome<bool>,
    ) -> Outcome<()> {
        let started = Instant::now();
        for nth in 0..self.nodes.len() {
            while !holds(&mut self.nodes[nth])? {
                if let Some(exit_report) = self.nodes.iter_mut().find_map(Node::exit_report) {
                    return Err(exit_report.into());
                }
                if self.is_told_to_stop() || started.elapsed() > timeout {
                    return Err(format!("{HOST}:{} did not {what}", self.nodes[nth].port).into());
                }
                sleep(POLL_PERIOD);
            }
        }
        Ok(())
    }

    fn form(&mut self) -> Outcome<()> {
        let layout = self.layout;
        let masters = usize::from(self.layout.masters);
        for (nth, node) in self.nodes.iter_mut().enumerate() {
            // An earlier attempt to form the cluster may have been interrupted. The reset fails on
            // a master that has keys, so it loses no data.
            node.ask("CLUSTER RESET HARD")?;
            node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", nth + 1))?;
            if nth < masters {
                let (first, last) = layout.slots_of(nth).into_inner();
                node.ask(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"))?;
            }
        }
        // Gossip would introduce them too, but takes seconds.
        for node in &mut self.nodes {
            for other in layout.port..node.port {
                node.ask(&format!("CLUSTER MEET {HOST} {other}"))?;
            }
        }
        self.wait("meet the others", AGREEMENT_TIMEOUT, |node| {
            let view = node.ask("CLUSTER NODES")?;
            Ok(view.lines().count() == layout.ports().len() && !view.contains("handshake"))
        })?;
        for nth in masters..self.nodes.len() {
            let master = self.nodes[nth % masters].ask("CLUSTER MYID")?;
            self.nodes[nth].ask(&format!("CLUSTER REPLICATE {master}"))?;
        }
        let replicas = self.nodes.len() - masters;
        self.wait("learn of the replicas", AGREEMENT_TIMEOUT, |node| {
            Ok(node.ask("CLUSTER NODES")?.matches("slave").count() == replicas)
        })
    }

    fn wait_until_whole(&mut self) -> Outcome<()> {
        self.wait("report cluster_state:ok", AGREEMENT_TIMEOUT, |node| {
            Ok(node.ask("CLUSTER INFO")?.contains("cluster_state:ok"))
        })?;
        // A Pub/Sub message that was published before the links are up would miss some nodes.
        self.wait("link to the others", AGREEMENT_TIMEOUT, |node| {
            Ok(!node.ask("CLUSTER NODES")?.contains("disconnected"))
        })?;
        self.wait("reach its master", Duration::MAX, |node| {
            Ok(!node
                .ask("INFO replication")?
                .contains("master_link_status:down"))
        })
    }

    /// Prints each node's role and slots. They are read from the cluster, since a resumed one may
    /// have failed over or been resharded.
    fn describe(&mut self, out: &mut impl Write) -> Outcome<()> {
        let view = self.nodes[0].ask("CLUSTER NODES")?;
        let mut rows: Vec<Vec<_>> = view
            .lines()
            .map(|line| line.split([' ', '@']).collect())
            .collect();
        rows.sort_by_key(|row| row.get(1).map(|address| (address.len(), *address)));
        for row in &rows {
            let [_, address, _, _, master, _, _, _, _, slots @ ..] = &row[..] else {
                continue;
            };
            match rows.iter().find(|row| row[0] == *master) {
                Some(master) => writeln!(out, "{address} replica of {}", master[1])?,
                None => writeln!(out, "{address} master, slots {}", slots.join(" "))?,
            }
        }
        writeln!(
            out,
            "The cluster is ready. Try `reddle cli -c -p {}`. Ctrl-C stops it.",
            self.layout.port
        )?;
        Ok(out.flush()?)
    }

    /// Waits for Ctrl-C. If a node exits, the others keep running, so that failovers can be tried.
    fn watch(&mut self) -> Outcome {
        while !self.is_told_to_stop() {
            self.nodes.retain_mut(|node| match node.exit_report() {
                Some(report) => {
                    print_error(report);
                    false
                }
                None => true,
            });
            if self.nodes.is_empty() {
                return Err("No node is left".into());
            }
            sleep(5 * POLL_PERIOD);
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Drop for Group {
    /// Signals all nodes at once, so that none has time to mark another as failed.
    fn drop(&mut self) {
        for node in &mut self.nodes {
            node.ask_to_stop();
        }
    }
}
