//! What released versions have stored and said, in `tests/released/FORMAT/`. Those files are never changed.
//!
//! For a new format, `tests/run record -- --ignored` adds its folder.

use std::{
    net::UdpSocket,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use coap_lite::Packet;
use parking_lot::Mutex;
use serde_json::json;
use waystation_adapters::net::dtls::Session;

use crate::support::{
    Gateway, TO_FILE, command, free_port, http,
    mqtt::{Client, Hello, field},
    readings, run, wait_until,
};

const KEY: [u8; 32] = [0x77; 32];
/// That key's DTLS identity.
const IDENTITY: &[u8] = b"5f3cab84";
const GATE: Hello =
    Hello { v5: false, id: "gate", persistent: true, keep_alive: 0, properties: &[], will: None, login: None };

fn released() -> Vec<PathBuf> {
    std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

fn station(train: u16, out: &str, picky: u16, every: &str) -> String {
    format!(
        "node: km-142\nstore: {{ max_size: 1MiB }}\nuplinks:\n  trains: {{ url: 'handover://127.0.0.1:{train}', key: {} }}\n  out: {{ url: '{out}' }}\n  \
         picky: {{ url: 'http://127.0.0.1:{picky}' }}\nroutes:\n- {{ match: track/#, to: [trains, out] }}\n- {{ match: bad, to: picky }}\n\
         - {{ match: urgent, priority: high, to: out }}\n- {{ name: hot, match: rail, alarm: {{ above: 55 }}, to: out }}\n\
         - {{ name: sum, match: rail, summary: {{ every: {every} }}, to: out }}",
        hex::encode(KEY)
    )
}

fn train(port: u16, rest: &str) -> String {
    let stations = format!("stations: {{ url: 'handover://127.0.0.1:{port}', key: {} }}", hex::encode(KEY));
    format!("node: train-7\nlisteners: {{ {stations}, mqtt: {{ url: 'mqtt://127.0.0.1:0' }} }}\n{rest}")
}

/// One end of DTLS with the line's key.
struct Secure {
    socket: UdpSocket,
    session: Session,
}

impl Secure {
    fn new(port: u16, session: Session) -> Self {
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
        Self { socket, session }
    }

    fn as_station(train: u16) -> Self {
        let mut end = Self::new(0, Session::client(IDENTITY, &KEY, Instant::now()).unwrap());
        end.socket.connect(("127.0.0.1", train)).unwrap();
        wait_until("the handshake", || end.turn(None).is_empty() && end.session.is_established());
        end
    }

    fn as_train(port: u16) -> Self {
        Self::new(
            port,
            Session::server(Arc::new(|identity| (identity == IDENTITY).then(|| KEY.into())), Instant::now()).unwrap(),
        )
    }

    /// Sends, and returns what comes soon after. It answers a station's probe, as docs/handover.md has it.
    fn turn(&mut self, plain: Option<&[u8]>) -> Vec<Vec<u8>> {
        plain.iter().for_each(|plain| self.session.send(plain).unwrap());
        std::iter::from_fn(|| self.session.poll_transmit()).for_each(|datagram| _ = self.socket.send(&datagram));
        let mut buffer = [0; 2048];
        let Ok((len, from)) = self.socket.recv_from(&mut buffer) else { return Vec::new() };
        self.socket.connect(from).unwrap();
        match Packet::from_bytes(&buffer[..len]).ok().filter(|_| buffer[0] >> 6 == 1) {
            Some(mut probe) => {
                probe.header.set_code("2.05");
                probe.clear_all_options();
                probe.add_option(coap_lite::CoapOption::ETag, vec![1; 4]);
                probe.payload = "</s1>;rt=ws.handover".into();
                self.socket.send(&probe.to_bytes().unwrap()).map(|_| Vec::new()).unwrap()
            }
            None => self.session.receive(&buffer[..len], Instant::now()).unwrap_or_default(),
        }
    }
}

/// The CoAP messages of one contact: the station's, or the train's.
fn heard(folder: &Path, contact: &str, mark: &str) -> Vec<Vec<u8>> {
    let lines = std::fs::read_to_string(folder.join(contact)).unwrap();
    lines.lines().filter_map(|line| line.strip_prefix(mark)).map(|digits| hex::decode(digits).unwrap()).collect()
}

/// Runs `work` while a station's contact with a train passes through here, and writes it down.
fn overhear(path: &Path, [port, train]: [u16; 2], work: impl FnOnce()) {
    let (lines, running) = (Mutex::new(String::new()), Arc::new(()));
    std::thread::scope(|scope| {
        let (lines, watch, mut near, mut far) =
            (&lines, Arc::downgrade(&running), Secure::as_train(port), Secure::as_station(train));
        scope.spawn(move || {
            let mut under_way = std::collections::VecDeque::new();
            while watch.strong_count() > 0 {
                let next: Option<(bool, Vec<u8>)> = under_way.pop_front();
                next.iter().for_each(|(is_up, plain)| {
                    *lines.lock() += &format!("{} {}\n", if *is_up { '>' } else { '<' }, hex::encode(plain))
                });
                let toward = |up: bool| next.as_ref().filter(|(is_up, _)| *is_up == up).map(|(_, plain)| &plain[..]);
                under_way.extend(near.turn(toward(false)).into_iter().map(|plain| (true, plain)));
                under_way.extend(far.turn(toward(true)).into_iter().map(|plain| (false, plain)));
            }
        });
        work();
        drop(running);
    });
    std::fs::write(path, lines.into_inner()).unwrap();
}

fn pack_store(gateway: &Gateway, to: &Path) {
    let mut tar = command("tar --exclude reserve --numeric-owner -czf");
    run(tar.arg(to).arg("waystation-data").current_dir(gateway.folder()));
}

fn start_from(archive: &Path, yaml: &str) -> Gateway {
    let gateway = Gateway::prepare();
    run(command("tar -xzf").arg(archive).current_dir(gateway.folder()));
    gateway.run(yaml)
}

#[test]
#[ignore = "it writes the files that the other tests read"]
fn record() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../tests/released/{}", waystation_store::FORMAT));
    std::fs::create_dir_all(folder.parent().unwrap()).and_then(|()| std::fs::create_dir(&folder)).unwrap();
    let (ports, nowhere, picky) = (
        [free_port(), free_port()],
        format!("http://127.0.0.1:{}", free_port()),
        http::Server::start(|request| if request.body == b"7" { "422 No" } else { "200 OK" }),
    );
    let routes = "routes: [{ match: track/#, to: out }, { match: commands/#, to: stations }]";
    let mut carrier =
        Gateway::start(&train(ports[1], &format!("uplinks: {{ out: {{ url: '{nowhere}' }} }}\n{routes}")));
    let mut gateway = Gateway::start(&station(ports[0], &nowhere, picky.port, "1000d"));
    Client::connect(gateway.port("mqtt"), &GATE).subscribe("commands/#", 1);
    let mut sensor = Client::v5(gateway.port("mqtt"));
    sensor.publish_all("track/7", &readings(0..200));
    sensor.publish_with(
        2,
        "urgent",
        &[&[0x03][..], &field("image/tiff"), &[0x26], &field("unit"), &field("bar")].concat(),
        b"\xff\x00",
    );
    sensor.publish_with(3, "signal", &[], "green");
    sensor.publish_all("rail", &["56".into(), "58".into()]);
    sensor.publish_all("bad", &["7".into(), "8".into()]);
    Client::v3(carrier.port("mqtt")).publish("commands/km-142/gate", "open");
    overhear(&folder.join("handover.txt"), ports, || {
        gateway.wait_for("/uplinks/trains/handover/custody/train-7/messages", 200);
        carrier.wait_for("/listeners/stations/handover/commands/km-142/delivered", 1);
        gateway.wait_for("/uplinks/picky/dead", 1);
        gateway.stop();
    });
    carrier.stop();
    pack_store(&gateway, &folder.join("store.tar.gz"));
    pack_store(&carrier, &folder.join("train.tar.gz"));
    carrier.configure(&train(ports[1], TO_FILE));
    carrier.restart();
    carrier.wait_for("/uplinks/out/delivered", 200);
    overhear(&folder.join("receipts.txt"), ports, || {
        gateway.restart();
        gateway.wait_for("/uplinks/trains/delivered", 200);
    });
}

#[test]
fn released_store_opens_whole_and_takes_a_released_trains_receipts() {
    for folder in released() {
        let port = free_port();
        let gateway = start_from(&folder.join("store.tar.gz"), &station(port, "file:out.jsonl", free_port(), "1s"));
        assert!(
            !gateway.log().contains("rebuilt")
                && gateway.status()["uplinks"]["trains"]["handover"]["custody"]["train-7"]["messages"] == 200
        );
        gateway.wait_for("/uplinks/out/delivered", 203);
        let events = gateway.events();
        let on = |topic: &str| events.iter().find(|event| event["subject"] == topic).unwrap();
        assert!(
            events[0]["data_base64"] == "/wA="
                && events[0]["unit"] == "bar"
                && events[0]["datacontenttype"] == "image/tiff"
        );
        assert!(gateway.payloads()[1..201] == readings(0..200) && on("alarms/hot/rail")["data"]["value"] == 56.0);
        assert_eq!(
            [&on("rail/summary")["data"]["count"], &on("rail/summary")["data"]["mean"]],
            [&json!(2), &json!(57.0)]
        );
        assert!(gateway.ask("dead list picky").contains("HTTP 422"));

        let mut gate = Client::connect(gateway.port("mqtt"), &GATE);
        assert_eq!((gate.connack[0], gate.take()), (1, "open".into()));
        gate.subscribe("signal", 1);
        assert_eq!(gate.take(), "green");
        Client::v3(gateway.port("mqtt")).publish("rail", "20");
        assert!(gateway.events().iter().any(|event| event["data"]["state"] == "cleared"));

        let (mut old_train, receipts) =
            (Secure::as_train(port), Packet::from_bytes(&heard(&folder, "receipts.txt", "< ")[0]).unwrap());
        wait_until("the receipts", || {
            for request in old_train.turn(None).iter().map(|plain| Packet::from_bytes(plain).unwrap()) {
                let mut answer = receipts.clone();
                answer.header.message_id = request.header.message_id;
                answer.set_token(request.get_token().into());
                old_train.session.send(&answer.to_bytes().unwrap()).unwrap();
            }
            gateway.status()["uplinks"]["trains"]["delivered"] == 200
        });
    }
}

#[test]
fn released_trains_store_still_owes_what_it_holds_and_gives_receipts_once_that_is_delivered() {
    for folder in released() {
        let port = free_port();
        let offline = format!("uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}", free_port());
        let yaml = train(port, &format!("{offline}\nroutes: [{{ match: track/#, to: out }}]"));
        let mut carrier = start_from(&folder.join("train.tar.gz"), &yaml);
        let gateway = start_from(&folder.join("store.tar.gz"), &station(port, "file:out.jsonl", free_port(), "1s"));
        // The station asks before it sends, so this one is in custody only after the train has answered for the rest.
        Client::v3(gateway.port("mqtt")).publish("track/7", "new");
        gateway.wait_for("/uplinks/trains/handover/custody/train-7/messages", 201);
        assert_eq!(gateway.status()["uplinks"]["trains"]["delivered"], 0);

        carrier.configure(&train(port, TO_FILE));
        carrier.reload();
        gateway.wait_for("/uplinks/trains/delivered", 201);
        assert_eq!(carrier.payloads()[..200], readings(0..200));
        assert_eq!(carrier.status()["listeners"]["stations"]["handover"]["contacts"][0]["messages"], 1);
    }
}

#[test]
fn train_takes_what_a_released_station_sent() {
    for folder in released() {
        let port = free_port();
        let carrier = Gateway::start(&train(
            port,
            "uplinks: { out: { url: 'file:out.jsonl' } }\nroutes: [{ match: track/#, to: out }, { match: commands/#, to: stations }]",
        ));
        Client::v3(carrier.port("mqtt")).publish("commands/km-142/gate", "open");
        let mut old_station = Secure::as_station(port);
        for request in heard(&folder, "handover.txt", "> ") {
            let (id, mut request) = (request[2..4].to_vec(), Some(&request[..]));
            wait_until("an answer", || old_station.turn(request.take()).iter().any(|answer| answer[2..4] == id));
        }
        carrier.wait_for("/uplinks/out/delivered", 200);
        assert!(
            carrier.payloads() == readings(0..200) && carrier.events().iter().all(|event| event["source"] == "km-142")
        );
        assert_eq!(carrier.status()["listeners"]["stations"]["handover"]["commands"]["km-142"]["delivered"], 1);
    }
}
