//! Writes the tables of `docs/configuration.md` from the settings, and checks that they are current.

use std::{env, fs};

use super::{Config, GROUPS, Mutability, Setting, Support};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md");

/// What stands above this line is written by hand.
const MARKER: &str =
    "<!-- Generated from the tables of settings. To update: UPDATE_DOCS=1 cargo test -->\n";

fn table(title: &str, settings: &[Setting]) -> String {
    let rows: String = settings.iter().map(row).collect();
    let header = "| Setting | Default | Values | Meaning | Status |\n|---|---|---|---|---|";
    format!("\n## {title}\n\n{header}\n{rows}")
}

fn row(setting: &Setting) -> String {
    let names = setting
        .names()
        .map(|name| format!("`{name}`"))
        .collect::<Vec<_>>()
        .join(", ");
    let default = match setting.default_text() {
        _ if setting.name == "dir" => "the working directory".to_owned(),
        text if text.is_empty() => "empty".to_owned(),
        text => format!("`{text}`"),
    };
    let support = match setting.support {
        Support::Works => "**works**".into(),
        Support::NoEffect(reason) => format!("no effect ({reason})"),
    };
    let mutability = match setting.mutability {
        Mutability::Mutable => "",
        Mutability::Immutable => ", start-up only",
        Mutability::Protected => ", protected",
    };
    let hidden = if setting.hidden { ", hidden" } else { "" };
    let values = setting.accepted_values();
    let summary = setting.summary();
    format!("| {names} | {default} | {values} | {summary} | {support}{mutability}{hidden} |\n")
}

/// Checks the page against the settings of `config`, its modules' included. With `UPDATE_DOCS` set,
/// it rewrites the page instead.
pub fn check_reference(config: &Config) {
    let page = fs::read_to_string(PAGE).unwrap();
    let (introduction, tables) = page.split_once(MARKER).unwrap();
    let own = GROUPS
        .iter()
        .map(|group| table(group.title, group.settings));
    let modules = config
        .modules
        .groups()
        .filter(|group| !group.settings.is_empty())
        .map(|group| table(group.title, group.settings));
    let current: String = own.chain(modules).collect();
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(PAGE, [introduction, MARKER, &current].concat()).unwrap();
    } else {
        assert!(
            tables == current,
            "docs/configuration.md is stale: run this test with UPDATE_DOCS=1"
        );
    }
}
