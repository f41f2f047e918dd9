//! What a sender is told about each of its messages.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use tokio::sync::oneshot;
use waystation_store::Refusal;

use crate::common::topic::TopicError;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accepted {
    /// The message is on disk for every queue that stores it, and was handed to the in-memory subscribers.
    Routed,
    /// No route, subscriber or retained topic wanted it.
    Unrouted,
    Duplicate,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error(transparent)]
    Store(#[from] Refusal),
    #[error(transparent)]
    Topic(#[from] TopicError),
    #[error(
        "the ACL does not let it write to this topic, or its user was removed; \
         add a `topic write` or `pattern write` line"
    )]
    NotAuthorized,
    #[error("it may not assert another origin or id; add its user to the listener's `trusted` list")]
    NotTrusted,
    #[error(
        "the message is larger than limits.message_size, its properties than 64 KiB, \
         or its batch than 16 MiB or 100,000 events"
    )]
    TooLarge,
    #[error("retained messages have reached limits.retained_bytes")]
    RetainedFull,
}

pub type Verdict = Result<Accepted, Refused>;

/// Resolves to a verdict for each message of a submission, once those that are kept are on disk.
/// If the writer dies, all are refused.
pub struct Acknowledgement {
    pub(crate) verdicts: oneshot::Receiver<Vec<Verdict>>,
    pub(crate) len: usize,
    pub(crate) otherwise: Refusal,
}

impl Refused {
    pub(super) const REASONS: [&'static str; 6] =
        ["full", "store_fault", "bad_topic", "not_authorized", "too_large", "quota"];

    pub(super) fn reason(self) -> usize {
        match self {
            Self::Store(Refusal::Full | Refusal::DiskFull | Refusal::ShareFull | Refusal::ForeignIds)
            | Self::RetainedFull => 0,
            Self::Store(Refusal::DiskFailed | Refusal::Busy | Refusal::Closed) => 1,
            Self::Topic(_) => 2,
            Self::NotAuthorized | Self::NotTrusted => 3,
            Self::TooLarge | Self::Store(Refusal::TooLarge) => 4,
            Self::Store(Refusal::OverQuota) => 5,
        }
    }
}

impl Acknowledgement {
    /// The verdicts, if they are in.
    pub fn try_take(&mut self) -> Option<Vec<Verdict>> {
        match self.verdicts.try_recv() {
            Ok(verdicts) => Some(verdicts),
            Err(oneshot::error::TryRecvError::Empty) => None,
            Err(oneshot::error::TryRecvError::Closed) => Some(self.refusals()),
        }
    }

    /// The verdict on a submission of one message.
    pub async fn single(self) -> Verdict {
        self.await.pop().unwrap_or(Err(Refusal::Closed.into()))
    }

    fn refusals(&self) -> Vec<Verdict> {
        vec![Err(self.otherwise.into()); self.len]
    }
}

impl Future for Acknowledgement {
    type Output = Vec<Verdict>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Vec<Verdict>> {
        Pin::new(&mut self.verdicts).poll(context).map(|verdicts| verdicts.unwrap_or_else(|_| self.refusals()))
    }
}
