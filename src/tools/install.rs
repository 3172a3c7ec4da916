//! `reddle link` and `reddle completions`: symbolic links under Redis's program names, and shell
//! completions.

use std::io::{ErrorKind, Write};
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use clap::{Arg, Command};
use clap_complete::Shell;

use super::{Outcome, ROLES, VENDORS, folder_of};
use crate::modules;

#[derive(clap::Args)]
pub struct Link {
    /// Where to make them [default: beside this program]
    folder: Option<PathBuf>,
}

impl Link {
    /// Makes all of the links, or none if another program has one of the names.
    pub(super) fn run(&self, out: &mut impl Write) -> Outcome {
        let program = env::current_exe()?.canonicalize()?;
        let folder = self.folder.as_deref().unwrap_or(folder_of(&program));
        let names = VENDORS
            .iter()
            .flat_map(|vendor| ROLES.map(|role| folder.join(format!("{vendor}-{role}"))));
        let missing: Vec<_> = names
            .filter(|link| !link.canonicalize().is_ok_and(|to| to == program))
            .collect();
        if let Some(taken) = missing.iter().find(|link| link.symlink_metadata().is_ok()) {
            return Err(format!(
                "Cannot make {}: {}",
                taken.display(),
                ErrorKind::AlreadyExists
            )
            .into());
        }
        for link in missing {
            fs::create_dir_all(folder)
                .and_then(|()| symlink(&program, &link))
                .map_err(|error| format!("Cannot make {}: {error}", link.display()))?;
            writeln!(out, "{} -> {}", link.display(), program.display())?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

#[derive(clap::Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub(super) fn run(&self, command_line: Command, out: &mut impl Write) -> Outcome {
        let config = modules::default_config();
        let flags = config
            .settings()
            .filter(|setting| !setting.hidden)
            .map(|setting| {
                Arg::new(setting.name)
                    .long(setting.name)
                    .value_name("VALUE")
            });
        // clap's generator panics if it cannot write, so it writes to memory first.
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut command_line.args(flags),
            "reddle",
            &mut script,
        );
        out.write_all(&script)?;
        Ok(ExitCode::SUCCESS)
    }
}
