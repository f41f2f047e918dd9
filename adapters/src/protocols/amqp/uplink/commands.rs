//! Commands from a queue on the broker. Each is acknowledged once it is on our disk.

use futures_util::StreamExt;
use lapin::{
    Channel, Connection, Consumer,
    message::Delivery,
    options::BasicAckOptions,
    types::{AMQPValue, FieldTable, ShortString},
};

use super::AmqpUplink;
use crate::{
    api::uplink::{Command, Fault, Inbox, UplinkContext, stamps},
    common::text::describe,
};

const PREFETCH: u16 = 64;

pub struct Subscription {
    /// If `None`, the queue is named after the node and the uplink.
    pub queue: Option<ShortString>,
    /// If empty, the uplink neither declares nor binds the queue.
    pub binding_keys: Vec<ShortString>,
}

impl Subscription {
    /// Starts consuming. The returned future resolves to the reason why consuming stopped.
    pub async fn open(
        &self,
        uplink: &AmqpUplink,
        connection: &Connection,
        context: &UplinkContext,
    ) -> lapin::Result<impl Future<Output = Fault> + use<>> {
        let channel = connection.create_channel().await?;
        // All paths of the uplink share this queue, so that each command is delivered once.
        let named = || {
            let name = format!("waystation.{}.{}", context.node(), context.uplink());
            name.chars()
                .scan(0, |len, letter| {
                    *len += letter.len_utf8();
                    (*len <= 255).then_some(letter)
                })
                .collect::<String>()
                .into()
        };
        let queue = self.queue.clone().unwrap_or_else(named);
        if !self.binding_keys.is_empty() {
            uplink.declare_queue(&channel, &queue).await?;
        }
        for key in &self.binding_keys {
            channel
                .queue_bind(
                    queue.clone(),
                    uplink.exchange.clone(),
                    key.clone(),
                    Default::default(),
                    FieldTable::default(),
                )
                .await?;
        }
        channel.basic_qos(PREFETCH, Default::default()).await?;
        let consumer = channel.basic_consume(queue, "".into(), Default::default(), FieldTable::default()).await?;
        let inbox = Inbox::new(context);
        Ok(async move {
            let Err(fault) = consume(channel, consumer, inbox).await;
            fault
        })
    }
}

async fn consume(
    channel: Channel,
    mut consumer: Consumer,
    mut inbox: Inbox<u64>,
) -> Result<std::convert::Infallible, Fault> {
    let fault = |error: lapin::Error| Fault::outage(describe(&error));
    loop {
        tokio::select! {
            stored = inbox.stored() => {
                if let Some(last) = stored?.pop() {
                    channel.basic_ack(last, BasicAckOptions { multiple: true }).await.map_err(fault)?;
                }
            }
            delivery = consumer.next(), if inbox.wants_more() => {
                let gone = || Fault::outage("the broker has ended the subscription; its queue may have been deleted");
                let delivery = delivery.ok_or_else(gone)?.map_err(fault)?;
                let tag = delivery.delivery_tag;
                inbox.push(command(delivery), tag);
            }
        }
    }
}

fn command(Delivery { routing_key, properties, data, .. }: Delivery) -> Command {
    let headers = properties.headers().iter().flatten().filter_map(|(name, value)| match value {
        AMQPValue::LongString(text) => Some((name.to_string(), text.to_string())),
        _ => None,
    });
    let mut command = stamps::command(routing_key.as_str(), data.into(), headers);
    command.id = properties.message_id().as_ref().map(ToString::to_string).or(command.id);
    command.hints.content_type = properties.content_type().as_ref().map(|kind| kind.as_str().into());
    command.hints.expiry = properties.expiration().as_ref().and_then(|time| stamps::expiry(time.as_str()));
    command
}
