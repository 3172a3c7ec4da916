//! Settings from `REDDLE_*` environment variables. A secret setting can also be read from a file,
//! which a variable such as `REDDLE_REQUIREPASS_FILE` names.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::line::{Line, Source};
use super::{LoadError, Loader, spelling};
use crate::config::syntax::os_reason;
use crate::config::{Config, Setting, decode_lines, find_setting};

const PREFIX: &str = "REDDLE_";
const MAX_SECRET_FILE_BYTES: usize = 64 << 10;

/// Why a file does not give a secret.
#[derive(Debug, thiserror::Error)]
enum SecretFileError {
    #[error("can't read '{}': {}", .0.display(), os_reason(.1))]
    Unreadable(PathBuf, io::Error),
    #[error("'{}' is longer than {MAX_SECRET_FILE_BYTES} bytes", .0.display())]
    TooLong(PathBuf),
    #[error("'{}' is empty", .0.display())]
    Empty(PathBuf),
    #[error("'{}' has more than one line", .0.display())]
    ManyLines(PathBuf),
}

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
            // A name that ends in `-file` may be a setting in its own right, and then that wins.
            let (setting, value) = if let Some(setting) = self.config.find_setting(name.as_bytes())
            {
                (setting, value.as_bytes().to_vec())
            } else if let Some(setting) = secret_in_file(&name) {
                let secret = read_secret(Path::new(value));
                (setting, secret.map_err(|error| refuse(error.to_string()))?)
            } else {
                self.warnings.push(unknown(&variable, &name, &self.config));
                continue;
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

/// Whether Kubernetes set this variable. It gives each pod variables such as
/// `<SERVICE>_PORT=tcp://...` for every service, so a service called `reddle` or `reddle-tls` makes
/// variables that look like settings.
fn is_from_kubernetes(variable: &str, value: &[u8]) -> bool {
    const PROTOCOLS: [&str; 3] = ["TCP", "UDP", "SCTP"];
    let words: Vec<_> = variable.split('_').collect();
    let is_url = |protocol: &&str| {
        value
            .to_ascii_uppercase()
            .starts_with(format!("{protocol}://").as_bytes())
    };
    let is_port_name = |words: &[&str]| match words {
        ["PORT", number, protocol] => number.parse::<u16>().is_ok() && PROTOCOLS.contains(protocol),
        _ => false,
    };
    let is_service_name = |words: &[&str]| matches!(words, ["SERVICE", "HOST" | "PORT"]);
    let is_port_url = words.ends_with(&["PORT"]) && PROTOCOLS.iter().any(is_url);
    is_port_url || words.windows(2).any(is_service_name) || words.windows(3).any(is_port_name)
}

/// The secret setting that a name such as `requirepass-file` refers to.
fn secret_in_file(name: &str) -> Option<&'static Setting> {
    find_setting(name.strip_suffix("-file")?.as_bytes()).filter(|setting| setting.secret)
}

/// Reads a secret from the only line of a file. An empty file is refused, since a secret that
/// failed to arrive must not leave the server open.
fn read_secret(path: &Path) -> Result<Vec<u8>, SecretFileError> {
    let unreadable = |error| SecretFileError::Unreadable(path.into(), error);
    let file = File::open(path).map_err(unreadable)?;
    let mut bytes = Vec::new();
    file.take(MAX_SECRET_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    if bytes.len() > MAX_SECRET_FILE_BYTES {
        return Err(SecretFileError::TooLong(path.into()));
    }
    let mut lines = decode_lines(&bytes)
        .into_iter()
        .filter(|line| !line.is_empty());
    match (lines.next(), lines.next()) {
        (Some(secret), None) => Ok(secret),
        (None, _) => Err(SecretFileError::Empty(path.into())),
        _ => Err(SecretFileError::ManyLines(path.into())),
    }
}

/// The warning for a variable that names no setting.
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
