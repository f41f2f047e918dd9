//! Two hosts in network namespaces, and a link between them whose speed, delay and loss are chosen. It needs root.
//!
//! The relay cannot lose a TCP packet or carry discovery. This link carries Ethernet frames, so it can.

use std::{
    fs::File,
    io::{Read, Write},
    os::fd::AsFd,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use rustix::{
    ioctl::{Opcode, Updater, ioctl, opcode},
    thread::{LinkNameSpaceType, move_into_link_name_space},
};

use super::{clients::unique_name, lab::servers::find};

/// The two hosts' addresses, from the range reserved for documentation.
pub const ADDRESSES: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const DEVICE: &str = "wlan0";
const FRAMES_IN_THE_AIR: usize = 10_000;

/// The link's properties, which apply to each direction separately.
#[derive(Clone, Copy)]
pub struct Shape {
    pub kilobits: u32,
    pub delay: Duration,
    /// From 0 to 1.
    pub loss: f64,
}

/// A simulated radio link, which starts out of range.
pub struct Radio {
    pub hosts: [Host; 2],
    in_range: Arc<AtomicBool>,
}

pub struct Host {
    name: String,
}

/// The namespace to which this thread returns when this is dropped.
struct NamespaceGuard(File);

impl Radio {
    /// Fails with the missing prerequisite if this machine cannot create the link.
    pub fn check() -> anyhow::Result<()> {
        ensure!(rustix::process::geteuid().is_root(), "it needs root, for network namespaces");
        find("ip").and(find("tc")).map(drop)
    }

    pub async fn new(shape: Shape) -> anyhow::Result<Self> {
        let radio = Self { hosts: [Host::new()?, Host::new()?], in_range: Arc::default() };
        let near = radio.hosts[0].plug_in(ADDRESSES[0], shape).await?;
        let far = radio.hosts[1].plug_in(ADDRESSES[1], shape).await?;
        radio.carry(near.try_clone()?, far.try_clone()?, shape);
        radio.carry(far, near, shape);
        Ok(radio)
    }

    pub fn set_in_range(&self, in_range: bool) {
        self.in_range.store(in_range, Relaxed);
    }

    /// Relays frames on threads, since the runtime's timers have only millisecond resolution. The threads end when the
    /// devices are deleted.
    fn carry(&self, mut from: File, mut to: File, shape: Shape) {
        let (air, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(FRAMES_IN_THE_AIR);
        let in_range = Arc::clone(&self.in_range);
        std::thread::spawn(move || {
            let mut frame = [0; 2048];
            while let Ok(len) = from.read(&mut frame) {
                if in_range.load(Relaxed) && fastrand::f64() >= shape.loss {
                    let _ = air.try_send((Instant::now() + shape.delay, frame[..len].into()));
                }
            }
        });
        std::thread::spawn(move || {
            for (due, frame) in arrivals {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let _ = to.write(&frame);
            }
        });
    }
}

impl Host {
    fn new() -> anyhow::Result<Self> {
        let name = format!("waystation-{}", unique_name());
        run("ip", &format!("netns add {name}"))?;
        let host = Self { name };
        host.run("ip", "link set lo up").map(|()| host)
    }

    /// Runs `work` in this host's network namespace. The whole thread switches namespace, so no other task on it may
    /// create sockets or processes meanwhile.
    pub async fn inside<T>(&self, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        let _guard = NamespaceGuard(File::open("/proc/thread-self/ns/net")?);
        enter(&File::open(format!("/run/netns/{}", self.name))?)?;
        work.await
    }

    /// Creates this host's TAP device, and returns the file through which its frames are read and written.
    async fn plug_in(&self, address: &str, Shape { kilobits, .. }: Shape) -> anyhow::Result<File> {
        let tap = self.inside(async { open_tap().context("cannot make a device with /dev/net/tun") }).await?;
        self.run("ip", &format!("address add {address}/24 dev {DEVICE}"))?;
        self.run("ip", &format!("link set {DEVICE} addrgenmode none"))?;
        self.run("ip", &format!("link set {DEVICE} up"))?;
        // The token bucket must hold at least one frame, and a slow link needs a long queue to hold more than one.
        let (burst, queue) = ((kilobits / 5 * 4).max(1600), if kilobits < 1000 { "1s" } else { "50ms" });
        let shape = format!("rate {kilobits}kbit burst {burst} latency {queue}");
        self.run("tc", &format!("qdisc add dev {DEVICE} root tbf {shape}")).map(|()| tap)
    }

    fn run(&self, program: &str, arguments: &str) -> anyhow::Result<()> {
        run(program, &format!("-n {} {arguments}", self.name))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // The device's open file would keep the namespace alive.
        let _ = self.run("ip", &format!("link delete {DEVICE}"));
        let _ = run("ip", &format!("netns delete {}", self.name));
    }
}

impl Drop for NamespaceGuard {
    fn drop(&mut self) {
        let _ = enter(&self.0);
    }
}

fn enter(namespace: &File) -> rustix::io::Result<()> {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))
}

fn run(program: &str, arguments: &str) -> anyhow::Result<()> {
    let ended = Command::new(find(program)?).args(arguments.split(' ')).output()?;
    ensure!(ended.status.success(), "{program} {arguments}: {}", String::from_utf8_lossy(&ended.stderr).trim());
    Ok(())
}

#[allow(unsafe_code, reason = "only an ioctl attaches a file to a TAP device")]
fn open_tap() -> std::io::Result<File> {
    const TUNSETIFF: Opcode = opcode::write::<u32>(b'T', 202);
    const IFF_TAP_NO_PI: u16 = 0x1002;
    let (tap, mut request) = (File::options().read(true).write(true).open("/dev/net/tun")?, [0u8; 40]);
    request[..DEVICE.len()].copy_from_slice(DEVICE.as_bytes());
    request[16..18].copy_from_slice(&IFF_TAP_NO_PI.to_ne_bytes());
    // SAFETY: this request reads and writes a `struct ifreq`, which is at most these 40 bytes.
    unsafe { ioctl(&tap, Updater::<TUNSETIFF, [u8; 40]>::new(&mut request)) }?;
    Ok(tap)
}
