//! Does what `fleet ask` asks.

use std::{collections::VecDeque, io, path::PathBuf, process::Command, sync::OnceLock, time::Duration};

use axum::{
    Json,
    extract::{Path, State},
};
use bytes::Bytes;
use parking_lot::Mutex;
use waystation_adapters::common::secrets;

use crate::{
    admin::dead_letters,
    fleet::release::{
        MAX_ANSWER,
        parcel::{Ask, deflate},
    },
    runtime::Runtime,
};

const MAX_TAIL: usize = 16 << 10;
const DOCTOR_PATIENCE: Duration = Duration::from_secs(60);

static TAIL: Mutex<VecDeque<u8>> = Mutex::new(VecDeque::new());
/// The file that `waystation run` was given. A program that embeds the gateway has no `doctor`.
pub static DAEMON_FILE: OnceLock<PathBuf> = OnceLock::new();

/// A writer that keeps the end of the process's log.
pub struct LogTail;

impl io::Write for LogTail {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut tail = TAIL.lock();
        tail.extend(&bytes[bytes.len().saturating_sub(MAX_TAIL)..]);
        let surplus = tail.len().saturating_sub(MAX_TAIL);
        tail.drain(..surplus);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Deflates as much of the end of a text as an answer has room for.
pub fn pack(text: &str) -> Bytes {
    let text = secrets::hide(text);
    let mut rest = text.as_bytes();
    loop {
        match deflate(rest) {
            packed if packed.len() <= MAX_ANSWER => return packed.into(),
            _ => rest = &rest[rest.len() / 4..],
        }
    }
}

pub async fn answer(ask: &Ask, runtime: &Runtime) -> Result<String, String> {
    match ask {
        Ask::DeadRetry(name) => {
            let retried = dead_letters::retry(State(runtime.registry.clone()), Path(name.clone())).await;
            retried
                .map(|Json(done)| format!("{} dead letters are sent again\n", done.count))
                .map_err(|(_, cause)| cause)
        }
        Ask::Log => Ok(String::from_utf8_lossy(TAIL.lock().make_contiguous()).into()),
        Ask::Restart => Ok("it stops, for its service manager to start it again\n".into()),
        Ask::Doctor => {
            let file = DAEMON_FILE.get().ok_or("only `waystation run -c FILE` has a doctor")?;
            let mut doctor = Command::new(std::env::current_exe().map_err(|error| error.to_string())?);
            doctor.arg("doctor").arg("-c").arg(file).env_remove("NOTIFY_SOCKET");
            doctor.args(
                runtime
                    .admin
                    .iter()
                    .filter(|admin| admin.address.ip().is_loopback())
                    .map(|admin| format!("--admin={}", admin.address)),
            );
            let done =
                tokio::time::timeout(DOCTOR_PATIENCE, tokio::task::spawn_blocking(move || doctor.output())).await;
            let output =
                done.map_err(|_| "doctor has not ended in a minute")?.unwrap_or_else(|error| Err(error.into()));
            let output = output.map_err(|error| format!("doctor does not start: {error}"))?;
            Ok(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
        }
    }
}
