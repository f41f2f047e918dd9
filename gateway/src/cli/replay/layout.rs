//! Detects a CSV file's delimiter and header line from the start of the file.

use std::collections::HashMap;

use anyhow::{bail, ensure};

use super::{Decimal, Reading, numbers};

/// In order of preference. The comma is last because it also appears inside values.
const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];

pub struct Layout {
    pub delimiter: u8,
    /// How many records, blank ones not counted, come before the first row.
    pub skip: usize,
    /// An empty name is a column without one.
    pub names: Vec<String>,
    /// The first cell of each row is a label, as R and pandas write them.
    pub labelled: bool,
}

/// A record that is not blank, with its cells trimmed.
pub struct Record {
    pub line: u64,
    pub cells: Vec<String>,
    /// As it is written, without its line end.
    pub text: String,
}

/// Reads records from lines. A quoted cell may run over several.
pub fn records(
    mut lines: impl Iterator<Item = anyhow::Result<(u64, String)>>,
    delimiter: u8,
) -> impl Iterator<Item = anyhow::Result<Record>> {
    const MAX_RECORD: usize = 4 << 20;
    let mut next = move || {
        while let Some((line, mut text)) = lines.next().transpose()? {
            let mut splitter = Splitter::default();
            splitter.feed(&text, delimiter.into());
            while splitter.quoted {
                let Some((_, more)) = lines.next().transpose()?.filter(|_| text.len() < MAX_RECORD) else {
                    bail!("line {line} opens a quote that is never closed");
                };
                let more = format!("\n{more}");
                splitter.feed(&more, delimiter.into());
                text += &more;
            }
            let cells: Vec<String> =
                splitter.cells.iter().chain([&splitter.cell]).map(|cell| cell.trim().into()).collect();
            if cells.iter().any(|cell| !cell.is_empty()) {
                return Ok(Some(Record { line, cells, text }));
            }
        }
        Ok(None)
    };
    std::iter::from_fn(move || next().transpose())
}

/// Splits a record into cells. Unlike a strict CSV reader, it accepts a quote after a space, as people type it. It also
/// reports an unclosed quote, which would otherwise silently consume the rest of the file.
#[derive(Default)]
struct Splitter {
    cells: Vec<String>,
    cell: String,
    quoted: bool,
    just_closed: bool,
}

impl Splitter {
    fn feed(&mut self, text: &str, delimiter: char) {
        for letter in text.chars() {
            let just_closed = std::mem::take(&mut self.just_closed);
            match letter {
                '"' if self.quoted => (self.quoted, self.just_closed) = (false, true),
                '"' if just_closed => {
                    self.cell.push('"');
                    self.quoted = true;
                }
                '"' if self.cell.trim().is_empty() => self.quoted = true,
                _ if letter == delimiter && !self.quoted => self.cells.push(std::mem::take(&mut self.cell)),
                _ => self.cell.push(letter),
            }
        }
    }
}

impl Record {
    /// The number of cells up to the last non-empty one.
    pub fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn is_comment(&self) -> bool {
        self.text.starts_with('#')
    }

    /// Whether it reads like `END OF DATA` or a ruled line, in a table that has this many columns.
    pub fn is_note(&self, columns: usize) -> bool {
        self.cells.len() < columns
            && self.numbers() == 0
            && !self.cells[0].starts_with(|first: char| first.is_ascii_digit())
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    fn numbers(&self) -> usize {
        self.cells
            .iter()
            .filter(|cell| [Decimal::Point, Decimal::Comma].iter().any(|mark| numbers::to_json(cell, *mark).is_some()))
            .count()
    }
}

impl Layout {
    pub fn detect(sample: &[(u64, String)], reading: &Reading) -> anyhow::Result<Self> {
        // Excel reads a first line such as `sep=;`.
        let stated = sample.first().and_then(|(_, line)| line.trim_matches('"').strip_prefix("sep=")?.bytes().next());
        let read = |delimiter: u8| {
            records(sample.iter().cloned().map(Ok), delimiter).map_while(Result::ok).collect::<Vec<Record>>()
        };
        let score = |delimiter: &u8| {
            let records = read(*delimiter);
            let (width, count) = usual_width(&records);
            std::cmp::Reverse(if width > 1 { count } else { 0 })
        };
        let best = || DELIMITERS.into_iter().min_by_key(score).filter(|best| score(best).0 > 0);
        let delimiter = reading.delimiter.or(stated).or_else(best).unwrap_or(b',');
        let records = read(delimiter);
        let (width, _) = usual_width(&records);

        let at = match reading.header_line {
            Some(0) => {
                return Ok(Self {
                    delimiter,
                    skip: usize::from(stated.is_some()),
                    names: vec![String::new(); width],
                    labelled: reading.row_labels,
                });
            }
            Some(line) => records.iter().position(|record| record.line == line),
            // A Campbell logger writes its own name, the columns' names, their units, and how each was sampled.
            None if records.len() >= 4 && records[0].cells[0] == "TOA5" => {
                return Ok(Self { delimiter, skip: 4, names: records[1].cells.clone(), labelled: false });
            }
            None => find_header(&records, usize::from(stated.is_some()), width)?,
        };
        let Some((header, rows)) = at.and_then(|at| records[at..].split_first()) else {
            bail!("no line names the columns; give --header-line, and --delimiter if it is none of , ; | and tab");
        };
        let mut names = header.cells[..header.width()].to_vec();
        // If rows have one more cell than the header, the first is a label, unless the extra cell is a trailing
        // delimiter.
        let spills = rows.iter().any(|row| !row.is_comment() && row.width() > header.width());
        let counted = (1..).zip(rows).all(|(number, row): (u64, _)| row.text.starts_with(&format!("\"{number}\"")));
        let shifted = width == header.cells.len() + 1 && (spills || counted);
        let unnamed = names.first().is_some_and(String::is_empty) && are_labels(rows);
        ensure!(
            !shifted
                || reading.row_labels
                || (are_labels(rows) && (names.len() > 1 || rows.iter().all(|row| row.text.starts_with('"')))),
            "the header on line {} has {} columns and the rows have {width}; give --row-labels if each row starts with a label, \
             or --delimiter if a comma is the decimal mark",
            header.line,
            names.len()
        );
        if unnamed {
            names.remove(0);
        }
        Ok(Self {
            delimiter,
            skip: records.len() - rows.len(),
            names,
            labelled: shifted || unnamed || reading.row_labels,
        })
    }
}

/// The most common cell count, and how many records have it. Later records win a tie, since titles come first.
fn usual_width(records: &[Record]) -> (usize, usize) {
    let mut counts: HashMap<usize, (usize, usize)> = HashMap::new();
    for (at, record) in records.iter().enumerate().filter(|(_, record)| !record.is_comment()) {
        let (count, last) = counts.entry(record.cells.len()).or_default();
        (*count, *last) = (*count + 1, at);
    }
    counts.into_iter().max_by_key(|(_, rank)| *rank).map_or((0, 0), |(width, (count, _))| (width, count))
}

/// The first record that is about as wide and as full as the rows. Titles and notes above it are neither.
fn find_header(records: &[Record], from: usize, width: usize) -> anyhow::Result<Option<usize>> {
    let usual = records.iter().filter(|record| record.cells.len() == width).map(Record::filled).max().unwrap_or(0);
    let fits = |record: &Record| {
        record.cells.len() + 1 >= width && record.filled() + 1 >= usual && (record.filled() > 1 || usual == 1)
    };
    let lone = |record: &Record| width == 2 && record.cells.len() == 1;
    let mut candidates = (from..records.len()).filter(|at| fits(&records[*at]) && !records[*at].text.starts_with("# "));
    let Some(mut at) = candidates.next() else { return Ok(None) };
    // A note such as `Site,North` can fit a narrow table. The header is then the last line of words before the numbers.
    let first_numbers = (at..records.len()).find(|at| records[*at].numbers() > 0).unwrap_or(at);
    at = (at..first_numbers)
        .rfind(|later| fits(&records[*later]) && records[*later].filled() > records[at].filled())
        .unwrap_or(at);
    let header = &records[at];
    if header.numbers() == 0 {
        return Ok(Some(at));
    }
    let like_the_rest = records.get(at + 1).is_none_or(|next| next.numbers() <= header.numbers());
    ensure!(
        !like_the_rest,
        "line {} holds numbers, so it does not look like a header; give --header-line {} if it is one, \
         or --header-line 0 if there is none{}",
        header.line,
        header.line,
        if at > 0 && lone(&records[at - 1]) {
            ", or --delimiter ';' if there is one column with decimal commas"
        } else {
            ""
        }
    );
    Ok(Some(at))
}

/// Row labels are whole numbers that all differ.
fn are_labels(rows: &[Record]) -> bool {
    let mut seen = std::collections::HashSet::new();
    let is_label = |row: &Record| row.cells[0].parse::<u64>().is_ok();
    rows.iter().filter(|row| !row.is_comment()).all(|row| is_label(row) && seen.insert(&row.cells[0]))
}
