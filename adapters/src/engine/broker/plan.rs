//! From a draft to the journal entries that it needs. [`Broker::plan`] is the list of steps.

use std::sync::Arc;

use waystation_store::{
    Admission, Change, Entry, Fields, Id, Mark, Message, Owner, PassedOn, Priority, QueueKind, QueueName, Refusal,
    Subject, Target,
};

use super::{
    Broker, Claim, SIGNED_BUNDLE,
    audience::Audience,
    batch::{Batch, Plan},
};
use crate::{
    common::topic::{self, TopicError},
    engine::{
        access::{Right, Unrouted},
        broker::{Draft, Refused, draft::Provenance},
        router::{Effects, Made, Route, RouteContext, Visit},
    },
};

/// Bounds what properties and headers may add to a payload.
pub(crate) const MAX_PROPERTIES: usize = 64 << 10;
/// A message made by a route has a new id, so no gateway can deduplicate it. After this many hops a routing loop is
/// assumed.
const MAX_PLAIN_HOPS: u32 = 16;

/// What is known of a message that has passed its checks.
struct Incoming {
    provenance: Provenance,
    /// The hop count, including the hop to this gateway.
    hops: u32,
    /// For a route's dead letter: the message or summary window whose fate depends on it.
    subject: Option<Subject>,
    /// Why it can only be a dead letter.
    fault: Option<String>,
    changes: Vec<Change>,
    claim: Option<Claim>,
}

/// What is known here of a message's id.
#[derive(PartialEq)]
enum Known {
    /// No fate is tracked: the message originates here, or the limit on foreign ids is reached.
    Unfollowed,
    New,
    /// Its first copy is gone or rejected.
    Again(Vec<Mark>),
    /// The message has come back, after these uplinks passed it to another gateway.
    Returned(PassedOn, Vec<Mark>),
    /// It started here, so nothing is known of where it went.
    Ours,
    /// A duplicate: an earlier copy is still queued or was delivered.
    Repeat,
    /// A copy is on its way to the disk.
    Underway,
}

/// One record of a message: the message itself, or something that a route has made of it.
pub(super) struct Part {
    pub message: Message,
    pub routed: Arc<[Target]>,
    /// Stations' queues, dead letters, sessions, and last the retained messages.
    pub more: Vec<Target>,
    pub plan: Plan,
    pub is_published: bool,
}

/// A message after the routes.
struct Routed {
    own: Part,
    made: Vec<Part>,
    effects: Effects,
    /// It goes only to the uplinks that had passed it on.
    is_return: bool,
}

/// What stores a message durably.
#[derive(Clone, Copy, PartialEq)]
enum KeptBy {
    Routes,
    Sessions,
    Nothing,
}

impl Part {
    fn is_queued(&self) -> bool {
        !self.routed.is_empty() || !self.more.is_empty()
    }

    fn is_in_a_session(&self) -> bool {
        self.more.iter().any(|target| target.queue.kind() == QueueKind::Session)
    }

    fn into_entry(self, hops: u32) -> (Entry, Plan) {
        let Self { message, routed, more, plan, .. } = self;
        let targets = if more.is_empty() { routed } else { routed.iter().cloned().chain(more).collect() };
        (Entry::new(message.with_hops(hops), targets), plan)
    }
}

fn dead_letter(owner: &str, priority: Priority, reason: String) -> Target {
    Target { note: reason.into(), ..Target::new(QueueName::new(QueueKind::Dead, owner), priority) }
}

impl Broker {
    pub(super) fn plan(&self, batch: &mut Batch<'_>, draft: Draft) {
        let Some((mut message, incoming)) = self.check(batch, draft) else { return };
        let Some(known) = self.recognise(batch, &mut message, &incoming) else { return };
        let mut routed = self.route(batch, message, &incoming, &known);
        let kept_by = self.find_subscribers(batch, &incoming, &known, &mut routed);
        let Some(kept_by) = self.keep_unrouted(batch, &incoming, &mut routed.own, kept_by) else { return };
        self.add_entries(batch, incoming, &known, routed, kept_by);
    }

    /// Refuses what is not allowed. If its sender deletes its copy once we acknowledge, an invalid message is
    /// dead-lettered and not refused.
    fn check(&self, batch: &mut Batch<'_>, draft: Draft) -> Option<(Message, Incoming)> {
        let Draft { mut message, provenance, hops, subject, changes, claim, fault, is_signed } = draft;
        let must_take =
            provenance == Provenance::Custody || (batch.came_down.is_some() && provenance != Provenance::Retried);
        if message.topic == SIGNED_BUNDLE && !self.has_room_for_signed_bundles() {
            batch.refuse(Refusal::Full.into(), &message.topic, Vec::new());
            return None;
        }
        let mut checked = self.validate(batch, &message, provenance);
        let is_own = || batch.client.is_some_and(|client| client.identity.verified() == Some(&message.origin));
        if provenance.is_from_a_peer() && !is_signed && self.must_be_signed(&message.origin) && !is_own() {
            checked = Err(Refused::NotTrusted);
        }
        if checked.is_ok() && provenance != Provenance::Retried {
            match self.reserve_retained(batch, &message) {
                Err(_) if must_take => message.fields_mut().hints.retain = false,
                reserved => checked = reserved,
            }
        }
        if let (Err(refused), false) = (checked, must_take) {
            // A will's changes delete the stored will, and apply even if it cannot be published.
            batch.refuse(refused, &message.topic, if batch.client.is_none() { changes } else { Vec::new() });
            return None;
        }
        let fault = checked.err().map(|refused| fault.unwrap_or_else(|| refused.to_string()));
        Some((message, Incoming { provenance, hops, subject, fault, changes, claim }))
    }

    fn validate(&self, batch: &Batch<'_>, fields: &Fields, provenance: Provenance) -> Result<(), Refused> {
        topic::check_topic(&fields.topic)?;
        let is_ours = || provenance == Provenance::Retried || batch.client.is_some_and(|client| client.is_announcer());
        if self.is_hubs_own(&fields.topic) && !is_ours() {
            return Err(TopicError::Reserved.into());
        }
        // What a station has taken and acknowledged is not refused further along for its size.
        let oversized = fields.payload.len() > self.limits.message_size.bytes()
            && !matches!(provenance, Provenance::Custody | Provenance::Retried);
        if oversized || fields.weight() - fields.payload.len() > MAX_PROPERTIES + 2 * topic::MAX_LEN {
            return Err(Refused::TooLarge);
        }
        if batch.client.is_some_and(|client| !client.may(Right::Write, &fields.topic)) {
            return Err(Refused::NotAuthorized);
        }
        Ok(())
    }

    /// Stamps a message that originates here, and deduplicates any other. Returns `None` for a duplicate or a refusal.
    fn recognise(&self, batch: &mut Batch<'_>, message: &mut Message, incoming: &Incoming) -> Option<Known> {
        if !incoming.provenance.is_relayed() {
            self.stamp(message.fields_mut(), batch.time, batch.uptime);
            return Some(Known::Unfollowed);
        }
        if batch.context.only.is_some() {
            return Some(Known::Unfollowed);
        }
        let id = message.id;
        let is_ours = || incoming.provenance.is_from_a_peer() && self.own_runs.issued(id);
        let known = match self.admission(batch, id, incoming) {
            None => Known::Underway,
            Some(Admission::New) if is_ours() => Known::Ours,
            Some(Admission::Again(marks)) if marks.is_empty() && is_ours() => Known::Ours,
            Some(Admission::New) => Known::New,
            Some(Admission::Again(marks)) => Known::Again(marks),
            Some(Admission::Returned(passed_on, marks)) => Known::Returned(passed_on, marks),
            Some(Admission::Repeat) => Known::Repeat,
            Some(Admission::Overflow) if incoming.provenance == Provenance::Custody => {
                batch.refuse(Refusal::ForeignIds.into(), &message.topic, Vec::new());
                return None;
            }
            Some(Admission::Overflow) => Known::Unfollowed,
        };
        let entry = match known {
            Known::Repeat => Entry::default(),
            Known::Underway => Entry::new(message.clone().with_hops(incoming.hops), Arc::default()).repeating(),
            _ => return Some(known),
        };
        batch.add(entry, Plan::default());
        None
    }

    /// `None` if a copy is being written to disk. That matters only to stateful routes, which must see a message once.
    fn admission(&self, batch: &Batch<'_>, id: Id, Incoming { provenance, hops, .. }: &Incoming) -> Option<Admission> {
        if batch.has_turn && self.underway.contains(id) {
            return None;
        }
        Some(if *provenance == Provenance::Retried { self.store.readmit(id) } else { self.store.admit(id, *hops) })
    }

    /// Also gives ids to a message that starts here, and to all that is made of it.
    fn route(&self, batch: &mut Batch<'_>, mut message: Message, incoming: &Incoming, known: &Known) -> Routed {
        let provenance = incoming.provenance;
        let mut effects = Effects::default();
        let mut apply = |visit| {
            let context = RouteContext { is_relayed: provenance.is_relayed(), visit, ..batch.context };
            batch.router.route(&message, &context, &mut effects)
        };
        let mut is_return = false;
        let is_gateways = matches!(provenance, Provenance::Custody | Provenance::Gateway);
        let signed_bundle = self.signed_bundle_target(&message, batch.context.sender.via).filter(|_| is_gateways);
        let is_signed_bundle = signed_bundle.is_some();
        let mut route = match known {
            _ if provenance == Provenance::Local || incoming.fault.is_some() => Route::default(),
            _ if is_signed_bundle => Route { targets: signed_bundle.into_iter().collect(), ..Route::default() },
            Known::Again(marks) => apply(Visit::Again(marks)),
            Known::Returned(passed_on, marks) => {
                let targets = apply(Visit::Returned).targets;
                is_return = passed_on.is_within(targets.iter().map(|target| &target.queue));
                let targets = targets.iter().filter(|target| passed_on.contains(&target.queue)).cloned().collect();
                if is_return { Route { targets, ..Route::default() } } else { apply(Visit::Again(marks)) }
            }
            Known::Ours if self.own_runs.kept_local(message.id) => Route::default(),
            Known::Ours => match apply(Visit::Returned).targets {
                // The routes have changed since it left.
                targets if targets.is_empty() => apply(Visit::First),
                targets => Route { targets, ..Route::default() },
            },
            _ => apply(Visit::First),
        };
        if !provenance.is_relayed() {
            message.fields_mut().id = self.node.run.next(route.series);
        }
        // What a station has handed over does not go back to the stations.
        route.commands.retain(|_| provenance != Provenance::Custody);

        let cause = provenance.is_relayed().then_some(message.id);
        let made = std::mem::take(&mut effects.made).into_iter().map(|made| self.part_of(batch, made, cause)).collect();
        let (mut more, unaddressed) = self.address(&route.commands, &message);
        more.append(&mut effects.failures);
        if let Some(reason) = incoming.fault.clone().or(unaddressed) {
            more.extend(batch.dead_letter_owner(&reason).map(|owner| dead_letter(&owner, Priority::Normal, reason)));
        }
        let is_published = incoming.fault.is_none() && provenance != Provenance::Retried && !is_signed_bundle;
        let own = Part { message, routed: batch.onward(route.targets), more, plan: Plan::default(), is_published };
        Routed { own, made, effects, is_return }
    }

    /// A message made from a relayed message gets an id derived from `cause`, the relayed message's id.
    fn part_of(&self, batch: &Batch<'_>, made: Made, cause: Option<Id>) -> Part {
        let Made { mut fields, route, is_published, maker, .. } = made;
        fields.id = cause.map_or_else(|| self.node.run.next(route.series), |cause| cause.derived(&maker));
        let (mut more, unaddressed) = self.address(&route.commands, &fields);
        let owner = || Owner::Listener(route.commands[0].queue.owner()).to_string();
        more.extend(unaddressed.map(|reason| dead_letter(&owner(), Priority::Normal, reason)));
        Part { message: fields.into(), routed: batch.onward(route.targets), more, plan: Plan::of_made(), is_published }
    }

    /// The station queues for a command, and the reason if some listener could not address it.
    fn address(&self, listeners: &[Target], command: &Fields) -> (Vec<Target>, Option<String>) {
        let mut fault = None;
        let address = |listener| {
            self.command_queues()
                .address(&self.store, listener, command)
                .map_err(|reason| fault = Some(reason.into()))
                .ok()
        };
        (listeners.iter().filter_map(address).collect(), fault)
    }

    /// Finds the subscribers, and what keeps the message.
    fn find_subscribers(
        &self,
        batch: &mut Batch<'_>,
        incoming: &Incoming,
        known: &Known,
        routed: &mut Routed,
    ) -> KeptBy {
        let Routed { own, made, effects, is_return } = routed;
        let is_done = *is_return || (*known == Known::Ours && self.own_runs.kept_local(own.message.id));
        // A route that is retried has done its part if it has made anything.
        let retry_succeeded = batch.context.only.is_some() && !made.is_empty();
        let by_routes =
            is_done || retry_succeeded || effects.is_consumed || own.is_queued() || made.iter().any(Part::is_queued);
        let is_used = effects.is_used_locally || !made.is_empty();
        let is_taken = by_routes || (is_used && incoming.provenance != Provenance::Spooled);
        own.is_published &= is_taken || !matches!(incoming.provenance, Provenance::Imported | Provenance::Spooled);

        // Subscribers already got the first copy of a resent message. Sessions get it again if nothing else stores it.
        let is_first = matches!(known, Known::Unfollowed | Known::New) || incoming.provenance == Provenance::Retried;
        let audience = if is_first { Some(Audience::All) } else { (!by_routes).then_some(Audience::Sessions) };
        if let Some(audience) = audience {
            made.iter_mut().for_each(|part| self.show_made(batch, part, audience));
            self.show(batch, own, batch.own, audience);
        }
        let kept_by = match own.is_in_a_session() || made.iter().any(Part::is_in_a_session) {
            _ if by_routes => KeptBy::Routes,
            true => KeptBy::Sessions,
            false => KeptBy::Nothing,
        };
        own.plan.wanted |=
            if incoming.provenance == Provenance::Retried { kept_by != KeptBy::Nothing } else { is_taken };
        kept_by
    }

    /// Dead-letters another gateway's message that nothing stores, unless the listener says to drop it. Returns `None`
    /// if the message is already a dead letter, and so a duplicate.
    fn keep_unrouted(
        &self,
        batch: &mut Batch<'_>,
        incoming: &Incoming,
        own: &mut Part,
        kept_by: KeptBy,
    ) -> Option<KeptBy> {
        let provenance = incoming.provenance;
        if kept_by != KeptBy::Nothing || !provenance.is_from_a_peer() {
            return Some(kept_by);
        }
        let priority = match (provenance, batch.client.map(|client| client.ingress.access().unrouted)) {
            (Provenance::Custody, _) | (Provenance::Gateway, Some(Some(Unrouted::Dead))) => Priority::Normal,
            (Provenance::Gateway, Some(None)) => QueueName::UNROUTED,
            _ => return Some(kept_by),
        };
        if self.store.is_dead_letter(own.message.id) {
            batch.add(Entry::default(), Plan::default());
            return None;
        }
        let reason = "no route wants this topic";
        let Some(owner) = batch.dead_letter_owner(reason) else { return Some(kept_by) };
        own.more.insert(0, dead_letter(&owner, priority, reason.into()));
        own.plan.wanted |= provenance == Provenance::Custody;
        own.plan.is_dead_letter = true;
        Some(KeptBy::Routes)
    }

    /// The message goes last, with the changes and its fate. All are stored together or not at all.
    fn add_entries(&self, batch: &mut Batch<'_>, incoming: Incoming, known: &Known, routed: Routed, kept_by: KeptBy) {
        let Incoming { provenance, hops, mut changes, claim, .. } = incoming;
        let Routed { mut own, made, effects: Effects { changes: noted, undo, marks, joins, .. }, is_return } = routed;
        let id = own.message.id;
        let subject = if *known == Known::Unfollowed { incoming.subject } else { Some(Subject::Message(id)) };
        let subject = subject.filter(|_| kept_by != KeptBy::Nothing);
        let is_will = batch.client.is_none() && provenance == Provenance::Device;
        let must_fit = is_will || self.frees_room(&own.message, kept_by != KeptBy::Nothing);
        let quota = batch.quota.filter(|_| !must_fit);
        let finish = |entry: Entry| {
            let entry = quota.into_iter().fold(entry.overdrawing(must_fit), Entry::charged);
            let entry = if provenance == Provenance::Custody { entry.offered() } else { entry };
            if kept_by == KeptBy::Sessions && subject.is_some() { entry.kept_by_sessions() } else { entry }
        };

        for (entry, plan) in made.into_iter().map(|part| part.into_entry(hops)) {
            let entry = subject.into_iter().fold(entry, |entry, subject| entry.owed_for(subject, Vec::new()));
            batch.add(finish(if hops >= MAX_PLAIN_HOPS { entry.circling() } else { entry }), plan);
        }
        // A crash between two records may deliver it twice, which only QoS 1 allows. A will has no second try.
        if !provenance.is_relayed() && own.message.hints.qos == 1 && batch.client.is_some() {
            batch.spread(&own.message, &mut own.more);
        }
        let is_circling = matches!(known, Known::Returned(..) | Known::Ours) && !own.routed.is_empty();
        if is_circling && hops > 4 {
            batch.client.inspect(|client| client.warn(format_args!("{ROUTING_LOOP}")));
        }

        let (entry, plan) = own.into_entry(hops);
        let entry = match (known, subject) {
            (Known::Unfollowed, None) => entry,
            (Known::Unfollowed, Some(subject)) => entry.owed_for(subject, joins),
            (_, Some(_)) if is_return => entry.returning(),
            (_, Some(_)) if provenance == Provenance::Retried => entry.retrying(marks, joins),
            (_, Some(_)) => entry.taking(marks, joins),
            (_, None) if provenance != Provenance::Retried && (plan.wanted || *known != Known::New) => entry.shown(),
            (_, None) => entry,
        };
        changes.extend(noted);
        let underway = (subject.is_some() && batch.has_turn).then(|| self.underway.enter(id));
        let entry = finish(if is_circling { entry.circling() } else { entry }).with_changes(changes);
        batch.add(entry, Plan { claim, undo, _underway: underway, is_repeat: is_return, ..plan });
    }

    /// Plans the summaries and alarms that are due. The last record carries the state changes, so they never reach the
    /// disk without the other records, and a summary never does without the closing of its window.
    pub(super) fn plan_due(&self, batch: &mut Batch<'_>, effects: Effects) {
        let Effects { made, changes, undo, joins, closes, .. } = effects;
        let mut parts: Vec<Part> = made.into_iter().map(|made| self.part_of(batch, made, None)).collect();
        let by_routes = parts.iter().any(Part::is_queued) || !joins.is_empty();
        parts.iter_mut().for_each(|part| self.show_made(batch, part, Audience::All));
        let owed = |(entry, plan): (Entry, Plan)| {
            let entry = closes.into_iter().fold(entry, |entry, key| entry.owed_for(Subject::Window(key), Vec::new()));
            (if by_routes || closes.is_none() { entry } else { entry.kept_by_sessions() }, plan)
        };
        let last = parts.pop_if(|last| last.is_queued());
        parts.into_iter().map(|part| owed(part.into_entry(0))).for_each(|(entry, plan)| batch.add(entry, plan));
        let (entry, plan) =
            last.map_or_else(|| (Entry::changes(Vec::new()), Plan::of_made()), |last| owed(last.into_entry(0)));
        let entry = match closes {
            Some(window) => entry.closing(window, joins),
            None => entry,
        };
        batch.add(entry.with_changes(changes), Plan { undo, continues: false, ..plan });
    }
}

const ROUTING_LOOP: &str = "routing loop: messages that this gateway has passed on come back to it; they are kept, and \
                            wait 1 s for each hop, up to 300 s, until a far end is reached";
