//! CloudEvents' binary content mode: the payload is the body, and the attributes are `ce-` headers.

use http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use waystation_store::Fields;

use crate::common::envelope;

/// The characters that the HTTP binding percent-encodes, in addition to all non-ASCII ones (section 3.1.3.2).
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');
const MAX_CONTENT_TYPE: usize = 256;

pub fn headers(message: &Fields) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in envelope::attributes(message) {
        let value = HeaderValue::try_from(utf8_percent_encode(&value, ESCAPED).to_string());
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(format!("ce-{name}")), value) {
            headers.insert(name, value);
        }
    }
    headers.insert(CONTENT_TYPE, content_type(message));
    headers
}

fn content_type(message: &Fields) -> HeaderValue {
    // With a CloudEvents content type, the receiver would parse the payload as the envelope, and trust its id.
    let inert =
        |text: &&str| text.len() <= MAX_CONTENT_TYPE && !text.to_ascii_lowercase().contains("application/cloudevents");
    let given = message.hints.content_type.as_deref().filter(inert).and_then(|text| HeaderValue::from_str(text).ok());
    given.filter(|value| !value.is_empty()).unwrap_or_else(|| {
        HeaderValue::from_static(if envelope::is_json(&message.payload) {
            "application/json"
        } else {
            "application/octet-stream"
        })
    })
}
