//! The results as text, CSV, JSON, and one HTML page that needs no other file.

mod cell;
mod plot;
mod table;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use serde::Serialize;
use serde_json::{Value, json};

pub use self::{cell::Row, plot::Plot, table::Table};

#[derive(Serialize)]
pub struct Report {
    version: &'static str,
    time: String,
    form: &'static str,
    machine: String,
    /// By server: what its acknowledgement guarantees.
    pub servers: BTreeMap<&'static str, &'static str>,
    pub not_measured: BTreeSet<String>,
    pub tables: Vec<Table>,
}

fn machine() -> String {
    let (about, system) = (fs::read_to_string("/proc/cpuinfo").unwrap_or_default(), rustix::system::uname());
    let named = |line: &&str| line.starts_with("model name") || line.starts_with("Model");
    let model = about.lines().rfind(named).and_then(|line| line.split_once(':')).map(|(_, model)| model.trim());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let (architecture, kernel) = (system.machine().to_string_lossy(), system.release().to_string_lossy());
    format!("{}, {cores} cores, Linux {kernel}", model.unwrap_or(&architecture))
}

impl Report {
    pub fn new(quick: bool) -> Self {
        let mut not_measured = BTreeSet::new();
        if cfg!(debug_assertions) {
            not_measured.insert("the speed of a release build: this is a debug build".into());
        }
        Self {
            version: env!("CARGO_PKG_VERSION"),
            time: format!("{:.0}", jiff::Timestamp::now()),
            form: if quick { "quick" } else { "full" },
            machine: machine(),
            servers: BTreeMap::new(),
            not_measured,
            tables: Vec::new(),
        }
    }

    /// The closing notes that follow the tables.
    pub fn ending(&self) -> String {
        let servers = self.servers.iter().map(|(name, durability)| format!("{name}: {durability}\n"));
        let missing = self.not_measured.iter().map(|what| format!("Not measured: {what}\n"));
        std::iter::once("\n".into()).chain(servers).chain(missing).collect()
    }

    pub fn write(&self, folder: &Path) -> anyhow::Result<()> {
        fs::write(folder.join("results.json"), serde_json::to_string_pretty(self)? + "\n")?;
        let mut sections: Vec<Value> = Vec::new();
        for table in &self.tables {
            fs::write(folder.join(format!("{}.csv", table.name)), table.csv())?;
            let plots: Vec<String> = table.plots.iter().map(Plot::svg).collect::<Result<_, _>>()?;
            for (number, svg) in (1..).zip(&plots) {
                fs::write(folder.join(format!("{}-{number}.svg", table.name)), svg)?;
            }
            sections
                .push(json!({ "title": table.title, "method": table.method, "cells": table.cells(), "plots": plots }));
        }
        let context = json!({ "report": self, "sections": sections });
        let page = minijinja::Environment::new().render_named_str("page.html", include_str!("page.html"), context)?;
        Ok(fs::write(folder.join("report.html"), page)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_words_stay_text_in_the_page_and_the_spreadsheet() {
        let (folder, mut report, words) = (tempfile::tempdir().unwrap(), Report::new(true), "=1+1,\"<script>");
        let mut table = Table::new("odd", "Odd", "");
        table.push(json!({ "server": words, "rate": -1.5, "energy": null }));
        table.plots.push(Plot::bars("Rate", table.rows.iter(), "server", "rate"));
        report.tables.push(table);
        report.not_measured.insert(words.into());
        report.write(folder.path()).unwrap();
        let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
        assert_eq!(read("odd.csv"), "server,rate,energy\n\"'=1+1,\"\"<script>\",-1.5,\n");
        assert_eq!((read("report.html").matches("&lt;script").count(), read("report.html").find("<script")), (3, None));
    }
}
