//! Images on the page. `images/make` draws the files.

use serde_json::json;

use crate::{
    admin::{TOKEN, with_token},
    need,
    page::open,
    support::{Gateway, TO_FILE, http, mqtt::Client, wait_until},
};

/// Each PNG, and the TIFFs that were made from it.
const IMAGES: [(&str, &[&str]); 3] = [
    ("mono", &["group3", "group3-2d", "group3-black", "group4", "group4-black", "group4-reversed"]),
    ("colour", &["palette-2"]),
    ("gradient", &["palette"]),
];

/// The pixels of a topic's thumbnail, as text.
const PIXELS: &str = "window.pixels = topic => {
    const image = document.querySelector(`.thumbnail img[alt$=' ${topic}']`);
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext('2d');
    canvas.drawImage(image, 0, 0);
    return canvas.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data.join();
}";

fn image(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/../tests/images/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn fax_and_palette_tiffs_look_like_the_png_that_they_were_made_from() {
    need!("chromium");
    let gateway = Gateway::start(TO_FILE);
    let mut camera = Client::v3(gateway.port("mqtt"));
    let mut page = open(&gateway);
    page.eval(PIXELS);
    for (model, names) in IMAGES {
        camera.publish(model, image(&format!("{model}.png")));
        names.iter().for_each(|name| _ = camera.publish(name, image(&format!("{name}.tif"))));
        names.iter().for_each(|name| page.wait_until(&format!("pixels('{name}') == pixels('{model}')")));
    }
    page.screenshot("images");
    let link = page.eval("document.querySelector('a.original[download=\"group4.tiff\"]').getAttribute('href')");
    assert_eq!(http::get(gateway.port("admin"), &format!("/{}", link.as_str().unwrap())), (200, image("group4.tif")));
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn failed_image_request_is_tried_again() {
    need!("chromium");
    let gateway = Gateway::start(TO_FILE);
    let mut page = open(&gateway);
    page.call("Network.enable", json!({}));
    page.call("Network.setBlockedURLs", json!({ "urls": ["*/api/image*"] }));
    Client::v3(gateway.port("mqtt")).publish("cam", image("group4.tif"));
    page.sees(".tile", "trying again");
    page.call("Network.setBlockedURLs", json!({ "urls": [] }));
    page.wait_until("document.querySelector('.thumbnail img').naturalWidth == 500");
}

#[test]
fn original_of_an_unreadable_image_is_saved_with_the_token() {
    need!("chromium");
    let (gateway, torn) = (with_token("127.0.0.1:0"), &image("group4.tif")[..100]);
    Client::v3(gateway.port("mqtt")).publish("cam/torn", torn);
    let mut page = open(&gateway);
    page.call("Page.setDownloadBehavior", json!({ "behavior": "allow", "downloadPath": gateway.folder() }));
    page.sees("#login", "asks for its token");
    page.fill("#token", TOKEN);
    page.click("#login button");
    page.sees(".tile", "this TIFF cannot be shown");
    page.click("a.original");
    wait_until("the file", || std::fs::read(gateway.path("cam-torn.tiff")).is_ok_and(|saved| saved == torn));
}
