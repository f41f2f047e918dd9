use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderMap, StatusCode, header};
use waystation_store::Fields;

use super::codec;
use crate::{
    api::uplink::{Answer, Fault, Link, Outage, Outbox, Ticket, Uplink, UplinkContext, Window, unsendable},
    common::{expr::Template, secrets::quote},
    net::web,
    protocols::http::endpoint::{Connection, Endpoint, retry_after},
};

/// The most points in one request.
pub const BATCH: usize = 5000;
/// A request is sent once it has this much, since a line can be far larger than its payload.
const BODY_TARGET: usize = 4 << 20;

pub struct InfluxUplink(pub Arc<Options>);

pub struct Options {
    pub endpoint: Endpoint,
    pub measurement: Template,
}

#[async_trait]
impl Uplink for InfluxUplink {
    fn window(&self) -> Window {
        Window { batch: BATCH, batches: 2 }
    }

    async fn connect(&self, _: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let mut connection = Some(self.0.endpoint.connect().await?);
        let options = Arc::clone(&self.0);
        Ok(Outbox::spawn(|outbox| async move {
            loop {
                if let Err(fault) = options.write_next(&mut connection, &outbox).await {
                    return fault;
                }
            }
        }))
    }
}

impl Options {
    async fn write_next(&self, connection: &mut Option<Connection>, outbox: &Outbox) -> Result<(), Fault> {
        let mut messages = outbox.next(BATCH).await.into_iter().peekable();
        while messages.peek().is_some() {
            let mut body = String::new();
            let mut tickets: Vec<Ticket> = Vec::new();
            while let Some((ticket, message)) = messages.next_if(|_| body.len() < BODY_TARGET) {
                let measurement = self.measurement.address("measurement", &message);
                match measurement.and_then(|name| codec::write_point(&mut body, &name, &message)) {
                    Ok(()) => tickets.push(ticket),
                    Err(reason) => outbox.answer(ticket, Answer::Rejected(unsendable(reason))),
                }
            }
            if tickets.is_empty() {
                continue;
            }
            let (status, headers, said) =
                self.endpoint.request(connection, &Fields::default(), HeaderMap::new(), body.into()).await?;
            let answer = match judge(status, &headers, &said) {
                Ok(()) => Answer::Confirmed,
                Err(Fault::Rejected(reason)) if tickets.len() == 1 => Answer::Rejected(reason),
                Err(fault) => return Err(fault),
            };
            tickets.into_iter().for_each(|ticket| outbox.answer(ticket, answer.clone()));
        }
        Ok(())
    }
}

/// A partial write confirms nothing. The forwarder finds the bad point, and the others overwrite themselves meanwhile.
fn judge(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Result<(), Fault> {
    if status == StatusCode::NO_CONTENT {
        return Ok(());
    }
    let json: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    let said = quote(json["error"].as_str().or(json["message"].as_str()).map_or(body, str::as_bytes));
    let cause = if said.is_empty() { format!("HTTP {status}") } else { format!("HTTP {status}: {said}") };
    let refusal = |advice: &str| Fault::Outage(Outage::refusal(format!("{cause}; {advice}")));
    Err(match status.as_u16() {
        200..300 => Fault::outage(format!("{cause}; InfluxDB answers 204, so check the URL and the network")),
        400 | 422 => Fault::Rejected(cause),
        413 => Fault::Rejected(format!("the point is too large for the server: {cause}")),
        // Version 2 answers 401 for a missing right too.
        401 | 403 => refusal("check the token or the login, and that it may write there"),
        404 => refusal("create the database or bucket, or check its name"),
        507 => refusal("make room on the server's disk"),
        _ if said.contains("no space left") => refusal("make room on the server's disk"),
        _ if said.contains("retention policy not found") => refusal("create it, or check retention_policy"),
        // What version 1 answers if a new field has two types in one request.
        _ if said.contains("field type conflict") => Fault::Rejected(cause),
        code => {
            let wait = headers.get(header::RETRY_AFTER).and_then(|value| retry_after(value.to_str().ok()?, headers));
            let retry_after = wait.filter(|wait| !wait.is_zero());
            Fault::Outage(Outage { cause: cause + web::advice(code), retry_after })
        }
    })
}
