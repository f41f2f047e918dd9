//! A data plan: how many bytes one path, or all of an uplink's, may still use. It has no clock of its own.
//!
//! A period ends with the calendar while the true time is known, and otherwise after its full length of running time.
//! So a wrong clock neither renews it early nor holds it for ever.

use std::time::Duration;

use jiff::{Timestamp, ToSpan, civil::Date, tz::TimeZone};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use waystation_adapters::net::Traffic;
use waystation_store::{Message, Priority};

use crate::config::{Per, Plan};

/// More than any uplink adds to a message: HTTP's two heads, or an envelope, with TLS.
const MESSAGE_OVERHEAD: u64 = 700;

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct BudgetStatus {
    pub bytes: u64,
    pub reserve: u64,
    /// In this period.
    pub used: u64,
    pub renews_in_s: u64,
}

pub struct Budget {
    plan: Plan,
    traffic: Vec<Traffic>,
    state: Mutex<State>,
}

struct State {
    period: Period,
    /// The count of `traffic` that is already in `period.used`.
    counted: u64,
    /// The highest priority whose next message did not fit.
    stopped: Option<Priority>,
}

/// What is saved. Times are in milliseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Period {
    used: u64,
    /// On the store's clock.
    ends_after: u64,
    /// Since 1970, once the true time has been known in this period.
    ends_at: Option<i64>,
}

/// The most that sending a message is expected to cost, in Base64 too.
pub fn cost_of(message: &Message) -> u64 {
    message.weight() as u64 * 4 / 3 + MESSAGE_OVERHEAD
}

impl Plan {
    fn longest(&self) -> u64 {
        86_400_000 * [1, 7, 31][self.per as usize]
    }

    /// Periods begin at midnight UTC, weeks on Monday, and months on the plan's day.
    fn end_of_period(&self, time: i64) -> Option<i64> {
        let today = Timestamp::from_millisecond(time).ok()?.to_zoned(TimeZone::UTC).date();
        let begins = |date: &Date| match self.per {
            Per::Day => true,
            Per::Week => date.weekday().to_monday_zero_offset() == 0,
            Per::Month => date.day() == self.day.min(date.days_in_month()),
        };
        let next = today.series(1.day()).skip(1).find(begins)?;
        Some(next.to_zoned(TimeZone::UTC).ok()?.timestamp().as_millisecond())
    }
}

impl Budget {
    pub fn new(plan: Plan, traffic: Vec<Traffic>, saved: Option<Period>, now: Duration) -> Self {
        let latest = now.as_millis() as u64 + plan.longest();
        let period = saved.unwrap_or(Period { used: 0, ends_after: latest, ends_at: None });
        let period = Period { ends_after: period.ends_after.min(latest), ..period };
        Self { plan, traffic, state: Mutex::new(State { period, counted: 0, stopped: None }) }
    }

    fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let total: u64 = self.traffic.iter().flat_map(Traffic::get).sum();
        state.period.used += total - std::mem::replace(&mut state.counted, total);
        work(state)
    }

    /// Renews the budget if its period has ended, and returns what to save. `now` is on the store's clock.
    pub fn tick(&self, now: Duration, true_time: Option<i64>) -> Period {
        let now = now.as_millis() as u64;
        self.with(|State { period, stopped, .. }| {
            let has_ended = match true_time.zip(period.ends_at) {
                Some((time, end)) => time >= end,
                None => now >= period.ends_after,
            };
            if has_ended {
                (*period, *stopped) = (Period { used: 0, ends_after: now + self.plan.longest(), ends_at: None }, None);
            }
            if let Some((time, end)) = true_time.and_then(|time| Some((time, self.plan.end_of_period(time)?))) {
                (period.ends_after, period.ends_at) = (now + end.abs_diff(time), Some(end));
            }
            *period
        })
    }

    /// The bytes that messages of this priority may still use.
    pub fn room(&self, priority: Priority) -> u64 {
        let limit = self.plan.bytes - if priority == Priority::High { 0 } else { self.plan.reserve };
        self.with(|state| if state.stopped >= Some(priority) { 0 } else { limit.saturating_sub(state.period.used) })
    }

    /// The next message of this priority does not fit, so it and lower ones wait for the next period.
    pub fn stop(&self, priority: Priority) {
        self.with(|state| state.stopped = state.stopped.max(Some(priority)));
    }

    /// Why it holds messages back, if it does.
    pub fn cause(&self) -> Option<String> {
        let (bytes, per) = (bytesize::ByteSize(self.plan.bytes).display().si(), self.plan.per.name());
        let rest = match Priority::ALL.into_iter().filter(|priority| self.room(*priority) == 0).max()? {
            Priority::High => "is spent",
            Priority::Normal => "has only its reserve left, for high priority",
            Priority::Low => "has no room for the next message of low priority",
        };
        Some(format!("the budget of {bytes} a {per} {rest}; messages are kept until it renews, or is raised"))
    }

    pub fn status(&self, now: Duration) -> BudgetStatus {
        let Period { used, ends_after, .. } = self.with(|state| state.period);
        BudgetStatus {
            bytes: self.plan.bytes,
            reserve: self.plan.reserve,
            used,
            renews_in_s: ends_after.saturating_sub(now.as_millis() as u64) / 1000,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);

    fn spent() -> Budget {
        let traffic = Traffic::default();
        traffic.add_sent(950);
        Budget::new(Plan { bytes: 1000, reserve: 100, per: Per::Month, day: 31 }, vec![traffic], None, DAY)
    }

    #[test]
    fn without_the_true_time_it_renews_after_the_longest_period_of_running() {
        let budget = spent();
        budget.tick(31 * DAY, None);
        assert_eq!([Priority::Normal, Priority::High].map(|priority| budget.room(priority)), [0, 50]);
        budget.tick(32 * DAY, None);
        assert_eq!(budget.room(Priority::Normal), 900);
    }

    #[test]
    fn with_the_true_time_it_renews_on_its_day_though_the_gateway_was_off() {
        let (budget, at) = (spent(), |time: &str| Some(time.parse::<Timestamp>().unwrap().as_millisecond()));
        budget.tick(DAY, at("2027-02-10T00:00:00Z"));
        assert_eq!(budget.status(DAY).renews_in_s, 18 * 86_400);
        assert_eq!(budget.tick(DAY, at("2027-02-27T23:59:59Z")).used, 950);
        assert_eq!(budget.tick(DAY, at("2027-02-28T00:00:00Z")).used, 0);
    }
}
