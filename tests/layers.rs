//! A module imports only from the layers below its own.

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up.
const LAYERS: &[&[&str]] = &[
    &["os", "text"],
    &["resp", "collections", "event_loop", "clock"],
    &["config"],
    &["tier"],
    &["keyspace", "log", "wire"],
    &["rdb", "aof", "lua", "tls"],
    &["store", "persistence"],
    &["command"],
    &["commands", "modules", "acl"],
    &["clients", "scripting"],
    &["monitoring"],
    &["replication", "sentinel"],
    &["memory", "cluster", "sites"],
    &["engine"],
    &["server", "tools"],
    &["lib", "main", "internals"],
];

/// The files of `src/engine` that may give `Engine` methods.
const ENGINE_FILES: [&str; 11] = [
    "admission.rs",
    "blocking.rs",
    "dispatch.rs",
    "measuring.rs",
    "mod.rs",
    "roles.rs",
    "saving.rs",
    "scattering.rs",
    "sites.rs",
    "tiering.rs",
    "turn.rs",
];

fn layer_of(module: &str) -> usize {
    LAYERS
        .iter()
        .position(|layer| layer.contains(&module))
        .unwrap_or_else(|| panic!("{module} is in no layer"))
}

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(folder) => folder
            .flat_map(|entry| files_in(entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path],
    }
}

#[test]
fn imports_go_down() {
    for top in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let top = top.unwrap().path();
        let module = top.file_stem().unwrap().to_str().unwrap();
        for file in files_in(top.clone()) {
            let source = fs::read_to_string(&file).unwrap();
            assert!(
                !source.contains("crate::{"),
                "{} must import from each module apart",
                file.display()
            );
            let depth = file
                .strip_prefix(top.parent().unwrap())
                .unwrap()
                .iter()
                .count()
                - usize::from(file.ends_with("mod.rs"));
            let outside_tests = source.split("#[cfg(test)]").next().unwrap();
            assert!(
                !outside_tests.contains(&"super::".repeat(depth.max(1))),
                "{} must reach other modules by `crate::`",
                file.display()
            );
            for path in source.split("crate::").skip(1) {
                let imported = path
                    .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
                    .next()
                    .unwrap();
                assert!(
                    imported == module || layer_of(imported) < layer_of(module),
                    "{} imports {imported}",
                    file.display()
                );
            }
        }
    }
}

#[test]
fn the_engines_methods_are_in_a_few_files() {
    let engine = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/engine");
    let mut files = files_in(engine.clone());
    files.retain(|file| fs::read_to_string(file).unwrap().contains("impl Engine {"));
    files.sort();
    assert_eq!(files, ENGINE_FILES.map(|name| engine.join(name)));
}
