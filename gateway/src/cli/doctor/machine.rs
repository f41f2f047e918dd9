//! The disk, the clock, the file limit and the certificates.

use std::{
    io::{self, Write},
    path::Path,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use rustix::process::{Resource, getrlimit};
use waystation_adapters::{
    common::{
        clock::{self, EARLIEST_TIME},
        envelope::format_time,
        text::describe,
    },
    net::tls,
};

use super::{Finding, nearest_existing};
use crate::{
    cli::medium::Medium,
    config::{Certificate, Config, Core},
    runtime::file_limit::connections_within,
    status::Status,
};

const SYNCS: usize = 30;
const SYNC_TIME: Duration = Duration::from_secs(5);
const SLOW_SYNC: Duration = Duration::from_millis(50);
/// The reserve and the checkpoint, which `max_size` does not count.
const OVERHEAD: u64 = 32 << 20;
const RENEW_WITHIN_DAYS: i64 = 30;

pub fn disk(core: &Core) -> Vec<Finding> {
    let (folder, subject) = (nearest_existing(&core.store_path), format!("store {}", core.store_path.display()));
    let times = match sync_times(folder) {
        Ok(times) => times,
        Err(error) => {
            let advice = "run this as the gateway's user (`sudo -u waystation`); if it was, give that user the folder, \
                          make room, or change store.path";
            return vec![Finding::fault(subject, format!("it cannot be written: {}", describe(&error)), advice)];
        }
    };
    let kind = match Medium::of(folder) {
        Medium::Memory => {
            Finding::fault(subject, "it is in memory, and a power cut empties it", "put store.path on a disk")
        }
        Medium::Overlay => Finding::warning(
            subject,
            "it is on an overlay, which a read-only Pi forgets at each boot, and a container when it is removed",
            "put store.path on a partition or a volume of its own",
        ),
        Medium::Disk => Finding::ok(subject, "it can be written"),
    };
    let (median, worst) = (times[times.len() / 2], times[times.len() - 1]);
    let seen = format!("{median:.1?} as a rule and {worst:.1?} at worst, in {} writes of 4 KiB", times.len());
    let speed = if median > SLOW_SYNC || worst > 20 * SLOW_SYNC {
        let advice = "every acknowledgement waits this long; use an A1 or high-endurance card, or a USB disk";
        Finding::warning("sync time", seen, advice)
    } else {
        Finding::ok("sync time", seen)
    };
    vec![kind, speed, space(core, folder)]
}

/// Times appends and syncs like the journal's, in an unnamed temporary file. Returns at least one time, sorted.
fn sync_times(folder: &Path) -> io::Result<Vec<Duration>> {
    let (mut file, mut times, started) = (tempfile::tempfile_in(folder)?, Vec::new(), Instant::now());
    while times.is_empty() || (times.len() < SYNCS && started.elapsed() < SYNC_TIME) {
        let before = Instant::now();
        file.write_all(&[0x5a; 4096]).and_then(|()| file.sync_data())?;
        times.push(before.elapsed());
    }
    times.sort();
    Ok(times)
}

fn space(core: &Core, folder: &Path) -> Finding {
    let free = match rustix::fs::statvfs(folder) {
        Ok(stats) => stats.f_bavail.saturating_mul(stats.f_frsize),
        Err(error) => return Finding::warning("free space", describe(&error), "look at it with `df -h`"),
    };
    let files = std::fs::read_dir(core.store_path.join("journal")).into_iter().flatten().flatten();
    let used: u64 = files.filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum();
    let wanted = core.max_size.saturating_add(OVERHEAD).saturating_sub(used);
    let seen = format!("{} is free, and the store may grow by {}", ByteSize(free), ByteSize(wanted));
    match free {
        _ if free >= wanted => Finding::ok("free space", seen),
        ..OVERHEAD => Finding::fault("free space", seen, "make room on the disk, or messages are refused"),
        _ => Finding::warning(
            "free space",
            seen,
            "the disk fills before the store does; make room, or lower store.max_size",
        ),
    }
}

pub fn clock(config: &Config, status: Option<&Status>) -> Finding {
    let now = jiff::Timestamp::now().as_millisecond();
    let is_station = config.uplinks.iter().any(|uplink| uplink.handovers().next().is_some());
    let is_train = config.listeners.iter().any(|listener| listener.scheme == "handover");
    let advice = match (is_station, is_train) {
        (true, _) => "trains correct the times of messages taken since the last start; a clock battery covers the rest",
        (_, true) => {
            "stations take their time from this train; fit a clock battery, or set give_time: when_synchronized"
        }
        _ => "messages' times and TLS depend on it; run `timedatectl set-ntp true`, or fit a clock battery",
    };
    let uplinks = status.into_iter().flat_map(|status| status.uplinks.values());
    let error = uplinks.filter_map(|uplink| uplink.handover.as_ref()?.clock_error_s).find(|error| error.abs() > 2.0);
    let seen = |how: &str| format!("{}, {how}", format_time(now));
    match error {
        Some(error) => Finding::warning("clock", seen(&format!("{error:+.0} s off the last train's")), advice),
        None if now < EARLIEST_TIME && is_station => Finding::warning("clock", seen("which is in the past"), advice),
        None if now < EARLIEST_TIME => Finding::fault("clock", seen("which is in the past"), advice),
        None if clock::is_synchronized() => Finding::ok("clock", seen("set from the network")),
        None if Path::new("/sys/class/rtc/rtc0").exists() => Finding::ok("clock", seen("with a hardware clock")),
        None => Finding::warning("clock", seen("with no hardware clock, and not set by systemd-timesyncd"), advice),
    }
}

pub fn file_limit(core: &Core) -> Finding {
    let files = getrlimit(Resource::Nofile).maximum;
    let (_, room) = connections_within(files, core.limits.handshakes);
    let seen = format!("{} here", files.map_or("none".into(), |files| files.to_string()));
    if room >= core.limits.connections {
        return Finding::ok("file limit", format!("{seen}, enough for {} connections", core.limits.connections));
    }
    let seen = format!("{seen}, which allows {room} of the {} in limits.connections", core.limits.connections);
    Finding::warning("file limit", seen, "the systemd unit sets its own LimitNOFILE; elsewhere raise `ulimit -Hn`")
}

pub fn certificate(Certificate { owner, path, is_ca, is_servers }: &Certificate) -> Finding {
    let subject = format!("certificate {} of {owner}", path.display());
    let renew = "put a new one in its place (`waystation certs` makes private ones), and reload";
    let (from, until) = match tls::validity(path, *is_ca) {
        Ok(validity) => validity,
        Err(error) => return Finding::fault(subject, error.message, renew),
    };
    let (now, date) = (jiff::Timestamp::now().as_second(), |seconds: i64| format_time(seconds.saturating_mul(1000)));
    let old = if *is_ca { Vec::new() } else { tls::old_traits(path, *is_servers) };
    let old: String = old.iter().map(|words| format!("; {words}")).collect();
    match (until - now) / 86_400 {
        _ if now > until => Finding::fault(subject, format!("it expired at {}", date(until)), renew),
        _ if now < from => Finding::fault(subject, format!("it is not valid before {}", date(from)), "set the clock"),
        days @ ..RENEW_WITHIN_DAYS => Finding::warning(subject, format!("it expires in {days} days{old}"), renew),
        days if !old.is_empty() => Finding::warning(
            subject,
            format!("valid for {days} more days{old}"),
            "it works with Waystation and Mosquitto, but browsers and strict TLS libraries refuse it; \
             `waystation certs` makes a new one",
        ),
        days => Finding::ok(subject, format!("valid for {days} more days")),
    }
}
