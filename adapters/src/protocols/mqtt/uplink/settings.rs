use std::{num::NonZeroU16, sync::Arc};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    azure::{self, Sas, SasConfig},
    dial::Dialer,
    link::{Bridge, MqttUplink, NoSubscribers, Verdicts},
    mapping::{self, Mapping},
};
use crate::{
    api::{
        settings::{Period, SettingError, Site, Size},
        uplink::{Uplink, UplinkSettings},
    },
    common::{
        expr::{Place, Template},
        topic,
    },
    net::{Remote, tls::UplinkTls},
    protocols::mqtt::{codec::Version, strings::is_plain},
};

const KEEP_ALIVE: u16 = 30;
const MIN_PACKET: usize = 1000;
const MAX_FILTERS: usize = 1000;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// If not given: 5, and 3.1.1 where the broker says that it lacks 5.
    version: Option<Wanted>,
    /// `waystation-NODE-UPLINK` if not given.
    client_id: Option<String>,
    keep_alive: Option<Period>,
    /// The most messages sent and not acknowledged. The broker's receive maximum also holds.
    max_inflight: Option<NonZeroU16>,
    /// The broker's limit on a packet, if it states none. A larger message is a dead letter.
    max_packet_size: Option<Size>,
    /// For a message that an MQTT 5 broker has no subscriber for: `confirm` if not given, or `keep` to send it again later.
    no_subscribers: Option<NoSubscribers>,
    /// Logs in to Azure IoT Hub with tokens that are made from this key, and renewed before they expire.
    sas: Option<SasConfig>,
    /// A template for the topic on the broker. The message's own topic if not given.
    topic: Option<String>,
    /// Carries each message's id, origin, time and topic in a last level of the topic, as Azure IoT Hub reads them.
    property_bag: bool,
    /// Added to the start of each published topic, and removed from the topics of commands.
    remote_prefix: String,
    /// Removed from the start of each published topic, and added to the topics of commands.
    local_prefix: String,
    /// Removed from the topics of commands instead of `remote_prefix`.
    command_prefix: Option<String>,
    /// `false` clears the retain flag of every published message.
    retain: Option<bool>,
    /// A topic on the broker that holds 1 while the uplink is connected. The uplink's will sets it to 0.
    state_topic: Option<String>,
    /// Filters for commands, as the broker names the topics.
    subscribe: Vec<String>,
    /// `false` omits Mosquitto's bridge flag from an MQTT 3.1.1 CONNECT.
    bridge_flag: Option<bool>,
    tls: Option<UplinkTls>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
enum Wanted {
    #[serde(rename = "3.1.1")]
    V311,
    #[serde(rename = "5", alias = "5.0")]
    V5,
}

fn check_text(key: &'static str, text: &str) -> Result<(), SettingError> {
    if text.len() > u16::MAX.into() || !is_plain(text) {
        return Err(SettingError::new(key, "MQTT allows at most 65,535 bytes here, and no control characters"));
    }
    Ok(())
}

impl UplinkConfig {
    fn check_topics(&self) -> Result<(), SettingError> {
        let prefixes = [
            ("remote_prefix", self.remote_prefix.as_str()),
            ("local_prefix", &self.local_prefix),
            ("command_prefix", self.command_prefix.as_deref().unwrap_or_default()),
        ];
        let prefixes = prefixes.into_iter().filter(|(_, prefix)| !prefix.is_empty());
        for (key, name) in prefixes.chain(self.state_topic.as_deref().map(|name| ("state_topic", name))) {
            topic::check_name(name).map_err(|error| SettingError::new(key, error))?;
            check_text(key, name)?;
        }
        for filter in &self.subscribe {
            topic::check_filter(filter)
                .and_then(|()| topic::check_filter(mapping::unshared(filter)))
                .map_err(|error| SettingError::new("subscribe", format!("{filter:?}: {error}")))?;
            check_text("subscribe", filter)?;
        }
        if self.subscribe.len() > MAX_FILTERS {
            return Err(SettingError::new("subscribe", format!("give at most {MAX_FILTERS} filters; use wildcards")));
        }
        Ok(())
    }

    fn check_effect(&self) -> Result<(), SettingError> {
        let only_sends = self.subscribe.is_empty();
        let idle = [
            ("command_prefix", self.command_prefix.is_some() && only_sends, "without subscribe"),
            ("bridge_flag", self.bridge_flag.is_some() && only_sends, "without subscribe"),
            ("bridge_flag", self.bridge_flag.is_some() && self.version == Some(Wanted::V5), "with version: 5"),
            (
                "no_subscribers",
                self.no_subscribers.is_some() && self.version() == Some(Version::V311),
                "under MQTT 3.1.1",
            ),
            (
                "local_prefix",
                !self.local_prefix.is_empty() && self.topic.is_some() && only_sends,
                "with topic and without subscribe",
            ),
        ];
        SettingError::if_idle(idle)
    }

    /// `keep` needs MQTT 5, so it rules out the fallback. IoT Hub speaks only 3.1.1.
    fn version(&self) -> Option<Version> {
        match self.version {
            Some(Wanted::V5) => Some(Version::V5),
            Some(Wanted::V311) => Some(Version::V311),
            None if self.sas.is_some() => Some(Version::V311),
            None => (self.no_subscribers == Some(NoSubscribers::Keep)).then_some(Version::V5),
        }
    }

    fn topic(&self) -> Result<Option<Template>, SettingError> {
        let Some(text) = &self.topic else { return Ok(None) };
        let template = Template::for_uplink(text, Place::Topic).map_err(|fault| SettingError::new("topic", fault))?;
        if let Some(name) = template.fixed() {
            topic::check_name(name).map_err(|error| SettingError::new("topic", error))?;
            check_text("topic", name)?;
        }
        Ok(Some(template))
    }

    fn max_packet(&self) -> Result<usize, SettingError> {
        match self.max_packet_size.map_or(usize::MAX, Size::bytes) {
            ..MIN_PACKET => Err(SettingError::new(
                "max_packet_size",
                "it would make dead letters of ordinary messages; give at least 1KiB",
            )),
            size => Ok(size),
        }
    }

    /// Also fills in IoT Hub's user name, if `login` has none.
    fn sas(&mut self, host: &str, login: &mut Option<(String, String)>) -> Result<Option<Sas>, SettingError> {
        let Some(config) = self.sas.take() else { return Ok(None) };
        let device = self.client_id.as_deref().filter(|device| device.len() <= 128);
        let device = device.ok_or_else(|| {
            SettingError::new("sas", "it needs client_id, which is the device's id of at most 128 bytes")
        })?;
        if self.version == Some(Wanted::V5) {
            return Err(SettingError::new("version", "IoT Hub speaks only 3.1.1; leave this out"));
        }
        let (_, password) = login
            .get_or_insert_with(|| (format!("{host}/{device}/?api-version={}", azure::API_VERSION), String::new()));
        if !password.is_empty() {
            return Err(SettingError::new("sas", "it makes the password; give only one of the two"));
        }
        Sas::new(config, format!("{host}/devices/{device}")).map(Some)
    }

    fn keep_alive(&self) -> Result<u16, SettingError> {
        let Some(Period(period)) = self.keep_alive else { return Ok(KEEP_ALIVE) };
        let seconds = u16::try_from(period.as_secs()).ok().filter(|_| period.subsec_nanos() == 0);
        seconds.ok_or_else(|| SettingError::new("keep_alive", "give whole seconds, from 1s to 18h"))
    }
}

/// The URL for the upgrade request, without credentials, if the scheme is a WebSocket one.
fn websocket_url(site: &Site) -> Result<Option<http::Uri>, SettingError> {
    let url = &site.url;
    let Some((_, scheme)) = url.scheme().split_once('+') else {
        if matches!(url.path(), "" | "/") && url.query().is_none() {
            return Ok(None);
        }
        return Err(SettingError::new("url", "a path or a query has no effect here; for topics, set remote_prefix"));
    };
    let authority = &url[url::Position::BeforeHost..url::Position::AfterPort];
    let path = if url.path().is_empty() { "/mqtt" } else { url.path() };
    let query = &url[url::Position::AfterPath..url::Position::AfterQuery];
    format!("{scheme}://{authority}{path}{query}").parse().map(Some).map_err(|error| SettingError::new("url", error))
}

impl UplinkSettings for UplinkConfig {
    fn build(mut self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        self.check_topics()?;
        self.check_effect()?;
        if let Some(id) = &self.client_id {
            check_text("client_id", id)?;
            if id.is_empty() {
                return Err(SettingError::new("client_id", "it is empty; leave it out for the default"));
            }
        }
        let (websocket, keep_alive) = (websocket_url(site)?, self.keep_alive()?);
        let (version, topic, max_packet) = (self.version(), self.topic()?, self.max_packet()?);
        let mut login = site.login();
        let sas = self.sas(&site.host()?, &mut login)?;
        let remote = Remote::of_uplink(site, self.tls, if websocket.is_some() { (80, 443) } else { (1883, 8883) })?;
        let dialer = Dialer {
            remote,
            websocket,
            version,
            bridge_flag: self.bridge_flag.unwrap_or(sas.is_none()) && !self.subscribe.is_empty(),
            client_id: self.client_id,
            login,
            sas,
            max_packet,
            keep_alive,
            persistent: !self.subscribe.is_empty(),
            state_topic: self.state_topic,
            retain: self.retain.unwrap_or(true),
        };
        let mapping = Mapping {
            topic,
            property_bag: self.property_bag,
            command_prefix: self.command_prefix.unwrap_or_else(|| self.remote_prefix.clone()),
            remote_prefix: self.remote_prefix,
            local_prefix: self.local_prefix,
            filters: self.subscribe,
        };
        let max_inflight = self.max_inflight.map_or(u16::MAX, NonZeroU16::get);
        let verdicts = Verdicts::new(self.no_subscribers.unwrap_or_default());
        Ok(Arc::new(MqttUplink(Arc::new(Bridge {
            dialer,
            mapping,
            verdicts,
            max_inflight,
            memory: Default::default(),
        }))))
    }
}
