//! The CoAP listener: publishing.

use coap_lite::{CoapOption, MessageType};

use crate::{
    need,
    support::{
        Gateway, TO_FILE,
        coap::{POST, Socket, request},
        command, run,
    },
};

fn image() -> Vec<u8> {
    (0..1500u32).map(|n| (n * 7) as u8).collect()
}

/// A Block1 request with blocks of 512 bytes, all under one token.
fn block(id: u16, number: u8, body: &[u8]) -> coap_lite::Packet {
    let (chunks, at): (Vec<&[u8]>, _) = (body.chunks(512).collect(), usize::from(number));
    let option = [number << 4 | u8::from(at + 1 < chunks.len()) << 3 | 5];
    let mut packet = request(POST, id, "cam", &[(CoapOption::Block1, &option)], chunks[at]);
    packet.set_token(b"same".into());
    packet
}

#[test]
fn libcoap_posts_and_puts_confirmable_or_not_and_in_blocks() {
    need!("coap-client-notls");
    let gateway = Gateway::start(TO_FILE);
    gateway.write("image", image());
    let url = format!("coap://127.0.0.1:{}/track/7/x", gateway.port("coap"));
    for options in [
        "-m post -e 1 -t json",
        "-m put -e 2",
        "-m post -N -e 3",
        "-m post -f image",
        "-m put -b 64 -f image",
        "-m put -N -b 256 -f image",
    ] {
        run(command(&format!("coap-client-notls {options} {url}")).current_dir(gateway.folder()));
    }
    assert_eq!(gateway.payloads(), [b"1".into(), b"2".into(), b"3".into(), image(), image(), image()]);
    let first = &gateway.events()[0];
    assert!(first["subject"] == "track/7/x" && first["datacontenttype"] == "application/json", "{first}");
}

#[test]
fn retransmitted_request_is_stored_once() {
    let gateway = Gateway::start(TO_FILE);
    let (socket, post) = (Socket::to(gateway.port("coap")), request(POST, 7, "t", &[], b"1"));
    assert_eq!(socket.code(&post), "2.04");
    assert_eq!(socket.ask(&post), socket.ask(&post));

    let mut unconfirmed = request(POST, 8, "t", &[], b"2");
    unconfirmed.header.set_type(MessageType::NonConfirmable);
    socket.send(&unconfirmed.to_bytes().unwrap());
    assert_eq!(socket.ask(&unconfirmed).header.get_type(), MessageType::NonConfirmable);
    for (id, number, code) in
        [(10, 0, "2.31"), (10, 0, "2.31"), (11, 1, "2.31"), (10, 0, "2.31"), (12, 2, "2.04"), (12, 2, "2.04")]
    {
        assert_eq!(socket.code(&block(id, number, &image())), code);
    }
    assert_eq!(gateway.payloads(), [b"1".into(), b"2".into(), image()]);
}

#[test]
fn upload_with_a_gap_is_refused_and_not_filled_in() {
    let gateway = Gateway::start(TO_FILE);
    let socket = Socket::to(gateway.port("coap"));
    assert_eq!(
        [(1, 1), (2, 0), (3, 2)].map(|(id, number)| socket.code(&block(id, number, &image()))),
        ["4.08", "2.31", "4.08"]
    );
    assert_eq!(gateway.status()["listeners"]["coap"]["accepted"], 0);
}

#[test]
fn upload_goes_on_when_a_nat_changes_the_port() {
    let gateway = Gateway::start(TO_FILE);
    let codes = [0, 1, 2].map(|number| Socket::to(gateway.port("coap")).code(&block(number.into(), number, &image())));
    assert_eq!(codes, ["2.31", "2.31", "2.04"]);
    assert_eq!(gateway.payloads(), [image()]);
}

#[test]
fn bad_requests_get_their_codes_and_harm_nothing() {
    let gateway = Gateway::start(&format!("limits: {{ message_size: 1000, transfers: 1 }}\n{TO_FILE}"));
    let socket = Socket::to(gateway.port("coap"));
    for (packet, code) in [
        (request(POST, 1, "a/+", &[], b"1"), "4.00"),
        (request(POST, 2, &"a".repeat(2000), &[], b"1"), "4.00"),
        (request(POST, 3, "t", &[(CoapOption::Unknown(9999), &[0; 600])], b"1"), "4.02"),
        (request(POST, 4, "t", &[(CoapOption::Block1, &[0x0f])], b"1"), "4.00"),
        (request(POST, 5, "t", &[], &[0; 1001]), "4.13"),
        (request(POST, 6, "$SYS/x", &[], b"1"), "4.03"),
        (request(5, 7, "t", &[], b""), "4.05"),
        (block(8, 0, &image()), "2.31"),
        (request(POST, 9, "other", &[(CoapOption::Block1, &[0x08])], &[0; 16]), "5.03"),
        (block(10, 1, &image()), "4.13"),
    ] {
        assert_eq!(socket.code(&packet), code, "{}", packet.header.message_id);
    }
    for (datagram, id) in
        [(&[0x40, 0, 0, 21][..], 21), (&[0x4f, 2, 0, 22], 22), (&[0x40, 2, 0, 23, 0xbe, 0xff, 0xff], 23)]
    {
        socket.send(&[]);
        socket.send(datagram);
        assert_eq!(socket.receive(), [0x70, 0, 0, id]);
    }
    assert_eq!(socket.code(&request(POST, 30, "t", &[], b"1")), "2.04");
    assert_eq!(gateway.payloads(), [b"1"]);
}

#[test]
fn abandoned_upload_is_never_completed_by_anothers_block() {
    let gateway = Gateway::start(TO_FILE);
    let (socket, other) = (Socket::to(gateway.port("coap")), [b'b'; 600]);
    assert_eq!(socket.code(&block(1, 0, &[b'a'; 600])), "2.31");
    for (id, number, code) in [(2u16, 0, "2.31"), (3, 1, "2.04"), (4, 1, "4.08")] {
        let mut packet = block(id, number, &other);
        packet.set_token(id.to_be_bytes().into());
        assert_eq!(socket.code(&packet), code);
    }
    assert_eq!(gateway.payloads(), [other]);
}
