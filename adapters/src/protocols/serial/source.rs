//! Reads the port, sends the request, and opens the port again whenever it is lost.

use std::{
    io::{self, ErrorKind},
    path::Path,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, OptionFuture},
};
use serial2_tokio::SerialPort;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    api::{
        Ingress, Running, Source,
        polling::{Polled, Problem, Publisher, Schedule},
        settings::Limits,
    },
    common::frames::{Boundary, Frame, Framer},
    net::serial::{Port, PortLock},
};

const REOPEN: Duration = Duration::from_millis(500);
/// A USB adapter holds bytes back for up to 16 ms.
const ADAPTER_DELAY: Duration = Duration::from_millis(20);
/// How long `waystation poll` waits for a device that has no `timeout`.
const POLL_TIME: Duration = Duration::from_secs(30);
const WRITE_TIME: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct SerialSource {
    pub port: Port,
    pub topic: String,
    pub content_type: Option<String>,
    pub boundary: Boundary,
    pub silence: Option<Duration>,
    pub max_length: usize,
    pub request: Option<Request>,
    pub timeout: Option<Duration>,
}

#[derive(Clone)]
pub struct Request {
    pub bytes: Vec<u8>,
    pub every: Duration,
}

/// An open port.
struct Reader<'a> {
    source: &'a SerialSource,
    port: SerialPort,
    _lock: PortLock,
    framer: Framer,
    last_byte: Instant,
    /// Bytes that come before this belong to a frame that had begun when the port was opened.
    joined_until: Option<Instant>,
}

impl Source for SerialSource {
    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let (source, out) = (self.clone(), Publisher::new(&ingress, self.content_type.as_deref()));
        Ok(Running::new(stop.run_until_cancelled_owned(async move { source.run(&out).await }).map(drop)))
    }

    fn poll<'a>(&'a self, _: &'a Limits) -> Option<BoxFuture<'a, Polled>> {
        Some(Box::pin(async {
            match self.read_once().await {
                Ok(payload) => Polled { messages: vec![(self.topic.clone(), payload)], ..Polled::default() },
                Err(problem) => Polled { problems: vec![problem], ..Polled::default() },
            }
        }))
    }

    fn inspect(&self) -> BoxFuture<'_, Result<(), Problem>> {
        Box::pin(async { self.port.inspect() })
    }

    fn device(&self) -> Option<&Path> {
        Some(&self.port.path)
    }
}

impl SerialSource {
    async fn run(&self, out: &Publisher) {
        let mut schedule = self.request.as_ref().map(|request| Schedule::new(request.every));
        loop {
            let problem = match Reader::open(self) {
                Ok(reader) => self.port.lost(&self.read(reader, &mut schedule, out).await),
                Err(problem) => problem,
            };
            out.health().down("", problem);
            let reopen_at = Instant::now() + REOPEN;
            while let Some(schedule) = schedule.as_mut().filter(|schedule| schedule.next() < reopen_at) {
                schedule.due(out.health(), 1).await;
                out.health().miss(1);
            }
            sleep_until(reopen_at).await;
        }
    }

    /// Returns when the port is lost.
    async fn read(&self, mut reader: Reader<'_>, schedule: &mut Option<Schedule>, out: &Publisher) -> io::Error {
        let (health, is_asked) = (out.health(), self.request.is_some());
        let from_now = || self.timeout.map(|time| Instant::now() + time);
        let mut deadline = from_now().filter(|_| !is_asked);
        if !is_asked {
            health.works("");
        }
        loop {
            // No request is sent while the one before may still be answered.
            let due = schedule.as_mut().filter(|_| deadline.is_none()).map(|schedule| schedule.due(health, 1));
            tokio::select! {
                frames = reader.next() => {
                    match frames {
                        Ok(frames) => self.publish(frames, out),
                        Err(error) => return error,
                    }
                    deadline = from_now().filter(|_| !is_asked);
                }
                Some(()) = OptionFuture::from(due) => {
                    if let Err(error) = reader.ask().await {
                        health.miss(1);
                        return error;
                    }
                    deadline = from_now();
                }
                Some(()) = OptionFuture::from(deadline.map(sleep_until)) => {
                    health.miss(is_asked.into());
                    health.down("", reader.silent(self.timeout.unwrap_or_default()));
                    deadline = None;
                }
            }
        }
    }

    fn publish(&self, frames: Vec<Frame>, out: &Publisher) {
        let payloads = frames.into_iter().filter_map(|frame| match frame {
            Frame::Whole(payload) => {
                out.health().works("");
                Some(payload)
            }
            Frame::TooLong => {
                out.health().miss(1);
                out.health().impaired("", self.too_long());
                None
            }
        });
        out.publish(&self.topic, payloads);
    }

    async fn read_once(&self) -> Result<Bytes, Problem> {
        let (mut reader, time) = (Reader::open(self)?, self.timeout.unwrap_or(POLL_TIME));
        reader.ask().await.map_err(|error| self.port.lost(&error))?;
        let Ok(frames) = timeout(time, reader.next()).await else { return Err(reader.silent(time)) };
        match frames.map_err(|error| self.port.lost(&error))?.into_iter().next() {
            Some(Frame::Whole(payload)) => Ok(payload),
            _ => Err(self.too_long()),
        }
    }

    fn too_long(&self) -> Problem {
        let cause = format!("a frame of more than {} bytes is dropped", self.max_length);
        Problem::new(cause, "check baud and the delimiter, or raise max_length")
    }
}

impl<'a> Reader<'a> {
    fn open(source: &'a SerialSource) -> Result<Self, Problem> {
        let ((port, lock), now) = (source.port.open()?, Instant::now());
        let may_be_talking = source.request.is_none() && !source.port.is_virtual();
        Ok(Self {
            source,
            port,
            _lock: lock,
            framer: Framer::new(source.boundary.clone(), source.max_length),
            last_byte: now,
            joined_until: may_be_talking.then(|| now + ADAPTER_DELAY + source.port.time_of(4)),
        })
    }

    /// Waits for at least one frame. It is safe to cancel.
    async fn next(&mut self) -> io::Result<Vec<Frame>> {
        let mut buffer = [0; 4096];
        loop {
            let silence = self.source.silence.filter(|_| self.framer.is_in_frame());
            let frames: Vec<Frame> = tokio::select! {
                biased;
                len = self.port.read(&mut buffer) => {
                    let len @ 1.. = len? else { return Err(io::Error::other("it has hung up")) };
                    self.last_byte = Instant::now();
                    if self.joined_until.take().is_some_and(|until| self.last_byte < until) {
                        self.framer.skip_frame();
                    }
                    self.framer.push(&buffer[..len])
                }
                Some(()) = OptionFuture::from(silence.map(|time| sleep_until(self.last_byte + time))) => {
                    self.framer.end().into_iter().collect()
                }
            };
            if !frames.is_empty() {
                return Ok(frames);
            }
        }
    }

    async fn ask(&mut self) -> io::Result<()> {
        let Some(request) = &self.source.request else { return Ok(()) };
        tokio::select! {
            written = self.port.write_all(&request.bytes) => written,
            () = sleep(WRITE_TIME) => Err(ErrorKind::TimedOut.into()),
        }
    }

    fn silent(&mut self, time: Duration) -> Problem {
        let (path, time) = (self.source.port.path.display(), humantime::format_duration(time));
        if !self.framer.is_in_frame() {
            let advice = "check the device's power and wiring, baud, and any request that it needs";
            return Problem::new(format!("{path} has sent nothing for {time}"), advice);
        }
        // Half an answer must not become the start of the next.
        if self.source.request.is_some() {
            self.framer.end();
        }
        Problem::new(format!("{path} has sent no whole frame for {time}"), "check baud, parity and the delimiter")
    }
}
