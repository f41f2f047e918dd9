//! A connection's bytes. All that waits goes out in one write, and reading goes on while a write is pending.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio_util::io::poll_read_buf;

use crate::net::Stream;

const READ_SIZE: usize = 16 << 10;

/// Its owner bounds both buffers.
pub struct Duplex {
    stream: Box<dyn Stream>,
    pub input: BytesMut,
    pub output: BytesMut,
    /// How many bytes have passed so far.
    pub read: u64,
    pub written: u64,
    unflushed: bool,
    /// A write has failed. Reading continues, to get the peer's last answers and the cause of the disconnect.
    write_failed: bool,
}

impl Duplex {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        let (input, output) = Default::default();
        Self { stream, input, output, read: 0, written: 0, unflushed: false, write_failed: false }
    }

    /// Returns after a read, or when the output has become empty. The stream's end is an error. It is safe to cancel.
    pub async fn turn(&mut self, reading: bool) -> io::Result<()> {
        poll_fn(|context| {
            let had_output = !self.output.is_empty();
            let _ = self.poll_write(context);
            match if reading { self.poll_read(context) } else { Poll::Pending } {
                Poll::Pending if had_output && self.output.is_empty() => Poll::Ready(Ok(())),
                other => other,
            }
        })
        .await
    }

    /// Writes what is left, and closes.
    pub async fn close(mut self) {
        poll_fn(|context| self.poll_write(context)).await;
        let _ = self.stream.shutdown().await;
        // Closing with bytes unread is a reset, which can destroy the acknowledgements that were just written.
        let _ = tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await;
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.input.capacity() - self.input.len() < READ_SIZE / 4 {
            self.input.reserve(READ_SIZE);
        }
        let read = ready!(poll_read_buf(Pin::new(&mut self.stream), context, &mut self.input))?;
        self.read += read as u64;
        Poll::Ready(if read == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<()> {
        while !self.output.is_empty() && !self.write_failed {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.output)) {
                Ok(written @ 1..) => {
                    self.output.advance(written);
                    (self.written, self.unflushed) = (self.written + written as u64, true);
                }
                _ => self.write_failed = true,
            }
        }
        if self.unflushed && !self.write_failed {
            self.write_failed = ready!(Pin::new(&mut self.stream).poll_flush(context)).is_err();
            self.unflushed = false;
        }
        self.output.clear();
        Poll::Ready(())
    }
}
