//! A submission as it is put together, and what is left to do for each of its entries after the sync.

use std::{collections::HashSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
use waystation_store::{Change, Entry, Fields, Id, Quota, Target};

use super::{
    Claim, Passage, Router, Undo, round::Recipients, show::AudienceKey, subscriber::Subscriber,
    subscriptions::Subscriptions,
};
use crate::{Client, Refused, budget::Share};

/// How many sessions one record of a small message names.
const MAX_TARGETS: usize = 256;

pub(super) struct Batch<'a> {
    pub client: Option<&'a Arc<Client>>,
    pub own: Option<&'a Arc<Subscriber>>,
    pub subscriptions: &'a Subscriptions,
    pub router: &'a dyn Router,
    pub passage: Passage<'a>,
    /// The uplink that its messages came down, and do not go back up.
    pub came_down: Option<&'a str>,
    pub quota: Option<Quota>,
    pub time: i64,
    pub uptime: Duration,
    pub retained_growth: usize,
    /// What it adds to the part of the store that sessions and retained messages have.
    pub subscribers_bytes: Option<Share>,
    /// The last message's, if the next with the same key has them too.
    pub audience: Option<(AudienceKey, Recipients)>,
    pub entries: Vec<Entry>,
    pub plans: Vec<Plan>,
}

/// An entry with no message is a repeat, unless it is refused or made.
#[derive(Default)]
pub(super) struct Plan {
    pub refused: Option<Refused>,
    pub live: Option<Recipients>,
    pub retained: bool,
    /// It is its topic's latest value.
    pub shown: bool,
    pub wanted: bool,
    /// It is kept because nothing else keeps it.
    pub is_dead_letter: bool,
    /// It counts as a repeat even if it is stored.
    pub is_repeat: bool,
    /// A route has made it. It is not counted as received.
    pub is_made: bool,
    /// Another entry of the same draft follows. The last gives the verdict.
    pub continues: bool,
    pub claim: Option<Claim>,
    pub undo: Undo,
    /// After `undo`, so that a refused message has left the routes' memory before its repeat is let in.
    pub _underway: Option<Entered>,
}

/// The ids of relayed messages that have been through the routes and are not yet on disk.
#[derive(Clone, Default)]
pub(super) struct Underway(Arc<Mutex<HashSet<Id>>>);

/// Keeps an id under way.
pub(super) struct Entered(Underway, Id);

impl Plan {
    pub fn of_made() -> Self {
        Self { wanted: true, is_made: true, continues: true, ..Self::default() }
    }
}

impl Batch<'_> {
    pub fn add(&mut self, entry: Entry, plan: Plan) {
        self.entries.push(entry.chained(self.plans.last().is_some_and(|last| last.continues)));
        self.plans.push(plan);
    }

    pub fn refuse(&mut self, refused: Refused, topic: &str, changes: Vec<Change>) {
        self.client.inspect(|client| client.refuse(refused, topic));
        self.add(Entry::changes(changes), Plan { refused: Some(refused), ..Plan::default() });
    }

    /// Each reader of a record reads all of its targets. So a message for many sessions is several records, which
    /// together take at most twice the room of one. The last of `targets` stay for the caller's record.
    pub fn spread(&mut self, fields: &Fields, targets: &mut Vec<Target>) {
        let most = || MAX_TARGETS.max(fields.weight() / 16);
        while targets.len() > MAX_TARGETS && targets.len() > most() {
            let part = targets.drain(..most()).collect();
            self.add(Entry::new(fields.clone().into(), part), Plan::of_made());
        }
    }

    pub fn onward(&self, targets: Arc<[Target]>) -> Arc<[Target]> {
        match self.came_down {
            Some(uplink) => targets.iter().filter(|target| target.queue.owner() != uplink).cloned().collect(),
            None => targets,
        }
    }

    /// Whose dead letter a message of the sender's becomes. It is logged with its reason.
    pub fn dead_letter_owner(&self, reason: &str) -> Option<String> {
        let client = self.client?;
        let owner = client.ingress.dead_letter_owner();
        client
            .warn(format_args!("a message is kept in the dead letters: {reason}; see `waystation dead list {owner}`"));
        Some(owner)
    }
}

impl Underway {
    pub fn contains(&self, id: Id) -> bool {
        self.0.lock().contains(&id)
    }

    pub fn enter(&self, id: Id) -> Entered {
        self.0.lock().insert(id);
        Entered(self.clone(), id)
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
