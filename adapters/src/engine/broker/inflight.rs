//! The in-flight QoS 1 and 2 messages sent to one client.
//!
//! A queued message's packet id is worked out from its ordinal. After a reconnection or a crash it is sent
//! again under the same id, and nothing had to be written to remember that.

use std::{collections::VecDeque, time::Duration};

use waystation_store::{Exit, Lease, Message};

use super::{Delivery, Grant, subscriber::Subscriber};

/// Ids up to this are for queued messages, and those above for messages in memory.
const QUEUED_IDS: u16 = 60_000;
/// No more is sent while this much is unacknowledged.
const WINDOW_BYTES: usize = 512 << 10;
const READ_BYTES: usize = 64 << 10;

/// What to send to the client next.
#[derive(Debug, Clone)]
pub enum Outgoing {
    Publish {
        delivery: Delivery,
        /// Zero at QoS 0.
        id: u16,
        duplicate: bool,
        /// What is left of the message's expiry, in seconds.
        expiry: Option<u32>,
    },
    Release(u16),
}

struct InflightMessage {
    id: u16,
    stage: Stage,
    /// It must be sent, or sent again.
    due: bool,
}

enum Stage {
    Published(Delivery, Option<Lease>),
    /// PUBREC was received and is being written to disk.
    Releasing,
    Released,
}

#[derive(Default)]
pub struct Inflight {
    inflight: VecDeque<InflightMessage>,
    bytes: usize,
    any_due: bool,
    /// Read from the queue, and not yet sent.
    staged: VecDeque<Lease>,
    last_id: u16,
    /// Queued messages below this ordinal may have been sent before.
    pub sent_below: u64,
    /// After a crash: how many of the next queued messages may have been sent before.
    pub maybe_sent: usize,
}

fn id_of(lease: &Lease) -> u16 {
    lease.first().map_or(1, |item| (item.slot.ordinal % u64::from(QUEUED_IDS)) as u16 + 1)
}

impl Inflight {
    pub fn restore_released(&mut self, ids: Vec<u16>) {
        self.inflight.extend(ids.into_iter().map(|id| InflightMessage { id, stage: Stage::Released, due: true }));
        self.any_due = true;
    }

    pub fn ids(&self) -> impl Iterator<Item = u16> {
        self.inflight.iter().map(|flight| flight.id)
    }

    /// The connection is gone. Queued messages go back to their queue, and the rest will be sent again.
    pub fn interrupt(&mut self) {
        self.staged = VecDeque::new();
        self.inflight.retain(|flight| !matches!(flight.stage, Stage::Published(_, Some(_))));
        self.bytes = self.inflight.iter().map(InflightMessage::bytes).sum();
        self.inflight.iter_mut().for_each(|flight| flight.due = !matches!(flight.stage, Stage::Releasing));
        self.any_due = true;
    }

    fn has_room(&self, window: usize) -> bool {
        self.inflight.len() < window && self.bytes < WINDOW_BYTES
    }

    /// Whether a message in the queue could be sent now.
    pub fn wants_queued(&self, window: usize) -> bool {
        self.has_room(window) && self.staged.is_empty()
    }

    /// Whether [`Self::next`] has something without reading the queue.
    pub fn has_next(&self, subscriber: &Subscriber, window: usize) -> bool {
        let room = self.has_room(window);
        (self.any_due && self.inflight.iter().take(window).any(|flight| flight.due))
            || subscriber.next_is(|grant| room || grant.qos == 0)
            || (room && self.staged.front().is_some_and(|lease| self.position(id_of(lease)).is_none()))
    }

    /// Whether something is to be sent again, before any new message.
    pub fn any_due(&self) -> bool {
        self.any_due
    }

    /// The next packet to send. This may read the session's queue, which is nearly always in the page cache.
    pub fn next(&mut self, subscriber: &Subscriber, window: usize, now: Duration) -> std::io::Result<Option<Outgoing>> {
        while self.any_due
            && let Some(flight) = self.inflight.iter_mut().take(window).find(|flight| flight.due)
        {
            flight.due = false;
            let id = flight.id;
            match &flight.stage {
                Stage::Published(delivery, _) if !subscriber.may_read(&delivery.message.topic) => {
                    self.finish(id, Exit::Purged)
                }
                Stage::Published(delivery, _) => return Ok(Some(publish(delivery.clone(), id, true, now))),
                Stage::Releasing | Stage::Released => return Ok(Some(Outgoing::Release(id))),
            }
        }
        self.any_due = self.any_due && self.inflight.iter().any(|flight| flight.due);
        let room = self.has_room(window);
        while let Some(delivery) = subscriber.pop(now, |grant| room || grant.qos == 0) {
            if subscriber.may_read(&delivery.message.topic) {
                let id = if delivery.grant.qos == 0 { 0 } else { self.free_id() };
                return Ok(Some(self.launch(delivery, id, None, false, now)));
            }
        }
        let Some(queue) = subscriber.queue().filter(|_| room) else { return Ok(None) };
        if self.staged.is_empty() {
            self.staged.extend(queue.try_lease(window.max(16), READ_BYTES)?.into_singles());
        }
        while self.staged.front().is_some_and(|lease| self.position(id_of(lease)).is_none()) {
            let Some((lease, item)) =
                self.staged.pop_front().and_then(|lease| lease.first().cloned().map(|item| (lease, item)))
            else {
                break;
            };
            // The session may have changed hands, or the ACL may have changed, since it was queued.
            if !subscriber.may_read(&item.message.topic) {
                lease.discard(Exit::Purged);
                continue;
            }
            let duplicate = item.slot.ordinal < self.sent_below || self.maybe_sent > 0;
            (self.sent_below, self.maybe_sent) =
                (self.sent_below.max(item.slot.ordinal + 1), self.maybe_sent.saturating_sub(1));
            let stored = now.saturating_sub(queue.age(&item));
            let delivery = Delivery { grant: Grant::decode(&item.note), message: item.message, stored };
            return Ok(Some(self.launch(delivery, id_of(&lease), Some(lease), duplicate, now)));
        }
        Ok(None)
    }

    fn launch(
        &mut self,
        delivery: Delivery,
        id: u16,
        lease: Option<Lease>,
        duplicate: bool,
        now: Duration,
    ) -> Outgoing {
        if id != 0 {
            let flight = InflightMessage { id, stage: Stage::Published(delivery.clone(), lease), due: false };
            self.bytes += flight.bytes();
            self.inflight.push_back(flight);
        }
        publish(delivery, id, duplicate, now)
    }

    /// Returns an unused packet id. Ids start at random, since the client may still hold one from before a crash.
    fn free_id(&mut self) -> u16 {
        if self.last_id == 0 {
            self.last_id = fastrand::u16(QUEUED_IDS..);
        }
        loop {
            self.last_id = self.last_id.wrapping_add(1).max(QUEUED_IDS + 1);
            if self.position(self.last_id).is_none() {
                return self.last_id;
            }
        }
    }

    fn position(&self, id: u16) -> Option<usize> {
        self.inflight.iter().position(|flight| flight.id == id)
    }

    /// Removes an in-flight message. If it came from the queue, it leaves the queue with `exit`.
    pub fn finish(&mut self, id: u16, exit: Exit) {
        if let Some(flight) = self.position(id).and_then(|at| self.inflight.remove(at)) {
            self.bytes -= flight.bytes();
            if let Stage::Published(_, Some(lease)) = flight.stage {
                lease.discard(exit);
            }
        }
    }

    /// Takes back a message that was about to be sent, and returns its lease.
    pub fn withdraw(&mut self, id: u16) -> Option<Lease> {
        let flight = self.position(id).and_then(|at| self.inflight.remove(at))?;
        self.bytes -= flight.bytes();
        if let Stage::Published(_, lease) = flight.stage { lease } else { None }
    }

    /// The message that awaits PUBACK or PUBREC under this id.
    pub fn published(&self, id: u16) -> &[Message] {
        match self.position(id).map(|at| &self.inflight[at].stage) {
            Some(Stage::Published(delivery, _)) => std::slice::from_ref(&delivery.message),
            _ => &[],
        }
    }

    /// The QoS of an in-flight message that awaits PUBACK or PUBREC, or zero once PUBREC was received.
    pub fn stage(&self, id: u16) -> Option<u8> {
        self.position(id).map(|at| match &self.inflight[at].stage {
            Stage::Published(delivery, _) => delivery.grant.qos,
            Stage::Releasing | Stage::Released => 0,
        })
    }

    /// Handles PUBREC and returns the message's lease. PUBREL is not sent until [`Self::release`].
    pub fn begin_release(&mut self, id: u16) -> Option<Lease> {
        let at = self.position(id)?;
        self.bytes -= self.inflight[at].bytes();
        self.inflight[at].due = false;
        match std::mem::replace(&mut self.inflight[at].stage, Stage::Releasing) {
            Stage::Published(_, lease) => lease,
            Stage::Releasing | Stage::Released => None,
        }
    }

    pub fn release(&mut self, id: u16) {
        if let Some(at) = self.position(id) {
            self.inflight[at] = InflightMessage { id, stage: Stage::Released, due: true };
            self.any_due = true;
        }
    }

    pub fn is_released(&self, id: u16) -> bool {
        self.position(id).is_some_and(|at| matches!(self.inflight[at].stage, Stage::Released))
    }
}

impl InflightMessage {
    fn bytes(&self) -> usize {
        match &self.stage {
            Stage::Published(delivery, _) => delivery.message.weight(),
            Stage::Releasing | Stage::Released => 0,
        }
    }
}

fn publish(delivery: Delivery, id: u16, duplicate: bool, now: Duration) -> Outgoing {
    let waited = u32::try_from(now.saturating_sub(delivery.stored).as_secs()).unwrap_or(u32::MAX);
    let expiry = delivery.message.hints.expiry.map(|expiry| expiry.saturating_sub(waited));
    Outgoing::Publish { delivery, id, duplicate, expiry }
}
