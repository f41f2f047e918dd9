//! One connection's task: messages up, commands down, and pings between them.

mod trial;
mod verdict;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, MissedTickBehavior, interval_at, sleep_until},
};
use waystation_store::{Hints, Message};

use self::trial::{Case, SizeVerdict, Trial};
pub use self::verdict::{NoSubscribers, Verdicts};
use super::{
    commands::{Echoes, Mark, Marks, Replay},
    dial::{Dialer, Negotiated, ONLINE},
    mapping::{self, Mapping},
    reasons,
    resend::Resend,
    session::{Beat, Inflight, KeepAlive, LAST_MESSAGE_ID, RESENT},
};
use crate::{
    api::uplink::{Answer, Command, Fault, Inbox, Link, Outbox, Ticket, Uplink, UplinkContext, Window},
    protocols::mqtt::{
        client::{Ending, Wire},
        codec::{
            self, Ack, Publish, PublishOut, Version,
            client::{self, Reason, Reply},
            reason,
        },
    },
};

const STATE_ID: u16 = u16::MAX;
const UNSUBSCRIBE_ID: u16 = u16::MAX - 1;
/// The saved set of the filters that the broker's session may have.
const FILTERS: &str = "filters";
/// Retained messages are sent again this many at a time, at this interval, which is within every cloud's rate.
const RESEND_BATCH: usize = 16;
const RESEND_EVERY: Duration = Duration::from_millis(200);
/// Messages are taken while less than this waits to be written.
const OUTPUT_TARGET: usize = 64 << 10;
/// Commands are not read while this much waits, in case the broker sends them and takes no acknowledgements.
const OUTPUT_LIMIT: usize = 64 << 20;
/// With `DEEP` messages in flight the broker has work in hand. If a read then brings fewer than `FEW` acknowledgements,
/// the next waits for `GATHER`: a read and a write for each would cost both ends more than the messages do.
const DEEP: usize = 512;
const FEW: usize = 64;
const GATHER: Duration = Duration::from_millis(1);
/// How long the login with a new token may take. The forwarder times only the first connection of a link.
const RENEWAL_TIME: Duration = Duration::from_secs(20);

pub struct MqttUplink(pub Arc<Bridge>);

pub struct Bridge {
    pub dialer: Dialer,
    pub mapping: Mapping,
    pub verdicts: Verdicts,
    pub max_inflight: u16,
    pub memory: Mutex<Memory>,
}

/// The state that is kept across connections.
#[derive(Default)]
pub struct Memory {
    /// The broker closed the last connection with messages in flight, or that one was wary and answered nothing.
    slow_start: bool,
    case: Option<Case>,
    too_large: Option<SizeVerdict>,
    echoes: Echoes,
    retained: Marks,
}

#[async_trait]
impl Uplink for MqttUplink {
    fn window(&self) -> Window {
        // What waits here has passed the forwarder's rate cap, and goes in one burst after a stall. So `max_inflight` bounds it.
        Window { batch: usize::from(self.0.max_inflight).div_ceil(8).min(256), batches: 8 }
    }

    async fn connect(&self, context: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let (wire, negotiated) = self.0.dialer.dial(context).await?;
        let (tell, ready) = oneshot::channel();
        let mut link =
            Outbox::spawn(|outbox| Connection::new(&self.0, context, outbox, wire, negotiated, Some(tell)).run());
        // A refused subscription or state topic is a failure to connect, so the uplink never shows as online.
        tokio::select! {
            biased;
            Ok(()) = ready => Ok(link),
            Err(fault) = link.answer() => Err(fault),
        }
    }

    fn subscribes(&self) -> bool {
        !self.0.mapping.filters.is_empty()
    }
}

struct Connection {
    bridge: Arc<Bridge>,
    context: UplinkContext,
    outbox: Outbox,
    wire: Wire,
    negotiated: Negotiated,
    slow_start: bool,
    inflight: Inflight,
    /// Each command's token is its packet id, which is zero at QoS 0, and its `Mark` if it is retained.
    inbox: Inbox<(u16, Option<Mark>)>,
    replay: Option<Replay>,
    /// How many filters have their SUBACK, and whether the state topic still lacks its PUBACK.
    subscribed: usize,
    announcing: bool,
    /// Filters that have left `subscribe`, and whose UNSUBACK has not come.
    stale: Vec<String>,
    resend: Option<Resend>,
    ready: Option<oneshot::Sender<()>>,
}

/// Why we end a connection that works.
enum Leaving {
    /// The forwarder has dropped the link.
    Dropped,
    /// The token is about to expire, and nothing is in flight.
    Renewing,
}

impl Connection {
    fn new(
        bridge: &Arc<Bridge>,
        context: &UplinkContext,
        outbox: Outbox,
        wire: Wire,
        negotiated: Negotiated,
        ready: Option<oneshot::Sender<()>>,
    ) -> Self {
        let slow_start = bridge.memory.lock().slow_start;
        Self {
            inflight: Inflight::new(negotiated.receive_maximum.min(bridge.max_inflight), slow_start),
            inbox: Inbox::new(context),
            bridge: Arc::clone(bridge),
            context: context.clone(),
            outbox,
            wire,
            negotiated,
            slow_start,
            replay: None,
            subscribed: 0,
            announcing: false,
            stale: Vec::new(),
            resend: (negotiated.retain && !negotiated.is_gateway)
                .then(|| Resend::if_due(context, negotiated.session_present))
                .flatten(),
            ready,
        }
    }

    async fn run(mut self) -> Fault {
        loop {
            self.outbox.set_gateway(self.negotiated.is_gateway);
            self.greet();
            self = match self.converse().await {
                Ok(Leaving::Renewing) => match self.renew().await {
                    Ok(renewed) => renewed,
                    Err(fault) => return fault,
                },
                ended => return self.end(ended.map(drop)).await,
            };
        }
    }

    /// Replaces the connection within the link, so that a new token is no outage.
    async fn renew(self) -> Result<Self, Fault> {
        let Self { bridge, context, outbox, wire, ready, .. } = self;
        wire.disconnect().await;
        let dialled = tokio::time::timeout(RENEWAL_TIME, bridge.dialer.dial(&context)).await;
        let (wire, negotiated) = dialled.map_err(|_| Fault::outage("timed out: logging in with a new SAS token"))??;
        Ok(Self::new(&bridge, &context, outbox, wire, negotiated, ready))
    }

    async fn end(mut self, ended: Result<(), Ending>) -> Fault {
        {
            let mut memory = self.bridge.memory.lock();
            let hung_up = matches!(ended, Err(Ending::HungUp(_))) && !self.inflight.is_empty();
            memory.slow_start = hung_up || (self.slow_start && !self.inflight.has_answered);
            memory.case.take_if(|_| self.inflight.has_answered);
        }
        match (ended, self.inflight.only_one().filter(|_| self.slow_start)) {
            (Ok(()), _) => {
                // Without a DISCONNECT the broker publishes the will.
                if self.bridge.dialer.state_topic.is_none() {
                    self.wire.output.extend_from_slice(&client::DISCONNECT);
                }
                self.wire.bytes.close().await;
                Fault::outage("the uplink has stopped")
            }
            (Err(Ending::HungUp(Some(why))), _) if why.code == reason::TOO_LARGE && !self.inflight.is_empty() => {
                Fault::Rejected(format!("the broker closed the connection: {why}"))
            }
            (Err(ending @ Ending::HungUp(_)), Some((ticket, suspect))) => {
                drop((self.wire, self.inbox));
                match (Trial { bridge: &self.bridge, context: &self.context, suspect: &suspect }).hold().await {
                    Ok(answer) => {
                        self.outbox.answer(ticket, answer);
                        ending.into_fault()
                    }
                    Err(fault) => fault,
                }
            }
            (Err(ending), _) => ending.into_fault(),
        }
    }

    /// Each filter has a SUBSCRIBE of its own, since brokers limit how many one may hold.
    fn greet(&mut self) {
        let (out, version) = (&mut self.wire.output, self.negotiated.version);
        let (known, filters) = (self.context.remembered(FILTERS), &self.bridge.mapping.filters);
        filters
            .iter()
            .filter(|filter| !known.contains(filter))
            .for_each(|new| self.context.remember(FILTERS, new, true));
        if let Some(seconds) = self.negotiated.session_expiry.filter(|_| !filters.is_empty()) {
            self.context.warn(&format!(
                "the broker keeps our session for only {seconds} s, so commands are lost in a longer outage; \
                 raise its session expiry"
            ));
        }
        self.stale = known.into_iter().filter(|filter| !filters.contains(filter)).collect();
        self.stale.last().inspect(|filter| client::write_unsubscribe(out, version, UNSUBSCRIBE_ID, [filter]));
        for (id, filter) in (LAST_MESSAGE_ID + 1..).zip(&self.bridge.mapping.filters) {
            // A shared subscription may not set No Local [MQTT-3.8.3-4], so its echoes are recognised by their origin.
            let no_local = if mapping::unshared(filter) == filter { client::NO_LOCAL } else { 0 };
            let options = client::QOS_1 | no_local | client::RETAIN_AS_PUBLISHED | client::RETAINED_IF_NEW;
            client::write_subscribe(out, version, id, filter, options);
        }
        if version != Version::V5 || !self.negotiated.session_present {
            self.replay = Some(Replay::new(self.bridge.memory.lock().retained.clone(), Instant::now()));
        }
        if let Some(topic) = &self.bridge.dialer.state_topic {
            let hints = Hints { qos: 1, retain: self.negotiated.retain, ..Hints::default() };
            self.announcing = PublishOut::new(topic, ONLINE, &hints, STATE_ID).write(out, version, usize::MAX);
        }
    }

    async fn converse(&mut self) -> Result<Leaving, Ending> {
        let (period, outbox, mut keep_alive_timer) =
            (KeepAlive::period(&self.negotiated), self.outbox.clone(), KeepAlive::default());
        let (mut beats, mut closed) = (interval_at(Instant::now() + period, period), std::pin::pin!(outbox.closed()));
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut resend_at = Instant::now();
        let renew_at = self.negotiated.renew_at;
        loop {
            let in_flight = self.inflight.len();
            while let Some(reply) = self.wire.take()? {
                self.handle(reply)?;
            }
            if self.inflight.len() >= DEEP && (1..FEW).contains(&(in_flight - self.inflight.len())) {
                tokio::time::sleep(GATHER).await;
            }
            if self.subscribed == self.bridge.mapping.filters.len() && !self.announcing {
                self.ready.take().map(|ready| ready.send(()));
            }
            let renewing = renew_at.is_some_and(|at| at <= Instant::now());
            if renewing && self.inflight.is_empty() && self.inbox.is_empty() {
                return Ok(Leaving::Renewing);
            }
            // Commands that a full store refuses stay in the inbox, and only what we send can make room for them.
            let room = if renewing && !self.inflight.is_empty() { 0 } else { self.inflight.room() };
            let waiting = self.wire.output.len();
            let reading = self.inbox.wants_more() && waiting < OUTPUT_LIMIT;
            // Branches that produce output come before the write, so that one write sends it all.
            tokio::select! {
                biased;
                () = &mut closed => return Ok(Leaving::Dropped),
                () = sleep_until(renew_at.unwrap_or(resend_at)), if renew_at.is_some() && !renewing => {}
                _ = beats.tick() => {
                    match keep_alive_timer.beat(self.wire.read, self.wire.written, !reading || !self.inflight.is_empty()) {
                        Beat::Busy => {}
                        Beat::Ping => self.wire.output.extend_from_slice(&client::PING),
                        Beat::Dead => return Err(Ending::outage("timed out: the broker does not answer a ping")),
                    }
                }
                stored = self.inbox.stored() => self.acknowledge(stored.map_err(Ending::Fault)?),
                messages = outbox.next(room), if room > 0 && waiting < OUTPUT_TARGET => self.send(messages),
                () = sleep_until(resend_at), if self.resend.is_some() && self.inflight.is_empty() => {
                    resend_at = Instant::now() + RESEND_EVERY;
                    self.resend_retained(room.min(RESEND_BATCH));
                }
                turned = self.wire.turn(reading) => turned?,
            }
        }
    }

    fn resend_retained(&mut self, count: usize) {
        let Some(resend) = self.resend.as_mut().filter(|_| self.context.backlog() == 0) else { return };
        let messages = resend.next(&self.context, count);
        self.resend.take_if(|_| messages.is_empty());
        self.send(messages.into_iter().map(|message| (RESENT, message)).collect());
    }

    fn send(&mut self, messages: Vec<(Ticket, Message)>) {
        let Bridge { mapping, memory, .. } = &*self.bridge;
        self.inflight.too_large = memory.lock().too_large.as_mut().and_then(|verdict| verdict.size(Instant::now()));
        for (ticket, message) in messages {
            self.resend.iter_mut().for_each(|resend| resend.note_sent(&message));
            let echoed = (self.negotiated.echoes && !mapping.filters.is_empty()).then(|| message.clone());
            if let Err(cause) = self.inflight.send((ticket, message), mapping, &self.negotiated, &mut self.wire.output)
            {
                self.outbox.answer(ticket, Answer::Rejected(cause));
            } else if let Some(message) = echoed
                && let Ok(topic) = mapping.remote_topic(&message)
                && mapping.is_subscribed(&topic)
            {
                memory.lock().echoes.expect(&topic, &message.payload, Instant::now());
            }
        }
    }

    fn handle(&mut self, reply: Reply) -> Result<(), Ending> {
        match reply {
            Reply::PubAck { id: STATE_ID, reason } => {
                if reason.code >= reason::UNSPECIFIED {
                    return Err(Ending::outage(format!(
                        "the broker refuses state_topic: {reason}; let this user write there in its ACL"
                    )));
                }
                self.announcing = false;
            }
            Reply::PubAck { id, reason } => {
                if let Some((ticket, message)) = self.inflight.acknowledge(id) {
                    let retains = message.hints.retain && self.negotiated.retain;
                    self.outbox.answer(ticket, self.bridge.verdicts.answer(&reason, retains, &self.context));
                }
            }
            Reply::SubAck { id, code } => self.subscribed(id, code)?,
            Reply::Publish(publish) => self.receive(publish),
            Reply::Unreadable { id, topic, cause } => {
                self.inbox.push(Command::spoiled(&format!("a command on {topic:?}: {cause}"), b""), (id, None));
            }
            Reply::Disconnect(why) => return Err(Ending::told(why)),
            Reply::Connack(_) => return Err(Ending::outage("the broker sent a second CONNACK")),
            Reply::UnsubAck => {
                self.stale.pop().inspect(|filter| self.context.remember(FILTERS, filter, false));
                let (out, version) = (&mut self.wire.output, self.negotiated.version);
                self.stale.last().inspect(|filter| client::write_unsubscribe(out, version, UNSUBSCRIBE_ID, [filter]));
            }
            Reply::Pong => {}
        }
        Ok(())
    }

    fn subscribed(&mut self, id: u16, code: u8) -> Result<(), Ending> {
        let filters = &self.bridge.mapping.filters;
        let Some(filter) = id.checked_sub(LAST_MESSAGE_ID + 1).and_then(|place| filters.get(usize::from(place))) else {
            return Ok(());
        };
        match code {
            0 => self.context.warn(&format!("the broker grants only QoS 0 on {filter:?}, so commands can be lost")),
            1 | 2 => {}
            _ => return Err(Ending::Fault(reasons::refused_filter(filter, &Reason { code, words: None }))),
        }
        self.subscribed += 1;
        Ok(())
    }

    fn receive(&mut self, publish: Publish) {
        let (Bridge { mapping, memory, dialer, .. }, id, now) = (&*self.bridge, publish.id, Instant::now());
        self.replay.take_if(|replay| !replay.prolong(now));
        if !mapping.is_subscribed(&publish.topic) {
            self.context.warn(
                "commands that match no filter in subscribe are dropped; if they keep coming, the broker's session \
                 has an old filter, which a new client_id leaves behind",
            );
            return self.inbox.skip((id, None));
        }
        let is_state = dialer.state_topic.as_deref() == Some(&*publish.topic);
        let is_ours = is_state || memory.lock().echoes.hear(&publish.topic, &publish.payload, now);
        let command = Command { is_from_gateway: self.negotiated.is_gateway, ..mapping.command(publish) };
        let mark = Mark::of(&command);
        let repeats =
            |(mark, replay): (Mark, &mut Replay)| replay.repeats(mark, || self.context.retained(&command.topic));
        if is_ours || mark.zip(self.replay.as_mut()).is_some_and(repeats) {
            self.inbox.skip((id, mark));
        } else {
            self.inbox.push(command, (id, mark));
        }
    }

    fn acknowledge(&mut self, stored: Vec<(u16, Option<Mark>)>) {
        let mut memory = self.bridge.memory.lock();
        for (id, mark) in stored {
            mark.inspect(|mark| memory.retained.set(*mark));
            if id != 0 {
                codec::write_ack(&mut self.wire.output, self.negotiated.version, Ack::PubAck, id, reason::SUCCESS);
            }
        }
    }
}
