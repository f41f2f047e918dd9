//! A table's values as text.

use serde_json::Map;
use serde_json::Value;
use waystation_adapters::common::text::printable;

pub type Row = Map<String, Value>;

pub fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text),
        other => other.as_f64().map_or_else(|| "not measured".into(), number),
    }
}

/// With three or more significant digits, and commas between thousands.
pub fn number(value: f64) -> String {
    let size = value.abs();
    if size < 100.0 && value.fract() != 0.0 {
        return format!("{value:.*}", [10.0, 1.0, 0.0].iter().position(|least| size >= *least).unwrap_or(0) + 1);
    }
    let mut text = format!("{size:.0}");
    (1..text.len()).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    if value < 0.0 { format!("-{text}") } else { text }
}

#[test]
fn numbers_keep_three_digits() {
    let shown = [0.0, 0.1234, 1.234, 12.34, 123.4, -1234.0, 1_234_567.8].map(number);
    assert_eq!(shown, ["0", "0.123", "1.23", "12.3", "123", "-1,234", "1,234,568"]);
}
