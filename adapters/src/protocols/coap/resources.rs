//! What requests mean: POST and PUT publish, GET reads or observes, DELETE clears.

use std::{net::SocketAddr, sync::Arc, time::Instant};

use bytes::Bytes;
use coap_lite::{CoapOption, MessageClass, Packet, RequestType, ResponseType};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use waystation_store::{Hints, Message, Refusal};

use super::{
    blocks::{Body, Transfers},
    exchange::{Event, Exchanges, Peer, Ticket},
    formats,
    observers::{self, Observers},
    packet::{self, Block, ECHO, failure, unavailable},
};
use crate::{
    api::{
        Client, Draft, Ingress, Refused, Verdict,
        access::{Credentials, Denied, Identity, Right},
    },
    common::topic::{self, TopicError},
};

/// Requests that may wait for the disk or for a password check.
const MAX_PENDING: usize = 8192;

const MAX_LINKS: usize = 1000;
const DISCOVERY: &str = ".well-known/core";
/// The critical options that are understood: Uri-Host, -Port, -Path and -Query, Accept, Block2 and Block1.
const CRITICAL: [u16; 7] = [3, 7, 11, 15, 17, 23, 27];
const PROXY_OPTIONS: [u16; 2] = [35, 39];
const NOT_IN_A_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Who sent a datagram.
#[derive(Debug, Clone)]
pub struct Sender {
    pub peer: Peer,
    pub address: SocketAddr,
    /// The identity of the sender's pre-shared key.
    pub proven: Option<String>,
}

pub struct Request {
    ticket: Ticket,
    packet: Packet,
    address: SocketAddr,
}

/// The result of asynchronous work that has completed.
pub enum Due {
    Admitted(Box<Request>, Result<Identity, Denied>),
    Answer(Ticket, Packet),
    Notification(observers::Due),
}

pub struct Resources {
    ingress: Ingress,
    pub exchanges: Exchanges,
    transfers: Transfers,
    observers: Observers,
    pending: FuturesUnordered<BoxFuture<'static, Due>>,
}

/// The value of `name=value` in the query. A bare name has the empty value.
fn query<'a>(request: &'a Packet, name: &str) -> Option<&'a [u8]> {
    packet::values(request, CoapOption::UriQuery).find_map(|part| match part.strip_prefix(name.as_bytes())? {
        [] => Some(&[][..]),
        rest => rest.strip_prefix(b"="),
    })
}

impl Resources {
    pub fn new(ingress: Ingress) -> Self {
        let transfers = Transfers::new(ingress.limits(), Arc::clone(&ingress.broker().partial_packets));
        Self {
            ingress,
            transfers,
            exchanges: Exchanges::default(),
            observers: Observers::default(),
            pending: FuturesUnordered::new(),
        }
    }

    pub fn receive(&mut self, sender: &Sender, datagram: &[u8], now: Instant) {
        match self.exchanges.receive(sender.peer, datagram, now) {
            Some(Event::Request(ticket, packet)) => {
                self.admit(sender, Request { ticket, packet, address: sender.address }, now)
            }
            Some(Event::Settled { peer, token, acknowledged }) => self.observers.settled((peer, token), acknowledged),
            Some(Event::Malformed) => {
                self.ingress.warn(format_args!("{}: a malformed CoAP datagram is dropped", sender.address.ip()))
            }
            None => {}
        }
        self.observers.resume(&self.transfers, now);
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Safe to cancel.
    pub async fn due(&mut self) -> Due {
        // Only a datagram or a tick frees room, and this method is called again after either.
        let may_notify = self.exchanges.may_notify();
        tokio::select! {
            Some(due) = self.pending.next() => due,
            due = self.observers.next(), if may_notify => Due::Notification(due),
            else => std::future::pending().await,
        }
    }

    pub fn handle(&mut self, due: Due, now: Instant) {
        match due {
            Due::Answer(ticket, response) => self.exchanges.respond(ticket, response, now),
            Due::Admitted(request, Ok(identity)) => self.serve(*request, identity, now),
            Due::Admitted(request, Err(Denied::Busy)) => {
                self.exchanges.respond(request.ticket, unavailable("busy"), now)
            }
            Due::Admitted(request, Err(_)) => {
                self.exchanges.respond(request.ticket, failure(ResponseType::Unauthorized, "not authorized"), now)
            }
            Due::Notification(due) => self.observers.notify(due, &mut self.transfers, &mut self.exchanges, now),
        }
        self.observers.resume(&self.transfers, now);
    }

    /// How soon [`Self::tick`] must be called again.
    pub fn next_tick(&self) -> Option<std::time::Duration> {
        let busy = !self.transfers.is_idle() || !self.observers.is_idle();
        self.exchanges.next_tick().into_iter().chain(busy.then_some(std::time::Duration::from_secs(1))).min()
    }

    pub fn tick(&mut self, now: Instant) {
        for lost in self.exchanges.tick(now) {
            if let Event::Settled { peer, token, acknowledged } = lost {
                self.observers.settled((peer, token), acknowledged);
            }
        }
        self.transfers.tick(now);
        self.observers.resume(&self.transfers, now);
    }

    fn admit(&mut self, sender: &Sender, request: Request, now: Instant) {
        if self.pending.len() >= MAX_PENDING {
            return self.exchanges.respond(request.ticket, unavailable(Refusal::Busy), now);
        }
        let user = query(&request.packet, "u").map(|user| String::from_utf8_lossy(user).into_owned());
        let shown = Credentials {
            proven: sender.proven.clone(),
            user,
            password: query(&request.packet, "p").map(Vec::from),
            token: None,
        };
        let ingress = self.ingress.clone();
        let mut admitted = async move {
            let identity = ingress.admit(request.address, shown).await;
            Due::Admitted(Box::new(request), identity)
        }
        .boxed();
        // Only hashing a password takes time. All other requests are served in arrival order.
        match (&mut admitted).now_or_never() {
            Some(due) => self.handle(due, now),
            None => self.pending.push(admitted),
        }
    }

    fn serve(&mut self, mut request: Request, identity: Identity, now: Instant) {
        let client = self.ingress.client("coap", None, identity, request.address);
        let outcome = check(&request.packet).and_then(|path| match request.packet.header.code {
            MessageClass::Request(RequestType::Get) => Err(self.get(&client, &request, &path, now)),
            MessageClass::Request(RequestType::Post | RequestType::Put) if path != DISCOVERY => {
                self.draft(&client, &mut request, path, now).map(|draft| (draft, ResponseType::Changed))
            }
            MessageClass::Request(RequestType::Delete) if path != DISCOVERY => {
                Ok((Draft::clearing(path.into()), ResponseType::Deleted))
            }
            _ => Err(packet::response(ResponseType::MethodNotAllowed)),
        });
        let (draft, code) = match outcome {
            Ok(accepted) => accepted,
            Err(response) => return self.exchanges.respond(request.ticket, response, now),
        };
        let (acknowledgement, block) =
            (client.submit(vec![draft]), Block::of(&request.packet, CoapOption::Block1).flatten());
        let (ticket, too_large) = (request.ticket, self.transfers.too_large());
        let answer = async move {
            let verdict = acknowledgement.single().await;
            let mut response = if verdict == Err(Refused::TooLarge) { too_large } else { response_to(verdict, code) };
            block.filter(|_| verdict.is_ok()).inspect(|block| block.put(&mut response, CoapOption::Block1));
            Due::Answer(ticket, response)
        };
        self.pending.push(answer.boxed());
    }

    /// Returns the message that a POST or PUT completes, or else the response to send at once.
    fn draft(&mut self, client: &Client, request: &mut Request, path: String, now: Instant) -> Result<Draft, Packet> {
        // Checked here too, so that no room is given to an upload that will be refused.
        let allowed = topic::check_topic(&path).map_err(Refused::from);
        if let Err(refused) =
            allowed.and_then(|()| client.may(Right::Write, &path).then_some(()).ok_or(Refused::NotAuthorized))
        {
            client.refuse(refused, &path);
            return Err(response_to(Err(refused), ResponseType::Changed));
        }
        let Request { ticket, packet, address } = request;
        let payload = self.transfers.receive(ticket.peer, address.ip(), &path, packet, now).inspect_err(
            |response| match response.header.code {
                MessageClass::Response(ResponseType::Continue) => {}
                MessageClass::Response(ResponseType::RequestEntityTooLarge) => client.refuse(Refused::TooLarge, &path),
                _ => client.warn(format_args!("an upload is refused: {}", String::from_utf8_lossy(&response.payload))),
            },
        )?;
        let format = packet::uint(packet, CoapOption::ContentFormat).and_then(|format| u16::try_from(format).ok());
        let hints = Hints {
            qos: ticket.confirmable.into(),
            retain: query(packet, "retain").is_some_and(|value| !matches!(value, b"0" | b"false")),
            content_type: format.map(|format| formats::media_type(format).into()),
            ..Hints::default()
        };
        Ok(Draft::new(path.into(), payload.into(), hints))
    }

    fn get(&mut self, client: &Arc<Client>, request: &Request, path: &str, now: Instant) -> Packet {
        let (peer, packet) = (request.ticket.peer, &request.packet);
        let accept = packet::uint(packet, CoapOption::Accept);
        let asked = match Block::of(packet, CoapOption::Block2) {
            Some(None) => return failure(ResponseType::BadRequest, "the Block2 option cannot be"),
            asked => asked.flatten(),
        };
        if let Err(error) = topic::check_name(path) {
            return failure(if path.is_empty() { ResponseType::NotFound } else { ResponseType::BadRequest }, error);
        }
        if path != DISCOVERY && !client.may_follow(path) {
            return failure(ResponseType::Forbidden, "not authorized");
        }
        let (continued, key) = (asked.is_some_and(|block| block.number > 0), (peer, packet.get_token().to_vec()));
        // The observer is registered before the value is read, so that no update is missed in between.
        let observing = match packet::uint(packet, CoapOption::Observe).filter(|_| !continued && path != DISCOVERY) {
            Some(0) => self.observers.add(key.clone(), client, path, asked, accept),
            Some(_) => {
                self.observers.remove(&key);
                false
            }
            None => false,
        };
        let kept = self.transfers.begun(peer, path).filter(|_| continued);
        let current = || {
            if path == DISCOVERY {
                Some(self.links(client))
            } else {
                self.ingress.broker().latest(path).as_ref().map(Body::of)
            }
        };
        // An actuator may observe a topic before the first command.
        let Some(body) = kept.or_else(current).or_else(|| observing.then(|| Body::new(Bytes::new(), None))) else {
            return failure(ResponseType::NotFound, "nothing has been published here");
        };
        if !body.satisfies(accept) {
            self.observers.remove(&key);
            return packet::response(ResponseType::NotAcceptable);
        }
        if observing {
            self.observers.began_with(&key, &body);
        }
        let allowance = self.exchanges.allowance(peer, now);
        let mut response = self.transfers.send(peer, path, body, asked, allowance, now);
        if allowance < usize::MAX && response.get_option(CoapOption::Block2).is_some() {
            response.add_option(ECHO, self.exchanges.echo(peer));
        }
        if observing {
            self.observers.stamp(&mut response);
        } else {
            // The value may change at any moment, so it must not be cached.
            packet::put_uint(&mut response, CoapOption::MaxAge, 0);
        }
        response
    }

    /// The topics that have a value and that this client may read, in link format (RFC 6690).
    fn links(&self, client: &Client) -> Body {
        let link = |message: &Message| {
            let format = Body::of(message).format.map(|format| format!(";ct={format}")).unwrap_or_default();
            format!("</{}>;obs{format}", utf8_percent_encode(&message.topic, NOT_IN_A_PATH))
        };
        let topics = self.ingress.broker().topics(MAX_LINKS, |topic| client.may(Right::Read, topic));
        Body::new(topics.iter().map(link).collect::<Vec<String>>().join(",").into(), Some(formats::LINK_FORMAT))
    }
}

/// The request's path, if its options can be honoured.
fn check(request: &Packet) -> Result<String, Packet> {
    match request.options().map(|(number, _)| *number).find(|number| number & 1 == 1 && !CRITICAL.contains(number)) {
        Some(number) if PROXY_OPTIONS.contains(&number) => {
            return Err(packet::response(ResponseType::ProxyingNotSupported));
        }
        Some(number) => return Err(failure(ResponseType::BadOption, format!("option {number} is not supported"))),
        None => {}
    }
    let path = packet::values(request, CoapOption::UriPath).collect::<Vec<&[u8]>>().join(&b'/');
    String::from_utf8(path).map_err(|_| failure(ResponseType::BadRequest, "the path is not UTF-8"))
}

fn response_to(verdict: Verdict, success: ResponseType) -> Packet {
    match verdict {
        Ok(_) => packet::response(success),
        Err(Refused::NotAuthorized | Refused::NotTrusted | Refused::Topic(TopicError::Reserved)) => {
            failure(ResponseType::Forbidden, "not authorized")
        }
        Err(Refused::Topic(error)) => failure(ResponseType::BadRequest, error),
        Err(refused @ (Refused::TooLarge | Refused::Store(Refusal::TooLarge))) => {
            failure(ResponseType::RequestEntityTooLarge, refused)
        }
        Err(refused @ (Refused::Store(_) | Refused::RetainedFull)) => unavailable(refused),
    }
}
