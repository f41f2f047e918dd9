//! A disk in memory that keeps only what was synced, and fails when it is told to.

use std::{collections::BTreeMap, io, sync::Arc};

use parking_lot::{Mutex, MutexGuard};

use super::{Disk, File, Keyed, KeyedChanges, Space};

/// Clones are the same disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<Medium>>);

#[derive(Default)]
struct Medium {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    state: Option<Keyed>,
    capacity: u64,
    operations: u64,
    power_fails_at: Option<u64>,
    error_at: Option<u64>,
    syncs_ignored: bool,
    /// Offsets that cannot be read, in any file.
    worn: std::ops::Range<u64>,
}

#[derive(Default, Clone)]
struct Inode {
    data: Vec<u8>,
    synced: Vec<u8>,
    /// As on Linux, what a failed sync could not write is not written by the next one either.
    sync_failed: bool,
    allocated: u64,
}

impl Default for SimDisk {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Medium { capacity: 1 << 40, ..Medium::default() })))
    }
}

impl SimDisk {
    /// How many operations have changed the disk or tried to.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// The operation with this number fails, and so does every later one.
    pub fn lose_power_at(&self, operation: u64) {
        self.0.lock().power_fails_at = Some(operation);
    }

    pub fn has_power(&self) -> bool {
        let medium = self.0.lock();
        medium.power_fails_at.is_none_or(|at| medium.operations <= at)
    }

    /// The operation with this number fails, once.
    pub fn fail_at(&self, operation: u64) {
        self.0.lock().error_at = Some(operation);
    }

    /// Makes `sync` do nothing, to show that a test notices.
    pub fn ignore_syncs(&self) {
        self.0.lock().syncs_ignored = true;
    }

    pub fn wear_out(&self, offsets: std::ops::Range<u64>) {
        self.0.lock().worn = offsets;
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.0.lock().capacity = bytes;
    }

    pub fn lose_state(&self) {
        self.0.lock().state = None;
    }

    /// The disk as it is found after a power cut. Of what was not synced, any part may have survived.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let (old, mut rng) = (self.0.lock(), fastrand::Rng::with_seed(seed));
        let mut new = Medium { state: old.state.clone(), capacity: old.capacity, ..Medium::default() };
        let mut names = old.names.clone();
        names.retain(|name, _| old.synced_names.contains_key(name) || rng.bool());
        for (name, inode) in &old.synced_names {
            if rng.bool() {
                names.insert(name.clone(), *inode);
            }
        }
        for (name, inode) in names {
            let Inode { data, synced, allocated, .. } = &old.inodes[inode];
            let mut found = synced.clone();
            let unsynced = data.get(synced.len()..).unwrap_or_default();
            for sector in unsynced[..rng.usize(..=unsynced.len())].chunks(64) {
                let written = rng.u8(..4) > 0;
                found.extend(sector.iter().map(|byte| if written { *byte } else { 0 }));
            }
            new.names.insert(name, new.inodes.len());
            new.inodes.push(Inode { data: found.clone(), synced: found, sync_failed: false, allocated: *allocated });
        }
        new.synced_names = new.names.clone();
        Self(Arc::new(Mutex::new(new)))
    }

    fn operate(&self) -> io::Result<MutexGuard<'_, Medium>> {
        let mut medium = self.0.lock();
        let number = medium.operations;
        medium.operations += 1;
        if medium.power_fails_at.is_some_and(|at| number >= at) || medium.error_at == Some(number) {
            return Err(io::Error::other("simulated disk fault"));
        }
        Ok(medium)
    }
}

impl Medium {
    fn free(&self) -> u64 {
        self.capacity.saturating_sub(self.names.values().map(|inode| self.inodes[*inode].len()).sum())
    }

    fn need(&self, bytes: u64) -> io::Result<()> {
        if bytes > self.free() { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}

impl Inode {
    fn len(&self) -> u64 {
        self.allocated.max(self.data.len() as u64)
    }
}

impl Disk for SimDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let medium = self.0.lock();
        Ok(medium.names.iter().map(|(name, inode)| (name.clone(), medium.inodes[*inode].len())).collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let mut medium = self.operate()?;
        let inode = medium.inodes.len();
        medium.inodes.push(Inode::default());
        medium.names.insert(name.into(), inode);
        Ok(Box::new(SimFile { disk: self.clone(), inode }))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let inode = *self.0.lock().names.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(SimFile { disk: self.clone(), inode }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut medium = self.operate()?;
        let inode = medium.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        medium.names.insert(to.into(), inode);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.operate()?.names.remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn sync_folder(&self) -> io::Result<()> {
        let mut medium = self.operate()?;
        medium.synced_names = medium.names.clone();
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let medium = self.0.lock();
        Ok(Space { free: medium.free(), total: medium.capacity })
    }

    fn load_state(&self) -> io::Result<Option<Keyed>> {
        Ok(self.0.lock().state.clone())
    }

    // Each of these counts as two operations: a commit can fail before it takes effect, or after.
    fn update_state(&self, changes: &KeyedChanges) -> io::Result<()> {
        let mut medium = self.operate()?;
        medium.need(1)?;
        let state = medium.state.as_mut().ok_or(io::ErrorKind::NotFound)?;
        for (key, value) in changes {
            match value {
                Some(value) => state.insert(key.clone(), value.clone()),
                None => state.remove(key),
            };
        }
        drop(medium);
        self.operate().map(drop)
    }

    fn replace_state(&self, state: &Keyed) -> io::Result<()> {
        let mut medium = self.operate()?;
        medium.need(1)?;
        medium.state = Some(state.clone());
        drop(medium);
        self.operate().map(drop)
    }
}

struct SimFile {
    disk: SimDisk,
    inode: usize,
}

impl File for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let medium = self.disk.0.lock();
        if offset < medium.worn.end && medium.worn.start < offset + buffer.len() as u64 {
            return Err(rustix::io::Errno::IO.into());
        }
        let rest = medium.inodes[self.inode].data.get(offset as usize..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        Ok(len)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut medium = self.disk.operate()?;
        let end = offset as usize + bytes.len();
        medium.need((end as u64).saturating_sub(medium.inodes[self.inode].len()))?;
        let data = &mut medium.inodes[self.inode].data;
        data.resize(end.max(data.len()), 0);
        data[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        let mut medium = self.disk.operate()?;
        medium.need(len)?;
        medium.inodes[self.inode].allocated = len;
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.disk.operate()?.inodes[self.inode].data.truncate(len as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let result = self.disk.operate().map(drop);
        let mut medium = self.disk.0.lock();
        let ignored = medium.syncs_ignored;
        let inode = &mut medium.inodes[self.inode];
        inode.sync_failed |= result.is_err();
        if !inode.sync_failed && !ignored {
            inode.synced.clone_from(&inode.data);
        }
        result
    }
}
