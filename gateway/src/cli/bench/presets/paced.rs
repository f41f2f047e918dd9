//! Publishers that keep to a timetable, and subscribers that count what arrives.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::cli::bench::{
    clients::{Endpoint, mqtt::Mqtt, mqtt_sn::MqttSn, patiently},
    stats::{Arrivals, Seen},
};

/// Messages still missing after this much silence count as lost.
const QUIET: Duration = Duration::from_secs(2);

pub type Tally = Arc<Mutex<Arrivals>>;

#[expect(clippy::large_enum_variant, reason = "nearly all clients are the large kind")]
pub enum Client {
    Mqtt(Mqtt),
    MqttSn(MqttSn),
}

impl Client {
    pub async fn publisher(to: &Endpoint, topic: &str, qos: u8) -> anyhow::Result<Self> {
        patiently(async {
            Ok(match to.is_udp() {
                true => Self::MqttSn(MqttSn::connect(to).await?.publishing(topic, qos).await?),
                false => Self::Mqtt(Mqtt::connect(to).await?.publishing(topic, qos)),
            })
        })
        .await
    }

    pub async fn subscriber(to: &Endpoint, filter: &str, qos: u8) -> anyhow::Result<Self> {
        patiently(async {
            Ok(match to.is_udp() {
                true => Self::MqttSn(MqttSn::connect(to).await?.subscribed(filter).await?),
                false => Self::Mqtt(Mqtt::connect(to).await?.subscribed(filter, qos).await?),
            })
        })
        .await
    }

    /// Returns once the message is written, without waiting for an acknowledgement.
    pub async fn publish(&mut self, payload: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::MqttSn(client) => client.publish(payload).await.map(drop),
            Self::Mqtt(client) => {
                client.publish(payload);
                patiently(client.flush()).await
            }
        }
    }

    /// Counts messages until the connection fails. All that it misses from then on counts as lost.
    pub async fn listen(&mut self, tally: &Tally) {
        let mut seen = Seen::default();
        let mut count = |payload: &[u8]| tally.lock().count(&mut seen, payload);
        match self {
            Self::Mqtt(client) => while client.turn(&mut count).await.is_ok() {},
            Self::MqttSn(client) => while client.receive().await.map(&mut count).is_ok() {},
        }
    }

    /// Waits for outstanding acknowledgements, and disconnects.
    pub async fn leave(self) -> anyhow::Result<()> {
        let Self::Mqtt(mut client) = self else { return Ok(()) };
        while client.unacknowledged() > 0 {
            patiently(client.turn(|_| {})).await?;
        }
        client.leave();
        Ok(())
    }
}

/// Returns at that moment, or at once if it is past. The runtime's own timer is up to 2 ms late, which would count
/// against the server.
pub async fn wait_until(moment: Instant) {
    const COARSE: Duration = Duration::from_millis(3);
    let left = || moment.saturating_duration_since(Instant::now());
    if left() > COARSE {
        sleep(left().saturating_sub(COARSE)).await;
    }
    if !left().is_zero() {
        let _ =
            tokio::task::spawn_blocking(move || std::thread::sleep(moment.saturating_duration_since(Instant::now())))
                .await;
    }
}

/// Waits until `expected` messages have been delivered, or no more come.
pub async fn wait_for_stragglers(tally: &Tally, expected: u64) {
    let mut last = (Instant::now(), 0);
    while last.1 < expected && last.0.elapsed() < QUIET {
        sleep(Duration::from_millis(10)).await;
        let delivered = tally.lock().delivered;
        if delivered > last.1 {
            last = (Instant::now(), delivered);
        }
    }
}
