//! A message as a CloudEvents 1.0 event.

use std::{borrow::Cow, collections::BTreeMap};

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use bytes::Bytes;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use waystation_store::{Fields, Hints, Scope, TimeQuality};

pub const EVENT_TYPE: &str = "waystation.message";
/// Present when the time is not simply what the origin's clock said: `corrected` or `uncertain`.
pub const TIME_QUALITY: &str = "timequality";
/// Present when a foreign id could be misread: see [`Scope::to_state`].
pub const ID_SCOPE: &str = "idscope";
/// Names that a sender's headers may not take, since the event's own attributes have them.
pub const RESERVED: [&str; 9] =
    ["specversion", "id", "source", "subject", "time", "type", "datacontenttype", "data", TIME_QUALITY];

/// Whether a header may not have this name.
pub fn is_reserved(name: &str) -> bool {
    RESERVED.contains(&name) || name == ID_SCOPE || name == Hints::NOTE
}

/// The note for an event that came with no data, and the start of that for an extension that came as no string.
const NO_DATA: &str = "no data";
const TYPED: &str = "typed ";

/// Servers refuse long HTTP headers with a status that would be retried for ever.
const MAX_EXTENSION_BYTES: usize = 2048;
const MAX_EXTENSIONS: usize = 32;

/// RFC 3339 in UTC, with milliseconds.
pub fn format_time(millis: i64) -> String {
    format!("{:.3}", jiff::Timestamp::from_millisecond(millis).unwrap_or(jiff::Timestamp::UNIX_EPOCH))
}

/// Reads RFC 3339, which allows any number of fraction digits, as milliseconds since 1970.
pub fn parse_time(text: &str) -> Option<i64> {
    let cut = text.split_once('.').map(|(seconds, rest)| {
        let (fraction, zone) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        format!("{seconds}.{fraction:.9}{zone}")
    });
    cut.as_deref().unwrap_or(text).parse::<jiff::Timestamp>().ok().map(|time| time.as_millisecond())
}

pub fn time_quality(message: &Fields) -> Option<&'static str> {
    match message.time_quality {
        TimeQuality::Local => None,
        TimeQuality::Corrected => Some("corrected"),
        TimeQuality::Uncertain => Some("uncertain"),
    }
}

/// The reverse of [`time_quality`].
pub fn read_time_quality(word: Option<&str>) -> TimeQuality {
    match word {
        Some("corrected") => TimeQuality::Corrected,
        Some("uncertain") => TimeQuality::Uncertain,
        _ => TimeQuality::Local,
    }
}

/// Every attribute but `datacontenttype`. Headers whose names CloudEvents allows become extensions.
pub fn attributes(message: &Fields) -> Vec<(&str, Cow<'_, str>)> {
    let mut attributes = vec![
        ("specversion", "1.0".into()),
        ("id", message.id_text().into()),
        ("source", Cow::from(&*message.origin)),
        ("subject", Cow::from(&*message.topic)),
        ("time", format_time(message.time).into()),
        ("type", message.hints.event_type.as_deref().unwrap_or(EVENT_TYPE).into()),
    ];
    attributes.extend(time_quality(message).map(|quality| (TIME_QUALITY, quality.into())));
    attributes.extend(Scope::to_state(message).map(|scope| (ID_SCOPE, scope.name().into())));
    let (own, mut room) = (attributes.len(), MAX_EXTENSION_BYTES);
    for (name, value) in &message.hints.headers {
        let allowed = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
        let taken = is_reserved(name) || attributes.iter().any(|(known, _)| known == &&**name);
        if allowed && !taken && name.len() + value.len() <= room && attributes.len() < own + MAX_EXTENSIONS {
            room -= name.len() + value.len();
            attributes.push((name, Cow::from(&**value)));
        }
    }
    attributes
}

pub fn is_json(payload: &[u8]) -> bool {
    std::str::from_utf8(payload).is_ok_and(|text| serde_json::from_str::<IgnoredAny>(text).is_ok())
}

fn is_json_type(content_type: &str) -> bool {
    let media = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    media.ends_with("/json") || media.ends_with("+json")
}

/// Bytes of such a type are no JSON even where they read as it: in CBOR, `1` is the number -18.
pub fn is_binary_type(content_type: &str) -> bool {
    let media = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let is_text = ["text/", "json", "xml", "yaml", "urlencoded", "javascript"].iter().any(|word| media.contains(word));
    media.contains('/') && !is_text
}

/// Appends the JSON envelope. With `one_line` it holds no line break.
pub fn write(message: &Fields, one_line: bool, out: &mut Vec<u8>) {
    write_as(message, one_line && message.payload.iter().any(|byte| matches!(byte, b'\n' | b'\r')), out);
}

/// An envelope on one line, of characters that XML allows and leaves as they are.
pub fn for_xml(message: &Fields) -> String {
    let (mut out, payload) = (Vec::new(), String::from_utf8_lossy(&message.payload));
    write_as(message, payload.contains(['\n', '\r', '\u{fffe}', '\u{ffff}']), &mut out);
    // Any remaining U+FFFE or U+FFFF is in an attribute, so it is inside a JSON string and can be escaped.
    String::from_utf8_lossy(&out).replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff")
}

fn write_as(message: &Fields, base64: bool, out: &mut Vec<u8>) {
    let content_type = message.hints.content_type.as_deref();
    let mut separator = b'{';
    for (name, value) in
        attributes(message).into_iter().chain(content_type.map(|text| ("datacontenttype", text.into())))
    {
        out.extend([std::mem::replace(&mut separator, b','), b'"']);
        out.extend(name.as_bytes());
        out.extend(b"\":");
        if message.hints.notes().any(|note| note.strip_prefix(TYPED) == Some(name)) && is_typed(&value) {
            out.extend(value.as_bytes());
        } else {
            // Writing a string to memory cannot fail.
            let _ = serde_json::to_writer(&mut *out, &value);
        }
    }
    let payload = &message.payload[..];
    if payload.is_empty() && message.hints.has_note(NO_DATA) {
        return out.push(b'}');
    }
    // A reader must get the same bytes back. It would drop space around the value, and under a type that is
    // not JSON it would take a string's quotes for the envelope's.
    let changes = payload.trim_ascii().len() != payload.len()
        || (payload.starts_with(b"\"") && content_type.is_some_and(|text| !is_json_type(text)))
        || content_type.is_some_and(is_binary_type)
        || base64;
    if !changes && is_json(payload) {
        out.extend(b",\"data\":");
        out.extend(payload);
    } else {
        out.extend(b",\"data_base64\":\"");
        out.extend(BASE64.encode(payload).as_bytes());
        out.push(b'"');
    }
    out.push(b'}');
}

/// A JSON array of envelopes.
pub fn write_all<'a>(messages: impl IntoIterator<Item = &'a Fields>) -> Vec<u8> {
    let mut out = vec![b'['];
    for message in messages {
        if out.len() > 1 {
            out.push(b',');
        }
        write(message, false, &mut out);
    }
    out.push(b']');
    out
}

/// Whether this is the JSON of a CloudEvents Boolean or Integer.
fn is_typed(json: &str) -> bool {
    matches!(json, "true" | "false") || json.parse::<i32>().is_ok_and(|number| number.to_string() == json)
}

/// A JSON envelope that has been read.
pub struct Envelope {
    pub attributes: BTreeMap<String, String>,
    pub payload: Bytes,
    /// What it takes to write it again as it came: see [`Hints::add_note`].
    pub notes: Vec<String>,
}

/// The attributes and the payload of a JSON envelope, or what is wrong with it.
pub fn read(json: &[u8]) -> Result<(BTreeMap<String, String>, Bytes), String> {
    read_exactly(json).map(|envelope| (envelope.attributes, envelope.payload))
}

pub fn read_exactly(json: &[u8]) -> Result<Envelope, String> {
    let mut members: BTreeMap<String, &RawValue> = serde_json::from_slice(json).map_err(|error| error.to_string())?;
    let (data, encoded) = (members.remove("data"), members.remove("data_base64"));
    let text = |value: &RawValue| serde_json::from_str::<String>(value.get()).ok();
    let typed = members.iter().filter(|(name, value)| !is_reserved(name) && is_typed(value.get()));
    let mut notes: Vec<String> = typed.take(MAX_EXTENSIONS).map(|(name, _)| [TYPED, name].concat()).collect();
    let given = members.into_iter().filter(|(_, value)| value.get() != "null");
    let attributes: BTreeMap<String, String> =
        given.map(|(name, value)| (name, text(value).unwrap_or_else(|| value.get().into()))).collect();
    let is_json = attributes.get("datacontenttype").is_none_or(|kind| is_json_type(kind));
    let payload = match (encoded.and_then(text), data) {
        (Some(encoded), data) if data.is_none_or(|data| data.get() == "null") => {
            BASE64.decode(encoded).map_err(|_| "data_base64 is not Base64")?
        }
        (Some(_), _) => return Err("it has both data and data_base64".into()),
        (None, _) if encoded.is_some_and(|encoded| encoded.get() != "null") => {
            return Err("data_base64 is not a string".into());
        }
        (None, Some(data)) => text(data).filter(|_| !is_json).unwrap_or_else(|| data.get().into()).into(),
        (None, None) => {
            notes.push(NO_DATA.into());
            Vec::new()
        }
    };
    Ok(Envelope { attributes, payload: payload.into(), notes })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(payload: &'static [u8], hints: Hints) -> String {
        let mut out = Vec::new();
        write(&Fields { topic: "a\"b\n".into(), payload: payload.into(), hints, ..Fields::default() }, true, &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn json_payload_keeps_its_own_bytes() {
        assert!(line(b"{\"b\": 1.50, \"a\":1e2}", Hints::default()).ends_with(",\"data\":{\"b\": 1.50, \"a\":1e2}}"));
    }

    #[test]
    fn payload_of_a_binary_type_is_base64_even_if_it_reads_as_json() {
        let line = |kind: &str| line(b"7", Hints { content_type: Some(kind.into()), ..Hints::default() });
        for kind in ["application/cbor", "Application/SenML+CBOR; a=json", "application/octet-stream", "image/png"] {
            assert!(line(kind).ends_with(",\"data_base64\":\"Nw==\"}"), "{kind}");
        }
        assert!(["text/plain", "application/senml+json"].iter().all(|kind| line(kind).ends_with(",\"data\":7}")));
    }

    #[test]
    fn payload_that_would_change_or_break_out_is_base64() {
        for payload in [&b"1,\"id\":\"x\""[..], b"{\n}", b"1 ", b"\"\xff\"", b""] {
            let line = line(payload, Hints::default());
            let event: serde_json::Value = serde_json::from_str(&line).unwrap();
            assert_eq!(BASE64.decode(event["data_base64"].as_str().unwrap()).unwrap(), payload);
            assert_eq!(event["subject"], "a\"b\n");
            assert!(!line.contains('\n'));
        }
    }

    #[test]
    fn headers_cannot_replace_the_events_own_attributes() {
        let headers = [("id", "forged"), ("data", "x"), ("a\"", "x"), ("unit", "bar"), ("unit", "psi")];
        let headers = headers.map(|(name, value)| (name.into(), value.into())).into();
        let line = line(b"1", Hints { headers, ..Hints::default() });
        assert!(
            line.contains("\"unit\":\"bar\"")
                && !line.contains("forged")
                && !line.contains("psi")
                && !line.contains("\"x\"")
        );
    }
}
