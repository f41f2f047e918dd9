//! Read-only access to a store's folder, such as one on the SD card of a dead Pi.
//!
//! Recovery's truncations and deletions are ignored, and the index skips that data anyway. sled writes as it opens, so
//! it is given a copy of its files.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use super::{Disk, File, Keyed, KeyedChanges, Space, keyed::SledState, real};
use crate::OpenError;

pub struct UntouchedDisk {
    root: PathBuf,
    scratch: PathBuf,
    /// Shared with other readers, and not with a gateway.
    _lock: real::FolderLock,
}

struct UntouchedFile(fs::File);

impl UntouchedDisk {
    /// `scratch` is an empty folder elsewhere, which the caller removes.
    pub fn open(root: &Path, scratch: &Path) -> Result<Self, OpenError> {
        let lock = real::lock(root, fs::File::try_lock_shared)?;
        real::check_format(root)?;
        Ok(Self { root: root.into(), scratch: scratch.into(), _lock: lock })
    }
}

fn refused<T>() -> io::Result<T> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk for UntouchedDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        real::list(&self.root.join("journal"))
    }

    fn create(&self, _: &str) -> io::Result<Box<dyn File>> {
        refused()
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(UntouchedFile(fs::File::open(self.root.join("journal").join(name))?)))
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refused()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        refused()
    }

    fn load_state(&self) -> io::Result<Option<Keyed>> {
        SledState::new(&self.root).load_copy(&self.scratch)
    }

    fn update_state(&self, _: &KeyedChanges) -> io::Result<()> {
        refused()
    }

    fn replace_state(&self, _: &Keyed) -> io::Result<()> {
        refused()
    }
}

impl File for UntouchedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buffer, offset)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        refused()
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        refused()
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
