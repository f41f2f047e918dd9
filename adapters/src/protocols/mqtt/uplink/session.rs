//! The messages in flight on one connection, and its keep-alive. It owns no socket and no clock.

use std::{collections::VecDeque, time::Duration};

use bytes::BytesMut;
use waystation_store::Message;

use super::{dial::Negotiated, mapping::Mapping, reasons};
use crate::api::uplink::Ticket;

/// Messages take packet ids up to this one, in turn. The uplink's window is far smaller, so none is taken twice.
pub const LAST_MESSAGE_ID: u16 = 60_000;

/// The ticket of a retained message that is sent again, and is not from the queue.
pub const RESENT: Ticket = Ticket::MAX;

pub struct Inflight {
    sent: VecDeque<(u16, Ticket, Message)>,
    last_id: u16,
    /// The window grows by one with each acknowledgement, and so doubles in each round trip, up to `limit`.
    window: usize,
    limit: usize,
    pub has_answered: bool,
    /// The broker hangs up on a packet of this size.
    pub too_large: Option<usize>,
}

impl Inflight {
    /// A `slow_start` connection starts with a window of one. If some message makes the broker close, each connection then
    /// answers for at least one earlier message, until the offending message is first in the queue.
    pub fn new(limit: u16, slow_start: bool) -> Self {
        let (limit, sent) = (usize::from(limit), VecDeque::new());
        Self {
            sent,
            last_id: 0,
            window: if slow_start { 1 } else { limit },
            limit,
            has_answered: false,
            too_large: None,
        }
    }

    pub fn room(&self) -> usize {
        self.window.saturating_sub(self.sent.len())
    }

    pub fn len(&self) -> usize {
        self.sent.len()
    }

    pub fn is_empty(&self) -> bool {
        self.sent.is_empty()
    }

    /// The message in flight, if nothing else has been sent on this connection.
    pub fn only_one(&self) -> Option<(Ticket, Message)> {
        self.sent
            .front()
            .filter(|(_, ticket, _)| *ticket != RESENT && self.last_id == 1 && !self.has_answered)
            .map(|(_, ticket, message)| (*ticket, message.clone()))
    }

    /// An error is why the message is rejected.
    pub fn send(
        &mut self,
        (ticket, message): (Ticket, Message),
        mapping: &Mapping,
        negotiated: &Negotiated,
        out: &mut BytesMut,
    ) -> Result<(), String> {
        let id = self.last_id % LAST_MESSAGE_ID + 1;
        let start = out.len();
        mapping.write(&message, id, negotiated, out)?;
        if self.too_large.is_some_and(|size| out.len() - start >= size) {
            out.truncate(start);
            return Err(reasons::HANGS_UP_ON_SIZE.into());
        }
        self.last_id = id;
        self.sent.push_back((id, ticket, message));
        Ok(())
    }

    /// `None` for an id that is not in flight.
    pub fn acknowledge(&mut self, id: u16) -> Option<(Ticket, Message)> {
        let place = self.sent.iter().position(|(sent, ..)| *sent == id)?;
        let (_, ticket, message) = self.sent.remove(place)?;
        self.window = self.limit.min(self.window + 1);
        self.has_answered = true;
        Some((ticket, message))
    }
}

/// Keep-alive tracking: checks a connection's byte counts twice per keep-alive interval.
#[derive(Default)]
pub struct KeepAlive {
    read: u64,
    written: u64,
    silent_beats: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Beat {
    Busy,
    Ping,
    /// A ping has had a whole keep-alive to be answered.
    Dead,
}

impl KeepAlive {
    pub fn period(negotiated: &Negotiated) -> Duration {
        Duration::from_millis(500) * negotiated.keep_alive.into()
    }

    /// Silence is `excused` while we do not read, or while a ping may be stuck behind messages.
    pub fn beat(&mut self, read: u64, written: u64, excused: bool) -> Beat {
        let (heard, spoke) = (read != self.read, written != self.written);
        *self = Self { read, written, silent_beats: if heard || excused { 0 } else { self.silent_beats + 1 } };
        match self.silent_beats {
            3.. => Beat::Dead,
            0 if spoke => Beat::Busy,
            _ => Beat::Ping,
        }
    }
}
