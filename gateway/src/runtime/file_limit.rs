//! Fits the limits on connections to the system's limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use waystation_adapters::api::settings::Limits;

/// File descriptors reserved for the store and the uplinks, which connections may not use.
const OWN_FILES: usize = 128;

/// Raises the process's open-file limit to its hard limit, and lowers `limits` to what that allows.
pub fn raise_and_fit(limits: &mut Limits) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let (handshakes, room) = connections_within(getrlimit(Resource::Nofile).current, limits.handshakes);
    limits.handshakes = handshakes;
    if room < limits.connections {
        tracing::info!("the system's limit on open files allows {room} connections; raise it for more");
        limits.connections = room;
    }
}

/// How many handshakes, and how many connections beside them, a limit on open files has room for.
pub fn connections_within(files: Option<u64>, handshakes: usize) -> (usize, usize) {
    let files = files.and_then(|files| usize::try_from(files).ok()).unwrap_or(usize::MAX).saturating_sub(OWN_FILES);
    let handshakes = handshakes.min(files / 8).max(1);
    (handshakes, files.saturating_sub(2 * handshakes))
}
