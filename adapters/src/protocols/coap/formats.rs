//! Content-Format numbers and the media types that they stand for.

const FORMATS: [(u16, &str); 22] = [
    (0, "text/plain; charset=utf-8"),
    (21, "image/gif"),
    (22, "image/jpeg"),
    (23, "image/png"),
    (40, "application/link-format"),
    (41, "application/xml"),
    (42, "application/octet-stream"),
    (47, "application/exi"),
    (50, "application/json"),
    (51, "application/json-patch+json"),
    (52, "application/merge-patch+json"),
    (60, "application/cbor"),
    (61, "application/cwt"),
    (63, "application/cbor-seq"),
    (110, "application/senml+json"),
    (111, "application/sensml+json"),
    (112, "application/senml+cbor"),
    (113, "application/sensml+cbor"),
    (310, "application/senml+xml"),
    (11542, "application/vnd.oma.lwm2m+tlv"),
    (11543, "application/vnd.oma.lwm2m+json"),
    (11544, "application/vnd.oma.lwm2m+cbor"),
];
/// The media type prefix for a Content-Format that is not in the table, so that its number survives a round trip.
const OTHER: &str = "application/octet-stream; coap-format=";

pub const LINK_FORMAT: u16 = 40;

pub fn media_type(format: u16) -> String {
    FORMATS
        .iter()
        .find(|(number, _)| *number == format)
        .map_or_else(|| format!("{OTHER}{format}"), |(_, name)| (*name).into())
}

pub fn format_of(media_type: &str) -> Option<u16> {
    let essence = |text: &str| text.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let known = || FORMATS.iter().find(|(_, name)| essence(name) == essence(media_type)).map(|(number, _)| *number);
    media_type.strip_prefix(OTHER).map_or_else(known, |number| number.parse().ok())
}
