//! Cuts a stream of bytes, arriving in any pieces, into lines or frames of bounded length.

use bytes::Bytes;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Boundary {
    /// CR, LF or both.
    Line,
    /// These bytes, which are not empty.
    Delimiter(Vec<u8>),
    /// Only [`Framer::end`].
    None,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    /// Without its boundary, and never empty.
    Whole(Bytes),
    /// A frame has passed the bound. All of it is dropped.
    TooLong,
}

pub struct Framer {
    boundary: Boundary,
    max_len: usize,
    pending: Vec<u8>,
    is_dropping: bool,
}

impl Framer {
    pub fn new(boundary: Boundary, max_len: usize) -> Self {
        Self { boundary, max_len, pending: Vec::new(), is_dropping: false }
    }

    /// Drops all up to the next boundary, for a stream that is joined in the middle of a frame.
    pub fn skip_frame(&mut self) {
        self.is_dropping = true;
    }

    pub fn is_in_frame(&self) -> bool {
        self.is_dropping || !self.pending.is_empty()
    }

    pub fn push(&mut self, bytes: &[u8]) -> Vec<Frame> {
        bytes.iter().filter_map(|byte| self.push_byte(*byte)).collect()
    }

    fn push_byte(&mut self, byte: u8) -> Option<Frame> {
        self.pending.push(byte);
        let (ends, mark_len) = match &self.boundary {
            Boundary::Line => (byte == b'\r' || byte == b'\n', 1),
            Boundary::Delimiter(mark) => (self.pending.ends_with(mark), mark.len()),
            Boundary::None => (false, 1),
        };
        if ends {
            self.pending.truncate(self.pending.len() - mark_len);
            return self.end();
        }
        if self.pending.len() < self.max_len.saturating_add(mark_len) {
            return None;
        }
        // The last bytes may be the start of a delimiter.
        self.pending.drain(..=self.pending.len() - mark_len);
        (!std::mem::replace(&mut self.is_dropping, true)).then_some(Frame::TooLong)
    }

    /// Ends the frame under way, after a silence or at the end of the stream.
    pub fn end(&mut self) -> Option<Frame> {
        let frame = std::mem::take(&mut self.pending);
        if std::mem::take(&mut self.is_dropping) || frame.is_empty() {
            return None;
        }
        Some(if frame.len() > self.max_len { Frame::TooLong } else { Frame::Whole(frame.into()) })
    }
}

/// Text without the white space at its end. Anything else is left as it is.
pub fn trim_text(bytes: Vec<u8>) -> Bytes {
    let is_plain = |letter: char| !letter.is_control() || letter.is_ascii_whitespace();
    let is_text = str::from_utf8(&bytes).is_ok_and(|text| text.chars().all(is_plain));
    let len = if is_text { bytes.trim_ascii_end().len() } else { bytes.len() };
    Bytes::from(bytes).slice(..len)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn whole(text: &'static str) -> Frame {
        Frame::Whole(text.into())
    }

    #[test]
    fn lines_end_in_any_way_and_a_long_one_is_dropped_whole() {
        let frames = Framer::new(Boundary::Line, 4).push(b"a\nb\r\nc\r\r\n1234\n123456789012345\nd\ne");
        assert_eq!(frames, [whole("a"), whole("b"), whole("c"), whole("1234"), Frame::TooLong, whole("d")]);
    }

    #[test]
    fn frame_that_was_joined_in_its_middle_is_skipped() {
        let mut framer = Framer::new(Boundary::Line, 9);
        framer.skip_frame();
        assert_eq!(framer.push(b"1.5\n21.5\n"), [whole("21.5")]);
    }

    #[test]
    fn only_text_is_trimmed() {
        assert_eq!(trim_text(b"21.5\r\n".into()), "21.5");
        assert_eq!(trim_text(b"\x01\x02\n".into()), "\x01\x02\n");
    }

    proptest! {
        #[test]
        fn delimited_frames_are_those_of_a_plain_split(stream in "[abx]{0,60}", piece in 1..8usize) {
            let mut framer = Framer::new(Boundary::Delimiter(b"ab".into()), 5);
            let mut found: Vec<Frame> = stream.as_bytes().chunks(piece).flat_map(|bytes| framer.push(bytes)).collect();
            found.extend(framer.end());
            let frame = |text: &str| if text.len() > 5 { Frame::TooLong } else { Frame::Whole(text.to_owned().into()) };
            prop_assert_eq!(found, stream.split("ab").filter(|text| !text.is_empty()).map(frame).collect::<Vec<_>>());
        }
    }
}
