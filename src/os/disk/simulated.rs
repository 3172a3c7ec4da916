//! A disk in memory that can fill up, fail, and lose what was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::{self, Cursor, ErrorKind, Read};
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Attempt, Child, Disk, File, Lock, ScratchFile};

/// The failures that a [`SimulatedDisk`] injects.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The power fails after this many more operations, and every later operation fails.
    pub operations_left: Option<usize>,
    /// One operation other than a removal fails, after this many more.
    pub one_failure_after: Option<usize>,
    /// Writes take this many more bytes, and then find the disk full.
    pub free_bytes: Option<usize>,
    /// Every fsync of a file fails, and turns the file's unsynced bytes into zeros.
    pub syncs_fail: bool,
    /// Every read of a scratch file fails.
    pub reads_fail: bool,
    /// Reads of scratch files miss the page cache, and last until this is cleared.
    pub reads_stall: bool,
    /// Writes to scratch files last until this is cleared.
    pub writes_stall: bool,
}

#[derive(Clone, Default)]
struct Contents {
    bytes: Vec<u8>,
    synced_len: usize,
}

#[derive(Default)]
struct State {
    faults: Faults,
    files: Vec<Contents>,
    /// Maps each path to its index in `files`.
    names: BTreeMap<PathBuf, usize>,
    /// The same map as of each directory's last fsync.
    synced_names: BTreeMap<PathBuf, usize>,
    /// New directories whose parents have not been synced. A power cut loses them with all their
    /// files.
    unsynced_folders: BTreeSet<PathBuf>,
}

#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

impl SimulatedDisk {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no operation panics")
    }

    /// Counts one operation against the injected faults, and returns the state if the operation may
    /// go ahead.
    fn operate(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.with_power()?;
        let left = state.faults.one_failure_after;
        state.faults.one_failure_after = left.and_then(|left| left.checked_sub(1));
        if left == Some(0) {
            Err(io::Error::other("Input/output error"))
        } else {
            Ok(state)
        }
    }

    fn with_power(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        if let Some(left) = &mut state.faults.operations_left {
            *left = left
                .checked_sub(1)
                .ok_or(io::Error::other("the power is off"))?;
        }
        Ok(state)
    }

    pub fn faults(&self) -> Faults {
        self.state().faults
    }

    pub fn set_faults(&self, faults: Faults) {
        self.state().faults = faults;
    }

    pub fn sync_all(&self) {
        let state = &mut *self.state();
        for file in &mut state.files {
            file.synced_len = file.bytes.len();
        }
        state.synced_names = state.names.clone();
        state.unsynced_folders.clear();
    }

    /// The names of the files in `folder`, in order.
    pub fn list(&self, folder: &Path) -> Vec<String> {
        let state = self.state();
        let names = state
            .names
            .keys()
            .filter_map(|path| path.strip_prefix(folder).ok());
        names.map(|name| name.display().to_string()).collect()
    }

    /// Flips one bit in every copy of `text`, in every file. Returns how many there were.
    pub fn damage(&self, text: &[u8]) -> usize {
        let mut count = 0;
        for file in &mut self.state().files {
            while let Some(start) = memchr::memmem::find(&file.bytes, text) {
                file.bytes[start] ^= 1;
                count += 1;
            }
        }
        count
    }

    /// Waits while `stalls` holds. It gives up in the end, so that a test which fails does not hang.
    fn wait_while(&self, stalls: fn(Faults) -> bool) -> io::Result<()> {
        let started = Instant::now();
        while stalls(self.faults()) {
            if started.elapsed() > Duration::from_secs(20) {
                return Err(ErrorKind::TimedOut.into());
            }
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    pub fn has_power(&self) -> bool {
        self.state().faults.operations_left != Some(0)
    }

    /// Returns the disk as a power cut would leave it. With seed 0, only synced data survives. With
    /// any other seed, a random part of the rest survives too: each directory entry is old or new,
    /// and each file ends at some unsynced byte.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let state = self.state();
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut left = State::default();
        let paths: BTreeSet<_> = state
            .names
            .keys()
            .chain(state.synced_names.keys())
            .collect();
        for path in paths {
            let names = if seed != 0 && rng.random() {
                &state.names
            } else {
                &state.synced_names
            };
            let is_lost = state
                .unsynced_folders
                .iter()
                .any(|folder| path.starts_with(folder));
            let Some(file) = names
                .get(path)
                .filter(|_| !is_lost)
                .map(|&index| &state.files[index])
            else {
                continue;
            };
            let len = if seed == 0 {
                file.synced_len
            } else {
                rng.random_range(file.synced_len..=file.bytes.len())
            };
            left.names.insert(path.clone(), left.files.len());
            left.files.push(Contents {
                bytes: file.bytes[..len].to_vec(),
                synced_len: len,
            });
        }
        left.synced_names = left.names.clone();
        Self(Arc::new(Mutex::new(left)))
    }
}

struct OpenFile(SimulatedDisk, usize);

impl File for OpenFile {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.0.operate()?;
        let len = bytes
            .len()
            .min(state.faults.free_bytes.unwrap_or(usize::MAX));
        if len == 0 && !bytes.is_empty() {
            return Err(ErrorKind::StorageFull.into());
        }
        state.faults.free_bytes = state.faults.free_bytes.map(|free| free - len);
        state.files[self.1].bytes.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.operate()?;
        let fails = state.faults.syncs_fail;
        let file = &mut state.files[self.1];
        if fails {
            file.bytes[file.synced_len..].fill(0);
            return Err(io::Error::other("Input/output error"));
        }
        file.synced_len = file.bytes.len();
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let file = &mut self.0.operate()?.files[self.1];
        file.bytes.truncate(len as usize);
        file.synced_len = file.synced_len.min(file.bytes.len());
        Ok(())
    }
}

impl ScratchFile for OpenFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.wait_while(|faults| faults.writes_stall)?;
        let mut state = self.0.operate()?;
        if let Some(free) = &mut state.faults.free_bytes {
            *free = free
                .checked_sub(bytes.len())
                .ok_or(ErrorKind::StorageFull)?;
        }
        let file = &mut state.files[self.1].bytes;
        let end = offset as usize + bytes.len();
        file.resize(file.len().max(end), 0);
        file[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.wait_while(|faults| faults.reads_stall)?;
        let state = self.0.operate()?;
        if state.faults.reads_fail {
            return Err(io::Error::other("Input/output error"));
        }
        (&state.files[self.1].bytes[offset as usize..]).read_exact(buffer)
    }

    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> Attempt {
        if self.0.faults().reads_stall {
            return Attempt::Started;
        }
        (self.read_at(buffer, offset)).map_or(Attempt::Refused, |()| Attempt::Done)
    }

    fn descriptor(&self) -> Option<RawFd> {
        None
    }
}

/// A job that has already run.
struct Finished(Result<(), String>);

impl Child for Finished {
    fn id(&self) -> u32 {
        0
    }

    fn poll(&mut self) -> Option<Result<(), String>> {
        Some(self.0.clone())
    }
}

impl Disk for SimulatedDisk {
    fn read(&self, path: &Path) -> io::Result<(Box<dyn Read + Send>, u64)> {
        let state = self.operate()?;
        let bytes = &state.files[*state.names.get(path).ok_or(ErrorKind::NotFound)?].bytes;
        Ok((Box::new(Cursor::new(bytes.clone())), bytes.len() as u64))
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.operate()?;
        let index = state.files.len();
        state.files.push(Contents::default());
        state.names.insert(path.into(), index);
        Ok(Arc::new(OpenFile(self.clone(), index)))
    }

    fn append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let index = *self.operate()?.names.get(path).ok_or(ErrorKind::NotFound)?;
        Ok(Arc::new(OpenFile(self.clone(), index)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        let index = state.names.remove(from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to.into(), index);
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        let index = *state.names.get(from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to.into(), index);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.with_power()?
            .names
            .remove(path)
            .map(drop)
            .ok_or(ErrorKind::NotFound.into())
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        if !state.names.keys().any(|name| name.starts_with(path)) {
            state.unsynced_folders.insert(path.into());
        }
        Ok(())
    }

    fn names_in(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        Ok(self.list(folder).into_iter().map(Into::into).collect())
    }

    fn free_bytes(&self, _: &Path) -> io::Result<usize> {
        Ok(self.faults().free_bytes.unwrap_or(1 << 40))
    }

    fn create_scratch(&self, path: &Path) -> io::Result<Box<dyn ScratchFile>> {
        self.create(path)?;
        Ok(Box::new(OpenFile(self.clone(), self.state().names[path])))
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        let State {
            names,
            synced_names,
            unsynced_folders,
            ..
        } = &mut *self.operate()?;
        let is_inside = |name: &PathBuf| name.parent() == Some(path);
        unsynced_folders.retain(|folder| !is_inside(folder));
        synced_names.retain(|name, _| !is_inside(name));
        synced_names.extend(
            names
                .iter()
                .filter(|(name, _)| is_inside(name))
                .map(|(name, &index)| (name.clone(), index)),
        );
        Ok(())
    }

    fn lock(&self, _: &Path, _: Lock) -> io::Result<Box<dyn Send>> {
        Ok(Box::new(()))
    }

    /// Runs the job at once, in this process. Whatever it writes to a pipe must therefore fit in
    /// the pipe's buffer.
    fn spawn(
        &self,
        _: &[RawFd],
        job: &mut dyn FnMut(u32) -> Result<(), String>,
    ) -> io::Result<Box<dyn Child>> {
        Ok(Box::new(Finished(job(0))))
    }
}
