//! One real RabbitMQ for all tests, since it takes a while to start. It ends when the test binary does.

use std::{
    net::TcpStream,
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{
        LazyLock,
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

/// Starts both servers, waits for the end of its input, and kills what it started.
const WATCHDOG: &str = r#"
    epmd -port "$ERL_EPMD_PORT" -address 127.0.0.1 & epmd=$!
    setsid "$1" </dev/null >"$HOME/console.log" 2>&1 & server=$!
    cat >/dev/null
    kill -9 "-$server" "$epmd"; wait; rm -rf "$HOME""#;

static RABBIT: LazyLock<RwLock<Rabbit>> = LazyLock::new(|| RwLock::new(Rabbit::start()));

pub struct Rabbit {
    pub port: u16,
    pub tls_port: u16,
    pub certs: PathBuf,
    environment: Vec<(&'static str, String)>,
    runtime: tokio::runtime::Runtime,
    _watchdog: Child,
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

    fn start() -> Self {
        let (home, port, tls_port) = (tempfile::tempdir().unwrap().keep(), free_port(), free_port());
        let (certs, at) = (make_certs(&home), |name: &str| home.join(name).display().to_string());
        let config = format!(
            "listeners.tcp.1 = 127.0.0.1:{port}\nlisteners.ssl.1 = 127.0.0.1:{tls_port}\nmax_message_size = {MAX_MESSAGE}\n\
             ssl_options.cacertfile = {0}/ca.pem\nssl_options.certfile = {0}/localhost.pem\nssl_options.keyfile = {0}/localhost.key\n\
             ssl_options.verify = verify_peer\nssl_options.fail_if_no_peer_cert = true\ndistribution.listener.interface = 127.0.0.1\n",
            certs.display()
        );
        std::fs::write(at("rabbitmq.conf"), config).and_then(|()| std::fs::write(at("plugins"), "[].")).unwrap();
        let environment = vec![
            ("HOME", at("")),
            ("ERL_EPMD_PORT", free_port().to_string()),
            ("ERL_EPMD_ADDRESS", "127.0.0.1".into()),
            ("RABBITMQ_NODENAME", format!("test{port}@localhost")),
            ("RABBITMQ_DIST_PORT", free_port().to_string()),
            ("RABBITMQ_MNESIA_BASE", at("data")),
            ("RABBITMQ_LOG_BASE", at("log")),
            ("RABBITMQ_CONFIG_FILE", at("rabbitmq.conf")),
            ("RABBITMQ_ENABLED_PLUGINS_FILE", at("plugins")),
            ("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", "+sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false".into()),
        ];
        let mut watchdog = Command::new("bash");
        watchdog.args(["-c", WATCHDOG, "watchdog", SERVER]).envs(environment.clone()).stdin(Stdio::piped());
        let watchdog = watchdog.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        wait_until(&format!("RabbitMQ, whose log is in {}", at("")), || {
            [port, tls_port].iter().all(|port| TcpStream::connect(("127.0.0.1", *port)).is_ok())
        });
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        Self { port, tls_port, certs, environment, runtime, _watchdog: watchdog }
    }

    pub fn control(&self, arguments: &str) {
        run(Command::new(SERVER.replace("rabbitmq-server", "rabbitmqctl"))
            .args(arguments.split(' '))
            .envs(self.environment.clone()));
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

    /// Binds a queue with the exchange's name to it.
    pub fn bind(&self, name: &str, key: &str) {
        self.with_channel(async |channel| {
            channel
                .queue_declare(
                    name.into(),
                    QueueDeclareOptions { durable: true, ..Default::default() },
                    FieldTable::default(),
                )
                .await?;
            channel.queue_bind(name.into(), name.into(), key.into(), Default::default(), FieldTable::default()).await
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
