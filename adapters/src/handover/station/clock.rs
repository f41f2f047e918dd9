//! The true time, as trains bring it. The system clock is left alone.

use std::time::Duration;

use waystation_store::{Fields, TimeQuality};

use crate::{
    broker::{Broker, Node},
    handover::{Logbook, wire::EARLIEST_TIME},
};

/// A clock that is this near counts as right, in milliseconds.
const TOLERANCE: i64 = 2000;

#[derive(Default)]
pub struct Clock(Option<Known>);

struct Known {
    /// The true time at which this run's monotonic clock was zero.
    start: i64,
    /// How far that may be off.
    doubt: i64,
    /// The true time at the last sync.
    now: i64,
    /// The system clock has been found wrong in this run.
    wrong: bool,
}

impl Clock {
    /// `time` was read by the train at some moment of a round trip that has just ended.
    pub fn learn(&mut self, broker: &Broker, time: i64, trip: Duration, new_train: bool, logbook: &Logbook) {
        let doubt = trip.as_millis() as i64 / 2;
        let now = time.saturating_add(doubt);
        let (start, error) = (
            now.saturating_sub(broker.store.uptime().as_millis() as i64),
            (broker.node.wall_clock)().saturating_sub(now),
        );
        let (wrong, was_wrong) =
            (error.saturating_abs() > TOLERANCE + doubt, self.0.as_ref().is_some_and(|known| known.wrong));
        if wrong && !was_wrong {
            tracing::warn!(
                "this station's clock is {:+.1} s off the train's; \
                 messages' times are corrected as they are handed over",
                error as f64 / 1000.0
            );
        }
        // An estimate that a new one agrees with is kept, so that times do not wobble from bundle to bundle.
        let kept = self.0.as_ref().filter(|known| {
            (!new_train || known.doubt <= doubt) && known.start.abs_diff(start) <= (known.doubt + doubt + 1) as u64
        });
        let (start, doubt) = kept.map_or((start, doubt), |known| (known.start, known.doubt));
        self.0 = Some(Known { start, doubt, now, wrong: wrong || was_wrong });
        logbook.set_clock_error(error as f64 / 1000.0);
    }

    /// The message as it is handed over.
    pub fn corrected(&self, node: &Node, message: &Fields) -> Fields {
        let mut message = message.clone();
        if message.origin != node.name
            || message.time_quality != TimeQuality::Local
            || message.hints.foreign_id.is_some()
        {
            return message;
        }
        match &self.0 {
            Some(known) if node.run.issued(message.id) => {
                let time = known.start.saturating_add_unsigned(message.offset);
                if time.abs_diff(message.time) > (TOLERANCE + known.doubt) as u64 {
                    (message.time, message.time_quality) = (time, TimeQuality::Corrected);
                }
            }
            // An earlier run's monotonic clock has ended with it.
            Some(known) if known.wrong || message.time > known.now.saturating_add(TOLERANCE) => {
                message.time_quality = TimeQuality::Uncertain
            }
            _ if message.time < EARLIEST_TIME => message.time_quality = TimeQuality::Uncertain,
            _ => {}
        }
        message
    }
}
