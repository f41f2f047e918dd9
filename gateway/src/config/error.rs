//! A mistake in the file: where it is, the text there, and what to do.

use std::fmt;

use super::hide::hide_secrets;

/// Lines and columns count from one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    /// Which of the configuration's files.
    pub file: usize,
    pub line: usize,
    pub column: usize,
}

impl Place {
    pub const START: Self = Self { file: 0, line: 1, column: 1 };
}

#[derive(Debug, Clone)]
pub struct Error {
    pub place: Option<Place>,
    pub message: String,
    pub help: Option<String>,
    /// An unknown word, and the valid alternatives.
    unknown: Option<Box<(String, Vec<String>)>>,
}

impl Error {
    pub fn new(message: impl fmt::Display) -> Self {
        Self { place: None, message: message.to_string(), help: None, unknown: None }
    }

    pub fn at(place: Place, message: impl fmt::Display) -> Self {
        Self::new(message).near(place)
    }

    pub fn unknown<S: AsRef<str>>(what: &str, word: &str, known: impl IntoIterator<Item = S>) -> Self {
        let unknown = Some(Box::new((word.into(), known.into_iter().map(|known| known.as_ref().into()).collect())));
        Self { place: None, message: format!("unknown {what} {word:?}"), help: None, unknown }
    }

    pub fn help(self, help: impl fmt::Display) -> Self {
        Self { help: Some(help.to_string()), ..self }
    }

    /// Sets the place, unless the error already has a more precise one.
    pub fn near(self, place: Place) -> Self {
        Self { place: self.place.or(Some(place)), ..self }
    }

    /// Adds keys that are valid here but are read outside the struct that reported the unknown key.
    pub fn also_known(mut self, keys: &[&str]) -> Self {
        if let Some((_, known)) = self.unknown.as_deref_mut().filter(|_| self.message.starts_with("unknown key")) {
            known.extend(keys.iter().map(ToString::to_string));
        }
        self
    }

    fn advice(&self) -> Option<String> {
        let Some((word, known)) = self.unknown.as_deref() else { return self.help.clone() };
        let likeness = |known: &String| strsim::jaro_winkler(&word.to_lowercase(), &known.to_lowercase());
        Some(match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
            _ if word.contains(['\u{a0}', '“', '”', '–']) => {
                "it holds a typographic quote, dash or space; type it anew".into()
            }
            Some(best) if likeness(best) > 0.8 => format!("did you mean {best:?}?"),
            Some(_) => format!("use one of: {}", known.join(", ")),
            None => self.help.clone().unwrap_or("remove it".into()),
        })
    }

    /// Formats the error with the file name and the source line. In that line, variables are not expanded and secrets
    /// are hidden.
    pub fn render(&self, file: &str, text: &str) -> String {
        let Place { line, column, .. } = self.place.unwrap_or(Place::START);
        let mut out = format!("{file}:{line}:{column}: {}", self.message);
        let lines: Vec<&str> = text.lines().take(line).collect();
        if let Some((source, before)) = lines.split_last().filter(|_| lines.len() == line) {
            let gutter = " ".repeat(line.to_string().len());
            out += &format!(
                "\n {line} | {}\n {gutter} | {:>column$}",
                hide_secrets(before, source).replace('\t', " "),
                "^"
            );
        }
        out + &self.advice().map(|advice| format!("\nhelp: {advice}")).unwrap_or_default()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl serde::de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        Self::unknown("key", field, expected)
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::unknown("value", variant, expected)
    }

    fn missing_field(field: &'static str) -> Self {
        Self::custom(format!("{field:?} is missing")).help(format!("add `{field}: …` here"))
    }
}
