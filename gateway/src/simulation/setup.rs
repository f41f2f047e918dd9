//! One gateway's configuration, drawn from a seed and written as YAML.
//!
//! An uplink's first path leads to a far end or to a gateway with a higher number, so everything can arrive once the
//! links are up. Its other paths lead anywhere, which makes rings.

use fastrand::Rng;
use waystation_store::Priority;

pub const TOPICS: usize = 4;
pub const UPLINKS: [&str; 2] = ["u0", "u1"];
/// Topic filters for the routes' output, which every gateway forwards.
const MADE: &str = "r/#, p/#, alarms/#, t/+/summary";
const KEY: &str = "7777777777777777777777777777777777777777777777777777777777777777";

#[derive(Debug, Clone)]
pub struct Setup {
    /// The name of the gateway's handover listener.
    pub listener: &'static str,
    pub unrouted: Option<&'static str>,
    pub has_quota: bool,
    pub uplinks: [Vec<Path>; 2],
    /// The route that forwards the other routes' output, and the readings too unless `has_typo` is set.
    pub base: Route,
    pub has_typo: bool,
    pub routes: Vec<Route>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Path {
    FarEnd { least: Priority },
    Http(usize),
    Handover { trains: Vec<usize>, on_custody: bool },
}

#[derive(Debug, Clone)]
pub struct Route {
    pub name: String,
    /// `None` matches the readings of every topic.
    pub topic: Option<usize>,
    pub from: Option<&'static str>,
    /// `when` the reading's level is above this.
    pub above: Option<u64>,
    pub kind: Kind,
    pub to: Vec<usize>,
    /// `None` keeps the priority that a message came with.
    pub priority: Option<Priority>,
    pub ttl: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    Reshape,
    /// Its `set` fails on every message.
    Broken,
    /// Reshapes, and publishes to the base route.
    Publish,
    /// An alarm that is published where no route takes it.
    LocalAlarm,
    OnChange,
    AtMostEvery,
    Summary,
    /// A summary that is published to the base route.
    PublishedSummary,
    Threshold,
    Rise,
    Silence,
    /// An alarm on a condition, with a delay, a reminder and `invalid`.
    Delayed,
    /// `on_change` on two values with a deadband in percent, and `at_most_every` with `send_last`.
    SendLast,
    /// Reshapes, under a time of its own.
    Dated,
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

impl Setup {
    pub fn draw(rng: &mut Rng, at: usize, count: usize) -> Self {
        let kinds = {
            use Kind::*;
            [Plain, Reshape, Reshape, Broken, Publish, LocalAlarm, OnChange, OnChange, AtMostEvery]
                .into_iter()
                .chain([
                    Summary,
                    Summary,
                    PublishedSummary,
                    Threshold,
                    Rise,
                    Silence,
                    Delayed,
                    SendLast,
                    SendLast,
                    Dated,
                ])
                .collect::<Vec<Kind>>()
        };
        let listener = pick(rng, &["trains", "trains", "stations"]);
        let routes = (0..rng.usize(..4)).map(|number| {
            let kind = pick(rng, &kinds);
            Route {
                topic: rng.bool().then(|| rng.usize(..TOPICS)),
                from: (rng.u8(..6) == 0).then(|| pick(rng, &["sensors", "web", listener])),
                above: (rng.u8(..6) == 0).then(|| rng.u64(..2)),
                ..Route::draw(rng, format!("{kind:?}{number}"), kind)
            }
        });
        Self {
            routes: routes.collect(),
            listener,
            unrouted: pick(rng, &[None, None, Some("dead"), Some("drop")]),
            has_quota: rng.u8(..8) == 0,
            uplinks: [(); 2].map(|()| Path::draw_all(rng, at, count)),
            base: Route::draw(rng, "base".into(), Kind::Plain),
            has_typo: rng.u8(..4) == 0,
        }
    }

    pub fn yaml(&self, node: &str) -> String {
        let unrouted = self.unrouted.map(|policy| format!(", unrouted: {policy}")).unwrap_or_default();
        let quota = if self.has_quota { ", quota: 20kB" } else { "" };
        let mut yaml = format!(
            "node: {node}\nlisteners:\n  sensors: {{ url: 'mqtt://127.0.0.1:0' }}\n  \
             users: {{ url: 'http://127.0.0.1:0', trusted: [] }}\n  web: {{ url: 'http://127.0.0.1:0'{unrouted}{quota} }}\n  \
             {}: {{ url: 'handover://127.0.0.1:0', key: {KEY}{quota} }}\nuplinks:\n",
            self.listener
        );
        for (name, paths) in UPLINKS.iter().zip(&self.uplinks) {
            let is_alone =
                paths.iter().all(|path| !matches!(path, Path::Http(_) | Path::FarEnd { least: Priority::Low }));
            let paths: Vec<String> = paths.iter().map(|path| path.yaml(is_alone)).collect();
            yaml += &format!("  {name}: {{ paths: [{}] }}\n", paths.join(", "));
        }
        yaml += &format!("routes:\n- {{ match: c/#, from: sensors, to: {} }}\n", self.listener);
        yaml += &self.base.yaml(&format!("[{MADE}, {}]", if self.has_typo { "typo/+" } else { "t/+" }));
        let filter = |route: &Route| route.topic.map_or("t/+".into(), |topic| format!("t/{topic}"));
        self.routes.iter().fold(yaml, |yaml, route| yaml + &route.yaml(&filter(route)))
    }
}

impl Path {
    fn draw_all(rng: &mut Rng, at: usize, count: usize) -> Vec<Self> {
        let far_end = Self::FarEnd { least: Priority::Low };
        let to_gateway = |rng: &mut Rng, targets: &[usize], may_hand_over: bool| match rng.u8(..5) {
            0 | 1 if may_hand_over => {
                let mut trains = vec![pick(rng, targets), pick(rng, targets)];
                trains.dedup();
                Self::Handover { trains, on_custody: false }
            }
            2 if may_hand_over => Self::Handover { trains: vec![pick(rng, targets)], on_custody: true },
            _ => Self::Http(pick(rng, targets)),
        };
        let further: Vec<usize> = (at + 1..count).collect();
        let others: Vec<usize> = (0..count).filter(|other| *other != at).collect();
        let mut paths = vec![if further.is_empty() || rng.u8(..4) == 0 {
            far_end.clone()
        } else {
            to_gateway(rng, &further, true)
        }];
        let has_handover = matches!(paths[0], Self::Handover { .. });
        match rng.u8(..8) {
            0..3 if !has_handover => paths.push(to_gateway(rng, &others, true)),
            // This path sends messages that have waited in custody, so it must not lead back.
            0 if has_handover => paths.push(to_gateway(rng, &further, false)),
            3 => paths.push(far_end),
            4 => paths.push(Self::FarEnd { least: Priority::High }),
            _ => {}
        }
        paths
    }

    /// A handover that is the uplink's only path (`is_alone`) resends early, since no other path would.
    fn yaml(&self, is_alone: bool) -> String {
        match self {
            Self::FarEnd { least } => format!("{{ url: 'http://127.0.0.1:9', min_priority: {} }}", least.name()),
            Self::Http(_) => "{ url: 'http://127.0.0.1:9/events' }".into(),
            Self::Handover { on_custody: true, .. } => {
                format!("{{ url: 'handover://127.0.0.1', key: {KEY}, release: on_custody }}")
            }
            Self::Handover { .. } => {
                format!(
                    "{{ url: 'handover://auto', key: {KEY}, resend_after: {} }}",
                    if is_alone { "15s" } else { "24h" }
                )
            }
        }
    }
}

impl Route {
    fn draw(rng: &mut Rng, name: String, kind: Kind) -> Self {
        let only_publishes = matches!(kind, Kind::Publish | Kind::LocalAlarm | Kind::PublishedSummary);
        Self {
            name,
            topic: None,
            from: None,
            above: None,
            kind,
            to: if only_publishes { Vec::new() } else { pick(rng, &[&[0][..], &[0], &[1], &[0, 1]]).into() },
            priority: pick(rng, &[Some(Priority::Low), Some(Priority::Normal), None, Some(Priority::High)]),
            ttl: (rng.u8(..8) == 0).then(|| rng.u64(2..20)),
        }
    }

    fn yaml(&self, filter: &str) -> String {
        let Self { name, .. } = self;
        let mut keys = vec![format!("name: {name}, match: {filter}")];
        keys.extend(self.from.map(|from| format!("from: {from}")));
        keys.extend(self.above.map(|level| format!("when: payload.level > {level}")));
        keys.extend(match self.kind {
            Kind::Plain => None,
            Kind::Reshape => Some(format!("set: {{ topic: 'r/{name}/{{{{ topic }}}}', headers: {{ by: route }} }}")),
            Kind::Broken => Some("set: { payload: { x: '{{ payload.level.missing * 2 }}' } }".into()),
            Kind::Publish => Some(format!("set: {{ topic: 'p/{name}/{{{{ topic }}}}' }}")),
            Kind::LocalAlarm => Some("alarm: { value: payload.value, above: 2000 }, set: { topic: local }".into()),
            Kind::OnChange => Some("on_change: { value: payload.level, deadband: 1, heartbeat: 1h }".into()),
            Kind::AtMostEvery => Some("at_most_every: 3s".into()),
            Kind::Summary | Kind::PublishedSummary => {
                Some(format!("summary: {{ every: 8s, value: payload.digit }}, set: {{ headers: {{ by: {name} }} }}"))
            }
            Kind::Threshold => Some("alarm: { value: payload.value, above: 2000, clear: 999 }".into()),
            Kind::Rise => Some("alarm: { value: payload.value, rise: 1500, within: 5s }".into()),
            Kind::Silence => Some("alarm: { silence: 10s }".into()),
            Kind::Delayed => Some("alarm: { when: payload.level > 1, for: 2s, repeat: 10m, invalid: 5s }".into()),
            // What it sends late has a new id, and the checker tells messages apart by their topics.
            Kind::SendLast => Some(format!(
                "on_change: {{ values: {{ a: payload.level, b: payload.value }}, deadband: 20% }}, at_most_every: 3s, \
                 send_last: true, set: {{ topic: 'r/{name}/{{{{ topic }}}}' }}"
            )),
            Kind::Dated => {
                Some(format!("time: 1700000000 + payload.value, set: {{ topic: 'r/{name}/{{{{ topic }}}}' }}"))
            }
        });
        if self.to.is_empty() {
            keys.push("publish: true".into());
        } else {
            let to: Vec<&str> = self.to.iter().map(|uplink| UPLINKS[*uplink]).collect();
            keys.push(format!("to: [{}]", to.join(", ")));
            keys.extend(self.priority.map(|priority| format!("priority: {}", priority.name())));
            keys.extend(self.ttl.map(|seconds| format!("ttl: {seconds}s")));
        }
        format!("- {{ {} }}\n", keys.join(", "))
    }
}
