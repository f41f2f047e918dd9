//! The AMQP 0-9-1 uplink, on lapin. Messages are persistent and mandatory, and count as delivered only
//! when the broker has confirmed them and has not returned them.

mod encode;
mod settings;
mod uplink;

pub use encode::properties;
pub use settings::UplinkConfig;
