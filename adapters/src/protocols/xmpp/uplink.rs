//! One connection's task: messages up, commands down, and presence.

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use tokio_xmpp::{
    jid::{BareJid, Jid},
    minidom::Element,
    parsers::ns,
};
use waystation_store::Message;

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
/// In a ping's id, between the secret and the ticket of the last message before it.
const PING_MARK: char = 'p';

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
    /// Stream management's count of the stanzas that we have handled. `None` if it is off.
    handled: Option<u32>,
    /// The messages to a JID whose ping has not been answered.
    unconfirmed: Range<Ticket>,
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
        let managed = has_management
            && self.subscribes()
            && wire.ask(Element::bare("enable", ns::SM), |answer| answer.has_ns(ns::SM)).await?.name() == "enabled";
        let mut connection = Connection {
            options: Arc::clone(&self.0),
            context: context.clone(),
            wire,
            secret: hex::encode(crate::common::random::<6>()),
            handled: managed.then_some(0),
            unconfirmed: 0..0,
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
                messages = outbox.next(BATCH), if waiting < BATCH => self.send(&messages),
                turn = self.wire.turn(reading) => match turn? {
                    Turn::Heard(heard) if heard.element.has_ns(ns::SM) => self.manage(&heard.element),
                    Turn::Heard(heard) => self.hear(heard, outbox),
                    Turn::Quiet => self.say(stanzas::ping()),
                    Turn::Written => {}
                },
            }
        }
    }

    /// A chat message has no answer of its own, so a ping follows each batch. Stream management's count cannot confirm it:
    /// ejabberd sends that before the bounce.
    fn send(&mut self, messages: &[(Ticket, Message)]) {
        for (ticket, message) in messages {
            self.say(stanzas::message(&self.options.recipient, &format!("{}{ticket}", self.secret), message));
        }
        if let (Recipient::Chat(to), Some((last, _))) = (&self.options.recipient, messages.last()) {
            self.unconfirmed.end = last + 1;
            self.say(stanzas::ping_server_of(to, &format!("{}{PING_MARK}{last}", self.secret)));
        }
    }

    /// Answers for the messages up to `last`. One that has bounced keeps the answer that it has.
    fn settle(&mut self, last: Ticket, answer: &Answer, outbox: &Outbox) {
        if self.unconfirmed.contains(&last) {
            (self.unconfirmed.start..=last).for_each(|ticket| outbox.answer(ticket, answer.clone()));
            self.unconfirmed.start = last + 1;
        }
    }

    fn say(&mut self, stanza: Element) {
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
        if let Some(handled) = &mut self.handled {
            *handled = handled.wrapping_add(stored.len() as u32);
            self.wire.0.output.extend(self.count_is_due.then(|| stanzas::handled(*handled)));
            self.count_is_due &= !self.inbox.is_empty();
        }
        stored.into_iter().flatten().for_each(|receipt| self.say(receipt));
    }

    fn manage(&mut self, nonza: &Element) {
        if let Some(handled) = self.handled.filter(|_| nonza.name() == "r") {
            self.wire.0.output.push_back(stanzas::handled(handled));
            self.count_is_due |= !self.inbox.is_empty();
        }
    }

    fn hear(&mut self, Bounded { element: stanza, is_whole }: Bounded, outbox: &Outbox) {
        if !stanza.has_ns(ns::JABBER_CLIENT) {
            return;
        }
        let from = stanza.attr("from").and_then(|from| Jid::new(from).ok());
        let is_commander = from.as_ref().is_some_and(|from| self.options.commanders.contains(&from.to_bare()));
        let own_id = stanza.attr("id").and_then(|id| id.strip_prefix(&self.secret));
        let ticket = own_id.and_then(|id| id.parse::<Ticket>().ok());
        let pinged = own_id.and_then(|id| id.strip_prefix(PING_MARK)?.parse::<Ticket>().ok());
        let body = stanza.get_child("body", ns::JABBER_CLIENT).map(Element::text);
        match (stanza.name(), stanza.attr("type"), ticket, body) {
            ("iq", Some("result"), Some(ticket), _) => outbox.answer(ticket, Answer::Confirmed),
            ("iq", Some("result" | "error"), None, _) => {
                pinged.into_iter().for_each(|last| self.settle(last, &stanzas::judge_ping(&stanza), outbox));
            }
            (name, Some("error"), Some(ticket), _) => {
                let error = stanzas::error_of(&stanza).unwrap_or_default();
                if name == "message" && ticket < self.unconfirmed.start {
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
        if self.handled.is_some() {
            self.inbox.skip(None);
        }
    }
}
