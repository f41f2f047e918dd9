//! How much is in flight, and when a request counts as lost.
//!
//! A fading radio link loses packets without being congested, so loss is a poor signal. The window follows delay
//! instead: it grows while round trips stay near their minimum, and shrinks when a queue builds. That leaves two blocks
//! in flight on a 20 kbit/s link, and about sixty on a 20 Mbit/s one.
//!
//! Every transmission has its own number, so each answer gives an unambiguous round-trip time.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

/// One block on the air and the next behind it keep a slow link busy.
const MIN_WINDOW: f64 = 2.0;
const MAX_WINDOW: f64 = 512.0;
/// The queueing delay that is tolerated on top of twice the shortest round trip.
const QUEUE_ALLOWED: Duration = Duration::from_millis(20);
/// Small requests do not predict a block's round trip, so the timeout is long until a few blocks have been timed.
const FIRST_TIMEOUT: Duration = Duration::from_millis(1200);
const TIMED_BLOCKS: u32 = 3;
const MIN_TIMEOUT: Duration = Duration::from_millis(60);
/// The cap on the backoff, so that a link which recovers is used again quickly.
const MAX_BACKOFF: Duration = Duration::from_millis(1500);
/// Requests that were given up on are remembered for a while, since their answers may only be late.
const MAX_OVERDUE: usize = 1024;

struct Sent<T> {
    what: T,
    at: Instant,
    /// The request carries or fetches a block, and counts against the window.
    bulky: bool,
}

pub struct Flow<T> {
    flying: BTreeMap<u32, Sent<T>>,
    overdue: BTreeMap<u32, Sent<T>>,
    next: u32,
    /// The highest number that has been answered.
    answered: Option<u32>,
    /// The congestion window, in requests.
    window: f64,
    starting: bool,
    /// Losses below this request number belong to congestion that the window has already shrunk for.
    recovering_until: u32,
    shortest: Duration,
    latest: Duration,
    smooth: Duration,
    variation: Duration,
    /// How long to wait for a reordered answer before its request counts as lost. Grows with each spurious loss.
    reordering: Duration,
    timed_blocks: u32,
    timeouts: u32,
    /// The last answer or time-out.
    progress: Instant,
}

impl<T: Clone> Flow<T> {
    pub fn new(now: Instant) -> Self {
        Self {
            flying: BTreeMap::new(),
            overdue: BTreeMap::new(),
            next: 0,
            answered: None,
            window: MIN_WINDOW,
            starting: true,
            recovering_until: 0,
            shortest: Duration::MAX,
            latest: Duration::ZERO,
            smooth: Duration::ZERO,
            variation: Duration::ZERO,
            reordering: Duration::ZERO,
            timed_blocks: 0,
            timeouts: 0,
            progress: now,
        }
    }

    pub fn has_room(&self) -> bool {
        (self.flying.values().take(MAX_WINDOW as usize + 2).filter(|sent| sent.bulky).count() as f64) + 1.0
            <= self.window
    }

    /// Returns the request's number.
    pub fn send(&mut self, what: T, bulky: bool, now: Instant) -> u32 {
        let number = self.next;
        self.next += 1;
        self.flying.insert(number, Sent { what, at: now, bulky });
        number
    }

    /// Whether request numbers are running out, in which case the session must end.
    pub fn is_spent(&self) -> bool {
        self.next > u32::MAX / 2
    }

    /// The recent request that has this CoAP message id.
    pub fn number_of(&self, message_id: u16) -> u32 {
        self.next.wrapping_sub((self.next as u16).wrapping_sub(message_id).into())
    }

    /// What the request was and how long its answer took, unless it has been answered before.
    pub fn answer(&mut self, number: u32, now: Instant) -> Option<(T, Duration)> {
        let in_use = self.flying.len() as f64 >= self.window / 2.0;
        let timeout = self.timeout().max(if self.timed_blocks < TIMED_BLOCKS { FIRST_TIMEOUT } else { Duration::ZERO });
        let sent = self.flying.remove(&number).or_else(|| {
            let late = self.overdue.remove(&number)?;
            self.reordering = (self.reordering + self.smooth / 4).min(self.smooth);
            Some(late)
        })?;
        let trip = now - sent.at;
        // The kernel may hold a request back during a fade, so each sample is capped at twice the timeout.
        self.measure(trip.min(timeout * 2));
        (self.answered, self.timeouts, self.progress) = (self.answered.max(Some(number)), 0, now);
        if sent.bulky {
            self.timed_blocks = self.timed_blocks.saturating_add(1);
            if trip > 2 * self.shortest + QUEUE_ALLOWED {
                self.starting = false;
                self.resize(self.window - 0.5);
            } else if in_use {
                self.resize(self.window + if self.starting { 1.0 } else { (4.0 / self.window).min(0.5) });
            }
        }
        Some((sent.what, trip))
    }

    /// As in RFC 6298.
    fn measure(&mut self, trip: Duration) {
        if self.shortest == Duration::MAX {
            (self.smooth, self.variation) = (trip, trip / 2);
        } else {
            self.variation = (3 * self.variation + self.smooth.abs_diff(trip)) / 4;
            self.smooth = (7 * self.smooth + trip) / 8;
        }
        (self.shortest, self.latest) = (self.shortest.min(trip), trip);
    }

    fn resize(&mut self, window: f64) {
        self.window = window.clamp(MIN_WINDOW, MAX_WINDOW);
    }

    /// The retransmission timer, before any backing off.
    pub fn timeout(&self) -> Duration {
        let untimed = self.shortest == Duration::MAX
            || (self.timed_blocks < TIMED_BLOCKS && self.flying.values().any(|sent| sent.bulky));
        (self.smooth + 4 * self.variation).max(self.latest * 5 / 4).max(if untimed {
            FIRST_TIMEOUT
        } else {
            MIN_TIMEOUT
        })
    }

    /// When the oldest request counts as lost, and whether that is because a later one has been answered.
    fn loss(&self) -> Option<(Instant, bool)> {
        let (number, oldest) = self.flying.first_key_value()?;
        if self.answered.is_some_and(|answered| answered > *number) {
            return Some((oldest.at + self.latest.max(self.shortest) * 9 / 8 + self.reordering, true));
        }
        let timeout = self.timeout();
        Some((
            oldest.at.max(self.progress) + (timeout * (1 << self.timeouts.min(8))).min(MAX_BACKOFF.max(timeout)),
            false,
        ))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.loss().map(|(at, _)| at)
    }

    /// The requests that must be made again, oldest first.
    pub fn take_lost(&mut self, now: Instant) -> Vec<T> {
        let mut lost = Vec::new();
        while let Some((_, overtaken)) = self.loss().filter(|(at, _)| *at <= now) {
            if overtaken {
                lost.extend(self.flying.pop_first());
                self.lose_one(lost.last().map_or(0, |(number, _)| *number));
            } else {
                // Nothing was answered. The next block probes the link, and the window grows back quickly if the link
                // is up.
                lost.extend(std::mem::take(&mut self.flying));
                (self.window, self.starting, self.timeouts, self.progress) = (MIN_WINDOW, true, self.timeouts + 1, now);
            }
        }
        let again = lost.iter().map(|(_, sent)| sent.what.clone()).collect();
        self.overdue.extend(lost);
        while self.overdue.len() > MAX_OVERDUE {
            self.overdue.pop_first();
        }
        again
    }

    /// Each loss shrinks the window by one block, which bounds the overflow of a buffer too shallow to show as delay. A
    /// loss together with queueing delay counts as congestion, and shrinks the window by a quarter.
    fn lose_one(&mut self, number: u32) {
        let queued = self.latest > self.shortest * 3 / 2 + QUEUE_ALLOWED / 2;
        self.starting = false;
        if queued && number >= self.recovering_until {
            self.recovering_until = self.next;
            self.resize(self.window * 0.75);
        } else {
            self.resize(self.window - 1.0);
        }
    }
}
