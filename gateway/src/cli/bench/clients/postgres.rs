//! PostgreSQL, with a table like the one that the uplink declares.

use anyhow::Context;
use tokio_postgres::{Client, Config, NoTls, config::SslMode};
use waystation_adapters::{common::envelope, protocols::postgres::BATCH};
use waystation_store::{Fields, Id};

use super::{Endpoint, patiently, unique_name};

pub struct Postgres {
    client: Client,
    pub table: String,
}

impl Postgres {
    /// Connects, and makes a new table.
    pub async fn create(to: &Endpoint) -> anyhow::Result<Self> {
        let table = format!("waystation_{}", unique_name());
        let client = connect(to).await?;
        let create = format!(
            "CREATE TABLE {table} (id text PRIMARY KEY, origin text NOT NULL, topic text NOT NULL, \
             time timestamptz NOT NULL, payload jsonb, body bytea); CREATE INDEX ON {table} (time)"
        );
        client.batch_execute(&create).await?;
        Ok(Self { client, table })
    }

    /// On a new connection, inserts `count` rows like `message` under consecutive ids, in the uplink's batches.
    pub async fn insert(&self, to: &Endpoint, message: &Fields, count: u64) -> anyhow::Result<()> {
        let client = patiently(connect(to)).await?;
        client.batch_execute("SET synchronous_commit = on").await?;
        let insert = format!(
            "INSERT INTO {} (id, origin, topic, time, payload) SELECT a, b, c, d::timestamptz, e::jsonb \
             FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[]) AS batch (a, b, c, d, e) \
             ON CONFLICT (id) DO NOTHING",
            self.table
        );
        let insert = client.prepare(&insert).await?;
        let payload = std::str::from_utf8(&message.payload)?;
        for start in (0..count).step_by(BATCH) {
            let counters = start..count.min(start + BATCH as u64);
            let ids: Vec<String> = counters.map(|counter| Id { counter, ..message.id }.to_string()).collect();
            let time = envelope::format_time(jiff::Timestamp::now().as_millisecond());
            let [origins, topics, times, payloads] =
                [&*message.origin, &*message.topic, &*time, payload].map(|value| vec![value; ids.len()]);
            patiently(async { Ok(client.execute(&insert, &[&ids, &origins, &topics, &times, &payloads]).await?) })
                .await?;
        }
        Ok(())
    }

    /// Drops the table, and returns how many rows it had.
    pub async fn drop_table(self) -> anyhow::Result<u64> {
        let counted = self.client.query_one(&format!("SELECT count(*) FROM {}", self.table), &[]).await?;
        self.client.batch_execute(&format!("DROP TABLE {}", self.table)).await?;
        Ok(counted.try_get::<_, i64>(0)?.try_into()?)
    }
}

async fn connect(to: &Endpoint) -> anyhow::Result<Client> {
    let (user, password) = to.site.login().context("write postgresql://USER:PASSWORD@HOST/DATABASE")?;
    let mut login = Config::new();
    login.user(user).password(password).dbname(to.site.url.path().trim_start_matches('/')).ssl_mode(SslMode::Disable);
    let (client, connection) = login.connect_raw(to.connect().await?, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
