//! Puts the filters of `numeric` on an expression's operands, and refuses names that can only fail.

use minijinja::context;

use super::{EXPRESSIONS, methods};

const KEYWORDS: [&str; 8] = ["and", "or", "not", "in", "if", "else", "elif", "is"];

/// A token, with the place where it ends.
type Token<'a> = (usize, &'a str);

/// The source of an expression, or else of a template, with the filters put in.
pub fn guard(source: &str, is_expression: bool) -> Result<String, String> {
    let (mut places, mut at) = (Vec::new(), 0);
    while let Some(start) = if is_expression { (at == 0).then_some(0) } else { code_start(source, at) } {
        let tokens = tokens(source, start, is_expression);
        let joins_text = joins_text(&tokens);
        for (place, (end, token)) in tokens.iter().enumerate() {
            let (before, after) = (place.checked_sub(1).map_or("(", |place| tokens[place].1), &tokens[place + 1..]);
            let [next, then] = [0, 1].map(|ahead| after.get(ahead).map_or("", |(_, token)| *token));
            check_name(token, next, then)?;
            if let Some(filter) = filter_for([before, token, next], joins_text) {
                places.extend([end - token.len()].into_iter().chain(operand_end(after)).map(|at| (at, filter)));
            }
        }
        at = tokens.last().map_or(start, |(end, _)| *end).max(start + 1);
    }
    places.sort_unstable();
    let insert = |text: String, (at, filter): (usize, &str)| [&text[..at], filter, " ", &text[at..]].concat();
    Ok(places.into_iter().rev().fold(source.to_owned(), insert))
}

/// The filter for both operands of the token in the middle.
fn filter_for([before, operator, next]: [&str; 3], joins_text: bool) -> Option<&'static str> {
    let ends_operand = |letter: char| letter.is_alphanumeric() || "_)]}'\"".contains(letter);
    // Otherwise it is a sign, unpacks arguments, or trims space in a template.
    let is_binary = before.ends_with(ends_operand) && !KEYWORDS.contains(&before) && !next.is_empty();
    let beside = |is_kind: fn(&str) -> bool| is_kind(before) || is_kind(next);
    match operator {
        _ if !is_binary => None,
        // A string literal is compared as a string.
        "<" | ">" | "<=" | ">=" | "*" => (!beside(is_text)).then_some("|number"),
        "+" | "==" | "!=" if joins_text || beside(is_string) => None,
        "+" | "-" | "/" | "//" | "%" | "**" => Some("|_operand"),
        "==" | "!=" if beside(|token| token.starts_with(|first: char| first.is_ascii_digit())) => Some("|_operand"),
        "==" | "!=" => Some("|_comparable"),
        _ => None,
    }
}

/// Whether the code builds a text, with `+` beside a string literal, or with `~` beside a comparison's operand.
fn joins_text(tokens: &[Token<'_>]) -> bool {
    let has = |mark: &str| tokens.iter().any(|(_, token)| *token == mark);
    let adds_string = |pair: &[Token<'_>]| {
        pair.iter().any(|(_, token)| *token == "+") && pair.iter().any(|(_, token)| is_string(token))
    };
    tokens.windows(2).any(adds_string) || (has("~") && (has("==") || has("!=")))
}

/// minijinja looks up filters, tests and methods only when it evaluates them.
fn check_name(token: &str, next: &str, then: &str) -> Result<(), String> {
    let test = if next == "not" { then } else { next };
    match token {
        "|" if !is_known("filter", next) => Err(format!("there is no filter {next:?}")),
        "is" if test.starts_with(char::is_alphabetic) && !is_known("test", test) => {
            Err(format!("there is no test {test:?}"))
        }
        "." if then == "(" && !methods::NAMES.contains(&next) => {
            Err(format!("there is no method {next:?}; use one of {}", methods::NAMES.join(", ")))
        }
        _ => Ok(()),
    }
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
fn tokens(source: &str, mut at: usize, is_expression: bool) -> Vec<Token<'_>> {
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
            _ if ["**", "<=", ">=", "==", "!=", "//"].iter().any(|mark| rest.starts_with(mark)) => 2,
            _ => first.len_utf8(),
        };
        at += len;
        tokens.extend((!first.is_whitespace()).then(|| (at, &rest[..len])));
    }
    tokens
}

/// Where the first operand ends, with its attributes, indexes, calls and filters.
fn operand_end(tokens: &[Token<'_>]) -> Option<usize> {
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
    is_string(token) && token.trim_matches(['"', '\'']).parse::<f64>().is_err()
}

fn is_string(token: &str) -> bool {
    token.starts_with(['"', '\''])
}

/// `kind` is `filter` or `test`.
fn is_known(kind: &str, name: &str) -> bool {
    let test = EXPRESSIONS.compile_expression_owned(format!("name is {kind}"));
    test.and_then(|test| test.eval(context! { name })).is_ok_and(|known| known.is_true())
}
