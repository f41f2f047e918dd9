//! The gateway's interface to a station's handover: an uplink path that paces itself and uses no forwarder.

use std::{any::Any, sync::Arc};

use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;
use waystation_store::Priorities;

use super::uplink::UplinkContext;
use crate::common::settings::{SettingError, Site};
pub use crate::engine::{
    broker::{Broker, Node},
    contacts::{ContactLog, ContactStatus, Holding, ResendCause, ResendStatus},
};

pub trait HandoverSettings: DeserializeOwned + JsonSchema {
    fn build_path(self, site: &Site) -> Result<Arc<dyn HandoverPath>, SettingError>;
}

pub trait HandoverPath: Any + Send + Sync {
    /// Whether it deletes a message as soon as any train in range has it.
    fn releases_to_any_train(&self) -> bool;

    /// Whether it deletes a message as soon as its train has it.
    fn releases_on_custody(&self) -> bool;

    /// Whether it signs its bundles, and deletes a message only on the hub's receipt.
    fn waits_for_the_hub(&self) -> bool;

    /// Reads its custody records at once, so that status is right from the start. The future hands over until `stop`.
    fn run(
        &self,
        context: UplinkContext,
        contact_log: Arc<ContactLog>,
        choose: Choose,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()>;
}

/// Reports the handover's state to the uplink's path selection, and returns the priorities that it may send.
pub type Choose = Box<dyn Fn(PathState) -> Priorities + Send>;

/// What the choice among an uplink's paths needs to know of its handover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PathState {
    /// A train is in contact and takes messages.
    pub is_up: bool,
    pub in_flight: Priorities,
    /// The priorities at which a message has been in custody for longer than an online train needs to deliver it.
    pub overdue: Priorities,
}
