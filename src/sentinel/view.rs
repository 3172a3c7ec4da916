//! Reports of a Sentinel's state, for the SENTINEL subcommands and INFO. The fields have Redis's
//! names and order, because clients depend on both.

use std::iter;

use super::admin::Outcome;
use super::common::Common;
use super::failover::Reconfiguring;
use super::group::{Group, InstanceId};
use super::node::Node;
use super::scripts::Job;
use super::{Millis, Sentinel};

#[derive(Default)]
pub struct Fields(pub Vec<(&'static str, String)>);

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.0.push((name, value.to_string()));
    }

    fn add_any(&mut self, name: &'static str, value: Option<impl ToString>) {
        self.0.extend(value.map(|value| (name, value.to_string())));
    }
}

#[derive(Clone, Copy)]
pub enum Kind {
    Master,
    Replica,
    Sentinel,
}

impl Sentinel {
    pub fn id(&self) -> &str {
        &self.common.id
    }

    pub fn group_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.groups.keys().map(String::as_str)
    }

    pub fn master_address(&self, group: &[u8]) -> Option<(String, u16)> {
        let address = self.group(group).ok()?.current_master();
        Some((self.common.host_of(address), address.port))
    }

    /// Describes a group's instances of one kind. Replicas with `replica-announced no` are left
    /// out.
    pub fn list(&self, group: &[u8], kind: Kind) -> Outcome<Vec<Fields>> {
        let group = self.group(group)?;
        let listed = group
            .instance_ids()
            .filter(|&instance| match (kind, instance) {
                (Kind::Master, InstanceId::Master) | (Kind::Sentinel, InstanceId::Peer(_)) => true,
                (Kind::Replica, InstanceId::Replica(_)) => group[instance].report.is_announced,
                _ => false,
            });
        Ok(listed
            .map(|instance| group.fields(instance, &self.common))
            .collect())
    }

    /// The age and the text of the last INFO reply from a group's master and from each replica.
    pub fn cached_info(&self, group: &str) -> Vec<(Millis, Option<&[u8]>)> {
        let group = self.groups.get(group);
        let servers = group
            .into_iter()
            .flat_map(|group| iter::once(&group.master).chain(&group.replicas));
        let cached = servers.map(|node| node.info.as_ref());
        cached
            .map(|info| {
                info.map_or((0, None), |(at, text)| {
                    (self.common.since(*at), Some(&text[..]))
                })
            })
            .collect()
    }

    /// Each queued script, with the fields that SENTINEL PENDING-SCRIPTS shows after its arguments.
    pub fn pending_scripts(&self) -> Vec<(&Job, Fields)> {
        let describe = |job: &Job| {
            let mut fields = Fields::default();
            let age = self.common.since(job.start);
            fields.add(
                "flags",
                if job.process.is_some() {
                    "running"
                } else {
                    "scheduled"
                },
            );
            fields.add("pid", job.process.unwrap_or(0));
            match job.process {
                Some(_) => fields.add("run-time", age),
                None => fields.add("run-delay", (-age).max(0)),
            }
            fields.add("retry-num", job.runs);
            fields
        };
        self.common
            .scripts
            .jobs()
            .iter()
            .map(|job| (job, describe(job)))
            .collect()
    }

    pub fn periods(&self) -> Fields {
        let mut periods = self.common.periods.clone();
        Fields(
            periods
                .by_name()
                .into_iter()
                .map(|(name, millis)| (name, millis.to_string()))
                .collect(),
        )
    }

    /// The names and values in the Sentinel section of INFO.
    pub fn figures(&self) -> Vec<(String, String)> {
        let common = &self.common;
        let mut own = Fields::default();
        own.add("masters", self.groups.len());
        own.add("tilt", u8::from(common.tilt.is_on()));
        own.add(
            "tilt_since_seconds",
            common
                .tilt
                .since()
                .map_or(-1, |since| common.since(since) / 1000),
        );
        own.add("total_tilt", common.tilt.count());
        own.add("running_scripts", common.scripts.running_count());
        own.add("scripts_queue_length", common.scripts.jobs().len());
        own.add("simulate_failure_flags", common.failures.bits());
        let own = own
            .0
            .into_iter()
            .map(|(name, value)| (format!("sentinel_{name}"), value));
        let groups = self.groups.values().zip(0..);
        own.chain(groups.map(|(group, index)| (format!("master{index}"), group.summary(common))))
            .collect()
    }
}

impl Group {
    fn summary(&self, common: &Common) -> String {
        let Self {
            name,
            master,
            replicas,
            peers,
            ..
        } = self;
        let status = match self.odown_since {
            Some(_) => "odown",
            None if master.is_down() => "sdown",
            None => "ok",
        };
        let host = common.host_of(&master.address);
        let port = master.address.port;
        let replicas = replicas.len();
        let sentinels = peers.len() + 1;
        format!(
            "name={name},status={status},address={host}:{port},slaves={replicas},sentinels={sentinels}"
        )
    }

    fn flags(&self, instance: InstanceId, common: &Common) -> String {
        let node = &self[instance];
        let is_master = instance == InstanceId::Master;
        let is_peer = matches!(instance, InstanceId::Peer(_));
        let failover = self.failover.as_ref();
        let flags = [
            ("s_down", node.is_down()),
            ("o_down", is_master && self.odown_since.is_some()),
            ("master", is_master),
            ("slave", !is_master && !is_peer),
            ("sentinel", is_peer),
            (
                "disconnected",
                !node.commands.is_up() || !is_peer && !node.is_subscribed(),
            ),
            ("master_down", node.opinion.says_down(common)),
            ("failover_in_progress", is_master && failover.is_some()),
            (
                "promoted",
                failover
                    .and_then(|failover| failover.chosen())
                    .map(InstanceId::Replica)
                    == Some(instance),
            ),
            (
                "reconf_sent",
                matches!(node.reconfiguring, Some(Reconfiguring::SentAt(_))),
            ),
            (
                "reconf_inprog",
                node.reconfiguring == Some(Reconfiguring::Syncing),
            ),
            (
                "reconf_done",
                node.reconfiguring == Some(Reconfiguring::Done),
            ),
            (
                "force_failover",
                is_master && failover.is_some_and(|failover| failover.is_forced),
            ),
            ("script_kill_sent", node.pings.was_told_to_kill_script),
            ("master_reboot", node.pings.rebooted_at.is_some()),
        ];
        flags
            .iter()
            .filter(|(_, is_set)| *is_set)
            .map(|(name, _)| *name)
            .collect::<Vec<_>>()
            .join(",")
    }

    fn fields(&self, instance: InstanceId, common: &Common) -> Fields {
        let node = &self[instance];
        let is_master = instance == InstanceId::Master;
        let mut fields = Fields::default();
        let age = |time| common.since(time);
        fields.add("name", self.name_of(instance, common));
        fields.add("ip", common.host_of(&node.address));
        fields.add("port", node.address.port);
        fields.add("runid", &node.id);
        fields.add("flags", self.flags(instance, common));
        fields.add("link-pending-commands", node.commands.awaited_count());
        fields.add("link-refcount", 1);
        let failover = self.failover.as_ref().filter(|_| is_master);
        fields.add_any(
            "failover-state",
            failover.map(|failover| failover.stage_name()),
        );
        fields.add("last-ping-sent", node.pings.waiting_since.map_or(0, age));
        fields.add("last-ok-ping-reply", age(node.pings.valid_reply_at));
        fields.add("last-ping-reply", age(node.pings.replied_at));
        fields.add_any("s-down-time", node.pings.sdown_since.map(age));
        fields.add_any(
            "o-down-time",
            self.odown_since.filter(|_| is_master).map(age),
        );
        fields.add("down-after-milliseconds", self.policy.down_after);
        if !matches!(instance, InstanceId::Peer(_)) {
            fields.add("info-refresh", node.reported_at().map_or(0, age));
            fields.add("role-reported", node.report.role.name());
            fields.add("role-reported-time", age(node.role_since));
        }
        match instance {
            InstanceId::Master => self.add_own_fields(&mut fields),
            InstanceId::Replica(_) => add_replica_fields(node, &mut fields),
            InstanceId::Peer(_) => {
                let (leader, epoch) = node.opinion.vote.clone().unwrap_or(("?".into(), 0));
                fields.add("last-hello-message", age(node.last_hello_at));
                fields.add("voted-leader", leader);
                fields.add("voted-leader-epoch", epoch);
            }
        }
        fields
    }

    fn add_own_fields(&self, fields: &mut Fields) {
        let policy = &self.policy;
        fields.add("config-epoch", self.config_epoch);
        fields.add("num-slaves", self.replicas.len());
        fields.add("num-other-sentinels", self.peers.len());
        fields.add("quorum", policy.quorum);
        fields.add("failover-timeout", policy.failover_timeout);
        fields.add("parallel-syncs", policy.parallel_syncs);
        for (name, script) in [
            ("notification-script", &policy.notification_script),
            ("client-reconfig-script", &policy.client_reconfig_script),
        ] {
            fields.add_any(name, script.as_deref().map(String::from_utf8_lossy));
        }
    }
}

fn add_replica_fields(Node { report, .. }: &Node, fields: &mut Fields) {
    let (host, port) = report.master.clone().unwrap_or(("?".into(), 0));
    fields.add("master-link-down-time", report.link_down_for);
    fields.add(
        "master-link-status",
        if report.is_link_up { "ok" } else { "err" },
    );
    fields.add("master-host", host);
    fields.add("master-port", port);
    fields.add("slave-priority", report.priority);
    fields.add("slave-repl-offset", report.offset);
    fields.add("replica-announced", u8::from(report.is_announced));
}
