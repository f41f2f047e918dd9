//! Commands for a source's devices. They wait on disk, in a persistent session, until their outcome is published.

use std::{sync::Arc, time::Duration};

use serde_json::json;
use tokio::time::Instant;
use waystation_store::{Hints, Message};

use crate::{
    engine::broker::{
        Attachment, Client, ConnectOptions, Draft, Ingress, Outgoing, RetainHandling, SubscribeOptions, Timeliness,
    },
    engine::source_health::Problem,
};

/// The session outlives a reload or a restart, but not its source's removal.
const SESSION_EXPIRY_S: u32 = 60;
/// The part of the source's health that is about its session.
const PART: &str = "commands";
const RETRY: Duration = Duration::from_secs(1);

/// Takes the messages on `TOPIC/set`, one at a time, and publishes each outcome on `TOPIC/result`.
pub struct Commands {
    client: Arc<Client>,
    topics: Vec<String>,
    session: Option<Attachment>,
    retry_at: Instant,
}

pub struct Command {
    /// Which of the topics it is for.
    pub device: usize,
    pub message: Message,
    packet_id: u16,
    deadline: Option<Instant>,
}

impl Command {
    /// Why it must not be carried out at this moment, if so. Ask just before each write.
    pub fn check(&self) -> Result<(), String> {
        if self.message.hints.retain {
            return Err("a retained command writes nothing; publish it without the retain flag".into());
        }
        match self.deadline {
            Some(deadline) if deadline <= Instant::now() => Err("the command has expired".into()),
            _ => Ok(()),
        }
    }
}

impl Commands {
    /// Subscribes before it returns. With no topics it holds no session.
    pub fn open(ingress: &Ingress, topics: Vec<String>) -> Self {
        let client = ingress.session_client();
        let mut commands = Self { client, topics, session: None, retry_at: Instant::now() };
        if !commands.topics.is_empty() {
            commands.attach();
        }
        commands
    }

    fn attach(&mut self) {
        self.retry_at = Instant::now() + RETRY;
        let options = ConnectOptions { clean_start: false, expiry: SESSION_EXPIRY_S, will: None, window: 1 };
        let connected = self.client.ingress().broker().connect(&self.client, options);
        let health = self.client.ingress().health();
        match &connected {
            Ok(_) => health.retain(|part| part != PART),
            Err(error) => {
                health.impaired(PART, Problem::new(format!("it takes no commands: {error}"), "raise the limit"))
            }
        }
        self.session = connected.ok().map(|(session, ..)| session);
        let options = SubscribeOptions { qos: 1, retain_handling: RetainHandling::Never, ..Default::default() };
        let filters = self.topics.iter().map(|topic| (format!("{topic}/set"), options)).collect();
        // The broker logs why it refuses a subscription.
        drop(self.session.as_ref().map(|session| session.subscribe(filters)));
    }

    /// Waits for a command. The one before must have been [finished](Self::finish). It is safe to cancel.
    pub async fn next(&mut self) -> Command {
        if self.topics.is_empty() {
            return std::future::pending().await;
        }
        loop {
            let Some(session) = self.session.as_ref().filter(|session| !session.is_taken_over()) else {
                tokio::time::sleep_until(self.retry_at).await;
                self.attach();
                continue;
            };
            match session.next() {
                Ok(Some(Outgoing::Publish { delivery, id, expiry, .. })) => {
                    let (message, topics) = (delivery.message, &self.topics);
                    match topics.iter().position(|topic| message.topic.strip_suffix("/set") == Some(topic)) {
                        Some(device) => {
                            let deadline = self.deadline(&message, expiry);
                            return Command { device, message, packet_id: id, deadline };
                        }
                        // The session was subscribed under an earlier configuration.
                        None => {
                            drop(session.unsubscribe(&[message.topic.to_string()]));
                            session.abandon(id);
                        }
                    }
                }
                Ok(Some(Outgoing::Release(id))) => session.completed(id),
                Ok(None) => session.changed(true).await,
                Err(error) => {
                    self.client.ingress().health().error(&format!("its commands cannot be read: {error}"));
                    self.session = None;
                }
            }
        }
    }

    /// The earlier of what is left of the message's expiry and its `expirytime`. The broker counts an expiry in running
    /// time, so a message that started here is also held to the wall clock, which runs through a power cut.
    fn deadline(&self, message: &Message, left_s: Option<u32>) -> Option<Instant> {
        let broker = self.client.ingress().broker();
        let by_date = match broker.timeliness(&message.hints) {
            Timeliness::SecondsLeft(seconds) => Some(i64::from(seconds) * 1000),
            Timeliness::Expired | Timeliness::Unknown => Some(0),
            Timeliness::NoDeadline => {
                let age = (broker.node.wall_clock)().saturating_sub(message.time);
                let own = message.hints.expiry.filter(|_| message.origin == broker.node.name);
                own.map(|seconds| (i64::from(seconds) * 1000).saturating_sub(age))
            }
        };
        let left_ms = by_date.into_iter().chain(left_s.map(|seconds| i64::from(seconds) * 1000)).min()?;
        Instant::now().checked_add(Duration::from_millis(left_ms.try_into().unwrap_or(0)))
    }

    /// Publishes the outcome, with the names of what was written, and then acknowledges the command to the broker.
    pub async fn finish(&self, command: Command, written: &[String], outcome: Result<(), String>) {
        let Command { device, message, packet_id, .. } = command;
        if let Err(cause) = &outcome {
            self.client.ingress().health().error(&format!("a command on {:?} has failed: {cause}", &*message.topic));
            // The acknowledgement alone would tell the fleet that it is delivered.
            self.client.ingress().broker().note_outcome(message.id, Some(cause.clone()));
        }
        let id = message.hints.foreign_id.as_ref().map_or_else(|| message.id.to_string(), ToString::to_string);
        let result = json!({ "id": id, "ok": outcome.is_ok(), "error": outcome.err(), "written": written });
        let hints = Hints {
            qos: 1,
            content_type: Some("application/json".into()),
            correlation: message.hints.correlation.clone(),
            ..Hints::default()
        };
        let draft = Draft::new(format!("{}/result", self.topics[device]).into(), result.to_string().into(), hints);
        // A full store must not make the write happen again.
        if self.client.submit(vec![draft]).single().await.is_err() {
            self.client.ingress().health().miss(1);
        }
        self.session.as_ref().inspect(|session| session.acknowledged(packet_id));
    }
}
