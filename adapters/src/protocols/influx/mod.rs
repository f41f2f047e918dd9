//! The `influx` uplink: InfluxDB's line protocol, over the HTTP uplink's client. Status 204 confirms.

mod codec;
mod settings;
mod uplink;

pub use codec::write_point;
pub use settings::UplinkConfig;
pub use uplink::BATCH;
