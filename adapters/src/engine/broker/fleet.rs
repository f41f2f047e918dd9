//! Where the fleet meets the protocols. They carry its requests and answers as bytes, and tell it what has become of the
//! commands that it has published.

use std::{
    collections::HashSet,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
};

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use waystation_store::{Fields, Id, Lease, Message, QueueName, Target};

use super::Broker;

/// A request fits one datagram of the handover.
pub const MAX_FLEET_REQUEST: usize = 1140;
pub const MAX_FLEET_ANSWER: usize = 48 << 10;
/// The topic of a message whose payload is a station's name and one of its signed bundles.
pub const SIGNED_BUNDLE: &str = "$fleet/bundle";

/// Requests go towards the hub.
pub trait Fleet: Send + Sync {
    /// Answers a gateway that is further from the hub. An error says why the request is refused.
    fn serve(&self, request: &[u8]) -> Result<Vec<u8>, String>;

    /// Resolves when [`Self::serve`] has something new for this request, or at once if it does not ask to wait.
    fn news(self: Arc<Self>, request: &[u8]) -> BoxFuture<'static, ()>;

    /// Begins an exchange with a train, if this uplink leads to the hub.
    fn meet_train(self: Arc<Self>, uplink: &str) -> Option<Box<dyn FleetExchange>>;

    /// These messages are about to be deleted, on no more than a train's word that it has them.
    fn given_away(&self, lease: &Lease);

    /// Signs a bundle of these messages. They are deleted when the hub's receipt for exactly these bytes comes.
    fn sign_bundle(&self, lease: &Lease, bundle: &[u8]) -> Vec<u8>;

    /// Whether a train may be used without saying who it is.
    fn takes_any_train(&self) -> bool;

    /// Whether commands may come that the hub has not signed.
    fn takes_any_command(&self) -> bool;

    /// The enrolled train whose credential this is.
    fn train_of(&self, token: &str) -> Option<String>;
}

/// Whether a station may hand over to a train, and believe it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Permit {
    Yes,
    NotYet,
    No(String),
}

/// What intake must know of signed bundles.
#[derive(Default)]
pub struct Signing {
    /// Where they go, whatever the routes say.
    pub queue: Option<QueueName>,
    /// The most that this queue may hold, on a hub that needs room to open them.
    pub max_bytes: Option<u64>,
    /// This gateway publishes the nodes' states, so nobody else may.
    pub is_hub: bool,
    /// The stations whose messages are taken only in such bundles.
    pub signers: HashSet<String>,
}

/// The asking side of one contact or connection. One request is out at a time.
pub trait FleetExchange: Send {
    /// The next request. Without `polls`, only if there is something to say.
    fn request(&mut self, polls: bool) -> Option<Vec<u8>>;

    fn answered(&mut self, answer: &[u8]) -> Result<(), String>;

    fn permit(&self) -> Permit;
}

/// A command's id, and why the source that it was for has refused it, if it has.
pub type Delivered = (Id, Option<String>);

#[derive(Default)]
pub(super) struct FleetPort {
    fleet: RwLock<Option<Weak<dyn Fleet>>>,
    signing: RwLock<Signing>,
    is_watching: AtomicBool,
    watched: Mutex<(HashSet<Id>, HashSet<Delivered>)>,
}

impl Broker {
    pub fn fleet(&self) -> Option<Arc<dyn Fleet>> {
        self.fleet_port.fleet.read().as_ref()?.upgrade()
    }

    pub fn set_fleet(&self, fleet: Option<Weak<dyn Fleet>>) {
        *self.fleet_port.fleet.write() = fleet;
    }

    pub fn set_signing(&self, signing: Signing) {
        *self.fleet_port.signing.write() = signing;
    }

    pub(super) fn must_be_signed(&self, origin: &str) -> bool {
        self.fleet_port.signing.read().signers.contains(origin)
    }

    pub(super) fn is_hubs_own(&self, topic: &str) -> bool {
        topic.starts_with("$fleet/") && topic.ends_with("/state") && self.fleet_port.signing.read().is_hub
    }

    /// Where a signed bundle goes, if this message is one. Its note is the listener that it came by.
    pub(super) fn signed_bundle_target(&self, message: &Fields, via: &str) -> Option<Target> {
        let queue = (message.topic == SIGNED_BUNDLE).then(|| self.fleet_port.signing.read().queue.clone())??;
        Some(Target { note: via.to_owned().into(), ..Target::new(queue, message.hints.priority()) })
    }

    pub(super) fn has_room_for_signed_bundles(&self) -> bool {
        let Signing { queue, max_bytes, .. } = &*self.fleet_port.signing.read();
        queue
            .as_ref()
            .zip(*max_bytes)
            .is_none_or(|(name, most)| self.store.queue(name.kind(), name.owner()).held_bytes() < most)
    }

    /// Says whose deliveries [`Self::take_delivered`] is to report.
    pub fn watch_deliveries(&self, ids: HashSet<Id>) {
        self.fleet_port.is_watching.store(!ids.is_empty(), Ordering::Relaxed);
        self.fleet_port.watched.lock().0 = ids;
    }

    pub fn take_delivered(&self) -> HashSet<Delivered> {
        std::mem::take(&mut self.fleet_port.watched.lock().1)
    }

    /// A device has acknowledged these, or was sent them at QoS 0.
    pub(crate) fn note_delivered(&self, messages: &[Message]) {
        if self.fleet_port.is_watching.load(Ordering::Relaxed) {
            messages.iter().for_each(|message| self.note_outcome(message.id, None));
        }
    }

    pub fn note_outcome(&self, id: Id, refusal: Option<String>) {
        let (watched, delivered) = &mut *self.fleet_port.watched.lock();
        delivered.extend(watched.contains(&id).then_some((id, refusal)));
    }

    /// Whether a subscriber or a session would get this message.
    pub fn has_audience(&self, message: &Fields) -> bool {
        let (recipients, _) = self.subscriptions.read().recipients(message, None);
        recipients.iter().any(|(subscriber, grant)| subscriber.is_online() || grant.qos > 0)
    }
}
