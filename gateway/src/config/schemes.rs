//! Which adapter each URL scheme picks. A new adapter is one line here.

use std::sync::Arc;

use waystation_adapters::{
    amqp, amqp10, coap, file, handover, http,
    listener::{Listener, ListenerSettings},
    mqtt, mqtt_sn,
    settings::Site,
    stomp,
    uplink::{Uplink, UplinkSettings},
    websocket, xmpp,
};

use super::{error::Error, setting_error, tree::Node, uplinks::FORWARDER_KEYS};

/// Takes the adapter's own keys, and the whole entry to point into.
type Build<T> = fn(&Node, &Node, &Site) -> Result<T, Error>;

type Table<T> = [(&'static [&'static str], Build<T>)];

pub const LISTENERS: &Table<Box<dyn Listener>> = &[
    (&["mqtt", "mqtts"], listener::<mqtt::Settings>),
    (&["mqtt-sn"], listener::<mqtt_sn::Settings>),
    (&["coap", "coaps"], listener::<coap::Settings>),
    (&["http", "https"], listener::<http::ListenerConfig>),
    (&["handover"], listener::<handover::ListenerConfig>),
];

pub const UPLINKS: &Table<Carrier> = &[
    (&["amqp", "amqps"], uplink::<amqp::Settings>),
    (&["http", "https"], uplink::<http::UplinkConfig>),
    (&["mqtt", "mqtts", "mqtt+ws", "mqtt+wss"], uplink::<mqtt::UplinkConfig>),
    (&["amqp10", "amqp10s"], uplink::<amqp10::Settings>),
    (&["ws", "wss"], uplink::<websocket::Settings>),
    (&["stomp", "stomps"], uplink::<stomp::Settings>),
    (&["xmpp", "xmpps"], uplink::<xmpp::Settings>),
    (&["coap", "coaps"], uplink::<coap::UplinkConfig>),
    (&["file"], uplink::<file::Settings>),
    (&["handover"], station),
];

/// What takes an uplink's queue away.
#[derive(Clone)]
pub enum Carrier {
    Forwarder(Arc<dyn Uplink>),
    Handover(handover::Handover),
}

fn listener<S: ListenerSettings>(own: &Node, entry: &Node, site: &Site) -> Result<Box<dyn Listener>, Error> {
    own.read::<S>()?.build(site).map_err(|error| setting_error(entry, error))
}

fn uplink<S: UplinkSettings>(own: &Node, entry: &Node, site: &Site) -> Result<Carrier, Error> {
    own.read::<S>()?.build(site).map(Carrier::Forwarder).map_err(|error| setting_error(entry, error))
}

fn station(own: &Node, entry: &Node, site: &Site) -> Result<Carrier, Error> {
    if let Some((key, _)) = entry.split(&FORWARDER_KEYS)?.0.pairs()?.first() {
        return Err(Error::at(
            key.place,
            "it has no effect on a handover, which paces itself by the link and takes every priority",
        )
        .help("remove it"));
    }
    own.read::<handover::UplinkConfig>()?
        .build(site)
        .map(Carrier::Handover)
        .map_err(|error| setting_error(entry, error))
}

pub fn find<T>(table: &Table<T>, scheme: &str) -> Result<Build<T>, Error> {
    let found = table.iter().find(|(schemes, _)| schemes.contains(&scheme)).map(|(_, build)| *build);
    found.ok_or_else(|| Error::unknown("scheme", scheme, table.iter().flat_map(|(schemes, _)| *schemes)))
}
