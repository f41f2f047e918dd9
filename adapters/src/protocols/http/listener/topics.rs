//! `/topics/…` and `/events`.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Json,
    extract::{Path, Request, State},
    response::{
        IntoResponse, Response, Sse,
        sse::{self, KeepAlive},
    },
};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::Serialize;
use waystation_store::Hints;

use super::{Admitted, Site, parameter};
use crate::{
    api::{
        Accepted, Client, Draft,
        events::{Event, EventError},
        sessions::Feed,
    },
    common::{envelope, topic},
    net::web,
    protocols::http::{binary_mode, body, failure::Failure},
};

/// A batch may be this large, or twice the largest message.
const MIN_BATCH_BYTES: usize = 16 << 20;
/// A large batch goes to the store in pieces, so that it does not keep other listeners waiting.
const PIECE: usize = 1024;

#[derive(Default, Serialize)]
pub struct Tally {
    accepted: usize,
    duplicates: usize,
    /// The accepted messages that matched no route and no subscriber.
    unrouted: usize,
}

pub fn max_batch_bytes(client: &Client) -> usize {
    MIN_BATCH_BYTES.max(2 * client.ingress.limits().message_size.bytes())
}

pub async fn publish(
    Admitted(client): Admitted,
    Path(topic): Path<String>,
    request: Request,
) -> Result<Json<Tally>, Failure> {
    accept(client, Some(topic), request).await
}

pub async fn relay(Admitted(client): Admitted, request: Request) -> Result<Json<Tally>, Failure> {
    accept(client, None, request).await
}

pub async fn clear(Admitted(client): Admitted, Path(topic): Path<String>) -> Result<StatusCode, Failure> {
    client.submit(vec![Draft::clearing(topic.into())]).single().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn accept(client: Arc<Client>, topic: Option<String>, request: Request) -> Result<Json<Tally>, Failure> {
    let (head, body) = request.into_parts();
    let has_attributes = head.headers.contains_key("ce-specversion");
    let content_type = head.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    // curl sends this content type by default, so it counts only for an event.
    let content_type = content_type.filter(|kind| has_attributes || *kind != "application/x-www-form-urlencoded");
    let media = content_type.unwrap_or_default().to_ascii_lowercase();
    let is_binary = has_attributes && !media.starts_with("application/cloudevents");
    let is_wrapped = media.starts_with("application/cloudevents") || (topic.is_none() && !is_binary);
    let retain = parameter(&head.uri, "retain").is_some_and(|value| !matches!(&*value, "0" | "false"));

    let limit = if is_wrapped { max_batch_bytes(&client) } else { client.ingress.limits().message_size.bytes() };
    let (bytes, _share) = body::read(body, &head.headers, limit, &client).await?;
    let hops = web::hops(&head.headers);
    let priority = if client.is_trusted() { web::priority(&head.headers) } else { Default::default() };
    let draft = |event: Result<Event, EventError>| {
        Ok(event?.into_relayed(&client, topic.as_deref(), retain, hops)?.at_priority(priority))
    };
    // Every event is read before any is stored, so a malformed batch is refused whole.
    let drafts = match &topic {
        _ if is_binary => draft(Event::binary(&head.headers, content_type, bytes)).map(|draft| vec![draft]),
        Some(topic) if !is_wrapped => {
            let hints = Hints { qos: 1, retain, content_type: content_type.map(Into::into), ..Hints::default() };
            Ok(vec![Draft::new(topic.as_str().into(), bytes, hints)])
        }
        _ if bytes.trim_ascii_start().starts_with(b"[") => Event::batch(&bytes).and_then(|events| {
            events.into_iter().map(|json| draft(Event::structured(json.get().as_bytes()))).collect()
        }),
        _ => draft(Event::structured(&bytes)).map(|draft| vec![draft]),
    };
    let drafts = drafts.inspect_err(|error| {
        if matches!(error, EventError::Invalid(_)) {
            client.warn(format_args!("a request is refused: {error}"));
        }
    })?;
    store(&client, drafts).await.map(Json)
}

/// Stops at the first refusal, so that no later message overtakes one that must be sent again.
async fn store(client: &Arc<Client>, drafts: Vec<Draft>) -> Result<Tally, Failure> {
    let (mut drafts, mut tally) = (drafts.into_iter().peekable(), Tally::default());
    while drafts.peek().is_some() {
        client.ingress.room().await;
        for verdict in client.submit(drafts.by_ref().take(PIECE).collect()).await {
            let accepted = verdict.map_err(|refused| Failure::of(client, refused))?;
            tally.accepted += usize::from(accepted != Accepted::Duplicate);
            tally.duplicates += usize::from(accepted == Accepted::Duplicate);
            tally.unrouted += usize::from(accepted == Accepted::Unrouted);
        }
    }
    Ok(tally)
}

/// A topic's latest value; or server-sent events, for a filter with wildcards or if they are asked for.
pub async fn read(
    State(site): State<Site>,
    Admitted(client): Admitted,
    Path(filter): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let wants_events = headers
        .get(header::ACCEPT)
        .and_then(|accept| accept.to_str().ok())
        .is_some_and(|accept| accept.contains("text/event-stream"));
    if wants_events || topic::has_wildcard(&filter) {
        return follow(&site, &client, &filter);
    }
    topic::check_name(&filter)?;
    if !client.may_follow(&filter) {
        return Err(Failure::forbidden());
    }
    let message = site
        .ingress
        .broker()
        .latest(&filter)
        .ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "nothing has been published here"))?;
    let mut headers = binary_mode::headers(&message);
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok((headers, message.payload.clone()).into_response())
}

fn follow(site: &Site, client: &Arc<Client>, filter: &str) -> Result<Response, Failure> {
    let mut feed = Feed::new(client);
    feed.subscribe(filter, true)?;
    // The HTTP connection already counts against the connection limit.
    let presence = client.connect_with(site.ingress.broker().connections.empty_share());
    let events = stream::unfold((feed, presence), async |(feed, presence)| {
        let mut line = Vec::new();
        envelope::write(&feed.next().await.message, true, &mut line);
        Some((sse::Event::default().data(String::from_utf8_lossy(&line)), (feed, presence)))
    });
    // The comment gets the response's head out at once, which tells the client that it is subscribed.
    let events = stream::iter([sse::Event::default().comment("following")])
        .chain(events)
        .take_until(site.stop.clone().cancelled_owned());
    Ok(Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()).into_response())
}
