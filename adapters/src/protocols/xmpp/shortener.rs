//! Shortens long names and attribute values before the parser sees them, since one of 8 KiB makes it abort the stream.
//! Anyone can send us such a stanza, and a server redelivers it until we acknowledge it.

use std::{
    hash::{DefaultHasher, Hasher},
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::Stream;

/// Above the longest JID.
const MAX_TOKEN: usize = 3100;

pub struct Shortener {
    pub stream: Box<dyn Stream>,
    filter: Filter,
    passed: BytesMut,
}

#[derive(Default)]
struct Filter {
    place: Place,
    /// The length of the current name or value so far.
    len: usize,
    in_entity: bool,
    /// A hash of the bytes cut from the name or value. It replaces them, so that different values stay different.
    cut: Option<DefaultHasher>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Text,
    Tag,
    Value(u8),
    /// Inside CDATA, with the last two bytes seen.
    Cdata([u8; 2]),
}

impl Filter {
    fn pass(&mut self, byte: u8, out: &mut BytesMut) {
        let is_in_token = match self.place {
            Place::Tag => !byte.is_ascii_whitespace() && !b"=/>\"'[".contains(&byte),
            Place::Value(quote) => byte != quote,
            Place::Text | Place::Cdata(_) => false,
        };
        if is_in_token {
            let is_at_boundary = !self.in_entity && byte & 0xc0 != 0x80;
            if self.cut.is_some() || (self.len >= MAX_TOKEN && is_at_boundary) {
                return self.cut.get_or_insert_default().write_u8(byte);
            }
            (self.len, self.in_entity) = (self.len + 1, byte == b'&' || (self.in_entity && byte != b';'));
            return out.put_u8(byte);
        }
        out.extend(self.cut.take().iter().flat_map(|cut| format!("{:x}", cut.finish()).into_bytes()));
        out.put_u8(byte);
        (self.len, self.in_entity) = (0, false);
        self.place = match (self.place, byte) {
            (Place::Text, b'<') | (Place::Value(_), _) => Place::Tag,
            (Place::Tag | Place::Cdata([b']', b']']), b'>') => Place::Text,
            (Place::Tag, b'"' | b'\'') => Place::Value(byte),
            (Place::Tag, b'[') => Place::Cdata([0; 2]),
            (Place::Cdata([_, last]), _) => Place::Cdata([last, byte]),
            (place, _) => place,
        };
    }
}

impl Shortener {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self { stream, filter: Filter::default(), passed: BytesMut::new() }
    }
}

impl AsyncRead for Shortener {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { stream, filter, passed } = self.get_mut();
        while passed.is_empty() {
            let mut buffer = [0; 4096];
            let mut read = ReadBuf::new(&mut buffer);
            ready!(Pin::new(&mut *stream).poll_read(context, &mut read))?;
            if read.filled().is_empty() {
                break;
            }
            read.filled().iter().for_each(|byte| filter.pass(*byte, passed));
        }
        let len = passed.len().min(out.remaining());
        out.put_slice(&passed[..len]);
        passed.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Shortener {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
