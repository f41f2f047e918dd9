//! Messages as CSV rows, escaped so that a spreadsheet never evaluates them as formulas.

use anyhow::anyhow;
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use waystation_adapters::common::envelope;

use crate::admin::queue::Held;

/// Without the byte-order mark, Excel decodes the file with a legacy code page.
pub const HEADER: &str = "\u{feff}id,source,topic,time,time_quality,content_type,payload,payload_base64,reason\r\n";
const ATTRIBUTES: [&str; 6] = ["id", "source", "subject", "time", envelope::TIME_QUALITY, "datacontenttype"];
/// Where a spreadsheet that expects another separator starts a new cell, quotes or not.
const BREAKS: [char; 4] = [';', '\t', '\r', '\n'];

/// The `payload` column is for people to read. Where it differs from the exact bytes, `payload_base64` holds them.
pub fn row(held: &Held) -> anyhow::Result<String> {
    let (attributes, payload) = envelope::read(held.event.get().as_bytes()).map_err(|fault| anyhow!(fault))?;
    let text = std::str::from_utf8(&payload).map(inert).unwrap_or_default();
    let exact = if text.as_bytes() == payload { String::new() } else { BASE64.encode(&payload) };
    let attributes = ATTRIBUTES.map(|name| attributes.get(name).map(|value| inert(value)).unwrap_or_default());
    let cells = attributes.into_iter().chain([text, inert(&exact), inert(held.reason.as_deref().unwrap_or_default())]);
    let quoted = |cell: String| if cell.is_empty() { cell } else { format!("\"{}\"", cell.replace('"', "\"\"")) };
    Ok(cells.map(quoted).collect::<Vec<String>>().join(",") + "\r\n")
}

/// Puts an apostrophe before whatever would be read as a formula. A number keeps its sign.
fn inert(text: &str) -> String {
    let defuse = |piece: &str| {
        let bare = piece.trim_matches(|letter: char| letter.is_whitespace() || letter == '"' || letter == ';');
        let is_number = bare.parse::<f64>().is_ok_and(f64::is_finite);
        let guard =
            if bare.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) && !is_number { "'" } else { "" };
        format!("{guard}{piece}")
    };
    let shown = text.replace(|letter: char| letter.is_control() && !BREAKS.contains(&letter), "\u{fffd}");
    shown.split_inclusive(BREAKS).map(defuse).collect()
}

#[cfg(test)]
mod tests {
    use super::inert;

    #[test]
    fn formulas_become_text_and_numbers_stay_numbers() {
        for (given, written) in [
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-2+3", "'-2+3"),
            ("a;=1\n\"+b", "a;'=1\n'\"+b"),
            ("\t=1", "\t'=1"),
            ("\0=1", "\u{fffd}=1"),
            ("-21.5", "-21.5"),
            ("1;-2;+3e2", "1;-2;+3e2"),
            ("{\"a\": -1}", "{\"a\": -1}"),
        ] {
            assert_eq!(inert(given), written);
        }
    }
}
