//! Where the demo's trains deliver: a hub, or a real broker.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use lapin::{Channel, Connection, ConnectionProperties, options::BasicGetOptions};
use serde_json::value::RawValue;
use url::Url;
use waystation_adapters::{random, uplink::describe};

use super::{address, configure, until, uplink};
use crate::daemon::Gateway;

const PATIENCE: Duration = Duration::from_secs(10);

pub enum Cloud {
    Hub {
        gateway: Box<Gateway>,
        token: String,
        file: PathBuf,
    },
    /// `name` is both the exchange's and the queue's.
    Broker {
        url: Url,
        name: String,
    },
}

impl Cloud {
    pub async fn start(folder: &Path, amqp: Option<Url>) -> anyhow::Result<Self> {
        if let Some(mut url) = amqp {
            if url.path() == "/" {
                url.set_path("/%2f");
            }
            // Now, so that a wrong address or password does not show only when the first train has come.
            with_channel(&url, async |_| Ok(())).await?;
            return Ok(Self::Broker { url, name: format!("waystation-demo-{}", hex::encode(random::<4>())) });
        }
        let token = hex::encode(random::<16>());
        let yaml = format!(
            "listeners: {{ trains: {{ url: 'http://127.0.0.1:0', tokens: {{ trains: '{token}' }}, trusted: trains }} }}\n\
             uplinks: {{ archive: {{ url: 'file:cloud.jsonl', keep: 1 }} }}\nroutes: [{{ match: '#', to: archive }}]"
        );
        Ok(Self::Hub {
            gateway: Box::new(Gateway::start(configure(folder, "hub", &yaml)?).await?),
            token,
            file: folder.join("cloud.jsonl"),
        })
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
            Self::Hub { file, .. } => format!("tail -f {}", file.display()),
            Self::Broker { name, .. } => format!("queue {name}"),
        }
    }

    /// A train's uplink, as in a flow map.
    pub fn uplink_keys(&self) -> anyhow::Result<String> {
        Ok(match self {
            Self::Hub { gateway, token, .. } => {
                format!(
                    "url: 'http://{}/events', headers: {{ Authorization: Bearer {token} }}, batch: 500",
                    address(gateway, "trains")?
                )
            }
            Self::Broker { url, name } => {
                format!(
                    "url: {}, exchange: {name}, declare: true, queue: {name}",
                    serde_json::Value::from(url.as_str())
                )
            }
        })
    }

    /// The id and payload of everything that has arrived, repeats too.
    pub async fn arrivals(&self) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        match self {
            Self::Hub { gateway, file, .. } => {
                until(PATIENCE, || Ok(uplink(gateway)?.queued == 0)).await?;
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

    pub async fn stop(self) -> anyhow::Result<()> {
        match self {
            Self::Hub { gateway, .. } => {
                gateway.stop().await;
                Ok(())
            }
            Self::Broker { url, name } => {
                with_channel(&url, async |channel| {
                    channel.queue_delete(name.as_str().into(), Default::default()).await?;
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
