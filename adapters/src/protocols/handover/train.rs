//! The train's end. It takes datagrams and the time, and owns no socket.
//!
//! A station's bundles are stored one at a time and in order, and each is confirmed only once it is synced to disk.
//! Receipts come from the store's record of each message's outcome, so they survive restarts.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use coap_lite::{CoapOption, MessageClass, MessageType, Packet, RequestType, ResponseType};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use waystation_store::RangeSet;

use super::{
    Key,
    bundle::{self, BundleError},
    commands::CommandBundles,
    fleet::FleetAnswers,
    options::TimeSource,
    signed,
    wire::{self, Block, Fetch, Sync, SyncAnswer},
};
use crate::{
    api::{
        Client, Draft, Ingress, Presence, Verdict,
        access::Identity,
        handover::{ContactLog, ContactStatus},
    },
    common::{budget::Share, envelope::format_time},
    net::dtls::{self, SessionId},
    protocols::coap::packet::{self, failure},
};

/// A contact ends after this much silence. An idle station in contact sends a sync every second.
const SILENCE: Duration = Duration::from_secs(15);
const MAX_STATIONS: usize = 256;
const RETRY_AFTER_SECONDS: u32 = 5;
/// Bounds the ranges tracked for a bundle that arrives in many small, non-adjacent pieces.
const MAX_GAPS: usize = 4096;

/// The result of storing a bundle: its session, and the verdict on each message.
pub type Stored = (SessionId, Vec<Verdict>);

pub struct Train {
    ingress: Ingress,
    time: TimeSource,
    pub contact_log: Arc<ContactLog>,
    dtls: dtls::Server,
    stations: HashMap<SessionId, StationSession>,
    storing: FuturesUnordered<BoxFuture<'static, Stored>>,
    plain: VecDeque<(SocketAddr, Vec<u8>)>,
    next_id: u16,
}

/// One station's session.
struct StationSession {
    client: Arc<Client>,
    _presence: Presence,
    /// The bundle to store next. Those before it are stored, or the station has given up on them.
    next: u64,
    bundles: BTreeMap<u64, Incoming>,
    /// Bundle `next` is being written to disk.
    busy: bool,
    /// The refusal of bundle `next`. Later bundles get the same response, so that none overtakes it.
    refusal: Option<Packet>,
    commands: CommandBundles,
    fleet: FleetAnswers,
    contact: (u64, ContactStatus),
    began: Instant,
    heard: Instant,
}

struct Incoming {
    bytes: Vec<u8>,
    received: RangeSet,
    /// The token of the last request that is waiting for the bundle's verdict.
    token: Vec<u8>,
    _share: Share,
}

impl Incoming {
    fn is_whole(&self) -> bool {
        self.received.len() == self.bytes.len() as u64
    }
}

fn unavailable(cause: impl ToString) -> Packet {
    let mut response = failure(ResponseType::ServiceUnavailable, cause);
    packet::put_uint(&mut response, CoapOption::MaxAge, RETRY_AFTER_SECONDS);
    response
}

impl Train {
    pub fn new(keys: Vec<Key>, time: TimeSource, ingress: Ingress) -> Self {
        let keys: dtls::Keys = Arc::new(move |identity| {
            keys.iter().find(|key| key.identity().as_bytes() == identity).map(|key| key.0.into())
        });
        Self {
            contact_log: ContactLog::open(&ingress.broker().store, &ingress.dead_letter_owner()),
            dtls: dtls::Server::new(keys, ingress.limits().handshakes, MAX_STATIONS),
            stations: HashMap::new(),
            storing: FuturesUnordered::new(),
            plain: VecDeque::new(),
            next_id: 0,
            ingress,
            time,
        }
    }

    fn max_bundle(&self) -> usize {
        bundle::max_weight(self.ingress.broker())
    }

    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], now: Instant) {
        if wire::is_plain(datagram) {
            return self.plain.extend(
                wire::answer_probe(datagram, self.ingress.broker().node.run.tag()).map(|answer| (from, answer)),
            );
        }
        match self.dtls.receive(from, datagram, now) {
            Ok(Some(dtls::Received { session, plaintexts })) => {
                for request in plaintexts.iter().filter_map(|plaintext| Packet::from_bytes(plaintext).ok()) {
                    self.serve(session, from, &request, now);
                }
            }
            Ok(None) => {}
            Err(error) => self
                .ingress
                .warn(format_args!("{} is refused: {error}; give the station and the train the same key", from.ip())),
        }
    }

    fn serve(&mut self, session: SessionId, from: SocketAddr, request: &Packet, now: Instant) {
        if request.header.code != MessageClass::Request(RequestType::Post) {
            return;
        }
        let malformed = |_| Some(failure(ResponseType::BadRequest, "the request is malformed"));
        let response = match packet::values(request, CoapOption::UriPath).collect::<Vec<&[u8]>>()[..] {
            [wire::SYNC] => {
                Sync::decode(&request.payload).map_or_else(malformed, |sync| Some(self.sync(session, from, &sync, now)))
            }
            [wire::BUNDLE] => Block::decode(&request.payload)
                .map_or_else(malformed, |block| self.block(session, block, request.get_token())),
            [wire::COMMANDS] => {
                Fetch::decode(&request.payload).map_or_else(malformed, |fetch| Some(self.fetch(session, fetch)))
            }
            [wire::FLEET] => match self.stations.get_mut(&session).zip(self.ingress.broker().fleet()) {
                Some((station, fleet)) => station.fleet.serve(&*fleet, &request.payload).map_or_else(malformed, Some),
                None => Some(failure(ResponseType::NotFound, "no sync came first, or this train has no `fleet`")),
            },
            _ => Some(failure(ResponseType::NotFound, "this train speaks version 1 of the handover")),
        };
        let datagram = match response {
            Some(response) => packet::encode(&wire::reply(request, response)),
            None => packet::empty(MessageType::Acknowledgement, request.header.message_id),
        };
        self.dtls.send(session, &datagram);
        self.stations.entry(session).and_modify(|station| station.heard = now);
        self.store_next(session);
    }

    fn sync(&mut self, session: SessionId, from: SocketAddr, sync: &Sync, now: Instant) -> Packet {
        let broker = Arc::clone(self.ingress.broker());
        let clock = (broker.node.wall_clock)();
        if !self.stations.contains_key(&session) {
            let client = self.ingress.client("handover", Some(&sync.station), Identity::CONFIGURED, from);
            let Some(presence) = client.connect() else { return unavailable("the train has too many connections") };
            tracing::info!("listener {:?}: contact with station {:?} at {from}", self.ingress.name(), sync.station);
            let contact = ContactStatus {
                peer: sync.station.clone(),
                address: from.to_string(),
                started: format_time(clock),
                open: true,
                ..Default::default()
            };
            let (contact, bundles) = ((self.contact_log.begin(&contact), contact), BTreeMap::new());
            let station = StationSession {
                client,
                _presence: presence,
                next: sync.floor,
                bundles,
                busy: false,
                refusal: None,
                commands: CommandBundles::default(),
                fleet: FleetAnswers::default(),
                contact,
                began: now,
                heard: now,
            };
            // The station has abandoned any earlier session, so commands in flight there are requeued for this one.
            let earlier = self.stations.values_mut().filter(|other| other.client.name == sync.station);
            earlier.for_each(|other| other.commands.recall());
            self.stations.insert(session, station);
        }
        if let Some(station) = self.stations.get_mut(&session) {
            if sync.floor > station.next && !station.busy {
                (station.next, station.refusal, station.bundles) =
                    (sync.floor, None, station.bundles.split_off(&sync.floor));
            }
            station.log(&self.contact_log);
        }
        if sync.has_floors {
            broker.store.note_floors(&sync.ids);
        }
        let (covered, standing) = SyncAnswer::first_page(&sync.ids, &broker.store.standing_for(&sync.ids, sync.hops));
        let time = Some(clock).filter(|clock| *clock >= crate::common::clock::EARLIEST_TIME && self.time.is_good());
        let mut response = packet::response(ResponseType::Content);
        let has_commands =
            broker.command_queues().get(self.ingress.name(), &sync.station).is_some_and(|queue| queue.stats().held > 0);
        let train = broker.node.name.to_string();
        response.payload = SyncAnswer {
            train,
            time,
            max_bundle: self.max_bundle(),
            covered,
            standing,
            has_commands,
            takes_hops: true,
            takes_numbers: true,
            has_fleet: broker.fleet().is_some(),
        }
        .encode();
        response
    }

    fn fetch(&mut self, session: SessionId, fetch: Fetch) -> Packet {
        let Some(station) = self.stations.get_mut(&session) else {
            return failure(ResponseType::BadRequest, "no sync came first");
        };
        let queue = self.ingress.broker().command_queues().get(self.ingress.name(), &station.client.name);
        station.commands.serve(queue.as_ref(), fetch)
    }

    /// Returns `None` if the bundle is complete and its verdict is still pending.
    fn block(&mut self, session: SessionId, block: Block<'_>, token: &[u8]) -> Option<Packet> {
        // Incompressible bytes grow by a few parts in a thousand.
        let (longest, budget) = (self.max_bundle() + self.max_bundle() / 64, &self.ingress.broker().partial_packets);
        let station = self
            .stations
            .get_mut(&session)
            .filter(|station| block.bundle < station.next.saturating_add(wire::BUNDLE_WINDOW));
        let Some(station) = station else {
            return Some(failure(ResponseType::BadRequest, "no sync came first, or the bundle is too far ahead"));
        };
        // An earlier bundle was stored, or was abandoned after a refusal, and then the station ignores this response.
        if block.bundle < station.next {
            return Some(packet::response(ResponseType::Changed));
        }
        if station.refusal.is_some() {
            return station.refusal.clone();
        }
        if block.len > longest {
            return Some(failure(ResponseType::RequestEntityTooLarge, BundleError::TooLarge));
        }
        let incoming = match station.bundles.entry(block.bundle) {
            std::collections::btree_map::Entry::Occupied(known) => known.into_mut(),
            std::collections::btree_map::Entry::Vacant(new) => {
                let Some(share) = budget.take(block.len) else {
                    return Some(unavailable("too many bundles are half received"));
                };
                new.insert(Incoming {
                    bytes: vec![0; block.len],
                    received: RangeSet::default(),
                    token: Vec::new(),
                    _share: share,
                })
            }
        };
        if incoming.bytes.len() != block.len || incoming.received.ranges().len() > MAX_GAPS {
            return Some(failure(ResponseType::BadRequest, "the blocks of a bundle disagree"));
        }
        let end = block.offset + block.bytes.len();
        incoming.bytes[block.offset..end].copy_from_slice(block.bytes);
        incoming.received.insert(block.offset as u64..end as u64);
        if !incoming.is_whole() {
            return Some(packet::response(ResponseType::Continue));
        }
        incoming.token = token.into();
        None
    }

    fn store_next(&mut self, session: SessionId) {
        let limit = self.max_bundle();
        let Some(station) = self.stations.get_mut(&session).filter(|station| !station.busy) else { return };
        let Some(incoming) = station.bundles.get(&station.next).filter(|incoming| incoming.is_whole()) else { return };
        let signed = signed::as_message(self.ingress.broker(), &station.client.name, &incoming.bytes);
        match signed.map_or_else(|| bundle::unpack_with_hops(&incoming.bytes, limit), |message| Ok((vec![message], 0)))
        {
            Ok((messages, hops)) => {
                station.busy = true;
                let acknowledgement = station
                    .client
                    .submit(messages.into_iter().map(|fields| Draft::in_custody(fields).after_hops(hops)).collect());
                self.storing.push(acknowledgement.map(move |verdicts| (session, verdicts)).boxed());
            }
            Err(error) => {
                station.client.warn(format_args!("a bundle is refused: {error}"));
                let code = if error == BundleError::TooLarge {
                    ResponseType::RequestEntityTooLarge
                } else {
                    ResponseType::BadRequest
                };
                self.conclude(session, Err(failure(code, error)));
            }
        }
    }

    pub fn is_storing(&self) -> bool {
        !self.storing.is_empty()
    }

    /// Waits for the store. Safe to cancel.
    pub async fn stored(&mut self) -> Stored {
        match self.storing.next().await {
            Some(stored) => stored,
            None => std::future::pending().await,
        }
    }

    pub fn confirm(&mut self, (session, verdicts): Stored) {
        let refused = verdicts.iter().find_map(|verdict| verdict.err()).zip(self.stations.get(&session));
        let refused = refused.map(|(refused, station)| station.client.explain(refused));
        self.conclude(session, refused.map_or(Ok(verdicts.len() as u64), |refused| Err(unavailable(refused))));
        self.store_next(session);
    }

    /// Sends the verdict on the visit's next bundle as a separate response. If it is lost, the station asks again.
    fn conclude(&mut self, session: SessionId, verdict: Result<u64, Packet>) {
        let Some(station) = self.stations.get_mut(&session) else { return };
        let Some(incoming) = station.bundles.remove(&station.next) else { return };
        station.busy = false;
        let mut response = match verdict {
            Ok(messages) => {
                station.next = station.next.saturating_add(1);
                station.contact.1.messages += messages;
                station.contact.1.bytes += incoming.bytes.len() as u64;
                station.log(&self.contact_log);
                packet::response(ResponseType::Changed)
            }
            Err(refusal) => {
                station.bundles.clear();
                station.refusal.insert(refusal).clone()
            }
        };
        self.next_id = self.next_id.wrapping_add(1);
        response.header.set_type(MessageType::NonConfirmable);
        response.header.message_id = self.next_id;
        response.set_token(incoming.token);
        self.dtls.send(session, &packet::encode(&response));
    }

    /// How soon [`Self::tick`] must be called again.
    pub fn next_tick(&self) -> Option<Duration> {
        self.dtls.patience().or((!self.stations.is_empty()).then_some(Duration::from_millis(500)))
    }

    pub fn tick(&mut self, now: Instant) {
        self.dtls.tick(now);
        let over = self
            .stations
            .iter()
            .filter(|(session, station)| now - station.heard > SILENCE || self.dtls.identity(**session).is_none());
        over.map(|(session, _)| *session).collect::<Vec<SessionId>>().into_iter().for_each(|session| self.end(session));
    }

    /// Closes every station's session.
    pub fn close(&mut self) {
        self.stations.keys().copied().collect::<Vec<SessionId>>().into_iter().for_each(|session| self.end(session));
    }

    fn end(&mut self, session: SessionId) {
        self.dtls.close(session);
        if let Some(mut station) = self.stations.remove(&session) {
            station.contact.1.open = false;
            station.log(&self.contact_log);
            let ContactStatus { peer, seconds, messages, .. } = &station.contact.1;
            tracing::info!(
                "listener {:?}: took {messages} messages from station {peer:?} in {seconds:.1} s",
                self.ingress.name()
            );
        }
    }

    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.plain.pop_front().or_else(|| self.dtls.poll_transmit())
    }
}

impl StationSession {
    fn log(&mut self, contact_log: &ContactLog) {
        self.contact.1.seconds = (self.heard - self.began).as_millis() as f64 / 1000.0;
        contact_log.update(self.contact.0, &self.contact.1);
    }
}
