//! Why a connection to a far end has failed.

use std::{fmt, time::Duration};

/// A failure of the uplink, not of a message: messages are kept and resent later.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outage {
    pub cause: String,
    /// How long the far end asked us to stay away.
    pub retry_after: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fault {
    Outage(Outage),
    /// Some unanswered message will never be taken, and the far end did not say which.
    Rejected(String),
}

impl Outage {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), retry_after: None }
    }

    /// The far end refuses a message for a cause that an operator can mend, such as a permission, and may take others at
    /// once. The forwarder sets the message aside. As a [`Fault`], it is about some unanswered message, which the
    /// forwarder finds.
    pub fn refusal(cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), retry_after: Some(Duration::ZERO) }
    }

    pub fn is_refusal(&self) -> bool {
        self.retry_after == Some(Duration::ZERO)
    }
}

impl Fault {
    pub fn outage(cause: impl fmt::Display) -> Self {
        Self::Outage(Outage::new(cause))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Outage(Outage { cause, .. }) | Self::Rejected(cause)) = self;
        f.write_str(cause)
    }
}
