//! Gives the units their turns on the line, and carries out commands between the polls.
//!
//! In each round the units that answer go first. The others share the time that is left before the next round, so a
//! unit that never answers costs the rest no poll.

use std::{io, path::Path, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{
    explain::explain,
    line::{Line, LineSettings, Transport},
    plan::Block,
    unit::{Device, Reading, Standing, Unit},
    write,
};
use crate::api::{
    Ingress, Running, Source,
    polling::{Command, Commands, Polled, Problem, Publisher, Schedule},
    settings::Limits,
};

/// With less time than this, a unit is not asked.
const MIN_WAIT: Duration = Duration::from_millis(5);
/// In one round of this many, silent units may make the next round late, so that they are found on a busy line too.
const LONG_ROUND: u64 = 10;
/// The registers of the widest type.
const WIDEST: u16 = 4;

#[derive(Clone)]
pub struct ModbusSource {
    pub line: LineSettings,
    pub every: Duration,
    pub keeps_open: bool,
    pub devices: Vec<Arc<Device>>,
}

struct Poller {
    source: ModbusSource,
    line: Line,
    units: Vec<Unit>,
    /// For each unit, a number that grows with the time of its last turn.
    turns: Vec<u64>,
    turn: u64,
    round: u64,
    out: Publisher,
}

impl Source for ModbusSource {
    fn start(&self, ingress: Ingress, stop: CancellationToken) -> io::Result<Running> {
        let is_writable = |at: &usize| self.devices[*at].points.iter().any(|point| point.is_writable);
        let writable: Vec<usize> = (0..self.devices.len()).filter(is_writable).collect();
        let topics = writable.iter().map(|at| self.devices[*at].topic.clone()).collect();
        let mut commands = Commands::open(&ingress, topics);
        let mut schedule = Schedule::new(self.every);
        let mut poller = Poller {
            source: self.clone(),
            line: Line::new(self.line.clone()),
            units: self.devices.iter().cloned().map(Unit::new).collect(),
            turns: vec![0; self.devices.len()],
            turn: 0,
            round: 0,
            out: Publisher::new(&ingress, Some("application/json")),
        };
        Ok(Running::new(async move {
            while !stop.is_cancelled() {
                tokio::select! {
                    () = stop.cancelled() => {}
                    () = schedule.due(ingress.health(), poller.units.len()) => {
                        stop.run_until_cancelled(poller.round(schedule.next())).await;
                    }
                    command = commands.next() => {
                        let mut written = Vec::new();
                        let outcome = poller.write(writable[command.device], &command, &mut written).await;
                        commands.finish(command, &written, outcome).await;
                    }
                }
                if !poller.source.keeps_open {
                    poller.line.close();
                }
            }
        }))
    }

    fn poll<'a>(&'a self, _: &'a Limits) -> Option<BoxFuture<'a, Polled>> {
        Some(Box::pin(async {
            let (mut polled, mut line) = (Polled::default(), Line::new(self.line.clone()));
            for device in &self.devices {
                let mut unit = Unit::new(Arc::clone(device));
                let mut reading = unit.poll(&mut line, None).await;
                polled.messages.extend(reading.payload(device).map(|payload| (device.topic.clone(), payload.into())));
                polled.details += &explain(device, &reading, &read_wider(&unit, &reading, &mut line).await);
                polled.problems.append(&mut reading.problems);
                if reading.is_line_closed {
                    break;
                }
            }
            polled
        }))
    }

    fn inspect(&self) -> BoxFuture<'_, Result<(), Problem>> {
        Box::pin(self.line.transport.inspect())
    }

    fn device(&self) -> Option<&Path> {
        if let Transport::Rtu(port) = &self.line.transport { Some(&port.path) } else { None }
    }
}

/// For a point at the end of a request, reads the registers that a wider type would take, if the unit has them.
async fn read_wider(unit: &Unit, reading: &Reading, line: &mut Line) -> Vec<(usize, Vec<u16>)> {
    let (device, mut wider) = (&unit.device, Vec::new());
    let blocks =
        reading.blocks.iter().filter(|(block, _)| !block.table.has_bits() && unit.standing == Standing::Answering);
    for (block, registers) in blocks {
        for at in &block.members {
            let (point, alone) = (&device.points[*at], Block::of(&[*at], &device.points));
            let is_useful = |count: &u16| {
                usize::from(*count) > block.at(point, registers).len()
                    && *count <= device.bounds.registers
                    && point.address.checked_add(count - 1).is_some()
            };
            for count in [WIDEST, 2].into_iter().filter(is_useful) {
                match line.read(device.unit, &Block { count, ..alone.clone() }, None).await {
                    Ok(registers) => {
                        wider.push((*at, registers));
                        break;
                    }
                    Err(failure) if failure.is_answer() => {}
                    Err(_) => return wider,
                }
            }
        }
    }
    wider
}

impl Poller {
    async fn round(&mut self, next_round: Instant) {
        self.round += 1;
        let mut order: Vec<usize> = (0..self.units.len()).collect();
        order.sort_by_key(|at| (self.units[*at].standing, self.turns[*at]));
        let (mut spare_until, mut closed) = (None, None);
        for (place, at) in order.iter().copied().enumerate() {
            if let Some(problem) = &closed {
                self.report(at, Reading { problems: vec![Problem::clone(problem)], ..Reading::default() });
                continue;
            }
            let mut limit = None;
            if self.needs_limit(at) {
                let (until, now) = (*spare_until.get_or_insert_with(|| self.spare_until(next_round)), Instant::now());
                // An untried unit leaves half of the time to those behind it.
                let is_shared =
                    order.get(place + 1).is_some_and(|next| self.units[*next].standing == Standing::Untried);
                let time = until.saturating_duration_since(now) / if is_shared { 2 } else { 1 };
                if time < MIN_WAIT {
                    self.out.health().miss(1);
                    continue;
                }
                limit = Some(now + time);
            }
            self.turn += 1;
            self.turns[at] = self.turn;
            let reading = self.units[at].poll(&mut self.line, limit).await;
            closed = reading.problems.first().filter(|_| reading.is_line_closed).cloned();
            self.report(at, reading);
        }
    }

    /// Whether waiting for this unit in vain could cost another its poll.
    fn needs_limit(&self, at: usize) -> bool {
        let may_answer = |(other, unit): (usize, &Unit)| other != at && unit.standing != Standing::Silent;
        self.units[at].standing != Standing::Answering && self.units.iter().enumerate().any(may_answer)
    }

    /// Until when the units that do not answer may have the line. A round that starts late is not missed.
    fn spare_until(&self, next_round: Instant) -> Instant {
        match self.round % LONG_ROUND {
            1 => next_round.max(Instant::now()) + self.source.every / 2,
            _ => next_round,
        }
    }

    fn report(&self, at: usize, reading: Reading) {
        let (device, health, part) = (&self.units[at].device, self.out.health(), format!("{at:04}"));
        let (payload, problem) = (reading.payload(device), reading.problems.into_iter().next());
        health.miss(payload.is_none().into());
        match problem {
            None => health.works(&part),
            Some(problem) if payload.is_some() => health.impaired(&part, problem),
            Some(problem) => health.down(&part, problem),
        }
        self.out.publish(&device.topic, payload.map(Into::into));
    }

    async fn write(&mut self, at: usize, command: &Command, written: &mut Vec<String>) -> Result<(), String> {
        let is_silent = self.units[at].standing == Standing::Silent && self.needs_limit(at);
        let limit = is_silent.then(|| Instant::now() + self.source.every / 2);
        write::carry_out(command, &mut self.units[at], &mut self.line, limit, written).await
    }
}
