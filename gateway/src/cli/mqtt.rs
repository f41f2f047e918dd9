//! `waystation pub` and `waystation sub`: an MQTT 5 client, for trying a gateway where there is no other.

use std::{
    io::{self, Read, Write},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use url::Url;
use waystation_adapters::{
    api::settings::Site,
    common::{text::printable, topic},
    net::{Remote, tls::TlsSettings},
    protocols::mqtt::{
        client::{Ending, Wire},
        codec::{
            self, Ack, Publish, PublishOut, Version,
            client::{self, Granted, Hello, Reply},
            reason,
        },
    },
};
use waystation_store::Hints;

const PATIENCE: Duration = Duration::from_secs(20);
const KEEP_ALIVE: u16 = 30;
/// The most that `limits.message_size` may be, and room for a topic and properties.
const MAX_PACKET: usize = 33 << 20;

#[derive(Args)]
#[command(next_help_heading = "Connecting")]
struct Server {
    /// The listener: mqtt:// or mqtts://[USER:PASSWORD@]HOST:PORT
    #[arg(long, default_value = "mqtt://127.0.0.1:1883", env = "WAYSTATION_URL", hide_env_values = true)]
    url: String,
    /// The authority that signed the server's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A certificate to log in with
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

#[derive(Args)]
pub struct Pub {
    topic: String,
    /// The payload [default: all of standard input]
    #[arg(allow_negative_numbers = true)]
    message: Option<String>,
    /// Take the payload from this file
    #[arg(short, long, conflicts_with = "message")]
    file: Option<PathBuf>,
    /// Keep it as the topic's value, for later subscribers
    #[arg(short, long)]
    retain: bool,
    /// Such as application/json
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    #[command(flatten)]
    server: Server,
}

#[derive(Args)]
pub struct Sub {
    /// Topic filters, with + and #
    #[arg(default_value = "#")]
    filters: Vec<String>,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Fail if no message comes for this long
    #[arg(long, value_parser = humantime::parse_duration, value_name = "TIME")]
    timeout: Option<Duration>,
    /// Write the payloads alone, byte for byte, with nothing between them
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    server: Server,
}

impl Server {
    async fn connect(self) -> anyhow::Result<(Wire, Granted)> {
        // Parsed here, since clap would print the password in its error message.
        let url = self.url.parse::<Url>().ok().filter(|url| matches!(url.scheme(), "mqtt" | "mqtts"));
        let url = url.context("--url: write mqtt://HOST:PORT or mqtts://HOST:PORT")?;
        ensure!(matches!(url.path(), "" | "/"), "--url has a path; give the topic as an argument");
        let site = Site { name: String::new(), url, written_url: String::new(), folder: PathBuf::new() };
        let tls = TlsSettings { ca: self.ca, cert: self.cert, key: self.key };
        let remote = Remote::new(&site, (tls.ca.is_some() || tls.cert.is_some()).then_some(tls), (1883, 8883))?;
        let login = site.login();
        let hello =
            Hello { receive_maximum: 256, ..Hello::clean(Version::V5, login.as_ref(), KEEP_ALIVE, MAX_PACKET as u32) };
        let log_in = async {
            let stream = remote.connect().await.map_err(|fault| match fault.to_string() {
                cause if cause.starts_with("TLS") => anyhow!(cause.replace("tls.ca", "--ca")),
                cause => anyhow!("{cause}; is the gateway running there? Name another address with --url"),
            })?;
            let mut connection = Wire::open(stream, &hello);
            match connection.log_in().await? {
                Ok(granted) => Ok((connection, granted)),
                Err(why) if matches!(why.code, reason::BAD_LOGIN | reason::NOT_AUTHORIZED) => {
                    bail!("the login is refused: {why}; put USER:PASSWORD@ in --url, or in WAYSTATION_URL")
                }
                Err(why) => bail!("the connection is refused: {why}"),
            }
        };
        timeout(PATIENCE, log_in).await.map_err(|_| anyhow!("{}:{} does not answer", remote.host, remote.port))?
    }
}

/// The next packet, unless the broker has sent DISCONNECT. It is safe to cancel.
async fn reply(connection: &mut Wire) -> anyhow::Result<Reply> {
    match connection.reply().await? {
        Reply::Disconnect(why) => Err(Ending::HungUp(Some(why)).into()),
        reply => Ok(reply),
    }
}

impl Pub {
    pub async fn run(self) -> anyhow::Result<()> {
        topic::check_name(&self.topic)?;
        ensure!(self.content_type.as_ref().is_none_or(|text| text.len() <= 255), "--content-type is too long");
        let payload = match (self.message, &self.file) {
            (Some(message), _) => message.into_bytes(),
            (None, Some(path)) => {
                std::fs::File::open(path).and_then(read).with_context(|| format!("cannot read {}", path.display()))?
            }
            (None, None) => read(io::stdin())?,
        };
        let (mut connection, granted) = self.server.connect().await?;
        let content_type = self.content_type.map(Into::into);
        let hints = Hints { qos: 1, retain: self.retain, content_type, ..Hints::default() };
        let (packet, limit) = (PublishOut::new(&self.topic, &payload, &hints, 1), granted.max_packet.min(MAX_PACKET));
        ensure!(
            packet.write(&mut connection.bytes.output, Version::V5, limit),
            "the message is larger than the gateway's limits.message_size"
        );
        let Reply::PubAck { reason: why, .. } =
            timeout(PATIENCE, reply(&mut connection)).await.context("the message is not acknowledged")??
        else {
            bail!("the broker answered out of turn");
        };
        connection.disconnect().await;
        match why.code {
            reason::SUCCESS => Ok(()),
            reason::NO_SUBSCRIBERS => {
                eprintln!("warning: no route or subscriber wants {:?}, so the message is not kept", self.topic);
                Ok(())
            }
            reason::QUOTA => bail!("the message is refused: {why}; the store is full, see `waystation status`"),
            _ => bail!("the message is refused: {why}"),
        }
    }
}

/// Reads at most `MAX_PACKET` bytes, which is enough to detect an oversized payload.
fn read(input: impl Read) -> io::Result<Vec<u8>> {
    let mut payload = Vec::new();
    input.take(MAX_PACKET as u64).read_to_end(&mut payload).map(|_| payload)
}

impl Sub {
    pub async fn run(self) -> anyhow::Result<()> {
        for filter in &self.filters {
            topic::check_filter(filter).with_context(|| format!("{filter:?}"))?;
        }
        let (mut connection, granted) = self.server.connect().await?;
        for (id, filter) in (1..=u16::MAX).zip(&self.filters) {
            client::write_subscribe(&mut connection.bytes.output, Version::V5, id, filter, client::QOS_1);
        }
        let keep_alive = granted.keep_alive.filter(|seconds| *seconds > 0).unwrap_or(KEEP_ALIVE);
        let (every, mut answered) = (Duration::from_secs(keep_alive.into()) / 2, true);
        let (mut ping_at, mut last, mut received) = (Instant::now() + every, Instant::now(), 0);
        while self.count.is_none_or(|count| received < count) {
            let reply = tokio::select! {
                biased;
                reply = reply(&mut connection), if Instant::now() < ping_at || !answered => reply?,
                () = sleep_until(ping_at) => {
                    ensure!(std::mem::take(&mut answered), "the gateway has stopped answering");
                    connection.bytes.output.extend(client::PING);
                    ping_at = Instant::now() + every;
                    continue;
                }
                () = sleep(self.timeout.unwrap_or(Duration::MAX).saturating_sub(last.elapsed())) => {
                    bail!("no message came in time, after {received}")
                }
            };
            answered = true;
            match reply {
                Reply::Publish(message) => {
                    show(&message, self.raw)?;
                    if message.id != 0 {
                        let output = &mut connection.bytes.output;
                        codec::write_ack(output, Version::V5, Ack::PubAck, message.id, reason::SUCCESS);
                    }
                    (received, last) = (received + 1, Instant::now());
                }
                Reply::SubAck { id, code } if code >= reason::UNSPECIFIED => {
                    let filter = self.filters.get(usize::from(id).wrapping_sub(1)).map_or("", String::as_str);
                    bail!("the subscription to {filter:?} is refused: {}", client::Reason { code, words: None });
                }
                Reply::SubAck { id, .. } if usize::from(id) == self.filters.len() => {
                    eprintln!("subscribed to {}", self.filters.join(" "));
                }
                Reply::Unreadable { topic, cause, .. } => bail!("a message to {topic:?} cannot be read: {cause}"),
                _ => {}
            }
        }
        connection.disconnect().await;
        Ok(())
    }
}

/// Prints a message on one line with no terminal control characters, or with `raw` its payload as it is.
fn show(Publish { topic, payload, .. }: &Publish, raw: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    match std::str::from_utf8(payload) {
        _ if raw => out.write_all(payload)?,
        Ok(text) => {
            writeln!(out, "{} {}", printable(topic), printable(&text.trim_end().replace(['\r', '\n', '\t'], " ")))?
        }
        Err(_) => writeln!(out, "{} ({} bytes that are not text)", printable(topic), payload.len())?,
    }
    out.flush()
}
