use std::convert::Infallible;

use async_trait::async_trait;
use fe2o3_amqp::{
    Connection, Sender, Session,
    link::SendError,
    sasl_profile::SaslProfile,
    types::{
        definitions::{AmqpError, ErrorCondition, LinkError, SenderSettleMode},
        messaging::{ApplicationProperties, Data, Header, Message, Outcome, Properties, Target, TerminusDurability},
        primitives::{Binary, Timestamp},
    },
};
use futures_util::future::{BoxFuture, FutureExt};
use tokio::sync::mpsc;
use waystation_store::Fields;

use crate::{
    api::uplink::{Answer, Fault, Link, Outage, Outbox, Ticket, Uplink, UplinkContext, Window, stamps, unsendable},
    common::secrets::quote,
    net::{Remote, SocketGuard},
};

const WINDOW: Window = Window { batch: 256, batches: 4 };
/// In milliseconds. The idle timeout detects a dead broker while nothing is being sent.
const IDLE_TIME: u32 = 60_000;
const TOO_LARGE: &str = "it is above the broker's maximum message size";
/// Without the broker's words, which name the subject.
const FORBIDDEN: &str = "the broker refuses access to its subject; allow it in the user's permissions";

pub struct Amqp10Uplink {
    pub remote: Remote,
    pub login: Option<(String, String)>,
    pub hostname: String,
    pub address: String,
}

type Unsettled = (Ticket, BoxFuture<'static, Result<Outcome, SendError>>);

#[async_trait]
impl Uplink for Amqp10Uplink {
    fn window(&self) -> Window {
        WINDOW
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let socket = self.remote.dial().await?;
        let (plug, stream) =
            (SocketGuard::of(&socket)?, self.remote.secure(crate::net::Counted::new(socket), &self.remote.host).await?);
        let profile = match self.login.clone() {
            Some((username, password)) => SaslProfile::Plain { username, password },
            None => SaslProfile::Anonymous,
        };
        let opening = Connection::builder()
            .container_id(context.client_name())
            .hostname(self.hostname.as_str())
            .idle_time_out(IDLE_TIME)
            .sasl_profile(profile)
            .open_with_stream(stream);
        let mut connection = opening.await.map_err(|error| {
            Fault::outage(format!(
                "{}; check the login in the URL, vhost, and that the broker speaks AMQP 1.0",
                words(&error)
            ))
        })?;
        let mut session = Session::begin(&mut connection).await.map_err(|error| Fault::outage(words(&error)))?;
        // RabbitMQ 3 makes the queue that an address names, and makes it durable only if the target is.
        let target = Target::builder().address(self.address.clone()).durable(TerminusDurability::Configuration).build();
        let link = Sender::builder()
            .name(context.client_name())
            .target(target)
            .sender_settle_mode(SenderSettleMode::Unsettled);
        let sender = link.attach(&mut session).await.map_err(|error| {
            Fault::outage(format!(
                "address {:?} is refused: {}; check it, and the user's permissions",
                self.address,
                words(&error)
            ))
        })?;
        Ok(Outbox::spawn(|outbox| async move {
            let (_plug, _session, (sent, unsettled)) = (plug, session, mpsc::channel(WINDOW.batch * WINDOW.batches));
            tokio::select! {
                biased;
                Err(fault) = settle(&outbox, unsettled) => fault,
                Err(fault) = send(&outbox, sender, sent) => fault,
                closed = connection.on_close() => {
                    closed.err().map_or(Fault::outage("the broker closed the connection"), |error| fault(&error))
                }
                () = outbox.closed() => {
                    let _ = connection.close().await;
                    Fault::outage("the uplink has stopped")
                }
            }
        }))
    }
}

async fn send(outbox: &Outbox, mut sender: Sender, sent: mpsc::Sender<Unsettled>) -> Result<Infallible, Fault> {
    loop {
        let messages = tokio::select! {
            messages = outbox.next(WINDOW.batch) => messages,
            detached = sender.on_detach() => return Err(fault(&detached)),
        };
        for (ticket, message) in messages {
            match sender.send_batchable(encode(&message)).await {
                Ok(outcome) => _ = sent.send((ticket, outcome.boxed())).await,
                Err(SendError::MessageSizeExceeded(_)) => {
                    outbox.answer(ticket, Answer::Rejected(unsendable(TOO_LARGE)));
                }
                Err(error) => return Err(fault(&error)),
            }
        }
    }
}

async fn settle(outbox: &Outbox, mut unsettled: mpsc::Receiver<Unsettled>) -> Result<(), Fault> {
    while let Some((ticket, outcome)) = unsettled.recv().await {
        outbox.answer(ticket, answer(outcome.await.map_err(|error| fault(&error))?));
    }
    Ok(())
}

fn answer(outcome: Outcome) -> Answer {
    let retry = |cause: String| Answer::Retry(Outage::new(cause));
    match outcome {
        Outcome::Accepted(_) => Answer::Confirmed,
        Outcome::Rejected(rejected) => match rejected.error {
            Some(error) => {
                let cause = format!("the broker rejects a message: {}", words(&error));
                match error.condition {
                    ErrorCondition::LinkError(LinkError::MessageSizeExceeded)
                    | ErrorCondition::AmqpError(AmqpError::DecodeError | AmqpError::InvalidField) => {
                        Answer::Rejected(cause)
                    }
                    ErrorCondition::AmqpError(AmqpError::UnauthorizedAccess) => {
                        Answer::Retry(Outage::refusal(FORBIDDEN))
                    }
                    // Brokers also reject when a queue is full.
                    _ => retry(cause),
                }
            }
            None => retry("the broker rejects a message without a reason; a queue there may be full".into()),
        },
        Outcome::Released(_) => Answer::Retry(Outage::refusal(
            "the broker has released it: nothing there takes it; check address and its bindings",
        )),
        _ => retry("the broker has given a message back as modified; check its log".into()),
    }
}

fn words(error: &dyn std::fmt::Display) -> String {
    quote(error.to_string().as_bytes())
}

fn fault(error: &dyn std::fmt::Debug) -> Fault {
    let said = format!("{error:?}");
    if said.contains("MessageSizeExceeded") || said.contains("message size") {
        return Fault::Rejected(TOO_LARGE.into());
    }
    if said.contains("UnauthorizedAccess") || said.contains("access to topic") {
        return Fault::Outage(Outage::refusal(FORBIDDEN));
    }
    Fault::outage(format!("the connection has ended: {}", quote(said.as_bytes())))
}

fn encode(message: &Fields) -> Message<Data> {
    let properties = Properties {
        message_id: Some(message.id_text().into()),
        subject: Some(message.topic.replace('/', ".")).filter(|key| key.len() <= 255),
        content_type: message
            .hints
            .content_type
            .as_deref()
            .filter(|kind| kind.is_ascii() && kind.len() <= 255)
            .map(Into::into),
        creation_time: Some(Timestamp::from_milliseconds(message.time)),
        ..Properties::default()
    };
    let headers = stamps::headers(message, |name| !name.starts_with("_AMQ") && !name.starts_with("JMS"));
    let headers =
        headers.fold(ApplicationProperties::builder(), |all, (name, value)| all.insert(name, value.into_owned()));
    Message::builder()
        .header(Header { durable: true, ..Header::default() })
        .properties(properties)
        .application_properties(headers.build())
        .data(Binary::from(message.payload.to_vec()))
        .build()
}
