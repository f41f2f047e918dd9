//! MQTT-SN 1.2. Nothing is sent twice, so a lost datagram shows as a lost message.

use anyhow::{bail, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use tokio::net::UdpSocket;
use waystation_adapters::protocols::mqtt_sn::codec::{self, Flags, encode};

use super::{Device, Endpoint, connect_udp, unique_name};

const KEEP_ALIVE: u16 = 7200;

pub struct MqttSn {
    socket: UdpSocket,
    buffer: Vec<u8>,
    topic: [u8; 2],
    qos: u8,
    last_id: u16,
}

impl MqttSn {
    pub async fn connect(to: &Endpoint) -> anyhow::Result<Self> {
        let socket = connect_udp(to.address().await?).await?;
        // A burst that the client's own socket dropped would be blamed on the server.
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
        let mut client = Self { socket, buffer: vec![0; 2048], topic: [0; 2], qos: 0, last_id: 0 };
        client
            .write(codec::CONNECT, &[&[Flags::CLEAN, 1], &KEEP_ALIVE.to_be_bytes(), unique_name().as_bytes()])
            .await?;
        ensure!(client.expect(codec::CONNACK).await? == [codec::ACCEPTED], "the server refuses the connection");
        Ok(client)
    }

    pub async fn publishing(mut self, topic: &str, qos: u8) -> anyhow::Result<Self> {
        let id = self.next_id();
        self.write(codec::REGISTER, &[&[0, 0], &id, topic.as_bytes()]).await?;
        let &[high, low, _, _, codec::ACCEPTED] = self.expect(codec::REGACK).await? else {
            bail!("the server refuses the topic");
        };
        (self.topic, self.qos) = ([high, low], qos);
        Ok(self)
    }

    /// Subscribes at QoS 0.
    pub async fn subscribed(mut self, filter: &str) -> anyhow::Result<Self> {
        let id = self.next_id();
        self.write(codec::SUBSCRIBE, &[&[0], &id, filter.as_bytes()]).await?;
        ensure!(
            self.expect(codec::SUBACK).await?.last() == Some(&codec::ACCEPTED),
            "the server refuses the subscription"
        );
        Ok(self)
    }

    /// Returns the packet's id.
    pub async fn publish(&mut self, payload: &[u8]) -> anyhow::Result<[u8; 2]> {
        let id = if self.qos == 0 { [0; 2] } else { self.next_id() };
        self.write(codec::PUBLISH, &[&[self.qos << 5], &self.topic, &id, payload]).await.map(|()| id)
    }

    /// The next message's payload.
    pub async fn receive(&mut self) -> anyhow::Result<&[u8]> {
        Ok(self.expect(codec::PUBLISH).await?.get(5..).unwrap_or_default())
    }

    fn next_id(&mut self) -> [u8; 2] {
        self.last_id = self.last_id % u16::MAX + 1;
        self.last_id.to_be_bytes()
    }

    async fn write(&self, kind: u8, fields: &[&[u8]]) -> anyhow::Result<()> {
        Ok(self.socket.send(&encode(kind, fields)).await.map(drop)?)
    }

    /// The fields of the next packet of this kind. Topics that the server registers meanwhile are accepted.
    async fn expect(&mut self, wanted: u8) -> anyhow::Result<&[u8]> {
        loop {
            let len = self.socket.recv(&mut self.buffer).await?;
            let start = if self.buffer[0] == 1 { 3 } else { 1 };
            match self.buffer.get(start..len).unwrap_or_default() {
                [kind, ..] if *kind == wanted => return Ok(&self.buffer[start + 1..len]),
                [codec::REGISTER, ids @ ..] if ids.len() > 4 => {
                    self.write(codec::REGACK, &[&ids[..4], &[codec::ACCEPTED]]).await?
                }
                [codec::DISCONNECT, ..] => bail!("the server has ended the connection"),
                [codec::PUBACK, .., 1..=255] => bail!("the server refuses a message"),
                _ => {}
            }
        }
    }
}

impl Drop for MqttSn {
    fn drop(&mut self) {
        let _ = self.socket.try_send(&encode(codec::DISCONNECT, &[]));
    }
}

#[async_trait]
impl Device for MqttSn {
    async fn send(&mut self, payload: &Bytes) -> anyhow::Result<()> {
        let id = self.publish(payload).await?;
        match self.qos {
            0 => {
                self.write(codec::PINGREQ, &[]).await?;
                self.expect(codec::PINGRESP).await?;
            }
            1 => {
                let accepted = [id[0], id[1], codec::ACCEPTED];
                ensure!(self.expect(codec::PUBACK).await?.ends_with(&accepted), "the server refuses a message");
            }
            _ => {
                ensure!(self.expect(codec::PUBREC).await? == id, "the server answers for another message");
                self.write(codec::PUBREL, &[&id]).await?;
                self.expect(codec::PUBCOMP).await?;
            }
        }
        Ok(())
    }
}
