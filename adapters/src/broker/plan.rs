//! From a draft to the journal entries that it needs: checked, routed, and given its id.

use std::{sync::Arc, time::Duration};

use bytestring::ByteString;
use waystation_store::{Entry, Fields, Id, Priority, QueueKind, QueueName, Target};

use super::{
    Broker, Claim, Effects, Made, Passage, Route, Router, Undo,
    round::Recipients,
    subscriber::Subscriber,
    subscriptions::{Recipient, Subscriptions},
};
use crate::{Client, Draft, Refused, access::Right, ingress::Source, topic};

/// Bounds what properties and headers may add to a payload.
pub(crate) const MAX_PROPERTIES: usize = 64 << 10;
/// How many sessions one record of a small message names.
const MAX_TARGETS: usize = 256;

/// What is left to do for one entry after the sync.
#[derive(Default)]
pub(super) struct Plan {
    pub refused: Option<Refused>,
    pub live: Option<Recipients>,
    pub retained: bool,
    /// It is its topic's latest value.
    pub shown: bool,
    pub wanted: bool,
    /// A route has made it. It is not counted as received.
    pub is_made: bool,
    /// Another entry of the same draft follows, and is refused if this one is. The last gives the verdict.
    pub continues: bool,
    pub claim: Option<Claim>,
    pub undo: Undo,
}

/// A topic, with the QoS, the retain flag, and whether the sender is the batch's own.
type AudienceKey = (ByteString, (u8, bool, bool));

/// A submission as it is put together.
pub(super) struct Batch<'a> {
    pub client: Option<&'a Arc<Client>>,
    pub own: Option<&'a Arc<Subscriber>>,
    pub subscriptions: &'a Subscriptions,
    pub router: &'a dyn Router,
    pub passage: Passage<'a>,
    /// The uplink that its messages came down, and do not go back up.
    pub came_down: Option<&'a str>,
    pub time: i64,
    pub uptime: Duration,
    pub retained_growth: usize,
    /// The last message's, if the next with the same key has them too.
    pub audience: Option<(AudienceKey, Recipients)>,
    pub entries: Vec<Entry>,
    pub plans: Vec<Plan>,
}

impl Batch<'_> {
    fn add(&mut self, entry: Entry, plan: Plan) {
        self.entries.push(entry.chained(self.plans.last().is_some_and(|last| last.continues)));
        self.plans.push(plan);
    }

    /// Each reader of a record reads all of its targets. So a message for many sessions is several records, which
    /// together take at most twice the room of one. The last of `targets` stay for the caller's record.
    fn spread(&mut self, fields: &Fields, targets: &mut Vec<Target>) {
        let most = || MAX_TARGETS.max(fields.weight() / 16);
        while targets.len() > MAX_TARGETS && targets.len() > most() {
            let part = targets.drain(..most()).collect();
            let plan = Plan { wanted: true, is_made: true, continues: true, ..Plan::default() };
            self.add(Entry::new(fields.clone().into(), part), plan);
        }
    }

    fn onward(&self, targets: Arc<[Target]>) -> Arc<[Target]> {
        match self.came_down {
            Some(uplink) => targets.iter().filter(|target| target.queue.owner() != uplink).cloned().collect(),
            None => targets,
        }
    }
}

fn dead_letter(owner: &str, reason: String) -> Target {
    Target { note: reason.into(), ..Target::new(QueueName::new(QueueKind::Dead, owner), Priority::Normal) }
}

fn joined(targets: Arc<[Target]>, more: Vec<Target>) -> Arc<[Target]> {
    if more.is_empty() { targets } else { targets.iter().cloned().chain(more).collect() }
}

impl Broker {
    pub(super) fn plan(&self, batch: &mut Batch<'_>, draft: Draft) {
        let Draft { mut fields, source, mut changes, claim, fault } = draft;
        let mut checked = self.check(batch, &fields, source);
        // Its sender lets go of it on our word, and cannot be told to mend it.
        let in_trust = source == Source::Custody || (batch.came_down.is_some() && source != Source::Retried);
        if checked == Err(Refused::RetainedFull) && in_trust {
            // It cannot be refused, and it can go on without being retained here.
            (fields.hints.retain, checked) = (false, Ok(()));
        }
        if let (Err(refused), false) = (checked, in_trust) {
            batch.client.inspect(|client| client.refuse(refused, &fields.topic));
            // A will's changes remove it, and that holds even if it cannot be published.
            let entry = if batch.client.is_none() { Entry::changes(changes) } else { Entry::default() };
            return batch.add(entry, Plan { refused: Some(refused), ..Plan::default() });
        }
        let is_relayed = !matches!(source, Source::Device | Source::Local);
        if !is_relayed {
            self.stamp(&mut fields, batch.time, batch.uptime);
        } else if source != Source::Retried && batch.router.has_effects() && self.store.has_seen(fields.id) {
            return batch.add(Entry::new(fields.into(), Arc::default()).tracked(true), Plan::default());
        }
        let mut effects = Effects::default();
        let Route { targets, series, mut commands } = match source != Source::Local && checked.is_ok() {
            true => batch.router.route(&fields, &Passage { is_relayed, ..batch.passage }, &mut effects),
            false => Route::default(),
        };
        let (targets, Effects { mut made, failures, changes: noted, undo, is_consumed }) =
            (batch.onward(targets), effects);
        if !is_relayed {
            fields.id = self.node.run.next(series);
        }
        changes.extend(noted);

        // What a station has handed over does not go back to the stations.
        commands.retain(|_| source != Source::Custody);
        let (mut more, unaddressed) = self.address(&commands, &fields);
        let is_taken =
            !targets.is_empty() || !more.is_empty() || is_consumed || !made.is_empty() || !failures.is_empty();
        let unwanted = (source == Source::Custody && !is_taken).then(|| "no route wants this topic".into());
        let refused = checked.err().map(|refused| fault.unwrap_or_else(|| refused.to_string()));
        let dead = refused.or(unaddressed).or(unwanted).zip(batch.client);
        let wanted = is_taken || dead.is_some();
        if let Some((reason, client)) = dead {
            client.warn(format_args!("a message is kept in the dead letters: {reason}"));
            more.push(dead_letter(&client.ingress.dead_letter_owner(), reason));
        }
        // If it goes on only in another shape, that keeps its id, and its receipt waits for that to be confirmed.
        let is_heir = |made: &Made| made.is_reshaped && !made.route.targets.is_empty();
        let heir = made
            .iter()
            .position(is_heir)
            .filter(|_| is_relayed && targets.is_empty() && more.is_empty() && failures.is_empty());
        let heir = heir.filter(|_| batch.passage.only.is_none()).map(|at| made.remove(at));
        more.extend(failures);

        let cause = is_relayed.then_some(fields.id);
        made.into_iter().for_each(|made| self.plan_made(batch, made, cause));
        let mut plan = Plan { wanted, continues: heir.is_some(), ..Plan::default() };
        if checked.is_ok() && source != Source::Retried && (is_taken || source != Source::Imported) {
            self.show(batch, &fields, batch.own, &mut plan, &mut more);
        }
        // A crash between two records may deliver it twice, which only QoS 1 allows. A will has no second try.
        if !is_relayed && fields.hints.qos == 1 && batch.client.is_some() {
            batch.spread(&fields, &mut more);
        }
        let tracked = source == Source::Custody || (is_relayed && plan.wanted && batch.passage.only.is_none());
        let is_will = batch.client.is_none() && source == Source::Device;
        let (id, foreign_id) = (fields.id, heir.as_ref().and(fields.hints.foreign_id.clone()));
        let entry = Entry::new(fields.into(), joined(targets, more)).overdrawing(is_will);
        let Some(mut heir) = heir else {
            return batch.add(entry.with_changes(changes).tracked(tracked), Plan { claim, undo, ..plan });
        };
        batch.add(entry, plan);
        (heir.fields.id, heir.fields.hints.foreign_id) = (id, foreign_id);
        let (entry, plan) = self.entry_of(batch, heir);
        batch.add(entry.with_changes(changes).tracked(true), Plan { claim, undo, continues: false, ..plan });
    }

    /// What time has made due. The last entry carries the changes, so they are never on disk without the rest.
    pub(super) fn plan_due(&self, batch: &mut Batch<'_>, Effects { made, changes, undo, .. }: Effects) {
        made.into_iter().for_each(|made| self.plan_made(batch, made, None));
        batch.add(Entry::changes(changes), Plan { undo, is_made: true, ..Plan::default() });
    }

    /// What is made of a relayed message gets an id that follows from that `cause`'s. So it has the same id on every
    /// gateway that the message passes through, and a repeat is known.
    fn plan_made(&self, batch: &mut Batch<'_>, mut made: Made, cause: Option<Id>) {
        made.fields.id = match cause {
            Some(Id { run, counter }) => Id { run: Id::of_foreign(&made.maker, &run.to_string()).run, counter },
            None => self.node.run.next(made.route.series),
        };
        let (entry, plan) = self.entry_of(batch, made);
        batch.add(entry.tracked(cause.is_some()), plan);
    }

    fn entry_of(&self, batch: &mut Batch<'_>, Made { mut fields, route, is_published, .. }: Made) -> (Entry, Plan) {
        let (mut more, unaddressed) = self.address(&route.commands, &fields);
        more.extend(
            unaddressed.map(|reason| dead_letter(&format!("listener:{}", route.commands[0].queue.owner()), reason)),
        );
        let mut plan = Plan { wanted: true, is_made: true, continues: true, ..Plan::default() };
        if is_published {
            fields.hints.retain &= self.reserve_retained(batch, &fields);
            self.show(batch, &fields, None, &mut plan, &mut more);
        }
        (Entry::new(fields.into(), joined(batch.onward(route.targets), more)), plan)
    }

    /// The stations' queues for a command, and why it has none on some listener.
    fn address(&self, listeners: &[Target], command: &Fields) -> (Vec<Target>, Option<String>) {
        let mut fault = None;
        let address = |listener| {
            self.mailbags.address(&self.store, listener, command).map_err(|reason| fault = Some(reason.into())).ok()
        };
        (listeners.iter().filter_map(address).collect(), fault)
    }

    /// Puts it in the topic space: before subscribers, and among the retained messages.
    fn show(
        &self,
        batch: &mut Batch<'_>,
        fields: &Fields,
        own: Option<&Arc<Subscriber>>,
        plan: &mut Plan,
        more: &mut Vec<Target>,
    ) {
        (plan.retained, plan.shown) = (fields.hints.retain, true);
        let terms = (fields.hints.qos, fields.hints.retain, own.is_some());
        let known = batch.audience.as_ref().filter(|(key, _)| key.1 == terms && key.0 == fields.topic);
        if let Some((_, live)) = known {
            plan.live = (!live.is_empty()).then(|| Arc::clone(live));
        } else if batch.subscriptions.len() > 0 {
            let (mut live, in_turns) = batch.subscriptions.recipients(fields, own);
            let on_disk = live.extract_if(.., |recipient| self.queue_for_session(recipient, fields, more)).count();
            let live = Recipients::from(live);
            plan.live = (!live.is_empty()).then(|| Arc::clone(&live));
            plan.wanted |= on_disk > 0;
            batch.audience = (!in_turns && on_disk == 0).then(|| ((fields.topic.clone(), terms), live));
        }
        plan.wanted |= plan.retained || plan.live.is_some();
        if plan.retained {
            // Last, because the report tells a message's place in its last target.
            more.push(Target::new(QueueName::new(QueueKind::Retained, ""), Priority::Normal));
        }
    }

    fn check(&self, batch: &mut Batch<'_>, fields: &Fields, source: Source) -> Result<(), Refused> {
        topic::check_topic(&fields.topic)?;
        // What a station has taken and acknowledged is not refused further along for its size.
        let oversized = fields.payload.len() > self.limits.message_size.bytes()
            && !matches!(source, Source::Custody | Source::Retried);
        if oversized || fields.weight() - fields.payload.len() > MAX_PROPERTIES + 2 * topic::MAX_LEN {
            return Err(Refused::TooLarge);
        }
        if batch.client.is_some_and(|client| !client.may(Right::Write, &fields.topic)) {
            return Err(Refused::NotAuthorized);
        }
        if source == Source::Retried || self.reserve_retained(batch, fields) {
            Ok(())
        } else {
            Err(Refused::RetainedFull)
        }
    }

    /// Returns false if it is to be retained, and there is no room for that.
    fn reserve_retained(&self, batch: &mut Batch<'_>, fields: &Fields) -> bool {
        let (held, growth) = if fields.hints.retain { self.retained.lock().growth(fields) } else { (0, 0) };
        let fits = growth == 0 || held + batch.retained_growth + growth <= self.limits.retained_bytes.bytes();
        batch.retained_growth += if fits { growth } else { 0 };
        fits
    }

    /// Returns false if the recipient is served from memory instead.
    fn queue_for_session(&self, (subscriber, grant): &Recipient, fields: &Fields, targets: &mut Vec<Target>) -> bool {
        let Some(queue) = subscriber.queue().filter(|_| grant.qos > 0) else { return false };
        let limit = self.limits.session_bytes.0.min(self.store.max_size() / 4);
        if subscriber.reserve_on_disk(fields.weight() as u64, limit) {
            let ttl = fields.hints.expiry.map(|seconds| Duration::from_secs(seconds.into()));
            targets.push(Target { ttl, note: grant.encode(), ..Target::new(queue.name().clone(), Priority::Normal) });
        } else {
            self.count_dropped(subscriber, 1, "limits.session_bytes, or a quarter of the store");
        }
        true
    }
}
