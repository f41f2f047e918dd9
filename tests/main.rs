//! The built binary against real peers and real faults. One test binary, so that it links once.
//!
//! `tests/run` installs the peers. A test whose peer is missing says so, and fails under `CI=true`.

#![allow(clippy::unwrap_used)]

#[allow(dead_code, reason = "some of it is for the benchmarks")]
mod support;

mod access;
mod admin;
mod alarms;
mod amqp;
mod bench_tool;
mod certificates;
mod coap;
mod coap_reading;
mod commands;
mod compatibility;
mod contract;
mod daemon;
mod damage;
mod durability;
mod every_protocol;
mod examples;
mod far_ends;
mod hostile;
mod http_listener;
mod http_uplink;
mod layers;
mod library;
mod line;
mod metered;
mod moving_over;
mod mqtt;
mod mqtt_5;
mod mqtt_devices;
mod mqtt_sessions;
mod mqtt_sn;
mod mqtt_sn_devices;
mod page;
mod page_custody;
mod page_devices;
mod page_fleet;
mod page_images;
mod page_live;
mod paths;
mod queue_tools;
mod railway;
mod railway_database;
mod routes;
mod secrets;
mod source_contract;
mod sources;
mod standards;
mod tools;
mod torture;
mod uplinks;
