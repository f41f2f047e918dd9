//! One table of results. A row's keys are its columns, and null is what was not measured.

use serde::Serialize;
use serde_json::{Map, Value};
use waystation_adapters::common::text::printable;

use super::{
    Plot,
    cell::{Row, cell},
};

/// A table with more rows is written to the files but not printed.
const MAX_PRINTED: usize = 80;

#[derive(Serialize)]
pub struct Table {
    /// The base name of the table's files.
    pub name: &'static str,
    pub title: &'static str,
    pub method: String,
    pub rows: Vec<Row>,
    #[serde(skip)]
    pub plots: Vec<Plot>,
}

impl Table {
    pub fn new(name: &'static str, title: &'static str, method: impl Into<String>) -> Self {
        Self { name, title, method: method.into(), rows: Vec::new(), plots: Vec::new() }
    }

    pub fn push(&mut self, row: Value) {
        if let Value::Object(row) = row {
            self.rows.push(row);
        }
    }

    /// The rows that have all the values of `wanted`.
    pub fn having(&self, wanted: Value) -> impl Iterator<Item = &Row> {
        self.rows
            .iter()
            .filter(move |row| wanted.as_object().into_iter().flatten().all(|(key, value)| row.get(key) == Some(value)))
    }

    fn columns(&self) -> impl Iterator<Item = &str> {
        self.rows.first().into_iter().flat_map(Map::keys).map(String::as_str)
    }

    /// The header, and then the rows.
    pub fn cells(&self) -> Vec<Vec<String>> {
        let header = self.columns().map(|column| column.replace('_', " ")).collect();
        std::iter::once(header).chain(self.rows.iter().map(|row| row.values().map(cell).collect())).collect()
    }

    pub fn text(&self) -> String {
        let (mut text, cells) = (format!("\n{}\n{}\n\n", self.title, self.method), self.cells());
        if self.rows.len() > MAX_PRINTED {
            return format!("{text}Its {} rows are in {}.csv.\n", self.rows.len(), self.name);
        }
        let width = |at: usize| cells.iter().filter_map(|row| row.get(at)).map(|cell| cell.chars().count()).max();
        let is_text = |at: usize| self.rows.first().and_then(|row| row.values().nth(at)).is_some_and(Value::is_string);
        for row in &cells {
            let padded = row.iter().enumerate().map(|(at, cell)| {
                let width = width(at).unwrap_or(0);
                if is_text(at) { format!("{cell:width$}") } else { format!("{cell:>width$}") }
            });
            text = text + padded.collect::<Vec<_>>().join("  ").trim_end() + "\n";
        }
        text
    }

    pub fn csv(&self) -> String {
        let field = |value: &Value| match value {
            Value::Null => String::new(),
            Value::String(text) => {
                // A spreadsheet would run it as a formula.
                let guard = if text.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
                format!("\"{guard}{}\"", printable(text).replace('"', "\"\""))
            }
            number => number.to_string(),
        };
        let rows = self.rows.iter().map(|row| row.values().map(field).collect::<Vec<_>>().join(",") + "\n");
        std::iter::once(self.columns().collect::<Vec<_>>().join(",") + "\n").chain(rows).collect()
    }
}
