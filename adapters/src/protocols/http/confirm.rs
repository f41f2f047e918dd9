//! Which answers confirm a request. A captive portal answers 200 to everything.

use http::{HeaderMap, StatusCode, header};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    api::uplink::Fault,
    common::{envelope::is_json, secrets::quote},
};

/// With neither key, any 2xx confirms unless it brings a web page.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Confirm {
    /// The statuses that confirm.
    status: Vec<u16>,
    /// Text that the answer's body must contain.
    body: Option<String>,
}

impl Confirm {
    pub fn check(&self) -> Result<(), &'static str> {
        match self.status.iter().all(|status| (200..600).contains(status)) {
            true if self.body.as_deref() == Some("") => Err("body is empty, and every answer contains that"),
            true => Ok(()),
            false => Err("a status is a number from 200 to 599"),
        }
    }

    /// `None` for a failure, whose status says what it means.
    pub fn judge(&self, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Option<Result<(), Fault>> {
        let is_listed = self.status.contains(&status.as_u16());
        let kind = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default();
        // PHP and Flask call every answer text/html, even "OK". A body that came too late or too long is empty here.
        let is_brief = body.trim_ascii().eq_ignore_ascii_case(b"ok") || is_json(body);
        let is_empty =
            status == StatusCode::NO_CONTENT || headers.get(header::CONTENT_LENGTH).is_some_and(|len| len == "0");
        let is_page = kind.to_ascii_lowercase().contains("html") && !is_brief && !is_empty;
        let doubt = match &self.body {
            _ if !is_listed && !status.is_success() => return None,
            _ if !is_listed && !self.status.is_empty() => "that status is not in confirm.status",
            Some(wanted) if memchr::memmem::find(body, wanted.as_bytes()).is_none() => "the answer lacks confirm.body",
            None if is_page && !is_listed => {
                "the answer is a web page, as from a captive portal; if the server does answer so, set confirm"
            }
            _ => return Some(Ok(())),
        };
        Some(Err(Fault::outage(format!("HTTP {status} is no confirmation: {doubt}. It said: {}", quote(body)))))
    }
}
