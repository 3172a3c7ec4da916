//! Monitoring: keeping the connections open, sending PING, INFO and hello messages, handling the
//! replies, and deciding which instances are subjectively down.

use super::Millis;
use super::common::{Common, Level};
use super::group::{Group, InstanceId};
use super::hello::{self, Hello};
use super::link::{Link, RequestKind};
use super::node::Sent;
use super::report::{Report, Role};
use crate::config::Config;
use crate::resp::Value;
use crate::text::quote;
use crate::wire::{Route, Wires};

/// How often a replica is sent INFO while its master is down, a failover is running, or its own
/// link to the master is down.
const URGENT_INFO_PERIOD: Millis = 1000;
const QUOTED_BYTES: usize = 128;

/// Truncates and quotes another server's text, so that it is safe to log.
pub(super) fn excerpt(text: &[u8]) -> String {
    quote(&text[..text.len().min(QUOTED_BYTES)])
}

impl Group {
    pub fn probe(&mut self, wires: &mut dyn Wires, config: &Config, common: &mut Common) {
        for instance in self.instance_ids() {
            self.drop_dead_links(instance, common);
            self.dial(instance, wires, config, common);
            if self[instance].commands.has_room() {
                self.send_routine(instance, config, common);
            }
        }
    }

    /// Closes connections that have gone quiet. TCP can fail without telling either end, and a
    /// healthy server should not be declared down for that.
    fn drop_dead_links(&mut self, instance: InstanceId, common: &Common) {
        let patience = self.policy.down_after / 2;
        let periods = &common.periods;
        let node = &mut self[instance];
        let is_dead = |link: &Link, silence| {
            let min_age = if link.is_up() {
                periods.min_link_reconnect
            } else {
                periods.ping
            };
            common.is_due(link.dialled_at(), min_age) && common.since(link.heard_at()) > silence
        };
        if node.silence(common.now) > patience && is_dead(&node.commands, patience) {
            node.commands.hang_up();
        }
        // Our own hello messages come back on this connection, so a working one is never quiet.
        if is_dead(&node.hellos, 3 * periods.publish) {
            node.hellos.hang_up();
        }
    }

    fn dial(
        &mut self,
        instance: InstanceId,
        wires: &mut dyn Wires,
        config: &Config,
        common: &mut Common,
    ) {
        let period = common.periods.ping.min(self.policy.down_after);
        let is_due =
            |link: &Link| link.wire().is_none() && common.is_due(link.dialled_at(), period);
        if is_due(&self[instance].hellos) && !matches!(instance, InstanceId::Peer(_)) {
            let mut link = self.open(instance, "pubsub", wires, config, common);
            self.send_on(
                &mut link,
                instance,
                RequestKind::Subscription,
                &[b"SUBSCRIBE", hello::CHANNEL],
            );
            self[instance].hellos = link;
        }
        if is_due(&self[instance].commands) {
            self[instance].commands = self.open(instance, "cmd", wires, config, common);
            self[instance].sent = Sent::default();
            // It may have moved.
            if self[instance].address.is_named() {
                common.names.look_up(&self[instance].address.host);
            }
        }
    }

    /// Dials an instance, and queues AUTH and CLIENT SETNAME on the new link.
    fn open(
        &self,
        instance: InstanceId,
        purpose: &str,
        wires: &mut dyn Wires,
        config: &Config,
        common: &Common,
    ) -> Link {
        let address = &self[instance].address;
        let settings = &common.settings;
        let route = Route {
            host: &address.host,
            port: address.port,
            is_encrypted: config.tls.tls_replication,
        };
        let mut link = Link::over(wires.dial(route, config), common.now);
        let (user, password): (&[u8], _) = match instance {
            InstanceId::Peer(_) if settings.password.is_empty() => {
                (b"", &config.security.requirepass)
            }
            InstanceId::Peer(_) => (&settings.user, &settings.password),
            _ => (&self.policy.user, &self.policy.password),
        };
        match (user, &password[..]) {
            (_, []) => {}
            ([], password) => self.send_on(
                &mut link,
                instance,
                RequestKind::Command("AUTH"),
                &[b"AUTH", password],
            ),
            (user, password) => self.send_on(
                &mut link,
                instance,
                RequestKind::Command("AUTH"),
                &[b"AUTH", user, password],
            ),
        }
        let name = format!("sentinel-{}-{purpose}", &common.id[..8]);
        self.send_on(
            &mut link,
            instance,
            RequestKind::Nothing,
            &[b"CLIENT", b"SETNAME", name.as_bytes()],
        );
        link
    }

    fn send_routine(&mut self, instance: InstanceId, config: &Config, common: &Common) {
        let now = Some(common.now);
        if !matches!(instance, InstanceId::Peer(_))
            && common.is_due(self[instance].sent.info, self.info_period(instance, common))
        {
            self[instance].sent.info = now;
            self.send(instance, RequestKind::Info, &[b"INFO"]);
        }
        if common.is_due(
            self[instance].sent.ping,
            common.periods.ping.min(self.policy.down_after),
        ) {
            let node = &mut self[instance];
            node.sent.ping = now;
            node.pings.waiting_since.get_or_insert(common.now);
            self.send(instance, RequestKind::Ping, &[b"PING"]);
        }
        if common.is_due(self[instance].sent.hello, common.periods.publish) {
            self[instance].sent.hello = now;
            let message = self.hello_for(instance, config, common);
            self.send(
                instance,
                RequestKind::Command("PUBLISH"),
                &[b"PUBLISH", hello::CHANNEL, message.as_bytes()],
            );
        }
    }

    fn info_period(&self, instance: InstanceId, common: &Common) -> Millis {
        let is_amiss =
            self.master.is_down() || self.failover.is_some() || !self[instance].report.is_link_up;
        let is_urgent = instance != InstanceId::Master && is_amiss;
        if is_urgent {
            common.periods.info.min(URGENT_INFO_PERIOD)
        } else {
            common.periods.info
        }
    }

    fn hello_for(&self, instance: InstanceId, config: &Config, common: &Common) -> String {
        let settings = &common.settings;
        let master = self.current_master();
        let local_ip = || self[instance].commands.local_ip().map(|ip| ip.to_string());
        let host = settings
            .announce_ip
            .clone()
            .or_else(local_ip)
            .unwrap_or_default();
        let port = match settings.announce_port {
            0 if config.tls.tls_replication && config.tls.tls_port != 0 => config.tls.tls_port,
            0 => config.main_port(),
            port => port,
        };
        Hello {
            sender: (&host, port),
            id: &common.id,
            epoch: common.epoch,
            group: &self.name,
            master: (&common.host_of(master), master.port),
            config_epoch: self.config_epoch,
        }
        .to_string()
    }

    /// Handles the replies on all the group's links. Hello messages may concern any group, so they
    /// are added to `hellos` for the caller to handle.
    pub fn listen(
        &mut self,
        wires: &mut dyn Wires,
        hellos: &mut Vec<Vec<u8>>,
        common: &mut Common,
    ) {
        for instance in self.instance_ids() {
            match self[instance].commands.receive(wires, common.now) {
                Ok(replies) => {
                    for (request, reply) in replies {
                        self.handle_reply(instance, request, reply, common);
                    }
                }
                Err(cause) => self.complain(instance, cause, common),
            }
            match self[instance].hellos.receive(wires, common.now) {
                Ok(replies) => {
                    for (request, reply) in replies {
                        if let Some(hello) =
                            self.handle_pubsub_reply(instance, request, reply, common)
                        {
                            hellos.push(hello);
                        }
                    }
                }
                Err(cause) => self.complain(instance, cause, common),
            }
        }
    }

    fn handle_reply(
        &mut self,
        instance: InstanceId,
        request: Option<RequestKind>,
        reply: Value,
        common: &mut Common,
    ) {
        match (request, reply) {
            (None, _) => {
                self.complain(instance, "a reply answers nothing", common);
                self[instance].commands.hang_up();
            }
            (Some(RequestKind::Ping), reply) => self.handle_ping_reply(instance, &reply, common),
            (Some(RequestKind::Info), Value::Bulk(text)) => match Report::parse(&text) {
                Some(report) => self.handle_info(instance, report, text, common),
                None => self.complain(instance, "its INFO makes no sense", common),
            },
            (Some(RequestKind::Command(command)), Value::Error(text)) => {
                self.note_refusal(instance, command, &text, common)
            }
            (Some(RequestKind::Info), Value::Error(text)) => {
                self.note_refusal(instance, "INFO", &text, common)
            }
            (Some(RequestKind::Opinion), Value::Error(text)) => {
                self.note_refusal(instance, "SENTINEL", &text, common)
            }
            (Some(RequestKind::Info), _) => self.complain(instance, "its INFO is no text", common),
            (Some(RequestKind::Opinion), reply) => {
                match self[instance].opinion.update(&reply, common.now) {
                    // Each answer may be the one that completes a quorum or an election.
                    Some(()) => common.tick_soon(),
                    None => {
                        self.complain(instance, "its opinion of the master makes no sense", common)
                    }
                }
            }
            _ => {}
        }
    }

    /// Handles a reply on the Pub/Sub link. If it is a hello message, returns its payload.
    fn handle_pubsub_reply(
        &mut self,
        instance: InstanceId,
        request: Option<RequestKind>,
        reply: Value,
        common: &mut Common,
    ) -> Option<Vec<u8>> {
        match (request, reply) {
            (Some(RequestKind::Subscription), Value::Error(text)) => {
                self.note_refusal(instance, "SUBSCRIBE", &text, common);
                self[instance].hellos.hang_up();
            }
            (Some(_), _) => {}
            (None, reply) => {
                if let Value::Aggregate(_, items) = reply
                    && let Ok([Value::Bulk(kind), _, Value::Bulk(message)]) =
                        <[_; 3]>::try_from(items)
                    && kind == b"message"
                {
                    return Some(message);
                }
                self.complain(
                    instance,
                    "a reply on the hello channel is no message",
                    common,
                );
            }
        }
        None
    }

    fn handle_ping_reply(&mut self, instance: InstanceId, reply: &Value, common: &mut Common) {
        self[instance].pings.replied_at = common.now;
        let (Value::Status(text) | Value::Error(text)) = reply else {
            return self.complain(instance, "its answer to PING makes no sense", common);
        };
        let is_down = self[instance].is_down();
        let pings = &mut self[instance].pings;
        match text.split(|&byte| byte == b' ').next().unwrap_or_default() {
            code @ (b"PONG" | b"LOADING" | b"MASTERDOWN") => {
                pings.valid_reply_at = common.now;
                pings.waiting_since = None;
                if code == b"PONG" {
                    pings.rebooted_at = None;
                }
            }
            b"BUSY" if is_down && !pings.was_told_to_kill_script => {
                pings.was_told_to_kill_script = true;
                self.send(
                    instance,
                    RequestKind::Command("SCRIPT KILL"),
                    &[b"SCRIPT", b"KILL"],
                );
            }
            code => {
                self.note_refusal(instance, "PING", text, common);
                // The server may since have been given our password. Reconnecting sends AUTH again.
                if code == b"NOAUTH" {
                    self[instance].commands.hang_up();
                }
            }
        }
    }

    fn note_refusal(&self, instance: InstanceId, command: &str, error: &[u8], common: &mut Common) {
        // If AUTH was renamed, the error quotes its arguments after a comma, and they are secret.
        let error = if command == "AUTH" {
            error.split(|&byte| byte == b',').next()
        } else {
            Some(error)
        };
        let node = self.describe(instance, common);
        let error = excerpt(error.unwrap_or_default());
        common.complain(format!("{command} failed on {node}: {error}"));
    }

    fn complain(&self, instance: InstanceId, cause: &str, common: &mut Common) {
        common.complain(format!(
            "Ignoring a reply from {}: {cause}",
            self.describe(instance, common)
        ));
    }

    /// Updates each instance's SDOWN state, and emits `+sdown` or `-sdown` when it changes.
    pub fn update_sdown(&mut self, common: &mut Common) {
        for instance in self.instance_ids() {
            let is_down = self[instance].silence(common.now) > self.policy.down_after
                || instance == InstanceId::Master && self.is_master_unfit(common);
            if is_down != self[instance].is_down() {
                let channel = if is_down { "+sdown" } else { "-sdown" };
                self.emit(common, Level::Warning, channel, instance);
                let pings = &mut self[instance].pings;
                pings.sdown_since = is_down.then_some(common.now);
                pings.was_told_to_kill_script = false;
            }
            if is_down {
                self[instance].pings.was_down_at = Some(common.now);
            }
        }
    }

    /// Whether the master counts as down although it answers: it has long reported being a replica,
    /// or it is taking too long to load its data after a restart.
    fn is_master_unfit(&self, common: &Common) -> bool {
        let master = &self.master;
        let policy = &self.policy;
        let is_replica = master.report.role == Role::Replica
            && common.since(master.role_since) > policy.down_after + 2 * common.periods.info;
        is_replica
            || master
                .pings
                .rebooted_at
                .is_some_and(|at| common.since(at) > policy.reboot_down_after)
    }
}
