//! What systemd's unit gives the installed gateway, so that `check` and `doctor` in a shell see the same set-up.

use std::path::{Path, PathBuf};

pub const FILE: &str = "/etc/waystation/waystation.yaml";
const FOLDER: &str = "/etc/waystation";
const STORE: &str = "/var/lib/waystation";

/// For a configuration in `folder` that names none.
pub fn store_path(folder: &Path) -> PathBuf {
    let otherwise = if folder == Path::new(FOLDER) { STORE } else { "waystation-data" };
    std::env::var_os("STATE_DIRECTORY").map_or(otherwise.into(), PathBuf::from)
}

/// From the environment, or else from the unit's `EnvironmentFile`.
pub fn variable(folder: &Path, name: &str) -> Option<String> {
    std::env::var(name).ok().or_else(|| {
        let file = (folder == Path::new(FOLDER)).then(|| folder.join("environment"))?;
        assigned(&std::fs::read_to_string(file).ok()?, name)
    })
}

/// The last line that sets `name` counts.
fn assigned(text: &str, name: &str) -> Option<String> {
    let value =
        text.lines().rev().find_map(|line| line.trim().strip_prefix(name)?.trim_start().strip_prefix('='))?.trim();
    let unquoted = ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
    Some(unquoted.unwrap_or(value).into())
}

#[cfg(test)]
mod tests {
    #[test]
    fn environment_file_is_read_as_systemd_reads_it() {
        let text = "# KEY=comment\nKEY=first\r\nKEY = 'a b=c'\r\nKEY2=other\n";
        assert_eq!(super::assigned(text, "KEY").as_deref(), Some("a b=c"));
        assert_eq!(super::assigned(text, "KE"), None);
    }
}
