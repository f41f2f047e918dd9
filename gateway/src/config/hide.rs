//! Masks possible secrets in a configuration line for an error message, with one asterisk per character.
//!
//! Masking works on raw text, since the file may not parse and the key before a secret may be misspelt.

use std::ops::Range;

use waystation_adapters::common::secrets;

/// Every value under these is hidden.
const SECRET_MAPS: [&str; 2] = ["headers", "tokens"];
const SECRET_KEYS: [&str; 5] = ["password", "token", "secret", "authorization", "key"];

/// `before` is the preceding lines, which show which section `line` belongs to.
pub fn hide_secrets(before: &[&str], line: &str) -> String {
    let mut hidden: Vec<Range<usize>> = Vec::new();
    let inside = parent(before, line);
    if is_like(inside, &SECRET_MAPS) || is_like(inside, &SECRET_KEYS) {
        let name = line.find(": ").filter(|_| is_like(inside, &SECRET_MAPS));
        hidden.push(name.map_or(indent(line), |at| at + 2)..line.len());
    }
    for (at, mark) in line.match_indices([':', '=']) {
        let (key, value) = (last_word(&line[..at]), at + mark.len());
        let rest = &line[value..];
        if let Some(url) = rest.strip_prefix("//") {
            hidden.extend(in_url(url).map(|part| value + 2 + part.start..value + 2 + part.end));
        } else if let Some(end) = password_len(rest) {
            hidden.push(value..value + end);
        } else if is_like(key, &SECRET_MAPS) || (is_like(key, &SECRET_KEYS) && !names_a_file(key, rest)) {
            hidden.push(value + indent(rest)..value + value_len(rest, line[..at].contains('{')));
        }
    }
    // Any long run of hex digits, so that a key is hidden wherever it has been put.
    let mut at = 0;
    for run in line.split_inclusive(|letter: char| !letter.is_ascii_hexdigit()) {
        let digits = run.bytes().filter(u8::is_ascii_hexdigit).count();
        hidden.extend((digits >= 24).then_some(at..at + digits));
        at += run.len();
    }
    let is_hidden = |at: usize| hidden.iter().any(|range| range.contains(&at)) && !in_variable(line, at);
    line.char_indices().map(|(at, letter)| if is_hidden(at) { '*' } else { letter }).collect()
}

fn indent(line: &str) -> usize {
    line.len() - line.trim_start().len()
}

fn last_word(text: &str) -> &str {
    let is_border = |letter: char| !letter.is_alphanumeric() && letter != '_';
    text.trim_end_matches(['"', '\'', ' ']).rsplit(is_border).next().unwrap_or_default()
}

/// The key that a line is indented under.
fn parent<'a>(before: &[&'a str], line: &str) -> &'a str {
    let is_content = |above: &&&str| !above.trim().is_empty() && !above.trim_start().starts_with('#');
    let above = before.iter().rev().filter(is_content).find(|above| indent(above) < indent(line));
    above.and_then(|above| above.split_once(':')).map_or("", |(key, _)| last_word(key))
}

fn is_like(word: &str, known: &[&str]) -> bool {
    let word = word.to_lowercase();
    let is_near = |known: &&str| strsim::damerau_levenshtein(&word, known) <= known.len() / 4 || word.ends_with(known);
    !matches!(word.as_str(), "routing_key" | "passwords") && known.iter().any(is_near)
}

/// Whether the value is a file name, as in `tls.key`, and so not a secret.
fn names_a_file(key: &str, rest: &str) -> bool {
    key == "key" && rest[..value_len(rest, true)].contains('.')
}

/// The length of a value. A plain value in a flow map ends at a comma. Any other value may contain commas, so it is
/// assumed to run to the end of the line.
fn value_len(rest: &str, in_flow: bool) -> usize {
    let is_plain = !rest.contains(['"', '\'', '{', '[']);
    rest.find([',', '}']).filter(|_| in_flow && is_plain).unwrap_or(rest.len())
}

/// The secret ranges in the text after `://`: the password (or a lone user name, which is a token), tokens in the path,
/// and the query.
fn in_url(rest: &str) -> impl Iterator<Item = Range<usize>> {
    let rest = rest.find("://").map_or(rest, |next| &rest[..next]);
    let login = rest.rfind('@').map(|end| rest[..end].find(':').map_or(0, |colon| colon + 1)..end);
    let end = |from: usize| rest[from..].find([' ', '"', '\'']).map_or(rest.len(), |len| from + len);
    let path = &rest[..rest.find(['?', ' ', '"', '\'']).unwrap_or(rest.len())];
    let segments = path.match_indices('/').map(|(at, _)| {
        let start = at + 1;
        start..path[start..].find('/').map_or(path.len(), |len| start + len)
    });
    let tokens: Vec<Range<usize>> = segments.filter(|segment| secrets::is_token(&path[segment.clone()])).collect();
    login.into_iter().chain(tokens).chain(rest.find('?').map(|at| at + 1..end(at)))
}

/// What follows a colon is a password if an `@` ends it, even in a URL whose start is mistyped.
fn password_len(rest: &str) -> Option<usize> {
    rest.split([' ', '"', '\'']).next()?.rfind('@').filter(|_| !rest.starts_with('/'))
}

/// Whether `at` is in a variable's name. The name is not secret and helps the reader; a default value is secret.
fn in_variable(line: &str, at: usize) -> bool {
    line.match_indices("${").any(|(start, _)| {
        let end = line[start..].find(['}', ' ']).into_iter().chain(line[start..].find(":-").map(|at| at + 1)).min();
        end.is_some_and(|len| (start..=start + len).contains(&at))
    })
}
