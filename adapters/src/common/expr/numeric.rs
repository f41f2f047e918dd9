//! minijinja orders values of different kinds by kind, so `"error" > 55` and `null < 0` would both raise an alarm. Its
//! `*` also repeats a string or list as often as a payload says, at no cost in fuel. So the operands of `<`, `>` and
//! `*` go through a filter that returns a number or fails.

use minijinja::{Environment, Error, ErrorKind, Value, context};

use super::{EXPRESSIONS, as_number, lenient};

const FILTER: &str = "|number";

pub fn add_filters(environment: &mut Environment<'_>) {
    environment.add_filter("number", number);
    // minijinja's own `float` and `int` convert null to zero.
    environment.add_filter("float", float);
    environment.add_filter("int", |value: Value| float(value).map(|number| number as i64));
}

/// Also accepts a string that contains a number.
fn number(value: Value) -> Result<Value, Error> {
    let read = value.as_str().map_or(Some(value.clone()), lenient::parse).filter(|read| as_number(read).is_some());
    read.ok_or_else(|| {
        Error::new(ErrorKind::InvalidOperation, format!("it needs a number, and has a value of kind {}", value.kind()))
    })
}

pub fn float(value: Value) -> Result<f64, Error> {
    number(value).and_then(f64::try_from)
}

/// The source of an expression, or else of a template, with the filter put in. An error names a filter that is unknown.
pub fn guard(source: &str, is_expression: bool) -> Result<String, String> {
    let (mut places, mut at) = (Vec::new(), 0);
    while let Some(start) = if is_expression { (at == 0).then_some(0) } else { code_start(source, at) } {
        let tokens = tokens(source, start, is_expression);
        for (place, (end, token)) in tokens.iter().enumerate() {
            let (before, after) = (place.checked_sub(1).map_or("(", |place| tokens[place].1), &tokens[place + 1..]);
            let next = after.first().map_or("", |(_, token)| *token);
            match *token {
                "|" if !is_filter(next) => return Err(format!("there is no filter {next:?}")),
                // A string literal is compared as a string, and `*` after `(` or `,` unpacks arguments.
                "<" | ">" | "<=" | ">=" | "*"
                    if !is_text(before) && !is_text(next) && !["(", ","].contains(&before) =>
                {
                    places.extend([end - token.len()].into_iter().chain(operand_end(after)));
                }
                _ => {}
            }
        }
        at = tokens.last().map_or(start, |(end, _)| *end).max(start + 1);
    }
    places.sort_unstable();
    Ok(places
        .into_iter()
        .rev()
        .fold(source.to_owned(), |text, place| [&text[..place], FILTER, &text[place..]].concat()))
}

/// Just inside the next `{{` or `{%`.
fn code_start(source: &str, from: usize) -> Option<usize> {
    let found = source.as_bytes().get(from..)?.windows(2).position(|pair| pair == b"{{" || pair == b"{%")?;
    let start = from + found + 2;
    match source[start..].trim_start_matches(['-', ' ']).starts_with("raw ") {
        true => code_start(source, start + source[start..].find("endraw")?),
        false => Some(start),
    }
}

/// Words, strings and marks, each with its end, up to the end of the code.
fn tokens(source: &str, mut at: usize, is_expression: bool) -> Vec<(usize, &str)> {
    let (mut tokens, is_word) = (Vec::new(), |letter: char| letter.is_alphanumeric() || letter == '_');
    while let Some(first) = source[at..].chars().next() {
        let rest = &source[at..];
        let len = match first {
            _ if !is_expression && (rest.starts_with("}}") || rest.starts_with("%}")) => break,
            '"' | '\'' => {
                let mut is_escaped = false;
                let closes = |letter: char| {
                    let is_plain = !is_escaped;
                    is_escaped = is_plain && letter == '\\';
                    is_plain && letter == first
                };
                rest[1..].find(closes).map_or(rest.len(), |end| end + 2)
            }
            _ if first.is_ascii_digit() => {
                let mut last = first;
                let ends = |letter: char| {
                    !(is_word(letter)
                        | (letter == '.')
                        | (matches!(std::mem::replace(&mut last, letter), 'e' | 'E') && "+-".contains(letter)))
                };
                rest.find(ends).unwrap_or(rest.len())
            }
            _ if is_word(first) => rest.find(|letter| !is_word(letter)).unwrap_or(rest.len()),
            _ if ["**", "<=", ">="].iter().any(|mark| rest.starts_with(mark)) => 2,
            _ => first.len_utf8(),
        };
        at += len;
        tokens.extend((!first.is_whitespace()).then(|| (at, &rest[..len])));
    }
    tokens
}

/// Where the first operand ends, with its attributes, indexes, calls and filters.
fn operand_end(tokens: &[(usize, &str)]) -> Option<usize> {
    let (mut depth, mut end, mut wants_more) = (0, None, true);
    for (at, token) in tokens {
        match *token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" if depth > 0 => depth -= 1,
            _ if depth > 0 || wants_more || matches!(*token, "." | "|") => {}
            _ => break,
        }
        (end, wants_more) = (Some(*at), matches!(*token, "." | "|" | "-" | "+"));
    }
    end
}

/// Whether the token is a string literal that does not contain a number.
fn is_text(token: &str) -> bool {
    token.starts_with(['"', '\'']) && token.trim_matches(['"', '\'']).parse::<f64>().is_err()
}

fn is_filter(name: &str) -> bool {
    EXPRESSIONS
        .compile_expression("name is filter")
        .and_then(|test| test.eval(context! { name }))
        .is_ok_and(|known| known.is_true())
}
