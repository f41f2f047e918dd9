//! An alarm for a topic that has not been heard for a time. The topics and their alarms are saved; the times are not,
//! so each has its full time anew after a start.

use std::{collections::HashMap, time::Duration};

use waystation_store::{Decision, Fields};

use super::{Event, Outcome, Pairs, StageState, alarm_payload, event, has_room};
use crate::{common::topic, engine::router::Effects};

pub struct Silence {
    pub after: Duration,
    /// The route's filters. A filter without wildcards is watched even before its first message.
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
    pub(super) fn restore(&self, state: &StageState, saved: Pairs, now: Duration) {
        state.with(|memory: &mut Memory| {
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
        state: &StageState,
        message: &Fields,
        now: Duration,
        effects: &mut Effects,
    ) -> Result<Outcome, String> {
        state.with(|memory: &mut Memory| {
            has_room(&memory.topics, &message.topic)?;
            let before = memory.topics.insert(message.topic.to_string(), (now, false));
            if before.is_none_or(|(_, was_raised)| was_raised) {
                self.save(state, effects, &message.topic, before, false);
            }
            Ok(match before {
                Some((heard, true)) => Outcome::Event(
                    self.event(state, message, Decision::Cleared, now.saturating_sub(heard)).into(),
                    Decision::Cleared,
                ),
                _ => Outcome::Held("its topic is heard".into()),
            })
        })
    }

    pub(super) fn due(&self, state: &StageState, blank: &Fields, now: Duration) -> Vec<(Event, Effects)> {
        state.with(|memory: &mut Memory| {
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
                self.save(state, &mut effects, topic, Some((*heard, false)), true);
                due.push((
                    Event { message: self.event(state, &about, Decision::Raised, now - *heard), chain: Vec::new() },
                    effects,
                ));
            }
            due.sort_by(|(one, _), (other, _)| one.message.topic.cmp(&other.message.topic));
            due
        })
    }

    fn save(
        &self,
        state: &StageState,
        effects: &mut Effects,
        topic: &str,
        before: Option<(Duration, bool)>,
        is_raised: bool,
    ) {
        state.save(effects, topic, Some(vec![is_raised.into()]));
        let topic = topic.to_owned();
        state.undo(effects, move |memory: &mut Memory| {
            memory.next = Duration::ZERO;
            match (before, memory.topics.get_mut(&topic)) {
                (Some((_, was_raised)), Some((_, is_raised))) => *is_raised = was_raised,
                _ => _ = memory.topics.remove(&topic),
            }
        });
    }

    fn event(&self, state: &StageState, about: &Fields, decision: Decision, silent: Duration) -> Fields {
        let mut payload = alarm_payload(state, about, decision);
        payload["silent_s"] = silent.as_secs().into();
        event(about, &payload)
    }
}

/// Rebuilds the event that an earlier copy of this message caused. It lacks `silent_s`, which is not saved.
pub(super) fn repeat(state: &StageState, about: &Fields) -> Fields {
    event(about, &alarm_payload(state, about, Decision::Cleared))
}
