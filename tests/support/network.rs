//! Hosts in network namespaces of their own, and the links between them.

use std::{
    fs::File,
    io::{Read, Write},
    os::fd::AsFd,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering},
        mpsc,
    },
    time::{Duration, Instant},
};

use rustix::{
    ioctl::{Updater, ioctl, opcode},
    thread::{LinkNameSpaceType, move_into_link_name_space},
};

use super::{command, output, run};

/// The two ends of every link, from the range that is kept for documentation.
pub const ADDRESSES: [&str; 2] = ["192.0.2.1", "192.0.2.2"];

pub struct Host {
    pub name: String,
}

impl Host {
    pub fn create() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let host = Self { name: format!("waystation-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed)) };
        run(&mut command(&format!("ip netns add {}", host.name)));
        host.ip("link set lo up");
        host
    }

    pub fn command(&self, line: &str) -> Command {
        command(&format!("ip netns exec {} {line}", self.name))
    }

    pub fn ip(&self, line: &str) {
        run(&mut command(&format!("ip -n {} {line}", self.name)));
    }

    /// Sockets and devices that `work` makes belong to this host.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            let namespace = File::open(format!("/run/netns/{}", self.name)).unwrap();
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        output(&mut command(&format!("ip netns delete {}", self.name)), b"");
    }
}

/// A link whose speed, delay and loss are chosen. It starts out of range.
pub struct Radio {
    in_range: Arc<AtomicBool>,
}

impl Radio {
    /// `shape` is for `tc … tbf`. Delay and loss apply in each direction.
    pub fn between(hosts: [&Host; 2], shape: &str, delay: Duration, loss: f64) -> Self {
        let (taps, in_range) = (hosts.map(|host| host.enter(open_tap)), Arc::new(AtomicBool::new(false)));
        for (end, host) in hosts.into_iter().enumerate() {
            host.ip(&format!("address add {}/24 dev wlan0", ADDRESSES[end]));
            host.ip("link set wlan0 addrgenmode none");
            host.ip("link set wlan0 up");
            run(&mut host.command(&format!("tc qdisc add dev wlan0 root tbf {shape}")));

            let (mut from, mut to, in_range) =
                (taps[end].try_clone().unwrap(), taps[1 - end].try_clone().unwrap(), Arc::clone(&in_range));
            let (air, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(10_000);
            std::thread::spawn(move || {
                let mut frame = [0; 2048];
                // It ends when the namespace is deleted, which takes the device along.
                while let Ok(len) = from.read(&mut frame) {
                    if in_range.load(Ordering::Relaxed) && fastrand::f64() >= loss {
                        let _ = air.try_send((Instant::now() + delay, frame[..len].into()));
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
        Self { in_range }
    }

    pub fn set_in_range(&self, in_range: bool) {
        self.in_range.store(in_range, Ordering::Relaxed);
    }
}

/// An Ethernet device, `wlan0`, whose frames are read and written through the file.
#[allow(unsafe_code)]
fn open_tap() -> File {
    const TUNSETIFF: rustix::ioctl::Opcode = opcode::write::<u32>(b'T', 202);
    const IFF_TAP_NO_PI: u16 = 0x1002;
    let (tap, mut request) = (File::options().read(true).write(true).open("/dev/net/tun").unwrap(), [0u8; 40]);
    request[..5].copy_from_slice(b"wlan0");
    request[16..18].copy_from_slice(&IFF_TAP_NO_PI.to_ne_bytes());
    // SAFETY: this request reads and writes a `struct ifreq`, which is at most these 40 bytes.
    unsafe { ioctl(&tap, Updater::<TUNSETIFF, [u8; 40]>::new(&mut request)) }.unwrap();
    tap
}
