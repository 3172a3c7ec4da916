//! Keeping links open, sending the routine requests, and judging each node by its answers.

use super::Millis;
use super::common::{Common, Level};
use super::group::{Group, Who};
use super::hello::{self, Hello};
use super::link::{Ask, Link};
use super::node::Sent;
use super::report::{Report, Role};
use crate::config::Config;
use crate::resp::Value;
use crate::text::quote;
use crate::wire::{Route, Wires};

/// How often a replica is asked for INFO while something is amiss.
const URGENT_INFO_PERIOD: Millis = 1000;
const QUOTED_BYTES: usize = 128;

/// The start of another server's text, fit for the log.
pub(super) fn excerpt(text: &[u8]) -> String {
    quote(&text[..text.len().min(QUOTED_BYTES)])
}

impl Group {
    pub fn probe(&mut self, wires: &mut dyn Wires, config: &Config, common: &mut Common) {
        for who in self.everyone() {
            self.drop_dead_links(who, common);
            self.dial(who, wires, config, common);
            if self[who].commands.has_room() {
                self.send_routine(who, config, common);
            }
        }
    }

    /// A connection can die without either end being told.
    fn drop_dead_links(&mut self, who: Who, common: &Common) {
        let patience = self.policy.down_after / 2;
        let periods = &common.periods;
        let node = &mut self[who];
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
        // Our own hellos come back on it.
        if is_dead(&node.hellos, 3 * periods.publish) {
            node.hellos.hang_up();
        }
    }

    fn dial(&mut self, who: Who, wires: &mut dyn Wires, config: &Config, common: &mut Common) {
        let period = common.periods.ping.min(self.policy.down_after);
        let is_due =
            |link: &Link| link.wire().is_none() && common.is_due(link.dialled_at(), period);
        if is_due(&self[who].hellos) && !matches!(who, Who::Peer(_)) {
            let mut link = self.open(who, "pubsub", wires, config, common);
            self.send_on(
                &mut link,
                who,
                Ask::Subscription,
                &[b"SUBSCRIBE", hello::CHANNEL],
            );
            self[who].hellos = link;
        }
        if is_due(&self[who].commands) {
            self[who].commands = self.open(who, "cmd", wires, config, common);
            self[who].sent = Sent::default();
            // It may have moved.
            if self[who].address.is_named() {
                common.names.look_up(&self[who].address.host);
            }
        }
    }

    fn open(
        &self,
        who: Who,
        purpose: &str,
        wires: &mut dyn Wires,
        config: &Config,
        common: &Common,
    ) -> Link {
        let address = &self[who].address;
        let settings = &common.settings;
        let route = Route {
            host: &address.host,
            port: address.port,
            is_encrypted: config.tls.tls_replication,
        };
        let mut link = Link::over(wires.dial(route, config), common.now);
        let (user, password): (&[u8], _) = match who {
            Who::Peer(_) if settings.password.is_empty() => (b"", &config.security.requirepass),
            Who::Peer(_) => (&settings.user, &settings.password),
            _ => (&self.policy.user, &self.policy.password),
        };
        match (user, &password[..]) {
            (_, []) => {}
            ([], password) => {
                self.send_on(&mut link, who, Ask::Order("AUTH"), &[b"AUTH", password])
            }
            (user, password) => self.send_on(
                &mut link,
                who,
                Ask::Order("AUTH"),
                &[b"AUTH", user, password],
            ),
        }
        let name = format!("sentinel-{}-{purpose}", &common.id[..8]);
        self.send_on(
            &mut link,
            who,
            Ask::Nothing,
            &[b"CLIENT", b"SETNAME", name.as_bytes()],
        );
        link
    }

    fn send_routine(&mut self, who: Who, config: &Config, common: &Common) {
        let now = Some(common.now);
        if !matches!(who, Who::Peer(_))
            && common.is_due(self[who].sent.info, self.info_period(who, common))
        {
            self[who].sent.info = now;
            self.send(who, Ask::Info, &[b"INFO"]);
        }
        if common.is_due(
            self[who].sent.ping,
            common.periods.ping.min(self.policy.down_after),
        ) {
            let node = &mut self[who];
            (node.sent.ping, node.pulse.waiting_since) = (now, node.pulse.waiting_since.or(now));
            self.send(who, Ask::Ping, &[b"PING"]);
        }
        if common.is_due(self[who].sent.hello, common.periods.publish) {
            self[who].sent.hello = now;
            let message = self.hello_for(who, config, common);
            self.send(
                who,
                Ask::Order("PUBLISH"),
                &[b"PUBLISH", hello::CHANNEL, message.as_bytes()],
            );
        }
    }

    fn info_period(&self, who: Who, common: &Common) -> Millis {
        let is_amiss =
            self.master.is_down() || self.failover.is_some() || !self[who].report.is_link_up;
        let is_urgent = who != Who::Master && is_amiss;
        common.periods.info.min(if is_urgent {
            URGENT_INFO_PERIOD
        } else {
            Millis::MAX
        })
    }

    fn hello_for(&self, who: Who, config: &Config, common: &Common) -> String {
        let settings = &common.settings;
        let master = self.current_master();
        let local_ip = || self[who].commands.local_ip().map(|ip| ip.to_string());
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

    /// Hello messages may be about any group, so they are only collected.
    pub fn listen(
        &mut self,
        wires: &mut dyn Wires,
        hellos: &mut Vec<Vec<u8>>,
        common: &mut Common,
    ) {
        for who in self.everyone() {
            match self[who].commands.receive(wires, common.now) {
                Ok(replies) => replies
                    .into_iter()
                    .for_each(|(ask, reply)| self.hear(who, ask, reply, common)),
                Err(cause) => self.complain(who, cause, common),
            }
            match self[who].hellos.receive(wires, common.now) {
                Ok(replies) => hellos.extend(
                    replies
                        .into_iter()
                        .filter_map(|(ask, reply)| self.overhear(who, ask, reply, common)),
                ),
                Err(cause) => self.complain(who, cause, common),
            }
        }
    }

    fn hear(&mut self, who: Who, ask: Option<Ask>, reply: Value, common: &mut Common) {
        match (ask, reply) {
            (None, _) => {
                self.complain(who, "a reply answers nothing", common);
                self[who].commands.hang_up();
            }
            (Some(Ask::Ping), reply) => self.hear_pong(who, &reply, common),
            (Some(Ask::Info), Value::Bulk(text)) => match Report::parse(&text) {
                Some(report) => self.hear_report(who, report, text, common),
                None => self.complain(who, "its INFO makes no sense", common),
            },
            (Some(Ask::Order(command)), Value::Error(text)) => {
                self.note_refusal(who, command, &text, common)
            }
            (Some(Ask::Info), Value::Error(text)) => self.note_refusal(who, "INFO", &text, common),
            (Some(Ask::Opinion), Value::Error(text)) => {
                self.note_refusal(who, "SENTINEL", &text, common)
            }
            (Some(Ask::Info), _) => self.complain(who, "its INFO is no text", common),
            (Some(Ask::Opinion), reply) => match self[who].opinion.update(&reply, common.now) {
                // Each answer may be the one that completes a quorum or an election.
                Some(()) => common.hurry(),
                None => self.complain(who, "its opinion of the master makes no sense", common),
            },
            _ => {}
        }
    }

    /// A reply on the link for hellos. Gives the message, if it is one.
    fn overhear(
        &mut self,
        who: Who,
        ask: Option<Ask>,
        reply: Value,
        common: &mut Common,
    ) -> Option<Vec<u8>> {
        match (ask, reply) {
            (Some(Ask::Subscription), Value::Error(text)) => {
                self.note_refusal(who, "SUBSCRIBE", &text, common);
                self[who].hellos.hang_up();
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
                self.complain(who, "a reply on the hello channel is no message", common);
            }
        }
        None
    }

    fn hear_pong(&mut self, who: Who, reply: &Value, common: &mut Common) {
        self[who].pulse.answered_at = common.now;
        let (Value::Status(text) | Value::Error(text)) = reply else {
            return self.complain(who, "its answer to PING makes no sense", common);
        };
        let is_down = self[who].is_down();
        let pulse = &mut self[who].pulse;
        match text.split(|&byte| byte == b' ').next().unwrap_or_default() {
            code @ (b"PONG" | b"LOADING" | b"MASTERDOWN") => {
                pulse.answered_well_at = common.now;
                pulse.waiting_since = None;
                pulse.rebooted_at.take_if(|_| code == b"PONG");
            }
            b"BUSY" if is_down && !pulse.was_told_to_kill_script => {
                pulse.was_told_to_kill_script = true;
                self.send(who, Ask::Order("SCRIPT KILL"), &[b"SCRIPT", b"KILL"]);
            }
            code => {
                self.note_refusal(who, "PING", text, common);
                // Its password may have become the one that we have.
                if code == b"NOAUTH" {
                    self[who].commands.hang_up();
                }
            }
        }
    }

    fn note_refusal(&self, who: Who, command: &str, error: &[u8], common: &mut Common) {
        // An error for an unknown command repeats its arguments.
        let error = if command == "AUTH" {
            error.split(|&byte| byte == b',').next()
        } else {
            Some(error)
        };
        let node = self.describe(who, common);
        let error = excerpt(error.unwrap_or_default());
        common.complain(format!("{command} failed on {node}: {error}"));
    }

    fn complain(&self, who: Who, cause: &str, common: &mut Common) {
        common.complain(format!(
            "Ignoring a reply from {}: {cause}",
            self.describe(who, common)
        ));
    }

    /// Decides which nodes are down, as far as this Sentinel can tell by itself.
    pub fn judge_nodes(&mut self, common: &mut Common) {
        for who in self.everyone() {
            let is_down = self[who].silence(common.now) > self.policy.down_after
                || who == Who::Master && self.is_master_unfit(common);
            if is_down != self[who].is_down() {
                self.tell(
                    common,
                    Level::Warning,
                    if is_down { "+sdown" } else { "-sdown" },
                    who,
                );
                let pulse = &mut self[who].pulse;
                pulse.down_since = is_down.then_some(common.now);
                pulse.was_told_to_kill_script = false;
            }
            if is_down {
                self[who].pulse.was_down_at = Some(common.now);
            }
        }
    }

    /// It answers, but has long been a replica, or is taking too long to come back from a restart.
    fn is_master_unfit(&self, common: &Common) -> bool {
        let master = &self.master;
        let policy = &self.policy;
        let is_replica = master.report.role == Role::Replica
            && common.since(master.role_since) > policy.down_after + 2 * common.periods.info;
        is_replica
            || master
                .pulse
                .rebooted_at
                .is_some_and(|at| common.since(at) > policy.reboot_down_after)
    }
}
