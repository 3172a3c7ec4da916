//! Start-up warnings about surroundings that would otherwise cause trouble only much later.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use crate::aof::manifest_path;
use crate::config::Config;
use crate::log::Log;
use crate::os::disk::is_writable;
use crate::os::kernel::limits_overcommit;

pub fn warn_of_overcommit(config: &Config, log: &Log) {
    if !config.is_sentinel() && limits_overcommit() {
        log.warning(
            "WARNING Memory overcommit is off, so a background save or a full sync may fail to fork \
             when memory is short. Run 'sysctl vm.overcommit_memory=1' on the host, and put that \
             setting in /etc/sysctl.conf to keep it.",
        );
    }
}

pub fn warn_of_idle_tier(config: &Config, log: &Log) {
    if config.tier.tier_dir.is_some() && config.memory.maxmemory == 0 {
        log.warning(
            "WARNING 'tier-dir' is set without 'maxmemory', so all values stay in memory. Set \
             'maxmemory' to the point at which they should go to disk.",
        );
    }
}

pub fn warn_of_data_files(config: &Config, log: &Log) {
    let settings = &config.persistence;
    let dir = &config.general.dir;
    let writes_files = settings.appendonly
        || !settings.save_points().is_empty()
        || config.replication.replicaof.is_some();
    if writes_files && !is_writable(dir) {
        log.warning(format_args!(
            "WARNING The folder {} is not writable, so saves and full syncs will fail. Give it to \
             the user that runs the server, or point 'dir' at another.",
            dir.display()
        ));
    }
    if settings.appendonly && settings.preload_file.is_none() && is_snapshot_newer_than_aof(config)
    {
        log.warning(format_args!(
            "WARNING {} is newer than the append only file, which is loaded instead. If it is the \
             snapshot that you want, copy it now, since the next save replaces it. Then stop the \
             server, put the copy back, and move {} away.",
            config.path(&settings.dbfilename).display(),
            config.path(&settings.appenddirname).display()
        ));
    }
}

fn is_snapshot_newer_than_aof(config: &Config) -> bool {
    let settings = &config.persistence;
    let aof = if manifest_path(config).exists() {
        let entries = fs::read_dir(config.path(&settings.appenddirname));
        let entries = entries.into_iter().flatten().flatten();
        entries.filter_map(|entry| written_at(&entry.path())).max()
    } else {
        written_at(&config.path(&settings.appendfilename))
    };
    aof.is_some() && written_at(&config.path(&settings.dbfilename)) > aof
}

/// When a file was last written, or `None` if it is not a file with something in it.
fn written_at(path: &Path) -> Option<SystemTime> {
    let about = fs::metadata(path).ok()?;
    let has_contents = about.is_file() && about.len() > 0;
    about.modified().ok().filter(|_| has_contents)
}
