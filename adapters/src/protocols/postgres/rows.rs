//! A batch as the statement's parameters: one array for each column, of text that the server casts, or of bytes.

use std::error::Error;

use bytes::{Bytes, BytesMut};
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use waystation_store::Message;

use super::table::{Content, Table, Target};
use crate::{
    api::uplink::Answer,
    common::{
        envelope,
        expr::{Scope, Sender, Value, as_number},
    },
};

/// An element of either kind of array. On the wire, both are just their bytes.
#[derive(Debug)]
pub struct Cell(Bytes);

impl ToSql for Cell {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(&self.0);
        Ok(IsNull::No)
    }

    fn accepts(kind: &Type) -> bool {
        [Type::TEXT, Type::BYTEA].contains(kind)
    }

    to_sql_checked!();
}

pub struct Rows {
    pub columns: Vec<Vec<Option<Cell>>>,
    /// For each message, once the rows are committed. A rejected one has no row.
    pub answers: Vec<Answer>,
}

/// Which column a payload should go to, if the table has both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefer {
    Payload,
    Body,
}

impl Rows {
    pub fn new(table: &Table, targets: &[Target], batch: &[Message], prefer: Prefer) -> Self {
        let mut columns: Vec<Vec<Option<Cell>>> = targets.iter().map(|_| Vec::with_capacity(batch.len())).collect();
        let add = |message| match row(table, targets, message, prefer) {
            Ok(cells) => {
                columns.iter_mut().zip(cells).for_each(|(column, cell)| column.push(cell.map(Cell)));
                Answer::Confirmed
            }
            // The table may be what is wrong, so this is not `unsendable`.
            Err(reason) => Answer::Rejected(reason),
        };
        let answers = batch.iter().map(add).collect();
        Self { columns, answers }
    }
}

fn row(table: &Table, targets: &[Target], message: &Message, prefer: Prefer) -> Result<Vec<Option<Bytes>>, String> {
    let find = |content: Content| targets.iter().find(|target| target.content == content);
    let payload = find(Content::Payload).filter(|target| prefer == Prefer::Payload && takes(target, message));
    let home = payload.or_else(|| find(Content::Body)).map(|target| target.content);
    if home.is_none() && find(Content::Payload).is_some() {
        return Err("the column payload cannot hold these bytes; add the column body, of type bytea".into());
    }
    let mut scope = None;
    let cell = |target: &Target| {
        Ok(match target.content {
            // Never a foreign id's own text, which two sources may share.
            Content::Id => Some(message.id.to_string().into()),
            Content::Origin => Some(message.origin.as_bytes().clone()),
            Content::Topic => Some(message.topic.as_bytes().clone()),
            Content::Time => Some(envelope::format_time(message.time).into()),
            Content::Payload | Content::Body => (home == Some(target.content)).then(|| message.payload.clone()),
            Content::MediaType => message.hints.content_type.clone().map(|text| text.into_bytes()),
            Content::ForeignId => message.hints.foreign_id.clone().map(|text| text.into_bytes()),
            Content::TimeQuality => envelope::time_quality(message).map(Bytes::from),
            Content::Expression(index) => {
                let scope = scope.get_or_insert_with(|| Scope::new(message, Sender::default()));
                let value = table.columns[index].value.optional(scope);
                match value.and_then(|value| value.map(|value| literal(&value, target)).transpose()) {
                    Ok(cell) => cell,
                    // Nothing is lost where the row has the whole payload.
                    Err(_) if home.is_some() => None,
                    Err(cause) => return Err(format!("columns: {}: {cause}", target.name)),
                }
            }
        })
    };
    targets.iter().map(cell).collect()
}

/// Whether the column `payload` can hold this one. The server has the last word: see [`Prefer::Body`].
fn takes(target: &Target, message: &Message) -> bool {
    let bytes = &message.payload[..];
    if target.is_json() {
        let is_binary = message.hints.content_type.as_deref().is_some_and(envelope::is_binary_type);
        return !is_binary && envelope::is_json(bytes) && !has_escaped_nul(bytes);
    }
    target.is_bytes() || std::str::from_utf8(bytes).is_ok_and(|text| !text.contains('\0'))
}

fn has_escaped_nul(json: &[u8]) -> bool {
    memchr::memchr_iter(b'\\', json).any(|at| json[at..].starts_with(b"\\u0000"))
}

/// A value as the column's type reads it.
fn literal(value: &Value, target: &Target) -> Result<Bytes, String> {
    let json = || serde_json::to_string(value).map_err(|error| error.to_string());
    let text = match (value.as_str(), as_number(value)) {
        _ if target.is_json() => json()?,
        _ if target.is_bytes() && value.as_bytes().is_some() => {
            return Ok(Bytes::copy_from_slice(value.as_bytes().unwrap_or_default()));
        }
        (Some(text), _) => text.into(),
        (_, Some(seconds)) if target.sql_type.starts_with("timestamp") => {
            let time = jiff::Timestamp::from_microsecond((seconds * 1e6).round() as i64);
            time.map_err(|_| format!("{seconds} is not a time in seconds since 1970"))?.to_string()
        }
        // 21.0 is written 21, which an integer column takes too.
        (_, Some(number)) if !value.is_integer() => number.to_string(),
        _ => json()?,
    };
    let has_nul = if target.is_json() { has_escaped_nul(text.as_bytes()) } else { text.contains('\0') };
    if has_nul && !target.is_bytes() { Err("it has a NUL character".into()) } else { Ok(text.into()) }
}
