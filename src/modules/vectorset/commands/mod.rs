//! The `V*` commands.

mod read;
mod similar;
mod words;
mod write;

use super::VectorSet;
use crate::command::prelude::*;
use crate::keyspace::values::Boxed;

type Stored = Boxed<VectorSet>;

const READ: &str = "RO access";
const RANDOM: &str = "nondeterministic_output";

pub const COMMANDS: &[Command] = &[
    Command::data("vadd", -5, write::vadd, "write denyoom").key("RW update").docs(
        "8.0.0",
        "key [REDUCE dim] <FP32 blob | VALUES num value [value ...]> element [CAS] [NOQUANT | Q8 | BIN] \
         [EF build-exploration-factor] [SETATTR attributes] [M numlinks]",
        "Adds an element to a vector set, or replaces its vector.",
    ),
    Command::data("vrem", 3, write::vrem, "write").key("RW delete").docs(
        "8.0.0", "key element", "Removes an element from a vector set."),
    Command::data("vsetattr", 4, write::vsetattr, "write fast").key("RW update").docs(
        "8.0.0", "key element json", "Sets an element's attributes. An empty string removes them."),
    Command::data("vsim", -4, similar::vsim, "readonly").key(READ).docs(
        "8.0.0",
        "key <ELE element | FP32 blob | VALUES num value [value ...]> [WITHSCORES] [WITHATTRIBS] \
         [COUNT count] [EPSILON delta] [EF search-exploration-factor] [FILTER expression] \
         [FILTER-EF max-filtering-effort] [TRUTH] [NOTHREAD]",
        "Finds the elements that are most similar to a vector or an element.",
    ),
    Command::data("vlinks", -3, similar::vlinks, "readonly fast").key(READ).docs(
        "8.0.0", "key element [WITHSCORES]", "Lists an element's neighbours in each layer of the graph, from the top."),
    Command::data("vcard", 2, read::vcard, "readonly fast").key("RO").docs(
        "8.0.0", "key", "Counts a vector set's elements."),
    Command::data("vdim", 2, read::vdim, "readonly fast").key("RO").docs(
        "8.0.0", "key", "Gives the dimensions of a set's vectors, after any projection."),
    Command::data("vinfo", 2, read::vinfo, "readonly fast").key("RO").tips(RANDOM).docs(
        "8.0.0", "key", "Describes a vector set."),
    Command::data("vemb", -3, read::vemb, "readonly fast").key(READ).docs(
        "8.0.0", "key element [RAW]", "Gives an element's vector, as nearly as it is kept."),
    Command::data("vgetattr", 3, read::vgetattr, "readonly fast").key(READ).docs(
        "8.0.0", "key element", "Gives an element's attributes."),
    Command::data("vismember", 3, read::vismember, "readonly").key("RO").docs(
        "8.2.0", "key element", "Tells whether a vector set has an element."),
    Command::data("vrandmember", -2, read::vrandmember, "readonly").key(READ).tips(RANDOM).docs(
        "8.0.0", "key [count]", "Gives random elements. With a negative count, they may repeat."),
    Command::data("vrange", -4, read::vrange, "readonly").key(READ).docs(
        "8.4.0", "key start end [count]", "Lists the elements whose names are in a range, in order."),
];
