//! What a process has used, from `/proc`, and the machine's energy counter.

use std::{fs, time::Duration};

/// Linux reports times in hundredths of a second, whatever its own tick is.
const TICK: Duration = Duration::from_millis(10);
const ENERGY: &str = "/sys/class/powercap/intel-rapl:0";

#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub cpu: Duration,
    pub resident_mib: f64,
    /// The part of resident memory that is not file-backed. The kernel can drop file-backed pages.
    pub anonymous_mib: f64,
    pub peak_mib: f64,
    /// Bytes written to storage, in whole pages. Unknown for another user's process.
    pub written: Option<u64>,
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

impl Usage {
    pub fn of(pid: u32) -> Option<Self> {
        let read = |name: &str| fs::read_to_string(format!("/proc/{pid}/{name}")).ok();
        let (stat, status) = (read("stat")?, read("status")?);
        // The process name before the times is in parentheses, and may contain spaces.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        let mebibytes = |name: &str| field(&status, name).map(|kibibytes| kibibytes as f64 / 1024.0);
        Some(Self {
            cpu: TICK * times.map(|ticks| ticks.parse::<u32>().ok()).sum::<Option<u32>>()?,
            resident_mib: mebibytes("VmRSS:")?,
            anonymous_mib: mebibytes("RssAnon:")?,
            peak_mib: mebibytes("VmHWM:")?,
            written: read("io").and_then(|io| field(&io, "write_bytes:")),
        })
    }

    pub fn own() -> Option<Self> {
        Self::of(std::process::id())
    }
}

/// The share of one core that was used between two samples, in percent.
pub fn cpu_percent(before: Option<Usage>, after: Option<Usage>, time: Duration) -> Option<f64> {
    Some(100.0 * after?.cpu.saturating_sub(before?.cpu).div_duration_f64(time))
}

/// Steal time: how long a virtual machine's host has kept its cores waiting.
pub fn stolen() -> Option<Duration> {
    Some(TICK * fs::read_to_string("/proc/stat").ok()?.split_whitespace().nth(8)?.parse::<u32>().ok()?)
}

/// The CPU time of the threads that live now, to the nanosecond.
pub fn exact_cpu(pid: u32) -> Option<Duration> {
    let of_thread = |thread: fs::DirEntry| field(&fs::read_to_string(thread.path().join("schedstat")).ok()?, "");
    let threads = fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
    Some(Duration::from_nanos(threads.filter_map(of_thread).sum())).filter(|time| !time.is_zero())
}

/// A reading of the processor package's counter, where there is one and we may read it.
pub struct Energy(u64);

impl Energy {
    fn microjoules(name: &str) -> Option<u64> {
        field(&fs::read_to_string(format!("{ENERGY}/{name}")).ok()?, "")
    }

    pub fn now() -> Option<Self> {
        Self::microjoules("energy_uj").map(Self)
    }

    pub fn joules_since(&self) -> Option<f64> {
        let now = Self::now()?.0;
        let wrapped = if now < self.0 { Self::microjoules("max_energy_range_uj")? } else { 0 };
        Some((now + wrapped).checked_sub(self.0)? as f64 / 1e6)
    }
}
