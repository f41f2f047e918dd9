//! The status as plain text, for `waystation status` and the admin address's `/status.txt`.

use std::time::Duration;

use bytesize::ByteSize;
use waystation_adapters::{
    common::text::printable,
    engine::{
        contacts::{ContactStatus, HandoverStatus},
        routes::stage::RaisedAlarm,
    },
};

use crate::status::{BudgetStatus, Status};

const MAX_LISTED: usize = 10;

pub fn render(status: &Status) -> String {
    let store = &status.store;
    let mut out = format!(
        "{}: up {}, store {} of {}\n",
        status.node,
        age(status.uptime_s),
        ByteSize(store.used_bytes),
        ByteSize(store.max_bytes)
    );
    let mut notes: Vec<String> = store.refusing.iter().map(|cause| format!("REFUSING MESSAGES: {cause}")).collect();
    notes.extend(status.fleet.as_ref().and_then(|fleet| fleet.configuration.clone()));

    let listeners = status.listeners.iter().map(|(name, listener)| {
        if listener.dead > 0 {
            notes.push(format!(
                "{name}: {} messages that no route wants; see `waystation dead list {name}`",
                listener.dead
            ));
        }
        let removed = listener.dead_removed.iter().filter(|(_, count)| **count > 0);
        notes.extend(removed.map(|(how, count)| format!("{name}: {count} dead letters {how}")));
        [
            name.clone(),
            listener.url.clone(),
            listener.clients.to_string(),
            listener.accepted.to_string(),
            listener.refused.to_string(),
        ]
    });
    out += &table(["LISTENER", "URL", "CLIENTS", "ACCEPTED", "REFUSED"], listeners.collect());

    let sources = status.sources.iter().map(|(name, source)| {
        let problem = source.last_error.iter().zip(&source.advice);
        notes.extend(problem.map(|(cause, advice)| format!("{name}: {cause}; {advice}")));
        let [accepted, errors, missed] = [source.accepted, source.errors, source.missed].map(|count| count.to_string());
        [name.clone(), source.url.clone(), source.state.name().into(), accepted, errors, missed]
    });
    out += &table(["SOURCE", "URL", "STATE", "ACCEPTED", "ERRORS", "MISSED"], sources.collect());

    let uplinks = status.uplinks.iter().map(|(name, uplink)| {
        notes.extend(uplink.last_error.iter().map(|cause| format!("{name}: {cause}")));
        notes.extend(
            uplink
                .removed()
                .into_iter()
                .filter(|(_, count)| *count > 0)
                .map(|(how, count)| format!("{name}: {count} {how}")),
        );
        notes.extend(
            uplink
                .path
                .iter()
                .zip(&uplink.path_reason)
                .map(|(path, reason)| format!("{name} uses path {path}: {reason}")),
        );
        let refused = uplink.refused.iter().take(MAX_LISTED);
        notes.extend(refused.map(|own| format!("{name}: {} kept aside on {}: {}", own.messages, own.topic, own.cause)));
        if let Some(more @ 1..) = uplink.refused.len().checked_sub(MAX_LISTED) {
            notes.push(format!("{name}: {more} more topics are refused; `waystation status --json` has all"));
        }
        let of_paths = uplink.paths.iter().map(|path| (format!("{name}/{}", path.name), &path.budget));
        notes.extend(of_paths.chain([(name.clone(), &uplink.budget)]).filter_map(|(name, budget)| {
            let BudgetStatus { used, bytes, renews_in_s, .. } = budget.as_ref()?;
            let [used, bytes] = [used, bytes].map(|count| ByteSize(*count).display().si());
            Some(format!("{name} has used {used} of its budget of {bytes}, which renews in {}", age(*renews_in_s)))
        }));
        if let dead @ 1.. = uplink.commands.dead {
            notes.push(format!(
                "{name}: {dead} commands could not be taken in; see `waystation dead list commands:{name}`"
            ));
        }
        let [queued, delivered, dead] = [uplink.queued, uplink.delivered, uplink.dead].map(|count| count.to_string());
        [name.clone(), uplink.state.name().into(), queued, uplink.oldest_age_s.map_or("-".into(), age), delivered, dead]
    });
    out += &table(["UPLINK", "STATE", "QUEUED", "OLDEST", "DELIVERED", "DEAD"], uplinks.collect());

    let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
    let paths = status.uplinks.iter().flat_map(|(name, uplink)| uplink.paths.iter().map(move |path| (name, path))).map(
        |(name, path)| {
            [
                format!("{name}/{}", path.name),
                path.url.clone(),
                path.state.name().into(),
                or_dash(path.delivered.map(|count| count.to_string())),
                or_dash(path.confirm_ms.map(|time| format!("{time} ms"))),
                path.last_error.clone().unwrap_or_default(),
            ]
        },
    );
    out += &table(["PATH", "URL", "STATE", "DELIVERED", "CONFIRMS IN", "ERROR"], paths.collect());

    let stations = status.uplinks.iter().filter_map(|(name, uplink)| Some((name, uplink.handover.as_ref()?)));
    for (name, handover) in stations.clone() {
        out += &custody(name, handover);
        let overdue = handover.custody.iter().filter(|(_, held)| held.overdue > 0);
        notes.extend(overdue.map(|(train, held)| {
            format!("{name}: {} messages with {train} are overdue, and go to the next other train", held.overdue)
        }));
        notes.extend(handover.resends.first().map(|last| {
            format!("{name}: {} messages were sent again; the last had been with {}", handover.resent, last.train)
        }));
        let error = handover.clock_error_s.filter(|error| error.abs() > 2.0);
        notes.extend(
            error.map(|error| format!("{name}: this clock is {error:+.0} s off the train's, so times are corrected")),
        );
    }
    let trains = status.listeners.values().filter_map(|listener| listener.handover.as_ref());
    let commands = trains.clone().flat_map(|handover| &handover.commands).map(|(station, bag)| {
        [
            station.clone(),
            bag.waiting.to_string(),
            bag.delivered.to_string(),
            bag.expired.to_string(),
            bag.dead.to_string(),
            (bag.evicted + bag.purged + bag.damaged).to_string(),
        ]
    });
    out += &table(["COMMANDS FOR", "WAITING", "DELIVERED", "EXPIRED", "DEAD", "REMOVED"], commands.collect());
    out.extend(stations.map(|(_, handover)| handover).chain(trains).map(contacts));

    out += &alarms(&status.alarms[..status.alarms.len().min(MAX_LISTED)]);
    if let more @ 1.. = status.alarms_raised.values().sum::<u64>().saturating_sub(MAX_LISTED as u64) {
        notes.push(format!("{more} more alarms are raised; see `waystation alarms`"));
    }

    for route in &status.routes {
        notes.extend(route.last_error.iter().map(|last| {
            format!(
                "route {}: {} errors; the last: {}, for {} {}",
                route.name, route.errors, last.cause, last.topic, last.payload
            )
        }));
        if route.dead > 0 {
            notes.push(format!(
                "route {0}: {1} messages could not be reshaped; see `waystation dead list route:{0}`",
                route.name, route.dead
            ));
        }
    }
    if status.devices.silent > 0 {
        notes.push(format!("silent devices: {}; see `waystation devices`", status.devices.silent));
    }
    if status.unrouted > 0 {
        notes.push(format!(
            "{} unrouted: no route or subscriber wanted them, and the log names their topics",
            status.unrouted
        ));
    }
    if !notes.is_empty() {
        out += &format!("\n{}\n", notes.iter().map(|note| printable(note)).collect::<Vec<String>>().join("\n"));
    }
    out
}

pub fn alarms(raised: &[RaisedAlarm]) -> String {
    let row = |own: &RaisedAlarm| {
        let value = own.cause.clone().or(own.value.map(|value| value.to_string())).unwrap_or_else(|| "-".into());
        [own.alarm.clone(), own.origin.clone(), own.topic.clone(), own.since.clone(), value]
    };
    table(["ALARM", "ORIGIN", "TOPIC", "SINCE", "VALUE"], raised.iter().map(row).collect())
}

fn custody(uplink: &str, handover: &HandoverStatus) -> String {
    let trains = handover
        .custody
        .iter()
        .map(|(train, held)| [format!("in custody of {train}"), held.messages.to_string(), age(held.oldest_age_s)]);
    let waiting = ["waiting for a train".into(), handover.waiting.to_string(), "-".into()];
    table([&uplink.to_uppercase(), "MESSAGES", "HANDED OVER"], [waiting].into_iter().chain(trains).collect())
}

fn contacts(handover: &HandoverStatus) -> String {
    let row = |contact: &ContactStatus| {
        [
            contact.peer.clone(),
            contact.address.clone(),
            contact.started.clone(),
            format!("{:.1} s{}", contact.seconds, if contact.open { ", open" } else { "" }),
            contact.messages.to_string(),
            ByteSize(contact.bytes).to_string(),
            contact.receipts.to_string(),
        ]
    };
    table(
        ["CONTACT", "ADDRESS", "STARTED", "LASTED", "MESSAGES", "SIZE", "RECEIPTS"],
        handover.contacts.iter().take(5).map(row).collect(),
    )
}

/// Formats an age using its two largest nonzero units at most.
pub fn age(seconds: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    text.split(' ').take(2).collect::<Vec<&str>>().join(" ")
}

/// Aligned columns after a blank line, or nothing if there are no rows.
pub fn table<const N: usize>(header: [&str; N], rows: Vec<[String; N]>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let rows: Vec<[String; N]> =
        std::iter::once(header.map(String::from)).chain(rows).map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line =
        |row: &[String; N]| row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().fold("\n".into(), |out, row| out + line(row).trim_end() + "\n")
}
