//! CoAP datagrams one at a time, for what libcoap cannot be made to do.

use std::net::UdpSocket;

use coap_lite::{CoapOption, MessageType, Packet};

use super::PATIENCE;

pub const GET: u8 = 1;
pub const POST: u8 = 2;

/// A confirmable request whose token is its message id.
pub fn request(method: u8, id: u16, path: &str, options: &[(CoapOption, &[u8])], payload: &[u8]) -> Packet {
    let mut packet = Packet::new();
    packet.header.set_type(MessageType::Confirmable);
    (packet.header.code, packet.header.message_id, packet.payload) = (method.into(), id, payload.into());
    packet.set_token(id.to_be_bytes().into());
    path.split('/').for_each(|level| packet.add_option(CoapOption::UriPath, level.into()));
    options.iter().for_each(|(option, value)| packet.add_option(*option, value.to_vec()));
    packet
}

pub struct Socket(pub UdpSocket);

impl Socket {
    pub fn to(port: u16) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(("127.0.0.1", port)).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).unwrap();
        Self(socket)
    }

    pub fn send(&self, datagram: &[u8]) {
        self.0.send(datagram).unwrap();
    }

    pub fn receive(&self) -> Vec<u8> {
        let mut buffer = vec![0; 65_536];
        let len = self.0.recv(&mut buffer).expect("no datagram came");
        buffer[..len].into()
    }

    /// The response, whether it is piggybacked or, on a slow disk, separate.
    pub fn ask(&self, request: &Packet) -> Packet {
        self.send(&request.to_bytes_unlimited().unwrap());
        loop {
            let packet = self.packet();
            if packet.header.get_code() != "0.00" {
                return packet;
            }
        }
    }

    /// The next packet, acknowledged if it is confirmable.
    pub fn packet(&self) -> Packet {
        let datagram = self.receive();
        let packet = Packet::from_bytes(&datagram).unwrap();
        if packet.header.get_type() == MessageType::Confirmable {
            self.send(&[if datagram[1] == 0 { 0x70 } else { 0x60 }, 0, datagram[2], datagram[3]]);
        }
        packet
    }

    pub fn code(&self, request: &Packet) -> String {
        self.ask(request).header.get_code()
    }
}
