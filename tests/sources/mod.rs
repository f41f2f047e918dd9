//! The sources that go and read their devices.

mod contract;
mod exec;
mod files;
mod load;
mod mock;
mod modbus;
mod modbus_faults;
mod reporting;
mod serial;

use std::path::Path;

use serde_json::Value;

use crate::support::{Gateway, Process, TO_FILE, command, output, payload_of, text, wait_for, wait_until};

/// A configuration with one source, `it`, whose messages go to the file.
fn yaml(keys: &str) -> String {
    format!("sources: {{ it: {{ {keys} }} }}\n{TO_FILE}")
}

/// The payloads on a topic so far.
fn arrived(gateway: &Gateway, topic: &str) -> Vec<String> {
    let is_wanted = |line: &&String| serde_json::from_str::<Value>(line).unwrap()["subject"] == topic;
    gateway.lines().iter().filter(is_wanted).map(|line| text(&payload_of(line))).collect()
}

/// The payloads on a topic, once there are at least `count`.
#[track_caller]
fn at_least(count: usize, gateway: &Gateway, topic: &str) -> Vec<String> {
    wait_for(&format!("{count} on {topic}"), || Some(arrived(gateway, topic)).filter(|found| found.len() >= count))
}

fn count(gateway: &Gateway, what: &str) -> u64 {
    gateway.status()["sources"]["it"][what].as_u64().unwrap()
}

/// The source's status, once its last error has these words.
#[track_caller]
fn fault(gateway: &Gateway, words: &str) -> Value {
    let has_words = |source: &Value| source["last_error"].as_str().is_some_and(|error| error.contains(words));
    wait_for(&format!("{words:?} from the source"), || Some(gateway.status()["sources"]["it"].take()).filter(has_words))
}

/// Whether a command succeeds with the gateway's file, and all that it prints.
fn printed(gateway: &Gateway, arguments: &str) -> (bool, String) {
    let output = output(&mut gateway.command(&format!("{arguments} -c waystation.yaml")), b"");
    (output.status.success(), text(&output.stdout) + &text(&output.stderr))
}

/// Joins two pseudo-terminals, `ours` and `theirs` in the folder, for as long as the process runs.
fn cable(folder: &Path) -> Process {
    let ends = ["ours", "theirs"].map(|name| folder.join(name));
    let cable =
        Process::spawn(command("socat").args(ends.iter().map(|end| format!("pty,rawer,link={}", end.display()))));
    wait_until("the pseudo-terminals", || ends.iter().all(|end| end.exists()));
    cable
}
