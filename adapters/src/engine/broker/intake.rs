//! Takes a submission to the store: `plan` works out each message's records, and `acknowledge` runs after the sync.

use std::sync::Arc;

use tokio::sync::oneshot;
use waystation_store::{Fields, Lease, Owner, Refusal, Report};

use super::{
    Accepted, Acknowledgement, Broker, Client, Draft, Refused, batch::Batch, draft::Provenance, subscriber::Subscriber,
};
use crate::{
    common::expr::Sender,
    engine::router::{RouteContext, Router},
};

/// What a submission is made of.
enum Work {
    Drafts(Vec<Draft>),
    /// The summaries and alarms that time has made due.
    Due,
}

impl Work {
    fn len(&self) -> usize {
        if let Self::Drafts(drafts) = self { drafts.len() } else { 0 }
    }

    fn is_remembered(&self, router: &dyn Router) -> bool {
        let Self::Drafts(drafts) = self else { return true };
        let mut topics =
            drafts.chunk_by(|one, next| one.message.topic == next.message.topic).flat_map(<[Draft]>::first);
        router.has_effects() && topics.any(|draft| router.remembers(&draft.message.topic))
    }
}

impl Client {
    /// Routes and stores messages. Those of one client keep the order of their submission.
    pub fn submit(self: &Arc<Self>, drafts: Vec<Draft>) -> Acknowledgement {
        self.ingress.broker().publish(Some(self), None, drafts)
    }
}

impl Broker {
    /// `client` is `None` for a will, which was checked when it was made. `own` is the sender's subscriber.
    pub(crate) fn publish(
        self: &Arc<Self>,
        client: Option<&Arc<Client>>,
        own: Option<&Arc<Subscriber>>,
        drafts: Vec<Draft>,
    ) -> Acknowledgement {
        let sender = client.map_or_else(Sender::default, |client| Sender {
            via: client.ingress.name(),
            client: &client.name,
            user: client.identity.user.as_deref(),
        });
        let came_down = client.filter(|client| client.ingress.is_uplink()).map(|_| sender.via);
        let context = RouteContext { sender, ..RouteContext::default() };
        self.submit(client, own, (context, came_down), Work::Drafts(drafts))
    }

    /// Whether the dead letters of `owner` are sent again by [`Self::reroute`], and not by going back to a queue.
    pub fn reroutes(owner: &str) -> bool {
        matches!(Owner::parse(owner), Owner::Listener(_) | Owner::CommandsFrom(_) | Owner::Route(_))
    }

    /// Routes dead letters anew, and returns how many a route wanted. The others stay in `lease`.
    pub async fn reroute(self: &Arc<Self>, lease: &mut Lease) -> Result<usize, Refused> {
        let (via, only, came_down) = match lease.queue().parsed_owner() {
            Owner::Route(name) => ("", Some(name), None),
            Owner::CommandsFrom(name) => (name, None, Some(name)),
            Owner::Listener(name) | Owner::Uplink(name) | Owner::Station { listener: name, .. } => (name, None, None),
        };
        let context = RouteContext { sender: Sender { via, ..Sender::default() }, only, ..RouteContext::default() };
        let drafts = lease.iter().map(Draft::retried).collect();
        let verdicts = self.submit(None, None, (context, came_down), Work::Drafts(drafts)).await;
        let mut each = verdicts.iter();
        let wanted = lease.take(|_| matches!(each.next(), Some(Ok(Accepted::Routed | Accepted::Duplicate))));
        let count = wanted.len();
        wanted.confirm();
        verdicts
            .into_iter()
            .filter_map(Result::err)
            .find(|refused| matches!(refused, Refused::Store(_)))
            .map_or(Ok(count), Err)
    }

    /// Publishes what the routes have due, and resolves once that is on disk.
    pub async fn flush_routes(self: &Arc<Self>) -> Result<(), Refused> {
        self.publish_due();
        self.barrier().single().await.map(drop)
    }

    pub(super) fn publish_due(self: &Arc<Self>) {
        if self.router.read().has_effects() {
            drop(self.submit(None, None, Default::default(), Work::Due));
        }
    }

    /// The route context is paired with the uplink that the drafts arrived from, if any.
    fn submit(
        self: &Arc<Self>,
        client: Option<&Arc<Client>>,
        own: Option<&Arc<Subscriber>>,
        (context, came_down): (RouteContext<'_>, Option<&str>),
        work: Work,
    ) -> Acknowledgement {
        // Held until the submission is queued for the journal. A concurrent subscription is then ordered after it, and
        // sees its effect on the retained messages.
        let subscriptions = self.subscriptions.read();
        let mut router = Arc::clone(&self.router.read());
        let turn = work
            .is_remembered(&*router)
            .then(|| self.turn.lock())
            .inspect(|_| router = Arc::clone(&self.router.read()));
        let time = (self.node.wall_clock)();
        let len = work.len();
        let mut batch = Batch {
            client,
            own,
            came_down,
            subscriptions: &subscriptions,
            router: &*router,
            has_turn: turn.is_some(),
            context: RouteContext { now: self.store.clock(), time, ..context },
            time,
            uptime: self.store.uptime(),
            quota: client.and_then(|client| client.quota()),
            retained_growth: 0,
            subscribers_bytes: None,
            audience: None,
            entries: Vec::with_capacity(len),
            plans: Vec::with_capacity(len),
        };
        match work {
            Work::Drafts(drafts) => self.plan_all(&mut batch, drafts),
            Work::Due => {
                let mut blank = Fields::default();
                self.stamp(&mut blank, batch.time, batch.uptime);
                router
                    .due(&blank, batch.context.now)
                    .into_iter()
                    .for_each(|effects| self.plan_due(&mut batch, effects));
            }
        }

        let (Batch { entries, plans, subscribers_bytes, .. }, (tell, verdicts)) = (batch, oneshot::channel());
        let (broker, sender) = (Arc::clone(self), client.cloned());
        let done = move |report: Report| {
            drop(subscribers_bytes);
            _ = tell.send(broker.acknowledge(sender.as_deref(), &report, plans));
        };
        // The clock's tick need not wake the writer.
        let submitted = if entries.is_empty() && client.is_none() { Ok(()) } else { self.store.submit(entries, done) };
        if let (Err(refusal), Some(client)) = (submitted, client) {
            (0..len).for_each(|_| client.refuse(refusal.into(), ""));
        }
        Acknowledgement { verdicts, len, otherwise: submitted.err().unwrap_or(Refusal::Closed) }
    }

    /// Routes messages that an operator brings from elsewhere, each under its own id. One whose id was seen is dropped.
    pub fn import(self: &Arc<Self>, messages: Vec<Fields>) -> Acknowledgement {
        let drafts = messages.into_iter().map(|fields| Draft::with_provenance(fields, Provenance::Imported));
        self.publish(None, None, drafts.collect())
    }
}
