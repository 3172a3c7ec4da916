//! Building a [`Config`] at start-up, from a file, standard input, the environment and the command line.

mod arguments;
mod environment;
mod foreign;
mod line;
mod loadmodule;
mod sentinel;
mod spelling;
#[cfg(test)]
mod tests;
pub(super) mod wildcard;

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use self::arguments::Arguments;

use self::line::{Line, Source};
use super::syntax::{WRONG_ARGUMENT_COUNT, os_reason};
use super::{Config, Setting, Support, decode_lines, lossy};
use crate::text::split_args;

const MAX_INCLUDE_DEPTH: usize = 32;
const BAD_DIRECTIVE: &str = "Bad directive or wrong number of arguments";

/// The settings that a server starts with.
#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    /// A sentence for each directive that was accepted but may not do what its author expects.
    pub warnings: Vec<String>,
}

/// A line that the loader only collects, for the subsystem that knows what it means.
#[derive(Clone, PartialEq, Eq)]
pub struct Directive {
    /// The words after the directive's name. They may be secret.
    pub words: Vec<Vec<u8>>,
    /// Such as `/etc/redis.conf, line 7`.
    pub place: String,
}

/// Why the server cannot start with these settings. It never holds a secret.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("can't open config file '{}': {}", path.display(), os_reason(error))]
    File { path: PathBuf, error: io::Error },
    #[error("can't read the config from standard input: {}", os_reason(.0))]
    Stdin(io::Error),
    #[error("{place}: '{text}': {cause}")]
    Directive {
        place: String,
        text: String,
        cause: String,
    },
    #[error("{variable}: {cause}")]
    Variable { variable: String, cause: String },
}

impl Config {
    #[cfg(test)]
    pub fn from_arguments(args: &[OsString], stdin: &mut dyn Read) -> Result<Loaded, LoadError> {
        Self::default().read_surroundings(args, stdin, &[])
    }

    /// Applies everything that a server is started with, on top of these defaults. `args` are
    /// `[file] [-] [--directive value ...]`, without the program's name. The file is applied first,
    /// then standard input if `-` is given, then the settings among `variables`, then the flags.
    pub fn read_surroundings(
        self,
        args: &[OsString],
        stdin: &mut dyn Read,
        variables: &[(OsString, OsString)],
    ) -> Result<Loaded, LoadError> {
        let arguments = Arguments::parse(args);
        let mut loader = Loader::new(self);

        if let Some(file) = arguments.file {
            loader.config.general.config_file =
                Some(loader.config.path(file).components().collect());
            loader.read_files(file, None)?;
        }
        if arguments.reads_stdin {
            let mut bytes = Vec::new();
            stdin.read_to_end(&mut bytes).map_err(LoadError::Stdin)?;
            loader.apply_all(Source::Stdin, decode_lines(&bytes))?;
        }
        loader.read_environment(variables)?;
        loader.apply_all(Source::CommandLine, arguments.directives)?;
        loader.finish()
    }

    /// Applies the settings of an embedded server: `defaults`, and then `pairs`. A setting's value
    /// is taken whole. That of any other directive, such as `user`, is split into words as in a
    /// file.
    pub fn read_pairs<'a>(
        self,
        defaults: impl Iterator<Item = (&'a str, &'a str)>,
        pairs: &[(&'a str, &'a str)],
    ) -> Result<Loaded, LoadError> {
        let mut loader = Loader::new(self);
        // Errors number the caller's pairs from 1.
        let defaults = defaults.map(|pair| (pair, 0));
        let pairs = pairs.iter().copied().zip(1..);
        for ((name, value), number) in defaults.chain(pairs) {
            let line = match loader.config.find_setting(name.as_bytes()) {
                Some(_) => Line::of_setting(Source::Program, number, name, value.as_bytes()),
                None => Line {
                    source: Source::Program,
                    number,
                    text: format!("{name} {value}").into_bytes(),
                },
            };
            loader.apply(line)?;
        }
        loader.finish()
    }

    /// The settings that a restart would give if `file` held `text`. Sentinel mode is kept as it
    /// is.
    pub(super) fn reloaded_from(&self, file: &Path, text: &[u8]) -> Result<Config, LoadError> {
        let mut loader = Loader {
            is_sentinel: self.is_sentinel(),
            ..Loader::new(self.defaults())
        };
        loader.apply_all(Source::File(file.into()), decode_lines(text))?;
        loader.finish().map(|loaded| loaded.config)
    }

    /// The name of every directive that the loader knows.
    fn directives(&self) -> impl Iterator<Item = &'static str> {
        let collected = [
            "include",
            "loadmodule",
            "rename-command",
            "sentinel",
            "user",
        ];
        let ignored = foreign::directives().map(|(name, _)| name);
        self.settings()
            .flat_map(Setting::names)
            .chain(collected)
            .chain(ignored)
    }

    pub(in crate::config) fn is_directive(&self, name: &[u8]) -> bool {
        let name = lossy(name).to_ascii_lowercase();
        self.directives().any(|known| known == name) || foreign::reason_to_ignore(&name).is_some()
    }
}

/// Applies directives in order, and collects what can be judged only when all have been read.
#[derive(Default)]
struct Loader {
    config: Config,
    /// Each setting given so far, with the latest line that gave it.
    given: Vec<(&'static Setting, Line)>,
    /// Each directive that was ignored because only other servers have it, with its warning.
    ignored: Vec<(String, String)>,
    /// Warnings that stand whatever later lines say.
    warnings: Vec<String>,
    /// The files being read, outermost first.
    open_files: Vec<PathBuf>,
    is_sentinel: bool,
    sentinel_lines: Vec<(Directive, Line)>,
}

impl Loader {
    fn new(config: Config) -> Self {
        Self {
            config,
            ..Self::default()
        }
    }

    /// Applies the file, or every file that matches if the path has wildcards.
    fn read_files(&mut self, pattern: &Path, included_by: Option<&Line>) -> Result<(), LoadError> {
        let paths = wildcard::expand(&self.config.general.dir, pattern);
        if paths.is_empty() && included_by.is_none() {
            self.warnings
                .push(format!("no config file matches '{}'", pattern.display()));
        }
        for path in paths {
            // A pipe, as in `<(command)`, has no canonical path.
            let identity = fs::canonicalize(&path).unwrap_or_else(|_| path.clone());
            if let Some(line) = included_by {
                self.check_nesting(&identity, line)?;
            }
            let bytes = fs::read(&path).map_err(|error| {
                let error = LoadError::File {
                    path: path.clone(),
                    error,
                };
                match included_by {
                    Some(line) => line.error(error),
                    None => error,
                }
            })?;
            self.open_files.push(identity);
            self.apply_all(Source::File(path), decode_lines(&bytes))?;
            self.open_files.pop();
        }
        Ok(())
    }

    fn check_nesting(&self, file: &PathBuf, include: &Line) -> Result<(), LoadError> {
        if self.open_files.contains(file) {
            Err(include.error(format!("'{}' includes itself", file.display())))
        } else if self.open_files.len() > MAX_INCLUDE_DEPTH {
            Err(include.error(format!(
                "includes are nested more than {MAX_INCLUDE_DEPTH} deep"
            )))
        } else {
            Ok(())
        }
    }

    fn apply_all(&mut self, source: Source, lines: Vec<Vec<u8>>) -> Result<(), LoadError> {
        for (text, number) in lines.iter().map(|text| text.trim_ascii()).zip(1..) {
            if !text.is_empty() && !text.starts_with(b"#") {
                self.apply(Line {
                    source: source.clone(),
                    number,
                    text: text.to_vec(),
                })?;
            }
        }
        Ok(())
    }

    fn apply(&mut self, line: Line) -> Result<(), LoadError> {
        let words = split_args(&line.text)
            .map_err(|_| line.error("Unbalanced quotes in configuration line"))?;
        let Some((name, values)) = words.split_first() else {
            return Ok(());
        };
        if let Some(setting) = self.config.find_setting(name) {
            return self.assign(setting, values, line);
        }
        let directive = || Directive {
            words: values.to_vec(),
            place: line.place(),
        };
        match (&name.to_ascii_lowercase()[..], values) {
            (b"include", [pattern]) => {
                self.read_files(Path::new(OsStr::from_bytes(pattern)), Some(&line))?
            }
            (b"loadmodule", [path, arguments @ ..]) => self.load_module(path, arguments, &line)?,
            (b"user", [_, ..]) => self.config.security.users.push(directive()),
            (b"rename-command", [_, _]) => self.config.security.renamed_commands.push(directive()),
            (b"sentinel", []) if matches!(line.source, Source::CommandLine) => {
                self.is_sentinel = true
            }
            (b"sentinel", []) => {}
            (b"sentinel", _) => self.sentinel_lines.push((directive(), line)),
            (b"include" | b"loadmodule" | b"user" | b"rename-command", _) => {
                return Err(line.error(BAD_DIRECTIVE));
            }
            _ => self.ignore_or_refuse(name, values, &line)?,
        }
        Ok(())
    }

    /// Handles a name that is none of ours: a warning if another server has it and it is safe to
    /// ignore, or else an error.
    fn ignore_or_refuse(
        &mut self,
        name: &[u8],
        values: &[Vec<u8>],
        line: &Line,
    ) -> Result<(), LoadError> {
        let name = lossy(name).to_ascii_lowercase();
        let Some(reason) = foreign::reason_to_ignore(&name) else {
            return Err(
                match spelling::nearest_directive(name.as_bytes(), &self.config) {
                    Some(nearest) => {
                        line.error(format!("{BAD_DIRECTIVE} (did you mean '{nearest}'?)"))
                    }
                    None => line.error(BAD_DIRECTIVE),
                },
            );
        };
        if let Some(danger) = foreign::danger_of_ignoring(&name, values) {
            return Err(line.error(format!("{reason}, and without it {danger}")));
        }
        if self.ignored.iter().all(|(earlier, _)| *earlier != name) {
            let warning = format!("{}: '{name}' is ignored: {reason}", line.place());
            self.ignored.push((name, warning));
        }
        Ok(())
    }

    fn assign(
        &mut self,
        setting: &'static Setting,
        values: &[Vec<u8>],
        line: Line,
    ) -> Result<(), LoadError> {
        if values.len() != 1 && setting.words_per_line().is_none() {
            return Err(line.error(WRONG_ARGUMENT_COUNT));
        }
        let mut value = values.join(&b' ');
        let earlier = self
            .given
            .iter()
            .position(|(given, _)| given.name == setting.name);
        if let Some(index) = earlier {
            let (_, earlier) = self.given.remove(index);
            // The lines of a cumulative setting add up, except that a variable replaces what the
            // file gave, and a flag replaces what a variable gave.
            let adds =
                setting.cumulative && !earlier.is_from_environment() && !line.is_from_environment();
            let so_far = setting.value_in(&self.config);
            if adds && !so_far.is_empty() && !value.is_empty() {
                value = [so_far, value].join(&b' ');
            }
        }
        if let Err(cause) = setting.assign(&mut self.config, &value) {
            let nearest = foreign::nearest_value(setting.name, &value);
            if nearest.is_none_or(|it| setting.assign(&mut self.config, it.as_bytes()).is_err()) {
                return Err(line.error(cause));
            }
            self.warnings.push(format!(
                "{}: '{}' is taken as '{}', the nearest value that reddle has",
                line.place(),
                setting.name,
                lossy(&setting.value_in(&self.config))
            ));
        }
        self.given.push((setting, line));
        Ok(())
    }

    /// Ends the load. Settings are warned about only now, since a flag can undo what a file asks
    /// for.
    fn finish(mut self) -> Result<Loaded, LoadError> {
        self.settle_mode()?;
        if let Some((name, cause)) = self.config.conflict()
            && let Some((_, line)) = self.given.iter().find(|(given, _)| given.name == name)
        {
            return Err(line.error(cause));
        }
        let mut warnings: Vec<_> = self
            .ignored
            .into_iter()
            .map(|(_, warning)| warning)
            .collect();
        warnings.extend(self.warnings);
        for (setting, line) in self.given {
            if let Support::NoEffect(reason) = setting.support
                && !setting.is_default_in(&self.config)
            {
                warnings.push(format!(
                    "{}: '{}' has no effect: {reason}",
                    line.place(),
                    setting.name
                ));
            } else if setting.secret && str::from_utf8(&line.text).is_err() {
                // An editor may have saved the password in a legacy code page, while clients send
                // UTF-8.
                warnings.push(format!(
                    "{}: '{}' is not UTF-8; clients must send the same bytes",
                    line.place(),
                    setting.name
                ));
            }
        }
        Ok(Loaded {
            config: self.config,
            warnings,
        })
    }
}
