//! One folder for each protocol, and the registry of their URL schemes.
//!
//! In each folder, `settings.rs` has the settings, `listener.rs` or `source.rs` the source, `uplink.rs` the uplink and
//! `codec.rs` the wire format. Any of them may be a folder. Each protocol is a Cargo feature, which enables the
//! protocols that it runs on.

#[cfg(feature = "amqp")]
pub mod amqp;
#[cfg(feature = "amqp10")]
pub mod amqp10;
#[cfg(feature = "coap")]
pub mod coap;
#[cfg(feature = "exec")]
pub mod exec;
#[cfg(feature = "file")]
pub mod file;
#[cfg(feature = "files")]
pub mod files;
#[cfg(feature = "folder")]
pub mod folder;
#[cfg(feature = "handover")]
pub mod handover;
#[cfg(feature = "http")]
pub mod http;
#[cfg(feature = "influx")]
pub mod influx;
#[cfg(feature = "modbus")]
pub mod modbus;
#[cfg(feature = "mqtt")]
pub mod mqtt;
#[cfg(feature = "mqtt-sn")]
pub mod mqtt_sn;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "serial")]
pub mod serial;
#[cfg(feature = "stomp")]
pub mod stomp;
#[cfg(feature = "websocket")]
pub mod websocket;
#[cfg(feature = "xmpp")]
pub mod xmpp;

use crate::api::{SourceSettings, handover::HandoverSettings, uplink::UplinkSettings};

pub type Schemes = &'static [&'static str];

/// Receives the settings type of each URL scheme.
pub trait Registry {
    fn source<S: SourceSettings>(&mut self, schemes: Schemes);
    fn uplink<S: UplinkSettings>(&mut self, schemes: Schemes);
    fn handover<S: HandoverSettings>(&mut self, schemes: Schemes);
    /// These schemes need a feature that this build lacks.
    fn missing(&mut self, is_source: bool, schemes: Schemes, feature: &'static str);
    /// A source for the `sources` section, which goes and reads its devices.
    fn polled<S: SourceSettings>(&mut self, _: Schemes) {}
    /// Like [`Self::missing`], for such a source.
    fn missing_polled(&mut self, _: Schemes, _feature: &'static str) {}
}

macro_rules! registry {
    ($($feature:literal: $kind:ident $settings:ty = $schemes:expr;)*) => {
        pub fn register(registry: &mut impl Registry) {
            $(
                #[cfg(feature = $feature)]
                registry.$kind::<$settings>(&$schemes);
                #[cfg(not(feature = $feature))]
                match stringify!($kind) {
                    "polled" => registry.missing_polled(&$schemes, $feature),
                    kind => registry.missing(kind == "source", &$schemes, $feature),
                }
            )*
        }
    };
}

registry! {
    "mqtt": source mqtt::ListenerConfig = ["mqtt", "mqtts"];
    "mqtt-sn": source mqtt_sn::ListenerConfig = ["mqtt-sn"];
    "coap": source coap::ListenerConfig = ["coap", "coaps"];
    "http": source http::ListenerConfig = ["http", "https"];
    "handover": source handover::ListenerConfig = ["handover"];
    "modbus": polled modbus::SourceConfig = ["modbus", "modbus-rtu", "modbus-rtu+tcp"];
    "serial": polled serial::SourceConfig = ["serial"];
    "files": polled files::SourceConfig = ["file"];
    "exec": polled exec::SourceConfig = ["exec"];
    "amqp": uplink amqp::UplinkConfig = ["amqp", "amqps"];
    "http": uplink http::UplinkConfig = ["http", "https"];
    "mqtt": uplink mqtt::UplinkConfig = ["mqtt", "mqtts", "mqtt+ws", "mqtt+wss"];
    "amqp10": uplink amqp10::UplinkConfig = ["amqp10", "amqp10s"];
    "websocket": uplink websocket::UplinkConfig = ["ws", "wss"];
    "stomp": uplink stomp::UplinkConfig = ["stomp", "stomps"];
    "xmpp": uplink xmpp::UplinkConfig = ["xmpp", "xmpps"];
    "coap": uplink coap::UplinkConfig = ["coap", "coaps"];
    "postgres": uplink postgres::UplinkConfig = ["postgres", "postgresql"];
    "influx": uplink influx::UplinkConfig = ["influx", "influxs"];
    "file": uplink file::UplinkConfig = ["file"];
    "folder": uplink folder::UplinkConfig = ["folder"];
    "handover": handover handover::UplinkConfig = ["handover"];
}
