//! The report for people.

use std::io::{self, Write};

use super::tree::{Branch, Node, Weight};
use super::{Extent, Survey};
use crate::text::human_bytes;
use crate::tools::cli::format::printable;

const BAR_CELLS: usize = 12;
/// The blocks that fill from none to seven eighths of a cell.
const PARTIAL_CELLS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];
const TYPES_WIDTH: usize = 14;
const MAX_SHOWN_NAME_BYTES: usize = 200;

pub fn write_report(
    out: &mut dyn Write,
    survey: &Survey,
    title: &str,
    extent: Extent,
) -> io::Result<()> {
    let root = &survey.tree.root;
    writeln!(out, "{}: {}", printable(title), summary(root.total))?;
    if root.total.keys == 0 {
        return Ok(());
    }
    if survey.databases.len() > 1 {
        for (db, &weight) in &survey.databases {
            writeln!(out, "  db{db}: {}", summary(weight))?;
        }
    }
    let lasting = root.without_deadline;
    writeln!(out, "Without a deadline: {}", summary(lasting))?;
    if survey.expired.keys > 0 {
        writeln!(
            out,
            "Expired by now, which a server would drop: {}",
            summary(survey.expired)
        )?;
    }
    writeln!(
        out,
        "\n{:>9} {:>6} {:BAR_CELLS$} {:>11} {:>7}  {:TYPES_WIDTH$} Prefix",
        "Memory", "Share", "", "Keys", "No TTL", "Types"
    )?;
    let mut rows = Rows {
        out,
        survey,
        extent,
    };
    rows.write_children(root, "", None, extent.depth)?;
    write_biggest(out, survey)
}

fn summary(Weight { keys, bytes }: Weight) -> String {
    let noun = if keys == 1 { "key" } else { "keys" };
    format!("{} {noun}, {}", grouped(keys), human_bytes(bytes))
}

struct Rows<'a> {
    out: &'a mut dyn Write,
    survey: &'a Survey,
    extent: Extent,
}

impl Rows<'_> {
    /// `trunk` has the tree's lines that pass these rows on their left. The top level has none.
    fn write_children(
        &mut self,
        parent: &Node,
        prefix: &str,
        trunk: Option<&str>,
        depth: usize,
    ) -> io::Result<()> {
        if depth == 0 {
            return Ok(());
        }
        let branches = parent.branches(prefix);
        let (shown, others) = branches.split_at(branches.len().min(self.extent.children));
        let lines = |is_last: bool| match trunk {
            None => (String::new(), String::new()),
            Some(trunk) if is_last => (format!("{trunk}└ "), format!("{trunk}  ")),
            Some(trunk) => (format!("{trunk}├ "), format!("{trunk}│ ")),
        };
        for (nth, Branch { pattern, node }) in shown.iter().enumerate() {
            let (twig, trunk) = lines(nth + 1 == branches.len());
            let more = if node.is_prefix() { "…" } else { "" };
            let name = format!("{twig}{pattern}{more}");
            self.write_row(
                node.total,
                node.without_deadline,
                &self.types_of(node),
                &name,
            )?;
            self.write_children(node, pattern, Some(&trunk), depth - 1)?;
        }
        if others.is_empty() {
            return Ok(());
        }
        let mut total = Weight::default();
        let mut without_deadline = Weight::default();
        for other in others {
            total += other.node.total;
            without_deadline += other.node.without_deadline;
        }
        let (twig, _) = lines(true);
        self.write_row(
            total,
            without_deadline,
            "",
            &format!("{twig}({} more)", others.len()),
        )
    }

    fn write_row(
        &mut self,
        total: Weight,
        without_deadline: Weight,
        types: &str,
        name: &str,
    ) -> io::Result<()> {
        let share = total.bytes as f64 / self.survey.tree.root.total.bytes as f64;
        let lasting = without_deadline.bytes as f64 / total.bytes as f64;
        writeln!(
            self.out,
            "{:>9} {:5.1}% {:BAR_CELLS$} {:>11} {:6.0}%  {types:TYPES_WIDTH$} {name}",
            human_bytes(total.bytes),
            100.0 * share,
            bar(share),
            grouped(total.keys),
            100.0 * lasting,
        )
    }

    /// All the node's types if they fit the column, or else the biggest and a count of the others.
    fn types_of(&self, node: &Node) -> String {
        let types = node.types_by_size();
        let names: Vec<_> = types
            .iter()
            .map(|&(index, _)| &*self.survey.type_names[index])
            .collect();
        match (names.join(","), &names[..]) {
            (all, [biggest, others @ ..]) if all.len() > TYPES_WIDTH && !others.is_empty() => {
                format!("{biggest} +{}", others.len())
            }
            (all, _) => all,
        }
    }
}

fn write_biggest(out: &mut dyn Write, survey: &Survey) -> io::Result<()> {
    if survey.biggest.places().is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "\n{:>9} {:>3} {:3}  {:10} Biggest keys",
        "Memory", "DB", "TTL", "Type"
    )?;
    for (bytes, key) in survey.biggest.places() {
        let (shown, hidden) = key.name.split_at(key.name.len().min(MAX_SHOWN_NAME_BYTES));
        writeln!(
            out,
            "{:>9} {:3} {:3}  {:10} {}{}",
            human_bytes(*bytes),
            key.db,
            if key.has_deadline { "yes" } else { "no" },
            key.type_name,
            printable(shown),
            if hidden.is_empty() { "" } else { "…" },
        )?;
    }
    Ok(())
}

fn bar(share: f64) -> String {
    let eighths = (share * (8 * BAR_CELLS) as f64).round() as usize;
    "█".repeat(eighths / 8) + PARTIAL_CELLS[eighths % 8]
}

/// A number with commas between its thousands.
fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

#[test]
fn numbers_are_grouped_and_bars_drawn_in_eighths() {
    assert_eq!(
        [999, 1000, 12_034_005].map(grouped),
        ["999", "1,000", "12,034,005"]
    );
    assert_eq!([0.0, 0.125, 1.0].map(bar), ["", "█▌", "████████████"]);
}
