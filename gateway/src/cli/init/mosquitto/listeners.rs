//! Mosquitto's listeners, and who may use them.

use super::{
    Keys, Notes,
    file::{Conf, Section},
    inline, quoted,
};

/// Settings that shut someone out, and that we lack.
const RESTRICTING: [&str; 7] =
    ["plugin", "auth_plugin", "clientid_prefixes", "mount_point", "psk_hint", "crlfile", "bind_interface"];

/// `max_connections` is for each listener, and ours is for all together.
pub fn connections(conf: &mut Conf) -> Option<u64> {
    let is_open = |listener: &&mut Section| listener.get("listener").or(listener.get("port")).is_some();
    let mut open: Vec<&mut Section> = conf.listeners.iter_mut().filter(is_open).collect();
    let limit = |listener: &&mut Section| listener.get("max_connections")?.value.parse::<u64>().ok();
    let total = open.iter().map(limit).sum::<Option<u64>>().filter(|total| *total > 0)?;
    open.iter_mut().for_each(|listener| drop(listener.take("max_connections")));
    Some(total)
}

pub fn convert(conf: &mut Conf, notes: &mut Notes) -> Vec<(String, Keys)> {
    let shared = conf.global.take_all(&[&["allow_anonymous", "password_file", "acl_file"], &RESTRICTING[..]].concat());
    let (mut sections, mut listeners) = (std::mem::take(&mut conf.listeners), Vec::<(String, Keys)>::new());
    let is_only = sections.len() == 1;
    for section in &mut sections {
        let Some(address) = address(section, is_only) else { continue };
        let mut settings = Section([shared.clone(), std::mem::take(&mut section.0)].concat());
        match listener(conf, &mut settings, &address) {
            Ok(keys) => {
                let name = format!("port-{}", address.port);
                let twins = listeners.iter().filter(|(other, _)| other.split('.').next() == Some(&name)).count();
                listeners.push((if twins == 0 { name } else { format!("{name}.{}", twins + 1) }, keys));
                *section = settings;
            }
            Err(cause) => notes.push(format!("the listener on port {} is left out: {cause}", address.port)),
        }
    }
    conf.listeners = sections;
    listeners
}

struct Address {
    host: Option<String>,
    port: String,
    /// No listener is configured, so Mosquitto serves this machine alone, and lets anyone in by default.
    is_local_only: bool,
}

/// `None` for the settings before the first `listener` line, unless they open a port.
fn address(section: &mut Section, is_only: bool) -> Option<Address> {
    if let Some(line) = section.take("listener") {
        let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#')).map(String::from);
        return Some(Address { port: words.next()?, host: words.next(), is_local_only: false });
    }
    match (section.take_number("port"), section.take("bind_address")) {
        (None, None) => {
            is_only.then(|| Address { host: Some("127.0.0.1".into()), port: "1883".into(), is_local_only: true })
        }
        (port, host) => Some(Address { host, port: port.unwrap_or(1883).to_string(), is_local_only: false }),
    }
}

/// An error says why the listener would let in more than it did, or cannot work.
fn listener(conf: &Conf, settings: &mut Section, address: &Address) -> Result<Keys, String> {
    if let Some(line) = RESTRICTING.iter().find_map(|key| settings.get(key)) {
        return Err(format!(
            "{}: Waystation has no {}, and without it more clients would get in",
            line.place, line.key
        ));
    }
    if !address.port.parse::<u16>().is_ok_and(|port| port > 0) {
        return Err("Waystation listens on TCP ports only, and on no Unix socket".into());
    }
    let host = match (&address.host, settings.take("socket_domain").as_deref()) {
        (Some(host), _) if host.contains(':') => format!("[{host}]"),
        (Some(host), _) => host.clone(),
        (None, Some("ipv6")) => return Err("with socket_domain ipv6, give it an address".into()),
        (None, _) => "0.0.0.0".into(),
    };
    let is_websocket = settings.take("protocol").is_some_and(|protocol| protocol.starts_with("websockets"));
    let identity = [("cert", "certfile"), ("key", "keyfile")];
    let mut tls: Keys =
        identity.iter().filter_map(|(ours, key)| Some((*ours, conf.path(&settings.take(key)?)))).collect();
    let scheme = [["mqtt", "mqtts"], ["http", "https"]][usize::from(is_websocket)][usize::from(!tls.is_empty())];
    let mut keys = vec![("url", quoted(&format!("{scheme}://{host}:{}", address.port)))];
    keys.extend(is_websocket.then(|| ("mqtt_only", "true".into())));
    keys.extend(access(conf, settings, address, &mut tls)?);
    keys.extend((!tls.is_empty()).then(|| ("tls", inline(&tls))));
    Ok(keys)
}

fn access(conf: &Conf, settings: &mut Section, address: &Address, tls: &mut Keys) -> Result<Keys, String> {
    let (mut passwords, acl) = (settings.take("password_file"), settings.take("acl_file"));
    let by_default = address.is_local_only && passwords.is_none();
    let mut anonymous = settings.take_flag("allow_anonymous").unwrap_or(by_default);
    let mut is_set = |key| settings.take_flag(key) == Some(true);
    let (needs_certificate, by_name) = (is_set("require_certificate"), is_set("use_identity_as_username"));
    let (by_subject, id_is_user) = (is_set("use_subject_as_username"), is_set("use_username_as_clientid"));
    if (by_subject || id_is_user) && acl.is_some() {
        return Err(
            "its ACL relies on use_subject_as_username or use_username_as_clientid, which Waystation lacks".into()
        );
    }
    // Without require_certificate, Mosquitto asks no client for one.
    let (ca, mut keys) = (settings.take("cafile"), Keys::new());
    let is_login = needs_certificate && (by_name || by_subject);
    if !anonymous && passwords.is_none() && !is_login {
        return Err("it lets nobody in, since it has no password_file and no allow_anonymous true".into());
    }
    if needs_certificate {
        let ca = ca.filter(|_| !tls.is_empty()).ok_or("require_certificate needs cafile, certfile and keyfile here")?;
        tls.push(("ca", conf.path(&ca)));
        if is_login || passwords.is_none() {
            (anonymous, passwords) = (false, None);
        } else {
            keys.push(("certificate_and_login", "true".into()));
        }
    }
    keys.push(("anonymous", anonymous.to_string()));
    keys.extend(
        [("passwords", passwords), ("acl", acl)].into_iter().filter_map(|(key, path)| Some((key, conf.path(&path?)))),
    );
    // An open listener on loopback would otherwise let its clients pass for other gateways.
    keys.push(("trusted", "[]".into()));
    Ok(keys)
}
