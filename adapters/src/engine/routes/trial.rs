//! The routes with no gateway around them, in virtual time: for `waystation route`, and for the `tests` section.

use std::{fmt, time::Duration};

use serde_json::Value as Json;
use waystation_store::{Fields, Priority, QueueKind};

use super::{
    Routes,
    pass::{self, Notes, Pass},
};
use crate::{
    common::expr::Sender,
    engine::router::{Effects, Route, RouteContext},
};

/// What `to` calls the local topic space, and the dead letters.
pub const LOCAL: &str = "local";
pub const DEAD: &str = "dead";
/// Tests start at 2027-01-01T00:00:00Z, so that their windows are the same each time.
const START: i64 = 1_798_761_600_000;

pub struct Trial<'a> {
    routes: &'a Routes,
    blank: Fields,
    now: Duration,
}

/// A message from a device.
#[derive(Default)]
pub struct Input {
    /// Its topic, payload and hints.
    pub message: Fields,
    pub via: String,
    pub client: String,
}

/// A message that would be queued or published.
pub struct Sent {
    pub to: String,
    pub priority: Priority,
    pub ttl: Option<Duration>,
    pub message: Fields,
}

pub struct Test {
    pub name: String,
    pub steps: Vec<Step>,
}

pub struct Step {
    /// `FILE:LINE`.
    pub place: String,
    pub wait: Duration,
    pub input: Option<Input>,
    /// All that the step sends, in any order. `None` if that is not checked.
    pub expect: Option<Vec<Expected>>,
}

pub struct Expected {
    pub to: String,
    pub topic: Option<String>,
    /// A map need name only some of the payload's members.
    pub payload: Option<Json>,
    pub headers: Vec<(String, String)>,
    pub priority: Option<Priority>,
}

impl<'a> Trial<'a> {
    /// The routes forget what they knew, so they must not be a running gateway's. `time` is in milliseconds since 1970.
    pub fn new(routes: &'a Routes, node: &str, time: i64) -> Self {
        routes.rules.iter().flat_map(|rule| &rule.stage).for_each(|stage| stage.forget(Duration::ZERO));
        Self { routes, blank: Fields { origin: node.into(), time, ..Fields::default() }, now: Duration::ZERO }
    }

    /// Also returns what each route whose filter matches did.
    pub fn send(&mut self, Input { message, via, client }: &Input) -> (Vec<Sent>, Notes) {
        let message = Fields { origin: self.blank.origin.clone(), time: self.blank.time, ..message.clone() };
        let context = RouteContext {
            sender: Sender { via, client, user: None },
            now: self.now,
            time: self.blank.time,
            ..RouteContext::default()
        };
        let (mut effects, mut notes) = (Effects::default(), Notes::new());
        let mut route = Pass::new(self.routes, &mut effects, Some(&mut notes)).route(&message, &context);
        route.commands.append(&mut effects.failures);
        (sent(&message, &route).chain(made(effects)).collect(), notes)
    }

    pub fn wait(&mut self, time: Duration) -> Vec<Sent> {
        let (mut all, end) = (Vec::new(), self.now + time);
        while self.now < end {
            let step = (time / 1000).max(Duration::from_millis(100)).min(end - self.now);
            (self.now, self.blank.time) = (self.now + step, self.blank.time + step.as_millis() as i64);
            self.blank.offset = self.now.as_millis() as u64;
            all.extend(pass::due(self.routes, &self.blank, self.now).into_iter().flat_map(made));
        }
        all
    }
}

fn sent<'a>(message: &'a Fields, route: &'a Route) -> impl Iterator<Item = Sent> + 'a {
    route.targets.iter().chain(&route.commands).map(|target| {
        let to = if target.queue.kind() == QueueKind::Dead { DEAD } else { target.queue.owner() };
        Sent { to: to.into(), priority: target.priority, ttl: target.ttl, message: message.clone() }
    })
}

fn made(Effects { made, undo, .. }: Effects) -> Vec<Sent> {
    undo.forget();
    let local =
        |message: &Fields| Sent { to: LOCAL.into(), priority: Priority::Normal, ttl: None, message: message.clone() };
    made.iter()
        .flat_map(|made| {
            made.is_published.then(|| local(&made.fields)).into_iter().chain(sent(&made.fields, &made.route))
        })
        .collect()
}

impl Test {
    /// An error says which step sent what instead.
    pub fn run(&self, routes: &Routes, node: &str) -> Result<(), String> {
        let mut trial = Trial::new(routes, node, START);
        for Step { place, wait, input, expect } in &self.steps {
            let mut all = trial.wait(*wait);
            let (sent, notes) = input.as_ref().map(|input| trial.send(input)).unwrap_or_default();
            all.extend(sent);
            let Some(expect) = expect else { continue };
            if expect.len() != all.len() || !can_pair(expect, &all) {
                let sent: String = all.iter().map(|sent| format!("\n    {sent}")).collect();
                let notes: String = notes
                    .iter()
                    .map(|(number, words)| format!("\n  route {}: {words}", routes.rules[*number].name))
                    .collect();
                let sent = if sent.is_empty() { " nothing" } else { &sent };
                return Err(format!(
                    "{place}: test {:?} does not get what it expects\n  it sends{sent}{notes}",
                    self.name
                ));
            }
        }
        Ok(())
    }
}

/// Whether each expectation can be given a message of its own, by augmenting paths.
fn can_pair(expected: &[Expected], sent: &[Sent]) -> bool {
    fn place(at: usize, fits: &dyn Fn(usize, usize) -> bool, taken: &mut [Option<usize>], tried: &mut [bool]) -> bool {
        let count = taken.len();
        let is_free = |other: &usize| {
            fits(at, *other)
                && !std::mem::replace(&mut tried[*other], true)
                && taken[*other].is_none_or(|rival| place(rival, fits, taken, tried))
        };
        (0..count).find(is_free).map(|other| taken[other] = Some(at)).is_some()
    }
    let mut taken = vec![None; sent.len()];
    (0..expected.len())
        .all(|at| place(at, &|at, other| expected[at].fits(&sent[other]), &mut taken, &mut vec![false; sent.len()]))
}

impl Expected {
    fn fits(&self, Sent { to, priority, message, .. }: &Sent) -> bool {
        let payload = serde_json::from_slice(&message.payload)
            .unwrap_or_else(|_| Json::from(String::from_utf8_lossy(&message.payload)));
        self.to == *to
            && self.topic.as_ref().is_none_or(|topic| **topic == *message.topic)
            && self.priority.is_none_or(|wanted| wanted == *priority)
            && self.payload.as_ref().is_none_or(|wanted| covers(&payload, wanted))
            && self
                .headers
                .iter()
                .all(|(name, value)| message.hints.headers.iter().any(|header| header.0 == *name && header.1 == *value))
    }
}

fn covers(found: &Json, wanted: &Json) -> bool {
    match (found, wanted) {
        (Json::Object(found), Json::Object(wanted)) => {
            wanted.iter().all(|(name, wanted)| found.get(name).is_some_and(|found| covers(found, wanted)))
        }
        (Json::Array(found), Json::Array(wanted)) => {
            found.len() == wanted.len() && found.iter().zip(wanted).all(|(found, wanted)| covers(found, wanted))
        }
        (Json::Number(found), Json::Number(wanted)) => found.as_f64() == wanted.as_f64(),
        _ => found == wanted,
    }
}

impl fmt::Display for Sent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ttl = self.ttl.map(|ttl| format!(", ttl {}", humantime::format_duration(ttl))).unwrap_or_default();
        match self.to.as_str() {
            LOCAL | DEAD => write!(f, "to {}: ", self.to)?,
            to => write!(f, "to {to} ({}{ttl}): ", self.priority.name())?,
        }
        let headers: String =
            self.message.hints.senders_headers().map(|(name, value)| format!("  [{name}: {value}]")).collect();
        let line = format!("{}  {}{headers}", self.message.topic, String::from_utf8_lossy(&self.message.payload));
        f.write_str(&crate::common::text::printable(&line))
    }
}
