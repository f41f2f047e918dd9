//! What is sent to a client: one packet at a time, retransmitted until it is acknowledged.

use std::time::{Duration, Instant};

use super::{Connection, Phase};
use crate::{
    api::sessions::{Delivery, Ending, Outgoing},
    protocols::mqtt_sn::{
        codec::{self, ACCEPTED, CONGESTION, Flags, INVALID_TOPIC, Packet, Topic, encode},
        topics::ID_LIMIT,
    },
};

/// After this many sendings without an answer the client is lost (section 7.2).
const MAX_TRIES: u32 = 5;
/// QoS 0 messages that are taken from the session before the socket has its turn.
const BURST: usize = 16;
/// How long a client has to answer one kind of [`Probe`] before the other is tried.
const PROBE_TIME: Duration = Duration::from_secs(2);
/// The credit that is kept back for a probe, beside the topic's name. At QoS 0, where no answer earns more, it is kept
/// for one of each kind.
const PROBE_RESERVE: usize = 75;

/// How an unverified address that has used up its credit is made to earn more. Clients answer one kind or both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    /// A PINGRESP has nothing to echo, so it only earns credit, like any other packet.
    Ping,
    /// A REGACK echoes a random id, which verifies the address.
    Register,
}

/// The message that is being sent, or whose topic is being registered.
pub struct Staged {
    delivery: Delivery,
    id: u16,
    duplicate: bool,
    /// A REGISTER has been sent for this message's topic, which happens at most once per message.
    registered: bool,
}

/// A packet that the client has not answered.
pub struct Awaited {
    packet: Vec<u8>,
    kind: u8,
    id: u16,
    pub due: Instant,
    tries: u32,
    is_probe: bool,
}

impl Staged {
    pub fn len(&self) -> usize {
        self.delivery.message.payload.len()
    }
}

impl Awaited {
    pub fn is_ping(&self) -> bool {
        self.kind == codec::PINGREQ
    }

    pub fn is_register(&self) -> bool {
        self.kind == codec::REGISTER
    }

    /// The client is reachable again, so the packet is due at once and its retry count is reset.
    pub fn start_over(&mut self, now: Instant) {
        (self.due, self.tries) = (now, 0);
    }
}

impl Connection {
    /// No message overtakes a CONNACK, SUBACK or REGACK.
    pub(super) fn is_listening(&self) -> bool {
        matches!(self.phase, Phase::Active | Phase::Awake) && self.replies.is_empty()
    }

    pub(super) fn is_ready_for_more(&self) -> bool {
        self.is_listening() && self.awaited.is_none() && self.output.len() < BURST
    }

    pub(super) fn deliver(&mut self, now: Instant) {
        while self.is_ready_for_more() && self.send_next(now) {}
        let listening = self.is_listening();
        let Some(awaited) = self.awaited.as_mut().filter(|awaited| listening && awaited.due <= now) else { return };
        if awaited.is_probe && awaited.tries > 0 {
            // An unanswered probe loses no client: its next packet earns credit, or its keep-alive runs out.
            (self.probe, self.awaited) = (if awaited.is_ping() { Probe::Register } else { Probe::Ping }, None);
            return self.deliver(now);
        }
        if awaited.tries == MAX_TRIES {
            self.attachment.iter().for_each(|attachment| {
                attachment.client().warn(format_args!("lost: it has not answered {MAX_TRIES} tries"))
            });
            return self.leave(Ending::Lost);
        }
        let packet = awaited.packet.clone();
        // A packet dropped for lack of credit does not count as a try. The client's next packet adds credit.
        let affordable = self.credit.allowance(now) >= packet.len();
        let wait = if awaited.is_probe { self.retry.min(PROBE_TIME) } else { self.retry };
        (awaited.due, awaited.tries) = (now + wait, awaited.tries + u32::from(affordable));
        codec::mark_duplicate(&mut awaited.packet);
        self.send(packet);
    }

    /// Returns false if there is nothing to send.
    fn send_next(&mut self, now: Instant) -> bool {
        if let Some(staged) = self.staged.take() {
            self.send_message(staged, now);
            return true;
        }
        let Some(attachment) = &self.attachment else { return false };
        match attachment.next() {
            Ok(Some(Outgoing::Publish { delivery, id, duplicate, .. })) => {
                self.send_message(Staged { delivery, id, duplicate, registered: false }, now)
            }
            Ok(Some(Outgoing::Release(id))) => {
                self.expect(codec::PUBREL, id, encode(codec::PUBREL, &[&id.to_be_bytes()]), now)
            }
            Ok(None) if self.phase == Phase::Awake && !attachment.has_unanswered() => {
                self.phase = Phase::Asleep;
                self.send(encode(codec::PINGRESP, &[]));
            }
            Ok(None) => return false,
            Err(error) => {
                attachment.client().warn(format_args!("disconnected: its session's queue cannot be read: {error}"));
                self.close(Ending::Lost);
            }
        }
        true
    }

    fn send_message(&mut self, mut staged: Staged, now: Instant) {
        let Delivery { message, grant, .. } = &staged.delivery;
        if message.payload.len() > codec::MAX_PAYLOAD {
            return self.skip(&staged, "it is larger than a datagram");
        }
        let known = self.topics.known(&message.topic);
        if known.is_none() && self.topics.is_refused(&message.topic) {
            return self.skip(&staged, "it has refused the topic");
        }
        let reserve = PROBE_RESERVE * if grant.qos == 0 { 2 } else { 1 };
        let affordable = self.credit.allowance(now) >= message.payload.len() + message.topic.len() + reserve;
        let is_probe = known.is_some();
        let Some(topic) = known.filter(|_| affordable) else {
            if is_probe && self.probe == Probe::Ping {
                self.staged = Some(staged);
                let packet = encode(codec::PINGREQ, &[]);
                self.awaited = Some(Awaited { packet, kind: codec::PINGREQ, id: 0, due: now, tries: 0, is_probe });
                return;
            }
            let Some(topic) = self.topics.register(&message.topic, false) else {
                return self.skip(&staged, "its topics have reached limits.subscriptions");
            };
            let id = (u16::from_be_bytes(crate::common::random()) % ID_LIMIT).max(1);
            let register =
                encode(codec::REGISTER, &[&topic.to_be_bytes(), &id.to_be_bytes(), message.topic.as_bytes()]);
            staged.registered = true;
            self.staged = Some(staged);
            self.awaited = Some(Awaited { packet: register, kind: codec::REGISTER, id, due: now, tries: 0, is_probe });
            return;
        };
        let (kind, field) = topic.field();
        let flags = (u8::from(staged.duplicate) * Flags::DUP)
            | (grant.qos << 5)
            | (u8::from(grant.retain) * Flags::RETAIN)
            | kind;
        let publish = encode(codec::PUBLISH, &[&[flags], &field, &staged.id.to_be_bytes(), &message.payload]);
        if grant.qos == 0 {
            self.send(publish);
        } else {
            self.expect(codec::PUBLISH, staged.id, publish, now);
            self.staged = Some(staged);
        }
    }

    fn expect(&mut self, kind: u8, id: u16, packet: Vec<u8>, now: Instant) {
        self.awaited = Some(Awaited { packet, kind, id, due: now, tries: 0, is_probe: false });
    }

    fn skip(&self, staged: &Staged, cause: &str) {
        if let Some(attachment) = &self.attachment {
            attachment
                .client()
                .warn(format_args!("it misses a message to {:?}: {cause}", &*staged.delivery.message.topic));
            attachment.abandon(staged.id);
        }
    }

    pub(super) fn answered(&mut self, answer: &Packet, now: Instant) {
        let awaited = self.awaited.as_ref().map(|awaited| (awaited.kind, awaited.id));
        if matches!(*answer, Packet::PubAck { topic, .. } if self.topics.name(&Topic::Registered(topic)).is_some()) {
            self.used_topic_id(now);
        }
        let Some(attachment) = &self.attachment else { return };
        match *answer {
            // On congestion, the packet is sent again after the usual retry interval.
            Packet::RegAck { code: CONGESTION, .. } | Packet::PubAck { code: CONGESTION, .. } => {
                return self.awaited.iter_mut().for_each(|awaited| awaited.tries = 0);
            }
            Packet::RegAck { id, code } if awaited == Some((codec::REGISTER, id)) => {
                self.credit.prove(now);
                let name = self.staged.as_ref().map(|staged| staged.delivery.message.topic.clone()).unwrap_or_default();
                // A topic with a short name or a predefined id was registered only to verify the address.
                if code == ACCEPTED && self.topics.known(&name).is_none() {
                    self.topics.register(&name, true);
                } else if let Some(staged) = self.staged.take_if(|_| self.topics.known(&name).is_none()) {
                    self.topics.mark_refused(&name);
                    self.skip(&staged, "it has refused the topic");
                }
            }
            Packet::PubAck { topic, id, code } if awaited == Some((codec::PUBLISH, id)) => {
                let Some(staged) = self.staged.take_if(|staged| staged.delivery.grant.qos == 1 || code != ACCEPTED)
                else {
                    return;
                };
                match code {
                    ACCEPTED => attachment.acknowledged(id),
                    INVALID_TOPIC if !staged.registered && self.topics.name(&Topic::Registered(topic)).is_some() => {
                        self.topics.mark_unknown();
                        self.staged = Some(staged);
                    }
                    _ => self.skip(&staged, "it has refused it"),
                }
            }
            Packet::PubAck { code: INVALID_TOPIC, .. } => return self.topics.mark_unknown(),
            Packet::PubRec(id) if awaited == Some((codec::PUBLISH, id)) && attachment.received(id) => {
                self.staged = None
            }
            Packet::PubComp(id) if awaited == Some((codec::PUBREL, id)) => attachment.completed(id),
            _ => return,
        }
        self.awaited = None;
    }
}
