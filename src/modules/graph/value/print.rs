//! Values as text, in the forms that FalkorDB's clients know.

use std::fmt::{self, Display, Formatter};

use super::Value;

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

/// A float of a reply, to 15 significant digits as with C's `%.15g`.
pub struct Significant(pub f64);

impl Display for Significant {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        const DIGITS: i32 = 15;
        let Self(number) = *self;
        if !number.is_finite() {
            return Value::Float(number).fmt(out);
        }
        if number.fract() == 0.0 && number.abs() < 1e15 {
            return number.fmt(out);
        }
        let rounded = format!("{number:.*e}", DIGITS as usize - 1);
        let (mantissa, exponent) = rounded.split_once('e').expect("it has an exponent");
        let exponent: i32 = exponent.parse().expect("an exponent is a number");
        if (-4..DIGITS).contains(&exponent) {
            // So few digits survive the way through a float, whose shortest form is then those digits.
            return rounded.parse::<f64>().expect("it is a number").fmt(out);
        }
        let mantissa = mantissa.trim_end_matches('0').trim_end_matches('.');
        write!(out, "{mantissa}e{exponent:+03}")
    }
}

#[test]
fn a_float_has_fifteen_digits() {
    let cases = [
        (0.1 + 0.2, "0.3"),
        (-0.0, "-0"),
        (1.0 / 3.0, "0.333333333333333"),
        (1e15, "1e+15"),
        (999_999_999_999_999.9, "1e+15"),
        (-1.5e-7, "-1.5e-07"),
        (0.0001, "0.0001"),
        (f64::NEG_INFINITY, "-inf"),
    ];
    for (number, text) in cases {
        assert_eq!(Significant(number).to_string(), text);
    }
}
