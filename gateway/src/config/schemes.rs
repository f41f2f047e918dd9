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

use super::{error::Error, schema, setting_error, tree::Node, uplinks::FORWARDER_KEYS};

/// Takes the adapter's own keys, and the whole entry to point into.
type Build<T> = fn(&Node, &Node, &Site) -> Result<T, Error>;

/// The schemes, what builds their adapter, and the schema of its keys.
type Row<T> = (&'static [&'static str], Build<T>, fn() -> serde_json::Value);

pub type Table<T> = [Row<T>];

pub const LISTENERS: &Table<Box<dyn Listener>> = &[
    listener::<mqtt::Settings>(&["mqtt", "mqtts"]),
    listener::<mqtt_sn::Settings>(&["mqtt-sn"]),
    listener::<coap::Settings>(&["coap", "coaps"]),
    listener::<http::ListenerConfig>(&["http", "https"]),
    listener::<handover::ListenerConfig>(&["handover"]),
];

pub const UPLINKS: &Table<Carrier> = &[
    uplink::<amqp::Settings>(&["amqp", "amqps"]),
    uplink::<http::UplinkConfig>(&["http", "https"]),
    uplink::<mqtt::UplinkConfig>(&["mqtt", "mqtts", "mqtt+ws", "mqtt+wss"]),
    uplink::<amqp10::Settings>(&["amqp10", "amqp10s"]),
    uplink::<websocket::Settings>(&["ws", "wss"]),
    uplink::<stomp::Settings>(&["stomp", "stomps"]),
    uplink::<xmpp::Settings>(&["xmpp", "xmpps"]),
    uplink::<coap::UplinkConfig>(&["coap", "coaps"]),
    uplink::<file::Settings>(&["file"]),
    (&["handover"], station, schema::of::<handover::UplinkConfig>),
];

/// What takes an uplink's queue away.
#[derive(Clone)]
pub enum Carrier {
    Forwarder(Arc<dyn Uplink>),
    Handover(handover::Handover),
}

const fn listener<S: ListenerSettings>(schemes: &'static [&'static str]) -> Row<Box<dyn Listener>> {
    (
        schemes,
        |own, entry, site| own.read::<S>()?.build(site).map_err(|error| setting_error(entry, error)),
        schema::of::<S>,
    )
}

const fn uplink<S: UplinkSettings>(schemes: &'static [&'static str]) -> Row<Carrier> {
    (
        schemes,
        |own, entry, site| {
            own.read::<S>()?.build(site).map(Carrier::Forwarder).map_err(|error| setting_error(entry, error))
        },
        schema::of::<S>,
    )
}

fn station(own: &Node, entry: &Node, site: &Site) -> Result<Carrier, Error> {
    if let Some((key, _)) = entry.split(&FORWARDER_KEYS)?.0.split(&["min_priority"])?.1.pairs()?.first() {
        return Err(
            Error::at(key.place, "it has no effect on a handover, which paces itself by the link").help("remove it")
        );
    }
    own.read::<handover::UplinkConfig>()?
        .build(site)
        .map(Carrier::Handover)
        .map_err(|error| setting_error(entry, error))
}

pub fn find<T>(table: &Table<T>, scheme: &str) -> Result<Build<T>, Error> {
    let found = table.iter().find(|(schemes, ..)| schemes.contains(&scheme)).map(|(_, build, _)| *build);
    found.ok_or_else(|| Error::unknown("scheme", scheme, table.iter().flat_map(|(schemes, ..)| *schemes)))
}
