//! A measurement, which CI does not run.

use std::time::{Duration, Instant};

use super::mock::{Answer, Mock};
use crate::support::{Gateway, TO_FILE};

/// The processor time of a process, in seconds. Linux counts it in hundredths.
fn cpu(gateway: &Gateway) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", gateway.process().id())).unwrap();
    let fields = stat.rsplit(") ").next().unwrap().split(' ');
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

#[test]
#[ignore = "a measurement of two minutes"]
fn hundred_devices_of_fifty_points_every_second() {
    let kinds = ["type: f32", "type: i16, scale: 0.1", "type: u32", "type: u16"];
    let points: Vec<String> =
        (0..50).map(|at| format!("p{at}: {{ holding: {}, {} }}", 17_000 + 2 * at, kinds[at % 4])).collect();
    let device = |unit: usize| format!("{{ unit: {unit}, topic: meter/{unit}, points: {{ {} }} }}", points.join(", "));
    for sources in [1, 100] {
        let mock = Mock::start("modbus", |_| Answer::Now);
        let source = |number: usize| {
            let devices: Vec<String> = (1..=100).filter(|unit| unit % sources == number).map(device).collect();
            format!("  s{number}: {{ url: '{}', every: 1s, devices: [{}] }}\n", mock.url, devices.join(", "))
        };
        let gateway = Gateway::start(&format!("sources:\n{}{TO_FILE}", (0..sources).map(source).collect::<String>()));
        let (started, before) = (Instant::now(), cpu(&gateway));
        std::thread::sleep(Duration::from_secs(60));
        let (share, status) = (100.0 * (cpu(&gateway) - before) / started.elapsed().as_secs_f64(), gateway.status());
        let total = |what: &str| -> u64 {
            status["sources"].as_object().unwrap().values().map(|source| source[what].as_u64().unwrap()).sum()
        };
        let [accepted, missed, errors] = ["accepted", "missed", "errors"].map(total);
        println!("connections {sources}: {accepted} accepted, {missed} missed, {errors} errors, {share:.1}% of a core");
        assert!(accepted > 0);
    }
}
