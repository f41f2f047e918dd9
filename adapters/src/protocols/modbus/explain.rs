//! Raw registers, and what each type and byte order would make of them, for `waystation poll`.

use std::fmt::Write;

use super::{
    codec::{Order, Point, Type},
    unit::{Device, Reading},
};

const NUMBERS: [Type; 8] = [Type::U16, Type::I16, Type::U32, Type::I32, Type::F32, Type::U64, Type::I64, Type::F64];

/// `wider` has, for some points, more registers from their address on than the poll has read.
pub fn explain(device: &Device, reading: &Reading, wider: &[(usize, Vec<u16>)]) -> String {
    let mut out = String::new();
    for (block, registers) in &reading.blocks {
        let show = |word: &u16| if block.table.has_bits() { word.to_string() } else { format!("{word:04x}") };
        let _ =
            writeln!(out, "\nunit {}, {} {}, count {}:", device.unit, block.table.name(), block.address, block.count);
        for (address, row) in (u32::from(block.address)..).step_by(8).zip(registers.chunks(8)) {
            let _ = writeln!(out, "  {address:>5}: {}", row.iter().map(show).collect::<Vec<String>>().join(" "));
        }
        for at in block.members.iter().filter(|_| !block.table.has_bits()) {
            let point = &device.points[*at];
            let wider = wider.iter().find(|(other, _)| other == at).map(|(_, registers)| &registers[..]);
            out += &alternatives(point, wider.unwrap_or_else(|| block.at(point, registers)));
        }
    }
    out
}

/// A row for each type that the registers are enough for, and a column for each order.
fn alternatives(point: &Point, registers: &[u16]) -> String {
    let row = |first: &str, cells: [String; 4]| {
        format!("    {first:5}{}\n", cells.map(|cell| format!(" {cell:>24}")).concat())
    };
    let (table, address) = (point.table, point.address);
    let mut out =
        format!("\n  {} at {} {address}, before scale and offset (* as configured):\n", point.name, table.name());
    out += &row("", Order::ALL.map(|order| format!("{} ", order.name())));
    for kind in NUMBERS.into_iter().chain([Type::Text]) {
        let len = kind.registers().unwrap_or(point.len);
        let Some(own) = registers.get(..len.into()) else { continue };
        let cell = |order| {
            let mark = if (kind, order) == (point.kind, point.order) { '*' } else { ' ' };
            format!("{}{mark}", Point { len, ..Point::plain(table, address, kind, order) }.decode(own))
        };
        out += &row(kind.name(), Order::ALL.map(cell));
    }
    out
}
