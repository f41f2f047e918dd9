//! Decimal numbers, so that 23 at a scale of 0.1 is 2.3, and a 64-bit counter keeps every digit.

use std::{cmp::Ordering, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};

/// Beyond the range of an `f64`.
const MAX_EXPONENT: i32 = 400;

/// `digits` × 10^`exponent`, with no zero at the end of `digits`. An operation gives `None` past 38 digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, JsonSchema)]
#[schemars(with = "String")]
pub struct Decimal {
    digits: i128,
    exponent: i32,
}

impl Decimal {
    pub const ZERO: Self = Self { digits: 0, exponent: 0 };
    pub const ONE: Self = Self { digits: 1, exponent: 0 };

    pub fn new(mut digits: i128, mut exponent: i32) -> Self {
        while digits != 0 && digits % 10 == 0 {
            digits /= 10;
            exponent += 1;
        }
        if digits == 0 { Self::ZERO } else { Self { digits, exponent } }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let exponent = exponent.parse::<i32>().ok()?.checked_sub(fraction.len().try_into().ok()?)?;
        let is_valid = (-MAX_EXPONENT..=MAX_EXPONENT).contains(&exponent) && !fraction.starts_with(['+', '-']);
        format!("{whole}{fraction}").parse().ok().filter(|_| is_valid).map(|digits| Self::new(digits, exponent))
    }

    /// The digits of both at one exponent, and that exponent.
    fn align(self, other: Self) -> Option<(i128, i128, i32)> {
        let exponent = match (self.digits, other.digits) {
            (0, _) => other.exponent,
            (_, 0) => self.exponent,
            _ => self.exponent.min(other.exponent),
        };
        let widen = |number: Self| match number.digits {
            0 => Some(0),
            digits => digits.checked_mul(10_i128.checked_pow(number.exponent.abs_diff(exponent))?),
        };
        Some((widen(self)?, widen(other)?, exponent))
    }

    pub fn plus(self, other: Self) -> Option<Self> {
        let (one, other, exponent) = self.align(other)?;
        Some(Self::new(one.checked_add(other)?, exponent))
    }

    pub fn minus(self, other: Self) -> Option<Self> {
        self.plus(Self { digits: other.digits.checked_neg()?, ..other })
    }

    pub fn times(self, other: Self) -> Option<Self> {
        Some(Self::new(self.digits.checked_mul(other.digits)?, self.exponent + other.exponent))
    }

    /// The quotient, if it is a whole number.
    pub fn steps_of(self, step: Self) -> Option<i128> {
        let (number, step, _) = self.align(step)?;
        (number.checked_rem(step)? == 0).then(|| number / step)
    }

    pub fn is_whole(self) -> bool {
        self.exponent >= 0
    }

    pub fn to_f64(self) -> f64 {
        format!("{}e{}", self.digits, self.exponent).parse().unwrap_or(f64::NAN)
    }

    pub fn compare(self, other: Self) -> Ordering {
        self.align(other).map_or_else(|| self.to_f64().total_cmp(&other.to_f64()), |(one, other, _)| one.cmp(&other))
    }
}

/// As a JSON number.
impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = self.exponent.unsigned_abs() as usize;
        match self.exponent {
            0..=20 => write!(f, "{}{:0<places$}", self.digits, ""),
            -20..0 => {
                let digits = format!("{:0>width$}", self.digits.unsigned_abs(), width = places + 1);
                let (whole, fraction) = digits.split_at(digits.len() - places);
                write!(f, "{}{whole}.{fraction}", if self.digits < 0 { "-" } else { "" })
            }
            exponent => write!(f, "{}e{exponent}", self.digits),
        }
    }
}

impl<'de> Deserialize<'de> for Decimal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let number = Self::parse(&text.replace('_', ""));
        number.ok_or_else(|| D::Error::custom(format!("{text:?} is not a number; write it like 12 or 0.5")))
    }
}
