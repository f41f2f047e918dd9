//! The connection or serial port that a source's units share. It carries one request at a time.
//!
//! A late reply must not be taken for another request's. On TCP, a time-out closes the connection. RTU has no
//! transaction id, so the line is drained before each request, and a reply counts only if its unit, function and length
//! are those asked for. `Unit::catch_up` sees to a late reply that has all three.

use std::{io, time::Duration};

use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tokio_modbus::{
    Error, ExceptionCode, Request, Response, Slave,
    client::{Client, Context, rtu, tcp},
    slave::SlaveContext,
};

use super::{codec::Table, plan::Block, wire::Wire};
use crate::{
    api::polling::Problem,
    common::text::describe,
    net::{
        Remote,
        serial::{Port, PortLock},
    },
};

/// Above 19200 baud, the silence between frames is fixed (Modbus over Serial Line 1.02, 2.5.1.1).
const MIN_SILENCE: Duration = Duration::from_micros(1750);
/// After stray bytes, a longer silence shows that their frame is over, since adapters deliver bytes in bursts.
const STRAY_SILENCE: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub enum Transport {
    Tcp(Remote),
    RtuOverTcp(Remote),
    Rtu(Port),
}

#[derive(Clone)]
pub struct LineSettings {
    pub transport: Transport,
    pub timeout: Duration,
    pub pause: Duration,
    pub connect_pause: Duration,
}

pub struct Line {
    pub settings: LineSettings,
    open: Option<Open>,
    last_exchange: Option<Instant>,
}

struct Open {
    wire: Wire,
    /// For Modbus TCP, where it counts the transactions.
    context: Option<Context>,
    _lock: Option<PortLock>,
}

#[derive(Debug)]
pub enum Failure {
    /// The unit has answered, with an exception.
    Refused(ExceptionCode),
    /// No answer came in this time. `is_garbled` if bytes came that were none.
    Silent { waited: Duration, is_garbled: bool },
    /// The line cannot be opened. Nothing was sent.
    Closed(Problem),
    /// The line was lost during the request.
    Lost(Problem),
}

impl Transport {
    pub fn is_rtu(&self) -> bool {
        !matches!(self, Self::Tcp(_))
    }

    pub async fn inspect(&self) -> Result<(), Problem> {
        match self {
            Self::Tcp(remote) | Self::RtuOverTcp(remote) => dial(remote).await.map(drop),
            Self::Rtu(port) => port.inspect(),
        }
    }

    fn lost(&self, error: &io::Error) -> Problem {
        match self {
            Self::Tcp(Remote { host, port, .. }) | Self::RtuOverTcp(Remote { host, port, .. }) => Problem::new(
                format!("the connection to {host}:{port} is lost: {}", describe(error)),
                "check the network, and whether the device allows one more client",
            ),
            Self::Rtu(port) => port.lost(error),
        }
    }

    /// The silence that must come before a request.
    fn silence(&self) -> Duration {
        if let Self::Rtu(port) = self { port.time_of(4).max(MIN_SILENCE) } else { Duration::ZERO }
    }
}

async fn dial(remote: &Remote) -> Result<tokio::net::TcpStream, Problem> {
    let advice = "check the device's power, address and port, and that Modbus is turned on in it";
    remote.dial().await.map_err(|fault| Problem::new(format!("cannot connect: {fault}"), advice))
}

impl Line {
    pub fn new(settings: LineSettings) -> Self {
        Self { settings, open: None, last_exchange: None }
    }

    pub fn close(&mut self) {
        self.open = None;
    }

    /// Opens the line, unless it is open and sound. A device may have closed an idle connection.
    async fn ready(&mut self) -> Result<Open, Problem> {
        if let Some(mut open) = self.open.take() {
            let drained = tokio::time::timeout(self.settings.timeout, open.wire.drain(Duration::ZERO)).await;
            match drained {
                Ok(Ok(false)) => return Ok(open),
                Ok(Ok(true)) if self.settings.transport.is_rtu() => {
                    _ = tokio::time::timeout(self.settings.timeout, open.wire.drain(STRAY_SILENCE)).await;
                    return Ok(open);
                }
                _ => {}
            }
        }
        let open = match &self.settings.transport {
            Transport::Tcp(remote) => {
                let wire = Wire::new(Box::new(dial(remote).await?), false);
                Open { context: Some(tcp::attach(wire.clone())), wire, _lock: None }
            }
            Transport::RtuOverTcp(remote) => {
                Open { wire: Wire::new(Box::new(dial(remote).await?), true), context: None, _lock: None }
            }
            Transport::Rtu(port) => {
                let (port, lock) = port.open()?;
                Open { wire: Wire::new(Box::new(port), true), context: None, _lock: Some(lock) }
            }
        };
        if !self.settings.connect_pause.is_zero() {
            sleep(self.settings.connect_pause).await;
        }
        Ok(open)
    }

    async fn pause(&mut self) {
        if let Some(last) = self.last_exchange.filter(|last| last.elapsed() < self.settings.pause) {
            sleep_until(last + self.settings.pause).await;
        }
    }

    /// Does the waiting that comes before a request, so that the next is sent at once.
    pub async fn prepare(&mut self) -> Result<(), Failure> {
        self.pause().await;
        self.open = Some(self.ready().await.map_err(Failure::Closed)?);
        Ok(())
    }

    /// Waits for the answer for `timeout`, and not past `limit`.
    pub async fn call(&mut self, unit: u8, request: &Request<'_>, limit: Option<Instant>) -> Result<Response, Failure> {
        self.pause().await;
        let mut open = self.ready().await.map_err(Failure::Closed)?;
        let started = Instant::now();
        let deadline = limit.into_iter().fold(started + self.settings.timeout, Instant::min);
        let answer = timeout_at(deadline, open.exchange(unit, request, self.settings.transport.silence())).await;
        self.last_exchange = Some(Instant::now());
        let silent = |is_garbled| Failure::Silent { waited: deadline.saturating_duration_since(started), is_garbled };
        let answer = match answer {
            Ok(Ok(Some(answer))) => answer.map_err(Failure::Refused),
            Ok(Ok(None)) => return Err(silent(true)),
            Ok(Err(error)) => return Err(Failure::Lost(self.settings.transport.lost(&error))),
            Err(_) if open.context.is_some() => return Err(silent(open.wire.received() > 0)),
            Err(_) => Err(silent(open.wire.received() > 0)),
        };
        self.open = Some(open);
        answer
    }

    /// A bit is given as a register that holds 0 or 1.
    pub async fn read(&mut self, unit: u8, block: &Block, limit: Option<Instant>) -> Result<Vec<u16>, Failure> {
        let request = match block.table {
            Table::Coil => Request::ReadCoils,
            Table::Discrete => Request::ReadDiscreteInputs,
            Table::Holding => Request::ReadHoldingRegisters,
            Table::Input => Request::ReadInputRegisters,
        }(block.address, block.count);
        let (was_open, mut answer) = (self.open.is_some(), self.call(unit, &request, limit).await);
        // A device that has restarted resets the old connection at our first request.
        if was_open && matches!(answer, Err(Failure::Lost(_))) {
            answer = self.call(unit, &request, limit).await;
        }
        match answer? {
            Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => {
                Ok(bits.into_iter().take(block.count.into()).map(u16::from).collect())
            }
            Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => Ok(words),
            _ => Err(Failure::Silent { waited: Duration::ZERO, is_garbled: true }),
        }
    }

    /// Drops what comes, until there has been silence for `quiet` or until `deadline`.
    pub async fn settle(&mut self, quiet: Duration, deadline: Instant) {
        if let Some(open) = &mut self.open {
            _ = timeout_at(deadline, open.wire.drain(quiet)).await;
        }
    }
}

impl Open {
    /// `None` if a Modbus TCP server has sent something that is not the answer.
    async fn exchange(
        &mut self,
        unit: u8,
        request: &Request<'_>,
        silence: Duration,
    ) -> io::Result<Option<Result<Response, ExceptionCode>>> {
        self.wire.drain(silence).await?;
        self.wire.set_muted(false);
        loop {
            let answer = match &mut self.context {
                Some(context) => {
                    context.set_slave(Slave(unit));
                    context.call(request.clone()).await
                }
                None => rtu::attach_slave(self.wire.clone(), Slave(unit)).call(request.clone()).await,
            };
            match answer {
                Ok(Ok(response)) if answers(request, &response) => return Ok(Some(Ok(response))),
                Ok(Err(exception)) => return Ok(Some(Err(exception))),
                Err(Error::Transport(error)) if !is_malformed(&error) => return Err(error),
                _ if self.context.is_some() => return Ok(None),
                // The answer may still come behind a stray frame.
                _ => self.wire.set_muted(true),
            }
        }
    }
}

fn is_malformed(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

/// The crate checks the unit and the function, but not the length or what a write echoes.
fn answers(request: &Request<'_>, response: &Response) -> bool {
    match (request, response) {
        (Request::ReadCoils(_, count), Response::ReadCoils(bits))
        | (Request::ReadDiscreteInputs(_, count), Response::ReadDiscreteInputs(bits)) => {
            bits.len() == usize::from(*count).next_multiple_of(8)
        }
        (Request::ReadHoldingRegisters(_, count), Response::ReadHoldingRegisters(words))
        | (Request::ReadInputRegisters(_, count), Response::ReadInputRegisters(words)) => {
            words.len() == usize::from(*count)
        }
        (Request::WriteSingleCoil(at, value), Response::WriteSingleCoil(to, echo)) => (at, value) == (to, echo),
        (Request::WriteSingleRegister(at, value), Response::WriteSingleRegister(to, echo)) => (at, value) == (to, echo),
        (Request::WriteMultipleCoils(at, bits), Response::WriteMultipleCoils(to, count)) => {
            (at, bits.len()) == (to, usize::from(*count))
        }
        (Request::WriteMultipleRegisters(at, words), Response::WriteMultipleRegisters(to, count)) => {
            (at, words.len()) == (to, usize::from(*count))
        }
        _ => false,
    }
}

impl Failure {
    /// Whether the unit itself has answered. A gateway answers with these exceptions for a unit that does not.
    pub fn is_answer(&self) -> bool {
        use ExceptionCode::{GatewayPathUnavailable, GatewayTargetDevice};
        matches!(self, Self::Refused(code) if !matches!(code, GatewayPathUnavailable | GatewayTargetDevice))
    }

    /// `what` names the unit, and what was asked of it.
    pub fn problem(&self, what: &str) -> Problem {
        match self {
            Self::Closed(problem) | Self::Lost(problem) => problem.clone(),
            Self::Silent { is_garbled: true, .. } => Problem::new(
                format!("{what}: what came is not a valid answer"),
                "check baud, parity and the wiring, and whether the device speaks Modbus TCP or RTU",
            ),
            Self::Silent { waited, .. } => Problem::new(
                format!("{what}: no answer within {} ms", waited.as_millis()),
                "check the unit number, power, wiring, baud and parity; a slow unit needs a longer timeout and every",
            ),
            Self::Refused(code) => Problem::new(
                format!("{what}: exception {} ({})", u8::from(*code), code.to_string().to_lowercase()),
                match code {
                    ExceptionCode::IllegalFunction => {
                        "check whether the manual says holding or input, coil or discrete"
                    }
                    ExceptionCode::IllegalDataAddress | ExceptionCode::IllegalDataValue => {
                        "check it against the manual; addresses count from 0, so 40001 is holding: 0"
                    }
                    _ if !self.is_answer() => "check the unit number, and the wiring behind the Modbus gateway",
                    _ => "look at the device; if it is busy, set pause",
                },
            ),
        }
    }
}
