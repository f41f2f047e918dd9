//! What becomes of a message. Every route that matches applies, and `docs/routes.md` teaches them.
//!
//! A `rule` is one route. A `pass` takes a message through them all, and through what they publish. A `stage` holds
//! messages back or turns them into alarms and summaries, a `shape` gives a message a new form, and `trial` runs
//! the routes with no gateway around them.

mod pass;
mod rule;
mod shape;
pub mod stage;
mod time;
pub mod trial;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use waystation_store::{Fields, Priority, QueueKind, QueueName, Store, Target};

pub use self::time::read as read_time;
use self::{
    pass::Pass,
    stage::{Leftover, RaisedAlarm},
};
pub use self::{
    rule::{RouteStatus, Rule},
    shape::{Body, Shape},
};
use crate::{
    common::{
        expr::{Scope, Sender},
        topic::FilterTree,
    },
    engine::router::{Effects, Route, RouteContext, Router},
};

/// Combinations of routes that are remembered. Others are worked out each time.
const MAX_PLANS: usize = 4096;

pub struct Routes {
    pub rules: Vec<Rule>,
    by_filter: FilterTree<Vec<usize>>,
    /// The filters of the rules that have a stage, or that publish what a stage may then take.
    leading_to_stages: Option<FilterTree<()>>,
    /// The destinations of each rule alone, by the priority that a message comes with.
    alone: Vec<[Route; 3]>,
    /// Cached destinations for combinations of rules.
    plans: RwLock<[HashMap<Vec<usize>, Route>; 3]>,
    /// Plans with the same targets share a series of ids. Series 0 is for messages that no uplink gets.
    series: RwLock<Vec<Arc<[Target]>>>,
    has_effects: bool,
    /// Raised alarms of routes that have gone, which are still to be cleared.
    leftovers: Arc<Mutex<Vec<Leftover>>>,
    had_leftovers: AtomicBool,
    /// Set if the store was too full for the sweep.
    sweeping: Mutex<Option<stage::Sweeping>>,
}

impl Routes {
    pub fn new(rules: Vec<Rule>) -> Self {
        let mut by_filter = FilterTree::<Vec<usize>>::default();
        for (number, rule) in rules.iter().enumerate() {
            rule.filters.iter().for_each(|filter| by_filter.entry(filter).push(number));
        }
        let has_effects = rules.iter().any(|rule| rule.stage.is_some() || rule.shape.is_some());
        let leading_to_stages = rules.iter().any(|rule| rule.stage.is_some()).then(|| {
            let mut tree = FilterTree::default();
            let leading = rules.iter().filter(|rule| rule.stage.is_some() || rule.publishes);
            leading.flat_map(|rule| &rule.filters).for_each(|filter| *tree.entry(filter) = ());
            tree
        });
        let mut routes = Self {
            rules,
            by_filter,
            leading_to_stages,
            alone: Vec::new(),
            plans: RwLock::default(),
            series: RwLock::default(),
            has_effects,
            leftovers: Arc::default(),
            had_leftovers: AtomicBool::new(false),
            sweeping: Mutex::default(),
        };
        routes.alone = (0..routes.rules.len())
            .map(|number| Priority::ALL.map(|carried| routes.work_out(&[number], carried)))
            .collect();
        routes
    }

    /// The lowest priority at which a route leads to an uplink.
    pub fn least_priority(&self, uplink: &str) -> Option<Priority> {
        self.rules
            .iter()
            .filter(|rule| rule.uplinks.iter().any(|name| name == uplink))
            .map(|rule| rule.priority.unwrap_or_default())
            .min()
    }

    /// Restores the stages' state from the `earlier` routes with the same names, or else from the store.
    pub fn resume(&mut self, store: &Store, earlier: Option<&Self>) {
        let mut saved = stage::Saved::read(store);
        let earlier: HashMap<&str, &Rule> =
            earlier.into_iter().flat_map(|routes| &routes.rules).map(|rule| (rule.name.as_str(), rule)).collect();
        for (name, stage) in self.rules.iter_mut().filter_map(|rule| Some((&rule.name, rule.stage.as_mut()?))) {
            let same = earlier.get(name.as_str()).copied();
            stage.resume(saved.take(stage), same.and_then(|rule| rule.stage.as_ref()), store.clock());
        }
    }

    /// Deletes the saved state of removed routes, and has their raised alarms cleared. `self` must be the routes in use.
    pub async fn sweep(&self, store: &Store, node: &str) {
        // An empty change completes once all earlier submissions are on disk.
        let _ = store.apply(Vec::new()).await;
        let mut saved = stage::Saved::read(store);
        self.rules.iter().flat_map(|rule| &rule.stage).for_each(|stage| drop(saved.take(stage)));
        let mut uplinks: Vec<String> = self.rules.iter().flat_map(|rule| rule.uplinks.clone()).collect();
        uplinks.sort();
        uplinks.dedup();
        let (leftovers, sweeping) = saved.clear_away(store, node, &uplinks);
        self.had_leftovers.store(!leftovers.is_empty(), Ordering::Relaxed);
        *self.leftovers.lock() = leftovers;
        let _ = store.apply(Vec::new()).await;
        self.had_leftovers.fetch_or(!sweeping.is_done(), Ordering::Relaxed);
        *self.sweeping.lock() = (!sweeping.is_done()).then_some(sweeping);
    }

    /// Oldest first.
    pub fn alarms(&self, node: &str) -> Vec<RaisedAlarm> {
        let mut all: Vec<RaisedAlarm> =
            self.rules.iter().flat_map(|rule| &rule.stage).flat_map(|stage| stage.raised(node)).collect();
        all.sort_by(|one, other| (&one.since, &one.alarm, &one.topic).cmp(&(&other.since, &other.alarm, &other.topic)));
        all
    }

    /// Has the next tick drop sensors from one alarm or from all, and clear what is raised. Returns how many that is.
    pub fn forget_sensors(&self, alarm: Option<&str>, is_meant: impl Fn(&str, &str) -> bool) -> usize {
        let rules = self.rules.iter().filter(|rule| alarm.is_none_or(|alarm| alarm == rule.name));
        rules.flat_map(|rule| &rule.stage).map(|stage| stage.forget_sensors(&is_meant)).sum()
    }

    pub fn status(&self, store: &Store) -> Vec<RouteStatus> {
        self.rules.iter().map(|rule| rule.status(store)).collect()
    }

    /// Whether what a route makes of this message can reach an uplink or a station, by itself or through the routes that
    /// it publishes to. `chain` has the routes that came before.
    fn leads_on(&self, number: usize, scope: &Scope, chain: &[String]) -> bool {
        let rule = &self.rules[number];
        if !rule.uplinks.is_empty() || !rule.stations.is_empty() {
            return true;
        }
        let template = rule.shape.as_ref().and_then(|shape| shape.topic.as_ref());
        let Some(Ok(topic)) = template.map(|template| template.render(scope)) else { return false };
        let (chain, mut next) = ([chain, std::slice::from_ref(&rule.name)].concat(), Vec::new());
        self.by_filter.visit(&topic, &mut |rules| next.extend(rules.iter().copied()));
        let scope = Scope::new(&Fields { topic: topic.into(), ..scope.message().clone() }, Sender::default());
        next.into_iter().any(|number| {
            let Rule { name, from, .. } = &self.rules[number];
            (from.is_empty() || from.contains(&rule.name))
                && !chain.contains(name)
                && chain.len() <= pass::MAX_DEPTH
                && self.leads_on(number, &scope, &chain)
        })
    }

    /// The rules that have a filter for `topic`, in order.
    fn matching(&self, topic: &str) -> Vec<usize> {
        let mut numbers = Vec::new();
        self.by_filter.visit(topic, &mut |rules| numbers.extend(rules));
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    /// Where these rules together send a message. They are in order.
    fn plan(&self, numbers: &[usize], carried: Priority) -> Route {
        match numbers {
            [] => return Route::default(),
            [only] => return self.alone[*only][carried as usize].clone(),
            _ => {}
        }
        if let Some(plan) = self.plans.read()[carried as usize].get(numbers) {
            return plan.clone();
        }
        let plan = self.work_out(numbers, carried);
        let plans = &mut self.plans.write()[carried as usize];
        if plans.len() < MAX_PLANS {
            plans.insert(numbers.into(), plan.clone());
        }
        plan
    }

    fn work_out(&self, numbers: &[usize], carried: Priority) -> Route {
        let targets: Arc<[Target]> = self.targets(numbers, carried, |rule| &rule.uplinks).into();
        // What comes with a priority has its id already, and needs no series.
        let series = self.series_of(&targets, carried == Priority::Normal);
        Route { targets, series, commands: self.targets(numbers, carried, |rule| &rule.stations) }
    }

    fn series_of(&self, targets: &Arc<[Target]>, is_numbered: bool) -> u8 {
        let mut known = self.series.write();
        let place = known.iter().position(|other| other == targets).unwrap_or(known.len());
        if is_numbered && place == known.len() && place < 253 && !targets.is_empty() {
            known.push(Arc::clone(targets));
        }
        if targets.is_empty() { 0 } else { place as u8 + 1 }
    }

    /// An uplink that several routes name gets one copy, at their highest priority and longest life.
    fn targets(&self, numbers: &[usize], carried: Priority, names: fn(&Rule) -> &[String]) -> Vec<Target> {
        let mut targets: Vec<Target> = Vec::new();
        for rule @ Rule { priority, ttl, .. } in numbers.iter().map(|number| &self.rules[*number]) {
            let priority = &priority.unwrap_or(carried);
            for name in names(rule) {
                match targets.iter_mut().find(|target| target.queue.owner() == name) {
                    Some(target) => {
                        target.priority = target.priority.max(*priority);
                        target.ttl = target.ttl.zip(*ttl).map(|(one, other)| one.max(other));
                    }
                    None => targets
                        .push(Target { ttl: *ttl, ..Target::new(QueueName::new(QueueKind::Uplink, name), *priority) }),
                }
            }
        }
        targets
    }
}

impl Router for Routes {
    fn route(&self, message: &Fields, context: &RouteContext<'_>, effects: &mut Effects) -> Route {
        Pass::new(self, effects, None).route(message, context)
    }

    fn route_alike(&self, message: &Fields, context: &RouteContext<'_>, count: u64) -> bool {
        let numbers = self.matching(&message.topic);
        let rules =
            || numbers.iter().map(|number| &self.rules[*number]).filter(|rule| rule.takes_from(context.sender.via));
        let are_plain = rules().all(Rule::is_plain);
        if are_plain {
            rules().for_each(|rule| rule.count_matches(count));
        }
        are_plain
    }

    fn has_effects(&self) -> bool {
        self.has_effects || self.had_leftovers.load(Ordering::Relaxed)
    }

    fn remembers(&self, topic: &str) -> bool {
        let mut is_found = false;
        self.leading_to_stages.iter().for_each(|tree| tree.visit(topic, &mut |()| is_found = true));
        is_found
    }

    fn due(&self, blank: &Fields, now: Duration) -> Vec<Effects> {
        self.sweeping.lock().iter().for_each(stage::Sweeping::submit);
        pass::due(self, blank, now)
    }
}

/// The owner of the dead-letter queue for messages that `route` could not reshape.
pub fn dead_letter_owner(route: &str) -> String {
    waystation_store::Owner::Route(route).to_string()
}
