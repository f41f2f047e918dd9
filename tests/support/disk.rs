//! ext4 on a loop device, whose power can be cut. `kill -9` leaves the page cache alive and proves nothing.

use std::{fs::File, io::Write, path::PathBuf, time::Instant};

use rustix::{
    ioctl::{Setter, ioctl, opcode},
    process::Signal,
};

use super::{Gateway, PATIENCE, Process, cannot_run, command, output, run, text, wait_until};

const EXT4_IOC_SHUTDOWN: rustix::ioctl::Opcode = opcode::read::<u32>(b'X', 125);
const EXT4_GOING_FLAGS_NOLOGFLUSH: u32 = 2;

pub struct Disk {
    pub mount_point: PathBuf,
    folder: tempfile::TempDir,
}

impl Disk {
    /// `None`, loudly, where loop devices cannot be had.
    pub fn new(mebibytes: u64) -> Option<Self> {
        if !super::available(&["root", "mkfs.ext4", "mount"]) {
            return None;
        }
        let folder = tempfile::tempdir().unwrap();
        let disk = Self { mount_point: folder.path().join("mount"), folder };
        File::create(disk.image()).and_then(|image| image.set_len(mebibytes << 20)).unwrap();
        std::fs::create_dir(&disk.mount_point).unwrap();
        run(command("mkfs.ext4 -q -m 0 -b 4096").arg(disk.image()));
        disk.mount().inspect_err(|cause| cannot_run(cause)).ok().map(|()| disk)
    }

    fn image(&self) -> PathBuf {
        self.folder.path().join("image")
    }

    fn mount(&self) -> Result<(), String> {
        let mounted = output(command("mount -o loop").arg(self.image()).arg(&self.mount_point), b"");
        if mounted.status.success() { Ok(()) } else { Err(text(&mounted.stderr)) }
    }

    /// The `store` section for a gateway on this disk.
    pub fn store_section(&self) -> String {
        format!("store: {{ path: '{}/store' }}\n", self.mount_point.display())
    }

    /// Takes every free block, as another program might.
    pub fn fill(&self) {
        let Ok(mut filler) = File::options().create(true).append(true).open(self.mount_point.join("filler")) else {
            return;
        };
        // Where it cannot have all that it asks for, it keeps what it got.
        let _ = rustix::fs::fallocate(&filler, rustix::fs::FallocateFlags::empty(), 0, 1 << 30);
        while filler.write_all(&[0; 4096]).is_ok() {}
    }

    pub fn unfill(&self) {
        let _ = std::fs::remove_file(self.mount_point.join("filler"));
    }

    /// Freezes the gateway, throws away all that has not reached the disk, and mounts what is left.
    #[allow(unsafe_code)]
    pub fn cut_power(&self, gateway: &mut Gateway) {
        freeze(gateway.process());
        // SAFETY: this request reads one u32, and that is what it is given.
        let shutdown = unsafe {
            ioctl(
                File::open(&self.mount_point).unwrap(),
                Setter::<EXT4_IOC_SHUTDOWN, u32>::new(EXT4_GOING_FLAGS_NOLOGFLUSH),
            )
        };
        shutdown.unwrap();
        gateway.kill();
        // Another test's child may hold a copy of the descriptor for the moment between its fork and its exec.
        wait_until("the unmount", || output(command("umount").arg(&self.mount_point), b"").status.success());
        // `ip netns exec` in another test keeps a copy of every mount, and with it the dead file system. A mount of
        // the same file would join that one.
        let copy = self.folder.path().join("copy");
        run(command("cp --sparse=always").arg(self.image()).arg(&copy));
        std::fs::rename(copy, self.image()).unwrap();
        self.mount().unwrap();
    }
}

/// Returns once no more of its code can run. A sync that the shutdown cuts short may return success, which no real
/// power cut does, and a gateway that still ran would acknowledge on that word.
///
/// The signal takes hold when its first thread stops. The others are not waited for, so that one may be in a sync.
fn freeze(process: &Process) {
    process.signal(Signal::STOP);
    let is_stopped = |thread: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        stat.rsplit_once(") ").is_some_and(|(_, state)| state.starts_with('T'))
    };
    let started = Instant::now();
    while !std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten().any(is_stopped) {
        assert!(started.elapsed() < PATIENCE, "the gateway does not stop");
        std::thread::yield_now();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        output(command("umount --lazy").arg(&self.mount_point), b"");
    }
}
