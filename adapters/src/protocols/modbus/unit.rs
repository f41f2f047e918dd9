//! One device on a line: its requests, what it has refused, and whether it answers.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::{
    codec::{Point, json},
    line::{Failure, Line},
    plan::{Block, Bounds, plan},
};
use crate::api::polling::Problem;

/// How long a line must be silent, at most, for a unit to have nothing left to say.
const SETTLE: Duration = Duration::from_millis(200);

pub struct Device {
    pub unit: u8,
    pub topic: String,
    pub points: Vec<Point>,
    pub bounds: Bounds,
    /// It takes only the functions that write several coils or registers.
    pub writes_multiple: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Answering,
    Untried,
    /// A request of its last poll got no answer.
    Silent,
}

pub struct Unit {
    pub device: Arc<Device>,
    pub standing: Standing,
    /// A request over RTU has timed out, and its reply may still come.
    may_reply_late: bool,
    blocks: Vec<Block>,
}

/// What one poll has read.
#[derive(Default)]
pub struct Reading {
    pub blocks: Vec<(Block, Vec<u16>)>,
    pub problems: Vec<Problem>,
    /// The line cannot be opened, so no other unit can be read.
    pub is_line_closed: bool,
}

impl Unit {
    pub fn new(device: Arc<Device>) -> Self {
        let blocks = plan(&device.points, device.bounds);
        Self { device, standing: Standing::Untried, may_reply_late: false, blocks }
    }

    /// Reads all points, and waits for no answer past `limit`. It stops at the first request that gets none.
    pub async fn poll(&mut self, line: &mut Line, limit: Option<Instant>) -> Reading {
        let (mut reading, mut at) = (Reading::default(), 0);
        let mut failure = self.catch_up(line, limit).await.err();
        while let Some(block) = self.blocks.get(at).filter(|_| failure.is_none()) {
            match line.read(self.device.unit, block, limit).await {
                Ok(registers) => reading.blocks.push((block.clone(), registers)),
                Err(refusal) if refusal.is_answer() => {
                    use ExceptionCode::{IllegalDataAddress, IllegalDataValue};
                    let is_range = matches!(refusal, Failure::Refused(IllegalDataAddress | IllegalDataValue));
                    if let Some(halves) = block.split(&self.device.points).filter(|_| is_range) {
                        self.blocks.splice(at..=at, halves);
                        continue;
                    }
                    reading.problems.push(refusal.problem(&self.describe(block)));
                }
                Err(other) => {
                    failure = Some(other);
                    break;
                }
            }
            at += 1;
        }
        let Some(failure) = failure else {
            self.standing = Standing::Answering;
            return reading;
        };
        let what = if at == 0 { format!("unit {}", self.device.unit) } else { self.describe(&self.blocks[at]) };
        reading.problems.insert(0, failure.problem(&what));
        reading.is_line_closed = matches!(failure, Failure::Closed(_));
        self.note(&failure, line);
        // Some devices ignore a request that they cannot serve. It goes last, so that the other points arrive.
        self.blocks[at..].rotate_left(1);
        reading
    }

    /// Takes note of a request that has failed.
    pub fn note(&mut self, failure: &Failure, line: &Line) {
        if !failure.is_answer() && !matches!(failure, Failure::Closed(_)) {
            self.standing = Standing::Silent;
            self.may_reply_late |= line.settings.transport.is_rtu();
        }
    }

    /// Gets past a late reply. A unit answers in order, so the first reply to a new request is either the late one or
    /// comes after it. That reply is dropped, and so is whatever follows it closely.
    pub async fn catch_up(&mut self, line: &mut Line, limit: Option<Instant>) -> Result<(), Failure> {
        let Some(block) = self.blocks.first().filter(|_| self.may_reply_late) else { return Ok(()) };
        match line.read(self.device.unit, block, limit).await {
            Err(failure) if !failure.is_answer() => return Err(failure),
            _ => {}
        }
        let now = Instant::now();
        let time =
            limit.map_or(Duration::MAX, |limit| limit.saturating_duration_since(now) / 2).min(line.settings.timeout);
        line.settle(time.min(SETTLE), now + time).await;
        self.may_reply_late = false;
        Ok(())
    }

    fn describe(&self, block: &Block) -> String {
        let names: Vec<&str> = block.members.iter().take(3).map(|at| &*self.device.points[*at].name).collect();
        let more = if block.members.len() > names.len() { ", …" } else { "" };
        format!("unit {}, {} {} ({}{more})", self.device.unit, block.table.name(), block.address, names.join(", "))
    }
}

impl Reading {
    /// A JSON object with every point, null where it was not read. `None` if none was.
    pub fn payload(&self, device: &Device) -> Option<String> {
        let mut values = vec![None; device.points.len()];
        for (block, registers) in &self.blocks {
            for at in &block.members {
                let point = &device.points[*at];
                values[*at] = block.at(point, registers).get(..point.len.into()).map(|own| point.decode(own));
            }
        }
        let member = |(point, value): (&Point, Option<String>)| {
            format!("{}:{}", json(&point.name), value.as_deref().unwrap_or("null"))
        };
        let members: Vec<String> = device.points.iter().zip(values).map(member).collect();
        (!self.blocks.is_empty()).then(|| format!("{{{}}}", members.join(",")))
    }
}
