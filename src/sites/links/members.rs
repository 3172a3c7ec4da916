//! What is known of the other sites, and what follows from it: which effects have settled, and which
//! deadlines have passed everywhere.

use std::collections::BTreeMap;
use std::time::Duration;

use super::protocol::{Gossip, Report};
use crate::keyspace::Millis;
use crate::sites::crdt::{SiteId, Vector};
use crate::sites::ledger::Status;

struct Heard {
    report: Report,
    at: Duration,
}

#[derive(Default)]
pub struct Reports {
    /// The newest report of each site, this one included, among those whose effects have all arrived.
    /// Whatever else such a site makes has seen all that the report has.
    by_site: BTreeMap<SiteId, Heard>,
    /// The number of the newest report that this site is known to have made. After a restart, it must
    /// number on from what its peers remember.
    own_number: u64,
}

impl Reports {
    pub fn of(&self, site: SiteId) -> Option<&Report> {
        self.by_site.get(&site).map(|heard| &heard.report)
    }

    pub fn hear(&mut self, reports: BTreeMap<SiteId, Report>, status: &Status, at: Duration) {
        for (site, report) in reports {
            let is_newer = self.of(site).is_none_or(|old| report.number > old.number);
            if site == status.site {
                self.own_number = self.own_number.max(report.number);
            } else if is_newer && status.knows.applied.includes(&report.applied) {
                self.by_site.insert(site, Heard { report, at });
            }
        }
    }

    /// Makes this site's next report, and the gossip that carries it.
    pub fn gossip(
        &mut self,
        status: &Status,
        durable: Vector,
        clock: Millis,
        at: Duration,
    ) -> Gossip {
        self.own_number = self.own_number.saturating_add(1);
        let report = Report {
            number: self.own_number,
            clock,
            applied: status.knows.applied.clone(),
            durable,
        };
        self.by_site.insert(status.site, Heard { report, at });
        self.by_site.retain(|site, _| status.members.contains(site));
        let reports = self.by_site.iter();
        Gossip {
            members: status.members.clone(),
            retired: status.retired.clone(),
            reports: reports
                .map(|(&site, it)| (site, it.report.clone()))
                .collect(),
        }
    }

    /// The effects that every member holds durably. `None` unless all have reported.
    pub fn confirmed(&self, status: &Status) -> Option<Vector> {
        let mut confirmed = status.knows.applied.clone();
        for &site in &status.members {
            confirmed.intersect(&self.of(site)?.durable);
        }
        Some(confirmed)
    }

    /// The time before which deadlines have passed at every site, with no extension still on its way.
    ///
    /// A silent site holds that time back for `grace`, after which its clock is taken to run on. One that
    /// has not been heard since `started` is waited for as long, and then left out.
    pub fn expiry_time(
        &self,
        status: &Status,
        clock: Millis,
        [started, now]: [Duration; 2],
        grace: Duration,
    ) -> Millis {
        let others = status.members.iter().filter(|&&site| site != status.site);
        let times = others.map(|site| match self.by_site.get(site) {
            Some(heard) => {
                let overdue = now.saturating_sub(heard.at).saturating_sub(grace);
                (heard.report.clock).saturating_add(overdue.as_millis() as Millis)
            }
            None if now.saturating_sub(started) < grace => 0,
            None => clock,
        });
        times.fold(clock, Millis::min)
    }
}
