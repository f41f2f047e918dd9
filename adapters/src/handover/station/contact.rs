//! One session with one train: the handshake, syncs for receipts and the time, and bundles between them.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    time::{Duration, Instant},
};

use coap_lite::{CoapOption, MessageClass, MessageType, Packet, ResponseType};
use waystation_store::Priority;

use super::{
    Yard,
    commands::Pickup,
    inquiry::{Asked, Inquiry},
    transfer::{Piece, Transfer},
};
use crate::{
    coap::packet,
    dtls::{self, Session},
    envelope::format_time,
    handover::{
        ContactStatus, Key,
        flow::Flow,
        settings::Release,
        wire::{self, Fetch, SyncAnswer},
    },
    uplink::State,
};

/// How often an idle station asks for receipts, which is also its sign of life. A busy one asks less often.
const SYNC_EVERY: Duration = Duration::from_secs(1);
const BUSY_SYNC_EVERY: Duration = Duration::from_secs(5);
/// A train that has been silent for this long has gone.
const SILENCE: Duration = Duration::from_secs(6);
/// One that has been silent for this long is looked for again, in case another has its address by now.
const DOUBT: Duration = Duration::from_millis(1300);
/// A handshake that has stalled for this long while probes are answered is begun anew, and not backed off.
const STALLED: Duration = Duration::from_secs(2);
const MAX_PAUSE: u32 = 60;

pub enum Ended {
    Gone,
    /// It cannot be worked with, for this cause.
    Unfit(String),
}

#[derive(Clone)]
enum Request {
    /// With the floor as it was then.
    Sync {
        asked: Asked,
        floor: u64,
    },
    Piece(Piece),
    Fetch(Fetch),
}

pub struct Contact {
    address: SocketAddr,
    pub instance: u32,
    session: Session,
    outbox: VecDeque<Vec<u8>>,
    flow: Flow<Request>,
    transfer: Transfer,
    pickup: Pickup,
    /// Known from the first answer on.
    train: Option<Train>,
    /// `None` while a sync is unanswered.
    next_sync: Option<Instant>,
    inquiry: Inquiry,
    /// After a refusal: no bundle goes until then, and until the train has heard of the new floor.
    paused: Option<Instant>,
    began: Instant,
    pub heard: Instant,
}

struct Train {
    max_bundle: usize,
    takes_hops: bool,
    number: u64,
    status: ContactStatus,
}

impl From<dtls::Error> for Ended {
    fn from(error: dtls::Error) -> Self {
        match error {
            dtls::Error::WrongKey => Self::Unfit("it does not have this station's key; give both the same key".into()),
            _ => Self::Gone,
        }
    }
}

impl Contact {
    pub fn new(key: &Key, address: SocketAddr, instance: u32, now: Instant) -> Result<Self, dtls::Error> {
        Ok(Self {
            address,
            instance,
            session: Session::client(key.identity().as_bytes(), &key.0, now)?,
            outbox: VecDeque::new(),
            flow: Flow::new(now),
            transfer: Transfer::default(),
            pickup: Pickup::default(),
            train: None,
            next_sync: Some(now),
            inquiry: Inquiry::new(now),
            paused: None,
            began: now,
            heard: now,
        })
    }

    pub fn is_open(&self) -> bool {
        self.train.is_some()
    }

    pub fn is_lively(&self, now: Instant) -> bool {
        self.is_open() && now - self.heard < DOUBT.max(self.flow.timeout())
    }

    /// Whether an answer to a probe means that this contact should make way for a new one. The answer proves
    /// nothing, so it never ends a contact that works.
    pub fn is_superseded(&self, instance: u32, now: Instant) -> bool {
        let stalled = !self.session.is_established() && now - self.heard > STALLED;
        stalled || (instance != self.instance && !self.is_lively(now))
    }

    pub fn is_hungry(&self) -> bool {
        self.is_taking() && self.flow.has_room() && self.transfer.wants_bundle()
    }

    /// Whether the train takes messages.
    pub fn is_taking(&self) -> bool {
        self.is_open() && self.paused.is_none()
    }

    pub fn carries(&self, priority: Priority) -> bool {
        self.transfer.carries(priority)
    }

    pub fn is_busy(&self) -> bool {
        !self.transfer.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let sync = self.next_sync.filter(|_| self.session.is_established());
        let verdict = self.transfer.deadline().filter(|_| self.flow.has_room());
        [self.session.next_timeout(), self.flow.deadline(), sync, verdict, self.pickup.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn receive(&mut self, yard: &mut Yard, datagram: &[u8], now: Instant) -> Result<(), Ended> {
        // Nothing proves a handshake's datagrams, but nothing depends on them either.
        if !self.session.is_established() {
            self.heard = now;
        }
        for plaintext in self.session.receive(datagram, now)? {
            self.heard = now;
            Packet::from_bytes(&plaintext).map_or(Ok(()), |response| self.handle(yard, &response, now))?;
        }
        Ok(())
    }

    fn handle(&mut self, yard: &mut Yard, response: &Packet, now: Instant) -> Result<(), Ended> {
        let by_token = response.get_token().try_into().ok().map(u32::from_be_bytes);
        let number = by_token.unwrap_or_else(|| self.flow.number_of(response.header.message_id));
        // A separate response is as late as the train's disk, and measures no round trip.
        let answered = (response.header.get_type() == MessageType::Acknowledgement)
            .then(|| self.flow.answer(number, now))
            .flatten();
        let bundle = match answered {
            Some((Request::Sync { asked, floor }, trip)) => {
                return self.synced(yard, response, (asked, floor), trip, now);
            }
            Some((Request::Piece(piece), _)) => {
                self.transfer.arrived(piece, now + self.flow.timeout(), now);
                Some(piece.bundle)
            }
            Some((Request::Fetch(fetch), _)) => {
                self.pickup.answered(yard, fetch, response, now);
                None
            }
            None => self.transfer.bundle_of(number),
        };
        match (bundle.filter(|bundle| self.transfer.has(*bundle)), response.header.code) {
            (None, _) | (_, MessageClass::Empty | MessageClass::Response(ResponseType::Continue)) => {}
            (Some(bundle), MessageClass::Response(ResponseType::Changed)) => self.taken(yard, bundle),
            (Some(_), _) => self.refused(yard, response, now),
        }
        Ok(())
    }

    /// The train has this bundle on its disk, and therefore all before it.
    fn taken(&mut self, yard: &mut Yard, bundle: u64) {
        let Some(train) = &mut self.train else { return };
        for (lease, bytes) in self.transfer.take_through(bundle) {
            train.status.messages += lease.len() as u64;
            train.status.bytes += bytes as u64;
            match yard.terms.release {
                Release::OnCustody => lease.pass_on(),
                Release::OnReceipt => yard.custody.take(&train.status.peer, lease),
            }
        }
        yard.cargo.taken();
        yard.health.online();
        self.log(yard);
    }

    fn refused(&mut self, yard: &mut Yard, response: &Packet, now: Instant) {
        let seconds = packet::uint(response, CoapOption::MaxAge).unwrap_or(MAX_PAUSE / 4).clamp(1, MAX_PAUSE);
        self.paused = Some(now + Duration::from_secs(seconds.into()));
        yard.cargo.refused(self.transfer.abandon());
        let train = self.train.as_ref().map_or("", |train| &train.status.peer);
        yard.health.down(State::Blocked, &format!("train {train:?} takes no more for now: {}", diagnosis(response)));
    }

    fn synced(
        &mut self,
        yard: &mut Yard,
        response: &Packet,
        (asked, floor): (Asked, u64),
        trip: Duration,
        now: Instant,
    ) -> Result<(), Ended> {
        let answer =
            Some(&response.payload).filter(|_| response.header.code == MessageClass::Response(ResponseType::Content));
        let answer = answer
            .and_then(|payload| SyncAnswer::decode(payload).ok())
            .ok_or_else(|| Ended::Unfit(diagnosis(response)))?;
        if let Some(time) = answer.time {
            yard.clock.learn(&yard.broker, time, trip, self.train.is_none(), &yard.logbook);
        }
        let train = self.train.get_or_insert_with(|| {
            tracing::info!(
                "uplink {:?}: contact with train {:?} at {}",
                yard.queue.name().owner(),
                answer.train,
                self.address
            );
            yard.health.online();
            let started = format_time(
                answer
                    .time
                    .unwrap_or_else(&yard.broker.node.wall_clock)
                    .saturating_sub((now - self.began).as_millis() as i64),
            );
            let status = ContactStatus {
                peer: answer.train.clone(),
                address: self.address.to_string(),
                started,
                open: true,
                ..Default::default()
            };
            Train {
                max_bundle: answer.max_bundle,
                takes_hops: answer.takes_hops,
                number: yard.logbook.begin(&status),
                status,
            }
        });
        match self.inquiry.answered(&mut yard.custody, asked, &answer, now) {
            Ok(released) => train.status.receipts += released,
            Err(error) => {
                yard.health.warn(&format!("receipts cannot be applied, since the queue cannot be read: {error}"))
            }
        }
        self.log(yard);
        if answer.has_commands {
            self.pickup.announce();
        }
        self.paused.take_if(|until| *until <= now && floor == self.transfer.floor());

        let pause = if self.transfer.is_empty() { SYNC_EVERY } else { BUSY_SYNC_EVERY };
        self.next_sync = Some(if self.inquiry.has_more() { now } else { now + pause });
        Ok(())
    }

    pub fn advance(&mut self, yard: &mut Yard, now: Instant) -> Result<(), Ended> {
        self.session.on_timeout(now)?;
        if now - self.heard > SILENCE.max(4 * self.flow.timeout()) || self.flow.is_spent() {
            return Err(Ended::Gone);
        }
        if !self.session.is_established() {
            return Ok(());
        }
        for lost in self.flow.take_lost(now) {
            match lost {
                Request::Sync { .. } => self.next_sync = Some(now),
                Request::Piece(piece) => self.transfer.lost(piece),
                Request::Fetch(fetch) => self.pickup.lost(fetch),
            }
        }
        if let Some(fetch) = self.pickup.advance(yard, now) {
            // Its answer is a block, and takes as long as one.
            let number = self.flow.send(Request::Fetch(fetch), true, now);
            self.transmit(&wire::request(wire::COMMANDS, number, fetch.encode()))?;
        }
        self.fill(yard, now)?;
        if self.transfer.is_empty() {
            self.next_sync = self.next_sync.map(|at| at.min(self.heard + SYNC_EVERY));
        }
        if self.next_sync.take_if(|at| *at <= now).is_some() {
            let floor = self.transfer.floor();
            let (sync, asked) = self.inquiry.ask(&yard.custody, yard.broker.node.name.to_string(), floor, now);
            let number = self.flow.send(Request::Sync { asked, floor }, false, now);
            self.transmit(&wire::request(wire::SYNC, number, sync.encode()))?;
        }
        Ok(())
    }

    fn fill(&mut self, yard: &mut Yard, now: Instant) -> Result<(), Ended> {
        let Some(&Train { max_bundle, takes_hops, .. }) = self.train.as_ref().filter(|_| self.paused.is_none()) else {
            return Ok(());
        };
        while self.flow.has_room() {
            let Some((piece, payload)) = self.transfer.next_piece(now) else {
                let loaded = if self.transfer.wants_bundle() {
                    yard.load(self.transfer.target(), max_bundle, takes_hops)
                } else {
                    Ok(None)
                };
                match loaded.map_err(|error| Ended::Unfit(format!("the station's queue cannot be read: {error}")))? {
                    Some(bundle) => self.transfer.add(bundle, now),
                    None => break,
                }
                continue;
            };
            let number = self.flow.send(Request::Piece(piece), true, now);
            self.transfer.sent(piece, number);
            self.transmit(&wire::request(wire::BUNDLE, number, payload))?;
        }
        Ok(())
    }

    fn transmit(&mut self, request: &[u8]) -> Result<(), Ended> {
        self.session.send(request)?;
        self.outbox.extend(std::iter::from_fn(|| self.session.poll_transmit()));
        Ok(())
    }

    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front().or_else(|| self.session.poll_transmit())
    }

    fn log(&mut self, yard: &Yard) {
        if let Some(Train { number, status, .. }) = &mut self.train {
            status.seconds = (self.heard - self.began).as_millis() as f64 / 1000.0;
            yard.logbook.update(*number, status);
        }
    }

    /// Unanswered bundles go back to the queue. Returns the parting datagrams.
    pub fn finish(mut self, yard: &mut Yard) -> Vec<Vec<u8>> {
        yard.cargo.contact_ended(self.transfer.stuck(self.heard), &yard.queue, &yard.health);
        if let Some(Train { status, .. }) = &mut self.train {
            status.open = false;
            let ContactStatus { peer, messages, receipts, .. } = status;
            tracing::info!(
                "uplink {:?}: train {peer:?} has left after {:.1} s with {messages} messages; \
                 it brought receipts for {receipts}",
                yard.queue.name().owner(),
                (self.heard - self.began).as_secs_f64()
            );
        }
        self.log(yard);
        self.session.close();
        std::iter::from_fn(|| self.session.poll_transmit()).collect()
    }
}

fn diagnosis(response: &Packet) -> String {
    let text: String =
        String::from_utf8_lossy(&response.payload).chars().filter(|letter| !letter.is_control()).take(200).collect();
    format!("{text} ({})", response.header.code)
}
