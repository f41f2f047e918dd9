//! Runs the program at each interval, or keeps it running, and publishes what it prints.

use std::{io, os::unix::process::ExitStatusExt, process::ExitStatus, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::process::{Event, Process, Program};
use crate::{
    api::{
        Ingress, Running, Source,
        polling::{Polled, Problem, Publisher, Schedule},
        settings::Limits,
    },
    common::frames::{Boundary, Frame, Framer, trim_text},
};

const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// How long `waystation poll` waits for the first line of a program that has no `timeout`.
const POLL_TIME: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct ExecSource {
    pub program: Program,
    pub topic: String,
    pub content_type: Option<String>,
    pub every: Option<Duration>,
    pub timeout: Option<Duration>,
    pub max_output: Option<usize>,
}

impl Source for ExecSource {
    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let (source, out) = (self.clone(), Publisher::new(&ingress, self.content_type.as_deref()));
        let work = async move {
            match source.every {
                Some(every) => source.repeat(every, &out).await,
                None => source.follow(&out).await,
            }
        };
        Ok(Running::new(stop.run_until_cancelled_owned(work).map(drop)))
    }

    fn poll<'a>(&'a self, limits: &'a Limits) -> Option<BoxFuture<'a, Polled>> {
        Some(Box::pin(async {
            let mut process = match self.program.spawn() {
                Ok(process) => process,
                Err(problem) => return Polled { problems: vec![problem], ..Polled::default() },
            };
            let read = match self.every {
                Some(_) => self.output(&mut process, self.bound(limits)).await,
                None => self.first_line(&mut process, self.bound(limits)).await,
            };
            let details = process.stderr().map(|text| format!("standard error: {text}\n")).unwrap_or_default();
            let mut polled = Polled { details, ..Polled::default() };
            match read {
                Ok(payload) => polled.messages.extend((!payload.is_empty()).then(|| (self.topic.clone(), payload))),
                Err(problem) => polled.problems.push(problem),
            }
            polled
        }))
    }

    fn inspect(&self) -> BoxFuture<'_, Result<(), Problem>> {
        Box::pin(async { self.program.inspect() })
    }
}

impl ExecSource {
    fn bound(&self, limits: &Limits) -> usize {
        self.max_output.unwrap_or(usize::MAX).min(limits.message_size.bytes())
    }

    async fn repeat(&self, every: Duration, out: &Publisher) {
        let (mut schedule, health) = (Schedule::new(every), out.health());
        loop {
            schedule.due(health, 1).await;
            let run = async {
                let mut process = self.program.spawn()?;
                let output = self.output(&mut process, self.bound(out.ingress().limits())).await;
                health.set_exit_code(process.exit_code());
                health.set_stderr(process.stderr());
                output
            };
            match run.await {
                Ok(payload) => {
                    out.publish(&self.topic, (!payload.is_empty()).then_some(payload));
                    health.works("");
                }
                Err(problem) => {
                    health.miss(1);
                    health.down("", problem);
                }
            }
        }
    }

    /// All that one run prints, if it succeeds.
    async fn output(&self, process: &mut Process, bound: usize) -> Result<Bytes, Problem> {
        let (mut output, started) = (Vec::new(), Instant::now());
        loop {
            match self.next(process, started, self.timeout).await? {
                Event::Output(bytes) if output.len() + bytes.len() > bound => return Err(self.too_long(bound)),
                Event::Output(bytes) => output.extend(bytes),
                Event::Stderr => {}
                Event::Ended(status) if status.success() => return Ok(trim_text(output)),
                Event::Ended(status) => return Err(self.ended(process, status)),
            }
        }
    }

    async fn follow(&self, out: &Publisher) {
        let mut backoff = MIN_BACKOFF;
        loop {
            let started = Instant::now();
            let problem = match self.program.spawn() {
                Ok(mut process) => {
                    let problem = self.publish_lines(&mut process, out).await;
                    out.health().set_exit_code(process.exit_code());
                    problem
                }
                Err(problem) => problem,
            };
            out.health().down("", problem);
            if started.elapsed() > MAX_BACKOFF {
                backoff = MIN_BACKOFF;
            }
            sleep(backoff).await;
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
    }

    /// Returns when the program has ended, or has been silent for too long.
    async fn publish_lines(&self, process: &mut Process, out: &Publisher) -> Problem {
        let (health, bound) = (out.health(), self.bound(out.ingress().limits()));
        let (mut framer, mut last_line) = (Framer::new(Boundary::Line, bound), Instant::now());
        // After a failure it has to print a line to count as working.
        if health.report().problem.is_none() {
            health.works("");
        }
        loop {
            let (frames, ended) = match self.next(process, last_line, self.timeout).await {
                Ok(Event::Output(bytes)) => (framer.push(&bytes), None),
                Ok(Event::Stderr) => {
                    health.set_stderr(process.stderr());
                    continue;
                }
                // A program that has failed may have been cut off in its last line.
                Ok(Event::Ended(status)) => {
                    (framer.end().filter(|_| status.success()).into_iter().collect(), Some(status))
                }
                Err(problem) => return problem,
            };
            let has_lines = !frames.is_empty();
            let lines = frames.into_iter().filter_map(|frame| match frame {
                Frame::Whole(line) => {
                    health.works("");
                    Some(line)
                }
                Frame::TooLong => {
                    health.miss(1);
                    health.impaired("", self.too_long(bound));
                    None
                }
            });
            out.publish(&self.topic, lines);
            if let Some(status) = ended {
                return self.ended(process, status);
            }
            if has_lines {
                // While the disk is behind, the full pipe pauses the program.
                out.ingress().room().await;
                last_line = Instant::now();
            }
        }
    }

    async fn first_line(&self, process: &mut Process, bound: usize) -> Result<Bytes, Problem> {
        let (mut framer, started) = (Framer::new(Boundary::Line, bound), Instant::now());
        loop {
            let frame = match self.next(process, started, self.timeout.or(Some(POLL_TIME))).await? {
                Event::Output(bytes) => framer.push(&bytes).into_iter().next(),
                Event::Stderr => None,
                Event::Ended(status) => {
                    Some(framer.end().filter(|_| status.success()).ok_or_else(|| self.ended(process, status))?)
                }
            };
            match frame {
                Some(Frame::Whole(line)) => return Ok(line),
                Some(Frame::TooLong) => return Err(self.too_long(bound)),
                None => {}
            }
        }
    }

    async fn next(&self, process: &mut Process, since: Instant, time: Option<Duration>) -> Result<Event, Problem> {
        let Some(time) = time else { return Ok(process.next().await) };
        // A program that never stops printing is always ready, and would never be timed out.
        if since.elapsed() < time
            && let Ok(event) = timeout_at(since + time, process.next()).await
        {
            return Ok(event);
        }
        let what = format!("has timed out after {}, and is killed", humantime::format_duration(time));
        Err(self.problem(process, &what, "find what it waits for, or raise timeout"))
    }

    fn ended(&self, process: &Process, status: ExitStatus) -> Problem {
        let what = match (status.code(), status.signal()) {
            (Some(code), _) => format!("has ended with exit code {code}"),
            (_, signal) => format!("was killed by signal {}", signal.unwrap_or_default()),
        };
        let advice = match status.success() {
            true => "it is started again; set `every` for a program that prints one reading and ends",
            false => "run it as the gateway's user, or with `waystation poll`, to see why",
        };
        self.problem(process, &what, advice)
    }

    fn problem(&self, process: &Process, what: &str, advice: &str) -> Problem {
        let said = process.stderr().map(|text| format!(": {text}")).unwrap_or_default();
        Problem::new(format!("{} {what}{said}", self.program.path.display()), advice)
    }

    fn too_long(&self, bound: usize) -> Problem {
        let cause = format!("{} has printed more than {bound} bytes for one message", self.program.path.display());
        Problem::new(cause, "have it print less, or raise max_output and limits.message_size")
    }
}
