use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use tokio::time::{Instant, interval_at};
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config,
    tungstenite::{
        Error, Message as Frame,
        protocol::{WebSocketConfig, frame::coding::CloseCode},
    },
};
use waystation_store::{Message, Priority};

use crate::{
    api::uplink::{Answer, Command, Fault, Inbox, Link, Outage, Outbox, Ticket, Uplink, UplinkContext, Window},
    common::{envelope, secrets::quote, text::describe},
    net::{
        Framed, Proxy, Remote, Stream,
        meter::{Meter, Metered},
        web,
    },
};
use schemars::JsonSchema;

/// A frame ends with the envelope that brings it to this size. Servers often accept no more than 1 MiB.
const FRAME_BYTES: usize = 256 << 10;
/// Nothing is read while this many frames wait to be written, since what is read may need an answer.
const OUTPUT_LIMIT: usize = 16_384;
/// Larger than the largest message in Base64, since an unreadable frame would be redelivered for ever.
const MAX_FRAME: usize = 48 << 20;
const PING_EVERY: Duration = Duration::from_secs(30);
const SUBSCRIBED: &str = "subscribed";

pub struct WebSocketUplink(pub Arc<Options>);

pub struct Options {
    pub remote: Remote,
    pub proxy: Option<Proxy>,
    pub request: http::Request<()>,
    pub confirm: Confirm,
    pub batch: usize,
    pub subscribe: Vec<String>,
}

struct Connection {
    options: Arc<Options>,
    context: UplinkContext,
    meter: Meter,
    wire: Framed<WebSocketStream<Box<dyn Stream>>, Frame>,
    /// Tickets by message id. Two sources may have used the same id.
    unconfirmed: HashMap<String, VecDeque<Ticket>>,
    /// Each ping's payload, with the tickets of the frame before it.
    pings: VecDeque<([u8; 8], Vec<Ticket>)>,
    /// Each command's token is its id.
    inbox: Inbox<Option<String>>,
    /// The hop count and priority last sent to the peer, if it is a gateway.
    stated: Option<(u32, Priority)>,
}

/// A JSON object from the peer, which may also send an array of commands. Unknown fields are ignored.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Said<'a> {
    ack: Value,
    nack: Value,
    status: Value,
    error: Value,
    #[serde(borrow)]
    event: Option<&'a RawValue>,
}

#[async_trait]
impl Uplink for WebSocketUplink {
    fn window(&self) -> Window {
        Window { batch: self.0.batch, batches: 8 }
    }

    fn subscribes(&self) -> bool {
        !self.0.subscribe.is_empty()
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let Options { remote, proxy, request, subscribe, .. } = &*self.0;
        let stream = match proxy {
            Some(proxy) => remote.secure(crate::net::Counted::new(proxy.tunnel(remote).await?), &remote.host).await?,
            None => remote.connect().await?,
        };
        let mut request = request.clone();
        let key = tokio_tungstenite::tungstenite::handshake::client::generate_key();
        request.headers_mut().insert(http::header::SEC_WEBSOCKET_KEY, key.parse().map_err(Fault::outage)?);
        let (meter, most) = (Meter::default(), Some(MAX_FRAME));
        meter.start(context.client.ingress.broker().partial_packets.empty_share());
        let stream: Box<dyn Stream> = Box::new(Metered(stream, meter.clone()));
        let config = WebSocketConfig::default().read_buffer_size(16 << 10).max_frame_size(most).max_message_size(most);
        let (socket, answer) =
            client_async_with_config(request, stream, Some(config)).await.map_err(|error| match error {
                Error::Http(answer) => Fault::outage(format!(
                    "HTTP {}, and no WebSocket{}",
                    answer.status(),
                    web::advice(answer.status().as_u16())
                )),
                other => fault(other),
            })?;
        let subscription = |filter| json!({ "id": SUBSCRIBED, "subscribe": filter, "session": context.client_name() });
        let mut connection = Connection {
            options: Arc::clone(&self.0),
            context: context.clone(),
            meter,
            wire: Framed::new(socket),
            unconfirmed: HashMap::new(),
            pings: VecDeque::new(),
            inbox: Inbox::new(context),
            stated: answer.headers().contains_key(web::GATEWAY).then_some((0, Priority::Normal)),
        };
        connection.wire.output.extend(subscribe.iter().map(|filter| Frame::text(subscription(filter).to_string())));
        Ok(Outbox::spawn(|outbox| async move {
            outbox.set_gateway(connection.stated.is_some());
            if let Err(fault) = connection.converse(&outbox).await {
                return fault;
            }
            connection.wire.close().await;
            Fault::outage("the uplink has stopped")
        }))
    }
}

/// One id counts as a list of one.
fn ids(said: &Value) -> &[Value] {
    match said {
        Value::Array(ids) => ids,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

fn fault(error: Error) -> Fault {
    match error {
        Error::Io(error) => Remote::fault(&error),
        other => Fault::outage(describe(&other)),
    }
}

impl Connection {
    /// `Ok` means that the forwarder has dropped the link.
    async fn converse(&mut self, outbox: &Outbox) -> Result<(), Fault> {
        let (mut beats, mut heard) = (interval_at(Instant::now() + PING_EVERY, PING_EVERY), Instant::now());
        let mut unfinished = 0;
        loop {
            let (waiting, batch) = (self.wire.output.len(), self.options.batch);
            let reading = self.inbox.wants_more() && waiting < OUTPUT_LIMIT;
            tokio::select! {
                biased;
                () = outbox.closed() => return Ok(()),
                _ = beats.tick() => {
                    heard = if self.meter.is_growing(&mut unfinished) { Instant::now() } else { heard };
                    // While acknowledgements are pending, the forwarder's time-out applies, which allows for size.
                    let is_idle = self.unconfirmed.is_empty() && self.pings.is_empty();
                    if reading && is_idle && heard.elapsed() > PING_EVERY * 2 {
                        return Err(Fault::outage("timed out: the peer does not answer a ping"));
                    }
                    self.wire.output.extend((waiting == 0).then(|| Frame::Ping(Default::default())));
                }
                stored = self.inbox.stored() => {
                    let ids: Vec<String> = stored?.into_iter().flatten().collect();
                    self.wire.output.extend((!ids.is_empty()).then(|| Frame::text(json!({ "ack": ids }).to_string())));
                }
                messages = outbox.next(batch), if waiting == 0 => {
                    let is_alike = |(_, one): &(_, Message), (_, next): &(_, Message)| {
                        one.hints.priority() == next.hints.priority()
                    };
                    messages.chunk_by(is_alike).for_each(|alike| self.send(alike));
                }
                read = self.wire.turn(reading) => {
                    if let Some(frame) = read {
                        heard = Instant::now();
                        self.meter.reset();
                        self.hear(frame.unwrap_or(Err(Error::ConnectionClosed)).map_err(fault)?, outbox)?;
                    }
                }
            }
        }
    }

    /// The messages have one priority.
    fn send(&mut self, messages: &[(Ticket, Message)]) {
        let hops = messages.iter().map(|(_, message)| message.hops()).max().unwrap_or(0);
        let priority = messages.first().map(|(_, message)| message.hints.priority()).unwrap_or_default();
        if self.stated.as_mut().is_some_and(|told| std::mem::replace(told, (hops, priority)) != (hops, priority)) {
            self.wire.output.push_back(Frame::text(json!({ "hops": hops, "priority": priority.name() }).to_string()));
        }
        let mut rest = messages;
        while !rest.is_empty() {
            let sizes = rest.iter().scan(0, |sum, (_, message)| Some(std::mem::replace(sum, *sum + message.weight())));
            let (frame, later) = rest.split_at(sizes.take_while(|before| *before < FRAME_BYTES).count());
            let json = envelope::write_all(frame.iter().map(|(_, message)| &**message));
            self.wire.output.push_back(Frame::text(String::from_utf8_lossy(&json).into_owned()));
            if self.options.confirm == Confirm::Pong {
                // Random, since a peer may also send pongs unasked (RFC 6455, section 5.5.3).
                let mark = fastrand::u64(..).to_be_bytes();
                self.pings.push_back((mark, frame.iter().map(|(ticket, _)| *ticket).collect()));
                self.wire.output.push_back(Frame::Ping(mark.to_vec().into()));
            } else {
                frame.iter().for_each(|(ticket, message)| {
                    self.unconfirmed.entry(message.id_text()).or_default().push_back(*ticket)
                });
            }
            rest = later;
        }
    }

    fn hear(&mut self, frame: Frame, outbox: &Outbox) -> Result<(), Fault> {
        match frame {
            // A peer may answer only the last of several pings.
            Frame::Pong(payload) => {
                let answered =
                    self.pings.iter().position(|(mark, _)| *mark == payload[..]).map_or(0, |place| place + 1);
                self.pings
                    .drain(..answered)
                    .flat_map(|(_, tickets)| tickets)
                    .for_each(|ticket| outbox.answer(ticket, Answer::Confirmed));
            }
            Frame::Close(Some(close)) if close.code == CloseCode::Size => {
                return Err(Fault::Rejected(format!(
                    "the peer closes the connection: too large {}",
                    quote(close.reason.as_bytes())
                )));
            }
            Frame::Close(close) => {
                let said = close
                    .map(|close| format!(": {} {}", close.code, quote(close.reason.as_bytes())))
                    .unwrap_or_default();
                return Err(Fault::outage(format!("the peer closed the connection{said}")));
            }
            Frame::Text(_) | Frame::Binary(_) => return self.read(&frame.into_data(), outbox),
            Frame::Ping(_) | Frame::Frame(_) => {}
        }
        Ok(())
    }

    fn read(&mut self, json: &[u8], outbox: &Outbox) -> Result<(), Fault> {
        if let Ok(events) = serde_json::from_slice::<Vec<&RawValue>>(json) {
            events.into_iter().for_each(|event| self.take_command(event));
            return Ok(());
        }
        let said: Said<'_> = serde_json::from_slice(json).unwrap_or_default();
        said.event.into_iter().for_each(|event| self.take_command(event));
        ids(&said.ack)
            .iter()
            .filter_map(|id| self.ticket(id))
            .for_each(|ticket| outbox.answer(ticket, Answer::Confirmed));
        // An empty list beside an `ack` refuses nothing. By itself it refuses a frame that could not be read.
        if said.nack.is_null() || (ids(&said.nack).is_empty() && !said.ack.is_null()) {
            return Ok(());
        }
        let status = said.status.as_u64().and_then(|status| u16::try_from(status).ok()).unwrap_or(0);
        let cause =
            format!("the peer refuses it ({status}): {}", quote(said.error.as_str().unwrap_or_default().as_bytes()));
        match (ids(&said.nack), web::blames_message(status)) {
            ([id], _) if id == SUBSCRIBED => Err(Fault::outage(format!("subscribe: {cause}"))),
            ([id], true) if self.options.confirm == Confirm::Ack => {
                self.ticket(id).into_iter().for_each(|ticket| outbox.answer(ticket, Answer::Rejected(cause.clone())));
                Ok(())
            }
            (_, true) => Err(Fault::Rejected(cause)),
            (_, false) if web::refuses_message(status) => Err(Fault::Outage(Outage::refusal(cause))),
            (_, false) => Err(Fault::Outage(Outage::new(cause + web::advice(status)))),
        }
    }

    fn ticket(&mut self, id: &Value) -> Option<Ticket> {
        let (id, mut tickets) = self.unconfirmed.remove_entry(id.as_str()?)?;
        let oldest = tickets.pop_front();
        self.unconfirmed.extend((!tickets.is_empty()).then_some((id, tickets)));
        oldest
    }

    fn take_command(&mut self, event: &RawValue) {
        match Command::from_envelope(event.get().as_bytes()) {
            Ok(_) if self.options.subscribe.is_empty() => {
                self.context.warn("a command is passed over, since subscribe is not set")
            }
            Ok(command)
                if self
                    .options
                    .subscribe
                    .iter()
                    .any(|filter| crate::common::topic::matches(filter, &command.topic)) =>
            {
                let id = command.id.clone();
                self.inbox.push(command, id);
            }
            // Acknowledged anyway, or a session with an old filter would fill its window with such commands.
            Ok(command) => {
                self.context.warn("commands that match no filter in subscribe are dropped");
                self.inbox.skip(command.id);
            }
            Err(_) if self.options.subscribe.is_empty() => {}
            Err(cause) => {
                let id =
                    envelope::read(event.get().as_bytes()).ok().and_then(|(mut attributes, _)| attributes.remove("id"));
                self.inbox.push(Command::spoiled(&format!("it cannot be read: {cause}"), event.get().as_bytes()), id);
            }
        }
    }
}

/// What counts as the peer's confirmation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Confirm {
    /// The peer acknowledges the message by its id.
    #[default]
    Ack,
    /// The peer answers a ping that was sent after the message.
    Pong,
}
