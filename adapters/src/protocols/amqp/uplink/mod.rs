use std::{
    collections::{HashSet, VecDeque},
    pin::Pin,
    time::Duration,
};

pub mod commands;
mod runtime;

use async_compat::Compat;
use async_trait::async_trait;
use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, MaybeDone, OptionFuture, maybe_done},
    stream::BoxStream,
};
use lapin::{
    AsyncTcpStream, Channel, Confirmation, Connection, ConnectionProperties, ErrorKind, Event, ExchangeKind,
    options::{BasicPublishOptions, ExchangeDeclareOptions, QueueDeclareOptions},
    types::{FieldTable, ShortString},
    uri::AMQPUri,
};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;
use waystation_store::Message;

use self::commands::Subscription;
use super::encode;
use crate::{
    api::uplink::{Answer, Fault, Link, Outage, Uplink, UplinkContext, Window, unsendable},
    common::{expr::Template, text::describe},
    net::{Remote, SocketGuard},
};

const ACCESS_REFUSED: u16 = 403;
const NOT_FOUND: u16 = 404;
const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

pub struct AmqpUplink {
    pub remote: Remote,
    pub uri: AMQPUri,
    pub exchange: ShortString,
    pub routing_key: Option<Template>,
    pub declared: Option<ExchangeKind>,
    pub binding: Option<Binding>,
    pub quorum: bool,
    pub subscription: Option<Subscription>,
}

pub struct Binding {
    pub queue: ShortString,
    pub key: ShortString,
    pub headers: Vec<(ShortString, String)>,
}

#[async_trait]
impl Uplink for AmqpUplink {
    fn window(&self) -> Window {
        Window { batch: 256, batches: 8 }
    }

    fn subscribes(&self) -> bool {
        self.subscription.is_some()
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let socket = self.remote.dial().await?;
        let plug = SocketGuard::of(&socket)?;
        let stream = self.remote.secure(crate::net::Counted::new(socket), &self.remote.host).await?;
        let stream = Mutex::new(Some(AsyncTcpStream::Plain(Compat::new(stream))));
        let hand_over =
            async move |_, _| stream.lock().take().ok_or_else(|| std::io::Error::other("no second try").into());
        let properties = ConnectionProperties::default().with_connection_name(context.client_name().into());
        let connecting = Connection::connector(self.uri.clone(), runtime::current(), hand_over, properties);
        let connection = connecting.await.map_err(|error| fault(&error, &self.exchange))?;
        let events = connection.events_listener().boxed();
        let channel = self.prepare(&connection).await.map_err(|error| fault(&error, &self.exchange))?;
        let mut commands = None;
        if let Some(subscription) = &self.subscription {
            let consume =
                subscription.open(self, &connection, context).await.map_err(|error| fault(&error, &self.exchange))?;
            commands = Some(AbortOnDropHandle::new(tokio::spawn(consume)));
        }
        let publisher = Publisher {
            connection,
            channel,
            events,
            exchange: self.exchange.clone(),
            routing_key: self.routing_key.clone(),
            batches: VecDeque::new(),
            returned: HashSet::new(),
        };
        Ok(Box::new(AmqpLink { publisher, commands, _plug: plug }))
    }
}

impl AmqpUplink {
    async fn prepare(&self, connection: &Connection) -> lapin::Result<Channel> {
        let (channel, exchange) = (connection.create_channel().await?, &self.exchange);
        if !exchange.as_str().is_empty() {
            // An exchange that we do not create is declared passively, to detect a missing one before publishing.
            let options =
                ExchangeDeclareOptions { durable: true, passive: self.declared.is_none(), ..Default::default() };
            let kind = self.declared.clone().unwrap_or(ExchangeKind::Topic);
            match channel.exchange_declare(exchange.clone(), kind, options, FieldTable::default()).await {
                // A user with only publish permission may be refused even a passive declare.
                Err(error) if self.declared.is_none() && code_of(&error) == Some(ACCESS_REFUSED) => {
                    return self.prepare_queue(connection.create_channel().await?).await;
                }
                result => result?,
            }
        }
        self.prepare_queue(channel).await
    }

    pub async fn declare_queue(&self, channel: &Channel, queue: &ShortString) -> lapin::Result<()> {
        let (durable, mut arguments) =
            (QueueDeclareOptions { durable: true, ..Default::default() }, FieldTable::default());
        if self.quorum {
            arguments.insert("x-queue-type".into(), encode::text("quorum"));
        }
        channel.queue_declare(queue.clone(), durable, arguments).await.map(drop)
    }

    async fn prepare_queue(&self, channel: Channel) -> lapin::Result<Channel> {
        if let Some(Binding { queue, key, headers }) = &self.binding {
            self.declare_queue(&channel, queue).await?;
            let mut arguments = FieldTable::default();
            for (name, value) in headers {
                arguments.insert(name.clone(), encode::text(value));
            }
            if !self.exchange.as_str().is_empty() {
                channel
                    .queue_bind(queue.clone(), self.exchange.clone(), key.clone(), Default::default(), arguments)
                    .await?;
            }
        }
        channel.confirm_select(Default::default()).await?;
        Ok(channel)
    }
}

struct AmqpLink {
    publisher: Publisher,
    commands: Option<AbortOnDropHandle<Fault>>,
    _plug: SocketGuard,
}

struct Publisher {
    connection: Connection,
    channel: Channel,
    events: BoxStream<'static, Event>,
    exchange: ShortString,
    routing_key: Option<Template>,
    batches: VecDeque<Vec<Inflight>>,
    /// The ids of returned messages that have not been matched to their confirms.
    returned: HashSet<String>,
}

struct Inflight {
    id: String,
    confirm: MaybeDone<BoxFuture<'static, lapin::Result<Confirmation>>>,
    answer: Option<Result<Answer, Fault>>,
}

impl Inflight {
    /// Records the publisher confirm if it has arrived, and any returned message that lapin attached to it.
    fn collect(&mut self, returned: &mut HashSet<String>, exchange: &ShortString) {
        let _ = (&mut self.confirm).now_or_never();
        let Some(confirmed) = Pin::new(&mut self.confirm).take_output() else { return };
        self.answer = Some(confirmed.map_err(|error| publish_fault(&error, exchange)).map(|confirmation| {
            let taken = confirmation.is_ack();
            if let Some(back) = confirmation.take_message() {
                let id = back.properties.message_id().as_ref().map(ToString::to_string).unwrap_or_default();
                returned.insert(id);
            }
            let congestion = || Outage::new("the broker did not take a message; a queue there may be full");
            if taken { Answer::Confirmed } else { Answer::Retry(congestion()) }
        }));
    }
}

impl Publisher {
    /// Waits for the confirms of the first `batches` batches, and records any others that have arrived.
    async fn collect(&mut self, batches: usize) {
        for flight in self.batches.iter_mut().take(batches).flatten().filter(|flight| flight.answer.is_none()) {
            (&mut flight.confirm).await;
        }
        for flight in self.batches.iter_mut().flatten().filter(|flight| flight.answer.is_none()) {
            flight.collect(&mut self.returned, &self.exchange);
        }
    }

    /// Takes back the confirms of the returned messages, and forgets the returns, since those messages will be sent again.
    fn refuse_returned(&mut self) {
        let refusal = Outage::refusal(format!(
            "unroutable: no queue is bound to exchange {:?} for its routing key; bind one, or set declare: true and queue",
            self.exchange.as_str()
        ));
        let returned = std::mem::take(&mut self.returned);
        for flight in self.batches.iter_mut().flatten().filter(|flight| returned.contains(&flight.id)) {
            if flight.answer == Some(Ok(Answer::Confirmed)) {
                flight.answer = Some(Ok(Answer::Retry(refusal.clone())));
            }
        }
    }

    async fn lost(&mut self) -> Fault {
        while self.connection.status().connected() && self.channel.status().connected() {
            if let Ok(Some(Event::Error(error))) =
                tokio::time::timeout(Duration::from_secs(1), self.events.next()).await
            {
                return fault(&error, &self.exchange);
            }
        }
        Fault::outage("the broker closed the connection")
    }

    fn send(&mut self, batch: Vec<Message>) {
        let launch = |message: Message| {
            let properties = encode::properties(&message);
            let id = properties.message_id().as_ref().map(ToString::to_string).unwrap_or_default();
            let key = match encode::routing_key(self.routing_key.as_ref(), &message) {
                Ok(key) => key,
                Err(reason) => {
                    let answer = Some(Ok(Answer::Rejected(unsendable(reason))));
                    return Inflight { id, confirm: MaybeDone::Gone, answer };
                }
            };
            let (channel, exchange) = (self.channel.clone(), self.exchange.clone());
            let options = BasicPublishOptions { mandatory: true, immediate: false };
            let publish =
                async move { channel.basic_publish(exchange, key, options, &message.payload, properties).await?.await };
            let mut confirm = maybe_done(publish.boxed());
            // The first poll queues the message's frames, which fixes the publish order.
            let _ = (&mut confirm).now_or_never();
            Inflight { id, confirm, answer: None }
        };
        let inflight = batch.into_iter().map(launch).collect();
        self.batches.push_back(inflight);
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        if self.batches.is_empty() {
            return Err(self.lost().await);
        }
        // lapin attaches a return to whichever confirmation comes next. So once one is seen, any message may
        // be among the returned until every confirmation is in.
        self.collect(1).await;
        if !self.returned.is_empty() {
            self.collect(usize::MAX).await;
            self.refuse_returned();
        }
        let broken = self.batches.iter().flatten().find_map(|flight| flight.answer.clone()?.err());
        if let Some(fault) = broken {
            return Err(fault);
        }
        let answer =
            |flight: Inflight| flight.answer.unwrap_or_else(|| Err(Fault::outage("a confirmation is missing")));
        self.batches.pop_front().unwrap_or_default().into_iter().map(answer).collect()
    }
}

#[async_trait]
impl Link for AmqpLink {
    fn send(&mut self, batch: Vec<Message>) {
        self.publisher.send(batch);
    }

    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        tokio::select! {
            biased;
            answers = self.publisher.answer() => answers,
            Some(ended) = OptionFuture::from(self.commands.as_mut()) => Err(ended.unwrap_or_else(Fault::outage)),
        }
    }

    fn blocked(&self) -> Option<String> {
        let status = self.publisher.connection.status();
        let blocked = status.blocked() && status.connected();
        blocked.then(|| "the broker has blocked publishing: it is short of memory or disk".into())
    }
}

fn code_of(error: &lapin::Error) -> Option<u16> {
    match error.kind() {
        ErrorKind::ProtocolError(error) => Some(error.get_id()),
        _ => None,
    }
}

/// RabbitMQ closes the channel over a routing key that the user's topic permissions forbid.
fn publish_fault(error: &lapin::Error, exchange: &ShortString) -> Fault {
    match error.kind() {
        ErrorKind::ProtocolError(refusal)
            if refusal.get_id() == ACCESS_REFUSED && refusal.get_message().as_str().contains("access to topic") =>
        {
            Fault::Outage(Outage::refusal(format!(
                "the broker refuses access to its routing key on exchange {:?}; allow it in the user's topic permissions",
                exchange.as_str()
            )))
        }
        _ => fault(error, exchange),
    }
}

fn fault(error: &lapin::Error, exchange: &ShortString) -> Fault {
    let ErrorKind::ProtocolError(refusal) = error.kind() else { return Fault::outage(describe(error)) };
    let (said, exchange) = (&*crate::common::secrets::hide(refusal.get_message().as_str()), exchange.as_str());
    match refusal.get_id() {
        PRECONDITION_FAILED if said.contains("message size") => Fault::Rejected(said.into()),
        NOT_FOUND if said.contains("no exchange") => {
            Fault::outage(format!("exchange {exchange:?} does not exist; create it or set declare: true ({said})"))
        }
        ACCESS_REFUSED => {
            Fault::outage(format!("{said}; check the user name and password in the URL, and the user's permissions"))
        }
        NOT_ALLOWED => Fault::outage(format!("{said}; check the virtual host in the URL, where %2f stands for /")),
        _ => Fault::outage(said),
    }
}
