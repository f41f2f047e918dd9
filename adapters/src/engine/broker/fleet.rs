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
use waystation_store::{Fields, Id, Lease, Message};

use super::Broker;

/// A request fits one datagram of the handover.
pub const MAX_FLEET_REQUEST: usize = 1140;
pub const MAX_FLEET_ANSWER: usize = 48 << 10;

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
}

/// The asking side of one contact or connection. One request is out at a time.
pub trait FleetExchange: Send {
    /// The next request. Without `polls`, only if there is something to say.
    fn request(&mut self, polls: bool) -> Option<Vec<u8>>;

    fn answered(&mut self, answer: &[u8]) -> Result<(), String>;
}

/// A command's id, and why the source that it was for has refused it, if it has.
pub type Delivered = (Id, Option<String>);

#[derive(Default)]
pub(super) struct FleetPort {
    fleet: RwLock<Option<Weak<dyn Fleet>>>,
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
