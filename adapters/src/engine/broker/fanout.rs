//! Hands messages to the subscribers that are served from memory, in bursts.

use std::{sync::Arc, time::Duration};

use waystation_store::Message;

use super::{Broker, subscriptions::Recipient};

/// A subscriber accepts or drops a burst as a whole, so this is far below a subscriber's buffer limit.
const BURST_BYTES: usize = 8 << 10;

/// Messages that share the same list (by pointer) have the same topic and the same grants.
pub(super) type Recipients = Arc<[Recipient]>;

pub(super) struct Fanout<'a> {
    broker: &'a Broker,
    now: Duration,
    recipients: Option<Recipients>,
    messages: Vec<&'a Message>,
    bytes: usize,
}

impl<'a> Fanout<'a> {
    pub fn new(broker: &'a Broker, now: Duration) -> Self {
        Self { broker, now, recipients: None, messages: Vec::new(), bytes: 0 }
    }

    /// Adds a message to the current burst. Delivery may be deferred until the next [`Self::deliver`].
    pub fn add(&mut self, message: &'a Message, recipients: Option<Recipients>) {
        let Some(recipients) = recipients.filter(|recipients| !recipients.is_empty()) else { return };
        let (is_alone, bytes) = (message.hints.expiry.is_some(), message.weight());
        let is_alike = self.recipients.as_ref().is_some_and(|earlier| Arc::ptr_eq(earlier, &recipients));
        if is_alone || !is_alike || self.bytes + bytes > BURST_BYTES {
            self.deliver();
            self.recipients = Some(recipients);
        }
        self.messages.push(message);
        self.bytes += bytes;
        if is_alone {
            self.deliver();
        }
    }

    pub fn deliver(&mut self) {
        let Some(recipients) = self.recipients.take() else { return };
        // One copy for all, so that a slow subscriber holds its messages and not the buffers they came in. A message
        // that waits for an acknowledgement outlives its burst, so it needs a buffer of its own.
        let messages = if self.messages.len() > 1 && recipients.iter().all(|(_, grant)| grant.qos == 0) {
            Message::packed(&self.messages)
        } else {
            self.messages.iter().map(|message| message.detached()).collect()
        };
        self.messages.clear();
        let bytes = std::mem::take(&mut self.bytes);
        for (subscriber, grant) in recipients.iter() {
            if !subscriber.push((&messages, self.now), grant, bytes, self.broker.limits.subscriber_bytes.bytes()) {
                self.broker.count_dropped(subscriber, messages.len(), "limits.subscriber_bytes");
            }
        }
    }
}
