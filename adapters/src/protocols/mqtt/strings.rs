//! Control characters and non-characters, for which an MQTT peer may close the connection, as libmosquitto does (MQTT 5,
//! section 1.5.4). A persistent client would get the same message again at each connection, and so be locked out.

use bytestring::ByteString;
use waystation_store::{Fields, Hints};

fn is_refused(character: char) -> bool {
    let code = u32::from(character);
    character.is_control() || code & 0xfffe == 0xfffe || (0xfdd0..=0xfdef).contains(&code)
}

/// Whether `text` has none of them.
pub fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' '..=b'~')) || !text.contains(is_refused)
}

pub fn has_only_plain(message: &Fields) -> bool {
    let hints = &message.hints;
    let headers = hints.senders_headers().flat_map(|(name, value)| [name, value]);
    is_plain(&message.topic)
        && hints.content_type.iter().chain(&hints.response_topic).chain(headers).all(|text| is_plain(text))
}

/// A copy with `?` for each of them, so that no string grows past its limit.
pub fn made_plain(message: &Fields) -> Fields {
    let replace = |text: &mut ByteString| *text = text.replace(is_refused, "?").into();
    let mut copy = message.clone();
    let hints = &mut copy.hints;
    let headers = hints
        .headers
        .iter_mut()
        .filter(|header| Hints::as_note(header).is_none())
        .flat_map(|(name, value)| [name, value]);
    hints
        .content_type
        .iter_mut()
        .chain(&mut hints.response_topic)
        .chain(headers)
        .chain([&mut copy.topic])
        .for_each(replace);
    copy
}
