//! Buffers commands between a link and the disk. A link acknowledges a command only after `stored` returns its token.

use std::{collections::VecDeque, time::Duration};

use tokio::time::{Instant, sleep_until};

use super::{Command, Fault, UplinkContext};
use crate::engine::broker::{Acknowledgement, Refused};

const MAX_COMMANDS: usize = 1024;
const MAX_BYTES: usize = 8 << 20;
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// `T` is whatever the link needs to acknowledge one command.
pub struct Inbox<T> {
    context: UplinkContext,
    /// `None` is a delivery that is acknowledged in order but not stored.
    waiting: VecDeque<(Option<Command>, T)>,
    bytes: usize,
    /// The batch being stored, from the front of `waiting`: whether each entry was submitted, and the pending verdicts.
    submitted: Option<(Vec<bool>, Acknowledgement)>,
    /// Set while the store refuses.
    retry_at: Option<Instant>,
    overflowed: bool,
}

impl<T> Inbox<T> {
    pub fn new(context: &UplinkContext) -> Self {
        Self {
            context: context.clone(),
            waiting: VecDeque::new(),
            bytes: 0,
            submitted: None,
            retry_at: None,
            overflowed: false,
        }
    }

    /// Whether the link should go on reading. A full store is no reason to stop, since only the confirmations
    /// that the link reads can empty it.
    pub fn wants_more(&self) -> bool {
        !self.is_full() || self.retry_at.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, command: Command, token: T) {
        self.add(Some(command), token);
    }

    /// Queues a delivery that is not a command but must still be acknowledged in order.
    pub fn skip(&mut self, token: T) {
        self.add(None, token);
    }

    /// The tokens of the next commands that may be acknowledged, in order. With none waiting it never returns.
    /// It is safe to cancel.
    ///
    /// An error means that commands were dropped unacknowledged while the store was full. The link must reconnect to
    /// have them redelivered.
    pub async fn stored(&mut self) -> Result<Vec<T>, Fault> {
        loop {
            let Some((drafted, acknowledgement)) = &mut self.submitted else {
                self.submit().await?;
                continue;
            };
            let mut verdicts = acknowledgement.await.into_iter();
            let refused = |drafted: &bool| *drafted && matches!(verdicts.next(), Some(Err(Refused::Store(_))));
            let (count, done) = (drafted.len(), drafted.iter().position(refused).unwrap_or(drafted.len()));
            (self.submitted, self.retry_at) = (None, (done < count).then(|| Instant::now() + RETRY_AFTER));
            if done > 0 {
                self.bytes -= self.waiting.iter().take(done).map(|(command, _)| weight(command)).sum::<usize>();
                return Ok(self.waiting.drain(..done).map(|(_, token)| token).collect());
            }
        }
    }

    async fn submit(&mut self) -> Result<(), Fault> {
        match (self.waiting.is_empty(), self.overflowed) {
            (true, true) => {
                return Err(Fault::outage("connecting anew for the commands that came while the store was full"));
            }
            (true, false) => std::future::pending().await,
            (false, _) => {}
        }
        if let Some(at) = self.retry_at {
            sleep_until(at).await;
        }
        // After a refusal, submit one at a time. Otherwise the commands behind a large one are stored again at each
        // retry.
        let count = if self.retry_at.is_some() { 1 } else { self.waiting.len() };
        let drafts: Vec<_> =
            self.waiting.iter().take(count).map(|(command, _)| self.context.draft(command.clone()?)).collect();
        let drafted = drafts.iter().map(Option::is_some).collect();
        self.submitted = Some((drafted, self.context.client.submit(drafts.into_iter().flatten().collect())));
        Ok(())
    }

    fn add(&mut self, command: Option<Command>, token: T) {
        // One read may bring more than `wants_more` allowed for.
        self.overflowed |=
            self.waiting.len() >= 16 * MAX_COMMANDS || self.bytes >= 4 * MAX_BYTES.max(self.context.message_size());
        if !self.overflowed {
            self.bytes += weight(&command);
            self.waiting.push_back((command, token));
        }
    }

    fn is_full(&self) -> bool {
        self.waiting.len() >= MAX_COMMANDS || self.bytes >= MAX_BYTES
    }
}

fn weight(command: &Option<Command>) -> usize {
    command.as_ref().map_or(0, Command::weight)
}
