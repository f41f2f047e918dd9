//! The true time, as trains bring it. The system clock is left alone.

use std::time::Duration;

use waystation_store::{Fields, Hints, TimeQuality};

use crate::{
    api::{
        fleet::TimeFrom,
        handover::{Broker, ContactLog, Node},
    },
    common::clock::EARLIEST_TIME,
};

/// The largest clock error that still counts as correct, in milliseconds.
const TOLERANCE: i64 = 2000;

#[derive(Default)]
pub struct Clock(Option<Known>);

struct Known {
    /// The true time at which this run's monotonic clock was zero.
    start: i64,
    /// The uncertainty of `start`, in milliseconds.
    uncertainty: i64,
    /// The true time at the last sync.
    now: i64,
    /// The system clock has been found wrong in this run.
    wrong: bool,
}

impl Clock {
    /// `time` was read by the train at some moment of a round trip that has just ended.
    pub fn learn(&mut self, broker: &Broker, time: i64, trip: Duration, new_train: bool, contact_log: &ContactLog) {
        let uncertainty = trip.as_millis() as i64 / 2;
        let now = time.saturating_add(uncertainty);
        broker.learn_time(TimeFrom::Train, now);
        let (start, error) = (
            now.saturating_sub(broker.store.uptime().as_millis() as i64),
            (broker.node.wall_clock)().saturating_sub(now),
        );
        let (wrong, was_wrong) =
            (error.saturating_abs() > TOLERANCE + uncertainty, self.0.as_ref().is_some_and(|known| known.wrong));
        if wrong && !was_wrong {
            tracing::warn!(
                "this station's clock is {:+.1} s off the train's; \
                 messages' times are corrected as they are handed over",
                error as f64 / 1000.0
            );
        }
        // The old estimate is kept if the new one agrees with it, so that times do not jitter between bundles.
        let kept = self.0.as_ref().filter(|known| {
            (!new_train || known.uncertainty <= uncertainty)
                && known.start.abs_diff(start) <= (known.uncertainty + uncertainty + 1) as u64
        });
        let (start, uncertainty) = kept.map_or((start, uncertainty), |known| (known.start, known.uncertainty));
        self.0 = Some(Known { start, uncertainty, now, wrong: wrong || was_wrong });
        contact_log.set_clock_error(error as f64 / 1000.0);
    }

    /// A copy of the message for handover, with its time corrected or marked uncertain where needed.
    pub fn corrected(&self, node: &Node, message: &Fields) -> Fields {
        let mut message = message.clone();
        if message.origin != node.name
            || message.time_quality != TimeQuality::Local
            || message.hints.foreign_id.is_some()
            || message.hints.has_note(Hints::OWN_TIME)
        {
            return message;
        }
        match &self.0 {
            Some(known) if node.run.issued(message.id) => {
                let time = known.start.saturating_add_unsigned(message.offset);
                if time.abs_diff(message.time) > (TOLERANCE + known.uncertainty) as u64 {
                    (message.time, message.time_quality) = (time, TimeQuality::Corrected);
                }
            }
            // A message from an earlier run cannot be corrected, since that run's monotonic clock is gone.
            Some(known) if known.wrong || message.time > known.now.saturating_add(TOLERANCE) => {
                message.time_quality = TimeQuality::Uncertain
            }
            _ if message.time < EARLIEST_TIME => message.time_quality = TimeQuality::Uncertain,
            _ => {}
        }
        message
    }
}
