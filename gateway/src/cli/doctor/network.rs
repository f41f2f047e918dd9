//! Checks ports and uplinks, using a running gateway's status or else by trying them.

use std::{
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use rustix::fs::{Access, access};
use url::Url;
use waystation_adapters::{
    api::uplink::{Health, State, UplinkContext},
    common::{
        settings::{is_path_scheme, written_path},
        text::describe,
    },
    engine::broker::{Broker, Node},
};
use waystation_store::{Options, Store, WhenFull};

use super::{Finding, Level, nearest_existing};
use crate::{
    config::{Carrier, Config, DEFAULT_ADMIN, PathConfig, UplinkConfig},
    forwarder::IDLE,
    status::Status,
};

const KEPT: &str = "its messages are kept meanwhile; if it should be reachable now, check its URL and the network";
const RELOAD: &str = "reload the gateway, and read its log";

pub fn ask(config: &Config, status: &Status) -> Vec<Finding> {
    let ports = config.listeners.iter().map(|listener| {
        let subject = format!("listener {}", listener.name);
        match status.listeners.get(&listener.name) {
            Some(open) => Finding::ok(subject, format!("open at {}", open.url)),
            None => Finding::fault(subject, "the running gateway does not have it", RELOAD),
        }
    });
    let mut findings: Vec<Finding> = ports.collect();
    for uplink in &config.uplinks {
        for path in &uplink.paths {
            let found = status.uplinks.get(&uplink.name).and_then(|running| match &path.name {
                Some(name) => {
                    running.paths.iter().find(|own| own.name == *name).map(|own| (own.state, &own.last_error))
                }
                None => Some((running.state, &running.last_error)),
            });
            let subject = subject(uplink, path);
            findings.push(
                match found.map(|(state, cause)| (state, cause.as_deref().unwrap_or("it has not answered yet"))) {
                    Some((State::Online, _)) => Finding::ok(subject, "online"),
                    None | Some((State::Removed, _)) => {
                        Finding::fault(subject, "the running gateway does not have it", RELOAD)
                    }
                    Some((State::Offline, cause)) if cause == IDLE => Finding::ok(subject, cause),
                    Some((_, cause)) if matches!(path.carrier, Carrier::Handover(_)) => Finding::warning(
                        subject,
                        cause,
                        "as expected between trains; with one in range, check its Wi-Fi and key",
                    ),
                    Some((_, cause)) => Finding::warning(subject, cause, KEPT),
                },
            );
        }
    }
    for (name, uplink) in &status.uplinks {
        if uplink.state == State::Removed && uplink.queued > 0 {
            let seen = format!("it is not configured, and holds {} messages", uplink.queued);
            findings.push(Finding::warning(
                format!("uplink {name}"),
                seen,
                "give them to another with `waystation queue move`, or put it back",
            ));
        }
        if uplink.dead > 0 {
            let advice = format!("`waystation queue peek dead/{name}` has the reasons");
            findings.push(Finding::warning(format!("uplink {name}"), format!("{} dead letters", uplink.dead), advice));
        }
    }
    findings
}

fn subject(uplink: &UplinkConfig, path: &PathConfig) -> String {
    let name = path.name.as_ref().map(|name| format!(", path {name}")).unwrap_or_default();
    format!("uplink {}{name} ({})", uplink.name, path.url)
}

pub fn try_ports(config: &Config) -> Vec<Finding> {
    let listeners = config
        .listeners
        .iter()
        .filter_map(|own| Some((format!("listener {}", own.name), own.listener.address()?, own.is_tcp())));
    let admin = config.core.admin.or(DEFAULT_ADMIN.parse().ok()).map(|address| {
        let finding = try_port("admin".into(), address, true);
        // Only a warning: if no admin address is configured, the gateway starts even when the default is in use.
        let is_optional = config.core.admin.is_none() && finding.level == Level::Fault;
        Finding { level: if is_optional { Level::Warning } else { finding.level }, ..finding }
    });
    listeners.map(|(subject, address, is_tcp)| try_port(subject, address, is_tcp)).chain(admin).collect()
}

fn try_port(subject: String, address: SocketAddr, is_tcp: bool) -> Finding {
    let bound = if is_tcp { TcpListener::bind(address).map(drop) } else { UdpSocket::bind(address).map(drop) };
    let Err(error) = bound else { return Finding::ok(subject, format!("{address} is free")) };
    let seen = format!("{address}: {}", describe(&error));
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            Finding::warning(subject, seen, "the systemd unit may open ports below 1024; elsewhere choose a higher one")
        }
        io::ErrorKind::AddrNotAvailable => {
            Finding::fault(subject, seen, "this machine has no such address; 0.0.0.0 listens on all that it has")
        }
        _ => {
            let port = address.port();
            Finding::fault(
                subject,
                seen,
                format!("`sudo ss -lntup 'sport = {port}'` shows who has it; stop that, or choose another"),
            )
        }
    }
}

/// Connects and logs in as the gateway would, with an empty store behind it, and sends no message.
pub async fn try_uplinks(config: Config, folder: &Path) -> anyhow::Result<Vec<Finding>> {
    let scratch = tempfile::tempdir()?;
    let store = Store::open(scratch.path(), Options::new(Options::MIN_SIZE, WhenFull::Refuse))?;
    let broker = Broker::open(Node::new(&config.core.node), store, config.core.limits, Arc::new(config.routes))?;
    broker.close();
    let paths = config.uplinks.iter().flat_map(|uplink| uplink.paths.iter().map(move |path| (uplink, path)));
    Ok(join_all(paths.map(|(uplink, path)| try_path(&broker, uplink, path, folder))).await)
}

async fn try_path(broker: &Arc<Broker>, uplink: &UplinkConfig, path: &PathConfig, folder: &Path) -> Finding {
    let (subject, later) = (subject(uplink, path), "start the gateway, and run this again");
    let carrier = match &path.carrier {
        Carrier::Forwarder(carrier) if carrier.subscribes() => {
            return Finding::warning(subject, "not tried, since connecting would take its commands", later);
        }
        Carrier::Forwarder(carrier) => carrier,
        Carrier::Handover(_) => {
            return Finding::warning(subject, "not tried, since only a gateway meets trains", later);
        }
    };
    // Connecting would create the file or folder, perhaps with an owner other than the gateway's user.
    if path.url.split_once(':').is_some_and(|(scheme, _)| is_path_scheme(scheme)) {
        let file = folder.join(written_path(&path.url));
        return match access(nearest_existing(&file), Access::WRITE_OK) {
            Ok(()) => Finding::ok(subject, "it can be written"),
            Err(error) => {
                Finding::fault(subject, describe(&error), "give the gateway's user its folder, or choose another")
            }
        };
    }
    let context = UplinkContext::new(broker, &uplink.name, Health::new(&uplink.name));
    let context = path.name.as_ref().map_or_else(|| context.clone(), |name| context.for_path(name, Health::new(name)));
    let started = Instant::now();
    let attempt = async {
        match path.url.parse::<Url>().ok().filter(|url| url.scheme() == "coap") {
            Some(url) => ping(&url).await.map_err(|error| describe(&error)),
            None => carrier.connect(&context).await.map(drop).map_err(|fault| fault.to_string()),
        }
    };
    match tokio::time::timeout(path.timing.timeout, attempt).await {
        Ok(Ok(())) => Finding::ok(subject, format!("it answers in {:.1?}", started.elapsed())),
        Ok(Err(fault)) => Finding::warning(subject, fault, KEPT),
        Err(_) => Finding::warning(subject, format!("no answer within {:?}", path.timing.timeout), KEPT),
    }
}

/// Plain CoAP has no connection to make, but a server answers an empty confirmable message (RFC 7252, 4.3).
async fn ping(url: &Url) -> io::Result<()> {
    let found =
        tokio::net::lookup_host(format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(5683)));
    let address = found.await?.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
    let socket = tokio::net::UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
    socket.connect(address).await?;
    loop {
        socket.send(&[0x40, 0, fastrand::u8(..), fastrand::u8(..)]).await?;
        if let Ok(answer) = tokio::time::timeout(Duration::from_secs(2), socket.recv(&mut [0; 64])).await {
            return answer.map(drop);
        }
    }
}
