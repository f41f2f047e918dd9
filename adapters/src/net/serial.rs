//! Opening a serial port, for the protocols that run on one.

use std::{
    fs::{File, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::{FileTypeExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::fs::{Access, OFlags};
use schemars::JsonSchema;
use serde::Deserialize;
use serial2_tokio::{CharSize, SerialPort, Settings, StopBits};

use super::ALLOW_DEVICES;
use crate::{
    common::{
        settings::{SettingError, Site, written_path},
        text::describe,
    },
    engine::source_health::Problem,
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Parity {
    #[default]
    None,
    Even,
    Odd,
}

/// The keys of a port, as a source's settings have them.
pub struct PortKeys {
    pub baud: Option<u32>,
    pub parity: Option<Parity>,
    pub data_bits: Option<u8>,
    pub stop_bits: Option<u8>,
}

#[derive(Debug, Clone)]
pub struct Port {
    pub path: PathBuf,
    baud: u32,
    parity: Parity,
    data_bits: CharSize,
    stop_bits: StopBits,
}

/// Keeps other sources, and `waystation poll`, off a port for as long as it is held.
pub struct PortLock(#[expect(dead_code, reason = "closing it releases the lock")] File);

impl Port {
    pub fn new(site: &Site, keys: &PortKeys) -> Result<Self, SettingError> {
        let (written, scheme) = (written_path(&site.written_url), site.url.scheme());
        if written.is_empty() || site.url.host_str().is_some_and(|host| !host.is_empty()) {
            let fault = format!("it names no port; write it with three slashes, as in {scheme}:///dev/ttyUSB0");
            return Err(SettingError::new("url", fault));
        }
        SettingError::if_idle([("url", site.url.query().is_some(), "with a query; give baud and parity as keys")])?;
        let baud = keys.baud.unwrap_or(9600);
        if !(50..=12_000_000).contains(&baud) {
            return Err(SettingError::new("baud", "it must be from 50 to 12000000"));
        }
        Ok(Self {
            path: site.folder.join(written),
            baud,
            parity: keys.parity.unwrap_or_default(),
            data_bits: CharSize::try_from(keys.data_bits.unwrap_or(8))
                .map_err(|_| SettingError::new("data_bits", "it must be from 5 to 8"))?,
            stop_bits: StopBits::try_from(keys.stop_bits.unwrap_or(1))
                .map_err(|_| SettingError::new("stop_bits", "it must be 1 or 2"))?,
        })
    }

    /// How long this many characters take, at 11 bits each.
    pub fn time_of(&self, characters: u32) -> Duration {
        Duration::from_secs(11) * characters / self.baud
    }

    /// Whether it is a pseudo-terminal, which has no wire.
    pub fn is_virtual(&self) -> bool {
        self.path.canonicalize().is_ok_and(|path| path.starts_with("/dev/pts"))
    }

    pub fn open(&self) -> Result<(SerialPort, PortLock), Problem> {
        self.inspect()?;
        let flags = (OFlags::NONBLOCK | OFlags::NOCTTY).bits().cast_signed();
        let lock = File::options().read(true).custom_flags(flags).open(&self.path);
        let lock = lock.map_err(|error| self.cannot_open(&error))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            let advice = "stop the gateway or program that has it; Modbus units on one port belong in one source";
            return Err(Problem::new(format!("{} is in use", self.path.display()), advice));
        }
        let port = SerialPort::open(&self.path, |mut settings: Settings| {
            settings.set_raw();
            settings.set_baud_rate(self.baud)?;
            settings.set_stop_bits(self.stop_bits);
            // Linux refuses these on a pseudo-terminal.
            if !self.is_virtual() {
                settings.set_char_size(self.data_bits);
                settings.set_parity(match self.parity {
                    Parity::None => serial2_tokio::Parity::None,
                    Parity::Even => serial2_tokio::Parity::Even,
                    Parity::Odd => serial2_tokio::Parity::Odd,
                });
            }
            Ok(settings)
        });
        Ok((port.map_err(|error| self.cannot_open(&error))?, PortLock(lock)))
    }

    /// Checks the port without opening it, since that resets some boards.
    pub fn inspect(&self) -> Result<(), Problem> {
        let check = |path: &Path| {
            if !path.metadata()?.file_type().is_char_device() {
                return Err(io::Error::other("it is not a serial port"));
            }
            Ok(rustix::fs::access(path, Access::READ_OK | Access::WRITE_OK)?)
        };
        check(&self.path).map_err(|error| self.cannot_open(&error))
    }

    fn cannot_open(&self, error: &io::Error) -> Problem {
        let service = format!("for the packaged service, run `{ALLOW_DEVICES}` once");
        let advice = match error.kind() {
            ErrorKind::NotFound => format!("plug the adapter in, and check its name in /dev/serial/by-id; {service}"),
            ErrorKind::PermissionDenied => format!("add the gateway's user to the group dialout; {service}"),
            _ => "check the url, and that the adapter supports this baud and parity".into(),
        };
        Problem::new(format!("cannot open {}: {}", self.path.display(), describe(error)), advice)
    }

    pub fn lost(&self, error: &io::Error) -> Problem {
        let cause = format!("{} is lost: {}", self.path.display(), describe(error));
        Problem::new(cause, "check the adapter and its cable; it is opened again when it is back")
    }
}
