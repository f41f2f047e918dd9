//! Text files as editors save them: UTF-8 or UTF-16, with or without a byte-order mark, and any line ends.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("line {line} is not {encoding} text; save the file as UTF-8")]
    Undecodable { line: usize, encoding: &'static str },
    #[error("the file is UTF-32; save it as UTF-8")]
    Utf32,
}

/// The encoding that a file shows by its mark, or by the zero bytes of UTF-16, and the mark's length.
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
    // A tool that does not know the mark may have put a second one in front, or one in the middle.
    let text = text
        .trim_end_matches('\x1a')
        .replace('\u{feff}', "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    if !damaged {
        return Ok(text);
    }
    // A code page's accents do no harm in a comment. Anywhere else they would be a guess.
    match text.lines().position(|line| line.contains('\u{fffd}') && !line.trim_start().starts_with('#')) {
        Some(line) => Err(TextError::Undecodable { line: line + 1, encoding: encoding.name() }),
        None => Ok(text),
    }
}

/// The lines that are neither blank nor comments, trimmed, each with its number.
pub fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}
