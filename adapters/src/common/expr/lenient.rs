//! JSON, and what sketches print for it: single quotes, bare keys, a last comma, `nan`, `inf` and Arduino's `ovf`,
//! MicroPython's `True` and `None`, and numbers such as `+07.50`. Form bodies are read here too.

use minijinja::Value;

pub fn parse(text: &str) -> Option<Value> {
    let mut input = Input(text);
    input.value(MAX_DEPTH).filter(|_| input.0.trim_start().is_empty())
}

/// `t=21.5&h=40`, or one such pair. Base64, which may end in `=`, is none.
pub fn pairs(text: &str) -> Option<Value> {
    let is_key = |key: &str| {
        key.starts_with(char::is_alphabetic)
            && key.chars().all(|letter| letter.is_alphanumeric() || "_-.%".contains(letter))
    };
    let is_pair =
        |pair: &str| pair.split_once('=').is_some_and(|(key, value)| is_key(key) && !value.contains(['=', '\n']));
    let is_form =
        text.split_terminator('&').all(is_pair) && (text.contains('&') || !text.ends_with('=')) && !text.is_empty();
    let value = |text: &str| scalar(text).unwrap_or_else(|| text.into());
    is_form.then(|| {
        url::form_urlencoded::parse(text.as_bytes()).map(|(key, text)| (key.into_owned(), value(&text))).collect()
    })
}

/// The number in a text, even in one that [`parse`] leaves as an id.
pub fn number(text: &str) -> Option<Value> {
    let text = text.trim();
    let fraction = || text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from);
    text.parse::<i64>().ok().map(Value::from).or_else(fraction)
}

/// Digits that would not read back the same from a number: they have leading zeros, or are more than 64 bits hold.
pub fn is_id(text: &str) -> bool {
    text.len() > 1
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && (text.starts_with('0') || text.parse::<u64>().is_err())
}

struct Input<'a>(&'a str);

impl<'a> Input<'a> {
    /// Takes `mark` if it is next, after any space.
    fn take(&mut self, mark: char) -> bool {
        self.0 = self.0.trim_start();
        self.0.strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Option<Value> {
        let depth = depth.checked_sub(1)?;
        if self.take('[') {
            self.items(']', |input| input.value(depth)).map(Value::from)
        } else if self.take('{') {
            let member = |input: &mut Self| {
                let key = input.quoted().unwrap_or_else(|| input.word().map(String::from))?;
                input.take(':').then(|| Some((key, input.value(depth)?)))?
            };
            self.items('}', member).map(Value::from_iter)
        } else {
            self.quoted().map_or_else(|| self.word().and_then(scalar), |text| text.map(Value::from))
        }
    }

    fn items<T>(&mut self, end: char, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.take(end) {
            items.push(item(self)?);
            if !self.take(',') {
                return self.take(end).then_some(items);
            }
        }
        Some(items)
    }

    fn word(&mut self) -> Option<&'a str> {
        let is_part = |letter: char| letter.is_alphanumeric() || "_+-.".contains(letter);
        let (word, rest) = self.0.split_at(self.0.find(|letter| !is_part(letter)).unwrap_or(self.0.len()));
        self.0 = rest;
        Some(word).filter(|word| !word.is_empty())
    }

    /// `None` if no string is next, and `Some(None)` if a broken one is.
    fn quoted(&mut self) -> Option<Option<String>> {
        let quote = ['"', '\''].into_iter().find(|quote| self.take(*quote))?;
        let (mut units, mut letters) = (Vec::new(), self.0.chars());
        let mut read = || loop {
            let letter = match letters.next()? {
                letter if letter == quote => return Some(String::from_utf16_lossy(&units)),
                '\\' => match letters.next()? {
                    'u' => {
                        let digits: String = letters.by_ref().take(4).collect();
                        units.push(u16::from_str_radix(&digits, 16).ok()?);
                        continue;
                    }
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    'b' => '\u{8}',
                    'f' => '\u{c}',
                    itself => itself,
                },
                letter => letter,
            };
            units.extend_from_slice(letter.encode_utf16(&mut [0; 2]));
        };
        let text = read();
        self.0 = letters.as_str();
        Some(text)
    }
}

fn scalar(word: &str) -> Option<Value> {
    match word {
        "true" | "True" => Some(true.into()),
        "false" | "False" => Some(false.into()),
        "null" | "None" | "ovf" => Some(().into()),
        _ if is_id(word) => Some(word.into()),
        _ => {
            let whole = word.parse::<i64>().map(Value::from).or_else(|_| word.parse::<u64>().map(Value::from));
            whole.or_else(|_| word.parse().map(finite)).ok()
        }
    }
}

pub(super) const MAX_DEPTH: usize = 32;

/// Maps NaN and infinities to none, since they cannot be compared as readings.
pub(super) fn finite(number: f64) -> Value {
    number.is_finite().then_some(number).into()
}
