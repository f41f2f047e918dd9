//! Tells a new command from two things that look like one: our own message coming back, and a retained command
//! that the broker sends again because we have subscribed again.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    hash::{BuildHasher, Hash, RandomState},
    sync::LazyLock,
    time::Duration,
};

use tokio::time::Instant;

use crate::api::uplink::Command;

const MAX_ENTRIES: usize = 16_384;
/// An echo that has not come by then was dropped by the broker, and must not hide a real command.
const ECHO_TIME: Duration = Duration::from_secs(60);
/// The retained messages after a SUBSCRIBE count as complete once no command has arrived for this long.
const REPLAY_TIME: Duration = Duration::from_secs(5);

fn digest(value: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(value)
}

/// The messages that we published to topics we subscribe to, on a broker that lacks No Local and will echo them.
#[derive(Default)]
pub struct Echoes(VecDeque<(u64, Instant)>);

impl Echoes {
    pub fn expect(&mut self, topic: &str, payload: &[u8], now: Instant) {
        if self.0.len() == MAX_ENTRIES {
            self.0.pop_front();
        }
        self.0.push_back((digest((topic, payload)), now));
    }

    /// Whether this message is an expected echo. Each expected echo matches once.
    pub fn hear(&mut self, topic: &str, payload: &[u8], now: Instant) -> bool {
        while self.0.front().is_some_and(|(_, sent)| now - *sent > ECHO_TIME) {
            self.0.pop_front();
        }
        let heard = digest((topic, payload));
        self.0.iter().position(|(sent, _)| *sent == heard).and_then(|place| self.0.remove(place)).is_some()
    }
}

/// The hashes that identify a retained command.
#[derive(Debug, Clone, Copy)]
pub struct Mark {
    topic: u64,
    payload: u64,
}

/// The last retained command on each topic.
#[derive(Clone, Default)]
pub struct Marks(HashMap<u64, u64>);

impl Mark {
    pub fn of(command: &Command) -> Option<Self> {
        command.hints.retain.then(|| Self { topic: digest(&*command.topic), payload: digest(&command.payload[..]) })
    }
}

impl Marks {
    pub fn set(&mut self, Mark { topic, payload }: Mark) {
        if self.0.len() < MAX_ENTRIES || self.0.contains_key(&topic) {
            self.0.insert(topic, payload);
        }
    }
}

/// The time after a SUBSCRIBE in which retained commands come again.
///
/// Not subscribing when the broker has our session would avoid that, but a session that is present may be empty:
/// an earlier connection may have been cut between its CONNECT and its SUBSCRIBE.
pub struct Replay {
    /// The retained commands that are stored, and those received on this connection since.
    known: Marks,
    skipped: HashSet<u64>,
    until: Instant,
}

impl Replay {
    pub fn new(known: Marks, now: Instant) -> Self {
        Self { known, skipped: HashSet::new(), until: now + REPLAY_TIME }
    }

    /// Extends the replay period, as each command does. Returns false if the period had already ended.
    pub fn prolong(&mut self, now: Instant) -> bool {
        std::mem::replace(&mut self.until, now + REPLAY_TIME) >= now
    }

    /// Whether this retained command is one that we already have. True at most once per topic, since the broker resends
    /// it once. `held` gives the locally retained payload, which is all that is known after a restart.
    pub fn repeats<P: AsRef<[u8]>>(&mut self, mark: Mark, held: impl FnOnce() -> Option<P>) -> bool {
        let last = self.known.0.get(&mark.topic).copied().or_else(|| held().map(|payload| digest(payload.as_ref())));
        self.known.set(mark);
        last == Some(mark.payload) && self.skipped.len() < MAX_ENTRIES && self.skipped.insert(mark.topic)
    }
}
