//! The manual's chart follows the benchmark's output, and its links lead somewhere.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

const SERVERS: [(&str, &str); 3] = [
    ("reddle", "#c2410c"),
    ("Redis 8.2", "#64748b"),
    ("Valkey 9.1", "#b6c0cd"),
];

/// Rows of `docs/performance.md`, with their captions and units.
const CHARTED: [(&str, &str, &str); 8] = [
    ("get-p1", "GET, no pipeline", "ns"),
    ("get", "GET, pipeline of 16", "ns"),
    ("get-p64", "GET, pipeline of 64", "ns"),
    ("set-p64", "SET, pipeline of 64", "ns"),
    ("zadd", "ZADD, pipeline of 16", "ns"),
    ("evalsha", "EVALSHA, pipeline of 16", "ns"),
    ("string", "A short string and its key", "bytes"),
    ("big-zset", "A sorted set's member", "bytes"),
];

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn chart(figures: &str) -> String {
    let height = 48 + 52 * CHARTED.len();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{height}' font-family='sans-serif' font-size='12'>\n\
         <rect width='720' height='{height}' fill='white'/>\n\
         <text x='10' y='22' font-weight='bold'>CPU and memory: less is better</text>\n"
    );
    for (x, (server, colour)) in (400..).step_by(100).zip(SERVERS) {
        _ = writeln!(
            svg,
            "<rect x='{x}' y='11' width='12' height='12' fill='{colour}'/>"
        );
        _ = writeln!(svg, "<text x='{}' y='22'>{server}</text>", x + 17);
    }
    for (top, (name, caption, unit)) in (42..).step_by(52).zip(CHARTED) {
        let row = figures
            .lines()
            .find_map(|line| line.strip_prefix(&format!("| `{name}` | ")))
            .expect(name);
        let values: Vec<f64> = row
            .split(" | ")
            .take(3)
            .map(|cell| cell.parse().expect(name))
            .collect();
        let longest = values.iter().copied().fold(0.0, f64::max);
        _ = writeln!(svg, "<text x='10' y='{}'>{caption}</text>", top + 25);
        for ((y, value), (_, colour)) in (top..).step_by(14).zip(values).zip(SERVERS) {
            let width = (450.0 * value / longest).round();
            _ = writeln!(
                svg,
                "<rect x='190' y='{y}' width='{width}' height='12' fill='{colour}'/>"
            );
            _ = writeln!(
                svg,
                "<text x='{}' y='{}'>{value:.0} {unit}</text>",
                195.0 + width,
                y + 10
            );
        }
    }
    svg + "</svg>\n"
}

#[test]
fn the_chart_shows_the_published_figures() {
    let drawn = chart(&fs::read_to_string(in_project("docs/performance.md")).unwrap());
    let path = in_project("docs/chart.svg");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, &drawn).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == drawn,
        "the chart is stale: run `UPDATE_DOCS=1 cargo test`"
    );
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let pages = fs::read_dir(in_project("docs"))
        .unwrap()
        .map(|file| file.unwrap().path());
    let readme = fs::read_to_string(in_project("README.md")).unwrap();
    for page in pages
        .filter(|path| path.extension().is_some_and(|end| end == "md"))
        .chain([in_project("README.md")])
    {
        let text = fs::read_to_string(&page).unwrap();
        let name = page.file_name().unwrap().display();
        assert!(
            text == readme || readme.contains(&format!("(docs/{name})")),
            "the README does not list {name}"
        );
        let links = text
            .split("](")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            assert!(target.exists(), "{name} links to {link}");
            let is_anchor = |line: &str| {
                let words = line.to_lowercase().replace(' ', "-");
                line.starts_with('#')
                    && words.replace(['#', '`', ',', ':', '\''], "") == format!("-{anchor}")
            };
            assert!(
                anchor.is_empty() || fs::read_to_string(target).unwrap().lines().any(is_anchor),
                "{name}: {link}"
            );
        }
    }
}
