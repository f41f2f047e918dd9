//! Carries out a command. All its values are checked before any is written.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{Error, MapAccess, Visitor},
};
use serde_json::value::RawValue;
use tokio::time::Instant;
use tokio_modbus::Request;

use super::{
    codec::Encoded,
    line::{Failure, Line},
    plan::Block,
    unit::{Device, Unit},
};
use crate::{api::polling::Command, common::secrets::quote};

/// The most members of one map: a device's points, or a command's values.
pub const MAX_MEMBERS: usize = 10_000;

/// A map in the order in which it was written.
#[derive(Debug)]
pub struct Members<T>(pub Vec<(String, T)>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Members<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Members<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map from the names of points")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            if self.0.len() == MAX_MEMBERS {
                return Err(A::Error::custom(format!("there are more than {MAX_MEMBERS} points")));
            }
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Writes in the command's order, and stops at the first failure. `written` gets the names of the points that were.
pub async fn carry_out(
    command: &Command,
    unit: &mut Unit,
    line: &mut Line,
    limit: Option<Instant>,
    written: &mut Vec<String>,
) -> Result<(), String> {
    command.check()?;
    let device = std::sync::Arc::clone(&unit.device);
    let values = check(&device, &command.message.payload)?;
    let what = format!("unit {}", device.unit);
    unit.catch_up(line, limit).await.map_err(|failure| failure.problem(&what).to_string())?;
    for (at, value) in values {
        let name = &device.points[at].name;
        let mut failed = |failure: Failure, line: &Line, is_write: bool| {
            unit.note(&failure, line);
            let is_unknown = is_write && !failure.is_answer() && !matches!(failure, Failure::Closed(_));
            let doubt = if is_unknown { ", so it may or may not be written" } else { "" };
            format!("{name}: {}{doubt}", failure.problem(&what).cause)
        };
        let request = request(&device, at, value, line, limit).await.map_err(|failure| failed(failure, line, false))?;
        line.prepare().await.map_err(|failure| failed(failure, line, false))?;
        command.check()?;
        line.call(device.unit, &request, limit).await.map_err(|failure| failed(failure, line, true))?;
        written.push(name.clone());
    }
    Ok(())
}

/// Each point's index, with its value.
fn check(device: &Device, payload: &[u8]) -> Result<Vec<(usize, Encoded)>, String> {
    let members = serde_json::from_slice::<Members<&RawValue>>(payload).ok().filter(|members| !members.0.is_empty());
    let members = members.ok_or(r#"a command is a JSON object of points and values, such as {"door": true}"#)?;
    let mut values: Vec<(usize, Encoded)> = Vec::new();
    for (name, value) in members.0 {
        let found = device.points.iter().enumerate().find(|(_, point)| point.name == name);
        let (at, point) = found.ok_or_else(|| format!("there is no point {:?}", quote(name.as_bytes())))?;
        if !point.is_writable {
            return Err(format!("{name}: it does not have `write: true`"));
        }
        if values.iter().any(|(earlier, _)| *earlier == at) {
            return Err(format!("{name}: it is given twice"));
        }
        values.push((at, point.encode(value.get()).map_err(|fault| format!("{name}: {fault}"))?));
    }
    Ok(values)
}

/// For a single bit, this reads its register first. Few devices have the function that writes under a mask.
async fn request(
    device: &Device,
    at: usize,
    value: Encoded,
    line: &mut Line,
    limit: Option<Instant>,
) -> Result<Request<'static>, Failure> {
    let address = device.points[at].address;
    let registers = match value {
        Encoded::Coil(is_set) if device.writes_multiple => {
            return Ok(Request::WriteMultipleCoils(address, vec![is_set].into()));
        }
        Encoded::Coil(is_set) => return Ok(Request::WriteSingleCoil(address, is_set)),
        Encoded::Registers(registers) => registers,
        Encoded::Bit { mask, is_set } => {
            let current = line.read(device.unit, &Block::of(&[at], &device.points), limit).await?;
            current.iter().zip(mask).map(|(word, mask)| if is_set { word | mask } else { word & !mask }).collect()
        }
    };
    Ok(match registers[..] {
        [only] if !device.writes_multiple => Request::WriteSingleRegister(address, only),
        _ => Request::WriteMultipleRegisters(address, registers.into()),
    })
}
