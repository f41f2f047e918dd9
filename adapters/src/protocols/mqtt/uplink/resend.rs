//! Gives a broker that has lost its state our retained messages again, as a Mosquitto bridge does.
//!
//! They go once the backlog is empty, so that none overtakes an older message on its topic.

use std::collections::HashSet;

use bytestring::ByteString;
use waystation_store::Message;

use crate::api::uplink::UplinkContext;

/// The saved set that has a member while a resend is unfinished, so that it goes on after a restart.
const UNFINISHED: &str = "resend";
/// Past this many topics, a message from the backlog may be sent a second time.
const MAX_FRESH: usize = 100_000;

#[derive(Default)]
pub struct Resend {
    /// The topics whose retained message the queue has brought on this connection.
    fresh: HashSet<ByteString>,
    /// Read when the backlog is first empty.
    left: Option<Vec<Message>>,
}

impl Resend {
    pub fn if_due(context: &UplinkContext, session_present: bool) -> Option<Self> {
        let is_due = (!session_present || !context.remembered(UNFINISHED).is_empty())
            && !context.retained_messages(1).is_empty();
        is_due.then(Self::default).inspect(|_| context.remember(UNFINISHED, "", true))
    }

    pub fn note_sent(&mut self, message: &Message) {
        if message.hints.retain && self.fresh.len() < MAX_FRESH {
            self.fresh.insert(message.topic.to_string().into());
        }
    }

    /// Up to `count` messages, for a time when the backlog is empty. With none, the resend is finished.
    pub fn next(&mut self, context: &UplinkContext, count: usize) -> Vec<Message> {
        let left = self.left.get_or_insert_with(|| context.retained_messages(usize::MAX));
        let is_current = |message: &Message| {
            !self.fresh.contains(&message.topic) && context.retained(&message.topic).as_ref() == Some(&message.payload)
        };
        let next: Vec<Message> = std::iter::from_fn(|| left.pop()).filter(is_current).take(count).collect();
        if next.is_empty() {
            context.remember(UNFINISHED, "", false);
        }
        next
    }
}
