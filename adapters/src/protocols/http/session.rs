//! A `/ws` peer's persistent session: its events wait on disk until it has acknowledged them.

use std::{collections::VecDeque, sync::Arc};

use http::StatusCode;
use serde_json::Value;
use waystation_store::{Fields, Message};

use super::failure::Failure;
use crate::api::{
    Acknowledgement, Client,
    sessions::{Attachment, ConnectOptions, Outgoing, SubscribeOptions},
};

/// Events that may be unacknowledged.
const WINDOW: usize = 64;
const MAX_NAME: usize = 1024;

pub struct Session {
    pub attachment: Attachment,
    /// Each event's id, and its number in the session.
    unacknowledged: VecDeque<(String, u16)>,
}

impl Session {
    /// Opens the same session that an MQTT client with `name` as its client id would have.
    pub fn open(peer: &Client, name: &str) -> Result<Self, Failure> {
        if !(1..=MAX_NAME).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Failure::new(StatusCode::BAD_REQUEST, "a session's name is 1 to 1024 bytes of plain text"));
        }
        let client: Arc<Client> = peer.ingress.client("ws", Some(name), peer.identity.clone(), peer.address);
        let options = ConnectOptions {
            clean_start: false,
            expiry: peer.ingress.broker().allowed_expiry(u32::MAX),
            will: None,
            window: WINDOW,
        };
        let connected = peer.ingress.broker().connect(&client, options);
        let (attachment, ..) = connected.map_err(|error| Failure::new(StatusCode::SERVICE_UNAVAILABLE, error))?;
        Ok(Self { attachment, unacknowledged: VecDeque::new() })
    }

    pub fn subscribe(&self, filter: String) -> Result<Acknowledgement, Failure> {
        if !self.attachment.client().may_follow(&filter) {
            return Err(Failure::forbidden());
        }
        let options = SubscribeOptions {
            qos: 1,
            no_local: true,
            retain_handling: crate::api::sessions::RetainHandling::IfNew,
            ..SubscribeOptions::default()
        };
        let (results, acknowledgement) = self.attachment.subscribe(vec![(filter, options)]);
        results.into_iter().try_for_each(|result| result.map(drop))?;
        Ok(acknowledgement)
    }

    pub fn acknowledge(&mut self, ids: &[Value]) {
        for id in ids {
            let place = self.unacknowledged.iter().position(|(sent, _)| id == sent);
            if let Some((_, number)) = place.and_then(|place| self.unacknowledged.remove(place)) {
                self.attachment.acknowledged(number);
            }
        }
    }

    /// The next event, with what is left of its expiry as the header `ttl`. `None` if another connection has the
    /// session, or its queue cannot be read. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Message> {
        while !self.attachment.is_taken_over() {
            match self.attachment.next().ok()? {
                Some(Outgoing::Publish { delivery, id, expiry, .. }) => {
                    let mut event: Fields = (*delivery.message).clone();
                    event.hints.headers.splice(..0, expiry.map(|seconds| ("ttl".into(), seconds.to_string().into())));
                    match delivery.grant.qos {
                        0 => {}
                        1 => self.unacknowledged.push_back((event.id_text(), id)),
                        // QoS 2 state left by an MQTT client that had the session. `/ws` has no PUBREL step.
                        _ => self.attachment.abandon(id),
                    }
                    return Some(event.into());
                }
                Some(Outgoing::Release(id)) => self.attachment.completed(id),
                None => self.attachment.changed(true).await,
            }
        }
        None
    }
}
