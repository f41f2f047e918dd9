//! The store through its public interface, mostly on the simulated disk.

mod crashes;
mod messages;
mod on_disk;
mod queues;
mod space;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    time::Duration,
};

use crate::{disk::SimDisk, *};

pub fn message(n: u64, size: usize) -> Message {
    let payload: Vec<u8> = (0..size).map(|i| (n as usize * 31 + i) as u8).collect();
    Fields { id: Id { run: 7, counter: n }, topic: "track/7".into(), payload: payload.into(), ..Fields::default() }
        .into()
}

pub fn to(uplink: &str, priority: Priority) -> Target {
    Target::new(QueueName::new(QueueKind::Uplink, uplink), priority)
}

pub fn entry(n: u64, size: usize, uplinks: &[&str]) -> Entry {
    Entry::new(message(n, size), uplinks.iter().map(|uplink| to(uplink, Priority::Normal)).collect())
}

pub fn put(store: &Store, entries: Vec<Entry>) -> Vec<Outcome> {
    let (tell, told) = mpsc::sync_channel(1);
    store.submit(entries, move |report| tell.send(report.outcomes).unwrap()).unwrap();
    store.commit();
    told.recv().unwrap()
}

pub fn put_one(store: &Store, entry: Entry) -> Outcome {
    put(store, vec![entry])[0]
}

fn numbers(items: &[Item]) -> Vec<u64> {
    items.iter().map(|item| item.message.id.counter).collect()
}

/// Confirms everything, and checks each payload on the way.
pub fn drain(queue: &Queue) -> Vec<u64> {
    let mut seen = Vec::new();
    while queue.stats().ready > 0 {
        let lease = queue.try_lease(50, 1 << 20).unwrap();
        for item in lease.iter() {
            assert_eq!(item.message, message(item.message.id.counter, item.message.payload.len()));
        }
        seen.extend(numbers(&lease));
        lease.confirm();
    }
    seen
}

pub struct Rig {
    pub disk: SimDisk,
    pub store: Store,
    options: Options,
    millis: Arc<AtomicU64>,
}

impl Rig {
    pub fn new(max_size: u64, when_full: WhenFull) -> Self {
        let (disk, millis) = (SimDisk::default(), Arc::new(AtomicU64::new(0)));
        let clock = Arc::clone(&millis);
        let uptime = Arc::new(move || Duration::from_millis(clock.load(Ordering::Relaxed)));
        let options = Options { max_size, when_full, uptime };
        Self { store: Store::by_hand(disk.clone(), options.clone()).unwrap(), disk, options, millis }
    }

    pub fn uplink(&self, name: &str) -> Queue {
        self.store.queue(QueueKind::Uplink, name)
    }

    pub fn advance(&self, seconds: u64) {
        self.millis.fetch_add(seconds * 1000, Ordering::Relaxed);
    }

    pub fn power_cut(&mut self) {
        self.disk = self.disk.after_power_cut(1);
        self.millis.store(0, Ordering::Relaxed);
        self.store = Store::by_hand(self.disk.clone(), self.options.clone()).unwrap();
    }
}
