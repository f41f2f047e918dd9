//! What the broker asks of the routes.

use std::{sync::Arc, time::Duration};

use waystation_store::{Change, Fields, Join, Mark, Target};

use crate::common::expr::Sender;

/// Decides which uplinks get a message, and what else comes of it.
pub trait Router: Send + Sync {
    /// The message has its origin and time. One that starts here has no id yet.
    fn route(&self, message: &Fields, context: &RouteContext<'_>, effects: &mut Effects) -> Route;

    /// Whether other payloads on this message's topic go where it went, and do nothing else. If so, `count` such
    /// messages are taken as routed.
    fn route_alike(&self, _message: &Fields, _context: &RouteContext<'_>, _count: u64) -> bool {
        false
    }

    /// Whether any route makes messages or keeps state. If so, the router must see each message only once.
    fn has_effects(&self) -> bool {
        false
    }

    /// Whether a message on this topic can change what the routes remember. Such messages are routed one at a time.
    fn remembers(&self, _topic: &str) -> bool {
        self.has_effects()
    }

    /// The summaries and alarms that are due. `blank` has this gateway's origin and the current time.
    fn due(&self, _blank: &Fields, _now: Duration) -> Vec<Effects> {
        Vec::new()
    }
}

/// How a message comes to be routed.
#[derive(Debug, Clone, Copy, Default)]
pub struct RouteContext<'a> {
    pub sender: Sender<'a>,
    /// On the store's clock.
    pub now: Duration,
    /// The system clock, in milliseconds since 1970.
    pub time: i64,
    /// It was first received elsewhere, and perhaps long ago.
    pub is_relayed: bool,
    /// The one route to apply, for a dead letter of that route's.
    pub only: Option<&'a str>,
    pub visit: Visit<'a>,
}

/// Whether the routes have seen a message before.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Visit<'a> {
    #[default]
    First,
    /// The first copy was lost. Each stage that has a mark repeats its decision without changing its state.
    Again(&'a [Mark]),
    /// The message came back from another gateway. Only routes that forward it unchanged apply, without their stages.
    Returned,
}

#[derive(Debug, Clone, Default)]
pub struct Route {
    pub targets: Arc<[Target]>,
    /// Which series of ids the message draws from: see [`waystation_store::Run`].
    pub series: u8,
    /// Targets that name a handover listener, whose stations the message is a command for.
    pub commands: Vec<Target>,
}

/// All of it is on disk before the message that caused it is acknowledged.
#[derive(Default)]
pub struct Effects {
    pub made: Vec<Made>,
    /// Dead letters that the message becomes, for routes that could not reshape it.
    pub failures: Vec<Target>,
    /// Changes to the routes' saved state.
    pub changes: Vec<Change>,
    pub undo: Undo,
    /// A route that leads to an uplink has taken the message in, or held it back on purpose.
    pub is_consumed: bool,
    /// Like `is_consumed`, for a route that only publishes locally and so stores nothing.
    pub is_used_locally: bool,
    /// For a relayed message: what each stage did with it.
    pub marks: Vec<Mark>,
    /// The summary windows that counted the message. Its fate depends on theirs.
    pub joins: Vec<Join>,
    /// For a summary that is due: the window that it closes.
    pub closes: Option<u64>,
}

/// A message that a route has made. The broker gives it its id.
pub struct Made {
    pub fields: Fields,
    pub route: Route,
    /// Local subscribers get it too.
    pub is_published: bool,
    /// It is the message that caused it, in another shape.
    pub is_reshaped: bool,
    /// Distinguishes it from everything else that is made of the same message, and is the same on every gateway.
    pub maker: String,
}

/// Rolls back the routes' state changes for a message that did not reach the disk, since its sender will retry.
#[derive(Default)]
pub struct Undo(Vec<Box<dyn FnOnce() + Send>>);

impl Undo {
    pub fn push(&mut self, step: impl FnOnce() + Send + 'static) {
        self.0.push(Box::new(step));
    }

    pub fn forget(mut self) {
        self.0.clear();
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        self.0.drain(..).rev().for_each(|step| step());
    }
}
