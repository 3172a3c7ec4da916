//! INFO's section on active-active replication.

use super::Report;
use crate::engine::Context;
use crate::sites::Ledger;

pub(super) fn write(report: &mut Report, Context { engine, .. }: &Context) {
    report.add("site_id", engine.config.sites.site_id);
    let Some(ledger) = Ledger::of(&engine.store.keyspace) else {
        return;
    };
    let [unsettled, lasting] = ledger.record_counts();
    report.add("site_unsettled_keys", unsettled);
    report.add("site_lasting_keys", lasting);
    report.add("site_writers", ledger.applied().iter().len());
    report.add_size("site_backlog_bytes", ledger.backlog().bytes());
    let Some(sites) = engine.sites.as_ref().filter(|_| engine.is_site_master()) else {
        return;
    };
    let sites = &sites.state;
    report.add("site_merges_sent", sites.merges_sent);
    report.add("site_merges_received", sites.merges_received);
    for (index, link) in sites.links().iter().enumerate() {
        let (state, cause) = link.state();
        let (host, port) = (&link.address.host, link.address.port);
        let up = u8::from(link.is_up());
        let mut line = format!("host={host},port={port},state={state},up={up}");
        if let Some(site) = link.site {
            line += &format!(",id={site}");
        }
        if let Some(cause) = cause {
            // The cause may quote the peer, and must not pass for further fields.
            line += &format!(",error={}", cause.to_string().replace([',', '='], " "));
        }
        report.add(format_args!("site_peer{index}"), line);
    }
    for (site, lag) in sites.lags(ledger) {
        let line = format_args!("id={site},lag_ms={}", lag.as_millis());
        report.add(format_args!("site_member{site}"), line);
    }
}
