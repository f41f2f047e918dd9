use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};

use super::{
    codec::{Order, Point, Table, Type},
    decimal::Decimal,
    line::{LineSettings, Transport},
    plan::{Bounds, MAX_BITS, MAX_REGISTERS},
    source::ModbusSource,
    unit::Device,
    write::Members,
};
use crate::{
    api::{
        Source, SourceSettings,
        polling::{Schedule, check_topic},
        settings::{Period, SettingError, Site},
    },
    net::{
        Remote,
        serial::{Parity, Port, PortKeys},
    },
};

const MAX_DEVICES: usize = 1024;
/// The most that one request may write (Modbus Application Protocol 1.1b3, 6.12).
const MAX_WRITTEN: u16 = 123;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SourceConfig {
    /// How often to poll. 10s if not given.
    every: Option<Period>,
    /// How long one answer may take. 1s if not given.
    timeout: Option<Period>,
    /// A pause between an answer and the next request.
    pause: Option<Period>,
    /// A pause after connecting, before the first request.
    connect_pause: Option<Period>,
    /// `false` closes the connection after each poll, for a device that takes one client at a time.
    keep_open: Option<bool>,
    /// The most registers in one request, up to 125.
    max_registers: Option<u16>,
    /// The most coils or discrete inputs in one request, up to 2000.
    max_bits: Option<u16>,
    /// The most unused addresses that a request spans between two points. 16 if not given.
    max_gap: Option<u16>,
    /// 9600 if not given.
    baud: Option<u32>,
    parity: Option<Parity>,
    /// 1 if not given.
    stop_bits: Option<u8>,
    devices: Vec<DeviceKeys>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct DeviceKeys {
    /// 1 if not given.
    unit: Option<u8>,
    /// Readings go here, commands come on TOPIC/set, and their outcomes go to TOPIC/result.
    topic: String,
    /// The source's, if not given.
    max_registers: Option<u16>,
    max_bits: Option<u16>,
    max_gap: Option<u16>,
    /// Write with the functions 15 and 16 alone, for a device that lacks 5 and 6.
    #[serde(default)]
    write_multiple: bool,
    #[schemars(with = "BTreeMap<String, PointKeys>")]
    points: Members<Checked>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PointKeys {
    /// A point has one of these four addresses. They count from 0.
    coil: Option<Address>,
    discrete: Option<Address>,
    holding: Option<Address>,
    input: Option<Address>,
    /// u16 if not given.
    #[serde(rename = "type")]
    kind: Option<Type>,
    order: Option<Order>,
    /// For text: how many registers it takes.
    length: Option<u16>,
    /// One bit of the value, as true or false. 0 is the least significant.
    bit: Option<u8>,
    /// The value is the raw number times `scale`, plus `offset`.
    scale: Option<Decimal>,
    offset: Option<Decimal>,
    #[serde(default)]
    write: bool,
    /// Bounds on what a command may write, after scale and offset.
    min: Option<Decimal>,
    max: Option<Decimal>,
}

/// A point is checked as it is read, so that an error points at its line.
#[derive(Debug, Deserialize)]
#[serde(try_from = "PointKeys")]
struct Checked(Point);

#[derive(Debug, Clone, Copy, JsonSchema)]
struct Address(#[schemars(with = "String")] u16);

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let address = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u16::from_str_radix(digits, 16));
        address.map(Self).map_err(|_| D::Error::custom(format!("{text:?} is not an address from 0 to 65535")))
    }
}

impl TryFrom<PointKeys> for Checked {
    type Error = String;

    fn try_from(keys: PointKeys) -> Result<Self, String> {
        let tables = [Table::Coil, Table::Discrete, Table::Holding, Table::Input];
        let addresses = tables.into_iter().zip([keys.coil, keys.discrete, keys.holding, keys.input]);
        let given: Vec<(Table, u16)> = addresses.filter_map(|(table, address)| Some((table, address?.0))).collect();
        let [(table, address)] = given[..] else {
            return Err("a point has exactly one of coil, discrete, holding and input".into());
        };
        let kind = keys.kind.unwrap_or_default();
        let is_number = !table.has_bits() && keys.bit.is_none() && kind != Type::Text;
        let (on_bits, on_others) = ("on a coil or a discrete input", "on a value that is not a number");
        SettingError::if_idle([
            ("type", table.has_bits() && keys.kind.is_some(), on_bits),
            ("order", table.has_bits() && keys.order.is_some(), on_bits),
            ("bit", table.has_bits() && keys.bit.is_some(), on_bits),
            ("bit", matches!(kind, Type::F32 | Type::F64 | Type::Text) && keys.bit.is_some(), "on a float or text"),
            ("length", kind != Type::Text && keys.length.is_some(), "without `type: text`"),
            ("scale", !is_number && keys.scale.is_some(), on_others),
            ("offset", !is_number && keys.offset.is_some(), on_others),
            ("min", !(is_number && keys.write) && keys.min.is_some(), "except on a number with `write: true`"),
            ("max", !(is_number && keys.write) && keys.max.is_some(), "except on a number with `write: true`"),
        ])
        .map_err(|error| error.to_string())?;
        let point = Point {
            len: kind.registers().or(keys.length).ok_or("text needs `length`, its number of registers")?,
            bit: keys.bit,
            scale: keys.scale.unwrap_or(Decimal::ONE),
            offset: keys.offset.unwrap_or(Decimal::ZERO),
            is_writable: keys.write,
            min: keys.min,
            max: keys.max,
            ..Point::plain(table, address, kind, keys.order.unwrap_or_default())
        };
        let longest = if keys.write { MAX_WRITTEN } else { MAX_REGISTERS };
        let faults = [
            (!(1..=longest).contains(&point.len), "length must be from 1 to 125, or to 123 with `write: true`"),
            (point.end() > 1 << 16, "it runs past address 65535"),
            (
                point.bit.is_some_and(|bit| u16::from(bit) / 16 >= point.len),
                "its type has no such bit; bits count from 0",
            ),
            (point.scale == Decimal::ZERO, "scale must not be 0"),
            (
                keys.write && matches!(table, Table::Discrete | Table::Input),
                "only a coil or a holding register can be written",
            ),
            (keys.min.zip(keys.max).is_some_and(|(min, max)| min.compare(max).is_gt()), "min is above max"),
        ];
        faults.into_iter().find(|(is_so, _)| *is_so).map_or(Ok(Self(point)), |(_, fault)| Err(fault.into()))
    }
}

impl SourceSettings for SourceConfig {
    fn build(mut self, site: &Site) -> Result<Box<dyn Source>, SettingError> {
        let transport = self.transport(site)?;
        if !(1..=MAX_DEVICES).contains(&self.devices.len()) {
            return Err(SettingError::new("devices", format!("a source has 1 to {MAX_DEVICES} devices")));
        }
        let (mut devices, mut writable) = (Vec::new(), HashSet::new());
        for keys in std::mem::take(&mut self.devices) {
            let device = self.device(keys, transport.is_rtu())?;
            if device.points.iter().any(|point| point.is_writable) && !writable.insert(device.topic.clone()) {
                let fault = format!("two devices take commands on {:?}; give each a topic of its own", device.topic);
                return Err(SettingError::new("devices", fault));
            }
            devices.push(Arc::new(device));
        }
        let or = |period: Option<Period>, seconds| period.unwrap_or(Period(Duration::from_secs(seconds)));
        Ok(Box::new(ModbusSource {
            line: LineSettings {
                transport,
                timeout: or(self.timeout, 1).0,
                pause: or(self.pause, 0).0,
                connect_pause: or(self.connect_pause, 0).0,
            },
            every: Schedule::period(or(self.every, 10))?,
            keeps_open: self.keep_open.unwrap_or(true),
            devices,
        }))
    }
}

impl SourceConfig {
    fn transport(&self, site: &Site) -> Result<Transport, SettingError> {
        let Self { baud, parity, stop_bits, .. } = *self;
        if site.url.scheme() == "modbus-rtu" {
            return Port::new(site, &PortKeys { baud, parity, data_bits: None, stop_bits }).map(Transport::Rtu);
        }
        SettingError::if_idle([
            ("baud", baud.is_some(), "over TCP"),
            ("parity", parity.is_some(), "over TCP"),
            ("stop_bits", stop_bits.is_some(), "over TCP"),
            ("url", site.login().is_some(), "with a user name, since Modbus has no login"),
        ])?;
        let remote = Remote { host: site.host()?, port: site.url.port().unwrap_or(502), tls: None };
        site.without_path("`unit` in `devices`")?;
        Ok(if site.url.scheme() == "modbus" { Transport::Tcp(remote) } else { Transport::RtuOverTcp(remote) })
    }

    fn device(&self, keys: DeviceKeys, is_rtu: bool) -> Result<Device, SettingError> {
        let DeviceKeys { topic, .. } = keys;
        check_topic("devices", &topic).and_then(|()| check_topic("devices", &format!("{topic}/result")))?;
        let bounds = Bounds {
            registers: keys.max_registers.or(self.max_registers).unwrap_or(MAX_REGISTERS),
            bits: keys.max_bits.or(self.max_bits).unwrap_or(MAX_BITS),
            gap: keys.max_gap.or(self.max_gap).unwrap_or(16),
        };
        let points: Vec<Point> =
            keys.points.0.into_iter().map(|(name, Checked(point))| Point { name, ..point }).collect();
        let unit = keys.unit.unwrap_or(1);
        let faults = [
            (points.is_empty(), "it has no points"),
            (is_rtu && unit == 0, "unit 0 is RTU's broadcast, which no device answers; most devices are unit 1"),
            (!(1..=MAX_REGISTERS).contains(&bounds.registers), "max_registers must be from 1 to 125"),
            (!(1..=MAX_BITS).contains(&bounds.bits), "max_bits must be from 1 to 2000"),
            (points.iter().any(|point| point.len > bounds.registers), "a point is longer than max_registers"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(is_so, _)| *is_so) {
            return Err(SettingError::new("devices", format!("{topic:?}: {fault}")));
        }
        Ok(Device { unit, topic, points, bounds, writes_multiple: keys.write_multiple })
    }
}
