//! A queue's name and its reader's handle.

use std::{
    borrow::Borrow,
    fmt, io,
    ops::{ControlFlow, Range},
    sync::Arc,
    time::Duration,
};

use tokio::sync::Notify;

use crate::{Item, Lease, Priorities, Priority, RangeSet, shared::Shared, wire::Malformed};

/// A message's place in a queue. It is never given to another message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Slot {
    pub priority: Priority,
    pub ordinal: u64,
}

/// The ways out of a queue. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// The far end confirmed it.
    Confirmed = 0,
    /// It moved to the dead letters.
    Dead = 1,
    /// Its time to live ran out.
    Expired = 2,
    /// `when_full: drop_oldest` made room with it.
    Evicted = 3,
    /// It was parked, a copy of what another node holds, and the room was needed.
    Released = 4,
    /// An operator or its owner removed it.
    Purged = 5,
    /// The disk does not hold it intact.
    Damaged = 6,
}

impl Exit {
    pub const ALL: [Self; 7] =
        [Self::Confirmed, Self::Dead, Self::Expired, Self::Evicted, Self::Released, Self::Purged, Self::Damaged];

    pub fn name(self) -> &'static str {
        ["confirmed", "dead", "expired", "evicted", "released", "purged", "damaged"][self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum QueueKind {
    /// An uplink's backlog.
    Uplink,
    /// An uplink's dead letters.
    Dead,
    /// What waits for a persistent session.
    Session,
    /// Retained messages, which are never evicted.
    Retained,
}

impl QueueKind {
    fn word(self) -> &'static str {
        match self {
            Self::Uplink => "uplink",
            Self::Dead => "dead",
            Self::Session => "session",
            Self::Retained => "retained",
        }
    }

    pub(crate) fn of(stored: &str) -> Self {
        let kinds = [Self::Uplink, Self::Dead, Self::Session];
        kinds.into_iter().find(|kind| stored.starts_with(&kind.word()[..1])).unwrap_or(Self::Retained)
    }
}

/// A kind and an owner, shown as `uplink/cloud`. It is in every record, so it is stored as `ucloud`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueName(Arc<str>);

impl QueueName {
    pub fn new(kind: QueueKind, owner: &str) -> Self {
        Self::from_stored(&[&kind.word()[..1], owner].concat())
    }

    pub(crate) fn from_stored(name: &str) -> Self {
        Self(name.into())
    }

    pub fn kind(&self) -> QueueKind {
        QueueKind::of(&self.0)
    }

    pub fn owner(&self) -> &str {
        self.0.get(1..).unwrap_or_default()
    }

    pub(crate) fn stored(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for QueueName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for QueueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&[self.kind().word(), "/", self.owner()].concat())
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct QueueStats {
    /// All that it holds, leased and parked too.
    pub held: u64,
    pub ready: u64,
    pub parked: u64,
    exits: [u64; Exit::ALL.len()],
}

impl QueueStats {
    /// How many have left this way since the store was opened.
    pub fn left(&self, exit: Exit) -> u64 {
        self.exits[exit as usize]
    }
}

/// Reads a queue: high priority first, then oldest first. Methods that return `io::Result` read the disk.
#[derive(Clone)]
pub struct Queue {
    name: QueueName,
    pub(crate) shared: Arc<Shared>,
    notify: Arc<Notify>,
}

impl Queue {
    pub(crate) fn new(shared: Arc<Shared>, name: QueueName) -> Self {
        let notify = shared.index.lock().change_queue(name.stored(), |queue| Arc::clone(&queue.notify));
        Self { name, shared, notify }
    }

    pub fn name(&self) -> &QueueName {
        &self.name
    }

    pub fn stats(&self) -> QueueStats {
        let index = self.shared.index.lock();
        let Some(queue) = index.queues.get(&self.name) else { return QueueStats::default() };
        let mut stats = QueueStats { exits: queue.exits, ..QueueStats::default() };
        for lane in &queue.lanes {
            stats.held += lane.pending.len();
            stats.ready += lane.ready.len();
            stats.parked += lane.parked.len();
        }
        stats
    }

    /// An estimate of what its messages take on disk.
    pub fn held_bytes(&self) -> u64 {
        let index = self.shared.index.lock();
        let lanes = index.queues.get(&self.name).into_iter().flat_map(|queue| &queue.lanes);
        let spans = lanes.flat_map(|lane| lane.spans.values().map(move |span| (lane, span)));
        spans.map(|(lane, span)| span.bytes_of(lane.pending.count_within(span.ordinals.clone()))).sum()
    }

    /// Waits until a message is ready.
    pub async fn ready(&self) {
        self.ready_among(Priorities::ALL).await;
    }

    pub async fn ready_among(&self, wanted: Priorities) {
        loop {
            let woken = self.notify.notified();
            if !self.waiting().and(wanted).is_empty() {
                return;
            }
            woken.await;
        }
    }

    /// The priorities at which a message is ready.
    pub fn waiting(&self) -> Priorities {
        let index = self.shared.index.lock();
        Priorities::of(|priority| index.lane(self.name.stored(), priority).is_some_and(|lane| !lane.ready.is_empty()))
    }

    /// [`Self::try_lease`] on a thread that may block. Run it to its end: a second lease taken while an
    /// abandoned one is still being read would overtake it.
    pub async fn lease(&self, count: usize, bytes: usize) -> io::Result<Lease> {
        self.lease_at(self.waiting().highest().unwrap_or_default(), count, bytes).await
    }

    /// The same for [`Self::try_lease_at`].
    pub async fn lease_at(&self, priority: Priority, count: usize, bytes: usize) -> io::Result<Lease> {
        let queue = self.clone();
        tokio::task::spawn_blocking(move || queue.try_lease_at(priority, count, bytes)).await?
    }

    /// Leases from the highest priority at which a message is ready.
    pub fn try_lease(&self, count: usize, bytes: usize) -> io::Result<Lease> {
        self.try_lease_at(self.waiting().highest().unwrap_or_default(), count, bytes)
    }

    /// Leases up to `count` ready messages, and stops with the one that reaches `bytes`.
    pub fn try_lease_at(&self, priority: Priority, count: usize, bytes: usize) -> io::Result<Lease> {
        let mut claimed = RangeSet::default();
        if let Some(lane) = self.shared.index.lock().lane_mut(self.name.stored(), priority) {
            for range in lane.ready.ranges() {
                let room = count as u64 - claimed.len();
                claimed.insert(range.start..range.end.min(range.start.saturating_add(room)));
                if claimed.len() == count as u64 {
                    break;
                }
            }
            lane.ready.subtract(&claimed);
        }
        let mut lease = self.read_claimed(priority, claimed, bytes)?;
        lease.discard_expired();
        Ok(lease)
    }

    /// Leases parked messages by their ordinals, up to `bytes` of them. Dropping the lease makes them ready.
    pub fn lease_parked(&self, priority: Priority, ordinals: &RangeSet, bytes: usize) -> io::Result<Lease> {
        let claimed = self.shared.index.lock().lane_mut(self.name.stored(), priority).map(|lane| {
            let claimed = ordinals.intersection(&lane.parked);
            lane.parked.subtract(&claimed);
            claimed
        });
        let claimed = claimed.unwrap_or_default();
        let read = self.read(priority, claimed.clone(), bytes);
        self.park(priority, read.as_ref().map_or(&claimed, |(_, unread)| unread));
        Ok(Lease::new(self.clone(), priority, read?.0))
    }

    fn read_claimed(&self, priority: Priority, claimed: RangeSet, bytes: usize) -> io::Result<Lease> {
        let read = self.read(priority, claimed.clone(), bytes);
        self.unpark(priority, read.as_ref().map_or(&claimed, |(_, unread)| unread));
        Ok(Lease::new(self.clone(), priority, read?.0))
    }

    /// Also returns the ordinals that `bytes` left unread.
    fn read(&self, priority: Priority, ordinals: RangeSet, bytes: usize) -> io::Result<(Vec<Item>, RangeSet)> {
        let (mut items, mut total, mut unreadable) = (Vec::new(), 0, RangeSet::default());
        let unread = self.shared.read(&self.name, priority, ordinals, |placement, record| {
            match Item::new(placement, record) {
                Ok(item) => items.push(item),
                // It takes none of `bytes`, so that an empty answer means that there are no more.
                Err(Malformed) => {
                    unreadable.add(placement.slot.ordinal);
                    return ControlFlow::Continue(());
                }
            }
            total += record.message.len();
            if total < bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        if !unreadable.is_empty() {
            self.shared.index.lock().remove(self.name.stored(), priority, &unreadable, Exit::Damaged);
        }
        Ok((items, unread))
    }

    /// The ordinals that it holds at one priority.
    pub fn held(&self, priority: Priority) -> RangeSet {
        self.shared.index.lock().lane(self.name.stored(), priority).map(|lane| lane.pending.clone()).unwrap_or_default()
    }

    /// Up to `count` of the oldest messages, without leasing them.
    pub fn peek(&self, count: usize) -> io::Result<Vec<Item>> {
        let mut items = Vec::new();
        for priority in Priority::ALL {
            let first = self.held(priority).ranges().flatten().take(count).collect();
            items.extend(self.read(priority, first, 8 << 20)?.0);
        }
        items.sort_by_key(|item| item.stored_at);
        items.truncate(count);
        Ok(items)
    }

    /// The messages that it holds among `ordinals`, in order and without leasing them. It stops with the one that
    /// reaches `bytes`, so only an empty answer means that there are no more.
    pub fn browse(&self, priority: Priority, ordinals: Range<u64>, bytes: usize) -> io::Result<Vec<Item>> {
        Ok(self.read(priority, self.held(priority).within(ordinals).collect(), bytes)?.0)
    }

    /// How long an item has been in the store, on the store's clock.
    pub fn age(&self, item: &Item) -> Duration {
        Duration::from_millis(self.shared.now().saturating_sub(item.stored_at))
    }

    /// What is left of an item's time to live, if it has one.
    pub fn remaining(&self, item: &Item) -> Option<Duration> {
        item.expires.map(|at| Duration::from_millis(at.saturating_sub(self.shared.now())))
    }

    /// Keeps messages from being read while another node holds a copy. They are the first to go when
    /// space runs short. Parking is not saved: its owner does it again at each start.
    pub fn park(&self, priority: Priority, ordinals: &RangeSet) {
        self.shared.index.lock().put_back(self.name.stored(), priority, ordinals, true);
    }

    pub fn unpark(&self, priority: Priority, ordinals: &RangeSet) {
        self.shared.index.lock().put_back(self.name.stored(), priority, ordinals, false);
    }

    /// Takes messages out by their ordinals, and returns how many it still held.
    pub fn remove(&self, priority: Priority, ordinals: &RangeSet, exit: Exit) -> io::Result<u64> {
        self.shared.discard(&self.name, priority, ordinals, exit)
    }

    /// Takes out everything, and returns how many that was.
    pub fn purge(&self) -> io::Result<u64> {
        Priority::ALL.into_iter().map(|priority| self.remove(priority, &self.held(priority), Exit::Purged)).sum()
    }
}
