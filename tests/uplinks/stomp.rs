//! What STOMP does beyond the contract: its warning, and the headers and errors of brokers other than RabbitMQ.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
};

use parking_lot::Mutex;

use super::forwarding;
use crate::support::{Gateway, mqtt::Client, output, text};

/// Answers as ActiveMQ 5.17 does, which forbids `/topic/secret`. Returns its port, and the frames that it has accepted.
fn activemq() -> (u16, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, frames) = (listener.local_addr().unwrap().port(), Arc::<Mutex<Vec<String>>>::default());
    let accepted = Arc::clone(&frames);
    std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| _ = serve(&stream, &accepted)));
    (port, frames)
}

fn serve(mut stream: &TcpStream, accepted: &Mutex<Vec<String>>) -> Option<()> {
    for frame in BufReader::new(stream).split(0) {
        let frame = text(&frame.ok()?).trim_start().to_owned();
        let receipt = frame.lines().find_map(|line| line.strip_prefix("receipt:")).unwrap_or_default();
        let answer = match frame.lines().next()? {
            "CONNECT" => "CONNECTED\nversion:1.2".into(),
            "SEND" if frame.contains("destination:/topic/secret") => {
                format!("ERROR\nreceipt-id:{receipt}\nmessage:User a is not authorized to write to\\c topic\\c//secret")
            }
            _ => format!("RECEIPT\nreceipt-id:{receipt}"),
        };
        accepted.lock().extend((!answer.starts_with("ERROR")).then_some(frame));
        write!(stream, "{answer}\n\n\0").ok()?;
    }
    None
}

#[test]
fn subscription_to_a_topic_is_durable_on_activemq_and_artemis() {
    let (port, frames) = activemq();
    let gateway =
        forwarding(&format!("url: 'stomp://127.0.0.1:{port}', subscribe: [/topic/commands, /queue/commands]"));
    gateway.wait_for("/uplinks/up/state", "online");
    let frames = frames.lock().clone();
    assert!(frames[0].contains("\nclient-id:waystation-km-142-up\n"), "{frames:?}");
    for header in ["activemq.subscriptionName", "durable-subscription-name"] {
        assert!(frames[1].contains(&format!("\n{header}:waystation-km-142-up-/topic/commands\n")), "{frames:?}");
        assert!(!frames[2].contains(header), "ActiveMQ refuses a durable subscription to a queue");
    }
}

#[test]
fn destination_that_activemq_forbids_is_set_aside() {
    let (port, _) = activemq();
    let gateway = forwarding(&format!("url: 'stomp://127.0.0.1:{port}', destination: '/topic/{{{{ topic }}}}'"));
    let mut sensor = Client::v3(gateway.port("mqtt"));
    ["open", "secret", "open"].into_iter().for_each(|topic| _ = sensor.publish(topic, "1"));
    gateway.wait_for("/uplinks/up/delivered", 2);
    gateway.wait_for("/uplinks/up/refused/0/topic", "secret");
}

#[test]
fn check_says_when_rabbitmq_would_discard_a_message() {
    let gateway = Gateway::prepare();
    for (destination, words) in [("/amq/queue/a", "is missing"), ("/queue/a", "is deleted"), ("/topic/a", "is bound")] {
        gateway.configure(&format!(
            "uplinks: {{ up: {{ url: 'stomp://127.0.0.1', destination: {destination} }} }}\nroutes: [{{ match: '#', to: up }}]"
        ));
        let checked = output(&mut gateway.command("check -c waystation.yaml"), b"");
        assert!(checked.status.success() && text(&checked.stderr).contains(words), "{}", text(&checked.stderr));
    }
}
