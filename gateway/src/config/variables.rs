//! `${NAME}`, `${NAME:-default}` and `${file:PATH}`.
//! They are filled in after parsing, so a value stays one value whatever
//! it holds, and a comment may name a variable that is not set. `$${` is a literal `${`.

/// Returns a variable's value, or a file's contents for `file:PATH`. An error says why the value cannot be read.
pub type Lookup<'a> = &'a dyn Fn(&str) -> Result<Option<String>, String>;

/// Private-use characters that replace YAML's special characters inside `${…}`, one for one.
const MASKS: [(char, char); 6] =
    [('{', '\u{f8f0}'), ('}', '\u{f8f1}'), (',', '\u{f8f2}'), ('[', '\u{f8f3}'), (']', '\u{f8f4}'), ('#', '\u{f8f5}')];

/// Masks the braces of variables, which YAML would otherwise parse as a nested map in `{ key: ${NAME} }`.
pub fn mask(text: &str) -> String {
    let (mut masked, mut rest) = (String::new(), text);
    while let Some(start) = rest.find("${") {
        let len =
            rest[start..].find(['}', '\n']).filter(|len| rest[start + len..].starts_with('}')).map_or(2, |len| len + 1);
        masked += &rest[..start];
        masked.extend(rest[start..start + len].chars().map(|letter| swap(letter, MASKS)));
        rest = &rest[start + len..];
    }
    masked + rest
}

fn swap(letter: char, pairs: [(char, char); 6]) -> char {
    pairs.into_iter().find(|(from, _)| *from == letter).map_or(letter, |(_, to)| to)
}

pub fn expand(masked: &str, lookup: Lookup<'_>) -> Result<String, String> {
    let text: String = masked.chars().map(|letter| swap(letter, MASKS.map(|(plain, mask)| (mask, plain)))).collect();
    let (mut out, mut rest) = (String::new(), text.as_str());
    while let Some((before, after)) = rest.split_once("${") {
        out += before;
        if before.ends_with('$') {
            out.push('{');
            rest = after;
            continue;
        }
        let (inside, after) =
            after.split_once('}').ok_or("`${` has no closing `}`; write `$${` for the characters themselves")?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
        let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_name && !name.starts_with("file:") {
            return Err(format!(
                "${{{inside}}} is not a variable; write ${{NAME}}, ${{NAME:-default}} or ${{file:PATH}}"
            ));
        }
        let value = lookup(name)?.filter(|value| !value.is_empty() || default.is_none()).or(default.map(String::from));
        let value = value.ok_or_else(|| match name.strip_prefix("file:") {
            Some(path) => format!("there is no file {path}"),
            None => format!("the variable {name} is not set; set it, or write ${{{name}:-default}}"),
        })?;
        out += &if is_login(&out, after) { escape_login(&value, out.ends_with("://")) } else { value };
        rest = after;
    }
    Ok(out + rest)
}

/// Whether a variable between `before` and `after` is in the `user:password@` part of a URL.
fn is_login(before: &str, after: &str) -> bool {
    let started = before.split_once("://").is_some_and(|(_, login)| !login.contains(['/', '@']));
    started && after.split_once('@').is_some_and(|(login, _)| !login.contains('/'))
}

/// Percent-encodes what would end a URL's login early. What is already encoded is left alone.
fn escape_login(value: &str, may_hold_both: bool) -> String {
    let escape = |(at, letter): (usize, char)| {
        let encoded = value.get(at + 1..at + 3).is_some_and(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
        match letter {
            '%' if encoded => letter.to_string(),
            ':' if may_hold_both => letter.to_string(),
            '/' | '?' | '#' | '@' | ':' | '\\' | '%' => format!("%{:02X}", letter as u8),
            _ => letter.to_string(),
        }
    };
    value.char_indices().map(escape).collect()
}
