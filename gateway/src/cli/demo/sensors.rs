//! Simulated trackside sensors. They reach their station as real ones do, over MQTT and CoAP.

use std::{net::SocketAddr, time::Duration};

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::cli::replay::sensor::Sensor;

const SITES: u32 = 3;
const TICK: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(10);
/// A camera sends an image this often, and whenever the rail shakes more than the threshold.
const IMAGE_EVERY: u32 = 15;
const THRESHOLD_G: f32 = 2.0;
const SIDE: u16 = 36;

/// Each task ends at `stop`, and returns how many of its messages were acknowledged.
pub fn start(
    station: &str,
    mqtt: SocketAddr,
    coap: SocketAddr,
    tasks: &mut JoinSet<anyhow::Result<u64>>,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    for site in 1..=SITES {
        let (gauge, camera) = (
            Sensor::new(&format!("mqtt://gauge-{site}@{mqtt}").parse()?, PATIENCE)?,
            Sensor::new(&format!("coap://{coap}").parse()?, PATIENCE)?,
        );
        tasks.spawn(measure(format!("track/{station}-{site}"), gauge, camera, stop.clone()));
    }
    Ok(())
}

async fn measure(site: String, mut gauge: Sensor, mut camera: Sensor, stop: CancellationToken) -> anyhow::Result<u64> {
    let (mut celsius, mut tick) = (15.0 + 10.0 * fastrand::f32(), 0u32);
    while stop.run_until_cancelled(tokio::time::sleep(TICK)).await.is_some() {
        tick = tick.wrapping_add(1);
        celsius += (fastrand::f32() - 0.5) * 0.4 + (20.0 - celsius) / 200.0;
        // Mostly low vibration, with an occasional spike as from a wheel flat.
        let shake = 0.05 + 2.5 * fastrand::f32().powi(8);
        gauge.publish(&format!("{site}/temperature"), format!("{{\"celsius\":{celsius:.2}}}").into()).await?;
        gauge.publish(&format!("{site}/vibration"), format!("{{\"rms_g\":{shake:.3}}}").into()).await?;
        if shake > THRESHOLD_G {
            gauge
                .publish(&format!("{site}/alarm"), format!("{{\"rms_g\":{shake:.3},\"limit_g\":{THRESHOLD_G}}}").into())
                .await?;
        }
        gauge.flush().await?;
        if shake > THRESHOLD_G || tick % IMAGE_EVERY == 0 {
            camera.publish(&format!("{site}/image"), image().into()).await?;
        }
    }
    Ok(gauge.close().await + camera.close().await)
}

/// Two rails on sleepers, as a greyscale TIFF of less than 1,500 bytes.
fn image() -> Vec<u8> {
    const SHORT: u16 = 3;
    let pixels = SIDE * SIDE;
    // Width, height, bits a sample, no compression, black is zero, the strip's place, its rows and its size.
    let tags: [(u16, u16); 8] =
        [(256, SIDE), (257, SIDE), (258, 8), (259, 1), (262, 1), (273, 8), (278, SIDE), (279, pixels)];
    let mut tiff = [&b"II*\0"[..], &(8 + u32::from(pixels)).to_le_bytes()].concat();
    tiff.extend((0..pixels).map(|at| {
        let shade = if matches!(at % SIDE, 9..12 | 24..27) {
            210
        } else if at / SIDE % 9 < 3 {
            40
        } else {
            100
        };
        shade + fastrand::u8(..40)
    }));
    tiff.extend((tags.len() as u16).to_le_bytes());
    tiff.extend(tags.into_iter().flat_map(|(tag, value)| [tag, SHORT, 1, 0, value, 0]).flat_map(u16::to_le_bytes));
    tiff.extend([0; 4]);
    tiff
}
