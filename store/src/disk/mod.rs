//! The store's interface to a disk, so that tests can inject lost writes, torn writes and errors.

use std::{collections::BTreeMap, io};

mod keyed;
mod real;
#[cfg(any(test, feature = "sim"))]
mod sim;
mod untouched;

pub use real::{RealDisk, create_durably};
#[cfg(any(test, feature = "sim"))]
pub use sim::SimDisk;
pub(crate) use untouched::UntouchedDisk;

/// The whole keyed state.
pub type Keyed = BTreeMap<Vec<u8>, Vec<u8>>;
/// Keys to write, or with `None` to remove.
pub type KeyedChanges = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The journal's folder, and the keyed state beside it.
pub trait Disk: Send + Sync {
    /// Names and lengths.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    /// Makes an empty file, in place of any that has the name.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes creations, renames and removals durable.
    fn sync_folder(&self) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;

    /// `None` if there is no state, or it was damaged and has been set aside.
    fn load_state(&self) -> io::Result<Option<Keyed>>;
    /// Atomic and durable. After a failure only [`Self::replace_state`] can succeed.
    fn update_state(&self, changes: &KeyedChanges) -> io::Result<()>;
    /// Atomic and durable.
    fn replace_state(&self, state: &Keyed) -> io::Result<()>;

    /// Lets another store open the disk, though handles on this one remain.
    fn close(&self) {}
}

pub trait File: Send + Sync {
    /// Fills `buffer`, short only at the end of the file.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Allocates `len` bytes without writing them.
    fn allocate(&self, len: u64) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    /// `fdatasync`.
    fn sync(&self) -> io::Result<()>;
}

/// Bytes of the file system that the store is on.
#[derive(Debug, Clone, Copy)]
pub struct Space {
    pub free: u64,
    pub total: u64,
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
