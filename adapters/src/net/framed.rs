//! What [`super::Duplex`] is for bytes, for a library's stream of frames.

use std::{
    collections::VecDeque,
    future::poll_fn,
    task::{Context, Poll, ready},
};

use futures_util::{Sink, SinkExt, Stream, StreamExt};

pub struct Framed<S, T> {
    pub socket: S,
    /// Its owner bounds this.
    pub output: VecDeque<T>,
    /// A write has failed. Reading continues, since the peer's last frames give the cause.
    write_failed: bool,
}

impl<S: Stream + Sink<T> + Unpin, T> Framed<S, T> {
    pub fn new(socket: S) -> Self {
        Self { socket, output: VecDeque::new(), write_failed: false }
    }

    /// Returns what is read next, or `None` when the output has become empty. It is safe to cancel.
    pub async fn turn(&mut self, reading: bool) -> Option<Option<S::Item>> {
        poll_fn(|context| {
            let had_output = !self.output.is_empty();
            self.write_failed = self.write_failed || matches!(self.poll_write(context), Poll::Ready(Err(_)));
            if self.write_failed {
                self.output.clear();
            }
            match if reading { self.socket.poll_next_unpin(context) } else { Poll::Pending } {
                Poll::Pending if had_output && self.output.is_empty() => Poll::Ready(None),
                other => other.map(Some),
            }
        })
        .await
    }

    /// Writes what is left, and closes.
    pub async fn close(mut self) {
        let _ = poll_fn(|context| self.poll_write(context)).await;
        let _ = self.socket.close().await;
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        while !self.output.is_empty() {
            ready!(self.socket.poll_ready_unpin(context))?;
            self.output.pop_front().map(|frame| self.socket.start_send_unpin(frame)).transpose()?;
        }
        self.socket.poll_flush_unpin(context)
    }
}
