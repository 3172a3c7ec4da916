//! Settings from `REDDLE_*` variables, and secrets from the files that those name.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use super::line::{Line, Source};
use super::{LoadError, Loader, spelling};
use crate::config::syntax::os_reason;
use crate::config::{Config, Setting, decode_lines, find_setting};

const PREFIX: &str = "REDDLE_";
const MAX_SECRET_FILE_BYTES: usize = 64 << 10;

impl Loader {
    pub(super) fn read_environment(
        &mut self,
        variables: &[(OsString, OsString)],
    ) -> Result<(), LoadError> {
        let mut variables: Vec<_> = variables.iter().collect();
        variables.sort();
        let mut seen: Vec<(&str, String)> = Vec::new();
        for (variable, value) in variables {
            let variable = variable.to_string_lossy().into_owned();
            let Some(name) = variable.strip_prefix(PREFIX) else {
                continue;
            };
            if is_from_kubernetes(&variable, value.as_bytes()) {
                continue;
            }
            let name = name.replace('_', "-").to_ascii_lowercase();
            let refuse = |cause| LoadError::Variable {
                variable: variable.clone(),
                cause,
            };
            // A setting's own name may end in `-file`, and then that is what is meant.
            let (setting, value) = match (
                self.config.find_setting(name.as_bytes()),
                secret_in_file(&name),
            ) {
                (Some(setting), _) => (setting, value.as_bytes().to_vec()),
                (None, Some(setting)) => (setting, read_secret(value).map_err(refuse)?),
                (None, None) => {
                    self.warnings.push(unknown(&variable, &name, &self.config));
                    continue;
                }
            };
            if let Some((_, other)) = seen.iter().find(|(name, _)| *name == setting.name) {
                return Err(refuse(format!(
                    "{other} sets '{}' too. Keep only one",
                    setting.name
                )));
            }
            seen.push((setting.name, variable.clone()));
            self.apply(Line::of_setting(
                Source::Variable(variable),
                1,
                setting.name,
                &value,
            ))?;
            if setting.secret {
                self.config
                    .security
                    .secrets_from_environment
                    .push((setting.name, value));
            }
        }
        Ok(())
    }
}

/// Each pod is told of every service, under the service's name, and some are called `reddle` or `reddle-tls`.
fn is_from_kubernetes(variable: &str, value: &[u8]) -> bool {
    const PROTOCOLS: [&str; 3] = ["TCP", "UDP", "SCTP"];
    let words: Vec<_> = variable.split('_').collect();
    let is_url = |protocol: &&str| {
        value
            .to_ascii_uppercase()
            .starts_with(format!("{protocol}://").as_bytes())
    };
    let tells_of_a_port = |words: &[&str]| matches!(words, ["PORT", number, protocol] if number.parse::<u16>().is_ok() && PROTOCOLS.contains(protocol));
    words.ends_with(&["PORT"]) && PROTOCOLS.iter().any(is_url)
        || words
            .windows(2)
            .any(|pair| matches!(pair, ["SERVICE", "HOST" | "PORT"]))
        || words.windows(3).any(tells_of_a_port)
}

fn secret_in_file(name: &str) -> Option<&'static Setting> {
    find_setting(name.strip_suffix("-file")?.as_bytes()).filter(|setting| setting.secret)
}

/// An empty file is refused, since a secret that failed to arrive must not leave the server open.
fn read_secret(path: &OsStr) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let shown = path.display();
    File::open(path)
        .and_then(|file| {
            file.take(MAX_SECRET_FILE_BYTES as u64 + 1)
                .read_to_end(&mut bytes)
        })
        .map_err(|error| format!("can't read '{shown}': {}", os_reason(&error)))?;
    if bytes.len() > MAX_SECRET_FILE_BYTES {
        return Err(format!(
            "'{shown}' is longer than {MAX_SECRET_FILE_BYTES} bytes"
        ));
    }
    let mut lines = decode_lines(&bytes)
        .into_iter()
        .filter(|line| !line.is_empty());
    match (lines.next(), lines.next()) {
        (Some(secret), None) => Ok(secret),
        (None, _) => Err(format!("'{shown}' is empty")),
        _ => Err(format!("'{shown}' has more than one line")),
    }
}

fn unknown(variable: &str, name: &str, config: &Config) -> String {
    let nearest = spelling::nearest_directive(name.as_bytes(), config);
    let hint = nearest
        .filter(|nearest| config.find_setting(nearest.as_bytes()).is_some())
        .map(|nearest| {
            format!(
                " (did you mean {PREFIX}{}?)",
                nearest.replace('-', "_").to_ascii_uppercase()
            )
        });
    format!(
        "{variable} is ignored: there is no such setting{}",
        hint.unwrap_or_default()
    )
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, find_setting};

    #[test]
    fn save_points_replace_those_of_a_weaker_source() {
        for (flags, expected) in [
            (&["-"][..], "2 2"),
            (&["-", "--save", "3 3", "--save", "4 4"], "3 3 4 4"),
        ] {
            let flags: Vec<_> = flags.iter().map(Into::into).collect();
            let variables = [("REDDLE_SAVE".into(), "2 2".into())];
            let loaded = Config::default()
                .read_surroundings(&flags, &mut &b"save 1 1"[..], &variables)
                .unwrap();
            assert_eq!(
                find_setting(b"save").unwrap().value_in(&loaded.config),
                expected.as_bytes()
            );
        }
    }
}
