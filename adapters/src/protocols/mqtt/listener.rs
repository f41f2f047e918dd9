//! Moves bytes between a socket and a [`Connection`]: parse all that one read brought, write once per turn.

use std::{
    future::poll_fn,
    io,
    mem::MaybeUninit,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    time::{Instant, sleep_until, timeout},
};
use tokio_util::{io::poll_read_buf, sync::CancellationToken};

use super::{
    codec::{self, Frame, Violation, reason},
    connection::Connection,
    login::login,
};
use crate::{
    api::{Ingress, sessions::Ending},
    common::budget::Share,
    net::{Stream, accept::Peer, wake_filter::WakeFilter},
};

const MIN_READ: usize = 512;
const MAX_READ: usize = 64 << 10;
/// Room for a will, a password and properties of the largest size that MQTT can express.
const MAX_CONNECT: usize = 256 << 10;
/// How long a closing connection may take to send its last responses.
const LINGER: Duration = Duration::from_secs(3);
/// How long further input is then read and discarded.
const DRAIN: Duration = Duration::from_secs(10);
/// How many more reads a connection gets when its session is being taken over.
const LAST_READS: usize = 64;
const NEVER: Duration = Duration::from_secs(365 * 86_400);

/// Serves one MQTT client on any byte stream, until it leaves or `stop` is cancelled.
///
/// This future is most of what an idle client costs, so its rare steps are boxed.
pub async fn serve(stream: Box<dyn Stream>, peer: Box<Peer>, ingress: Ingress, stop: CancellationToken) {
    let mut socket = Socket::new(stream, ingress.broker().partial_packets.empty_share());
    let Some(mut connection) = Box::pin(stop.run_until_cancelled(greet(&mut socket, *peer, &ingress))).await.flatten()
    else {
        return;
    };
    // A device may send its readings behind the CONNECT, and not wait for any answer.
    socket.deliver(&mut connection);
    converse(&mut socket, &mut connection, &ingress, &stop).await;
    Box::pin(part(&mut socket, &mut connection, &stop)).await;
}

/// What does not come from the socket or the store.
enum Notice {
    Stopped,
    SessionChanged,
    Silence,
}

async fn converse(socket: &mut Socket, connection: &mut Connection, ingress: &Ingress, stop: &CancellationToken) {
    let (notices, mut heard) = (WakeFilter::new(), Instant::now());
    let mut stopped = pin!(stop.cancelled());
    let mut session_changed = pin!(connection.session_changed());
    let mut silence = pin!(sleep_until(heard + patience(connection)));
    while connection.is_open() {
        if connection.send() {
            session_changed.set(connection.session_changed());
            notices.reset();
        }
        let (event, notice) = poll_fn(|context| {
            let notice = notices.poll(context, |context| match () {
                () if stopped.as_mut().poll(context).is_ready() => Poll::Ready(Notice::Stopped),
                () if silence.as_mut().poll(context).is_ready() => Poll::Ready(Notice::Silence),
                () => session_changed.as_mut().poll(context).map(|()| Notice::SessionChanged),
            });
            match (socket.poll(connection, context), notice) {
                (Poll::Pending, Poll::Pending) => Poll::Pending,
                both => Poll::Ready(both),
            }
        })
        .await;
        match event {
            Poll::Ready(Event::Read) => {
                // Tokio runs the most recently woken task first. Yield, so that a SUBSCRIBE that arrived on another
                // connection just before this PUBLISH is handled first.
                if connection.is_idle() && codec::starts_with_publish(&socket.input) {
                    tokio::task::yield_now().await;
                }
                if !ingress.has_room() {
                    Box::pin(ingress.room()).await;
                }
                // Any byte resets the keep-alive timer: on a slow link one packet can outlast the keep-alive.
                heard = Instant::now();
                socket.deliver(connection);
            }
            Poll::Ready(Event::Ended) => connection.close(Ending::Lost, None),
            Poll::Ready(Event::Progress) | Poll::Pending => {}
        }
        match notice {
            Poll::Ready(Notice::Stopped) => connection.close(Ending::Shutdown, Some(reason::SHUTTING_DOWN)),
            Poll::Ready(Notice::SessionChanged) if connection.is_contested() => {
                Box::pin(socket.yield_to_takeover(connection)).await;
            }
            Poll::Ready(Notice::SessionChanged) => connection.ask_session_again(),
            Poll::Ready(Notice::Silence) => {
                // The keep-alive timer does not run while reading is paused for the disk.
                if connection.waits_for_disk() {
                    heard = Instant::now();
                }
                if heard.elapsed() >= patience(connection) {
                    let what = "silent for one and a half times its keep-alive";
                    connection.fail(Violation { code: reason::KEEP_ALIVE, what });
                }
                silence.as_mut().reset(heard + patience(connection));
            }
            Poll::Pending => {}
        }
    }
}

fn patience(connection: &Connection) -> Duration {
    if connection.keep_alive == 0 { NEVER } else { Duration::from_millis(1500) * connection.keep_alive.into() }
}

async fn part(socket: &mut Socket, connection: &mut Connection, stop: &CancellationToken) {
    let farewell = async {
        while !(connection.is_closed() && socket.is_flushed(connection)) {
            poll_fn(|context| socket.poll(connection, context)).await;
        }
    };
    if timeout(LINGER, farewell).await.is_ok() {
        let _ = timeout(if stop.is_cancelled() { LINGER / 6 } else { DRAIN }, socket.shut_down()).await;
    }
}

async fn greet(socket: &mut Socket, peer: Peer, ingress: &Ingress) -> Option<Box<Connection>> {
    let login = async {
        match socket.first_frame().await? {
            Ok(frame) => Some(login(&frame, &peer, ingress).await),
            Err(violation) => {
                ingress.warn(format_args!("{} is refused: {violation}", peer.address.ip()));
                None
            }
        }
    };
    let Some(outcome) = peer.probation.allow(login).await else {
        ingress.warn(format_args!(
            "{}: no CONNECT within limits.connect_time, or past limits.handshakes",
            peer.address.ip()
        ));
        return None;
    };
    let (version, code) = match outcome? {
        Ok(connection) => return Some(Box::new(connection)),
        Err(refusal) => refusal,
    };
    let mut refusal = BytesMut::new();
    codec::write_connack(&mut refusal, version, Err(code));
    let farewell = async {
        let _ = socket.stream.write_all(&refusal).await;
        socket.shut_down().await;
    };
    peer.probation.allow(timeout(LINGER, farewell)).await;
    None
}

enum Event {
    Read,
    /// The client has sent all that it will.
    Ended,
    Progress,
}

struct Socket {
    stream: Box<dyn Stream>,
    input: BytesMut,
    /// Grows while reads fill the buffer. A client that sends little holds no buffer between reads.
    read_size: usize,
    /// `input` was made for one small read, and has no spare room.
    is_fitted: bool,
    /// Counts a large, partly received packet against the memory budget.
    partial: Share,
    unflushed: bool,
    /// A write has failed. What the client sent before it went is still read, and answers are thrown away.
    write_failed: bool,
}

impl Socket {
    fn new(stream: Box<dyn Stream>, partial: Share) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            read_size: MIN_READ,
            is_fitted: false,
            partial,
            unflushed: false,
            write_failed: false,
        }
    }

    /// `None` if the peer leaves first.
    async fn first_frame(&mut self) -> Option<Result<Frame, Violation>> {
        loop {
            match self.input.first() {
                None | Some(0x10..=0x15 | 0x17..=0x1f) => {}
                Some(0x16) => {
                    return Some(Err(Violation::malformed("it speaks TLS to a plain listener; use an mqtts:// one")));
                }
                Some(_) => {
                    return Some(Err(Violation::malformed(
                        "a malformed start: its first packet is not an MQTT CONNECT",
                    )));
                }
            }
            if let Some(frame) = Frame::split(&mut self.input, MAX_CONNECT).transpose() {
                return Some(frame);
            }
            if !self.partial.resize(self.input.len().saturating_sub(MAX_READ)) {
                return Some(Err(Self::NO_ROOM));
            }
            poll_fn(|context| self.poll_read(context)).await.ok().filter(|read| *read > 0)?;
        }
    }

    const NO_ROOM: Violation =
        Violation { code: reason::BUSY, what: "too many large packets are half received; try again" };

    fn poll(&mut self, connection: &mut Connection, context: &mut Context<'_>) -> Poll<Event> {
        let answered = connection.poll_replies(context).is_ready();
        let written = self.poll_write(&mut connection.output, context).is_ready();
        if connection.wants_input()
            && let Poll::Ready(read) = self.poll_read(context)
        {
            return Poll::Ready(if read.is_ok_and(|read| read > 0) { Event::Read } else { Event::Ended });
        }
        if answered || written { Poll::Ready(Event::Progress) } else { Poll::Pending }
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.is_fitted = self.input.is_empty() && self.read_size == MIN_READ;
        let (read, room) = if self.is_fitted {
            self.input = BytesMut::new();
            let mut space = [MaybeUninit::uninit(); MIN_READ];
            let mut space = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut space))?;
            self.input = BytesMut::from(space.filled());
            (self.input.len(), MIN_READ)
        } else {
            if self.input.capacity() - self.input.len() < self.read_size / 4 {
                self.input.reserve(self.read_size);
            }
            let room = (self.input.capacity() - self.input.len()).min(MAX_READ);
            let mut space = bytes::BufMut::limit(&mut self.input, room);
            (ready!(poll_read_buf(Pin::new(&mut self.stream), context, &mut space))?, room)
        };
        self.read_size = if read == room { self.read_size * 2 } else { (self.read_size * 3 / 4).max(read * 2) }
            .clamp(MIN_READ, MAX_READ);
        Poll::Ready(Ok(read))
    }

    /// Ready if any progress was made.
    fn poll_write(&mut self, output: &mut BytesMut, context: &mut Context<'_>) -> Poll<()> {
        let mut progress = Poll::Pending;
        while !output.is_empty() {
            let written = if self.write_failed {
                Poll::Ready(Ok(0))
            } else {
                Pin::new(&mut self.stream).poll_write(context, output)
            };
            match written {
                Poll::Ready(Ok(written @ 1..)) => output.advance(written),
                Poll::Ready(_) => (self.write_failed, *output) = (true, BytesMut::new()),
                Poll::Pending => return progress,
            }
            (self.unflushed, progress) = (true, Poll::Ready(()));
            if output.is_empty() {
                *output = BytesMut::new();
            }
        }
        if self.unflushed && (self.write_failed || Pin::new(&mut self.stream).poll_flush(context).is_ready()) {
            (self.unflushed, progress) = (false, Poll::Ready(()));
        }
        progress
    }

    /// On takeover: handles the buffered input, up to `LAST_READS` reads, and releases the session to its successor.
    async fn yield_to_takeover(&mut self, connection: &mut Connection) {
        for _ in 0..LAST_READS {
            // Yield, so that the runtime polls the socket's readiness.
            tokio::task::yield_now().await;
            match connection.is_open().then(|| poll_fn(|context| self.poll_read(context)).now_or_never()).flatten() {
                Some(Ok(1..)) => self.deliver(connection),
                Some(_) => return connection.close(Ending::Lost, None),
                None => break,
            }
        }
        connection.close(Ending::Lost, Some(reason::TAKEN_OVER));
    }

    fn is_flushed(&self, connection: &Connection) -> bool {
        connection.output.is_empty() && !self.unflushed
    }

    /// Gives the connection what was read. The rest counts against the memory budget, and a buffer that a large packet
    /// grew is freed.
    fn deliver(&mut self, connection: &mut Connection) {
        connection.receive(&mut self.input, self.is_fitted);
        let had_large = self.partial.size() > 0;
        if !self.partial.resize(self.input.len().saturating_sub(MAX_READ)) {
            connection.fail(Self::NO_ROOM);
        } else if had_large && self.partial.size() == 0 {
            self.input = BytesMut::from(&self.input[..]);
        }
    }

    /// Closing with bytes unread resets the connection, which can destroy the answers that were just written.
    async fn shut_down(&mut self) {
        let _ = self.stream.shutdown().await;
        let mut unread = vec![0; 4096];
        while matches!(timeout(Duration::from_secs(1), self.stream.read(&mut unread)).await, Ok(Ok(1..))) {}
    }
}
