//! A query's tree as FT.EXPLAIN prints it.

use std::fmt::{self, Write};

use super::{ALL_FIELDS, Affix, Kind, Node, Reach, VectorQuery, Wording};
use crate::modules::search::arguments::lossy;
use crate::modules::search::index::Index;
use crate::text::DoubleText;

impl Node {
    pub fn explain(&self, index: &Index) -> String {
        let mut printer = Printer {
            index,
            text: String::new(),
        };
        printer.node(self, 0).expect("a string takes any text");
        printer.text
    }
}

struct Printer<'a> {
    index: &'a Index,
    text: String,
}

fn short(number: f64) -> String {
    lossy(DoubleText::new(number).as_bytes()).into()
}

impl Printer<'_> {
    fn node(&mut self, node: &Node, depth: usize) -> fmt::Result {
        self.text += &"  ".repeat(depth);
        self.fields(node)?;
        let out = &mut self.text;
        match &node.kind {
            Kind::Word(word, wording) => {
                out.push_str(&if word.is_empty() {
                    "\"\"".into()
                } else {
                    lossy(word)
                });
                if *wording == Wording::Expanded {
                    out.push_str("(expanded)");
                }
                if node.weight != 1.0 {
                    write!(out, " => {{$weight: {};}}", short(node.weight))?;
                }
                return writeln!(out);
            }
            Kind::All => out.push_str("<WILDCARD>"),
            Kind::And(_) => self.block("INTERSECT {", node, depth)?,
            Kind::Phrase(_) => self.block("EXACT {", node, depth)?,
            Kind::Or(_) => self.block("UNION {", node, depth)?,
            Kind::Not(_) => self.block("NOT{", node, depth)?,
            Kind::Optional(_) => self.block("OPTIONAL{", node, depth)?,
            Kind::Tags(field, _) => {
                self.block(&format!("TAG:@{} {{", lossy(field)), node, depth)?
            }
            Kind::Affix(text, Affix::Prefix) => write!(out, "PREFIX{{{}*}}", lossy(text))?,
            Kind::Affix(text, Affix::Suffix) => write!(out, "SUFFIX{{*{}}}", lossy(text))?,
            Kind::Affix(text, Affix::Infix) => write!(out, "INFIX{{*{}*}}", lossy(text))?,
            Kind::Fuzzy(text, _) => write!(out, "FUZZY{{{}}}", lossy(text))?,
            Kind::Pattern(text) => write!(out, "WILDCARD{{{}}}", lossy(text))?,
            Kind::Missing(field) => write!(out, "ISMISSING{{{}}}", lossy(field))?,
            Kind::Range(field, bounds) => {
                let [below, above] =
                    [bounds.min.1, bounds.max.1].map(|has| if has { "<=" } else { "<" });
                let (min, max, field) = (bounds.min.0, bounds.max.0, lossy(field));
                write!(
                    out,
                    "NUMERIC {{{min:.6} {below} @{field} {above} {max:.6}}}"
                )?;
            }
            Kind::Circle(field, circle) => write!(
                out,
                "GEO {}:{{{:.6},{:.6} --> {:.6} {}}}",
                lossy(field),
                circle.center.longitude,
                circle.center.latitude,
                circle.radius,
                circle.unit.0
            )?,
            Kind::Shape(_, relation, text) => {
                write!(out, "GEOSHAPE{{{} {}}}", *relation as u8 + 1, lossy(text))?
            }
            Kind::Keys(keys) => {
                out.push_str("IDS {");
                let documents = &self.index.documents;
                for document in keys
                    .iter()
                    .filter_map(|key| documents.get(documents.find(key)?))
                {
                    write!(out, "{},", document.serial)?;
                }
                out.push('}');
            }
            Kind::Vector(query) if query.filter.is_some() => {
                self.block("VECTOR {", node, depth)?;
                self.text += " => ";
                self.vector(query)?;
            }
            Kind::Vector(query) => {
                out.push_str("VECTOR ");
                self.vector(query)?;
            }
        }
        self.attributes(node)
    }

    fn fields(&mut self, node: &Node) -> fmt::Result {
        let fields = self.index.schema.text_fields();
        let named = fields.filter(|(_, it)| node.fields >> it.number & 1 == 1);
        match node.fields {
            ALL_FIELDS => Ok(()),
            0 => write!(self.text, "@NULL:"),
            _ => write!(
                self.text,
                "@{}:",
                Vec::from_iter(named.map(|it| lossy(&it.0.name))).join("|")
            ),
        }
    }

    fn block(&mut self, opening: &str, node: &Node, depth: usize) -> fmt::Result {
        writeln!(self.text, "{opening}")?;
        for child in node.children() {
            self.node(child, depth + 1)?;
        }
        write!(self.text, "{}}}", "  ".repeat(depth))
    }

    fn vector(&mut self, query: &VectorQuery) -> fmt::Result {
        let out = &mut self.text;
        match query.reach {
            Reach::Nearest(k) => write!(out, "{{K={k} nearest vectors to")?,
            Reach::Within(radius) => write!(
                out,
                "{{Vectors that are within {} distance radius from",
                short(radius)
            )?,
        }
        let (parameter, field) = (lossy(&query.parameter), lossy(&query.field));
        write!(
            out,
            " `${parameter}` in vector index associated with field @{field}"
        )?;
        for (name, value) in &query.options {
            write!(out, ", {} = {}", lossy(name), lossy(value))?;
        }
        if let Some(name) = query.distance_name() {
            write!(out, ", yields distance as `{}`", lossy(&name))?;
        }
        write!(out, "}}")
    }

    fn attributes(&mut self, node: &Node) -> fmt::Result {
        let out = &mut self.text;
        let is_in_order = node.is_in_order == Some(true);
        if node.weight != 1.0 || node.slop.is_some() || is_in_order {
            out.push_str(" => {");
            if node.weight != 1.0 {
                write!(out, " $weight: {};", short(node.weight))?;
            }
            if let Some(slop) = node.slop {
                write!(out, " $slop: {slop};")?;
            }
            if node.slop.is_some() || is_in_order {
                write!(out, " $inorder: {is_in_order};")?;
            }
            out.push_str(" }");
        }
        writeln!(out)
    }
}
