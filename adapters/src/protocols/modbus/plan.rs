//! Which points share a request.

use super::codec::{Point, Table};

/// The most that one request may ask for (Modbus Application Protocol 1.1b3, 6.1 to 6.4).
pub const MAX_REGISTERS: u16 = 125;
pub const MAX_BITS: u16 = 2000;

#[derive(Debug, Clone, Copy)]
pub struct Bounds {
    pub registers: u16,
    pub bits: u16,
    /// The most unused addresses that a request spans between two points.
    pub gap: u16,
}

/// One read request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    pub table: Table,
    pub address: u16,
    pub count: u16,
    /// Indexes of the device's points, by address.
    pub members: Vec<usize>,
}

pub fn plan(points: &[Point], bounds: Bounds) -> Vec<Block> {
    let mut order: Vec<usize> = (0..points.len()).collect();
    order.sort_by_key(|at| (points[*at].table, points[*at].address, points[*at].len));
    let mut blocks: Vec<Block> = Vec::new();
    for at in order {
        let point = &points[at];
        let most = u32::from(if point.table.has_bits() { bounds.bits } else { bounds.registers });
        let takes_it = |block: &&mut Block| {
            block.table == point.table
                && u32::from(point.address) <= block.end() + u32::from(bounds.gap)
                && point.end() - u32::from(block.address) <= most
        };
        match blocks.last_mut().filter(takes_it) {
            Some(block) => block.add(at, point),
            None => blocks.push(Block::of(&[at], points)),
        }
    }
    blocks
}

impl Block {
    /// `members` is not empty.
    pub fn of(members: &[usize], points: &[Point]) -> Self {
        let Point { table, address, .. } = points[members[0]];
        let mut block = Self { table, address, count: 0, members: Vec::new() };
        members.iter().for_each(|at| block.add(*at, &points[*at]));
        block
    }

    fn add(&mut self, at: usize, point: &Point) {
        self.count = self.count.max(point.address - self.address + point.len);
        self.members.push(at);
    }

    fn end(&self) -> u32 {
        u32::from(self.address) + u32::from(self.count)
    }

    /// Splits at the widest gap, or with no gap, nearest the middle. `None` if all its points have one range.
    pub fn split(&self, points: &[Point]) -> Option<[Self; 2]> {
        let pair = |cut: usize| (&points[self.members[cut - 1]], &points[self.members[cut]]);
        let differs = |cut: &usize| {
            let (before, after) = pair(*cut);
            (before.address, before.len) != (after.address, after.len)
        };
        let cut = (1..self.members.len()).filter(differs).max_by_key(|cut| {
            let (before, after) = pair(*cut);
            (u32::from(after.address).saturating_sub(before.end()), (*cut).min(self.members.len() - cut))
        })?;
        Some([Self::of(&self.members[..cut], points), Self::of(&self.members[cut..], points)])
    }

    /// Of the block's registers, those from a point's address on.
    pub fn at<'a>(&self, point: &Point, registers: &'a [u16]) -> &'a [u16] {
        registers.get(usize::from(point.address - self.address)..).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::codec::{Order, Type},
        *,
    };

    const BOUNDS: Bounds = Bounds { registers: MAX_REGISTERS, bits: MAX_BITS, gap: 16 };

    fn floats(addresses: impl IntoIterator<Item = u16>) -> Vec<Point> {
        addresses.into_iter().map(|address| Point::plain(Table::Input, address, Type::F32, Order::Abcd)).collect()
    }

    fn ranges(blocks: &[Block]) -> Vec<(u16, u16)> {
        blocks.iter().map(|block| (block.address, block.count)).collect()
    }

    #[test]
    fn neighbours_share_a_request_and_no_value_is_cut_in_two() {
        assert_eq!(ranges(&plan(&floats((0..140).step_by(2)), BOUNDS)), [(0, 124), (124, 16)]);
        assert_eq!(ranges(&plan(&floats([65534, 18, 0, 37]), BOUNDS)), [(0, 20), (37, 2), (65534, 2)]);
    }

    #[test]
    fn block_is_split_at_its_widest_gap_until_one_range_is_left() {
        let points = floats([0, 3, 12, 12]);
        let halves = plan(&points, BOUNDS)[0].split(&points).unwrap();
        assert_eq!(ranges(&halves), [(0, 5), (12, 2)]);
        assert_eq!(halves[1].split(&points), None);
    }
}
