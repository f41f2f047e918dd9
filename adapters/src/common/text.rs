//! Text from files as editors save them, and text for logs and terminals.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("line {line} is not {encoding} text; save the file as UTF-8")]
    Undecodable { line: usize, encoding: &'static str },
    #[error("the file is UTF-32; save it as UTF-8")]
    Utf32,
}

/// Detects the encoding from a byte order mark or from UTF-16's zero bytes. Also returns the mark's length.
pub fn detect(start: &[u8]) -> Result<Option<(&'static Encoding, usize)>, TextError> {
    Ok(match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..] => {
            return Err(TextError::Utf32);
        }
        [1..0x80, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..0x80, ..] => Some((UTF_16BE, 0)),
        _ => Encoding::for_bom(start),
    })
}

/// The text with `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let (encoding, mark) = detect(bytes)?.unwrap_or((UTF_8, 0));
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // A tool that is unaware of byte order marks may have added a second one, at the start or in the middle.
    let text = text
        .trim_end_matches('\x1a')
        .replace('\u{feff}', "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    if !damaged {
        return Ok(text);
    }
    // Undecodable bytes, such as a code page's accents, are harmless in a comment and an error anywhere else.
    match text.lines().position(|line| line.contains('\u{fffd}') && !line.trim_start().starts_with('#')) {
        Some(line) => Err(TextError::Undecodable { line: line + 1, encoding: encoding.name() }),
        None => Ok(text),
    }
}

/// The lines that are neither blank nor comments, trimmed, each with its number.
pub fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// An error with its sources, in the lower case of our own messages and without the system's number.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = String::new();
    for cause in std::iter::successors(Some(error), |error| error.source()) {
        let cause = cause.to_string();
        let cause = cause.split_once(" (os error").map_or(cause.clone(), |(words, _)| words.to_lowercase());
        if !text.contains(&cause) {
            text += if text.is_empty() { "" } else { ": " };
            text += &cause;
        }
    }
    text
}

/// Peers choose their names and their error texts, and must not be able to drive a terminal with them.
pub fn printable(text: &str) -> String {
    text.chars().map(|letter| if letter.is_control() { '\u{fffd}' } else { letter }).collect()
}
