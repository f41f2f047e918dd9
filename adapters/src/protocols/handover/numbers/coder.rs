//! A binary arithmetic coder whose odds adapt as it goes, so that even a small bundle needs no table.
//!
//! Each method takes the value to write and returns the value that was written or read. One description of a format then
//! serves in both directions.

/// How often a bit has been 0 and 1 lately.
#[derive(Clone, Copy, Default)]
pub struct Odds([u8; 2]);

/// The odds of an integer: of its length in bits, and of the bit after its first.
#[derive(Clone)]
pub struct IntegerOdds {
    length: [Odds; 64],
    second_bit: [Odds; 64],
}

impl Default for IntegerOdds {
    fn default() -> Self {
        Self { length: [Odds::default(); 64], second_bit: [Odds::default(); 64] }
    }
}

pub struct Coder<'a> {
    low: u32,
    high: u32,
    way: Way<'a>,
}

enum Way<'a> {
    Writing(Vec<u8>),
    /// The next four bytes, and the rest. Zeros follow the end.
    Reading(u32, &'a [u8]),
}

impl<'a> Coder<'a> {
    pub fn writer() -> Self {
        Self { low: 0, high: u32::MAX, way: Way::Writing(Vec::new()) }
    }

    pub fn reader(mut bytes: &'a [u8]) -> Self {
        let first = std::array::from_fn(|_| bytes.split_off_first().copied().unwrap_or(0));
        Self { low: 0, high: u32::MAX, way: Way::Reading(u32::from_be_bytes(first), bytes) }
    }

    pub fn finish(self) -> Vec<u8> {
        let Way::Writing(mut bytes) = self.way else { return Vec::new() };
        bytes.push(self.high.to_be_bytes()[0]);
        bytes
    }

    pub fn bit(&mut self, Odds(counts): &mut Odds, bit: bool) -> bool {
        let [zeros, ones] = counts.map(|count| 5 * u64::from(count) + 2);
        let middle = self.low + (u64::from(self.high - self.low) * ones / (zeros + ones)) as u32;
        let bit = if let Way::Reading(next, _) = self.way { next <= middle } else { bit };
        (self.low, self.high) = if bit { (self.low, middle) } else { (middle + 1, self.high) };
        counts[usize::from(bit)] += 1;
        if counts[usize::from(bit)] == 60 {
            *counts = counts.map(|count| count / 2);
        }
        while (self.low ^ self.high) >> 24 == 0 {
            match &mut self.way {
                Way::Writing(bytes) => bytes.push(self.high.to_be_bytes()[0]),
                Way::Reading(next, rest) => {
                    *next = *next << 8 | u32::from(rest.split_off_first().copied().unwrap_or(0))
                }
            }
            (self.low, self.high) = (self.low << 8, self.high << 8 | 0xff);
        }
        bit
    }

    /// A value below `odds.len()`, which is a power of two.
    pub fn symbol(&mut self, odds: &mut [Odds], value: usize) -> usize {
        let bits = (0..odds.len().ilog2()).rev();
        bits.fold(1, |node, place| node << 1 | usize::from(self.bit(&mut odds[node], value >> place & 1 == 1)))
            - odds.len()
    }

    /// A value below 2^63.
    pub fn integer(&mut self, odds: &mut IntegerOdds, value: u64) -> u64 {
        let length = self.symbol(&mut odds.length, 64 - value.leading_zeros() as usize);
        (0..length.saturating_sub(1)).rev().fold(u64::from(length > 0), |high, place| {
            let odds = if high == 1 { &mut odds.second_bit[length] } else { &mut Odds::default() };
            high << 1 | u64::from(self.bit(odds, value >> place & 1 == 1))
        })
    }
}
