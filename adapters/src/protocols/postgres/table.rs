//! All the SQL about the table. Names are quoted, and values travel only as parameters.

use schemars::JsonSchema;
use serde::Deserialize;
use tokio_postgres::{Client, Statement, types::Type};

use super::errors;
use crate::{
    api::uplink::{Fault, Outage},
    common::{expr::Expression, text::printable},
};

/// Each column's name and type, and whether the table is unlogged. The type has no length and is no domain, because a
/// cast to either would cut a long value short where an assignment refuses it.
const CATALOGUE: &str = "SELECT a.attname::text, format_type(coalesce(nullif(t.typbasetype, 0), t.oid), -1), \
    c.relpersistence = 'u' FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid \
    JOIN pg_class c ON c.oid = a.attrelid WHERE c.oid = to_regclass($1) AND a.attnum > 0 AND NOT a.attisdropped \
    ORDER BY a.attnum";

/// The columns that are filled if the table has them, and the types of those that `declare` makes.
const STANDARD: [(&str, Content, Option<&str>); 8] = [
    ("origin", Content::Origin, Some("text NOT NULL")),
    ("topic", Content::Topic, Some("text NOT NULL")),
    ("time", Content::Time, Some("timestamptz NOT NULL")),
    ("payload", Content::Payload, Some("jsonb")),
    ("body", Content::Body, Some("bytea")),
    ("content_type", Content::MediaType, None),
    ("foreign_id", Content::ForeignId, None),
    ("time_quality", Content::TimeQuality, None),
];

/// The table as the settings describe it.
pub struct Table {
    /// With its schema first, if it has one.
    pub name: Vec<String>,
    /// Not empty. The first holds the id.
    pub key: Vec<String>,
    pub columns: Vec<Column>,
    pub declare: bool,
}

pub struct Column {
    pub name: String,
    pub value: Expression,
    pub declared: ColumnType,
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ColumnType {
    Number,
    Integer,
    Text,
    Boolean,
    Time,
    Json,
}

/// A column of the server's table that the statement fills.
pub struct Target {
    pub name: String,
    pub content: Content,
    /// As the server writes it in SQL.
    pub sql_type: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Id,
    Origin,
    Topic,
    Time,
    Payload,
    Body,
    MediaType,
    ForeignId,
    TimeQuality,
    /// An index into [`Table::columns`].
    Expression(usize),
}

impl Target {
    pub fn is_bytes(&self) -> bool {
        self.sql_type == "bytea"
    }

    pub fn is_json(&self) -> bool {
        matches!(&*self.sql_type, "json" | "jsonb")
    }

    pub fn holds_payload(&self) -> bool {
        matches!(self.content, Content::Payload | Content::Body)
    }
}

impl Table {
    /// Finds or makes the table. The statement takes one array for each target.
    pub async fn prepare(&self, client: &Client) -> Result<(Statement, Vec<Target>), Fault> {
        let mut found = self.look_up(client).await?;
        if found.is_empty() && self.declare {
            client.batch_execute(&self.create()).await.map_err(errors::of_setup)?;
            found = self.look_up(client).await?;
        }
        let targets = self.targets(found)?;
        let statement = client.prepare(&self.insert(&targets)).await.map_err(errors::of_setup)?;
        Ok((statement, targets))
    }

    async fn look_up(&self, client: &Client) -> Result<Vec<(String, String)>, Fault> {
        let rows = client.query_typed(CATALOGUE, &[(&self.sql_name(), Type::TEXT)]).await.map_err(errors::of_setup)?;
        if rows.iter().any(|row| row.try_get(2).unwrap_or(false)) {
            return Err(self.refusal("is unlogged, so a crash would empty it; run ALTER TABLE … SET LOGGED"));
        }
        let columns = rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
        columns.collect::<Result<_, _>>().map_err(errors::of_setup)
    }

    fn targets(&self, found: Vec<(String, String)>) -> Result<Vec<Target>, Fault> {
        if found.is_empty() {
            return Err(self.refusal("does not exist; create it, or set declare: true"));
        }
        let mut needed = self.key.iter().chain(self.columns.iter().map(|column| &column.name));
        if let Some(name) = needed.find(|name| !found.iter().any(|(column, _)| column == *name)) {
            return Err(self.refusal(&format!("has no column {name:?}; add it, or change key or columns")));
        }
        let target =
            |(name, sql_type): (String, String)| Some(Target { content: self.content(&name)?, name, sql_type });
        let targets: Vec<Target> = found.into_iter().filter_map(target).collect();
        if self.columns.is_empty() && !targets.iter().any(Target::holds_payload) {
            return Err(self.refusal("has no place for the payload; add the column payload or body, or set columns"));
        }
        Ok(targets)
    }

    fn content(&self, name: &str) -> Option<Content> {
        let given = self.columns.iter().position(|column| column.name == name).map(Content::Expression);
        let standard = STANDARD.iter().find(|(known, ..)| *known == name).map(|(_, content, _)| *content);
        (self.key[0] == name).then_some(Content::Id).or(given).or(standard)
    }

    fn refusal(&self, fault: &str) -> Fault {
        Fault::Outage(Outage::refusal(format!("table {} {fault}", printable(&self.sql_name()))))
    }

    fn sql_name(&self) -> String {
        quoted(&self.name, ".")
    }

    /// Both statements are one transaction.
    fn create(&self) -> String {
        let standard = STANDARD.iter().filter(|(name, content, _)| self.content(name) == Some(*content));
        let standard = standard.filter_map(|(name, _, declared)| Some((*name, (*declared)?)));
        let given = self.columns.iter().map(|column| (&*column.name, column.declared.sql()));
        let columns = [(&*self.key[0], "text")].into_iter().chain(standard).chain(given);
        let columns: String = columns.map(|(name, declared)| format!("{} {declared}, ", quoted([name], ""))).collect();
        let (table, key) = (self.sql_name(), quoted(&self.key, ", "));
        format!("CREATE TABLE {table} ({columns}PRIMARY KEY ({key})); CREATE INDEX ON {table} (\"time\")")
    }

    fn insert(&self, targets: &[Target]) -> String {
        let list = |each: fn(usize, &Target) -> String| {
            (1..).zip(targets).map(|(number, target)| each(number, target)).collect::<Vec<String>>().join(", ")
        };
        format!(
            "INSERT INTO {} ({}) SELECT {} FROM unnest({}) AS batch ({}) ON CONFLICT ({}) DO NOTHING",
            self.sql_name(),
            quoted(targets.iter().map(|target| &target.name), ", "),
            list(|number, target| format!("c{number}::{}", target.sql_type)),
            list(|number, target| format!("${number}::{}[]", if target.is_bytes() { "bytea" } else { "text" })),
            list(|number, _| format!("c{number}")),
            quoted(&self.key, ", "),
        )
    }
}

impl ColumnType {
    fn sql(self) -> &'static str {
        ["double precision", "bigint", "text", "boolean", "timestamptz", "jsonb"][self as usize]
    }
}

fn quoted(names: impl IntoIterator<Item = impl AsRef<str>>, separator: &str) -> String {
    let quote = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    names.into_iter().map(|name| quote(name.as_ref())).collect::<Vec<String>>().join(separator)
}
