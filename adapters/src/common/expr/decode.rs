//! A payload as a value for expressions. The stored bytes are never changed by this.

use std::borrow::Cow;

use ciborium::Value as Cbor;
use minijinja::Value;
use waystation_store::Fields;

use super::{
    lenient::{self, MAX_DEPTH, finite},
    senml,
};

/// A decoded value takes up to about 30 times the memory of its payload.
const MAX_BYTES: usize = 256 << 10;

/// JSON, CBOR, SenML in either, a bare number, a form body, or else text.
pub fn decode(message: &Fields) -> Result<Value, &'static str> {
    let bytes = &message.payload[..];
    if bytes.len() > MAX_BYTES {
        return Err("it is larger than the 256 KiB that expressions look into");
    }
    let declared = message.hints.content_type.as_deref().unwrap_or_default().to_ascii_lowercase();
    let as_text = |bytes| text(bytes).filter(|_| !declared.contains("cbor"));
    // Latin-1 such as `9°C` is valid CBOR too. But CBOR's maps, lists and fractions start with a byte above ASCII.
    let may_be_cbor = as_text(bytes).is_none_or(|text| matches!(text, Cow::Owned(_)) && !bytes[0].is_ascii());
    let value = match may_be_cbor.then(|| cbor(bytes)).flatten() {
        Some(value) => value,
        None => {
            // Arduino sketches often send a whole NUL-padded buffer, or a trailing newline.
            let text = bytes.split(|byte| *byte == 0).next().and_then(as_text).ok_or("it is neither text nor CBOR")?;
            let text = text.trim_start_matches('\u{feff}').trim();
            match lenient::parse(text) {
                Some(value) => value,
                None if text.starts_with(['{', '[']) => return Err("it starts as JSON, and is cut short or broken"),
                None => lenient::pairs(text).unwrap_or_else(|| text.into()),
            }
        }
    };
    Ok(senml::resolve(&value, message.time).unwrap_or(value))
}

/// UTF-8, or else Latin-1 if it has a letter or digit of ASCII and no control character.
pub fn text(bytes: &[u8]) -> Option<Cow<'_, str>> {
    std::str::from_utf8(bytes).ok().map(Cow::Borrowed).or_else(|| {
        let letters = bytes.iter().copied().map(char::from);
        let is_printable = letters.clone().all(|letter| !letter.is_control() || "\t\r\n".contains(letter));
        (is_printable && bytes.iter().any(u8::is_ascii_alphanumeric)).then(|| Cow::Owned(letters.collect()))
    })
}

fn cbor(mut bytes: &[u8]) -> Option<Value> {
    let value: Cbor = ciborium::de::from_reader_with_recursion_limit(&mut bytes, MAX_DEPTH).ok()?;
    bytes.is_empty().then(|| convert(value))
}

fn convert(value: Cbor) -> Value {
    match value {
        Cbor::Integer(number) => i64::try_from(number).map_or_else(|_| i128::from(number).into(), Value::from),
        Cbor::Float(number) => finite(number),
        Cbor::Bytes(bytes) => Value::from_bytes(bytes),
        Cbor::Text(text) => text.into(),
        Cbor::Bool(truth) => truth.into(),
        Cbor::Tag(_, inner) => convert(*inner),
        Cbor::Array(items) => items.into_iter().map(convert).collect(),
        Cbor::Map(pairs) => pairs.into_iter().map(|(key, value)| (convert(key), convert(value))).collect(),
        _ => ().into(),
    }
}
