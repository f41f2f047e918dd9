//! A reliable publisher: it waits for acknowledgements, and resends every unacknowledged message.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use anyhow::{anyhow, bail, ensure};
use bytes::Bytes;
use coap::{UdpCoAPClient, request::RequestBuilder};
use coap_lite::{CoapOption, MessageClass, RequestType, ResponseType};
use tokio::{
    net::TcpStream,
    time::{Instant, sleep, timeout_at},
};
use url::Url;
use waystation_adapters::{
    api::settings::Site,
    common::{envelope::format_time, random, text::describe},
    protocols::mqtt::{
        OWN_TIME,
        client::{Ending, Wire, packet_id},
        codec::{
            PublishOut, Version,
            client::{Hello, Reply},
            reason,
        },
    },
};
use waystation_store::Hints;

const MQTT_WINDOW: usize = 64;
const RETRY_AFTER: Duration = Duration::from_millis(300);

pub struct Sensor {
    host: String,
    port: u16,
    login: Option<(String, String)>,
    patience: Duration,
    link: Link,
    unacknowledged: VecDeque<Row>,
    acknowledged: u64,
    /// The gateway has been reached at least once, so the address is right and failures are worth retrying.
    reached: bool,
    version: Version,
}

/// A topic, a payload, and the reading's own time in milliseconds since 1970.
type Row = (String, Bytes, Option<i64>);

enum Link {
    Mqtt(Option<MqttLink>),
    Coap(Option<UdpCoAPClient>),
}

struct MqttLink {
    wire: Wire,
    version: Version,
    /// How many of the unacknowledged messages have been written to this connection.
    sent: usize,
}

enum Failure {
    Temporary(anyhow::Error),
    Final(anyhow::Error),
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Temporary(anyhow!(describe(&error)))
    }
}

impl From<Ending> for Failure {
    fn from(ending: Ending) -> Self {
        Self::Temporary(match ending {
            Ending::HungUp(_) => anyhow!("the gateway closed the connection; its log says why"),
            other => other.into(),
        })
    }
}

impl Sensor {
    /// The sensor gives up when nothing has been acknowledged for `patience`.
    pub fn new(url: &Url, patience: Duration) -> anyhow::Result<Self> {
        let (link, port) = match url.scheme() {
            "mqtt" => (Link::Mqtt(None), 1883),
            "coap" => (Link::Coap(None), 5683),
            other => bail!("cannot publish over {other}; give mqtt://HOST:PORT or coap://HOST:PORT"),
        };
        ensure!(matches!(url.path(), "" | "/"), "the URL has a path; give the topic with --topic");
        let site = Site { name: String::new(), url: url.clone(), written_url: String::new(), folder: ".".into() };
        let (host, port, login) = (site.host()?, url.port().unwrap_or(port), site.login());
        Ok(Self {
            host,
            port,
            login,
            patience,
            link,
            unacknowledged: VecDeque::new(),
            acknowledged: 0,
            reached: false,
            version: Version::V311,
        })
    }

    /// Prepares it for [`Self::publish_dated`].
    pub fn with_times(self) -> anyhow::Result<Self> {
        ensure!(matches!(self.link, Link::Mqtt(_)), "--time needs mqtt://; over CoAP, give the route a `time`");
        Ok(Self { version: Version::V5, ..self })
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// May return before the message is sent; [`Self::flush`] waits for that.
    pub async fn publish(&mut self, topic: &str, payload: Bytes) -> anyhow::Result<()> {
        self.publish_dated(topic, payload, None).await
    }

    /// Only a Waystation reads the time, which needs MQTT 5.
    pub async fn publish_dated(&mut self, topic: &str, payload: Bytes, time: Option<i64>) -> anyhow::Result<()> {
        self.unacknowledged.push_back((topic.into(), payload, time));
        match self.link {
            Link::Mqtt(_) if self.unacknowledged.len() < MQTT_WINDOW => Ok(()),
            Link::Mqtt(_) => self.drain_to(MQTT_WINDOW / 2).await,
            Link::Coap(_) => self.flush().await,
        }
    }

    pub async fn flush(&mut self) -> anyhow::Result<()> {
        self.drain_to(0).await
    }

    /// Disconnects, and returns how many messages were acknowledged.
    pub async fn close(self) -> u64 {
        if let Link::Mqtt(Some(link)) = self.link {
            link.wire.disconnect().await;
        }
        self.acknowledged
    }

    async fn drain_to(&mut self, len: usize) -> anyhow::Result<()> {
        let (mut deadline, mut cause) = (Instant::now() + self.patience, anyhow!("no answer"));
        while self.unacknowledged.len() > len {
            match timeout_at(deadline, self.advance()).await {
                Ok(Ok(())) => deadline = Instant::now() + self.patience,
                Ok(Err(Failure::Temporary(error))) if self.reached && Instant::now() < deadline => {
                    cause = error;
                    sleep(RETRY_AFTER).await;
                }
                Ok(Err(Failure::Temporary(error))) if !self.reached => {
                    bail!("{}:{}: {error}; is the gateway running there?", self.host, self.port)
                }
                Ok(Err(Failure::Temporary(error) | Failure::Final(error))) => {
                    bail!("{}:{}: {error}", self.host, self.port)
                }
                Err(_) => bail!("{}:{}: {cause}", self.host, self.port),
            }
        }
        Ok(())
    }

    /// Gets the oldest message acknowledged.
    async fn advance(&mut self) -> Result<(), Failure> {
        match &mut self.link {
            Link::Mqtt(slot) => {
                let link = slot.take();
                let mut link = match link {
                    Some(link) => link,
                    None => self.connect_mqtt().await?,
                };
                link.exchange(&self.unacknowledged, self.acknowledged).await?;
                self.link = Link::Mqtt(Some(link));
            }
            Link::Coap(slot) => {
                let client = match slot.take() {
                    Some(client) => client,
                    None => {
                        let found = tokio::net::lookup_host((self.host.as_str(), self.port))
                            .await?
                            .min_by_key(SocketAddr::is_ipv6);
                        UdpCoAPClient::new(found.ok_or(Failure::Final(anyhow!("no such host")))?).await?
                    }
                };
                self.post(&client).await?;
                self.link = Link::Coap(Some(client));
            }
        }
        self.unacknowledged.pop_front();
        self.acknowledged += 1;
        Ok(())
    }

    async fn connect_mqtt(&mut self) -> Result<MqttLink, Failure> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        let mut wire = Wire::open(Box::new(stream), &Hello::clean(self.version, self.login.as_ref(), 0, 1024));
        match wire.log_in().await?.map_err(|why| why.code) {
            Ok(_) => self.reached = true,
            Err(reason::BAD_LOGIN | reason::NOT_AUTHORIZED) => {
                return Err(Failure::Final(anyhow!("not authorized; put USER:PASSWORD@ in the URL")));
            }
            Err(_) => return Err(Failure::Temporary(anyhow!("the connection was refused"))),
        }
        Ok(MqttLink { wire, version: self.version, sent: 0 })
    }

    async fn post(&mut self, client: &UdpCoAPClient) -> Result<(), Failure> {
        let Some((topic, payload, _)) = self.unacknowledged.front() else { return Ok(()) };
        let login =
            self.login.iter().flat_map(|(user, password)| [format!("u={user}").into(), format!("p={password}").into()]);
        // Use a fresh token, so that a late reply to an earlier request is not mistaken for this one's.
        let request =
            RequestBuilder::new("", RequestType::Post).data(Some(payload.to_vec())).token(Some(random::<8>().into()));
        let mut request = request.queries(login.collect()).build();
        request.message.set_option(CoapOption::UriPath, topic.split('/').map(Vec::from).collect());
        let response = client.send(request).await?.message;
        self.reached = true;
        let refusal = || anyhow!("{} {}", response.header.code, String::from_utf8_lossy(&response.payload));
        match response.header.code {
            MessageClass::Response(ResponseType::Changed | ResponseType::Created) => Ok(()),
            MessageClass::Response(ResponseType::ServiceUnavailable | ResponseType::RequestEntityIncomplete) => {
                Err(Failure::Temporary(refusal()))
            }
            _ => Err(Failure::Final(refusal())),
        }
    }
}

impl MqttLink {
    /// Writes the messages not yet sent on this connection, and waits for the first message's PUBACK.
    async fn exchange(&mut self, messages: &VecDeque<Row>, first: u64) -> Result<(), Failure> {
        let hints = Hints { qos: 1, ..Hints::default() };
        for (number, (topic, payload, time)) in (first..).zip(messages).skip(self.sent) {
            let time = time.map(format_time);
            let publish = PublishOut::new(topic, payload, &hints, packet_id(number));
            PublishOut { stamps: &[(OWN_TIME, time.as_deref())], ..publish }.write(
                &mut self.wire.output,
                self.version,
                usize::MAX,
            );
        }
        match self.wire.reply().await? {
            Reply::PubAck { reason: why, .. } if why.code == reason::QUOTA => {
                return Err(Failure::Temporary(anyhow!("{why}")));
            }
            Reply::PubAck { reason: why, .. } if why.code >= reason::UNSPECIFIED => {
                return Err(Failure::Final(anyhow!("{why}")));
            }
            Reply::PubAck { id, .. } if id == packet_id(first) => {}
            Reply::Disconnect(why) => return Err(Ending::HungUp(Some(why)).into()),
            _ => return Err(Failure::Final(anyhow!("the broker answered out of turn"))),
        }
        self.sent = messages.len() - 1;
        Ok(())
    }
}
