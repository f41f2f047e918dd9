//! The page's static files, from `gateway/page`. They contain no gateway data, so they need no token.

use axum::{Router, http::header, routing::get};

macro_rules! files {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../../page/", $name)))),+] };
}

pub fn routes() -> Router {
    let files = files!(
        "index.html",
        "icon.svg",
        "base.css",
        "verdict.css",
        "pictures.css",
        "lists.css",
        "fleet.css",
        "main.js",
        "api.js",
        "dom.js",
        "words.js",
        "verdict.js",
        "line.js",
        "flow.js",
        "sources.js",
        "rollout.js",
        "charts.js",
        "devices.js",
        "tiles.js",
        "images.js",
        "trains.js",
        "live.js",
        "dead.js",
        "fleet.js",
        "fleet-api.js",
        "fleet-verdict.js",
        "strip.js",
        "node.js",
        "node-history.js",
        "commands.js"
    );
    files.into_iter().fold(Router::new(), |router, (name, content)| {
        let media_type = match name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let path = format!("/{}", name.trim_end_matches("index.html"));
        router.route(&path, get(async move || ([(header::CONTENT_TYPE, media_type)], content)))
    })
}
