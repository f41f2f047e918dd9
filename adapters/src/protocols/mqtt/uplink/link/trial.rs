//! Finds out whether a particular message makes the broker close the connection. MQTT 3.1.1 has no other way to refuse
//! a message, but a crash, a client with our id and a bad link all close connections too.
//!
//! A round is three connections, each opened without delay and accepted:
//!
//! 1. The broker answers a ping, is sent only the suspect message, and closes the connection.
//! 2. The broker is sent one harmless packet of the suspect's size. If it closes again, the cause is the size.
//! 3. The broker accepts more bytes, in small harmless packets, and stays connected for longer than in steps 1 and 2.
//!    So nothing cuts connections by volume or by age.
//!
//! If the cause is not the size, one round makes it a refusal, which keeps the message. It is rejected for its size after
//! [`ROUNDS`] consecutive rounds. Anything else ends the trial. The harmless packet is an UNSUBSCRIBE from a filter that
//! we never had, which reaches no subscriber. Commands that arrive meanwhile are not acknowledged, and come again.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use waystation_store::{Id, Message};

use super::Bridge;
use crate::{
    api::uplink::{Answer, Fault, Outage, UplinkContext},
    protocols::mqtt::{
        client::{Ending, Wire},
        codec::client::{self, Reply},
        uplink::{dial::Negotiated, reasons, session::KeepAlive},
    },
};

/// A link that drops at random passes a round less than one time in six, however often it drops.
const ROUNDS: u32 = 5;
/// Short enough for any broker's limits on packets and filters.
const FILLER: &str = "waystation/no-such-filter/0000000000000000000000000000000000000000000000";
const FILLERS_AT_ONCE: usize = 256;
const MARGIN: Duration = Duration::from_millis(250);
/// After this, a size is tried again, in case the broker's limit has been raised.
const VERDICT_TIME: Duration = Duration::from_secs(30);

/// A trial's progress, which is kept because on a slow link the forwarder may time out between rounds.
#[derive(Debug, Clone, Copy)]
pub struct Case {
    suspect: Id,
    rounds: u32,
}

/// A packet size that a trial has convicted. The forwarder sends a rejected message again before it makes a dead letter,
/// and that must not cost another connection.
#[derive(Debug, Clone, Copy)]
pub struct SizeVerdict {
    size: usize,
    /// From its first use, since any back-off may come before that.
    until: Option<Instant>,
}

impl SizeVerdict {
    /// `None` once it has lapsed.
    pub fn size(&mut self, now: Instant) -> Option<usize> {
        (now < *self.until.get_or_insert(now + VERDICT_TIME)).then_some(self.size)
    }
}

pub struct Trial<'a> {
    pub bridge: &'a Bridge,
    pub context: &'a UplinkContext,
    pub suspect: &'a Message,
}

enum Round {
    Answered(Answer),
    HungUpOnSize(usize),
}

/// How many bytes were written to a connection, and how long it lasted.
#[derive(Clone, Copy)]
struct Exposure {
    bytes: u64,
    time: Duration,
}

/// A connection that has just answered a ping.
struct Probe {
    wire: Wire,
    negotiated: Negotiated,
    opened: Instant,
}

impl Trial<'_> {
    pub async fn hold(self) -> Result<Answer, Fault> {
        loop {
            let round = self.round().await;
            let mut memory = self.bridge.memory.lock();
            let earlier = memory.case.take();
            let size = match round? {
                Round::Answered(answer) => return Ok(answer),
                Round::HungUpOnSize(size) => size,
            };
            let rounds = earlier.filter(|case| case.suspect == self.suspect.id).map_or(1, |case| case.rounds + 1);
            if rounds == ROUNDS {
                memory.too_large = Some(SizeVerdict { size, until: None });
                return Ok(Answer::Rejected(reasons::HANGS_UP_ON_SIZE.into()));
            }
            memory.case = Some(Case { suspect: self.suspect.id, rounds });
        }
    }

    async fn round(&self) -> Result<Round, Fault> {
        let mut probe = self.probe().await?;
        let size = match probe.write(self.bridge, self.suspect) {
            Ok(size) => size,
            Err(cause) => return Ok(Round::Answered(Answer::Rejected(cause))),
        };
        let retains = self.suspect.hints.retain && probe.negotiated.retain;
        let acknowledged = probe.expect(|reply| match reply {
            Reply::PubAck { id: 1, reason } => Some(self.bridge.verdicts.answer(&reason, retains, self.context)),
            _ => None,
        });
        let mut most = match acknowledged.await {
            Ok(answer) => return Ok(Round::Answered(answer)),
            Err(ending) => probe.hung_up(ending)?,
        };
        drop(probe);

        let mut probe = self.probe().await?;
        let fillers = std::iter::repeat_n(FILLER, size.div_ceil(FILLER.len() + 2));
        client::write_unsubscribe(&mut probe.wire.output, probe.negotiated.version, 1, fillers);
        let taken = probe.expect(|reply| (reply == Reply::UnsubAck).then_some(())).await;
        let stand_in = taken.err().map(|ending| probe.hung_up(ending)).transpose()?;
        drop(probe);
        if let Some(Exposure { bytes, time }) = stand_in {
            most = Exposure { bytes: most.bytes.max(bytes), time: most.time.max(time) };
        }

        let mut probe = self.probe().await?;
        probe.outlast(most).await.map_err(Ending::into_fault)?;
        if stand_in.is_some() {
            return Ok(Round::HungUpOnSize(size));
        }
        let advice = if retains { ", or set retain: false" } else { "" };
        Ok(Round::Answered(Answer::Retry(Outage::refusal(format!(
            "the broker hangs up on it; check the broker's log, its ACL and its rules for topics{advice}"
        )))))
    }

    async fn probe(&self) -> Result<Probe, Fault> {
        let (wire, negotiated) = self.bridge.dialer.dial(self.context).await?;
        let mut probe = Probe { wire, negotiated, opened: Instant::now() };
        probe.ping().await.map_err(Ending::into_fault)?;
        Ok(probe)
    }
}

impl Probe {
    async fn expect<T>(&mut self, wanted: impl Fn(Reply) -> Option<T>) -> Result<T, Ending> {
        loop {
            match self.wire.reply().await? {
                Reply::Disconnect(why) => return Err(Ending::told(why)),
                reply => {
                    if let Some(found) = wanted(reply) {
                        return Ok(found);
                    }
                }
            }
        }
    }

    async fn ping(&mut self) -> Result<(), Ending> {
        self.wire.output.extend_from_slice(&client::PING);
        self.expect(|reply| (reply == Reply::Pong).then_some(())).await
    }

    /// Returns the packet's size.
    fn write(&mut self, bridge: &Bridge, message: &Message) -> Result<usize, String> {
        bridge.mapping.write(message, 1, &self.negotiated, &mut self.wire.output).map(|()| self.wire.output.len())
    }

    /// The connection's bytes and duration if the broker closed it, or else the fault that ended it.
    fn hung_up(&self, ending: Ending) -> Result<Exposure, Fault> {
        match ending {
            Ending::HungUp(_) => Ok(Exposure { bytes: self.wire.written, time: self.opened.elapsed() }),
            Ending::Fault(fault) => Err(fault),
        }
    }

    /// Checks that this connection survives 25% more bytes and time than the given exposure.
    async fn outlast(&mut self, Exposure { bytes, time }: Exposure) -> Result<(), Ending> {
        let mut fillers = usize::try_from(bytes + bytes / 4).unwrap_or(usize::MAX).div_ceil(FILLER.len());
        while fillers > 0 {
            let count = fillers.min(FILLERS_AT_ONCE);
            for id in (1..).take(count) {
                client::write_unsubscribe(&mut self.wire.output, self.negotiated.version, id, [FILLER]);
            }
            for _ in 0..count {
                self.expect(|reply| (reply == Reply::UnsubAck).then_some(())).await?;
            }
            fillers -= count;
        }
        let until = self.opened + time + time / 4 + MARGIN;
        while Instant::now() < until {
            let pause = until.min(Instant::now() + KeepAlive::period(&self.negotiated));
            timeout_at(pause, self.expect(|_| None::<()>)).await.unwrap_or(Ok(()))?;
            self.ping().await?;
        }
        Ok(())
    }
}
