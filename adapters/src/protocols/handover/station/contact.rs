//! One session with one train: the handshake, syncs for receipts and the time, and bundles between them.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    time::{Duration, Instant},
};

use coap_lite::{CoapOption, MessageClass, MessageType, Packet, ResponseType};
use waystation_store::Priority;

use super::{
    StationState,
    bundler::Takes,
    commands::CommandFetch,
    inquiry::{Asked, Inquiry},
    transfer::{Piece, Transfer},
};
use crate::{
    api::{fleet::Permit, handover::ContactStatus, uplink::State},
    common::envelope::format_time,
    net::dtls::{self, Session},
    protocols::{
        coap::packet,
        handover::{
            Key,
            fleet::{self, FleetRequests},
            flow::Flow,
            options::Release,
            wire::{self, Fetch, SyncAnswer},
        },
    },
};

/// How often an idle station asks for receipts, which also serves as its keep-alive. A busy station asks less often.
const SYNC_EVERY: Duration = Duration::from_secs(1);
const BUSY_SYNC_EVERY: Duration = Duration::from_secs(5);
/// A train that has been silent for this long has gone.
const SILENCE: Duration = Duration::from_secs(6);
/// After this much silence from a train, discovery resumes, in case another train has taken its address.
const REDISCOVER_AFTER: Duration = Duration::from_millis(1300);
/// A handshake that stalls for this long while probes are answered is restarted instead of backed off.
const STALLED: Duration = Duration::from_secs(2);
const MAX_PAUSE: u32 = 60;

pub enum Ended {
    Gone,
    /// The train is unusable, for this reason.
    Unfit(String),
}

#[derive(Clone)]
enum Request {
    /// `floor` is the transfer's floor when the sync was sent.
    Sync {
        asked: Asked,
        floor: u64,
    },
    Piece(Piece),
    Fetch(Fetch),
    Fleet(fleet::Place),
}

pub struct Contact {
    address: SocketAddr,
    pub instance: u32,
    session: Session,
    outbox: VecDeque<Vec<u8>>,
    flow: Flow<Request>,
    transfer: Transfer,
    fetch: CommandFetch,
    fleet: Option<FleetRequests>,
    permit: Permit,
    /// Known from the first answer on.
    train: Option<Train>,
    /// `None` while a sync is unanswered.
    next_sync: Option<Instant>,
    inquiry: Inquiry,
    /// Set after a refusal. No bundle is sent until this time has passed and the train has received the new floor.
    paused: Option<Instant>,
    began: Instant,
    pub heard: Instant,
}

struct Train {
    takes: Takes,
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
            fetch: CommandFetch::default(),
            fleet: None,
            permit: Permit::NotYet,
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
        self.is_open() && now - self.heard < REDISCOVER_AFTER.max(self.flow.timeout())
    }

    /// Whether an answer to a probe should replace this contact with a new one. Probe answers are unauthenticated, so
    /// one never ends a working contact.
    pub fn is_superseded(&self, instance: u32, now: Instant) -> bool {
        let stalled = !self.session.is_established() && now - self.heard > STALLED;
        stalled || (instance != self.instance && !self.is_lively(now))
    }

    pub fn wants_bundle(&self) -> bool {
        self.is_taking() && self.flow.has_room() && self.transfer.wants_bundle()
    }

    /// Whether the train takes messages.
    pub fn is_taking(&self) -> bool {
        self.is_open() && self.paused.is_none() && self.permit == Permit::Yes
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
        [self.session.next_timeout(), self.flow.deadline(), sync, verdict, self.fetch.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn receive(&mut self, shared: &mut StationState, datagram: &[u8], now: Instant) -> Result<(), Ended> {
        // Handshake datagrams are unauthenticated, but may count as activity since no data depends on them yet.
        if !self.session.is_established() {
            self.heard = now;
        }
        for plaintext in self.session.receive(datagram, now)? {
            self.heard = now;
            Packet::from_bytes(&plaintext).map_or(Ok(()), |response| self.handle(shared, &response, now))?;
        }
        Ok(())
    }

    fn handle(&mut self, shared: &mut StationState, response: &Packet, now: Instant) -> Result<(), Ended> {
        let by_token = response.get_token().try_into().ok().map(u32::from_be_bytes);
        let number = by_token.unwrap_or_else(|| self.flow.number_of(response.header.message_id));
        // A separate response includes the train's disk latency, so it is not a round-trip sample.
        let answered = (response.header.get_type() == MessageType::Acknowledgement)
            .then(|| self.flow.answer(number, now))
            .flatten();
        let bundle = match answered {
            Some((Request::Sync { asked, floor }, trip)) => {
                return self.synced(shared, response, (asked, floor), trip, now);
            }
            Some((Request::Piece(piece), _)) => {
                self.transfer.arrived(piece, now + self.flow.timeout(), now);
                Some(piece.bundle)
            }
            Some((Request::Fetch(fetch), _)) => {
                self.fetch.answered(shared, fetch, response, now);
                None
            }
            Some((Request::Fleet(place), _)) => {
                if let Some(Err(cause)) = self.fleet.as_mut().map(|fleet| fleet.answered(place, response)) {
                    shared.health.warn(&format!("a train takes no report: {cause}"));
                    self.fleet = None;
                }
                let was_waiting = self.permit == Permit::NotYet;
                self.review_permit(shared)?;
                if was_waiting && self.permit == Permit::Yes {
                    self.next_sync = self.next_sync.map(|_| now);
                }
                None
            }
            None => self.transfer.bundle_of(number),
        };
        match (bundle.filter(|bundle| self.transfer.has(*bundle)), response.header.code) {
            (None, _) | (_, MessageClass::Empty | MessageClass::Response(ResponseType::Continue)) => {}
            (Some(bundle), MessageClass::Response(ResponseType::Changed)) => self.taken(shared, bundle),
            (Some(_), _) => self.refused(shared, response, now),
        }
        Ok(())
    }

    /// The train has this bundle on its disk, and therefore all before it.
    fn taken(&mut self, shared: &mut StationState, bundle: u64) {
        let Some(train) = &mut self.train else { return };
        for (lease, bytes) in self.transfer.take_through(bundle) {
            train.status.messages += lease.len() as u64;
            train.status.bytes += bytes as u64;
            match shared.options.release {
                Release::OnCustody => {
                    shared.broker.fleet().inspect(|fleet| fleet.given_away(&lease));
                    lease.pass_on();
                }
                Release::OnReceipt | Release::OnHubReceipt => shared.custody.take(&train.status.peer, lease),
            }
        }
        shared.bundler.taken();
        shared.health.online();
        self.log(shared);
    }

    fn refused(&mut self, shared: &mut StationState, response: &Packet, now: Instant) {
        let seconds = packet::uint(response, CoapOption::MaxAge).unwrap_or(MAX_PAUSE / 4).clamp(1, MAX_PAUSE);
        self.paused = Some(now + Duration::from_secs(seconds.into()));
        shared.bundler.refused(self.transfer.abandon());
        let train = self.train.as_ref().map_or("", |train| &train.status.peer);
        shared.health.down(State::Blocked, &format!("train {train:?} takes no more for now: {}", diagnosis(response)));
    }

    fn synced(
        &mut self,
        shared: &mut StationState,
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
        let waits_for_the_hub = shared.options.release == Release::OnHubReceipt;
        if self.train.is_none() && answer.has_fleet {
            let exchange = shared.broker.fleet().and_then(|fleet| fleet.meet_train(shared.queue.name().owner()));
            self.fleet = exchange.map(FleetRequests::new);
        }
        if waits_for_the_hub {
            self.transfer.allow_for_signatures();
        }
        self.fleet.iter_mut().for_each(|fleet| fleet.polls = true);
        self.review_permit(shared)?;
        let is_permitted = self.permit == Permit::Yes;
        if let Some(time) = answer.time.filter(|_| is_permitted) {
            shared.clock.learn(&shared.broker, time, trip, self.train.is_none(), &shared.contact_log);
        }
        let train = self.train.get_or_insert_with(|| {
            tracing::info!(
                "uplink {:?}: contact with train {:?} at {}",
                shared.queue.name().owner(),
                answer.train,
                self.address
            );
            shared.health.online();
            shared.downtime.note_contact(&shared.broker, answer.time);
            let started = format_time(
                answer
                    .time
                    .unwrap_or_else(&shared.broker.node.wall_clock)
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
                takes: Takes { max_bundle: answer.max_bundle, hops: answer.takes_hops, numbers: answer.takes_numbers },
                number: shared.contact_log.begin(&status),
                status,
            }
        });
        let deleted = match is_permitted && !waits_for_the_hub {
            true => self.inquiry.answered(&mut shared.custody, asked, &answer, now),
            false => self.inquiry.answered_by_nobody(&mut shared.custody, asked),
        };
        match deleted {
            Ok(released) => train.status.receipts += released,
            Err(error) => {
                shared.health.warn(&format!("receipts cannot be applied, since the queue cannot be read: {error}"))
            }
        }
        shared.report_resends(&train.status.started);
        self.log(shared);
        if answer.has_commands && is_permitted && shared.broker.fleet().is_none_or(|fleet| fleet.takes_any_command()) {
            self.fetch.announce();
        }
        self.paused.take_if(|until| *until <= now && floor == self.transfer.floor());

        let pause = if self.transfer.is_empty() { SYNC_EVERY } else { BUSY_SYNC_EVERY };
        self.next_sync = Some(if self.inquiry.has_more() { now } else { now + pause });
        Ok(())
    }

    fn review_permit(&mut self, shared: &StationState) -> Result<(), Ended> {
        let is_plain = shared.options.release != Release::OnHubReceipt
            && shared.broker.fleet().is_none_or(|fleet| fleet.takes_any_train());
        self.permit = match &self.fleet {
            Some(fleet) => fleet.permit(),
            None if is_plain => Permit::Yes,
            None => Permit::No(
                "it carries no fleet traffic, which this station needs; upgrade it, and give it `fleet`".into(),
            ),
        };
        if let Permit::No(cause) = &self.permit { Err(Ended::Unfit(cause.clone())) } else { Ok(()) }
    }

    pub fn advance(&mut self, shared: &mut StationState, now: Instant) -> Result<(), Ended> {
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
                Request::Fetch(fetch) => self.fetch.lost(fetch),
                Request::Fleet(place) => self.fleet.iter_mut().for_each(|fleet| fleet.lost(place)),
            }
        }
        if let Some((place, payload)) = self.fleet.as_mut().and_then(FleetRequests::advance) {
            let number = self.flow.send(Request::Fleet(place), false, now);
            self.transmit(&wire::request(wire::FLEET, number, payload))?;
        }
        if let Some(fetch) = self.fetch.advance(shared, now) {
            // The answer to a fetch carries a block, so the fetch is timed as a block.
            let number = self.flow.send(Request::Fetch(fetch), true, now);
            self.transmit(&wire::request(wire::COMMANDS, number, fetch.encode()))?;
        }
        self.fill(shared, now)?;
        if self.transfer.is_empty() {
            self.next_sync = self.next_sync.map(|at| at.min(self.heard + SYNC_EVERY));
        }
        if self.next_sync.take_if(|at| *at <= now).is_some() {
            let floor = self.transfer.floor();
            let (sync, asked) = self.inquiry.ask(&shared.custody, shared.broker.node.name.to_string(), floor, now);
            let number = self.flow.send(Request::Sync { asked, floor }, false, now);
            self.transmit(&wire::request(wire::SYNC, number, sync.encode()))?;
        }
        Ok(())
    }

    fn fill(&mut self, shared: &mut StationState, now: Instant) -> Result<(), Ended> {
        let Some(&Train { takes, .. }) = self.train.as_ref().filter(|_| self.is_taking()) else {
            return Ok(());
        };
        while self.flow.has_room() {
            let Some((piece, payload)) = self.transfer.next_piece(now) else {
                let loaded =
                    if self.transfer.wants_bundle() { shared.load(self.transfer.target(), takes) } else { Ok(None) };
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

    fn log(&mut self, shared: &StationState) {
        if let Some(Train { number, status, .. }) = &mut self.train {
            status.seconds = (self.heard - self.began).as_millis() as f64 / 1000.0;
            shared.contact_log.update(*number, status);
        }
    }

    /// Ends the contact and requeues unanswered bundles. Returns the datagrams that close the DTLS session.
    pub fn finish(mut self, shared: &mut StationState) -> Vec<Vec<u8>> {
        shared.bundler.contact_ended(self.transfer.stuck(self.heard), &shared.queue, &shared.health);
        if let Some(Train { status, .. }) = &mut self.train {
            status.open = false;
            let ContactStatus { peer, messages, receipts, .. } = status;
            tracing::info!(
                "uplink {:?}: train {peer:?} has left after {:.1} s with {messages} messages; \
                 it brought receipts for {receipts}",
                shared.queue.name().owner(),
                (self.heard - self.began).as_secs_f64()
            );
        }
        self.log(shared);
        // What an unfinished handshake has left to send would only draw late answers.
        if !self.session.is_established() {
            return Vec::new();
        }
        self.session.close();
        std::iter::from_fn(|| self.session.poll_transmit()).collect()
    }
}

fn diagnosis(response: &Packet) -> String {
    let text: String =
        String::from_utf8_lossy(&response.payload).chars().filter(|letter| !letter.is_control()).take(200).collect();
    format!("{text} ({})", response.header.code)
}
