//! AMQP 0-9-1: persistent messages to one queue, with confirmations.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use async_compat::Compat;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::StreamExt;
use lapin::{
    AsyncTcpStream, BasicProperties, Channel, Connection, Consumer,
    options::{BasicConsumeOptions, BasicPublishOptions, QueueDeclareOptions},
    tcp::RustlsConnector,
    types::{AMQPValue, FieldTable, ShortString},
    uri::{AMQPScheme, AMQPUri},
};
use parking_lot::Mutex;
use waystation_adapters::net::SocketGuard;

use super::{Device, Echo, Endpoint, failure};

pub struct Amqp {
    channel: Channel,
    queue: ShortString,
    consumer: Option<Consumer>,
    _connection: (Connection, SocketGuard),
}

impl Amqp {
    /// Makes the queue, as a durable one, if it is missing.
    pub async fn to_queue(to: &Endpoint, queue: &str) -> anyhow::Result<Self> {
        Self::connect(to, queue, QueueDeclareOptions::durable(), FieldTable::default()).await
    }

    /// Makes a quorum queue that gets all that is published to RabbitMQ over MQTT.
    pub async fn to_quorum_queue(to: &Endpoint, queue: &str) -> anyhow::Result<Self> {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        let client = Self::connect(to, queue, QueueDeclareOptions::durable(), arguments).await?;
        let (channel, queue) = (&client.channel, client.queue.clone());
        channel.queue_bind(queue, "amq.topic".into(), "#".into(), Default::default(), Default::default()).await?;
        Ok(client)
    }

    pub async fn to_itself(to: &Endpoint) -> anyhow::Result<Self> {
        let client = Self::connect(to, "", QueueDeclareOptions::exclusive(), FieldTable::default()).await?;
        let options = BasicConsumeOptions { no_ack: true, ..Default::default() };
        let consumer =
            client.channel.basic_consume(client.queue.clone(), "".into(), options, Default::default()).await?;
        Ok(Self { consumer: Some(consumer), ..client })
    }

    async fn connect(
        to: &Endpoint,
        queue: &str,
        options: QueueDeclareOptions,
        arguments: FieldTable,
    ) -> anyhow::Result<Self> {
        let mut uri: AMQPUri = to.site.url.as_str().parse().map_err(|error: String| anyhow!(error))?;
        uri.scheme = AMQPScheme::AMQP;
        if uri.vhost.is_empty() {
            uri.vhost = "/".into();
        }
        ensure!(uri.vhost.len() <= 255, "AMQP allows at most 255 bytes for a virtual host");
        let socket = to.remote.dial().await.map_err(failure)?;
        let (plug, mut stream) =
            (SocketGuard::of(&socket).map_err(failure)?, AsyncTcpStream::Plain(Compat::new(socket)));
        if let Some(config) = &to.remote.tls {
            stream = stream.into_rustls(&RustlsConnector::from(Arc::clone(config)), &to.site.host()?).await?;
        }
        let stream = Mutex::new(Some(stream));
        let hand_over =
            async move |_, _| stream.lock().take().ok_or_else(|| std::io::Error::other("no second try").into());
        let connection =
            Connection::connector(uri, async_rs::Runtime::tokio_current(), hand_over, Default::default()).await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        let queue = channel.queue_declare(queue.into(), options, arguments).await?.name().clone();
        Ok(Self { channel, queue, consumer: None, _connection: (connection, plug) })
    }

    pub async fn publish(&self, payload: &[u8], properties: BasicProperties) -> anyhow::Result<()> {
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let persistent = properties.with_delivery_mode(2);
        let sent = self.channel.basic_publish("".into(), self.queue.clone(), options, payload, persistent).await?;
        let confirmation = sent.await?;
        ensure!(confirmation.is_ack() && confirmation.take_message().is_none(), "the broker refuses a message");
        Ok(())
    }

    /// Removes the queue, and returns how many messages it held.
    pub async fn delete_queue(self) -> anyhow::Result<u64> {
        Ok(self.channel.queue_delete(self.queue.clone(), Default::default()).await?.into())
    }
}

#[async_trait]
impl Device for Amqp {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        self.publish(payload, BasicProperties::default()).await
    }
}

#[async_trait]
impl Echo for Amqp {
    async fn receive(&mut self) -> anyhow::Result<Bytes> {
        let consumer = self.consumer.as_mut().context("it has not subscribed")?;
        Ok(consumer.next().await.context("the broker has ended the subscription")??.data.into())
    }
}
