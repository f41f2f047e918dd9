//! A careful sensor: it publishes with acknowledgement, and sends again whatever was not acknowledged.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use anyhow::{anyhow, bail, ensure};
use bytes::{Bytes, BytesMut};
use coap::{UdpCoAPClient, request::RequestBuilder};
use coap_lite::{CoapOption, MessageClass, RequestType, ResponseType};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, sleep, timeout_at},
};
use url::Url;
use waystation_adapters::{
    mqtt::codec::{Connect, Frame, PublishOut, Version},
    random,
    settings::Site,
    uplink::describe,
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
    unacknowledged: VecDeque<(String, Bytes)>,
    acknowledged: u64,
    /// It has reached the gateway at least once, so the address is right and failures are worth waiting out.
    reached: bool,
}

enum Link {
    Mqtt(Option<MqttLink>),
    Coap(Option<UdpCoAPClient>),
}

struct MqttLink {
    stream: TcpStream,
    input: BytesMut,
    /// How many of the unacknowledged messages have been written to this connection.
    sent: usize,
}

enum Setback {
    Passing(anyhow::Error),
    Final(anyhow::Error),
}

impl From<std::io::Error> for Setback {
    fn from(error: std::io::Error) -> Self {
        Self::Passing(anyhow!(describe(&error)))
    }
}

impl Sensor {
    /// It gives up when nothing has been acknowledged for `patience`.
    pub fn new(url: &Url, patience: Duration) -> anyhow::Result<Self> {
        let (link, port) = match url.scheme() {
            "mqtt" => (Link::Mqtt(None), 1883),
            "coap" => (Link::Coap(None), 5683),
            other => bail!("cannot publish over {other}; give mqtt://HOST:PORT or coap://HOST:PORT"),
        };
        ensure!(matches!(url.path(), "" | "/"), "the URL has a path; give the topic with --topic");
        let site = Site { name: String::new(), url: url.clone(), written_url: String::new(), folder: ".".into() };
        let (host, port, login) = (site.host()?, url.port().unwrap_or(port), site.login());
        Ok(Self { host, port, login, patience, link, unacknowledged: VecDeque::new(), acknowledged: 0, reached: false })
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// It may return before the message is sent; [`Self::flush`] does not.
    pub async fn publish(&mut self, topic: &str, payload: Bytes) -> anyhow::Result<()> {
        self.unacknowledged.push_back((topic.into(), payload));
        match self.link {
            Link::Mqtt(_) if self.unacknowledged.len() < MQTT_WINDOW => Ok(()),
            Link::Mqtt(_) => self.drain_to(MQTT_WINDOW / 2).await,
            Link::Coap(_) => self.flush().await,
        }
    }

    pub async fn flush(&mut self) -> anyhow::Result<()> {
        self.drain_to(0).await
    }

    /// Says goodbye, and returns how many messages were acknowledged.
    pub async fn close(self) -> u64 {
        if let Link::Mqtt(Some(link)) = self.link {
            let _ = link.stream.try_write(&[0xe0, 0]);
        }
        self.acknowledged
    }

    async fn drain_to(&mut self, len: usize) -> anyhow::Result<()> {
        let (mut deadline, mut cause) = (Instant::now() + self.patience, anyhow!("no answer"));
        while self.unacknowledged.len() > len {
            match timeout_at(deadline, self.advance()).await {
                Ok(Ok(())) => deadline = Instant::now() + self.patience,
                Ok(Err(Setback::Passing(error))) if self.reached && Instant::now() < deadline => {
                    cause = error;
                    sleep(RETRY_AFTER).await;
                }
                Ok(Err(Setback::Passing(error))) if !self.reached => {
                    bail!("{}:{}: {error}; is the gateway running there?", self.host, self.port)
                }
                Ok(Err(Setback::Passing(error) | Setback::Final(error))) => {
                    bail!("{}:{}: {error}", self.host, self.port)
                }
                Err(_) => bail!("{}:{}: {cause}", self.host, self.port),
            }
        }
        Ok(())
    }

    /// Gets the oldest message acknowledged.
    async fn advance(&mut self) -> Result<(), Setback> {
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
                        UdpCoAPClient::new(found.ok_or(Setback::Final(anyhow!("no such host")))?).await?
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

    async fn connect_mqtt(&mut self) -> Result<MqttLink, Setback> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        let (mut link, mut out) = (MqttLink { stream, input: BytesMut::new(), sent: 0 }, BytesMut::new());
        // No id of its own, so that the device list shows it once however often it runs.
        Connect::write_simple(
            &mut out,
            "",
            self.login.as_ref().map(|(user, password)| (user.as_str(), password.as_str())),
        );
        link.stream.write_all(&out).await?;
        let frame = link.read().await?;
        match (frame.first_byte(), frame.body().0) {
            (0x20, [_, 0]) => self.reached = true,
            (0x20, [_, 4 | 5]) => return Err(Setback::Final(anyhow!("not authorized; put USER:PASSWORD@ in the URL"))),
            _ => return Err(Setback::Passing(anyhow!("the connection was refused"))),
        }
        Ok(link)
    }

    async fn post(&mut self, client: &UdpCoAPClient) -> Result<(), Setback> {
        let Some((topic, payload)) = self.unacknowledged.front() else { return Ok(()) };
        let login =
            self.login.iter().flat_map(|(user, password)| [format!("u={user}").into(), format!("p={password}").into()]);
        // A token of its own, or a late reply would be taken for this request's.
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
                Err(Setback::Passing(refusal()))
            }
            _ => Err(Setback::Final(refusal())),
        }
    }
}

impl MqttLink {
    /// Writes what this connection has not had, and waits for the first message's PUBACK.
    async fn exchange(&mut self, messages: &VecDeque<(String, Bytes)>, first: u64) -> Result<(), Setback> {
        let (id, hints, mut out) =
            (|number: u64| (number % 65_535) as u16 + 1, Hints { qos: 1, ..Hints::default() }, BytesMut::new());
        for (number, (topic, payload)) in (first..).zip(messages).skip(self.sent) {
            PublishOut::new(topic, payload, &hints, id(number)).write(&mut out, Version::V311, usize::MAX);
        }
        self.stream.write_all(&out).await?;
        let frame = self.read().await?;
        if frame.first_byte() != 0x40 || frame.body().short() != Ok(id(first)) {
            return Err(Setback::Final(anyhow!("the broker answered out of turn")));
        }
        self.sent = messages.len() - 1;
        Ok(())
    }

    async fn read(&mut self) -> Result<Frame, Setback> {
        loop {
            if let Some(frame) =
                Frame::split(&mut self.input, 1024).map_err(|_| Setback::Final(anyhow!("this is no MQTT broker")))?
            {
                return Ok(frame);
            }
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(Setback::Passing(anyhow!("the gateway closed the connection; its log says why")));
            }
        }
    }
}
