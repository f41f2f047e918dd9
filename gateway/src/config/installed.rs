//! The store path and environment that the systemd unit gives the installed gateway, so that `check` and `doctor` see
//! the same set-up from a shell.

use std::{
    path::{Path, PathBuf},
    str::Chars,
};

use waystation_adapters::common::text;

pub const FILE: &str = "/etc/waystation/waystation.yaml";
const FOLDER: &str = "/etc/waystation";
pub const STORE: &str = "/var/lib/waystation";

/// The default store path for a configuration in `folder`.
pub fn store_path(folder: &Path) -> PathBuf {
    let otherwise = if folder == Path::new(FOLDER) { STORE } else { "waystation-data" };
    std::env::var_os("STATE_DIRECTORY").map_or(otherwise.into(), PathBuf::from)
}

/// A variable's value, from the environment or else from the unit's `EnvironmentFile`.
pub fn variable(folder: &Path, name: &str) -> Result<Option<String>, String> {
    match std::env::var(name) {
        Err(_) if folder == Path::new(FOLDER) => {
            std::fs::read(folder.join("environment")).map_or(Ok(None), |bytes| in_file(&bytes, name))
        }
        value => Ok(value.ok()),
    }
}

/// systemd does not support byte-order marks or UTF-16, so a variable that it would miss because of them is an error.
fn in_file(bytes: &[u8], name: &str) -> Result<Option<String>, String> {
    // A comment may be in any encoding.
    let value = assigned(&String::from_utf8_lossy(bytes), name);
    if value.is_none() && text::decode(bytes).is_ok_and(|text| assigned(&text, name).is_some()) {
        return Err(format!(
            "systemd cannot read {name} from {FOLDER}/environment; save that file as UTF-8 without a byte-order mark"
        ));
    }
    Ok(value)
}

/// The value from the last line that sets `name`.
fn assigned(text: &str, name: &str) -> Option<String> {
    let (mut rest, mut found) = (text.trim_start(), None);
    while !rest.is_empty() {
        let (line, after) = rest.split_once(['\n', '\r']).unwrap_or((rest, ""));
        rest = match line.split_once('=').filter(|_| !line.starts_with(['#', ';'])) {
            Some((key, _)) => {
                let mut letters = rest[key.len() + 1..].chars();
                let value = read_value(&mut letters);
                found = (key.trim_end() == name).then_some(value).or(found);
                letters.as_str().trim_start()
            }
            None => after.trim_start(),
        };
    }
    found
}

/// Reads a value using the quoting and backslash rules of systemd.exec(5). Both can continue it on the next line.
fn read_value(letters: &mut Chars<'_>) -> String {
    let (mut value, mut len, mut quote, mut is_bare) = (String::new(), 0, None::<char>, false);
    while let Some(letter) = letters.next() {
        match (quote, letter) {
            (Some(open), _) if open == letter => quote = None,
            (Some('"'), '\\') => match letters.next() {
                Some(next @ ('"' | '\\' | '`' | '$')) => value.push(next),
                Some('\n') | None => {}
                Some(next) => value.extend(['\\', next]),
            },
            (Some(_), _) => value.push(letter),
            (None, '\n' | '\r') => break,
            (None, '"' | '\'') if !is_bare => quote = Some(letter),
            // Unquoted whitespace is kept only if more of the value follows.
            (None, ' ' | '\t') => {
                value.extend(is_bare.then_some(letter));
                continue;
            }
            (None, _) => {
                is_bare = true;
                let meant = if letter == '\\' { letters.next() } else { Some(letter) };
                value.extend(meant.filter(|meant| !matches!(meant, '\n' | '\r')));
            }
        }
        len = value.len();
    }
    value.truncate(len);
    value
}

#[cfg(test)]
mod tests {
    #[test]
    fn encoding_that_hides_a_value_from_systemd_is_named() {
        let marked = "\u{feff}FIRST=1\r\nSECOND=2\r\n";
        let wide: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for (bytes, name) in [(marked.as_bytes(), "FIRST"), (&wide, "FIRST"), (&wide, "SECOND")] {
            assert!(super::in_file(bytes, name).unwrap_err().contains("save that file as UTF-8"));
        }
        assert_eq!(super::in_file(marked.as_bytes(), "SECOND"), Ok(Some("2".into())));
        assert_eq!(super::in_file(&wide, "THIRD"), Ok(None));
    }

    #[test]
    fn environment_file_is_read_as_systemd_reads_it() {
        let text = "# KEY=comment\nKEY=first\r\nKEY = 'a b=c'\r\nKEY2=other\n";
        assert_eq!(super::assigned(text, "KEY").as_deref(), Some("a b=c"));
        assert_eq!(super::assigned(text, "KE"), None);
        for (written, meant) in [
            (r"a\b\\c d ", r"ab\c d"),
            (r#""a\"b\$c\d""#, r#"a"b$c\d"#),
            (r"'a\b'", r"a\b"),
            ("it's", "it's"),
            ("a\\\nb", "ab"),
            ("'a\nKEY=b'", "a\nKEY=b"),
        ] {
            assert_eq!(super::assigned(&format!("KEY={written}\n"), "KEY").as_deref(), Some(meant));
        }
    }
}
