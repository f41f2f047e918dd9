//! The page, in headless Chromium.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use serde_json::json;

use crate::{
    admin::{TOKEN, with_token},
    need,
    support::{
        Gateway, Process, TO_FILE,
        browser::{Browser, ELSEWHERE},
        free_port, http,
        mqtt::{Client, Hello},
        readings, wait_for, waystation,
    },
};

pub const MARKUP: &str = "<img src=x onerror=\"document.title='run'\"><b id=made>";
pub const FITS: &str = "document.documentElement.scrollWidth <= innerWidth";

pub fn open(gateway: &Gateway) -> Browser {
    let mut browser = Browser::start();
    browser.open(&format!("http://127.0.0.1:{}/", gateway.port("admin")));
    browser
}

fn tiff(width: u32, height: u32) -> Vec<u8> {
    let (mut out, pixels) = (std::io::Cursor::new(Vec::new()), vec![90; (width * height) as usize]);
    let mut encoder = tiff::encoder::TiffEncoder::new(&mut out).unwrap();
    encoder.write_image::<tiff::encoder::colortype::Gray8>(width, height, &pixels).unwrap();
    out.into_inner()
}

#[test]
fn verdict_follows_an_outage_a_full_store_and_a_stopped_gateway() {
    need!("chromium");
    let mut gateway = Gateway::start(&format!(
        "store: {{ max_size: 256KiB }}\nuplinks: {{ cloud: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: cloud }}]",
        free_port()
    ));
    let (mut page, mut sensor) = (open(&gateway), Client::v5(gateway.port("mqtt")));
    page.sees("#verdict h2", "Your data is safe");
    sensor.publish_all("t", &readings(0..5));
    page.sees("#verdict", "5 messages are on disk here");
    page.sees("#verdict", "Uplink “cloud” is offline, and keeps trying. Connection refused");
    page.sees("#flow [data-box='queue cloud']", "5 waiting");
    // Two listeners lead to the route and that to the queue, and from there the wire is cut.
    page.wait_until(
        "document.querySelectorAll('#flow path.wire').length == 3 && document.querySelector('#flow path.cut')",
    );
    page.sees("#charts .key", "cloud5");

    assert!((0..100).any(|_| sensor.publish("t", [0; 8000]) != Some(0)));
    page.sees("#verdict h2", "New messages are being refused");
    gateway.stop();
    page.sees("#verdict h2", "The gateway does not answer");
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn values_images_and_live_messages_are_shown_and_peers_text_stays_text() {
    need!("chromium");
    let gateway = Gateway::start(TO_FILE);
    let mut page = open(&gateway);
    let mut sensor = Client::connect(gateway.port("mqtt"), &Hello { id: MARKUP, ..Hello::default() });
    page.wait_until("document.querySelector('#live-list[data-following]')");
    sensor.publish(&format!("odd/{MARKUP}{}", "w".repeat(300)), MARKUP);
    sensor.publish("odd/field", json!({ MARKUP: 7 }).to_string());
    sensor.publish("cam/good", tiff(30, 20));
    sensor.publish("cam/torn", &tiff(30, 20)[..100]);
    sensor.publish("rail/celsius", r#"{"celsius":21.50,"id":12345678901234567890}"#);
    page.sees("#live-list", r#"{"celsius":21.50,"id":12345678901234567890}"#);
    page.sees(".tile", "21.5 celsius");
    for place in [".device .head", ".tile .topic", ".tile .text", ".tile .number", "#live-list .topic"] {
        page.sees(place, MARKUP);
    }
    page.wait_until("document.querySelector('.thumbnail img').naturalWidth == 30");
    page.sees(".tile", "this TIFF cannot be shown");

    page.fill("#live-filter", "rail/#/x");
    page.sees("#live-list", "+ must be a whole level");
    page.fill("#live-filter", "rail/+");
    page.wait_until("document.querySelector('#live-list[data-following]')");
    sensor.publish("cam/note", "not wanted");
    sensor.publish("rail/celsius", r#"{"celsius":23}"#);
    page.sees("#live-list", r#"{"celsius":23}"#);
    assert_eq!(page.eval("document.querySelectorAll('#live-list li').length"), 1);
    page.wait_until("document.querySelector('.spark polyline').points.length == 2");

    page.resize(360, 740);
    page.wait_until(&format!("innerWidth == 360 && {FITS}"));
    let ground = ["light", "dark"].map(|scheme| {
        page.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        page.eval("Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])").as_u64().unwrap()
    });
    assert!(ground[0] > 200 && ground[1] < 50, "{ground:?}");
    assert_eq!(page.eval("document.querySelector('#made') === null && document.title != 'run'"), true);
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn dead_letters_show_their_reason_and_only_the_own_page_can_retry_them() {
    need!("chromium");
    let mended = Arc::new(AtomicBool::new(false));
    let is_mended = Arc::clone(&mended);
    let cloud = http::Server::start(move |request| {
        if is_mended.load(Ordering::Relaxed) || request.body == b"good" { "200 OK" } else { "422 No" }
    });
    let gateway = Gateway::start(&format!(
        "uplinks: {{ cloud: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: cloud }}]",
        cloud.port
    ));
    Client::v3(gateway.port("mqtt")).publish_all("t", &[MARKUP.into(), "good".into()]);
    gateway.wait_for("/uplinks/cloud/dead", 1);

    // Another site tries a form's request, one with the header, and its own name pointed at the admin port.
    let (mut page, admin) = (Browser::start(), gateway.port("admin"));
    page.call("Page.navigate", json!({ "url": format!("http://{ELSEWHERE}:{admin}/") }));
    page.sees("#verdict", "answers only to localhost");
    let purge = "fetch('/api/dead/cloud/purge', { method: 'POST', headers: { 'waystation-admin': '1' } })";
    assert_eq!(page.eval(&format!("{purge}.then(answer => answer.status)")), 403);
    page.open(&format!("http://{ELSEWHERE}:{admin}/healthz"));
    let purge = format!("fetch('http://127.0.0.1:{admin}/api/dead/cloud/purge', {{ method: 'POST', ");
    assert_eq!(page.eval(&format!("{purge} mode: 'no-cors' }}).then(answer => answer.type)")), "opaque");
    assert_eq!(page.eval(&format!("{purge} headers: {{ 'waystation-admin': '1' }} }}).catch(() => 'no')")), "no");

    page.open(&format!("http://127.0.0.1:{admin}/"));
    page.sees("#verdict", "1 message could not be delivered");
    page.sees("#dead .reason", "HTTP 422");
    page.sees("#dead li", MARKUP);
    mended.store(true, Ordering::Relaxed);
    page.click("#dead button");
    page.sees("#dead", "1 message queued again");
    page.sees("#verdict h2", "Your data is safe");
    gateway.wait_for("/uplinks/cloud/delivered", 2);
    assert_eq!(cloud.messages().last().unwrap().1, MARKUP.as_bytes());
}

#[test]
fn page_asks_for_the_token_and_then_shows_images_too() {
    need!("chromium");
    let gateway = with_token("127.0.0.1:0");
    Client::v3(gateway.port("mqtt")).publish("cam", tiff(8, 8));
    let mut page = open(&gateway);
    page.sees("#login", "asks for its token");
    page.fill("#token", "not-the-token");
    page.click("#login button");
    page.sees("#login", "That is not this gateway's token");
    page.fill("#token", TOKEN);
    page.click("#login button");
    page.sees("#verdict h2", "Your data is safe");
    page.wait_until("document.querySelector('.thumbnail img').naturalWidth == 8");
    page.wait_until("document.querySelector('#live-list[data-following]')");
}

#[test]
fn demo_shows_the_line_moving_and_a_station_s_contacts() {
    need!("chromium");
    let mut page = Browser::start();
    let mut demo = Process::spawn(&mut waystation("demo --keep"));
    let address = wait_for("the page's address", || {
        String::from_utf8(demo.stdout())
            .ok()?
            .lines()
            .find_map(|line| line.strip_prefix("Watch the line at ").map(String::from))
    });
    page.open(&address);
    page.sees("h1", "hub");
    page.sees("#fleet-list", "train-2");
    page.sees("#fleet-list", "south");
    page.wait_until("document.querySelector('#fleet-list .strip .coming')");
    page.screenshot("demo");
    page.click("#line .station");
    page.sees("h1", "north");
    page.sees("#trains .timeline", "train-1");
    page.sees("#trains table", "With train-");
    page.sees("#line .lost", "train-2");
    page.wait_until("!(window.place ??= document.querySelector('.train').style.left).includes(document.querySelector('.train').style.left)");
    page.click("#line .train");
    page.sees("h1", "train-1");
    page.sees("#trains .timeline", "south");
    page.click("#line .cloud");
    page.sees("#fleet-list", "north");
    page.resize(360, 740);
    page.wait_until(&format!("innerWidth == 360 && {FITS}"));
    assert_eq!(page.faults, [""; 0]);
    demo.signal(rustix::process::Signal::TERM);
    demo.finish();
}
