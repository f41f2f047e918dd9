//! Decides whether a rejection is the message's fault or the far end's. A proxy with a bad setting answers 400 to all.
//!
//! A rejected message is a suspect, and waits while later ones are sent. Once one of them is confirmed, the suspects
//! are sent again, and those that are rejected a second time are dead letters. After a few failures in a row, messages
//! from elsewhere in the queue are tried. If those fail too, the path is blocked and no message is blamed.

use std::time::Duration;

use tokio::time::Instant;
use waystation_store::{Hold, Item, Lease, Message, Pick, Priority, RangeSet};

/// Failures in a row after which the far end is doubted. A run of bad messages multiplies it each time it is cleared.
const DOUBT_AFTER: usize = 4;
const MAX_DOUBT_AFTER: usize = 4096;
const MAX_SAMPLES: usize = 3;
/// Refusals in a row that, with nothing else to send, show the path as blocked.
const STALL_AFTER: usize = 3;
/// With nothing else to send, suspects wait this long. Then the last confirmed message is sent again as a witness.
const WAIT_FOR_OTHERS: Duration = Duration::from_secs(2);
const MAX_WITNESS_BYTES: usize = 64 << 10;
const MAX_WITNESS_AGE: Duration = Duration::from_secs(600);

pub struct Evidence {
    /// Each by priority. `accused` were suspects when another message was confirmed.
    suspects: [Option<Hold>; 3],
    accused: [RangeSet; 3],
    /// Failures since the last confirmation, and the cause and time of the last.
    failures: usize,
    last_failure: Option<(String, Instant)>,
    doubt_after: usize,
    samples: usize,
    witness: Option<(Message, Instant)>,
    has_confirmed: bool,
    /// It starts over once between confirmations, or a slow link would never get past a suspect.
    has_started_over: bool,
}

impl Default for Evidence {
    fn default() -> Self {
        Self {
            suspects: Default::default(),
            accused: Default::default(),
            failures: 0,
            last_failure: None,
            doubt_after: DOUBT_AFTER,
            samples: 0,
            witness: None,
            has_confirmed: false,
            has_started_over: false,
        }
    }
}

impl Evidence {
    pub fn is_accused(&self, item: &Item) -> bool {
        self.accused[item.slot.priority as usize].contains(item.slot.ordinal)
    }

    /// Returns the message if it is now known to be at fault.
    pub fn rejected(&mut self, single: Lease, reason: &str, now: Instant) -> Option<Lease> {
        let place = single.priority() as usize;
        if self.accused[place].subtract(&single.ordinals()) > 0 {
            return Some(single);
        }
        match &mut self.suspects[place] {
            Some(suspects) => suspects.add(single),
            none => *none = Some(single.into_hold()),
        }
        self.failed(reason, now);
        None
    }

    pub fn failed(&mut self, cause: &str, now: Instant) {
        self.failures += 1;
        self.last_failure = Some((cause.into(), now));
    }

    /// The far end has confirmed these, or with none a witness. The suspects go back in the queue.
    pub fn confirmed(&mut self, lease: Option<&Lease>, now: Instant) {
        for priority in Priority::ALL {
            if let Some(suspects) = self.suspects[priority as usize].take() {
                self.accused[priority as usize].merge(suspects.ordinals());
            }
        }
        if let Some(lease) = lease {
            let accused = &mut self.accused[lease.priority() as usize];
            if !accused.is_empty() {
                accused.subtract(&lease.ordinals());
            }
            let last = lease.last().filter(|last| last.message.weight() <= MAX_WITNESS_BYTES);
            self.witness = last.map(|last| (last.message.clone(), now));
        }
        self.doubt_after = if self.samples > 0 { (self.doubt_after * 4).min(MAX_DOUBT_AFTER) } else { DOUBT_AFTER };
        (self.failures, self.samples, self.has_confirmed, self.has_started_over) = (0, 0, true, false);
    }

    /// Whether the queue must wait for a message from elsewhere in it to be tried.
    pub fn is_in_doubt(&self) -> bool {
        self.failures >= self.doubt_after
    }

    /// Which message to try. `None` once enough have failed.
    pub fn next_sample(&mut self) -> Option<Pick> {
        self.samples += 1;
        (self.samples <= MAX_SAMPLES)
            .then(|| if self.samples == 1 { Pick::Newest } else { Pick::Any(fastrand::u64(..)) })
    }

    pub fn has_suspects(&self) -> bool {
        self.suspects.iter().any(Option::is_some)
    }

    pub fn has_fresh_suspect(&self, now: Instant) -> bool {
        self.has_suspects() && self.last_failure.as_ref().is_some_and(|(_, at)| now - *at <= WAIT_FOR_OTHERS / 4)
    }

    /// When the suspects have waited long enough for another message.
    pub fn witness_due(&self) -> Option<Instant> {
        self.last_failure.as_ref().filter(|_| self.has_suspects()).map(|(_, at)| *at + WAIT_FOR_OTHERS)
    }

    /// It is sent out of order, so it must not become a retained message.
    pub fn witness(&self, now: Instant) -> Option<Message> {
        let (witness, _) = self.witness.as_ref().filter(|(_, confirmed)| now - *confirmed < MAX_WITNESS_AGE)?;
        let mut fields = (**witness).clone();
        fields.hints.retain = false;
        Some(Message::from(fields).with_hops(witness.hops()))
    }

    /// Puts the suspects back after a pause, so that a far end which was mended meanwhile gets them in order.
    pub fn start_over_if_stale(&mut self, now: Instant) -> bool {
        let is_stale = self.last_failure.as_ref().is_some_and(|(_, at)| now - *at > WAIT_FOR_OTHERS / 4);
        let starts_over = is_stale && self.has_suspects() && !std::mem::replace(&mut self.has_started_over, true);
        if starts_over {
            (self.suspects, self.failures, self.samples) = (Default::default(), 0, 0);
        }
        starts_over
    }

    /// The cause, if nothing gets through though nothing is left to try.
    pub fn stalled(&self) -> Option<&str> {
        let is_stalled = self.failures >= STALL_AFTER || (self.failures > 0 && !self.has_confirmed);
        self.last_failure.as_ref().filter(|_| is_stalled).map(|(cause, _)| cause.as_str())
    }

    /// Blames no message, and returns the cause of the last failure.
    pub fn give_up(&mut self) -> String {
        (self.suspects, self.accused, self.failures, self.samples) = (Default::default(), Default::default(), 0, 0);
        self.has_started_over = false;
        self.last_failure.take().map(|(cause, _)| cause).unwrap_or_default()
    }
}
