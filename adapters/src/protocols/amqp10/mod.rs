//! The AMQP 1.0 uplink, on fe2o3-amqp. Messages are durable and unsettled, and count as delivered only when their
//! outcome is `accepted`.

mod settings;
mod uplink;

pub use settings::UplinkConfig;
