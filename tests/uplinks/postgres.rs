use serde_json::json;

use super::forwarding;
use crate::{
    contract::{Remote, publish},
    need,
    support::{
        Gateway, Proxy, curl,
        disk::Disk,
        mqtt::Client,
        postgres::{PASSWORD, Postgres, hand_over},
        readings, wait_until,
    },
};

const TABLE: &str = "CREATE TABLE readings (id text PRIMARY KEY, payload jsonb, body bytea)";
const GRANT: &str = "GRANT INSERT, SELECT (id) ON readings TO gateway";

/// The type json keeps a payload's own bytes.
fn database() -> Option<Remote> {
    let server = Postgres::start("")?;
    server.sql(&format!(
        "CREATE TABLE readings (place bigint GENERATED ALWAYS AS IDENTITY, id text UNIQUE, payload json, \
         CONSTRAINT size CHECK (length(payload::text) < 1000)); {GRANT}"
    ));
    let (proxy, keys) = (Proxy::to(server.port), server.keys_at("ADDRESS"));
    let received = move || {
        let rows = server.sql("SELECT id, payload FROM readings ORDER BY place");
        rows.lines().filter_map(|row| row.split_once('|')).map(|(id, payload)| (id.into(), payload.into())).collect()
    };
    Some(Remote { proxy, keys, received: Box::new(received) })
}

crate::contract!(contract, database());

fn declaring(server: &Postgres, keys: &str) -> Gateway {
    forwarding(&format!("{}, declare: true{keys}", server.keys()))
}

fn send(gateway: &Gateway, payloads: &[&str]) {
    publish(gateway, &payloads.iter().map(|payload| payload.as_bytes().into()).collect::<Vec<Vec<u8>>>());
    gateway.wait_for("/uplinks/up/queued", 0);
}

/// Waits for this cause, under which `count` messages must still be queued.
#[track_caller]
fn expect_held(gateway: &Gateway, count: usize, cause: &str) {
    gateway.wait_for_error("up", cause);
    let status = &gateway.status()["uplinks"]["up"];
    assert!(status["queued"] == count && status["dead"] == 0, "{status}");
}

#[test]
fn each_message_is_one_row_through_kills_of_both_ends() {
    let Some(mut server) = Postgres::start("") else { return };
    let mut gateway = declaring(&server, "");
    for round in 0..6 {
        publish(&gateway, &readings(round * 2000..(round + 1) * 2000));
        if round % 3 == 2 { server.restart() } else { gateway.restart() }
    }
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!(server.sql("SELECT count(*), count(DISTINCT payload->'n') FROM readings"), "12000|12000");
}

#[test]
fn repeat_by_another_gateway_adds_no_row_and_a_foreign_id_counts_within_its_source() {
    need!("curl");
    let Some(server) = Postgres::start("") else { return };
    server
        .sql(&format!("CREATE TABLE readings (id text UNIQUE, origin text, foreign_id text, payload jsonb); {GRANT}"));
    let event = |id: &str, source: &str| json!({ "specversion": "1.0", "id": id, "source": source, "type": "t", "subject": "a", "data": 1 });
    let events = json!([event("1", "north"), event("1", "south"), event("9f3c2a7e51d04b68-42", "west")]).to_string();
    for _train in 0..2 {
        let gateway = Gateway::start(&format!(
            "listeners: {{ web: {{ url: 'http://127.0.0.1:0', tokens: {{ line: s3cret }}, trusted: line }} }}\n\
             uplinks: {{ up: {{ {} }} }}\nroutes: [{{ match: '#', to: up }}]",
            server.keys()
        ));
        let arguments = "--data-binary @- --oauth2-bearer s3cret -H Content-Type:application/cloudevents-batch+json";
        assert_eq!(
            curl(&format!("{arguments} http://127.0.0.1:{}/events", gateway.port("web")), events.as_bytes()).0,
            200
        );
        gateway.wait_for("/uplinks/up/delivered", 3);
    }
    let rows = server.sql("SELECT origin, coalesce(foreign_id, id) FROM readings ORDER BY 1");
    assert_eq!(rows, "north|1\nsouth|1\nwest|9f3c2a7e51d04b68-42");
}

#[test]
fn what_jsonb_cannot_hold_is_kept_as_bytes() {
    let Some(server) = Postgres::start("") else { return };
    let gateway = declaring(&server, "");
    let deep = "[".repeat(100_000) + &"]".repeat(100_000);
    let awkward = [r#"{"a":"\u0000"}"#, r#""\ud800""#, "1e999999", "", "open\0", &deep];
    send(&gateway, &[&["1"][..], &awkward, &["2"]].concat());
    let mut expected: Vec<String> = awkward.iter().map(|payload| format!("x{}", hex::encode(payload))).collect();
    expected.sort();
    let kept = server.sql("SELECT 'x' || encode(body, 'hex') FROM readings WHERE payload IS NULL ORDER BY body");
    assert!(kept.lines().eq(&expected), "{kept:.200}");
    let rest = "SELECT origin, topic, payload, now() - time < '1h' FROM readings WHERE body IS NULL ORDER BY payload";
    assert_eq!(server.sql(rest), "km-142|track/7|1|t\nkm-142|track/7|2|t");
}

#[test]
fn own_table_is_filled_by_columns_and_a_bad_row_is_a_dead_letter_alone() {
    let Some(server) = Postgres::start("") else { return };
    server.sql(
        "CREATE SCHEMA plant; CREATE TABLE plant.log (message text UNIQUE, at timestamptz, n int CHECK (n < 100), \
         tag varchar(3), site text, more jsonb); GRANT USAGE ON SCHEMA plant TO gateway; \
         GRANT INSERT, SELECT ON plant.log TO gateway",
    );
    let columns = "{ at: payload.at, n: payload.n, tag: payload.tag, site: 'levels[1]', more: payload.more }";
    let gateway = forwarding(&format!("{}, table: plant.log, key: message, columns: {columns}", server.keys()));
    let bad = [r#"{"n":"many"}"#, r#"{"n":100}"#, r#"{"n":3,"tag":"long"}"#, r#"{"tag":"\u0000"}"#, r#"{"n":"#];
    let first = r#"{"n":1.0,"at":1700000000.5,"tag":"abc","more":{"a":[1]}}"#;
    send(&gateway, &[&[first][..], &bad, &[r#"{"n":2,"at":"2020-02-03T04:05:06Z","more":"text"}"#]].concat());
    assert_eq!(
        server.sql("SELECT n, at, tag, site, more FROM plant.log ORDER BY n"),
        "1|2023-11-14 22:13:20.5+00|abc|7|{\"a\": [1]}\n2|2020-02-03 04:05:06+00||7|\"text\""
    );
    let dead = gateway.ask("dead list up");
    assert!(dead.lines().count() == bad.len() && dead.contains("log_n_check"), "{dead}");
}

#[test]
fn names_and_values_never_become_sql() {
    let Some(server) = Postgres::start("") else { return };
    let keys = r#", table: 'a"; DROP TABLE b; --', columns: { 'c" text); --': payload.c, site: 'levels[0]', n: payload.n }, types: { 'c" text); --': text }"#;
    let gateway = declaring(&server, keys);
    Client::v3(gateway.port("mqtt")).publish("'); --\\/x", r#"{"c":"'\"},{\\ $1","n":21.5}"#);
    gateway.wait_for("/uplinks/up/delivered", 1);
    let row = server.sql(r#"SELECT "c"" text); --", site, n + 1 FROM "a""; DROP TABLE b; --""#);
    assert_eq!(row, r#"'"},{\ $1|'); --\|22.5"#);
}

#[test]
fn missing_table_right_or_index_holds_everything_until_it_is_mended() {
    let Some(server) = Postgres::start("") else { return };
    let gateway = forwarding(&server.keys());
    publish(&gateway, &readings(0..50));
    expect_held(&gateway, 50, "does not exist; create it, or set declare: true");
    server.sql("CREATE UNLOGGED TABLE readings (id text, payload jsonb)");
    expect_held(&gateway, 50, "is unlogged");
    server.sql("ALTER TABLE readings SET LOGGED");
    expect_held(&gateway, 50, "a unique index");
    server.sql("CREATE UNIQUE INDEX ON readings (id)");
    expect_held(&gateway, 50, "permission denied");
    server.sql(GRANT);
    gateway.wait_for("/uplinks/up/delivered", 50);

    // The same on a connection that is already open.
    server.sql("REVOKE INSERT ON readings FROM gateway");
    publish(&gateway, &readings(50..100));
    expect_held(&gateway, 50, "permission denied");
    server.sql(GRANT);
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!(server.sql("SELECT count(*) FROM readings"), "100");
}

#[test]
fn table_partitioned_by_time_takes_a_key_of_two_columns_and_waits_for_its_partition() {
    let Some(server) = Postgres::start("") else { return };
    server.sql(
        "CREATE TABLE readings (id text, time timestamptz, payload jsonb, UNIQUE (id, time)) PARTITION BY RANGE (time); \
         GRANT INSERT, SELECT ON readings TO gateway",
    );
    let gateway = forwarding(&format!("{}, key: [id, time]", server.keys()));
    publish(&gateway, &readings(0..5));
    gateway.wait_for_log("add a partition");
    server.sql("CREATE TABLE rest PARTITION OF readings DEFAULT");
    gateway.wait_for("/uplinks/up/delivered", 5);
}

#[test]
fn standby_holds_everything_until_it_is_promoted() {
    let Some(mut server) = Postgres::start("") else { return };
    server.sql(&format!("{TABLE}; {GRANT}"));
    std::fs::write(server.path("data/standby.signal"), "").unwrap();
    hand_over(&server.path("data/standby.signal"));
    server.restart();
    let gateway = forwarding(&server.keys());
    publish(&gateway, &readings(0..50));
    expect_held(&gateway, 50, "standby or read-only");
    server.sql("SELECT pg_promote()");
    gateway.wait_for("/uplinks/up/delivered", 50);
}

#[test]
fn full_disk_holds_everything_until_there_is_room() {
    let Some(disk) = Disk::new(32) else { return };
    let Some(server) = Postgres::start("") else { return };
    let space = disk.mount_point.join("space");
    std::fs::create_dir(&space).unwrap();
    hand_over(&space);
    server.sql(&format!("CREATE TABLESPACE small LOCATION '{}'", space.display()));
    server.sql(&format!("{TABLE} TABLESPACE small; {GRANT}"));
    disk.fill();
    let gateway = forwarding(&server.keys());
    publish(&gateway, &readings(0..50));
    gateway.wait_for_log("make room");
    let status = &gateway.status()["uplinks"]["up"];
    assert!(status["queued"] == 50 && status["dead"] == 0, "{status}");
    disk.unfill();
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!(server.sql("SELECT count(*) FROM readings"), "50");
}

#[test]
fn confirmed_rows_outlive_a_crash_of_a_server_that_commits_asynchronously() {
    let Some(mut server) = Postgres::start("synchronous_commit = off\nwal_writer_delay = 10s") else { return };
    server.sql(&format!(
        "{TABLE}; {GRANT}; ALTER TABLE readings ADD mode text DEFAULT current_setting('synchronous_commit')"
    ));
    server.sql("CHECKPOINT");
    let mut gateway = forwarding(&server.keys());
    publish(&gateway, &readings(0..20));
    gateway.wait_for("/uplinks/up/delivered", 20);
    gateway.kill();
    server.restart();
    assert_eq!(server.sql("SELECT count(*), min(mode), max(mode) FROM readings"), "20|on|on");
}

#[test]
fn tls_is_used_where_it_is_asked_for_and_a_wrong_login_is_named() {
    let Some(server) = Postgres::start("") else { return };
    server.sql(&format!("{TABLE}; {GRANT}"));
    let url = |query: &str| format!("url: 'postgresql://gateway@127.0.0.1:{}/postgres{query}'", server.port);
    forwarding(&format!("{}, password: wrong", url(""))).wait_for_error("up", "check the user and the password");
    forwarding(&format!("{}, password: '{PASSWORD}'", url("?sslmode=require"))).wait_for_error("up", "set tls.ca");
    let sessions =
        "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'waystation'";
    for (keys, is_secure) in [(format!("{}, password: '{PASSWORD}'", url("")), "f"), (server.keys(), "t")] {
        let gateway = forwarding(&keys);
        gateway.wait_for("/uplinks/up/state", "online");
        wait_until("one session", || server.sql(sessions) == is_secure);
    }
}
