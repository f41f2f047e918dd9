//! Real RabbitMQ nodes. Most tests share one, since it takes a while to start; it ends when the test binary does.

use std::{
    net::TcpStream,
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU32, Ordering},
    },
};

use lapin::{
    Channel, Connection, ConnectionProperties, ExchangeKind,
    message::Delivery,
    options::{BasicGetOptions, ExchangeDeclareOptions, QueueDeclareOptions},
    types::FieldTable,
};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{free_port, make_certs, run, wait_until};

pub const SERVER: &str = "/usr/lib/rabbitmq/bin/rabbitmq-server";
/// The broker closes the channel over a larger message.
pub const MAX_MESSAGE: usize = 100_000;

/// Runs its arguments, and kills them at the end of its input. `SWEEP` is then removed.
const WATCHDOG: &str = r#"
    setsid "$@" </dev/null >>"$HOME/console.log" 2>&1 & server=$!
    cat >/dev/null
    kill -9 "-$server"; wait; [ -z "$SWEEP" ] || rm -rf "$SWEEP""#;

static RABBIT: LazyLock<RwLock<Rabbit>> = LazyLock::new(|| RwLock::new(Rabbit::cluster(1).remove(0)));

pub struct Rabbit {
    pub name: String,
    /// For AMQP 0-9-1 and 1.0.
    pub port: u16,
    pub tls_port: u16,
    pub stomp_port: u16,
    pub stomp_tls_port: u16,
    pub mqtt_port: u16,
    pub certs: PathBuf,
    environment: Vec<(&'static str, String)>,
    runtime: tokio::runtime::Runtime,
    server: Option<Watched>,
    _epmd: Arc<Watched>,
}

struct Watched(Child);

impl Watched {
    fn spawn(arguments: &[&str], environment: &[(&'static str, String)]) -> Self {
        let mut watchdog = Command::new("bash");
        watchdog
            .args(["-c", WATCHDOG, "watchdog"])
            .args(arguments)
            .env_remove("SWEEP")
            .envs(environment.iter().cloned());
        Self(watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.0.wait();
    }
}

/// A name that no other test uses.
pub fn unique(what: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("{what}{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

impl Rabbit {
    pub fn shared() -> RwLockReadGuard<'static, Self> {
        RABBIT.read()
    }

    /// For a test that disturbs the whole broker.
    pub fn alone() -> RwLockWriteGuard<'static, Self> {
        RABBIT.write()
    }

    /// Nodes of a test's own.
    pub fn cluster(size: usize) -> Vec<Self> {
        let (folder, epmd_port) = (tempfile::tempdir().unwrap().keep(), free_port().to_string());
        let (certs, path) = (make_certs(&folder), folder.display().to_string());
        let epmd = Watched::spawn(
            &["epmd", "-port", &epmd_port, "-address", "127.0.0.1"],
            &[("HOME", path.clone()), ("SWEEP", path)],
        );
        let (epmd, names) =
            (Arc::new(epmd), (0..size).map(|node| format!("test{epmd_port}-{node}@localhost")).collect::<Vec<_>>());
        let peers: String = (1..)
            .zip(&names)
            .map(|(at, name)| format!("cluster_formation.classic_config.nodes.{at} = {name}\n"))
            .collect();
        let prepare = |name: &String| {
            let ([port, tls_port, stomp_port, stomp_tls_port, mqtt_port], home) =
                ([(); 5].map(|()| free_port()), folder.join(name));
            let at = |name: &str| home.join(name).display().to_string();
            let config = format!(
                "listeners.tcp.1 = 127.0.0.1:{port}\nlisteners.ssl.1 = 127.0.0.1:{tls_port}\nmax_message_size = {MAX_MESSAGE}\n\
                 stomp.listeners.tcp.1 = 127.0.0.1:{stomp_port}\nstomp.listeners.ssl.1 = 127.0.0.1:{stomp_tls_port}\n\
                 mqtt.listeners.tcp.1 = 127.0.0.1:{mqtt_port}\n\
                 ssl_options.cacertfile = {0}/ca.pem\nssl_options.certfile = {0}/localhost.pem\nssl_options.keyfile = {0}/localhost.key\n\
                 ssl_options.verify = verify_peer\nssl_options.fail_if_no_peer_cert = true\ndistribution.listener.interface = 127.0.0.1\n\
                 cluster_formation.discovery_retry_limit = 1\n{peers}",
                certs.display()
            );
            std::fs::create_dir(&home).unwrap();
            std::fs::write(at("rabbitmq.conf"), config)
                .and_then(|()| std::fs::write(at("plugins"), "[rabbitmq_stomp,rabbitmq_amqp1_0,rabbitmq_mqtt]."))
                .unwrap();
            let environment = vec![
                ("HOME", at("")),
                ("ERL_EPMD_PORT", epmd_port.clone()),
                ("ERL_EPMD_ADDRESS", "127.0.0.1".into()),
                ("RABBITMQ_ERLANG_COOKIE", "test".into()),
                ("RABBITMQ_NODENAME", name.clone()),
                ("RABBITMQ_DIST_PORT", free_port().to_string()),
                ("RABBITMQ_MNESIA_BASE", at("data")),
                ("RABBITMQ_LOG_BASE", at("log")),
                ("RABBITMQ_CONFIG_FILE", at("rabbitmq.conf")),
                ("RABBITMQ_ENABLED_PLUGINS_FILE", at("plugins")),
                (
                    "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS",
                    "+sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false -setcookie test".into(),
                ),
            ];
            let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
            let (name, certs, _epmd) = (name.clone(), certs.clone(), Arc::clone(&epmd));
            Self {
                name,
                port,
                tls_port,
                stomp_port,
                stomp_tls_port,
                mqtt_port,
                certs,
                environment,
                runtime,
                server: None,
                _epmd,
            }
        };
        let mut nodes: Vec<Self> = names.iter().map(prepare).collect();
        // One at a time, so that each finds the first.
        nodes.iter_mut().for_each(Self::start);
        nodes
    }

    pub fn start(&mut self) {
        self.server = Some(Watched::spawn(&[SERVER], &self.environment));
        for port in [self.stomp_port, self.stomp_tls_port, self.mqtt_port, self.port, self.tls_port] {
            wait_until(&format!("RabbitMQ {}", self.name), || TcpStream::connect(("127.0.0.1", port)).is_ok());
        }
    }

    pub fn kill(&mut self) {
        self.server = None;
    }

    /// It says what became of each queue after a kill.
    pub fn log(&self) -> String {
        let (_, folder) = self.environment.iter().find(|(name, _)| *name == "RABBITMQ_LOG_BASE").unwrap();
        std::fs::read_to_string(format!("{folder}/{}.log", self.name)).unwrap()
    }

    pub fn control(&self, arguments: &str) -> String {
        run(Command::new(SERVER.replace("rabbitmq-server", "rabbitmqctl"))
            .args(arguments.split(' '))
            .envs(self.environment.clone()))
    }

    /// The `tls` block that this broker takes.
    pub fn tls_block(&self) -> String {
        format!("{{ ca: {0}/ca.pem, cert: {0}/device.pem, key: {0}/device.key }}", self.certs.display())
    }

    fn with_channel<T>(&self, work: impl AsyncFnOnce(&Channel) -> lapin::Result<T>) -> T {
        let url = format!("amqp://127.0.0.1:{}", self.port);
        let done = self.runtime.block_on(async {
            let connection = Connection::connect(&url, ConnectionProperties::default()).await?;
            let result = work(&connection.create_channel().await?).await?;
            connection.close(200, "".into()).await.map(|()| result)
        });
        done.unwrap()
    }

    pub fn declare_exchange(&self, name: &str) {
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        self.with_channel(async |channel| {
            channel.exchange_declare(name.into(), ExchangeKind::Topic, durable, FieldTable::default()).await
        });
    }

    pub fn declare_queue(&self, name: &str) {
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        self.with_channel(async |channel| channel.queue_declare(name.into(), durable, FieldTable::default()).await);
    }

    /// Binds a queue with the exchange's name to it.
    pub fn bind(&self, name: &str, key: &str) {
        self.bind_queue(name, name, key);
    }

    pub fn bind_queue(&self, name: &str, exchange: &str, key: &str) {
        self.declare_queue(name);
        self.with_channel(async |channel| {
            channel
                .queue_bind(name.into(), exchange.into(), key.into(), Default::default(), FieldTable::default())
                .await
        });
    }

    pub fn publish(&self, exchange: &str, key: &str, payload: &[u8], properties: lapin::BasicProperties) {
        self.with_channel(async |channel| {
            channel.confirm_select(Default::default()).await?;
            channel
                .basic_publish(exchange.into(), key.into(), Default::default(), payload, properties)
                .await?
                .await
                .map(drop)
        });
    }

    /// Takes all that a queue holds.
    pub fn drain(&self, queue: &str) -> Vec<Delivery> {
        self.with_channel(async |channel| {
            let mut deliveries = Vec::new();
            while let Some(message) = channel.basic_get(queue.into(), BasicGetOptions { no_ack: true }).await? {
                deliveries.push(message.delivery);
            }
            Ok(deliveries)
        })
    }

    /// The id and body of each message that a queue holds.
    pub fn messages(&self, queue: &str) -> Vec<(String, Vec<u8>)> {
        self.drain(queue)
            .into_iter()
            .map(|message| (message.properties.message_id().as_ref().unwrap().to_string(), message.data))
            .collect()
    }
}
