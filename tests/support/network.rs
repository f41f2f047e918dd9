//! Hosts in network namespaces of their own.

use std::{
    fs::File,
    os::fd::AsFd,
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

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
