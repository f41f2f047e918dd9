//! Runs one message through the routes, and then each message that those routes publish.

use std::{cell::LazyCell, sync::Arc, time::Duration};

use waystation_store::{Change, Fields, Priority, QueueKind, QueueName, Target};

use super::{
    Routes, Rule, dead_letter_owner,
    stage::{Clearing, Due, Event, Leftover, Moment, Outcome, Reading, Stage, decode_message},
    time,
};
use crate::{
    common::expr::{Scope, Sender},
    engine::router::{Effects, Made, Route, RouteContext, Visit},
};

/// Routes that may publish one after the other.
pub const MAX_DEPTH: usize = 8;
/// Messages that may be made of one.
const MAX_MADE: usize = 256;

/// What each route did and why, for those who ask.
pub type Notes = Vec<(usize, String)>;

pub struct Pass<'a> {
    routes: &'a Routes,
    effects: &'a mut Effects,
    notes: Option<&'a mut Notes>,
    /// The routes that have published what is now being routed.
    chain: Vec<String>,
}

/// The effects of each summary and alarm that time has made due.
pub fn due(routes: &Routes, blank: &Fields, now: Duration) -> Vec<Effects> {
    let (mut all, context) = (Vec::new(), RouteContext { now, time: blank.time, ..RouteContext::default() });
    for leftover in std::mem::take(&mut *routes.leftovers.lock()) {
        let (mut effects, Leftover { key, clearing }) = (Effects::default(), leftover.clone());
        effects.changes.push(Change::Delete { key: key.into() });
        let leftovers = Arc::clone(&routes.leftovers);
        effects.undo.push(move || leftovers.lock().push(leftover));
        Pass::new(routes, &mut effects, None).clear(&clearing, blank, &context);
        all.push(effects);
    }
    for (number, rule) in routes.rules.iter().enumerate() {
        for (due, mut effects) in
            rule.stage.iter().flat_map(|stage| stage.due(blank, now, &|event| rule.clearing(event)))
        {
            let mut pass = Pass::new(routes, &mut effects, None);
            match due {
                Due::Event(Event { message, chain }) => {
                    Pass { chain, ..pass }.make_of_event(number, &message, &context)
                }
                Due::Clearing(clearing) => pass.clear(&clearing, blank, &context),
                Due::Nothing => {}
            }
            all.push(effects);
        }
    }
    all
}

impl<'a> Pass<'a> {
    pub fn new(routes: &'a Routes, effects: &'a mut Effects, notes: Option<&'a mut Notes>) -> Self {
        Self { routes, effects, notes, chain: Vec::new() }
    }

    /// Returns the destinations of the unchanged message.
    pub fn route(&mut self, message: &Fields, context: &RouteContext<'_>) -> Route {
        self.route_beside(None, message, context)
    }

    /// Like [`Self::route`], but includes the destinations of `maker`, the route that made the message.
    fn route_beside(&mut self, maker: Option<usize>, message: &Fields, context: &RouteContext<'_>) -> Route {
        let routes = self.routes;
        let mut numbers = routes.matching(&message.topic);
        let scope = LazyCell::new(|| Scope::new(message, context.sender));
        numbers.retain(|number| self.apply(*number, &scope, context));
        if let Some(maker) = maker {
            numbers.insert(numbers.partition_point(|number| *number < maker), maker);
        }
        routes.plan(&numbers, message.hints.priority())
    }

    /// Sends the message that clears an alarm whose state is dropped.
    fn clear(&mut self, clearing: &Clearing, blank: &Fields, context: &RouteContext<'_>) {
        let Some(mut fields) = decode_message(&clearing.message) else { return };
        (fields.time, fields.time_quality, fields.offset) = (blank.time, blank.time_quality, blank.offset);
        tracing::info!(
            "the alarm on {:?} is cleared, since its route, its node's name or its sensor has gone",
            &*fields.topic
        );
        let (place, priority) = (self.effects.made.len(), Priority::try_from(clearing.priority).unwrap_or_default());
        let (route, is_published) = (Route::default(), clearing.publishes);
        self.effects.made.push(Made {
            fields: fields.clone(),
            route,
            is_published,
            is_reshaped: false,
            maker: String::new(),
        });
        self.chain.push(String::new());
        let onward = if is_published { self.route(&fields, context) } else { Route::default() };
        let own = clearing.uplinks.iter().map(|name| Target::new(QueueName::new(QueueKind::Uplink, name), priority));
        let others =
            onward.targets.iter().filter(|target| clearing.uplinks.iter().all(|own| own != target.queue.owner()));
        let targets: Arc<[Target]> = own.chain(others.cloned()).collect();
        self.effects.made[place].route = Route { series: self.routes.series_of(&targets, true), targets, ..onward };
    }

    /// The message under the reading's own time, if the route has `time` and can read it.
    fn dated(&mut self, number: usize, scope: &Scope, context: &RouteContext<'_>) -> Option<Scope> {
        let written =
            self.routes.rules[number].time.as_ref().filter(|_| !scope.message().payload.is_empty())?.eval(scope);
        let time = written.and_then(|value| time::read(&value, context.time)).inspect_err(|cause| {
            self.fault(number, &format!("time: {cause}; the time of receipt is used"), scope.message());
        });
        let mut message = scope.message().clone();
        message.set_own_time(time.ok()?);
        Some(Scope::new(&message, context.sender))
    }

    /// Returns whether the route sends the message on as it is.
    fn apply(
        &mut self,
        number: usize,
        scope: &LazyCell<Scope, impl FnOnce() -> Scope>,
        context: &RouteContext<'_>,
    ) -> bool {
        let rule: &Rule = &self.routes.rules[number];
        if let Some(only) = context.only {
            // A retried dead letter already passed the condition and the stage. But an unnamed route's number may have
            // been reassigned, so its condition is checked again.
            let holds = || {
                rule.shape.is_some()
                    && rule.when.as_ref().is_none_or(|when| when.eval(scope).is_ok_and(|value| value.is_true()))
            };
            let is_its = only == rule.name && (only.parse::<usize>().is_err() || holds());
            if is_its && rule.shape.is_some() {
                let dated = self.dated(number, scope, context);
                self.make(number, dated.as_ref().unwrap_or(scope), context, true);
            }
            return is_its && rule.shape.is_none();
        }
        if !rule.takes_from(context.sender.via) {
            return self.note(number, || format!("no: it takes only what comes from {}", rule.from.join(", ")));
        }
        match rule.when.as_ref().map(|when| when.eval(scope)) {
            // A deletion has no payload to ask about.
            Some(Err(_)) if rule.shape.as_ref().is_some_and(|shape| shape.deletes(scope.message())) => {}
            Some(Err(cause)) => return self.fault(number, &format!("when: {cause}"), scope.message()),
            Some(Ok(value)) if !value.is_true() => return self.note(number, || "no: `when` is false".into()),
            _ => {}
        }
        if context.visit == Visit::Returned {
            return rule.shape.is_none();
        }
        if self.chain.contains(&rule.name) || (rule.publishes && self.chain.len() == MAX_DEPTH) {
            let way = self.chain.join(" → ");
            return self.fault(number, &format!("a loop is stopped: {way} → {}", rule.name), scope.message());
        }
        rule.count_match();
        let dated = rule.time.as_ref().and_then(|_| self.dated(number, scope, context));
        let scope = || dated.as_ref().unwrap_or_else(|| scope);
        if let Some(stage) = &rule.stage
            && !self.pass_stage(number, stage, scope(), context)
        {
            return false;
        }
        if rule.shape.is_some() {
            self.make(number, scope(), context, true);
            return false;
        }
        self.note(number, || "matches".into());
        true
    }

    /// Returns whether the message goes on.
    fn pass_stage(&mut self, number: usize, stage: &Stage, scope: &Scope, context: &RouteContext<'_>) -> bool {
        let rule = &self.routes.rules[number];
        let keeps = !context.is_relayed || self.routes.leads_on(number, scope, &self.chain);
        let (noted, made) = (self.effects.changes.len(), self.effects.made.len());
        let is_repeat = stage.has_seen(context, &self.chain);
        let moment = Moment::of(scope.message(), context, rule.time.is_some());
        let prepare = &|event: &Fields| rule.clearing(event);
        let reading = Reading { scope, context, moment, chain: &self.chain, prepare, stage: None };
        let is_consumed = match stage.take(reading, keeps, self.effects) {
            Outcome::Passed(cause) => {
                cause.inspect(|cause| _ = self.fault(number, cause, scope.message()));
                return true;
            }
            Outcome::Failed(cause) => {
                self.fault(number, &cause, scope.message());
                // Its other values may have been taken.
                self.effects.changes.len() > noted
            }
            Outcome::Held(why) => {
                rule.count_held_back();
                self.note(number, || format!("matches, and sends nothing now: {why}"));
                true
            }
            Outcome::Event(event, _) => {
                self.make_of_event(number, &event, context);
                // Subscribers have had it, and it may be out of date.
                self.effects.made[made..].iter_mut().for_each(|made| made.is_published &= !is_repeat);
                true
            }
        };
        *if keeps { &mut self.effects.is_consumed } else { &mut self.effects.is_used_locally } |= is_consumed;
        false
    }

    fn make_of_event(&mut self, number: usize, event: &Fields, context: &RouteContext<'_>) {
        self.make(number, &Scope::new(event, context.sender), context, false);
    }

    fn make(&mut self, number: usize, scope: &Scope, context: &RouteContext<'_>, is_reshaped: bool) {
        let rule = &self.routes.rules[number];
        let shaped = rule.shape.as_ref().map_or_else(|| Ok(scope.message().clone()), |shape| shape.apply(scope));
        let is_bounded = self.effects.made.len() < MAX_MADE;
        let fields = match shaped.and_then(|fields| {
            is_bounded.then_some(fields).ok_or(format!("routes make more than {MAX_MADE} messages of one"))
        }) {
            Ok(fields) => fields,
            Err(cause) => return self.keep_dead(number, &cause, scope.message(), is_reshaped),
        };
        self.note(number, || "matches, and makes a message".into());
        // Add the message before routing it, so that it precedes the messages made from it.
        let (place, maker) = (self.effects.made.len(), [&self.chain[..], std::slice::from_ref(&rule.name)].concat());
        let route = self.routes.plan(&[number], fields.hints.priority());
        let made = Made {
            fields: fields.clone(),
            route,
            is_published: rule.publishes,
            is_reshaped,
            maker: self.chain.join("\n") + &rule.definition,
        };
        self.effects.made.push(made);
        if rule.publishes {
            let context = RouteContext { sender: Sender { via: &rule.name, ..context.sender }, only: None, ..*context };
            let outer = std::mem::replace(&mut self.chain, maker);
            self.effects.made[place].route = self.route_beside(Some(number), &fields, &context);
            self.chain = outer;
        }
    }

    /// Dead-letters a message that cannot be reshaped. The incoming message gets an extra target rather than a copy.
    fn keep_dead(&mut self, number: usize, cause: &str, message: &Fields, is_reshaped: bool) {
        self.fault(number, cause, message);
        let name = &self.routes.rules[number].name;
        let queue = QueueName::new(QueueKind::Dead, &dead_letter_owner(name));
        let target = Target {
            note: crate::common::secrets::quote(cause.as_bytes()).into(),
            ..Target::new(queue, Priority::Normal)
        };
        if is_reshaped && self.chain.is_empty() {
            self.effects.failures.push(target);
        } else if self.effects.made.len() < 2 * MAX_MADE {
            let route = Route { targets: [target].into(), ..Route::default() };
            let maker = format!("{}\n\n{name}", self.chain.join("\n"));
            self.effects.made.push(Made {
                fields: message.clone(),
                route,
                is_published: false,
                is_reshaped: false,
                maker,
            });
        }
    }

    /// Returns false, as for a route that does not send the message on.
    fn fault(&mut self, number: usize, cause: &str, message: &Fields) -> bool {
        self.routes.rules[number].count_error(cause, message);
        self.note(number, || format!("error: {cause}"))
    }

    /// Records a note if notes were requested. Always returns false, like [`Self::fault`].
    fn note(&mut self, number: usize, words: impl FnOnce() -> String) -> bool {
        if let Some(notes) = &mut self.notes {
            notes.push((
                number,
                self.chain.last().map(|maker| format!("for what {maker} publishes: ")).unwrap_or_default() + &words(),
            ));
        }
        false
    }
}
