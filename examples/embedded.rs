//! A gateway inside another program: `cargo run --example embedded`.
//!
//! It takes MQTT on a free port, and keeps what arrives on `track/#` in a file. The program publishes too, and watches.

use serde_json::json;
use waystation::Gateway;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let gateway = Gateway::builder()
        .folder(folder.path())
        .node("km-142")
        .listener("sensors", "mqtt://127.0.0.1:0")
        .uplink("archive", "file:readings.jsonl")
        .route(json!({ "match": "track/#", "to": "archive" }))
        .start()
        .await?;
    println!("MQTT is on {}", gateway.address("sensors").ok_or("the listener has no port")?);

    let readings = gateway.subscribe("track/+/temperature")?;
    for celsius in [20.5, 21.0, 21.5] {
        // This returns once the reading is on disk.
        gateway.publish("track/7/temperature", json!({ "celsius": celsius }).to_string()).await?;
        let reading = readings.next().await;
        println!("{} {} {}", reading.origin, reading.topic, String::from_utf8_lossy(&reading.payload));
    }

    gateway.stop().await;
    Ok(())
}
