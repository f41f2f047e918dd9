//! CoAP's message layer (RFC 7252, section 4), with no socket and no clock.
//!
//! - A request that is sent again gets the same answer, and is handled once.
//! - A request whose answer is slow gets an empty ACK, which promises nothing, and a separate response.
//! - An unverified address is sent only what its [`Credit`] allows.

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    net::SocketAddr,
    time::{Duration, Instant},
};

use coap_lite::{CoapOption, MessageClass, MessageType, Packet};

use super::{
    packet::{self, ECHO},
    retransmission::Retransmission,
};
use crate::{common::credit::Credit, net::dtls::SessionId};

const EXCHANGE_LIFETIME: Duration = Duration::from_secs(247);
/// Well before a client's first retransmission.
const SEPARATE_AFTER: Duration = Duration::from_millis(800);
/// Past this many, the oldest exchange is evicted early, and a very late retransmission of it would be stored again.
const MAX_EXCHANGES: usize = 65_536;
const MAX_CONFIRMABLE: usize = 16_384;
/// The most addresses in each of the two generations of the address table.
const MAX_ADDRESSES: usize = 16_384;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Peer {
    Plain(SocketAddr),
    Secure(SessionId),
}

/// The right to answer one request.
#[derive(Debug, Clone)]
pub struct Ticket {
    pub peer: Peer,
    pub confirmable: bool,
    key: Key,
    token: Vec<u8>,
    /// The classes of response that the client does not want (RFC 7967).
    unwanted: u32,
    /// The request is safe (it changes nothing), so a retransmission can be handled again.
    safe: bool,
}

#[derive(Debug)]
pub enum Event {
    Request(Ticket, Packet),
    /// A confirmable message that was sent with a token has been acknowledged, or never will be.
    Settled {
        peer: Peer,
        token: Vec<u8>,
        acknowledged: bool,
    },
    Malformed,
}

/// The peer, the message id, and a hash of the datagram. A device that restarts and uses an id again sends
/// other bytes, and must not be given the old answer.
type Key = (Peer, u16, u64);

enum Exchange {
    Waiting { acknowledged: bool },
    Answered(Box<[u8]>),
}

struct Confirmable {
    packet: Packet,
    next: Instant,
    waits: Retransmission,
    /// An empty message was sent instead of this one, to verify the peer's address.
    probing: bool,
    /// The message itself has been sent at least once.
    sent: bool,
}

impl Confirmable {
    /// An empty message is a ping. Its token is not sent, and only identifies it in [`Event::Settled`].
    fn is_ping(&self) -> bool {
        self.packet.header.code == MessageClass::Empty
    }
}

#[derive(Default)]
pub struct Exchanges {
    exchanges: HashMap<Key, Exchange>,
    by_age: VecDeque<(Instant, Key)>,
    unanswered: VecDeque<(Instant, Key)>,
    confirmable: HashMap<(Peer, u16), Confirmable>,
    addresses: [HashMap<SocketAddr, Credit>; 2],
    hasher: RandomState,
    next_id: u16,
    outbox: VecDeque<(Peer, Vec<u8>)>,
}

impl Exchanges {
    pub fn receive(&mut self, peer: Peer, datagram: &[u8], now: Instant) -> Option<Event> {
        self.credit(peer).into_iter().for_each(|credit| credit.earn(datagram.len()));
        let &[first, _, high, low] = datagram.first_chunk().filter(|header| header[0] >> 6 == 1)?;
        let id = u16::from_be_bytes([high, low]);
        let Ok(packet) = Packet::from_bytes(datagram) else {
            if first >> 4 & 3 == 0 {
                self.transmit(peer, packet::empty(MessageType::Reset, id), now);
            }
            return Some(Event::Malformed);
        };
        match (packet.header.get_type(), u8::from(packet.header.code)) {
            (kind @ (MessageType::Acknowledgement | MessageType::Reset), _) => self.settle(peer, id, kind, now),
            (_, 1..32) => self.request(peer, packet, self.hasher.hash_one(datagram), now),
            // A ping, or a response that nobody asked for.
            (MessageType::Confirmable, _) => {
                self.transmit(peer, packet::empty(MessageType::Reset, id), now);
                None
            }
            (MessageType::NonConfirmable, _) => None,
        }
    }

    fn request(&mut self, peer: Peer, packet: Packet, hash: u64, now: Instant) -> Option<Event> {
        let (id, confirmable) = (packet.header.message_id, packet.header.get_type() == MessageType::Confirmable);
        let key = (peer, id, hash);
        if let Some(exchange) = self.exchanges.get_mut(&key) {
            let again = match exchange {
                Exchange::Answered(answer) => Some(answer.to_vec()),
                Exchange::Waiting { acknowledged } => {
                    acknowledged.then(|| packet::empty(MessageType::Acknowledgement, id))
                }
            };
            again.into_iter().filter(|_| confirmable).for_each(|again| _ = self.transmit(peer, again, now));
            return None;
        }
        if packet.get_first_option(ECHO) == Some(&self.echo(peer)) {
            self.credit(peer).into_iter().for_each(|credit| credit.prove(now));
        }
        let safe = packet.header.code == MessageClass::Request(coap_lite::RequestType::Get);
        if !safe {
            if self.by_age.len() >= MAX_EXCHANGES {
                self.forget_oldest();
            }
            self.exchanges.insert(key, Exchange::Waiting { acknowledged: false });
            self.by_age.push_back((now, key));
            if confirmable && self.unanswered.len() < MAX_EXCHANGES {
                self.unanswered.push_back((now, key));
            }
        }
        let (token, unwanted) =
            (packet.get_token().to_vec(), packet::uint(&packet, CoapOption::NoResponse).unwrap_or(0));
        Some(Event::Request(Ticket { peer, confirmable, key, token, unwanted, safe }, packet))
    }

    pub fn respond(&mut self, ticket: Ticket, mut response: Packet, now: Instant) {
        let Ticket { peer, confirmable, key, token, unwanted, safe } = ticket;
        let wanted = unwanted << 1 >> (u8::from(response.header.code) >> 5) & 1 == 0;
        let separate = matches!(self.exchanges.get(&key), Some(Exchange::Waiting { acknowledged: true }));
        response.set_token(token);
        response.header.set_type(if confirmable { MessageType::Acknowledgement } else { MessageType::NonConfirmable });
        response.header.message_id = if confirmable { key.1 } else { self.fresh_id(peer) };
        let answer =
            if wanted { packet::encode(&response) } else { packet::empty(MessageType::Acknowledgement, key.1) };
        if let Some(exchange) = self.exchanges.get_mut(&key).filter(|_| !safe) {
            *exchange = Exchange::Answered(if confirmable { answer.as_slice().into() } else { Box::default() });
        }
        if separate && wanted {
            self.send_confirmable(peer, response, now);
        } else if !separate && (wanted || confirmable) {
            self.transmit(peer, answer, now);
        }
    }

    /// Whether a notification may start. The last quarter of the table is reserved for separate responses.
    pub fn may_notify(&self) -> bool {
        self.confirmable.len() < MAX_CONFIRMABLE / 4 * 3
    }

    /// Sends a response or a notification until it is acknowledged. Returns false if too many are under way.
    pub fn send_confirmable(&mut self, peer: Peer, mut packet: Packet, now: Instant) -> bool {
        if self.confirmable.len() >= MAX_CONFIRMABLE {
            return false;
        }
        let id = self.fresh_id(peer);
        let mut waits = Retransmission::default();
        let next = now + waits.next().unwrap_or_default();
        packet.header.set_type(MessageType::Confirmable);
        packet.header.message_id = id;
        let mut message = Confirmable { packet, next, waits, probing: false, sent: false };
        self.attempt(peer, &mut message, now);
        self.confirmable.insert((peer, id), message);
        true
    }

    fn attempt(&mut self, peer: Peer, message: &mut Confirmable, now: Instant) {
        message.probing = message.is_ping() || !self.transmit(peer, packet::encode(&message.packet), now);
        message.sent |= !message.probing;
        if message.probing {
            self.outbox.push_back((peer, packet::empty(MessageType::Confirmable, message.packet.header.message_id)));
        }
    }

    fn settle(&mut self, peer: Peer, id: u16, kind: MessageType, now: Instant) -> Option<Event> {
        let message = self.confirmable.remove(&(peer, id))?;
        self.credit(peer).into_iter().for_each(|credit| credit.prove(now));
        let acknowledged = kind == MessageType::Acknowledgement || message.is_ping();
        if message.probing && !message.is_ping() && !(acknowledged && message.sent) {
            self.send_confirmable(peer, message.packet, now);
            return None;
        }
        Some(Event::Settled { peer, token: message.packet.get_token().to_vec(), acknowledged })
    }

    /// How soon [`Self::tick`] must be called again.
    pub fn next_tick(&self) -> Option<Duration> {
        let busy = !self.unanswered.is_empty() || !self.confirmable.is_empty();
        if busy {
            Some(Duration::from_millis(100))
        } else {
            (!self.by_age.is_empty()).then_some(Duration::from_secs(10))
        }
    }

    /// Returns the messages that were given up on.
    pub fn tick(&mut self, now: Instant) -> Vec<Event> {
        while self.by_age.front().is_some_and(|(at, _)| now - *at > EXCHANGE_LIFETIME) {
            self.forget_oldest();
        }
        while let Some(&(_, key)) = self.unanswered.front().filter(|(at, _)| now - *at >= SEPARATE_AFTER) {
            self.unanswered.pop_front();
            if let Some(Exchange::Waiting { acknowledged }) = self.exchanges.get_mut(&key) {
                *acknowledged = true;
                self.transmit(key.0, packet::empty(MessageType::Acknowledgement, key.1), now);
            }
        }
        let (due, mut lost): (Vec<_>, _) =
            (self.confirmable.extract_if(|_, message| message.next <= now).collect(), Vec::new());
        for ((peer, id), mut message) in due {
            let Some(wait) = message.waits.next() else {
                lost.push(Event::Settled { peer, token: message.packet.get_token().to_vec(), acknowledged: false });
                continue;
            };
            message.next = now + wait;
            self.attempt(peer, &mut message, now);
            self.confirmable.insert((peer, id), message);
        }
        lost
    }

    pub fn poll_transmit(&mut self) -> Option<(Peer, Vec<u8>)> {
        self.outbox.pop_front()
    }

    /// The largest datagram that the peer may be sent now.
    pub fn allowance(&mut self, peer: Peer, now: Instant) -> usize {
        self.credit(peer).map_or(usize::MAX, |credit| credit.allowance(now))
    }

    /// What a peer can send back in an Echo option to prove its address.
    pub fn echo(&self, peer: Peer) -> Vec<u8> {
        self.hasher.hash_one(peer).to_be_bytes().into()
    }

    fn transmit(&mut self, peer: Peer, datagram: Vec<u8>, now: Instant) -> bool {
        let allowed = self.credit(peer).is_none_or(|credit| credit.spend(datagram.len(), now));
        if allowed {
            self.outbox.push_back((peer, datagram));
        }
        allowed
    }

    /// `None` for a peer whose address DTLS has proved.
    fn credit(&mut self, peer: Peer) -> Option<&mut Credit> {
        let (Peer::Plain(address), [young, old]) = (peer, &mut self.addresses) else { return None };
        if young.len() >= MAX_ADDRESSES && !young.contains_key(&address) {
            *old = std::mem::take(young);
        }
        Some(young.entry(address).or_insert_with(|| old.remove(&address).unwrap_or_default()))
    }

    /// Message ids are sequential, so that none is reused soon, and start at an unguessable offset for each peer.
    fn fresh_id(&mut self, peer: Peer) -> u16 {
        loop {
            self.next_id = self.next_id.wrapping_add(1);
            let id = self.next_id.wrapping_add(self.hasher.hash_one((peer, "id")) as u16);
            if !self.confirmable.contains_key(&(peer, id)) {
                return id;
            }
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((_, key)) = self.by_age.pop_front() {
            self.exchanges.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use coap_lite::ResponseType;

    use super::*;

    const POST: &[u8] = b"\x41\x02\x00\x07T\xb1a\xff1";

    fn peer() -> Peer {
        Peer::Plain("127.0.0.1:5000".parse().unwrap())
    }

    fn ticket(event: Option<Event>) -> Ticket {
        let Some(Event::Request(ticket, _)) = event else { panic!("{event:?}") };
        ticket
    }

    fn sent(exchanges: &mut Exchanges) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| exchanges.poll_transmit()).map(|(_, datagram)| datagram).collect()
    }

    #[test]
    fn retransmitted_request_is_handled_once_and_gets_the_same_answer() {
        let (mut exchanges, now) = (Exchanges::default(), Instant::now());
        let first = ticket(exchanges.receive(peer(), POST, now));
        assert!(exchanges.receive(peer(), POST, now).is_none() && sent(&mut exchanges).is_empty());
        exchanges.respond(first, packet::response(ResponseType::Changed), now);
        exchanges.tick(now + Duration::from_secs(200));
        assert!(exchanges.receive(peer(), POST, now + Duration::from_secs(200)).is_none());
        assert_eq!(sent(&mut exchanges), [b"\x61\x44\x00\x07T"; 2]);
    }

    #[test]
    fn restarted_device_that_reuses_an_id_is_not_taken_for_a_repeat() {
        let (mut exchanges, now) = (Exchanges::default(), Instant::now());
        ticket(exchanges.receive(peer(), POST, now));
        ticket(exchanges.receive(peer(), &[POST, b"2"].concat(), now));
    }

    #[test]
    fn slow_disk_gets_an_empty_ack_and_then_a_separate_response() {
        let (mut exchanges, now) = (Exchanges::default(), Instant::now());
        let (ticket, later) = (ticket(exchanges.receive(peer(), POST, now)), now + Duration::from_secs(1));
        exchanges.tick(later);
        assert_eq!(sent(&mut exchanges), [b"\x60\x00\x00\x07"]);
        exchanges.respond(ticket, packet::response(ResponseType::Changed), later);
        let response = sent(&mut exchanges).remove(0);
        assert_eq!((&response[..2], &response[4..]), (&b"\x41\x44"[..], &b"T"[..]));

        exchanges.receive(peer(), &[0x60, 0, response[2], response[3]], later);
        exchanges.tick(later + Duration::from_secs(10));
        assert!(sent(&mut exchanges).is_empty());
    }

    #[test]
    fn notifications_stop_while_a_response_still_has_room() {
        let (mut exchanges, now) = (Exchanges::default(), Instant::now());
        while exchanges.may_notify() {
            assert!(exchanges.send_confirmable(peer(), packet::response(ResponseType::Content), now));
        }
        assert!(exchanges.send_confirmable(peer(), packet::response(ResponseType::Changed), now));
    }

    #[test]
    fn large_message_waits_until_the_address_has_answered_a_ping() {
        let (mut exchanges, now) = (Exchanges::default(), Instant::now());
        let mut large = packet::response(ResponseType::Content);
        large.payload = vec![0; 1000];
        exchanges.receive(peer(), POST, now);
        exchanges.send_confirmable(peer(), large, now);
        let ping = sent(&mut exchanges).remove(0);
        assert_eq!(ping.len(), 4);
        exchanges.receive(peer(), &[0x70, 0, ping[2], ping[3]], now);
        assert!(sent(&mut exchanges)[0].len() > 1000);
    }
}
