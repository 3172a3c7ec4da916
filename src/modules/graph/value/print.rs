//! Values as text, in the forms that FalkorDB's clients know.

use std::fmt::{self, Display, Formatter};

use super::Value;
use crate::text::Significant;

/// The form of `toString`, and of a list or a map in a verbose reply.
impl Display for Value {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Self::Null => out.write_str("NULL"),
            Self::Bool(truth) => truth.fmt(out),
            Self::Int(number) => number.fmt(out),
            Self::Float(number) if number.is_nan() => out.write_str("nan"),
            Self::Float(number) => write!(out, "{number:.6}"),
            Self::String(text) => out.write_str(text),
            Self::List(list) => listed(out, ["[", "]"], list.iter()),
            Self::Map(map) => {
                let entries = map
                    .iter()
                    .map(|(key, value)| fmt::from_fn(move |out| write!(out, "{key}: {value}")));
                listed(out, ["{", "}"], entries)
            }
            Self::Node(id) => write!(out, "({id})"),
            Self::Edge(id) => write!(out, "[{id}]"),
            Self::Path(path) => listed(out, ["[", "]"], path.items()),
            Self::Point(point) => write!(
                out,
                "point({{latitude: {:.6}, longitude: {:.6}}})",
                point.latitude, point.longitude
            ),
            Self::Vector(vector) => listed(
                out,
                ["<", ">"],
                vector.iter().map(|&it| Self::Float(it.into())),
            ),
            Self::Moment(moment) => moment.fmt(out),
            Self::Duration(duration) => duration.fmt(out),
        }
    }
}

fn listed(
    out: &mut Formatter,
    [open, close]: [&str; 2],
    items: impl Iterator<Item: Display>,
) -> fmt::Result {
    out.write_str(open)?;
    for (nth, item) in items.enumerate() {
        write!(out, "{}{item}", if nth == 0 { "" } else { ", " })?;
    }
    out.write_str(close)
}

/// A float of a reply, which has 15 significant digits. NaN has no sign there.
pub fn significant(number: f64) -> Significant {
    Significant::new(
        if number.is_nan() {
            number.abs()
        } else {
            number
        },
        15,
    )
}
