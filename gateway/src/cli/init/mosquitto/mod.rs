//! Turns a Mosquitto 2 configuration into ours.
//!
//! Each part takes the settings that it carries over, and whatever is left is named. A listener is left out whole if it
//! has a setting that shuts someone out and that cannot be carried over.

mod bridges;
mod file;
mod listeners;

use std::path::Path;

use waystation_adapters::common::{random, text::printable};

use self::file::{Conf, Section};
use super::quoted;

const MAX_MESSAGE: u64 = 32 << 20;

/// Keys and their values as YAML, in order.
type Keys = Vec<(&'static str, String)>;

/// What could not be carried over, and why.
type Notes = Vec<String>;

/// Returns the file's text, which ends with the notes as comments.
pub fn convert(path: &Path) -> anyhow::Result<(String, Notes)> {
    let (mut conf, mut notes) = (Conf::read(path)?, Notes::new());
    let mut limits = limits(&mut conf.global, &mut notes);
    limits.extend(listeners::connections(&mut conf).map(|most| ("connections", most.to_string())));
    let listeners = listeners::convert(&mut conf, &mut notes);
    let (uplinks, routes) = bridges::convert(&mut conf, &mut notes);
    let sections = std::iter::once(&conf.global).chain(&conf.listeners).chain(&conf.bridges);
    let rest = sections.flat_map(|section| &section.0);
    notes.extend(rest.map(|line| format!("{}: {} is not carried over: {}", line.place, line.key, reason(&line.key))));

    let mut text = format!("# Carried over from {}.\n", printable(&path.display().to_string()));
    text += "\n# The page and the commands that ask the gateway show every message, so they need this token.\n";
    text += &format!("admin:\n  token: {}\n", quoted(&hex::encode(random::<16>())));
    if !limits.is_empty() {
        text += &format!("\nlimits:\n{}", block(&limits, "  "));
    }
    for (title, entries) in [("listeners", listeners), ("uplinks", uplinks)].iter().filter(|(_, all)| !all.is_empty()) {
        text += &format!("\n{title}:\n");
        entries.iter().for_each(|(name, keys)| text += &format!("  {}:\n{}", quoted(name), block(keys, "    ")));
    }
    if !routes.is_empty() {
        text += "\nroutes:\n";
        routes.iter().for_each(|keys| text += &format!("  - {}\n", inline(keys)));
    }
    let notes: Notes = notes.iter().map(|note| printable(note)).collect();
    text.extend(notes.iter().enumerate().map(|(at, note)| format!("{}# {note}\n", if at == 0 { "\n" } else { "" })));
    Ok((text, notes))
}

fn block(keys: &Keys, indent: &str) -> String {
    keys.iter().map(|(key, value)| format!("{indent}{key}: {value}\n")).collect()
}

fn inline(keys: &Keys) -> String {
    format!("{{ {} }}", keys.iter().map(|(key, value)| format!("{key}: {value}")).collect::<Vec<String>>().join(", "))
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", items.into_iter().collect::<Vec<String>>().join(", "))
}

fn limits(global: &mut Section, notes: &mut Notes) -> Keys {
    let mut keys = Keys::new();
    let sizes = ["message_size_limit", "max_packet_size"].map(|key| global.take_number(key));
    if let Some(size) = sizes.into_iter().flatten().filter(|size| *size > 0).min() {
        notes.extend((size > MAX_MESSAGE).then(|| format!("messages are limited to 32 MiB, and not to {size} bytes")));
        keys.push(("message_size", size.min(MAX_MESSAGE).to_string()));
    }
    let queued = global.take_number("max_queued_bytes").filter(|bytes| *bytes > 0);
    keys.extend(queued.map(|bytes| ("session_bytes", bytes.to_string())));
    let expiry = global.take_with("persistent_client_expiration", |text| {
        let (number, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
        let (_, hours) =
            [("h", 1), ("d", 24), ("w", 168), ("m", 720), ("y", 8760)].into_iter().find(|own| own.0 == unit)?;
        number.parse::<u32>().ok().filter(|number| *number > 0).map(|number| format!("{}h", u64::from(number) * hours))
    });
    keys.extend(expiry.map(|hours| ("session_expiry", hours)));
    keys
}

fn reason(key: &str) -> &'static str {
    match key {
        "persistence" | "autosave_interval" | "autosave_on_changes" => {
            "every message is on disk before it is acknowledged"
        }
        "persistence_location" | "persistence_file" => "Mosquitto's database is not read; set store.path for our own",
        "user" | "pid_file" => "the systemd unit sets the user, and there is no pid file",
        "max_queued_messages" | "max_inflight_messages" | "max_inflight_bytes" => {
            "queues are limited in bytes, by limits.session_bytes"
        }
        "tls_version" | "ciphers" | "ciphers_tls1.3" | "dhparamfile" | "bridge_tls_version" => {
            "TLS 1.2 and 1.3 are both used, with ECDHE and AES-GCM or ChaCha20 only"
        }
        "bridge_insecure" => "the far broker's certificate is always checked against its host name",
        "restart_timeout" | "start_type" | "idle_timeout" | "threshold" => {
            "an uplink connects again by itself, without end"
        }
        "cleansession" | "local_cleansession" => "an uplink's queue and subscriptions are always kept",
        "notifications" | "notifications_local_only" => "the uplink's state is on $SYS/broker/uplinks/NAME/state",
        _ if key.starts_with("log_") || key == "connection_messages" => "the log goes to standard error",
        _ => "Waystation has no such setting, or cannot use this value",
    }
}
