//! The train's end. It takes datagrams and the time, and owns no socket.
//!
//! A station's bundles are stored one at a time and in order, and each is confirmed only after its sync.
//! Receipts come straight from the store's fates, so they outlive restarts.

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
    ContactStatus, Key, Logbook,
    bundle::{self, BundleError},
    parcel::Parcels,
    settings::TimeSource,
    wire::{self, Block, Fetch, Sync, SyncAnswer},
};
use crate::{
    Client, Draft, Ingress, Presence, Verdict,
    access::Identity,
    budget::Share,
    coap::packet::{self, failure},
    dtls::{self, SessionId},
    envelope::format_time,
};

/// A station in contact says something every second.
const SILENCE: Duration = Duration::from_secs(15);
const MAX_STATIONS: usize = 256;
const RETRY_AFTER_SECONDS: u32 = 5;
/// Bounds the bookkeeping of a bundle that comes in scattered crumbs.
const MAX_GAPS: usize = 4096;

/// A bundle that has been through the store: its session, and the verdict on each message.
pub type Stored = (SessionId, Vec<Verdict>);

pub struct Train {
    ingress: Ingress,
    time: TimeSource,
    pub logbook: Arc<Logbook>,
    dtls: dtls::Server,
    visits: HashMap<SessionId, Visit>,
    storing: FuturesUnordered<BoxFuture<'static, Stored>>,
    plain: VecDeque<(SocketAddr, Vec<u8>)>,
    next_id: u16,
}

/// One station's session.
struct Visit {
    client: Arc<Client>,
    _presence: Presence,
    /// The bundle to store next. Those before it are stored, or the station has given up on them.
    next: u64,
    bundles: BTreeMap<u64, Incoming>,
    /// `next` is on its way to the disk.
    busy: bool,
    /// The answer to `next` and to all after it, which must not overtake it.
    refusal: Option<Packet>,
    parcels: Parcels,
    contact: (u64, ContactStatus),
    began: Instant,
    heard: Instant,
}

struct Incoming {
    bytes: Vec<u8>,
    received: RangeSet,
    /// Of the last request that is waiting for the bundle's verdict.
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
            logbook: Logbook::open(&ingress.broker().store, &ingress.dead_letter_owner()),
            dtls: dtls::Server::new(keys, ingress.limits().handshakes, MAX_STATIONS),
            visits: HashMap::new(),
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
            _ => Some(failure(ResponseType::NotFound, "this train speaks version 1 of the handover")),
        };
        let datagram = match response {
            Some(response) => packet::encode(&wire::reply(request, response)),
            None => packet::empty(MessageType::Acknowledgement, request.header.message_id),
        };
        self.dtls.send(session, &datagram);
        self.visits.entry(session).and_modify(|visit| visit.heard = now);
        self.store_next(session);
    }

    fn sync(&mut self, session: SessionId, from: SocketAddr, sync: &Sync, now: Instant) -> Packet {
        let broker = Arc::clone(self.ingress.broker());
        let clock = (broker.node.wall_clock)();
        if !self.visits.contains_key(&session) {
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
            let (contact, bundles) = ((self.logbook.begin(&contact), contact), BTreeMap::new());
            let visit = Visit {
                client,
                _presence: presence,
                next: sync.floor,
                bundles,
                busy: false,
                refusal: None,
                parcels: Parcels::default(),
                contact,
                began: now,
                heard: now,
            };
            // The station has given up on its earlier session, which must not keep commands from this one.
            let earlier = self.visits.values_mut().filter(|other| other.client.name == sync.station);
            earlier.for_each(|other| other.parcels.recall());
            self.visits.insert(session, visit);
        }
        if let Some(visit) = self.visits.get_mut(&session) {
            if sync.floor > visit.next && !visit.busy {
                (visit.next, visit.refusal, visit.bundles) = (sync.floor, None, visit.bundles.split_off(&sync.floor));
            }
            visit.log(&self.logbook);
        }
        if sync.has_floors {
            broker.store.note_floors(&sync.ids);
        }
        let (covered, standing) = SyncAnswer::first_page(&sync.ids, &broker.store.standing_for(&sync.ids, sync.hops));
        let time = Some(clock).filter(|clock| *clock >= wire::EARLIEST_TIME && self.time.is_good());
        let mut response = packet::response(ResponseType::Content);
        let has_commands =
            broker.mailbags.get(self.ingress.name(), &sync.station).is_some_and(|bag| bag.stats().held > 0);
        let train = broker.node.name.to_string();
        response.payload = SyncAnswer {
            train,
            time,
            max_bundle: self.max_bundle(),
            covered,
            standing,
            has_commands,
            takes_hops: true,
        }
        .encode();
        response
    }

    fn fetch(&mut self, session: SessionId, fetch: Fetch) -> Packet {
        let Some(visit) = self.visits.get_mut(&session) else {
            return failure(ResponseType::BadRequest, "no sync came first");
        };
        let mailbag = self.ingress.broker().mailbags.get(self.ingress.name(), &visit.client.name);
        visit.parcels.serve(mailbag.as_ref(), fetch)
    }

    /// `None` while the bundle is whole and its verdict is not in.
    fn block(&mut self, session: SessionId, block: Block<'_>, token: &[u8]) -> Option<Packet> {
        // Incompressible bytes grow by a few parts in a thousand.
        let (longest, budget) = (self.max_bundle() + self.max_bundle() / 64, &self.ingress.broker().partial_packets);
        let visit =
            self.visits.get_mut(&session).filter(|visit| block.bundle < visit.next.saturating_add(wire::BUNDLE_WINDOW));
        let Some(visit) = visit else {
            return Some(failure(ResponseType::BadRequest, "no sync came first, or the bundle is too far ahead"));
        };
        // The station gives up on a bundle only after a refusal, and then ignores what is said of it.
        if block.bundle < visit.next {
            return Some(packet::response(ResponseType::Changed));
        }
        if visit.refusal.is_some() {
            return visit.refusal.clone();
        }
        if block.len > longest {
            return Some(failure(ResponseType::RequestEntityTooLarge, BundleError::TooLarge));
        }
        let incoming = match visit.bundles.entry(block.bundle) {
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
        let Some(visit) = self.visits.get_mut(&session).filter(|visit| !visit.busy) else { return };
        let Some(incoming) = visit.bundles.get(&visit.next).filter(|incoming| incoming.is_whole()) else { return };
        match bundle::unpack_with_hops(&incoming.bytes, limit) {
            Ok((messages, hops)) => {
                visit.busy = true;
                let receipt = visit
                    .client
                    .submit(messages.into_iter().map(|fields| Draft::in_custody(fields).after_hops(hops)).collect());
                self.storing.push(receipt.map(move |verdicts| (session, verdicts)).boxed());
            }
            Err(error) => {
                visit.client.warn(format_args!("a bundle is refused: {error}"));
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
        let refused = verdicts.iter().find_map(|verdict| verdict.err()).zip(self.visits.get(&session));
        let refused = refused.map(|(refused, visit)| visit.client.explain(refused));
        self.conclude(session, refused.map_or(Ok(verdicts.len() as u64), |refused| Err(unavailable(refused))));
        self.store_next(session);
    }

    /// Sends the verdict on the visit's next bundle as a separate response. If it is lost, the station asks again.
    fn conclude(&mut self, session: SessionId, verdict: Result<u64, Packet>) {
        let Some(visit) = self.visits.get_mut(&session) else { return };
        let Some(incoming) = visit.bundles.remove(&visit.next) else { return };
        visit.busy = false;
        let mut response = match verdict {
            Ok(messages) => {
                visit.next = visit.next.saturating_add(1);
                visit.contact.1.messages += messages;
                visit.contact.1.bytes += incoming.bytes.len() as u64;
                visit.log(&self.logbook);
                packet::response(ResponseType::Changed)
            }
            Err(refusal) => {
                visit.bundles.clear();
                visit.refusal.insert(refusal).clone()
            }
        };
        self.next_id = self.next_id.wrapping_add(1);
        response.header.set_type(MessageType::NonConfirmable);
        response.header.message_id = self.next_id;
        response.set_token(incoming.token);
        self.dtls.send(session, &packet::encode(&response));
    }

    /// How soon [`Self::tick`] is wanted again.
    pub fn patience(&self) -> Option<Duration> {
        self.dtls.patience().or((!self.visits.is_empty()).then_some(Duration::from_millis(500)))
    }

    pub fn tick(&mut self, now: Instant) {
        self.dtls.tick(now);
        let over = self
            .visits
            .iter()
            .filter(|(session, visit)| now - visit.heard > SILENCE || self.dtls.identity(**session).is_none());
        over.map(|(session, _)| *session).collect::<Vec<SessionId>>().into_iter().for_each(|session| self.end(session));
    }

    /// Tells every station that it is leaving.
    pub fn close(&mut self) {
        self.visits.keys().copied().collect::<Vec<SessionId>>().into_iter().for_each(|session| self.end(session));
    }

    fn end(&mut self, session: SessionId) {
        self.dtls.close(session);
        if let Some(mut visit) = self.visits.remove(&session) {
            visit.contact.1.open = false;
            visit.log(&self.logbook);
            let ContactStatus { peer, seconds, messages, .. } = &visit.contact.1;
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

impl Visit {
    fn log(&mut self, logbook: &Logbook) {
        self.contact.1.seconds = (self.heard - self.began).as_millis() as f64 / 1000.0;
        logbook.update(self.contact.0, &self.contact.1);
    }
}
