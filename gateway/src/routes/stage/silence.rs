//! An alarm for a topic that has not been heard for a time. The topics and their alarms are saved; the times are not,
//! so each has its full time anew after a start.

use std::{collections::HashMap, time::Duration};

use waystation_adapters::{broker::Effects, topic};
use waystation_store::{Decision, Fields};

use super::{Desk, Event, Outcome, Pairs, alarm_payload, event, has_room};

pub struct Silence {
    pub after: Duration,
    /// The route's. One without wildcards is watched though it has never been heard.
    pub filters: Vec<String>,
}

#[derive(Default)]
struct Memory {
    /// When each was last heard, and whether its alarm is raised.
    topics: HashMap<String, (Duration, bool)>,
    /// None is due before this.
    next: Duration,
}

impl Silence {
    pub(super) fn restore(&self, desk: &Desk, saved: Pairs, now: Duration) {
        desk.with(|memory: &mut Memory| {
            memory.topics.extend(saved.into_iter().map(|(topic, raised)| (topic, (now, raised == [1]))));
            memory.topics.retain(|known, _| self.filters.iter().any(|filter| topic::matches(filter, known)));
            self.filters
                .iter()
                .filter(|filter| !topic::has_wildcard(filter))
                .for_each(|topic| _ = memory.topics.entry(topic.clone()).or_insert((now, false)));
            memory.next = now;
        });
    }

    pub(super) fn take(
        &self,
        desk: &Desk,
        message: &Fields,
        now: Duration,
        effects: &mut Effects,
    ) -> Result<Outcome, String> {
        desk.with(|memory: &mut Memory| {
            has_room(&memory.topics, &message.topic)?;
            let before = memory.topics.insert(message.topic.to_string(), (now, false));
            if before.is_none_or(|(_, was_raised)| was_raised) {
                self.save(desk, effects, &message.topic, before, false);
            }
            Ok(match before {
                Some((heard, true)) => Outcome::Event(
                    self.event(desk, message, Decision::Cleared, now.saturating_sub(heard)).into(),
                    Decision::Cleared,
                ),
                _ => Outcome::Held("its topic is heard".into()),
            })
        })
    }

    pub(super) fn due(&self, desk: &Desk, blank: &Fields, now: Duration) -> Vec<(Event, Effects)> {
        desk.with(|memory: &mut Memory| {
            let mut due = Vec::new();
            if now < memory.next {
                return due;
            }
            memory.next = now + self.after;
            for (topic, (heard, is_raised)) in memory.topics.iter_mut().filter(|(_, (_, is_raised))| !is_raised) {
                if *heard + self.after > now {
                    memory.next = memory.next.min(*heard + self.after);
                    continue;
                }
                let (mut effects, about) =
                    (Effects::default(), Fields { topic: topic.as_str().into(), ..blank.clone() });
                *is_raised = true;
                self.save(desk, &mut effects, topic, Some((*heard, false)), true);
                due.push((
                    Event { message: self.event(desk, &about, Decision::Raised, now - *heard), chain: Vec::new() },
                    effects,
                ));
            }
            due.sort_by(|(one, _), (other, _)| one.message.topic.cmp(&other.message.topic));
            due
        })
    }

    fn save(&self, desk: &Desk, effects: &mut Effects, topic: &str, before: Option<(Duration, bool)>, is_raised: bool) {
        desk.save(effects, topic, Some(vec![is_raised.into()]));
        let topic = topic.to_owned();
        desk.undo(effects, move |memory: &mut Memory| {
            memory.next = Duration::ZERO;
            match (before, memory.topics.get_mut(&topic)) {
                (Some((_, was_raised)), Some((_, is_raised))) => *is_raised = was_raised,
                _ => _ = memory.topics.remove(&topic),
            }
        });
    }

    fn event(&self, desk: &Desk, about: &Fields, decision: Decision, silent: Duration) -> Fields {
        let mut payload = alarm_payload(desk, about, decision);
        payload["silent_s"] = silent.as_secs().into();
        event(about, &payload)
    }
}

/// The message that an earlier copy of this one has caused. How long the silence had lasted is not known any more.
pub(super) fn repeat(desk: &Desk, about: &Fields) -> Fields {
    event(about, &alarm_payload(desk, about, Decision::Cleared))
}
