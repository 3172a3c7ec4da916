//! What a function or a procedure may read.

use std::cell::RefCell;

use regex::Regex;

use super::IndexMap;
use super::budget::Budget;
use super::settings::Settings;
use super::store::Graph;
use crate::keyspace::Millis;

#[derive(Clone, Copy)]
pub struct Environment<'a> {
    pub graph: &'a Graph,
    pub budget: &'a Budget,
    pub request: &'a Request<'a>,
}

/// What stays the same throughout one query.
pub struct Request<'a> {
    pub settings: &'a Settings,
    pub now: Millis,
    /// The regular expressions that the query has used last, by their text.
    pub regexes: RefCell<IndexMap<String, Regex>>,
}

impl<'a> Request<'a> {
    pub fn new(settings: &'a Settings, now: Millis) -> Self {
        Self {
            settings,
            now,
            regexes: RefCell::default(),
        }
    }
}
