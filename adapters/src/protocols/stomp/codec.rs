//! STOMP 1.2 frames.

use bytes::{Buf, BufMut, Bytes, BytesMut};

/// The command and all headers.
const MAX_HEAD: usize = 128 << 10;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Frame {
    pub command: String,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
    /// The body exceeded the size limit, and was skipped.
    pub is_cut: bool,
}

/// Takes frames off a stream. It looks at each byte once, however the stream is cut up.
pub struct Decoder {
    max_body: usize,
    /// The frame whose head is being read, or has been.
    frame: Frame,
    head_len: usize,
    in_body: bool,
    /// How many bytes of the input have been searched without finding the end of the line or body.
    scanned: usize,
    /// How many bytes of the body have been skipped.
    skipped: usize,
}

impl Frame {
    /// Of a repeated header, the first counts.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }
}

/// Headers are escaped except in CONNECT and CONNECTED, for compatibility with STOMP 1.0.
fn is_escaped(command: &str) -> bool {
    !matches!(command, "CONNECT" | "CONNECTED")
}

/// A header that holds NUL is left out, since it has no escape and would end the frame.
pub fn write<'a, V: AsRef<str>>(
    out: &mut BytesMut,
    command: &str,
    headers: impl IntoIterator<Item = (&'a str, V)>,
    body: &[u8],
) {
    out.put_slice(command.as_bytes());
    for (name, value) in
        headers.into_iter().filter(|(name, value)| !name.contains('\0') && !value.as_ref().contains('\0'))
    {
        for (mark, text) in [(b'\n', name), (b':', value.as_ref())] {
            out.put_u8(mark);
            for byte in text.bytes() {
                match byte {
                    _ if !is_escaped(command) => out.put_u8(byte),
                    b'\\' => out.put_slice(b"\\\\"),
                    b'\n' => out.put_slice(b"\\n"),
                    b'\r' => out.put_slice(b"\\r"),
                    b':' => out.put_slice(b"\\c"),
                    _ => out.put_u8(byte),
                }
            }
        }
    }
    if command == "SEND" {
        out.put_slice(format!("\ncontent-length:{}", body.len()).as_bytes());
    }
    out.put_slice(b"\n\n");
    out.put_slice(body);
    out.put_u8(0);
}

fn unescape(text: &str) -> Result<String, &'static str> {
    let (mut plain, mut letters) = (String::with_capacity(text.len()), text.chars());
    while let Some(letter) = letters.next() {
        plain.push(match (letter == '\\').then(|| letters.next()) {
            None => letter,
            Some(Some('n')) => '\n',
            Some(Some('r')) => '\r',
            Some(Some('c')) => ':',
            Some(Some('\\')) => '\\',
            Some(_) => return Err("a header with an unknown escape"),
        });
    }
    Ok(plain)
}

impl Decoder {
    pub fn new(max_body: usize) -> Self {
        Self { max_body, frame: Frame::default(), head_len: 0, in_body: false, scanned: 0, skipped: 0 }
    }

    /// The first frame of `input`, if all of it is there. An error says what was sent instead.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, &'static str> {
        while !self.in_body {
            let end = self.find(b'\n', input);
            if self.head_len + end.unwrap_or(input.len()) > MAX_HEAD {
                return Err("more than 128 KiB of headers");
            }
            let Some(end) = end else { return Ok(None) };
            let line = input.split_to(end + 1);
            self.line(&String::from_utf8_lossy(line[..end].strip_suffix(b"\r").unwrap_or(&line[..end])))?;
        }
        let stated = self.frame.header("content-length").map(str::parse::<usize>).transpose();
        let stated = stated.map_err(|_| "a content-length that is no number")?;
        let len = stated.map(|len| len - self.skipped).or_else(|| self.find(0, input));
        let here = len.map_or(input.len(), |len| len.min(input.len()));
        self.frame.is_cut = self.skipped.saturating_add(len.unwrap_or(here)) > self.max_body;
        let is_whole = here < input.len();
        if self.frame.is_cut {
            input.advance(here);
            (self.skipped, self.scanned) = (self.skipped.saturating_add(here), 0);
        } else if is_whole {
            self.frame.body = input.split_to(here).freeze();
        }
        if !is_whole {
            return Ok(None);
        }
        if input.get_u8() != 0 {
            return Err("a body longer than its content-length");
        }
        Ok(Some(std::mem::replace(self, Self::new(self.max_body)).frame))
    }

    fn find(&mut self, byte: u8, input: &[u8]) -> Option<usize> {
        let found = memchr::memchr(byte, input.get(self.scanned..)?).map(|at| self.scanned + at);
        self.scanned = if found.is_some() { 0 } else { input.len() };
        found
    }

    fn line(&mut self, line: &str) -> Result<(), &'static str> {
        self.head_len += line.len();
        if self.frame.command.is_empty() {
            // An empty line here is a heart-beat.
            self.frame.command = line.into();
            return line.bytes().all(|byte| byte.is_ascii_uppercase()).then_some(()).ok_or("what is not STOMP");
        }
        match line.split_once(':') {
            None if line.is_empty() => self.in_body = true,
            None => return Err("a header without a colon"),
            Some((name, value)) if is_escaped(&self.frame.command) => {
                self.frame.headers.push((unescape(name)?, unescape(value)?))
            }
            Some((name, value)) => self.frame.headers.push((name.into(), value.into())),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_header_and_body_come_through_however_the_stream_is_cut(
            name in "[a:\\\\\r\n]{0,6}", value in "[^\0]{0,20}", body: Vec<u8>, piece in 1..40usize,
        ) {
            let mut stream = BytesMut::from("\r\n\n");
            write(&mut stream, "SEND", [(name.as_str(), &value), ("cut\0", &value)], &body);
            stream.put_slice(b"\nRECEIPT\r\nreceipt-id:7\r\n\r\nno length\0");
            let (mut decoder, mut input, mut frames) = (Decoder::new(1000), BytesMut::new(), Vec::new());
            for bytes in stream.chunks(piece) {
                input.put_slice(bytes);
                frames.extend(std::iter::from_fn(|| decoder.next(&mut input).unwrap()));
            }
            prop_assert_eq!((frames.len(), frames[0].headers.len()), (2, 2));
            prop_assert_eq!((frames[0].header(&name), &frames[0].body[..]), (Some(&*value), &body[..]));
            prop_assert_eq!((frames[1].header("receipt-id"), &frames[1].body[..]), (Some("7"), &b"no length"[..]));
        }
    }

    #[test]
    fn body_past_the_limit_is_passed_over_without_being_held_and_a_head_past_it_is_refused() {
        for head in ["MESSAGE\ncontent-length:5000\n\n", "MESSAGE\n\n"] {
            let (mut decoder, mut input, mut frames) = (Decoder::new(1000), BytesMut::new(), Vec::new());
            for piece in format!("{head}{:5000}\0RECEIPT\n\n\0", "").as_bytes().chunks(300) {
                input.put_slice(piece);
                frames.extend(std::iter::from_fn(|| decoder.next(&mut input).unwrap()).map(|frame| frame.is_cut));
                assert!(input.len() <= 1000);
            }
            assert_eq!(frames, [true, false]);
        }
        assert!(Decoder::new(1000).next(&mut format!("MESSAGE\n{}", "a:b\n".repeat(50_000)).as_str().into()).is_err());
    }
}
