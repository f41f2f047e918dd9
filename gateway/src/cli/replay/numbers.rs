//! Numbers as spreadsheets write them, turned into JSON's without going through floating point.

use super::Decimal;

const SPACES: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// The cell as a JSON number with the same digits, if it is a number under this decimal mark.
pub fn to_json(cell: &str, decimal: Decimal) -> Option<String> {
    let (mark, group) = if decimal == Decimal::Comma { (',', '.') } else { ('.', ',') };
    let cell: String = cell.chars().map(narrow).collect();
    // Spreadsheets may write a negative number with a trailing minus or in parentheses.
    let negative =
        cell.strip_prefix('-').or(cell.strip_suffix('-')).or_else(|| cell.strip_prefix('(')?.strip_suffix(')'));
    let (sign, rest) = negative.map_or(("", cell.strip_prefix('+').unwrap_or(&cell)), |rest| ("-", rest));
    let (mantissa, exponent) = rest.split_at(rest.find(['e', 'E']).unwrap_or(rest.len()));
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if let Some(power) = exponent.get(1..).map(|power| power.strip_prefix(['+', '-']).unwrap_or(power)) {
        (digits(power) && (1..=3).contains(&power.len())).then_some(())?;
    }
    let (whole, fraction) = mantissa.split_once(mark).unwrap_or((mantissa, ""));
    let groups: Vec<&str> = whole.split(|letter| letter == group || SPACES.contains(&letter)).collect();
    let grouped = match &groups[..] {
        [first, rest @ ..] if !rest.is_empty() => {
            (1..=3).contains(&first.len()) && rest.iter().all(|group| group.len() == 3)
        }
        _ => true,
    };
    let whole = groups.concat();
    let is_padded = whole.len() > 1 && whole.starts_with('0');
    if !grouped
        || (is_padded && groups.len() > 1)
        || !digits(&whole)
        || !digits(fraction)
        || whole.len() + fraction.len() == 0
    {
        return None;
    }
    let whole = whole.trim_start_matches('0');
    let (whole, point) = (if whole.is_empty() { "0" } else { whole }, if fraction.is_empty() { "" } else { "." });
    Some(format!("{sign}{whole}{point}{fraction}{exponent}"))
}

/// Full-width digits and marks, and the typographic minus, as their ASCII forms.
fn narrow(letter: char) -> char {
    match letter {
        '−' => '-',
        '！'..='～' => char::from((letter as u32 - '！' as u32) as u8 + b'!'),
        _ => letter,
    }
}

/// What one column's cells say about how it is written.
#[derive(Default, Clone)]
pub struct Evidence {
    /// For each decimal mark: the first line that uses it, and the cell.
    point: Option<(u64, String)>,
    comma: Option<(u64, String)>,
    /// An ambiguous cell such as 1.234, whose value depends on the decimal mark.
    either: Option<(u64, String)>,
    /// The column has a cell such as 007 or 3A7F.
    has_id: bool,
    numbers: u64,
    words: u64,
    first_word: Option<(u64, String)>,
}

impl Evidence {
    pub fn add(&mut self, line: u64, cell: &str) {
        let is_hex =
            cell.bytes().all(|byte| byte.is_ascii_hexdigit()) && cell.bytes().any(|byte| byte.is_ascii_digit());
        self.has_id |= is_hex && cell.len() > 1 && (cell.starts_with('0') || to_json(cell, Decimal::Point).is_none());
        let shown = match (to_json(cell, Decimal::Point), to_json(cell, Decimal::Comma)) {
            // Such as 10.100.200.201, which may as well be an address.
            (None, Some(_)) if !cell.contains([',', '，']) => return,
            (Some(_), None) => &mut self.point,
            (None, Some(_)) => &mut self.comma,
            (Some(point), Some(comma)) if point != comma => &mut self.either,
            (Some(_), Some(_)) => return self.numbers += 1,
            (None, None) => {
                self.words += 1;
                self.first_word.get_or_insert_with(|| (line, cell.into()));
                return;
            }
        };
        self.numbers += 1;
        shown.get_or_insert_with(|| (line, cell.into()));
    }

    /// Whether every cell is sent as text, even one that looks like a number.
    pub fn is_text(&self) -> bool {
        let has_fractions = self.point.is_some() || self.comma.is_some() || self.either.is_some();
        !has_fractions && (self.has_id || self.words >= self.numbers.max(2))
    }

    /// In a column of numbers: the first cell that is text, with its line.
    pub fn stray(&self) -> Option<&(u64, String)> {
        self.first_word.as_ref().filter(|_| self.numbers > 0 && !self.is_text())
    }

    /// The column's own cells decide, then the other columns', then the delimiter.
    pub fn decimal(&self, all: &[Self], delimiter: u8) -> Result<Decimal, String> {
        let elsewhere =
            (all.iter().any(|column| column.point.is_some()), all.iter().any(|column| column.comma.is_some()));
        match (&self.point, &self.comma, &self.either, elsewhere) {
            (Some((line, cell)), Some((other_line, other)), ..) => Err(format!(
                "line {line} has {cell} and line {other_line} has {other}; make them alike, or give --decimal"
            )),
            (Some(_), ..) | (None, None, None, _) | (None, None, _, (true, false)) => Ok(Decimal::Point),
            (_, Some(_), ..) | (.., (false, true)) => Ok(Decimal::Comma),
            (.., Some((_, cell)), (false, false)) if delimiter == b',' && cell.contains('.') => Ok(Decimal::Point),
            (.., Some((line, cell)), _) => Err(format!(
                "{cell} on line {line} is ambiguous: its mark may be decimal or for thousands; \
                 give --decimal point or --decimal comma"
            )),
        }
    }
}
