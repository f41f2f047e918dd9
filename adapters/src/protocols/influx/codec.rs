//! A message as one line of the line protocol, in the form that InfluxDB 1 and 2 and VictoriaMetrics all read alike.

use std::{collections::HashSet, fmt::Write};

use minijinja::value::ValueKind;
use waystation_store::{Fields, Id};

use crate::common::expr::{Value, as_number, decode};

/// Flattening repeats a member's name for all that is inside it.
const MAX_LINE: usize = 1 << 20;
const MAX_NAME: usize = 1024;
const NANOS_PER_MILLI: u64 = 1_000_000;
/// The server drops or misreads a field of such a name.
const RESERVED: [&str; 5] = ["time", "_time", "_field", "_measurement", "_value"];

/// Appends the line, or else says why there is none.
pub fn write_point(out: &mut String, measurement: &str, message: &Fields) -> Result<(), String> {
    let payload = decode(message).map_err(|cause| format!("the payload cannot be read: {cause}"))?;
    let time = message.time.checked_mul(NANOS_PER_MILLI as i64).and_then(|time| time.checked_add(nanos(message.id)));
    let time = time.ok_or("its time is outside the years 1678 to 2261")?;

    let mut line = Line { text: String::with_capacity(256), names: HashSet::new() };
    // A line that starts with `#` is a comment, and is skipped with no error.
    if measurement.is_empty() || measurement.starts_with('#') {
        line.text.push('_');
    }
    escape(&mut line.text, measurement, &[',', ' ']);
    for (key, value) in [(",origin=", &message.origin), (",topic=", &message.topic)] {
        if !value.is_empty() {
            line.text.push_str(key);
            escape(&mut line.text, value, &[',', ' ', '=']);
        }
    }
    line.add(if payload.kind() == ValueKind::Map { "" } else { "value" }, &payload)?;
    if line.names.is_empty() {
        return Err("the payload has no number, text or boolean to be a field".into());
    }
    // Writing to a string cannot fail.
    let _ = writeln!(out, "{} {time}", line.text);
    Ok(())
}

/// The time below the millisecond. A point overwrites one of the same series and time, so this differs between
/// messages and is the same for a repeat. Neighbouring runs are spread apart, since their counters are alike.
fn nanos(id: Id) -> i64 {
    let start = id.run.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    ((start + id.counter % NANOS_PER_MILLI) % NANOS_PER_MILLI) as i64
}

struct Line {
    text: String,
    /// Of its fields, escaped.
    names: HashSet<String>,
}

impl Line {
    /// The decoder bounds the depth.
    fn add(&mut self, name: &str, value: &Value) -> Result<(), String> {
        if name.len() > MAX_NAME || self.text.len() > MAX_LINE {
            return Err("the point is too large: a field's name is over 1 KiB, or the line over 1 MiB".into());
        }
        let inner = |part: &dyn std::fmt::Display| match name {
            "" => part.to_string(),
            _ => format!("{name}_{part}"),
        };
        match value.kind() {
            ValueKind::Map => {
                for (key, member) in value.as_object().and_then(|map| map.try_iter_pairs()).into_iter().flatten() {
                    self.add(&inner(&key), &member)?;
                }
            }
            ValueKind::Seq | ValueKind::Iterable => {
                for (place, item) in value.try_iter().into_iter().flatten().enumerate() {
                    self.add(&inner(&place), &item)?;
                }
            }
            // Every number is a float, so that 21 and 21.5 have one type.
            ValueKind::Number => {
                let number = as_number(value).or_else(|| value.to_string().parse().ok());
                if let Some(number) = number.filter(|number: &f64| number.is_finite()) {
                    self.start_field(name);
                    let _ = write!(self.text, "{number:?}");
                }
            }
            ValueKind::Bool => {
                self.start_field(name);
                self.text.push_str(if value.is_true() { "true" } else { "false" });
            }
            ValueKind::String => self.add_text(name, value.as_str().unwrap_or_default()),
            ValueKind::Bytes => self.add_text(name, &hex::encode(value.as_bytes().unwrap_or_default())),
            _ => {}
        }
        Ok(())
    }

    fn add_text(&mut self, name: &str, text: &str) {
        self.start_field(name);
        self.text.push('"');
        for letter in text.chars() {
            match letter {
                '"' | '\\' => self.text.extend(['\\', letter]),
                // The protocol has no way to write a line break.
                '\n' => self.text.push_str("\\\\n"),
                _ => self.text.push(letter),
            }
        }
        self.text.push('"');
    }

    fn start_field(&mut self, name: &str) {
        let mut key = String::new();
        // VictoriaMetrics takes a quote in a field's name for the start of a text.
        escape(&mut key, &name.replace('"', "_"), &[',', ' ', '=']);
        // Of two fields with one name, the server would keep only the last.
        if key.is_empty() || RESERVED.contains(&&*key) {
            key.push('_');
        }
        while self.names.contains(&key) {
            key.push('_');
        }
        self.text.push(if self.names.is_empty() { ' ' } else { ',' });
        self.text.push_str(&key);
        self.text.push('=');
        self.names.insert(key);
    }
}

/// Writes a name or a tag. What the protocol cannot express becomes `_`: a control character, and a backslash that a
/// server would read as an escape.
fn escape(out: &mut String, name: &str, marks: &[char]) {
    let mut letters = name.chars().peekable();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' if letters.peek().is_none_or(|next| ", =\"\\".contains(*next)) => out.push('_'),
            _ if letter.is_control() => out.push('_'),
            _ if marks.contains(&letter) => out.extend(['\\', letter]),
            _ => out.push(letter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(payload: String) -> Result<String, String> {
        let mut out = String::new();
        write_point(&mut out, "m", &Fields { payload: payload.into(), ..Fields::default() }).map(|()| out)
    }

    #[test]
    fn bare_value_is_the_field_value() {
        assert_eq!(line("21".into()).unwrap(), "m value=21.0 0\n");
        assert_eq!(line("[true,null,\"a\"]".into()).unwrap(), "m value_0=true,value_2=\"a\" 0\n");
    }

    #[test]
    fn payload_that_would_grow_without_bound_is_refused() {
        let wide = format!("{{\"{}\":[{}1]}}", "k".repeat(1000), "1,".repeat(50_000));
        assert!(line(wide).unwrap_err().contains("too large"));
    }

    #[test]
    fn neighbouring_runs_do_not_share_times() {
        let ids = (7..11).flat_map(|run| (1..1000).map(move |counter| Id { run, counter }));
        assert_eq!(ids.map(nanos).collect::<HashSet<i64>>().len(), 4 * 999);
    }
}
