//! `loadmodule` lines, which the default config files of Redis's images and of popular charts have.
//!
//! No library is ever opened. A stock module is known by the name of its file, and its arguments
//! become the settings of the built-in module that stands in for it. Any other module stops the
//! start, since it may guard access to the server.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::slice;

use super::line::Line;
use super::{LoadError, Loader};
use crate::config::{ModuleGroup, Setting};
use crate::text::quote;

/// The name of each stock module, and of the files that Redis, Redis Stack and Valkey ship it in.
const STOCK: &[(&str, &[&str])] = &[
    ("bf", &["redisbloom", "libvalkey_bloom"]),
    ("ReJSON", &["rejson", "librejson", "libjson"]),
    ("search", &["redisearch", "libsearch"]),
    ("timeseries", &["redistimeseries"]),
    ("graph", &["falkordb", "redisgraph"]),
    ("RedisCompat", &["rediscompat"]),
    ("redisgears_2", &["redisgears", "libredisgears"]),
];

fn stock_module(path: &[u8]) -> Option<&'static str> {
    let stem = Path::new(OsStr::from_bytes(path)).file_stem()?;
    let is_stem = |file: &&str| stem.eq_ignore_ascii_case(file);
    let (name, _) = STOCK.iter().find(|(_, files)| files.iter().any(is_stem))?;
    Some(name)
}

fn setting_for(group: &ModuleGroup, argument: &[u8]) -> Option<&'static Setting> {
    group.settings.iter().find(|setting| {
        let mut names = setting.names().chain(setting.module_arguments());
        names.any(|name| argument.eq_ignore_ascii_case(name.as_bytes()))
    })
}

impl Loader {
    pub(super) fn load_module(
        &mut self,
        path: &[u8],
        arguments: &[Vec<u8>],
        line: &Line,
    ) -> Result<(), LoadError> {
        let Some(module) = stock_module(path) else {
            let path = quote(path);
            return Err(line.error(format_args!(
                "'loadmodule' is refused: reddle cannot load Redis modules, and has no built-in \
                 one for {path}"
            )));
        };
        let place = line.place();
        let Some(group) = self.config.modules.groups().find(|it| it.module == module) else {
            self.warnings.push(format!(
                "{place}: 'loadmodule' is ignored: the module '{module}' is not built into this \
                 reddle, so its commands are missing"
            ));
            return Ok(());
        };
        // The real modules look each name up, so a word without a value shifts none of the others.
        let mut words = arguments.iter().peekable();
        while let Some(name) = words.next() {
            let value = words.next_if(|word| setting_for(group, word).is_none());
            let cause = match (setting_for(group, name), value) {
                (Some(setting), Some(value)) => {
                    let line =
                        Line::of_setting(line.source.clone(), line.number, setting.name, value);
                    self.assign(setting, slice::from_ref(value), line)?;
                    continue;
                }
                (Some(_), None) => "it has no value".into(),
                (None, _) => format!("the built-in module '{module}' has no such setting"),
            };
            let name = quote(name);
            (self.warnings).push(format!("{place}: the argument {name} is ignored: {cause}"));
        }
        Ok(())
    }
}
