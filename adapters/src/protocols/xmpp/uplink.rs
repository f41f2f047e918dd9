//! One connection's task: messages up, commands down, and presence.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use async_trait::async_trait;
use tokio_xmpp::{
    jid::{BareJid, Jid},
    minidom::Element,
    parsers::ns,
};

use super::{
    bounded::Bounded,
    dial::{Account, Turn, Wire},
    stanzas::{self, Recipient},
};
use crate::api::uplink::{Answer, Fault, Inbox, Link, Outbox, Ticket, Uplink, UplinkContext, Window};

const BATCH: usize = 64;
/// Nothing is read while this many stanzas wait to be written, since what is read may need an answer.
const OUTPUT_LIMIT: usize = 4096;
/// Presence is sent again at this pace, while the backlog changes.
const PRESENCE_EVERY: Duration = Duration::from_secs(5);

pub struct XmppUplink(pub Arc<Options>);

pub struct Options {
    pub account: Account,
    pub recipient: Recipient,
    pub commanders: Vec<BareJid>,
}

struct Connection {
    options: Arc<Options>,
    context: UplinkContext,
    wire: Wire,
    /// The prefix of each message's stanza id, so that no third party can forge a response.
    secret: String,
    /// Stream management's counts: what we have sent, and what we have handled. `None` if it is off.
    counts: Option<(u32, u32)>,
    /// Messages to a JID, each with the count that confirms it.
    unconfirmed: VecDeque<(u32, Ticket)>,
    /// Holds every received stanza, so that they are counted in order. A token is an XEP-0184 acknowledgement to send.
    inbox: Inbox<Option<Element>>,
    /// The server has asked for our handled count, or the count covers a newly stored command.
    count_is_due: bool,
    announced: Option<u64>,
}

#[async_trait]
impl Uplink for XmppUplink {
    fn window(&self) -> Window {
        Window { batch: BATCH, batches: 4 }
    }

    fn subscribes(&self) -> bool {
        !self.0.commanders.is_empty()
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let Options { account, recipient, .. } = &*self.0;
        let (mut wire, has_management) = account.log_in().await?;
        let resource = account.jid.resource().map_or_else(|| context.client_name(), ToString::to_string);
        let bound = wire.ask(stanzas::bind(&resource), |answer| answer.attr("id") == Some("bind")).await?;
        if let Some(error) = stanzas::error_of(&bound) {
            return Err(Fault::outage(format!("resource {resource:?} is refused: {error}; put another in jid")));
        }
        if let Recipient::Node { service, node, create: true } = recipient {
            let made = wire.ask(stanzas::create(service, node), |answer| answer.attr("id") == Some("create")).await?;
            if let Some(error) = stanzas::error_of(&made).filter(|error| !error.contains("conflict")) {
                return Err(Fault::outage(format!(
                    "node {node:?} cannot be made: {error}; check service, and that jid may make nodes"
                )));
            }
        }
        let is_chat = matches!(recipient, Recipient::Chat(_));
        let managed = has_management
            && (is_chat || self.subscribes())
            && wire.ask(Element::bare("enable", ns::SM), |answer| answer.has_ns(ns::SM)).await?.name() == "enabled";
        if is_chat && !managed {
            return Err(Fault::outage(
                "the server has no stream management, so it confirms no message; turn it on (smacks, \
                 in Prosody), or use pubsub",
            ));
        }
        let mut connection = Connection {
            options: Arc::clone(&self.0),
            context: context.clone(),
            wire,
            secret: hex::encode(crate::common::random::<6>()),
            counts: managed.then_some((0, 0)),
            unconfirmed: VecDeque::new(),
            inbox: Inbox::new(context),
            count_is_due: false,
            announced: None,
        };
        Ok(Outbox::spawn(|outbox| async move {
            if let Err(fault) = connection.converse(&outbox).await {
                return fault;
            }
            connection.wire.0.close().await;
            Fault::outage("the uplink has stopped")
        }))
    }
}

impl Connection {
    /// `Ok` means that the forwarder has dropped the link.
    async fn converse(&mut self, outbox: &Outbox) -> Result<(), Fault> {
        let mut presence = tokio::time::interval(PRESENCE_EVERY);
        presence.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let waiting = self.wire.0.output.len();
            let reading = self.inbox.wants_more() && waiting < OUTPUT_LIMIT;
            tokio::select! {
                biased;
                () = outbox.closed() => return Ok(()),
                _ = presence.tick(), if waiting < OUTPUT_LIMIT => self.announce(),
                stored = self.inbox.stored() => self.acknowledge(stored?),
                messages = outbox.next(BATCH), if waiting < BATCH => {
                    for (ticket, message) in messages {
                        let id = format!("{}{ticket}", self.secret);
                        self.say(stanzas::message(&self.options.recipient, &id, &message));
                        if let (Recipient::Chat(_), Some((sent, _))) = (&self.options.recipient, self.counts) {
                            self.unconfirmed.push_back((sent, ticket));
                        }
                    }
                    self.wire.0.output.extend((!self.unconfirmed.is_empty()).then(|| Element::bare("r", ns::SM)));
                }
                turn = self.wire.turn(reading) => match turn? {
                    Turn::Heard(heard) if heard.element.has_ns(ns::SM) => self.manage(&heard.element, outbox)?,
                    Turn::Heard(heard) => self.hear(heard, outbox),
                    Turn::Quiet => self.say(stanzas::ping()),
                    Turn::Written => {}
                },
            }
        }
    }

    fn say(&mut self, stanza: Element) {
        self.counts.iter_mut().for_each(|(sent, _)| *sent = sent.wrapping_add(1));
        self.wire.0.output.push_back(stanza);
    }

    fn announce(&mut self) {
        let (backlog, options) = (self.context.backlog(), Arc::clone(&self.options));
        if self.announced.replace(backlog) != Some(backlog) {
            let takes_messages = !options.commanders.is_empty();
            self.say(stanzas::presence(None, backlog, takes_messages));
            if let Recipient::Chat(to) = &options.recipient {
                self.say(stanzas::presence(Some(to), backlog, takes_messages));
            }
        }
    }

    fn acknowledge(&mut self, stored: Vec<Option<Element>>) {
        if let Some((_, handled)) = &mut self.counts {
            *handled = handled.wrapping_add(stored.len() as u32);
            self.wire.0.output.extend(self.count_is_due.then(|| stanzas::handled(*handled)));
            self.count_is_due &= !self.inbox.is_empty();
        }
        stored.into_iter().flatten().for_each(|receipt| self.say(receipt));
    }

    fn manage(&mut self, nonza: &Element, outbox: &Outbox) -> Result<(), Fault> {
        let Some((sent, handled)) = self.counts else { return Ok(()) };
        if nonza.name() == "r" {
            self.wire.0.output.push_back(stanzas::handled(handled));
            self.count_is_due |= !self.inbox.is_empty();
        }
        if let Some(count) = nonza.attr("h").and_then(|count| count.parse::<u32>().ok()) {
            // The counts wrap, so each is measured by how far it is behind ours.
            let owed = sent.wrapping_sub(count);
            if owed > u32::MAX / 2 {
                return Err(Fault::outage("the server acknowledges more than it was sent"));
            }
            while let Some((_, ticket)) = self.unconfirmed.front().filter(|(at, _)| sent.wrapping_sub(*at) >= owed) {
                outbox.answer(*ticket, Answer::Confirmed);
                self.unconfirmed.pop_front();
            }
        }
        Ok(())
    }

    fn hear(&mut self, Bounded { element: stanza, is_whole }: Bounded, outbox: &Outbox) {
        if !stanza.has_ns(ns::JABBER_CLIENT) {
            return;
        }
        let from = stanza.attr("from").and_then(|from| Jid::new(from).ok());
        let is_commander = from.as_ref().is_some_and(|from| self.options.commanders.contains(&from.to_bare()));
        let ticket = stanza.attr("id").and_then(|id| id.strip_prefix(&self.secret)?.parse::<Ticket>().ok());
        let body = stanza.get_child("body", ns::JABBER_CLIENT).map(Element::text);
        match (stanza.name(), stanza.attr("type"), ticket, body) {
            ("iq", Some("result"), Some(ticket), _) => outbox.answer(ticket, Answer::Confirmed),
            (name, Some("error"), Some(ticket), _) => {
                let error = stanzas::error_of(&stanza).unwrap_or_default();
                if name == "message" && self.unconfirmed.front().is_none_or(|(_, oldest)| ticket < *oldest) {
                    self.context
                        .warn(&format!("a message that the server had confirmed has come back, and is lost: {error}"));
                }
                outbox.answer(ticket, stanzas::judge(&error, &self.options.recipient));
            }
            ("iq", Some("get" | "set"), ..) => self.say(stanzas::answer_request(&stanza)),
            ("presence", Some("subscribe"), ..) => {
                let is_recipient = |from: &Jid| matches!(&self.options.recipient, Recipient::Chat(to) if to.to_bare() == from.to_bare());
                if let Some(from) = from.filter(|from| is_commander || is_recipient(from)) {
                    self.say(stanzas::approval(&from));
                }
            }
            ("message", None | Some("chat" | "normal"), _, Some(body)) if is_commander => {
                match stanzas::command(&body)
                    .and_then(|command| is_whole.then_some(command).ok_or("it is too large".into()))
                {
                    Ok(command) => {
                        self.count_is_due = true;
                        return self.inbox.push(command, stanzas::receipt(&stanza));
                    }
                    Err(cause) => {
                        self.context.warn(&format!("a command is refused: {cause}"));
                        self.say(stanzas::refusal(
                            &stanza,
                            "bad-request",
                            &cause.replace(|letter: char| !letter.is_ascii_graphic(), " "),
                        ));
                    }
                }
            }
            ("message", None | Some("chat" | "normal"), _, Some(_)) => {
                let from = from.map(|from| from.into_bare().to_string()).unwrap_or_default();
                self.context
                    .warn(&format!("a message from {from:?} is refused; to take its commands, add it to subscribe"));
                self.say(stanzas::refusal(&stanza, "forbidden", "this gateway takes no commands from you"));
            }
            _ => {}
        }
        if self.counts.is_some() {
            self.inbox.skip(None);
        }
    }
}
