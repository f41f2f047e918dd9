//! InfluxDB 1, with a database of its own.

use anyhow::anyhow;
use bytes::Bytes;
use serde_json::Value;
use url::form_urlencoded::Serializer;
use waystation_adapters::protocols::influx::{BATCH, write_point};
use waystation_store::Fields;

use super::{Endpoint, http::Http, unique_name};

pub struct Influx {
    to: Endpoint,
    pub database: String,
}

impl Influx {
    pub async fn create(to: &Endpoint) -> anyhow::Result<Self> {
        let influx = Self { to: to.clone(), database: format!("waystation-{}", unique_name()) };
        influx.query(&format!("CREATE DATABASE \"{}\"", influx.database)).await?;
        Ok(influx)
    }

    /// Writes `count` points like `message`, a microsecond apart, in the uplink's batches.
    pub async fn write(&self, message: &Fields, count: u64) -> anyhow::Result<()> {
        let mut line = String::new();
        write_point(&mut line, "temperature", message).map_err(|cause| anyhow!(cause))?;
        let point = line.rsplit_once(' ').unwrap_or_default().0;
        let mut client = Http::at(&self.to, &format!("/write?db={}&precision=u", self.database));
        for start in (0..count).step_by(BATCH) {
            let numbers = start..count.min(start + BATCH as u64);
            let body: String = numbers.map(|n| format!("{point} {}\n", message.time * 1000 + n as i64)).collect();
            client.post(body.into()).await?;
        }
        Ok(())
    }

    /// Drops the database, and returns how many points it had.
    pub async fn drop_database(self) -> anyhow::Result<u64> {
        let counted = self.query("SELECT count(id) FROM temperature").await?;
        self.query(&format!("DROP DATABASE \"{}\"", self.database)).await?;
        Ok(counted["results"][0]["series"][0]["values"][0][1].as_u64().unwrap_or(0))
    }

    async fn query(&self, text: &str) -> anyhow::Result<Value> {
        let query = Serializer::new(String::new()).append_pair("db", &self.database).append_pair("q", text).finish();
        Ok(serde_json::from_slice(&Http::at(&self.to, &format!("/query?{query}")).post(Bytes::new()).await?)?)
    }
}
