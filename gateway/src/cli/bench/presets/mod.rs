//! The presets, one in each file. `flood` and `paced` are the loads that several of them use.

mod connections;
mod drain;
mod fanout;
mod flood;
mod handover;
mod idle_clients;
mod intake;
mod memory;
mod paced;
mod protocols;
mod pubsub;
pub mod sizes;
mod sync;
mod verdict;

use clap::ValueEnum;

use super::lab::Lab;

#[derive(Clone, Copy, ValueEnum)]
pub enum Preset {
    /// Round trip and bytes for each protocol on slow links, and which to pick
    Protocols,
    /// MQTT against MQTT-SN at rising rates: latency, and where loss begins
    Pubsub,
    /// AMQP, MQTT and STOMP through one broker: round trip, and the cost to the client
    Sizes,
    /// Thousands of clients: CPU, memory and delivery over time
    Connections,
    /// The memory for thousands of clients that stay connected and send nothing
    IdleClients,
    /// QoS 1 messages a second, beside other brokers and through each kind of route
    Intake,
    /// QoS 0 deliveries a second, from 16 publishers to 16 subscribers
    Fanout,
    /// What the sync costs one client, and many on a slow card
    Sync,
    /// Memory, writes and restart time, idle and with millions queued
    Memory,
    /// How fast the AMQP, MQTT, PostgreSQL and InfluxDB uplinks empty a backlog, beside a bare client
    Drain,
    /// What one contact of a train carries, beside a Mosquitto bridge. It needs root
    Handover,
}

impl Preset {
    pub async fn run(self, lab: &Lab) -> anyhow::Result<()> {
        match self {
            Self::Protocols => protocols::run(lab).await,
            Self::Pubsub => pubsub::run(lab).await,
            Self::Sizes => sizes::run(lab).await,
            Self::Connections => connections::run(lab).await,
            Self::IdleClients => idle_clients::run(lab).await,
            Self::Intake => intake::run(lab).await,
            Self::Fanout => fanout::run(lab).await,
            Self::Sync => sync::run(lab).await,
            Self::Memory => memory::run(lab).await,
            Self::Drain => drain::run(lab).await,
            Self::Handover => handover::run(lab).await,
        }
    }
}
