//! The railway's example files, from a sensor to rows, images and the dashboard's queries.

use serde_json::Value;

use crate::{
    support::{
        Gateway, free_port,
        mqtt::Client,
        postgres::{PASSWORD, Postgres},
    },
    uplinks::folder::files,
};

/// Replaces each text, which the example must have.
fn adapt(example: &str, changes: &[(&str, &str)]) -> String {
    changes.iter().fold(example.into(), |yaml: String, (old, new)| {
        assert!(yaml.contains(old), "{old}");
        yaml.replace(old, new)
    })
}

/// The hub, the train and the station, on loopback.
fn line(database: &Postgres) -> [Gateway; 3] {
    let hub = Gateway::start(&adapt(
        include_str!("../examples/railway/hub-postgres.yaml"),
        &[
            ("127.0.0.1:8080", "127.0.0.1:0"),
            ("${HUB_TOKEN}", "0123456789abcdef"),
            ("localhost/line", &format!("127.0.0.1:{}/postgres", database.port)),
            ("${DB_PASSWORD}", &format!("'{PASSWORD}'")),
        ],
    ));
    let (key, handover) = ("7".repeat(64), format!("handover://127.0.0.1:{}", free_port()));
    let train = Gateway::start(&adapt(
        include_str!("../examples/railway/train-to-hub.yaml"),
        &[
            ("127.0.0.1:8080", &format!("127.0.0.1:{}", hub.port("trains"))),
            ("${HUB_TOKEN}", "0123456789abcdef"),
            ("handover://0.0.0.0:5690", &handover),
            ("${LINE_KEY}", &key),
        ],
    ));
    let station = Gateway::start(&adapt(
        include_str!("../examples/railway/station.yaml"),
        &[("0.0.0.0:1883", "127.0.0.1:0"), ("handover://auto", &handover), ("${LINE_KEY}", &key)],
    ));
    [hub, train, station]
}

/// Does what Grafana does to a query before it sends it.
fn expand(query: &str) -> String {
    let query = query
        .replace("$__timeFilter(time)", "time BETWEEN now() - interval '1 day' AND now()")
        .replace("$__timeGroupAlias(time, $__interval)", "floor(extract(epoch FROM time) / 60) * 60 AS \"time\"")
        .replace("${station:sqlstring}", "'km-142','km-143'");
    assert!(!query.contains('$'), "{query}");
    query
}

#[test]
fn readings_become_rows_and_images_files_and_the_dashboard_shows_them() {
    let Some(database) = Postgres::start("") else { return };
    let [hub, _train, station] = line(&database);
    let image: Vec<u8> = b"II*\0".iter().copied().chain((0..=255).cycle().take(50_000)).collect();
    let mut sensor = Client::v3(station.port("sensors"));
    sensor.publish("track/7/temperature", r#"{"celsius":21}"#);
    sensor.publish("track/7/temperature", r#"{"celsius":57.5}"#);
    sensor.publish("track/7/alarm", r#"{"celsius":57.5}"#);
    sensor.publish("track/7/image", &image);
    sensor.publish("track/1/test", "not JSON");
    station.wait_for("/uplinks/trains/delivered", 5);
    hub.wait_for("/uplinks/db/delivered", 4);
    hub.wait_for("/uplinks/images/delivered", 1);

    let rows = database.sql("SELECT origin, topic, celsius FROM readings ORDER BY 2, 3");
    assert_eq!(
        rows,
        "km-142|track/1/test|\nkm-142|track/7/alarm|57.5\nkm-142|track/7/temperature|21\nkm-142|track/7/temperature|57.5"
    );
    let found = files(&hub.path("images/km-142/track/7/image"));
    assert!(found.len() == 1 && found[0].0.ends_with(".tif") && found[0].1 == image);

    let dashboard: Value = serde_json::from_str(include_str!("../examples/railway/grafana.json")).unwrap();
    assert_eq!(database.sql(&expand(dashboard["templating"]["list"][1]["query"].as_str().unwrap())), "km-142");
    let panels = dashboard["panels"].as_array().unwrap();
    let expected =
        ["57.5", "1", "4", "|km-142 track/7/temperature|57.5", "|km-142|", "km-142|", "|km-142|track/7/alarm|57.5"];
    assert_eq!(panels.len(), expected.len());
    for (panel, words) in panels.iter().zip(expected) {
        let shown = database.sql(&expand(panel["targets"][0]["rawSql"].as_str().unwrap()));
        assert!(shown.contains(words), "{}: {shown}", panel["title"]);
    }
}
