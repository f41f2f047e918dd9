//! Charges a partly received WebSocket frame to the shared budget for partial packets. The WebSocket library buffers
//! such a frame internally, so the bytes are counted as they are read from the socket.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{common::budget::Share, net::Stream};

/// Up to this, a frame is not counted.
const SMALL: usize = 64 << 10;

/// Bytes read since the last whole frame, and their share. It counts nothing until it is started.
#[derive(Clone, Default)]
pub struct Meter(Arc<Mutex<Option<(usize, Share)>>>);

impl Meter {
    pub fn start(&self, share: Share) {
        *self.0.lock() = Some((0, share));
    }

    /// A frame is whole.
    pub fn reset(&self) {
        if let Some((read, share)) = &mut *self.0.lock() {
            *read = 0;
            share.force(0);
        }
    }

    /// Whether a partly received frame has grown by at least 1 KiB since `before`, which is updated.
    pub fn is_growing(&self, before: &mut usize) -> bool {
        let read = self.0.lock().as_ref().map_or(0, |(read, _)| *read);
        read > 0 && read.abs_diff(std::mem::replace(before, read)) >= 1024
    }

    fn count(&self, bytes: usize) -> bool {
        self.0.lock().as_mut().is_none_or(|(read, share)| {
            *read += bytes;
            share.resize(read.saturating_sub(SMALL))
        })
    }
}

pub struct Metered(pub Box<dyn Stream>, pub Meter);

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(context, buffer))?;
        Poll::Ready(if self.1.count(buffer.filled().len() - before) {
            Ok(())
        } else {
            Err(io::ErrorKind::OutOfMemory.into())
        })
    }
}

impl AsyncWrite for Metered {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
