//! From a point's registers to its JSON value, and back. A coil or a discrete input is a register that holds 0 or 1.

use schemars::JsonSchema;
use serde::Deserialize;

use super::decimal::Decimal;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Coil,
    Discrete,
    Holding,
    Input,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Type {
    #[default]
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F32,
    F64,
    Text,
}

/// The order of a value's bytes on the wire, where A is the most significant.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Order {
    #[default]
    Abcd,
    Cdab,
    Badc,
    Dcba,
}

#[derive(Debug, Clone)]
pub struct Point {
    pub name: String,
    pub table: Table,
    pub address: u16,
    /// How many registers it takes.
    pub len: u16,
    pub kind: Type,
    pub order: Order,
    /// For one bit of the value, where 0 is the least significant.
    pub bit: Option<u8>,
    pub scale: Decimal,
    pub offset: Decimal,
    pub is_writable: bool,
    pub min: Option<Decimal>,
    pub max: Option<Decimal>,
}

/// A value that fits its point.
#[derive(Debug, PartialEq, Eq)]
pub enum Encoded {
    Coil(bool),
    Registers(Vec<u16>),
    /// The bits of `mask` are set or cleared, and the others keep their values.
    Bit {
        mask: Vec<u16>,
        is_set: bool,
    },
}

impl Table {
    pub fn name(self) -> &'static str {
        ["coil", "discrete", "holding", "input"][self as usize]
    }

    pub fn has_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }
}

impl Type {
    pub fn name(self) -> &'static str {
        ["u16", "i16", "u32", "i32", "u64", "i64", "f32", "f64", "text"][self as usize]
    }

    /// `None` for text, which has any length.
    pub fn registers(self) -> Option<u16> {
        match self {
            Self::U16 | Self::I16 => Some(1),
            Self::U32 | Self::I32 | Self::F32 => Some(2),
            Self::U64 | Self::I64 | Self::F64 => Some(4),
            Self::Text => None,
        }
    }

    fn is_signed(self) -> bool {
        matches!(self, Self::I16 | Self::I32 | Self::I64)
    }
}

impl Order {
    pub const ALL: [Self; 4] = [Self::Abcd, Self::Cdab, Self::Badc, Self::Dcba];

    pub fn name(self) -> &'static str {
        ["ABCD", "CDAB", "BADC", "DCBA"][self as usize]
    }

    /// Converts between this order and ABCD, in either direction.
    fn apply(self, registers: &[u16]) -> Vec<u16> {
        let swaps_bytes = matches!(self, Self::Badc | Self::Dcba);
        let mut words: Vec<u16> =
            registers.iter().map(|word| if swaps_bytes { word.swap_bytes() } else { *word }).collect();
        if matches!(self, Self::Cdab | Self::Dcba) {
            words.reverse();
        }
        words
    }
}

impl Point {
    /// One past its last address.
    pub fn end(&self) -> u32 {
        u32::from(self.address) + u32::from(self.len)
    }

    fn is_scaled(&self) -> bool {
        (self.scale, self.offset) != (Decimal::ONE, Decimal::ZERO)
    }

    /// The value as JSON text. There must be `len` registers.
    pub fn decode(&self, registers: &[u16]) -> String {
        let words = self.order.apply(registers);
        if self.kind == Type::Text {
            let bytes: Vec<u8> =
                words.iter().flat_map(|word| word.to_be_bytes()).take_while(|byte| *byte != 0).collect();
            return json(String::from_utf8_lossy(&bytes).trim_end_matches(' '));
        }
        let raw = words.iter().fold(0_u64, |raw, word| raw << 16 | u64::from(*word));
        if let Some(bit) = self.bit.or(self.table.has_bits().then_some(0)) {
            return json(raw >> bit & 1 == 1);
        }
        let unused = 64 - 16 * u32::from(self.len);
        // serde_json writes a float with the fewest digits that tell it from its neighbours, and NaN as null.
        let plain = match self.kind {
            Type::F32 => json(f32::from_bits(raw as u32)),
            Type::F64 => json(f64::from_bits(raw)),
            kind if kind.is_signed() => json((raw << unused).cast_signed() >> unused),
            _ => json(raw),
        };
        let Some(number) = self.is_scaled().then(|| Decimal::parse(&plain)).flatten() else { return plain };
        let exact = number.times(self.scale).and_then(|scaled| scaled.plus(self.offset));
        let rounded = || json(number.to_f64() * self.scale.to_f64() + self.offset.to_f64());
        exact.map_or_else(rounded, |exact| exact.to_string())
    }

    /// Takes a value as JSON text. An error says why it does not fit.
    pub fn encode(&self, value: &str) -> Result<Encoded, String> {
        if self.table.has_bits() || self.bit.is_some() {
            let is_set = match value {
                "true" | "1" => true,
                "false" | "0" => false,
                _ => return Err("it takes true or false".into()),
            };
            return Ok(match self.bit {
                Some(bit) => Encoded::Bit { mask: self.registers_of(1 << bit), is_set },
                None => Encoded::Coil(is_set),
            });
        }
        if self.kind == Type::Text {
            return self.encode_text(value).map(Encoded::Registers);
        }
        let number = Decimal::parse(value).ok_or("it takes a number, of up to 38 digits")?;
        if let Some(min) = self.min.filter(|min| number.compare(*min).is_lt()) {
            return Err(format!("{number} is below its min of {min}"));
        }
        if let Some(max) = self.max.filter(|max| number.compare(*max).is_gt()) {
            return Err(format!("{number} is above its max of {max}"));
        }
        let is_float = matches!(self.kind, Type::F32 | Type::F64);
        let raw = if is_float { self.float_bits(number) } else { self.integer_bits(number) };
        raw.map(|raw| Encoded::Registers(self.registers_of(raw))).ok_or_else(|| {
            let steps = if is_float { String::new() } else { format!(", in steps of {}", self.scale) };
            format!("{number} does not fit its type {}{steps}", self.kind.name())
        })
    }

    fn integer_bits(&self, number: Decimal) -> Option<u64> {
        let (steps, span) = (number.minus(self.offset)?.steps_of(self.scale)?, 1_i128 << (16 * self.len));
        let least = if self.kind.is_signed() { -span / 2 } else { 0 };
        (least..least + span).contains(&steps).then_some(steps as u64)
    }

    /// A fraction becomes the nearest float. A whole number must read back as it was given.
    fn float_bits(&self, number: Decimal) -> Option<u64> {
        let shifted = number.minus(self.offset)?;
        let exact = shifted.to_f64() / self.scale.to_f64();
        let (raw, held) = match self.kind {
            Type::F32 => (u64::from((exact as f32).to_bits()), f64::from(exact as f32)),
            _ => (exact.to_bits(), exact),
        };
        let reads_back = || Decimal::parse(&self.decode(&self.registers_of(raw))) == Some(number);
        let is_kept = self.is_scaled() || !number.is_whole() || reads_back();
        (held.is_finite() && (held == 0.0) == (shifted == Decimal::ZERO) && is_kept).then_some(raw)
    }

    fn encode_text(&self, value: &str) -> Result<Vec<u16>, String> {
        let mut bytes = serde_json::from_str::<String>(value).map_err(|_| "it takes a string")?.into_bytes();
        let room = 2 * usize::from(self.len);
        if bytes.len() > room || bytes.contains(&0) {
            return Err(format!("it takes up to {room} bytes, and no NUL"));
        }
        bytes.resize(room, 0);
        let words: Vec<u16> = bytes.chunks_exact(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect();
        Ok(self.order.apply(&words))
    }

    fn registers_of(&self, raw: u64) -> Vec<u16> {
        self.order.apply(&(0..self.len).rev().map(|at| (raw >> (16 * at)) as u16).collect::<Vec<u16>>())
    }
}

pub fn json(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap_or_else(|_| "null".into())
}

impl Point {
    /// A value with no scale, which cannot be written.
    pub fn plain(table: Table, address: u16, kind: Type, order: Order) -> Self {
        Self {
            name: String::new(),
            table,
            address,
            len: kind.registers().unwrap_or(1),
            kind,
            order,
            bit: None,
            scale: Decimal::ONE,
            offset: Decimal::ZERO,
            is_writable: false,
            min: None,
            max: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn point(kind: Type, order: Order) -> Point {
        Point::plain(Table::Holding, 0, kind, order)
    }

    fn scaled(kind: Type, scale: &str, offset: &str) -> Point {
        let [scale, offset] = [scale, offset].map(|text| Decimal::parse(text).unwrap());
        Point { scale, offset, ..point(kind, Order::Abcd) }
    }

    #[test]
    fn float_has_its_own_digits_in_each_order_and_nan_is_null() {
        let wire = [[0x4366, 0x199a], [0x199a, 0x4366], [0x6643, 0x9a19], [0x9a19, 0x6643]];
        for (order, registers) in Order::ALL.into_iter().zip(wire) {
            assert_eq!(point(Type::F32, order).decode(&registers), "230.1");
            assert_eq!(point(Type::F32, order).encode("230.1"), Ok(Encoded::Registers(registers.into())));
        }
        assert_eq!(point(Type::F32, Order::Abcd).decode(&[0x7fc0, 0]), "null");
        assert_eq!(scaled(Type::F32, "2", "0").decode(&[0x7f80, 0]), "null");
    }

    #[test]
    fn scaling_is_exact() {
        assert_eq!(scaled(Type::I16, "0.1", "0").decode(&[23]), "2.3");
        assert_eq!(scaled(Type::I16, "0.01", "0").decode(&[0xffff]), "-0.01");
        assert_eq!(scaled(Type::U16, "0.1", "-273.15").decode(&[2931]), "19.95");
        assert_eq!(scaled(Type::U64, "0.001", "0").decode(&[0xffff; 4]), "18446744073709551.615");
        assert_eq!(scaled(Type::F32, "1000", "0").decode(&[0x4366, 0x199a]), "230100");
    }

    #[test]
    fn value_that_does_not_fit_is_refused() {
        let refused = [
            (
                point(Type::U16, Order::Abcd),
                &["65536", "-1", "1.5", "\"1\"", "true", "null", "1e300", "1e-2147483648"][..],
            ),
            (point(Type::I16, Order::Abcd), &["32768", "-32769"]),
            (point(Type::U64, Order::Abcd), &["18446744073709551616"]),
            (point(Type::F32, Order::Abcd), &["1e39", "1e-60", "16777217"]),
            (point(Type::Text, Order::Abcd), &["\"abc\"", "1"]),
            (scaled(Type::I16, "0.1", "0"), &["2.35", "3276.8"]),
            (Point { min: Some(Decimal::ONE), max: Some(Decimal::ONE), ..point(Type::U16, Order::Abcd) }, &["0", "2"]),
        ];
        for (point, values) in refused {
            values.iter().for_each(|value| assert!(point.encode(value).is_err(), "{value} in {point:?}"));
        }
    }

    proptest! {
        #[test]
        fn what_is_read_is_written_as_the_same_registers(raw: [u16; 4], kind in 0..6usize, order in 0..4usize) {
            let kind = [Type::U16, Type::I16, Type::U32, Type::I32, Type::U64, Type::I64][kind];
            let point = Point { order: Order::ALL[order], ..scaled(kind, "-0.025", "273.15") };
            let registers = &raw[..point.len.into()];
            prop_assert_eq!(point.encode(&point.decode(registers)), Ok(Encoded::Registers(registers.into())));
        }

        #[test]
        fn any_registers_give_json(raw: [u16; 4], kind in 0..3usize) {
            let point = scaled([Type::F32, Type::F64, Type::Text][kind], "0.1", "5");
            let value = point.decode(&raw[..point.len.into()]);
            prop_assert!(serde_json::from_str::<&serde_json::value::RawValue>(&value).is_ok(), "{}", value);
        }
    }
}
