//! DTLS 1.2 with pre-shared keys, without I/O: datagrams and the time go in, datagrams come out.
//!
//! A [`Session`] talks to one peer. After every call, including one that fails, send whatever
//! [`Session::poll_transmit`] yields, and call [`Session::on_timeout`] at [`Session::next_timeout`].
//!
//! Only the holder of the key can end an established session. Handshake messages are not
//! authenticated, so a well-formed forgery from the peer's address can fail a handshake in progress.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rtc_dtls::cipher_suite::CipherSuiteId;
use rtc_dtls::config::{ConfigBuilder, HandshakeConfig};
use rtc_dtls::crypto_provider::default_provider;
use rtc_dtls::endpoint::{Endpoint, EndpointEvent};
use rtc_dtls::handshake::Handshake;
use rtc_shared::TransportProtocol;
use rtc_shared::error::Error as EngineError;

/// Looks up the key of an identity. The identity is peer input and not yet authenticated.
pub type Keys = Arc<dyn Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync>;

/// The largest plaintext of one record. A record is never split across datagrams.
pub const MAX_PLAINTEXT: usize = 16_384;
/// The longest identity or key.
pub const MAX_CREDENTIAL: usize = 256;

const FIRST_RETRANSMIT: Duration = Duration::from_millis(250);
const LONGEST_RETRANSMIT: Duration = Duration::from_secs(4);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);
const MAX_QUEUED_DATAGRAMS: usize = 64;
const MAX_HANDSHAKE_MESSAGE: usize = 2048;
/// How many bytes of fragmented handshake messages a peer may send in all.
const FRAGMENT_BUDGET: usize = 16_384;

/// The suite that CoAP mandates.
const CCM_8: CipherSuiteId = CipherSuiteId::Tls_Psk_With_Aes_128_Ccm_8;
/// For clients whose security policy rules out an 8-byte tag.
const GCM: CipherSuiteId = CipherSuiteId::Tls_Psk_With_Aes_128_Gcm_Sha256;

/// The engine keys connections by address. A session has one connection, under this placeholder address.
const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

const RECORD_HEADER: usize = 13;
const MESSAGE_HEADER: usize = 12;
/// The explicit nonce and the shorter of the two tags.
const MIN_PROTECTION: usize = 16;
/// A Finished message with the explicit nonce and the longer of the two tags.
const MAX_FINISHED: usize = 48;

const CHANGE_CIPHER_SPEC: u8 = 20;
const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;
const FATAL: u8 = 2;

const CLIENT_HELLO: u8 = 1;
const SERVER_HELLO: u8 = 2;
const HELLO_VERIFY_REQUEST: u8 = 3;
const SERVER_KEY_EXCHANGE: u8 = 12;
const SERVER_HELLO_DONE: u8 = 14;
const CLIENT_KEY_EXCHANGE: u8 = 16;

/// Why a call failed. `NotEstablished`, `TooLarge` and `QueueFull` leave the session usable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a DTLS identity and key must each be 1 to {MAX_CREDENTIAL} bytes long")]
    InvalidCredentials,
    #[error("the DTLS identity is unknown or the key is wrong")]
    WrongKey,
    #[error("the server refused the DTLS handshake with alert {0}")]
    Refused(u8),
    #[error("the DTLS handshake timed out")]
    TimedOut,
    #[error("the DTLS session is closed")]
    Closed,
    #[error("DTLS failed: {0}")]
    Protocol(String),
    #[error("the DTLS handshake has not finished")]
    NotEstablished,
    #[error("a DTLS record holds at most {MAX_PLAINTEXT} bytes")]
    TooLarge,
    #[error("too many DTLS datagrams are waiting to be sent")]
    QueueFull,
}

fn protocol(error: impl ToString) -> Error {
    Error::Protocol(error.to_string())
}

enum Phase {
    Handshake { retransmit_at: Instant, interval: Duration, deadline: Instant },
    Established,
    Over { reason: Error, at: Instant },
}

/// One end of a DTLS association.
pub struct Session {
    engine: Endpoint,
    is_server: bool,
    phase: Phase,
    identity: Option<Vec<u8>>,
    outbox: VecDeque<Vec<u8>>,
    /// The latest time that the caller gave.
    now: Instant,
    plain_records: u64,
    fragment_budget: usize,
    /// Bytes received and not yet spent on cookies, so an unproven address gets no more than it sent.
    cookie_credit: usize,
}

impl Session {
    /// Starts a handshake. The ClientHello is ready in [`Self::poll_transmit`].
    pub fn client(identity: &[u8], key: &[u8], now: Instant) -> Result<Self, Error> {
        Self::client_with(CCM_8, identity, key, now)
    }

    fn client_with(suite: CipherSuiteId, identity: &[u8], key: &[u8], now: Instant) -> Result<Self, Error> {
        if !is_credential(identity) || !is_credential(key) {
            return Err(Error::InvalidCredentials);
        }
        let key = key.to_vec();
        let config = config(vec![suite], Some(identity.to_vec()), Arc::new(move |_| Some(key.clone())))?;
        let mut session = Self::new(None, now);
        session.engine.connect(now, PEER, config, None).map_err(protocol)?;
        session.collect();
        Ok(session)
    }

    /// Awaits a handshake, with or without Extended Master Secret.
    ///
    /// The cookie lives in the session, so the caller must limit how many are not yet established.
    pub fn server(keys: Keys, now: Instant) -> Result<Self, Error> {
        Ok(Self::new(Some(config(vec![CCM_8, GCM], None, keys)?), now))
    }

    fn new(server: Option<Arc<HandshakeConfig>>, now: Instant) -> Self {
        Self {
            is_server: server.is_some(),
            engine: Endpoint::new(PEER, TransportProtocol::UDP, server),
            phase: Phase::Handshake {
                retransmit_at: now + FIRST_RETRANSMIT,
                interval: FIRST_RETRANSMIT,
                deadline: now + HANDSHAKE_LIMIT,
            },
            identity: None,
            outbox: VecDeque::new(),
            now,
            plain_records: 0,
            fragment_budget: FRAGMENT_BUDGET,
            cookie_credit: 0,
        }
    }

    /// Takes a datagram and returns its plaintexts. Fails only when the session is over.
    ///
    /// Malformed, replayed and undecryptable records are dropped. If the session ends after a
    /// plaintext in the same datagram, the plaintext is returned and a timeout falls due at once.
    pub fn receive(&mut self, datagram: &[u8], now: Instant) -> Result<Vec<Vec<u8>>, Error> {
        self.check_open()?;
        self.now = now;
        self.cookie_credit = self.cookie_credit.saturating_add(datagram.len());
        let mut plaintexts = Vec::new();
        let mut rest = datagram;
        while let Some(record) = Record::take(&mut rest) {
            if let Err(reason) = self.read(&record, &mut plaintexts) {
                let reason = self.end(reason);
                return if plaintexts.is_empty() { Err(reason) } else { Ok(plaintexts) };
            }
            if self.collect()
                && let Phase::Handshake { retransmit_at, interval, .. } = &mut self.phase
            {
                *interval = FIRST_RETRANSMIT;
                *retransmit_at = now + FIRST_RETRANSMIT;
            }
        }
        Ok(plaintexts)
    }

    /// Encrypts `plaintext` into one datagram.
    pub fn send(&mut self, plaintext: &[u8]) -> Result<(), Error> {
        self.check_open()?;
        if !self.is_established() {
            return Err(Error::NotEstablished);
        }
        if plaintext.len() > MAX_PLAINTEXT {
            return Err(Error::TooLarge);
        }
        if self.outbox.len() >= MAX_QUEUED_DATAGRAMS {
            return Err(Error::QueueFull);
        }
        self.engine.write(self.now, PEER, plaintext).map_err(protocol)?;
        self.collect();
        Ok(())
    }

    /// Ends the session, and tells the peer if it was established.
    pub fn close(&mut self) {
        if self.is_established() {
            self.engine.stop(self.now, PEER);
        }
        if self.check_open().is_ok() {
            self.end(Error::Closed);
        }
    }

    /// The next datagram to send.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front()
    }

    /// When to call [`Self::on_timeout`]. An established session has no timer, not even for idleness.
    pub fn next_timeout(&self) -> Option<Instant> {
        match self.phase {
            Phase::Handshake { retransmit_at, deadline, .. } => Some(retransmit_at.min(deadline)),
            Phase::Established => None,
            Phase::Over { at, .. } => Some(at),
        }
    }

    /// Repeats the last flight if that is due. Fails only when the session is over.
    pub fn on_timeout(&mut self, now: Instant) -> Result<(), Error> {
        self.check_open()?;
        self.now = now;
        let Phase::Handshake { retransmit_at, interval, deadline } = &mut self.phase else { return Ok(()) };
        if now >= *deadline {
            return Err(self.end(Error::TimedOut));
        }
        if now < *retransmit_at {
            return Ok(());
        }
        // The engine's interval is fixed; calling it late gives the backoff.
        let repeated_before = *interval > FIRST_RETRANSMIT;
        *interval = (*interval * 2).min(LONGEST_RETRANSMIT);
        *retransmit_at = now + *interval;
        if self.engine.poll_timeout(&PEER).is_some() && self.engine.handle_timeout(PEER, now).is_err() {
            return Err(self.end(Error::TimedOut));
        }
        // The engine repeats a flight only seven times, too few for heavy loss, so later repeats go out twice.
        if self.collect()
            && repeated_before
            && let Some(flight) = self.outbox.back().cloned()
        {
            self.enqueue(flight);
        }
        Ok(())
    }

    /// Whether the handshake has finished and the session is still open.
    pub fn is_established(&self) -> bool {
        matches!(self.phase, Phase::Established)
    }

    /// On a server, the identity whose key the client has proved to hold.
    pub fn identity(&self) -> Option<Vec<u8>> {
        self.identity.clone()
    }

    fn check_open(&self) -> Result<(), Error> {
        match &self.phase {
            Phase::Over { reason, .. } => Err(reason.clone()),
            _ => Ok(()),
        }
    }

    /// Ends the session and queues the engine's parting alert.
    fn end(&mut self, reason: Error) -> Error {
        self.phase = Phase::Over { reason: reason.clone(), at: self.now };
        self.collect();
        reason
    }

    /// Passes one record to the engine, if it can belong to the session.
    fn read(&mut self, record: &Record, plaintexts: &mut Vec<Vec<u8>>) -> Result<(), Error> {
        let established = self.is_established();
        let admitted = match (established, record.epoch, record.kind, record.body) {
            (_, 1, _, body) if body.len() < MIN_PROTECTION => false,
            (true, 1, APPLICATION_DATA | ALERT, _) => true,
            // A repeated Finished asks the server for its last flight. A client that answered too would echo it.
            (true, 1, HANDSHAKE, _) => self.is_server,
            (false, 1, HANDSHAKE, body) => body.len() <= MAX_FINISHED,
            (false, 0, HANDSHAKE, body) => self.admit_messages(body).is_some(),
            (false, 0, CHANGE_CIPHER_SPEC, [1]) => true,
            (false, 0, ALERT, &[FATAL, code]) if !self.is_server => {
                // bad_record_mac, decrypt_error and unknown_psk_identity.
                return Err(if matches!(code, 20 | 51 | 115) { Error::WrongKey } else { Error::Refused(code) });
            }
            _ => false,
        };
        if !admitted {
            return Ok(());
        }
        let mut bytes = bytes::BytesMut::from(record.whole);
        if record.epoch == 0 {
            // Anyone can write these sequence numbers, and a high one would move the replay window past the peer.
            self.plain_records += 1;
            bytes[5..11].copy_from_slice(&self.plain_records.to_be_bytes()[2..]);
        }
        let events = match self.engine.read(self.now, PEER, None, bytes) {
            Ok(events) => events,
            Err(EngineError::ErrAlertFatalOrClose) if established => return Err(Error::Closed),
            Err(EngineError::ErrAlertFatalOrClose) => return Err(Error::WrongKey),
            // The engine reports a warning alert as an error.
            Err(_) if established => return Ok(()),
            Err(error) => return Err(protocol(error)),
        };
        for event in events {
            match event {
                EndpointEvent::HandshakeComplete => {
                    self.phase = Phase::Established;
                    let state = self.engine.get_connection_state(PEER).filter(|_| self.is_server);
                    self.identity = state.map(|state| state.identity_hint.clone());
                }
                EndpointEvent::ApplicationData(data) => plaintexts.push(data.into()),
                EndpointEvent::PeerClosed => return Err(Error::Closed),
                _ => {}
            }
        }
        Ok(())
    }

    /// `Some` if every message in a plain handshake record is one that the peer's role sends.
    ///
    /// The engine keeps the first message it sees under each number, even one it cannot parse.
    fn admit_messages(&mut self, mut body: &[u8]) -> Option<()> {
        loop {
            let header = body.first_chunk::<MESSAGE_HEADER>()?;
            let (length, fragment) = (number(&header[1..4]), number(&header[9..12]));
            let mut message = body.split_off(..MESSAGE_HEADER + fragment)?;
            let expected = matches!(
                (self.is_server, header[0], number(&header[4..6])),
                (true, CLIENT_HELLO, 0 | 1)
                    | (true, CLIENT_KEY_EXCHANGE, 2)
                    | (false, HELLO_VERIFY_REQUEST, 0)
                    | (false, SERVER_HELLO, 0 | 1)
                    | (false, SERVER_KEY_EXCHANGE, 1 | 2)
                    | (false, SERVER_HELLO_DONE, 1..=3)
            );
            if !expected || length > MAX_HANDSHAKE_MESSAGE {
                return None;
            }
            if fragment == length {
                Handshake::unmarshal(&mut message).ok()?;
            } else {
                self.fragment_budget = self.fragment_budget.checked_sub(message.len())?;
            }
            if body.is_empty() {
                return Some(());
            }
        }
    }

    /// Moves the engine's datagrams to the outbox and returns whether it queued any.
    fn collect(&mut self) -> bool {
        let mut queued = false;
        while let Some(transmit) = self.engine.poll_transmit() {
            let datagram = Vec::from(transmit.message);
            match (datagram.first(), datagram.get(RECORD_HEADER)) {
                // The engine raises fatal alerts over conditions that it survives, such as a reordered first flight.
                (Some(&ALERT), _) if self.check_open().is_ok() => continue,
                (Some(&HANDSHAKE), Some(&HELLO_VERIFY_REQUEST)) => {
                    let Some(credit) = self.cookie_credit.checked_sub(datagram.len()) else { continue };
                    self.cookie_credit = credit;
                }
                _ => {}
            }
            queued |= self.enqueue(datagram);
        }
        queued
    }

    fn enqueue(&mut self, datagram: Vec<u8>) -> bool {
        let has_room = self.outbox.len() < MAX_QUEUED_DATAGRAMS;
        if has_room {
            self.outbox.push_back(datagram);
        }
        has_room
    }
}

/// The random of the ClientHello that starts `datagram`, if one does.
///
/// It stays the same throughout a handshake, so a different one from a known address is a new
/// handshake. Anyone can send one: keep the old session until the new one is established.
pub fn client_random(mut datagram: &[u8]) -> Option<[u8; 32]> {
    let record = Record::take(&mut datagram)?;
    let (header, hello) = record.body.split_first_chunk::<MESSAGE_HEADER>()?;
    let is_first_fragment = number(&header[6..9]) == 0;
    if record.kind != HANDSHAKE || record.epoch != 0 || header[0] != CLIENT_HELLO || !is_first_fragment {
        return None;
    }
    hello.get(..number(&header[9..12]))?.get(2..)?.first_chunk().copied()
}

fn config(suites: Vec<CipherSuiteId>, identity: Option<Vec<u8>>, keys: Keys) -> Result<Arc<HandshakeConfig>, Error> {
    let provider = default_provider().map_err(protocol)?;
    ConfigBuilder::default()
        .with_crypto_provider(provider.clone())
        .with_cipher_suites(suites)
        .with_psk_identity_hint(identity)
        .with_psk(Some(Arc::new(move |identity| {
            if let Some(key) = keys(identity).filter(|key| is_credential(key)) {
                return Ok(key);
            }
            // An unknown identity fails as a wrong key does, so the answer does not reveal which exist.
            let mut decoy = vec![0; 32];
            provider.random().fill(&mut decoy).map_err(|error| EngineError::Crypto(error.to_string()))?;
            Ok(decoy)
        })))
        .with_flight_interval(FIRST_RETRANSMIT)
        // No suite here uses certificates; without this the builder generates one for every session.
        .with_insecure_skip_verify(true)
        // `connect` sets the role. Building as a client would only add a made-up server name to the hello.
        .build(false, None)
        .map(Arc::new)
        .map_err(protocol)
}

fn is_credential(bytes: &[u8]) -> bool {
    (1..=MAX_CREDENTIAL).contains(&bytes.len())
}

/// Reads a big-endian field of up to three bytes.
fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

struct Record<'a> {
    kind: u8,
    epoch: usize,
    body: &'a [u8],
    whole: &'a [u8],
}

impl<'a> Record<'a> {
    /// Takes a complete DTLS record off the front of `datagram`.
    fn take(datagram: &mut &'a [u8]) -> Option<Self> {
        let header = datagram.first_chunk::<RECORD_HEADER>()?;
        // A first flight may be labelled DTLS 1.0.
        if !matches!(header[1..3], [0xfe, 0xfd | 0xff]) {
            return None;
        }
        let whole = datagram.split_off(..RECORD_HEADER + number(&header[11..13]))?;
        Some(Self { kind: header[0], epoch: number(&header[3..5]), body: &whole[RECORD_HEADER..], whole })
    }
}

#[cfg(test)]
mod tests;
