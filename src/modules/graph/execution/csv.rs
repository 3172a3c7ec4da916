//! LOAD CSV, which reads only files below `graph-import-folder`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use csv::{ReaderBuilder, StringRecord};
use smol_str::SmolStr;

use super::reader::Reader;
use super::{Flow, Row, Sink};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::plan::LoadCsv;
use crate::modules::graph::value::Value;

impl Reader<'_> {
    pub fn load_csv(&self, load: &LoadCsv, row: &mut Row, sink: Sink) -> Flow {
        let Value::String(uri) = self.evaluate(&load.uri, row)? else {
            fail!("URI to CSV must be a string");
        };
        let file = open(&uri, &self.run.request.settings.graph_import_folder)?;
        let file = Budgeted {
            file,
            budget: self.budget,
        };
        let mut reader = ReaderBuilder::new()
            .has_headers(false)
            .delimiter(load.delimiter)
            .from_reader(file);
        let mut record = StringRecord::new();
        let mut advance = |record: &mut _| {
            reader
                .read_record(record)
                .map_err(|cause| error!("Failed to get next row of {uri}: {cause}"))
        };

        let mut headers = None;
        if load.has_headers && advance(&mut record)? {
            if record.iter().any(str::is_empty) {
                fail!("failed to read headers row of {uri}: a column has no name");
            }
            headers = Some(Vec::from_iter(record.iter().map(SmolStr::from)));
        }
        while advance(&mut record)? {
            // An empty cell is a null, which a map leaves out.
            let cells = record
                .iter()
                .map(|cell| Some(cell).filter(|it| !it.is_empty()));
            row[load.slot] = self.budget.admit(match &headers {
                Some(names) => Value::map(
                    names
                        .iter()
                        .zip(cells)
                        .filter_map(|(name, cell)| Some((name.clone(), cell?.into()))),
                ),
                None => Value::list(cells),
            })?;
            sink(row)?;
        }
        Ok(())
    }
}

fn open(uri: &str, folder: &Path) -> Result<File> {
    let Some(name) = uri.strip_prefix("file://") else {
        fail!(
            "Unsupported URI: LOAD CSV reads only file:// paths below graph-import-folder, and no URL"
        );
    };
    // Links are followed before the path is judged. Whether a file outside exists is not given away.
    let inside = || {
        let folder = folder.canonicalize().ok()?;
        let path = folder
            .join(name.trim_start_matches('/'))
            .canonicalize()
            .ok()?;
        (path.starts_with(folder) && path.is_file()).then_some(path)
    };
    let path = inside().ok_or_else(|| {
        error!("failed to open CSV file: there is no file '{name}' below graph-import-folder")
    })?;
    File::open(path).map_err(|cause| error!("failed to open CSV file: '{name}': {cause}"))
}

/// Keeps to the budget even within one endless row.
struct Budgeted<'a> {
    file: File,
    budget: &'a Budget,
}

impl Read for Budgeted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.budget.check().map_err(io::Error::other)?;
        self.file.read(buffer)
    }
}
