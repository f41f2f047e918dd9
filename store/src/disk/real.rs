//! The store's folder on a real file system: its lock, its format version and its files.

use std::{
    fs::{self, OpenOptions, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, FileExt},
    path::{Path, PathBuf},
};

use parking_lot::{Mutex, RwLock};
use rustix::{fs::FallocateFlags, io::Errno};

use super::keyed::sync_path;
use super::{Disk, File, Keyed, KeyedChanges, Space, keyed::SledState};
use crate::{FORMAT, OpenError, journal::segment};

const FORMAT_PREFIX: &str = "waystation store format ";

pub struct RealDisk {
    journal: PathBuf,
    /// `None` once it is closed. Another store may then have the folder, so nothing in it is changed.
    held: RwLock<Option<Held>>,
}

struct Held {
    state: Mutex<SledState>,
    _lock: FolderLock,
}

/// The folder itself is what is locked, so a refused store gains no file.
pub(super) struct FolderLock(fs::File);

impl Drop for FolderLock {
    /// Closing the file is not enough: a child process shares the lock between its `fork` and its `exec`.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl RealDisk {
    /// Makes the folder if it is missing, and locks it.
    pub fn open(root: &Path) -> Result<Self, OpenError> {
        let failed = |source| OpenError::Io { path: root.into(), source };
        create_durably(root).map_err(failed)?;
        let (lock, journal) = (lock(root, fs::File::try_lock)?, root.join("journal"));
        check_format(root)?;
        if stated_format(root) != Some(FORMAT.into()) {
            write_format(root).map_err(failed)?;
        }
        create_durably(&journal).map_err(failed)?;
        Ok(Self { journal, held: Some(Held { state: Mutex::new(SledState::new(root)), _lock: lock }).into() })
    }

    fn while_held<T>(&self, change: impl FnOnce(&Held) -> io::Result<T>) -> io::Result<T> {
        change(self.held.read().as_ref().ok_or_else(|| io::Error::other("the store is closed"))?)
    }
}

pub(super) fn lock(root: &Path, take: fn(&fs::File) -> Result<(), TryLockError>) -> Result<FolderLock, OpenError> {
    let failed = |source| OpenError::Io { path: root.into(), source };
    let folder = fs::File::open(root).map_err(failed)?;
    match take(&folder) {
        Ok(()) => Ok(FolderLock(folder)),
        Err(TryLockError::WouldBlock) => Err(OpenError::Locked(root.into())),
        Err(TryLockError::Error(error)) => Err(failed(error)),
    }
}

pub(super) fn check_format(root: &Path) -> Result<(), OpenError> {
    match stated_format(root).or_else(|| segment_format(&root.join("journal"))) {
        Some(found) if found > FORMAT.into() => Err(OpenError::NewerFormat { path: root.into(), found }),
        _ => Ok(()),
    }
}

pub(super) fn list(folder: &Path) -> io::Result<Vec<(String, u64)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match entry.metadata() {
            Ok(metadata) => files.push((entry.file_name().to_string_lossy().into_owned(), metadata.len())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    Ok(files)
}

/// Creates a folder and syncs its parents. Otherwise a power cut could lose the folder with every synced file in it.
pub fn create_durably(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let missing = folder.ancestors().take_while(|path| !path.exists()).count();
    fs::DirBuilder::new().recursive(true).mode(0o750).create(&folder)?;
    folder.ancestors().skip(1).take(missing).try_for_each(sync_path)
}

fn stated_format(root: &Path) -> Option<u64> {
    fs::read_to_string(root.join("FORMAT")).ok()?.lines().next()?.strip_prefix(FORMAT_PREFIX)?.trim().parse().ok()
}

/// The format stated in the segment headers, for when `FORMAT` is missing or garbled.
fn segment_format(journal: &Path) -> Option<u64> {
    let format = |entry: fs::DirEntry| {
        let mut header = [0; segment::HEADER_LEN as usize];
        fs::File::open(entry.path()).ok()?.read_exact_at(&mut header, 0).ok()?;
        segment::format_of(header)
    };
    fs::read_dir(journal).ok()?.flatten().filter_map(format).max().map(u64::from)
}

fn write_format(root: &Path) -> io::Result<()> {
    let draft = root.join("FORMAT.tmp");
    let mut file = fs::File::create(&draft)?;
    writeln!(file, "{FORMAT_PREFIX}{FORMAT}")?;
    file.sync_all()?;
    fs::rename(draft, root.join("FORMAT"))?;
    sync_path(root)
}

impl Disk for RealDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        list(&self.journal)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let path = self.journal.join(name);
        let create = |_: &Held| OpenOptions::new().read(true).write(true).create(true).truncate(true).open(path);
        Ok(Box::new(self.while_held(create)?))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(OpenOptions::new().read(true).write(true).open(self.journal.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.while_held(|_| fs::rename(self.journal.join(from), self.journal.join(to)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.while_held(|_| fs::remove_file(self.journal.join(name)))
    }

    fn sync_folder(&self) -> io::Result<()> {
        sync_path(&self.journal)
    }

    fn space(&self) -> io::Result<Space> {
        let stats = rustix::fs::statvfs(&self.journal)?;
        Ok(Space { free: stats.f_bavail * stats.f_frsize, total: stats.f_blocks * stats.f_frsize })
    }

    fn load_state(&self) -> io::Result<Option<Keyed>> {
        self.while_held(|held| held.state.lock().load())
    }

    fn update_state(&self, changes: &KeyedChanges) -> io::Result<()> {
        self.while_held(|held| held.state.lock().update(changes))
    }

    fn replace_state(&self, state: &Keyed) -> io::Result<()> {
        self.while_held(|held| held.state.lock().replace(state))
    }

    fn close(&self) {
        *self.held.write() = None;
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match FileExt::read_at(self, &mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        match rustix::fs::fallocate(self, FallocateFlags::empty(), 0, len) {
            Err(Errno::OPNOTSUPP) => {
                const ZEROS: [u8; 4096] = [0; 4096];
                (0..len).step_by(ZEROS.len()).try_for_each(|offset| self.write_all_at(&ZEROS, offset))
            }
            result => Ok(result?),
        }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lock_ends_though_a_child_process_still_has_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let first = lock(folder.path(), fs::File::try_lock).unwrap();
        let _inherited = first.0.try_clone().unwrap();
        drop(first);
        assert!(lock(folder.path(), fs::File::try_lock).is_ok());
    }

    #[test]
    fn closed_disk_changes_nothing_of_the_next_store() {
        let folder = tempfile::tempdir().unwrap();
        let closed = RealDisk::open(folder.path()).unwrap();
        closed.close();
        let next = RealDisk::open(folder.path()).unwrap();
        next.create("a").unwrap().write_at(b"kept", 0).unwrap();
        assert!(closed.create("a").is_err() && closed.remove("a").is_err() && closed.rename("a", "b").is_err());
        assert!(closed.replace_state(&Keyed::default()).is_err());
        assert_eq!(next.list().unwrap(), [("a".to_owned(), 4)]);
    }
}
