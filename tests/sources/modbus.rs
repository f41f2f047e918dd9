//! Modbus against pymodbus and libmodbus.

use serde_json::{Value, json};

use super::{arrived, at_least, cable, fault, printed, yaml};
use crate::{
    need,
    support::{Gateway, Process, command, free_port, mqtt::Client, run, text, wait_until},
};

const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/sources/peers");
/// Holding and input registers from address 0. Nothing follows until 110.
const WORDS: &str = "4366 199a  199a 4366  6643 9a19  9a19 6643  ffe9  ffff ffff ffff fffe  fffe ffff \
                     4009 21fb 5444 2d18  7fc0 0000  4b4d 2d37 0000  0005  0001 0002  8000 0000 0000 0000";
const POINTS: &str = "
    abcd: { input: 0, type: f32 }, cdab: { holding: 2, type: f32, order: CDAB, write: true },
    badc: { input: 4, type: f32, order: BADC }, dcba: { input: 6, type: f32, order: DCBA },
    amps: { holding: 8, type: i16, scale: 0.1, write: true, min: -10, max: 10 },
    total: { holding: 9, type: u64, write: true }, i32: { input: 13, type: i32, order: CDAB },
    pi: { input: 15, type: f64 }, nan: { input: 19, type: f32 },
    name: { holding: 21, type: text, length: 3, write: true },
    flags: { holding: 24 }, fan: { holding: 24, bit: 1, write: true },
    u32: { input: 25, type: u32, offset: -0.5 }, i64: { input: 27, type: i64 },
    absent: { holding: 50 }, beyond: { holding: 0x6e },
    door: { coil: 3, write: true }, lamp: { coil: 4 }, contact: { discrete: 3 }";
const READ: &str = concat!(
    r#"{"abcd":230.1,"cdab":230.1,"badc":230.1,"dcba":230.1,"amps":-2.3,"total":18446744073709551614,"i32":-2,"#,
    r#""pi":3.141592653589793,"nan":null,"name":"KM-7","flags":5,"fan":false,"u32":65537.5,"#,
    r#""i64":-9223372036854775808,"absent":null,"beyond":7,"door":true,"lamp":false,"contact":true}"#
);

fn reads_and_writes_every_type(peer: &str, mode: &str) {
    need!("socat", "cc", "/usr/include/modbus/modbus.h", "pymodbus.simulator", "mbpoll");
    let (mut gateway, port) = (Gateway::prepare(), free_port());
    let _cable = (mode == "rtu").then(|| cable(gateway.folder()));
    let mut server = if peer == "pymodbus" {
        let mut python = command(concat!(env!("CARGO_MANIFEST_DIR"), "/../target/peers/bin/python3"));
        python.arg(format!("{PEERS}/modbus.py"));
        python
    } else {
        run(command("cc -o").arg(gateway.path("server")).args([&format!("{PEERS}/modbus.c"), "-lmodbus"]));
        std::process::Command::new(gateway.path("server"))
    };
    let (place, url) = match mode {
        "rtu" => {
            (gateway.path("theirs").display().to_string(), format!("modbus-rtu://{}", gateway.path("ours").display()))
        }
        "tcp" => (port.to_string(), format!("modbus://127.0.0.1:{port}")),
        _ => (port.to_string(), format!("modbus-rtu+tcp://127.0.0.1:{port}")),
    };
    let mut server = Process::spawn(server.args([mode, &place]).args(WORDS.split_whitespace()));
    wait_until("the server", || {
        assert!(!server.has_ended(), "{}", server.stderr());
        text(&server.stdout()).contains("ready")
    });
    let devices = format!("devices: [{{ unit: 1, topic: meter, points: {{ {POINTS} }} }}]");
    gateway.configure(&yaml(&format!("url: '{url}', every: 200ms, timeout: 10s, max_gap: 100, {devices}")));

    let (is_ok, polled) = printed(&gateway, "poll it");
    assert!(!is_ok && polled.starts_with(&format!("meter {READ}\n")), "{polled}");
    for words in ["0: 4366 199a 199a 4366", "230.1*", "1130764698", "holding 50 (absent): exception 2"] {
        assert!(polled.contains(words), "{words}: {polled}");
    }

    gateway.restart();
    assert_eq!(at_least(2, &gateway, "meter")[..2], [READ; 2]);
    assert_eq!(fault(&gateway, "absent")["state"], "degraded");
    let values = json!({ "cdab": 49.95, "amps": 9.9, "total": u64::MAX, "name": "KM-142", "fan": true, "door": false });
    Client::v3(gateway.port("mqtt")).publish("meter/set", values.to_string());
    let result: Value = serde_json::from_str(&at_least(1, &gateway, "meter/result")[0]).unwrap();
    assert_eq!((&result["ok"], &result["error"]), (&json!(true), &Value::Null), "{result}");
    wait_until("the new values", || {
        let last: Value = serde_json::from_str(&arrived(&gateway, "meter").pop().unwrap()).unwrap();
        last["flags"] == 7 && values.as_object().unwrap().iter().all(|(name, value)| last[name] == *value)
    });
    gateway.stop();
    if mode == "tcp" {
        // mbpoll reads a float with its low word first.
        let seen = run(&mut command(&format!("mbpoll -1 -0 -o 10 -p {port} -r 2 -t 4:float 127.0.0.1")));
        assert!(seen.contains("49.95"), "{seen}");
    }
}

#[test]
fn pymodbus_over_tcp() {
    reads_and_writes_every_type("pymodbus", "tcp");
}

#[test]
fn pymodbus_over_a_serial_line() {
    reads_and_writes_every_type("pymodbus", "rtu");
}

#[test]
fn pymodbus_with_rtu_over_tcp() {
    reads_and_writes_every_type("pymodbus", "rtu-tcp");
}

#[test]
fn libmodbus_over_tcp() {
    reads_and_writes_every_type("libmodbus", "tcp");
}

#[test]
fn libmodbus_over_a_serial_line() {
    reads_and_writes_every_type("libmodbus", "rtu");
}
