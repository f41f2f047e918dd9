//! Power cuts, and stores and disks that are full.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use coap_lite::CoapOption;

use crate::support::{
    Gateway, Mode, Proxy, TO_FILE,
    coap::{self, POST},
    disk::Disk,
    http,
    mqtt::Client,
    text, wait_until,
};

/// Publishes with 64 in flight until the connection ends, and returns the payloads that were acknowledged.
fn flood(port: u16, name: &str, progress: &AtomicUsize) -> Vec<String> {
    let (mut client, mut acknowledged) = (Client::v3(port), Vec::new());
    let payload = |n: usize| format!("\"{name}-{n:0>150}\"");
    for n in 0..200_000 {
        // A failed write is not the end: acknowledgements may still wait to be read.
        let _ = client.try_send(&client.publish_bytes(2, (n % 60_000) as u16 + 1, "t", &[], payload(n).as_bytes()));
        if n >= 63 {
            let Some((0x40, _)) = client.read() else { break };
            acknowledged.push(payload(n - 63));
            progress.fetch_add(1, Ordering::Relaxed);
        }
    }
    acknowledged
}

#[test]
fn repeated_power_cuts_under_load_lose_no_acknowledged_message() {
    let Some(disk) = Disk::new(512) else { return };
    // One uplink is down and holds everything. The other drains, so that checkpoints and rewrites are cut too.
    let config = |held: &str| {
        format!(
            "store: {{ path: '{0}/store', max_size: 128MiB }}\nuplinks: {{ out: {{ url: '{held}' }}, live: {{ url: 'file:{0}/live.jsonl', rotate: 1GiB }} }}\n\
             routes: [{{ match: t, to: [out, live] }}, {{ match: passing, to: live }}]",
            disk.mount_point.display()
        )
    };
    let mut gateway = Gateway::start(&config(&format!("http://127.0.0.1:{}", crate::support::free_port())));
    let (rounds, mut acknowledged) =
        (std::env::var("POWER_CUTS").map_or(6, |rounds| rounds.parse().unwrap()), Vec::new());
    for round in 0..rounds {
        let (port, progress) = (gateway.port("mqtt"), &AtomicUsize::new(0));
        Client::v3(port).publish_all("passing", &vec![vec![b'1'; 20_000]; 1800 / rounds]);
        // Checkpoints come once a second, and the cut should fall anywhere between two.
        std::thread::sleep(Duration::from_millis(fastrand::u64(..1200)));
        std::thread::scope(|scope| {
            let floods: Vec<_> =
                (0..4).map(|n| scope.spawn(move || flood(port, &format!("{round}-{n}"), progress))).collect();
            let enough = fastrand::usize(100..60_000 / rounds + 200);
            wait_until("load", || progress.load(Ordering::Relaxed) > enough);
            disk.cut_power(&mut gateway);
            acknowledged.extend(floods.into_iter().flat_map(|flood| flood.join().unwrap()));
        });
        gateway.restart();
        assert!(
            gateway.status()["uplinks"]["out"]["queued"].as_u64().unwrap() >= acknowledged.len() as u64,
            "after cut {round}"
        );
        assert!(!gateway.log().contains("damage"), "{}", gateway.log());
    }
    gateway.configure(&config("file:out.jsonl"));
    gateway.reload();
    gateway.wait_for("/uplinks/live/queued", 0);
    let held: HashSet<String> = gateway.payloads().iter().map(|payload| text(payload)).collect();
    let live = std::fs::read_to_string(disk.mount_point.join("live.jsonl")).unwrap();
    let live: HashSet<&str> =
        live.lines().map(|line| line.rsplit_once("\"data\":").unwrap().1.trim_end_matches('}')).collect();
    let lost: Vec<String> = acknowledged
        .iter()
        .map(|payload| (payload, held.contains(payload), live.contains(payload.as_str())))
        .filter(|(_, is_held, is_live)| !(*is_held && *is_live))
        .map(|(payload, is_held, is_live)| format!("{payload}: held {is_held}, live {is_live}"))
        .collect();
    println!("{rounds} cuts, {} acknowledged, {} lost", acknowledged.len(), lost.len());
    assert!(lost.is_empty(), "{:#?}", &lost[..lost.len().min(20)]);
}

/// Fills a gateway whose uplink is down, checks each protocol's refusal, and then lets it drain.
fn refuses_then_recovers(store: &str, size: usize, cause: &str) {
    let server = http::Server::start(|_| "200 OK");
    let proxy = Proxy::to(server.port);
    proxy.set(Mode::Down);
    let uplink = format!("uplinks: {{ up: {{ url: 'http://127.0.0.1:{}', max_backoff: 100ms }} }}", proxy.port);
    let gateway = Gateway::start(&format!("{store}{uplink}\nroutes: [{{ match: '#', to: up }}]"));
    let (mut sensor, payload) = (Client::v5(gateway.port("mqtt")), vec![b'x'; size]);
    let stored = (0..10_000).take_while(|_| sensor.publish("t", &payload) == Some(0)).count();

    assert_eq!(sensor.publish("t", &payload), Some(0x97));
    assert_eq!(Client::v3(gateway.port("mqtt")).publish("t", &payload), None);
    let refusal = coap::Socket::to(gateway.port("coap")).ask(&coap::request(POST, 1, "t", &[], b"1"));
    assert!(refusal.header.get_code() == "5.03" && refusal.get_first_option(CoapOption::MaxAge).is_some());
    let (code, health) = http::get(gateway.port("admin"), "/healthz");
    assert!(code == 503 && text(&health).contains(cause) && gateway.log().contains(cause));
    assert_eq!(gateway.status()["uplinks"]["up"]["queued"], stored);

    proxy.set(Mode::Pass);
    gateway.wait_for("/uplinks/up/delivered", stored);
    wait_until("health", || http::get(gateway.port("admin"), "/healthz").0 == 200);
    assert_eq!(sensor.publish("t", &payload), Some(0));
    gateway.wait_for("/uplinks/up/delivered", stored + 1);
}

#[test]
fn full_store_refuses_in_each_protocol_and_accepts_again() {
    refuses_then_recovers("store: { max_size: 1MiB }\n", 4000, "the store is full");
}

#[test]
fn full_disk_refuses_in_each_protocol_and_accepts_again() {
    let Some(disk) = Disk::new(48) else { return };
    refuses_then_recovers(&disk.store_section(), 100_000, "the disk is full");
}

#[test]
fn gateway_starts_and_drains_on_a_disk_whose_reserve_another_program_has_taken() {
    let Some(disk) = Disk::new(48) else { return };
    let stalled = format!(
        "uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: out }}]",
        crate::support::free_port()
    );
    let mut gateway = Gateway::start(&(disk.store_section() + &stalled));
    let keeper = crate::support::mqtt::Hello { id: "keeper", persistent: true, ..Default::default() };
    Client::connect(gateway.port("mqtt"), &keeper).publish_all("t", &crate::support::readings(0..100));
    gateway.stop();
    std::fs::remove_file(disk.mount_point.join("store/journal/reserve")).unwrap();
    disk.fill();
    gateway.configure(&(disk.store_section() + TO_FILE));
    gateway.restart();
    assert_eq!(gateway.payloads(), crate::support::readings(0..100));
    disk.unfill();
    wait_until("health", || http::get(gateway.port("admin"), "/healthz").0 == 200);
    gateway.stop();
    gateway.restart();
    assert_eq!((Client::connect(gateway.port("mqtt"), &keeper).connack[0], gateway.payloads().len()), (1, 100));
}

#[test]
fn drop_oldest_keeps_accepting_and_counts_what_it_drops() {
    let down = format!(
        "uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: out }}]",
        crate::support::free_port()
    );
    let mut gateway = Gateway::start(&format!("store: {{ max_size: 1MiB, when_full: drop_oldest }}\n{down}"));
    let payloads: Vec<Vec<u8>> = (0..3000).map(|n| format!("\"{n:0>1000}\"").into()).collect();
    Client::v3(gateway.port("mqtt")).publish_all("t", &payloads);
    let status = gateway.status();
    let count = |name: &str| status["uplinks"]["out"][name].as_u64().unwrap() as usize;
    assert!(
        count("queued") > 500
            && count("queued") + count("evicted") == 3000
            && status["store"]["used_bytes"].as_u64() <= Some(1 << 20),
        "{status}"
    );
    gateway.configure(TO_FILE);
    gateway.reload();
    assert!(gateway.payloads() == payloads[count("evicted")..]);
}

#[test]
fn full_store_drains_past_rejected_messages_that_it_has_no_room_to_move() {
    let server = http::Server::start(|request| if request.body[0] == b'x' { "422 No" } else { "200 OK" });
    let config = |port: u16| {
        let uplinks = format!(
            "up: {{ url: 'http://127.0.0.1:{port}' }}, stuck: {{ url: 'http://127.0.0.1:{}' }}",
            crate::support::free_port()
        );
        format!("store: {{ max_size: 128KiB }}\nuplinks: {{ {uplinks} }}\nroutes: [{{ match: '#', to: [up, stuck] }}]")
    };
    let mut gateway = Gateway::start(&config(crate::support::free_port()));
    let mut sensor = Client::v5(gateway.port("mqtt"));
    sensor.publish_all("t", &vec![vec![b'x'; 500]; 150]);
    let good = (0..10_000).take_while(|_| sensor.publish("t", [b'1'; 500]) == Some(0)).count();
    gateway.configure(&config(server.port));
    gateway.reload();
    gateway.wait_for("/uplinks/up/delivered", good);
    let up = &gateway.status()["uplinks"]["up"];
    assert!(
        good > 0 && up["queued"] != 0 && up["queued"].as_u64().unwrap() + up["dead"].as_u64().unwrap() == 150,
        "{up}"
    );
}
