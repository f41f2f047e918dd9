//! The store's handle, and the threads behind it.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{
    Admission, Change, Entry, Exit, FORMAT, Fate, Id, IdSet, Options, Queue, QueueKind, QueueName, Refusal, Report,
    Standing, Verified, WhenFull,
    disk::{Disk, Keyed, RealDisk, UntouchedDisk},
    journal::{
        inbox::{self, Inbox},
        reporter::{Reporter, Reports},
        writer::Writer,
    },
    maintenance::Maintenance,
    migration,
    recovery::recover,
    shared::{Limits, Shared},
};

/// After a crash, messages confirmed within this interval are resent. In a steady trickle it is up to 15 times as long.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("store {0}: another waystation is using it; stop that one, or give this one its own store.path")]
    Locked(PathBuf),
    #[error(
        "store {path}: it has format {found}, and this waystation reads up to {FORMAT}; \
         it was left untouched, so run the newer waystation that wrote it"
    )]
    NewerFormat { path: PathBuf, found: u64 },
    #[error("store {path}")]
    Io { path: PathBuf, source: io::Error },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Usage {
    pub used_bytes: u64,
    pub max_bytes: u64,
    /// Why it is not taking messages, if it is not.
    pub refusing: Option<Refusal>,
}

/// Clones are the same store, which closes with the last of them.
#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    engine: Arc<Engine>,
}

struct Engine {
    shared: Arc<Shared>,
    drive: Mutex<Drive>,
}

enum Drive {
    Threads { journal: [JoinHandle<()>; 2], maintenance: JoinHandle<()>, stop_maintenance: mpsc::SyncSender<()> },
    ByHand(Box<Writer>),
    Stopped,
}

impl Store {
    /// Opens or makes the store in a folder, and recovers it.
    pub fn open(path: &Path, options: Options) -> Result<Self, OpenError> {
        let disk = RealDisk::open(path)?;
        Self::open_on(disk, options).map_err(|source| OpenError::Io { path: path.into(), source })
    }

    /// Opens a folder for reading alone, and changes no byte of it. It refuses submissions, and its clock stands
    /// still. `scratch` is an empty folder elsewhere, with room for a copy of the checkpoint.
    pub fn inspect(path: &Path, scratch: &Path) -> Result<Self, OpenError> {
        let options = Options { max_size: u64::MAX, when_full: WhenFull::Refuse, uptime: Arc::new(|| Duration::ZERO) };
        let store = Self::recovered(UntouchedDisk::open(path, scratch)?, options);
        store.inspect(Self::close).map_err(|source| OpenError::Io { path: path.into(), source })
    }

    pub fn open_on(disk: impl Disk + 'static, options: Options) -> io::Result<Self> {
        let store = Self::by_hand(disk, options)?;
        let (shared, (stop_maintenance, stopped)) = (Arc::clone(&store.shared), mpsc::sync_channel(1));
        let maintenance = thread::Builder::new().name("maintenance".into()).spawn(move || {
            while stopped.recv_timeout(CHECKPOINT_EVERY) == Err(mpsc::RecvTimeoutError::Timeout) {
                shared.maintenance.lock().tend(&shared);
            }
        })?;
        let (shared, (reporter, reporting)) = (Arc::clone(&store.shared), Reporter::start()?);
        let writing = thread::Builder::new().name("journal".into()).spawn(move || {
            let _refuse = RefuseOnExit(&shared.inbox);
            Writer::new(Arc::clone(&shared)).run(&reporter);
        })?;
        *store.engine.drive.lock() = Drive::Threads { journal: [writing, reporting], maintenance, stop_maintenance };
        Ok(store)
    }

    /// A store with no threads, for simulations: nothing happens but in [`Self::commit`] and [`Self::tend`].
    pub fn by_hand(disk: impl Disk + 'static, options: Options) -> io::Result<Self> {
        let store = Self::recovered(disk, options)?;
        if store.shared.maintenance.lock().checkpoint.is_outdated {
            migration::count_debts(&store.shared)?;
        }
        store.tend();
        Ok(store)
    }

    fn recovered(disk: impl Disk + 'static, options: Options) -> io::Result<Self> {
        let (checkpoint, index) = recover(&disk)?;
        let shared = Arc::new(Shared {
            disk: Box::new(disk),
            limits: Limits::new(options.max_size),
            options,
            epoch: index.clock,
            inbox: Inbox::default(),
            maintenance: Mutex::new(Maintenance::new(checkpoint)),
            index: Mutex::new(index),
        });
        let drive = Mutex::new(Drive::ByHand(Box::new(Writer::new(Arc::clone(&shared)))));
        Ok(Self { engine: Arc::new(Engine { shared: Arc::clone(&shared), drive }), shared })
    }

    /// Writes all that was submitted to a store made by [`Self::by_hand`].
    pub fn commit(&self) {
        if let Drive::ByHand(writer) = &mut *self.engine.drive.lock() {
            std::iter::from_fn(|| writer.commit()).for_each(Reports::deliver);
        }
    }

    /// Saves a checkpoint and reclaims space, if either is due.
    pub fn tend(&self) {
        self.shared.maintenance.lock().tend(&self.shared);
    }

    /// Hands entries to the writer without blocking. `done` runs on the journal's threads after the sync, in
    /// the order of submission, so it must be brief. It never runs within this call. If the writer dies
    /// `done` is dropped, which is a refusal.
    pub fn submit(&self, entries: Vec<Entry>, done: impl FnOnce(Report) + Send + 'static) -> Result<(), Refusal> {
        self.shared.inbox.push(entries, Box::new(done))
    }

    /// Makes changes durable. They are under way whether or not the future is awaited.
    pub fn apply(&self, changes: Vec<Change>) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (tell, told) = oneshot::channel();
        let sent = self.submit(vec![Entry::changes(changes)], move |report| _ = tell.send(report.result()));
        async move { sent.and(told.await.unwrap_or(Err(Refusal::Closed))) }
    }

    /// Sets a key with the next checkpoint and no sync of its own, for what may be lost in a crash.
    pub fn set_lazily(&self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.set_with_confirmations(key, value);
        self.shared.index.lock().checkpoint_pressing = true;
    }

    /// Like [`Self::set_lazily`], but in a steady trickle it waits as long as confirmations do.
    pub fn set_with_confirmations(&self, key: Vec<u8>, value: Option<Vec<u8>>) {
        let mut index = self.shared.index.lock();
        index.changes.insert(key, value);
        index.checkpoint_due = true;
    }

    /// The keys that start with `prefix`, as last written. It may wait for a checkpoint to finish.
    pub fn table(&self, prefix: &[u8]) -> Keyed {
        let maintenance = self.shared.maintenance.lock();
        let mut table = maintenance.checkpoint.table(prefix);
        for (key, value) in self.shared.index.lock().changes.iter().filter(|(key, _)| key.starts_with(prefix)) {
            match value {
                Some(value) => table.insert(key.clone(), value.clone()),
                None => table.remove(key),
            };
        }
        table
    }

    /// Whether [`Self::room`] would return at once.
    #[doc(hidden)]
    pub fn has_room(&self) -> bool {
        !self.shared.inbox.holds(inbox::PAUSE_AT)
    }

    /// Waits while the writer is behind. A listener that can pause its peers calls this before it submits.
    pub async fn room(&self) {
        self.shared.inbox.room().await;
    }

    pub fn queue(&self, kind: QueueKind, owner: &str) -> Queue {
        Queue::new(Arc::clone(&self.shared), QueueName::new(kind, owner))
    }

    /// The queues that hold something, whether or not anyone still reads them.
    pub fn queues(&self) -> Vec<QueueName> {
        let index = self.shared.index.lock();
        let holding = index.queues.iter().filter(|(_, queue)| queue.lanes.iter().any(|lane| !lane.pending.is_empty()));
        let mut names: Vec<QueueName> = holding.map(|(name, _)| name.clone()).collect();
        names.sort();
        names
    }

    /// Reads back the first segment whose number is `from` or more, if there is one.
    pub fn verify(&self, from: u32) -> io::Result<Option<Verified>> {
        self.shared.verify(from)
    }

    /// How many messages each queue has lost to damage since the store was opened, at recovery too.
    pub fn lost(&self) -> Vec<(QueueName, u64)> {
        let index = self.shared.index.lock();
        let counts = index.queues.iter().map(|(name, queue)| (name.clone(), queue.exits[Exit::Damaged as usize]));
        counts.filter(|(_, count)| *count > 0).collect()
    }

    /// How many messages have left an uplink's queue or its dead letters undelivered, by each way, over all starts.
    pub fn losses(&self, uplink: &str) -> Vec<(Exit, u64)> {
        self.shared.index.lock().losses.of(uplink)
    }

    /// Whether the keyed state was lost before this start, so that tables may lack keys.
    pub fn was_rebuilt(&self) -> bool {
        self.shared.index.lock().rebuilt
    }

    /// What has become of a message that was stored as [`Entry::tracked`].
    pub fn fate(&self, id: Id) -> Fate {
        self.shared.index.lock().fates.fate(id)
    }

    /// Whether it is [`Fate::Rejected`], and is still among the dead letters.
    pub fn is_dead_letter(&self, id: Id) -> bool {
        self.shared.index.lock().fates.is_dead_letter(id)
    }

    /// The fates of `ids`, as reported to the gateway where they originated.
    pub fn standing(&self, ids: &IdSet) -> Standing {
        self.standing_for(ids, 0)
    }

    /// Like [`Self::standing`], for a gateway whose own copies have made `hops`.
    pub fn standing_for(&self, ids: &IdSet, hops: u32) -> Standing {
        self.shared.index.lock().fates.standing(ids, hops)
    }

    /// Notes that the sender holds no id below the first of each run in `ids`, so those ids are forgotten first.
    pub fn note_floors(&self, ids: &IdSet) {
        let floors = ids.runs().filter_map(|(run, counters)| Some(Id { run, counter: counters.first()? }));
        let table = &mut self.shared.index.lock().fates.table;
        floors.for_each(|floor| table.set_floor(floor));
    }

    /// Decides what to do with a relayed message. `hops` includes the hop to this gateway.
    pub fn admit(&self, id: Id, hops: u32) -> Admission {
        self.shared.index.lock().fates.admit(id, hops)
    }

    /// Like [`Self::admit`], for a dead letter that is routed again.
    pub fn readmit(&self, id: Id) -> Admission {
        self.shared.index.lock().fates.readmit(id)
    }

    /// Whether an [`Entry::tracked`] message with this id would be a duplicate.
    pub fn has_seen(&self, id: Id) -> bool {
        self.admit(id, 1) == Admission::Repeat
    }

    /// For each of [`QueueName::GROUPS`] and each way out, how many have left since the store was opened.
    pub fn exits(&self) -> Vec<(&'static str, Exit, u64)> {
        let groups = QueueName::GROUPS.into_iter().zip(self.shared.index.lock().exits);
        groups.flat_map(|(group, counts)| Exit::ALL.map(|exit| (group, exit, counts[exit as usize]))).collect()
    }

    /// An estimate of what persistent sessions and retained messages take together.
    pub fn subscribers_bytes(&self) -> u64 {
        self.shared.index.lock().bytes_of(|name| matches!(name.kind(), QueueKind::Session | QueueKind::Retained))
    }

    /// Describes a refusal. For a full store, the text names what fills it.
    pub fn explain(&self, refusal: Refusal) -> String {
        match self.shared.index.lock().filled_by.as_ref().filter(|_| refusal == Refusal::Full) {
            Some(cause) => format!("the store is full, mostly with {cause}, or raise store.max_size"),
            None => refusal.to_string(),
        }
    }

    /// The store's clock: running time over all runs. Setting the date does not move it.
    pub fn clock(&self) -> Duration {
        Duration::from_millis(self.shared.now())
    }

    /// The monotonic clock of this run.
    pub fn uptime(&self) -> Duration {
        (self.shared.options.uptime)()
    }

    pub fn max_size(&self) -> u64 {
        self.shared.limits.max
    }

    /// About the weight of the largest message that it takes.
    pub fn largest_message(&self) -> u64 {
        self.shared.limits.largest - 4096
    }

    pub fn usage(&self) -> Usage {
        let closed = self.shared.inbox.is_closed();
        let index = self.shared.index.lock();
        let causes = [
            (closed, Refusal::Closed),
            (index.failing, Refusal::DiskFailed),
            (index.disk_full, Refusal::DiskFull),
            (index.full, Refusal::Full),
        ];
        let refusing = causes.into_iter().find_map(|(holds, cause)| holds.then_some(cause));
        Usage { used_bytes: index.used, max_bytes: self.shared.limits.max, refusing }
    }

    /// Writes what was submitted, saves a checkpoint, frees the folder, and refuses all that comes later. It blocks.
    pub fn close(&self) {
        self.engine.stop();
    }
}

impl Engine {
    fn stop(&self) {
        self.shared.inbox.close();
        let drive = std::mem::replace(&mut *self.drive.lock(), Drive::Stopped);
        if let Drive::Threads { journal, maintenance, stop_maintenance } = drive {
            drop(stop_maintenance);
            drop(maintenance.join());
            // A callback may hold the last handle, and each of these threads can wait for the other.
            let can_join = journal.iter().all(|handle| handle.thread().id() != thread::current().id());
            if can_join {
                journal.into_iter().for_each(|handle| drop(handle.join()));
            }
            self.shared.maintenance.lock().save_checkpoint(&self.shared);
            if can_join {
                self.shared.disk.close();
            }
        } else {
            drop(RefuseOnExit(&self.shared.inbox));
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Closes the inbox and drops its submissions when the writer exits, so that no submitter waits for ever.
struct RefuseOnExit<'a>(&'a Inbox);

impl Drop for RefuseOnExit<'_> {
    fn drop(&mut self) {
        self.0.close();
        drop(self.0.take(u64::MAX));
    }
}
