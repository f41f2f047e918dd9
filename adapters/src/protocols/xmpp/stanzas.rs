//! Builds and parses the uplink's stanzas. Text goes in as text nodes and attributes, which the writer escapes.

use tokio_xmpp::{
    jid::Jid,
    minidom::{Element, ElementBuilder, Node},
    parsers::ns,
};
use waystation_store::{Fields, Hints};

use crate::{
    api::uplink::{Answer, Command, Fault, Outage},
    common::{envelope, secrets::quote},
};

/// XEP-0335.
const JSON: &str = "urn:xmpp:json:0";
/// The error conditions that an operator mends with an account, a node or a permission. The rest are congestion or failure.
const MENDABLE: &str = "forbidden gone item-not-found not-acceptable not-allowed not-authorized registration-required \
                        service-unavailable subscription-required";

/// An attribute whose value XML cannot hold is left out.
fn start(name: &str, namespace: &str, attributes: &[(&str, &str)]) -> ElementBuilder {
    let is_plain =
        |value: &str| !value.contains(|letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}'));
    let valid = attributes
        .iter()
        .filter(|(_, value)| is_plain(value))
        .filter_map(|(name, value)| Some(((*name).try_into().ok()?, *value)));
    valid.fold(Element::builder(name, namespace), |element, (name, value)| element.attr(name, value))
}

fn holding(name: &str, namespace: &str, content: impl Into<Node>) -> Element {
    Element::builder(name, namespace).append(content).build()
}

fn stanza(name: &str, attributes: &[(&str, &str)]) -> ElementBuilder {
    start(name, ns::JABBER_CLIENT, attributes)
}

pub fn bind(resource: &str) -> Element {
    stanza("iq", &[("type", "set"), ("id", "bind")])
        .append(holding("bind", ns::BIND, holding("resource", ns::BIND, resource)))
        .build()
}

fn to_service(service: &Jid, id: &str, request: ElementBuilder) -> Element {
    stanza("iq", &[("type", "set"), ("id", id), ("to", service.as_str())])
        .append(holding("pubsub", ns::PUBSUB, request.build()))
        .build()
}

pub fn create(service: &Jid, node: &str) -> Element {
    to_service(service, "create", start("create", ns::PUBSUB, &[("node", node)]))
}

pub fn message(recipient: &Recipient, id: &str, message: &Fields) -> Element {
    let event = envelope::for_xml(message);
    match recipient {
        Recipient::Chat(to) => stanza("message", &[("type", "chat"), ("id", id), ("to", to.as_str())])
            .append(holding("body", ns::JABBER_CLIENT, event))
            .build(),
        Recipient::Node { service, node, .. } => {
            // Our own id, since a foreign one is unique only together with its source.
            let item =
                start("item", ns::PUBSUB, &[("id", &message.id.to_string())]).append(holding("json", JSON, event));
            to_service(service, id, start("publish", ns::PUBSUB, &[("node", node)]).append(item))
        }
    }
}

/// With a negative priority, messages to the account are not delivered to us (RFC 6121, section 4.7.2.3).
pub fn presence(to: Option<&Jid>, backlog: u64, takes_messages: bool) -> Element {
    stanza("presence", to.map(|to| ("to", to.as_str())).as_slice())
        .append(holding("status", ns::JABBER_CLIENT, format!("{backlog} queued")))
        .append(holding("priority", ns::JABBER_CLIENT, if takes_messages { "1" } else { "-1" }))
        .build()
}

pub fn approval(to: &Jid) -> Element {
    stanza("presence", &[("type", "subscribed"), ("to", to.as_str())]).build()
}

pub fn ping() -> Element {
    stanza("iq", &[("type", "get"), ("id", "ping")]).append(Element::bare("ping", ns::PING)).build()
}

/// A ping to the server of `recipient`. A server handles stanzas in order (RFC 6120, section 10.1), so its answer follows
/// the bounce of any message that was sent before it.
pub fn ping_server_of(recipient: &Jid, id: &str) -> Element {
    stanza("iq", &[("type", "get"), ("id", id), ("to", recipient.domain().as_str())])
        .append(Element::bare("ping", ns::PING))
        .build()
}

/// What the answer to [`ping_server_of`] means for the messages before it that have not bounced.
pub fn judge_ping(answer: &Element) -> Answer {
    match error_of(answer) {
        // A server that lacks pings says so (XEP-0199, section 4.2), which shows as well that it was reached.
        Some(error) if !["service-unavailable", "feature-not-implemented"].iter().any(|name| error.contains(name)) => {
            Answer::Retry(Outage::new(format!(
                "the recipient's server is not reached: {error}; check the domain of to"
            )))
        }
        _ => Answer::Confirmed,
    }
}

/// Stream management's count of the stanzas that we have handled.
pub fn handled(count: u32) -> Element {
    start("a", ns::SM, &[("h", &count.to_string())]).build()
}

fn reply(request: &Element, kind: &str) -> ElementBuilder {
    let known = [("type", Some(kind)), ("id", request.attr("id")), ("to", request.attr("from"))];
    stanza(request.name(), &known.into_iter().filter_map(|(name, value)| Some((name, value?))).collect::<Vec<_>>())
}

pub fn refusal(request: &Element, condition: &str, words: &str) -> Element {
    let error = stanza("error", &[("type", "cancel")]).append(Element::bare(condition, ns::XMPP_STANZAS));
    reply(request, "error").append(error.append(holding("text", ns::XMPP_STANZAS, words))).build()
}

/// Every request must have an answer (RFC 6120, section 8.2.3).
pub fn answer_request(request: &Element) -> Element {
    match request.has_child("ping", ns::PING) {
        true => reply(request, "result").build(),
        false => refusal(request, "service-unavailable", "a gateway answers only pings"),
    }
}

/// The XEP-0184 acknowledgement of `message`, if its sender asked for one.
pub fn receipt(message: &Element) -> Option<Element> {
    let id = message.attr("id").filter(|_| message.has_child("request", ns::RECEIPTS))?;
    Some(
        stanza("message", &[("to", message.attr("from")?)])
            .append(start("received", ns::RECEIPTS, &[("id", id)]))
            .build(),
    )
}

/// Parses a command: either an envelope, or the topic, a space and the payload, as a person would type it.
pub fn command(body: &str) -> Result<Command, String> {
    let body = body.trim_start();
    if body.starts_with('{') {
        return Command::from_envelope(body.as_bytes());
    }
    let (topic, payload) = body.split_once(char::is_whitespace).unwrap_or((body, ""));
    let hints = Hints { qos: 1, ..Hints::default() };
    Ok(Command { topic: topic.into(), payload: payload.to_owned().into(), hints, ..Command::default() })
}

/// An error's conditions and text.
fn words(error: &Element) -> String {
    let parts: Vec<String> =
        error.children().map(|child| if child.name() == "text" { child.text() } else { child.name().into() }).collect();
    quote(parts.join(", ").as_bytes())
}

pub fn error_of(stanza: &Element) -> Option<String> {
    (stanza.attr("type") == Some("error"))
        .then(|| stanza.get_child("error", ns::JABBER_CLIENT).map(words).unwrap_or_default())
}

/// Decides from a stanza error whether the message is rejected, refused or retried.
pub fn judge(error: &str, recipient: &Recipient) -> Answer {
    if error.contains("payload-too-big") {
        return Answer::Rejected(format!("it is too large for the node: {error}"));
    }
    let cause = match recipient {
        Recipient::Chat(to) => format!(
            "{to} does not take a message: {error}; check that the account exists, and is online or has room in its offline storage"
        ),
        Recipient::Node { node, .. } => format!(
            "node {node:?} does not take an item: {error}; check that it exists or set create: true, \
             and that jid may publish"
        ),
    };
    let is_mendable = error.split(", ").any(|condition| MENDABLE.split(' ').any(|known| known == condition));
    Answer::Retry(if is_mendable { Outage::refusal(cause) } else { Outage::new(cause) })
}

pub fn stream_fault(error: &Element) -> Fault {
    let said = words(error);
    if said.contains("policy-violation")
        && ["too big", "too-big", "too large", "size"].iter().any(|words| said.contains(words))
    {
        return Fault::Rejected(format!("it is above the server's size limit for a stanza: {said}"));
    }
    Fault::outage(format!("the server closed the stream: {said}"))
}

pub enum Recipient {
    Chat(Jid),
    Node { service: Jid, node: String, create: bool },
}
