//! Text with `{{ expressions }}` in it. What an expression gives is escaped for the place where the text goes.

use minijinja::{AutoEscape, Environment, Error, ErrorKind, Value, value::ValueKind};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use waystation_store::Fields;

use super::{NameCheck, Scope, Sender, check_names, check_stored_names, environment, explain, growth, rewrite};

const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const MAX_BYTES: usize = 1 << 20;

/// Where the rendered text is used. Each value is escaped as one level; `topic` and lists of `levels` keep their
/// levels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Topic,
    /// An AMQP routing key or a STOMP destination, whose words are parted by dots.
    RoutingKey,
    UrlPath,
    /// A path below a folder, which a value cannot leave.
    FilePath,
    /// A line of text, which a value cannot end.
    Line,
    /// No escaping: the consumer escapes the text, as in a JSON string.
    Verbatim,
}

#[derive(Clone)]
pub enum Template {
    Fixed(String),
    Filled(Box<Environment<'static>>),
}

impl Template {
    pub fn new(text: &str, place: Place) -> Result<Self, String> {
        Self::compile(text, place, check_names)
    }

    /// For an uplink, which has only what is stored.
    pub fn for_uplink(text: &str, place: Place) -> Result<Self, String> {
        Self::compile(text, place, check_stored_names)
    }

    fn compile(text: &str, place: Place, check: NameCheck) -> Result<Self, String> {
        if !text.contains("{{") && !text.contains("{%") {
            return Ok(Self::Fixed(text.into()));
        }
        let mut environment = environment();
        environment.set_keep_trailing_newline(true);
        environment.set_auto_escape_callback(|_| AutoEscape::None);
        environment.set_formatter(move |out, state, value| {
            let text = place.write(value)?;
            growth::take(state, text.len())?;
            Ok(out.write_str(&text)?)
        });
        let fault = |error: Error| error.detail().unwrap_or("this is not a template").to_owned();
        environment.add_template_owned("", rewrite::guard(text, false)?).map_err(fault)?;
        check(text, environment.get_template("").map_err(fault)?.undeclared_variables(false))?;
        Ok(Self::Filled(Box::new(environment)))
    }

    pub fn fixed(&self) -> Option<&str> {
        if let Self::Fixed(text) = self { Some(text) } else { None }
    }

    pub fn render(&self, scope: &Scope) -> Result<String, String> {
        match self {
            Self::Fixed(text) => Ok(text.clone()),
            Self::Filled(environment) => {
                match environment.get_template("").and_then(|template| template.render(scope.value())) {
                    Ok(text) if text.len() > MAX_BYTES => Err("it gives more than 1 MiB".into()),
                    rendered => rendered.map_err(|error| explain(&error, scope)),
                }
            }
        }
    }

    /// Renders the setting `key` for a stored message. An error is a dead letter's reason.
    pub fn address(&self, key: &str, message: &Fields) -> Result<String, String> {
        match self.fixed() {
            Some(text) => Ok(text.into()),
            None => self.render(&Scope::new(message, Sender::default())).map_err(|cause| format!("{key}: {cause}")),
        }
    }
}

impl Place {
    fn write(self, value: &Value) -> Result<String, Error> {
        let separator = match self {
            Self::Topic | Self::UrlPath | Self::FilePath => "/",
            Self::RoutingKey => ".",
            Self::Line => return Ok(value.to_string().replace(char::is_control, " ")),
            Self::Verbatim => return Ok(value.to_string()),
        };
        let levels: Vec<String> = match (value.kind(), value.as_str()) {
            (ValueKind::None, _) => {
                return Err(Error::new(ErrorKind::InvalidOperation, "a value that it needs is null"));
            }
            (_, Some(topic)) if value.is_safe() => topic.split('/').map(|level| self.level(level)).collect(),
            (ValueKind::Seq | ValueKind::Iterable, _) if value.try_iter()?.all(|item| item.is_safe()) => {
                value.try_iter()?.map(|item| self.level(&item.to_string())).collect()
            }
            _ => vec![self.level(&value.to_string())],
        };
        Ok(levels.join(separator))
    }

    fn level(self, text: &str) -> String {
        let without = |marks: &str| text.replace(|letter: char| letter.is_control() || marks.contains(letter), "_");
        match self {
            Self::Topic => without("/+#"),
            // AMQP's special characters, and those that STOMP brokers use to list, match or configure destinations.
            Self::RoutingKey => without("./*#%>,?:"),
            // A leading dot would hide the file, or lead to another folder.
            Self::FilePath if text.starts_with('.') => without("/\\").replacen('.', "_", 1),
            Self::FilePath if !text.is_empty() => without("/\\"),
            // A server would resolve these, even if they were percent-encoded.
            _ if matches!(text, "" | "." | "..") => "_".into(),
            _ => utf8_percent_encode(text, UNRESERVED).to_string(),
        }
    }
}
