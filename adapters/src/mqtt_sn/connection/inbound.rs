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
    Draft, Refused, Verdict,
    broker::{SubscribeError, SubscribeOptions},
    mqtt_sn::codec::{self, ACCEPTED, CONGESTION, Flags, INVALID_TOPIC, NOT_SUPPORTED, Topic, encode},
    topic,
};

/// A client may have one message unacknowledged. This allows for those that have more.
const MAX_RECENT: usize = 32;

/// The last QoS 1 messages, so that one whose PUBACK was lost is not stored again.
#[derive(Default)]
pub struct Recent(VecDeque<Seen>);

struct Seen {
    fingerprint: u64,
    stored: bool,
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
        let Some(attachment) = &self.attachment else { return };
        let (qos, field) = (flags.qos().unwrap_or(0), topic.field().1);
        let puback = move |code: u8| encode(codec::PUBACK, &[&field, &id.to_be_bytes(), &[code]]);
        let Some(name) = self.topics.name(topic) else {
            attachment.client().warn(format_args!(
                "a message is refused: its topic id is unknown; register it, or add it to `predefined`"
            ));
            return self.in_turn(puback(INVALID_TOPIC));
        };
        if matches!(topic, Topic::Registered(_)) {
            self.credit.prove(now);
        }
        let mut hasher = DefaultHasher::new();
        (id, &name, &payload).hash(&mut hasher);
        let fingerprint = hasher.finish();
        let draft =
            Draft::new(name.into(), payload, Hints { qos, retain: flags.has(Flags::RETAIN), ..Hints::default() });

        if qos == 2 {
            let pubrec = encode(codec::PUBREC, &[&id.to_be_bytes()]);
            return match attachment.claim(id, draft) {
                Some(draft) => self.after(attachment.publish(vec![draft]), move |_, verdict| {
                    Some(if verdict.is_ok() { pubrec } else { puback(code_of(verdict)) })
                }),
                // Sent again: it is answered once the first copy's fate is known.
                None => self.after(self.ingress.broker().barrier(), move |connection, _| {
                    connection.attachment.as_ref().is_some_and(|attachment| attachment.is_claimed(id)).then_some(pubrec)
                }),
            };
        }
        // A simple device gives every message the same id, so without the DUP flag an equal one is a new one.
        match self.recent.0.iter().rfind(|seen| qos == 1 && flags.has(Flags::DUP) && seen.fingerprint == fingerprint) {
            Some(Seen { stored: true, .. }) => return self.in_turn(puback(ACCEPTED)),
            Some(Seen { stored: false, .. }) => return,
            None if qos == 1 => {
                self.recent.0.push_back(Seen { fingerprint, stored: false });
                self.recent.0.drain(..self.recent.0.len().saturating_sub(MAX_RECENT));
            }
            None => {}
        }
        self.after(attachment.publish(vec![draft]), move |connection, verdict| {
            connection.recent.0.retain_mut(|seen| {
                seen.stored |= seen.fingerprint == fingerprint && verdict.is_ok();
                seen.fingerprint != fingerprint || verdict.is_ok()
            });
            (qos == 1 || verdict.is_err()).then(|| puback(code_of(verdict)))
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
