//! What a PUBACK means for its message, where that depends on the uplink's settings.

use std::sync::atomic::{AtomicBool, Ordering};

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    api::uplink::{Answer, Outage, UplinkContext},
    protocols::mqtt::{
        codec::{client::Reason, reason},
        uplink::reasons,
    },
};

/// What becomes of a message that an MQTT 5 broker says it has no subscriber for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum NoSubscribers {
    #[default]
    Confirm,
    Keep,
}

pub struct Verdicts {
    no_subscribers: NoSubscribers,
    /// Status has the count, so the log needs the warning only once.
    has_warned: AtomicBool,
}

impl Verdicts {
    pub fn new(no_subscribers: NoSubscribers) -> Self {
        Self { no_subscribers, has_warned: AtomicBool::new(false) }
    }

    /// The broker keeps a message that it `retains`, even with no subscriber.
    pub fn answer(&self, why: &Reason, retains: bool, context: &UplinkContext) -> Answer {
        if why.code != reason::NO_SUBSCRIBERS || retains {
            return reasons::answer(why);
        }
        if self.no_subscribers == NoSubscribers::Keep {
            return Answer::Retry(Outage::refusal(
                "the broker has no subscriber for it (0x10); subscribe to its topic there, or bind a queue",
            ));
        }
        context.health.count_unheard();
        if !self.has_warned.swap(true, Ordering::Relaxed) {
            context.warn(
                "the broker discards messages that have no subscriber (0x10), and they count as delivered and unheard; \
                 subscribe there or bind a queue, or set no_subscribers: keep",
            );
        }
        Answer::Confirmed
    }
}
