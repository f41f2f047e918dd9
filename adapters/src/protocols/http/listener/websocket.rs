//! `/ws`, a small JSON protocol, and `/mqtt`, which is MQTT in binary frames.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension,
    extract::{
        State, WebSocketUpgrade,
        ws::{CloseFrame, Message as Frame, WebSocket, close_code, rejection::WebSocketUpgradeRejection},
    },
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use bytes::{Bytes, BytesMut};
use futures_util::{
    FutureExt, SinkExt, StreamExt,
    future::{self, BoxFuture, OptionFuture},
    stream::FuturesOrdered,
};
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout},
};
use waystation_store::Priority;
use waystation_store::{Fields, Hints};

use super::{Admitted, PATHS, Site, Visitor, topics};
use crate::{
    api::{Acknowledgement, Client, Draft, events::Event, sessions::Feed},
    common::envelope,
    net::{
        accept::{LoginDeadline, Peer},
        meter::Meter,
        web,
    },
    protocols::http::{failure::Failure, session::Session},
};

const PING_EVERY: Duration = Duration::from_secs(30);
/// A peer that has not answered for this long, or takes no frame for this long, has gone.
const PATIENCE: Duration = Duration::from_secs(75);
const LINGER: Duration = Duration::from_secs(2);
/// Requests that may wait for the disk before reading from the peer stops.
const MAX_PENDING: usize = 256;
const BUFFER: usize = 4096;

fn bounded(upgrade: WebSocketUpgrade, max: usize, site: &Site, visitor: &Visitor) -> (WebSocketUpgrade, Meter) {
    visitor.meter.start(site.ingress.broker().partial_packets.empty_share());
    (
        upgrade.read_buffer_size(BUFFER).write_buffer_size(BUFFER).max_message_size(max).max_frame_size(max),
        visitor.meter.clone(),
    )
}

pub async fn mqtt(
    State(site): State<Site>,
    Extension(visitor): Extension<Arc<Visitor>>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Response {
    let upgrade = match upgrade {
        Ok(upgrade) => upgrade,
        Err(fault) => {
            return Failure::new(fault.status(), format!("this is for MQTT over WebSocket; {PATHS}")).into_response();
        }
    };
    let (limits, address, certified) = (site.ingress.limits().clone(), visitor.address, visitor.certified.clone());
    let (upgrade, meter) = bounded(upgrade, limits.message_size.bytes() + (256 << 10), &site, &visitor);
    upgrade.protocols(["mqtt", "mqttv3.1"]).on_upgrade(move |socket| {
        let (peer, (ours, theirs)) = (
            Peer { address, certified, probation: LoginDeadline::lasting(limits.connect_time.0) },
            tokio::io::duplex(64 << 10),
        );
        let serve =
            crate::protocols::mqtt::serve(Box::new(theirs), Box::new(peer), site.ingress, site.stop.child_token());
        site.upgraded.track_future(async move {
            let (mut serve, mut carry) = (Box::pin(serve), Box::pin(carry(socket, ours, meter)));
            // The MQTT side decides when the connection ends, and its final packets must still be sent.
            tokio::select! {
                () = &mut serve => timeout(LINGER, carry).await.unwrap_or_default(),
                () = &mut carry => serve.await,
            }
        })
    })
}

/// Joins a WebSocket to a byte stream. A packet may span frames, and a frame may hold many [MQTT-6.0.0-2].
async fn carry(socket: WebSocket, stream: tokio::io::DuplexStream, meter: Meter) {
    let ((mut sink, mut frames), (mut reader, mut writer)) = (socket.split(), tokio::io::split(stream));
    let inward = async {
        while let Some(Ok(frame)) = frames.next().await {
            meter.reset();
            match frame {
                Frame::Binary(bytes) if writer.write_all(&bytes).await.is_ok() => {}
                Frame::Ping(_) | Frame::Pong(_) => {}
                _ => break,
            }
        }
        let _ = writer.shutdown().await;
    };
    let outward = async {
        let mut buffer = BytesMut::with_capacity(BUFFER);
        // Reading continues after a failed send, so that what the client sent before it left is still handled.
        while reader.read_buf(&mut buffer).await.is_ok_and(|read| read > 0) {
            let _ = sink.send(Frame::Binary(buffer.split().freeze())).await;
            buffer.reserve(BUFFER);
        }
        let _ = sink.close().await;
    };
    future::join(inward, outward).await;
}

/// A request from a `/ws` peer. The peer may also send an array of CloudEvents.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Command<'a> {
    /// Any JSON value. It is echoed in the answer.
    #[serde(default)]
    id: Value,
    publish: Option<String>,
    subscribe: Option<String>,
    unsubscribe: Option<String>,
    /// With `subscribe` or `unsubscribe`: the name of a persistent session.
    session: Option<String>,
    /// The ids of that session's events that the peer has stored.
    ack: Option<Vec<Value>>,
    /// From a gateway: the highest hop count of any message in the following frames.
    hops: Option<u32>,
    /// With `hops`: those messages' priority.
    priority: Option<String>,
    #[serde(default, borrow, deserialize_with = "even_null")]
    data: Option<&'a RawValue>,
    text: Option<String>,
    data_base64: Option<String>,
    content_type: Option<String>,
    #[serde(default)]
    retain: bool,
    /// The message's time to live, in seconds.
    ttl: Option<u32>,
}

fn even_null<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}

pub async fn json(
    State(site): State<Site>,
    Extension(visitor): Extension<Arc<Visitor>>,
    Admitted(client): Admitted,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let client = site.ingress.client("ws", None, client.identity.clone(), client.address);
    let (upgrade, meter) = bounded(upgrade, topics::max_batch_bytes(&client), &site, &visitor);
    upgrade.on_upgrade(move |socket| {
        // The connection was counted as HTTP until this moment, so counting it here cannot exceed the limit.
        let mut connection = site.ingress.broker().connections.empty_share();
        connection.force(1);
        let presence = client.connect_with(connection);
        let conversation = Conversation {
            feed: Feed::new(&client),
            client,
            socket,
            answers: FuturesOrdered::new(),
            session: None,
            hops: web::hops(&headers),
            priority: Priority::Normal,
            write_failed: false,
        };
        site.upgraded.clone().track_future(conversation.run(site, meter).map(move |()| drop(presence)))
    })
}

struct Conversation {
    socket: WebSocket,
    client: Arc<Client>,
    feed: Feed,
    session: Option<Session>,
    /// In the order of the requests.
    answers: FuturesOrdered<BoxFuture<'static, Value>>,
    /// The hop count that the peer last stated, if it is a gateway.
    hops: Option<u32>,
    priority: Priority,
    /// A send has failed. What the peer sent before it went is still read.
    write_failed: bool,
}

impl Conversation {
    async fn run(mut self, site: Site, meter: Meter) {
        let (mut heard, mut pings) =
            (Instant::now(), tokio::time::interval_at(Instant::now() + PING_EVERY, PING_EVERY));
        let (mut farewell, mut unfinished) = (None, 0);
        while heard.elapsed() < PATIENCE {
            let out = tokio::select! {
                biased;
                () = site.stop.cancelled() => break,
                Some(answer) = self.answers.next() => Frame::text(answer.to_string()),
                frame = self.socket.recv(), if self.answers.len() < MAX_PENDING => {
                    heard = Instant::now();
                    meter.reset();
                    site.ingress.room().await;
                    match frame {
                        Some(Ok(Frame::Text(text))) => self.handle(text.as_bytes()),
                        Some(Ok(Frame::Binary(bytes))) => self.handle(&bytes),
                        Some(Ok(Frame::Ping(_) | Frame::Pong(_))) => {}
                        Some(Err(error)) if error.to_string().contains("too long") => {
                            let reason = "above limits.message_size".into();
                            farewell = Some(CloseFrame { code: close_code::SIZE, reason });
                            break;
                        }
                        Some(Ok(Frame::Close(_)) | Err(_)) | None => break,
                    }
                    continue;
                }
                _ = pings.tick() => {
                    // A large frame that is still arriving delays the pong, so its progress counts as activity.
                    heard = if meter.is_growing(&mut unfinished) { Instant::now() } else { heard };
                    Frame::Ping(Bytes::new())
                }
                delivery = self.feed.next() => event(&delivery.message),
                Some(next) = OptionFuture::from(self.session.as_mut().map(Session::next)) => match next {
                    Some(message) => event(&message),
                    None => break,
                },
            };
            self.write_failed =
                self.write_failed || !matches!(timeout(PATIENCE, self.socket.send(out)).await, Ok(Ok(())));
        }
        let leave = async {
            while let Some(answer) = self.answers.next().await {
                let _ = self.socket.send(Frame::text(answer.to_string())).await;
            }
            let _ = self.socket.send(Frame::Close(farewell)).await;
        };
        let _ = timeout(LINGER, leave).await;
    }

    fn handle(&mut self, text: &[u8]) {
        let (ids, outcome) = if text.trim_ascii_start().starts_with(b"[") {
            let mut ids = Vec::new();
            let outcome = self.relay(text, &mut ids);
            (ids, outcome)
        } else {
            match serde_json::from_slice::<Command<'_>>(text) {
                Ok(Command { ack: Some(ids), .. }) => {
                    return self.session.iter_mut().for_each(|session| session.acknowledge(&ids));
                }
                Ok(Command { hops: hops @ Some(_), priority, .. }) => {
                    let priority = priority.filter(|_| self.client.is_trusted());
                    self.priority = priority.and_then(|name| Priority::from_name(&name)).unwrap_or_default();
                    return self.hops = hops;
                }
                Ok(mut command) => (vec![command.id.take()], self.obey(command)),
                Err(error) => (vec![id_of(text)], Err(Failure::new(StatusCode::BAD_REQUEST, error))),
            }
        };
        let client = Arc::clone(&self.client);
        let answer = async move {
            let stored = async {
                OptionFuture::from(outcome?)
                    .await
                    .into_iter()
                    .flatten()
                    .try_for_each(|verdict| verdict.map(drop).map_err(|refused| Failure::of(&client, refused)))
            };
            match stored.await {
                Ok(()) => json!({ "ack": ids }),
                Err(failure) => json!({ "nack": ids, "status": failure.status.as_u16(), "error": failure.text }),
            }
        };
        self.answers.push_back(answer.boxed());
    }

    fn relay(&self, text: &[u8], ids: &mut Vec<Value>) -> Result<Option<Acknowledgement>, Failure> {
        let events = Event::batch(text)?
            .into_iter()
            .map(|json| Event::structured(json.get().as_bytes()))
            .collect::<Result<Vec<Event>, _>>()?;
        ids.extend(events.iter().map(|event| event.id().into()));
        let drafts = events
            .into_iter()
            .map(|event| event.into_relayed(&self.client, None, false, self.hops))
            .map(|draft| draft.map(|draft| draft.at_priority(self.priority)))
            .collect::<Result<_, _>>()?;
        Ok(Some(self.submit(drafts)))
    }

    /// Publishes through the session if there is one, so that these messages are not echoed to it.
    fn submit(&self, drafts: Vec<Draft>) -> Acknowledgement {
        match &self.session {
            Some(session) => session.attachment.publish(drafts),
            None => self.client.submit(drafts),
        }
    }

    fn session(&mut self, name: &str) -> Result<&Session, Failure> {
        let session = match self.session.take() {
            Some(session) => session,
            None => Session::open(&self.client, name)?,
        };
        let is_same = session.attachment.client().name == name;
        Some(&*self.session.insert(session))
            .filter(|_| is_same)
            .ok_or_else(|| Failure::new(StatusCode::BAD_REQUEST, "a connection has one session"))
    }

    fn obey(&mut self, command: Command<'_>) -> Result<Option<Acknowledgement>, Failure> {
        let bad = |text: &str| Failure::new(StatusCode::BAD_REQUEST, text);
        match (command.publish, command.subscribe, command.unsubscribe) {
            (Some(topic), None, None) => {
                let payload = match (command.data, command.text, command.data_base64) {
                    (Some(json), None, None) => json.get().into(),
                    (None, text, None) => text.unwrap_or_default().into(),
                    (None, None, Some(encoded)) => {
                        BASE64.decode(encoded).map_err(|_| bad("data_base64 is not Base64"))?
                    }
                    _ => return Err(bad("give one of data, text and data_base64")),
                };
                let hints = Hints {
                    qos: 1,
                    retain: command.retain,
                    expiry: command.ttl,
                    content_type: command.content_type.map(Into::into),
                    ..Hints::default()
                };
                Ok(Some(self.submit(vec![Draft::new(topic.into(), payload.into(), hints)])))
            }
            (None, Some(filter), None) => match command.session {
                Some(name) => self.session(&name)?.subscribe(filter).map(Some),
                None => Ok(self.feed.subscribe(&filter, true).map(|()| None)?),
            },
            (None, None, Some(filter)) => {
                self.feed.unsubscribe(&filter);
                command.session.map(|name| Ok(self.session(&name)?.attachment.unsubscribe(&[filter]).1)).transpose()
            }
            _ => Err(bad("give one of publish, subscribe and unsubscribe")),
        }
    }
}

fn event(message: &Fields) -> Frame {
    let mut event = b"{\"event\":".to_vec();
    envelope::write(message, false, &mut event);
    Frame::text(String::from_utf8_lossy(&event).into_owned() + "}")
}

/// The id of a request that is otherwise not understood.
fn id_of(text: &[u8]) -> Value {
    #[derive(Deserialize)]
    struct Identified {
        id: Value,
    }
    serde_json::from_slice::<Identified>(text).map_or(Value::Null, |request| request.id)
}
