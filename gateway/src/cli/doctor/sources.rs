//! The sources, and whether the packaged service can see their serial ports.

use std::path::Path;

use futures_util::future::join_all;
use waystation_adapters::api::polling::{ALLOW_DEVICES, SourceState};

use super::Finding;
use crate::{
    config::{Config, SourceConfig},
    status::Status,
};

/// Where the unit may be, the one that overrides first.
const UNITS: [&str; 2] = ["etc/systemd/system/waystation.service", "lib/systemd/system/waystation.service"];
const DROP_INS: &str = "etc/systemd/system/waystation.service.d";

fn subject(source: &SourceConfig) -> String {
    format!("source {}", source.name)
}

/// What the running gateway says of each.
pub fn ask(config: &Config, status: &Status) -> Vec<Finding> {
    let finding = |source: &SourceConfig| {
        let Some(own) = status.sources.get(&source.name) else {
            return Finding::warning(subject(source), "the gateway does not run it", "run `waystation reload`");
        };
        let counts = format!("{}, with {} accepted and {} missed", own.state.name(), own.accepted, own.missed);
        match own.last_error.as_ref().zip(own.advice.as_ref()) {
            Some((cause, advice)) if own.state == SourceState::Offline => {
                Finding::fault(subject(source), cause, advice)
            }
            Some((cause, advice)) => Finding::warning(subject(source), cause, advice),
            None if own.missed > 0 && own.errors == 0 => {
                let advice = "its polls take longer than `every`, or the store was full; read less, or less often";
                Finding::warning(subject(source), counts, advice)
            }
            None => Finding::ok(subject(source), counts),
        }
    };
    config.sources.iter().map(finding).collect()
}

/// Looks for each one's port, files or program. It asks no device, and runs nothing.
pub async fn inspect(config: &Config) -> Vec<Finding> {
    let finding = async |source: &SourceConfig| match source.source.inspect().await {
        Ok(()) => Finding::ok(subject(source), format!("it is there; `waystation poll {}` reads it", source.name)),
        Err(problem) => Finding::fault(subject(source), problem.cause, problem.advice),
    };
    join_all(config.sources.iter().map(finding)).await
}

/// This command runs outside the service, and sees ports that the service does not.
pub fn hidden_ports(config: &Config, status: Option<&Status>) -> Vec<Finding> {
    let finding = |source: &SourceConfig| {
        let port = source.source.device()?;
        let is_read = status.and_then(|status| status.sources.get(&source.name)).is_some_and(|own| own.accepted > 0);
        let seen = format!("the packaged service hides {} (PrivateDevices)", port.display());
        (!is_read && hides_devices(Path::new("/")))
            .then(|| Finding::warning(subject(source), seen, format!("run `{ALLOW_DEVICES}` once")))
    };
    config.sources.iter().filter_map(finding).collect()
}

/// Whether the last `PrivateDevices` of the unit and its drop-ins is on.
fn hides_devices(root: &Path) -> bool {
    let drop_ins = std::fs::read_dir(root.join(DROP_INS)).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = drop_ins.filter(|path| path.extension().is_some_and(|ending| ending == "conf")).collect();
    files.sort();
    let unit = UNITS.iter().map(|unit| root.join(unit)).find(|unit| unit.exists());
    let texts: Vec<String> =
        unit.into_iter().chain(files).filter_map(|path| std::fs::read_to_string(path).ok()).collect();
    let mut values =
        texts.iter().flat_map(|text| text.lines()).filter_map(|line| line.trim().strip_prefix("PrivateDevices="));
    values.next_back().is_some_and(|value| ["true", "yes", "on", "1"].contains(&value.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packaged_unit_hides_devices_until_its_drop_in_is_there() {
        let root = tempfile::tempdir().unwrap();
        let put = |path: &Path, text: &str| {
            std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(path), text).unwrap();
        };
        assert!(!hides_devices(root.path()));
        put(UNITS[1].as_ref(), include_str!("../../../../deploy/waystation.service"));
        assert!(hides_devices(root.path()));
        put(&Path::new(DROP_INS).join("devices.conf"), include_str!("../../../../deploy/devices.conf"));
        assert!(!hides_devices(root.path()));
    }
}
