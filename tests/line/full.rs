//! Nothing but the uplinks' backlog can keep a store full, and no user can take more than a quota.

use super::*;
use crate::{
    need,
    support::{TO_FILE, mqtt::Hello},
};

const RETAINED: u8 = 3;

#[test]
fn retained_messages_leave_room_for_readings() {
    let gateway = Gateway::start(&format!("store: {{ max_size: 2MiB }}\n{}", TO_FILE.replace("'#'", "t")));
    let mut client = Client::v5(gateway.port("mqtt"));
    let kept =
        (0..1000).take_while(|n| client.publish_with(RETAINED, &format!("r/{n}"), &[], [0; 4000]) == Some(0)).count();
    assert!((100..300).contains(&kept), "{kept}");
    gateway.wait_for_log("retained messages");
    for round in 1..=10 {
        publish(&gateway, "t", &vec![vec![b'1'; 1000]; 300]);
        gateway.wait_for("/uplinks/out/delivered", 300 * round);
    }
    (0..kept).for_each(|n| assert_eq!(client.publish_with(RETAINED, &format!("r/{n}"), &[], ""), Some(0)));
    wait_until("room for another", || client.publish_with(RETAINED, "r", &[], [0; 4000]) == Some(0));
}

#[test]
fn full_store_takes_the_deletion_of_a_retained_message_and_names_what_fills_it() {
    let mut gateway = Gateway::start(&format!(
        "store: {{ max_size: 1MiB }}\nuplinks: {{ up: {} }}\nroutes: [{{ match: t, to: up }}]",
        down()
    ));
    let mut client = Client::v5(gateway.port("mqtt"));
    (0..50).for_each(|n| assert_eq!(client.publish_with(RETAINED, &format!("r/{n}"), &[], [0; 4000]), Some(0)));
    assert!((0..2000).any(|_| client.publish("t", [0; 1000]) != Some(0)));
    assert!(gateway.status()["store"]["refusing"].as_str().unwrap().contains("uplink \"up\""));
    gateway.restart();
    let mut client = Client::v5(gateway.port("mqtt"));
    assert!((0..2000).any(|_| client.publish("t", [0; 1000]) != Some(0)));
    (0..50).for_each(|n| assert_eq!(client.publish_with(RETAINED, &format!("r/{n}"), &[], ""), Some(0)));
    wait_until("room for a reading", || client.publish("t", [0; 1000]) == Some(0));
}

#[test]
fn sessions_that_never_return_leave_room_for_readings_and_for_another_session() {
    let gateway = Gateway::start(&format!("store: {{ max_size: 2MiB }}\n{TO_FILE}"));
    let session = |id: &str| Client::connect(gateway.port("mqtt"), &Hello { id, persistent: true, ..Hello::default() });
    (0..5).for_each(|n| _ = session(&format!("s{n}")).subscribe(&format!("t/{n}"), 1));
    let mut sensor = Client::v5(gateway.port("mqtt"));
    for round in 0..40 {
        (0..4).for_each(|n| sensor.publish_all(&format!("t/{n}"), &vec![vec![b'1'; 1000]; 25]));
        gateway.wait_for("/uplinks/out/delivered", 100 * (round + 1));
    }
    sensor.publish("t/4", "for the fifth");
    assert!(count(&gateway, "/broker/dropped") > 0 && session("s4").take() == "for the fifth");
}

#[test]
fn user_past_the_quota_is_refused_until_the_backlog_leaves_and_no_other_is() {
    need!("curl");
    let port = free_port();
    let config = |uplink: &str| {
        format!(
            "listeners: {{ web: {{ url: 'http://127.0.0.1:{port}', tokens: {{ ann: a, bob: b }}, quota: 100kB }} }}\n\
             uplinks: {{ out: {FILE}, up: {uplink} }}\nroutes: [{{ match: '#', to: [out, up] }}]"
        )
    };
    let send = |token: &str| {
        curl(&format!("--data-binary @- --oauth2-bearer {token} http://127.0.0.1:{port}/topics/t"), &[0; 9000])
    };
    let mut gateway = Gateway::start(&config(&down()));
    assert_eq!((0..30).take_while(|_| send("a").0 == 200).count(), 11);
    gateway.wait_for("/uplinks/out/queued", 0);
    gateway.restart();
    let (status, cause) = send("a");
    assert!(status == 503 && cause.contains("quota") && send("b").0 == 200, "{status} {cause}");
    assert_eq!(count(&gateway, "/listeners/web/refused_by_reason/quota"), 1);
    reconfigure(&mut gateway, &config("{ url: 'file:up.jsonl' }"));
    gateway.wait_for("/uplinks/up/queued", 0);
    assert_eq!((0..10).filter(|_| send("a").0 == 200).count(), 10);
}
