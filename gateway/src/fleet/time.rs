//! The hub's time on a node that has no good clock. A time here is never later than the truth, so `complete_until`
//! never is.

use waystation_adapters::engine::broker::{Broker, TimeFrom};

use super::{
    report::Report,
    saved,
    wire::{Answer, Carried, Stamp},
};

const KEY: &str = "time";
/// Two clocks that are this close, in milliseconds, are taken to be right.
const AGREEMENT: u64 = 2000;
/// A time that is learned is saved again only if it is this much better.
const WORTH_SAVING: u64 = 600_000;

/// The least that has passed on the hub's clock while another ran for `millis`, which may be negative. Crystals differ by
/// up to 200 parts in a million.
pub fn at_least(millis: i64) -> i64 {
    millis.saturating_sub(millis.saturating_abs() / 5000)
}

pub fn stamp(broker: &Broker) -> Stamp {
    Stamp(broker.node.run.tag(), broker.store.uptime().as_millis() as i64)
}

/// The hub's time when the store's clock showed a value. That clock stands still while the gateway is off.
#[derive(Default)]
pub struct Least(Option<(u64, i64)>);

impl Least {
    pub fn restore(broker: &Broker) -> Self {
        let least = Self(saved::one(&broker.store, KEY));
        least.now(broker).inspect(|now| broker.learn_time(TimeFrom::AtLeast, *now));
        least
    }

    pub fn now(&self, broker: &Broker) -> Option<i64> {
        let (clock, time) = self.0?;
        Some(time.saturating_add(at_least(broker.store.clock().as_millis() as i64 - clock as i64)))
    }

    pub fn learn(&mut self, broker: &Broker, answer: &Answer) {
        answer.time.inspect(|time| broker.learn_time(TimeFrom::Hub, *time));
        let known = self.now(broker);
        // The hub's own word replaces what is known, so that a hub whose clock was once ahead does no lasting harm.
        let Some(time) = answer.least.max(known.filter(|_| answer.time.is_none())) else { return };
        broker.learn_time(TimeFrom::AtLeast, time);
        self.0 = Some((broker.store.clock().as_millis() as u64, time));
        if known.is_none_or(|known| known.abs_diff(time) > WORTH_SAVING) {
            saved::write_lazily(&broker.store, [saved::put(KEY, &self.0)]);
        }
    }

    /// Dates a report on the hub's clock too, in case this gateway restarts before it passes the report on.
    pub fn date(&self, broker: &Broker, carried: &mut Carried, report: &Report) {
        let Some(ago) = carried.at.map(|at| at_least(at.saturating_sub(stamp(broker).1))) else { return };
        let by_own_clock = (broker.node.wall_clock)().saturating_add(ago);
        let is_second_opinion = report.run != broker.node.run.tag() && by_own_clock.abs_diff(report.wall) <= AGREEMENT;
        let by_hub = self.now(broker).map(|now| now.saturating_add(ago));
        let by_agreement = is_second_opinion.then(|| by_own_clock.min(report.wall).saturating_sub(AGREEMENT as i64));
        carried.least = carried.least.max(by_hub).max(by_agreement);
    }
}
