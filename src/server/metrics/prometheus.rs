//! Turns the text of INFO into Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::table::{Family, INSTANCE, Metric, TABLE};

type Fields<'a> = BTreeMap<&'a str, &'a str>;
type Label<'a> = (&'a str, &'a str);

pub fn render(info: &str, started_at: Option<i64>) -> String {
    let info: Fields = info
        .lines()
        .filter_map(|line| line.split_once(':'))
        .collect();
    let mut page = Page(String::new());
    page.add("up", "gauge", "The server answers.", [(String::new(), 1.0)]);
    let instance = INSTANCE
        .into_iter()
        .filter_map(|field| Some((field, *info.get(field)?)));
    page.add(
        "instance_info",
        "gauge",
        "What the server is.",
        [(braces(instance), 1.0)],
    );
    let started = started_at.map(|seconds| (String::new(), seconds as f64));
    page.add(
        "start_time_seconds",
        "gauge",
        "When the server started.",
        started,
    );
    for metric in TABLE {
        page.add(
            metric.name,
            metric.kind,
            &format!("INFO's {}.", metric.field),
            samples(metric, &info),
        );
    }
    page.add(
        "latency_percentiles_usec",
        "summary",
        "How long commands took.",
        latencies(&info),
    );
    page.0
}

struct Page(String);

impl Page {
    /// Writes one metric, unless it has no samples. Each sample is the text that follows the
    /// metric's name, such as its labels, and a value.
    fn add(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, f64)>,
    ) {
        for (nth, (labels, value)) in samples.into_iter().enumerate() {
            if nth == 0 {
                _ = writeln!(
                    self.0,
                    "# HELP redis_{name} {help}\n# TYPE redis_{name} {kind}"
                );
            }
            _ = writeln!(self.0, "redis_{name}{labels} {value}");
        }
    }
}

/// The samples of a metric, keyed by their labels. Lines of INFO that yield the same labels are
/// summed, since a series may appear only once.
fn samples(metric: &Metric, info: &Fields) -> BTreeMap<String, f64> {
    let mut samples = BTreeMap::new();
    let mut add = |own: Option<Label>, fields: &Fields| {
        let Some(value) = figure(fields, metric.field) else {
            return;
        };
        let others = metric
            .labels
            .iter()
            .filter_map(|&(label, field)| Some((label, *fields.get(field)?)));
        *samples
            .entry(braces(own.into_iter().chain(others)))
            .or_default() += value / metric.divisor;
    };
    match metric.family {
        None => add(None, info),
        Some(family) => {
            for (label, fields) in members(family, info) {
                add(label, &fields);
            }
        }
    }
    samples
}

/// The fields of each INFO line in a family, with the label that the line's name yields.
fn members<'a>(
    family: Family,
    info: &Fields<'a>,
) -> impl Iterator<Item = (Option<Label<'a>>, Fields<'a>)> {
    let prefix = match family {
        Family::Commands => "cmdstat_",
        Family::Errors => "errorstat_",
        Family::Databases => "db",
        Family::Replicas => "slave",
        Family::SitePeers => "site_peer",
        Family::SiteMembers => "site_member",
    };
    info.iter().filter_map(move |(&name, &line)| {
        let member = name.strip_prefix(prefix)?;
        let label = match family {
            Family::Commands => Some(("cmd", member)),
            // A script can start an error with anything, such as a value that it read, so only
            // codes in capitals become labels.
            Family::Errors if member.bytes().all(|byte| byte.is_ascii_uppercase()) => {
                Some(("err", member))
            }
            Family::Errors => Some(("err", "other")),
            Family::Databases | Family::Replicas if member.parse::<u32>().is_err() => return None,
            Family::Databases => Some(("db", name)),
            Family::Replicas | Family::SitePeers | Family::SiteMembers => None,
        };
        Some((label, parts(line)))
    })
}

fn latencies(info: &Fields) -> Vec<(String, f64)> {
    let mut samples = Vec::new();
    for (name, line) in info {
        let Some(command) = name.strip_prefix("latency_percentiles_usec_") else {
            continue;
        };
        let label = ("cmd", command);
        let percentiles = parts(line);
        samples.extend(percentiles.keys().filter_map(|name| {
            Some((
                braces([label, ("quantile", name.strip_prefix('p')?)]),
                figure(&percentiles, name)?,
            ))
        }));
        let totals = parts(info.get(&*format!("cmdstat_{command}")).unwrap_or(&""));
        for (suffix, field) in [("_sum", "usec"), ("_count", "calls")] {
            samples.extend(
                figure(&totals, field).map(|total| (format!("{suffix}{}", braces([label])), total)),
            );
        }
    }
    samples
}

fn parts(line: &str) -> Fields<'_> {
    line.split(',')
        .filter_map(|part| part.split_once('='))
        .collect()
}

fn figure(fields: &Fields, name: &str) -> Option<f64> {
    match *fields.get(name)? {
        "ok" | "up" => Some(1.0),
        "err" | "down" => Some(0.0),
        number => number
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite()),
    }
}

fn braces<'a>(labels: impl IntoIterator<Item = Label<'a>>) -> String {
    let escape = |value: &str| {
        value
            .replace('\\', r"\\")
            .replace('"', "\\\"")
            .replace('\n', r"\n")
    };
    let pairs: Vec<_> = labels
        .into_iter()
        .map(|(name, value)| format!("{name}=\"{}\"", escape(value)))
        .collect();
    if pairs.is_empty() {
        String::new()
    } else {
        format!("{{{}}}", pairs.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_renamed_scaled_and_labelled() {
        let page = render(
            "# Replication\r\nmaster_host:a\"b\\\r\nmaster_port:1\r\nmaster_link_status:down\r\nsync_full:2\r\n\
             slave0:ip=::1,port=2,state=online,offset=7,lag=0\r\nlatest_fork_usec:1500\r\nunlisted:1\r\n\
             db0:keys=3,avg_ttl=2500\r\ndb0_distrib_sets_items:keys=9\r\n\
             errorstat_ERR:count=1\r\nerrorstat_hunter2:count=2\r\nerrorstat_x:count=3\r\n",
            None,
        );
        assert_eq!(
            page.lines()
                .filter(|line| !line.starts_with('#'))
                .collect::<Vec<_>>(),
            [
                "redis_up 1",
                "redis_instance_info 1",
                "redis_latest_fork_seconds 0.0015",
                "redis_replica_resyncs_full 2",
                r#"redis_master_link_up{master_host="a\"b\\",master_port="1"} 0"#,
                r#"redis_errors_total{err="ERR"} 1"#,
                r#"redis_errors_total{err="other"} 5"#,
                r#"redis_db_keys{db="db0"} 3"#,
                r#"redis_db_avg_ttl_seconds{db="db0"} 2.5"#,
                r#"redis_connected_slave_offset_bytes{slave_ip="::1",slave_port="2",slave_state="online"} 7"#,
                r#"redis_connected_slave_lag_seconds{slave_ip="::1",slave_port="2",slave_state="online"} 0"#,
            ]
        );
    }
}
