//! The page's live messages.

use crate::{
    need,
    page::open,
    support::{Gateway, TO_FILE, browser::Browser, mqtt::Client},
};

const FOLLOWING: &str = "document.querySelector('#live-list[data-following]')";
const PAYLOADS: &str = "[...document.querySelectorAll('#live-list code:last-child')].map(code => code.textContent)";

fn watch() -> (Gateway, Browser, Client) {
    let gateway = Gateway::start(TO_FILE);
    let (mut page, sensor) = (open(&gateway), Client::v3(gateway.port("mqtt")));
    page.wait_until(FOLLOWING);
    (gateway, page, sensor)
}

fn burst(sensor: &mut Client, numbers: std::ops::Range<u32>) {
    let packets = numbers.flat_map(|n| sensor.publish_bytes(0, 0, "t", &[], n.to_string().as_bytes()));
    sensor.send(&packets.collect::<Vec<u8>>());
}

#[test]
fn small_burst_is_shown_whole_and_a_large_one_ends_with_its_newest() {
    need!("chromium");
    let (_gateway, mut page, mut sensor) = watch();
    burst(&mut sensor, 0..30);
    page.wait_until(&format!("{PAYLOADS}.length == 30 && {PAYLOADS}.every((text, at) => text == 29 - at)"));
    burst(&mut sensor, 30..5000);
    page.wait_until(&format!("{PAYLOADS}[0] == 4999"));
    page.sees("#live-note", "came too fast to show");
}

#[test]
fn pause_skips_nothing_and_time_out_of_view_is_marked() {
    need!("chromium");
    let (_gateway, mut page, mut sensor) = watch();
    page.click("#live-pause");
    burst(&mut sensor, 0..3);
    page.sees("#live-note", "3 new since the pause");
    page.sees("#live-list", "Paused.");
    page.click("#live-pause");
    page.wait_until(&format!("{PAYLOADS}.join() == '2,1,0'"));

    page.resize(360, 200);
    page.wait_until(&format!("!{FOLLOWING}"));
    sensor.publish("t", "3");
    page.resize(1280, 3000);
    page.wait_until(FOLLOWING);
    sensor.publish("t", "4");
    page.wait_until(&format!("{PAYLOADS}.join() == '4,2,1,0'"));
    page.sees("#live-list li:nth-child(2)", "Not watched from");
    page.screenshot("live");
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn json_is_shown_as_it_was_written_however_deep() {
    need!("chromium");
    let (_gateway, mut page, mut sensor) = watch();
    let written = r#"{"b": 1.0, "10":"}\"", "2":[1e3], "data":{}, "b":2}"#;
    sensor.publish("data", written);
    sensor.publish("deep", "[".repeat(5000) + &"]".repeat(5000));
    sensor.publish("after", "\"still here\"");
    page.sees("#live-list", written);
    page.sees("#live-list", &"[".repeat(400));
    page.sees("#live-list", "\"still here\"");
    assert_eq!(page.eval("document.querySelectorAll('#live-list li').length"), 3);
    assert_eq!(page.faults, [""; 0]);
}
