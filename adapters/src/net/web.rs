//! What the HTTP and WebSocket uplinks share: request headers, and what a status means.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use url::Position;
use waystation_store::Priority;

use crate::common::{
    secrets,
    settings::{SettingError, Site},
};

/// In a request: the most hops that any of its messages has made, if that is not zero.
pub const HOPS: HeaderName = HeaderName::from_static("waystation-hops");
/// In a request: its messages' priority, if that is not normal.
pub const PRIORITY: HeaderName = HeaderName::from_static("waystation-priority");
/// In an answer: the far end is a gateway, of this version.
pub const GATEWAY: HeaderName = HeaderName::from_static("waystation");
const USER_AGENT: &str = concat!("waystation/", env!("CARGO_PKG_VERSION"));

/// The hops that a request states, if a gateway has sent it.
pub fn hops(headers: &HeaderMap) -> Option<u32> {
    let stated = headers.get(HOPS).and_then(|value| value.to_str().ok()?.parse().ok());
    stated.or(headers.get(header::USER_AGENT).filter(|agent| agent.as_bytes().starts_with(b"waystation/")).map(|_| 0))
}

pub fn priority(headers: &HeaderMap) -> Priority {
    headers.get(PRIORITY).and_then(|value| Priority::from_name(value.to_str().ok()?)).unwrap_or_default()
}

/// The login in a URL, as Basic authentication writes it.
pub fn basic_login(site: &Site) -> Option<String> {
    let encoded = site.login().map(|(user, password)| BASE64.encode(format!("{user}:{password}")));
    encoded.inspect(|encoded| secrets::remember(encoded)).map(|encoded| format!("Basic {encoded}"))
}

/// The headers of every request: our own, and those that are `given`.
pub fn headers(site: &Site, given: BTreeMap<String, String>) -> Result<HeaderMap, SettingError> {
    let own = [
        ("host", Some(site.url[Position::BeforeHost..Position::AfterPort].to_owned())),
        ("user-agent", Some(USER_AGENT.to_owned())),
        ("authorization", basic_login(site)),
    ];
    for (_, value) in given.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("content-type")) {
        value.rsplit(' ').take(1).for_each(secrets::remember);
    }
    let mut headers = HeaderMap::new();
    for (name, value) in own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).chain(given) {
        let bad = |fault: &str| SettingError::new("headers", format!("{name:?} {fault}"));
        let parsed = HeaderName::try_from(&name).map_err(|_| bad("is not a header's name"))?;
        if [header::CONTENT_LENGTH, header::TRANSFER_ENCODING, header::CONTENT_ENCODING].contains(&parsed) {
            return Err(bad("follows from the body, and cannot be set"));
        }
        headers.insert(
            parsed,
            HeaderValue::try_from(value).map_err(|_| bad("has a line break or a control character in its value"))?,
        );
    }
    Ok(headers)
}

/// Whether the status means that the message is at fault. Any other failure is an uplink outage.
pub fn blames_message(status: u16) -> bool {
    matches!(status, 400 | 413 | 415 | 422)
}

/// Whether the status may be about one message, for a cause that can be mended at the far end.
pub fn refuses_message(status: u16) -> bool {
    matches!(status, 409 | 414 | 431)
}

pub fn advice(status: u16) -> &'static str {
    match status {
        401 | 403 => "; check the credentials in the URL or in headers",
        404 | 405 => "; check the URL's path",
        407 => "; check the login in proxy",
        300..=399 => "; redirects are not followed, so set the URL to where it leads",
        _ => "",
    }
}
