//! One client after its CONNECT. It takes bytes and gives bytes, and owns no socket and no clock.
//!
//! All PUBLISH packets of one read are one submission. Responses wait in `replies` for the store's acknowledgement, and
//! are sent in the order of the packets that they answer [MQTT-4.6.0-2].

use std::{
    collections::{HashMap, VecDeque},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::BytesMut;
use bytestring::ByteString;
use waystation_store::{Message, Refusal};

use super::{
    codec::{self, Ack, Connect, Frame, Packet, Publish, PublishOut, Version, Violation, Welcome, reason},
    stamps::{self, Stamps},
    strings,
};
use crate::{
    api::{
        Accepted, Acknowledgement, Draft, MAX_PROPERTIES, Refused, Verdict,
        sessions::{Attachment, Burst, Ending, Grant, Outgoing, SubscribeError},
        settings::Limits,
    },
    common::topic::{self, TopicError},
};

/// It is announced and not enforced, since paho-python ignores it. Packet ids bound what QoS 2 can leave behind.
pub const RECEIVE_MAXIMUM: u16 = 1024;
pub const ALIAS_MAXIMUM: u16 = 64;
/// A client is not read while this many of its submissions wait for the disk: one in the sync that is under
/// way, and one for the next. What it sends meanwhile comes in one read, which is far cheaper than many.
const MAX_REPLIES: usize = 2;
/// Messages are taken from the session while less than this waits to be written.
const OUTPUT_TARGET: usize = 64 << 10;

pub fn max_packet(limits: &Limits) -> usize {
    limits.message_size.bytes().saturating_add(MAX_PROPERTIES).min(256 << 20)
}

pub struct Connection {
    version: Version,
    attachment: Attachment,
    pub keep_alive: u16,
    pub output: BytesMut,
    bridge: bool,
    gateway: bool,
    max_packet_in: usize,
    max_packet_out: usize,
    /// Made for the first alias, since few clients use any.
    aliases: Option<Box<Aliases>>,
    alias_maximum_out: u16,
    /// The PUBLISH packets of this read, and the id and QoS of each.
    drafts: Vec<Draft>,
    owed: Vec<(u16, u8)>,
    replies: VecDeque<(Acknowledgement, Reply)>,
    /// The number of pending CONNACKs and SUBACKs. No message may overtake them.
    held_back: usize,
    /// What [`Self::is_sending`] was when the session was last asked for messages. `None` if it may have more by now.
    asked: Option<bool>,
    phase: Phase,
}

#[derive(Default)]
struct Aliases {
    incoming: HashMap<u16, ByteString>,
    outgoing: HashMap<String, u16>,
}

enum Reply {
    Connack(Box<Welcome>),
    Published(Vec<(u16, u8)>),
    /// PUBREC for a QoS 2 message that was sent twice, once the first copy is stored or refused.
    Repeated(u16),
    Completed {
        id: u16,
        known: bool,
    },
    Subscribed {
        id: u16,
        results: Vec<Result<u8, SubscribeError>>,
    },
    Unsubscribed {
        id: u16,
        found: Vec<bool>,
    },
    Pong,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// Reading has stopped. Pending responses are sent, and then a DISCONNECT with this reason code, if any.
    Closing(Option<u8>),
    Closed,
}

impl Connection {
    pub fn new(
        version: Version,
        connect: &Connect,
        attachment: Attachment,
        welcome: Welcome,
        saved: Acknowledgement,
    ) -> Self {
        Self {
            version,
            attachment,
            keep_alive: connect.keep_alive,
            output: BytesMut::new(),
            bridge: connect.bridge,
            gateway: connect.gateway,
            max_packet_in: welcome.max_packet as usize,
            max_packet_out: connect.max_packet.map_or(usize::MAX, |max| max as usize),
            aliases: None,
            alias_maximum_out: connect.alias_maximum.min(ALIAS_MAXIMUM),
            drafts: Vec::new(),
            owed: Vec::new(),
            replies: [(saved, Reply::Connack(Box::new(welcome)))].into(),
            held_back: 1,
            asked: None,
            phase: Phase::Open,
        }
    }

    pub fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    /// Nothing is left to do but to write the output.
    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closed
    }

    pub fn is_idle(&self) -> bool {
        self.replies.is_empty()
    }

    pub fn waits_for_disk(&self) -> bool {
        self.replies.len() >= MAX_REPLIES
    }

    pub fn wants_input(&self) -> bool {
        self.is_open() && !self.waits_for_disk() && self.output.len() < self.max_packet_in + 2 * OUTPUT_TARGET
    }

    pub fn is_contested(&self) -> bool {
        self.attachment.is_contested()
    }

    /// Ends the connection from our side, or after the client's side has gone.
    pub fn close(&mut self, ending: Ending, code: Option<u8>) {
        if self.is_open() {
            if code == Some(reason::TAKEN_OVER) {
                self.attachment.client().note_takeover();
            }
            self.submit();
            // Detach before the pending responses are sent, since the client may reconnect before then.
            self.attachment.end(ending);
            self.phase = Phase::Closing(code);
        }
    }

    pub fn fail(&mut self, violation: Violation) {
        if self.is_open() {
            self.attachment.client().warn(format_args!("disconnected: {violation}"));
            self.close(Ending::Lost, Some(violation.code));
        }
    }

    /// Handles every whole packet in `input`. `is_fitted` says that its buffer is no larger than what it holds.
    pub fn receive(&mut self, input: &mut BytesMut, is_fitted: bool) {
        while self.is_open() {
            let handled = match Frame::split(input, self.max_packet_in) {
                Ok(Some(frame)) => frame.decode(self.version).and_then(|packet| self.handle(packet)),
                Ok(None) => break,
                Err(violation) => Err(violation),
            };
            handled.unwrap_or_else(|violation| self.fail(violation));
        }
        if let ([only], true) = (&mut self.drafts[..], is_fitted) {
            only.message.mark_detached();
        }
        self.submit();
    }

    fn handle(&mut self, packet: Packet) -> Result<(), Violation> {
        if !matches!(packet, Packet::Publish(_)) {
            self.ask_session_again();
        }
        match packet {
            Packet::Publish(publish) => return self.publish(publish),
            Packet::Ack { kind, id, .. } if self.is_wrong_answer(kind, id) => {
                return Err(Violation::protocol("an acknowledgement that does not fit its message's QoS"));
            }
            Packet::Ack { kind: Ack::PubAck, id, .. } => self.attachment.acknowledged(id),
            Packet::Ack { kind: Ack::PubRec, id, code: 0x80.. } => self.attachment.abandon(id),
            Packet::Ack { kind: Ack::PubRec, id, .. } => {
                if !self.attachment.received(id) && self.held_back == 0 {
                    codec::write_ack(&mut self.output, self.version, Ack::PubRel, id, reason::ID_NOT_FOUND);
                }
            }
            Packet::Ack { kind: Ack::PubComp, id, .. } => self.attachment.completed(id),
            Packet::Ack { kind: Ack::PubRel, id, .. } => {
                self.submit();
                let (known, acknowledgement) = self.attachment.release(id);
                self.replies.push_back((acknowledgement, Reply::Completed { id, known }));
            }
            Packet::Subscribe { id, mut filters } => {
                self.submit();
                for (_, options) in filters.iter_mut().filter(|_| self.bridge) {
                    (options.no_local, options.retain_as_published) = (true, true);
                }
                let (results, acknowledgement) = self.attachment.subscribe(filters);
                self.held_back += 1;
                self.replies.push_back((acknowledgement, Reply::Subscribed { id, results }));
            }
            Packet::Unsubscribe { id, filters } => {
                self.submit();
                let (found, acknowledgement) = self.attachment.unsubscribe(&filters);
                self.replies.push_back((acknowledgement, Reply::Unsubscribed { id, found }));
            }
            // PINGRESP waits behind pending responses, so it tells the client that all earlier packets are handled.
            Packet::Ping if !self.replies.is_empty() || !self.drafts.is_empty() => {
                self.submit();
                self.replies.push_back((self.attachment.broker().barrier(), Reply::Pong));
            }
            Packet::Ping => {
                self.attachment.heard();
                codec::write_pong(&mut self.output);
            }
            Packet::Disconnect { code, expiry } => {
                if expiry.is_some_and(|seconds| !self.attachment.set_expiry(seconds)) {
                    return Err(Violation::protocol("DISCONNECT gives an expiry to a session that had none"));
                }
                self.close(if code == reason::SUCCESS { Ending::Orderly } else { Ending::Lost }, None);
            }
        }
        Ok(())
    }

    fn is_wrong_answer(&self, kind: Ack, id: u16) -> bool {
        matches!(
            (kind, self.attachment.awaited_qos(id)),
            (Ack::PubAck, Some(0 | 2)) | (Ack::PubRec, Some(1)) | (Ack::PubComp, Some(1 | 2))
        )
    }

    fn publish(&mut self, Publish { id, topic, alias, hints, payload }: Publish) -> Result<(), Violation> {
        let (topic, qos) = (self.resolve(topic, alias)?, hints.qos);
        if topic::has_wildcard(&topic) {
            return Err(Violation { code: reason::BAD_TOPIC, what: "PUBLISH to a topic with + or # in it" });
        }
        let mut draft = match self.gateway {
            true => stamps::draft(topic, payload, hints, self.attachment.client().is_trusted()),
            false => Draft::new(topic, payload, hints),
        };
        if qos == 2 {
            let Some(claimed) = self.attachment.claim(id, draft) else {
                self.submit();
                self.replies.push_back((self.attachment.broker().barrier(), Reply::Repeated(id)));
                return Ok(());
            };
            draft = claimed;
        }
        self.drafts.push(draft);
        self.owed.push((id, qos));
        Ok(())
    }

    fn resolve(&mut self, topic: ByteString, alias: Option<u16>) -> Result<ByteString, Violation> {
        match alias {
            None if topic.is_empty() => Err(Violation::protocol("PUBLISH with an empty topic")),
            None => Ok(topic),
            Some(alias) if alias == 0 || alias > ALIAS_MAXIMUM => {
                Err(Violation { code: reason::BAD_ALIAS, what: "a topic alias outside the range that it was given" })
            }
            Some(alias) if topic.is_empty() => self
                .aliases
                .as_ref()
                .and_then(|aliases| aliases.incoming.get(&alias))
                .cloned()
                .ok_or(Violation::protocol("a topic alias that it has not set")),
            Some(_) if topic.len() > topic::MAX_LEN => {
                Err(Violation { code: reason::BAD_TOPIC, what: "an alias for a topic longer than 1024 bytes" })
            }
            Some(alias) => {
                // A copy, so that it does not hold on to the read buffer.
                self.aliases.get_or_insert_default().incoming.insert(alias, topic.to_string().into());
                Ok(topic)
            }
        }
    }

    fn submit(&mut self) {
        if !self.drafts.is_empty() {
            let acknowledgement = self.attachment.publish(std::mem::take(&mut self.drafts));
            self.replies.push_back((acknowledgement, Reply::Published(std::mem::take(&mut self.owed))));
        }
    }

    /// Writes the responses whose submissions the store has acknowledged. Ready if that changed anything.
    pub fn poll_replies(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let mut progress = Poll::Pending;
        while let Some((acknowledgement, _)) = self.replies.front_mut()
            && let Poll::Ready(verdicts) = Pin::new(acknowledgement).poll(context)
            && let Some((_, reply)) = self.replies.pop_front()
        {
            progress = Poll::Ready(());
            if let Err(code) = self.answer(reply, &verdicts) {
                // Nothing after the refusal is acknowledged, so the client sends all of it again, in order.
                self.close(Ending::Lost, None);
                self.replies.clear();
                self.phase = Phase::Closing(code);
            }
        }
        if progress.is_ready() && self.replies.is_empty() {
            self.replies = VecDeque::new();
        }
        if let (Phase::Closing(code), true) = (self.phase, self.replies.is_empty()) {
            code.inspect(|code| codec::write_disconnect(&mut self.output, self.version, *code));
            self.phase = Phase::Closed;
            return Poll::Ready(());
        }
        progress
    }

    /// An error closes the connection, with the reason code for a DISCONNECT if one is to be sent.
    fn answer(&mut self, reply: Reply, verdicts: &[Verdict]) -> Result<(), Option<u8>> {
        // A PUBREL that followed a duplicate PUBLISH has already freed the packet id.
        let released = |wanted| {
            self.replies.iter().any(|(_, later)| matches!(later, Reply::Completed { id, known: true } if *id == wanted))
        };
        let (out, version, refused) =
            (&mut self.output, self.version, verdicts.iter().find_map(|verdict| verdict.err()));
        let (start, is_one_packet) = (out.len(), !matches!(reply, Reply::Published(_)));
        match (reply, refused) {
            (Reply::Published(owed), _) => {
                for ((id, qos), verdict) in owed.into_iter().zip(verdicts).filter(|((_, qos), _)| *qos > 0) {
                    // MQTT 3 has no negative acknowledgement, so a refusal closes the connection. The exception is a
                    // bridge's own status under $SYS, which is no reading and is acknowledged and dropped.
                    if verdict.is_err_and(|refused| refused != Refused::Topic(TopicError::Reserved))
                        && version != Version::V5
                    {
                        return Err(None);
                    }
                    // A gateway must tell "too large" from a full store, though the standard lists no such PUBACK code.
                    let too_large = self.gateway && *verdict == Err(Refused::TooLarge);
                    let code = if too_large { reason::TOO_LARGE } else { code_of(*verdict) };
                    codec::write_ack(out, version, if qos == 1 { Ack::PubAck } else { Ack::PubRec }, id, code);
                }
            }
            (Reply::Connack(_), Some(refused)) => {
                self.attachment.client().warn(format_args!("cannot connect: {refused}"));
                codec::write_connack(out, version, Err(reason::UNAVAILABLE));
                self.attachment.end(Ending::Orderly);
                return Err(None);
            }
            (_, Some(refused)) => return Err(Some(code_of(Err(refused)))),
            (Reply::Connack(welcome), None) => {
                self.held_back -= 1;
                welcome.write(out, version, self.max_packet_out);
            }
            (Reply::Repeated(id), None) if self.attachment.is_claimed(id) || released(id) => {
                codec::write_ack(out, version, Ack::PubRec, id, reason::SUCCESS)
            }
            (Reply::Repeated(_), None) => return Err(Some(reason::UNSPECIFIED)),
            (Reply::Completed { id, known }, None) => {
                codec::write_ack(
                    out,
                    version,
                    Ack::PubComp,
                    id,
                    if known { reason::SUCCESS } else { reason::ID_NOT_FOUND },
                );
            }
            (Reply::Subscribed { id, results }, None) => {
                self.held_back -= 1;
                codec::write_suback(out, version, id, &results);
            }
            (Reply::Unsubscribed { id, found }, None) => codec::write_unsuback(out, version, id, &found),
            (Reply::Pong, None) => codec::write_pong(out),
        }
        if is_one_packet && out.len() - start > self.max_packet_out {
            out.truncate(start);
            let fault = "the answer to so many filters is above its maximum packet size";
            self.attachment.client().warn(format_args!("disconnected: {fault}"));
            return Err(Some(reason::TOO_LARGE));
        }
        Ok(())
    }

    fn is_sending(&self) -> bool {
        self.is_open() && self.held_back == 0 && self.output.len() < OUTPUT_TARGET
    }

    /// Resolves when [`Self::send`] has work, or the session is contested. The future does not borrow `self`.
    pub fn session_changed(&self) -> impl Future<Output = ()> + use<> {
        self.attachment.changed(self.is_sending())
    }

    pub fn ask_session_again(&mut self) {
        self.asked = None;
    }

    /// Moves the session's messages to the output, if it can have any. [`Self::session_changed`] must then be called
    /// anew, and true is returned.
    pub fn send(&mut self) -> bool {
        if self.asked == Some(self.is_sending()) {
            return false;
        }
        while self.is_sending() {
            if let Some(burst) = self.attachment.next_burst() {
                self.write_burst(&burst);
                continue;
            }
            match self.attachment.next() {
                Ok(Some(Outgoing::Release(id))) => {
                    codec::write_ack(&mut self.output, self.version, Ack::PubRel, id, reason::SUCCESS)
                }
                Ok(Some(Outgoing::Publish { delivery, id, duplicate, expiry })) => {
                    self.write(&delivery.message, &delivery.grant, (id, duplicate, expiry))
                }
                Ok(None) => break,
                Err(_) => {
                    self.fail(Violation { code: reason::UNSPECIFIED, what: "its session's queue cannot be read" })
                }
            }
        }
        self.asked = Some(self.is_sending());
        true
    }

    fn write_burst(&mut self, burst: &Burst) {
        match burst.messages() {
            // They have one topic, and MQTT 3 has no properties, so their packets differ only in the payload.
            all @ [first, _, ..] if self.version != Version::V5 && strings::is_plain(&first.topic) => {
                let payloads = all.iter().map(|message| &message.payload[..]);
                codec::write_burst(&mut self.output, &first.topic, burst.grant.retain, payloads);
            }
            all => all.iter().for_each(|message| self.write(message, &burst.grant, (0, false, None))),
        }
    }

    fn write(&mut self, message: &Message, grant: &Grant, (id, duplicate, expiry): (u16, bool, Option<u32>)) {
        if !strings::has_only_plain(message) {
            let fault =
                "a topic or property has a control character or a non-character, and is sent with ? in its place";
            self.attachment.client().warn(format_args!("{fault}"));
            let plain = Message::from(strings::made_plain(message)).with_hops(message.hops());
            return self.write(&plain, grant, (id, duplicate, expiry));
        }
        let aliases = self.aliases.as_ref().map(|aliases| &aliases.outgoing);
        let known = aliases.and_then(|aliases| aliases.get(&*message.topic)).copied();
        let fresh = Some(aliases.map_or(0, HashMap::len) as u16 + 1)
            .filter(|next| known.is_none() && *next <= self.alias_maximum_out);
        let stamps = match (self.version, message.hops()) {
            (Version::V5, 1..) => Some(Stamps::of(message, 0)),
            (Version::V5, 0) if self.gateway => Some(Stamps::for_gateway(message)),
            _ => None,
        };
        let stamps = stamps.as_ref().map(Stamps::pairs);
        let publish = PublishOut {
            stamps: stamps.as_ref().map_or(&[], |stamps| stamps),
            qos: grant.qos,
            retain: grant.retain,
            duplicate,
            expiry,
            alias: known.or(fresh),
            subscription_ids: &grant.ids,
            ..PublishOut::new(if known.is_some() { "" } else { &message.topic }, &message.payload, &message.hints, id)
        };
        if !publish.write(&mut self.output, self.version, self.max_packet_out) {
            // Too large for this client: as if it had been sent [MQTT-3.1.2-25].
            self.attachment.abandon(id);
        } else if let Some(alias) = fresh {
            self.aliases.get_or_insert_default().outgoing.insert(message.topic.to_string(), alias);
        }
    }
}

fn code_of(verdict: Verdict) -> u8 {
    match verdict {
        Ok(Accepted::Routed | Accepted::Duplicate) => reason::SUCCESS,
        Ok(Accepted::Unrouted) => reason::NO_SUBSCRIBERS,
        Err(Refused::NotAuthorized | Refused::NotTrusted | Refused::Topic(TopicError::Reserved)) => {
            reason::NOT_AUTHORIZED
        }
        Err(Refused::Topic(_)) => reason::BAD_TOPIC,
        Err(Refused::Store(Refusal::DiskFailed | Refusal::Closed)) => reason::UNSPECIFIED,
        Err(Refused::Store(_) | Refused::TooLarge | Refused::RetainedFull) => reason::QUOTA,
    }
}
