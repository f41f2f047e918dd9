//! Which uplinks get a message. Every route that matches applies.

use std::{
    cell::LazyCell,
    collections::{BTreeMap, HashMap},
    sync::LazyLock,
    time::Duration,
};

use minijinja::{Environment, Expression, UndefinedBehavior, Value, context};
use parking_lot::RwLock;
use waystation_adapters::{
    broker::{Route, Router},
    topic::FilterTree,
};
use waystation_store::{Fields, Priority, QueueKind, QueueName, Target};

/// Combinations of routes that are remembered. Others are worked out each time.
const MAX_PLANS: usize = 4096;
const VARIABLES: [&str; 4] = ["payload", "topic", "origin", "headers"];

static EXPRESSIONS: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    // Otherwise a missing field would be less than every number.
    environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    environment.set_fuel(Some(10_000));
    environment
});

pub struct Rule {
    pub filters: Vec<String>,
    pub uplinks: Vec<String>,
    /// Handover listeners, whose stations the message is a command for.
    pub stations: Vec<String>,
    pub when: Option<Condition>,
    pub priority: Priority,
    pub ttl: Option<Duration>,
}

/// A `when` expression. One that cannot be worked out for a message is false for it.
pub struct Condition(Expression<'static, 'static>);

pub struct Routes {
    rules: Vec<Rule>,
    by_filter: FilterTree<Vec<usize>>,
    /// By the rules that matched.
    plans: RwLock<HashMap<Vec<usize>, Route>>,
}

impl Condition {
    pub fn new(text: String) -> Result<Self, String> {
        let compiled = EXPRESSIONS.compile_expression_owned(text);
        let expression =
            compiled.map_err(|error| format!("when: {}", error.detail().unwrap_or("this is not an expression")))?;
        match expression.undeclared_variables(false).into_iter().find(|name| !VARIABLES.contains(&name.as_str())) {
            Some(name) => Err(format!("when: {name:?} is none of {}", VARIABLES.join(", "))),
            None => Ok(Self(expression)),
        }
    }
}

fn variables(message: &Fields) -> Value {
    let payload = serde_json::from_slice::<serde_json::Value>(&message.payload)
        .map_or_else(|_| Value::UNDEFINED, |json| Value::from_serialize(&json));
    let headers: BTreeMap<&str, &str> = message.hints.headers.iter().map(|(name, value)| (&**name, &**value)).collect();
    context! { payload, headers, topic => &*message.topic, origin => &*message.origin }
}

impl Routes {
    pub fn new(rules: Vec<Rule>) -> Self {
        let mut by_filter = FilterTree::<Vec<usize>>::default();
        for (number, rule) in rules.iter().enumerate() {
            rule.filters.iter().for_each(|filter| by_filter.entry(filter).push(number));
        }
        Self { rules, by_filter, plans: RwLock::default() }
    }

    pub fn len(&self) -> usize {
        self.rules.len()
    }

    /// The lowest priority at which a route leads to an uplink.
    pub fn least_priority(&self, uplink: &str) -> Option<Priority> {
        self.rules.iter().filter(|rule| rule.uplinks.iter().any(|name| name == uplink)).map(|rule| rule.priority).min()
    }

    /// An uplink that several routes name gets one copy, at their highest priority and longest life.
    fn targets(&self, matched: &[usize], names: fn(&Rule) -> &[String]) -> Vec<Target> {
        let mut targets: Vec<Target> = Vec::new();
        for rule @ Rule { priority, ttl, .. } in matched.iter().map(|number| &self.rules[*number]) {
            for uplink in names(rule) {
                match targets.iter_mut().find(|target| target.queue.owner() == uplink) {
                    Some(target) => {
                        target.priority = target.priority.max(*priority);
                        target.ttl = target.ttl.zip(*ttl).map(|(one, other)| one.max(other));
                    }
                    None => targets.push(Target {
                        ttl: *ttl,
                        ..Target::new(QueueName::new(QueueKind::Uplink, uplink), *priority)
                    }),
                }
            }
        }
        targets
    }
}

impl Router for Routes {
    fn route(&self, message: &Fields) -> Route {
        let mut matched: Vec<usize> = Vec::new();
        self.by_filter.visit(&message.topic, &mut |rules| matched.extend(rules));
        matched.sort_unstable();
        matched.dedup();
        let variables = LazyCell::new(|| variables(message));
        let holds = |Condition(expression): &Condition| expression.eval(&*variables).is_ok_and(|value| value.is_true());
        matched.retain(|number| self.rules[*number].when.as_ref().is_none_or(holds));
        if let Some(plan) = self.plans.read().get(&matched) {
            return plan.clone();
        }
        let (targets, mut plans) = (self.targets(&matched, |rule| &rule.uplinks), self.plans.write());
        // Series 0 is for messages that no uplink gets. Plans that send alike share theirs.
        let alike = plans.values().find(|plan| *plan.targets == targets).map(|plan| plan.series);
        let series = if targets.is_empty() { 0 } else { alike.unwrap_or((plans.len() % 255) as u8 + 1) };
        let plan = Route { targets: targets.into(), series, commands: self.targets(&matched, |rule| &rule.stations) };
        if plans.len() < MAX_PLANS {
            plans.insert(matched, plan.clone());
        }
        plan
    }
}
