use std::{collections::BTreeMap, sync::Arc};

use lapin::{
    ExchangeKind,
    types::ShortString,
    uri::{AMQPScheme, AMQPUri},
};
use schemars::JsonSchema;
use serde::Deserialize;

use super::uplink::{AmqpUplink, Binding, commands::Subscription};
use crate::{
    api::{
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    common::{
        expr::{Place, Template},
        topic,
    },
    net::{Remote, tls::UplinkTls},
};

/// In seconds, unless the URL has `?heartbeat=`. Heartbeats detect a dead broker while nothing is being sent.
const HEARTBEAT: u16 = 30;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// `amq.topic` if not given. The empty name is the default exchange, which routes by queue name.
    exchange: Option<String>,
    /// A template for the routing key. If not given, the topic with each `/` replaced by `.`.
    routing_key: Option<String>,
    /// Declares the exchange, the queue and its binding if they are missing.
    declare: bool,
    exchange_type: Option<ExchangeType>,
    queue: Option<String>,
    binding_key: Option<String>,
    /// What a headers exchange matches on.
    binding_headers: BTreeMap<String, String>,
    /// The type of the queues that the uplink declares.
    queue_type: Option<QueueType>,
    /// Topic filters for commands. A queue is made for them, and bound to the exchange.
    subscribe: Vec<String>,
    /// The queue that commands are consumed from. Without `subscribe`, the queue must already exist.
    command_queue: Option<String>,
    tls: Option<UplinkTls>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum QueueType {
    Classic,
    Quorum,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum ExchangeType {
    Direct,
    Fanout,
    Topic,
    Headers,
}

fn short(key: &'static str, text: &str) -> Result<ShortString, SettingError> {
    ShortString::try_new(text).map_err(|_| SettingError::new(key, "AMQP allows at most 255 bytes here"))
}

impl UplinkConfig {
    fn kind(&self, exchange: &str) -> ExchangeType {
        self.exchange_type.unwrap_or(match exchange {
            "" | "amq.direct" => ExchangeType::Direct,
            "amq.fanout" => ExchangeType::Fanout,
            "amq.headers" | "amq.match" => ExchangeType::Headers,
            _ => ExchangeType::Topic,
        })
    }

    fn check_effect(&self, kind: ExchangeType) -> Result<(), SettingError> {
        let bound = self.queue.is_some();
        let keyed = matches!(kind, ExchangeType::Direct | ExchangeType::Topic);
        let idle = [
            ("exchange_type", self.exchange_type.is_some() && !self.declare, "without declare: true"),
            (
                "queue_type",
                self.queue_type.is_some() && !bound && self.subscribe.is_empty(),
                "without queue or subscribe",
            ),
            (
                "subscribe",
                !self.subscribe.is_empty() && kind != ExchangeType::Topic,
                "without a topic exchange; set command_queue",
            ),
            ("queue", bound && !self.declare, "without declare: true"),
            (
                "binding_key",
                self.binding_key.is_some() && !(bound && keyed),
                "without a queue on a direct or topic exchange",
            ),
            (
                "binding_headers",
                !(self.binding_headers.is_empty() || (bound && kind == ExchangeType::Headers)),
                "without a queue on a headers exchange",
            ),
        ];
        SettingError::if_idle(idle)
    }

    fn subscription(&self) -> Result<Option<Subscription>, SettingError> {
        let binding_key = |filter: &String| {
            topic::check_filter(filter)
                .map_err(|error| SettingError::new("subscribe", format!("{filter:?}: {error}")))?;
            short("subscribe", &filter.replace('/', ".").replace('+', "*"))
        };
        let binding_keys: Vec<ShortString> = self.subscribe.iter().map(binding_key).collect::<Result<_, _>>()?;
        let queue = self.command_queue.as_deref().map(|queue| short("command_queue", queue)).transpose()?;
        Ok((queue.is_some() || !binding_keys.is_empty()).then_some(Subscription { queue, binding_keys }))
    }

    fn binding(&self, exchange: &str, kind: ExchangeType) -> Result<Option<Binding>, SettingError> {
        let Some(queue) = &self.queue else { return Ok(None) };
        let key = match (self.binding_key.as_deref(), kind) {
            (Some(key), _) => key,
            (None, ExchangeType::Topic) => "#",
            (None, ExchangeType::Direct) if !exchange.is_empty() => {
                self.routing_key.as_deref().filter(|key| !key.contains("{{")).ok_or_else(|| {
                    SettingError::new("queue", "a direct exchange binds by exact key; give routing_key or binding_key")
                })?
            }
            (None, _) => "",
        };
        let headers =
            self.binding_headers.iter().map(|(name, value)| Ok((short("binding_headers", name)?, value.clone())));
        Ok(Some(Binding {
            queue: short("queue", queue)?,
            key: short("binding_key", key)?,
            headers: headers.collect::<Result<_, SettingError>>()?,
        }))
    }
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        let mut uri: AMQPUri = site.url.as_str().parse().map_err(|error| SettingError::new("url", error))?;
        // TLS is set up here, from the `tls` block, so lapin must treat the stream as plain.
        uri.scheme = AMQPScheme::AMQP;
        uri.query.heartbeat.get_or_insert(HEARTBEAT);
        if uri.vhost.is_empty() {
            uri.vhost = "/".into();
        }
        short("url", &uri.vhost)?;
        let exchange = self.exchange.as_deref().unwrap_or("amq.topic");
        let kind = self.kind(exchange);
        self.check_effect(kind)?;
        // The broker's own exchanges exist, and may not be declared.
        let declared = (self.declare && !exchange.is_empty() && !exchange.starts_with("amq.")).then_some(match kind {
            ExchangeType::Direct => ExchangeKind::Direct,
            ExchangeType::Fanout => ExchangeKind::Fanout,
            ExchangeType::Topic => ExchangeKind::Topic,
            ExchangeType::Headers => ExchangeKind::Headers,
        });
        let routing_key = self.routing_key.as_deref().or(self.queue.as_deref().filter(|_| exchange.is_empty()));
        let template = |key: &str| {
            let template = Template::for_uplink(key, Place::RoutingKey)
                .map_err(|fault| SettingError::new("routing_key", fault))?;
            template.fixed().map(|key| short("routing_key", key)).transpose().map(|_| template)
        };
        Ok(Arc::new(AmqpUplink {
            uri,
            exchange: short("exchange", exchange)?,
            routing_key: routing_key.map(template).transpose()?,
            quorum: self.queue_type == Some(QueueType::Quorum),
            subscription: self.subscription()?,
            declared,
            binding: self.binding(exchange, kind)?,
            remote: Remote::of_uplink(site, self.tls, (5672, 5671))?,
        }))
    }
}
