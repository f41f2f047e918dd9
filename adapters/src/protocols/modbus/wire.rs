//! A stream that tokio-modbus and the line share, so that the line can drain it and listen on after a stray frame.

use std::{
    fmt, io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt, AsyncWrite, BufReader, ReadBuf};

use crate::net::Stream;

#[derive(Clone)]
pub struct Wire(Arc<Mutex<Inner>>);

struct Inner {
    stream: BufReader<Box<dyn Stream>>,
    /// The crate drops what it has read past a frame. With one byte at a time, that is nothing.
    is_bytewise: bool,
    is_muted: bool,
    received: usize,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, is_bytewise: bool) -> Self {
        let stream = BufReader::with_capacity(512, stream);
        Self(Arc::new(Mutex::new(Inner { stream, is_bytewise, is_muted: false, received: 0 })))
    }

    /// While it is muted, a request is not sent, so a call only listens. The count of bytes received starts again.
    pub fn set_muted(&self, is_muted: bool) {
        let mut inner = self.0.lock();
        inner.is_muted = is_muted;
        inner.received = 0;
    }

    pub fn received(&self) -> usize {
        self.0.lock().received
    }

    /// Drops all that comes until there has been silence for `quiet`. Returns whether anything came.
    pub async fn drain(&mut self, quiet: Duration) -> io::Result<bool> {
        let (mut buffer, mut any) = ([0; 256], false);
        loop {
            let read = match quiet.is_zero() {
                true => futures_util::FutureExt::now_or_never(self.read(&mut buffer)),
                false => tokio::time::timeout(quiet, self.read(&mut buffer)).await.ok(),
            };
            let Some(read) = read else { return Ok(any) };
            any |= read? > 0;
        }
    }
}

impl AsyncRead for Wire {
    /// The end of the stream is an error, since the crate would report it as whatever `errno` holds.
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Inner { stream, is_bytewise, received, .. } = &mut *self.0.lock();
        let bytes = ready!(Pin::new(&mut *stream).poll_fill_buf(context))?;
        if bytes.is_empty() {
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::ConnectionAborted, "the other end has closed it")));
        }
        let len = out.remaining().min(if *is_bytewise { 1 } else { bytes.len() });
        out.put_slice(&bytes[..len]);
        Pin::new(stream).consume(len);
        *received = received.saturating_add(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut inner = self.0.lock();
        if inner.is_muted {
            Poll::Ready(Ok(bytes.len()))
        } else {
            Pin::new(&mut inner.stream).poll_write(context, bytes)
        }
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().stream).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().stream).poll_shutdown(context)
    }
}

impl fmt::Debug for Wire {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Wire")
    }
}
