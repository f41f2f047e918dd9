//! A file's rows as message payloads, in constant memory.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, BufRead, BufReader, Read, Seek},
    path::Path,
    sync::atomic::{AtomicU64, Ordering},
};

use anyhow::{Context, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use waystation_adapters::common::text;

use super::{
    Decimal, Reading,
    layout::{self, Layout, Record},
    numbers::{self, Evidence},
};

const SAMPLE_LINES: usize = 500;
const MAX_LINE: usize = 4 << 20;
/// A power cut leaves blocks of zero bytes. Text in the wrong encoding has shorter runs.
const ZEROS: &str = "\0\0\0\0";
/// A footer has at most this many lines.
const MAX_FOOTER: usize = 10;
/// What R, pandas, databases and spreadsheets write for a missing value.
const MISSING: [&str; 6] = ["", "na", "n/a", "#n/a", "nan", "null"];
/// Words that start a row of totals or averages.
const SUMS: [&str; 7] = ["total", "totals", "grand total", "sum", "summe", "average", "mean"];

type Messages<'a> = Box<dyn Iterator<Item = anyhow::Result<String>> + 'a>;

pub struct Rows {
    file: File,
    encoding: &'static Encoding,
    /// `None` for JSON Lines.
    table: Option<Table>,
    skipped: Vec<u64>,
    /// The first line that has zero bytes, once it has been read.
    zeroed: AtomicU64,
    len: u64,
    warnings: Vec<String>,
}

struct Table {
    layout: Layout,
    raw: bool,
    /// Each column's key as JSON, and its decimal mark unless it is text throughout.
    columns: Vec<(String, Option<Decimal>)>,
    warnings: Vec<String>,
}

impl Rows {
    /// Reads the whole file, to count its rows and to find any fault in it.
    pub fn open(path: &Path, reading: &Reading) -> anyhow::Result<Self> {
        let (mut file, mut start) = (seekable(File::open(path)?)?, Vec::new());
        file.by_ref().take(8).read_to_end(&mut start)?;
        ensure!(
            !start.starts_with(b"PK\x03\x04") && !start.starts_with(b"\xd0\xcf\x11\xe0"),
            "this is a workbook or an archive; save it as CSV"
        );
        ensure!(!start.starts_with(b"\x1f\x8b"), "this file is compressed; unpack it first");
        let named = reading
            .encoding
            .as_ref()
            .map(|name| Encoding::for_label(name.as_bytes()).ok_or(anyhow!("{name:?} is no known encoding")));
        let encoding = text::detect(&start)?.map(|(marked, _)| marked).or(named.transpose()?).unwrap_or(UTF_8);

        let mut rows = Self {
            file,
            encoding,
            table: None,
            skipped: reading.skip_line.clone(),
            zeroed: u64::MAX.into(),
            len: 0,
            warnings: Vec::new(),
        };
        let filled = rows.lines()?.filter(|line| line.as_ref().map_or(true, |(_, text)| !text.trim().is_empty()));
        let sample: Vec<(u64, String)> = filled.take(SAMPLE_LINES).collect::<anyhow::Result<_>>()?;
        let by_name = path
            .extension()
            .is_some_and(|ending| ["jsonl", "ndjson", "json"].iter().any(|known| ending.eq_ignore_ascii_case(known)));
        if sample.first().is_some_and(|(_, first)| !by_name && !first.trim_start().starts_with('{')) {
            let layout = Layout::detect(&sample, reading)?;
            rows.skip_footer(&layout)?;
            let mut table = rows.survey(layout, reading)?;
            rows.warnings.append(&mut table.warnings);
            rows.table = Some(table);
        }
        let len = rows.messages()?.try_fold(0, |count, message| message.map(|_| count + 1))?;
        ensure!(len > 0, "it has no rows");
        let line = rows.zeroed.load(Ordering::Relaxed);
        if line != u64::MAX {
            rows.warnings.push(format!(
                "line {line} has zero bytes, as a power cut leaves them; they are left out, with any row that they cut short"
            ));
        }
        Ok(Self { len, ..rows })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Warnings about what is left out or renamed, and about data that is sent but may be unintended.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub fn messages(&self) -> anyhow::Result<Messages<'_>> {
        let Some(table) = &self.table else {
            return Ok(Box::new(self.lines()?.filter_map(|line| line.and_then(json_line).transpose())));
        };
        let message = |record: Record| if table.raw { record.text } else { table.object(&record) };
        Ok(Box::new(self.records(&table.layout)?.map(move |record| record.map(message))))
    }

    /// The file's lines, numbered and without line endings of any kind.
    fn lines(&self) -> io::Result<impl Iterator<Item = anyhow::Result<(u64, String)>>> {
        (&self.file).rewind()?;
        let decoded = DecodeReaderBytesBuilder::new().encoding(Some(self.encoding)).strip_bom(true).build(&self.file);
        let (mut input, name) = (BufReader::new(decoded), self.encoding.name());
        let check = move |number: u64, line: io::Result<Vec<u8>>| {
            let mut line = String::from_utf8(line.with_context(|| format!("line {number}"))?)?;
            // A logger that restarts writes its next row right after the zeros.
            let is_tail = !line.trim_end_matches('\0').contains('\0');
            if let Some(last) = line.rfind('\0').filter(|_| is_tail || line.contains(ZEROS)) {
                self.zeroed.fetch_min(number, Ordering::Relaxed);
                line.drain(..=last);
            }
            ensure!(
                !line.contains(['\u{fffd}', '\0']),
                "line {number} is not {name} text; name the file's encoding, as in --encoding windows-1252, \
                 or save it as UTF-8"
            );
            Ok((number, line.trim_start_matches('\u{feff}').trim_end_matches('\x1a').to_owned()))
        };
        let numbered = (1..).zip(std::iter::from_fn(move || read_line(&mut input).transpose()));
        Ok(numbered.filter(|(number, _)| !self.skipped.contains(number)).map(move |(number, line)| check(number, line)))
    }

    /// Leaves out notes after the last row. A short line anywhere else is an error.
    fn skip_footer(&mut self, layout: &Layout) -> anyhow::Result<()> {
        let mut footer = Vec::new();
        for record in layout::records(self.lines()?, layout.delimiter).skip(layout.skip) {
            match record? {
                record if record.is_comment() => {}
                record if record.is_note(layout.names.len()) && footer.len() < MAX_FOOTER => footer.push(record.line),
                _ => footer.clear(),
            }
        }
        self.warnings.extend(footer.iter().map(|line| format!("line {line} is no row, and is left out as a footer")));
        self.skipped.append(&mut footer);
        Ok(())
    }

    /// The rows under the header, without their labels, each checked for its width.
    fn records<'a>(&'a self, layout: &'a Layout) -> io::Result<impl Iterator<Item = anyhow::Result<Record>> + 'a> {
        let check = move |mut record: Record| {
            let columns = layout.names.len();
            // Files that were joined repeat their header.
            let is_header = record
                .cells
                .iter()
                .filter(|cell| !cell.is_empty())
                .eq(layout.names.iter().filter(|name| !name.is_empty()));
            if is_header || (record.is_comment() && record.cells.len() != columns) {
                return Ok(None);
            }
            record.cells.drain(..usize::from(layout.labelled));
            if record.width() > columns || record.cells.len() < columns {
                let advice = if record.width() > columns {
                    "put quotes around a value that holds the delimiter"
                } else {
                    "complete or remove it"
                };
                bail!(
                    "line {} has {} values where the header has {columns}; {advice}",
                    record.line,
                    record.cells.len()
                );
            }
            Ok(Some(record))
        };
        Ok(layout::records(self.lines()?, layout.delimiter)
            .skip(layout.skip)
            .filter_map(move |record| record.and_then(check).transpose()))
    }

    /// Decides for each column, from all its cells, how its numbers are written.
    fn survey(&self, layout: Layout, reading: &Reading) -> anyhow::Result<Table> {
        if reading.raw {
            return Ok(Table { layout, raw: true, columns: Vec::new(), warnings: Vec::new() });
        }
        let (mut evidence, mut warnings, mut sum) = (vec![Evidence::default(); layout.names.len()], Vec::new(), None);
        for record in self.records(&layout)? {
            let record = record?;
            let given = evidence.iter_mut().zip(&record.cells).filter(|(_, cell)| !is_among(cell, &MISSING));
            given.for_each(|(column, cell)| column.add(record.line, cell));
            sum = record
                .cells
                .first()
                .is_some_and(|first| is_among(first.trim_end_matches(':'), &SUMS))
                .then_some(record.line);
        }
        warnings
            .extend(sum.map(|line| format!("line {line} looks like a total; leave it out with --skip-line {line}")));
        let strays = layout.names.iter().zip(&evidence).filter_map(|(name, column)| Some((name, column.stray()?)));
        if let Some((name, (line, cell))) = strays.min_by_key(|(_, (line, _))| *line) {
            warnings.push(format!(
                "line {line} has {cell:?} among the numbers of {name:?}, and such cells are sent as text; \
                 if it is a line of units or a note, leave it out with --skip-line {line}"
            ));
        }
        let (mut columns, mut taken) = (Vec::new(), HashSet::new());
        let written: HashSet<&String> = layout.names.iter().collect();
        for (number, (name, column)) in (1..).zip(layout.names.iter().zip(&evidence)) {
            let mut name = if name.is_empty() { format!("column{number}") } else { name.clone() };
            if taken.contains(&name) {
                let mut numbered = (2..).map(|twin: u64| format!("{name}_{twin}"));
                let free =
                    numbered.find(|other| !taken.contains(other) && !written.contains(other)).unwrap_or_default();
                warnings.push(format!("two columns are named {name:?}; column {number} is sent as {free:?}"));
                name = free;
            }
            taken.insert(name.clone());
            let decimal = reading.decimal.map_or_else(|| column.decimal(&evidence, layout.delimiter), Ok);
            let decimal = decimal.map_err(|fault| anyhow!("column {name:?}: {fault}"))?;
            columns.push((serde_json::to_string(&name)?, Some(decimal).filter(|_| !column.is_text())));
        }
        Ok(Table { layout, raw: false, columns, warnings })
    }
}

impl Table {
    fn object(&self, record: &Record) -> String {
        let member = |((key, decimal), cell): (&(String, Option<Decimal>), &String)| {
            let missing = is_among(cell, &MISSING).then(|| "null".into());
            let value = missing.or_else(|| numbers::to_json(cell, (*decimal)?));
            format!("{key}:{}", value.unwrap_or_else(|| serde_json::Value::from(cell.as_str()).to_string()))
        };
        format!("{{{}}}", self.columns.iter().zip(&record.cells).map(member).collect::<Vec<String>>().join(","))
    }
}

fn is_among(cell: &str, words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

fn json_line((number, line): (u64, String)) -> anyhow::Result<Option<String>> {
    let line = line.trim();
    let check = |line: &str| serde_json::from_str::<serde::de::IgnoredAny>(line).map(drop);
    // Python's `json` and C's `printf` write these for a failed reading, and routes can read them.
    let not_finite = ["-Infinity", "Infinity", "NaN", "-nan", "nan", "-inf", "inf"];
    let with_nulls = || not_finite.iter().fold(line.to_owned(), |line, word| line.replace(word, "null"));
    if let (Err(error), false) = (check(line).or_else(|error| check(&with_nulls()).or(Err(error))), line.is_empty()) {
        bail!("line {number} is not JSON at column {}; JSON Lines has one whole value on each line", error.column());
    }
    Ok((!line.is_empty()).then(|| line.into()))
}

/// The file is read more than once, so a pipe is first copied to a file with no name.
fn seekable(mut file: File) -> io::Result<File> {
    if file.metadata()?.is_file() {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy)?;
    copy.rewind().map(|()| copy)
}

/// A line ends at LF, CR or CRLF.
fn read_line(input: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    loop {
        let buffer = input.fill_buf()?;
        let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
        let (len, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
        // The zeros of a file that was allocated ahead may be longer than any line.
        if !(line.ends_with(ZEROS.as_bytes()) && buffer[..len].iter().all(|byte| *byte == 0)) {
            line.extend(&buffer[..len]);
        }
        input.consume(len + usize::from(end.is_some()));
        if ending == Some(b'\r') && input.fill_buf()?.first() == Some(&b'\n') {
            input.consume(1);
        }
        if line.len() > MAX_LINE {
            return Err(io::Error::other("it is longer than 4 MiB"));
        }
        if ending.is_some() || len == 0 {
            return Ok((ending.is_some() || !line.is_empty()).then_some(line));
        }
    }
}
