//! Many peers behind one socket.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use super::session::{Error, Keys, Session, client_random};

const APPLICATION_DATA: u8 = 23;
const ALERT: u8 = 21;
/// How many of an address's sessions are tried on a record that comes from a new port.
const REBIND_TRIES: usize = 16;

/// Names an established session, wherever its peer moves.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(u64);

#[derive(Debug)]
pub struct Received {
    pub session: SessionId,
    pub plaintexts: Vec<Vec<u8>>,
}

pub struct Server {
    keys: Keys,
    max_handshakes: usize,
    max_sessions: usize,
    /// Kept apart from the sessions, since anyone can start a handshake from a spoofed address.
    handshakes: BTreeMap<SocketAddr, Association>,
    sessions: HashMap<SessionId, Association>,
    by_address: BTreeMap<(IpAddr, u16), SessionId>,
    next_id: u64,
    outbox: VecDeque<(SocketAddr, Vec<u8>)>,
}

struct Association {
    session: Session,
    address: SocketAddr,
    random: [u8; 32],
    heard: Instant,
}

impl Association {
    fn flush(&mut self, outbox: &mut VecDeque<(SocketAddr, Vec<u8>)>) {
        outbox.extend(std::iter::from_fn(|| self.session.poll_transmit()).map(|datagram| (self.address, datagram)));
    }
}

fn place(address: SocketAddr) -> (IpAddr, u16) {
    (address.ip(), address.port())
}

impl Server {
    /// At either limit, the handshake or session that has been idle longest is dropped.
    pub fn new(keys: Keys, max_handshakes: usize, max_sessions: usize) -> Self {
        let (handshakes, sessions, by_address, outbox) = Default::default();
        Self { keys, max_handshakes, max_sessions, handshakes, sessions, by_address, next_id: 0, outbox }
    }

    /// An error is a handshake that has failed. Drain [`Self::poll_transmit`] after every call.
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], now: Instant) -> Result<Option<Received>, Error> {
        let known = self.by_address.get(&place(from)).copied();
        if let Some(random) = client_random(datagram) {
            let current = [self.handshakes.get(&from), known.and_then(|id| self.sessions.get(&id))];
            if !current.into_iter().flatten().any(|association| association.random == random) {
                self.begin(from, random, now)?;
            }
        }
        let protected = matches!(datagram.first(), Some(&(APPLICATION_DATA | ALERT)));
        if !protected && self.handshakes.contains_key(&from) {
            return self.shake(from, datagram, now).map(|()| None);
        }
        // A NAT may have given the peer a new port. Only its own session can read what it sends.
        let candidates: Vec<SessionId> = match known {
            Some(id) => vec![id],
            None if protected => self
                .by_address
                .range((from.ip(), 0)..=(from.ip(), u16::MAX))
                .take(REBIND_TRIES)
                .map(|(_, id)| *id)
                .collect(),
            None => Vec::new(),
        };
        Ok(candidates.into_iter().find_map(|id| self.read(id, from, datagram, now)))
    }

    fn begin(&mut self, address: SocketAddr, random: [u8; 32], now: Instant) -> Result<(), Error> {
        if self.handshakes.len() >= self.max_handshakes
            && let Some(oldest) =
                self.handshakes.values().min_by_key(|handshake| handshake.heard).map(|oldest| oldest.address)
        {
            self.handshakes.remove(&oldest);
        }
        let session = Session::server(self.keys.clone(), now)?;
        self.handshakes.insert(address, Association { session, address, random, heard: now });
        Ok(())
    }

    fn shake(&mut self, from: SocketAddr, datagram: &[u8], now: Instant) -> Result<(), Error> {
        let Some(mut handshake) = self.handshakes.remove(&from) else { return Ok(()) };
        let result = handshake.session.receive(datagram, now);
        handshake.heard = now;
        handshake.flush(&mut self.outbox);
        result?;
        if !handshake.session.is_established() {
            self.handshakes.insert(from, handshake);
            return Ok(());
        }
        let idlest = || self.sessions.iter().min_by_key(|(_, session)| session.heard).map(|(id, _)| *id);
        let replaced = self.by_address.get(&place(from)).copied();
        if let Some(id) = replaced.or_else(|| (self.sessions.len() >= self.max_sessions).then(idlest)?) {
            self.forget(id);
        }
        self.next_id += 1;
        self.by_address.insert(place(from), SessionId(self.next_id));
        self.sessions.insert(SessionId(self.next_id), handshake);
        Ok(())
    }

    fn read(&mut self, id: SessionId, from: SocketAddr, datagram: &[u8], now: Instant) -> Option<Received> {
        let association = self.sessions.get_mut(&id)?;
        let result = association.session.receive(datagram, now);
        association.flush(&mut self.outbox);
        let Ok(plaintexts) = result else {
            self.forget(id);
            return None;
        };
        if plaintexts.is_empty() {
            return None;
        }
        association.heard = now;
        if association.address != from {
            self.by_address.remove(&place(std::mem::replace(&mut association.address, from)));
            self.by_address.insert(place(from), id);
        }
        Some(Received { session: id, plaintexts })
    }

    /// Does nothing if the session is over.
    pub fn send(&mut self, id: SessionId, plaintext: &[u8]) {
        if let Some(association) = self.sessions.get_mut(&id) {
            let _ = association.session.send(plaintext);
            association.flush(&mut self.outbox);
        }
    }

    /// The identity whose key the peer has proved to hold.
    pub fn identity(&self, id: SessionId) -> Option<Vec<u8>> {
        self.sessions.get(&id)?.session.identity()
    }

    /// Ends the session, and tells the peer.
    pub fn close(&mut self, id: SessionId) {
        if let Some(association) = self.sessions.get_mut(&id) {
            association.session.close();
            association.flush(&mut self.outbox);
        }
        self.forget(id);
    }

    pub fn close_all(&mut self) {
        self.sessions.keys().copied().collect::<Vec<SessionId>>().into_iter().for_each(|id| self.close(id));
    }

    fn forget(&mut self, id: SessionId) {
        if let Some(association) = self.sessions.remove(&id) {
            self.by_address.remove(&place(association.address));
        }
    }

    /// How soon [`Self::tick`] is wanted again.
    pub fn patience(&self) -> Option<Duration> {
        (!self.handshakes.is_empty()).then_some(Duration::from_millis(50))
    }

    pub fn tick(&mut self, now: Instant) {
        self.handshakes.retain(|_, handshake| {
            let alive = handshake.session.on_timeout(now).is_ok();
            handshake.flush(&mut self.outbox);
            alive
        });
    }

    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.outbox.pop_front()
    }
}
