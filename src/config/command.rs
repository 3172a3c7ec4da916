//! What CONFIG GET and CONFIG SET do to the settings.

use std::collections::HashSet;

use super::{Config, Mutability, Setting, lossy};
use crate::text::glob_match_nocase;

/// Why CONFIG SET changed nothing. It displays as Redis's reply does after `ERR `.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {cause}")]
    Failed { name: String, cause: String },
}

impl SetError {
    /// For a valid value that the server could not put into effect, such as a port in use.
    pub fn not_applied(name: &str, cause: &str) -> Self {
        Self::Failed {
            name: name.into(),
            cause: cause.into(),
        }
    }
}

impl Config {
    /// The names and values that CONFIG GET gives for these patterns, each name once.
    ///
    /// A pattern without wildcards is an exact name: it finds hidden settings too, and comes back as it
    /// was spelled.
    pub fn matching(&self, patterns: &[&[u8]]) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut seen = HashSet::new();
        let mut found = Vec::new();
        let mut add = |name: &[u8], setting: &Setting| {
            if seen.insert(name.to_ascii_lowercase()) {
                found.push((name.to_vec(), setting.value_in(self)));
            }
        };
        for pattern in patterns {
            if pattern.iter().any(|byte| b"*?[".contains(byte)) {
                for (name, setting) in listed_names(self) {
                    if glob_match_nocase(pattern, name) {
                        add(name, setting);
                    }
                }
            } else if let Some(setting) = self.find_setting(pattern) {
                add(pattern, setting);
            }
        }
        found
    }

    /// Applies CONFIG SET's pairs of name and value to a copy of the settings, and returns the
    /// copy. The first error is returned instead if there is any, so either all the pairs apply or
    /// none.
    pub fn with_changes(
        &self,
        pairs: &[(&[u8], &[u8])],
        may_change_protected: bool,
    ) -> Result<Config, SetError> {
        // A fault in any name is reported ahead of a fault in any value.
        let settings = settings_to_change(self, pairs, may_change_protected)?;
        let mut changed = self.clone();
        for (setting, (name, value)) in settings.into_iter().zip(pairs) {
            setting.assign(&mut changed, value).map_err(|cause| {
                SetError::not_applied(&lossy(name).to_ascii_lowercase(), &cause)
            })?;
            if setting.name.starts_with("tls-") || setting.name == "site-tls" {
                changed.tls.revision += 1;
            }
        }
        match changed.conflict() {
            Some((name, cause)) => Err(SetError::not_applied(name, cause)),
            None => Ok(changed),
        }
    }
}

/// The names that a wildcard can match.
fn listed_names(config: &Config) -> impl Iterator<Item = (&'static [u8], &'static Setting)> {
    config
        .settings()
        .filter(|setting| !setting.hidden)
        .flat_map(|setting| {
            [Some(setting.name), setting.alias]
                .into_iter()
                .flatten()
                .map(move |name| (name.as_bytes(), setting))
        })
}

/// Finds the setting of each pair, and checks that it may be changed and is named only once.
fn settings_to_change(
    config: &Config,
    pairs: &[(&[u8], &[u8])],
    may_change_protected: bool,
) -> Result<Vec<&'static Setting>, SetError> {
    let mut seen = HashSet::new();
    let mut settings = Vec::new();
    for &(name, _) in pairs {
        let Some(setting) = config.find_setting(name) else {
            return Err(SetError::Unknown(lossy(name)));
        };
        let refuse = |cause| Err(SetError::not_applied(&lossy(name), cause));
        match setting.mutability {
            Mutability::Immutable => return refuse("can't set immutable config"),
            Mutability::Protected if !may_change_protected => {
                return refuse("can't set protected config");
            }
            _ => {}
        }
        if !seen.insert(name.to_ascii_lowercase()) {
            return refuse("duplicate parameter");
        }
        settings.push(setting);
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn get(patterns: &[&str]) -> Vec<String> {
        let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.as_bytes()).collect();
        let found = Config::default().matching(&patterns);
        found
            .iter()
            .map(|(name, value)| format!("{}={}", lossy(name), lossy(value)))
            .collect()
    }

    fn set(pairs: &[(&str, &str)]) -> Result<Config, String> {
        let pairs: Vec<_> = pairs
            .iter()
            .map(|(name, value)| (name.as_bytes(), value.as_bytes()))
            .collect();
        Config::default()
            .with_changes(&pairs, false)
            .map_err(|error| error.to_string())
    }

    fn failed(name: &str, cause: &str) -> Result<Config, String> {
        Err(format!(
            "CONFIG SET failed (possibly related to argument '{name}') - {cause}"
        ))
    }

    #[test]
    fn wildcards_list_the_names_that_redis_lists() {
        // Besides those of Redis, there are rdb-version, rdb-keep-before-flush, aof-checksum, metrics-port,
        // huge-pages, four for the tier and seven for sites. Our own start-up settings are hidden, since a tool
        // that sets back all that it gets cannot know to skip them.
        assert_eq!(get(&["*"]).len(), 228 + 16);
        assert_eq!(
            get(&["*-PRIORITY"]),
            ["replica-priority=100", "slave-priority=100"]
        );
        assert_eq!(get(&["key-load-*", "primary*", "nonsense"]), [""; 0]);
    }

    #[test]
    fn exact_names_reach_every_setting_and_keep_their_spelling() {
        assert_eq!(
            get(&["KEY-load-delay", "primaryauth"]),
            ["KEY-load-delay=0", "primaryauth="]
        );
        assert_eq!(get(&["HZ", "hz", "h?"]), ["HZ=10"]);
    }

    #[test]
    fn several_settings_change_at_once() {
        let config = set(&[("MaxMemory", "1kb"), ("hash-max-ziplist-value", "7")]).unwrap();
        assert_eq!(
            (
                config.memory.maxmemory,
                config.encodings.hash_max_listpack_value
            ),
            (1024, 7)
        );
    }

    #[test]
    fn names_are_checked_before_values() {
        let bad_value = ("HZ", "x");
        assert_eq!(
            set(&[bad_value]),
            failed("hz", "argument couldn't be parsed into an integer")
        );
        assert_eq!(
            set(&[bad_value, ("Hz", "1")]),
            failed("Hz", "duplicate parameter")
        );
        assert_eq!(
            set(&[bad_value, ("databases", "1")]),
            failed("databases", "can't set immutable config")
        );
        assert_eq!(
            set(&[bad_value, ("zz", "1")]).unwrap_err(),
            "Unknown option or number of arguments for CONFIG SET - 'zz'"
        );
    }

    #[test]
    fn protected_settings_need_permission() {
        assert_eq!(
            set(&[("dbfilename", "a")]),
            failed("dbfilename", "can't set protected config")
        );
        let config = Config::default()
            .with_changes(&[(b"dbfilename", b"a")], true)
            .unwrap();
        assert_eq!(config.persistence.dbfilename.as_os_str(), "a");
    }
}
