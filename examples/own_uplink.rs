//! An uplink of one's own: `cargo run --example own_uplink`.
//!
//! `print:` writes each message to standard output. The gateway does the queueing, the retries and the dead letters.

use std::{collections::VecDeque, io::Write, sync::Arc, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;
use waystation::{
    Gateway, Message,
    api::{
        settings::{SettingError, Site},
        uplink::{Answer, Fault, Link, Uplink, UplinkContext, UplinkSettings, Window},
    },
    async_trait,
};

/// Its keys in the configuration, beside `url`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Printer {
    prefix: String,
}

impl UplinkSettings for Printer {
    fn build(self, _: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        Ok(Arc::new(self))
    }
}

#[async_trait]
impl Uplink for Printer {
    fn window(&self) -> Window {
        Window { batch: 100, batches: 1 }
    }

    async fn connect(&self, _: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        Ok(Box::new(Connection { prefix: self.prefix.clone(), unanswered: VecDeque::new() }))
    }
}

struct Connection {
    prefix: String,
    unanswered: VecDeque<Vec<Message>>,
}

#[async_trait]
impl Link for Connection {
    fn send(&mut self, batch: Vec<Message>) {
        self.unanswered.push_back(batch);
    }

    /// A message is deleted only once it is confirmed here. After a fault, the whole batch comes again.
    async fn answer(&mut self) -> Result<Vec<Answer>, Fault> {
        let Some(batch) = self.unanswered.pop_front() else { return std::future::pending().await };
        let print = |message: &Message| match std::str::from_utf8(&message.payload) {
            Ok(text) => writeln!(std::io::stdout(), "{} {} {text:?}", self.prefix, message.topic)
                .map(|()| Answer::Confirmed)
                .map_err(Fault::outage),
            Err(_) => Ok(Answer::Rejected(waystation::api::uplink::unsendable("it is not text"))),
        };
        batch.iter().map(print).collect()
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let gateway = Gateway::builder()
        .folder(folder.path())
        .register_uplink::<Printer>(&["print"])
        .yaml("uplinks: { screen: { url: 'print:', prefix: '>' } }\nroutes: [{ match: '#', to: screen }]")
        .start()
        .await?;

    gateway.publish("gate", "open").await?;
    gateway.publish("camera", vec![0xff, 0xd8]).await?;
    while gateway.status()["uplinks"]["screen"]["queued"] != 0 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let screen = &gateway.status()["uplinks"]["screen"];
    println!("delivered: {}, dead letters: {}", screen["delivered"], screen["dead"]);

    gateway.stop().await;
    Ok(())
}
