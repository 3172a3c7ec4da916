//! The memory limit that a container runtime or systemd has put on this process, through Linux's
//! control groups of version 1 or 2.

use std::fs;
use std::path::Path;

/// The lowest limit of the process's group and of the groups above it, in bytes.
pub fn memory_limit() -> Option<usize> {
    let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
    lowest_limit(&memberships, Path::new("/sys/fs/cgroup"))
}

/// Each line of `memberships` is `hierarchy:controllers:group`.
fn lowest_limit(memberships: &str, mount: &Path) -> Option<usize> {
    let limit_of = |line: &str| {
        let (_, line) = line.split_once(':')?;
        let (controllers, group) = line.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.into(), "memory.max"),
            "memory" => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        // A container may be told its group's path on the host, and yet have that group mounted as
        // the root. Going up from the path finds the limit either way.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let texts = groups.filter_map(|group| fs::read_to_string(root.join(group).join(file)).ok());
        texts.filter_map(|text| text.trim().parse().ok()).min()
    };
    memberships.lines().filter_map(limit_of).min()
}

#[test]
fn the_lowest_limit_on_the_way_up_counts() {
    let mount = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("pod/app/memory.max", "max\n"),
        ("pod/memory.max", "2000\n"),
        ("pod/small/memory.max", "1000\n"),
        ("memory/memory.limit_in_bytes", "3000\n"),
    ] {
        let path = mount.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    for (memberships, limit) in [
        ("0::/pod/app\n", Some(2000)),
        ("0::/pod/small\n", Some(1000)),
        ("5:cpu:/pod\n4:memory:/docker/abc\n0::/\n", Some(3000)),
        ("0::/\n", None),
    ] {
        assert_eq!(lowest_limit(memberships, mount.path()), limit);
    }
}
