use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use tokio::time::{Instant, sleep_until};

use super::{
    codec::{self, Decoder, Frame},
    encode, errors,
};
use crate::{
    api::uplink::{Answer, Fault, Inbox, Link, Outbox, Uplink, UplinkContext, Window, unsendable},
    common::expr::Template,
    net::{Duplex, Remote},
};

/// Messages are taken while less than this waits to be written.
const OUTPUT_TARGET: usize = 64 << 10;
/// Commands are not read while this much waits, in case the broker sends them and takes no acknowledgements.
const OUTPUT_LIMIT: usize = 64 << 20;
const PREFETCH: &str = "64";
const SUBSCRIBED: &str = "subscribed";

pub struct StompUplink(pub Arc<Options>);

pub struct Options {
    pub remote: Remote,
    pub login: Option<(String, String)>,
    pub vhost: String,
    pub destination: Template,
    /// How RabbitMQ can confirm a message to the destination and discard it.
    pub loss_warning: String,
    pub subscribe: Vec<String>,
    pub heartbeat: Duration,
}

struct Connection {
    options: Arc<Options>,
    wire: Duplex,
    decoder: Decoder,
    /// Each command's token is its frame's `ack` header.
    inbox: Inbox<String>,
    /// The negotiated heart-beat intervals: the broker's, then ours.
    beats: [Option<Duration>; 2],
}

#[async_trait]
impl Uplink for StompUplink {
    fn window(&self) -> Window {
        Window { batch: 256, batches: 4 }
    }

    fn subscribes(&self) -> bool {
        !self.0.subscribe.is_empty()
    }

    fn warnings(&self) -> Vec<String> {
        vec![self.0.loss_warning.clone()]
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let mut connection = Connection {
            options: Arc::clone(&self.0),
            wire: Duplex::new(self.0.remote.connect().await?),
            // Well past the limit, so that a command which is over it can be kept as a dead letter.
            decoder: Decoder::new(2 * context.message_size() + (1 << 20)),
            inbox: Inbox::new(context),
            beats: [None; 2],
        };
        connection.log_in(&context.client_name()).await?;
        connection.subscribe(context).await?;
        Ok(Outbox::spawn(|outbox| async move {
            if let Err(fault) = connection.converse(&outbox).await {
                return fault;
            }
            codec::write::<&str>(&mut connection.wire.output, "DISCONNECT", [], b"");
            connection.wire.close().await;
            Fault::outage("the uplink has stopped")
        }))
    }
}

/// Whether a subscription there keeps nothing on ActiveMQ and Artemis unless it has a name.
fn is_topic(destination: &str) -> bool {
    destination.starts_with("/topic/")
}

impl Connection {
    async fn log_in(&mut self, name: &str) -> Result<(), Fault> {
        let Options { login, vhost, heartbeat, subscribe, .. } = &*self.options;
        let (heartbeat, offer) = (*heartbeat, format!("{0},{0}", heartbeat.as_millis().max(1)));
        let login = login.iter().flat_map(|(user, password)| [("login", user.as_str()), ("passcode", password)]);
        let headers = [("accept-version", "1.2"), ("host", vhost), ("heart-beat", &offer)].into_iter().chain(login);
        // ActiveMQ and Artemis keep a durable subscription under this id. They allow it one connection at a time.
        let client_id = subscribe.iter().any(|from| is_topic(from)).then_some(("client-id", name));
        codec::write(&mut self.wire.output, "CONNECT", headers.chain(client_id), b"");
        let advise = |fault| Fault::outage(format!("{fault}; check the login in the URL, vhost, and the port"));
        let answer = self.frame().await.map_err(advise)?;
        if answer.command != "CONNECTED" || answer.header("version") != Some("1.2") {
            return Err(Fault::outage("the broker does not speak STOMP 1.2"));
        }
        let (sends, wants) = answer.header("heart-beat").and_then(|pair| pair.split_once(',')).unwrap_or_default();
        let agree = |time: &str| time.trim().parse::<u32>().ok().filter(|time| *time > 0);
        self.beats =
            [sends, wants].map(|time| agree(time).map(|time| Duration::from_millis(time.into()).max(heartbeat)));
        Ok(())
    }

    async fn subscribe(&mut self, context: &UplinkContext) -> Result<(), Fault> {
        for destination in &Arc::clone(&self.options).subscribe {
            // RabbitMQ names the queue of a durable subscription to a topic by its destination and id.
            let id = format!("{}-{destination}", context.client_name());
            let durable = [("durable", "true"), ("auto-delete", "false"), ("prefetch-count", PREFETCH)];
            let headers =
                [("id", &*id), ("destination", destination), ("ack", "client-individual"), ("receipt", SUBSCRIBED)];
            // ActiveMQ's header and Artemis's. ActiveMQ refuses its own on a queue.
            let names = ["activemq.subscriptionName", "durable-subscription-name"].map(|header| (header, &*id));
            let names = names.into_iter().filter(|_| is_topic(destination));
            codec::write(&mut self.wire.output, "SUBSCRIBE", headers.into_iter().chain(durable).chain(names), b"");
            loop {
                let frame =
                    self.frame().await.map_err(|fault| Fault::outage(format!("subscribe {destination:?}: {fault}")))?;
                if self.handle(&frame) == Some(SUBSCRIBED) {
                    break;
                }
            }
        }
        Ok(())
    }

    /// `Ok` means that the forwarder has dropped the link.
    async fn converse(&mut self, outbox: &Outbox) -> Result<(), Fault> {
        let (mut heard, mut beat_at, mut read) = (Instant::now(), Instant::now(), self.wire.read);
        let pause = self.beats.into_iter().flatten().min().map(|time| time / 2);
        loop {
            while let Some(frame) = self.take()? {
                if frame.command == "ERROR" {
                    return Err(self.blame(&frame, outbox));
                }
                if let Some(ticket) = self.handle(&frame).and_then(|receipt| receipt.parse().ok()) {
                    outbox.answer(ticket, Answer::Confirmed);
                }
            }
            let waiting = self.wire.output.len();
            let reading = self.inbox.wants_more() && waiting < OUTPUT_LIMIT;
            if std::mem::replace(&mut read, self.wire.read) != read || !reading {
                heard = Instant::now();
            }
            tokio::select! {
                biased;
                () = outbox.closed() => return Ok(()),
                () = sleep_until(beat_at), if pause.is_some() => {
                    beat_at = Instant::now() + pause.unwrap_or_default();
                    if self.beats[0].is_some_and(|every| heard.elapsed() > every * 2) {
                        return Err(Fault::outage("timed out: the broker's heart-beats have stopped"));
                    }
                    self.wire.output.extend(self.beats[1].map(|_| b'\n'));
                }
                stored = self.inbox.stored() => {
                    stored?.into_iter().for_each(|id| codec::write(&mut self.wire.output, "ACK", [("id", id)], b""));
                }
                messages = outbox.next(256), if waiting < OUTPUT_TARGET => {
                    for (ticket, message) in messages {
                        match self.options.destination.address("destination", &message) {
                            Ok(destination) => encode::send(&mut self.wire.output, &destination, ticket, &message),
                            Err(reason) => outbox.answer(ticket, Answer::Rejected(unsendable(reason))),
                        }
                    }
                }
                turned = self.wire.turn(reading) => turned.map_err(|error| Remote::fault(&error))?,
            }
        }
    }

    /// Queues the command in a MESSAGE frame, or returns the id in a RECEIPT frame.
    fn handle<'a>(&mut self, frame: &'a Frame) -> Option<&'a str> {
        if let Some(ack) = frame.header("ack").filter(|_| frame.command == "MESSAGE") {
            self.inbox.push(encode::command(frame), ack.into());
        }
        frame.header("receipt-id").filter(|_| frame.command == "RECEIPT")
    }

    /// The fault that an ERROR frame ends the connection with. ActiveMQ also says which message it refuses.
    fn blame(&self, error: &Frame, outbox: &Outbox) -> Fault {
        let ticket = error.header("receipt-id").and_then(|receipt| receipt.parse().ok());
        match (errors::fault(error, self.options.destination.fixed().is_none()), ticket) {
            (Fault::Outage(refusal), Some(ticket)) if refusal.is_refusal() => {
                let fault = Fault::outage(&refusal.cause);
                outbox.answer(ticket, Answer::Retry(refusal));
                fault
            }
            (fault, _) => fault,
        }
    }

    /// The next frame among those that have been read.
    fn take(&mut self) -> Result<Option<Frame>, Fault> {
        self.decoder.next(&mut self.wire.input).map_err(|what| Fault::outage(format!("the broker sent {what}")))
    }

    /// Waits for a frame while connecting. An ERROR frame is a fault.
    async fn frame(&mut self) -> Result<Frame, Fault> {
        loop {
            match self.take()? {
                Some(error) if error.command == "ERROR" => {
                    return Err(Fault::outage(format!("the broker says {}", errors::words(&error))));
                }
                Some(frame) => return Ok(frame),
                None => self.wire.turn(true).await.map_err(|error| Remote::fault(&error))?,
            }
        }
    }
}
