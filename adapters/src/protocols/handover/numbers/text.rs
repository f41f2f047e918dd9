//! A number as it is written, so that `21.50` and `07` come back as they were.

use std::io::Write;

/// It fits an `i64` with room for a difference.
pub const MAX_DIGITS: usize = 18;
/// A run of one digit that is this long is what a third, or a rounding error, leaves.
const LONG_RUN: usize = 5;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Number {
    /// Its digits before the run, without the point.
    pub value: i64,
    pub decimals: u8,
    /// The least digits before the point, which zeros fill up.
    pub width: u8,
    pub run: Run,
}

/// The end of `27.2266666666667`: a digit, how often it comes, and up to two more.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Run {
    pub digit: u8,
    pub length: u8,
    /// The digits after it, behind a 1.
    pub rest: u8,
}

fn digits(text: &[u8]) -> &[u8] {
    &text[..text.iter().take(MAX_DIGITS + 1).take_while(|byte| byte.is_ascii_digit()).count()]
}

fn value_of(start: i64, digits: &[u8]) -> i64 {
    digits.iter().fold(start, |value, digit| value * 10 + i64::from(digit - b'0'))
}

impl Run {
    /// Splits a fraction into the digits before its run, and the run.
    fn at_end_of(fraction: &[u8]) -> (&[u8], Self) {
        let found = (0..=2).filter_map(|rest| {
            let (start, rest) = fraction.split_at(fraction.len().checked_sub(rest)?);
            let digit = *start.last()?;
            let length = start.iter().rev().take_while(|other| **other == digit).count();
            let run = Self { digit: digit - b'0', length: length as u8, rest: value_of(1, rest) as u8 };
            (length >= LONG_RUN).then(|| (&start[..start.len() - length], run))
        });
        found.max_by_key(|(_, run)| run.length).unwrap_or((fraction, Self::default()))
    }
}

impl Number {
    /// The number that `text` starts with, and its length. Its `width` is 0 unless it starts with a zero.
    pub fn read(text: &[u8]) -> Option<(Self, usize)> {
        let sign = usize::from(text.first() == Some(&b'-'));
        let whole = Some(digits(&text[sign..])).filter(|whole| (1..=MAX_DIGITS).contains(&whole.len()))?;
        let fraction = text[sign + whole.len()..].strip_prefix(b".").map(digits).unwrap_or_default();
        let (head, run) = Run::at_end_of(fraction);
        let (head, run, fraction) = if whole.len() + head.len() <= MAX_DIGITS {
            (head, run, fraction.len())
        } else {
            (&[][..], Run::default(), 0)
        };
        let size = value_of(value_of(0, whole), head);
        let width = if whole.len() > 1 && whole[0] == b'0' { whole.len() as u8 } else { 0 };
        let number = Self { value: if sign == 1 { -size } else { size }, decimals: head.len() as u8, width, run };
        (sign == 0 || size > 0).then_some((number, sign + whole.len() + fraction + usize::from(fraction > 0)))
    }

    pub fn whole_digits(&self) -> u8 {
        let digits = self.value.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
        digits.saturating_sub(self.decimals).max(1)
    }

    /// Its value with another number of decimals, or 0 if that does not fit.
    pub fn rescaled(&self, decimals: u8) -> i64 {
        let factor = 10i64.checked_pow(decimals.abs_diff(self.decimals).into());
        let value = factor.and_then(|factor| match decimals > self.decimals {
            true => self.value.checked_mul(factor),
            false => Some(self.value / factor),
        });
        value.filter(|value| value.unsigned_abs() < 10u64.pow(MAX_DIGITS as u32)).unwrap_or(0)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let (decimals, Run { digit, length, rest }) = (usize::from(self.decimals), self.run);
        let width = decimals + usize::from(self.width.max(1));
        let _ = write!(out, "{}{:0width$}", if self.value < 0 { "-" } else { "" }, self.value.unsigned_abs());
        if decimals > 0 || length > 0 {
            out.insert(out.len() - decimals, b'.');
        }
        if length > 0 {
            out.extend(std::iter::repeat_n(b'0' + digit % 10, length.into()).chain(rest.to_string().bytes().skip(1)));
        }
    }
}
