//! The life of sessions: connecting, taking over, leaving, wills, expiry, and coming back after a restart.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use waystation_store::{Change, Fields, Message, QueueKind, QueueName, Refusal, Store};

use super::{
    Attachment, Broker, Ending,
    records::{self, Key, Record, Saved},
    session::{Session, State},
    subscriber::Subscriber,
    takeover::Takeover,
};
use crate::{
    common::{
        budget::Share,
        topic::{self, TopicError},
    },
    engine::{
        access::Right,
        broker::{Acknowledgement, Client, Draft, Refused, draft::Provenance},
    },
};

/// The most unacknowledged messages that any client is sent.
const MAX_WINDOW: usize = 1024;
const WILL: usize = 0;
const END: usize = 1;

/// What a client asks for as it connects.
#[derive(Debug, Clone)]
pub struct ConnectOptions {
    pub clean_start: bool,
    /// Seconds for which the session outlives the connection; `u32::MAX` is for ever.
    pub expiry: u32,
    pub will: Option<Will>,
    /// How many unacknowledged messages it takes.
    pub window: usize,
}

#[derive(Debug, Clone)]
pub struct Will {
    /// Its topic, payload and hints.
    pub message: Fields,
    /// In seconds.
    pub delay: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ConnectError {
    #[error("limits.connections is reached")]
    Connections,
    #[error("limits.sessions is reached; raise it, or set limits.session_expiry")]
    Sessions,
    #[error("the wills of all clients together have reached limits.retained_bytes")]
    Wills,
    #[error("its will cannot be published: {0}")]
    WillTopic(#[from] TopicError),
    #[error("the ACL does not let it write to its will's topic; add a `topic write` line")]
    WillNotAuthorized,
}

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error("no session has this client id")]
    Unknown,
    #[error("its client is connected")]
    Connected,
    #[error(transparent)]
    Refused(#[from] Refused),
}

#[derive(Default)]
pub struct Sessions {
    by_name: HashMap<Arc<str>, Arc<Session>>,
    timers: BTreeSet<(Duration, usize, String)>,
    durable: usize,
    online: usize,
}

impl Sessions {
    pub fn offline(&self) -> usize {
        self.by_name.len() - self.online
    }

    pub(super) fn get(&self, name: &str) -> Option<Arc<Session>> {
        self.by_name.get(name).cloned()
    }

    pub fn is_due_by(&self, time: Duration) -> bool {
        self.timers.first().is_some_and(|(at, ..)| *at <= time)
    }

    fn set_timer(&mut self, session: &Session, state: &mut State, timer: usize, at: Option<Duration>) {
        if let Some(old) = std::mem::replace(&mut state.timers[timer], at) {
            self.timers.remove(&(old, timer, session.name().into()));
        }
        self.timers.extend(at.map(|at| (at, timer, session.name().into())));
    }
}

impl Broker {
    /// The session expiry that a client gets if it asks for `seconds`.
    pub fn allowed_expiry(&self, seconds: u32) -> u32 {
        self.limits.session_expiry.map_or(seconds, |cap| u64::from(seconds).min(cap.0.as_secs().max(1)) as u32)
    }

    /// Starts or resumes the client's session, taking it over from any other connection. Also returns whether it was
    /// resumed, and an acknowledgement to await before replying to the client.
    pub fn connect(
        self: &Arc<Self>,
        client: &Arc<Client>,
        options: ConnectOptions,
    ) -> Result<(Attachment, bool, Acknowledgement), ConnectError> {
        self.attach(client, options).inspect_err(|error| client.warn(format_args!("cannot connect: {error}")))
    }

    fn attach(
        self: &Arc<Self>,
        client: &Arc<Client>,
        options: ConnectOptions,
    ) -> Result<(Attachment, bool, Acknowledgement), ConnectError> {
        let will = match options.will.map(|will| self.check_will(client, will)).transpose() {
            // Mosquitto lets such a client in, and its bridges have wills under $SYS.
            Err(error @ (ConnectError::WillNotAuthorized | ConnectError::WillTopic(TopicError::Reserved))) => {
                client.warn(format_args!("it is connected without its will: {error}"));
                None
            }
            will => will?,
        };
        let (expiry, now, mut sessions) =
            (self.allowed_expiry(options.expiry), self.store.clock(), self.sessions.lock());
        let old = sessions.get(&client.name);

        // A device that reconnects while its old connection is half open is exempt from the connection limit.
        let mut connection = self.connections.empty_share();
        if old.as_ref().is_some_and(|old| old.subscriber.is_online()) {
            connection.force(1);
        } else if !connection.resize(1) {
            return Err(ConnectError::Connections);
        }
        if expiry > 0 && sessions.durable >= self.limits.sessions && !old.as_ref().is_some_and(|old| old.is_durable()) {
            return Err(ConnectError::Sessions);
        }

        let resumed = old.filter(|old| {
            let mut state = old.state.lock();
            if old.subscriber.is_online() {
                old.subscriber.client().inspect(|client| client.note_takeover());
                self.leave(&mut sessions, old, &mut state, Ending::Lost, now);
            }
            let lives = sessions.by_name.contains_key(old.name());
            let ends = lives && (options.clean_start || state.timers[END].is_some_and(|end| end <= now));
            if ends {
                self.end(&mut sessions, old, &mut state);
            }
            lives && !ends
        });
        let record = Record { nonce: fastrand::u32(..), ..Record::default() };
        let session = resumed.clone().unwrap_or_else(|| self.create(&mut sessions, &client.name, record, expiry > 0));

        let (mut state, mut changes) = (session.state.lock(), Vec::new());
        if state.timers[WILL].is_some_and(|due| due <= now) {
            self.publish_will(&session, &mut state);
        }
        sessions.set_timer(&session, &mut state, WILL, None);
        sessions.set_timer(&session, &mut state, END, None);
        changes.extend(replace_will(&session, &mut state, will));
        let present = resumed.is_some() && !state.record.incomplete;
        state.record = Record { expiry, left_at: None, incomplete: false, ..state.record };
        if session.is_durable() {
            changes.push(Key::Record.put(session.name(), state.record.encode()));
        }
        sessions.online += 1;
        session.subscriber.set_client(Some(client));
        let attachment = Attachment {
            session: Arc::clone(&session),
            client: Arc::clone(client),
            epoch: state.epoch,
            window: options.window.clamp(1, MAX_WINDOW),
            presence: Some(client.connect_with(connection)),
        };
        Ok((attachment, present, self.commit(changes, |_| {})))
    }

    fn check_will(&self, client: &Client, will: Will) -> Result<(Box<Will>, Share), ConnectError> {
        topic::check_topic(&will.message.topic)?;
        if !client.may(Right::Write, &will.message.topic) {
            return Err(ConnectError::WillNotAuthorized);
        }
        let share = self.will_bytes.take(will.message.weight()).ok_or(ConnectError::Wills)?;
        Ok((Box::new(Will { message: (*Message::from(will.message).detached()).clone(), ..will }), share))
    }

    fn create(&self, sessions: &mut Sessions, name: &str, record: Record, durable: bool) -> Arc<Session> {
        let queue = durable.then(|| self.store.queue(QueueKind::Session, &record.queue_owner(name)));
        let state = Mutex::new(State { record, ..State::default() });
        let session =
            Arc::new(Session { subscriber: Subscriber::new(self, name, queue), received: Mutex::default(), state });
        sessions.durable += usize::from(durable);
        sessions.by_name.insert(Arc::clone(&session.subscriber.name), Arc::clone(&session));
        session
    }

    pub(super) fn detach(self: &Arc<Self>, attachment: &Attachment, ending: Ending) {
        let mut sessions = self.sessions.lock();
        if let Some(mut state) = attachment.state() {
            self.leave(&mut sessions, &attachment.session, &mut state, ending, self.store.clock());
        }
    }

    /// The session's connection is over.
    fn leave(
        self: &Arc<Self>,
        sessions: &mut Sessions,
        session: &Arc<Session>,
        state: &mut State,
        ending: Ending,
        now: Duration,
    ) {
        sessions.online -= 1;
        state.epoch += 1;
        state.takeover = Takeover::AtOnce;
        state.inflight.interrupt();
        session.subscriber.set_client(None);
        session.subscriber.changed.notify_waiters();
        let mut changes = Vec::new();
        match ending {
            Ending::Orderly => changes.extend(replace_will(session, state, None)),
            Ending::Shutdown if self.stopping.load(Ordering::Relaxed) => state.will = None,
            Ending::Shutdown | Ending::Lost => {}
        }
        state.record = Record { left_at: Some(now), sent_below: state.inflight.sent_below, ..state.record };
        if state.record.expiry > 0 {
            changes.push(Key::Record.put(session.name(), state.record.encode()));
        }
        if !changes.is_empty() {
            drop(self.commit(changes, |_| {}));
        }
        self.start_timers(sessions, session, state, now);
    }

    fn start_timers(
        self: &Arc<Self>,
        sessions: &mut Sessions,
        session: &Arc<Session>,
        state: &mut State,
        left_at: Duration,
    ) {
        let after = |seconds: u32| Some(left_at + Duration::from_secs(seconds.into()));
        match state.will.as_ref().map(|(will, _)| will.delay) {
            Some(0) => self.publish_will(session, state),
            delay => sessions.set_timer(session, state, WILL, delay.and_then(after)),
        }
        match state.record.expiry {
            0 => self.end(sessions, session, state),
            u32::MAX => {}
            seconds => sessions.set_timer(session, state, END, after(seconds)),
        }
    }

    /// The will and its removal from the store are one record, so it is published once.
    fn publish_will(self: &Arc<Self>, session: &Session, state: &mut State) {
        if let Some((will, _)) = state.will.take() {
            let mut draft = Draft::with_provenance(will.message, Provenance::Device);
            draft.changes.push(Key::Will.delete(session.name()));
            drop(self.publish(None, None, vec![draft]));
        }
    }

    fn end(self: &Arc<Self>, sessions: &mut Sessions, session: &Arc<Session>, state: &mut State) {
        sessions.by_name.remove(session.name());
        sessions.set_timer(session, state, WILL, None);
        sessions.set_timer(session, state, END, None);
        let filters = state.filters.clear(self, &session.subscriber);
        self.publish_will(session, state);
        let Some(queue) = session.subscriber.queue().cloned() else { return };
        sessions.durable -= 1;
        let keys =
            filters.iter().map(|filter| Key::Subscription(filter)).chain(state.inflight.ids().map(Key::Released));
        let keys = keys.chain(std::mem::take(&mut *session.received.lock()).into_iter().map(Key::Received));
        let changes = keys.chain([Key::Record]).map(|key| key.delete(session.name())).collect();
        // Purge in the callback, after every message that was still being written to the queue.
        drop(self.commit(changes, move |_| drop(queue.purge())));
    }

    /// Ends the session of a client that is away, and returns how many messages waited for it.
    pub async fn purge_session(self: &Arc<Self>, client: &str) -> Result<u64, PurgeError> {
        let waiting = {
            let mut sessions = self.sessions.lock();
            let session = sessions.get(client).ok_or(PurgeError::Unknown)?;
            if session.subscriber.is_online() {
                return Err(PurgeError::Connected);
            }
            let waiting = session.subscriber.queue().map_or(0, |queue| queue.stats().held);
            self.end(&mut sessions, &session, &mut session.state.lock());
            waiting
        };
        self.barrier().single().await?;
        Ok(waiting)
    }

    /// Like [`Self::purge_session`], in the store of a stopped gateway.
    pub async fn purge_saved_session(store: &Store, client: &str) -> Result<u64, PurgeError> {
        let record = records::load(store).remove(client).and_then(|saved| saved.record).ok_or(PurgeError::Unknown)?;
        let changes = store.table(&records::prefix_of(client)).into_keys().map(|key| Change::Delete { key });
        store.apply(changes.collect()).await.map_err(Refused::from)?;
        let purged = store.queue(QueueKind::Session, &record.queue_owner(client)).purge();
        purged.map_err(|_| Refused::from(Refusal::DiskFailed).into())
    }

    /// The client whose session a queue belongs to.
    pub fn client_of(queue: &QueueName) -> Option<&str> {
        Record::parse_owner(queue.owner()).filter(|_| queue.kind() == QueueKind::Session).map(|(_, client)| client)
    }

    pub(super) fn run_timers(self: &Arc<Self>, now: Duration) {
        let mut sessions = self.sessions.lock();
        while sessions.is_due_by(now) {
            let Some((_, timer, name)) = sessions.timers.pop_first() else { break };
            let Some(session) = sessions.get(&name) else { continue };
            let mut state = session.state.lock();
            state.timers[timer] = None;
            if timer == WILL {
                self.publish_will(&session, &mut state)
            } else {
                self.end(&mut sessions, &session, &mut state)
            }
        }
    }

    pub(super) fn restore_sessions(self: &Arc<Self>) {
        let (mut saved, now, rebuilt) = (records::load(&self.store), self.store.clock(), self.store.was_rebuilt());
        for queue in self.store.queues().into_iter().filter(|queue| queue.kind() == QueueKind::Session) {
            let Some((nonce, client)) = Record::parse_owner(queue.owner()) else { continue };
            match &mut saved.entry(client.into()).or_default().record {
                Some(record) if record.nonce == nonce => {}
                // The session record was lost with the keyed state. Its messages were acknowledged, so they are kept.
                record @ None if rebuilt => *record = Some(Record { nonce, expiry: u32::MAX, ..Record::default() }),
                _ => drop(self.store.queue(QueueKind::Session, queue.owner()).purge()),
            }
        }
        let mut sessions = self.sessions.lock();
        let restored: Vec<Arc<Session>> =
            saved.into_iter().map(|(name, saved)| self.restore(&mut sessions, &name, saved)).collect();
        // Start timers only after all sessions are restored, so that every session receives the wills.
        for session in restored {
            let mut state = session.state.lock();
            let was_connected = state.record.left_at.is_none();
            let left_at = *state.record.left_at.get_or_insert(now);
            state.record.incomplete |= rebuilt;
            if state.record.expiry > 0 && (was_connected || rebuilt) {
                drop(self.commit(vec![Key::Record.put(session.name(), state.record.encode())], |_| {}));
            }
            self.start_timers(&mut sessions, &session, &mut state, left_at);
        }
    }

    fn restore(&self, sessions: &mut Sessions, name: &str, saved: Saved) -> Arc<Session> {
        // Parts without a record are made a session that ends at once, which deletes them.
        let durable =
            saved.record.is_some() || saved.subscriptions.len() + saved.received.len() + saved.released.len() > 0;
        let session = self.create(sessions, name, saved.record.unwrap_or_default(), durable);
        let mut state = session.state.lock();
        state.record.expiry = self.allowed_expiry(state.record.expiry);
        for (filter, options) in saved.subscriptions {
            if let Err(error) = state.filters.add(self, &session.subscriber, &filter, options) {
                tracing::warn!("session {name:?}: its subscription to {filter:?} is not restored: {error}");
                state.record.incomplete = true;
            }
        }
        session.received.lock().extend(saved.received);
        state.inflight.restore_released(saved.released);
        state.inflight.sent_below = state.record.sent_below;
        if let Some(queue) = session.subscriber.queue().filter(|_| state.record.left_at.is_none()) {
            state.inflight.maybe_sent = queue.stats().held as usize;
        }
        state.will = saved.will.map(|will| (Box::new(will), self.will_bytes.empty_share()));
        drop(state);
        session
    }
}

/// Returns the change that the store needs, if any.
fn replace_will(session: &Session, state: &mut State, will: Option<(Box<Will>, Share)>) -> Option<Change> {
    let had_one = std::mem::replace(&mut state.will, will).is_some();
    match &state.will {
        Some((will, _)) => Some(Key::Will.put(session.name(), records::encode_will(will))),
        None => had_one.then(|| Key::Will.delete(session.name())),
    }
}

impl Attachment {
    pub fn will(&self) -> Option<Will> {
        self.state()?.will.as_ref().map(|(will, _)| Will::clone(will))
    }

    /// Changes the will in mid-connection, as MQTT-SN can.
    pub fn set_will(&self, will: Option<Will>) -> Result<Acknowledgement, ConnectError> {
        let broker = self.client.ingress.broker();
        let will = will.map(|will| broker.check_will(&self.client, will)).transpose()?;
        let mut state = self.state();
        let change = state.as_mut().and_then(|state| replace_will(&self.session, state, will));
        Ok(broker.commit(change.into_iter().collect(), |_| {}))
    }
}
