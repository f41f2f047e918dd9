//! The outputs that a gateway's routes must produce for a message, derived from its `setup` without the product's code.

use std::fmt;

use serde_json::{Value, json};
use waystation_store::{Fields, Priority};

use super::setup::{Kind, Route, Setup};

/// Readings per origin and topic. Each has its own base-4 digit, so a summary's sum shows which readings it counted.
pub const READINGS_PER_SENSOR: u64 = 16;

/// A message, identified by its content and not by its id.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Item {
    pub origin: String,
    pub topic: String,
    pub content: Content,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Content {
    /// A reading, or what a route has made of one: its level times 1,000, plus its number.
    Value(u64),
    Summary {
        id: String,
        route: String,
        sum: u64,
    },
    Other(String),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Debt {
    Queued {
        uplink: usize,
        item: Item,
    },
    /// Like `Queued`, unless the route has held the message back.
    UnlessHeldBack {
        uplink: usize,
        item: Item,
    },
    Counted {
        route: String,
    },
    DeadLetter,
}

pub fn payload(level: u64, number: u64, padding: usize) -> Value {
    json!({ "level": level, "value": level * 1000 + number, "digit": 1u64 << (2 * number), "padding": "x".repeat(padding) })
}

/// How often a summary's sum counts a reading.
pub fn times_in(sum: u64, value: u64) -> u64 {
    sum >> (2 * (value % 1000)) & 3
}

impl Item {
    pub fn of(message: &Fields) -> Self {
        let payload: Value = serde_json::from_slice(&message.payload).unwrap_or_default();
        let figure = |name: &str| payload[name].as_f64();
        let content = match (figure("value"), figure("mean").zip(figure("count"))) {
            (Some(value), _) => Content::Value(value as u64),
            (_, Some((mean, count))) => Content::Summary {
                id: message.id_text(),
                route: message.hints.headers.first().map(|(_, by)| by.to_string()).unwrap_or_default(),
                sum: (mean * count).round() as u64,
            },
            _ => Content::Other(message.id_text()),
        };
        Self { origin: message.origin.to_string(), topic: message.topic.to_string(), content }
    }

    /// The item's value, if it is an unmodified sensor reading.
    pub fn reading(&self) -> Option<u64> {
        match self.content {
            Content::Value(value) if self.topic.starts_with("t/") => Some(value),
            _ => None,
        }
    }

    /// How many times this item counts `reading`, if this item is a summary.
    pub fn counts(&self, reading: &Self) -> u64 {
        let is_its = self.origin == reading.origin && self.topic.starts_with(&reading.topic);
        match (&self.content, reading.reading()) {
            (Content::Summary { sum, .. }, Some(value)) if is_its => times_in(*sum, value),
            _ => 0,
        }
    }

    /// Whether this item belongs in the history of `other`.
    pub fn concerns(&self, other: &Self) -> bool {
        let sensor = |item: &Self| (item.origin.clone(), item.topic.chars().next_back(), item.content.clone());
        sensor(self) == sensor(other) || self.counts(other) > 0
    }

    fn under(&self, prefix: &str, route: &Route) -> Self {
        Self { topic: format!("{prefix}/{}/{}", route.name, self.topic), ..self.clone() }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {:?}", self.origin, self.topic, self.content)
    }
}

impl Setup {
    fn matching<'a>(&'a self, item: &'a Item, via: &'a str) -> impl Iterator<Item = &'a Route> {
        let applies = move |route: &&Route| {
            item.reading().is_some_and(|value| route.above.is_none_or(|level| value / 1000 > level))
                && route.topic.is_none_or(|topic| item.topic == format!("t/{topic}"))
                && route.from.is_none_or(|from| from == via)
        };
        let base = Some(&self.base).filter(|_| item.reading().is_none() || !self.has_typo);
        self.routes.iter().filter(applies).filter(|route| route.kind != Kind::LocalAlarm).chain(base)
    }

    /// The outputs required for a message that came in on the listener `via`.
    pub fn debts(&self, item: &Item, via: &str) -> Vec<Debt> {
        let mut debts = Vec::new();
        for route in self.matching(item, via) {
            let uplinks = if route.to.is_empty() { &self.base.to } else { &route.to }.iter().copied();
            let queued = |item: Item| uplinks.clone().map(move |uplink| Debt::Queued { uplink, item: item.clone() });
            let maybe =
                |item: Item| uplinks.clone().map(move |uplink| Debt::UnlessHeldBack { uplink, item: item.clone() });
            match route.kind {
                Kind::Plain => debts.extend(queued(item.clone())),
                Kind::Reshape | Kind::Dated => debts.extend(queued(item.under("r", route))),
                Kind::Publish => debts.extend(queued(item.under("p", route))),
                Kind::Broken => debts.push(Debt::DeadLetter),
                Kind::OnChange | Kind::AtMostEvery => debts.extend(maybe(item.clone())),
                Kind::SendLast => debts.extend(maybe(item.under("r", route))),
                Kind::Threshold | Kind::Rise => debts.extend(maybe(item.under("alarms", route))),
                Kind::Summary | Kind::PublishedSummary => debts.push(Debt::Counted { route: route.name.clone() }),
                Kind::Silence | Kind::LocalAlarm | Kind::Delayed => {}
            }
        }
        let may_drop = matches!((via, self.unrouted), ("sensors" | "users", _) | ("web", Some("drop")));
        if self.matching(item, via).next().is_none() && !may_drop {
            debts.push(Debt::DeadLetter);
        }
        debts
    }

    /// The highest priority that a message or anything made of it can have.
    pub fn priority(&self, item: &Item, via: &str) -> Priority {
        let carried = if via == "sensors" { Priority::Normal } else { Priority::High };
        let of =
            |route: &Route| if route.to.is_empty() { self.base.priority } else { route.priority }.unwrap_or(carried);
        let is_queued = self.debts(item, via).iter().any(|debt| matches!(debt, Debt::Queued { .. }));
        let dead_letter = if is_queued { Priority::Low } else { Priority::Normal };
        self.matching(item, via).map(of).fold(dead_letter, Priority::max)
    }
}
