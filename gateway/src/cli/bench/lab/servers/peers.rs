//! Other servers, each with its default settings except for limits that would drop messages or refuse clients.

use std::{
    fs::write,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Context;

use super::{Kind, Process, Server, Started, databases, endpoints, find, find_all, free_ports};
use crate::cli::bench::lab::Lab;

pub const DEBIAN_RABBITMQ: &str = "/usr/lib/rabbitmq/bin/rabbitmq-server";

/// Its version is in the name of a folder beside its scripts, `plugins/rabbit-VERSION`.
pub fn find_rabbitmq_4() -> anyhow::Result<PathBuf> {
    let major_version = |program: &PathBuf| {
        let plugins = program.canonicalize().ok()?.parent()?.with_file_name("plugins").read_dir().ok()?;
        let major = |name: &str| name.strip_prefix("rabbit-")?.split('.').next()?.parse::<u32>().ok();
        plugins.flatten().find_map(|plugin| major(plugin.file_name().to_str()?))
    };
    let mut programs = find(DEBIAN_RABBITMQ).into_iter().chain(find_all("rabbitmq-server"));
    programs
        .find(|program| major_version(program) >= Some(4))
        .context("RabbitMQ 4 is not installed; put its rabbitmq-server on the PATH to compare with a quorum queue")
}

/// `settings` are further lines for an MQTT broker's configuration.
pub async fn start(lab: &Lab, kind: Kind, settings: &str) -> anyhow::Result<Server> {
    let (folder, certificates, command) = (lab.folder()?, lab.certificates()?, &mut Command::new(kind.program()?));
    let (mut processes, urls) = match kind {
        Kind::RabbitMq | Kind::RabbitMqQuorum => rabbitmq(command, folder.path())?,
        Kind::Prosody => prosody(command, folder.path())?,
        Kind::Postgres => databases::postgres(command, folder.path()).await?,
        Kind::InfluxDb => databases::influxdb(command, folder.path())?,
        broker => mqtt_broker(broker, settings, command, folder.path())?,
    };
    let (endpoints, server) = (endpoints(&urls, &certificates)?, processes.last_mut().context("nothing was started")?);
    for endpoint in &endpoints {
        server.wait_for_port(endpoint.remote.port).await?;
    }
    // RabbitMQ's script stays as the server's parent.
    let written = std::fs::read_to_string(folder.path().join("pid")).ok().and_then(|pid| pid.trim().parse().ok());
    let pid = written.or(Some(server.child.id()));
    Ok(Server { kind, endpoints, pid, gateway: None, _processes: processes, _folder: Some(folder) })
}

fn mqtt_broker(kind: Kind, settings: &str, command: &mut Command, folder: &Path) -> anyhow::Result<Started> {
    let [port] = free_ports()?;
    let (name, config) = match kind {
        Kind::FlashMq | Kind::FlashMqOneThread => (
            "flashmq.conf",
            format!(
                "thread_count {}\nallow_anonymous true\nlog_level warning\nclient_max_write_buffer_size 16777216\n\
                 max_qos_msg_pending_per_client 65535\nmax_qos_bytes_pending_per_client 67108864\n\
                 listen {{\nprotocol mqtt\ninet_protocol ip4\ninet4_bind_address 127.0.0.1\nport {port}\n}}\n",
                u8::from(kind == Kind::FlashMqOneThread)
            ),
        ),
        Kind::Rumqttd => (
            "rumqttd.toml",
            format!(
                "id = 0\n[router]\nid = 0\nmax_connections = 60000\nmax_outgoing_packet_count = 200\n\
                 max_segment_size = 104857600\nmax_segment_count = 10\n\
                 [v4.1]\nname = 'v4'\nlisten = '127.0.0.1:{port}'\nnext_connection_delay_ms = 0\n\
                 [v4.1.connections]\nconnection_timeout_ms = 60000\nmax_payload_size = 65536\n\
                 max_inflight_count = 100\ndynamic_filters = true\n"
            ),
        ),
        _ => (
            "mosquitto.conf",
            format!(
                "listener {port} 127.0.0.1\nallow_anonymous true\npersistence false\nlog_type error\n\
                 max_inflight_messages 1024\nmax_queued_messages 1000000\n"
            ),
        ),
    };
    write(folder.join(name), config + settings)?;
    Ok((
        vec![Process::spawn(command.arg("-c").arg(folder.join(name)), folder)?],
        vec![format!("mqtt://127.0.0.1:{port}")],
    ))
}

fn rabbitmq(command: &mut Command, folder: &Path) -> anyhow::Result<Started> {
    let [amqp, amqps, stomp, stomps, mqtt, names, cluster] = free_ports()?;
    let config = format!(
        "listeners.tcp.1 = 127.0.0.1:{amqp}\nlisteners.ssl.1 = 127.0.0.1:{amqps}\n\
         stomp.listeners.tcp.1 = 127.0.0.1:{stomp}\nstomp.listeners.ssl.1 = 127.0.0.1:{stomps}\n\
         mqtt.listeners.tcp.1 = 127.0.0.1:{mqtt}\ndistribution.listener.interface = 127.0.0.1\n\
         ssl_options.cacertfile = {0}/ca.pem\nssl_options.certfile = {0}/localhost.pem\n\
         ssl_options.keyfile = {0}/localhost.key\nssl_options.verify = verify_none\n",
        folder.with_file_name("certs").display()
    );
    write(folder.join("rabbitmq.conf"), config)?;
    write(folder.join("plugins"), "[rabbitmq_stomp,rabbitmq_mqtt].")?;
    let mut epmd = Command::new(find("epmd")?);
    let epmd = Process::spawn(epmd.args(["-address", "127.0.0.1", "-port", &names.to_string()]), folder)?;
    let files = [
        ("HOME", ""),
        ("RABBITMQ_MNESIA_BASE", "data"),
        ("RABBITMQ_LOG_BASE", "log"),
        ("RABBITMQ_CONFIG_FILE", "rabbitmq.conf"),
        ("RABBITMQ_ENABLED_PLUGINS_FILE", "plugins"),
        ("RABBITMQ_PID_FILE", "pid"),
    ];
    command.envs(files.map(|(name, file)| (name, folder.join(file)))).envs([
        ("ERL_EPMD_PORT", names.to_string()),
        ("RABBITMQ_NODENAME", format!("bench{amqp}@localhost")),
        ("RABBITMQ_DIST_PORT", cluster.to_string()),
        // Erlang's schedulers would otherwise busy-wait on the cores that the clients need.
        ("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", "+sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false".into()),
    ]);
    // An installation outside the system's packages has its own Erlang beside it.
    let beside = Path::new(command.get_program()).with_file_name("");
    let path = std::env::var_os("PATH").unwrap_or_default();
    command.env("PATH", std::env::join_paths(std::iter::once(beside).chain(std::env::split_paths(&path)))?);
    let ports = [("amqp", amqp), ("amqps", amqps), ("stomp", stomp), ("stomps", stomps), ("mqtt", mqtt)];
    let urls = ports.map(|(scheme, port)| format!("{scheme}://guest:guest@127.0.0.1:{port}"));
    Ok((vec![epmd, Process::spawn(command, folder)?], urls.into()))
}

fn prosody(command: &mut Command, folder: &Path) -> anyhow::Result<Started> {
    let ([plain, secure], accounts) = (free_ports()?, folder.join("data/localhost/accounts"));
    std::fs::create_dir_all(&accounts)?;
    write(accounts.join("bench.dat"), "return { [\"password\"] = \"bench\"; };\n")?;
    let config = format!(
        "run_as_root = true\ndata_path = 'data'\ncertificates = '../certs'\nlog = {{ warn = '*console' }}\n\
         interfaces = {{ '127.0.0.1' }}\nc2s_ports = {{ {plain} }}\nc2s_direct_tls_ports = {{ {secure} }}\n\
         modules_enabled = {{ 'saslauth', 'tls', 'smacks', 'ping' }}\nmodules_disabled = {{ 's2s' }}\n\
         c2s_require_encryption = false\nauthentication = 'internal_plain'\nnetwork_settings = {{ nagle = false }}\n\
         ssl = {{ certificate = '../certs/localhost.pem', key = '../certs/localhost.key' }}\n\
         c2s_direct_tls_ssl = {{ certificate = '../certs/localhost.pem', key = '../certs/localhost.key' }}\n\
         VirtualHost 'localhost'\n"
    );
    write(folder.join("prosody.cfg.lua"), config)?;
    let server = Process::spawn(command.args(["-F", "--config"]).arg(folder.join("prosody.cfg.lua")), folder)?;
    let urls =
        [("xmpp", plain), ("xmpps", secure)].map(|(scheme, port)| format!("{scheme}://bench:bench@localhost:{port}"));
    Ok((vec![server], urls.into()))
}
