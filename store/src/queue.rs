//! A queue's name and its reader's handle.

use std::{
    borrow::Borrow,
    fmt, io,
    ops::{ControlFlow, Range},
    sync::Arc,
    time::Duration,
};

use tokio::sync::Notify;

use crate::{
    Item, Lease, Owner, Pick, Priorities, Priority, RangeSet, fate::Leaving, index::Lane, shared::Shared,
    wire::Malformed,
};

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
    /// `when_full: drop_oldest` evicted it to make room.
    Evicted = 3,
    /// It was parked, since another node holds a copy, and was deleted to make room.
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

    pub(crate) fn counts_for_quota(self) -> bool {
        matches!(self, Self::Uplink | Self::Dead)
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
    /// The groups of queues whose exits are summed.
    pub const GROUPS: [&str; 5] = ["uplinks", "commands", "dead", "sessions", "retained"];
    /// The priority of a listener's dead letters that are limited to a tenth of the store. Its dead letters of any
    /// other priority are never evicted.
    pub const UNROUTED: Priority = Priority::Low;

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

    /// For an uplink queue or dead letters.
    pub fn parsed_owner(&self) -> Owner<'_> {
        if self.kind() == QueueKind::Dead { Owner::parse(self.owner()) } else { Owner::of_backlog(self.owner()) }
    }

    /// Its place in [`Self::GROUPS`].
    pub(crate) fn group(stored: &str) -> usize {
        match QueueKind::of(stored) {
            QueueKind::Uplink => usize::from(Owner::of_backlog(stored).station().is_some()),
            QueueKind::Dead => 2,
            QueueKind::Session => 3,
            QueueKind::Retained => 4,
        }
    }

    pub(crate) fn holds_unrouted(&self, priority: Priority) -> bool {
        priority == Self::UNROUTED && self.is_a_listeners()
    }

    pub(crate) fn keeps_for_good(&self, priority: Priority) -> bool {
        priority != Self::UNROUTED && self.is_a_listeners()
    }

    fn is_a_listeners(&self) -> bool {
        self.kind() == QueueKind::Dead && matches!(self.parsed_owner(), Owner::Listener(_))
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

/// What a path may take from a queue.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Offer {
    pub ready: Priorities,
    /// The priorities at which the path may take messages that another node has in custody.
    pub parked: Priorities,
}

impl Offer {
    const READY: Self = Self { ready: Priorities::ALL, parked: Priorities::NONE };

    pub fn contains(self, priority: Priority) -> bool {
        self.ready.contains(priority) || self.parked.contains(priority)
    }

    /// The set of a lane that has the oldest message on offer.
    fn pick(self, priority: Priority, lane: &mut Lane) -> Option<&mut RangeSet> {
        let sets = [(self.ready, &mut lane.ready), (self.parked, &mut lane.parked)];
        let offered = sets.into_iter().filter(|(offered, set)| offered.contains(priority) && !set.is_empty());
        offered.map(|(_, set)| set).min_by_key(|set| set.first())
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
        lanes.map(Lane::bytes).sum()
    }

    /// Waits until a message is ready.
    pub async fn ready(&self) {
        self.ready_among(Priorities::ALL).await;
    }

    pub async fn ready_among(&self, wanted: Priorities) {
        self.offers(Offer { ready: wanted, ..Offer::default() }).await;
    }

    /// Waits until it has a message that is on offer.
    pub async fn offers(&self, offer: Offer) {
        loop {
            let woken = self.notify.notified();
            if !self.offered(offer).is_empty() {
                return;
            }
            woken.await;
        }
    }

    /// The priorities at which a message is ready.
    pub fn waiting(&self) -> Priorities {
        self.offered(Offer::READY)
    }

    /// The priorities at which it has a message that is on offer.
    pub fn offered(&self, offer: Offer) -> Priorities {
        let mut index = self.shared.index.lock();
        Priorities::of(|priority| {
            index.lane_mut(self.name.stored(), priority).and_then(|lane| offer.pick(priority, lane)).is_some()
        })
    }

    /// [`Self::try_lease`] on a thread that may block. Run it to its end: a second lease taken while an
    /// abandoned one is still being read would overtake it.
    pub async fn lease(&self, count: usize, bytes: usize) -> io::Result<Lease> {
        self.lease_at(self.waiting().highest().unwrap_or_default(), count, bytes).await
    }

    /// [`Self::try_lease_at`] on a thread that may block.
    pub async fn lease_at(&self, priority: Priority, count: usize, bytes: usize) -> io::Result<Lease> {
        self.lease_offered(Offer::READY, priority, count, bytes).await
    }

    /// [`Self::try_lease_offered`] on a thread that may block.
    pub async fn lease_offered(
        &self,
        offer: Offer,
        priority: Priority,
        count: usize,
        bytes: usize,
    ) -> io::Result<Lease> {
        let queue = self.clone();
        tokio::task::spawn_blocking(move || queue.try_lease_offered(offer, priority, count, bytes)).await?
    }

    /// Leases from the highest priority at which a message is ready.
    pub fn try_lease(&self, count: usize, bytes: usize) -> io::Result<Lease> {
        self.try_lease_at(self.waiting().highest().unwrap_or_default(), count, bytes)
    }

    /// Leases up to `count` ready messages, and stops with the one that reaches `bytes`.
    pub fn try_lease_at(&self, priority: Priority, count: usize, bytes: usize) -> io::Result<Lease> {
        self.try_lease_offered(Offer::READY, priority, count, bytes)
    }

    /// Like [`Self::try_lease_at`], for the messages that `offer` allows.
    pub fn try_lease_offered(&self, offer: Offer, priority: Priority, count: usize, bytes: usize) -> io::Result<Lease> {
        let mut claimed = RangeSet::default();
        if let Some(set) =
            self.shared.index.lock().lane_mut(self.name.stored(), priority).and_then(|lane| offer.pick(priority, lane))
        {
            for range in set.within(0..u64::MAX) {
                let room = count as u64 - claimed.len();
                claimed.insert(range.start..range.end.min(range.start.saturating_add(room)));
                if claimed.len() == count as u64 {
                    break;
                }
            }
            set.subtract(&claimed);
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
            lane.in_custody.subtract(&claimed);
            claimed
        });
        let claimed = claimed.unwrap_or_default();
        let read = self.read(priority, claimed.clone(), bytes);
        let unread = read.as_ref().map_or(&claimed, |(_, unread)| unread);
        self.park(priority, unread);
        self.put_back(priority, unread);
        Ok(Lease::new(self.clone(), priority, read?.0))
    }

    /// Leases one ready message, out of order.
    pub fn try_lease_one(&self, priority: Priority, pick: Pick) -> io::Result<Lease> {
        let mut index = self.shared.index.lock();
        let one = index.lane_mut(self.name.stored(), priority).and_then(|lane| pick.take_from(&mut lane.ready));
        drop(index);
        self.read_claimed(priority, one.unwrap_or_default(), usize::MAX)
    }

    pub(crate) fn still_held(&self, priority: Priority, ordinals: &RangeSet) -> RangeSet {
        let index = self.shared.index.lock();
        index.lane(self.name.stored(), priority).map(|lane| ordinals.intersection(&lane.pending)).unwrap_or_default()
    }

    pub(crate) fn read_claimed(&self, priority: Priority, claimed: RangeSet, bytes: usize) -> io::Result<Lease> {
        let read = self.read(priority, claimed.clone(), bytes);
        self.put_back(priority, read.as_ref().map_or(&claimed, |(_, unread)| unread));
        Ok(Lease::new(self.clone(), priority, read?.0))
    }

    /// Also returns the ordinals that `bytes` left unread.
    fn read(&self, priority: Priority, ordinals: RangeSet, bytes: usize) -> io::Result<(Vec<Item>, RangeSet)> {
        let (mut items, mut total, mut unreadable) = (Vec::<Item>::new(), 0, RangeSet::default());
        let unread = self.shared.read(&self.name, priority, ordinals, |placement, record| {
            match Item::new(placement, record) {
                Ok(item) => items.push(item),
                // A malformed record does not count towards `bytes`, so an empty result means that no more remain.
                Err(Malformed) => {
                    unreadable.add(placement.slot.ordinal);
                    return ControlFlow::Continue(());
                }
            }
            total += record.message.len();
            if total < bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        let mut index = self.shared.index.lock();
        index.lose(self.name.stored(), priority, &unreadable);
        for item in &mut items {
            if let Some(hops) =
                item.tag.as_ref().map(|tag| index.fates.hops(tag)).filter(|hops| *hops > item.message.hops())
            {
                item.message = item.message.clone().with_hops(hops);
            }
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
            let first = self.held(priority).within(0..u64::MAX).flatten().take(count).collect();
            items.extend(self.read(priority, first, 8 << 20)?.0);
        }
        items.sort_by_key(|item| item.stored_at);
        items.truncate(count);
        Ok(items)
    }

    /// The messages that it holds among `ordinals`, in order and without leasing them. It stops with the one that
    /// reaches `bytes`, so only an empty answer means that there are no more.
    pub fn browse(&self, priority: Priority, ordinals: Range<u64>, bytes: usize) -> io::Result<Vec<Item>> {
        Ok(self.read(priority, self.held(priority).slice(ordinals), bytes)?.0)
    }

    /// All that it still holds of `ordinals`, without leasing them.
    pub(crate) fn browse_among(&self, priority: Priority, ordinals: &RangeSet) -> io::Result<Vec<Item>> {
        Ok(self.read(priority, self.still_held(priority, ordinals), usize::MAX)?.0)
    }

    /// How long an item has been in the store, on the store's clock.
    pub fn age(&self, item: &Item) -> Duration {
        Duration::from_millis(self.shared.now().saturating_sub(item.stored_at))
    }

    /// What is left of an item's time to live, if it has one.
    pub fn remaining(&self, item: &Item) -> Option<Duration> {
        item.expires.map(|at| Duration::from_millis(at.saturating_sub(self.shared.now())))
    }

    /// Parks messages that another node holds a copy of. Only an [`Offer`] of parked messages reads them, and they are
    /// evicted first when space is short. Parking is not saved: the caller repeats it at each start.
    pub fn park(&self, priority: Priority, ordinals: &RangeSet) {
        self.shared.index.lock().set_custody(self.name.stored(), priority, ordinals, true);
    }

    pub fn unpark(&self, priority: Priority, ordinals: &RangeSet) {
        self.shared.index.lock().set_custody(self.name.stored(), priority, ordinals, false);
    }

    pub(crate) fn put_back(&self, priority: Priority, ordinals: &RangeSet) {
        self.shared.index.lock().put_back(self.name.stored(), priority, ordinals);
    }

    /// The queue has switched to another path, so messages delayed by a routing loop become readable at once.
    pub fn path_changed(&self) {
        let mut index = self.shared.index.lock();
        index.end_rests(|_, queue| *queue == self.name);
        index.queues.entry(self.name.clone()).and_modify(|queue| queue.leads_to_gateway = false);
    }

    /// [`Lease::pass_on`] by ordinals, for a receipt that holds for copies which have made up to `hops`.
    pub(crate) fn remove_passed_on(&self, priority: Priority, ordinals: &RangeSet, hops: u32) -> io::Result<u64> {
        self.shared.remove_copies(&self.name, priority, ordinals, Leaving::PassedOn, hops)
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
