//! Finding the files that hold the data, from the path that the user gave.

use std::fs;
use std::path::{Path, PathBuf};

use crate::aof::Manifest;
use crate::rdb;
use crate::tools::check_aof::start_of;
use crate::tools::{Outcome, open};

#[derive(Debug, thiserror::Error)]
enum Unusable {
    #[error("there is no such file, and it is not HOST:PORT or a URL")]
    Missing,
    #[error("the file is empty")]
    Empty,
    #[error("it is neither a snapshot nor an AOF")]
    NotData,
    #[error("the folder has no AOF manifest")]
    NoManifest,
    #[error("the folder has several AOF manifests. Name one of them")]
    SeveralManifests,
}

pub struct Files {
    /// The manifest, or the only file.
    pub root: PathBuf,
    /// The files with data, in order. None is empty.
    pub parts: Vec<PathBuf>,
    pub total_bytes: u64,
}

impl Files {
    /// `path` is an AOF's folder, its manifest, or a single file.
    pub fn at(path: &Path) -> Outcome<Self> {
        if !path.try_exists()? {
            return Err(Unusable::Missing.into());
        }
        let root = if path.is_dir() {
            manifest_in(path)?
        } else {
            path.into()
        };
        let listed = if is_manifest(&root) {
            let manifest = Manifest::parse(&fs::read(&root)?)?;
            manifest
                .parts()
                .map(|part| root.with_file_name(&part.name))
                .collect()
        } else {
            require_data(&root)?;
            vec![root.clone()]
        };
        let mut files = Self {
            root,
            parts: Vec::new(),
            total_bytes: 0,
        };
        for part in listed {
            if let (_, len @ 1..) = open(&part)? {
                files.total_bytes += len;
                files.parts.push(part);
            }
        }
        Ok(files)
    }
}

/// Refuses a lone file that starts neither as a snapshot nor with a command or an annotation.
fn require_data(path: &Path) -> Outcome<()> {
    match start_of(path)?.as_slice() {
        [] => Err(Unusable::Empty.into()),
        [b'*' | b'#', ..] => Ok(()),
        start if rdb::is_snapshot(start) => Ok(()),
        _ => Err(Unusable::NotData.into()),
    }
}

fn is_manifest(path: &Path) -> bool {
    path.extension() == Some("manifest".as_ref())
}

fn manifest_in(folder: &Path) -> Outcome<PathBuf> {
    let mut manifests = Vec::new();
    for file in fs::read_dir(folder)? {
        manifests.push(file?.path());
    }
    manifests.retain(|path| is_manifest(path));
    match &manifests[..] {
        [only] => Ok(only.clone()),
        [] => Err(Unusable::NoManifest.into()),
        _ => Err(Unusable::SeveralManifests.into()),
    }
}
