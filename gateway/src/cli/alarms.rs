//! `waystation alarms`.

use clap::{Args, Subcommand};
use http::Method;
use url::form_urlencoded::Serializer;
use waystation_adapters::engine::routes::stage::RaisedAlarm;

use super::{remote::Remote, say};
use crate::admin::{dead_letters::Count, summary};

#[derive(Args)]
pub struct Alarms {
    #[command(flatten)]
    remote: Remote,
    /// Print what /api/alarms says
    #[arg(long)]
    json: bool,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Stop watching a sensor that has been removed, and clear its alarms. It is watched again if it is heard again
    Forget {
        /// Its topic, or a filter
        topic: String,
        /// Only this node's sensor
        #[arg(long, value_name = "NODE")]
        origin: Option<String>,
        /// Only in this route
        #[arg(long, value_name = "NAME")]
        alarm: Option<String>,
    },
}

impl Alarms {
    pub async fn run(self) -> anyhow::Result<()> {
        if let Some(Action::Forget { topic, origin, alarm }) = self.action {
            let pairs = [("topic", Some(topic)), ("origin", origin), ("alarm", alarm)];
            let given = pairs.into_iter().filter_map(|(name, value)| Some((name, value?)));
            let query = Serializer::new(String::new()).extend_pairs(given).finish();
            let Count { count } = self.remote.ask(Method::POST, &format!("/api/alarms/forget?{query}")).await?;
            return say(&format!("Sensors forgotten, counted once for each alarm that watched them: {count}\n"));
        }
        if self.json {
            return self.remote.show_json("/api/alarms").await;
        }
        let table = summary::alarms(&self.remote.ask::<Vec<RaisedAlarm>>(Method::GET, "/api/alarms").await?);
        say(if table.is_empty() { "no alarm is raised\n" } else { table.trim_start() })
    }
}
