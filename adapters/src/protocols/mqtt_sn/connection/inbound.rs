//! What a client registers, publishes and subscribes to.

use std::{
    collections::VecDeque,
    hash::{DefaultHasher, Hash, Hasher},
    time::Instant,
};

use bytes::Bytes;
use waystation_store::{Hints, Refusal};

use super::Connection;
use crate::{
    api::{
        Draft, Refused, Verdict,
        sessions::{SubscribeError, SubscribeOptions},
    },
    common::topic,
    protocols::mqtt_sn::codec::{self, ACCEPTED, CONGESTION, Flags, INVALID_TOPIC, NOT_SUPPORTED, Topic, encode},
};

/// The standard allows a client one unacknowledged message. This limit tolerates clients that have more.
const MAX_RECENT: usize = 32;

/// The last message under each recent message id, so that a retransmission is not stored again.
#[derive(Default)]
pub struct Recent(VecDeque<Seen>);

struct Seen {
    id: u16,
    fingerprint: u64,
    stored: bool,
}

fn pubrec(id: u16) -> Vec<u8> {
    encode(codec::PUBREC, &[&id.to_be_bytes()])
}

fn code_of(verdict: Verdict) -> u8 {
    match verdict {
        Ok(_) => ACCEPTED,
        Err(
            Refused::Store(Refusal::TooLarge)
            | Refused::TooLarge
            | Refused::NotAuthorized
            | Refused::NotTrusted
            | Refused::Topic(_),
        ) => NOT_SUPPORTED,
        Err(Refused::Store(_) | Refused::RetainedFull) => CONGESTION,
    }
}

impl Connection {
    pub(super) fn register(&mut self, id: u16, name: &str) {
        let registered = match topic::check_topic(name) {
            Ok(()) => self.topics.register(name, true).ok_or((CONGESTION, "limits.subscriptions is reached".into())),
            Err(error) => Err((NOT_SUPPORTED, error.to_string())),
        };
        let (topic, code) = registered.map(|topic| (topic, ACCEPTED)).unwrap_or_else(|(code, cause)| {
            self.attachment
                .iter()
                .for_each(|attachment| attachment.client().warn(format_args!("cannot register a topic: {cause}")));
            (0, code)
        });
        self.in_turn(encode(codec::REGACK, &[&topic.to_be_bytes(), &id.to_be_bytes(), &[code]]));
    }

    pub(super) fn publish(&mut self, flags: Flags, topic: &Topic, id: u16, payload: Bytes, now: Instant) {
        let name = self.topics.name(topic);
        if name.is_some() && matches!(topic, Topic::Registered(_)) {
            self.used_topic_id(now);
        }
        let Some(attachment) = &self.attachment else { return };
        let (qos, field) = (flags.qos().unwrap_or(0), topic.field().1);
        let puback = move |code: u8| encode(codec::PUBACK, &[&field, &id.to_be_bytes(), &[code]]);
        let Some(name) = name else {
            attachment.client().warn(format_args!(
                "a message is refused: its topic id is unknown; register it, or add it to `predefined`"
            ));
            return self.in_turn(puback(INVALID_TOPIC));
        };
        let mut hasher = DefaultHasher::new();
        (&name, &payload).hash(&mut hasher);
        let (fingerprint, marked) = (hasher.finish(), flags.has(Flags::DUP));
        let mut draft =
            Draft::new(name.into(), payload, Hints { qos, retain: flags.has(Flags::RETAIN), ..Hints::default() });
        let last =
            self.recent.0.iter().find(|seen| seen.id == id).map(|seen| (seen.fingerprint == fingerprint, seen.stored));

        // A simple device gives every message the same id, and may sleep before it has released one. So the
        // id alone never makes a message a repeat.
        match (qos, last) {
            (1, Some((true, true))) if marked => return self.in_turn(puback(ACCEPTED)),
            (1, Some((true, false))) if marked => return,
            (2, _) => {
                if !last.map_or(marked, |(same, _)| same) && attachment.is_claimed(id) {
                    drop(attachment.release(id));
                }
                let Some(claimed) = attachment.claim(id, draft) else {
                    // The duplicate is answered once the first copy is stored or refused.
                    return self.after(self.ingress.broker().barrier(), move |connection, _| {
                        connection
                            .attachment
                            .as_ref()
                            .is_some_and(|attachment| attachment.is_claimed(id))
                            .then(|| pubrec(id))
                    });
                };
                draft = claimed;
            }
            _ => {}
        }
        let acknowledgement = attachment.publish(vec![draft]);
        if qos > 0 {
            self.recent.0.retain(|seen| seen.id != id);
            self.recent.0.push_front(Seen { id, fingerprint, stored: false });
            self.recent.0.truncate(MAX_RECENT);
        }
        self.after(acknowledgement, move |connection, verdict| {
            connection.recent.0.retain_mut(|seen| {
                let this = (seen.id, seen.fingerprint) == (id, fingerprint);
                seen.stored |= this && verdict.is_ok();
                !this || verdict.is_ok()
            });
            match (qos, verdict) {
                (0, Ok(_)) => None,
                (2, Ok(_)) => Some(pubrec(id)),
                _ => Some(puback(code_of(verdict))),
            }
        });
    }

    pub(super) fn release(&mut self, id: u16) {
        if let Some((_, saved)) = self.attachment.as_ref().map(|attachment| attachment.release(id)) {
            self.after(saved, move |_, verdict| verdict.is_ok().then(|| encode(codec::PUBCOMP, &[&id.to_be_bytes()])));
        }
    }

    pub(super) fn subscribe(&mut self, flags: Flags, id: u16, filter: &Topic) {
        let qos = flags.qos().unwrap_or(0);
        let suback = move |topic: u16, code: u8| {
            encode(codec::SUBACK, &[&[qos << 5], &topic.to_be_bytes(), &id.to_be_bytes(), &[code]])
        };
        let Some((attachment, name)) = self.attachment.as_ref().zip(self.topics.name(filter)) else {
            return self.in_turn(suback(0, INVALID_TOPIC));
        };
        let topic = match filter {
            Topic::Predefined(id) => Some(*id),
            Topic::Name(name) if topic::check_name(name).is_ok() && !name.starts_with("$share/") => {
                self.topics.register(name, true)
            }
            _ => Some(0),
        };
        let Some(topic) = topic else { return self.in_turn(suback(0, CONGESTION)) };
        // The SUBACK may give it the id that an unanswered REGISTER was to give.
        self.awaited.take_if(|awaited| awaited.is_register());
        let (mut results, saved) =
            attachment.subscribe(vec![(name, SubscribeOptions { qos, ..SubscribeOptions::default() })]);
        self.after(saved, move |_, verdict| {
            Some(match (results.pop(), verdict) {
                (Some(Ok(_)), Ok(_)) => suback(topic, ACCEPTED),
                (Some(Err(SubscribeError::Filter(_) | SubscribeError::NotAuthorized)), _) => suback(0, NOT_SUPPORTED),
                _ => suback(0, CONGESTION),
            })
        });
    }

    pub(super) fn unsubscribe(&mut self, id: u16, filter: &Topic) {
        let names = Vec::from_iter(self.topics.name(filter));
        if let Some((_, saved)) = self.attachment.as_ref().map(|attachment| attachment.unsubscribe(&names)) {
            self.after(saved, move |_, verdict| verdict.is_ok().then(|| encode(codec::UNSUBACK, &[&id.to_be_bytes()])));
        }
    }
}
