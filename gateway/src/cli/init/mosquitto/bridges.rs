//! Mosquitto's bridges, as MQTT uplinks and routes.

use url::form_urlencoded::byte_serialize;

use super::{
    Keys, Notes,
    file::{Conf, Line, Section},
    inline, list, quoted,
};

/// The `topic` lines that have the same prefixes. An uplink has one pair of them.
#[derive(Default)]
struct Mapping {
    local: String,
    remote: String,
    up: Vec<String>,
    down: Vec<String>,
}

/// Returns the uplinks and their routes.
pub fn convert(conf: &mut Conf, notes: &mut Notes) -> (Vec<(String, Keys)>, Vec<Keys>) {
    let (mut sections, mut uplinks, mut routes) = (std::mem::take(&mut conf.bridges), Vec::new(), Vec::new());
    for section in &mut sections {
        let written = section.take("connection").unwrap_or_default();
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let client_id =
            section.take("remote_clientid").or(section.take("clientid")).unwrap_or(format!("{host}.{written}"));
        let mut state_topic = section.take("notification_topic").filter(|_| {
            section.take_flag("notifications") != Some(false)
                && section.take_flag("notifications_local_only") != Some(true)
        });
        let mappings = mappings(section.take_all(&["topic"]), notes);
        let common = match connection(conf, section, mappings.iter().any(|mapping| !mapping.down.is_empty())) {
            Ok(common) => common,
            Err(cause) => {
                notes.push(format!("the bridge {written} is left out: {cause}"));
                section.0.clear();
                continue;
            }
        };
        let name: String = written
            .chars()
            .take(48)
            .map(|own| if own.is_ascii_alphanumeric() || own == '_' { own } else { '-' })
            .collect();
        let numbered = |name: &str, at: usize| if at == 0 { name.into() } else { format!("{name}.{}", at + 1) };
        if mappings.len() > 1 {
            notes.push(format!(
                "the bridge {written} has {} pairs of prefixes, and each becomes an uplink with a client id of its own",
                mappings.len()
            ));
        }
        for (at, Mapping { local, remote, up, down }) in mappings.iter().enumerate() {
            let mut keys = common.clone();
            keys.retain(|(key, _)| *key != "bridge_flag" || !down.is_empty());
            keys.push(("client_id", quoted(&numbered(&client_id, at))));
            keys.extend(state_topic.take().map(|topic| ("state_topic", quoted(&topic))));
            let prefixes = [("local_prefix", local), ("remote_prefix", remote)];
            keys.extend(
                prefixes.iter().filter(|(_, prefix)| !prefix.is_empty()).map(|(key, prefix)| (*key, quoted(prefix))),
            );
            let filters =
                |prefix: &str, patterns: &[String]| list(patterns.iter().map(|own| quoted(&[prefix, own].concat())));
            keys.extend((!down.is_empty()).then(|| ("subscribe", filters(remote, down))));
            uplinks.push((numbered(&name, at), keys));
            if !up.is_empty() {
                let mut route = vec![("match", filters(local, up)), ("to", quoted(&numbered(&name, at)))];
                // What came down a bridge does not go up it again.
                let others = (0..mappings.len()).filter(|other| *other != at && !mappings[*other].down.is_empty());
                let others: Vec<String> = others.map(|other| format!("'{}'", numbered(&name, other))).collect();
                let when = || quoted(&format!("via | default('') not in {}", list(others.clone())));
                route.extend((!others.is_empty()).then(|| ("when", when())));
                routes.push(route);
            }
        }
    }
    conf.bridges = sections;
    (uplinks, routes)
}

/// Each line is `PATTERN [[[out | in | both] QOS] LOCAL-PREFIX REMOTE-PREFIX]`.
fn mappings(lines: Vec<Line>, notes: &mut Notes) -> Vec<Mapping> {
    let mut mappings = Vec::<Mapping>::new();
    for Line { place, value, .. } in lines {
        let mut words = value.split_whitespace().map(|word| if word == "\"\"" { "" } else { word });
        let pattern = words.next().unwrap_or_default();
        let mut words = words.take_while(|word| !word.starts_with('#'));
        let [direction, _qos, local, remote] = ["out", "0", "", ""].map(|default| words.next().unwrap_or(default));
        let (is_up, is_down) = (matches!(direction, "out" | "both"), matches!(direction, "in" | "both"));
        if pattern.is_empty() || !(is_up || is_down) {
            notes.push(format!("{place}: topic is not carried over: it needs a pattern, and out, in or both"));
            continue;
        }
        let at =
            mappings.iter().position(|known| known.local == local && known.remote == remote).unwrap_or_else(|| {
                mappings.push(Mapping { local: local.into(), remote: remote.into(), ..Mapping::default() });
                mappings.len() - 1
            });
        mappings[at].up.extend(is_up.then(|| pattern.into()));
        mappings[at].down.extend(is_down.then(|| pattern.into()));
    }
    mappings
}

/// The keys that say how to reach the far broker.
fn connection(conf: &Conf, section: &mut Section, subscribes: bool) -> Result<Keys, String> {
    if section.get("bridge_psk").is_some() {
        return Err("Waystation has no TLS with pre-shared keys".into());
    }
    if let Some(line) = section.get("local_username") {
        return Err(format!("{}: no ACL applies to an uplink, so more messages could cross it", line.place));
    }
    let files = [("ca", "bridge_cafile"), ("cert", "bridge_certfile"), ("key", "bridge_keyfile")];
    let mut tls: Keys = files.iter().filter_map(|(ours, key)| Some((*ours, conf.path(&section.take(key)?)))).collect();
    // A folder of authorities is nearly always the system's, which an uplink without `ca` trusts.
    let is_systems = section.take_with("bridge_capath", |path| path.starts_with("/etc/ssl/certs").then_some(()));
    if section.get("bridge_capath").is_some() && section.get("bridge_cafile").is_none() && tls.is_empty() {
        return Err("give its authorities as one bridge_cafile".into());
    }
    let scheme = if tls.is_empty() && is_systems.is_none() { "mqtt" } else { "mqtts" };
    tls.extend(section.take("bridge_alpn").map(|protocol| ("alpn", quoted(&protocol))));

    let mut part = |keys: [&str; 2]| {
        let text = section.take(keys[0]).or(section.take(keys[1]))?;
        Some(byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20"))
    };
    let login = match (part(["remote_username", "username"]), part(["remote_password", "password"])) {
        (Some(user), Some(password)) => format!("{user}:{password}@"),
        (Some(user), None) => format!("{user}@"),
        (None, _) => String::new(),
    };
    let addresses = section.take("address").or(section.take("addresses")).ok_or("it has no address")?;
    let url = |address: &str| {
        let (host, port) = address.rsplit_once(':').unwrap_or((address, "1883"));
        let host = if host.contains(':') && !host.starts_with('[') { format!("[{host}]") } else { host.into() };
        quoted(&format!("{scheme}://{login}{host}:{port}"))
    };
    let urls: Vec<String> = addresses.split_whitespace().take_while(|word| !word.starts_with('#')).map(url).collect();
    // The addresses may lead to one broker, where two connections under one client id would throw each other out.
    let spare = |url: &String| inline(&vec![("url", url.clone()), ("connect", "on_demand".into())]);
    let mut keys = vec![match &urls[..] {
        [] => return Err("it has no address".into()),
        [only] => ("url", only.clone()),
        [first, spares @ ..] => ("paths", list(std::iter::once(first.clone()).chain(spares.iter().map(spare)))),
    }];
    keys.extend((!tls.is_empty()).then(|| ("tls", inline(&tls))));

    let versions = [("mqttv311", "3.1.1"), ("mqttv50", "5")];
    let version = section.take_with("bridge_protocol_version", |text| versions.iter().find(|(own, _)| *own == text));
    let version = version.map_or("3.1.1", |(_, ours)| ours);
    keys.push(("version", quoted(version)));
    keys.push(("keep_alive", format!("{}s", section.take_number("keepalive_interval").unwrap_or(60).max(5))));
    let is_flagged = section.take_flag("try_private") != Some(false);
    keys.extend((subscribes && !is_flagged && version != "5").then(|| ("bridge_flag", "false".into())));
    keys.extend((section.take_flag("bridge_outgoing_retain") == Some(false)).then(|| ("retain", "false".into())));
    Ok(keys)
}
