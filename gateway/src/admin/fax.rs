//! The fax codings of black and white TIFF: ITU-T T.4 (Group 3) and T.6 (Group 4). The `fax` crate has the code tables,
//! but no decoder for two-dimensional Group 3 or for a strip without an end mark.

use std::convert::Infallible;

use fax::{
    BitReader, ByteReader,
    maps::{Mode, black, mode, white},
};

/// Zero bytes after a strip, so that the tables can look ahead of its last code.
const PADDING: [u8; 2] = [0; 2];

#[derive(Clone, Copy)]
pub enum Coding {
    /// Group 3's run lengths, with each row starting on a byte.
    Huffman,
    Group3,
    Group3TwoDimensional,
    Group4,
}

/// The columns at which a row changes colour, in ascending order. A row starts white.
#[derive(Default)]
struct Row(Vec<u32>);

impl Row {
    /// Two changes at one column cancel out.
    fn change_at(&mut self, column: u32) {
        if self.0.pop_if(|last| *last == column).is_none() {
            self.0.push(column);
        }
    }

    /// Reads a run of the current colour that starts at `from`, and returns where it ends.
    fn read_run(&mut self, bits: &mut impl BitReader, from: u32, width: u32) -> Option<u32> {
        let mut end = from;
        loop {
            let length = if self.0.len().is_multiple_of(2) { white::decode(bits) } else { black::decode(bits) }?;
            end = Some(end + u32::from(length)).filter(|end| *end <= width)?;
            // A length of 64 or more is a make-up code, and more of the run follows.
            if length < 64 {
                self.change_at(end);
                return Some(end);
            }
        }
    }

    /// T.4, 4.1.
    fn read_alone(bits: &mut impl BitReader, width: u32) -> Option<Self> {
        let (mut row, mut column) = (Self::default(), 0);
        while column < width {
            column = row.read_run(bits, column, width)?;
        }
        Some(row)
    }

    /// T.4, 4.2, whose names `a0`, `a1`, `b1` and `b2` are. `a0` starts before the first column.
    fn read_below(&self, bits: &mut impl BitReader, width: u32) -> Option<Self> {
        let (mut row, mut a0) = (Self::default(), None);
        while a0 < Some(width) {
            let after = self.0.partition_point(|column| Some(*column) <= a0);
            let opposite = after + (after + row.0.len()) % 2;
            let [b1, b2] = [opposite, opposite + 1].map(|at| self.0.get(at).copied().unwrap_or(width));
            a0 = Some(match mode::decode(bits)? {
                Mode::Pass => b2,
                Mode::Horizontal => {
                    let a1 = row.read_run(bits, a0.unwrap_or(0), width)?;
                    row.read_run(bits, a1, width)?
                }
                Mode::Vertical(shift) => {
                    let a1 = b1.checked_add_signed(shift.into()).filter(|a1| a0 <= Some(*a1) && *a1 <= width)?;
                    row.change_at(a1);
                    a1
                }
                Mode::Extension | Mode::EOF => return None,
            });
        }
        Some(row)
    }

    fn paint(&self, width: u32, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + width.div_ceil(8) as usize, 0);
        let black = self.0.chunks(2).flat_map(|run| run[0]..run.get(1).copied().unwrap_or(width));
        black.for_each(|column| out[start + column as usize / 8] |= 0x80 >> (column % 8));
    }
}

fn read_bit(bits: &mut impl BitReader) -> Option<bool> {
    let bit = bits.peek(1)?;
    bits.consume(1).ok().map(|()| bit == 1)
}

/// Skips an end-of-line code and the zeros that fill up to it. No other code starts with eleven zeros.
fn skip_end_of_line(bits: &mut impl BitReader) -> Option<()> {
    if bits.peek(11)? == 0 {
        while !read_bit(bits)? {}
    }
    Some(())
}

/// Appends a strip's rows to `out`, each in whole bytes, with 1 for a pixel of a black run. `None` if it is damaged.
pub fn decode(strip: impl Iterator<Item = u8>, coding: Coding, width: u32, rows: u32, out: &mut Vec<u8>) -> Option<()> {
    let bits = &mut ByteReader::new(strip.chain(PADDING).map(Ok::<u8, Infallible>)).ok()?;
    let mut row = Row::default();
    for _ in 0..rows {
        let is_alone = match coding {
            Coding::Huffman => bits.consume(bits.bits_to_byte_boundary()).is_ok(),
            Coding::Group3 => skip_end_of_line(bits).map(|()| true)?,
            Coding::Group3TwoDimensional => skip_end_of_line(bits).and_then(|()| read_bit(bits))?,
            Coding::Group4 => false,
        };
        row = if is_alone { Row::read_alone(bits, width) } else { row.read_below(bits, width) }?;
        row.paint(width, out);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huffman_rows_start_on_a_byte_and_a_missing_row_is_damage() {
        // Four white and four black pixels, and then eight white ones.
        let (strip, mut out) = ([0b1011_0110, 0b1001_1000], Vec::new());
        assert_eq!(decode(strip.into_iter(), Coding::Huffman, 8, 2, &mut out), Some(()));
        assert_eq!(out, [0x0f, 0]);
        assert_eq!(decode(strip.into_iter(), Coding::Huffman, 8, 3, &mut out), None);
    }
}
