use std::{collections::BTreeMap, sync::Arc};

use minijinja::value::ValueKind;
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio_postgres::{Config, config::SslMode};
use waystation_store::Fields;

use super::{
    session::Server,
    table::{Column, ColumnType, Table},
    uplink::PostgresUplink,
};
use crate::{
    api::{
        settings::{SettingError, Site},
        uplink::{Uplink, UplinkSettings},
    },
    common::expr::{Expression, Scope, Sender},
    net::{Remote, tls::UplinkTls},
};

/// The server would cut a longer name short.
const MAX_NAME: usize = 63;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkConfig {
    /// `NAME` or `SCHEMA.NAME`. `readings` if not given.
    table: Option<String>,
    /// Makes the table if it is missing.
    declare: bool,
    /// More columns, each with the expression that fills it.
    columns: BTreeMap<String, String>,
    /// With `declare`: the types of `columns`.
    types: BTreeMap<String, ColumnType>,
    /// The columns of the unique index that finds repeats. The first gets the message's id. `id` if not given.
    key: Vec<String>,
    tls: Option<UplinkTls>,
}

impl UplinkSettings for UplinkConfig {
    fn build(self, site: &Site) -> Result<Arc<dyn Uplink>, SettingError> {
        let name = self.table.as_deref().unwrap_or("readings");
        let name: Vec<String> = name.splitn(2, '.').map(String::from).collect();
        let key = if self.key.is_empty() { vec!["id".to_owned()] } else { self.key };
        check_names("table", &name)?;
        check_names("key", &key)?;
        check_names("columns", self.columns.keys())?;
        SettingError::if_idle([
            ("types", !self.types.is_empty() && !self.declare, "without declare: the table's own types are used"),
            ("types", self.types.keys().any(|name| !self.columns.contains_key(name)), "on a name not in columns"),
        ])?;
        if self.columns.contains_key(&key[0]) {
            let fault = format!("{:?} holds the message's id; remove it, or name another column in key", key[0]);
            return Err(SettingError::new("columns", fault));
        }
        let column = |(name, text): (String, String)| {
            let value = Expression::for_uplink(&text);
            let value = value.map_err(|fault| SettingError::new("columns", format!("{name}: {fault}")))?;
            let declared = self.types.get(&name).copied().unwrap_or_else(|| likely_type(&value));
            Ok(Column { name, value, declared })
        };
        let columns = self.columns.into_iter().map(column).collect::<Result<_, SettingError>>()?;
        let table = Table { name, key, columns, declare: self.declare };
        let server = Server { remote: remote(site, self.tls)?, login: login(site)? };
        Ok(Arc::new(PostgresUplink { server, table: Arc::new(table) }))
    }
}

fn check_names<'a>(key: &'static str, names: impl IntoIterator<Item = &'a String>) -> Result<(), SettingError> {
    match names.into_iter().find(|name| !(1..=MAX_NAME).contains(&name.len()) || name.contains('\0')) {
        Some(name) => Err(SettingError::new(key, format!("{name:?} cannot be a name; give 1 to {MAX_NAME} bytes"))),
        None => Ok(()),
    }
}

/// Text for what comes from the topic, origin or id. What a payload holds is not known yet, and is mostly numbers.
fn likely_type(value: &Expression) -> ColumnType {
    let sample = Fields { topic: ["level"; 32].join("/").into(), payload: "{}".into(), ..Fields::default() };
    match value.eval(&Scope::new(&sample, Sender::default())).map(|value| value.kind()) {
        Ok(ValueKind::String) => ColumnType::Text,
        Ok(ValueKind::Bool) => ColumnType::Boolean,
        Ok(ValueKind::Map | ValueKind::Seq) => ColumnType::Json,
        _ => ColumnType::Number,
    }
}

fn login(site: &Site) -> Result<Config, SettingError> {
    let Some((user, password)) = site.login().filter(|(user, _)| !user.is_empty()) else {
        return Err(SettingError::new("url", "it names no user; write postgres://USER@HOST/DATABASE, or set username"));
    };
    let mut login = Config::new();
    // TLS is ours, and is up before the client says anything.
    login.user(user).password(password).application_name("waystation").ssl_mode(SslMode::Disable);
    let database = percent_decode_str(site.url.path().trim_start_matches('/')).decode_utf8_lossy();
    if !database.is_empty() {
        login.dbname(database);
    }
    Ok(login)
}

/// PostgreSQL's URLs ask for TLS by `sslmode`, not by their scheme.
fn remote(site: &Site, tls: Option<UplinkTls>) -> Result<Remote, SettingError> {
    let mut is_secure = tls.is_some();
    for (name, value) in site.url.query_pairs() {
        is_secure = match (&*name, &*value) {
            ("sslmode", "require" | "verify-ca" | "verify-full") => true,
            ("sslmode", "disable") if tls.is_none() => false,
            ("sslmode", "disable") => return Err(SettingError::new("tls", "it has no effect with sslmode=disable")),
            ("sslmode", _) => {
                return Err(SettingError::new("url", "TLS is either on or off; write sslmode=verify-full or disable"));
            }
            _ => {
                let fault = format!("{name:?} has no effect; the query takes only sslmode, and files go under tls");
                return Err(SettingError::new("url", fault));
            }
        };
    }
    // `Remote` uses TLS for a scheme that ends in `s`.
    let mut site = site.clone();
    let _ = site.url.set_scheme(if is_secure { "postgres" } else { "postgresql" });
    Remote::of_uplink(&site, tls, (5432, 5432))
}
