//! Where the demo's trains deliver: a hub, or a real broker.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use lapin::{BasicProperties, Channel, Connection, ConnectionProperties, options::BasicGetOptions};
use serde_json::value::RawValue;
use url::Url;
use waystation_adapters::{
    api::Draft,
    common::{random, text::describe},
};
use waystation_store::Hints;

use super::{Hub, local_client, until, uplink};

const PATIENCE: Duration = Duration::from_secs(10);

pub enum Cloud {
    Hub {
        file: PathBuf,
    },
    /// `name` is both the exchange's and the queue's.
    Broker {
        url: Url,
        name: String,
    },
}

impl Cloud {
    /// Beside a broker, the hub takes only the fleet's reports.
    pub async fn start(folder: &Path, amqp: Option<Url>) -> anyhow::Result<(Self, Hub)> {
        if let Some(mut url) = amqp {
            if url.path() == "/" {
                url.set_path("/%2f");
            }
            // Connect at once, so that a wrong address or password is reported before the first train arrives.
            with_channel(&url, async |_| Ok(())).await?;
            let name = format!("waystation-demo-{}", hex::encode(random::<4>()));
            return Ok((Self::Broker { url, name }, Hub::start(folder, "").await?));
        }
        let yaml =
            "uplinks: { archive: { url: 'file:cloud.jsonl', keep: 1 } }\nroutes: [{ match: track/#, to: archive }]";
        Ok((Self::Hub { file: folder.join("cloud.jsonl") }, Hub::start(folder, yaml).await?))
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Hub { .. } => "a hub as the cloud",
            Self::Broker { .. } => "your broker as the cloud",
        }
    }

    /// Where to look for what has arrived.
    pub fn place(&self) -> String {
        match self {
            Self::Hub { file } => format!("tail -f {}", file.display()),
            Self::Broker { name, .. } => format!("queue {name}"),
        }
    }

    /// The keys of a train's uplink, as the contents of a YAML flow map.
    pub fn uplink_keys(&self, hub: &Hub, train: &str) -> anyhow::Result<String> {
        Ok(match self {
            Self::Hub { .. } => format!("{}, subscribe: commands/#", hub.uplink_keys("ws", "ws")?),
            Self::Broker { url, name } => {
                format!(
                    "url: {}, exchange: {name}, declare: true, queue: {name}, binding_key: track.#, \
                     subscribe: commands/#, command_queue: {name}.{train}",
                    serde_json::Value::from(url.as_str())
                )
            }
        })
    }

    /// Whether `count` trains have subscribed. An external broker has the subscription as soon as a train is online; a
    /// hub registers it a moment later.
    pub fn has_subscribers(&self, hub: &Hub, count: usize) -> bool {
        matches!(self, Self::Broker { .. }) || hub.subscribed_trains() >= count as u64
    }

    /// Publishes a command as the control room would, to be dropped after `ttl` seconds.
    pub async fn command(&self, hub: &Hub, topic: &str, text: &str, ttl: u32) -> anyhow::Result<()> {
        match self {
            Self::Hub { .. } => {
                let hints = Hints { qos: 1, expiry: Some(ttl), ..Hints::default() };
                let draft = Draft::new(topic.into(), text.to_owned().into(), hints);
                Ok(local_client(&hub.gateway, "trains", "control-room")?
                    .submit(vec![draft])
                    .single()
                    .await
                    .map(drop)?)
            }
            Self::Broker { url, name } => {
                let properties = BasicProperties::default()
                    .with_message_id(hex::encode(random::<8>()).into())
                    .with_expiration((ttl * 1000).to_string().into());
                let publish = async |channel: &Channel| {
                    let (exchange, key) = (name.as_str().into(), topic.replace('/', ".").into());
                    channel
                        .basic_publish(exchange, key, Default::default(), text.as_bytes(), properties)
                        .await
                        .map(drop)
                };
                with_channel(url, publish).await
            }
        }
    }

    /// The id and payload of everything that has arrived, repeats too.
    pub async fn arrivals(&self, hub: &Hub) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        match self {
            Self::Hub { file } => {
                until(PATIENCE, || Ok(uplink(&hub.gateway)?.queued == 0)).await?;
                tokio::fs::read_to_string(file).await?.lines().map(read_envelope).collect()
            }
            Self::Broker { url, name } => {
                with_channel(url, async |channel| {
                    let mut arrivals = Vec::new();
                    while let Some(got) =
                        channel.basic_get(name.as_str().into(), BasicGetOptions { no_ack: true }).await?
                    {
                        arrivals.push((
                            got.delivery.properties.message_id().as_ref().map(ToString::to_string).unwrap_or_default(),
                            got.delivery.data,
                        ));
                    }
                    Ok(arrivals)
                })
                .await
            }
        }
    }

    pub async fn stop(self, trains: [&str; 2]) -> anyhow::Result<()> {
        match self {
            Self::Hub { .. } => Ok(()),
            Self::Broker { url, name } => {
                with_channel(&url, async |channel| {
                    channel.queue_delete(name.as_str().into(), Default::default()).await?;
                    for train in trains {
                        channel.queue_delete(format!("{name}.{train}").into(), Default::default()).await?;
                    }
                    channel.exchange_delete(name.as_str().into(), Default::default()).await
                })
                .await
            }
        }
    }
}

async fn with_channel<T>(url: &Url, work: impl AsyncFnOnce(&Channel) -> lapin::Result<T>) -> anyhow::Result<T> {
    let connect = tokio::time::timeout(PATIENCE, Connection::connect(url.as_str(), ConnectionProperties::default()));
    let visit = async |connection: lapin::Result<Connection>| {
        let connection = connection?;
        let result = work(&connection.create_channel().await?).await?;
        connection.close(200, "".into()).await.map(|()| result)
    };
    visit(connect.await.context("--amqp: the broker does not answer")?)
        .await
        .map_err(|error| anyhow!("--amqp: {}", describe(&error)))
}

fn read_envelope(line: &str) -> anyhow::Result<(String, Vec<u8>)> {
    let members: HashMap<String, &RawValue> = serde_json::from_str(line)?;
    let text = |name: &str| {
        anyhow::Ok(serde_json::from_str::<String>(members.get(name).context("an envelope is incomplete")?.get())?)
    };
    let payload = match members.get("data") {
        Some(data) => data.get().into(),
        None => BASE64.decode(text("data_base64")?)?,
    };
    Ok((text("id")?, payload))
}
