//! Why the data could not be saved.

use std::io;
use std::path::{Path, PathBuf};

use crate::aof::FolderError;
use crate::rdb;

/// A failure to write a snapshot or the AOF. The text goes into log lines and error replies.
#[derive(Debug, thiserror::Error)]
pub enum SaveError {
    #[error("fork: {0}")]
    Fork(io::Error),
    #[error("pipe: {0}")]
    Pipe(io::Error),
    /// The forked child failed. Only the text of its error crosses to the parent.
    #[error("{0}")]
    Child(String),
    #[error("{}: {cause}", path.display())]
    File {
        path: PathBuf,
        cause: rdb::WriteError,
    },
    /// A snapshot could not be written to the pipe that feeds replicas.
    #[error(transparent)]
    Transfer(rdb::WriteError),
    #[error(transparent)]
    AofFolder(#[from] FolderError),
    #[error("Can't open the append-only file: {0}")]
    AofOpen(io::Error),
    #[error("the current file cannot be written")]
    AofUnwritable,
    /// The increment that a rewrite starts could not be created, or added to the manifest.
    #[error(transparent)]
    NewIncrement(io::Error),
    #[error("Can't write the AOF manifest: {0}")]
    FirstManifest(io::Error),
    #[error("the manifest: {0}")]
    RewrittenManifest(io::Error),
}

impl SaveError {
    pub(super) fn in_file(path: &Path, cause: impl Into<rdb::WriteError>) -> Self {
        Self::File {
            path: path.into(),
            cause: cause.into(),
        }
    }
}
