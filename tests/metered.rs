//! Byte counts, budgets, and connecting on demand.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::{
    need,
    support::{Gateway, http, make_certs, mqtt::Client, readings, wait_until},
};

/// A relay's port, and the bytes that it has passed up and down.
fn counting_relay(to: u16) -> (u16, Arc<[AtomicU64; 2]>) {
    let (listener, counts) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<[AtomicU64; 2]>::default());
    let relay = (listener.local_addr().unwrap().port(), Arc::clone(&counts));
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let ends = [near, TcpStream::connect(("127.0.0.1", to)).unwrap()];
            for way in [0, 1] {
                let ([mut from, mut to], counts) =
                    ([way, 1 - way].map(|end| ends[end].try_clone().unwrap()), Arc::clone(&counts));
                std::thread::spawn(move || {
                    let mut buffer = [0; 4096];
                    while let Ok(len @ 1..) = from.read(&mut buffer) {
                        counts[way].fetch_add(len as u64, Relaxed);
                        let _ = to.set_nodelay(true).and_then(|()| to.write_all(&buffer[..len]));
                    }
                    to.shutdown(Shutdown::Both)
                });
            }
        }
    });
    relay
}

const ROUTES: &str = "routes: [{ match: 'bulk/#', to: up }, { match: 'alarm/#', to: up, priority: high }]";

#[test]
fn bytes_are_those_on_the_wire_and_outlive_a_restart() {
    let gateway = Gateway::prepare();
    let server = http::Server::start_tls(&make_certs(gateway.folder()));
    let (port, counts) = counting_relay(server.port);
    let mut gateway = gateway.run(&format!(
        "uplinks: {{ up: {{ paths: [{{ url: 'https://localhost:{port}/', tls: {{ ca: certs/ca.pem }} }}] }} }}\n{ROUTES}"
    ));
    for _ in 0..2 {
        Client::v3(gateway.port("mqtt")).publish_all("bulk/1", &readings(0..50));
        gateway.wait_for("/uplinks/up/delivered", 50);
        for (key, count) in ["sent_bytes", "received_bytes"].into_iter().zip(&*counts) {
            gateway.wait_for(&format!("/uplinks/up/{key}"), count.load(Relaxed));
            gateway.wait_for(&format!("/uplinks/up/paths/0/{key}"), count.load(Relaxed));
        }
        gateway.stop();
        gateway.restart();
    }
}

#[test]
fn budget_stops_the_bulk_keeps_its_reserve_and_ignores_a_wrong_clock() {
    need!("faketime");
    let server = http::Server::start(|_| "200 OK");
    let (port, counts) = counting_relay(server.port);
    let used = || counts.iter().map(|count| count.load(Relaxed)).sum::<u64>();
    let config = |bytes| {
        format!(
            "uplinks: {{ up: {{ url: 'http://127.0.0.1:{port}/', budget: {{ bytes: {bytes}, per: month, reserve: 10kB }} }} }}\n{ROUTES}"
        )
    };
    let mut gateway = Gateway::start(&config("50kB"));
    Client::v3(gateway.port("mqtt")).publish_all("bulk/1", &readings(0..500));
    gateway.wait_for_error("up", "has only its reserve left");
    assert!(
        (39_000..=40_000).contains(&used()) && gateway.status()["uplinks"]["up"]["state"] == "blocked",
        "{}",
        used()
    );
    gateway.stop();

    let library = crate::support::run(&mut crate::support::command("faketime -f +0 printenv LD_PRELOAD"));
    gateway.wrapper = Some(format!("env LD_PRELOAD={} FAKETIME=+400d DONT_FAKE_MONOTONIC=1", library.trim()));
    gateway.restart();
    let mut sensor = Client::v3(gateway.port("mqtt"));
    sensor.publish("alarm/1", "1");
    gateway.wait_for("/uplinks/up/delivered", 1);
    sensor.publish_all("alarm/1", &readings(0..100));
    gateway.wait_for_error("up", "is spent");
    gateway.wait_for("/uplinks/up/budget/used", used());
    assert!((49_000..=50_000).contains(&used()), "{}", used());

    gateway.configure(&config("1MB"));
    gateway.reload();
    gateway.wait_for("/uplinks/up/queued", 0);
}

#[test]
fn spare_on_demand_costs_nothing_until_it_is_needed_and_then_hangs_up() {
    let (mut main, spare) = (Gateway::start(""), Gateway::start(""));
    let (port, counts) = counting_relay(spare.port("mqtt"));
    let gateway = Gateway::start(&format!(
        "uplinks: {{ up: {{ paths: ['mqtt://127.0.0.1:{}', {{ url: 'mqtt://127.0.0.1:{port}', connect: on_demand }}] }} }}\n{ROUTES}",
        main.port("mqtt")
    ));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    sensor.publish("bulk/1", "1");
    gateway.wait_for("/uplinks/up/paths/0/delivered", 1);
    main.kill();
    gateway.wait_for("/uplinks/up/paths/0/state", "offline");
    assert_eq!(counts[0].load(Relaxed), 0);
    sensor.publish("bulk/1", "2");
    gateway.wait_for("/uplinks/up/paths/1/delivered", 1);
    wait_until("the spare to hang up", || spare.status()["listeners"]["mqtt"]["clients"] == 0);
}
