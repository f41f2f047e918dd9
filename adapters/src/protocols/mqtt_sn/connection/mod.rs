//! One client. It takes packets and the time, and owns no socket.
//!
//! This file is the client's life: connecting, sleeping and leaving. `inbound` has what it publishes and
//! subscribes to, and `outbound` what is sent to it.

mod inbound;
mod outbound;

use std::{
    collections::VecDeque,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use bytes::Bytes;
use waystation_store::{Fields, Hints};

use self::{
    inbound::Recent,
    outbound::{Awaited, Probe, Staged},
};
use super::{
    codec::{self, ACCEPTED, CONGESTION, Flags, NOT_SUPPORTED, Packet, encode},
    topics::{Predefined, Topics},
};
use crate::{
    api::{
        Acknowledgement, Ingress, Verdict,
        access::Identity,
        sessions::{Attachment, ConnectError, ConnectOptions, Ending, Will},
    },
    common::credit::Credit,
};

/// Requests that may wait for the disk. The listener holds back any more.
const MAX_REPLIES: usize = 256;
/// How long a client that has left is remembered, in case its next datagrams are already on their way.
const LINGER: Duration = Duration::from_secs(10);
/// UDP has no other way to find that a client without a keep-alive has gone.
const LONGEST_SILENCE: Duration = Duration::from_secs(48 * 3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Gone,
    /// The gateway is asking the client for its will.
    Connecting,
    Active,
    Asleep,
    /// A sleeping client that has woken to fetch its buffered messages.
    Awake,
}

/// Builds the packet to send once the store has acknowledged.
type Reply = Box<dyn FnOnce(&mut Connection, Verdict) -> Option<Vec<u8>> + Send>;

pub struct Connection {
    ingress: Ingress,
    /// Empty for a client that gave none.
    name: String,
    pub address: SocketAddr,
    retry: Duration,
    phase: Phase,
    attachment: Option<Attachment>,
    topics: Topics,
    credit: Credit,
    probe: Probe,
    /// Its last session was persistent, so its will and topic ids outlive the connection (section 6.3).
    is_persistent: bool,
    /// It has slept in this session, so CONNECT without CleanSession resumes the session, however that began.
    has_slept: bool,
    /// It has woken with CONNECT and has asked nothing since, so another CONNECT is a repeat.
    is_waking: bool,
    /// The client's address has changed. It may have learnt its topic ids at the old address, so using one does not
    /// verify the new address.
    moved: bool,
    /// The client's keep-alive and sleep duration, in seconds.
    keep_alive: u16,
    sleep: u16,
    heard: Instant,
    /// The parts of the will received so far. An empty topic means no will.
    will: Fields,
    replies: VecDeque<(Acknowledgement, Reply)>,
    recent: Recent,
    staged: Option<Staged>,
    awaited: Option<Awaited>,
    pub output: Vec<Vec<u8>>,
}

/// What is kept of a persistent session's client while it is away.
pub struct Remembered {
    address: SocketAddr,
    topics: Topics,
    will: Fields,
}

impl Remembered {
    pub fn will_size(&self) -> usize {
        self.will.weight()
    }
}

impl Connection {
    pub fn new(
        ingress: Ingress,
        predefined: Arc<Predefined>,
        name: &str,
        address: SocketAddr,
        retry: Duration,
        now: Instant,
    ) -> Self {
        Self {
            topics: Topics::new(predefined, &ingress),
            ingress,
            name: name.into(),
            address,
            retry,
            phase: Phase::Gone,
            attachment: None,
            credit: Credit::default(),
            probe: Probe::Ping,
            is_persistent: false,
            has_slept: false,
            is_waking: false,
            moved: false,
            keep_alive: 0,
            sleep: 0,
            heard: now,
            will: Fields::default(),
            replies: VecDeque::new(),
            recent: Recent::default(),
            staged: None,
            awaited: None,
            output: Vec::new(),
        }
    }

    pub fn resume(self, Remembered { address, topics, will }: Remembered) -> Self {
        // A topic id that it learnt long ago proves no address.
        Self { address, topics, will, moved: true, ..self }
    }

    pub fn into_remembered(self) -> Option<Remembered> {
        let Self { address, topics, will, is_persistent, .. } = self;
        is_persistent.then_some(Remembered { address, topics, will })
    }

    /// A QoS -1 message has come from its address.
    pub fn hear(&mut self, now: Instant) {
        if self.phase != Phase::Gone {
            self.heard = now;
        }
    }

    pub fn wants_input(&self) -> bool {
        self.replies.len() < MAX_REPLIES
    }

    pub fn owes_answers(&self) -> bool {
        !self.replies.is_empty()
    }

    /// Whether the client has gone and its state can be dropped.
    pub fn is_forgotten(&self, now: Instant) -> bool {
        self.phase == Phase::Gone && self.replies.is_empty() && now >= self.heard + LINGER
    }

    /// `len` is the size of the datagram that the packet came in.
    pub fn receive(&mut self, from: SocketAddr, packet: Packet, len: usize, now: Instant) {
        if std::mem::replace(&mut self.address, from) != from {
            (self.credit, self.moved) = (Credit::default(), true);
            self.awaited.take_if(|awaited| awaited.is_register());
        }
        self.credit.save_up(len, self.staged.as_ref().map_or(0, Staged::len));
        self.awaited.take_if(|awaited| awaited.is_ping());
        self.is_waking &= !matches!(
            packet,
            Packet::Register { .. } | Packet::Publish { .. } | Packet::Subscribe { .. } | Packet::Ping(_)
        );
        self.heard = now;
        self.attachment.iter().for_each(Attachment::heard);
        match (packet, self.phase) {
            (Packet::Connect { flags, keep_alive, .. }, _) => self.connect(flags, keep_alive),
            (Packet::Search | Packet::Other, _) => {}
            (Packet::Disconnect(None), _) | (_, Phase::Gone) => {
                self.leave(Ending::Orderly);
                self.in_turn(encode(codec::DISCONNECT, &[]));
            }
            (Packet::Disconnect(Some(seconds)), _) => {
                (self.phase, self.sleep, self.has_slept) = (Phase::Asleep, seconds, true);
                self.in_turn(encode(codec::DISCONNECT, &[]));
            }
            (Packet::Ping(_), Phase::Asleep | Phase::Awake) => {
                self.phase = Phase::Awake;
                self.awaited.iter_mut().for_each(|awaited| awaited.start_over(now));
            }
            (Packet::Ping(_), _) => self.in_turn(encode(codec::PINGRESP, &[])),
            (Packet::WillTopic { update, flags, topic }, _) => self.will_topic(update, flags, topic),
            (Packet::WillMessage { update, payload }, _) => self.will_message(update, payload),
            (Packet::Register { id, name }, _) => self.register(id, &name),
            (Packet::Publish { flags, topic, id, payload }, _) => self.publish(flags, &topic, id, payload, now),
            (Packet::PubRel(id), _) => self.release(id),
            (Packet::Subscribe { flags, id, filter }, _) => self.subscribe(flags, id, &filter),
            (Packet::Unsubscribe { id, filter }, _) => self.unsubscribe(id, &filter),
            (answer @ (Packet::RegAck { .. } | Packet::PubAck { .. } | Packet::PubRec(_) | Packet::PubComp(_)), _) => {
                self.answered(&answer, now)
            }
        }
    }

    fn connect(&mut self, flags: Flags, keep_alive: u16) {
        let clean = flags.has(Flags::CLEAN);
        // A sleeper comes back with CONNECT, and a client repeats its CONNECT until it hears an answer.
        // Neither is a lost connection.
        if clean {
            self.leave(Ending::Orderly);
            self.topics.clear();
            self.moved = false;
            self.will = Fields::default();
        } else if matches!(self.phase, Phase::Asleep | Phase::Awake) {
            self.is_waking = true;
        } else if self.phase == Phase::Active && !self.is_waking {
            // The client asks for a persistent session, and a session that began as clean cannot become one.
            if !self.name.is_empty() && !self.is_persistent && !self.has_slept {
                self.leave(Ending::Orderly);
            }
            self.topics.mark_unknown();
        }
        if self.attachment.as_ref().is_none_or(Attachment::is_taken_over) {
            self.leave(Ending::Lost);
            self.topics.mark_unknown();
            if let Err(error) = self.attach(clean) {
                return self.send(encode(codec::CONNACK, &[&[code_of(error)]]));
            }
        }
        self.keep_alive = keep_alive;
        self.awaited.iter_mut().for_each(|awaited| awaited.start_over(self.heard));
        if flags.has(Flags::WILL) {
            self.phase = Phase::Connecting;
            self.send(encode(codec::WILLTOPICREQ, &[]));
        } else {
            self.save_will(codec::CONNACK);
        }
    }

    fn attach(&mut self, clean: bool) -> Result<(), ConnectError> {
        let (identity, made_up) = (Identity::default(), format!("auto-{}", hex::encode(crate::common::random::<8>())));
        let client = if self.name.is_empty() {
            self.ingress.nameless_client("mqtt-sn", &made_up, identity, self.address)
        } else {
            self.ingress.client("mqtt-sn", Some(&self.name), identity, self.address)
        };
        let expiry = if clean || self.name.is_empty() { 0 } else { u32::MAX };
        // Only one message may be unacknowledged (section 6.6).
        let options = ConnectOptions { clean_start: clean, expiry, will: None, window: 1 };
        let (attachment, _, saved) = self.ingress.broker().connect(&client, options)?;
        self.is_persistent = attachment.is_durable();
        self.attachment = Some(attachment);
        self.after(saved, |connection, verdict| {
            verdict.is_err().then(|| {
                connection.leave(Ending::Orderly);
                encode(codec::CONNACK, &[&[CONGESTION]])
            })
        });
        Ok(())
    }

    fn will_topic(&mut self, update: bool, flags: Flags, topic: String) {
        let hints = Hints { qos: flags.qos().unwrap_or(0), retain: flags.has(Flags::RETAIN), ..Hints::default() };
        let payload = if topic.is_empty() { Bytes::new() } else { self.will.payload.clone() };
        self.will = Fields { topic: topic.into(), hints, payload, ..Fields::default() };
        match (update, self.will.topic.is_empty()) {
            (true, _) => self.save_will(codec::WILLTOPICRESP),
            (false, true) => self.save_will(codec::CONNACK),
            (false, false) => self.send(encode(codec::WILLMSGREQ, &[])),
        }
    }

    fn will_message(&mut self, update: bool, payload: Bytes) {
        self.will.payload = payload;
        self.save_will(if update { codec::WILLMSGRESP } else { codec::CONNACK });
    }

    /// Answers with a packet of this kind once the will is on disk.
    fn save_will(&mut self, kind: u8) {
        let Some(attachment) = &self.attachment else { return };
        let will = Some(Will { message: self.will.clone(), delay: 0 }).filter(|will| !will.message.topic.is_empty());
        let set = match self.will.payload.len() > self.ingress.limits().message_size.bytes() {
            true => Err(("it is larger than limits.message_size".into(), NOT_SUPPORTED)),
            false => attachment.set_will(will).map_err(|error| (error.to_string(), code_of(error))),
        };
        match set {
            Ok(saved) => {
                if kind == codec::CONNACK {
                    self.phase = Phase::Active;
                }
                self.after(saved, move |connection, verdict| {
                    let refused = connection.phase == Phase::Gone && kind == codec::CONNACK && verdict.is_err();
                    (!refused).then(|| encode(kind, &[&[if verdict.is_ok() { ACCEPTED } else { CONGESTION }]]))
                });
            }
            Err((cause, code)) => {
                attachment.client().warn(format_args!("its will is refused: {cause}"));
                self.will = attachment.will().map(|will| will.message).unwrap_or_default();
                if kind == codec::CONNACK {
                    self.leave(Ending::Orderly);
                }
                self.send(encode(kind, &[&[code]]));
            }
        }
    }

    /// Ends the connection from our side, and tells the client if it is listening.
    pub fn close(&mut self, ending: Ending) {
        if matches!(self.phase, Phase::Active | Phase::Connecting) {
            self.in_turn(encode(codec::DISCONNECT, &[]));
        }
        self.leave(ending);
    }

    /// Another client has taken this client's address. A sleeping client gives its new address when it wakes.
    pub fn displace(&mut self) {
        match self.phase {
            Phase::Asleep | Phase::Awake => self.phase = Phase::Asleep,
            _ => self.leave(Ending::Lost),
        }
    }

    fn leave(&mut self, ending: Ending) {
        self.attachment.take().into_iter().for_each(|mut attachment| attachment.end(ending));
        (self.phase, self.staged, self.awaited, self.recent) = (Phase::Gone, None, None, Recent::default());
        (self.has_slept, self.is_waking) = (false, false);
    }

    /// When the client counts as lost or, if it has gone, may be forgotten.
    fn silence_ends(&self) -> Instant {
        let promised =
            |seconds: u16| if seconds == 0 { LONGEST_SILENCE } else { Duration::from_millis(1500) * seconds.into() };
        self.heard
            + match self.phase {
                Phase::Gone => LINGER,
                Phase::Connecting => self.ingress.limits().connect_time.0.max(6 * self.retry),
                Phase::Active => promised(self.keep_alive),
                Phase::Asleep | Phase::Awake => promised(self.sleep),
            }
    }

    /// When [`Self::advance`] is due, if nothing else happens first.
    pub fn deadline(&self) -> Instant {
        self.awaited
            .as_ref()
            .filter(|_| self.is_listening())
            .map_or(self.silence_ends(), |awaited| awaited.due.min(self.silence_ends()))
    }

    pub fn advance(&mut self, now: Instant) {
        let Some(attachment) = &self.attachment else { return };
        if attachment.is_taken_over() {
            self.close(Ending::Lost);
        } else if now >= self.silence_ends() {
            attachment.client().warn(format_args!("lost: silent for one and a half times its keep-alive or its sleep"));
            self.leave(Ending::Lost);
        } else {
            self.deliver(now);
        }
    }

    /// Resolves when the session has something for [`Self::advance`]. The future does not borrow `self`.
    pub fn session_changed(&self) -> impl Future<Output = ()> + use<> {
        let changed = self.attachment.as_ref().map(|attachment| attachment.changed(self.is_ready_for_more()));
        async move {
            match changed {
                Some(changed) => changed.await,
                None => std::future::pending().await,
            }
        }
    }

    fn after(
        &mut self,
        acknowledgement: Acknowledgement,
        reply: impl FnOnce(&mut Self, Verdict) -> Option<Vec<u8>> + Send + 'static,
    ) {
        self.replies.push_back((acknowledgement, Box::new(reply)));
    }

    /// Sends a packet after all pending responses.
    fn in_turn(&mut self, packet: Vec<u8>) {
        if self.replies.is_empty() {
            self.send(packet)
        } else {
            self.after(self.ingress.broker().barrier(), |_, _| Some(packet))
        }
    }

    /// Sends the responses whose submissions the store has acknowledged. Ready if there was one.
    pub fn poll_replies(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let mut progress = Poll::Pending;
        while let Some((acknowledgement, _)) = self.replies.front_mut()
            && let Poll::Ready(mut verdicts) = Pin::new(acknowledgement).poll(context)
            && let Some(((_, reply), verdict)) = self.replies.pop_front().zip(verdicts.pop())
        {
            progress = Poll::Ready(());
            reply(self, verdict).into_iter().for_each(|packet| self.send(packet));
        }
        progress
    }

    /// A packet that exceeds the address's anti-amplification credit is dropped, as if lost in transit.
    fn send(&mut self, packet: Vec<u8>) {
        if self.credit.spend(packet.len(), self.heard) {
            self.output.push(packet);
        }
    }

    /// The client has used a topic id that we gave it.
    fn used_topic_id(&mut self, now: Instant) {
        if !self.moved {
            self.credit.prove(now);
        }
    }
}

fn code_of(error: ConnectError) -> u8 {
    match error {
        ConnectError::Connections | ConnectError::Sessions | ConnectError::Wills => CONGESTION,
        ConnectError::WillTopic(_) | ConnectError::WillNotAuthorized => NOT_SUPPORTED,
    }
}
