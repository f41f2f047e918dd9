//! The keyed state in sled, with the guards that make it durable.
//!
//! - sled's `flush` is no durability barrier on Linux, so each one is followed by an `fsync` of its files.
//! - A damaged database can panic, or open with keys missing. A digest of all pairs is kept with them,
//!   and a database that does not match it counts as damaged.
//! - A write error stays latched, and the files never shrink. Both are cured by writing the state to a new
//!   folder, `state-N`. The newest whole one is the state.
//! - A batch copies a page for each of its keys, and frees none before its end: about 5 KB a key. So a new
//!   folder is filled key by key.

use std::{
    fs, io,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use rustix::io::Errno;

use super::{Keyed, KeyedChanges};

const DIGEST_KEY: &[u8] = b"\xffdigest";
/// sled's files may reach this, plus eight times the pairs' own size, before they are written anew.
const SLACK: u64 = 4 << 20;
/// sled's background threads keep its file locked for a moment after it has been closed.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct SledState {
    root: PathBuf,
    open: Option<Database>,
}

struct Database {
    db: sled::Db,
    folder: PathBuf,
    digest: u64,
    bytes: u64,
}

impl SledState {
    pub fn new(root: &Path) -> Self {
        Self { root: root.into(), open: None }
    }

    /// sled writes as it opens. On a full disk a copy in memory is read instead, so that the queues can still drain.
    pub fn load(&mut self) -> io::Result<Option<Keyed>> {
        match self.load_in_place() {
            Err(error) if super::is_full(&error) => {
                let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).map_err(|_| error)?;
                self.load_copy(scratch.path())
            }
            result => result,
        }
    }

    /// Reads the state from a copy in the empty folder `scratch`, and leaves its own files as they are.
    pub fn load_copy(&self, scratch: &Path) -> io::Result<Option<Keyed>> {
        let mut copy = Self::new(scratch);
        for generation in self.generations()? {
            // A file that cannot be read from a worn card is missing or short in the copy, and the digest detects that.
            match copy_folder(&self.folder(generation), &copy.folder(generation)) {
                Err(error) if is_environment_error(&error) => return Err(error),
                _ => {}
            }
        }
        copy.load_in_place()
    }

    fn load_in_place(&mut self) -> io::Result<Option<Keyed>> {
        let generations = self.generations()?;
        let mut cause = None;
        for &generation in generations.iter().rev() {
            match guarded(|| Database::load(self.folder(generation))) {
                Ok((database, state)) => {
                    self.adopt(database);
                    return Ok(Some(state));
                }
                Err(error) if is_environment_error(&error) => return Err(error),
                Err(error) => cause = cause.or(Some((generation, error))),
            }
        }
        if let Some((generation, error)) = cause {
            let aside = self.root.join("state.damaged");
            tracing::warn!(
                "the queues' state is damaged ({error}); it is kept as {} and rebuilt from the journal, \
                 so some messages may be sent again",
                aside.display()
            );
            let _ = fs::remove_dir_all(&aside);
            fs::rename(self.folder(generation), aside)?;
        }
        Ok(None)
    }

    pub fn update(&mut self, changes: &KeyedChanges) -> io::Result<()> {
        let mut database = self.open.take().ok_or_else(|| io::Error::other("the state is not open"))?;
        guarded(|| database.commit(changes.iter().map(|(key, value)| (key, value.as_ref()))))?;
        let bloated = database.db.size_on_disk().is_ok_and(|size| size > SLACK + 8 * database.bytes);
        let state = bloated.then(|| guarded(|| database.pairs()));
        self.open = Some(database);
        match state {
            Some(state) => self.replace(&state?),
            None => Ok(()),
        }
    }

    pub fn replace(&mut self, state: &Keyed) -> io::Result<()> {
        self.open = None;
        let folder = self.folder(self.generations()?.last().map_or(1, |last| last + 1));
        let written = guarded(|| {
            let mut database = Database::open(folder.clone())?;
            database.fill(state)?;
            sync_path(&self.root)?;
            Ok(database)
        });
        self.adopt(written.inspect_err(|_| drop(fs::remove_dir_all(&folder)))?);
        Ok(())
    }

    fn adopt(&mut self, database: Database) {
        let others = self.generations().unwrap_or_default().into_iter().map(|generation| self.folder(generation));
        for folder in others.filter(|folder| *folder != database.folder) {
            let _ = fs::remove_dir_all(folder);
        }
        self.open = Some(database);
    }

    fn folder(&self, generation: u64) -> PathBuf {
        self.root.join(format!("state-{generation}"))
    }

    fn generations(&self) -> io::Result<Vec<u64>> {
        let number = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix("state-")?.parse().ok();
        let mut generations: Vec<u64> = fs::read_dir(&self.root)?.flatten().filter_map(number).collect();
        generations.sort_unstable();
        Ok(generations)
    }
}

impl Database {
    fn open(folder: PathBuf) -> io::Result<Self> {
        let config = sled::Config::new().path(&folder).flush_every_ms(None).cache_capacity(1 << 20);
        let started = Instant::now();
        let db = loop {
            match config.open().map_err(io::Error::from) {
                Err(error) if is_locked(&error) && started.elapsed() < LOCK_PATIENCE => {
                    thread::sleep(LOCK_PATIENCE / 500)
                }
                opened => break opened?,
            }
        };
        sync_files(&folder)?;
        Ok(Self { db, folder, digest: 0, bytes: 0 })
    }

    fn load(folder: PathBuf) -> io::Result<(Self, Keyed)> {
        let mut database = Self::open(folder)?;
        let state = database.pairs()?;
        for (key, value) in &state {
            database.digest ^= digest(key, value);
            database.bytes += (key.len() + value.len()) as u64;
        }
        if database.db.get(DIGEST_KEY)?.as_deref() != Some(&database.digest.to_be_bytes()) {
            return Err(io::Error::other("its keys do not match their digest"));
        }
        Ok((database, state))
    }

    fn pairs(&self) -> io::Result<Keyed> {
        let pairs = self.db.range(..DIGEST_KEY).map(|pair| pair.map(|(key, value)| (key.to_vec(), value.to_vec())));
        Ok(pairs.collect::<sled::Result<Keyed>>()?)
    }

    /// Fills an empty database. That needs no batch, since it does not count as whole before its digest is there.
    fn fill(&mut self, state: &Keyed) -> io::Result<()> {
        for (key, value) in state {
            self.digest ^= digest(key, value);
            self.bytes += (key.len() + value.len()) as u64;
            self.db.insert(&key[..], &value[..])?;
        }
        self.commit(std::iter::empty())
    }

    fn commit<'a>(&mut self, changes: impl Iterator<Item = (&'a Vec<u8>, Option<&'a Vec<u8>>)>) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            if let Some(old) = self.db.get(key)? {
                self.digest ^= digest(key, &old);
                self.bytes -= (key.len() + old.len()) as u64;
            }
            if let Some(value) = value {
                self.digest ^= digest(key, value);
                self.bytes += (key.len() + value.len()) as u64;
                batch.insert(&key[..], &value[..]);
            } else {
                batch.remove(&key[..]);
            }
        }
        batch.insert(DIGEST_KEY, &self.digest.to_be_bytes());
        self.db.apply_batch(batch)?;
        self.db.flush()?;
        // Pages too large for the log become files of their own, which sled never syncs.
        let blobs = self.folder.join("blobs");
        if fs::read_dir(&blobs)?.next().is_some() {
            sync_files(&blobs)?;
        }
        sync_path(&self.folder.join("db"))
    }
}

/// Whether the error comes from the environment and not from damage. Discarding the state would then lose sessions
/// needlessly.
fn is_environment_error(error: &io::Error) -> bool {
    let is_short_of = [Errno::MFILE, Errno::NFILE, Errno::NOMEM].map(Some).contains(&Errno::from_io_error(error));
    super::is_full(error) || is_locked(error) || is_short_of || error.kind() == io::ErrorKind::PermissionDenied
}

/// sled has no error kind for a locked database.
fn is_locked(error: &io::Error) -> bool {
    error.to_string().contains("could not acquire lock")
}

fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if entry.file_type()?.is_dir() {
            copy_folder(&from, &to)?;
        } else {
            // Not `fs::copy`, which would make the copy of a read-only file read-only.
            io::copy(&mut fs::File::open(from)?, &mut fs::File::create(to)?)?;
        }
    }
    Ok(())
}

fn digest(key: &[u8], value: &[u8]) -> u64 {
    // CRCs are linear, so they are mixed before they are folded: two swapped values must not cancel out.
    let pair = u64::from(crc32fast::hash(key)) << 32 | u64::from(crc32fast::hash(value));
    (pair ^ pair >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(31)
}

fn sync_files(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        match sync_path(&entry?.path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => result?,
        }
    }
    sync_path(folder)
}

fn guarded<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(io::Error::other("sled panicked")))
}

pub(super) fn sync_path(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}
